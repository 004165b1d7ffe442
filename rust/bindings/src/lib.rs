//! The extension module `pacm._native`. Each function converts, releases the GIL, calls and converts back.

#[cfg(target_os = "linux")]
mod allocator;
mod convert;
mod cosan;
mod data;
mod fit;
mod model;
mod nested;
mod results;
mod run;

use pyo3::prelude::*;

#[pymodule]
mod _native {
    #[pymodule_export]
    use crate::cosan::fit_cosan;
    #[pymodule_export]
    use crate::data::{Accumulator, Moments, Rows};
    #[pymodule_export]
    use crate::fit::Fitted;
    #[pymodule_export]
    use crate::model::{Spec, Table, suggestion};
    #[pymodule_export]
    use crate::nested::{chi_square_tail, f_tail, independent_coefficients, restrictions};
    #[pymodule_export]
    use crate::results::{Results, normal_rows};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    #[pymodule_init]
    fn quiet_panics(_module: &pyo3::Bound<'_, pyo3::types::PyModule>) -> pyo3::PyResult<()> {
        // A panic is reported as a `PacmError`; this hook serves this library alone.
        if std::env::var_os("RUST_BACKTRACE").is_none() {
            std::panic::set_hook(Box::new(|_| {}));
        }
        Ok(())
    }
}
