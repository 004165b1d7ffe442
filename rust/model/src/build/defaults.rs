//! The parameters that lavaan's `sem()` adds to those stated.

use pacm_core::Result;
use rustc_hash::FxHashSet;

use super::{Draft, FREE, Family, check_size};
use crate::spec::{NONE, Op};
use crate::table::{Status, Table};

/// The parts that a variable plays in the stated terms.
#[derive(Clone, Copy, Default)]
struct Role {
    loadings: u32,
    indicators: u32,
    outcome: bool,
    predictor: bool,
    formed: bool,
    /// Its variance, a covariance or its mean is stated.
    modelled: bool,
    variance: bool,
    intercept: bool,
    scale: bool,
    /// Its latent variable has no other indicator.
    lone: bool,
}

fn roles(table: &Table, draft: &Draft) -> Vec<Role> {
    let mut roles = vec![Role::default(); table.names.len()];
    for row in &draft.rows {
        match row.op {
            Op::Measure => {
                roles[row.lhs].indicators += 1;
                roles[row.rhs].loadings += 1;
            }
            Op::Form => (roles[row.lhs].formed, roles[row.rhs].predictor) = (true, true),
            Op::Regress => (roles[row.lhs].outcome, roles[row.rhs].predictor) = (true, true),
            Op::Covary => {
                (roles[row.lhs].modelled, roles[row.rhs].modelled) = (true, true);
                roles[row.lhs].variance |= row.lhs == row.rhs;
            }
            Op::Intercept => (roles[row.lhs].modelled, roles[row.lhs].intercept) = (true, true),
            Op::Scale => roles[row.lhs].scale = true,
            Op::Threshold | Op::Define => {}
        }
    }
    for row in draft.rows.iter().filter(|row| row.op == Op::Measure && row.rhs < table.observed) {
        roles[row.rhs].lone = roles[row.lhs].indicators == 1 && roles[row.rhs].loadings == 1;
    }
    roles
}

pub(super) fn add(table: &mut Table, draft: &mut Draft) -> Result<()> {
    if table.layout.family == Family::Composite {
        add_composite(draft);
        return Ok(());
    }
    let roles = roles(table, draft);
    let is_exogenous =
        |&v: &usize| roles[v].predictor && !roles[v].outcome && roles[v].loadings == 0 && !roles[v].modelled;
    table.exogenous = (0..table.observed).filter(is_exogenous).collect();
    table.has_means =
        table.layout.meanstructure || table.layout.growth || roles.iter().any(|role| role.intercept);
    // Variables brought in only as instruments get no parameters.
    let stated = |&v: &usize| table.lines[v] > 0 && table.exogenous.binary_search(&v).is_err();
    let modelled: Vec<usize> = (0..table.names.len()).filter(stated).collect();
    fix_markers(table, draft);
    add_thresholds(table, draft)?;
    add_variances(table, draft, &roles, &modelled);
    add_covariances(table, draft, &roles)?;
    for v in (0..table.observed).filter(|&v| table.thresholds[v] > 0 && !roles[v].scale) {
        draft.add(v, Op::Scale, v, Status::Fixed, 1.0);
    }
    if table.has_means {
        add_means(table, draft, &roles, &modelled);
    }
    Ok(())
}

fn add_composite(draft: &mut Draft) {
    for index in 0..draft.rows.len() {
        let row = &draft.rows[index];
        match row.op {
            Op::Measure => draft.add(row.lhs, Op::Form, row.rhs, FREE, f64::NAN),
            Op::Form => draft.add(row.lhs, Op::Measure, row.rhs, FREE, f64::NAN),
            _ => {}
        }
    }
}

fn fix_markers(table: &Table, draft: &mut Draft) {
    let mut marked = vec![table.layout.std_lv || table.layout.standardized; table.names.len()];
    for row in draft.rows.iter_mut().filter(|row| row.op == Op::Measure) {
        if !std::mem::replace(&mut marked[row.lhs], true) {
            (row.status, row.value) = (Status::Fixed, 1.0);
        }
    }
}

