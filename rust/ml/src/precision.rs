//! The inverse of Sigma by Woodbury's identity, in O(p k^2).
//!
//! Error covariances, and variances too small to divide by, are moved into extra factors. That
//! leaves a positive diagonal whatever Theta is.

use faer::Mat;
use pacm_core::kernels::add_scaled;
use pacm_core::linalg::{self, Cholesky, Matrix};
use pacm_core::sparse::{Sparse, bilinear};
use pacm_core::{Result, runtime};
use pacm_model::paths::{Matrices, Paths};
use pacm_model::spec::NONE;

use crate::derivative::{Cells, Sensitivity};

/// Dividing by a smaller share of a variable's variance would cost the gradient too many digits.
const SMALL: f64 = 0.01;

/// `Sigma^-1 = D^-1 - N K N'`, with `N = D^-1 L` for the extended loadings `L`.
pub struct Woodbury {
    inverse_diagonal: Vec<f64>,
    /// Each row of N.
    rows: Vec<Sparse>,
    core: Matrix,
    /// `Sigma^-1 L = N J`.
    transfer: Matrix,
    /// The column of L that is each variable's unit vector, or [`NONE`].
    column: Vec<usize>,
    pub log_determinant: f64,
}

/// The extra factors that a group needs.
pub struct Extension {
    column: Vec<usize>,
    pub factors: usize,
}

impl Extension {
    pub fn new(paths: &Paths, matrices: &Matrices, variances: &[f64]) -> Self {
        // An inner observed variable's own column is its unit vector only if nothing else loads on it.
        let mut entries = vec![0; paths.inner.len()];
        matrices.loadings.iter().for_each(|&(_, m, _)| entries[m] += 1);
        let own = |&m: &usize| if entries.get(m) == Some(&1) { m } else { NONE };
        let column = paths.position[..paths.observed].iter().map(own).collect();
        let mut extension = Self { column, factors: paths.inner.len() };
        let covarying = paths.cells.iter().flat_map(|entry| match entry.1 {
            pacm_model::paths::Cell::Theta { i, j } if i != j => [Some(i), Some(j)],
            _ => [None, None],
        });
        for i in covarying
            .flatten()
            .chain((0..paths.observed).filter(|&i| matrices.theta[i] < SMALL * variances[i]))
        {
            if extension.column[i] == NONE {
                extension.column[i] = extension.factors;
                extension.factors += 1;
            }
        }
        extension
    }
}

impl Woodbury {
    /// Nothing if Sigma is not positive definite. `variances` give the variables' rough sizes.
    pub fn new(matrices: &Matrices, extension: Extension, variances: &[f64]) -> Option<Self> {
        let (p, k, Extension { column, factors }) = (variances.len(), matrices.total.nrows(), extension);
        let mut inner =
            Mat::from_fn(
                factors,
                factors,
                |m, n| if m < k && n < k { matrices.inner_cov[(m, n)] } else { 0.0 },
            );
        let (mut diagonal, mut rows) = (matrices.theta.clone(), vec![Sparse::new(); p]);
        matrices.loadings.iter().for_each(|&(i, m, value)| rows[i].push((m, value)));
        for (i, &m) in column.iter().enumerate().filter(|entry| *entry.1 != NONE) {
            rows[i].extend((m >= k).then_some((m, 1.0)));
            diagonal[i] = diagonal[i].max(0.3 * variances[i]);
            inner[(m, m)] += matrices.theta[i] - diagonal[i];
        }
        matrices.error_covariances.iter().for_each(|&(i, j, value)| {
            (inner[(column[i], column[j])], inner[(column[j], column[i])]) = (value, value)
        });
        let mut gram = Matrix::zeros(factors, factors);
        for (row, &d) in rows.iter_mut().zip(&diagonal) {
            row.iter().for_each(|&(m, a)| row.iter().for_each(|&(n, b)| gram[(m, n)] += a * b / d));
            row.iter_mut().for_each(|entry| entry.1 /= d);
        }
        let root = linalg::semidefinite_root(gram.clone(), 1e-13).0;
        let check = Cholesky::new(
            linalg::sandwich(root.transpose(), inner.as_ref()) + Matrix::identity(factors, factors),
        )?;
        // Pivoting compares entries, so the factors are put on one scale first.
        let unit: Vec<f64> = (0..factors)
            .map(|m| {
                if gram[(m, m)] > 0.0 {
                    gram[(m, m)].sqrt()
                } else {
                    inner[(m, m)].abs().max(1e-150).sqrt().recip()
                }
            })
            .collect();
        let mixed = linalg::product(inner.as_ref(), gram.as_ref());
        let balanced = linalg::inverse(&Mat::from_fn(factors, factors, |m, n| {
            f64::from(m == n) + mixed[(m, n)] * unit[m] / unit[n]
        }))?;
        let transfer = Mat::from_fn(factors, factors, |m, n| balanced[(m, n)] * unit[n] / unit[m]);
        let log_determinant = diagonal.iter().map(|d| d.ln()).sum::<f64>() + check.log_determinant();
        let core = linalg::product(transfer.as_ref(), inner.as_ref());
        Some(Self {
            inverse_diagonal: diagonal.iter().map(|d| d.recip()).collect(),
            rows,
            core,
            transfer,
            column,
            log_determinant,
        })
    }

