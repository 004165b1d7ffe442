//! Each row's contribution to the gradient, for sandwich estimators. Gamma itself is never formed.

use faer::Mat;
use pacm_core::kernels::{add_scaled, sum_about, update};
use pacm_core::linalg::{self, Cholesky, Matrix};
use pacm_core::sample::Sample;
use pacm_core::{Result, error, runtime};
use pacm_model::paths::Matrices;

use super::covariance::Errors;
use crate::derivative::{Derivative, Widened, basis};
use crate::fit::MlFit;
use crate::loss::fiml::Patterns;
use crate::loss::weighted::covariates;
use crate::loss::{Loss, State, Weight, variance_columns};

const CHUNK: usize = 1024;

/// The matrix that takes a centred row to its projection on the fixed covariates, if there are any.
pub fn projection(cov: &Matrix, covariates: &[usize]) -> Option<Matrix> {
    let all: Vec<usize> = (0..cov.nrows()).collect();
    let factor =
        Cholesky::new(linalg::select(cov, covariates, covariates)).filter(|_| !covariates.is_empty())?;
    let (slopes, mut projection) =
        (factor.solve(linalg::select(cov, covariates, &all)), Mat::zeros(all.len(), all.len()));
    covariates
        .iter()
        .enumerate()
        .for_each(|(at, &x)| projection.as_mut().row_mut(x).copy_from(slopes.row(at)));
    Some(projection)
}

/// Calls `visit` with chunks of rows less `centre`.
pub fn deviations(sample: &Sample, centre: &[f64], mut visit: impl FnMut(Matrix)) -> Result<()> {
    let rows = sample.require_rows("A robust standard error or test")?;
    for chunk in runtime::ranges(rows.count(), CHUNK) {
        runtime::checkpoint()?;
        visit(rows.map_rows(chunk, |j, x| x - centre[j]));
    }
    Ok(())
}

/// Adds `sign` times each derivative's quadratic and linear terms. `images` holds `U' W d` for each row.
fn add_terms(
    scores: &mut Matrix,
    sign: f64,
    images: &Matrix,
    derivatives: &[Derivative],
    matrices: &Matrices,
) {
    for d in derivatives {
        let (factor, shift) = (sign * d.factor, sign * d.shift(&matrices.inner_mean));
        update(
            scores.col_as_slice_mut(d.parameter),
            images.col_as_slice(d.x),
            images.col_as_slice(d.y),
            |sum, x, y| sum + x * (factor * y + shift),
        );
    }
}

