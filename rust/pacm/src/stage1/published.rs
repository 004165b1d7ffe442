//! The published criterion: half the sum of (log|r_ij| - a_i - a_j - a_kl)^2.
//!
//! One pass reduces the matrix to each item's and each pair's sum of logs. Nothing after it reads a cell.

use faer::Mat;
use pacm_core::kernels::{self, sum_about};
use pacm_core::linalg::Matrix;
use pacm_core::moments::Moments;
use pacm_core::{Result, runtime};

use super::Evaluation;
use super::cells::Cells;
use super::estimates::Estimates;
use crate::plan::Level;

/// Smaller correlations are zeros with rounding error.
pub const ZERO: f64 = 1e-14;
/// So many factors of at least `ZERO` multiply without underflow, and one log serves them all.
const FACTORS: usize = 20;

pub struct LogSums {
    by_item: Vec<f64>,
    by_pair: Matrix,
    signs: Matrix,
    counts: Matrix,
    /// A weighted share of the cells that are lost in sampling noise.
    pub noise: f64,
}

/// For one block and every variable: sums over the block's cells in that variable's row.
struct Strip {
    logs: Vec<f64>,
    reflected: Vec<f64>,
    /// Counts the cells that are small; a zero or missing one makes it huge.
    small: Vec<f64>,
}

const SKIPPED: f64 = 1e12;

#[inline(always)]
fn smallness(r: f64, bound: f64) -> f64 {
    if r.abs() >= ZERO {
        f64::from(r.abs() < bound) + 5.0 * f64::from(r.abs() < 0.1 * bound)
    } else {
        SKIPPED
    }
}

fn strip(moments: &Moments, inverse_sd: &[f64], variables: &[usize], signs: &[f64]) -> Strip {
    let (p, bound) = (inverse_sd.len(), moments.n.sqrt().recip());
    let mut strip = Strip { logs: vec![0.0; p], reflected: vec![0.0; p], small: vec![0.0; p] };
    let mut product = vec![1.0; p];
    for (variables, signs) in variables.chunks(FACTORS).zip(signs.chunks(FACTORS)) {
        product.fill(1.0);
        for (&j, sign) in variables.iter().zip(signs) {
            let (scale, sign) = (inverse_sd[j], sign.signum());
            let cells = moments.cov.col_as_slice(j).iter().zip(inverse_sd);
            let sums = product.iter_mut().zip(&mut strip.reflected).zip(&mut strip.small);
            kernels::vectorized(
                p,
                #[inline(always)]
                || {
                    for ((cell, inverse), ((product, reflected), small)) in cells.zip(sums) {
                        let r = cell * inverse * scale;
                        *product *= if r.abs() >= ZERO { r.abs() } else { 1.0 };
                        *reflected += if r.abs() >= ZERO { sign * r } else { 0.0 };
                        *small += smallness(r, bound);
                    }
                },
            );
        }
        strip.logs.iter_mut().zip(&product).for_each(|(sum, product)| *sum += product.ln());
    }
    strip
}

impl LogSums {
    /// Sums the logs, and adds the exact zeros to what `cells` leaves out. `signs` reflects the items.
    pub fn new(level: &Level, moments: &Moments, cells: &mut Cells, signs: &[f64]) -> Result<Self> {
        let (blocks, k, p) = (&level.blocks, level.units.len(), signs.len());
        let (variable, unit) = (&blocks.variable, &blocks.block_of);
        let inverse_sd: Vec<f64> = moments.sd.iter().map(|sd| sd.recip()).collect();
        let strips = runtime::map(k, (p * p) as f64, |b| {
            Ok(strip(
                moments,
                &inverse_sd,
                &variable[blocks.items[b].clone()],
                &signs[blocks.items[b].clone()],
            ))
        })?;
        let total = |part: &dyn Fn(&Strip, usize) -> f64| {
            Mat::from_fn(k, k, |a, b| blocks.items[a].clone().map(|i| part(&strips[b], i)).sum::<f64>())
        };
        let (mut by_pair, mut small) =
            (total(&|strip, i| strip.logs[variable[i]]), total(&|strip, i| strip.small[variable[i]]));
        let mut reflected = total(&|strip, i| signs[i].signum() * strip.reflected[variable[i]]);
        for (a, b) in (0..k).flat_map(|b| (b..k).map(move |a| (a, b))) {
            if small[(a, b)] >= SKIPPED && cells.in_use(a, b) {
                small[(a, b)] %= SKIPPED;
                let all = blocks.items[a].clone().flat_map(|i| blocks.items[b].clone().map(move |j| (i, j)));
                let (zeros, rest): (Vec<_>, Vec<_>) = all
                    .filter(|&(i, j)| !cells.is_left_out(i, j))
                    .partition(|&(i, j)| moments.correlation(variable[i], variable[j]).abs() < ZERO);
                if rest.is_empty() {
                    cells.drop_pair(a, b, 0.0)
                } else {
                    zeros.into_iter().for_each(|(i, j)| cells.leave_out(i, j, 0.0))
                }
            }
        }
        cells.tidy(level);
        let mut by_item = vec![0.0; p];
        for (a, b) in (0..k).flat_map(|b| (0..k).map(move |a| (a, b))).filter(|&(a, b)| cells.in_use(a, b)) {
            blocks.items[a].clone().for_each(|i| by_item[i] += strips[b].logs[variable[i]]);
        }
        for &(i, j, r) in cells.holes.iter().filter(|hole| hole.2.abs() >= ZERO) {
            for (i, j) in [(i, j), (j, i)] {
                by_item[i] -= r.abs().ln();
                by_pair[(unit[i], unit[j])] -= r.abs().ln();
                reflected[(unit[i], unit[j])] -= (signs[i] * signs[j]).signum() * r;
                small[(unit[i], unit[j])] -= smallness(r, moments.n.sqrt().recip());
            }
        }
        let counts = cells.counts(level);
        let informative = (0..k)
            .flat_map(|b| (b..k).map(move |a| (a, b)))
            .filter(|&(a, b)| cells.in_use(a, b) && !(level.is_single(a) && level.is_single(b)));
        let (noisy, all) =
            informative.fold((0.0, 0.0), |sums, pair| (sums.0 + small[pair], sums.1 + counts[pair]));
        Ok(Self { by_item, by_pair, signs: reflected, counts, noise: noisy / all.max(1.0) })
    }

