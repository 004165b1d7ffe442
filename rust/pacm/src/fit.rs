//! Runs both stages for one group and fills in the table.

use std::sync::Arc;

use pacm_core::error::list;
use pacm_core::sample::Sample;
use pacm_core::{Result, bail};
use pacm_model::admissible::{DOUBTFUL_CORRELATION, discriminant_warning, heywood_warning};
use pacm_model::{Solution, Table};
use pacm_systems::Estimator;

use crate::plan::{Metric, Plan, Quantity};
use crate::stage1::{Measurement, Request};
use crate::upper::{Climb, Inputs, Upper, handed_up};

/// Past this weighted share of cells lost in noise, their logs drive the published estimates.
const NOISY: f64 = 0.05;

#[derive(Clone, Copy)]
pub struct Options {
    pub weighted: bool,
    /// Nothing leaves the choice to the paper's Table 1.
    pub stage2: Option<Estimator>,
}

#[derive(Clone)]
pub struct PacmFit {
    pub plan: Arc<Plan>,
    pub options: Options,
    pub(crate) first: Measurement,
    pub(crate) upper: Upper,
    pub(crate) n: f64,
}

impl PacmFit {
    /// `warm` is the fit of similar data, to start from.
    pub fn new(
        table: &Table,
        plan: Arc<Plan>,
        sample: &Sample,
        options: Options,
        warm: Option<&Self>,
        solution: &mut Solution,
    ) -> Result<Self> {
        let level = &plan.levels[0];
        let sd = if table.layout.standardized { vec![1.0; table.observed] } else { sample.sd.clone() };
        // From rows every iteration reads all the data, so stop well below sampling error rather than at rounding.
        let tolerance = if sample.width() > 2000 && sample.known_moments().is_none() { 2e-8 } else { 1e-10 };
        let first = Request {
            table,
            level,
            weighted: options.weighted,
            tolerance,
            warm: warm.map(|fit| &fit.first.estimates),
        }
        .measure(sample, &sd)?;
        let phi = |k: usize, l: usize| first.estimates.phi[(k, l)];
        let upper = Climb { table, plan: &plan, options }.run(&Inputs {
            phi: &phi,
            scales: &handed_up(level, &first),
            n: sample.n,
        })?;
        let fit = Self { plan, options, first, upper, n: sample.n };
        fit.fill(table, &sd, &mut solution.values)?;
        solution.converged &= fit.levels().all(|level| level.converged);
        solution.iterations = solution.iterations.max(fit.first.iterations);
        if warm.is_none() {
            solution.warnings.extend(fit.doubts(table, sample, &solution.values));
        }
        Ok(fit)
    }

    /// Rounds the loadings, so that fits started from them do not depend on their last bits.
    pub fn rounded(&self) -> Self {
        let mut fit = self.clone();
        let estimates = &mut fit.first.estimates;
        estimates
            .loadings
            .iter_mut()
            .chain(&mut estimates.scales)
            .for_each(|value| *value = f64::from(*value as f32));
        fit
    }

    pub(crate) fn levels(&self) -> impl Iterator<Item = &Measurement> {
        [&self.first].into_iter().chain(&self.upper.higher)
    }

    /// The estimator of stage 2, if there are equations.
    pub fn stage2(&self) -> Option<Estimator> {
        self.upper.structural.as_ref().map(|solved| solved.estimator)
    }

    /// What a first-level unit's correlations are multiplied by to give its covariances.
    pub(crate) fn multiplier(upper: &Upper, plan: &Plan, unit: usize) -> f64 {
        upper.scale[&plan.levels[0].units[unit]] / upper.reliability[0][unit]
    }

    /// The correlation between two units of a level.
    pub(crate) fn correlation(&self, level: usize, k: usize, l: usize) -> f64 {
        self.upper.correlation(&|k, l| self.first.estimates.phi[(k, l)], level, k, l)
    }

    /// Stage 1's correlations among the latent variables, unless some are of a higher order.
    pub fn first_order_correlations(&self, table: &Table) -> Option<pacm_core::linalg::Matrix> {
        let latent = table.names.len() - table.observed;
        (self.plan.levels.len() == 1).then(|| {
            faer::Mat::from_fn(latent, latent, |k, l| {
                self.correlation(0, k, l)
                    * (self.upper.scale[&(table.observed + k)] * self.upper.scale[&(table.observed + l)])
                        .signum()
            })
        })
    }

