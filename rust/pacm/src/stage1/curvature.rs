//! The Gauss-Newton matrix of complete blocks, inverted in O(p + k^2).
//!
//! Cell (i, j) has weight `w_i w_j w_kl`: 1 in the weighted form, and one over the squared fitted
//! correlation in logs. Because the weights are products, absorbing the pair parameters leaves one
//! independent system for each block, diagonal but for one term of rank one.

use faer::Mat;
use pacm_core::linalg::Matrix;

use super::cells::Cells;
use super::estimates::Estimates;
use crate::plan::Level;

#[derive(Clone, Default)]
pub struct Block {
    /// The sum of `w_i l_i^2` over the block.
    pub mass: f64,
    /// The other blocks' masses, each times `w_kl phi_kl^2`.
    pub outside: f64,
    /// The item with the largest `w_i l_i^2`, whose diagonal entry may vanish; it is solved for last.
    pub top: usize,
    /// Takes the top item's and the block's scores to the top item's change and the block's shift.
    pub inverse: [[f64; 2]; 2],
}

impl Block {
    pub fn coupling(&self) -> f64 {
        1.0 - self.outside / self.mass
    }
}

#[derive(Clone)]
pub struct Curvature {
    /// `w_i`.
    pub weight: Vec<f64>,
    /// `w_i l_i`, the item's weight in its block's score.
    pub lever: Vec<f64>,
    pub diagonal: Vec<f64>,
    /// `lever / diagonal`, the item's weight in its block's pooled score; 0 for the top item.
    pub pooled: Vec<f64>,
    /// `w_kl`; 0 for a pair not in use.
    pub pair_weight: Matrix,
    pub blocks: Vec<Block>,
}

impl Curvature {
    pub fn new(level: &Level, cells: &Cells, estimates: &Estimates, weighted: bool, damping: f64) -> Self {
        let (l, phi, k) = (&estimates.loadings, &estimates.phi, level.units.len());
        let weight: Vec<f64> = l.iter().map(|l| if weighted { 1.0 } else { l.powi(-2) }).collect();
        let lever: Vec<f64> = weight.iter().zip(l).map(|(w, l)| w * l).collect();
        let pair_weight = Mat::from_fn(k, k, |a, b| {
            if !cells.in_use(a, b) {
                0.0
            } else if weighted {
                1.0
            } else {
                phi[(a, b)].powi(-2)
            }
        });
        let masses = level.blocks.sums(|i| lever[i] * l[i]);
        let (mut diagonal, mut pooled, mut blocks) =
            (vec![1.0; l.len()], vec![0.0; l.len()], Vec::with_capacity(k));
        for (unit, items) in level.blocks.items.iter().enumerate() {
            let others = (0..k).filter(|&other| other != unit && cells.in_use(other, unit));
            let outside = others
                .map(|other| pair_weight[(other, unit)] * phi[(other, unit)].powi(2) * masses[other])
                .sum();
            let top =
                items.clone().max_by(|&a, &b| (lever[a] * l[a]).total_cmp(&(lever[b] * l[b]))).unwrap_or(0);
            let mut block = Block { mass: masses[unit], outside, top, ..Block::default() };
            if items.len() > 1 {
                // An isolated pair of items is singular on its own, yet a constraint may identify it.
                let ridge =
                    if items.len() == 2 && outside < 1e-9 * block.mass { damping.max(1e-5) } else { damping };
                items.clone().for_each(|i| {
                    diagonal[i] = (outside + block.mass) * (1.0 + ridge) - 2.0 * lever[i] * l[i]
                });
                items.clone().filter(|&i| i != top).for_each(|i| pooled[i] = lever[i] / diagonal[i]);
                let (a, b, c) = (diagonal[top], block.coupling() * l[top], -lever[top]);
                let d = 1.0 + block.coupling() * items.clone().map(|i| pooled[i] * l[i]).sum::<f64>();
                let determinant = a * d - b * c;
                block.inverse = [[d / determinant, -b / determinant], [-c / determinant, a / determinant]];
            }
            blocks.push(block);
        }
        Self { weight, lever, diagonal, pooled, pair_weight, blocks }
    }

    /// The weight of a cell.
    pub fn cell_weight(&self, level: &Level, i: usize, j: usize) -> f64 {
        self.weight[i]
            * self.weight[j]
            * self.pair_weight[(level.blocks.block_of[i], level.blocks.block_of[j])]
    }

    /// Applies the inverse to a gradient over the loadings and the listed pairs; other pairs have none.
    pub fn solve(
        &self,
        level: &Level,
        estimates: &Estimates,
        pairs: &[(usize, usize)],
        on_loadings: &mut [f64],
        on_pairs: &mut [f64],
    ) {
        let (l, mut carried) = (&estimates.loadings, vec![0.0; self.blocks.len()]);
        for (&(a, b), gradient) in pairs.iter().zip(&*on_pairs) {
            [a, b]
                .into_iter()
                .for_each(|unit| carried[unit] += estimates.phi[(a, b)] * gradient / self.blocks[unit].mass);
        }
        let mut shifts = vec![0.0; self.blocks.len()];
        for (unit, (items, block)) in level.blocks.items.iter().zip(&self.blocks).enumerate() {
            items
                .clone()
                .for_each(|i| on_loadings[i] = on_loadings[i] / self.weight[i] - l[i] * carried[unit]);
            let scores = [
                on_loadings[block.top],
                pacm_core::kernels::dot(&self.pooled[items.clone()], &on_loadings[items.clone()]),
            ];
            let [top, shift] = block.inverse.map(|row| row[0] * scores[0] + row[1] * scores[1]);
            items.clone().for_each(|i| {
                on_loadings[i] = (on_loadings[i] - l[i] * block.coupling() * shift) / self.diagonal[i]
            });
            (on_loadings[block.top], shifts[unit]) = (top, shift / block.mass);
        }
        for (&(a, b), value) in pairs.iter().zip(on_pairs) {
            *value = *value / (self.pair_weight[(a, b)] * self.blocks[a].mass * self.blocks[b].mass)
                - estimates.phi[(a, b)] * (shifts[a] + shifts[b]);
        }
    }
}
