//! Between numpy's arrays and the core's matrices and frames.

use numpy::ndarray::{ArrayView2, ShapeBuilder};
use numpy::{IntoPyArray, PyArray1, PyArray2, PyReadonlyArray1, PyReadonlyArray2};
use pacm_core::frame::{Column, Frame};
use pacm_core::linalg::Matrix;
use pacm_engine::spread::Inference;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList};

pub type Vector<'py> = Bound<'py, PyArray1<f64>>;
/// A frame as a list of names and a list of columns, since a name may repeat.
pub type Columns<'py> = (Vec<String>, Vec<Bound<'py, PyAny>>);
pub type Array<'py> = Bound<'py, PyArray2<f64>>;

#[pyclass(frozen)]
struct Owner(Matrix);

/// Hands a matrix to numpy without a copy.
pub fn array(py: Python<'_>, matrix: Matrix) -> PyResult<Array<'_>> {
    if matrix.nrows() == 0 || matrix.ncols() == 0 {
        return Ok(PyArray2::zeros(py, (matrix.nrows(), matrix.ncols()), true));
    }
    let owner = Bound::new(py, Owner(matrix))?;
    let matrix = &owner.get().0;
    let shape = (matrix.nrows(), matrix.ncols()).strides((1, matrix.col_stride() as usize));
    // SAFETY: the view describes the matrix's own memory, which `owner` keeps alive and Rust never reads again.
    Ok(unsafe {
        PyArray2::borrow_from_array(
            &ArrayView2::from_shape_ptr(shape, matrix.as_ptr()),
            owner.clone().into_any(),
        )
    })
}

pub fn matrix(array: &PyReadonlyArray2<f64>) -> Matrix {
    let view = array.as_array();
    Matrix::from_fn(view.nrows(), view.ncols(), |i, j| view[(i, j)])
}

pub fn vector(array: &PyReadonlyArray1<f64>) -> Vec<f64> {
    array.as_array().to_vec()
}

pub fn frame(py: Python<'_>, frame: Frame) -> PyResult<Columns<'_>> {
    let column = |(name, column): (String, Column)| match column {
        Column::Text(cells) => Ok((name, PyList::new(py, cells)?.into_any())),
        Column::Number(cells) => Ok((name, cells.into_pyarray(py).into_any())),
    };
    frame.columns.into_iter().map(column).collect()
}

pub fn inference(py: Python<'_>, found: Inference) -> PyResult<Bound<'_, PyDict>> {
    let columns = PyDict::new(py);
    for (name, values) in [
        ("est", found.est),
        ("se", found.se),
        ("z", found.z),
        ("p", found.p),
        ("ci_lower", found.lower),
        ("ci_upper", found.upper),
    ] {
        columns.set_item(name, values.into_pyarray(py))?;
    }
    Ok(columns)
}
