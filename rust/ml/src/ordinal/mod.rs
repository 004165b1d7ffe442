//! Thresholds and polychoric, polyserial and Pearson correlations, with each row's influence on them.

mod margin;
mod pair;

use faer::Mat;
use pacm_core::error::list;
use pacm_core::kernels::add_scaled;
use pacm_core::linalg::Matrix;
use pacm_core::moments::Moments;
use pacm_core::sample::Sample;
use pacm_core::{Result, bail, runtime};

use crate::loss::weighted::{Moment, Statistics, check_size};
use margin::Margin;

/// The categories of each observed variable in increasing order; empty for a continuous one.
pub type Levels = Vec<Vec<f64>>;

pub struct Polychoric {
    pub(crate) statistics: Statistics,
    /// Given the covariates, with ordered variables at variance 1. The covariates' own block is the sample's.
    pub moments: Moments,
    pub warnings: Vec<String>,
    /// The statistic of each cell of `moments`.
    cell: Mat<usize>,
}

impl Polychoric {
    pub fn new(sample: &Sample, levels: &Levels, covariates: &[usize], full_weights: bool) -> Result<Self> {
        let (rows, names, p) = (sample.require_rows("ordered=")?, &sample.names, sample.width());
        if let Some(&x) = covariates.iter().find(|&&x| !levels[x].is_empty()) {
            bail!(
                Model,
                "{} is an exogenous covariate, so it cannot be ordered. Leave it out of ordered=, or code it as dummy variables.",
                names[x]
            );
        }
        let (n, modelled): (usize, Vec<usize>) =
            (rows.count(), (0..p).filter(|v| !covariates.contains(v)).collect());
        let own: usize = modelled
            .iter()
            .map(|&v| covariates.len() + if levels[v].is_empty() { 2 } else { levels[v].len() - 1 })
            .sum();
        let pairs: Vec<(usize, usize)> =
            (0..modelled.len()).flat_map(|b| (b + 1..modelled.len()).map(move |a| (a, b))).collect();
        check_size(n, own + pairs.len(), full_weights)?;
        let design = Mat::from_fn(n, covariates.len(), |row, j| rows.get(row, covariates[j]));
        let margins = runtime::map_each(modelled.clone(), 100.0 * (n * p) as f64, |v| {
            Margin::new(&rows.column_vector(v), &levels[v], &design, &names[v])
        })?;
        let mut statistics = Statistics {
            moments: Vec::new(),
            values: Vec::new(),
            influence: Mat::zeros(n, own + pairs.len()),
        };
        let (pearson, mut cell) = (sample.moments()?, Mat::full(p, p, usize::MAX));
        let mut cov = Mat::from_fn(p, p, |i, j| {
            if covariates.contains(&i) && covariates.contains(&j) {
                pearson.cov[(i, j)]
            } else {
                f64::from(i == j)
            }
        });
        let mut mean = pearson.mean.clone().unwrap_or_default();
        for (&v, margin) in modelled.iter().zip(&margins) {
            let continuous = margin.thresholds == 0;
            let first = continuous
                .then_some(Moment::Mean(v))
                .into_iter()
                .chain((0..margin.thresholds).map(|t| Moment::Threshold(v, t)));
            statistics
                .influence
                .as_mut()
                .subcols_mut(statistics.values.len(), margin.parameters.len())
                .copy_from(&margin.influence);
            statistics.moments.extend(
                first
                    .chain(covariates.iter().map(|&x| Moment::Slope(v, x)))
                    .chain(continuous.then_some(Moment::Covariance(v, v))),
            );
            statistics.values.extend(&margin.parameters);
            (cov[(v, v)], mean[v]) = (margin.sd().powi(2), if continuous { mean[v] } else { 0.0 });
            cell[(v, v)] = if continuous { statistics.values.len() - 1 } else { usize::MAX };
        }
        let columns = statistics
            .influence
            .as_mut()
            .subcols_mut(own, pairs.len())
            .col_iter_mut()
            .zip(pairs.iter().copied())
            .collect();
        let correlations =
            runtime::map_each(columns, 30.0 * (n * pairs.len()) as f64, |(column, (a, b))| {
                let out = column.try_as_col_major_mut().expect("column-major").as_slice_mut();
                let (sides, scale) = ([&margins[a], &margins[b]], margins[a].sd() * margins[b].sd());
                let (rho, filled) = pair::correlate(sides, &design, out);
                out.iter_mut().for_each(|x| *x *= scale);
                for side in sides.into_iter().filter(|side| side.thresholds == 0) {
                    add_scaled(
                        out,
                        0.5 * rho * scale / side.sd().powi(2),
                        side.influence.col_as_slice(side.parameters.len() - 1),
                    );
                }
                Ok((rho, filled))
            })?;
        let (mut extreme, mut mended) = (Vec::new(), Vec::new());
        for (&(a, b), (rho, filled)) in pairs.iter().zip(correlations) {
            let (i, j, value) = (modelled[a], modelled[b], rho * margins[a].sd() * margins[b].sd());
            (cov[(i, j)], cov[(j, i)], cell[(i, j)], cell[(j, i)]) =
                (value, value, statistics.values.len(), statistics.values.len());
            statistics.moments.push(Moment::Covariance(i, j));
            statistics.values.push(value);
            let spelled = || format!("({} and {})", names[j], names[i]);
            extreme.extend((rho.abs() >= pair::BOUND - 1e-3).then(spelled));
            mended.extend(filled.then(spelled));
        }
        let mut moments = Moments::new(sample.n, Some(mean), cov);
        moments.find_holes();
        let bounded = format!(
            "The polychoric correlation is at its bound of 1 for {}, because of empty cells. Merge sparse categories, or drop an item.",
            list(&extreme)
        );
        let filled = format!(
            "The two by two table of {} has an empty cell, which was given half a count to keep the correlation below 1.",
            list(&mended)
        );
        let warnings = [(!extreme.is_empty()).then_some(bounded), (!mended.is_empty()).then_some(filled)]
            .into_iter()
            .flatten()
            .collect();
        Ok(Self { statistics, moments, warnings, cell })
    }

    /// Each row's influence on a covariance; nothing for the fixed variance of an ordered variable.
    pub fn influence(&self, i: usize, j: usize) -> Option<&[f64]> {
        let z: &Matrix = &self.statistics.influence;
        (self.cell[(i, j)] < z.ncols() && !self.moments.cov[(i, j)].is_nan())
            .then(|| z.col_as_slice(self.cell[(i, j)]))
    }

    pub fn rows(&self) -> usize {
        self.statistics.influence.nrows()
    }
}
