//! Sums for listwise and pairwise moments that grow chunk by chunk and merge without losing digits.

use faer::Mat;

use crate::columns::observed_means;
use crate::extremes::Extremes;
use crate::linalg::{Matrix, add_gram_lower, add_product, mirror_lower};
use crate::moments::Moments;
use crate::rows::Rows;
use crate::scatter::{ALTERNATIVE, Scatter};
use crate::{Result, limits, runtime};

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
