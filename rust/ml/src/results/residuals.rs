//! Residual covariances divided by their standard errors.

use faer::Mat;
use pacm_core::kernels::{dot, update};
use pacm_core::linalg::{self, Matrix};
use pacm_core::{Result, bail, runtime};

use super::row_scores::{by_parameter, projection};
use crate::derivative::{Widened, basis};
use crate::fit::MlFit;
use crate::loss::weighted::{Moment, covariates};
use crate::loss::{Loss, State, Weight};

impl MlFit {
    /// NaN where the model fits a cell exactly whatever the data.
    pub fn standardized_residuals(&self, group: usize) -> Result<Matrix> {
        let point = self.point(false)?;
        let Some(root) = self.expected_root()? else {
            bail!(Identification, "standardised residuals need a regular information matrix.")
        };
        let inverse = linalg::gram(root.as_ref().as_ref());
        let variances = match (&point.states[group], &self.objective.targets[group].loss) {
            (State::Normal { weight: Weight::Identity, .. }, _) | (_, Loss::Fiml(_)) => {
                bail!(
                    Model,
                    "standardised residuals are not supported with uls or missing=\"fiml\". Use residuals(\"correlation\")."
                )
            }
            (State::Normal { .. }, _) => self.normal_variances(&point.states, &inverse, group)?,
            _ => self.weighted_variances(&point.states, &inverse, group)?,
        };
        let (sample, fitted) =
            (self.sample_moments(group)?.0, self.fitted_covariances(group, &point.states[group]));
        Ok(Mat::from_fn(sample.nrows(), sample.nrows(), |i, j| {
            let variance = variances[(i.max(j), i.min(j))];
            if variance > 1e-11 * sample[(i, i)] * sample[(j, j)] {
                (sample[(i, j)] - fitted[(i, j)]) / (variance / self.objective.total_n()).sqrt()
            } else {
                f64::NAN
            }
        }))
    }

    /// N times each residual's variance under normality, with the fourth moments implied by S.
    fn normal_variances(&self, states: &[State], inverse: &Matrix, chosen: usize) -> Result<Matrix> {
        let (objective, q, p) = (&self.objective, self.objective.parameters(), self.objective.table.observed);
        let (mut meat, mut images) = (Mat::zeros(q, q), Vec::new());
        for (index, (state, target)) in states.iter().zip(objective.targets.iter()).enumerate() {
            let State::Normal { matrices, weight, .. } = state else { continue };
            // Fixed covariates take away the part of S that they explain.
            let explained = projection(&target.cov, &covariates(&objective.table))
                .map(|projection| linalg::product(target.cov.as_ref(), projection.as_ref()));
            for (cov, sign) in [(target.cov.clone(), 1.0)].into_iter().chain(explained.map(|cov| (cov, -1.0)))
            {
                let (weighted, derivatives) = (weight.times(&cov), &objective.groups[index].derivatives);
                let widened = Widened::new(&weight.times(&weighted.transpose().to_owned()), matrices);
                let means = target.mean.as_ref().map(|_| &matrices.inner_mean[..]);
                derivatives.iter().for_each(|b| {
                    widened.information(b, derivatives, means, |a, value| {
                        meat[(a.parameter, b.parameter)] += sign * objective.share(index) * value
                    })
                });
                images.extend(
                    (index == chosen).then(|| {
                        (linalg::product(weighted.transpose(), basis(matrices).as_ref()), cov, sign)
                    }),
                );
            }
        }
        let (spread, unit) =
            (linalg::sandwich(inverse.as_ref(), meat.as_ref()), basis(states[chosen].matrices()));
        let columns = runtime::map(p, (p * p * q * q) as f64, |j| {
            let cells = |basis: &Matrix| {
                let mut out = Mat::zeros(p - j, q);
                for d in &objective.groups[chosen].derivatives {
                    let (x, y) = (basis.col_as_slice(d.x), basis.col_as_slice(d.y));
                    update(out.col_as_slice_mut(d.parameter), &x[j..], &y[j..], |sum, a, b| {
                        sum + d.factor * (a * y[j] + b * x[j])
                    });
                }
                out
            };
            let jacobian = cells(&unit);
            let mut weights = linalg::product(jacobian.as_ref(), spread.as_ref());
            images.iter().for_each(|(image, _, sign)| {
                linalg::add_product(weights.as_mut(), -2.0 * sign, cells(image).as_ref(), inverse.as_ref())
            });
            let own = |i: usize| {
                images
                    .iter()
                    .map(|(_, s, sign)| sign * (s[(i, i)] * s[(j, j)] + s[(i, j)].powi(2)))
                    .sum::<f64>()
                    / objective.share(chosen)
            };
            Ok((j..p)
                .map(|i| own(i) + (0..q).map(|a| weights[(i - j, a)] * jacobian[(i - j, a)]).sum::<f64>())
                .collect::<Vec<_>>())
        })?;
        Ok(Mat::from_fn(p, p, |i, j| if i >= j { columns[j][i - j] } else { 0.0 }))
    }

    /// The same, from the rows' influences on the statistics.
    fn weighted_variances(&self, states: &[State], inverse: &Matrix, chosen: usize) -> Result<Matrix> {
        let (objective, p) = (&self.objective, self.objective.table.observed);
        let mut variances = Mat::zeros(p, p);
        let (State::Weighted(point), Loss::Weighted(loss)) =
            (&states[chosen], &objective.targets[chosen].loss)
        else {
            return Ok(variances);
        };
        let (z, derivatives) = (&loss.statistics.influence, &objective.groups[chosen].derivatives);
        let jacobian = by_parameter(&loss.jacobian(point, derivatives), derivatives, objective.parameters());
        let scores = linalg::product(z.as_ref(), loss.weigh(jacobian.clone()).as_ref());
        let (moved, n) =
            (linalg::product(inverse.as_ref(), jacobian.transpose()), objective.targets[chosen].n);
        let mut weights =
            linalg::product(self.meat(&[], super::covariance::Errors::Sandwich)?.as_ref(), moved.as_ref());
        linalg::add_product(weights.as_mut(), -2.0 * n, scores.transpose(), z.as_ref());
        for (at, moment) in loss.statistics.moments.iter().enumerate() {
            if let Moment::Covariance(i, j) = *moment {
                variances[(i.max(j), i.min(j))] = objective.total_n()
                    * dot(z.col_as_slice(at), z.col_as_slice(at))
                    + dot(weights.col_as_slice(at), moved.col_as_slice(at));
            }
        }
        Ok(variances)
    }
}
