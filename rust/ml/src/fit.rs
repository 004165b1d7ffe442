//! Prepares the data, finds the minimum and fills in the table.

use std::cell::OnceCell;
use std::sync::{Arc, Mutex, OnceLock};

use pacm_core::linalg::{self, Cholesky, Matrix};
use pacm_core::optimize::{self, Minimum, Settings};
use pacm_core::random::Random;
use pacm_core::sample::Sample;
use pacm_core::{Result, bail, error, limits};
use pacm_model::standardize::admissibility_warnings;
use pacm_model::{Solution, Table};

use crate::loss::fiml::Patterns;
use crate::loss::weighted::{self, Statistics, Weighted};
use crate::loss::{Loss, State, Target};
use crate::objective::{Descent, Group, Objective, Point};
use crate::ordinal::{Levels, Polychoric};
use crate::{approach, identify, start};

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

pub(crate) fn target(
    table: &Table,
    sample: &Sample,
    options: &Options,
    warnings: &mut Vec<String>,
) -> Result<Target> {
    let (n, names, mut moments) = (sample.n, &table.names, &**sample.moments()?);
    let power = [Estimator::Dwls, Estimator::Wls]
        .iter()
        .position(|&estimator| estimator == options.estimator)
        .map_or(0, |at| at as u8 + 1);
    let (divisor, ordered_moments) = ((n - 1.0) / (n - options.lost_rows()), OnceCell::new());
    let loss = if options.levels.iter().any(|levels| !levels.is_empty()) {
        let covariates = weighted::covariates(table);
        let polychoric = Polychoric::new(sample, &options.levels, &covariates, power == 2)?;
        polychoric.moments.require_complete(names)?;
        warnings.extend(polychoric.warnings);
        moments = ordered_moments.get_or_init(|| polychoric.moments);
        Loss::Weighted(Box::new(Weighted::new(polychoric.statistics, covariates, power, names)?))
    } else if options.fiml {
        if !moments.holes.is_empty() {
            warnings.push(format!(
                "No two rows have both of {}, so those covariances are not tested.",
                moments.hole_names(names)
            ));
        }
        Loss::Fiml(Box::new(Patterns::new(
            sample.require_rows("missing=\"fiml\"")?,
            moments.mean.as_deref().unwrap_or_default(),
        )?))
    } else {
        match options.estimator {
            Estimator::Ml => Loss::Likelihood {
                log_determinant: moments.factor(names)?.log_determinant()
                    + table.observed as f64 * divisor.ln(),
            },
            Estimator::Gls => Loss::Gls { inverse: Arc::new(moments.factor(names)?.inverse()) },
            Estimator::Uls => moments.require_complete(names).map(|()| Loss::Uls)?,
            Estimator::Wls | Estimator::Dwls => {
                weighted::check_size(
                    n as usize,
                    table.observed * (table.observed + 1 + 2 * usize::from(table.has_means)) / 2,
                    power == 2,
                )?;
                if power == 2 {
                    moments.factor(names)?;
                }
                Loss::Weighted(Box::new(Weighted::new(
                    Statistics::continuous(sample, table.has_means)?,
                    Vec::new(),
                    power,
                    names,
                )?))
            }
        }
    };
    if table.has_means && moments.mean.is_none() {
        bail!(
            Data,
            "the model has a mean structure, but the matrix came without means. Pass mean=, or meanstructure=False."
        );
    }
    let cov = linalg::scaled(&moments.cov, divisor);
    Ok(Target {
        variances: linalg::diagonal(&cov),
        cov,
        mean: moments.mean.clone().filter(|_| table.has_means),
        n,
        loss,
    })
}

/// A finished run of the optimiser.
struct Attempt {
    minimum: Minimum,
    states: Vec<State>,
    scales: Vec<f64>,
    singular: bool,
    factor: Option<Cholesky>,
}

struct Search<'a> {
    objective: &'a Objective,
    tolerance: f64,
    /// The confounded sets of the model itself, once something has made them worth finding.
    generic: OnceCell<Vec<Vec<usize>>>,
}

