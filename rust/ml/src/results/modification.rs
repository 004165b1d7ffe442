//! Score tests for parameters that the model leaves out or fixes.

use std::sync::Arc;

use faer::Mat;
use pacm_core::frame::Frame;
use pacm_core::kernels::dot;
use pacm_core::linalg::{self, Matrix};
use pacm_core::{Result, error, runtime};
use pacm_model::paths::Paths;
use pacm_model::spec::NONE;
use pacm_model::table::Status;
use pacm_model::{Op, Table};
use rustc_hash::FxHashSet;

use super::row_scores::by_parameter;
use crate::derivative::{Derivative, Role};
use crate::fit::MlFit;
use crate::loss::{Loss, State, Target};
use crate::metric::inverse_root;
use crate::objective::{Group, Objective};

/// Past this many operations, only the candidates with the steepest slopes get their exact index.
const BUDGET: f64 = 4e10;

type Candidate = (usize, Op, usize);
type Parts = Vec<(f64, Derivative)>;

/// The parameters that could be freed in one group, and the variables that take part in regressions.
fn candidates(table: &Table, group: usize) -> (Vec<Candidate>, Vec<usize>) {
    let (count, p) = (table.names.len(), table.observed);
    let (mut indicator, mut measured, mut structural) =
        (vec![false; count], vec![false; count], vec![false; count]);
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
            Op::Regress | Op::Form => (structural[row.lhs], structural[row.rhs]) = (true, true),
            _ => {}
        }
    }
    let modelled: Vec<usize> = (0..p).filter(|v| table.exogenous.binary_search(v).is_err()).collect();
    let (latent, structural): (Vec<usize>, Vec<usize>) =
        ((p..count).collect(), (0..count).filter(|&v| structural[v]).collect());
    let loadings = latent
        .iter()
        .filter(|&&f| measured[f])
        .flat_map(|&f| (0..p).filter(|&v| indicator[v]).map(move |v| (f, Op::Measure, v)));
    let covariances = [&modelled, &latent].into_iter().flat_map(|set| {
        set.iter().enumerate().flat_map(|(at, &a)| set[at + 1..].iter().map(move |&b| (a, Op::Covary, b)))
    });
    let outcomes = structural.iter().filter(|&&y| {
        table.exogenous.binary_search(&y).is_err() || table.thresholds.iter().all(|&count| count == 0)
    });
    let paths = outcomes
        .flat_map(|&y| structural.iter().filter(move |&&x| x != y).map(move |&x| (y, Op::Regress, x)));
    list.extend(
        loadings
            .chain(covariances)
            .chain(paths)
            .filter(|&(lhs, op, rhs)| !present.contains(&key(lhs, op, rhs))),
    );
    (list, structural)
}

/// A candidate's derivative as a weighted sum. lavaan leaves the covariates' own moments out of the
/// information, so what an arrow into a covariate does to those is taken back.
fn parts(
    table: &Table,
    paths: &Paths,
    state: &State,
    target: &Target,
    (lhs, op, rhs): Candidate,
    whole: Derivative,
) -> Parts {
    let mut parts = vec![(1.0, whole)];
    if op == Op::Regress
        && table.exogenous.binary_search(&lhs).is_ok()
        && matches!(target.loss, Loss::Likelihood { .. } | Loss::Fiml(_))
    {
        let (matrices, cause) = (state.matrices(), paths.position[rhs]);
        let cell = |y: usize, factor: f64, role: Role| Derivative { x: lhs, y, factor, role, ..whole };
        let inner = table.exogenous.iter().filter(|&&other| paths.position[other] != NONE);
        parts.extend(inner.map(|&other| {
            (-matrices.inner_cov[(paths.position[other], cause)], cell(other, 1.0, Role::Spread))
        }));
        parts.extend(table.has_means.then(|| (-matrices.inner_mean[cause], cell(lhs, 0.0, Role::Intercept))));
    }
    parts
}

impl MlFit {
    /// The same objective with every structural variable inner, since an arrow may start there.
    fn widened(&self, structural: &[Vec<usize>]) -> Result<Objective> {
        let table = &self.objective.table;
        let groups = (0..table.groups())
            .map(|group| Ok(Group::new(table, group, Paths::with_inner(table, group, &structural[group])?)))
            .collect::<Result<_>>()?;
        Ok(Objective { groups: Arc::new(groups), ..self.objective.clone() })
    }

    /// A root of the inverse expected information. The fit's own takes FIML's rows as complete.
    fn score_test_root(&self, widened: &Objective, states: &[State]) -> Result<Option<Arc<Matrix>>> {
        if !self.options.fiml {
            return self.expected_root();
        }
        let (q, whole) = (widened.parameters(), |d: &Derivative| vec![(1.0, *d)]);
        let mut information = Mat::zeros(q, q);
        for (index, group) in widened.groups.iter().enumerate() {
            let between = cross_information(widened, index, &states[index], &group.derivatives, &whole)?;
            information += by_parameter(&between, &group.derivatives, q);
        }
        Ok(inverse_root(information, &self.binding()).map(Arc::new))
    }

