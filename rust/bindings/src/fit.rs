//! A fit, and the results that depend on its estimator.

use std::sync::Arc;

use numpy::IntoPyArray;
use pacm_engine::resample::Kind;
use pacm_engine::{Job, Method, Source};
use pacm_ml::{Estimator, Test};
use pacm_pls::Scheme;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::convert::{Array, Columns, Vector, array, frame};
use crate::data::{Moments, Rows, missing};
use crate::model::Table;
use crate::run::Runner;

/// The estimator's options, checked in Python.
#[derive(FromPyObject)]
struct Settings {
    method: String,
    missing: String,
    stage2: Option<String>,
    wishart: bool,
    scheme: String,
    ridge: f64,
    max_iterations: usize,
    instruments: pacm_systems::Instruments,
    threads: Option<usize>,
}

impl Settings {
    fn method(self, levels: &Arc<Vec<Vec<f64>>>) -> PyResult<Method> {
        let ml = |estimator, test| {
            Method::Ml(
                pacm_ml::Options {
                    estimator,
                    wishart: self.wishart,
                    fiml: self.missing == "fiml",
                    levels: levels.clone(),
                },
                test,
            )
        };
        Ok(match self.method.as_str() {
            name @ ("wpacm" | "pacm") => Method::Pacm(pacm_stages::Options {
                weighted: name == "wpacm",
                stage2: self.stage2.as_deref().and_then(pacm_systems::Estimator::named),
            }),
            "ml" => ml(Estimator::Ml, Test::Standard),
            "mlm" => ml(Estimator::Ml, Test::SatorraBentler),
            "mlr" => ml(Estimator::Ml, Test::YuanBentler),
            "gls" => ml(Estimator::Gls, Test::Standard),
            "uls" => ml(Estimator::Uls, Test::Standard),
            "wls" => ml(Estimator::Wls, Test::Standard),
            "dwls" => ml(Estimator::Dwls, Test::Standard),
            "wlsmv" => ml(Estimator::Dwls, Test::ScaledShifted),
            name @ ("pls" | "plsc") => {
                let scheme = match self.scheme.as_str() {
                    "centroid" => Scheme::Centroid,
                    "factorial" => Scheme::Factorial,
                    _ => Scheme::Path,
                };
                Method::Pls(pacm_pls::Options {
                    scheme,
                    consistent: name == "plsc",
                    ridge: self.ridge,
                    tolerance: 1e-10,
                    max_iterations: self.max_iterations,
                })
            }
            name => Method::System(
                pacm_systems::Estimator::named(name).ok_or_else(|| PyValueError::new_err(name.to_owned()))?,
                self.instruments,
            ),
        })
    }
}

#[pyclass(frozen, module = "pacm._native")]
pub struct Fitted {
    pub inner: pacm_engine::Fitted,
    pub runner: Runner,
}

#[pymethods]
impl Fitted {
    /// `sources` holds one `Rows` or `Moments` for each group; `levels` each variable's categories, if any is ordered.
    #[new]
    fn new(
        table: &Bound<Table>,
        sources: Vec<Bound<PyAny>>,
        settings: Settings,
        levels: Vec<Vec<f64>>,
        group_labels: Vec<String>,
    ) -> PyResult<Self> {
        let source = |source: &Bound<PyAny>| match source.cast::<Rows>() {
            Ok(rows) => Ok(Source::Rows(rows.get().0.clone())),
            Err(_) => Ok(Source::Moments(source.cast::<Moments>()?.get().0.clone())),
        };
        let (sources, shape) = (sources.iter().map(source).collect::<PyResult<Vec<_>>>()?, &table.get().0);
        let rows: usize =
            sources.iter().map(|source| if let Source::Rows(rows) = source { rows.count() } else { 0 }).sum();
        let by_row = if levels.is_empty() && settings.missing != "fiml" { 1.0 } else { 100.0 };
        let work = by_row * rows as f64 * (shape.observed as f64).powi(2) + (shape.rows.len() as f64).powi(3);
        let (runner, levels) = (Runner { work, threads: settings.threads }, Arc::new(levels));
        let job = Job {
            table: shape.clone(),
            missing: missing(&settings.missing)?,
            method: settings.method(&levels)?,
            levels,
            group_labels,
        };
        runner
            .run(table.py(), || pacm_engine::Fitted::new(Arc::new(job), sources))
            .map(|inner| Self { inner, runner })
    }

    /// Whether it converged, its iterations, its warnings, each group's n, and stage 2's estimator.
    fn outcome(&self) -> (bool, usize, Vec<String>, Vec<f64>, Option<&'static str>) {
        let solution = &self.inner.solution;
        (
            solution.converged,
            solution.iterations,
            solution.warnings.clone(),
            self.inner.samples.iter().map(|sample| sample.n).collect(),
            self.inner.stage2(),
        )
    }

