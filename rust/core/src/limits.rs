//! Refuses a dense step that would exhaust memory, before it allocates.

use crate::{Result, bail};

const DEFAULT_GIGABYTES: f64 = 4.0;

/// Checks that a `rows` by `columns` matrix of doubles is within the limit.
pub fn dense(rows: usize, columns: usize, what: &str, alternative: &str) -> Result<()> {
    let gigabytes = rows as f64 * columns as f64 * 8e-9;
    if gigabytes < 1e-3 {
        return Ok(());
    }
    let stated = std::env::var("PACM_MATRIX_LIMIT_GB").ok().and_then(|text| text.parse().ok());
    let limit: f64 = stated.unwrap_or(DEFAULT_GIGABYTES);
    if gigabytes > limit {
        bail!(
            Data,
            "{what} would be a {rows} by {columns} matrix taking {gigabytes:.1} GB of memory, past the limit \
             of {limit} GB (the environment variable PACM_MATRIX_LIMIT_GB sets it). {alternative}"
        );
    }
    Ok(())
}
