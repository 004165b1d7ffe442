//! What every estimator returns, and how it states its uncertainty.

use faer::Mat;
use pacm_core::kernels::dot;
use pacm_core::linalg::{self, Matrix};
use pacm_core::sparse::{Sparse, bilinear};
use pacm_core::{Result, runtime};

use crate::spec::NONE;
use crate::table::Table;

#[derive(Clone, Default)]
pub struct Solution {
    /// One value a slot: the table's rows, then the total variances that standardise them.
    pub values: Vec<f64>,
    pub converged: bool,
    pub iterations: usize,
    pub warnings: Vec<String>,
}

impl Solution {
    /// The fixed values in place, and NaN elsewhere.
    pub fn blank(table: &Table) -> Self {
        let mut values: Vec<f64> = table.rows.iter().map(|row| row.fixed().unwrap_or(f64::NAN)).collect();
        values.resize(table.slots(), f64::NAN);
        Self { values, converged: true, iterations: 0, warnings: Vec::new() }
    }
}

/// Evaluates the defined parameters from the other rows.
pub fn define(table: &Table, values: &mut [f64]) {
    for (rule, row) in table.definitions.iter().zip(table.first_definition()..) {
        values[row] = rule.expr.value(|input| values[input]);
    }
}

/// Named numbers that describe a fit.
pub type Measures = Vec<(&'static str, f64)>;

/// The sampling covariance of smooth functions of a solution, each given by its gradient over the
/// slots. No gradient refers to a defined parameter.
pub trait Uncertainty: Send + Sync {
    fn variances(&self, gradients: &[Sparse]) -> Result<Vec<f64>>;
    fn covariances(&self, gradients: &[Sparse]) -> Result<Matrix>;
}

/// Uncertainty that rewrites each gradient in terms of its own, and takes inner products there.
pub trait Linearized: Send + Sync {
    type Image: Send + Sync;
    fn image(&self, gradient: &Sparse) -> Self::Image;
    fn inner(&self, a: &Self::Image, b: &Self::Image) -> f64;

    /// The variances of a few gradients, where taking them together is quicker.
    fn together(&self, _gradients: &[Sparse]) -> Option<Vec<f64>> {
        None
    }
}

impl<T: Linearized> Uncertainty for T {
    fn variances(&self, gradients: &[Sparse]) -> Result<Vec<f64>> {
        let variance = |gradient| {
            runtime::checkpoint()?;
            let image = self.image(gradient);
            Ok(self.inner(&image, &image))
        };
        let chunks = gradients.chunks(64).collect();
        Ok(runtime::map_each(chunks, gradients.len() as f64 * 1e3, |chunk: &[Sparse]| {
            self.together(chunk).map_or_else(|| chunk.iter().map(variance).collect(), Ok)
        })?
        .concat())
    }

    fn covariances(&self, gradients: &[Sparse]) -> Result<Matrix> {
        let count = gradients.len();
        let images = runtime::map(count, count as f64 * 1e3, |index| Ok(self.image(&gradients[index])))?;
        let lower = runtime::map(count, (count * count) as f64 * 50.0, |i| {
            Ok(images[..=i].iter().map(|other| self.inner(&images[i], other)).collect::<Vec<_>>())
        })?;
        Ok(Mat::from_fn(count, count, |i, j| lower[i.max(j)][i.min(j)]))
    }
}

/// A stored covariance matrix of some slots; the others are constants.
pub struct Stored {
    /// Each slot's place in `matrix`.
    pub place: Vec<Option<usize>>,
    pub matrix: Matrix,
}

impl Stored {
    pub fn new(slots: &[usize], count: usize, matrix: Matrix) -> Self {
        let mut place = vec![None; count];
        slots.iter().enumerate().for_each(|(at, &slot)| place[slot] = Some(at));
        Self { place, matrix }
    }
}

impl Linearized for Stored {
    type Image = Sparse;

    fn image(&self, gradient: &Sparse) -> Sparse {
        gradient.iter().filter_map(|&(slot, slope)| Some((self.place[slot]?, slope))).collect()
    }

    fn inner(&self, a: &Sparse, b: &Sparse) -> f64 {
        bilinear(a, b, |i, j| self.matrix[(j, i)])
    }

    /// Long gradients that overlap, as the effects along a chain do, share one matrix product.
    fn together(&self, gradients: &[Sparse]) -> Option<Vec<f64>> {
        let apart: usize = gradients.iter().map(|gradient| gradient.len().pow(2)).sum();
        if apart < 256 * gradients.len() {
            return None;
        }
        let images: Vec<Sparse> = gradients.iter().map(|gradient| self.image(gradient)).collect();
        let mut position = vec![NONE; self.matrix.nrows()];
        images.iter().flatten().for_each(|entry| position[entry.0] = 0);
        let used: Vec<usize> = (0..position.len()).filter(|&at| position[at] != NONE).collect();
        if 10 * apart < used.len().pow(2) * gradients.len() {
            return None;
        }
        used.iter().enumerate().for_each(|(row, &at)| position[at] = row);
        let mut dense = Mat::zeros(used.len(), images.len());
        for (j, image) in images.iter().enumerate() {
            image.iter().for_each(|&(at, slope)| dense[(position[at], j)] += slope);
        }
        let mixed = linalg::product(linalg::select(&self.matrix, &used, &used).as_ref(), dense.as_ref());
        let variances = (0..images.len()).map(|j| dot(dense.col_as_slice(j), mixed.col_as_slice(j)));
        // One unknown covariance would spread to gradients that do not touch it.
        variances.map(|variance| variance.is_finite().then_some(variance)).collect()
    }
}

/// Groups fitted apart, and so independent.
pub struct ByGroup {
    pub parts: Vec<Box<dyn Uncertainty>>,
    /// The group of each slot.
    pub group_of: Vec<usize>,
}

impl ByGroup {
    fn restricted(&self, gradients: &[Sparse], group: usize) -> Vec<Sparse> {
        gradients
            .iter()
            .map(|gradient| {
                gradient.iter().filter(|entry| self.group_of[entry.0] == group).copied().collect()
            })
            .collect()
    }
}

impl Uncertainty for ByGroup {
    fn variances(&self, gradients: &[Sparse]) -> Result<Vec<f64>> {
        let mut total = vec![0.0; gradients.len()];
        for (group, part) in self.parts.iter().enumerate() {
            pacm_core::kernels::add_scaled(
                &mut total,
                1.0,
                &part.variances(&self.restricted(gradients, group))?,
            );
        }
        Ok(total)
    }

    fn covariances(&self, gradients: &[Sparse]) -> Result<Matrix> {
        let mut total = Mat::zeros(gradients.len(), gradients.len());
        for (group, part) in self.parts.iter().enumerate() {
            total += part.covariances(&self.restricted(gradients, group))?;
        }
        Ok(total)
    }
}