    /// The design with no data: its gradient is the normal matrix times the parameters.
    pub fn homogeneous(level: &Level, cells: &Cells) -> Self {
        let k = level.units.len();
        Self {
            by_item: vec![0.0; level.blocks.variable.len()],
            by_pair: Mat::zeros(k, k),
            signs: Mat::zeros(k, k),
            counts: cells.counts(level),
            noise: 0.0,
        }
    }

    /// Evaluates at log loadings `a`, with the `held` pairs' logs given and the others at their best.
    /// Returns those logs too. The value leaves out the constant sum of squared logs.
    pub fn evaluate_logs(
        &self,
        level: &Level,
        cells: &Cells,
        a: &[f64],
        held: &[(usize, usize)],
        held_logs: &[f64],
    ) -> (Evaluation, Matrix) {
        let (unit, k) = (&level.blocks.block_of, level.units.len());
        let sums: Vec<f64> =
            level.blocks.items.iter().map(|items| sum_about(&a[items.clone()], 0.0)).collect();
        let size = |unit: usize| level.blocks.items[unit].len() as f64;
        let mut spanned = Mat::from_fn(k, k, |k, l| size(l) * sums[k] + size(k) * sums[l]);
        for &(i, j, _) in &cells.holes {
            spanned[(unit[i], unit[j])] -= a[i] + a[j];
            spanned[(unit[j], unit[i])] -= a[i] + a[j];
        }
        let best =
            |k: usize, l: usize| (self.by_pair[(k.max(l), k.min(l))] - spanned[(k, l)]) / self.counts[(k, l)];
        let mut logs = Mat::from_fn(k, k, |k, l| if k != l && cells.in_use(k, l) { best(k, l) } else { 0.0 });
        held.iter().zip(held_logs).for_each(|(&(k, l), &log)| (logs[(k, l)], logs[(l, k)]) = (log, log));
        let (mut value, mut partners, mut outside) = (0.0, vec![0.0; k], vec![0.0; k]);
        for (l, k) in (0..k).flat_map(|b| (0..k).map(move |a| (a, b))).filter(|&(l, k)| cells.in_use(l, k)) {
            partners[k] += size(l);
            outside[k] += sums[l] + size(l) * logs[(l, k)];
            value += 0.25
                * logs[(l, k)]
                * (spanned[(l, k)] + self.counts[(l, k)] * logs[(l, k)] - 2.0 * self.by_pair[(l, k)]);
        }
        let mut fitted: Vec<f64> =
            (0..a.len()).map(|i| (partners[unit[i]] - 2.0) * a[i] + outside[unit[i]]).collect();
        for &(i, j, _) in &cells.holes {
            [i, j].into_iter().for_each(|item| fitted[item] -= a[i] + a[j] + logs[(unit[i], unit[j])]);
        }
        value += (0..a.len()).map(|i| a[i] * (0.5 * fitted[i] - self.by_item[i])).sum::<f64>();
        let on_loadings =
            fitted.iter().zip(&self.by_item).map(|(fitted, observed)| fitted - observed).collect();
        let on_pairs = held.iter().map(|&(k, l)| self.counts[(k, l)] * (logs[(k, l)] - best(k, l))).collect();
        (Evaluation { value, on_loadings, on_pairs }, logs)
    }

    /// As [`LogSums::evaluate_logs`], in terms of the signed parameters.
    pub fn evaluate(
        &self,
        level: &Level,
        cells: &Cells,
        estimates: &mut Estimates,
        held: &[(usize, usize)],
    ) -> Evaluation {
        let a: Vec<f64> = estimates.loadings.iter().map(|l| l.abs().ln()).collect();
        let given: Vec<f64> = held.iter().map(|&pair| estimates.phi[pair]).collect();
        let (mut found, logs) = self.evaluate_logs(
            level,
            cells,
            &a,
            held,
            &given.iter().map(|phi| phi.abs().ln()).collect::<Vec<_>>(),
        );
        let signed = |k: usize, l: usize| logs[(k, l)].exp().copysign(self.signs[(k.max(l), k.min(l))]);
        estimates.phi = Mat::from_fn(logs.nrows(), logs.nrows(), |k, l| {
            if k == l {
                1.0
            } else if cells.in_use(k, l) {
                signed(k, l)
            } else {
                0.0
            }
        });
        held.iter()
            .zip(&given)
            .for_each(|(&(k, l), &phi)| (estimates.phi[(k, l)], estimates.phi[(l, k)]) = (phi, phi));
        found.on_loadings.iter_mut().zip(&estimates.loadings).for_each(|(slope, l)| *slope /= l);
        found.on_pairs.iter_mut().zip(&given).for_each(|(slope, phi)| *slope /= phi);
        found
    }
}
