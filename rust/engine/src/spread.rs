//! Standard errors and intervals for any function of a solution, analytic or from resamples.

use std::sync::Arc;

use faer::Mat;
use pacm_core::dist::{critical_value, normal_cdf, normal_quantile, two_sided};
use pacm_core::kernels::{squares_about, sum_about};
use pacm_core::linalg::{self, Matrix};
use pacm_core::sparse::Sparse;
use pacm_core::{Result, bail, limits, runtime};
use pacm_model::Uncertainty;

/// Each matrix has one column for each successful resample.
#[derive(Clone, Default)]
pub enum Spread {
    #[default]
    Unknown,
    Analytic(Arc<dyn Uncertainty>),
    Jackknife(Arc<Matrix>),
    /// With `bca`, the intervals are corrected for bias, and for acceleration if there is a jackknife.
    Bootstrap {
        draws: Arc<Matrix>,
        bca: bool,
        jackknife: Option<Arc<Matrix>>,
    },
}

/// Functions of a solution's values, with their gradients for when they are needed.
pub struct Quantities<'a> {
    pub evaluate: &'a (dyn Fn(&[f64]) -> Vec<f64> + Sync),
    pub gradients: &'a dyn Fn() -> Vec<Sparse>,
}

#[derive(Default)]
pub struct Inference {
    pub est: Vec<f64>,
    pub se: Vec<f64>,
    pub z: Vec<f64>,
    pub p: Vec<f64>,
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
}

impl Inference {
    /// Tests from standard errors, and intervals too unless `ends` gives them.
    fn new(
        est: Vec<f64>,
        se: Vec<f64>,
        level: f64,
        df: impl Fn(usize) -> f64,
        ends: Option<Vec<[f64; 2]>>,
    ) -> Self {
        let z: Vec<f64> =
            est.iter().zip(&se).map(|(est, &se)| if se > 0.0 { est / se } else { f64::NAN }).collect();
        let p =
            z.iter().enumerate().map(|(j, &z)| if z.is_nan() { z } else { two_sided(z, df(j)) }).collect();
        let mut critical = (f64::NAN, f64::NAN);
        let mut symmetric = |j: usize| {
            if critical.0 != df(j) {
                critical = (df(j), critical_value(level, df(j)));
            }
            [est[j] - critical.1 * se[j], est[j] + critical.1 * se[j]]
        };
        let (lower, upper) = (0..est.len())
            .map(|j| ends.as_ref().map_or_else(|| symmetric(j), |ends| ends[j]))
            .map(<(f64, f64)>::from)
            .unzip();
        Self { est, se, z, p, lower, upper }
    }

    /// Normal-theory tests and intervals for estimates with this covariance.
    pub fn normal(est: Vec<f64>, covariance: &Matrix, level: f64) -> Self {
        let se = linalg::diagonal(covariance).into_iter().map(f64::sqrt).collect();
        Self::new(est, se, level, |_| f64::INFINITY, None)
    }
}

/// One column for each quantity, one row for each resample.
fn evaluate_draws(draws: &Matrix, quantities: &Quantities, count: usize) -> Result<Matrix> {
    limits::dense(2 * draws.ncols(), count, "The resampled values", "Use fewer resamples.")?;
    let evaluate = quantities.evaluate;
    let rows = runtime::map(draws.ncols(), 50.0 * (draws.ncols() * count) as f64, |draw| {
        Ok(runtime::sequentially(|| evaluate(draws.col_as_slice(draw))))
    })?;
    Ok(Mat::from_fn(rows.len(), count, |draw, j| rows[draw][j]))
}

fn finite(values: &[f64]) -> Vec<f64> {
    values.iter().copied().filter(|value| value.is_finite()).collect()
}

/// The order statistic at (n + 1) p, interpolated.
fn quantile(sorted: &[f64], probability: f64) -> f64 {
    if sorted.is_empty() || probability.is_nan() {
        return f64::NAN;
    }
    let position = ((sorted.len() + 1) as f64 * probability - 1.0).clamp(0.0, (sorted.len() - 1) as f64);
    let (low, high) = (sorted[position.floor() as usize], sorted[position.ceil() as usize]);
    low + position.fract() * (high - low)
}

fn mean(values: &[f64]) -> f64 {
    values.first().map_or(f64::NAN, |&first| first + sum_about(values, first) / values.len() as f64)
}

