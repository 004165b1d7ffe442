//! Rows with missing values, grouped by pattern.
//!
//! Every pattern's likelihood follows from the full inverse of Sigma and a system no larger than
//! its number of missing values. So a pattern costs little even when it holds a single row.

use std::ops::Range;
use std::sync::OnceLock;

use faer::Mat;
use pacm_core::kernels::{add_scaled, dot, update};
use pacm_core::linalg::{self, Cholesky, Matrix};
use pacm_core::rows::Rows;
use pacm_core::{Result, error, limits, runtime};

pub struct Patterns {
    /// One column a row, sorted by pattern, less `centre`; zero where missing.
    pub data: Matrix,
    pub centre: Vec<f64>,
    /// Each pattern's missing variables and its columns of `data`.
    pub patterns: Vec<(Vec<usize>, Range<usize>)>,
    saturated: OnceLock<Saturated>,
    /// The saturated model's term in MLR's correction, which the baseline needs too.
    pub trace: OnceLock<f64>,
}

/// The expected complete-data moments about the model's mean.
pub struct Expected {
    pub scatter: Matrix,
    pub gap: Vec<f64>,
    /// Added to `ln|Sigma| + tr(Sigma^-1 scatter)`, this gives minus twice the mean log-likelihood, but for 2 pi.
    pub correction: f64,
}

impl Expected {
    /// The scatter about the expected mean.
    pub fn covariance(&self) -> Matrix {
        Mat::from_fn(self.gap.len(), self.gap.len(), |i, j| self.scatter[(i, j)] - self.gap[i] * self.gap[j])
    }
}

pub struct Saturated {
    pub mean: Vec<f64>,
    pub cov: Matrix,
    /// On the scale of the loss.
    pub value: f64,
}

/// Inverts the block of `precision` at `missing` into `out`, and returns the block's log-determinant.
pub fn conditional_covariance(precision: &Matrix, missing: &[usize], out: &mut Vec<f64>) -> Option<f64> {
    let m = missing.len();
    out.clear();
    missing.iter().for_each(|&j| out.extend(missing.iter().map(|&i| precision[(i, j)])));
    // Gauss-Jordan in place: the blocks are tiny, and there are thousands.
    let (mut log_determinant, mut product) = (0.0, 1.0);
    for pivot in 0..m {
        let value = out[pivot * m + pivot];
        if value.is_nan() || value <= 0.0 {
            return None;
        }
        product *= value;
        if !(1e-100..1e100).contains(&product) {
            log_determinant += std::mem::replace(&mut product, 1.0).ln();
        }
        let (before, rest) = out.split_at_mut(pivot * m);
        let (row, after) = rest.split_at_mut(m);
        row[pivot] = 1.0;
        row.iter_mut().for_each(|x| *x *= value.recip());
        for other in before.chunks_exact_mut(m).chain(after.chunks_exact_mut(m)) {
            let share = std::mem::replace(&mut other[pivot], 0.0);
            other.iter_mut().zip(&*row).for_each(|(x, y)| *x -= share * y);
        }
    }
    Some(log_determinant + product.ln())
}

/// The inverse covariance of a pattern's observed variables, with zeros at the missing ones.
pub fn observed_precision(precision: &Matrix, missing: &[usize], conditional: &[f64]) -> Matrix {
    let side = Mat::from_fn(precision.nrows(), missing.len(), |i, a| precision[(i, missing[a])]);
    precision
        - linalg::sandwich(
            side.as_ref(),
            faer::MatRef::from_column_major_slice(conditional, missing.len(), missing.len()),
        )
}

/// Replaces the missing entries of a row of deviations by their conditional means.
pub fn fill(
    row: &mut [f64],
    precision: &Matrix,
    missing: &[usize],
    conditional: &[f64],
    pulls: &mut Vec<f64>,
) {
    missing.iter().for_each(|&i| row[i] = 0.0);
    pulls.clear();
    pulls.extend(missing.iter().map(|&i| dot(precision.col_as_slice(i), row)));
    for (&i, weights) in missing.iter().zip(conditional.chunks_exact(missing.len().max(1))) {
        row[i] = -weights.iter().zip(&*pulls).map(|(weight, pull)| weight * pull).sum::<f64>();
    }
}

impl Patterns {
    pub fn new(rows: &Rows, centre: &[f64]) -> Result<Self> {
        let (n, p, mut buffer) = (rows.count(), rows.width(), Vec::new());
        limits::dense(2 * n, p, "FIML's copy of the rows", "Use missing=\"pairwise\".")?;
        let gaps = |row: usize| {
            (
                rows.row(row, 0..p, &mut buffer)
                    .iter()
                    .enumerate()
                    .filter(|cell| cell.1.is_nan())
                    .map(|cell| cell.0)
                    .collect(),
                row,
            )
        };
        let mut order: Vec<(Vec<usize>, usize)> = (0..n).map(gaps).collect();
        order.sort_unstable();
        let data = Mat::from_fn(p, n, |j, at| {
            Some(rows.get(order[at].1, j) - centre[j]).filter(|x| !x.is_nan()).unwrap_or(0.0)
        });
        let mut start = 0;
        let pattern = |run: &[(Vec<usize>, usize)]| {
            start += run.len();
            (run[0].0.clone(), start - run.len()..start)
        };
        let patterns = order.chunk_by(|a, b| a.0 == b.0).map(pattern).collect();
        Ok(Self {
            data,
            centre: centre.to_vec(),
            patterns,
            saturated: OnceLock::new(),
            trace: OnceLock::new(),
        })
    }

