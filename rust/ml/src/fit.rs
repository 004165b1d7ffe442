//! A fit of the ML family: finds the minimum and fills in the table.

use std::cell::OnceCell;
use std::sync::{Arc, Mutex, OnceLock};

use pacm_core::linalg::{Cholesky, Matrix};
use pacm_core::optimize::Minimum;
use pacm_core::sample::Sample;
use pacm_core::{Result, error, limits};
use pacm_model::admissible::admissibility_warnings;
use pacm_model::{Solution, Table};

use crate::loss::weighted;
use crate::loss::{Loss, State, Target};
use crate::objective::{Group, Objective, Point};
use crate::ordinal::Levels;
use crate::prepare::target;
use crate::search::{Attempt, Search};
use crate::{identify, start};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Estimator {
    Ml,
    Gls,
    Uls,
    Wls,
    Dwls,
}

#[derive(Clone)]
pub struct Options {
    pub estimator: Estimator,
    pub wishart: bool,
    pub fiml: bool,
    pub levels: Arc<Levels>,
}

impl Options {
    /// The rows that each group loses to its means: lavaan divides by n - 1 but for normal-theory ML.
    pub fn lost_rows(&self) -> f64 {
        f64::from(self.estimator != Estimator::Ml || self.wishart)
    }
}

#[derive(Clone)]
pub struct MlFit {
    pub(crate) objective: Objective,
    pub(crate) options: Options,
    pub(crate) minimum: Minimum,
    /// The parameters' natural sizes.
    pub(crate) scales: Vec<f64>,
    /// The optimiser's last factor, if it is the information's, until the root is made from it.
    pub(crate) factor: Arc<Mutex<Option<Cholesky>>>,
    /// See [`MlFit::expected_root`].
    pub(crate) root: OnceLock<Option<Arc<Matrix>>>,
    pub(crate) observed: OnceLock<Option<Arc<Matrix>>>,
}

impl MlFit {
    /// `labels` name the groups if there are several. `warm` is the fit of the same model to similar data.
    pub fn new(
        table: &Arc<Table>,
        samples: &[Sample],
        labels: &[String],
        options: &Options,
        warm: Option<&Self>,
        solution: &mut Solution,
    ) -> Result<Self> {
        limits::dense(
            table.free_rows.len(),
            table.free_rows.len(),
            "The information matrix",
            "Use method=\"wpacm\", which never forms it.",
        )?;
        let (mut targets, prefix) = (Vec::new(), |group: usize| {
            labels.get(group).map_or(String::new(), |label| format!("Group {label}: "))
        });
        for (group, sample) in samples.iter().enumerate() {
            let mut warnings = Vec::new();
            targets.push(
                target(table, sample, options, &mut warnings)
                    .map_err(|error| error.prefixed(&prefix(group)))?,
            );
            solution.warnings.extend(warnings.into_iter().map(|warning| prefix(group) + &warning));
        }
        let groups = warm.map_or_else(|| Group::all(table), |warm| Ok(warm.objective.groups.clone()))?;
        let fit = Self::with_targets(
            table,
            groups,
            Arc::new(targets),
            options,
            warm.map(|warm| &warm.minimum.x[..]),
            solution,
        )?;
        for (index, group) in fit.objective.groups.iter().enumerate().filter(|_| warm.is_none()) {
            let warnings = admissibility_warnings(table, index, &group.paths, &solution.values);
            solution.warnings.extend(warnings.into_iter().map(|warning| prefix(index) + &warning));
        }
        Ok(fit)
    }

    pub(crate) fn with_targets(
        table: &Arc<Table>,
        groups: Arc<Vec<Group>>,
        targets: Arc<Vec<Target>>,
        options: &Options,
        warm: Option<&[f64]>,
        solution: &mut Solution,
    ) -> Result<Self> {
        let objective =
            Objective::new(table.clone(), groups, targets, f64::from(options.estimator != Estimator::Ml));
        let search = Search {
            objective: &objective,
            tolerance: if warm.is_some() { 1e-6 } else { 1e-8 },
            generic: OnceCell::new(),
        };
        let Attempt { minimum, states, scales, singular, factor } = search.run(warm)?;
        if let Some(&broken) = minimum.violated.first() {
            return Err(table.constraints[broken].refuse("the constraints cannot all be met."));
        }
        if singular || !minimum.converged {
            search.require_identified()?;
        }
        let fit = Self {
            objective,
            options: options.clone(),
            minimum,
            scales,
            factor: Arc::new(factor.into()),
            root: OnceLock::new(),
            observed: OnceLock::new(),
        };
        fit.fill(&states, &mut solution.values)?;
        (solution.converged, solution.iterations) =
            (fit.minimum.converged && !(singular && warm.is_some()), fit.minimum.iterations);
        if warm.is_none() {
            solution.warnings.extend(fit.doubts(&states, singular)?);
        }
        Ok(fit)
    }

