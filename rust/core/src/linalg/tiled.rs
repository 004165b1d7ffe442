//! Large dense kernels, built on the packed product.
//!
//! The tiles do not depend on the number of threads, so neither do the results.

use faer::linalg::triangular_solve::solve_lower_triangular_in_place;
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{MatMut, Par};

use super::multiply::{self, strips};
use super::panels::{DEPTH, Panels};
use crate::linalg::{Matrix, View};
use crate::runtime;

/// Whether a product of these dimensions repays the packing.
pub fn pays(rows: usize, columns: usize, depth: usize) -> bool {
    rows > 384 && columns >= 64 && depth >= 32
}

fn layers(depth: usize) -> Vec<std::ops::Range<usize>> {
    runtime::ranges(depth, depth.div_ceil(depth.div_ceil(DEPTH).max(1)))
}

/// `out += scale * a * b`.
pub fn add_product(mut out: MatMut<f64>, scale: f64, a: View, b: View) {
    let (mut left, mut right) = (Panels::default(), Panels::default());
    for layer in layers(a.ncols()) {
        left.pack(a.get(.., layer.clone()));
        right.pack(b.get(layer, ..).transpose());
        multiply::add_product(out.rb_mut(), scale, &left, &right, false);
    }
}

/// Adds `scale * a' a` to the lower triangle of `out`.
pub fn add_gram_lower(mut out: MatMut<f64>, scale: f64, a: View) {
    let mut panels = Panels::default();
    for layer in layers(a.nrows()) {
        panels.pack(a.get(layer, ..).transpose());
        multiply::add_product(out.rb_mut(), scale, &panels, &panels, true);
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
        add_gram_lower(rest.rb_mut(), -1.0, below.rb().transpose());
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
        add_product(rest, -1.0, below, done.rb());
    }
}

#[cfg(test)]
mod tests {
    use faer::Mat;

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
