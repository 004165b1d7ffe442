//! Stage 1's own parameters, and the table's rows as functions of them.

use pacm_core::linalg::Matrix;

use crate::plan::{Level, Metric, Quantity};

/// What the rows of a level depend on. The arguments are items or units, a pair's in increasing order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Base {
    Loading(usize),
    Pair(usize, usize),
    /// The scale of a unit whose constraints set it.
    Scale(usize),
    /// The log of an item's sample standard deviation.
    LogSd(usize),
    /// A sample correlation.
    Cell(usize, usize),
    /// The correlation that a cell left out would have had, had it fitted like the others.
    Hole(usize, usize),
}

impl Base {
    pub fn pair(k: usize, l: usize) -> Self {
        Self::Pair(k.min(l), k.max(l))
    }
}

#[derive(Clone)]
pub struct Estimates {
    /// Standardised; 1 for a unit of one item.
    pub loadings: Vec<f64>,
    pub phi: Matrix,
    /// The scales that constraints set; 1 for the other units.
    pub scales: Vec<f64>,
    /// Each item's standard deviation on the reported scale.
    pub sd: Vec<f64>,
    /// The sample correlation behind each error covariance.
    pub errors: Vec<f64>,
}

impl Estimates {
    pub fn scale(&self, level: &Level, unit: usize) -> f64 {
        match level.metric[unit] {
            Metric::Marker { item, value } => self.loadings[item] * self.sd[item] / value,
            Metric::Variance(variance) => variance.sqrt(),
            Metric::Constrained | Metric::Later => self.scales[unit],
        }
    }

    /// Appends `weight` times the gradient of a unit's scale.
    pub fn scale_gradient(&self, level: &Level, unit: usize, weight: f64, out: &mut Vec<(Base, f64)>) {
        match level.metric[unit] {
            Metric::Marker { item, value } => out.extend([
                (Base::Loading(item), weight * self.sd[item] / value),
                (Base::LogSd(item), weight * self.scale(level, unit)),
            ]),
            Metric::Constrained => out.push((Base::Scale(unit), weight)),
            Metric::Variance(_) | Metric::Later => {}
        }
    }

    pub fn fitted(&self, level: &Level, i: usize, j: usize) -> f64 {
        self.loadings[i] * self.loadings[j] * self.phi[(level.blocks.block_of[i], level.blocks.block_of[j])]
    }

    /// `weight` times the gradient of a fitted correlation.
    pub fn fitted_gradient(&self, level: &Level, i: usize, j: usize, weight: f64) -> Vec<(Base, f64)> {
        let (k, l, loadings) = (level.blocks.block_of[i], level.blocks.block_of[j], &self.loadings);
        let own = [
            (Base::Loading(i), weight * loadings[j] * self.phi[(k, l)]),
            (Base::Loading(j), weight * loadings[i] * self.phi[(k, l)]),
        ];
        own.into_iter()
            .chain((k != l).then(|| (Base::pair(k, l), weight * loadings[i] * loadings[j])))
            .collect()
    }

    /// A row's value, with the units at the given scales.
    pub fn value(&self, level: &Level, quantity: Quantity, scale: impl Fn(usize) -> f64) -> f64 {
        match quantity {
            Quantity::Loading(i) => self.loadings[i] * self.sd[i] / scale(level.blocks.block_of[i]),
            Quantity::Residual(i) => self.sd[i].powi(2) * (1.0 - self.loadings[i].powi(2)),
            Quantity::ErrorCovariance(index) => {
                let (i, j) = level.errors[index];
                self.sd[i] * self.sd[j] * (self.errors[index] - self.fitted(level, i, j))
            }
            Quantity::Variance(k) => scale(k).powi(2),
            Quantity::Covariance(k, l) => self.phi[(k, l)] * scale(k) * scale(l),
        }
    }

    /// A row's gradient at fixed scales, and its slope in each scale.
    pub fn slopes(
        &self,
        level: &Level,
        quantity: Quantity,
        scale: impl Fn(usize) -> f64,
    ) -> (Vec<(Base, f64)>, pacm_core::sparse::Sparse) {
        let value = self.value(level, quantity, &scale);
        match quantity {
            Quantity::Loading(i) => {
                let unit = level.blocks.block_of[i];
                (
                    vec![(Base::Loading(i), self.sd[i] / scale(unit)), (Base::LogSd(i), value)],
                    vec![(unit, -value / scale(unit))],
                )
            }
            Quantity::Residual(i) => (
                vec![
                    (Base::Loading(i), -2.0 * self.loadings[i] * self.sd[i].powi(2)),
                    (Base::LogSd(i), 2.0 * value),
                ],
                Vec::new(),
            ),
            Quantity::ErrorCovariance(index) => {
                let (i, j) = level.errors[index];
                let mut gradient = self.fitted_gradient(level, i, j, -self.sd[i] * self.sd[j]);
                gradient.extend([
                    (Base::Cell(i.min(j), i.max(j)), self.sd[i] * self.sd[j]),
                    (Base::LogSd(i), value),
                    (Base::LogSd(j), value),
                ]);
                (gradient, Vec::new())
            }
            Quantity::Variance(k) => (Vec::new(), vec![(k, 2.0 * scale(k))]),
            Quantity::Covariance(k, l) => (
                vec![(Base::pair(k, l), scale(k) * scale(l))],
                vec![(k, value / scale(k)), (l, value / scale(l))],
            ),
        }
    }

    /// A rule's value and gradient.
    pub fn linearize(&self, level: &Level, rule: &pacm_model::table::Rule) -> (f64, Vec<(Base, f64)>) {
        let (scale, quantity) =
            (|unit| self.scale(level, unit), |row| level.quantity(row).expect("a row of this level"));
        let (value, slopes) = rule.expr.differentiate(|row| self.value(level, quantity(row), scale));
        let mut gradient = Vec::new();
        for (row, slope) in slopes {
            let (direct, through) = self.slopes(level, quantity(row), scale);
            pacm_core::sparse::extend_scaled(&mut gradient, slope, &direct);
            through
                .into_iter()
                .for_each(|(unit, share)| self.scale_gradient(level, unit, slope * share, &mut gradient));
        }
        gradient.retain(
            |entry| !matches!(entry.0, Base::Loading(item) if level.is_single(level.blocks.block_of[item])),
        );
        (value, gradient)
    }
}
