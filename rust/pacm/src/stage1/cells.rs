//! Which cells of the correlation matrix stage 1 uses.

use faer::Mat;
use pacm_core::blocks::BlockProducts;
use pacm_core::linalg::Matrix;
use pacm_core::sample::Sample;
use rustc_hash::FxHashSet;

use crate::plan::Level;

#[derive(Clone)]
pub struct Cells {
    /// Cells left out within the pairs in use, as items, each with its correlation (0 if missing).
    pub holes: Vec<(usize, usize, f64)>,
    /// 1 for each pair of units in use; 0 for one fixed at zero; NaN for one with no cell.
    pub pairs: Matrix,
    /// The correlation behind each of the level's error covariances.
    pub errors: Vec<f64>,
    left_out: FxHashSet<(usize, usize)>,
}

impl Cells {
    pub fn new(level: &Level, sample: &Sample, products: &BlockProducts) -> Self {
        let (blocks, k) = (&level.blocks, level.units.len());
        let correlation = |&(i, j): &(usize, usize)| {
            products.correlations(&[blocks.variable[i]], &[blocks.variable[j]])[(0, 0)]
        };
        let errors: Vec<f64> = level.errors.iter().map(correlation).collect();
        let mut cells = Self {
            holes: Vec::new(),
            pairs: Mat::full(k, k, 1.0),
            errors: errors.clone(),
            left_out: FxHashSet::default(),
        };
        level.zero_pairs.iter().for_each(|&(k, l)| cells.drop_pair(k, l, 0.0));
        level.errors.iter().zip(errors).for_each(|(&(i, j), r)| cells.leave_out(i, j, r));
        if let Some(moments) = sample.known_moments().filter(|moments| !moments.holes.is_empty()) {
            let mut item = vec![0; blocks.variable.len()];
            blocks.variable.iter().enumerate().for_each(|(index, &v)| item[v] = index);
            moments.holes.iter().for_each(|&(a, b)| cells.leave_out(item[a], item[b], 0.0));
        }
        cells.tidy(level);
        cells
    }

    pub fn leave_out(&mut self, i: usize, j: usize, r: f64) {
        if self.left_out.insert((i.max(j), i.min(j))) {
            self.holes.push((i, j, if r.is_nan() { 0.0 } else { r }));
        }
    }

    pub fn is_left_out(&self, i: usize, j: usize) -> bool {
        !self.left_out.is_empty() && self.left_out.contains(&(i.max(j), i.min(j)))
    }

    pub fn drop_pair(&mut self, k: usize, l: usize, value: f64) {
        (self.pairs[(k, l)], self.pairs[(l, k)]) = (value, value);
    }

    pub fn in_use(&self, k: usize, l: usize) -> bool {
        self.pairs[(k, l)] == 1.0
    }

    /// Drops the pairs that have only holes, and forgets the holes of dropped pairs.
    pub fn tidy(&mut self, level: &Level) {
        if self.holes.is_empty() {
            return;
        }
        let (unit, counts) = (&level.blocks.block_of, self.counts(level));
        for (k, l) in self.holes.iter().map(|hole| (unit[hole.0], unit[hole.1])).collect::<Vec<_>>() {
            if k != l && self.in_use(k, l) && counts[(k, l)] == 0.0 {
                self.drop_pair(k, l, f64::NAN);
            }
        }
        self.holes.retain(|hole| self.pairs[(unit[hole.0], unit[hole.1])] == 1.0);
    }

    /// How many cells each pair of units has, within a block counting each cell twice.
    pub fn counts(&self, level: &Level) -> Matrix {
        let (size, unit) = (|k: usize| level.blocks.items[k].len() as f64, &level.blocks.block_of);
        let mut counts = Mat::from_fn(self.pairs.nrows(), self.pairs.nrows(), |k, l| {
            size(k) * (size(l) - f64::from(k == l))
        });
        for &(i, j, _) in &self.holes {
            counts[(unit[i], unit[j])] -= 1.0;
            counts[(unit[j], unit[i])] -= 1.0;
        }
        counts
    }
}
