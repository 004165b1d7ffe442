//! Brings a large model to its minimum with a metric that costs an eighth of the information's.
//!
//! An error variance is nearly orthogonal to every other parameter once there are many indicators,
//! so the metric keeps only its diagonal. The exact descent then starts here, and judges convergence.

use std::sync::Arc;

use pacm_core::Result;
use pacm_core::linalg::{self, Cholesky};
use pacm_core::optimize::{self, Constraint, Problem, Settings};
use pacm_model::spec::NONE;

use crate::loss::{Loss, State};
use crate::objective::{Group, Objective};

/// Below this many parameters, the exact metric is as quick.
const LARGE: usize = 1500;

struct Approach<'a> {
    objective: &'a Objective,
    /// The parameters that the factor covers.
    coupled: Vec<usize>,
    factor: Option<Cholesky>,
    /// Each parameter's own information.
    diagonal: Vec<f64>,
    states: Vec<State>,
}

impl Problem for Approach<'_> {
    fn evaluate(&mut self, x: &[f64]) -> Result<Option<(f64, Vec<f64>)>> {
        Ok(self.objective.at(x, false)?.map(|point| {
            self.states = point.states;
            (point.value, point.gradient)
        }))
    }

    fn constraints(&self, _: &[f64]) -> Vec<Constraint> {
        Vec::new()
    }

    /// The metric is formed once. If it serves badly, the exact descent takes over.
    fn refresh(&mut self, _: &[Constraint], _: f64) -> Result<()> {
        if !self.diagonal.is_empty() {
            return Ok(());
        }
        let (objective, mut position) = (self.objective, vec![NONE; self.objective.parameters()]);
        self.coupled.iter().enumerate().for_each(|(at, &parameter)| position[parameter] = at);
        self.diagonal = vec![0.0; position.len()];
        let mut groups: Vec<Group> = objective.groups.to_vec();
        for (index, (group, state)) in groups.iter_mut().zip(&self.states).enumerate() {
            let (theta, variances) = (&state.matrices().theta, &objective.targets[index].variances);
            for d in group.derivatives.iter().filter(|d| d.x < theta.len()) {
                self.diagonal[d.parameter] +=
                    0.5 * objective.share(index) / theta[d.x].max(0.05 * variances[d.x]).powi(2);
            }
            group.derivatives.iter_mut().for_each(|d| d.parameter = position[d.parameter]);
            group.derivatives.retain(|d| d.parameter != NONE);
        }
        let reduced = Objective { groups: Arc::new(groups), ..objective.clone() };
        let information = reduced.information_of(self.coupled.len(), &self.states)?;
        linalg::diagonal(&information)
            .iter()
            .zip(&self.coupled)
            .for_each(|(&own, &parameter)| self.diagonal[parameter] = own);
        self.factor = Cholesky::regular(information);
        Ok(())
    }

    fn precondition(&self, vector: &mut [f64]) {
        let mut coupled: Vec<f64> = self.coupled.iter().map(|&parameter| vector[parameter]).collect();
        // Without a factor no step is taken, and the exact descent explains why.
        let Some(factor) = &self.factor else { return vector.fill(0.0) };
        factor.solve_in_place(&mut coupled);
        vector.iter_mut().zip(&self.diagonal).for_each(|(value, own)| *value /= own);
        coupled.into_iter().zip(&self.coupled).for_each(|(value, &parameter)| vector[parameter] = value);
    }

    fn scales(&self) -> Vec<f64> {
        self.diagonal.iter().map(|own| own.sqrt().recip()).collect()
    }
}

/// A better start and the iterations that it took; `start` itself where this would not pay.
pub fn improve(objective: &Objective, start: Vec<f64>, settings: Settings) -> Result<(Vec<f64>, usize)> {
    let (table, q) = (&objective.table, start.len());
    if q < LARGE
        || !table.constraints.is_empty()
        || !matches!(objective.targets[0].loss, Loss::Likelihood { .. })
    {
        return Ok((start, 0));
    }
    let mut is_coupled = vec![false; q];
    for row in &table.rows {
        let is_error = || row.is_variance() && objective.groups[row.group].paths.position[row.lhs] == NONE;
        row.free().into_iter().for_each(|parameter| is_coupled[parameter] |= !is_error());
    }
    let coupled: Vec<usize> = (0..q).filter(|&parameter| is_coupled[parameter]).collect();
    if 3 * coupled.len() > 2 * q {
        return Ok((start, 0));
    }
    let mut approach =
        Approach { objective, coupled, factor: None, diagonal: Vec::new(), states: Vec::new() };
    let settings =
        Settings { tolerance: 0.2 * settings.tolerance, max_iterations: 40, refresh_every: 1000, ..settings };
    Ok(optimize::minimize(&mut approach, start.clone(), settings)?
        .map_or((start, 0), |found| (found.x, found.iterations)))
}
