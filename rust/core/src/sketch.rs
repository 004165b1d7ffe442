//! Starting loadings for one block, from its leading eigenvector.

use crate::kernels::dot;
use crate::linalg::{self, Matrix};

/// A block's correlations, or a matrix `Z` whose `Z'Z` is near them.
pub enum Sketch {
    Exact(Matrix),
    Root(Matrix),
}

impl Sketch {
    /// Loadings on the leading eigenvector, with the first positive. Missing cells must be zero.
    pub fn leading_loadings(&self) -> Vec<f64> {
        let (Self::Exact(matrix) | Self::Root(matrix)) = self;
        let (m, exact) = (matrix.ncols(), matches!(self, Self::Exact(_)));
        let apply = |x: &[f64]| {
            if exact {
                linalg::times(matrix, x)
            } else {
                linalg::transpose_times(matrix, &linalg::times(matrix, x))
            }
        };
        // Equal weights could be orthogonal to the answer when items are reversed.
        let mut vector: Vec<f64> = (0..m).map(|i| 1.0 + (i as f64 * 0.618_033_988_749_895).fract()).collect();
        for _ in 0..if exact { 2000 } else { 6 } {
            let mut next = apply(&vector);
            let length = dot(&next, &next).sqrt().max(f64::MIN_POSITIVE);
            next.iter_mut().for_each(|x| *x /= length);
            let change = next.iter().zip(&vector).map(|(new, old)| (new - old).abs()).fold(0.0, f64::max);
            vector = next;
            if change < 1e-7 {
                break;
            }
        }
        // The length that fits the cells off the diagonal best.
        let (eigenvalue, fourth) =
            (dot(&apply(&vector), &vector), vector.iter().map(|x| x.powi(4)).sum::<f64>());
        let squared = ((eigenvalue - 1.0) / (1.0 - fourth).max(1e-3)).clamp(0.01 * m as f64, m as f64);
        let factor = squared.sqrt().copysign(vector[0]);
        vector.iter().map(|x| x * factor).collect()
    }
}
