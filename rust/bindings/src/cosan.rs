//! COSAN models.

use numpy::PyReadonlyArray2;
use pacm_engine::spread::Inference;
use pacm_ml::cosan::{self, Pattern};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::convert::{array, inference, matrix};
use crate::data::Moments;
use crate::run::Runner;

/// A matrix's fixed values, its free entries as (row, column, parameter), and whether it is inverted.
type GivenPattern<'py> = (PyReadonlyArray2<'py, f64>, Vec<(usize, usize, usize)>, bool);

#[pyfunction]
pub fn fit_cosan<'py>(
    py: Python<'py>,
    patterns: Vec<GivenPattern>,
    starts: Vec<f64>,
    moments: &Moments,
    names: Vec<String>,
    gls: bool,
    wishart: bool,
) -> PyResult<Bound<'py, PyDict>> {
    let patterns: Vec<Pattern> = patterns
        .into_iter()
        .map(|(fixed, free, inverse)| Pattern { fixed: matrix(&fixed), free, inverse })
        .collect();
    let found = Runner::long(None)
        .run(py, || cosan::fit(&patterns, &starts, &moments.0, &names, gls, f64::from(gls || wishart)))?;
    let parts = PyDict::new(py);
    parts
        .set_item("estimates", inference(py, Inference::normal(found.estimates, &found.covariance, 0.95))?)?;
    parts.set_item("covariance", array(py, found.covariance)?)?;
    parts.set_item("confounded", found.confounded)?;
    parts.set_item("implied", array(py, found.implied)?)?;
    parts.set_item("chisq", found.chi_square)?;
    parts.set_item("converged", found.converged)?;
    Ok(parts)
}