    /// `N * right`.
    fn expand(&self, right: &Matrix) -> Matrix {
        Mat::from_fn(self.rows.len(), right.ncols(), |i, j| {
            pacm_core::sparse::dot(&self.rows[i], right.col_as_slice(j))
        })
    }

    /// `Sigma^-1 Lambda`, and then any extra factors' columns.
    pub fn times_loadings(&self) -> Matrix {
        self.expand(&self.transfer)
    }

    fn project(&self, x: &[f64]) -> Vec<f64> {
        let mut out = vec![0.0; self.core.nrows()];
        self.rows.iter().zip(x).for_each(|(row, x)| row.iter().for_each(|&(m, value)| out[m] += value * x));
        out
    }

    pub fn apply(&self, x: &[f64]) -> Vec<f64> {
        let inner = linalg::times(&self.core, &self.project(x));
        (0..x.len())
            .map(|i| self.inverse_diagonal[i] * x[i] - pacm_core::sparse::dot(&self.rows[i], &inner))
            .collect()
    }

    pub fn times(&self, right: &Matrix) -> Matrix {
        let mut out = Mat::zeros(right.nrows(), right.ncols());
        (0..right.ncols())
            .for_each(|j| out.col_as_slice_mut(j).copy_from_slice(&self.apply(right.col_as_slice(j))));
        out
    }

    pub fn dense(&self) -> Matrix {
        let (p, side) = (self.rows.len(), self.expand(&self.core));
        linalg::from_columns(p, p, |j, column| {
            self.rows[j].iter().for_each(|&(m, value)| add_scaled(column, -value, side.col_as_slice(m)));
            column[j] += self.inverse_diagonal[j];
        })
    }

    /// `tr(Sigma^-1 T)` and the sensitivity of the likelihood, for `T = S + gap gap'`.
    pub fn against(&self, s: &Matrix, gap: Option<&[f64]>) -> Result<(f64, Sensitivity)> {
        let (p, factors, d) = (self.rows.len(), self.core.nrows(), &self.inverse_diagonal);
        let mut members = vec![Sparse::new(); factors];
        self.rows
            .iter()
            .enumerate()
            .for_each(|(i, row)| row.iter().for_each(|&(m, value)| members[m].push((i, value))));
        let columns = runtime::map_each(members, (p * p) as f64, |members| {
            let mut column = vec![0.0; p];
            members.iter().for_each(|&(i, value)| add_scaled(&mut column, value, s.col_as_slice(i)));
            gap.into_iter()
                .for_each(|gap| add_scaled(&mut column, pacm_core::sparse::dot(&members, gap), gap));
            Ok((self.project(&column), column))
        })?;
        let (h, sn) = (
            Mat::from_fn(factors, factors, |m, n| columns[n].0[m]),
            Mat::from_fn(p, factors, |i, m| columns[m].1[i]),
        );
        let own = |i: usize| s[(i, i)] + gap.map_or(0.0, |gap| gap[i] * gap[i]);
        let trace = (0..p).map(|i| own(i) * d[i]).sum::<f64>() - linalg::inner(&self.core, &h);
        let kh = linalg::product(self.core.as_ref(), h.as_ref());
        let quadratic = linalg::product(kh.as_ref(), self.core.as_ref()) + &self.core;
        let mut inside = self.expand(&(kh + Matrix::identity(factors, factors)));
        (0..factors).for_each(|m| {
            pacm_core::kernels::update(inside.col_as_slice_mut(m), sn.col_as_slice(m), d, |out, sn, d| {
                out - sn * d
            })
        });
        let diagonal = |i: usize| {
            let cross: f64 = self.rows[i]
                .iter()
                .map(|&(m, value)| value * (0..factors).map(|n| sn[(i, n)] * self.core[(n, m)]).sum::<f64>())
                .sum();
            d[i] * (1.0 - own(i) * d[i] + 2.0 * cross)
                - bilinear(&self.rows[i], &self.rows[i], |m, n| quadratic[(m, n)])
        };
        let cells = Cells::Sparse { diagonal: (0..p).map(diagonal).collect(), column: self.column.clone() };
        Ok((
            trace,
            Sensitivity {
                loaded: linalg::product(inside.as_ref(), self.transfer.as_ref()),
                cells,
                pull: gap.map(|gap| self.apply(gap)),
            },
        ))
    }
}
