//! Corrections of the chi-square for non-normal and ordered data.

use faer::Mat;
use pacm_core::linalg::{self, Cholesky, Matrix};
use pacm_core::sample::Sample;
use pacm_core::{Result, bail, error, limits, runtime};

use super::covariance::Errors;
use super::row_scores::{by_parameter, deviations, projection};
use crate::fit::MlFit;
use crate::loss::fiml::{Patterns, observed_precision};
use crate::loss::weighted::{MEMORY_ADVICE, covariates};
use crate::loss::{Loss, State, Target};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Test {
    Standard,
    SatorraBentler,
    /// In the form that Mplus gives it, as lavaan's MLR does.
    YuanBentler,
    ScaledShifted,
}

/// The corrected statistic is `chi-square / factor + shift`.
#[derive(Clone, Copy)]
pub struct Scaling {
    pub factor: f64,
    pub shift: f64,
}

impl Scaling {
    /// Matches the first two moments, from tr(U Gamma) and the trace of its square.
    fn shifted(df: f64, trace: f64, trace_of_square: f64) -> Self {
        let slope = (df / trace_of_square).sqrt();
        Self { factor: slope.recip(), shift: df - slope * trace }
    }
}

/// For each row, its product with the same row of `b`.
fn row_products(a: &Matrix, b: &Matrix) -> Vec<f64> {
    let mut sums = vec![0.0; a.nrows()];
    (0..a.ncols()).for_each(|j| {
        pacm_core::kernels::update(&mut sums, a.col_as_slice(j), b.col_as_slice(j), |sum, a, b| sum + a * b)
    });
    sums
}

/// tr(W Gamma) for the normal-theory weight of `precision`, given any fixed covariates.
fn fourth_moment_trace(
    sample: &Sample,
    precision: &Matrix,
    with_means: bool,
    fixed: Option<&Matrix>,
) -> Result<f64> {
    let (mut total, n) = (0.0, sample.n);
    deviations(sample, sample.mean.as_deref().unwrap_or_default(), |rows| {
        let weighted = linalg::product(rows.as_ref(), precision.as_ref());
        let (own, zero) = (row_products(&weighted, &rows), vec![0.0; rows.nrows()]);
        let (cross, fitted) = fixed.map_or((zero.clone(), zero), |projection| {
            let fitted = linalg::product(rows.as_ref(), projection.as_ref());
            (
                row_products(&weighted, &fitted),
                row_products(&linalg::product(fitted.as_ref(), precision.as_ref()), &fitted),
            )
        });
        for ((own, cross), fitted) in own.iter().zip(cross).zip(fitted) {
            total += 0.5 * (own * own - 2.0 * cross * cross + fitted * fitted)
                + f64::from(with_means) * (own - 2.0 * cross + fitted);
        }
    })?;
    let mut scatter = linalg::scaled(&sample.moments()?.cov, (n - 1.0) / n);
    if let Some(projection) = fixed {
        scatter -= linalg::product(scatter.as_ref(), projection.as_ref());
    }
    let relative = linalg::product(precision.as_ref(), scatter.as_ref());
    Ok(total / n - 0.5 * linalg::trace_of_product(&relative, &relative))
}

/// The saturated model's trace for complete `variables`, whose covariances are in `cov`.
fn complete_trace(sample: &Sample, cov: &Matrix, variables: &[usize], with_means: bool) -> Result<f64> {
    let Some(factor) =
        Cholesky::new(linalg::select(cov, variables, variables)).filter(|_| !variables.is_empty())
    else {
        return Ok(0.0);
    };
    let mut total = 0.0;
    deviations(sample, sample.mean.as_deref().unwrap_or_default(), |rows| {
        let white =
            factor.whiten(Mat::from_fn(variables.len(), rows.nrows(), |j, row| rows[(row, variables[j])]));
        let distances = (0..white.ncols())
            .map(|row| pacm_core::kernels::dot(white.col_as_slice(row), white.col_as_slice(row)));
        total += distances
            .map(|d| 0.5 * (d * d - 2.0 * d + variables.len() as f64) + f64::from(with_means) * d)
            .sum::<f64>();
    })?;
    Ok(total / sample.n)
}

