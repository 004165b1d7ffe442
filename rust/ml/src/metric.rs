//! Factors an information matrix, for scoring steps and for standard errors.

use faer::Mat;
use pacm_core::kernels::{add_scaled, dot};
use pacm_core::linalg::{self, Cholesky, Matrix};
use pacm_core::optimize::Constraint;
use pacm_core::sparse::{Sparse, compact};
use pacm_core::{Result, error};

/// Adds each gradient's outer product to the lower triangle. Within the constraints this changes
/// nothing, and it removes a singularity that they resolve, as in effects coding.
pub fn stiffen<'a>(information: &mut Matrix, gradients: impl IntoIterator<Item = &'a Sparse>) {
    let diagonal: Vec<f64> =
        linalg::diagonal(information).into_iter().map(|x| if x > 0.0 { x } else { 1.0 }).collect();
    for gradient in gradients {
        let gradient = compact(gradient.clone());
        let length: f64 = gradient.iter().map(|&(i, slope)| slope * slope / diagonal[i]).sum();
        for (at, &(i, a)) in gradient.iter().enumerate().filter(|_| length.is_finite()) {
            gradient[..=at].iter().for_each(|&(j, b)| information[(i, j)] += a * b / length);
        }
    }
}

/// The factor behind the scoring steps.
#[derive(Default)]
pub struct Metric {
    factor: Option<Cholesky>,
    pub scales: Vec<f64>,
    /// Whether the last undamped information was singular.
    pub singular: bool,
    /// Whether the factor is that of the information itself, at the current point.
    pub exact: bool,
}

impl Metric {
    /// `information` is called again if a ridge is needed, since a copy of a large one would not fit.
    pub fn refresh(
        &mut self,
        information: impl Fn() -> Result<Matrix>,
        constraints: &[Constraint],
        damping: f64,
    ) -> Result<()> {
        self.factor = None;
        for ridge in [0.0, 1e-8, 1e-4, 1.0] {
            let mut matrix = information()?;
            self.scales = linalg::diagonal(&matrix)
                .iter()
                .map(|&x| if x > 1e-300 { x.sqrt().recip() } else { 1.0 })
                .collect();
            stiffen(
                &mut matrix,
                constraints
                    .iter()
                    .filter(|constraint| !constraint.inequality)
                    .map(|constraint| &constraint.gradient),
            );
            self.scales
                .iter()
                .enumerate()
                .for_each(|(i, scale)| matrix[(i, i)] += (ridge + damping) / (scale * scale));
            self.factor = Cholesky::regular(matrix);
            if ridge == 0.0 && damping == 0.0 {
                self.singular = self.factor.is_none();
            }
            if self.factor.is_some() {
                self.exact = ridge == 0.0 && damping == 0.0 && constraints.is_empty();
                return Ok(());
            }
        }
        Err(error!(
            Data,
            "the information matrix is not finite. Rescale the variables, or give other starting values."
        ))
    }

    pub fn take_exact_factor(&mut self) -> Option<Cholesky> {
        self.factor.take().filter(|_| self.exact)
    }

    pub fn apply(&self, vector: &mut [f64]) {
        self.factor.iter().for_each(|factor| factor.solve_in_place(vector));
    }
}

/// A matrix `T` whose `T'T` is the inverse of the information within the constraints; nothing if that is singular.
pub fn inverse_root(mut information: Matrix, constraints: &[Sparse]) -> Option<Matrix> {
    stiffen(&mut information, constraints);
    let mut root = Cholesky::regular(information)?.into_inverse_factor();
    let mut directions: Vec<Vec<f64>> = Vec::new();
    for constraint in constraints {
        let mut direction = vec![0.0; root.nrows()];
        constraint.iter().for_each(|&(j, slope)| add_scaled(&mut direction, slope, root.col_as_slice(j)));
        let before = dot(&direction, &direction);
        for earlier in &directions {
            let overlap = dot(earlier, &direction);
            add_scaled(&mut direction, -overlap, earlier);
        }
        let length = dot(&direction, &direction);
        directions
            .extend((length > 1e-14 * before).then(|| direction.iter().map(|x| x / length.sqrt()).collect()));
    }
    if !directions.is_empty() {
        let basis = Mat::from_fn(root.nrows(), directions.len(), |i, j| directions[j][i]);
        let along = linalg::product(basis.transpose(), root.as_ref());
        linalg::add_product(root.as_mut(), -1.0, basis.as_ref(), along.as_ref());
    }
    Some(root)
}
