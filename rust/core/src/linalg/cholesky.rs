//! Cholesky's factor, and the dependent columns that prevent one.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::linalg::triangular_solve::{solve_lower_triangular_in_place, solve_upper_triangular_in_place};
use faer::{Accum, Mat, Par};

use super::{Matrix, add_product, diagonal, mirror_lower, tiled};
use crate::kernels::{add_scaled, dot};
use crate::runtime::{self, par};

/// A squared pivot below this share of its diagonal entry means the column depends on earlier ones.
pub const SINGULAR: f64 = 1e-11;
/// Up to this order, plain loops beat the set-up of faer's blocked kernels.
const TINY: usize = 48;

/// A lower-triangular `L` with `L L' = A`.
#[derive(Clone)]
pub struct Cholesky {
    /// Only the lower triangle is meaningful.
    factor: Matrix,
}

impl Cholesky {
    /// Factors the lower triangle of `a`, unless it is not positive definite.
    pub fn new(a: Matrix) -> Option<Self> {
        Self::with_tolerance(a, 0.0)
    }

    /// As [`Cholesky::new`], but also fails on a matrix that is singular within rounding.
    pub fn regular(a: Matrix) -> Option<Self> {
        Self::with_tolerance(a, SINGULAR)
    }

    fn with_tolerance(mut a: Matrix, tolerance: f64) -> Option<Self> {
        let (n, before) = (a.nrows(), diagonal(&a));
        if n <= TINY {
            for j in 0..n {
                eliminate(&mut a, j);
                let pivot = a[(j, j)].sqrt();
                a.col_as_slice_mut(j)[j..].iter_mut().for_each(|value| *value /= pivot);
            }
        } else {
            tiled::cholesky(a.as_mut(), |block| {
                let size = llt::factor::cholesky_in_place_scratch::<f64>(
                    block.nrows(),
                    Par::Seq,
                    Default::default(),
                );
                let mut scratch = MemBuffer::new(size);
                let stack = MemStack::new(&mut scratch);
                llt::factor::cholesky_in_place(block, Default::default(), Par::Seq, stack, Default::default())
                    .ok()
                    .map(drop)
            })?;
        }
        let sound =
            |i: usize| a[(i, i)].is_finite() && a[(i, i)] > 0.0 && a[(i, i)].powi(2) > tolerance * before[i];
        (0..n).all(sound).then_some(Self { factor: a })
    }

    pub fn order(&self) -> usize {
        self.factor.nrows()
    }

    pub fn lower(&self) -> Matrix {
        Mat::from_fn(self.order(), self.order(), |i, j| if i >= j { self.factor[(i, j)] } else { 0.0 })
    }

    pub fn log_determinant(&self) -> f64 {
        2.0 * (0..self.order()).map(|i| self.factor[(i, i)].ln()).sum::<f64>()
    }

    /// Applies `L^-1` to a vector that is zero before `first`.
    fn forward(&self, x: &mut [f64], first: usize) {
        for j in first..x.len() {
            let column = &self.factor.col_as_slice(j)[j..];
            let value = x[j] / column[0];
            x[j] = value;
            add_scaled(&mut x[j + 1..], -value, &column[1..]);
        }
    }

    pub fn solve_in_place(&self, x: &mut [f64]) {
        self.forward(x, 0);
        for j in (0..x.len()).rev() {
            let column = &self.factor.col_as_slice(j)[j..];
            x[j] = (x[j] - dot(&x[j + 1..], &column[1..])) / column[0];
        }
    }

    pub fn solve_vector(&self, x: &[f64]) -> Vec<f64> {
        let mut x = x.to_vec();
        self.solve_in_place(&mut x);
        x
    }

    /// `L^-1 b`.
    pub fn whiten(&self, mut b: Matrix) -> Matrix {
        let par = par((self.order() as f64).powi(2) * b.ncols() as f64);
        solve_lower_triangular_in_place(self.factor.as_ref(), b.as_mut(), par);
        b
    }

    pub fn solve(&self, b: Matrix) -> Matrix {
        let mut b = self.whiten(b);
        let par = par((self.order() as f64).powi(2) * b.ncols() as f64);
        solve_upper_triangular_in_place(self.factor.transpose(), b.as_mut(), par);
        b
    }

    /// `L^-1`, whose columns' inner products are the entries of the inverse.
    pub fn into_inverse_factor(mut self) -> Matrix {
        let n = self.order();
        if n > 384 {
            tiled::invert_lower(&mut self.factor);
            return self.factor;
        }
        let mut inverse = Mat::zeros(n, n);
        if n <= TINY {
            for j in 0..n {
                inverse[(j, j)] = 1.0;
                self.forward(inverse.col_as_slice_mut(j), j);
            }
        } else {
            faer::linalg::triangular_inverse::invert_lower_triangular(
                inverse.as_mut(),
                self.factor.as_ref(),
                Par::Seq,
            );
        }
        inverse
    }

