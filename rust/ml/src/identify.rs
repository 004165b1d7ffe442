//! Local identification: the rank of the Jacobian at random parameter values.

use std::sync::Arc;

use faer::Mat;
use pacm_core::linalg::{Matrix, dependent_sets};
use pacm_core::random::Random;
use pacm_core::{Error, Result, error};
use pacm_model::{Op, Table};

use crate::loss::{Loss, Target};
use crate::metric::stiffen;
use crate::objective::{Group, Objective};

const TOLERANCE: f64 = 1e-10;

/// The sets of rows whose parameters an information matrix cannot tell apart.
pub(crate) fn confounded_in(objective: &Objective, mut information: Matrix, x: &[f64]) -> Vec<Vec<usize>> {
    let constraints = objective.constraints(x);
    stiffen(
        &mut information,
        constraints.iter().filter(|constraint| !constraint.inequality).map(|constraint| &constraint.gradient),
    );
    dependent_sets(&information, TOLERANCE)
        .into_iter()
        .map(|set| set.into_iter().map(|free| objective.table.free_rows[free]).collect())
        .collect()
}

fn random_point(table: &Table, random: &mut Random) -> Vec<f64> {
    let mut degree = vec![0.0_f64; table.names.len()];
    table
        .rows_of(0)
        .filter(|entry| matches!(entry.1.op, Op::Regress | Op::Form))
        .for_each(|(_, row)| degree[row.lhs] += 1.0);
    let draw = |&index: &usize| match &table.rows[index] {
        row if row.is_covariance() => random.uniform(0.1, 0.4),
        row if matches!(row.op, Op::Regress | Op::Form) => random.uniform(0.3, 0.8) / degree[row.lhs].sqrt(),
        _ => random.uniform(0.6, 1.4),
    };
    table.free_rows.iter().map(draw).collect()
}

/// The confounded sets at random values. Two draws guard against an unlucky one.
pub(crate) fn confounded_generically(objective: &Objective) -> Result<Vec<Vec<usize>>> {
    let table = &objective.table;
    let (p, mut random) = (table.observed, Random::new(1984, 1));
    // Unit weights need no positive definite Sigma, and the data play no part in the rank.
    let blank = |_| {
        let mut cov = Matrix::identity(p, p);
        for (&a, &b) in table
            .exogenous
            .iter()
            .flat_map(|a| table.exogenous.iter().filter(move |b| *b < a).map(move |b| (a, b)))
        {
            let value = random.uniform(0.1, 0.4);
            (cov[(a, b)], cov[(b, a)]) = (value, value);
        }
        Target {
            cov,
            mean: table.has_means.then(|| vec![0.5; p]),
            variances: vec![1.0; p],
            n: 1.0,
            loss: Loss::Uls,
        }
    };
    let targets = if table.thresholds.iter().any(|&count| count > 0) {
        objective.targets.clone()
    } else {
        Arc::new((0..table.groups()).map(blank).collect())
    };
    let generic = Objective::new(table.clone(), objective.groups.clone(), targets, 0.0);
    let mut fewest: Option<Vec<Vec<usize>>> = None;
    for _ in 0..2 {
        let x = random_point(table, &mut random);
        let Some(point) = generic.at(&x, true)? else { continue };
        let sets = confounded_in(&generic, generic.information(&point.states)?, &x);
        if fewest.as_ref().is_none_or(|fewest| sets.len() < fewest.len()) {
            fewest = Some(sets);
        }
        if fewest.as_ref().is_some_and(Vec::is_empty) {
            break;
        }
    }
    Ok(fewest.unwrap_or_default())
}

/// The sets of rows that no data could tell apart. Each set lacks one restriction.
pub fn confounded(table: &Arc<Table>) -> Result<Vec<Vec<usize>>> {
    pacm_core::limits::dense(
        table.observed,
        4 * table.observed,
        "The identification check",
        "The indicator rules still apply.",
    )?;
    let empty = Target { cov: Mat::new(), mean: None, variances: Vec::new(), n: 1.0, loss: Loss::Uls };
    confounded_generically(&Objective {
        table: table.clone(),
        groups: Group::all(table)?,
        targets: Arc::new(vec![empty]),
        weights: Vec::new(),
        base: Vec::new(),
    })
}

/// Every row in some set, in order.
pub fn union(sets: &[Vec<usize>]) -> Vec<usize> {
    let mut rows = sets.concat();
    rows.sort_unstable();
    rows.dedup();
    rows
}

pub(crate) fn not_identified(table: &Table, sets: &[Vec<usize>]) -> Error {
    error!(
        Identification,
        "the model is not identified: no data could tell apart {}. It needs {} more restriction(s) among them; \
         pacm.identify(model) suggests how.",
        table.describe_all(union(sets)),
        sets.len()
    )
}
