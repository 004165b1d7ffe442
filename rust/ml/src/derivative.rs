//! Derivatives of the implied moments, as pairs of vectors from one basis.
//!
//! The basis has the p unit vectors, then the columns of Lambda A, then those of Lambda C. A
//! parameter moves Sigma by `factor * (x y' + y x')`, and the means by a multiple of `x`.

use faer::Mat;
use pacm_core::linalg::{self, Matrix};
use pacm_model::Op;
use pacm_model::paths::{Matrices, Paths};
use pacm_model::spec::NONE;

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// An arrow from the inner variable at this position.
    Arrow(usize),
    Spread,
    Intercept,
    Threshold(usize),
    Scale,
}

#[derive(Clone, Copy)]
pub struct Derivative {
    pub parameter: usize,
    pub x: usize,
    pub y: usize,
    pub factor: f64,
    pub role: Role,
}

impl Derivative {
    /// An arrow's cause must be an inner variable.
    pub fn new(paths: &Paths, parameter: usize, lhs: usize, op: Op, rhs: usize) -> Self {
        let (p, k) = (paths.observed, paths.inner.len());
        let error = |v: usize| if paths.position[v] == NONE { v } else { p + paths.position[v] };
        let arrow = |to: usize, from: usize| {
            (error(to), p + k + paths.position[from], 1.0, Role::Arrow(paths.position[from]))
        };
        let (x, y, factor, role) = match op {
            Op::Measure => arrow(rhs, lhs),
            Op::Regress | Op::Form => arrow(lhs, rhs),
            Op::Covary => (error(lhs), error(rhs), if lhs == rhs { 0.5 } else { 1.0 }, Role::Spread),
            Op::Intercept => (error(lhs), error(lhs), 0.0, Role::Intercept),
            Op::Threshold => (lhs, lhs, 0.0, Role::Threshold(rhs)),
            Op::Scale | Op::Define => (lhs, lhs, 0.0, Role::Scale),
        };
        Self { parameter, x, y, factor, role }
    }

    /// The multiple of `x` by which the means move.
    pub fn shift(&self, inner_mean: &[f64]) -> f64 {
        match self.role {
            Role::Arrow(cause) => inner_mean[cause],
            Role::Intercept => 1.0,
            _ => 0.0,
        }
    }
}

/// `[A C]`, which Lambda turns into the basis's last 2k vectors.
pub fn inner_basis(matrices: &Matrices) -> Matrix {
    let k = matrices.total.nrows();
    Mat::from_fn(k, 2 * k, |m, n| if n < k { matrices.total[(m, n)] } else { matrices.inner_cov[(m, n - k)] })
}

/// The whole basis, as a p by p + 2k matrix.
pub fn basis(matrices: &Matrices) -> Matrix {
    let (p, inner) = (matrices.theta.len(), matrices.load(&inner_basis(matrices)));
    Mat::from_fn(p, p + inner.ncols(), |i, j| if j < p { f64::from(i == j) } else { inner[(i, j - p)] })
}

/// `weight * Lambda`.
pub fn times_loadings(weight: &Matrix, matrices: &Matrices) -> Matrix {
    let mut out = Mat::zeros(weight.nrows(), matrices.total.nrows());
    matrices.loadings.iter().for_each(|&(i, m, value)| {
        pacm_core::kernels::add_scaled(out.col_as_slice_mut(m), value, weight.col_as_slice(i))
    });
    out
}

/// `Lambda' * right`.
pub fn gather(right: &Matrix, matrices: &Matrices) -> Matrix {
    let mut out = Mat::zeros(matrices.total.nrows(), right.ncols());
    for column in 0..right.ncols() {
        let (out, right) = (out.col_as_slice_mut(column), right.col_as_slice(column));
        matrices.loadings.iter().for_each(|&(i, m, value)| out[m] += value * right[i]);
    }
    out
}

/// `U' W U` for the basis `U` and a symmetric `W`.
pub struct Widened(pub Matrix);