/// Efron's adjusted probabilities for the two ends.
fn bca(sorted: &[f64], estimate: f64, jackknife: &[f64], ends: [f64; 2]) -> [f64; 2] {
    let below = (sorted.partition_point(|&draw| draw < estimate)
        + sorted.partition_point(|&draw| draw <= estimate)) as f64
        / 2.0;
    let bias =
        normal_quantile(below.clamp(0.5, (sorted.len() as f64 - 0.5).max(0.5)) / sorted.len().max(1) as f64);
    let (centre, squares) = (mean(jackknife), squares_about(jackknife, mean(jackknife)));
    let acceleration = if squares > 0.0 {
        jackknife.iter().map(|value| (centre - value).powi(3)).sum::<f64>() / (6.0 * squares.powf(1.5))
    } else {
        0.0
    };
    ends.map(|end| bias + normal_quantile(end)).map(|z| normal_cdf(bias + z / (1.0 - acceleration * z)))
}

impl Spread {
    /// What a sum of squared deviations over `count` resamples is multiplied by.
    fn scale(&self, count: f64) -> f64 {
        match self {
            _ if count < 2.0 => f64::NAN,
            Self::Jackknife(_) => (count - 1.0) / count,
            _ => (count - 1.0).recip(),
        }
    }

    /// `df` gives each quantity's degrees of freedom where an analytic test is t rather than normal.
    pub fn infer(
        &self,
        values: &[f64],
        quantities: &Quantities,
        level: f64,
        df: Option<&[f64]>,
    ) -> Result<Inference> {
        let est = (quantities.evaluate)(values);
        let (count, mut ends) = (est.len(), None);
        let mut se: Vec<f64> = match self {
            Self::Unknown => vec![f64::NAN; count],
            // A constrained parameter's zero variance may round to just below zero.
            Self::Analytic(uncertainty) => uncertainty
                .variances(&(quantities.gradients)())?
                .into_iter()
                .zip(&est)
                .map(
                    |(v, est)| {
                        if (-1e-10 * est * est..=1e-18 * est * est).contains(&v) { 0.0 } else { v.sqrt() }
                    },
                )
                .collect(),
            Self::Jackknife(draws) | Self::Bootstrap { draws, .. } => {
                let draws = evaluate_draws(draws, quantities, count)?;
                let columns: Vec<Vec<f64>> = (0..count).map(|j| finite(draws.col_as_slice(j))).collect();
                let se = columns
                    .iter()
                    .map(|column| {
                        (squares_about(column, mean(column)) * self.scale(column.len() as f64)).sqrt()
                    })
                    .collect();
                if let Self::Bootstrap { bca: corrected, jackknife, .. } = self {
                    let jackknife = jackknife
                        .as_ref()
                        .map(|draws| evaluate_draws(draws, quantities, count))
                        .transpose()?;
                    ends = Some(runtime::map_each(
                        columns.into_iter().enumerate().collect(),
                        20.0 * (draws.nrows() * count) as f64,
                        |(j, mut sorted)| {
                            sorted.sort_unstable_by(f64::total_cmp);
                            let (plain, left_out) = (
                                [0.5 - level / 2.0, 0.5 + level / 2.0],
                                jackknife.as_ref().map_or(Vec::new(), |draws| finite(draws.col_as_slice(j))),
                            );
                            Ok(if *corrected { bca(&sorted, est[j], &left_out, plain) } else { plain }
                                .map(|end| quantile(&sorted, end)))
                        },
                    )?);
                }
                se
            }
        };
        se.iter_mut().zip(&est).filter(|(se, est)| **se < 1e-13 * est.abs()).for_each(|(se, _)| *se = 0.0);
        let df =
            |j: usize| df.filter(|_| matches!(self, Self::Analytic(_))).map_or(f64::INFINITY, |df| df[j]);
        Ok(Inference::new(est, se, level, df, ends))
    }

    /// The covariance matrix of `count` quantities.
    pub fn covariance(&self, quantities: &Quantities, count: usize) -> Result<Matrix> {
        limits::dense(
            2 * count,
            count,
            "The covariance matrix of the estimates",
            "The standard errors in estimates do not need it.",
        )?;
        match self {
            Self::Unknown => bail!(
                Model,
                "this fit has no standard errors. Fit again without se=\"none\", or with bootstrap= for PLS."
            ),
            Self::Analytic(uncertainty) => uncertainty.covariances(&(quantities.gradients)()),
            Self::Jackknife(draws) | Self::Bootstrap { draws, .. } => {
                let mut draws = evaluate_draws(draws, quantities, count)?;
                for j in 0..count {
                    let centre = mean(draws.col_as_slice(j));
                    draws.col_as_slice_mut(j).iter_mut().for_each(|value| *value -= centre);
                }
                Ok(linalg::scaled(&linalg::gram(draws.as_ref()), self.scale(draws.nrows() as f64)))
            }
        }
    }
}
