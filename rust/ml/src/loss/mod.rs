//! Fit functions for one group. Each is half of the usual discrepancy F.

pub mod fiml;
pub mod weighted;

use std::sync::Arc;

use faer::Mat;
use pacm_core::Result;
use pacm_core::kernels::dot;
use pacm_core::linalg::{self, Cholesky, Matrix};
use pacm_model::paths::{Matrices, Paths};

use crate::derivative::{Derivative, Sensitivity, Widened, basis};
use crate::precision::{Extension, Woodbury};
use fiml::Patterns;
use weighted::{Linearization, Weighted};

/// Up to this many variables the dense route is the faster one.
const SMALL_MODEL: usize = 20;

/// One group's data, in the form that its fit function needs.
pub struct Target {
    /// Sample covariances with the estimator's divisor. Under FIML they are pairwise, and only start the fit.
    pub cov: Matrix,
    pub mean: Option<Vec<f64>>,
    pub variances: Vec<f64>,
    pub n: f64,
    pub loss: Loss,
}

pub enum Loss {
    Likelihood { log_determinant: f64 },
    Fiml(Box<Patterns>),
    Gls { inverse: Arc<Matrix> },
    Uls,
    Weighted(Box<Weighted>),
}

/// The weight matrix W of normal theory at the current point.
pub enum Weight {
    Dense(Arc<Matrix>),
    Structured(Box<Woodbury>),
    Identity,
}

/// A loss at one point, with what its derivatives need.
pub enum State {
    Normal { matrices: Matrices, weight: Weight, sensitivity: Sensitivity },
    Weighted(Linearization),
}

impl Target {
    /// The value, or nothing if Sigma is not positive definite. `dense` forgoes Woodbury's identity.
    pub fn evaluate(&self, paths: &Paths, values: &[f64], dense: bool) -> Result<Option<(f64, State)>> {
        if let Loss::Weighted(weighted) = &self.loss {
            return Ok(weighted
                .evaluate(paths, values)
                .map(|(value, state)| (value, State::Weighted(state))));
        }
        let Some(matrices) = paths.matrices(values) else { return Ok(None) };
        let p = paths.observed;
        let gap: Option<Vec<f64>> = self
            .mean
            .as_ref()
            .map(|mean| mean.iter().zip(matrices.mean()).map(|(sample, implied)| sample - implied).collect());
        if let Loss::Likelihood { log_determinant } = self.loss
            && !dense
            && p > SMALL_MODEL
        {
            let extension = Extension::new(paths, &matrices, &self.variances);
            if 2 * extension.factors < p {
                let Some(inverse) = Woodbury::new(&matrices, extension, &self.variances) else {
                    return Ok(None);
                };
                let (trace, sensitivity) = inverse.against(&self.cov, gap.as_deref())?;
                let value = 0.5 * (inverse.log_determinant - log_determinant + trace - p as f64);
                return Ok(Some((
                    value,
                    State::Normal { matrices, weight: Weight::Structured(Box::new(inverse)), sensitivity },
                )));
            }
        }
        let sigma = matrices.covariance();
        let (value, m, pull, weight) = match &self.loss {
            Loss::Gls { inverse } => {
                let relative = linalg::product(inverse.as_ref().as_ref(), (sigma - &self.cov).as_ref());
                let pull = gap.as_ref().map(|gap| linalg::times(inverse, gap));
                let value = 0.5 * linalg::trace_of_product(&relative, &relative)
                    + gap.as_ref().zip(pull.as_ref()).map_or(0.0, |(gap, pull)| dot(gap, pull));
                (
                    value,
                    linalg::product(relative.as_ref(), inverse.as_ref().as_ref()),
                    pull,
                    Weight::Dense(inverse.clone()),
                )
            }
            Loss::Uls => {
                // Each cell of the lower triangle counts once, so a variance weighs twice its share of a trace.
                let m = Mat::from_fn(p, p, |i, j| {
                    (sigma[(i, j)] - self.cov[(i, j)]) * if i == j { 2.0 } else { 1.0 }
                });
                let diagonal = linalg::diagonal(&m);
                (
                    0.5 * linalg::inner(&m, &m) - 0.25 * dot(&diagonal, &diagonal)
                        + gap.as_ref().map_or(0.0, |gap| dot(gap, gap)),
                    m,
                    gap,
                    Weight::Identity,
                )
            }
            _ => {
                let Some(factor) = Cholesky::new(sigma.clone()) else { return Ok(None) };
                let inverse = factor.inverse();
                let (scatter, gap, rest) = match &self.loss {
                    Loss::Fiml(patterns) => {
                        let Some(expected) = patterns.expect(&matrices.mean(), &inverse)? else {
                            return Ok(None);
                        };
                        (expected.scatter, Some(expected.gap), expected.correction)
                    }
                    Loss::Likelihood { log_determinant } => {
                        let scatter = Mat::from_fn(p, p, |i, j| {
                            self.cov[(i, j)] + gap.as_ref().map_or(0.0, |gap| gap[i] * gap[j])
                        });
                        (scatter, gap, -log_determinant - p as f64)
                    }
                    _ => unreachable!("handled above"),
                };
                let value = factor.log_determinant() + linalg::inner(&inverse, &scatter) + rest;
                let (m, pull) = (
                    linalg::sandwich(inverse.as_ref(), (sigma - scatter).as_ref()),
                    gap.map(|gap| linalg::times(&inverse, &gap)),
                );
                (value, m, pull, Weight::Dense(Arc::new(inverse)))
            }
        };
        Ok(Some((
            0.5 * value,
            State::Normal { sensitivity: Sensitivity::dense(m, pull, &matrices), matrices, weight },
        )))
    }
}

