//! Warnings about solutions that no real variables could have.

use pacm_core::error::list;
use pacm_core::linalg::{Cholesky, dependent_columns, select};

use crate::paths::Paths;
use crate::standardize::{Scale, Standardizer};
use crate::table::Table;

/// A warning about negative variances in one group.
pub fn heywood_warning(table: &Table, group: usize, values: &[f64]) -> Option<String> {
    let is_negative = |&(index, row): &(usize, &crate::Row)| {
        row.is_variance() && values[index] < -1e-9 * values[table.variance_slot(group, row.lhs)].abs()
    };
    let negative: Vec<String> = table
        .rows_of(group)
        .filter(is_negative)
        .map(|(index, row)| format!("{} ({:.3})", table.names[row.lhs], values[index]))
        .collect();
    (!negative.is_empty()).then(|| {
        format!(
            "Heywood case: the estimated variance is negative for {}. The model may be misspecified, or the sample too \
             small.",
            list(&negative)
        )
    })
}

/// Construct correlations from this size on cast doubt on discriminant validity.
pub const DOUBTFUL_CORRELATION: f64 = 0.95;

/// A warning about pairs of constructs, given with their correlations, that can hardly be told apart.
pub fn discriminant_warning(
    table: &Table,
    pairs: impl Iterator<Item = (usize, usize, f64)>,
    bound: f64,
) -> Option<String> {
    let close: Vec<_> = pairs.filter(|pair| pair.2.abs() >= bound).collect();
    let spelled =
        close.iter().map(|&(a, b, r)| format!("{} and {} correlate {r:.3}", table.names[a], table.names[b]));
    let verdict = if close.iter().any(|pair| pair.2.abs() > 1.0 + 1e-9) {
        "A correlation beyond 1 is inadmissible. "
    } else {
        ""
    };
    (!close.is_empty()).then(|| {
        format!(
            "Poor discriminant validity: {}. {verdict}Such constructs may be one and the same.",
            list(spelled)
        )
    })
}

/// Warnings about implied correlations that no real variables could have.
pub fn admissibility_warnings(table: &Table, group: usize, paths: &Paths, values: &[f64]) -> Vec<String> {
    let mut warnings = Vec::from_iter(heywood_warning(table, group, values));
    let Some(matrices) = paths.matrices(values) else { return warnings };
    let (c, latent) = (&matrices.inner_cov, table.names.len() - table.observed);
    let pairs = (0..latent).flat_map(|a| (a + 1..latent).map(move |b| (a, b)));
    let correlations =
        pairs.map(|(a, b)| (paths.inner[a], paths.inner[b], c[(a, b)] / (c[(a, a)] * c[(b, b)]).sqrt()));
    warnings.extend(discriminant_warning(table, correlations, 1.0 + 1e-6));
    let varying: Vec<usize> = (0..latent).filter(|&m| c[(m, m)] > 0.0).collect();
    let mut lifted = select(c, &varying, &varying);
    (0..varying.len()).for_each(|m| lifted[(m, m)] *= 1.0 + 1e-6);
    if warnings.is_empty() && Cholesky::new(lifted.clone()).is_none() {
        let names = table.spell(dependent_columns(&lifted, 0.0).into_iter().map(|m| paths.inner[varying[m]]));
        warnings
            .push(format!("The correlations among {names} are jointly impossible (not positive definite)."));
    }
    let standardizer = std::cell::LazyCell::new(|| Standardizer::new(table, Scale::All));
    let beyond = |&(index, row): &(usize, &crate::Row)| {
        row.is_covariance()
            && !table.is_latent(row.lhs)
            && standardizer.value(index, values).abs() > 1.0 + 1e-6
    };
    let impossible: Vec<usize> = table.rows_of(group).filter(beyond).map(|entry| entry.0).collect();
    if !impossible.is_empty() {
        warnings
            .push(format!("The residual correlation is beyond 1 for {}.", table.describe_all(impossible)));
    }
    warnings
}
