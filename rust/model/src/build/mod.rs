//! Builds the parameter table: the stated terms, lavaan's defaults, then labels and constraints.

mod defaults;
mod groups;
mod links;

use std::sync::Arc;

use pacm_core::{Result, bail};

use crate::spec::{Modifiers, NONE, Op, Setting, Spec};
use crate::table::{MAX_ROWS, Row, Status, Table};

/// Which defaults apply.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Family {
    #[default]
    Covariance,
    /// As `Covariance`, but exogenous constructs covary with exogenous observed variables too.
    Pacm,
    /// Every indicator has a loading and a weight, and nothing else is added.
    Composite,
    Equations,
}

/// The options that shape a table.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    pub family: Family,
    pub groups: usize,
    pub std_lv: bool,
    /// No marker, and no fixed variance either: the estimator standardises everything.
    pub standardized: bool,
    pub orthogonal: bool,
    pub meanstructure: bool,
    pub fixed_x: bool,
    pub growth: bool,
    pub group_equal: Vec<String>,
    pub group_partial: Vec<String>,
    /// Ordered variables, each with its number of thresholds.
    pub ordered: Vec<(String, usize)>,
    /// Observed variables that the text does not name, such as instruments.
    pub extra: Vec<String>,
}

/// One group's rows before modifiers, and the term that stated each.
struct Draft<'a> {
    rows: Vec<Row>,
    modifiers: Vec<Option<&'a Modifiers>>,
}

impl Draft<'_> {
    fn add(&mut self, lhs: usize, op: Op, rhs: usize, status: Status, value: f64) {
        self.rows.push(Row { lhs, op, rhs, group: 0, status, value, label: None, line: 0, modified: false });
        self.modifiers.push(None);
    }
}

const FREE: Status = Status::Free(0);

impl Table {
    pub fn build(spec: &Spec, layout: Layout) -> Result<Self> {
        let (mut table, variable) = variables(spec, layout)?;
        let mut draft = Draft { rows: Vec::with_capacity(2 * spec.terms.len()), modifiers: Vec::new() };
        for term in &spec.terms {
            let rhs =
                if matches!(term.op, Op::Threshold | Op::Intercept) { term.rhs } else { variable[term.rhs] };
            let (lhs, modified) = (variable[term.lhs], term.modifiers.is_some());
            draft.rows.push(Row {
                lhs,
                op: term.op,
                rhs,
                group: 0,
                status: FREE,
                value: f64::NAN,
                label: None,
                line: term.line,
                modified,
            });
            draft.modifiers.push(term.modifiers.as_deref());
        }
        if draft.rows.is_empty() {
            bail!(Model, "the model has constraints or definitions but no parameters.");
        }
        defaults::add(&mut table, &mut draft)?;
        check_size(draft.rows.len().saturating_mul(table.layout.groups))?;
        let sharing = groups::Sharing::new(&table, &draft)?;
        let mut bounds = Vec::new();
        for group in 0..table.layout.groups {
            let start = table.rows.len();
            for (index, (row, modifiers)) in draft.rows.iter().zip(&draft.modifiers).enumerate() {
                let mut row = Row { group, ..row.clone() };
                sharing.adjust(&table, index, &mut row);
                if let Some(modifiers) = modifiers {
                    let limits = modify(&mut row, modifiers, table.layout.groups)?;
                    bounds.extend((limits != [None, None]).then_some((table.rows.len(), limits)));
                }
                table.rows.push(row);
            }
            table.group_rows.push(start..table.rows.len());
        }
        links::number_parameters(&mut table, &sharing.shared)?;
        links::add_formulas(&mut table, spec, &bounds)?;
        Ok(table)
    }
}

fn check_size(rows: usize) -> Result<()> {
    if rows > MAX_ROWS {
        bail!(
            Model,
            "with its default covariances the model has {rows} parameters, past the limit of {MAX_ROWS}."
        );
    }
    Ok(())
}

/// An empty table over the model's variables, and the variable that each of the text's names became.
fn variables(spec: &Spec, layout: Layout) -> Result<(Table, Vec<usize>)> {
    let (latent, observed) = spec.variables();
    let products: Vec<usize> = spec.products.iter().map(|product| product[0]).collect();
    let extra: Vec<&String> = layout.extra.iter().filter(|name| spec.find(name).is_none()).collect();
    let (mut names, mut lines, mut variable) = (Vec::new(), Vec::new(), vec![NONE; spec.names.len()]);
    let mut place = |list: &[usize], names: &mut Vec<String>, lines: &mut Vec<u32>| {
        for &name in list {
            variable[name] = names.len();
            names.push(spec.names[name].clone());
            lines.push(spec.lines[name]);
        }
    };
    // Columns of the data come first. A product is one more column, except in PLS, which forms it from scores.
    let composite = layout.family == Family::Composite;
    place(&observed, &mut names, &mut lines);
    names.extend(extra.into_iter().cloned());
    lines.resize(names.len(), 0);
    place(if composite { &[] } else { &products }, &mut names, &mut lines);
    let observed = names.len();
    place(&latent, &mut names, &mut lines);
    place(if composite { &products } else { &[] }, &mut names, &mut lines);
    let products: Vec<[usize; 3]> =
        spec.products.iter().map(|product| product.map(|name| variable[name])).collect();
    if let Some(&[product, ..]) =
        products.iter().find(|product| !composite && product.iter().any(|&v| v >= observed))
    {
        bail!(
            Model,
            "line {}: {} is an interaction with a latent variable, which only method=\"pls\" can estimate.",
            lines[product],
            names[product]
        );
    }
    let mut thresholds = vec![0; observed];
    for (name, count) in &layout.ordered {
        match spec.find(name).map(|name| variable[name]) {
            Some(index) if index < observed => thresholds[index] = *count,
            _ => bail!(Model, "ordered names {name}, which is not an observed variable of the model."),
        }
    }
    let table = Table {
        names: Arc::new(names),
        lines,
        observed,
        products,
        exogenous: Vec::new(),
        rows: Vec::new(),
        group_rows: Vec::new(),
        free_rows: Vec::new(),
        constraints: Vec::new(),
        definitions: Vec::new(),
        has_means: false,
        thresholds,
        layout,
    };
    Ok((table, variable))
}

/// Applies a term's modifiers to its row in one group, and returns its bounds.
fn modify(row: &mut Row, modifiers: &Modifiers, groups: usize) -> Result<[Option<f64>; 2]> {
    fn pick<T: Clone>(entries: &[Option<T>], row: &Row, groups: usize) -> Result<Option<T>> {
        match entries {
            [] => Ok(None),
            [only] => Ok(only.clone()),
            _ if entries.len() == groups => Ok(entries[row.group].clone()),
            _ => bail!(
                Model,
                "line {}: c(...) has {} entries, but the number of groups is {groups}. Give one for each group.",
                row.line,
                entries.len()
            ),
        }
    }
    match pick(&modifiers.settings, row, groups)? {
        Some(Setting::Free) => (row.status, row.value) = (FREE, f64::NAN),
        Some(Setting::Fixed(value)) => (row.status, row.value) = (Status::Fixed, value),
        None => {}
    }
    // As in lavaan, a start on a marker becomes the value at which it is fixed.
    if let Some(start) =
        pick(&modifiers.starts, row, groups)?.filter(|_| row.status == FREE || modifiers.settings.is_empty())
    {
        row.value = start;
    }
    row.label = pick(&modifiers.labels, row, groups)?.map(String::into_boxed_str);
    Ok([pick(&modifiers.lower, row, groups)?, pick(&modifiers.upper, row, groups)?])
}
