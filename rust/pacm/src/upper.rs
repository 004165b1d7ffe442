//! Everything above the first run of stage 1: lone indicators, higher-order factors, scales and stage 2.
//!
//! It is a pure function of a few numbers, so standard errors can differentiate it numerically.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use faer::Mat;
use pacm_core::moments::Moments;
use pacm_core::sample::Sample;
use pacm_core::sparse::{Sparse, bilinear};
use pacm_core::{Result, bail};
use pacm_model::{Op, Table};
use pacm_systems::solve::{Task, restricted_across};
use pacm_systems::{Estimator, Solved};
use rustc_hash::FxHashMap;

use crate::fit::Options;
use crate::plan::{Level, Lone, Metric, Plan, Quantity};
use crate::stage1::{Measurement, Request};

/// What the first run of stage 1 hands up.
pub struct Inputs<'a> {
    pub phi: &'a dyn Fn(usize, usize) -> f64,
    /// A block's scale, or the standard deviation of a unit's only item.
    pub scales: &'a [f64],
    pub n: f64,
}

#[derive(Clone)]
pub struct Upper {
    /// Rows of the table with their values, always in the same order.
    pub rows: Vec<(usize, f64)>,
    /// The signed standard deviation of every variable that is a unit, or a lone indicator.
    pub scale: FxHashMap<usize, f64>,
    /// For each level, the standardised loading of each unit's only item; 1 for blocks.
    pub reliability: Vec<Vec<f64>>,
    pub higher: Vec<Measurement>,
    pub structural: Option<Solved>,
    pub measurement: Option<Solved>,
    /// The estimator that was asked for or chosen.
    pub intended: Estimator,
}

impl Upper {
    /// The correlation between two units of a level.
    pub fn correlation(&self, first: &dyn Fn(usize, usize) -> f64, level: usize, k: usize, l: usize) -> f64 {
        if k == l {
            return 1.0;
        }
        let raw =
            level.checked_sub(1).map_or_else(|| first(k, l), |at| self.higher[at].estimates.phi[(k, l)]);
        raw / (self.reliability[level][k] * self.reliability[level][l])
    }

    /// The covariance of two variables, from the highest level at which both are units; NaN if there is none.
    pub fn covariance<'a>(
        &'a self,
        plan: &Plan,
        first: impl Fn(usize, usize) -> f64 + 'a,
    ) -> impl Fn(usize, usize) -> f64 + 'a {
        let places = |level: &Level| {
            level.units.iter().enumerate().map(|(unit, v)| (*v, (unit, self.scale[v]))).collect()
        };
        let units: Vec<FxHashMap<usize, (usize, f64)>> = plan.levels.iter().map(places).collect();
        move |a, b| {
            let shared = units
                .iter()
                .enumerate()
                .rev()
                .find_map(|(level, units)| Some((level, *units.get(&a)?, *units.get(&b)?)));
            shared.map_or(f64::NAN, |(level, (k, x), (l, y))| self.correlation(&first, level, k, l) * x * y)
        }
    }
}

pub struct Climb<'a> {
    pub table: &'a Table,
    pub plan: &'a Plan,
    pub options: Options,
}

