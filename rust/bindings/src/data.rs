//! Rows, moments and accumulators.

use std::sync::Arc;

use numpy::{
    IntoPyArray, PyArrayDescrMethods, PyReadonlyArray1, PyReadonlyArray2, PyUntypedArray,
    PyUntypedArrayMethods,
};
use pacm_core::accumulator::{self, PairSums};
use pacm_core::extremes::Extremes;
use pacm_core::rows::{self, RawColumn};
use pacm_core::sample::Missing;
use pacm_core::scatter::Scatter;
use pacm_core::{bail, moments};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::convert::{Array, Vector, array, matrix, vector};
use crate::run::{DataError, Runner};

pub fn missing(name: &str) -> PyResult<Missing> {
    let known = [
        ("listwise", Missing::Listwise),
        ("pairwise", Missing::Pairwise),
        ("fiml", Missing::Fiml),
        ("mean", Missing::Mean),
    ];
    known
        .into_iter()
        .find(|entry| entry.0 == name)
        .map(|entry| entry.1)
        .ok_or_else(|| PyValueError::new_err(name.to_owned()))
}

/// The first column of a one- or two-dimensional array of floats.
fn raw_column(array: &Bound<PyUntypedArray>) -> PyResult<RawColumn> {
    let dtype = array.dtype();
    if dtype.kind() != b'f'
        || ![4, 8].contains(&dtype.itemsize())
        || dtype.is_native_byteorder() == Some(false)
        || !array.is_aligned()
    {
        return Err(DataError::new_err("the values must be aligned float32 or float64 numbers."));
    }
    // SAFETY: the object is a numpy array, so its header is valid.
    let start =
        unsafe { (*numpy::npyffi::_PyArray_GET_ITEM_DATA(array.as_array_ptr())).data }.cast_const().cast();
    Ok(RawColumn { start, stride: array.strides()[0], single_precision: dtype.itemsize() == 4 })
}

/// A borrowed view of numpy memory.
#[pyclass(frozen, module = "pacm._native")]
pub struct Rows(pub rows::Rows);

#[pymethods]
impl Rows {
    /// From a matrix with the positions of the wanted columns, or from a list of columns.
    #[new]
    #[pyo3(signature = (values, positions=None))]
    fn new(values: &Bound<PyAny>, positions: Option<PyReadonlyArray1<isize>>) -> PyResult<Self> {
        let invalid = || DataError::new_err("the columns must all have the same length, below 2^32.");
        let (columns, length, owner) = if let Ok(whole) = values.cast::<PyUntypedArray>() {
            let &[length, width] = whole.shape() else { return Err(invalid()) };
            let (first, step) = (raw_column(whole)?, whole.strides()[1]);
            let positions = positions
                .map_or_else(|| (0..width as isize).collect(), |positions| positions.as_array().to_vec());
            let column = |j: isize| {
                (0..width as isize)
                    .contains(&j)
                    .then(|| RawColumn { start: first.start.wrapping_offset(j * step), ..first })
                    .ok_or_else(invalid)
            };
            (
                positions.into_iter().map(column).collect::<PyResult<Vec<_>>>()?,
                length,
                vec![whole.clone().unbind()],
            )
        } else {
            let arrays: Vec<Bound<PyUntypedArray>> = values.extract()?;
            let length = arrays.first().map_or(0, |array| array.len());
            let column = |array: &Bound<PyUntypedArray>| {
                if array.shape() == [length] { raw_column(array) } else { Err(invalid()) }
            };
            (
                arrays.iter().map(column).collect::<PyResult<_>>()?,
                length,
                arrays.into_iter().map(Bound::unbind).collect(),
            )
        };
        u32::try_from(length).map_err(|_| invalid())?;
        // SAFETY: shapes, strides and alignment come from numpy, and `owner` keeps the arrays alive.
        Ok(Self(unsafe { rows::Rows::borrow(columns, length, Arc::new(owner)) }))
    }

    fn count(&self) -> usize {
        self.0.count()
    }

