//! The observed information: the Hessian of the fit function.
//!
//! Under FIML it is the Hessian for complete data, at their expected moments, less the information
//! that the missing values took with them (Louis's identity). So the rows are read once.

use std::f64::consts::SQRT_2;
use std::sync::Arc;

use faer::{Mat, MatRef};
use pacm_core::linalg::{self, Matrix};
use pacm_core::{Result, runtime};
use pacm_model::paths::Matrices;

use crate::derivative::{Derivative, Widened};
use crate::loss::fiml::Patterns;
use crate::loss::{Loss, State, Target};
use crate::objective::Objective;

/// The patterns that are filled in at once, and the vectors that are multiplied at once.
const BATCH: usize = 256;

impl Objective {
    /// Nothing if the fit function is undefined near `x`. `scales` are the parameters' natural sizes.
    pub fn hessian(&self, x: &[f64], scales: &[f64]) -> Result<Option<Matrix>> {
        let Some(point) = self.at(x, false)? else { return Ok(None) };
        let (mut completed, mut lost) = (Vec::new(), None);
        for (index, (state, target)) in point.states.iter().zip(self.targets.iter()).enumerate() {
            let (State::Normal { matrices, weight, .. }, Loss::Fiml(patterns)) = (state, &target.loss) else {
                return self.differentiate_gradient(x, scales);
            };
            let precision = weight.dense(target.variances.len());
            let Some(expected) = patterns.expect(&matrices.mean(), &precision)? else { return Ok(None) };
            let mean = matrices.mean().iter().zip(&expected.gap).map(|(mean, gap)| mean + gap).collect();
            let (loss, variances) = (Loss::Likelihood { log_determinant: 0.0 }, target.variances.clone());
            completed.push(Target {
                cov: expected.covariance(),
                mean: Some(mean),
                variances,
                n: target.n,
                loss,
            });
            let mut sum = OuterSum {
                total: lost.get_or_insert_with(|| Mat::zeros(x.len(), x.len())),
                weight: self.weights[index] / target.n,
                derivatives: &self.groups[index].derivatives,
                pending: Vec::new(),
            };
            add_missing_information(&mut sum, patterns, matrices, &precision)?;
        }
        let complete =
            Self { targets: Arc::new(completed), ..self.clone() }.differentiate_gradient(x, scales)?;
        Ok(complete.zip(lost).map(|(complete, mut lost)| {
            linalg::mirror_lower(&mut lost);
            complete - lost
        }))
    }

    /// Central differences of the analytic gradient.
    pub(crate) fn differentiate_gradient(&self, x: &[f64], scales: &[f64]) -> Result<Option<Matrix>> {
        let columns = runtime::map(x.len(), 1e5 * x.len() as f64, |j| {
            let step = 1e-4 * scales[j];
            let gradient = |step: f64| {
                let mut moved = x.to_vec();
                moved[j] += step;
                runtime::sequentially(|| self.at(&moved, false))
            };
            let slope = |(up, down): (f64, f64)| (up - down) / (2.0 * step);
            let both = gradient(step)?.zip(gradient(-step)?);
            Ok(both.map(|(up, down)| Vec::from_iter(up.gradient.into_iter().zip(down.gradient).map(slope))))
        })?;
        let columns: Option<Vec<Vec<f64>>> = columns.into_iter().collect();
        Ok(columns
            .map(|columns| Mat::from_fn(x.len(), x.len(), |i, j| 0.5 * (columns[i][j] + columns[j][i]))))
    }
}

/// Adds the outer products of vectors over the parameters to a lower triangle.
struct OuterSum<'a> {
    total: &'a mut Matrix,
    weight: f64,
    derivatives: &'a [Derivative],
    pending: Vec<f64>,
}

impl OuterSum<'_> {
    fn push(&mut self, entry: impl Fn(&Derivative) -> f64) {
        let (start, q) = (self.pending.len(), self.total.nrows());
        self.pending.resize(start + q, 0.0);
        self.derivatives.iter().for_each(|d| self.pending[start + d.parameter] += entry(d));
        if start >= (BATCH - 1) * q {
            self.flush();
        }
    }

    fn flush(&mut self) {
        let q = self.total.nrows();
        let vectors = MatRef::from_row_major_slice(&self.pending, self.pending.len() / q.max(1), q);
        linalg::add_gram_lower(self.total.as_mut(), self.weight, vectors);
        self.pending.clear();
    }
}

/// Sums each row's covariance of its complete-data score, given its observed values. That score is a
/// quadratic in independent normal variables, one for each missing value, and its terms are uncorrelated.
fn add_missing_information(
    sum: &mut OuterSum,
    patterns: &Patterns,
    matrices: &Matrices,
    precision: &Matrix,
) -> Result<()> {
    let widened = Widened::new(precision, matrices).0;
    let (images, mean) = (widened.as_ref().subcols(0, precision.nrows()), matrices.mean());
    for chunk in runtime::ranges(patterns.patterns.len(), BATCH) {
        runtime::checkpoint()?;
        patterns.walk(chunk, &mean, precision, |missing, conditional, _, rows| {
            let m = missing.len();
            if m == 0 {
                return;
            }
            let root =
                linalg::semidefinite_root(MatRef::from_column_major_slice(conditional, m, m).to_owned(), 0.0)
                    .0;
            let side = Mat::from_fn(images.nrows(), m, |i, a| images[(i, missing[a])]);
            let (noise, filled) =
                (linalg::product(side.as_ref(), root.as_ref()), linalg::product(images, rows));
            for (a, z) in (0..m).map(|a| (a, noise.col_as_slice(a))) {
                for u in (0..rows.ncols()).map(|row| filled.col_as_slice(row)) {
                    sum.push(|d| {
                        d.factor * (z[d.x] * u[d.y] + z[d.y] * u[d.x])
                            + d.shift(&matrices.inner_mean) * z[d.x]
                    });
                }
                for b in 0..=a {
                    let (w, scale) = (
                        noise.col_as_slice(b),
                        (rows.ncols() as f64).sqrt() / if a == b { SQRT_2 } else { 1.0 },
                    );
                    sum.push(|d| scale * d.factor * (z[d.x] * w[d.y] + z[d.y] * w[d.x]));
                }
            }
        });
    }
    sum.flush();
    Ok(())
}
