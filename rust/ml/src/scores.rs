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
}

impl LinearMap {
    /// One row of outputs for each row of inputs; NaN where a needed value is missing.
    pub fn apply(&self, rows: &Rows) -> Result<Matrix> {
        let (mut out, mut conditional, mut pulls) = (Mat::from_fn(rows.count(), self.outputs.len(), |_, j| self.intercepts[j]), Vec::new(), Vec::new());
        for chunk in runtime::ranges(rows.count(), (4_000_000 / rows.width().max(1)).clamp(16, 4096)) {
            runtime::checkpoint()?;
            let (mut centred, mut lost) = (rows.map_rows(chunk.clone(), |j, x| x - self.centre[j]).transpose().to_owned(), Vec::new());
            for at in 0..chunk.len() {
                let row = centred.col_as_slice_mut(at);
                let missing: Vec<usize> = (0..row.len()).filter(|&j| !row[j].is_finite()).collect();
                match &self.precision {
                    Some(precision) if missing.len() < row.len() && conditional_covariance(precision, &missing, &mut conditional).is_some() => fill(row, precision, &missing, &conditional, &mut pulls),
                    _ => {
                        missing.iter().for_each(|&j| row[j] = 0.0);
                        lost.extend((0..self.outputs.len()).filter(|&output| missing.iter().any(|&j| self.weights[(j, output)] != 0.0)).map(|output| (chunk.start + at, output)));
                    }
                }
            }
            linalg::add_product(out.as_mut().subrows_mut(chunk.start, chunk.len()), 1.0, centred.transpose(), self.weights.as_ref());
            lost.into_iter().for_each(|cell| out[cell] = f64::NAN);
        }
        Ok(out)
    }
}

fn not_positive_definite() -> pacm_core::Error {
    error!(Data, "the implied covariance matrix is not positive definite, so the model predicts nothing. See the fit's warnings.")
}

/// `Sigma^-1 Lambda`, and the inverse itself if it is small.
fn solve_loadings(paths: &Paths, matrices: &Matrices, values: &[f64]) -> Result<(Matrix, Option<Matrix>)> {
    if paths.observed <= FILL_LIMIT {
        let precision = Cholesky::new(matrices.covariance()).ok_or_else(not_positive_definite)?.inverse();
        return Ok((times_loadings(&precision, matrices), Some(precision)));
    }
    let variances = &paths.variances(values, matrices)[..paths.observed];
    let inverse = Woodbury::new(matrices, Extension::new(paths, matrices, variances), variances).ok_or_else(not_positive_definite)?;
    Ok((inverse.times_loadings().as_ref().subcols(0, paths.inner.len()).to_owned(), None))
}

/// The implied means if the model has them, else the sample's.
fn centre(table: &Table, matrices: &Matrices, sample_mean: &[f64]) -> Vec<f64> {
    if table.has_means { matrices.mean() } else { sample_mean.to_vec() }
}

/// Regression scores are the constructs' conditional means; Bartlett's are unbiased for each row.
pub fn factor_scores(table: &Table, group: usize, values: &[f64], sample_mean: &[f64], bartlett: bool) -> Result<LinearMap> {
    let paths = Paths::new(table, group)?;
    let (matrices, latent) = (paths.require_matrices(values)?, table.names.len() - table.observed);
    let (solved, precision) = solve_loadings(&paths, &matrices, values)?;
    let mut mixing = matrices.inner_cov.clone();
    if bartlett {
        let (information, all): (Matrix, Vec<usize>) = (gather(&solved, &matrices), (0..paths.inner.len()).collect());
        let measured: Vec<usize> = all.iter().copied().filter(|&m| information[(m, m)] > 0.0).collect();
        let failure = || error!(Model, "Bartlett scores need loadings of full rank. Use method=\"regression\".");
        let inverse = Cholesky::regular(linalg::select(&information, &measured, &measured)).ok_or_else(failure)?.inverse();
        // A higher-order factor has no indicators of its own, so it is regressed on the other scores.
        let among = Cholesky::new(linalg::select(&mixing, &measured, &measured)).filter(|_| measured.len() < all.len());
        let carry = among.map_or_else(|| Mat::from_fn(measured.len(), all.len(), |a, m| f64::from(measured[a] == m)), |factor| factor.solve(linalg::select(&mixing, &measured, &all)));
        let part = linalg::product(inverse.as_ref(), carry.as_ref());
        mixing = Mat::from_fn(all.len(), all.len(), |m, n| measured.binary_search(&m).map_or(0.0, |a| part[(a, n)]));
    }
    Ok(LinearMap {
        inputs: (0..table.observed).collect(),
        outputs: paths.inner[..latent].to_vec(),
        centre: centre(table, &matrices, sample_mean),
        weights: linalg::product(solved.as_ref(), mixing.as_ref().subcols(0, latent)),
        intercepts: matrices.inner_mean[..latent].to_vec(),
        precision: precision.filter(|_| !bartlett),
    })
}

/// The observed variables that no regression reaches, and those that one does.
pub fn causes_and_outcomes(table: &Table) -> (Vec<usize>, Vec<usize>) {
    let mut effects = vec![Vec::new(); table.names.len()];
    table.rows_of(0).filter_map(|entry| entry.1.arrow()).for_each(|(outcome, cause)| effects[cause].push(outcome));
    let regressed = table.rows_of(0).filter(|entry| matches!(entry.1.op, pacm_model::Op::Regress | pacm_model::Op::Form)).map(|entry| entry.1.lhs);
    let reached = pacm_model::graph::reachable(&effects, regressed);
    (0..table.observed).filter(|&v| table.lines[v] > 0).partition(|&v| !reached[v])
}

/// The conditional means of the outcomes given the exogenous variables and their indicators.
pub fn predictions(table: &Table, group: usize, values: &[f64], sample_mean: &[f64]) -> Result<LinearMap> {
    let (inputs, outputs) = causes_and_outcomes(table);
    pacm_core::limits::dense(table.observed, table.observed, "The implied covariance matrix", "Predict from scores() instead.")?;
    let matrices = Paths::new(table, group)?.require_matrices(values)?;
    let (sigma, mean) = (matrices.covariance(), centre(table, &matrices, sample_mean));
    let factor = Cholesky::new(linalg::select(&sigma, &inputs, &inputs)).ok_or_else(not_positive_definite)?;
    let pick = |variables: &[usize]| variables.iter().map(|&v| mean[v]).collect();
    Ok(LinearMap { centre: pick(&inputs), intercepts: pick(&outputs), weights: factor.solve(linalg::select(&sigma, &inputs, &outputs)), precision: None, inputs, outputs })
}
