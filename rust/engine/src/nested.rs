//! The Wald test of one fit's regression coefficients against those of a more restricted fit.

use faer::Mat;
use pacm_core::kernels::dot;
use pacm_core::linalg::{self, Matrix};
use pacm_core::{Result, error};

/// Eigenvalues below this, on the scale of correlations, count as zero.
const NULL: f64 = 1e-9;

pub struct Restrictions {
    /// The Wald statistic.
    pub distance: f64,
    /// Whether any restriction involves each coefficient.
    pub touched: Vec<bool>,
}

fn standard_deviations(covariance: &Matrix) -> Vec<f64> {
    linalg::diagonal(covariance).into_iter().map(|variance| variance.abs().sqrt()).collect()
}

fn largest(values: &[f64]) -> f64 {
    values.iter().copied().fold(0.0, f64::max)
}

fn eigen(a: &Matrix) -> Result<(Vec<f64>, Matrix)> {
    if a.nrows() == 0 {
        return Ok((Vec::new(), a.clone()));
    }
    linalg::symmetric_eigen(a).ok_or_else(|| {
        error!(Data, "the coefficients' covariances are not finite, so they cannot be tested.")
    })
}

/// Rows that turn a vector with this covariance into independent standard ones.
fn whitener(covariance: &Matrix) -> Result<Matrix> {
    let (sd, count) = (standard_deviations(covariance), covariance.nrows());
    let floor = 1e-12 * largest(&sd);
    let scale: Vec<f64> = sd.iter().map(|&sd| if sd > floor { sd.recip() } else { 0.0 }).collect();
    let (values, vectors) =
        eigen(&Mat::from_fn(count, count, |i, j| covariance[(i, j)] * scale[i] * scale[j]))?;
    let null = values.partition_point(|&value| value <= NULL);
    Ok(Mat::from_fn(count - null, count, |k, j| vectors[(j, null + k)] * scale[j] / values[null + k].sqrt()))
}

/// How many of the coefficients with this covariance vary independently.
pub fn independent_coefficients(covariance: &Matrix) -> Result<usize> {
    Ok(whitener(covariance)?.nrows())
}

/// Tests `gap`, the larger fit's coefficients less the smaller's, whose covariances are `larger` and
/// `smaller`. It is `None` if the gap breaks a restriction of the larger fit, measured in `units`.
pub fn restrictions(
    gap: &[f64],
    larger: &Matrix,
    smaller: &Matrix,
    units: &[f64],
) -> Result<Option<Restrictions>> {
    let whitener = whitener(larger)?;
    let inside = linalg::times(larger, &linalg::transpose_times(&whitener, &linalg::times(&whitener, gap)));
    if (0..gap.len()).any(|j| (gap[j] - inside[j]).abs() > 1e-6 * units[j]) {
        return Ok(None);
    }
    // The restrictions are the directions in which the smaller fit's coefficients cannot move.
    let (values, vectors) = eigen(&linalg::sandwich(whitener.as_ref(), smaller.as_ref()))?;
    let floor = NULL * largest(&values).max(1.0);
    let count = values.partition_point(|&value| value < floor);
    let directions = linalg::product(vectors.subcols(0, count).transpose(), whitener.as_ref());
    let (along, sd) = (linalg::times(&directions, gap), standard_deviations(larger));
    let reach = |j: usize| sd[j] * dot(directions.col_as_slice(j), directions.col_as_slice(j)).sqrt();
    Ok(Some(Restrictions {
        distance: dot(&along, &along),
        touched: (0..gap.len()).map(|j| reach(j) > 1e-6).collect(),
    }))
}
