//! Runs Rust work without the GIL, watching for Ctrl-C, and raises its errors as pacm's.

use std::sync::LazyLock;

use pacm_core::{Error, ErrorKind, runtime};
use pyo3::exceptions::PyKeyboardInterrupt;
use pyo3::prelude::*;

pyo3::import_exception!(pacm.errors, PacmError);
pyo3::import_exception!(pacm.errors, ModelError);
pyo3::import_exception!(pacm.errors, DataError);
pyo3::import_exception!(pacm.errors, IdentificationError);

/// Jobs of fewer operations than this end before a thread could be woken.
const BRIEF: f64 = 3e5;

static CORES: LazyLock<usize> = LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));

pub fn raise(error: Error) -> PyErr {
    match error.kind {
        ErrorKind::Model => ModelError::new_err(error.message),
        ErrorKind::Data => DataError::new_err(error.message),
        ErrorKind::Identification => IdentificationError::new_err(error.message),
        ErrorKind::Cancelled => PyKeyboardInterrupt::new_err(()),
        ErrorKind::Internal => PacmError::new_err(error.message),
    }
}

/// How to run a job: its rough number of operations, and the cap on threads.
#[derive(Clone, Copy)]
pub struct Runner {
    pub work: f64,
    pub threads: Option<usize>,
}

impl Runner {
    pub const BRIEF: Self = Self { work: 0.0, threads: None };

    pub fn long(threads: Option<usize>) -> Self {
        Self { work: f64::INFINITY, threads }
    }

    pub fn run<T: Send>(self, py: Python, job: impl FnOnce() -> pacm_core::Result<T> + Send) -> PyResult<T> {
        self.run_with_progress(py, None, job)
    }

    /// `progress` is called now and then with the units of work done.
    pub fn run_with_progress<T: Send>(
        self,
        py: Python,
        progress: Option<&Py<PyAny>>,
        job: impl FnOnce() -> pacm_core::Result<T> + Send,
    ) -> PyResult<T> {
        let mut interruption = None;
        let outcome = py.detach(|| {
            if self.work < BRIEF {
                return runtime::run_inline(job);
            }
            let watch = |done: usize| {
                let report = |py: Python| {
                    py.check_signals().and_then(|()| {
                        progress.map_or(Ok(()), |progress| progress.call1(py, (done,)).map(drop))
                    })
                };
                interruption = Python::try_attach(report).and_then(Result::err);
                interruption.is_none()
            };
            runtime::run(self.threads.map_or(*CORES, |threads| threads.min(4 * *CORES)), watch, job)
        });
        interruption.map_or_else(|| outcome.map_err(raise), Err)
    }
}