impl Weight {
    pub fn times(&self, right: &Matrix) -> Matrix {
        match self {
            Self::Dense(weight) => linalg::product(weight.as_ref().as_ref(), right.as_ref()),
            Self::Structured(inverse) => inverse.times(right),
            Self::Identity => right.clone(),
        }
    }

    pub fn dense(&self, p: usize) -> Arc<Matrix> {
        match self {
            Self::Dense(weight) => weight.clone(),
            Self::Structured(inverse) => Arc::new(inverse.dense()),
            Self::Identity => Arc::new(Matrix::identity(p, p)),
        }
    }
}

impl State {
    pub fn matrices(&self) -> &Matrices {
        match self {
            Self::Normal { matrices, .. } => matrices,
            Self::Weighted(linearization) => &linearization.matrices,
        }
    }

    pub fn slopes(
        &self,
        target: &Target,
        derivatives: &[Derivative],
        mut sink: impl FnMut(&Derivative, f64),
    ) {
        match (self, &target.loss) {
            (Self::Normal { matrices, sensitivity, .. }, _) => {
                sensitivity.slopes(matrices, derivatives, sink)
            }
            (Self::Weighted(point), Loss::Weighted(weighted)) => {
                derivatives.iter().for_each(|d| sink(d, -dot(&weighted.column(point, d), &point.pull)))
            }
            _ => unreachable!("a state belongs to its target"),
        }
    }

    /// Calls `visit` with weighted parts whose sum is the expected information. Under FIML there is one
    /// for each pattern, while [`State::curvature`] takes the rows as complete.
    pub fn expected_curvatures(&self, target: &Target, mut visit: impl FnMut(f64, &Curvature)) -> Result<()> {
        let (Self::Normal { matrices, weight, .. }, Loss::Fiml(patterns)) = (self, &target.loss) else {
            visit(1.0, &self.curvature(target));
            return Ok(());
        };
        let (precision, mut conditional) = (weight.dense(matrices.theta.len()), Vec::new());
        for (missing, rows) in &patterns.patterns {
            pacm_core::runtime::checkpoint()?;
            fiml::conditional_covariance(&precision, missing, &mut conditional);
            let widened =
                Widened::new(&fiml::observed_precision(&precision, missing, &conditional), matrices);
            visit(
                rows.len() as f64 / target.n,
                &Curvature::Normal { widened, inner_mean: Some(&matrices.inner_mean), basis: None },
            );
        }
        Ok(())
    }

    pub fn curvature<'a>(&'a self, target: &'a Target) -> Curvature<'a> {
        match (self, &target.loss) {
            (Self::Normal { matrices, weight, sensitivity }, _) => Curvature::Normal {
                widened: Widened::new(&weight.dense(matrices.theta.len()), matrices),
                inner_mean: sensitivity.pull.as_ref().map(|_| &matrices.inner_mean[..]),
                basis: matches!(weight, Weight::Identity).then(|| basis(matrices)),
            },
            (Self::Weighted(point), Loss::Weighted(weighted)) => Curvature::Weighted(weighted, point),
            _ => unreachable!("a state belongs to its target"),
        }
    }
}

/// The expected information between any two derivatives.
pub enum Curvature<'a> {
    /// ULS keeps the basis, for the extra weight of its variances.
    Normal {
        widened: Widened,
        inner_mean: Option<&'a [f64]>,
        basis: Option<Matrix>,
    },
    Weighted(&'a Weighted, &'a Linearization),
}

/// Each derivative's effect on the variances, times the root of a half.
pub fn variance_columns(basis: &Matrix, derivatives: &[Derivative]) -> Matrix {
    let entry =
        |i: usize, d: &Derivative| std::f64::consts::SQRT_2 * d.factor * basis[(i, d.x)] * basis[(i, d.y)];
    Mat::from_fn(basis.nrows(), derivatives.len(), |i, a| entry(i, &derivatives[a]))
}

impl Curvature<'_> {
    /// Columns whose inner products are the part of the information that has no closed form.
    pub fn columns(&self, derivatives: &[Derivative]) -> Option<Matrix> {
        match self {
            Self::Normal { basis, .. } => basis.as_ref().map(|basis| variance_columns(basis, derivatives)),
            Self::Weighted(weighted, point) => Some(weighted.whiten(weighted.jacobian(point, derivatives))),
        }
    }

    /// Calls `sink` with the closed-form part between `b` and each of `others`.
    #[inline]
    pub fn closed_form(&self, b: &Derivative, others: &[Derivative], sink: impl FnMut(&Derivative, f64)) {
        if let Self::Normal { widened, inner_mean, .. } = self {
            widened.information(b, others, *inner_mean, sink);
        }
    }
}
