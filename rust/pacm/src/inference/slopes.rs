//! The gradient of every slot with respect to the first level's parameters.

use std::cell::RefCell;

use pacm_core::sparse::extend_scaled;
use pacm_core::{Result, runtime};
use pacm_model::Table;
use pacm_model::spec::NONE;
use rustc_hash::{FxHashMap, FxHashSet};

use super::influence::Gradient;
use crate::fit::PacmFit;
use crate::plan::Quantity;
use crate::stage1::estimates::Base;
use crate::upper::{Climb, Inputs, Upper, handed_up};

const STEP: f64 = 2e-5;

pub struct Slopes {
    fit: PacmFit,
    /// The slots that the upper stages compute.
    upper: FxHashMap<usize, Gradient>,
    /// Each first-level unit's multiplier, and its gradient.
    multipliers: Vec<(f64, Gradient)>,
    fixed: Vec<bool>,
    first_variance: usize,
    item: Vec<usize>,
    standardized: bool,
}

#[derive(Clone, Copy)]
enum Input {
    Pair(usize, usize),
    Scale(usize),
}

impl Slopes {
    /// Differentiates the upper stages by central differences, in just the inputs that they read.
    pub fn new(fit: &PacmFit, table: &Table) -> Result<Self> {
        let (plan, level, estimates) = (&*fit.plan, &fit.plan.levels[0], &fit.first.estimates);
        let (climb, scales) = (Climb { table, plan, options: fit.options }, handed_up(level, &fit.first));
        let read = RefCell::new(FxHashSet::default());
        let recording = |k: usize, l: usize| {
            read.borrow_mut().insert((k.min(l), k.max(l)));
            estimates.phi[(k, l)]
        };
        climb.run(&Inputs { phi: &recording, scales: &scales, n: fit.n })?;
        let mut pairs: Vec<_> =
            read.take().into_iter().filter(|&(k, l)| fit.first.cells.in_use(k, l)).collect();
        pairs.sort_unstable();
        let scaled = (0..scales.len()).filter(|_| !table.layout.standardized).map(Input::Scale);
        let inputs: Vec<Input> = pairs.into_iter().map(|(k, l)| Input::Pair(k, l)).chain(scaled).collect();
        let mut variables: Vec<usize> = fit.upper.scale.keys().copied().collect();
        variables.sort_unstable();
        let outputs = |upper: Upper| -> Vec<f64> {
            let (rows, variances) =
                (upper.rows.iter().map(|entry| entry.1), variables.iter().map(|v| upper.scale[v].powi(2)));
            rows.chain(variances)
                .chain((0..scales.len()).map(|unit| PacmFit::multiplier(&upper, plan, unit)))
                .collect()
        };
        let columns =
            runtime::map_each(inputs.clone(), 1e3 * (inputs.len() * scales.len()) as f64, |input| {
                let at = |step: f64| {
                    let mut scales = scales.clone();
                    let nudge = |k: usize, l: usize| {
                        if matches!(input, Input::Pair(a, b) if (a, b) == (k.min(l), k.max(l))) {
                            step
                        } else {
                            0.0
                        }
                    };
                    if let Input::Scale(unit) = input {
                        scales[unit] *= step.exp();
                    }
                    runtime::sequentially(|| {
                        climb.run(&Inputs {
                            phi: &|k, l| estimates.phi[(k, l)] + nudge(k, l),
                            scales: &scales,
                            n: fit.n,
                        })
                    })
                    .map(&outputs)
                };
                // The log of a small correlation bends too fast for the usual step.
                let step = match input {
                    Input::Pair(k, l) if !fit.options.weighted && plan.levels.len() > 1 => {
                        STEP * estimates.phi[(k, l)].abs().min(1.0)
                    }
                    _ => STEP,
                };
                let changes = at(step)?
                    .into_iter()
                    .zip(at(-step)?)
                    .enumerate()
                    .filter(|(_, (up, down))| (up - down).abs() > 1e-14 * up.abs());
                Ok(changes
                    .map(|(output, (up, down))| (output, (up - down) / (2.0 * step)))
                    .collect::<Vec<_>>())
            })?;
        let mut gradients = vec![Gradient::new(); fit.upper.rows.len() + variables.len() + scales.len()];
        for (&input, column) in inputs.iter().zip(columns) {
            for (output, slope) in column {
                match input {
                    Input::Pair(k, l) => gradients[output].push((Base::Pair(k, l), slope)),
                    Input::Scale(unit) if level.is_single(unit) => {
                        gradients[output].push((Base::LogSd(level.blocks.items[unit].start), slope))
                    }
                    Input::Scale(unit) => {
                        estimates.scale_gradient(level, unit, slope / scales[unit], &mut gradients[output])
                    }
                }
            }
        }
        let multipliers = (0..scales.len())
            .map(|unit| PacmFit::multiplier(&fit.upper, plan, unit))
            .zip(gradients.split_off(gradients.len() - scales.len()))
            .collect();
        let slots = fit
            .upper
            .rows
            .iter()
            .map(|entry| entry.0)
            .chain(variables.iter().map(|&v| table.variance_slot(plan.group, v)));
        let mut item = vec![NONE; table.observed];
        level.blocks.variable.iter().enumerate().for_each(|(index, &v)| item[v] = index);
        Ok(Self {
            fit: fit.clone(),
            upper: slots.zip(gradients).collect(),
            multipliers,
            fixed: table.rows.iter().map(|row| row.is_constant()).collect(),
            first_variance: table.variance_slot(plan.group, 0),
            item,
            standardized: table.layout.standardized,
        })
    }

    /// Appends `weight` times a slot's gradient.
    pub fn add(&self, slot: usize, weight: f64, out: &mut Gradient) {
        let (level, estimates) = (&self.fit.plan.levels[0], &self.fit.first.estimates);
        if self.fixed.get(slot) == Some(&true) {
            return;
        }
        if let Some(gradient) = self.upper.get(&slot) {
            extend_scaled(out, weight, gradient);
        } else if let Some(&item) = slot.checked_sub(self.first_variance).and_then(|v| self.item.get(v)) {
            out.push((Base::LogSd(item), 2.0 * weight * estimates.sd[item].powi(2)));
        } else if let Some(quantity) = level.quantity(slot) {
            self.add_quantity(quantity, weight, out);
        }
    }

    fn add_quantity(&self, quantity: Quantity, weight: f64, out: &mut Gradient) {
        let (direct, through) = self
            .fit
            .first
            .estimates
            .slopes(&self.fit.plan.levels[0], quantity, |unit| self.multipliers[unit].0);
        extend_scaled(out, weight, &direct);
        through
            .into_iter()
            .for_each(|(unit, slope)| extend_scaled(out, weight * slope, &self.multipliers[unit].1));
    }

    /// In the standardised solution no result depends on a standard deviation.
    pub fn pruned(&self, mut gradient: Gradient) -> Gradient {
        gradient.retain(|entry| !(self.standardized && matches!(entry.0, Base::LogSd(_))));
        gradient
    }
}
