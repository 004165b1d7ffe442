//! Ties rows together: equal labels, defined parameters, constraints and bounds.

use pacm_core::sparse::Components;
use pacm_core::{Result, bail};
use rustc_hash::FxHashMap;

use crate::expr::{Expr, Node};
use crate::graph::strong_components;
use crate::spec::{NONE, Op, Purpose, Spec};
use crate::table::{Row, Rule, Status, Table};

const MAX_NODES_IN_ALL: usize = 10_000_000;

/// Gives each set of equal free rows one index. A set with a fixed member is fixed throughout.
pub(super) fn number_parameters(table: &mut Table, shared: &[bool]) -> Result<()> {
    let mut sets = Components::new(table.rows.len());
    let mut labelled = FxHashMap::default();
    for (index, row) in table.rows.iter().enumerate() {
        if let Some(label) = &row.label {
            sets.join(index, *labelled.entry(&**label).or_insert(index));
        }
        let first = index % shared.len();
        if shared[first] && row.free().is_some() && table.rows[first].free().is_some() {
            sets.join(index, first);
        }
    }
    // `equal("f=~x2")` names a parameter by its statement.
    for (label, &index) in labelled.iter().filter(|entry| entry.0.contains('~')) {
        let wanted = label.replace(' ', "");
        match table.group_rows[0].clone().find(|&row| {
            table.describe(row).split(" (group").next().is_some_and(|text| text.replace(' ', "") == wanted)
        }) {
            Some(row) => sets.join(index, row),
            None => {
                bail!(Model, "line {}: \"{label}\" is not a parameter of the model.", table.rows[index].line)
            }
        }
    }
    let mut fixed: FxHashMap<usize, usize> = FxHashMap::default();
    for (index, row) in table.rows.iter().enumerate().filter(|entry| entry.1.status == Status::Fixed) {
        let other = *fixed.entry(sets.root(index)).or_insert(index);
        if table.rows[other].value != row.value {
            return Err(table.refuse(
                index,
                &format!(
                    "it shares a label with {}, which is fixed at another value.",
                    table.describe(other)
                ),
            ));
        }
    }
    for index in 0..table.rows.len() {
        let root = sets.root(index);
        if root != index && [root, index].iter().any(|&row| table.rows[row].status == Status::Derived) {
            return Err(table.refuse(index, "the residual variance of an ordered variable follows from the other parameters and cannot be constrained."));
        }
        if table.rows[index].free().is_none() {
            continue;
        }
        if let Some(&other) = fixed.get(&root) {
            (table.rows[index].status, table.rows[index].value) = (Status::Fixed, table.rows[other].value);
        } else if root == index {
            table.rows[index].status = Status::Free(table.free_rows.len());
            table.free_rows.push(index);
        } else {
            table.rows[index].status = table.rows[root].status;
        }
    }
    Ok(())
}

pub(super) fn add_formulas(
    table: &mut Table,
    spec: &Spec,
    bounds: &[(usize, [Option<f64>; 2])],
) -> Result<()> {
    let mut definitions = Vec::new();
    for formula in &spec.formulas {
        if let Purpose::Define(name) = &formula.purpose {
            let (label, line) = (Some(name.as_str().into()), formula.line);
            table.rows.push(Row {
                lhs: definitions.len(),
                op: Op::Define,
                rhs: NONE,
                group: 0,
                status: Status::Derived,
                value: f64::NAN,
                label,
                line,
                modified: false,
            });
            table.definitions.push(Rule {
                expr: Expr::default(),
                inequality: false,
                text: formula.text.clone(),
                line,
            });
            definitions.push((name, formula));
        }
    }
    let owned: Vec<(String, usize)> =
        table.labelled().into_iter().map(|(label, row)| (label.to_owned(), row)).collect();
    let labelled: FxHashMap<&str, usize> = owned.iter().map(|(label, row)| (label.as_str(), *row)).collect();
    let first = table.first_definition();
    if let Some((_, (name, formula))) =
        definitions.iter().enumerate().find(|(index, entry)| labelled[entry.0.as_str()] != first + index)
    {
        bail!(
            Model,
            "line {}: {name} is already a label or a defined parameter; choose another name.",
            formula.line
        );
    }
    let uses = |labels: &[String]| {
        labels.iter().filter_map(|label| labelled.get(label.as_str())?.checked_sub(first)).collect()
    };
    let needs: Vec<Vec<usize>> = definitions.iter().map(|(_, formula)| uses(&formula.labels)).collect();
    let mut nodes = 0;
    let mut resolve = |table: &Table, formula| {
        let rule = table.resolve(formula, &labelled)?;
        nodes += rule.expr.0.len();
        if nodes > MAX_NODES_IN_ALL {
            bail!(
                Model,
                "line {}: spelled out, the expressions have more terms than the limit of {MAX_NODES_IN_ALL}.",
                rule.line
            );
        }
        Ok(rule)
    };
    for component in strong_components(&needs) {
        let (index, (name, formula)) = (component[0], definitions[component[0]]);
        if component.len() > 1 || needs[index].contains(&index) {
            bail!(Model, "line {}: {name} is defined in terms of itself.", formula.line);
        }
        table.definitions[index] = resolve(table, formula)?;
    }
    for formula in spec.formulas.iter().filter(|formula| !matches!(formula.purpose, Purpose::Define(_))) {
        let rule = resolve(table, formula)?;
        if let Some(row) = rule.expr.inputs().find(|&row| table.rows[row].status == Status::Derived) {
            return Err(rule.refuse(&format!(
                "{} follows from the other parameters and cannot be constrained.",
                table.describe(row)
            )));
        }
        if rule.expr.inputs().any(|row| table.rows[row].free().is_some()) {
            table.constraints.push(rule);
            continue;
        }
        let value = rule.expr.value(|row| table.rows[row].value);
        if !(value.abs() < 1e-12 || (rule.inequality && value > 0.0)) {
            return Err(rule.refuse("the constraint has no free parameter, and its fixed values break it."));
        }
    }
    for &(row, [lower, upper]) in bounds.iter().filter(|entry| table.rows[entry.0].free().is_some()) {
        let sides = [
            lower.map(|v| (Node::Input(row), Node::Constant(v), ">", v)),
            upper.map(|v| (Node::Constant(v), Node::Input(row), "<", v)),
        ];
        for (larger, smaller, sign, value) in sides.into_iter().flatten() {
            let text = format!("{} {sign} {value}", table.describe(row));
            table.constraints.push(Rule {
                expr: Expr::difference(larger, smaller),
                inequality: true,
                text,
                line: table.rows[row].line,
            });
        }
    }
    Ok(())
}
