//! Large dense kernels, cut into tiles that faer multiplies from the second-level cache.
//!
//! On whole matrices of order 1,000 and more, faer's products reach about half of this speed. The
//! tiles do not depend on the number of threads, so neither do the results.

use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::solve_lower_triangular_in_place;
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, Mat, MatMut, Par};

use crate::linalg::{Matrix, View};
use crate::runtime;

const SIDE: usize = 192;
const DEPTH: usize = 256;

/// Whether a product of these dimensions gains from tiling.
pub fn pays(rows: usize, columns: usize, depth: usize) -> bool {
    rows > 2 * SIDE && columns > SIDE && depth >= 32
}

/// Strips of rows, each with its first row. The last comes first, being a triangle's longest.
fn strips(mut matrix: MatMut<'_, f64>) -> Vec<(usize, MatMut<'_, f64>)> {
    let mut strips = Vec::new();
    for rows in runtime::ranges(matrix.nrows(), SIDE).into_iter().rev() {
        let (rest, strip) = matrix.split_at_row_mut(rows.start);
        strips.push((rows.start, strip));
        matrix = rest;
    }
    strips
}

/// `out += scale * a * b`. With `lower`, the cells above the diagonal are left as they are.
pub fn add_product(mut out: MatMut<f64>, scale: f64, a: View, b: View, lower: bool) {
    let (columns, work) = (runtime::ranges(b.ncols(), SIDE), (out.nrows() * out.ncols()) as f64 * 32.0);
    let mut panel: Vec<Matrix> =
        columns.iter().map(|at| Mat::zeros(DEPTH.min(b.nrows()), at.len())).collect();
    for depth in runtime::ranges(a.ncols(), a.ncols().div_ceil(a.ncols().div_ceil(DEPTH))) {
        runtime::for_each(panel.iter_mut().zip(&columns).collect(), work, |(tile, at)| {
            tile.subrows_mut(0, depth.len()).copy_from(b.get(depth.clone(), at.clone()));
        });
        runtime::for_each(strips(out.rb_mut()), work, |(first, mut strip)| {
            let left = a.get(first..first + strip.nrows(), depth.clone()).to_owned();
            for (tile, at) in panel.iter().zip(&columns).filter(|(_, at)| !lower || at.start <= first) {
                let (mut part, right) =
                    (strip.rb_mut().get_mut(.., at.clone()), tile.subrows(0, depth.len()));
                if lower && at.start == first {
                    crate::linalg::add_lower(part.rb_mut(), scale, left.as_ref(), right, Par::Seq);
                } else {
                    matmul(part, Accum::Add, &left, right, scale, Par::Seq);
                }
            }
        });
    }
}

/// Replaces each row x of `rows` by the solution of `lower` y = x.
fn solve_rows(lower: View, rows: MatMut<f64>) {
    let (lower, work) = (lower.to_owned(), (rows.nrows() * DEPTH * DEPTH) as f64);
    runtime::for_each(strips(rows), work, |(_, mut strip)| {
        let mut packed = strip.rb().transpose().to_owned();
        solve_lower_triangular_in_place(lower.as_ref(), packed.as_mut(), Par::Seq);
        strip.copy_from(packed.transpose());
    });
}

/// Cholesky's factor in place, from `factor` for each diagonal block; nothing if one of those fails.
pub fn cholesky(mut a: MatMut<f64>, factor: impl Fn(MatMut<f64>) -> Option<()>) -> Option<()> {
    while a.nrows() > 2 * DEPTH {
        let (mut corner, _, mut below, mut rest) = a.split_at_mut(DEPTH, DEPTH);
        factor(corner.rb_mut())?;
        solve_rows(corner.rb(), below.rb_mut());
        add_product(rest.rb_mut(), -1.0, below.rb(), below.rb().transpose(), true);
        a = rest;
    }
    factor(a)
}

/// Replaces `matrix` by the inverse of its lower triangle, by forward substitution on the identity.
pub fn invert_lower(matrix: &mut Matrix) {
    for block in runtime::ranges(matrix.nrows(), DEPTH) {
        let panel = matrix.get(block.start.., block.clone()).to_owned();
        let (corner, below) = panel.split_at_row(block.len());
        for j in block.clone() {
            matrix.col_as_slice_mut(j).fill(0.0);
            matrix[(j, j)] = 1.0;
        }
        let (mut done, rest) = matrix.get_mut(block.start.., ..block.end).split_at_row_mut(block.len());
        solve_rows(corner, done.rb_mut().transpose_mut());
        add_product(rest, -1.0, below, done.rb(), false);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::{Cholesky, gram, product};
    use crate::random::Random;

    #[test]
    fn tiles_give_what_whole_matrices_give() {
        let mut random = Random::new(1, 0);
        let x = Mat::from_fn(1301, 811, |_, _| random.uniform(-1.0, 1.0));
        let square = x.transpose() * &x;
        assert!((gram(x.as_ref()) - &square).norm_max() < 1e-10);
        assert!((product(x.as_ref(), square.as_ref()) - &x * &square).norm_max() < 1e-9);
        let factor = Cholesky::new(square.clone()).unwrap();
        assert!((factor.lower() * factor.lower().transpose() - &square).norm_max() < 1e-10);
        assert!(
            (factor.clone().into_inverse_factor() * factor.lower() - Matrix::identity(811, 811)).norm_max()
                < 1e-12
        );
        assert!(Cholesky::regular(gram(x.subrows(0, 700))).is_none());
    }
}
