//! Dense linear algebra on faer, with explicit parallelism. Large products are packed and summed here.

mod cholesky;
pub(crate) mod multiply;
pub(crate) mod panels;
mod tiled;

use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::linalg::solvers::DenseSolveCore;
use faer::{Accum, ColMut, Mat, MatMut, MatRef, Side};

use crate::kernels::{add_scaled, dot};
use crate::runtime::{self, par};
pub use cholesky::{Cholesky, SINGULAR, dependent_columns, dependent_sets, semidefinite_root};

pub type Matrix = Mat<f64>;
pub type View<'a> = MatRef<'a, f64>;

pub fn column(values: &[f64]) -> View<'_> {
    MatRef::from_column_major_slice(values, values.len(), 1)
}

/// A matrix whose columns start as zeros and are finished by `fill`. A large one is made on several
/// threads, since the system clears each page when it is first touched.
pub fn from_columns(rows: usize, columns: usize, fill: impl Fn(usize, &mut [f64]) + Sync) -> Matrix {
    const CELLS_PER_TASK: usize = 1 << 19;
    if rows * columns <= CELLS_PER_TASK {
        let mut out = Mat::zeros(rows, columns);
        (0..columns).for_each(|j| fill(j, out.col_as_slice_mut(j)));
        return out;
    }
    let mut out = Mat::new();
    out.reserve(rows, columns);
    // SAFETY: the room is reserved, and each column is zeroed before it is read.
    unsafe { out.set_dims(rows, columns) };
    let mut all: Vec<_> = out.col_iter_mut().enumerate().collect();
    let tasks = all.chunks_mut(CELLS_PER_TASK.div_ceil(rows)).collect();
    runtime::for_each(tasks, (rows * columns) as f64, |task: &mut [(usize, ColMut<f64>)]| {
        for (j, column) in task {
            let column = column.as_mut().try_as_col_major_mut().expect("column-major").as_slice_mut();
            column.fill(0.0);
            fill(*j, column);
        }
    });
    out
}

pub fn zeros(rows: usize, columns: usize) -> Matrix {
    from_columns(rows, columns, |_, _| {})
}

/// `out += scale * a * b`.
pub fn add_product(out: MatMut<f64>, scale: f64, a: View, b: View) {
    if out.row_stride() == 1 && tiled::pays(a.nrows(), b.ncols(), a.ncols()) {
        return tiled::add_product(out, scale, a, b);
    }
    let flops = 2.0 * a.nrows() as f64 * a.ncols() as f64 * b.ncols() as f64;
    faer::linalg::matmul::matmul(out, Accum::Add, a, b, scale, par(flops));
}

pub fn product(a: View, b: View) -> Matrix {
    let mut out = Mat::zeros(a.nrows(), b.ncols());
    add_product(out.as_mut(), 1.0, a, b);
    out
}

/// `a * b * a'`.
pub fn sandwich(a: View, b: View) -> Matrix {
    product(product(a, b).as_ref(), a.transpose())
}

pub fn times(a: &Matrix, x: &[f64]) -> Vec<f64> {
    let mut out = vec![0.0; a.nrows()];
    x.iter().enumerate().for_each(|(j, &value)| add_scaled(&mut out, value, a.col_as_slice(j)));
    out
}

pub fn transpose_times(a: &Matrix, x: &[f64]) -> Vec<f64> {
    (0..a.ncols()).map(|j| dot(a.col_as_slice(j), x)).collect()
}

/// The sum of the products of corresponding entries; tr(AB) when either is symmetric.
pub fn inner(a: &Matrix, b: &Matrix) -> f64 {
    (0..a.ncols()).map(|j| dot(a.col_as_slice(j), b.col_as_slice(j))).sum()
}

/// tr(AB).
pub fn trace_of_product(a: &Matrix, b: &Matrix) -> f64 {
    let strip = |columns: std::ops::Range<usize>| {
        let row = |i: usize| columns.clone().map(|j| a[(i, j)] * b[(j, i)]).sum::<f64>();
        (0..a.nrows()).map(row).sum::<f64>()
    };
    runtime::ranges(a.ncols(), 16).into_iter().map(strip).sum()
}

pub fn diagonal(a: &Matrix) -> Vec<f64> {
    (0..a.nrows()).map(|i| a[(i, i)]).collect()
}

pub fn select(a: &Matrix, rows: &[usize], columns: &[usize]) -> Matrix {
    Mat::from_fn(rows.len(), columns.len(), |i, j| a[(rows[i], columns[j])])
}

pub fn scaled(a: &Matrix, factor: f64) -> Matrix {
    faer::Scale(factor) * a
}

/// `factor * a'`, tile by tile to stay in cache.
pub fn scaled_transpose(a: &Matrix, factor: f64) -> Matrix {
    let mut out = Mat::zeros(a.ncols(), a.nrows());
    for columns in runtime::ranges(a.ncols(), 32) {
        for i in 0..a.nrows() {
            columns.clone().for_each(|j| out[(j, i)] = factor * a[(i, j)]);
        }
    }
    out
}

/// Adds `scale * a' a` to the lower triangle of `out`.
pub fn add_gram_lower(out: MatMut<f64>, scale: f64, a: View) {
    if out.row_stride() == 1 && a.ncols() >= 8 && a.nrows() >= 16 {
        return tiled::add_gram_lower(out, scale, a);
    }
    let (lower, full) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
    let par = par(a.nrows() as f64 * (a.ncols() as f64).powi(2));
    triangular::matmul(out, lower, Accum::Add, a.transpose(), full, a, full, scale, par);
}

/// `a' a`.
pub fn gram(a: View) -> Matrix {
    let mut out = Mat::zeros(a.ncols(), a.ncols());
    add_gram_lower(out.as_mut(), 1.0, a);
    mirror_lower(&mut out);
    out
}

/// Copies the lower triangle over the upper, tile by tile to stay in cache.
pub fn mirror_lower(a: &mut Matrix) {
    for columns in runtime::ranges(a.ncols(), 32) {
        for i in columns.start..a.nrows() {
            for j in columns.start..columns.end.min(i) {
                a[(j, i)] = a[(i, j)];
            }
        }
    }
}

/// The inverse of a general square matrix, unless it is singular.
pub fn inverse(a: &Matrix) -> Option<Matrix> {
    let inverse = a.partial_piv_lu().inverse();
    inverse.is_all_finite().then_some(inverse)
}

/// Eigenvalues in increasing order, with their vectors.
pub fn symmetric_eigen(a: &Matrix) -> Option<(Vec<f64>, Matrix)> {
    let eigen = a.self_adjoint_eigen(Side::Lower).ok()?;
    Some((eigen.S().column_vector().iter().copied().collect(), eigen.U().to_owned()))
}
