//! One group's table as matrices: Sigma = Lambda C Lambda' + Theta, with C = A Psi A' and A = (I - B)^-1.
//!
//! Only latent variables, and the observed ones that cause something, are *inner* and enter B and
//! Psi, so those matrices stay small however many indicators there are.

use faer::Mat;
use pacm_core::kernels::add_scaled;
use pacm_core::linalg::{self, Matrix};
use pacm_core::sparse::{Components, Sparse, compact, extend_scaled};
use pacm_core::{Result, error, limits};

use crate::graph::strong_components;
use crate::spec::{NONE, Op};
use crate::table::Table;

/// Where a row's value goes. `i` and `j` are observed variables; `m` and `n` are inner positions.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cell {
    Loading { i: usize, m: usize },
    Path { m: usize, n: usize },
    Psi { m: usize, n: usize },
    Theta { i: usize, j: usize },
    Nu { i: usize },
    Alpha { m: usize },
    Threshold { i: usize, t: usize },
    Scale { i: usize },
}

#[derive(Clone)]
pub struct Paths {
    pub observed: usize,
    /// The variable at each inner position.
    pub inner: Vec<usize>,
    /// Each variable's inner position, or [`NONE`].
    pub position: Vec<usize>,
    /// Each row with its cell.
    pub cells: Vec<(usize, Cell)>,
    /// The inner positions with causes first, unless there is a loop.
    order: Option<Vec<usize>>,
}

/// The matrices at given values.
#[derive(Clone)]
pub struct Matrices {
    /// Each non-zero of Lambda as (i, m, value), the ones of inner observed variables included.
    pub loadings: Vec<(usize, usize, f64)>,
    /// (I - B)^-1.
    pub total: Matrix,
    /// C, the covariances of the inner variables.
    pub inner_cov: Matrix,
    pub inner_mean: Vec<f64>,
    pub theta: Vec<f64>,
    /// Theta off its diagonal, each pair once.
    pub error_covariances: Vec<(usize, usize, f64)>,
    pub nu: Vec<f64>,
}

impl Paths {
    pub fn new(table: &Table, group: usize) -> Result<Self> {
        Self::with_inner(table, group, &[])
    }

    /// As [`Paths::new`], with `also` made inner too.
    pub fn with_inner(table: &Table, group: usize, also: &[usize]) -> Result<Self> {
        let (count, observed) = (table.names.len(), table.observed);
        // A weight describes a composite; its loading is the arrow.
        let composite = table.layout.family == crate::Family::Composite;
        let rows = table.rows_of(group).filter(|(_, row)| !(composite && row.op == Op::Form));
        let mut linked = Components::new(count);
        rows.clone()
            .filter(|(_, row)| row.is_covariance())
            .for_each(|(_, row)| linked.join(row.lhs, row.rhs));
        let mut is_inner = vec![false; count];
        let causes = rows.clone().filter_map(|(_, row)| row.arrow()).map(|arrow| arrow.1);
        causes
            .chain(observed..count)
            .chain(also.iter().copied())
            .for_each(|v| is_inner[linked.root(v)] = true);
        let inner: Vec<usize> =
            (observed..count).chain(0..observed).filter(|&v| is_inner[linked.root(v)]).collect();
        limits::dense(
            4 * inner.len(),
            inner.len(),
            "The algebra of the constructs",
            "Use fewer constructs.",
        )?;
        let mut position = vec![NONE; count];
        inner.iter().enumerate().for_each(|(m, &v)| position[v] = m);
        let mut paths = Self { observed, inner, position, cells: Vec::new(), order: None };
        paths.cells = rows.map(|(index, row)| (index, paths.cell(row.lhs, row.op, row.rhs))).collect();
        let mut parents = vec![Vec::new(); paths.inner.len()];
        for &(_, cell) in &paths.cells {
            if let Cell::Path { m, n } = cell {
                parents[m].push(n);
            }
        }
        let components = strong_components(&parents);
        paths.order = (components.len() == parents.len()).then(|| components.concat());
        Ok(paths)
    }

