//! Regressions on instruments, from covariances.

use nalgebra::{DMatrix, DVector};
use pacm_core::sparse::Sparse;
use pacm_core::{Result, error};
use pacm_model::Table;

use crate::restricted::{self, Failure};

/// The covariance of two variables of the table.
pub type Covariance<'a> = &'a dyn Fn(usize, usize) -> f64;

/// The least-squares fit of each of `targets` on `instruments`, as forms.
pub fn project(
    table: &Table,
    cov: Covariance,
    instruments: &[usize],
    targets: &[usize],
) -> Result<Vec<Sparse>> {
    let sd: Vec<f64> = instruments.iter().map(|&z| cov(z, z).sqrt()).collect();
    let correlations =
        DMatrix::from_fn(sd.len(), sd.len(), |i, j| cov(instruments[i], instruments[j]) / (sd[i] * sd[j]));
    let inverse = restricted::invert(&correlations).map_err(|failure| {
        let culprits = if let Failure::Singular(set) = failure { set } else { Vec::new() };
        error!(
            Data,
            "the instruments {} are collinear. Drop one of them.",
            table.spell(culprits.into_iter().map(|i| instruments[i]))
        )
    })?;
    let fit = |&target: &usize| {
        let weights = &inverse * DVector::from_fn(sd.len(), |i, _| cov(instruments[i], target) / sd[i]);
        (0..sd.len()).map(|i| (instruments[i], weights[i] / sd[i])).collect()
    };
    Ok(targets.iter().map(fit).collect())
}
