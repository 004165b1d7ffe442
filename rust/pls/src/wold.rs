//! Wold's loop for one stage. An indicator may be an earlier stage's score, which is a fixed
//! combination of observed variables; so every stage works on the original data.

use faer::Mat;
use nalgebra::{DMatrix, DVector};
use pacm_core::blocks::{BlockProducts, Blocks};
use pacm_core::kernels::max_abs;
use pacm_core::linalg::{self, Cholesky, Matrix, SINGULAR};
use pacm_core::sample::Sample;
use pacm_core::sparse::Sparse;
use pacm_core::{Result, bail, error, limits, runtime};
use pacm_model::Table;

use crate::fit::{Options, Scheme};
use crate::plan::Plan;

/// A composite as estimated.
#[derive(Clone, Default)]
pub struct Score {
    pub weights: Vec<f64>,
    pub loadings: Vec<f64>,
    /// The score as a combination of standardised observed variables.
    pub form: Sparse,
    /// Its squared correlation with the construct; 1 unless PLSc corrects it.
    pub reliability: f64,
    /// How far its variance exceeds 1, through the errors in corrected lower-order scores.
    pub excess: f64,
}

impl Score {
    pub fn flip(&mut self) {
        self.weights
            .iter_mut()
            .chain(&mut self.loadings)
            .chain(self.form.iter_mut().map(|entry| &mut entry.1))
            .for_each(|value| *value = -*value);
    }

    /// The score as an indicator, scaled so that its covariances are its construct's, with its excess variance.
    fn as_indicator(&self) -> (impl Iterator<Item = (usize, f64)> + '_, f64) {
        (
            self.form.iter().map(|&(v, weight)| (v, weight / self.reliability.sqrt())),
            (1.0 + self.excess) / self.reliability - 1.0,
        )
    }
}

/// Regresses `outcome` on `causes`; nothing if they are collinear. PLSc's matrix may be indefinite.
pub fn regress(cov: &Matrix, causes: &[usize], outcome: usize) -> Option<Vec<f64>> {
    if let [only] = *causes {
        return Some(vec![cov[(only, outcome)] / cov[(only, only)]]);
    }
    let factors =
        DMatrix::from_fn(causes.len(), causes.len(), |i, j| cov[(causes[i], causes[j])]).full_piv_lu();
    let regular = factors.u().diagonal().iter().all(|pivot| pivot.abs() > SINGULAR);
    Some(
        factors
            .solve(&DVector::from_fn(causes.len(), |i, _| cov[(causes[i], outcome)]))
            .filter(|_| regular)?
            .as_slice()
            .to_vec(),
    )
}

pub struct Stage<'a> {
    table: &'a Table,
    plan: &'a Plan,
    options: Options,
    members: &'a [usize],
    /// The observed variables behind each composite.
    blocks: Blocks,
    /// For each of those: its indicator, and its weight in that indicator.
    leaves: Vec<(usize, f64)>,
    /// Each composite's indicators, as a range over all of the stage's.
    spans: Vec<std::ops::Range<usize>>,
    excess: Vec<f64>,
}

pub struct Outcome {
    pub scores: Vec<Score>,
    pub correlations: Matrix,
    pub converged: bool,
    pub iterations: usize,
}

impl<'a> Stage<'a> {
    /// `scores` holds the earlier stages' results, by composite.
    pub fn new(
        table: &'a Table,
        plan: &'a Plan,
        options: Options,
        members: &'a [usize],
        scores: &[Score],
    ) -> Self {
        let (mut variables, mut leaves, mut spans, mut excess) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for composite in members.iter().map(|&index| &plan.composites[index]) {
            let mut own = Vec::with_capacity(composite.indicators.len());
            spans.push(excess.len()..excess.len() + composite.indicators.len());
            for indicator in &composite.indicators {
                let (at, mut extra) = (excess.len(), 0.0);
                let mut add = |(v, weight): (usize, f64)| {
                    own.push(v);
                    leaves.push((at, weight));
                };
                if table.is_latent(indicator.variable) {
                    let form;
                    (form, extra) = scores[plan.composite_of[indicator.variable]].as_indicator();
                    form.for_each(add);
                } else {
                    add((indicator.variable, 1.0));
                }
                excess.push(extra);
            }
            variables.push(own);
        }
        Self { table, plan, options, members, blocks: Blocks::new(&variables), leaves, spans, excess }
    }

    fn name(&self, at: usize) -> &str {
        &self.table.names[self.plan.composites[self.members[at]].variable]
    }

