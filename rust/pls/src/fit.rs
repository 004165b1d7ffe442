//! Runs the stages, corrects for attenuation if asked, and fits the paths.

use std::sync::Arc;

use faer::Mat;
use pacm_core::blocks::Blocks;
use pacm_core::kernels::{dot, sum_about};
use pacm_core::linalg::{self, Cholesky, Matrix};
use pacm_core::passes::block_scores;
use pacm_core::sample::Sample;
use pacm_core::{Result, bail, error};
use pacm_model::admissible::discriminant_warning;
use pacm_model::spec::NONE;
use pacm_model::{Solution, Table};

use crate::plan::Plan;
use crate::wold::{Score, Stage, regress};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scheme {
    Path,
    Centroid,
    Factorial,
}

#[derive(Clone, Copy)]
pub struct Options {
    pub scheme: Scheme,
    pub consistent: bool,
    pub ridge: f64,
    pub tolerance: f64,
    pub max_iterations: usize,
}

#[derive(Clone)]
pub struct PlsFit {
    pub plan: Arc<Plan>,
    pub options: Options,
    pub(crate) scores: Vec<Score>,
    /// The scores' covariances and means, by composite. Only an interaction's differ from 1 and 0.
    pub(crate) covariances: Matrix,
    means: Vec<f64>,
}

/// Dijkstra and Henseler's reliability of a unit-variance composite with these weights.
pub fn rho_a(weights: &[f64]) -> f64 {
    let (squares, fourth) = (dot(weights, weights), weights.iter().map(|weight| weight.powi(4)).sum::<f64>());
    if weights.len() == 1 { 1.0 } else { squares * squares * (1.0 - squares) / (squares * squares - fourth) }
}

impl PlsFit {
    /// `warm` is the fit of similar data, to start from and to take the signs of.
    pub fn new(
        table: &Table,
        plan: Arc<Plan>,
        sample: &Sample,
        options: Options,
        warm: Option<&Self>,
        solution: &mut Solution,
    ) -> Result<Self> {
        if let Some(moments) = sample.known_moments() {
            moments.require_complete(&table.names)?;
        }
        if let Some(&[product, ..]) = table
            .products
            .first()
            .filter(|_| options.consistent || sample.incomplete || sample.rows().is_none())
        {
            let (line, name) = (table.lines[product], &table.names[product]);
            bail!(
                Model,
                "line {line}: the interaction {name} needs method=\"pls\" and complete or mean-filled rows of data, not plsc, a matrix or pairwise deletion."
            );
        }
        let count = plan.composites.len();
        let mut fit = Self {
            scores: vec![Score { reliability: 1.0, ..Score::default() }; count],
            covariances: Mat::zeros(count, count),
            means: vec![0.0; count],
            plan: plan.clone(),
            options,
        };
        let (depths, mut warnings) =
            (plan.composites.iter().map(|composite| composite.depth).max().unwrap_or(1), Vec::new());
        for depth in 1..=depths {
            let members = plan.stage(depth);
            let outcome = Stage::new(table, &plan, options, &members, &fit.scores)
                .iterate(sample, warm.map(|warm| &warm.scores[..]))?;
            for (&index, mut score) in members.iter().zip(outcome.scores) {
                if options.consistent && !plan.composites[index].formative {
                    score.reliability = rho_a(&score.weights);
                    if score.reliability.is_nan() || score.reliability <= 0.0 {
                        let name = &table.names[plan.composites[index].variable];
                        warnings.push(format!("The PLSc solution is inadmissible: the reliability rho_A of {name} is {:.3}, so {name} was left uncorrected.", score.reliability));
                        score.reliability = 1.0;
                    }
                }
                // A part that has been absorbed keeps the score that its whole was built from.
                if plan.composites[index].parents.iter().all(|&parent| plan.composites[parent].depth > depth)
                {
                    fit.scores[index] = score;
                }
            }
            (solution.converged, solution.iterations) =
                (solution.converged && outcome.converged, solution.iterations.max(outcome.iterations));
            if !outcome.converged {
                warnings.push(format!("PLS did not converge in {} iterations: the weights still change. Try another scheme or a larger max_iterations.", outcome.iterations));
            }
            if members.len() == count {
                fit.covariances = outcome.correlations;
            }
        }
        if depths > 1 || !table.products.is_empty() {
            fit.relate_scores(sample)?;
        }
        fit.write(table, &mut solution.values, options.consistent)?;
        if warm.is_none() {
            solution.warnings.extend(warnings.into_iter().chain(fit.inadmissible(table, &solution.values)));
        }
        Ok(fit)
    }

    /// Rounds the weights, so that fits started from them do not depend on their last bits.
    pub fn rounded(&self) -> Self {
        let mut fit = self.clone();
        fit.scores
            .iter_mut()
            .flat_map(|score| &mut score.weights)
            .for_each(|weight| *weight = f64::from(*weight as f32));
        fit
    }

    /// The blocks of observed variables behind the scores, and their weights there.
    pub(crate) fn forms(&self) -> (Blocks, Vec<f64>) {
        let variables: Vec<Vec<usize>> =
            self.scores.iter().map(|score| score.form.iter().map(|entry| entry.0).collect()).collect();
        let weights = self
            .scores
            .iter()
            .flat_map(|score| score.form.iter().map(|entry| entry.1 / (1.0 + score.excess).sqrt()));
        (Blocks::new(&variables), weights.collect())
    }