impl Widened {
    pub fn new(weight: &Matrix, matrices: &Matrices) -> Self {
        let (p, inner) = (weight.nrows(), inner_basis(matrices));
        let side = linalg::product(times_loadings(weight, matrices).as_ref(), inner.as_ref());
        let (core, extra) =
            (linalg::product(inner.transpose(), gather(&side, matrices).as_ref()), inner.ncols());
        let mut all = linalg::from_columns(p + extra, p + extra, |j, column| {
            if j < p {
                column[..p].copy_from_slice(weight.col_as_slice(j));
            }
        });
        all.as_mut().submatrix_mut(0, p, p, extra).copy_from(&side);
        all.as_mut().submatrix_mut(p, 0, extra, p).copy_from(side.transpose());
        all.as_mut().submatrix_mut(p, p, extra, extra).copy_from(&core);
        Self(all)
    }

    /// Calls `sink` with the information between `b` and each of `others`. `inner_mean` is absent
    /// when the model has no means.
    #[inline]
    pub fn information(
        &self,
        b: &Derivative,
        others: &[Derivative],
        inner_mean: Option<&[f64]>,
        mut sink: impl FnMut(&Derivative, f64),
    ) {
        let (x, y) = (self.0.col_as_slice(b.x), self.0.col_as_slice(b.y));
        let spread = |a: &Derivative| a.factor * b.factor * (x[a.x] * y[a.y] + y[a.x] * x[a.y]);
        match inner_mean.map(|mean| (mean, b.shift(mean))) {
            Some((mean, shift)) if shift != 0.0 => {
                others.iter().for_each(|a| sink(a, spread(a) + shift * a.shift(mean) * x[a.x]))
            }
            _ => others.iter().for_each(|a| sink(a, spread(a))),
        }
    }
}

/// What the gradient needs of a loss whose differential is `tr(M dSigma) / 2 - pull' dmu`.
pub struct Sensitivity {
    /// `M Lambda`.
    pub loaded: Matrix,
    pub cells: Cells,
    pub pull: Option<Vec<f64>>,
}

pub enum Cells {
    Dense(Matrix),
    /// M's diagonal; and for a variable with error covariances, the column of `loaded` that is M's.
    Sparse {
        diagonal: Vec<f64>,
        column: Vec<usize>,
    },
}

impl Sensitivity {
    pub fn dense(m: Matrix, pull: Option<Vec<f64>>, matrices: &Matrices) -> Self {
        Self { loaded: times_loadings(&m, matrices), cells: Cells::Dense(m), pull }
    }

    pub fn slopes(
        &self,
        matrices: &Matrices,
        derivatives: &[Derivative],
        mut sink: impl FnMut(&Derivative, f64),
    ) {
        let (p, k, inner) = (matrices.theta.len(), matrices.total.nrows(), inner_basis(matrices));
        let gathered = gather(&self.loaded, matrices);
        let core = linalg::product(
            matrices.total.transpose(),
            linalg::product(gathered.as_ref().subcols(0, k), inner.as_ref()).as_ref(),
        );
        let side = |i: usize, column: usize| {
            inner
                .col_as_slice(column)
                .iter()
                .enumerate()
                .map(|(m, value)| value * self.loaded[(i, m)])
                .sum::<f64>()
        };
        let pulls = self.pull.as_ref().map(|pull| {
            let mut inner = vec![0.0; k];
            matrices.loadings.iter().for_each(|&(i, m, value)| inner[m] += value * pull[i]);
            [pull.clone(), linalg::transpose_times(&matrices.total, &inner)].concat()
        });
        for derivative in derivatives {
            let (low, high) = (derivative.x.min(derivative.y), derivative.x.max(derivative.y));
            let entry = match &self.cells {
                _ if low >= p => core[(low - p, high - p)],
                _ if high >= p => side(low, high - p),
                Cells::Dense(m) => m[(low, high)],
                Cells::Sparse { diagonal, .. } if low == high => diagonal[low],
                Cells::Sparse { column, .. } => self.loaded[(low, column[high])],
            };
            let mean = pulls
                .as_ref()
                .map_or(0.0, |pulls| pulls[derivative.x] * derivative.shift(&matrices.inner_mean));
            sink(derivative, derivative.factor * entry - mean);
        }
    }
}
