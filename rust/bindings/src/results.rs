//! Results that follow from a table and its values.

use std::sync::Arc;

use numpy::{IntoPyArray, PyReadonlyArray1, PyReadonlyArray2};
use pacm_engine::Se;
use pacm_engine::scoring::{Goal, Scoring};
use pacm_engine::spread::Spread;
use pacm_model::solution::Stored;
use pacm_model::standardize::{Scale, Standardizer};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::convert::{Array, Columns, Vector, array, frame, inference, matrix, vector};
use crate::data::Rows;
use crate::fit::Fitted;
use crate::model::Table;
use crate::run::{DataError, Runner};

#[pyclass(frozen, module = "pacm._native")]
pub struct Results {
    inner: pacm_engine::Results,
    runner: Runner,
}

fn scale(name: &str) -> Scale {
    match name {
        "std_all" => Scale::All,
        "std_lv" => Scale::Latent,
        _ => Scale::Raw,
    }
}

fn goal(name: &str) -> Goal {
    match name {
        "regression" | "bartlett" => Goal::Scores { bartlett: name == "bartlett" },
        _ => Goal::Outcomes { direct: name == "direct" },
    }
}

type RowPairs = Vec<(usize, usize)>;

impl Results {
    fn with(&self, spread: Spread, runner: Runner) -> Self {
        Self { inner: pacm_engine::Results { spread, ..self.inner.clone() }, runner }
    }
}

#[pymethods]
impl Results {
    #[new]
    #[pyo3(signature = (table, values, df, level, threads=None))]
    fn new(
        table: &Table,
        values: PyReadonlyArray1<f64>,
        df: Option<PyReadonlyArray1<f64>>,
        level: f64,
        threads: Option<usize>,
    ) -> PyResult<Self> {
        let (values, df) = (vector(&values), df.as_ref().map(vector));
        if values.len() < table.0.slots() || df.as_ref().is_some_and(|df| df.len() != table.0.rows.len()) {
            return Err(DataError::new_err("the values do not belong to the model."));
        }
        let runner = Runner { work: (table.0.rows.len() as f64).powi(3), threads };
        Ok(Self {
            inner: pacm_engine::Results {
                table: table.0.clone(),
                values: Arc::new(values),
                spread: Spread::Unknown,
                df,
                level,
            },
            runner,
        })
    }

    fn with_analytic(&self, py: Python, fitted: &Fitted, se: &str) -> PyResult<Self> {
        let se = [("robust", Se::Robust), ("regression", Se::Regression)]
            .into_iter()
            .find(|entry| entry.0 == se)
            .map_or(Se::Standard, |entry| entry.1);
        let uncertainty = fitted.runner.run(py, || fitted.inner.uncertainty(se))?;
        Ok(self.with(uncertainty.map_or(Spread::Unknown, Spread::Analytic), fitted.runner))
    }

    /// With the covariance matrix of `varying_slots`.
    fn with_covariance(&self, covariance: PyReadonlyArray2<f64>) -> Self {
        self.with(
            Spread::Analytic(Arc::new(Stored::new(
                &self.inner.varying_slots(),
                self.inner.values.len(),
                matrix(&covariance),
            ))),
            self.runner,
        )
    }

    /// With the successful resamples as columns; jackknife ones alone if there is no bootstrap.
    fn with_draws(
        &self,
        bootstrap: Option<PyReadonlyArray2<f64>>,
        jackknife: Option<PyReadonlyArray2<f64>>,
        bca: bool,
    ) -> Self {
        let spread = match [bootstrap, jackknife].map(|draws| draws.map(|draws| Arc::new(matrix(&draws)))) {
            [Some(draws), jackknife] => Spread::Bootstrap { draws, bca, jackknife },
            [None, jackknife] => jackknife.map_or(Spread::Unknown, Spread::Jackknife),
        };
        self.with(spread, Runner::long(self.runner.threads))
    }