    /// Rounds the estimates, so that fits started from them do not depend on their last bits.
    pub fn rounded(&self) -> Self {
        let mut fit = self.clone();
        fit.minimum.x.iter_mut().for_each(|value| *value = f64::from_bits(value.to_bits() & !0xfff_ffff));
        fit
    }

    fn fill(&self, states: &[State], values: &mut [f64]) -> Result<()> {
        let table = &self.objective.table;
        values[..table.rows.len()].copy_from_slice(&self.objective.values(&self.minimum.x));
        for (index, (group, state)) in self.objective.groups.iter().zip(states).enumerate() {
            let variances = match state {
                State::Normal { matrices, .. } => group.paths.variances(values, matrices),
                State::Weighted(point) => {
                    point.derived.iter().for_each(|&(row, value)| values[row] = value);
                    group.paths.variances(values, &group.paths.require_matrices(values)?)
                }
            };
            values[table.variance_slot(index, 0)..table.variance_slot(index + 1, 0)]
                .copy_from_slice(&variances);
        }
        Ok(())
    }

    fn doubts(&self, states: &[State], singular: bool) -> Result<Vec<String>> {
        let (table, minimum, mut warnings) = (&self.objective.table, &self.minimum, Vec::new());
        let confounded = if singular {
            identify::union(&identify::confounded_in(
                &self.objective,
                self.objective.information(states)?,
                &minimum.x,
            ))
        } else {
            Vec::new()
        };
        if !minimum.converged {
            let start = start::estimate(&self.objective, 0.0);
            let far = (0..start.len())
                .filter(|&free| minimum.x[free].abs() > 30.0 * start[free].abs() && start[free] != 0.0)
                .map(|free| table.free_rows[free]);
            let far = Some(table.describe_all(far))
                .filter(|names| !names.is_empty())
                .map_or(String::new(), |names| format!(" These keep growing: {names}."));
            warnings.push(format!("The fit did not converge in {} iterations from any of several starts; its numbers are not estimates.{far}", minimum.iterations));
        }
        if !confounded.is_empty() {
            warnings.push(format!("The information matrix is singular, so there are no standard errors: these data cannot tell apart {}.", table.describe_all(confounded)));
        }
        Ok(warnings)
    }

    pub(crate) fn point(&self, dense: bool) -> Result<Point> {
        self.objective
            .at(&self.minimum.x, dense)?
            .ok_or_else(|| error!(Internal, "the fit function is undefined at its own minimum"))
    }

    /// The sample covariances and means that the fit is judged against: EM's under FIML.
    pub fn sample_moments(&self, group: usize) -> Result<(&Matrix, Option<&[f64]>)> {
        let target = &self.objective.targets[group];
        match &target.loss {
            Loss::Fiml(patterns) => patterns
                .saturated(&target.variances)
                .map(|saturated| (&saturated.cov, Some(&saturated.mean[..]))),
            _ => Ok((&target.cov, target.mean.as_deref())),
        }
    }

    /// The implied covariances on the scale of [`MlFit::sample_moments`].
    pub(crate) fn fitted_covariances(&self, group: usize, state: &State) -> Matrix {
        let target = &self.objective.targets[group];
        let (State::Weighted(state), Loss::Weighted(loss)) = (state, &target.loss) else {
            return state.matrices().covariance();
        };
        let mut fitted = target.cov.clone();
        for (moment, &value) in loss.statistics.moments.iter().zip(&state.implied) {
            if let weighted::Moment::Covariance(i, j) = *moment {
                (fitted[(i, j)], fitted[(j, i)]) = (value, value);
            }
        }
        fitted
    }

    pub fn residuals(&self, group: usize) -> Result<Matrix> {
        Ok(self.sample_moments(group)?.0 - self.fitted_covariances(group, &self.point(false)?.states[group]))
    }
}
