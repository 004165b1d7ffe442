//! The sums of squares and products of complete rows, centred as they are packed.

use std::ops::Range;

use pulp::Simd;

use crate::extremes::Extremes;
use crate::kernels::{add_scaled, update};
use crate::linalg::panels::{BAND, Band, DEPTH, Line, PANEL, Panels};
use crate::linalg::{Matrix, mirror_lower, multiply, zeros};
use crate::moments::Moments;
use crate::rows::Rows;
use crate::{Result, limits, runtime};

pub(crate) const ALTERNATIVE: &str = "Use method=\"wpacm\" or \"pls\" on complete rows, which never form it.";

/// The scatter of complete rows about their mean.
#[derive(Clone)]
pub struct Scatter {
    pub n: f64,
    /// A point near the data. The mean is kept relative to it, so that a large offset costs no digits.
    pub origin: Vec<f64>,
    pub offset: Vec<f64>,
    /// Lower triangle only.
    pub squares: Matrix,
    pub extremes: Extremes,
}

impl Scatter {
    pub fn empty(width: usize) -> Self {
        let (origin, offset) = (vec![0.0; width], vec![0.0; width]);
        Self { n: 0.0, origin, offset, squares: zeros(width, width), extremes: Extremes::new(width) }
    }

    /// The scatter of `rows`, or nothing if a cell is missing or infinite.
    pub fn of(rows: &Rows) -> Result<Option<Self>> {
        let (n, width) = (rows.count(), rows.width());
        limits::dense(width, width, "The covariance matrix", ALTERNATIVE)?;
        // Each segment holds a matrix of its own, so wide data is split inside the product instead.
        let most = match width {
            0..=384 => 16,
            385..=1024 => 4,
            _ => 1,
        };
        let segments = (n * (width + 8) * width / 4_000_000).min(n / 256).clamp(1, most).next_power_of_two();
        let (parts, work) = (runtime::ranges(n, n.div_ceil(segments)), (segments - 1) as f64 * 1e6);
        let parts = runtime::map_each(parts, work, |range| {
            if segments >= runtime::threads_for(work).max(2) {
                runtime::sequentially(|| Self::of_range(rows, range))
            } else {
                Self::of_range(rows, range)
            }
        })?;
        let Some(parts) = parts.into_iter().collect::<Option<Vec<_>>>() else { return Ok(None) };
        let merged = parts.into_iter().reduce(|mut whole, part| {
            whole.merge(&part);
            whole
        });
        Ok(Some(merged.unwrap_or_else(|| Self::empty(width))))
    }

    fn of_range(rows: &Rows, range: Range<usize>) -> Result<Option<Self>> {
        let (mut scatter, mut panels) = (Self::empty(rows.width()), Panels::default());
        scatter.origin = rows.row(range.start, 0..rows.width(), &mut Vec::new()).to_vec();
        for start in range.clone().step_by(DEPTH) {
            runtime::checkpoint()?;
            scatter.pack(rows, start..range.end.min(start + DEPTH), &mut panels);
            if !scatter.offset.iter().all(|mean| (mean * mean).is_finite()) {
                return Ok(None);
            }
            multiply::add_product(scatter.squares.as_mut(), 1.0, &panels, &panels, true);
        }
        Ok(Some(scatter))
    }

    /// Packs and centres a chunk of rows, and brings all but the squares up to date.
    fn pack(&mut self, rows: &Rows, chunk: Range<usize>, panels: &mut Panels) {
        let (seen, Extremes { low, high }) = (self.n, &mut self.extremes);
        let margins = (self.origin.chunks(BAND).zip(self.offset.chunks_mut(BAND)))
            .zip(low.chunks_mut(BAND).zip(high.chunks_mut(BAND)))
            .map(|((origin, offset), (low, high))| Margins { origin, offset, low, high });
        let tasks = panels.reshape(rows.width(), chunk.len() + 1).into_iter().zip(margins).collect();
        runtime::for_each(tasks, 4.0 * (rows.width() * chunk.len()) as f64, |(mut band, mut margins)| {
            gather(rows, chunk.clone(), &mut band);
            for panel in 0..band.rows.len().div_ceil(PANEL) {
                margins.centre(panel * PANEL, band.panel(panel), seen);
            }
        });
        self.n += chunk.len() as f64;
    }

