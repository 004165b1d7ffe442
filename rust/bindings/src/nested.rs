//! Tests of nested fits.

use numpy::PyReadonlyArray2;
use pacm_engine::nested;
use pyo3::prelude::*;

use crate::convert::matrix;
use crate::run::Runner;

#[pyfunction]
pub fn independent_coefficients(py: Python, covariance: PyReadonlyArray2<f64>) -> PyResult<usize> {
    let covariance = matrix(&covariance);
    Runner::long(None).run(py, || nested::independent_coefficients(&covariance))
}

/// The Wald statistic, and whether a restriction involves each coefficient; `None` if not nested.
#[pyfunction]
pub fn restrictions(
    py: Python,
    gap: Vec<f64>,
    larger: PyReadonlyArray2<f64>,
    smaller: PyReadonlyArray2<f64>,
    units: Vec<f64>,
) -> PyResult<Option<(f64, Vec<bool>)>> {
    let (larger, smaller) = (matrix(&larger), matrix(&smaller));
    let found = Runner::long(None).run(py, || nested::restrictions(&gap, &larger, &smaller, &units))?;
    Ok(found.map(|found| (found.distance, found.touched)))
}

#[pyfunction]
pub fn chi_square_tail(x: f64, df: f64) -> f64 {
    pacm_core::dist::chi_square_tail(x, df)
}

#[pyfunction]
pub fn f_tail(f: f64, df1: f64, df2: f64) -> f64 {
    pacm_core::dist::f_tail(f, df1, df2)
}