impl Search<'_> {
    fn require_identified(&self) -> Result<()> {
        if self.generic.get().is_none() {
            let _ = self.generic.set(identify::confounded_generically(self.objective)?);
        }
        self.generic
            .get()
            .filter(|sets| !sets.is_empty())
            .map_or(Ok(()), |sets| Err(identify::not_identified(&self.objective.table, sets)))
    }

    fn descend(&self, objective: &Objective, start: Vec<f64>) -> Result<Option<Attempt>> {
        let (q, p) = (start.len() as f64, objective.table.observed as f64);
        let size = match objective.targets[0].loss {
            Loss::Uls => {
                objective
                    .targets
                    .iter()
                    .flat_map(|target| &target.variances)
                    .map(|variance| variance * variance)
                    .sum::<f64>()
                    * 1e-2
            }
            _ => p + objective.targets[0].variances.iter().map(|variance| variance.ln().abs()).sum::<f64>(),
        };
        // A new factor costs q^3 / 3, and is worth it once the iterations since the last have cost as much.
        let refresh_every = (q.powi(3) / (60.0 * (p * p + q * q) + 2e5)).clamp(1.0, 60.0) as usize;
        let settings =
            Settings { tolerance: self.tolerance, max_iterations: 600, refresh_every, noise: 1e-14 * size };
        let on_singular = || self.require_identified();
        let mut descent = Descent::new(objective, &on_singular);
        let (start, approaching) = approach::improve(objective, start, settings)?;
        let minimum = optimize::minimize(&mut descent, start, settings)?.map(|minimum| Minimum {
            converged: minimum.converged && !descent.on_asymptote(),
            iterations: approaching + minimum.iterations,
            ..minimum
        });
        Ok(minimum.map(|minimum| Attempt {
            minimum,
            singular: descent.metric.singular,
            factor: descent.metric.take_exact_factor(),
            scales: descent.metric.scales,
            states: descent.states,
        }))
    }

    /// The start for each successive attempt, or nothing if that attempt does not apply.
    fn start(&self, attempt: usize) -> Result<Option<Vec<f64>>> {
        let (objective, table) = (self.objective, &self.objective.table);
        let stated = || {
            table
                .rows
                .iter()
                .filter_map(|row| Some((row.free()?, row.value)))
                .filter(|entry| !entry.1.is_nan())
        };
        let mut x = start::estimate(objective, [0.0, 0.0, 0.3, 0.3].get(attempt).copied().unwrap_or(1.0));
        match attempt {
            0 => stated().for_each(|(free, value)| x[free] = value),
            1 if stated().next().is_none() => return Ok(None),
            3 => {
                start::fit_means(objective, &mut x);
                let Some((moved, from, markers)) = start::remark(objective, &x) else { return Ok(None) };
                let moved = Arc::new(moved);
                let other = Objective {
                    weights: objective.weights.clone(),
                    ..Objective::new(moved.clone(), Group::all(&moved)?, objective.targets.clone(), 0.0)
                };
                return Ok(self
                    .descend(&other, from)?
                    .map(|found| start::restore_markers(table, &other.values(&found.minimum.x), &markers)));
            }
            5.. => {
                let mut random = Random::new(attempt as u64, 0);
                for (value, &row) in x.iter_mut().zip(&table.free_rows) {
                    let variance = table.rows[row].is_variance();
                    *value *= if variance {
                        random.uniform(1.0, 3.0_f64.powi(attempt as i32 - 4))
                    } else {
                        random.uniform(-0.3, 1.5)
                    };
                }
            }
            _ => {}
        }
        start::fit_means(objective, &mut x);
        Ok(Some(x))
    }

    fn run(&self, warm: Option<&[f64]>) -> Result<Attempt> {
        let attempts = if warm.is_some() {
            4
        } else if self.objective.parameters() > 1000 {
            5
        } else {
            10
        };
        let mut best = warm.map(|x| self.descend(self.objective, x.to_vec())).transpose()?.flatten();
        for attempt in 0..attempts {
            if best.as_ref().is_some_and(|best| best.minimum.converged && !best.singular) {
                break;
            }
            let Some(found) =
                self.start(attempt)?.map(|x| self.descend(self.objective, x)).transpose()?.flatten()
            else {
                continue;
            };
            let rank = |attempt: &Attempt| {
                (
                    !attempt.minimum.violated.is_empty(),
                    !attempt.minimum.converged,
                    attempt.minimum.value + 1e-9 * f64::from(attempt.singular),
                )
            };
            if best.as_ref().is_none_or(|best| rank(&found) < rank(best)) {
                best = Some(found);
            }
        }
        best.ok_or_else(|| {
            self.require_identified().err().unwrap_or_else(|| {
                error!(Model, "the implied covariance matrix is not positive definite at any starting values. Check the fixed values, above all variances fixed at zero.")
            })
        })
    }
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
