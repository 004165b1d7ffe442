//! Linear predictions from a factor model: construct scores, and outcomes from their causes.

use faer::Mat;
use pacm_core::linalg::{self, Cholesky, Matrix};
use pacm_core::rows::Rows;
use pacm_core::{Result, error, runtime};
use pacm_model::Table;
use pacm_model::paths::{Matrices, Paths};

use crate::derivative::{gather, times_loadings};
use crate::loss::fiml::{conditional_covariance, fill};
use crate::precision::{Extension, Woodbury};

/// Up to this many variables, missing values are replaced by their conditional means.
const FILL_LIMIT: usize = 2000;

/// `intercepts + weights' (x - centre)`.
pub struct LinearMap {
    pub inputs: Vec<usize>,
    pub outputs: Vec<usize>,
    pub centre: Vec<f64>,
    pub weights: Matrix,
    pub intercepts: Vec<f64>,
    /// The inputs' inverse covariance, if missing values can be filled in.
    pub precision: Option<Matrix>,
    /// For Bartlett's scores, `Sigma^-1 Lambda`, `Lambda' Sigma^-1 Lambda` and C, since a row's own
    /// observed values decide its weights.
    pub unbiased: Option<[Matrix; 3]>,
}

/// Bartlett's scores from `Lambda' W d`, given `Lambda' W Lambda`. A factor with no information,
/// such as one of a higher order, is regressed on the others.
fn bartlett_mixing(information: &Matrix, inner_cov: &Matrix) -> Option<Matrix> {
    let all: Vec<usize> = (0..information.nrows()).collect();
    let measured: Vec<usize> =
        all.iter().copied().filter(|&m| information[(m, m)] * inner_cov[(m, m)].abs() > 1e-10).collect();
    let inverse = Cholesky::regular(linalg::select(information, &measured, &measured))?.inverse();
    let among =
        Cholesky::new(linalg::select(inner_cov, &measured, &measured)).filter(|_| measured.len() < all.len());
    let carry = among.map_or_else(
        || Mat::from_fn(measured.len(), all.len(), |a, m| f64::from(measured[a] == m)),
        |factor| factor.solve(linalg::select(inner_cov, &measured, &all)),
    );
    let part = linalg::product(inverse.as_ref(), carry.as_ref());
    Some(Mat::from_fn(all.len(), all.len(), |m, n| measured.binary_search(&m).map_or(0.0, |a| part[(a, n)])))
}

impl LinearMap {
    /// One row of outputs for each row of inputs; NaN where a needed value is missing.
    pub fn apply(&self, rows: &Rows) -> Result<Matrix> {
        let (mut out, mut conditional, mut pulls) = (
            Mat::from_fn(rows.count(), self.outputs.len(), |_, j| self.intercepts[j]),
            Vec::new(),
            Vec::new(),
        );
        for chunk in runtime::ranges(rows.count(), (4_000_000 / rows.width().max(1)).clamp(16, 4096)) {
            runtime::checkpoint()?;
            let (mut centred, mut lost) =
                (rows.map_rows(chunk.clone(), |j, x| x - self.centre[j]).transpose().to_owned(), Vec::new());
            for at in 0..chunk.len() {
                let row = centred.col_as_slice_mut(at);
                let missing: Vec<usize> = (0..row.len()).filter(|&j| !row[j].is_finite()).collect();
                match &self.precision {
                    Some(precision)
                        if missing.len() < row.len()
                            && conditional_covariance(precision, &missing, &mut conditional).is_some() =>
                    {
                        fill(row, precision, &missing, &conditional, &mut pulls);
                        if let Some([solved, information, inner_cov]) =
                            self.unbiased.as_ref().filter(|_| !missing.is_empty())
                        {
                            let side =
                                Mat::from_fn(solved.ncols(), missing.len(), |m, a| solved[(missing[a], m)]);
                            let left = information
                                - linalg::sandwich(
                                    side.as_ref(),
                                    faer::MatRef::from_column_major_slice(
                                        &conditional,
                                        missing.len(),
                                        missing.len(),
                                    ),
                                );
                            let scores = bartlett_mixing(&left, inner_cov).map(|mixing| {
                                linalg::transpose_times(&mixing, &linalg::transpose_times(solved, row))
                            });
                            (0..self.outputs.len()).for_each(|m| {
                                out[(chunk.start + at, m)] +=
                                    scores.as_ref().map_or(f64::NAN, |scores| scores[m])
                            });
                            row.fill(0.0);
                        }
                    }
                    _ => {
                        missing.iter().for_each(|&j| row[j] = 0.0);
                        lost.extend(
                            (0..self.outputs.len())
                                .filter(|&output| missing.iter().any(|&j| self.weights[(j, output)] != 0.0))
                                .map(|output| (chunk.start + at, output)),
                        );
                    }
                }
            }
            linalg::add_product(
                out.as_mut().subrows_mut(chunk.start, chunk.len()),
                1.0,
                centred.transpose(),
                self.weights.as_ref(),
            );
            lost.into_iter().for_each(|cell| out[cell] = f64::NAN);
        }
        Ok(out)
    }
}