    pub fn observed_cells(&self) -> f64 {
        self.patterns
            .iter()
            .map(|(missing, rows)| ((self.centre.len() - missing.len()) * rows.len()) as f64)
            .sum()
    }

    /// Calls `visit` with each pattern, its conditional covariance, its log-determinant term and its filled rows.
    pub fn walk(
        &self,
        patterns: Range<usize>,
        mean: &[f64],
        precision: &Matrix,
        mut visit: impl FnMut(&[usize], &[f64], f64, linalg::View),
    ) -> Option<Matrix> {
        let first = self.patterns[patterns.start].1.start;
        let shift: Vec<f64> = mean.iter().zip(&self.centre).map(|(mean, centre)| mean - centre).collect();
        let (mut filled, mut conditional, mut pulls) =
            (Mat::zeros(mean.len(), self.patterns[patterns.end - 1].1.end - first), Vec::new(), Vec::new());
        for (missing, rows) in &self.patterns[patterns] {
            let log_determinant = conditional_covariance(precision, missing, &mut conditional)?;
            for at in rows.clone() {
                let row = filled.col_as_slice_mut(at - first);
                update(row, self.data.col_as_slice(at), &shift, |_, x, shift| x - shift);
                fill(row, precision, missing, &conditional, &mut pulls);
            }
            visit(
                missing,
                &conditional,
                log_determinant,
                filled.as_ref().subcols(rows.start - first, rows.len()),
            );
        }
        Some(filled)
    }

    /// The E step. By Fisher's identity, the complete-data gradient at these moments is FIML's gradient.
    pub fn expect(&self, mean: &[f64], precision: &Matrix) -> Result<Option<Expected>> {
        let (p, n) = (mean.len(), self.data.ncols() as f64);
        let chunks = runtime::ranges(self.patterns.len(), self.patterns.len().div_ceil(8).max(256));
        let parts = runtime::map_each(chunks, n * (p * p) as f64, |patterns| {
            let mut part = Expected { scatter: Mat::zeros(p, p), gap: vec![0.0; p], correction: 0.0 };
            let filled =
                self.walk(patterns, mean, precision, |missing, conditional, log_determinant, rows| {
                    let share = rows.ncols() as f64 / n;
                    part.correction += share * (log_determinant - missing.len() as f64);
                    for (&j, column) in missing.iter().zip(conditional.chunks_exact(missing.len().max(1))) {
                        let scatter = part.scatter.col_as_slice_mut(j);
                        missing.iter().zip(column).for_each(|(&i, value)| scatter[i] += share * value);
                    }
                });
            Ok(filled.map(|filled| {
                runtime::sequentially(|| {
                    linalg::add_gram_lower(part.scatter.as_mut(), n.recip(), filled.transpose())
                });
                (0..filled.ncols())
                    .for_each(|row| add_scaled(&mut part.gap, n.recip(), filled.col_as_slice(row)));
                part
            }))
        })?;
        let total = parts.into_iter().collect::<Option<Vec<_>>>().and_then(|parts| {
            parts.into_iter().reduce(|mut total, part| {
                total.scatter += part.scatter;
                total.correction += part.correction;
                add_scaled(&mut total.gap, 1.0, &part.gap);
                total
            })
        });
        Ok(total.map(|mut total| {
            linalg::mirror_lower(&mut total.scatter);
            total
        }))
    }

    /// The unrestricted means and covariances, by EM.
    pub fn saturated(&self, variances: &[f64]) -> Result<&Saturated> {
        if let Some(saturated) = self.saturated.get() {
            return Ok(saturated);
        }
        let p = variances.len();
        let failure = |what: &str| {
            error!(
                Data,
                "EM for the saturated model {what}, so the fit measures are not available. There are too few rows or overlapping values."
            )
        };
        let (mut mean, mut cov) =
            (self.centre.clone(), Mat::from_fn(p, p, |i, j| if i == j { variances[i] } else { 0.0 }));
        let mut previous = f64::INFINITY;
        for _ in 0..20_000 {
            let factor =
                Cholesky::regular(cov.clone()).ok_or_else(|| failure("reached a singular matrix"))?;
            let precision = factor.inverse();
            let expected =
                self.expect(&mean, &precision)?.ok_or_else(|| failure("reached a singular matrix"))?;
            let value = 0.5
                * (factor.log_determinant()
                    + linalg::inner(&precision, &expected.scatter)
                    + expected.correction);
            if previous - value < 1e-13 {
                return Ok(self.saturated.get_or_init(|| Saturated { mean, cov, value }));
            }
            add_scaled(&mut mean, 1.0, &expected.gap);
            (cov, previous) = (expected.covariance(), value);
        }
        Err(failure("did not converge"))
    }
}