    /// The covariance between two variables of stage 2.
    pub(crate) fn covariance(&self) -> impl Fn(usize, usize) -> f64 + '_ {
        self.upper.covariance(&self.plan, |k, l| self.first.estimates.phi[(k, l)])
    }

    fn fill(&self, table: &Table, sd: &[f64], values: &mut [f64]) -> Result<()> {
        let (level, group) = (&self.plan.levels[0], self.plan.group);
        let multipliers: Vec<f64> =
            (0..level.units.len()).map(|unit| Self::multiplier(&self.upper, &self.plan, unit)).collect();
        let first = level.quantities.iter().map(|&(row, quantity)| {
            (row, self.first.estimates.value(level, quantity, |unit| multipliers[unit]))
        });
        for (row, value) in first.chain(self.upper.rows.iter().copied()) {
            values[row] = table.rows[row].fixed().unwrap_or(value);
        }
        sd.iter().enumerate().for_each(|(v, sd)| values[table.variance_slot(group, v)] = sd * sd);
        self.upper.scale.iter().for_each(|(&v, scale)| values[table.variance_slot(group, v)] = scale * scale);
        let lost: Vec<usize> =
            table.group_rows[group].clone().filter(|&row| !values[row].is_finite()).collect();
        if !lost.is_empty() {
            bail!(
                Identification,
                "{} cannot be determined: the cells that would do it are missing, zero or taken by correlated errors.",
                table.describe_all(lost)
            );
        }
        // Equal rows agree to within the tolerance; make them the same number.
        table.rows_of(group).for_each(|(index, row)| {
            values[index] = row.free().map_or(values[index], |free| values[table.free_rows[free]])
        });
        Ok(())
    }

    fn weak_markers(&self, table: &Table, n: f64) -> Option<String> {
        let bound = (2.0 / n.sqrt()).clamp(1e-3, 0.1);
        let markers = self.plan.levels.iter().zip(self.levels()).flat_map(|(level, found)| {
            let weak = move |metric: &Metric| {
                if let Metric::Marker { item, .. } = *metric
                    && found.estimates.loadings[item].abs() < bound
                {
                    Some(level.variable_of(item))
                } else {
                    None
                }
            };
            level.metric.iter().filter_map(weak)
        });
        let names = Some(table.spell(markers)).filter(|names| !names.is_empty())?;
        Some(format!(
            "The marker {names} barely measures its construct, so the unstandardised estimates are unstable. List a stronger indicator first."
        ))
    }

    /// Logs ignore signs, so the published form's R-squared cannot show a sign that no factor could give.
    fn wrong_signs(&self, table: &Table, sample: &Sample) -> Option<String> {
        let (level, moments) =
            (&self.plan.levels[0], sample.known_moments().filter(|_| !self.options.weighted)?);
        let (variable, bound) = (&level.blocks.variable, (4.0 / sample.n.sqrt()).max(0.1));
        let cells = level
            .blocks
            .items
            .iter()
            .flat_map(|items| items.clone().flat_map(|i| (items.start..i).map(move |j| (i, j))));
        let opposed = |&(i, j): &(usize, usize)| {
            moments.correlation(variable[i], variable[j]) * self.first.estimates.fitted(level, i, j).signum()
                < -bound
                && !self.first.cells.is_left_out(i, j)
        };
        let names = list(
            cells
                .filter(opposed)
                .map(|(i, j)| format!("({}, {})", table.names[variable[j]], table.names[variable[i]])),
        );
        (!names.is_empty()).then(|| format!("The correlation has the opposite sign to its fitted value for {names}, which stage 1's R-squared does not show. One factor cannot explain such a block."))
    }

    fn doubts(&self, table: &Table, sample: &Sample, values: &[f64]) -> Vec<String> {
        let mut warnings = Vec::new();
        if let Some(moments) = sample.known_moments().filter(|moments| !moments.holes.is_empty()) {
            warnings.push(format!(
                "The covariance is missing for {}; stage 1 used the other cells.",
                moments.hole_names(&table.names)
            ));
        }
        for (at, (level, found)) in self.plan.levels.iter().zip(self.levels()).enumerate() {
            if !found.runaways.is_empty() {
                warnings.push(format!(
                    "Stage 1 did not converge: it has no minimum in the block of {}, where one loading grows without bound. \
                     Such a block has too few indicators for how weakly it correlates with the rest. Its estimates mean \
                     nothing; add an indicator, or give its loadings one label.",
                    table.spell(found.runaways.iter().map(|&unit| level.units[unit]))
                ));
            } else if !found.converged {
                warnings.push(format!(
                    "Stage 1 did not converge in {} iterations; the estimates are not to be trusted.",
                    found.iterations
                ));
            }
            let is_new = |unit: usize| {
                table.is_latent(level.units[unit]) && !level.inputs.contains(&level.units[unit])
            };
            let constructs: Vec<usize> =
                (0..level.units.len()).filter(|&unit| table.is_latent(level.units[unit])).collect();
            let pairs = constructs
                .iter()
                .enumerate()
                .flat_map(|(index, &k)| constructs[index + 1..].iter().map(move |&l| (k, l)));
            let fixed = |k, l| {
                level.quantities.iter().any(|&(row, quantity)| {
                    table.rows[row].fixed().is_some()
                        && (quantity == Quantity::Covariance(k, l) || quantity == Quantity::Covariance(l, k))
                })
            };
            let close = pairs.filter(|&(k, l)| {
                self.correlation(at, k, l).abs() >= DOUBTFUL_CORRELATION
                    && (at == 0 || is_new(k) || is_new(l))
                    && !fixed(k, l)
            });
            warnings.extend(discriminant_warning(
                table,
                close.map(|(k, l)| (level.units[k], level.units[l], self.correlation(at, k, l))),
                DOUBTFUL_CORRELATION,
            ));
        }
        warnings
            .extend(self.weak_markers(table, sample.n).into_iter().chain(self.wrong_signs(table, sample)));
        if self.first.noise > NOISY {
            warnings.push(
                "Many covariances are near zero, within sampling noise, and their logs drive the published estimator. \
                 Use method=\"wpacm\", which gives them little weight."
                    .to_owned(),
            );
        }
        let system = &self.plan.structural.system;
        let outcomes = || list(system.equations.iter().map(|equation| &table.names[equation.outcome]));
        match self.stage2() {
            Some(used) if used != self.upper.intended => warnings.push(format!(
                "The residual covariances of {} are not positive definite, so stage 2 used {} in place of {}.",
                outcomes(),
                used.name(),
                self.upper.intended.name()
            )),
            Some(used) if system.needs_instruments && !used.is_instrumented() => warnings.push(format!(
                "The model makes a regressor correlate with a disturbance among the equations for {}, so stage2=\"{}\" is inconsistent.",
                outcomes(),
                used.name()
            )),
            _ => {}
        }
        warnings.extend(heywood_warning(table, self.plan.group, values));
        warnings
    }
}