    /// The cell of a parameter whose cause, if it has one, is inner.
    pub fn cell(&self, lhs: usize, op: Op, rhs: usize) -> Cell {
        let at = |v: usize| self.position[v];
        let arrow = |to: usize, from: usize| {
            if at(to) == NONE {
                Cell::Loading { i: to, m: at(from) }
            } else {
                Cell::Path { m: at(to), n: at(from) }
            }
        };
        match op {
            Op::Measure => arrow(rhs, lhs),
            Op::Regress | Op::Form => arrow(lhs, rhs),
            Op::Covary if at(lhs) == NONE => Cell::Theta { i: lhs, j: rhs },
            Op::Covary => Cell::Psi { m: at(lhs), n: at(rhs) },
            Op::Intercept if at(lhs) == NONE => Cell::Nu { i: lhs },
            Op::Intercept => Cell::Alpha { m: at(lhs) },
            Op::Threshold => Cell::Threshold { i: lhs, t: rhs },
            Op::Scale | Op::Define => Cell::Scale { i: lhs },
        }
    }

    /// The matrices at `values`, unless a loop makes I - B singular.
    pub fn matrices(&self, values: &[f64]) -> Option<Matrices> {
        let (p, k) = (self.observed, self.inner.len());
        let (mut theta, mut nu, mut alpha) = (vec![0.0; p], vec![0.0; p], vec![0.0; k]);
        let mut loadings: Vec<_> =
            self.inner.iter().enumerate().filter(|entry| *entry.1 < p).map(|(m, &i)| (i, m, 1.0)).collect();
        let (mut arrows, mut psi, mut error_covariances) = (Vec::new(), Mat::zeros(k, k), Vec::new());
        for &(row, cell) in &self.cells {
            let value = values[row];
            match cell {
                Cell::Loading { i, m } => loadings.push((i, m, value)),
                Cell::Path { m, n } => arrows.push((m, n, value)),
                Cell::Psi { m, n } => (psi[(m, n)], psi[(n, m)]) = (value, value),
                Cell::Theta { i, j } if i == j => theta[i] = value,
                Cell::Theta { i, j } if value != 0.0 => error_covariances.push((i, j, value)),
                Cell::Nu { i } => nu[i] = value,
                Cell::Alpha { m } => alpha[m] = value,
                _ => {}
            }
        }
        let total = self.total_effects(&mut arrows)?;
        let inner_cov = if arrows.is_empty() { psi } else { linalg::sandwich(total.as_ref(), psi.as_ref()) };
        let inner_mean = linalg::times(&total, &alpha);
        Some(Matrices { loadings, total, inner_cov, inner_mean, theta, error_covariances, nu })
    }

    /// [`Paths::matrices`], with an error for a singular loop.
    pub fn require_matrices(&self, values: &[f64]) -> Result<Matrices> {
        self.matrices(values).ok_or_else(|| {
            error!(Model, "a feedback loop has a gain of exactly 1, so the model implies no covariances.")
        })
    }

    fn total_effects(&self, arrows: &mut [(usize, usize, f64)]) -> Option<Matrix> {
        let k = self.inner.len();
        let mut matrix = Matrix::identity(k, k);
        let Some(order) = &self.order else {
            arrows.iter().for_each(|&(m, n, value)| matrix[(m, n)] -= value);
            return linalg::inverse(&matrix);
        };
        // Substitution keeps the zeros exact, and costs O(k) an arrow.
        let mut rank = vec![0; k];
        order.iter().enumerate().for_each(|(place, &m)| rank[m] = place);
        arrows.sort_by_key(|arrow| std::cmp::Reverse(rank[arrow.1]));
        for &(m, n, value) in &*arrows {
            let source = matrix.col_as_slice(m).to_vec();
            add_scaled(matrix.col_as_slice_mut(n), value, &source);
        }
        Some(matrix)
    }

    /// For each observed variable, its loadings as (row, inner position).
    pub fn loading_rows(&self) -> Vec<Vec<(usize, usize)>> {
        let mut rows = vec![Vec::new(); self.observed];
        for &(row, cell) in &self.cells {
            if let Cell::Loading { i, m } = cell {
                rows[i].push((row, m));
            }
        }
        rows
    }