    /// The solution's values; with `extras`, followed by the further statistics that resamples carry.
    fn values<'py>(&self, py: Python<'py>, extras: bool) -> PyResult<Vector<'py>> {
        Ok(if extras {
            self.runner.run(py, || self.inner.statistics())?
        } else {
            self.inner.solution.values.clone()
        }
        .into_pyarray(py))
    }

    fn scoring_values<'py>(&self, py: Python<'py>) -> PyResult<Vector<'py>> {
        Runner::BRIEF.run(py, || self.inner.scoring_values()).map(|values| values.into_pyarray(py))
    }

    fn degrees_of_freedom<'py>(&self, py: Python<'py>) -> Option<Vector<'py>> {
        self.inner.degrees_of_freedom().map(|df| df.into_pyarray(py))
    }

    /// Each group's means, if known, and standard deviations.
    fn margins<'py>(&self, py: Python<'py>) -> Vec<(Option<Vector<'py>>, Vector<'py>)> {
        self.inner
            .samples
            .iter()
            .map(|sample| {
                (sample.mean.clone().map(|mean| mean.into_pyarray(py)), sample.sd.clone().into_pyarray(py))
            })
            .collect()
    }

    fn moments(&self, py: Python, group: usize) -> PyResult<Moments> {
        self.runner.run(py, || self.inner.moments(group)).map(Moments)
    }

    fn check_rows(&self, py: Python) -> PyResult<()> {
        self.runner.run(py, || self.inner.check_rows())
    }

    fn measures(&self, py: Python) -> PyResult<Vec<(&'static str, f64)>> {
        self.runner.run(py, || self.inner.measures())
    }

    fn r_squared(&self, py: Python) -> PyResult<(Vec<usize>, Vec<usize>, Vec<f64>)> {
        Runner::BRIEF.run(py, || self.inner.r_squared()).map(|shares| shares.into_iter().collect())
    }

    fn htmt<'py>(&self, py: Python<'py>) -> PyResult<Vector<'py>> {
        self.runner.run(py, || self.inner.htmt()).map(|ratios| ratios.into_pyarray(py))
    }

    fn matrix<'py>(&self, py: Python<'py>, name: &str, group: usize) -> PyResult<Option<Array<'py>>> {
        let found = self.runner.run(py, || match name {
            "observed" => self.inner.observed(group).map(Some),
            "implied" => self.inner.implied(group).map(Some),
            "constructs" => self.inner.construct_correlations(group).map(Some),
            "composites" => Ok(self.inner.composite_covariances(group)),
            _ => self.inner.residuals(group, name == "standardized").map(Some),
        })?;
        found.map(|matrix| array(py, matrix)).transpose()
    }

    fn frame<'py>(&self, py: Python<'py>, name: &str, group: usize) -> PyResult<Columns<'py>> {
        frame(
            py,
            self.runner.run(py, || {
                if name == "reliability" {
                    self.inner.reliability(group)
                } else {
                    self.inner.frame(name, group)
                }
            })?,
        )
    }

    fn regressions<'py>(
        &self,
        py: Python<'py>,
        group: usize,
    ) -> PyResult<(Vec<usize>, Vec<f64>, Array<'py>)> {
        let (rows, df, covariance) = self.runner.run(py, || self.inner.regressions(group))?;
        Ok((rows, df, array(py, covariance)?))
    }

    fn blindfold<'py>(&self, py: Python<'py>, group: usize, distance: usize) -> PyResult<Columns<'py>> {
        frame(py, Runner::long(self.runner.threads).run(py, || self.inner.blindfold(group, distance))?)
    }

    fn cross_validate<'py>(
        &self,
        py: Python<'py>,
        group: usize,
        folds: usize,
        seed: u64,
        direct: bool,
    ) -> PyResult<Columns<'py>> {
        frame(
            py,
            Runner::long(self.runner.threads)
                .run(py, || self.inner.cross_validate(group, folds, seed, direct))?,
        )
    }

    fn difference_scaling(&self, py: Python, nested: &Self, df: usize) -> PyResult<(f64, f64)> {
        self.runner.run(py, || self.inner.difference_scaling(&nested.inner, df))
    }

    fn jackknife_size(&self) -> usize {
        self.inner.jackknife_size()
    }

    /// One column for each resample from `start` to `stop`, and the reasons of those that failed.
    #[pyo3(signature = (kind, seed, start, stop, progress=None))]
    fn resample<'py>(
        &self,
        py: Python<'py>,
        kind: &str,
        seed: u64,
        start: usize,
        stop: usize,
        progress: Option<Py<PyAny>>,
    ) -> PyResult<(Array<'py>, Vec<String>)> {
        let kind = match kind {
            "jackknife" => Kind::Jackknife,
            "bollen_stine" => Kind::BollenStine,
            "permutation" => Kind::Permutation,
            _ => Kind::Bootstrap,
        };
        let batch = Runner::long(self.runner.threads)
            .run_with_progress(py, progress.as_ref(), || self.inner.resample(kind, seed, start..stop))?;
        Ok((array(py, batch.values)?, batch.failures))
    }
}
