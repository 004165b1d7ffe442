//! Each row's influence on the statistics, for standard errors that assume no distribution.

use faer::Mat;
use pacm_core::kernels::{add_scaled, sum_about, update};
use pacm_core::linalg::{self, Matrix};
use pacm_core::passes::block_scores;
use pacm_core::sample::Sample;
use pacm_core::{Result, limits, runtime};

use super::atoms::{Atom, Atoms, Form};
use super::influence::{Influence, Statistic};
use crate::plan::Level;

/// How each row moves each sample correlation. The values sum to the correlation's error.
pub trait CellInfluence: Send + Sync {
    fn rows(&self) -> usize;
    /// Adds `weight` times the influence on the correlation of variables `a` and `b`.
    fn add_correlation(&self, a: usize, b: usize, weight: f64, out: &mut [f64]);
    fn add_log_sd(&self, a: usize, weight: f64, out: &mut [f64]);
}

/// Pearson correlations, each from the rows that have both variables.
pub struct Pearson {
    sample: Sample,
    /// Standardised values with zeros at the gaps, the indicator of presence, and the influence on each log sd.
    z: Matrix,
    present: Matrix,
    log_sd: Matrix,
}

impl Pearson {
    pub fn new(sample: &Sample) -> Result<Self> {
        let (rows, moments) = (sample.require_rows("se=\"robust\"")?, sample.moments()?);
        limits::dense(4 * rows.count(), rows.width(), "The rows' influences", "Use se=\"bootstrap\".")?;
        let mean = moments.mean.as_deref().unwrap_or_default();
        let z = rows
            .map_rows(0..rows.count(), |j, x| if x.is_nan() { 0.0 } else { (x - mean[j]) / sample.sd[j] });
        let present = rows.map_rows(0..rows.count(), |_, x| f64::from(!x.is_nan()));
        let count = |j: usize| moments.counts.as_ref().map_or(sample.n, |counts| counts[(j, j)]);
        let log_sd = Mat::from_fn(z.nrows(), z.ncols(), |i, j| {
            0.5 * (z[(i, j)].powi(2) / (count(j) - 1.0) - present[(i, j)] / count(j))
        });
        Ok(Self { sample: sample.clone(), z, present, log_sd })
    }
}

impl CellInfluence for Pearson {
    fn rows(&self) -> usize {
        self.z.nrows()
    }

    fn add_correlation(&self, a: usize, b: usize, weight: f64, out: &mut [f64]) {
        let Some(moments) = self.sample.known_moments() else { return };
        let (r, count) =
            (moments.correlation(a, b), moments.counts.as_ref().map_or(moments.n, |counts| counts[(a, b)]));
        if !r.is_nan() {
            let (product, centre) = (weight / (count - 1.0), weight * r / count);
            update(out, self.z.col_as_slice(a), self.z.col_as_slice(b), |sum, x, y| sum + product * x * y);
            update(out, self.present.col_as_slice(a), self.present.col_as_slice(b), |sum, x, y| {
                sum - centre * x * y
            });
            update(out, self.log_sd.col_as_slice(a), self.log_sd.col_as_slice(b), |sum, x, y| {
                sum - weight * r * (x + y)
            });
        }
    }

    fn add_log_sd(&self, a: usize, weight: f64, out: &mut [f64]) {
        add_scaled(out, weight, self.log_sd.col_as_slice(a));
    }
}

/// Statistics summed cell by cell, at a cost of n p^2.
pub struct Cellwise {
    source: Box<dyn CellInfluence>,
    blocks: pacm_core::blocks::Blocks,
    items: Vec<Vec<f64>>,
    pooled: Vec<Vec<f64>>,
}

impl Cellwise {
    pub fn new(
        level: &Level,
        influence: &Influence,
        atoms: &Atoms,
        source: Box<dyn CellInfluence>,
    ) -> Result<Self> {
        let (blocks, curvature, n, p) =
            (&level.blocks, &influence.curvature, source.rows(), influence.unit.len());
        let parts = runtime::map(blocks.count(), (n * p * p) as f64, |k| {
            let (items, mut between) = (blocks.items[k].clone(), vec![0.0; n]);
            let mut scores = vec![vec![0.0; n]; items.len()];
            for (i, score) in items.clone().zip(&mut scores).filter(|_| items.len() > 1) {
                runtime::checkpoint()?;
                let add = |j: usize, weight: f64, out: &mut [f64]| {
                    source.add_correlation(
                        blocks.variable[i],
                        blocks.variable[j],
                        weight * curvature.lever[j],
                        out,
                    )
                };
                (0..p)
                    .filter(|&j| atoms.mixing[(influence.unit[j], k)] != 0.0)
                    .for_each(|j| add(j, atoms.mixing[(influence.unit[j], k)], score));
                add_scaled(&mut between, curvature.lever[i] / curvature.blocks[k].mass, score);
                items.clone().filter(|&j| j != i).for_each(|j| add(j, 1.0, score));
            }
            let mut pooled = vec![0.0; n];
            for (i, score) in items.zip(&mut scores) {
                add_scaled(score, -influence.estimates.loadings[i], &between);
                add_scaled(&mut pooled, curvature.pooled[i], score);
            }
            Ok((scores, pooled))
        })?;
        let (items, pooled): (Vec<_>, Vec<_>) = parts.into_iter().unzip();
        Ok(Self { source, blocks: blocks.clone(), items: items.into_iter().flatten().collect(), pooled })
    }