    /// A copy, and whether the original is read along its rows.
    fn copy<'py>(&self, py: Python<'py>) -> PyResult<(Array<'py>, bool)> {
        Ok((array(py, Runner::BRIEF.run(py, || Ok(self.0.to_matrix()))?)?, self.0.by_row()))
    }

    /// One view for each code from 0 to `count`; other codes are left out.
    fn split(&self, codes: PyReadonlyArray1<i64>, count: usize) -> Vec<Self> {
        let mut members = vec![Vec::new(); count];
        codes.as_array().iter().take(self.0.count()).enumerate().for_each(|(row, &code)| {
            members.get_mut(code as usize).into_iter().for_each(|rows| rows.push(row))
        });
        members.into_iter().map(|rows| Self(self.0.select(rows))).collect()
    }

    /// The distinct values of some columns over all `groups`.
    #[staticmethod]
    fn categories(
        py: Python,
        groups: Vec<Py<Self>>,
        columns: Vec<usize>,
        names: Vec<String>,
        rule: &str,
    ) -> PyResult<Vec<Vec<f64>>> {
        let (groups, rule): (Vec<_>, _) =
            (groups.iter().map(|rows| rows.get().0.clone()).collect(), missing(rule)?);
        Runner::BRIEF.run(py, || pacm_engine::categories(&groups, &columns, &names, rule))
    }
}

#[pyclass(frozen, module = "pacm._native")]
pub struct Moments(pub Arc<moments::Moments>);

#[pymethods]
impl Moments {
    /// Copies and checks a matrix. `source` has the variables' columns, and `positions` their rows.
    #[new]
    #[pyo3(signature = (source, positions, n, mean, names, counts=None, threads=None))]
    fn new(
        source: &Bound<Rows>,
        positions: Vec<usize>,
        n: f64,
        mean: Option<PyReadonlyArray1<f64>>,
        names: Vec<String>,
        counts: Option<PyReadonlyArray2<f64>>,
        threads: Option<usize>,
    ) -> PyResult<Self> {
        let (rows, mean, counts) = (&source.get().0, mean.as_ref().map(vector), counts.as_ref().map(matrix));
        let runner = Runner { work: (positions.len() as f64).powi(2), threads };
        runner
            .run(source.py(), || moments::Moments::from_matrix(rows, &positions, n, mean, counts, &names))
            .map(|moments| Self(Arc::new(moments)))
    }

    /// n, the means, the covariances and any pairwise counts.
    fn parts<'py>(
        &self,
        py: Python<'py>,
    ) -> PyResult<(f64, Option<Vector<'py>>, Array<'py>, Option<Array<'py>>)> {
        let counts = self.0.counts.clone().map(|counts| array(py, counts)).transpose()?;
        Ok((
            self.0.n,
            self.0.mean.clone().map(|mean| mean.into_pyarray(py)),
            array(py, self.0.cov.clone())?,
            counts,
        ))
    }
}

/// An accumulator's numbers: a count, some vectors and some matrices.
type Sums<V, M> = (f64, Vec<V>, Vec<M>);
type GivenSums<'py> = Sums<PyReadonlyArray1<'py, f64>, PyReadonlyArray2<'py, f64>>;

#[pyclass(frozen, module = "pacm._native")]
pub struct Accumulator(accumulator::Accumulator);

#[pymethods]
impl Accumulator {
    /// Restores what `state` gave.
    #[new]
    fn new(state: Vec<GivenSums>) -> PyResult<Self> {
        let broken = || DataError::new_err("the stored moments are damaged.");
        let mut parts = state.iter().map(|(n, vectors, matrices)| {
            (
                *n,
                vectors.iter().map(vector).collect::<Vec<_>>(),
                matrices.iter().map(matrix).collect::<Vec<_>>(),
            )
        });
        let (n, vectors, matrices) = parts.next().ok_or_else(broken)?;
        let ([origin, offset, low, high], [squares]) =
            (vectors.try_into().map_err(|_| broken())?, matrices.try_into().map_err(|_| broken())?);
        let pairs = |(n, vectors, matrices): Sums<Vec<f64>, pacm_core::linalg::Matrix>| {
            let ([origin, low, high], [counts, sums, products]) =
                (vectors.try_into().map_err(|_| broken())?, matrices.try_into().map_err(|_| broken())?);
            Ok::<_, PyErr>(PairSums { n, origin, counts, sums, products, extremes: Extremes { low, high } })
        };
        let complete = Scatter { n, origin, offset, squares, extremes: Extremes { low, high } };
        Ok(Self(accumulator::Accumulator { complete, incomplete: parts.next().map(pairs).transpose()? }))
    }

