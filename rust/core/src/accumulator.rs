//! Sums of squares and products that grow chunk by chunk and merge without losing digits.

use std::ops::Range;

use faer::{Mat, MatRef};

use crate::columns::{Extremes, observed_means};
use crate::kernels::{add_scaled, dot, sum_about, update};
use crate::linalg::{Matrix, add_gram_lower, add_product, mirror_lower};
use crate::moments::Moments;
use crate::rows::Rows;
use crate::{Result, limits, runtime};

const ALTERNATIVE: &str = "Use method=\"wpacm\" or \"pls\" on complete rows, which never form it.";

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
        Self { n: 0.0, origin, offset, squares: Mat::zeros(width, width), extremes: Extremes::new(width) }
    }

    /// The scatter of `rows`, or nothing if a cell is missing or infinite.
    pub fn of(rows: &Rows) -> Result<Option<Self>> {
        let (n, width) = (rows.count(), rows.width());
        limits::dense(width, width, "The covariance matrix", ALTERNATIVE)?;
        // Each segment holds a matrix of its own, so wide data is split inside the product instead.
        let most = match width {
            0..=384 => 16,
            385..=1024 => 4,
            1025..=2048 => 2,
            _ => 1,
        };
        let segments = (n * (width + 8) * width / 4_000_000).min(n / 256).clamp(1, most).next_power_of_two();
        let parts = runtime::map_each(
            runtime::ranges(n, n.div_ceil(segments)),
            (segments - 1) as f64 * 1e6,
            |range| {
                // Tiled products are the same on any number of threads, but smaller ones are not.
                if segments > 1 && width <= 384 {
                    runtime::sequentially(|| Self::of_range(rows, range))
                } else {
                    Self::of_range(rows, range)
                }
            },
        )?;
        let Some(parts) = parts.into_iter().collect::<Option<Vec<_>>>() else { return Ok(None) };
        let merged = parts.into_iter().reduce(|mut whole, part| {
            whole.merge(&part);
            whole
        });
        Ok(Some(merged.unwrap_or_else(|| Self::empty(width))))
    }

    fn of_range(rows: &Rows, range: Range<usize>) -> Result<Option<Self>> {
        let (width, mut buffer) = (rows.width(), Vec::new());
        let mut scatter = Self::empty(width);
        scatter.origin = rows.row(range.start, 0..width, &mut buffer).to_vec();
        let height =
            if width > 384 { 255 } else { (16_384 / width.max(1)).clamp(256, 2048) }.min(range.len());
        let mut tile = vec![0.0; (height + 1) * width];
        for chunk in runtime::ranges(range.len(), height) {
            runtime::checkpoint()?;
            let chunk = range.start + chunk.start..range.start + chunk.end;
            if !scatter.add_chunk(rows, chunk, &mut tile, &mut buffer) {
                return Ok(None);
            }
        }
        Ok(Some(scatter))
    }

    /// Centres the chunk on its own mean. One extra row carries the shift between the two means, so
    /// a single product does the whole update.
    fn add_chunk(
        &mut self,
        rows: &Rows,
        chunk: Range<usize>,
        tile: &mut [f64],
        buffer: &mut Vec<f64>,
    ) -> bool {
        let (width, height, count) = (rows.width(), chunk.len(), chunk.len() as f64);
        let tile = &mut tile[..(height + 1) * width];
        let bridge = (self.n * count / (self.n + count)).sqrt();
        let mut mean = vec![0.0; width];
        let view = if rows.by_row() {
            let (body, last) = tile.split_at_mut(height * width);
            for (row, out) in chunk.zip(body.chunks_exact_mut(width)) {
                let x = rows.row(row, 0..width, buffer);
                self.extremes.include(x, x);
                update(out, x, &self.origin, |_, x, origin| x - origin);
                add_scaled(&mut mean, 1.0 / count, out);
            }
            body.chunks_exact_mut(width).for_each(|out| add_scaled(out, -1.0, &mean));
            update(last, &mean, &self.offset, |_, new, old| bridge * (new - old));
            MatRef::from_row_major_slice(tile, height + 1, width)
        } else {
            for (j, out) in tile.chunks_exact_mut(height + 1).enumerate() {
                let (x, origin) = (rows.column(j, chunk.clone(), buffer), self.origin[j]);
                self.extremes.include_column(j, x);
                let centre = sum_about(x, origin) / count;
                update(&mut out[..height], x, x, |_, x, _| (x - origin) - centre);
                (mean[j], out[height]) = (centre, bridge * (centre - self.offset[j]));
            }
            MatRef::from_column_major_slice(tile, height + 1, width)
        };
        if !dot(&mean, &mean).is_finite() {
            return false;
        }
        add_gram_lower(self.squares.as_mut(), 1.0, view);
        self.n += count;
        let share = count / self.n;
        update(&mut self.offset, &mean, &mean, |old, new, _| old + share * (new - old));
        true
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

/// Sums over the rows in which both variables of a pair are observed.
#[derive(Clone)]
pub struct PairSums {
    pub n: f64,
    pub origin: Vec<f64>,
    pub counts: Matrix,
    /// Entry (i, j) sums variable i, less its origin, over the rows that also have j.
    pub sums: Matrix,
    pub products: Matrix,
    pub extremes: Extremes,
}

impl PairSums {
    pub fn of(rows: &Rows) -> Result<Self> {
        let (width, origin) = (rows.width(), observed_means(rows));
        limits::dense(3 * width, width, "The pairwise sums", ALTERNATIVE)?;
        let [mut counts, mut sums, mut products] = [(); 3].map(|()| Mat::zeros(width, width));
        for chunk in runtime::ranges(rows.count(), 1024) {
            runtime::checkpoint()?;
            let present = rows.map_rows(chunk.clone(), |_, x| f64::from(!x.is_nan()));
            let values = rows.map_rows(chunk, |j, x| if x.is_nan() { 0.0 } else { x - origin[j] });
            add_gram_lower(counts.as_mut(), 1.0, present.as_ref());
            add_gram_lower(products.as_mut(), 1.0, values.as_ref());
            add_product(sums.as_mut(), 1.0, values.transpose(), present.as_ref());
        }
        mirror_lower(&mut counts);
        mirror_lower(&mut products);
        Ok(Self { n: rows.count() as f64, origin, counts, sums, products, extremes: Extremes::of(rows) })
    }

    pub fn from_scatter(scatter: &Scatter) -> Self {
        let (width, n, offset) = (scatter.origin.len(), scatter.n, &scatter.offset);
        let product = |i: usize, j: usize| scatter.squares[(i.max(j), i.min(j))] + n * offset[i] * offset[j];
        Self {
            n,
            origin: scatter.origin.clone(),
            counts: Mat::full(width, width, n),
            sums: Mat::from_fn(width, width, |i, _| n * offset[i]),
            products: Mat::from_fn(width, width, product),
            extremes: scatter.extremes.clone(),
        }
    }

    pub fn merge(&mut self, other: &Self) {
        let width = self.origin.len();
        (0..width).filter(|&j| self.counts[(j, j)] == 0.0).for_each(|j| self.origin[j] = other.origin[j]);
        let gap: Vec<f64> = (0..width).map(|j| other.origin[j] - self.origin[j]).collect();
        for j in 0..width {
            for i in 0..width {
                let count = other.counts[(i, j)];
                self.counts[(i, j)] += count;
                self.sums[(i, j)] += other.sums[(i, j)] + count * gap[i];
                let cross = gap[i] * other.sums[(j, i)] + gap[j] * other.sums[(i, j)];
                self.products[(i, j)] += other.products[(i, j)] + cross + count * (gap[i] * gap[j]);
            }
        }
        self.extremes.include(&other.extremes.low, &other.extremes.high);
        self.n += other.n;
    }

    /// Each covariance is taken about its own pair's means; fewer than two shared rows leave a hole.
    pub fn moments(&self) -> Moments {
        let width = self.origin.len();
        let covariance = |i: usize, j: usize| match self.counts[(i, j)] {
            count if count < 2.0 => f64::NAN,
            count => (self.products[(i, j)] - self.sums[(i, j)] * self.sums[(j, i)] / count) / (count - 1.0),
        };
        let mean = (0..width).map(|j| self.origin[j] + self.sums[(j, j)] / self.counts[(j, j)]).collect();
        let mut moments = Moments::new(self.n, Some(mean), Mat::from_fn(width, width, covariance));
        moments.find_holes();
        moments.counts = Some(self.counts.clone());
        moments
    }
}

/// Everything that listwise and pairwise moments need from rows seen one chunk at a time.
#[derive(Clone)]
pub struct Accumulator {
    pub complete: Scatter,
    /// The rows with some cells missing, once there are any.
    pub incomplete: Option<PairSums>,
}

impl Accumulator {
    pub fn of(rows: &Rows, names: &[String]) -> Result<Self> {
        if let Some(complete) = Scatter::of(rows)? {
            return Ok(Self { complete, incomplete: None });
        }
        let incomplete = PairSums::of(&rows.filter_by_missing(|missing| missing > 0))?;
        let has_infinity = incomplete.extremes.low.contains(&f64::NEG_INFINITY)
            || incomplete.extremes.high.contains(&f64::INFINITY);
        match Scatter::of(&rows.filter_by_missing(|missing| missing == 0))? {
            Some(complete) if !has_infinity => Ok(Self { complete, incomplete: Some(incomplete) }),
            _ => Err(crate::sample::not_finite(rows, names)),
        }
    }

    pub fn merge(&mut self, other: &Self) {
        self.complete.merge(&other.complete);
        match (&mut self.incomplete, &other.incomplete) {
            (Some(mine), Some(theirs)) => mine.merge(theirs),
            (mine @ None, theirs) => mine.clone_from(theirs),
            _ => {}
        }
    }

    pub fn rows_seen(&self) -> f64 {
        self.complete.n + self.incomplete.as_ref().map_or(0.0, |sums| sums.n)
    }

    pub fn pair_sums(&self) -> PairSums {
        let mut sums = PairSums::from_scatter(&self.complete);
        self.incomplete.iter().for_each(|incomplete| sums.merge(incomplete));
        sums
    }
}