    pub fn column(&self, influence: &Influence, combination: &[(Statistic, f64)]) -> Vec<f64> {
        let (mut out, variable, lever) =
            (vec![0.0; self.source.rows()], &self.blocks.variable, &influence.curvature.lever);
        for &(statistic, weight) in combination {
            match statistic {
                Statistic::Item(i) => add_scaled(&mut out, weight, &self.items[i]),
                Statistic::Block(k) => add_scaled(&mut out, weight, &self.pooled[k]),
                Statistic::LogSd(i) => self.source.add_log_sd(variable[i], weight, &mut out),
                Statistic::Cell(i, j) | Statistic::Hole(i, j) => {
                    self.source.add_correlation(variable[i], variable[j], weight, &mut out)
                }
                Statistic::Between(k, l) => {
                    let cells = self.blocks.items[k]
                        .clone()
                        .flat_map(|i| self.blocks.items[l].clone().map(move |j| (i, j)));
                    cells.for_each(|(i, j)| {
                        self.source.add_correlation(
                            variable[i],
                            variable[j],
                            weight * lever[i] * lever[j],
                            &mut out,
                        )
                    });
                }
            }
        }
        out
    }
}

/// The atoms evaluated on complete rows, at a cost of n p and with no p-square matrix.
pub struct Rowwise {
    sample: Sample,
    variable: Vec<usize>,
    /// Scores, pooled forms and outside forms.
    forms: [Matrix; 3],
    squares: Vec<[Vec<f64>; 2]>,
}

impl Rowwise {
    pub fn new(level: &Level, influence: &Influence, atoms: &Atoms, sample: &Sample) -> Result<Self> {
        let (rows, blocks) = (sample.require_rows("se=\"robust\"")?, &level.blocks);
        let scores = |weights: &[f64]| {
            let raw: Vec<f64> =
                weights.iter().zip(&blocks.variable).map(|(weight, &v)| weight / sample.sd[v]).collect();
            block_scores(rows, sample.mean.as_deref().unwrap_or_default(), blocks, &raw)
        };
        let (own, pooled) = (scores(&influence.curvature.lever)?, scores(&influence.curvature.pooled)?);
        let outside = linalg::product(own.as_ref(), atoms.mixing.as_ref());
        let squares = runtime::map(blocks.count(), (rows.count() * rows.width()) as f64, |k| {
            let mut sums = [vec![0.0; rows.count()], vec![0.0; rows.count()]];
            for i in blocks.items[k].clone() {
                let z = sample.standardized_column(rows, blocks.variable[i]);
                sums.iter_mut()
                    .zip(atoms.squares[i])
                    .for_each(|(sum, weight)| update(sum, &z, &z, |sum, z, _| sum + weight * z * z));
            }
            Ok(sums)
        })?;
        Ok(Self {
            sample: sample.clone(),
            variable: blocks.variable.clone(),
            forms: [own, pooled, outside],
            squares,
        })
    }

    pub fn column(&self, atoms: &[(Atom, f64)]) -> Vec<f64> {
        let mut out = vec![0.0; self.forms[0].nrows()];
        let Some(rows) = self.sample.rows() else { return out };
        let mut items = rustc_hash::FxHashMap::default();
        for &(atom, weight) in atoms {
            match atom {
                Atom::Squares(k, which) => add_scaled(&mut out, weight, &self.squares[k][which]),
                Atom::Product(u, v) => {
                    for form in [u, v] {
                        if let Form::Item(i) = form {
                            items
                                .entry(i)
                                .or_insert_with(|| self.sample.standardized_column(rows, self.variable[i]));
                        }
                    }
                    let values = |form: Form| match form {
                        Form::Item(i) => &items[&i][..],
                        Form::Score(k) => self.forms[0].col_as_slice(k),
                        Form::Pooled(k) => self.forms[1].col_as_slice(k),
                        Form::Outside(k) => self.forms[2].col_as_slice(k),
                    };
                    update(&mut out, values(u), values(v), |sum, u, v| sum + weight * u * v);
                }
            }
        }
        let (mean, scale) = (sum_about(&out, 0.0) / self.sample.n, (self.sample.n - 1.0).recip());
        out.iter_mut().for_each(|x| *x = (*x - mean) * scale);
        out
    }
}