    /// The correlations among one composite's indicators.
    pub fn indicator_correlations(&self, products: &BlockProducts, at: usize) -> Result<Matrix> {
        let (items, span) = (self.blocks.items[at].clone(), self.spans[at].clone());
        limits::dense(
            items.len(),
            items.len(),
            "A block's correlation matrix",
            "Make the block reflective (=~).",
        )?;
        let leaves =
            products.correlations(&self.blocks.variable[items.clone()], &self.blocks.variable[items.clone()]);
        if items.len() == span.len() {
            return Ok(Mat::from_fn(span.len(), span.len(), |i, j| {
                if i == j {
                    1.0
                } else {
                    leaves[(i, j)] * self.leaves[items.start + i].1 * self.leaves[items.start + j].1
                }
            }));
        }
        let forms = Mat::from_fn(span.len(), items.len(), |i, leaf| {
            f64::from(self.leaves[items.start + leaf].0 == span.start + i) * self.leaves[items.start + leaf].1
        });
        let among = linalg::sandwich(forms.as_ref(), leaves.as_ref());
        Ok(Mat::from_fn(span.len(), span.len(), |i, j| if i == j { 1.0 } else { among[(i, j)] }))
    }

    pub fn products<'b>(&'b self, sample: &'b Sample) -> Result<BlockProducts<'b>> {
        BlockProducts::new(sample, &self.blocks)
    }

    fn mode_b_factor(&self, products: &BlockProducts, at: usize) -> Result<Option<Cholesky>> {
        let composite = &self.plan.composites[self.members[at]];
        if !composite.formative {
            return Ok(None);
        }
        let mut among = self.indicator_correlations(products, at)?;
        (0..among.nrows()).for_each(|i| among[(i, i)] += self.options.ridge);
        Cholesky::regular(among.clone()).map(Some).ok_or_else(|| {
            let culprits = self.table.spell(linalg::dependent_columns(&among, SINGULAR).into_iter().map(|i| composite.indicators[i].variable));
            error!(Data, "the formative block {} is singular: {culprits} are collinear. Drop one, or pass ridge= (0.1, say).", self.name(at))
        })
    }

    /// Scales `weights` to unit-variance scores. Returns the scores' correlations and the scale used.
    fn normalize(&self, products: &mut BlockProducts, weights: &mut [f64]) -> Result<(Matrix, Vec<f64>)> {
        let gram = products.forward(
            &self.leaves.iter().map(|&(indicator, share)| share * weights[indicator]).collect::<Vec<_>>(),
        )?;
        let mut scales = Vec::with_capacity(self.spans.len());
        for (at, span) in self.spans.iter().enumerate() {
            let (variance, size) = span.clone().fold((gram[(at, at)], 0.0), |sums, i| {
                (sums.0 - weights[i].powi(2) * self.excess[i], sums.1 + weights[i].powi(2))
            });
            if variance.is_nan() || variance <= 1e-12 * size || size < 1e-26 {
                bail!(
                    Data,
                    "the composite {} has no variance: its indicators cancel out, or they do not correlate with any neighbour's.",
                    self.name(at)
                );
            }
            scales.push(variance.sqrt().recip());
            weights[span.clone()].iter_mut().for_each(|weight| *weight *= scales[at]);
        }
        Ok((
            Mat::from_fn(scales.len(), scales.len(), |a, b| {
                if a == b { 1.0 } else { gram[(a, b)] * scales[a] * scales[b] }
            }),
            scales,
        ))
    }

    /// Each indicator's covariance with its composite's mixture of the unit-variance scores.
    fn covariances(
        &self,
        products: &BlockProducts,
        mixing: &Matrix,
        scales: &[f64],
        weights: &[f64],
    ) -> Result<Vec<f64>> {
        let by_leaf = products
            .backward(&Mat::from_fn(scales.len(), scales.len(), |a, b| mixing[(a, b)] * scales[a]))?;
        let mut covariances = vec![0.0; weights.len()];
        self.leaves
            .iter()
            .zip(by_leaf)
            .for_each(|(&(indicator, share), value)| covariances[indicator] += share * value);
        self.spans.iter().enumerate().for_each(|(at, span)| {
            span.clone().for_each(|i| covariances[i] -= mixing[(at, at)] * weights[i] * self.excess[i])
        });
        Ok(covariances)
    }