/// The saturated model's trace of the inverse Hessian times the scores' outer product, with missing values.
fn incomplete_trace(patterns: &Patterns, target: &Target) -> Result<f64> {
    if let Some(&trace) = patterns.trace.get() {
        return Ok(trace);
    }
    let (saturated, p, n) =
        (patterns.saturated(&target.variances)?, target.variances.len(), patterns.data.ncols());
    let cells: Vec<(usize, usize)> =
        (0..p).flat_map(|j| (j..p).map(move |i| (i, j))).filter(|&cell| !target.cov[cell].is_nan()).collect();
    let (all, size) = (p * (p + 1) / 2, cells.len() + p);
    limits::dense(
        3 * (all + p),
        all + p,
        "The saturated model's information",
        "Use method=\"ml\" with se=\"robust\", which has no scaled test.",
    )?;
    let singular =
        || error!(Data, "the saturated model's information is singular, so there is no scaled test.");
    let precision = Cholesky::new(saturated.cov.clone()).ok_or_else(singular)?.inverse();
    let place = |i: usize, j: usize| i.min(j) * p - i.min(j) * (i.min(j) + 1) / 2 + i.max(j);
    // With W a row's weight and u = W d, the Hessian's entries are sums of W (u u' - W / 2) and W u.
    let (mut mixed, mut outer) = (Mat::zeros(all, all + p + 1), Mat::zeros(size, size));
    for chunk in runtime::ranges(patterns.patterns.len(), 256) {
        runtime::checkpoint()?;
        let (mut weights, mut sums, mut scores) =
            (Mat::zeros(all, chunk.len()), Mat::zeros(all + p + 1, chunk.len()), Vec::new());
        let mut at = 0;
        let walked = patterns.walk(chunk, &saturated.mean, &precision, |missing, conditional, _, rows| {
            let own = observed_precision(&precision, missing, conditional);
            let (pulls, sums) = (linalg::product(precision.as_ref(), rows), sums.col_as_slice_mut(at));
            let lower = || (0..p).flat_map(|j| (j..p).map(move |i| (i, j)));
            weights
                .col_as_slice_mut(at)
                .iter_mut()
                .zip(lower())
                .for_each(|(weight, cell)| *weight = own[cell]);
            for u in (0..pulls.ncols()).map(|row| pulls.col_as_slice(row)) {
                sums.iter_mut()
                    .zip(lower())
                    .for_each(|(sum, (i, j))| *sum += u[i] * u[j] - 0.5 * own[(i, j)]);
                sums[all..].iter_mut().zip(u.iter().chain(&[1.0])).for_each(|(sum, u)| *sum += u);
                scores.extend(cells.iter().map(|&(i, j)| u[i] * u[j] - own[(i, j)]).chain(u.iter().copied()));
            }
            at += 1;
        });
        walked.ok_or_else(singular)?;
        linalg::add_product(mixed.as_mut(), (n as f64).recip(), weights.as_ref(), sums.transpose());
        linalg::add_gram_lower(
            outer.as_mut(),
            (n as f64).recip(),
            faer::MatRef::from_row_major_slice(&scores, scores.len() / size, size),
        );
    }
    // Each covariance moves both of its cells, and each variance is counted as two cells too.
    let hessian = Mat::from_fn(size, size, |a, b| match (cells.get(a.max(b)), cells.get(a.min(b))) {
        (Some(&(i, j)), Some(&(k, l))) => [(i, k, j, l), (i, l, j, k), (j, k, i, l), (j, l, i, k)]
            .iter()
            .map(|&(r, s, t, u)| mixed[(place(r, s), place(t, u))])
            .sum(),
        (None, Some(&(k, l))) => {
            mixed[(place(a.max(b) - cells.len(), k), all + l)]
                + mixed[(place(a.max(b) - cells.len(), l), all + k)]
        }
        _ => mixed[(place(a - cells.len(), b - cells.len()), all + p)],
    });
    linalg::mirror_lower(&mut outer);
    let trace = linalg::inner(&Cholesky::new(hessian).ok_or_else(singular)?.inverse(), &outer);
    Ok(*patterns.trace.get_or_init(|| trace))
}

impl MlFit {
    /// Each group's weighted Jacobian, stacked.
    fn stacked_jacobian(&self) -> Result<Matrix> {
        let (objective, point) = (&self.objective, self.point(false)?);
        let mut parts = Vec::new();
        for (index, state) in point.states.iter().enumerate() {
            let (State::Weighted(state), Loss::Weighted(loss)) = (state, &objective.targets[index].loss)
            else {
                bail!(Model, "the scaled and shifted test needs a fit by wlsmv.");
            };
            let derivatives = &objective.groups[index].derivatives;
            parts.push(linalg::scaled(
                &loss.whiten(by_parameter(
                    &loss.jacobian(state, derivatives),
                    derivatives,
                    objective.parameters(),
                )),
                objective.share(index).sqrt(),
            ));
        }
        let height = parts[0].nrows();
        Ok(Mat::from_fn(height * parts.len(), objective.parameters(), |i, j| {
            parts[i / height][(i % height, j)]
        }))
    }

    /// An orthonormal basis of the weighted statistics that the model can move, with zero columns for constraints.
    pub(crate) fn tangent(&self) -> Result<Option<Matrix>> {
        let jacobian = self.stacked_jacobian()?;
        Ok(self.expected_root()?.map(|root| linalg::product(jacobian.as_ref(), root.transpose())))
    }

    /// For each group, a matrix whose Gram matrix is its weighted Gamma; and the coordinates of all their rows along `basis`.
    fn weighted_rows(&self, basis: &Matrix) -> (Vec<Matrix>, Matrix) {
        let whitened = |target: &Target| match &target.loss {
            Loss::Weighted(loss) => {
                loss.whiten(linalg::scaled_transpose(&loss.statistics.influence, target.n.sqrt()))
            }
            _ => Mat::new(),
        };
        let rows: Vec<Matrix> = self.objective.targets.iter().map(whitened).collect();
        let (mut along, mut start) = (Mat::zeros(basis.ncols(), rows.iter().map(Matrix::ncols).sum()), 0);
        for (group, rows) in rows.iter().enumerate() {
            linalg::add_product(
                along.as_mut().subcols_mut(start, rows.ncols()),
                1.0,
                basis.as_ref().subrows(group * rows.nrows(), rows.nrows()).transpose(),
                rows.as_ref(),
            );
            start += rows.ncols();
        }
        (rows, along)
    }