    fn parameters<'py>(&self, py: Python<'py>, on: &str) -> PyResult<Bound<'py, PyDict>> {
        let runner = if matches!(self.inner.spread, Spread::Unknown) { Runner::BRIEF } else { self.runner };
        inference(py, runner.run(py, || self.inner.parameters(scale(on)))?)
    }

    fn rescaled<'py>(&self, py: Python<'py>, on: &str) -> PyResult<Vector<'py>> {
        Runner { work: 20.0 * self.inner.table.rows.len() as f64, ..self.runner }
            .run(py, || Ok(Standardizer::new(&self.inner.table, scale(on)).values(&self.inner.values)))
            .map(|values| values.into_pyarray(py))
    }

    fn rescale_draws<'py>(
        &self,
        py: Python<'py>,
        draws: PyReadonlyArray2<f64>,
        on: &str,
    ) -> PyResult<Array<'py>> {
        let draws = matrix(&draws);
        array(py, Runner::BRIEF.run(py, || Ok(self.inner.rescale_draws(&draws, scale(on))))?)
    }

    fn varying_slots(&self) -> Vec<usize> {
        self.inner.varying_slots()
    }

    fn covariance<'py>(&self, py: Python<'py>, slots: Vec<usize>) -> PyResult<Array<'py>> {
        array(py, self.runner.run(py, || self.inner.covariance(&slots))?)
    }

    fn extras<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        inference(py, self.runner.run(py, || self.inner.extras())?)
    }

    fn effects<'py>(
        &self,
        py: Python<'py>,
        group: usize,
        standardized: bool,
        composites: Option<PyReadonlyArray2<f64>>,
    ) -> PyResult<Columns<'py>> {
        let composites = composites.as_ref().map(matrix);
        frame(py, self.runner.run(py, || self.inner.effects(group, standardized, composites.as_ref()))?)
    }

    fn stability(&self, py: Python, group: usize) -> PyResult<(f64, String)> {
        self.runner.run(py, || self.inner.stability(group))
    }

    fn routes<'py>(
        &self,
        py: Python<'py>,
        group: usize,
        cause: &str,
        outcome: &str,
        standardized: bool,
    ) -> PyResult<Columns<'py>> {
        frame(
            py,
            Runner::long(self.runner.threads)
                .run(py, || self.inner.routes(group, cause, outcome, standardized))?,
        )
    }

    fn wald(&self, py: Python, text: &str) -> PyResult<(f64, f64, f64)> {
        self.runner.run(py, || self.inner.wald(text))
    }

    fn group_differences<'py>(&self, py: Python<'py>) -> PyResult<(RowPairs, Bound<'py, PyDict>)> {
        let (pairs, found) = self.runner.run(py, || self.inner.group_differences())?;
        Ok((pairs, inference(py, found)?))
    }

    /// The variables that scoring reads, and those that it gives.
    fn scoring_variables(&self, py: Python, group: usize, what: &str) -> PyResult<(Vec<usize>, Vec<usize>)> {
        Runner::BRIEF.run(py, || {
            Scoring {
                table: &self.inner.table,
                group,
                values: &self.inner.values,
                mean: &[],
                sd: &[],
                goal: goal(what),
            }
            .variables()
        })
    }

    fn score<'py>(
        &self,
        rows: &Bound<'py, Rows>,
        group: usize,
        what: &str,
        mean: Vec<f64>,
        sd: Vec<f64>,
    ) -> PyResult<Array<'py>> {
        let (scoring, view) = (
            Scoring {
                table: &self.inner.table,
                group,
                values: &self.inner.values,
                mean: &mean,
                sd: &sd,
                goal: goal(what),
            },
            &rows.get().0,
        );
        let runner = Runner {
            work: self.runner.work + 10.0 * view.count() as f64 * view.width() as f64,
            ..self.runner
        };
        array(rows.py(), runner.run(rows.py(), || scoring.apply(view))?)
    }
}

/// Normal rows with mean zero and the given covariances.
#[pyfunction]
pub fn normal_rows<'py>(
    py: Python<'py>,
    cov: PyReadonlyArray2<f64>,
    names: Vec<String>,
    n: usize,
    seed: u64,
    group: usize,
) -> PyResult<Array<'py>> {
    let cov = matrix(&cov);
    array(
        py,
        Runner::long(None)
            .run(py, || pacm_engine::simulate::from_covariances(cov, &names, n, seed, group))?,
    )
}
