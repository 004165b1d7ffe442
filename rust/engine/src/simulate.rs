//! Draws normal rows from a model's values.

use faer::Mat;
use pacm_core::kernels::add_scaled;
use pacm_core::linalg::{self, Cholesky, Matrix};
use pacm_core::random::Random;
use pacm_core::{Result, bail, limits, runtime};
use pacm_model::paths::{Cell, Paths};
use pacm_model::standardize::own_variance_rows;
use pacm_model::{Op, Table};

/// The values that a model's text states, as fixed values or starts. Unstated variances are 1, or
/// with `standardized` whatever gives each variable variance 1; other unstated moments are 0.
pub fn stated_values(table: &Table, standardized: bool) -> Result<Vec<f64>> {
    let stated = |index: usize| {
        table.rows[index]
            .free()
            .map_or(table.rows[index].value, |free| table.rows[table.free_rows[free]].value)
    };
    let mut values: Vec<f64> = (0..table.rows.len()).map(stated).collect();
    let mut open = Vec::new();
    for (index, row) in
        table.rows.iter().enumerate().filter(|entry| stated(entry.0).is_nan() && entry.1.op != Op::Define)
    {
        if row.arrow().is_some() || row.op == Op::Threshold || (row.is_covariance() && row.line > 0) {
            return Err(
                table.refuse(index, "simulation needs its value, written as in 0.7*x or start(0.7)*x.")
            );
        }
        values[index] = f64::from(row.is_variance());
        open.extend(
            (row.is_variance()
                && (standardized || table.thresholds.get(row.lhs).is_some_and(|&count| count > 0)))
            .then_some(index),
        );
    }
    for group in (0..table.groups()).filter(|_| !open.is_empty()) {
        let (paths, open): (_, Vec<usize>) = (
            Paths::new(table, group)?,
            open.iter().copied().filter(|&row| table.rows[row].group == group).collect(),
        );
        // Each round settles one more step along the longest chain of causes.
        for _ in 0..paths.inner.len() + 200 {
            runtime::checkpoint()?;
            let (variances, matrices) = paths
                .require_matrices(&values)
                .map(|matrices| (paths.variances(&values, &matrices), matrices))?;
            let gain = |v: usize| {
                paths
                    .inner
                    .get(paths.position[v])
                    .map_or(1.0, |_| matrices.total[(paths.position[v], paths.position[v])].powi(2))
            };
            open.iter().for_each(|&row| {
                values[row] += (1.0 - variances[table.rows[row].lhs]) / gain(table.rows[row].lhs)
            });
            if open.iter().all(|&row| (1.0 - variances[table.rows[row].lhs]).abs() < 1e-13) {
                break;
            }
        }
    }
    Ok(values)
}

/// A root of a covariance matrix that may be singular, but not indefinite.
fn root(cov: Matrix, names: impl Fn(Vec<usize>) -> String) -> Result<Matrix> {
    let lifted = Mat::from_fn(cov.nrows(), cov.nrows(), |i, j| {
        cov[(i, j)] + f64::from(i == j) * (1e-9 * cov[(i, i)].abs() + 1e-300)
    });
    if Cholesky::new(lifted.clone()).is_none() {
        bail!(
            Model,
            "no rows can be drawn: the variances and covariances of {} are not positive semidefinite.",
            names(linalg::dependent_columns(&lifted, 0.0))
        );
    }
    Ok(linalg::semidefinite_root(cov, 1e-12).0)
}

fn noise(n: usize, columns: usize, seed: u64, first_stream: u64) -> Result<Matrix> {
    limits::dense(n, columns, "The simulated rows", "Draw them in several calls.")?;
    let mut noise = Mat::zeros(n, columns);
    runtime::map_each(
        noise.col_iter_mut().zip(first_stream..).collect(),
        10.0 * (n * columns) as f64,
        |(column, stream)| {
            let mut random = Random::new(seed, stream);
            column.iter_mut().for_each(|x| *x = random.normal());
            Ok(())
        },
    )?;
    Ok(noise)
}

/// Rows with the given covariances.
pub fn from_covariances(cov: Matrix, names: &[String], n: usize, seed: u64, group: usize) -> Result<Matrix> {
    let root = root(cov, |columns| pacm_core::error::list(columns.iter().map(|&j| &names[j])))?;
    Ok(linalg::product(noise(n, root.nrows(), seed, (group as u64) << 40)?.as_ref(), root.transpose()))
}

/// Rows of one group's observed variables, drawn equation by equation. Ordered ones are coded from 1.
pub fn rows(table: &Table, group: usize, values: &[f64], n: usize, seed: u64) -> Result<Matrix> {
    let linked: Vec<usize> = table
        .rows_of(group)
        .filter(|entry| entry.1.is_covariance())
        .map(|entry| entry.1.lhs)
        .chain(table.products.iter().flatten().copied())
        .collect();
    let paths = Paths::with_inner(table, group, &linked)?;
    let (matrices, k, own) = (paths.require_matrices(values)?, paths.inner.len(), own_variance_rows(table));
    if let Some(v) = (0..table.names.len())
        .find(|&v| values.get(own[group * table.names.len() + v]).is_some_and(|&variance| variance < 0.0))
    {
        bail!(Model, "no rows can be drawn: the residual variance of {} is negative.", table.names[v]);
    }
    let mut psi = Mat::zeros(k, k);
    for &(row, cell) in &paths.cells {
        if let Cell::Psi { m, n } = cell {
            (psi[(m, n)], psi[(n, m)]) = (values[row], values[row]);
        }
    }
    let root = linalg::product(
        matrices.total.as_ref(),
        root(psi, |columns| table.spell(columns.into_iter().map(|m| paths.inner[m])))?.as_ref(),
    );
    let first_stream = (group as u64) << 40;
    let mut inner = linalg::product(noise(n, k, seed, first_stream)?.as_ref(), root.transpose());
    (0..k).for_each(|m| inner.col_as_slice_mut(m).iter_mut().for_each(|x| *x += matrices.inner_mean[m]));
    // A product was drawn as if it were free; replace it, and pass the difference on to its effects.
    for [product, a, b] in table.products.iter().map(|product| product.map(|v| paths.position[v])) {
        let change: Vec<f64> =
            (0..n).map(|row| inner[(row, a)] * inner[(row, b)] - inner[(row, product)]).collect();
        (0..k).for_each(|m| add_scaled(inner.col_as_slice_mut(m), matrices.total[(m, product)], &change));
    }
    let mut out = noise(n, table.observed, seed, first_stream + k as u64)?;
    (0..table.observed).for_each(|i| {
        out.col_as_slice_mut(i).iter_mut().for_each(|x| *x = matrices.nu[i] + *x * matrices.theta[i].sqrt())
    });
    matrices
        .loadings
        .iter()
        .for_each(|&(i, m, value)| add_scaled(out.col_as_slice_mut(i), value, inner.col_as_slice(m)));
    for i in (0..table.observed).filter(|&i| table.thresholds[i] > 0) {
        let cuts: Vec<f64> = table
            .rows_of(group)
            .filter(|(_, row)| row.op == Op::Threshold && row.lhs == i)
            .map(|entry| values[entry.0])
            .collect();
        out.col_as_slice_mut(i)
            .iter_mut()
            .for_each(|x| *x = 1.0 + cuts.iter().filter(|&&cut| *x > cut).count() as f64);
    }
    Ok(out)
}