    /// The implied variance of every variable.
    pub fn variances(&self, values: &[f64], matrices: &Matrices) -> Vec<f64> {
        let (c, loading_rows) = (&matrices.inner_cov, self.loading_rows());
        let variance = |v: usize| match self.position[v] {
            NONE => {
                let loadings = &loading_rows[v];
                let common = loadings.iter().map(|&(a, m)| {
                    loadings.iter().map(|&(b, n)| values[a] * values[b] * c[(m, n)]).sum::<f64>()
                });
                matrices.theta[v] + common.sum::<f64>()
            }
            m => c[(m, m)],
        };
        (0..self.position.len()).map(variance).collect()
    }
}

/// The gradients of implied variances with respect to the rows.
pub struct VarianceGradients {
    position: Vec<usize>,
    matrices: Matrices,
    structural: Vec<(usize, Cell)>,
    loadings: Vec<Vec<(usize, usize, f64)>>,
    own_row: Vec<usize>,
}

impl VarianceGradients {
    pub fn new(paths: &Paths, values: &[f64]) -> Result<Self> {
        let structural = paths
            .cells
            .iter()
            .filter(|entry| matches!(entry.1, Cell::Path { .. } | Cell::Psi { .. }))
            .copied()
            .collect();
        let mut own_row = vec![NONE; paths.observed];
        for &(row, cell) in &paths.cells {
            if let Cell::Theta { i, j } = cell
                && i == j
            {
                own_row[i] = row;
            }
        }
        let valued =
            |rows: Vec<(usize, usize)>| rows.into_iter().map(|(row, m)| (row, m, values[row])).collect();
        let loadings = paths.loading_rows().into_iter().map(valued).collect();
        Ok(Self {
            position: paths.position.clone(),
            matrices: paths.require_matrices(values)?,
            structural,
            loadings,
            own_row,
        })
    }

    fn of_inner(&self, a: usize, b: usize) -> Sparse {
        let (total, c) = (&self.matrices.total, &self.matrices.inner_cov);
        let slope = |&(row, cell): &(usize, Cell)| match cell {
            Cell::Path { m, n } => (row, total[(a, m)] * c[(n, b)] + total[(b, m)] * c[(n, a)]),
            Cell::Psi { m, n } if m == n => (row, total[(a, m)] * total[(b, m)]),
            Cell::Psi { m, n } => (row, total[(a, m)] * total[(b, n)] + total[(a, n)] * total[(b, m)]),
            _ => (row, 0.0),
        };
        self.structural.iter().map(slope).filter(|entry| entry.1 != 0.0).collect()
    }

    pub fn of(&self, variable: usize) -> Sparse {
        if self.position[variable] != NONE {
            return self.of_inner(self.position[variable], self.position[variable]);
        }
        let mut gradient =
            Vec::from_iter((self.own_row[variable] != NONE).then_some((self.own_row[variable], 1.0)));
        for &(row, m, first) in &self.loadings[variable] {
            for &(_, n, second) in &self.loadings[variable] {
                gradient.push((row, 2.0 * second * self.matrices.inner_cov[(m, n)]));
                extend_scaled(&mut gradient, first * second, &self.of_inner(m, n));
            }
        }
        compact(gradient)
    }
}

impl Matrices {
    /// Lambda times `right`.
    pub fn load(&self, right: &Matrix) -> Matrix {
        let mut out = Mat::zeros(self.theta.len(), right.ncols());
        for column in 0..right.ncols() {
            let (out, right) = (out.col_as_slice_mut(column), right.col_as_slice(column));
            self.loadings.iter().for_each(|&(i, m, value)| out[i] += value * right[m]);
        }
        out
    }

    /// The implied covariances of the observed variables.
    pub fn covariance(&self) -> Matrix {
        let (p, shared) = (self.theta.len(), self.load(&self.inner_cov));
        let mut sigma = Mat::zeros(p, p);
        self.loadings
            .iter()
            .for_each(|&(i, m, value)| add_scaled(sigma.col_as_slice_mut(i), value, shared.col_as_slice(m)));
        (0..p).for_each(|i| sigma[(i, i)] += self.theta[i]);
        self.error_covariances.iter().for_each(|&(i, j, value)| sigma[(i.max(j), i.min(j))] += value);
        linalg::mirror_lower(&mut sigma);
        sigma
    }

    pub fn mean(&self) -> Vec<f64> {
        let mut mean = self.nu.clone();
        self.loadings.iter().for_each(|&(i, m, value)| mean[i] += value * self.inner_mean[m]);
        mean
    }
}