    pub fn inverse(&self) -> Matrix {
        let (n, root) = (self.order(), self.clone().into_inverse_factor());
        if n <= TINY {
            return Mat::from_fn(n, n, |i, j| {
                dot(&root.col_as_slice(i)[i.max(j)..], &root.col_as_slice(j)[i.max(j)..])
            });
        }
        let mut out = Mat::zeros(n, n);
        let (lower, upper) = (BlockStructure::TriangularLower, BlockStructure::TriangularUpper);
        let par = par((n as f64).powi(3) / 3.0);
        triangular::matmul(
            out.as_mut(),
            lower,
            Accum::Replace,
            root.transpose(),
            upper,
            root.as_ref(),
            lower,
            1.0,
            par,
        );
        mirror_lower(&mut out);
        out
    }
}

/// Subtracts the finished columns' share from column `j`, at and below the diagonal.
fn eliminate(a: &mut Matrix, j: usize) {
    let (done, rest) = a.as_mut().split_at_col_mut(j);
    let target = &mut rest.col_mut(0).try_as_col_major_mut().expect("column-major").as_slice_mut()[j..];
    for source in done.as_ref().col_iter() {
        let source = &source.try_as_col_major().expect("column-major").as_slice()[j..];
        if source[0] != 0.0 {
            add_scaled(target, -source[0], source);
        }
    }
}

/// A lower-triangular root of a positive semidefinite matrix, with a zero column for each column
/// that depends on earlier ones. Those columns are listed too.
pub fn semidefinite_root(mut a: Matrix, tolerance: f64) -> (Matrix, Vec<usize>) {
    const PANEL: usize = 64;
    let (n, before, mut dependent) = (a.nrows(), diagonal(&a), Vec::new());
    for panel in runtime::ranges(n, PANEL) {
        let (done, rest) = a.as_mut().split_at_col_mut(panel.start);
        let (done, mut target) = (
            done.as_ref().subrows(panel.start, n - panel.start),
            rest.submatrix_mut(panel.start, 0, n - panel.start, panel.len()),
        );
        add_product(target.as_mut(), -1.0, done, done.subrows(0, panel.len()).transpose());
        let mut block = target.to_owned();
        for j in 0..panel.len() {
            eliminate(&mut block, j);
            let independent = block[(j, j)] > tolerance * before[panel.start + j].abs();
            let scale = if independent { block[(j, j)].sqrt().recip() } else { 0.0 };
            dependent.extend((!independent).then_some(panel.start + j));
            let (above, below) = block.col_as_slice_mut(j).split_at_mut(j);
            above.fill(0.0);
            below.iter_mut().for_each(|value| *value *= scale);
        }
        target.copy_from(&block);
        panel.for_each(|j| a.col_as_slice_mut(j)[..j].fill(0.0));
    }
    (a, dependent)
}

/// The sets of columns that are linearly dependent in a symmetric matrix (its lower triangle is
/// read). Each set ends with the column that the others determine.
pub fn dependent_sets(a: &Matrix, tolerance: f64) -> Vec<Vec<usize>> {
    let (root, dependent) = semidefinite_root(a.clone(), tolerance);
    let involved = |j: usize| {
        let mut weights = vec![0.0; j];
        for i in (0..j).rev().filter(|&i| root[(i, i)] > 0.0) {
            weights[i] =
                (root[(j, i)] - dot(&root.col_as_slice(i)[i + 1..j], &weights[i + 1..])) / root[(i, i)];
        }
        let matters = |&i: &usize| (weights[i].powi(2) * a[(i, i)]).abs() > 1e-10 * a[(j, j)].abs();
        (0..j).filter(matters).chain([j]).collect()
    };
    dependent.into_iter().map(involved).collect()
}

/// Every column in some dependent set, in order.
pub fn dependent_columns(a: &Matrix, tolerance: f64) -> Vec<usize> {
    let mut columns = dependent_sets(a, tolerance).concat();
    columns.sort_unstable();
    columns.dedup();
    columns
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::gram;
    use crate::random::Random;

    #[test]
    fn cholesky_inverts_and_solves_at_every_size() {
        let mut random = Random::new(1, 0);
        for n in [1, 5, 48, 49, 130] {
            let a = gram(Mat::from_fn(2 * n, n, |_, _| random.normal()).as_ref());
            let factor = Cholesky::regular(a.clone()).unwrap();
            assert!((&a * factor.inverse() - Matrix::identity(n, n)).norm_max() < 1e-9);
            assert!((factor.solve_vector(a.col_as_slice(0))[0] - 1.0).abs() < 1e-9);
        }
    }

    #[test]
    fn dependent_columns_are_named() {
        let mut random = Random::new(2, 0);
        let mut x = Mat::from_fn(300, 100, |_, _| random.normal());
        (0..300).for_each(|i| x[(i, 80)] = 1e6 * x[(i, 3)] - 2e6 * x[(i, 70)]);
        let a = gram(x.as_ref());
        assert!(Cholesky::regular(a.clone()).is_none());
        assert_eq!(dependent_sets(&a, SINGULAR), [[3, 70, 80]]);
    }
}
