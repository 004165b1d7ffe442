//! Column statistics in one pass over the rows.

use std::ops::Range;

use pulp::Simd;

use crate::extremes::Extremes;
use crate::kernels::{load, squares_about, store, sum_about, update};
use crate::rows::{ABREAST, Buffers, Rows};
use crate::{Result, runtime};

/// Means and standard deviations (divisor n - 1); not finite where a cell is not.
#[derive(Clone, Default)]
pub struct ColumnStats {
    pub mean: Vec<f64>,
    pub sd: Vec<f64>,
    pub extremes: Extremes,
}

impl ColumnStats {
    pub fn of(rows: &Rows) -> Result<Self> {
        let (n, work) = (rows.count(), rows.count() as f64 * rows.width() as f64);
        let strip = rows.width().div_ceil(2).clamp(64, if rows.by_row() { 2048 } else { 64 });
        let parts = runtime::map_each(runtime::ranges(rows.width(), strip), work, |columns| {
            let (width, mut buffer) = (columns.len(), Vec::new());
            let (mut sums, mut squares, mut extremes) =
                (vec![0.0; width], vec![0.0; width], Extremes::new(width));
            // Deviations from a rough centre keep the squares accurate under a large offset.
            let mut centre = vec![0.0; width];
            if rows.by_row() {
                let probes = n.min(8);
                for probe in 0..probes {
                    let x = rows.row(probe * n / probes, columns.clone(), &mut buffer);
                    update(&mut centre, x, x, |sum, x, _| sum + x / probes as f64);
                }
                [sums, squares, extremes.low, extremes.high] = sums_by_row(rows, columns, &centre);
            } else {
                for (at, j) in columns.enumerate() {
                    let x = rows.column(j, 0..n, &mut buffer);
                    centre[at] = sum_about(x, 0.0) / n as f64;
                    (sums[at], squares[at]) = (sum_about(x, centre[at]), squares_about(x, centre[at]));
                    extremes.include_column(at, x);
                }
            }
            let n = n as f64;
            let mean = (0..width).map(|j| centre[j] + sums[j] / n).collect();
            let sd =
                (0..width).map(|j| ((squares[j] - sums[j] * sums[j] / n) / (n - 1.0)).abs().sqrt()).collect();
            Ok(Self { mean, sd, extremes })
        })?;
        let mut whole = Self::default();
        for part in parts {
            whole.mean.extend(part.mean);
            whole.sd.extend(part.sd);
            whole.extremes.low.extend(part.extremes.low);
            whole.extremes.high.extend(part.extremes.high);
        }
        Ok(whole)
    }

    /// As [`ColumnStats::of`], from each column's observed values.
    pub fn observed(rows: &Rows) -> Self {
        let mean = observed_means(rows);
        let sd = |j: usize| {
            let values: Vec<f64> = rows.column_vector(j).into_iter().filter(|x| !x.is_nan()).collect();
            (squares_about(&values, mean[j]) / (values.len() as f64 - 1.0)).sqrt()
        };
        Self { sd: (0..mean.len()).map(sd).collect(), mean, extremes: Extremes::default() }
    }

    /// Fails if borrowed rows no longer have these means and spreads.
    pub fn check_unchanged(&self, rows: &Rows) -> Result<()> {
        let now = Some(Self::of(rows)?)
            .filter(|now| now.mean.iter().all(|mean| !mean.is_nan()))
            .unwrap_or_else(|| Self::observed(rows));
        let same = |j: usize, a: f64, b: f64| (a - b).abs() <= 1e-9 * self.sd[j] + 1e-14 * self.mean[j].abs();
        if (0..self.sd.len()).all(|j| same(j, now.mean[j], self.mean[j]) && same(j, now.sd[j], self.sd[j])) {
            Ok(())
        } else {
            Err(changed())
        }
    }
}

pub fn changed() -> crate::Error {
    crate::error!(
        Data,
        "the data have been changed in place since the fit, and this result needs them as they were. Fit again."
    )
}

/// The mean of each column's observed values.
pub fn observed_means(rows: &Rows) -> Vec<f64> {
    let mean = |j| {
        let mut values = rows.column_vector(j);
        values.retain(|x| !x.is_nan());
        values.first().map_or(0.0, |&first| first + sum_about(&values, first) / values.len() as f64)
    };
    (0..rows.width()).map(mean).collect()
}

/// The sums and the sums of squares of some columns' deviations from `centre`, and their extremes.
#[pulp::with_simd(sums_by_row = pulp::Arch::new())]
#[inline(always)]
fn sums_with<'a, S: Simd>(
    simd: S,
    rows: &'a Rows,
    columns: Range<usize>,
    centre: &'a [f64],
) -> [Vec<f64>; 4] {
    let (width, mut buffers) = (columns.len(), Buffers::default());
    let mut found = [0.0, 0.0, f64::INFINITY, f64::NEG_INFINITY].map(|start| vec![start; width]);
    for first in (0..rows.count()).step_by(ABREAST) {
        let count = ABREAST.min(rows.count() - first);
        let group = rows.abreast(first..first + count, columns.clone(), &mut buffers);
        for at in (0..width).step_by(S::F64_LANES) {
            let centre = load(simd, centre, at..width);
            let (mut sum, mut squares) = (load(simd, &found[0], at..width), load(simd, &found[1], at..width));
            let (mut low, mut high) = (load(simd, &found[2], at..width), load(simd, &found[3], at..width));
            for row in &group[..count] {
                let x = load(simd, row, at..width);
                let deviation = simd.sub_f64s(x, centre);
                (sum, squares) =
                    (simd.add_f64s(sum, deviation), simd.mul_add_e_f64s(deviation, deviation, squares));
                (low, high) = (simd.min_f64s(low, x), simd.max_f64s(high, x));
            }
            for (out, vector) in found.iter_mut().zip([sum, squares, low, high]) {
                store(simd, out, at..width, vector);
            }
        }
    }
    found
}