    pub fn merge(&mut self, other: &Self) {
        if self.n == 0.0 || other.n == 0.0 {
            if other.n > 0.0 {
                *self = other.clone();
            }
            return;
        }
        let (width, n) = (self.origin.len(), self.n + other.n);
        let gap: Vec<f64> = (0..width)
            .map(|j| (other.origin[j] - self.origin[j]) + (other.offset[j] - self.offset[j]))
            .collect();
        for j in 0..width {
            let weight = gap[j] * self.n * other.n / n;
            let out = &mut self.squares.col_as_slice_mut(j)[j..];
            update(out, &other.squares.col_as_slice(j)[j..], &gap[j..], |sum, more, gap| {
                sum + more + weight * gap
            });
        }
        add_scaled(&mut self.offset, other.n / n, &gap);
        self.extremes.include(&other.extremes.low, &other.extremes.high);
        self.n = n;
    }

    pub fn mean(&self) -> Vec<f64> {
        self.origin.iter().zip(&self.offset).map(|(origin, offset)| origin + offset).collect()
    }

    pub fn into_moments(mut self) -> Moments {
        let (mean, scale) = (self.mean(), 1.0 / (self.n - 1.0));
        (0..mean.len())
            .for_each(|j| self.squares.col_as_slice_mut(j)[j..].iter_mut().for_each(|x| *x *= scale));
        mirror_lower(&mut self.squares);
        Moments::new(self.n, Some(mean), self.squares)
    }
}

/// Packs the band's variables over the `chunk` of rows.
fn gather(rows: &Rows, chunk: Range<usize>, band: &mut Band) {
    let mut buffers: [Vec<f64>; PANEL] = Default::default();
    if rows.by_row() {
        for (at, row) in chunk.enumerate() {
            band.set_column(at, rows.row(row, band.rows.clone(), &mut buffers[0]));
        }
        return;
    }
    for (panel, first) in band.rows.clone().step_by(PANEL).enumerate() {
        let mut columns = [&[][..]; PANEL];
        for (l, buffer) in buffers.iter_mut().enumerate() {
            columns[l] = if first + l < band.rows.end {
                rows.column(first + l, chunk.clone(), buffer)
            } else {
                columns[0]
            };
        }
        band.set_panel(panel, columns);
    }
}

/// What [`Scatter`] keeps for each of some variables.
struct Margins<'a> {
    origin: &'a [f64],
    offset: &'a mut [f64],
    low: &'a mut [f64],
    high: &'a mut [f64],
}

impl Margins<'_> {
    /// Centres a panel of new rows on its own mean, after `seen` rows. Its last line carries the shift
    /// between the two means, so a single product does the whole update.
    fn centre(&mut self, first: usize, panel: &mut [Line], seen: f64) {
        let (shift, lines) = panel.split_last_mut().expect("a line for the shift");
        let (count, variables) = (lines.len() as f64, first..self.origin.len().min(first + PANEL));
        let origin: [f64; PANEL] = std::array::from_fn(|l| self.origin[(first + l).min(variables.end - 1)]);
        let [mean, low, high] = centre_lines(lines, &origin);
        let share = count / (seen + count);
        for (l, j) in variables.enumerate() {
            let gap = mean[l] - self.offset[j];
            shift.0[l] = (seen * share).sqrt() * gap;
            self.offset[j] += share * gap;
            (self.low[j], self.high[j]) = (self.low[j].min(low[l]), self.high[j].max(high[l]));
        }
    }
}

/// Centres lines on their mean. Gives that mean, less `origin`, and the least and greatest values.
#[pulp::with_simd(centre_lines = pulp::Arch::new())]
#[inline(always)]
fn centre_with<'a, S: Simd>(simd: S, lines: &'a mut [Line], origin: &'a [f64; PANEL]) -> [[f64; PANEL]; 3] {
    let mut found = [[0.0; PANEL]; 3];
    for (part, &origin) in S::as_simd_f64s(origin).0.iter().enumerate() {
        let (mut sum, mut low, mut high) =
            (simd.splat_f64s(0.0), simd.splat_f64s(f64::INFINITY), simd.splat_f64s(f64::NEG_INFINITY));
        for line in lines.iter() {
            let x = S::as_simd_f64s(&line.0).0[part];
            sum = simd.add_f64s(sum, simd.sub_f64s(x, origin));
            (low, high) = (simd.min_f64s(low, x), simd.max_f64s(high, x));
        }
        let mean = simd.div_f64s(sum, simd.splat_f64s(lines.len() as f64));
        for line in lines.iter_mut() {
            let x = &mut S::as_mut_simd_f64s(&mut line.0).0[part];
            *x = simd.sub_f64s(simd.sub_f64s(*x, origin), mean);
        }
        for (out, value) in found.iter_mut().zip([mean, low, high]) {
            S::as_mut_simd_f64s(out).0[part] = value;
        }
    }
    found
}
