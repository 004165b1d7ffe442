//! The published criterion: half the sum of (log|r_ij| - a_i - a_j - a_kl)^2.
//!
//! One pass reduces the matrix to each item's and each pair's sum of logs. Nothing after it reads a cell.

use faer::Mat;
use pacm_core::kernels::{load, store, sum_about};
use pacm_core::linalg::Matrix;
use pacm_core::moments::Moments;
use pacm_core::{Result, runtime};
use pulp::Simd;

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
/// A cell below such a share of its standard error counts with such a weight.
const SMALL: [(f64, f64); 2] = [(1.0, 1.0), (0.1, 6.0)];

fn smallness(r: f64, bound: f64) -> f64 {
    SMALL.iter().rfind(|(share, _)| r.abs() < share * bound).map_or(0.0, |entry| entry.1)
}

#[pulp::with_simd(strip = pulp::Arch::new())]
#[inline(always)]
fn strip_with<'a, S: Simd>(
    simd: S,
    moments: &'a Moments,
    inverse_sd: &'a [f64],
    variables: &'a [usize],
    signs: &'a [f64],
) -> Strip {
    let (p, bound) = (inverse_sd.len(), moments.n.sqrt().recip());
    let mut strip = Strip { logs: vec![0.0; p], reflected: vec![0.0; p], small: vec![0.0; p] };
    let (mut products, zero, one) = (vec![0.0; p], simd.splat_f64s(0.0), simd.splat_f64s(1.0));
    for (variables, signs) in variables.chunks(FACTORS).zip(signs.chunks(FACTORS)) {
        let column =
            |(&j, sign): (&usize, &f64)| (moments.cov.col_as_slice(j), inverse_sd[j].copysign(*sign));
        let columns: Vec<(&[f64], f64)> = variables.iter().zip(signs).map(column).collect();
        for at in (0..p).step_by(S::F64_LANES) {
            let (inverse, mut product) = (load(simd, inverse_sd, at..p), one);
            let (mut reflected, mut small) =
                (load(simd, &strip.reflected, at..p), load(simd, &strip.small, at..p));
            for &(cells, scale) in &columns {
                let r =
                    simd.mul_f64s(simd.mul_f64s(load(simd, cells, at..p), inverse), simd.splat_f64s(scale));
                let size = simd.abs_f64s(r);
                let usable = simd.greater_than_or_equal_f64s(size, simd.splat_f64s(ZERO));
                let mut smallness = zero;
                for (share, weight) in SMALL {
                    let below = simd.less_than_f64s(size, simd.splat_f64s(share * bound));
                    smallness = simd.select_f64s(below, simd.splat_f64s(weight), smallness);
                }
                product = simd.mul_f64s(product, simd.select_f64s(usable, size, one));
                reflected = simd.add_f64s(reflected, simd.select_f64s(usable, r, zero));
                small = simd.add_f64s(small, simd.select_f64s(usable, smallness, simd.splat_f64s(SKIPPED)));
            }
            store(simd, &mut products, at..p, product);
            store(simd, &mut strip.reflected, at..p, reflected);
            store(simd, &mut strip.small, at..p, small);
        }
        strip.logs.iter_mut().zip(&products).for_each(|(sum, product)| *sum += product.ln());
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
            let items = blocks.items[b].clone();
            let Strip { logs, reflected, small } =
                strip(moments, &inverse_sd, &variable[items.clone()], &signs[items]);
            let totals = [
                blocks.sums(|i| logs[variable[i]]),
                blocks.sums(|i| small[variable[i]]),
                blocks.sums(|i| signs[i].signum() * reflected[variable[i]]),
            ];
            Ok((logs, totals))
        })?;
        let [mut by_pair, mut small, mut reflected] =
            [0, 1, 2].map(|part| Mat::from_fn(k, k, |a, b| strips[b].1[part][a]));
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
            blocks.items[a].clone().for_each(|i| by_item[i] += strips[b].0[variable[i]]);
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
