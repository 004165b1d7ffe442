//! Runs the optimiser from one start after another, until one gives a sound minimum.

use std::cell::OnceCell;
use std::sync::Arc;

use pacm_core::linalg::Cholesky;
use pacm_core::optimize::{self, Minimum, Settings};
use pacm_core::random::Random;
use pacm_core::{Result, error};

use crate::loss::{Loss, State};
use crate::objective::{Descent, Group, Objective};
use crate::{approach, identify, markers, start};

/// A finished run of the optimiser.
pub struct Attempt {
    pub minimum: Minimum,
    pub states: Vec<State>,
    pub scales: Vec<f64>,
    pub singular: bool,
    pub factor: Option<Cholesky>,
}

pub struct Search<'a> {
    pub objective: &'a Objective,
    pub tolerance: f64,
    /// The confounded sets of the model itself, once something has made them worth finding.
    pub generic: OnceCell<Vec<Vec<usize>>>,
}

impl Search<'_> {
    pub fn require_identified(&self) -> Result<()> {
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
                let Some((moved, from, former)) = markers::relocate(objective, &x) else { return Ok(None) };
                let moved = Arc::new(moved);
                let other = Objective {
                    weights: objective.weights.clone(),
                    ..Objective::new(moved.clone(), Group::all(&moved)?, objective.targets.clone(), 0.0)
                };
                return Ok(self
                    .descend(&other, from)?
                    .map(|found| markers::restore(table, &other.values(&found.minimum.x), &former)));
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

    pub fn run(&self, warm: Option<&[f64]>) -> Result<Attempt> {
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
