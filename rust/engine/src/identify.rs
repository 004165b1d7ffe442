//! Whether a model is identified, and why not, with no data.

use std::sync::Arc;

use pacm_core::Result;
use pacm_core::frame::Frame;
use pacm_model::{Op, Table};
use pacm_systems::conditions::{check, structural_system};

use crate::reliability::blocks;

pub struct Identification {
    pub kind: &'static str,
    pub blocks: Vec<Vec<String>>,
    pub equations: Frame,
    /// Each equation's instruments, in the order of `equations`.
    pub instruments: Vec<Vec<String>>,
    pub constructs: Frame,
    pub moments: usize,
    pub parameters: usize,
    /// Sets of parameters that cannot be told apart; each lacks one restriction.
    pub confounded: Vec<Vec<String>>,
    pub suggestions: Vec<String>,
}

pub fn identify(table: &Arc<Table>) -> Result<Identification> {
    let (system, names) = (structural_system(table), &table.names);
    let spell =
        |variables: &mut dyn Iterator<Item = usize>| variables.map(|v| names[v].clone()).collect::<Vec<_>>();
    let sets = pacm_ml::identify::confounded(table)?;
    let loose = pacm_ml::identify::union(&sets);
    let mut equations = Frame::new(
        &["outcome", "status", "identified_by"],
        &["coefficients", "n_instruments", "rank", "order_condition", "rank_condition"],
    );
    for (equation, conditions) in system.equations.iter().zip(check(table, &system)) {
        let (available, ranked) = (equation.instruments.len(), conditions.rank == conditions.unknowns);
        let determined = equation.rows.iter().all(|row| loose.binary_search(row).is_err());
        let (status, by) = match (determined, ranked) {
            (false, _) => ("underidentified", ""),
            (true, true) if available > conditions.unknowns => ("overidentified", "instruments"),
            (true, true) => ("just identified", "instruments"),
            (true, false) => ("just identified", "other restrictions"),
        };
        equations.push(
            &[&names[equation.outcome], status, by],
            &[
                conditions.unknowns as f64,
                available as f64,
                conditions.rank as f64,
                f64::from(available >= conditions.unknowns),
                f64::from(ranked),
            ],
        );
    }
    let cells = |p: usize| p * (p + 1) / 2 + p * usize::from(table.has_means);
    let kind = match system.blocks.iter().filter(|block| block.len() > 1).count() {
        0 if !system.needs_instruments => "recursive",
        1.. if system.blocks.len() > 1 => "block-recursive",
        _ => "nonrecursive",
    };
    Ok(Identification {
        kind,
        blocks: system
            .blocks
            .iter()
            .map(|block| spell(&mut block.iter().map(|&g| system.equations[g].outcome)))
            .collect(),
        instruments: system
            .equations
            .iter()
            .map(|equation| spell(&mut equation.instruments.iter().copied()))
            .collect(),
        equations,
        constructs: indicator_rules(table),
        moments: table.groups()
            * (cells(table.observed) - if table.layout.fixed_x { cells(table.exogenous.len()) } else { 0 }),
        parameters: table
            .free_rows
            .len()
            .saturating_sub(table.constraints.iter().filter(|rule| !rule.inequality).count()),
        suggestions: sets.iter().map(|set| suggest(table, &system, set)).collect(),
        confounded: sets.iter().map(|set| set.iter().map(|&row| table.describe(row)).collect()).collect(),
    })
}

fn has_scale(table: &Table, construct: usize) -> bool {
    let constrained = |index: usize| {
        table.constraints.iter().any(|rule| !rule.inequality && rule.expr.inputs().any(|row| row == index))
    };
    let concerns = |row: &pacm_model::Row| {
        (row.is_variance() && row.lhs == construct)
            || row.arrow().is_some_and(|arrow| arrow.0 == construct || arrow.1 == construct)
    };
    table.rows_of(0).any(|(index, row)| {
        concerns(row) && (row.fixed().is_some_and(|value| value != 0.0) || constrained(index))
    })
}