impl MlFit {
    /// The mean outer product of the rows' scores.
    pub(crate) fn meat(&self, samples: &[Sample], errors: Errors) -> Result<Matrix> {
        let (objective, point, q) = (&self.objective, self.point(false)?, self.objective.parameters());
        let (mut meat, weight) = (Mat::zeros(q, q), objective.total_n().recip());
        for (index, state) in point.states.iter().enumerate() {
            let (target, derivatives) = (&objective.targets[index], &objective.groups[index].derivatives);
            let (matrices, own) = match (state, &target.loss) {
                (State::Normal { matrices, weight, .. }, _) => (matrices, weight),
                (State::Weighted(point), Loss::Weighted(loss)) => {
                    let pulled = loss.weigh(by_parameter(&loss.jacobian(point, derivatives), derivatives, q));
                    linalg::add_gram_lower(
                        meat.as_mut(),
                        weight * target.n.powi(2),
                        linalg::product(loss.statistics.influence.as_ref(), pulled.as_ref()).as_ref(),
                    );
                    continue;
                }
                _ => unreachable!("a state belongs to its target"),
            };
            let (p, precision) = (target.variances.len(), own.dense(target.variances.len()));
            let widened = Widened::new(&precision, matrices).0;
            if let Loss::Fiml(patterns) = &target.loss {
                incomplete_scores(patterns, matrices, &precision, &widened, derivatives, q, |scores| {
                    linalg::add_gram_lower(meat.as_mut(), weight, scores.as_ref())
                })?;
                continue;
            }
            let (sample, about_model) = (&samples[index], errors == Errors::HuberWhite);
            let centre = if about_model && target.mean.is_some() {
                matrices.mean()
            } else {
                sample.mean.clone().unwrap_or_default()
            };
            let fixed = projection(&target.cov, &covariates(&objective.table)).filter(|_| !about_model);
            let extra = matches!(own, Weight::Identity)
                .then(|| by_parameter(&variance_columns(&basis(matrices), derivatives), derivatives, q));
            let mut sums = vec![0.0; q];
            deviations(sample, &centre, |rows| {
                let mut scores = Mat::zeros(rows.nrows(), q);
                let fitted =
                    fixed.as_ref().map(|projection| linalg::product(rows.as_ref(), projection.as_ref()));
                for (rows, sign) in [(Some(&rows), 1.0), (fitted.as_ref(), -1.0)]
                    .into_iter()
                    .filter_map(|(rows, sign)| Some((rows?, sign)))
                {
                    add_terms(
                        &mut scores,
                        sign,
                        &linalg::product(rows.as_ref(), widened.as_ref().subrows(0, p)),
                        derivatives,
                        matrices,
                    );
                    let squares = || Mat::from_fn(rows.nrows(), p, |i, j| rows[(i, j)].powi(2));
                    extra.iter().for_each(|extra| {
                        linalg::add_product(
                            scores.as_mut(),
                            sign * std::f64::consts::FRAC_1_SQRT_2,
                            squares().as_ref(),
                            extra.as_ref(),
                        )
                    });
                }
                for d in derivatives.iter().filter(|_| about_model) {
                    scores
                        .col_as_slice_mut(d.parameter)
                        .iter_mut()
                        .for_each(|score| *score -= d.factor * widened[(d.x, d.y)]);
                }
                (0..q).for_each(|j| sums[j] += sum_about(scores.col_as_slice(j), 0.0));
                linalg::add_gram_lower(meat.as_mut(), weight, scores.as_ref());
            })?;
            if !about_model {
                linalg::add_gram_lower(meat.as_mut(), -weight / target.n, linalg::column(&sums).transpose());
            }
        }
        linalg::mirror_lower(&mut meat);
        Ok(meat)
    }
}

/// Adds up the columns of derivatives that share a parameter.
pub fn by_parameter(columns: &Matrix, derivatives: &[Derivative], q: usize) -> Matrix {
    let mut out = Mat::zeros(columns.nrows(), q);
    derivatives
        .iter()
        .enumerate()
        .for_each(|(at, d)| add_scaled(out.col_as_slice_mut(d.parameter), 1.0, columns.col_as_slice(at)));
    out
}

/// FIML's scores. A pattern's weight matrix is the full one less a term of rank its number of missing values.
fn incomplete_scores(
    patterns: &Patterns,
    matrices: &Matrices,
    precision: &Matrix,
    widened: &Matrix,
    derivatives: &[Derivative],
    q: usize,
    mut visit: impl FnMut(Matrix),
) -> Result<()> {
    for chunk in runtime::ranges(patterns.patterns.len(), CHUNK) {
        runtime::checkpoint()?;
        let mut expected: Vec<(usize, Vec<f64>)> = Vec::new();
        let filled = patterns.walk(chunk, &matrices.mean(), precision, |missing, conditional, _, rows| {
            let mut centre = vec![0.0; q];
            for d in derivatives.iter().filter(|d| d.factor != 0.0) {
                let (x, y, m) = (widened.col_as_slice(d.x), widened.col_as_slice(d.y), missing.len());
                let lost: f64 = (0..m)
                    .map(|a| {
                        x[missing[a]] * (0..m).map(|b| conditional[a * m + b] * y[missing[b]]).sum::<f64>()
                    })
                    .sum();
                centre[d.parameter] += d.factor * (x[d.y] - lost);
            }
            expected.push((rows.ncols(), centre));
        });
        let filled = filled.ok_or_else(|| {
            error!(Internal, "a pattern's covariance is not positive definite at the minimum")
        })?;
        let centres: Vec<&Vec<f64>> =
            expected.iter().flat_map(|(count, centre)| std::iter::repeat_n(centre, *count)).collect();
        let mut scores = Mat::from_fn(centres.len(), q, |row, j| -centres[row][j]);
        add_terms(
            &mut scores,
            1.0,
            &linalg::product(filled.transpose(), widened.as_ref().subrows(0, filled.nrows())),
            derivatives,
            matrices,
        );
        visit(scores);
    }
    Ok(())
}