    /// With G the weighted Gamma and P the projection on the tangent, the traces of (I - P) G and of its square.
    fn residual_traces(&self) -> Result<(f64, f64)> {
        let Some(tangent) = self.tangent()? else { return Ok((f64::NAN, f64::NAN)) };
        let (rows, along) = self.weighted_rows(&tangent);
        let (inside, mut start) = (linalg::gram(along.transpose()), 0);
        let (mut trace, mut square) = (-linalg::inner(&along, &along), linalg::inner(&inside, &inside));
        for (rows, target) in rows.iter().zip(self.objective.targets.iter()) {
            let Loss::Weighted(loss) = &target.loss else { continue };
            let smaller = rows.nrows().min(rows.ncols());
            limits::dense(smaller, smaller, "The scaled test's products", MEMORY_ADVICE)?;
            let whole = loss.gamma_squares.get().copied().unwrap_or_else(|| {
                let gram =
                    linalg::gram(if rows.nrows() < rows.ncols() { rows.transpose() } else { rows.as_ref() });
                *loss.gamma_squares.get_or_init(|| linalg::inner(&gram, &gram))
            });
            let cross =
                linalg::product(rows.as_ref(), along.as_ref().subcols(start, rows.ncols()).transpose());
            (trace, square, start) = (
                trace + linalg::inner(rows, rows),
                square + whole - 2.0 * linalg::inner(&cross, &cross),
                start + rows.ncols(),
            );
        }
        Ok((trace, square))
    }

    pub(crate) fn scaling(&self, samples: &[Sample], test: Test, df: f64) -> Result<Scaling> {
        if df == 0.0 {
            return Ok(Scaling { factor: f64::NAN, shift: 0.0 });
        }
        if test == Test::ScaledShifted {
            return self.residual_traces().map(|(trace, square)| Scaling::shifted(df, trace, square));
        }
        let (objective, point, fixed) =
            (&self.objective, self.point(false)?, covariates(&self.objective.table));
        let (mut trace, with_means) = (0.0, objective.table.has_means);
        for ((target, state), sample) in objective.targets.iter().zip(&point.states).zip(samples) {
            let all: Vec<usize> = (0..target.variances.len()).collect();
            trace += match (state, &target.loss) {
                (State::Normal { weight, .. }, _) if test == Test::SatorraBentler => fourth_moment_trace(
                    sample,
                    &weight.dense(all.len()),
                    with_means,
                    projection(&target.cov, &fixed).as_ref(),
                )?,
                (_, Loss::Fiml(patterns)) => {
                    incomplete_trace(patterns, target)? - complete_trace(sample, &target.cov, &fixed, true)?
                }
                _ => {
                    complete_trace(sample, &target.cov, &all, with_means)?
                        - complete_trace(sample, &target.cov, &fixed, with_means)?
                }
            };
        }
        let (root, errors) = if test == Test::SatorraBentler {
            (self.expected_root()?, Errors::Sandwich)
        } else {
            (self.observed_root()?, Errors::HuberWhite)
        };
        let Some(root) = root else { return Ok(Scaling { factor: f64::NAN, shift: 0.0 }) };
        Ok(Scaling {
            factor: (trace
                - linalg::inner(&linalg::gram(root.as_ref().as_ref()), &self.meat(samples, errors)?))
                / df,
            shift: 0.0,
        })
    }

    /// The correction of the difference between a nested fit's chi-square and this one's (Satorra 2000).
    pub fn difference_scaling(&self, nested: &Self, df: usize) -> Result<Scaling> {
        let Some(tangent) = self.tangent()? else { return Ok(Scaling { factor: f64::NAN, shift: 0.0 }) };
        let kept = nested.tangent()?.filter(|kept| kept.nrows() == tangent.nrows()).ok_or_else(|| {
            error!(Model, "the fits are not nested, or the smaller has no standard errors.")
        })?;
        // The directions that the larger model has and the nested one lacks.
        let overlap = linalg::product(tangent.transpose(), kept.as_ref());
        let lacking = linalg::gram(tangent.as_ref()) - linalg::gram(overlap.transpose());
        let vectors = linalg::symmetric_eigen(&lacking)
            .ok_or_else(|| error!(Internal, "an eigendecomposition failed"))?
            .1;
        let along = self
            .weighted_rows(&linalg::product(
                tangent.as_ref(),
                vectors.as_ref().subcols(vectors.ncols() - df.min(vectors.ncols()), df.min(vectors.ncols())),
            ))
            .1;
        let inside = linalg::gram(along.transpose());
        Ok(Scaling::shifted(df as f64, linalg::inner(&along, &along), linalg::inner(&inside, &inside)))
    }
}