    pub fn modification_indices(&self) -> Result<Frame> {
        let (table, n) = (&self.objective.table, self.objective.total_n());
        let (lists, structural): (Vec<_>, Vec<_>) =
            (0..table.groups()).map(|group| candidates(table, group)).unzip();
        let (objective, x) = (self.widened(&structural)?, &self.minimum.x);
        let unusable = || {
            error!(
                Identification,
                "modification indices need a converged fit with a regular information matrix."
            )
        };
        let (point, q) =
            (objective.at(x, true)?.filter(|_| self.minimum.converged).ok_or_else(unusable)?, x.len());
        let root = self.score_test_root(&objective, &point.states)?.ok_or_else(unusable)?;
        let mut frame = Frame::new(&["lhs", "op", "rhs"], &["group", "mi", "epc"]);
        for (index, list) in lists.into_iter().enumerate() {
            let (paths, target, state) =
                (&objective.groups[index].paths, &objective.targets[index], &point.states[index]);
            let all: Vec<Derivative> = list
                .iter()
                .enumerate()
                .map(|(at, &(lhs, op, rhs))| Derivative::new(paths, at, lhs, op, rhs))
                .collect();
            let parts = |d: &Derivative| parts(table, paths, state, target, list[d.parameter], *d);
            let (mut slopes, mut own) = (Vec::new(), vec![0.0; all.len()]);
            state.slopes(target, &all, |_, slope| slopes.push(objective.weights[index] * slope));
            state.expected_curvatures(target, |weight, curvature| {
                for (d, own) in all.iter().zip(&mut own) {
                    let mut total =
                        curvature.columns(&[*d]).map_or(0.0, |column| linalg::inner(&column, &column));
                    let parts = parts(d);
                    for (first, a) in &parts {
                        parts.iter().for_each(|(second, b)| {
                            curvature.closed_form(a, &[*b], |_, value| total += first * second * value)
                        });
                    }
                    *own += weight * objective.share(index) * total;
                }
            })?;
            let mut chosen: Vec<Derivative> = all.into_iter().filter(|d| own[d.parameter] > 0.0).collect();
            let steepness = |d: &Derivative| slopes[d.parameter].powi(2) / own[d.parameter];
            chosen.sort_by(|a, b| steepness(b).total_cmp(&steepness(a)));
            chosen.truncate(((BUDGET / (q * q + 1) as f64) as usize).max(1000));
            let absorbed = linalg::product(
                root.as_ref().as_ref(),
                cross_information(&objective, index, state, &chosen, &parts)?.as_ref(),
            );
            for (at, candidate) in chosen.iter().map(|d| d.parameter).enumerate() {
                let (left, slope, (lhs, op, rhs)) = (
                    own[candidate] - dot(absorbed.col_as_slice(at), absorbed.col_as_slice(at)),
                    slopes[candidate],
                    list[candidate],
                );
                // With nothing left, freeing the parameter would leave the model unidentified.
                if left > 1e-9 * own[candidate] {
                    let (lhs, rhs) = table.sides(&pacm_model::Row { lhs, op, rhs, ..table.rows[0].clone() });
                    frame.push(
                        &[&lhs, op.symbol(), &rhs],
                        &[index as f64, n * slope * slope / left, -slope / left],
                    );
                }
            }
        }
        Ok(frame)
    }
}

/// One group's expected information between the free parameters and each of `others`.
fn cross_information(
    objective: &Objective,
    index: usize,
    state: &State,
    others: &[Derivative],
    parts: &dyn Fn(&Derivative) -> Parts,
) -> Result<Matrix> {
    let (free, q) = (&objective.groups[index].derivatives, objective.parameters());
    let mut cross = Mat::zeros(q, others.len());
    state.expected_curvatures(&objective.targets[index], |weight, curvature| {
        let weight = weight * objective.share(index);
        for (at, d) in others.iter().enumerate() {
            let column = cross.col_as_slice_mut(at);
            for (share, part) in parts(d) {
                curvature
                    .closed_form(&part, free, |free, value| column[free.parameter] += weight * share * value);
            }
        }
        if let Some(columns) = curvature.columns(free).map(|columns| by_parameter(&columns, free, q)) {
            for chunk in runtime::ranges(others.len(), 512) {
                let part = cross.as_mut().subcols_mut(chunk.start, chunk.len());
                curvature.columns(&others[chunk]).into_iter().zip([part]).for_each(|(new, part)| {
                    linalg::add_product(part, weight, columns.transpose(), new.as_ref())
                });
            }
        }
    })?;
    Ok(cross)
}