/// The rules of thumb for each construct. They are sufficient, not necessary.
fn indicator_rules(table: &Table) -> Frame {
    let count = table.names.len();
    let (mut causes, mut related, mut fixed_error) = (vec![0; count], vec![false; count], vec![false; count]);
    let mut covarying = Vec::new();
    for (_, row) in table.rows_of(0) {
        match (row.op, row.is_absent()) {
            (Op::Covary, _) if row.lhs == row.rhs => fixed_error[row.lhs] = row.fixed().is_some(),
            (Op::Measure, false) => (causes[row.rhs], related[row.rhs]) = (causes[row.rhs] + 1, true),
            (Op::Covary | Op::Regress | Op::Form, false) => {
                (related[row.lhs], related[row.rhs]) = (true, true);
                covarying.extend((row.op == Op::Covary).then_some((row.lhs, row.rhs)));
            }
            _ => {}
        }
    }
    let mut frame = Frame::new(&["construct", "rule"], &["indicators", "own_indicators", "scaled"]);
    for block in blocks(table, 0) {
        let mut own: Vec<usize> = Vec::new();
        for v in
            block.rows.iter().map(|&row| table.rows[row].rhs).filter(|&v| causes[v] == 1 && !block.formative)
        {
            let tied =
                covarying.iter().any(|&(a, b)| (a == v && own.contains(&b)) || (b == v && own.contains(&a)));
            own.extend((!tied).then_some(v));
        }
        let rule = match own[..] {
            [_, _, _, ..] => "three indicators",
            [_, _] if related[block.construct] => "two indicators and a relation",
            [only, ..] if fixed_error[only] => "fixed error variance",
            _ => "none",
        };
        frame.push(
            &[&table.names[block.construct], rule],
            &[block.rows.len() as f64, own.len() as f64, f64::from(has_scale(table, block.construct))],
        );
    }
    frame
}

/// One way to tell a confounded set apart.
fn suggest(table: &Table, system: &pacm_systems::System, set: &[usize]) -> String {
    let (rows, names) = (|| set.iter().map(|&row| &table.rows[row]), &table.names);
    let mut constructs =
        rows().flat_map(|row| [row.lhs, row.rhs]).filter(|&v| v < names.len() && table.is_latent(v));
    if let Some(name) = constructs.find(|&v| !has_scale(table, v)).map(|v| &names[v]) {
        return format!(
            "Give {name} a scale: fix one of its loadings to 1, or its variance ({name} ~~ 1*{name})."
        );
    }
    let noisy = |block: &crate::reliability::Block| {
        block
            .rows
            .iter()
            .any(|&loading| rows().any(|row| row.is_variance() && row.lhs == table.rows[loading].rhs))
    };
    let starved = system.equations.iter().find(|equation| {
        equation.endogenous().next().is_some() && equation.rows.iter().any(|row| set.contains(row))
    });
    let stated = set.iter().find(|&&row| table.rows[row].is_covariance() && table.rows[row].line > 0);
    match (
        blocks(table, 0).into_iter().find(|block| block.rows.len() < 3 && !block.formative && noisy(block)),
        starved,
        stated,
    ) {
        (Some(block), ..) if block.rows.len() == 1 => {
            let (construct, indicator) = (&names[block.construct], &names[table.rows[block.rows[0]].rhs]);
            format!(
                "Fix the error variance of {indicator} ({indicator} ~~ 0*{indicator}, or a known value), or give {construct} another indicator."
            )
        }
        (Some(block), _, None) => format!(
            "Give {} a third indicator, relate it to another variable, or fix its two loadings equal.",
            names[block.construct]
        ),
        (_, Some(equation), _) => format!(
            "Add an instrument for {}: a variable that affects it but is left out of the equation for {}. Or drop a path or a disturbance covariance there.",
            table.spell(equation.endogenous()),
            names[equation.outcome]
        ),
        (_, _, Some(&row)) => {
            format!("Drop {}, or add an indicator whose error covaries with no other.", table.describe(row))
        }
        _ => format!(
            "Fix {} to a value, or constrain it to equal another parameter.",
            table.describe(set[set.len() - 1])
        ),
    }
}
