//! Score tests for parameters that the model leaves out or fixes.

use std::sync::Arc;

use faer::Mat;
use pacm_core::frame::Frame;
use pacm_core::kernels::dot;
use pacm_core::linalg;
use pacm_core::{Result, bail, runtime};
use pacm_model::paths::Paths;
use pacm_model::table::Status;
use pacm_model::{Op, Table};
use rustc_hash::FxHashSet;

use super::row_scores::by_parameter;
use crate::derivative::Derivative;
use crate::fit::MlFit;
use crate::objective::{Group, Objective};

/// Past this many operations, only the candidates with the steepest slopes get their exact index.
const BUDGET: f64 = 4e10;

type Candidate = (usize, Op, usize);

/// The parameters that could be freed in one group, and the variables that take part in regressions.
fn candidates(table: &Table, group: usize) -> (Vec<Candidate>, Vec<usize>) {
    let (count, p) = (table.names.len(), table.observed);
    let (mut indicator, mut measured, mut structural) = (vec![false; count], vec![false; count], vec![false; count]);
    let key = |lhs: usize, op: Op, rhs: usize| match op {
        Op::Covary => (lhs.min(rhs), op, lhs.max(rhs)),
        Op::Measure => (rhs, Op::Regress, lhs),
        Op::Form => (lhs, Op::Regress, rhs),
        _ => (lhs, op, rhs),
    };
    let (mut present, mut list) = (FxHashSet::default(), Vec::new());
    for (_, row) in table.rows_of(group) {
        present.insert(key(row.lhs, row.op, row.rhs));
        list.extend((row.status == Status::Fixed).then_some((row.lhs, row.op, row.rhs)));
        match row.op {
            Op::Measure => (measured[row.lhs], indicator[row.rhs]) = (true, true),
            Op::Regress => (structural[row.lhs], structural[row.rhs]) = (true, true),
            _ => {}
        }
    }
    let modelled: Vec<usize> = (0..p).filter(|v| table.exogenous.binary_search(v).is_err()).collect();
    let (latent, structural): (Vec<usize>, Vec<usize>) = ((p..count).collect(), (0..count).filter(|&v| structural[v]).collect());
    let loadings = latent.iter().filter(|&&f| measured[f]).flat_map(|&f| (0..p).filter(|&v| indicator[v]).map(move |v| (f, Op::Measure, v)));
    let covariances = [&modelled, &latent].into_iter().flat_map(|set| set.iter().enumerate().flat_map(|(at, &a)| set[at + 1..].iter().map(move |&b| (a, Op::Covary, b))));
    let outcomes = structural.iter().filter(|&&y| table.exogenous.binary_search(&y).is_err() || table.thresholds.iter().all(|&count| count == 0));
    let paths = outcomes.flat_map(|&y| structural.iter().filter(move |&&x| x != y).map(move |&x| (y, Op::Regress, x)));
    list.extend(loadings.chain(covariances).chain(paths).filter(|&(lhs, op, rhs)| !present.contains(&key(lhs, op, rhs))));
    (list, structural)
}

impl MlFit {
    pub fn modification_indices(&self) -> Result<Frame> {
        let (table, q, n) = (&self.objective.table, self.objective.parameters(), self.objective.total_n());
        let Some(root) = self.expected_root()?.filter(|_| self.minimum.converged) else {
            bail!(Identification, "modification indices need a converged fit with a regular information matrix.");
        };
        let (lists, structural): (Vec<_>, Vec<_>) = (0..table.groups()).map(|group| candidates(table, group)).unzip();
        // A new arrow may start at any structural variable, so all of those become inner.
        let groups = (0..table.groups()).map(|group| Ok(Group::new(table, group, Paths::with_inner(table, group, &structural[group])?))).collect::<Result<_>>()?;
        let wide = Self { objective: Objective { groups: Arc::new(groups), ..self.objective.clone() }, ..self.clone() };
        let (point, mut frame) = (wide.point(true)?, Frame::new(&["lhs", "op", "rhs"], &["group", "mi", "epc"]));
        for (index, list) in lists.into_iter().enumerate() {
            let (group, target, state, share) = (&wide.objective.groups[index], &self.objective.targets[index], &point.states[index], self.objective.share(index));
            let all: Vec<Derivative> = list.iter().enumerate().map(|(at, &(lhs, op, rhs))| Derivative::new(&group.paths, at, lhs, op, rhs)).collect();
            let (curvature, mut slopes) = (state.curvature(target), Vec::new());
            state.slopes(target, &all, |_, slope| slopes.push(self.objective.weights[index] * slope));
            let own = |d: &Derivative| {
                let mut total = curvature.columns(&[*d]).map_or(0.0, |column| linalg::inner(&column, &column));
                curvature.closed_form(d, &[*d], |_, value| total += value);
                share * total
            };
            let mut chosen: Vec<(Derivative, f64)> = all.iter().map(|d| (*d, own(d))).filter(|entry| entry.1 > 0.0).collect();
            let steepness = |entry: &(Derivative, f64)| slopes[entry.0.parameter].powi(2) / entry.1;
            chosen.sort_by(|a, b| steepness(b).total_cmp(&steepness(a)));
            chosen.truncate(((BUDGET / (q * q + 1) as f64) as usize).max(1000));
            let free_columns = curvature.columns(&group.derivatives).map(|columns| by_parameter(&columns, &group.derivatives, q));
            for chunk in chosen.chunks(512) {
                runtime::checkpoint()?;
                let (derivatives, mut cross): (Vec<Derivative>, _) = (chunk.iter().map(|entry| entry.0).collect(), Mat::zeros(q, chunk.len()));
                derivatives.iter().enumerate().for_each(|(at, d)| curvature.closed_form(d, &group.derivatives, |free, value| cross[(free.parameter, at)] += share * value));
                if let Some((free, new)) = free_columns.as_ref().zip(curvature.columns(&derivatives)) {
                    linalg::add_product(cross.as_mut(), share, free.transpose(), new.as_ref());
                }
                let absorbed = linalg::product(root.as_ref().as_ref(), cross.as_ref());
                for (at, &(d, own)) in chunk.iter().enumerate() {
                    let (left, slope, (lhs, op, rhs)) = (own - dot(absorbed.col_as_slice(at), absorbed.col_as_slice(at)), slopes[d.parameter], list[d.parameter]);
                    // With nothing left, freeing the parameter would leave the model unidentified.
                    if left > 1e-9 * own {
                        let (lhs, rhs) = table.sides(&pacm_model::Row { lhs, op, rhs, ..table.rows[0].clone() });
                        frame.push(&[&lhs, op.symbol(), &rhs], &[index as f64, n * slope * slope / left, -slope / left]);
                    }
                }
            }
        }
        Ok(frame)
    }
}