    fn state<'py>(&self, py: Python<'py>) -> PyResult<Vec<Sums<Vector<'py>, Array<'py>>>> {
        let whole = &self.0.complete;
        let complete = (
            whole.n,
            vec![&whole.origin, &whole.offset, &whole.extremes.low, &whole.extremes.high],
            vec![&whole.squares],
        );
        let incomplete = self.0.incomplete.as_ref().map(|sums| {
            (
                sums.n,
                vec![&sums.origin, &sums.extremes.low, &sums.extremes.high],
                vec![&sums.counts, &sums.sums, &sums.products],
            )
        });
        let convert = |(n, vectors, matrices): Sums<&Vec<f64>, &pacm_core::linalg::Matrix>| {
            Ok((
                n,
                vectors.into_iter().map(|values| values.clone().into_pyarray(py)).collect(),
                matrices.into_iter().map(|values| array(py, values.clone())).collect::<PyResult<_>>()?,
            ))
        };
        [complete].into_iter().chain(incomplete).map(convert).collect()
    }

    #[staticmethod]
    #[pyo3(signature = (rows, names, threads=None))]
    fn of(rows: &Bound<Rows>, names: Vec<String>, threads: Option<usize>) -> PyResult<Self> {
        let view = &rows.get().0;
        Runner { work: view.count() as f64 * (view.width() as f64).powi(2), threads }
            .run(rows.py(), || accumulator::Accumulator::of(view, &names))
            .map(Self)
    }

    fn merged(&self, py: Python, other: &Self) -> PyResult<Self> {
        Runner::BRIEF.run(py, || {
            let mut total = self.0.clone();
            total.merge(&other.0);
            Ok(Self(total))
        })
    }

    /// The rows seen, and the complete ones among them.
    fn counts(&self) -> (f64, f64) {
        (self.0.rows_seen(), self.0.complete.n)
    }

    /// The moments of some columns, named `names`, with any warning about suspicious values.
    fn moments(
        &self,
        py: Python,
        columns: Vec<usize>,
        names: Vec<String>,
        pairwise: bool,
        check: bool,
    ) -> PyResult<(Moments, Option<String>)> {
        Runner::BRIEF.run(py, || {
            let sums = self.0.incomplete.as_ref().map(|_| self.0.pair_sums());
            // Rows that lack only other columns are complete for these.
            let sums = sums.filter(|sums| pairwise || columns.iter().all(|&j| sums.counts[(j, j)] == sums.n));
            let (mut all, extremes) = sums.map_or_else(
                || (self.0.complete.clone().into_moments(), self.0.complete.extremes.clone()),
                |sums| (sums.moments(), sums.extremes),
            );
            let pick = |values: &[f64]| columns.iter().map(|&j| values[j]).collect();
            let extremes = Extremes { low: pick(&extremes.low), high: pick(&extremes.high) };
            if check && all.n < 2.0 {
                bail!(
                    Data,
                    "only {} of {} rows are complete; at least 2 are needed. Try missing=\"pairwise\".",
                    all.n,
                    self.0.rows_seen()
                );
            }
            if check {
                extremes.check(None, &names)?;
            }
            all.counts = all.counts.take().filter(|counts| columns.iter().any(|&j| counts[(j, j)] != all.n));
            let moments = all.subset(&columns);
            let warning = extremes.far_codes(&moments, &names);
            Ok((Moments(Arc::new(moments)), warning))
        })
    }
}