    /// Column b says how composite b's neighbours make up its inner estimate.
    fn inner_weights(&self, correlations: &Matrix, predecessors: &[Vec<usize>]) -> Result<Matrix> {
        let (k, scheme) = (predecessors.len(), self.options.scheme);
        let (mut mixing, mut linked) = (Mat::zeros(k, k), vec![false; k]);
        let plain = |a: usize, b: usize| {
            if scheme == Scheme::Centroid { correlations[(a, b)].signum() } else { correlations[(a, b)] }
        };
        for (outcome, causes) in predecessors.iter().enumerate().filter(|entry| !entry.1.is_empty()) {
            let collinear = || error!(Data, "the predictors of {} are collinear.", self.name(outcome));
            let slopes = if scheme == Scheme::Path {
                regress(correlations, causes, outcome).ok_or_else(collinear)?
            } else {
                causes.iter().map(|&cause| plain(cause, outcome)).collect()
            };
            for (&cause, slope) in causes.iter().zip(slopes) {
                (mixing[(cause, outcome)], mixing[(outcome, cause)], linked[cause], linked[outcome]) =
                    (slope, plain(outcome, cause), true, true);
            }
        }
        // A composite on no path has all the others as neighbours; the only one becomes a principal component.
        for alone in (0..k).filter(|&at| !linked[at]) {
            (0..k)
                .filter(|&other| other != alone || k == 1)
                .for_each(|other| mixing[(other, alone)] = plain(other, alone));
        }
        Ok(mixing)
    }

    /// `warm` holds scores to start from and to take the signs of, by composite.
    pub fn iterate(&self, sample: &Sample, warm: Option<&[Score]>) -> Result<Outcome> {
        let (mut products, predecessors, k) =
            (self.products(sample)?, self.plan.predecessors(self.members), self.members.len());
        let factors: Vec<Option<Cholesky>> =
            (0..k).map(|at| self.mode_b_factor(&products, at)).collect::<Result<_>>()?;
        let mut weights: Vec<f64> = warm.map_or_else(
            || vec![1.0; self.excess.len()],
            |warm| self.members.iter().flat_map(|&index| warm[index].weights.iter().copied()).collect(),
        );
        let (mut correlations, mut scales) = self.normalize(&mut products, &mut weights)?;
        let (mut converged, mut iterations) = (false, 0);
        while !converged && iterations < self.options.max_iterations {
            runtime::checkpoint()?;
            let mut next = self.covariances(
                &products,
                &self.inner_weights(&correlations, &predecessors)?,
                &scales,
                &weights,
            )?;
            for (span, factor) in self.spans.iter().zip(&factors) {
                match factor {
                    _ if span.len() == 1 => next[span.start] = 1.0,
                    Some(factor) => factor.solve_in_place(&mut next[span.clone()]),
                    None => {}
                }
            }
            (correlations, scales) = self.normalize(&mut products, &mut next)?;
            let settled = |span: &std::ops::Range<usize>| {
                let bound = self.options.tolerance * max_abs(&next[span.clone()]);
                span.clone().all(|i| (next[i] - weights[i]).abs() <= bound)
            };
            (converged, iterations) = (self.spans.iter().all(settled), iterations + 1);
            weights = next;
        }
        let loadings = self.covariances(&products, &Matrix::identity(k, k), &scales, &weights)?;
        let mut scores = Vec::with_capacity(k);
        for (at, span) in self.spans.iter().enumerate() {
            let form = self.blocks.items[at]
                .clone()
                .map(|leaf| (self.blocks.variable[leaf], self.leaves[leaf].1 * weights[self.leaves[leaf].0]))
                .collect();
            let excess = span.clone().map(|i| weights[i].powi(2) * self.excess[i]).sum();
            let mut score = Score {
                weights: weights[span.clone()].to_vec(),
                loadings: loadings[span.clone()].to_vec(),
                form,
                reliability: 1.0,
                excess,
            };
            // A resample follows the full sample's score, so that its estimates cannot fall in two humps.
            let direction = warm.map_or_else(
                || score.loadings.iter().sum(),
                |warm| pacm_core::kernels::dot(&warm[self.members[at]].weights, &score.loadings),
            );
            if direction < 0.0 {
                score.flip();
                (0..k).filter(|&other| other != at).for_each(|other| {
                    (correlations[(at, other)], correlations[(other, at)]) =
                        (-correlations[(at, other)], -correlations[(other, at)])
                });
            }
            scores.push(score);
        }
        Ok(Outcome { scores, correlations, converged, iterations })
    }
}
