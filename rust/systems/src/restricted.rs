//! Normal equations under linear restrictions.

use nalgebra::{DMatrix, DVector};
use pacm_core::linalg::{Cholesky, Matrix, SINGULAR, dependent_columns};

pub enum Failure {
    /// These coefficients cannot be told apart.
    Singular(Vec<usize>),
    /// This restriction contradicts the earlier ones.
    Contradiction(usize),
}

pub struct Restricted {
    pub solution: DVector<f64>,
    /// The inverse of the normal matrix within the restrictions.
    pub inverse: DMatrix<f64>,
    /// Whether each restriction adds to the earlier ones.
    pub independent: Vec<bool>,
}

fn to_faer(a: &DMatrix<f64>) -> Matrix {
    Matrix::from_fn(a.nrows(), a.ncols(), |i, j| a[(i, j)])
}

/// Inverts a symmetric matrix whose entries are of order 1. Estimated construct covariances need
/// not be positive definite, so an indefinite matrix is accepted.
pub fn invert(a: &DMatrix<f64>) -> Result<DMatrix<f64>, Failure> {
    if a.is_empty() {
        return Ok(a.clone());
    }
    if a.nrows() > 32
        && a.diagonal().min() > SINGULAR
        && let Some(factor) = Cholesky::regular(to_faer(a))
    {
        let inverse = factor.inverse();
        return Ok(DMatrix::from_fn(a.nrows(), a.ncols(), |i, j| inverse[(i, j)]));
    }
    let factors = a.clone().full_piv_lu();
    let regular = factors.u().diagonal().iter().all(|pivot| pivot.abs() > SINGULAR);
    regular.then(|| factors.try_inverse()).flatten().ok_or_else(|| {
        let mut cleaned = to_faer(a);
        (0..a.nrows()).filter(|&i| a[(i, i)] <= SINGULAR).for_each(|i| cleaned[(i, i)] = 0.0);
        Failure::Singular(dependent_columns(&cleaned, 1e3 * SINGULAR))
    })
}

/// Solves `normal * b = right` subject to `row . b = value` for each restriction. `units` are the
/// coefficients' natural sizes, which make the rank decision free of scale.
pub fn solve(
    normal: DMatrix<f64>,
    right: DVector<f64>,
    units: &DVector<f64>,
    restrictions: &[(DVector<f64>, f64)],
) -> Result<Restricted, Failure> {
    let (q, outer) = (right.len(), units * units.transpose());
    let (normal, right) = (normal.component_mul(&outer), right.component_mul(units));
    let (mut basis, mut independent) = (Vec::<(DVector<f64>, f64)>::new(), Vec::new());
    for (index, (row, value)) in restrictions.iter().enumerate() {
        let row = row.component_mul(units);
        let length = row.norm().max(f64::MIN_POSITIVE);
        let (mut row, mut value) = (row / length, value / length);
        let size = value.abs();
        for (earlier, level) in &basis {
            let overlap = earlier.dot(&row);
            row.axpy(-overlap, earlier, 1.0);
            value -= overlap * level;
        }
        let rest = row.norm();
        independent.push(rest > 1e-12);
        if rest > 1e-12 {
            basis.push((row / rest, value / rest));
        } else if value.abs() > 1e-8 * (1.0 + size) {
            return Err(Failure::Contradiction(index));
        }
    }
    let (mut particular, mut free) = (DVector::zeros(q), DMatrix::identity(q, q));
    for (row, value) in &basis {
        particular.axpy(*value, row, 1.0);
        free.ger(-1.0, row, row, 1.0);
    }
    let inverse = match basis.len() {
        0 => invert(&normal)?,
        _ => &free * invert(&(&free * &normal * &free + DMatrix::identity(q, q) - &free))? * &free,
    };
    let solution = &particular + &inverse * (right - normal * &particular);
    Ok(Restricted {
        solution: solution.component_mul(units),
        inverse: inverse.component_mul(&outer),
        independent,
    })
}