    /// The covariances among scores of different stages, and with the products of scores.
    fn relate_scores(&mut self, sample: &Sample) -> Result<()> {
        let (blocks, weights) = self.forms();
        let Some(rows) = sample
            .rows()
            .filter(|_| self.plan.composites.iter().any(|composite| composite.factors.is_some()))
        else {
            self.covariances = pacm_core::blocks::BlockProducts::new(sample, &blocks)?.forward(&weights)?;
            return Ok(());
        };
        let raw: Vec<f64> =
            weights.iter().zip(&blocks.variable).map(|(weight, &v)| weight / sample.sd[v]).collect();
        let mut scores = block_scores(rows, sample.mean.as_deref().unwrap_or_default(), &blocks, &raw)?;
        for (index, [a, b]) in self
            .plan
            .composites
            .iter()
            .enumerate()
            .filter_map(|(index, composite)| Some((index, composite.factors?)))
        {
            (0..scores.nrows()).for_each(|row| scores[(row, index)] = scores[(row, a)] * scores[(row, b)]);
            self.means[index] = sum_about(scores.col_as_slice(index), 0.0) / sample.n;
            scores.col_as_slice_mut(index).iter_mut().for_each(|x| *x -= self.means[index]);
        }
        self.covariances = linalg::scaled(&linalg::gram(scores.as_ref()), (sample.n - 1.0).recip());
        Ok(())
    }

    /// The constructs' covariances: the scores', disattenuated under PLSc.
    pub fn construct_covariances(&self) -> Matrix {
        let gain: Vec<f64> =
            self.scores.iter().map(|score| ((1.0 + score.excess) / score.reliability).sqrt()).collect();
        Mat::from_fn(gain.len(), gain.len(), |a, b| {
            self.covariances[(a, b)] * if a == b { 1.0 } else { gain[a] * gain[b] }
        })
    }

    /// Fills in the table, with PLSc's corrections or without.
    fn write(&self, table: &Table, values: &mut [f64], corrected: bool) -> Result<()> {
        let covariances = if corrected { self.construct_covariances() } else { self.covariances.clone() };
        for (index, (composite, score)) in self.plan.composites.iter().zip(&self.scores).enumerate() {
            let (factor, squares) =
                (corrected && score.reliability != 1.0, dot(&score.weights, &score.weights));
            for (at, indicator) in
                composite.indicators.iter().enumerate().filter(|entry| entry.1.weight != NONE)
            {
                let loading = if factor {
                    score.weights[at] * score.reliability.sqrt() / squares
                } else {
                    score.loadings[at]
                };
                (values[indicator.weight], values[indicator.loading]) = (score.weights[at], loading);
                if table.is_latent(indicator.variable) && !corrected {
                    let child = self.plan.composite_of[indicator.variable];
                    values[indicator.weight] *= ((1.0 + self.scores[child].excess)
                        / self.scores[child].reliability
                        / (1.0 + score.excess))
                        .sqrt();
                    values[indicator.loading] = covariances[(child, index)];
                }
            }
            if !composite.causes.is_empty() {
                let causes: Vec<usize> = composite.causes.iter().map(|cause| cause.1).collect();
                let collinear = || {
                    error!(
                        Data,
                        "the predictors of {} are collinear: {}.",
                        table.names[composite.variable],
                        table.spell(causes.iter().map(|&cause| self.plan.composites[cause].variable))
                    )
                };
                composite
                    .causes
                    .iter()
                    .zip(regress(&covariances, &causes, index).ok_or_else(collinear)?)
                    .for_each(|(cause, slope)| values[cause.0] = slope);
            }
        }
        values[table.variance_slot(self.plan.group, 0)..table.variance_slot(self.plan.group + 1, 0)]
            .fill(1.0);
        Ok(())
    }

    /// The relations among the scores themselves, which prediction uses. An interaction's variance slot holds its mean.
    pub fn write_plain(&self, table: &Table, values: &mut [f64]) -> Result<()> {
        self.write(table, values, false)?;
        self.plan.composites.iter().zip(&self.means).for_each(|(composite, &mean)| {
            values[table.variance_slot(self.plan.group, composite.variable)] = mean
        });
        Ok(())
    }

    fn inadmissible(&self, table: &Table, values: &[f64]) -> Vec<String> {
        if !self.options.consistent {
            return Vec::new();
        }
        let (composites, covariances) = (&self.plan.composites, self.construct_covariances());
        let loadings =
            composites.iter().flat_map(|composite| &composite.indicators).map(|indicator| indicator.loading);
        let beyond: Vec<usize> =
            loadings.filter(|&row| row != NONE && values[row].abs() > 1.0 + 1e-9).collect();
        let overreliable: Vec<usize> = composites
            .iter()
            .zip(&self.scores)
            .filter(|entry| entry.1.reliability > 1.0 + 1e-9)
            .map(|entry| entry.0.variable)
            .collect();
        let top = self.plan.stage(usize::MAX);
        let pairs = top.iter().enumerate().flat_map(|(at, &a)| top[at + 1..].iter().map(move |&b| (a, b)));
        let mut faults = Vec::from_iter(discriminant_warning(
            table,
            pairs.map(|(a, b)| (composites[a].variable, composites[b].variable, covariances[(a, b)])),
            1.0 + 1e-9,
        ));
        if faults.is_empty() && Cholesky::new(linalg::select(&covariances, &top, &top)).is_none() {
            let culprits = linalg::dependent_columns(&linalg::select(&covariances, &top, &top), 0.0)
                .into_iter()
                .map(|at| composites[top[at]].variable);
            faults.push(format!(
                "The corrected correlations among {} are not positive definite.",
                table.spell(culprits)
            ));
        }
        faults.extend(
            (!beyond.is_empty())
                .then(|| format!("The loading is beyond 1 for {}.", table.describe_all(beyond))),
        );
        faults.extend(
            (!overreliable.is_empty())
                .then(|| format!("The reliability rho_A is above 1 for {}.", table.spell(overreliable))),
        );
        faults.into_iter().map(|fault| format!("The PLSc solution is inadmissible. {fault}")).collect()
    }
}
