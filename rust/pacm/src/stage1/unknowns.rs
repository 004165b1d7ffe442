//! How stage 1's estimates are laid out for the optimiser.

use super::cells::Cells;
use super::estimates::{Base, Estimates};
use crate::plan::{Level, Metric, Quantity};

/// The optimiser's vector: every loading, the pairs that rules touch, then the scales that they set.
pub struct Unknowns {
    pub items: usize,
    pub pairs: Vec<(usize, usize)>,
    pub scales: Vec<usize>,
}

impl Unknowns {
    pub(super) fn new(level: &Level, cells: &Cells) -> Self {
        let pair = |row| match level.quantity(row)? {
            Quantity::Covariance(k, l) => Some((k, l)),
            Quantity::ErrorCovariance(index) => Some((
                level.blocks.block_of[level.errors[index].0],
                level.blocks.block_of[level.errors[index].1],
            )),
            _ => None,
        };
        let touched = level.rules.iter().flat_map(|rule| rule.expr.inputs().filter_map(pair));
        let mut pairs: Vec<_> = touched
            .filter(|&(k, l)| k != l && cells.in_use(k, l))
            .map(|(k, l)| (k.min(l), k.max(l)))
            .collect();
        pairs.sort_unstable();
        pairs.dedup();
        let scales =
            (0..level.units.len()).filter(|&unit| level.metric[unit] == Metric::Constrained).collect();
        Self { items: level.blocks.variable.len(), pairs, scales }
    }

    pub(super) fn index(&self, base: Base) -> Option<usize> {
        match base {
            Base::Loading(item) => Some(item),
            Base::Pair(k, l) => self.pairs.binary_search(&(k, l)).ok().map(|at| self.items + at),
            Base::Scale(unit) => {
                self.scales.binary_search(&unit).ok().map(|at| self.items + self.pairs.len() + at)
            }
            Base::LogSd(_) | Base::Cell(..) | Base::Hole(..) => None,
        }
    }

    pub(super) fn pack(&self, estimates: &Estimates) -> Vec<f64> {
        let (pairs, scales) = (
            self.pairs.iter().map(|&pair| estimates.phi[pair]),
            self.scales.iter().map(|&unit| estimates.scales[unit]),
        );
        estimates.loadings.iter().copied().chain(pairs).chain(scales).collect()
    }

    pub(super) fn unpack(&self, x: &[f64], estimates: &mut Estimates) {
        estimates.loadings.copy_from_slice(&x[..self.items]);
        self.pairs
            .iter()
            .zip(&x[self.items..])
            .for_each(|(&(k, l), &phi)| (estimates.phi[(k, l)], estimates.phi[(l, k)]) = (phi, phi));
        self.scales
            .iter()
            .zip(&x[self.items + self.pairs.len()..])
            .for_each(|(&unit, &scale)| estimates.scales[unit] = scale);
    }
}