fn not_positive_definite() -> pacm_core::Error {
    error!(
        Data,
        "the implied covariance matrix is not positive definite, so the model predicts nothing. See the fit's warnings."
    )
}

/// `Sigma^-1 Lambda`, and the inverse itself if it is small.
fn solve_loadings(paths: &Paths, matrices: &Matrices, values: &[f64]) -> Result<(Matrix, Option<Matrix>)> {
    if paths.observed <= FILL_LIMIT {
        let precision = Cholesky::new(matrices.covariance()).ok_or_else(not_positive_definite)?.inverse();
        return Ok((times_loadings(&precision, matrices), Some(precision)));
    }
    let variances = &paths.variances(values, matrices)[..paths.observed];
    let inverse = Woodbury::new(matrices, Extension::new(paths, matrices, variances), variances)
        .ok_or_else(not_positive_definite)?;
    Ok((inverse.times_loadings().as_ref().subcols(0, paths.inner.len()).to_owned(), None))
}

/// The implied means if the model has them, else the sample's.
fn centre(table: &Table, matrices: &Matrices, sample_mean: &[f64]) -> Vec<f64> {
    if table.has_means { matrices.mean() } else { sample_mean.to_vec() }
}

/// Regression scores are the constructs' conditional means; Bartlett's are unbiased for each row.
pub fn factor_scores(
    table: &Table,
    group: usize,
    values: &[f64],
    sample_mean: &[f64],
    bartlett: bool,
) -> Result<LinearMap> {
    let paths = Paths::new(table, group)?;
    let (matrices, latent) = (paths.require_matrices(values)?, table.names.len() - table.observed);
    let (solved, precision) = solve_loadings(&paths, &matrices, values)?;
    let information = bartlett.then(|| gather(&solved, &matrices));
    let mixing = information.as_ref().map_or(Some(matrices.inner_cov.clone()), |information| {
        bartlett_mixing(information, &matrices.inner_cov)
    });
    let mixing = mixing.ok_or_else(|| {
        error!(Model, "Bartlett scores need loadings of full rank. Use method=\"regression\".")
    })?;
    // Without a mean structure a construct's mean is what its covariates' means give it, as in lavaan.
    let covariates = table.exogenous.iter().filter(|&&x| {
        !table.has_means && !table.layout.standardized && paths.position[x] != pacm_model::spec::NONE
    });
    let level = |m: usize| {
        matrices.inner_mean[m]
            + covariates
                .clone()
                .map(|&x| matrices.total[(m, paths.position[x])] * sample_mean[x])
                .sum::<f64>()
    };
    Ok(LinearMap {
        inputs: (0..table.observed).collect(),
        outputs: paths.inner[..latent].to_vec(),
        centre: centre(table, &matrices, sample_mean),
        weights: linalg::product(solved.as_ref(), mixing.as_ref().subcols(0, latent)),
        intercepts: (0..latent).map(level).collect(),
        precision,
        unbiased: information.map(|information| [solved, information, matrices.inner_cov.clone()]),
    })
}

/// The observed variables that no regression reaches, and those that one does.
pub fn causes_and_outcomes(table: &Table) -> (Vec<usize>, Vec<usize>) {
    let mut effects = vec![Vec::new(); table.names.len()];
    table
        .rows_of(0)
        .filter_map(|entry| entry.1.arrow())
        .for_each(|(outcome, cause)| effects[cause].push(outcome));
    let regressed = table
        .rows_of(0)
        .filter(|entry| matches!(entry.1.op, pacm_model::Op::Regress | pacm_model::Op::Form))
        .map(|entry| entry.1.lhs);
    let reached = pacm_model::graph::reachable(&effects, regressed);
    (0..table.observed).filter(|&v| table.lines[v] > 0).partition(|&v| !reached[v])
}

/// The conditional means of the outcomes given the exogenous variables and their indicators.
pub fn predictions(table: &Table, group: usize, values: &[f64], sample_mean: &[f64]) -> Result<LinearMap> {
    let (inputs, outputs) = causes_and_outcomes(table);
    pacm_core::limits::dense(
        table.observed,
        table.observed,
        "The implied covariance matrix",
        "Predict from scores() instead.",
    )?;
    let matrices = Paths::new(table, group)?.require_matrices(values)?;
    let (sigma, mean) = (matrices.covariance(), centre(table, &matrices, sample_mean));
    let factor = Cholesky::new(linalg::select(&sigma, &inputs, &inputs)).ok_or_else(not_positive_definite)?;
    let pick = |variables: &[usize]| variables.iter().map(|&v| mean[v]).collect();
    Ok(LinearMap {
        centre: pick(&inputs),
        intercepts: pick(&outputs),
        weights: factor.solve(linalg::select(&sigma, &inputs, &outputs)),
        precision: None,
        unbiased: None,
        inputs,
        outputs,
    })
}