impl Climb<'_> {
    /// Covariances between the first level's own units, when no other level stands above it.
    /// They follow directly from stage 1, and there can be very many.
    pub fn is_plain(&self, row: usize) -> bool {
        self.plan.levels.len() == 1
            && matches!(self.plan.levels[0].quantity(row), Some(Quantity::Covariance(..)))
    }

    pub fn run(&self, inputs: &Inputs) -> Result<Upper> {
        let mut late: FxHashMap<usize, f64> =
            self.plan.late_scales.iter().map(|entry| (entry.0, 1.0)).collect();
        let mut turned = Vec::new();
        // A restriction in raw units can make the estimate that sets a scale depend on that scale.
        for _ in 0..500 {
            let upper = self.pass(inputs, &late, &turned)?;
            let mut change = 0.0_f64;
            for &(construct, row) in &self.plan.late_signs {
                if !turned.contains(&construct)
                    && upper.rows.iter().any(|entry| entry.0 == row && entry.1 < 0.0)
                {
                    turned.push(construct);
                    change = 1.0;
                }
            }
            for &(construct, row) in &self.plan.late_scales {
                let found = upper.rows.iter().find(|entry| entry.0 == row).map_or(f64::NAN, |entry| entry.1)
                    / self.table.rows[row].value;
                let factor =
                    if self.table.rows[row].op == Op::Measure { found } else { found.sqrt().recip() };
                if !(factor.is_finite() && factor != 0.0) {
                    let reason = "the estimate that should set this scale is zero or negative, as when constructs correlate beyond 1. Scale the construct by a loading of its own.";
                    return Err(self.table.refuse(row, reason));
                }
                late.entry(construct).and_modify(|scale| *scale *= factor);
                change = change.max((factor - 1.0).abs());
            }
            if change < 1e-11 {
                return Ok(upper);
            }
        }
        Err(self.table.refuse(
            self.plan.late_scales[0].1,
            "PACM cannot meet this together with the other restrictions. Use method=\"ml\".",
        ))
    }

    fn pass(&self, inputs: &Inputs, late: &FxHashMap<usize, f64>, turned: &[usize]) -> Result<Upper> {
        let mut upper = Upper {
            rows: Vec::new(),
            scale: FxHashMap::default(),
            reliability: Vec::new(),
            higher: Vec::new(),
            structural: None,
            measurement: None,
            intended: Estimator::Ols,
        };
        for (at, level) in self.plan.levels.iter().enumerate() {
            let scales =
                if at == 0 { inputs.scales.to_vec() } else { self.measure_higher(at, inputs, &mut upper)? };
            for (unit, &scale) in scales.iter().enumerate() {
                let own = if level.is_single(unit) {
                    level.variable_of(level.blocks.items[unit].start)
                } else {
                    level.units[unit]
                };
                upper.scale.insert(
                    own,
                    late.get(&own).copied().unwrap_or(scale) * if turned.contains(&own) { -1.0 } else { 1.0 },
                );
            }
            upper.reliability.push(vec![1.0; scales.len()]);
            for lone in self.plan.lones.iter().filter(|lone| lone.level == at) {
                self.settle_lone(level, lone, scales[lone.unit], late, &mut upper)?;
            }
            if let Some(found) = at.checked_sub(1).map(|at| &upper.higher[at].estimates) {
                let own = level
                    .quantities
                    .iter()
                    .filter(|entry| !matches!(entry.1, Quantity::Variance(_) | Quantity::Covariance(..)));
                upper.rows.extend(own.map(|&(row, quantity)| {
                    (row, found.value(level, quantity, |unit| upper.scale[&level.units[unit]]))
                }));
            }
        }
        self.second_stage(inputs, &mut upper)?;
        Ok(upper)
    }

    /// Runs stage 1 on the previous level's units, and returns the new units' scales.
    fn measure_higher(&self, at: usize, inputs: &Inputs, upper: &mut Upper) -> Result<Vec<f64>> {
        let (level, count) = (&self.plan.levels[at], self.plan.levels[at].inputs.len());
        let below: Vec<usize> = (0..self.plan.levels[at - 1].units.len())
            .filter(|&unit| level.inputs.contains(&self.plan.levels[at - 1].units[unit]))
            .collect();
        let mut moments = Moments::new(
            inputs.n,
            None,
            Mat::from_fn(count, count, |k, l| upper.correlation(inputs.phi, at - 1, below[k], below[l])),
        );
        moments.find_holes();
        let sd: Vec<f64> = level.inputs.iter().map(|v| upper.scale[v]).collect();
        let request = Request {
            table: self.table,
            level,
            weighted: self.options.weighted,
            tolerance: 1e-12,
            warm: None,
        };
        let found = request.measure(&Sample::from_moments(moments, Arc::default()), &sd)?;
        let scales = handed_up(level, &found);
        upper.higher.push(found);
        Ok(scales)
    }

    fn settle_lone(
        &self,
        level: &Level,
        lone: &Lone,
        sd: f64,
        late: &FxHashMap<usize, f64>,
        upper: &mut Upper,
    ) -> Result<()> {
        let (construct, fixed) = (level.units[lone.unit], |row: usize| self.table.rows[row].fixed());
        let known = lone.variance.map(f64::sqrt).or(late.get(&construct).copied());
        let reliability = match (fixed(lone.residual_row), fixed(lone.loading_row), known) {
            (None, Some(loading), Some(scale)) => loading * scale / sd,
            (residual, loading, _) => {
                (1.0 - residual.unwrap_or(0.0) / (sd * sd)).sqrt().copysign(loading.unwrap_or(1.0) * sd)
            }
        };
        if reliability.is_nan() || reliability == 0.0 {
            return Err(self.table.refuse(
                lone.residual_row,
                &format!(
                    "the fixed error variance is not less than the variable's variance, {:.4}.",
                    sd * sd
                ),
            ));
        }
        let scale = known.unwrap_or_else(|| reliability * sd / fixed(lone.loading_row).unwrap_or(1.0));
        upper.rows.extend([
            (lone.loading_row, reliability * sd / scale),
            (lone.residual_row, sd * sd * (1.0 - reliability * reliability)),
        ]);
        upper.scale.insert(construct, scale);
        upper.reliability[lone.level][lone.unit] = reliability;
        Ok(())
    }

    fn second_stage(&self, inputs: &Inputs, upper: &mut Upper) -> Result<()> {
        let (table, plan, covariance) = (self.table, self.plan, upper.covariance(self.plan, inputs.phi));
        let (gap, residuals) = (Cell::new(None), RefCell::new(FxHashMap::<usize, Sparse>::default()));
        let cov = |a: usize, b: usize| {
            let value = covariance(a, b);
            if value.is_nan() {
                gap.set(Some((a, b)));
            }
            value
        };
        let require_cells = |rows: &dyn Fn(usize, usize) -> Vec<usize>| match gap.get() {
            Some((a, b)) => bail!(
                Identification,
                "the covariance of {} and {} cannot be estimated, since all its cells are missing or taken by correlated \
                 errors. That leaves {} undetermined.",
                table.names[a],
                table.names[b],
                table.describe_all(rows(a, b))
            ),
            None => Ok(()),
        };
        let mut rows = Vec::new();
        let mut solve =
            |regressions: &crate::plan::Regressions, estimator: Estimator| -> Result<Option<Solved>> {
                let system = &regressions.system;
                if system.equations.is_empty() {
                    return Ok(None);
                }
                let solved = Task { table, system, rules: &regressions.rules, cov: &cov, n: inputs.n }
                    .solve(estimator);
                require_cells(&|a, b| {
                    let uses = |equation: &&pacm_systems::Equation| {
                        [a, b].iter().any(|v| equation.outcome == *v || equation.regressors.contains(v))
                    };
                    system.equations.iter().filter(uses).flat_map(|equation| equation.rows.clone()).collect()
                })?;
                let solved = solved?;
                rows.extend(system.rows().into_iter().zip(solved.coefficients.iter().copied()));
                residuals.borrow_mut().extend(
                    system
                        .equations
                        .iter()
                        .map(|equation| equation.outcome)
                        .zip(solved.residuals.iter().cloned()),
                );
                Ok(Some(solved))
            };
        let intended = self.options.stage2.unwrap_or_else(|| {
            plan.structural.system.choose(restricted_across(table, &plan.structural.rules))
        });
        let (structural, measurement) =
            (solve(&plan.structural, intended)?, solve(&plan.measurement, Estimator::TwoStage)?);
        let own = |v: usize| residuals.borrow().get(&v).cloned().unwrap_or_else(|| vec![(v, 1.0)]);
        for &row in plan.moment_rows.iter().filter(|&&row| !self.is_plain(row)) {
            rows.push((row, bilinear(&own(table.rows[row].lhs), &own(table.rows[row].rhs), cov)));
            require_cells(&|_, _| vec![row])?;
        }
        drop(covariance);
        upper.rows.extend(rows);
        (upper.structural, upper.measurement, upper.intended) = (structural, measurement, intended);
        Ok(())
    }
}

/// A level's scales in the form of [`Inputs::scales`].
pub fn handed_up(level: &Level, found: &Measurement) -> Vec<f64> {
    let scale = |unit: usize| match level.metric[unit] {
        _ if level.is_single(unit) => found.estimates.sd[level.blocks.items[unit].start],
        Metric::Later => 1.0,
        _ => found.estimates.scale(level, unit),
    };
    (0..level.units.len()).map(scale).collect()
}