fn add_thresholds(table: &Table, draft: &mut Draft) -> Result<()> {
    let mut stated = FxHashSet::default();
    for row in draft.rows.iter().filter(|row| matches!(row.op, Op::Threshold | Op::Scale)) {
        let (name, available) = (&table.names[row.lhs], table.thresholds.get(row.lhs).copied().unwrap_or(0));
        if available == 0 {
            pacm_core::bail!(
                Model,
                "line {}: {} applies to ordered variables. Name {name} in ordered=, with method=\"wlsmv\".",
                row.line,
                row.op.symbol()
            );
        }
        if row.op == Op::Threshold {
            if row.rhs >= available {
                pacm_core::bail!(
                    Model,
                    "line {}: {name} has {} categories, so it has no threshold t{}.",
                    row.line,
                    available + 1,
                    row.rhs + 1
                );
            }
            stated.insert((row.lhs, row.rhs));
        }
    }
    for (v, &count) in table.thresholds.iter().enumerate() {
        (0..count)
            .filter(|&t| !stated.contains(&(v, t)))
            .for_each(|t| draft.add(v, Op::Threshold, t, FREE, f64::NAN));
    }
    Ok(())
}

fn add_variances(table: &Table, draft: &mut Draft, roles: &[Role], modelled: &[usize]) {
    for &v in modelled.iter().filter(|&&v| !roles[v].variance) {
        let perfect = roles[v].formed || roles[v].lone;
        draft.add(
            v,
            Op::Covary,
            v,
            if perfect { Status::Fixed } else { FREE },
            if perfect { 0.0 } else { f64::NAN },
        );
    }
    for row in draft.rows.iter_mut().filter(|row| row.is_variance()) {
        if table.is_latent(row.lhs) && table.layout.std_lv {
            (row.status, row.value) = (Status::Fixed, 1.0);
        } else if table.thresholds.get(row.lhs).is_some_and(|&count| count > 0) {
            row.status = Status::Derived;
        }
    }
}

fn add_covariances(table: &Table, draft: &mut Draft, roles: &[Role]) -> Result<()> {
    let covariances = draft.rows.iter().filter(|row| row.is_covariance());
    let mut present: FxHashSet<(usize, usize)> =
        covariances.map(|row| (row.lhs.min(row.rhs), row.lhs.max(row.rhs))).collect();
    let (latent, observed) = (table.observed..table.names.len(), 0..table.observed);
    let uncaused = |&v: &usize| !roles[v].outcome && roles[v].loadings == 0;
    let sources: Vec<usize> = latent.clone().filter(uncaused).collect();
    let is_sink = |&v: &usize| roles[v].outcome && !roles[v].predictor && roles[v].loadings == 0;
    let sinks: Vec<usize> = latent.chain(observed.clone()).filter(is_sink).collect();
    let predictors: Vec<usize> = observed.filter(uncaused).filter(|&v| roles[v].predictor).collect();
    let pacm = table.layout.family == Family::Pacm;
    // PACM's first stage estimates these covariances whatever the structural model says.
    let sources = if pacm { [sources, predictors].concat() } else { sources };
    let exogenous = &table.exogenous;
    check_size(
        draft.rows.len()
            + [sources.len(), sinks.len(), exogenous.len()].iter().map(|n| n * n / 2).sum::<usize>(),
    )?;
    let is_exogenous = |v: usize| exogenous.binary_search(&v).is_ok();
    for set in [&sources, &sinks] {
        for (position, &a) in set.iter().enumerate() {
            for &b in set[position + 1..].iter().filter(|&&b| !(is_exogenous(a) && is_exogenous(b))) {
                if present.insert((a.min(b), a.max(b))) {
                    let zero = table.layout.orthogonal && table.is_latent(a) && table.is_latent(b);
                    draft.add(
                        a,
                        Op::Covary,
                        b,
                        if zero { Status::Fixed } else { FREE },
                        if zero { 0.0 } else { f64::NAN },
                    );
                }
            }
        }
    }
    for (position, &a) in exogenous.iter().enumerate() {
        exogenous[position..]
            .iter()
            .for_each(|&b| draft.add(a, Op::Covary, b, exogenous_status(table), f64::NAN));
    }
    Ok(())
}

fn exogenous_status(table: &Table) -> Status {
    if table.layout.fixed_x { Status::Given } else { FREE }
}

fn add_means(table: &Table, draft: &mut Draft, roles: &[Role], modelled: &[usize]) {
    let (observed, latent) = modelled.split_at(modelled.partition_point(|&v| v < table.observed));
    for &v in observed.iter().chain(&table.exogenous).chain(latent).filter(|&&v| !roles[v].intercept) {
        let free = if table.is_latent(v) {
            table.layout.growth
        } else {
            !table.layout.growth && table.thresholds[v] == 0
        };
        match table.exogenous.binary_search(&v) {
            Ok(_) if table.layout.fixed_x => draft.add(v, Op::Intercept, NONE, Status::Given, f64::NAN),
            _ if free => draft.add(v, Op::Intercept, NONE, FREE, f64::NAN),
            _ => draft.add(v, Op::Intercept, NONE, Status::Fixed, 0.0),
        }
    }
}
