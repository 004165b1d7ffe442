//! Products of the correlation matrix with block weights, from the matrix or straight from the rows.
//!
//! With weights `W` (one column a block), PACM and PLS both need only `W'RW` and one entry of
//! `RWE` for each variable. From rows these cost O(np), and `R` never exists.

use std::ops::Range;

use faer::Mat;

use crate::kernels::{dot, dot_about, dot_about_each, update};
use crate::linalg::{self, Matrix};
use crate::moments::Moments;
use crate::rows::Rows;
use crate::sample::Sample;
use crate::{Result, runtime};

/// Variables arranged in blocks. An item is one variable's place in one block.
#[derive(Clone)]
pub struct Blocks {
    /// The variable of each item; a block's items are consecutive.
    pub variable: Vec<usize>,
    pub block_of: Vec<usize>,
    pub items: Vec<Range<usize>>,
    /// Each block's items, in runs whose variables are consecutive too.
    runs: Vec<Vec<Range<usize>>>,
}

impl Blocks {
    pub fn new(members: &[Vec<usize>]) -> Self {
        let mut blocks =
            Self { variable: members.concat(), block_of: Vec::new(), items: Vec::new(), runs: Vec::new() };
        for (block, members) in members.iter().enumerate() {
            let mut start = blocks.block_of.len();
            blocks.items.push(start..start + members.len());
            blocks.block_of.resize(start + members.len(), block);
            let run = |run: &[usize]| {
                start += run.len();
                start - run.len()..start
            };
            blocks.runs.push(members.chunk_by(|a, b| a + 1 == *b).map(run).collect());
        }
        blocks
    }

    pub fn count(&self) -> usize {
        self.items.len()
    }

    /// A block's runs, each as its items and their variables.
    pub fn runs(&self, block: usize) -> impl Iterator<Item = (Range<usize>, Range<usize>)> + '_ {
        self.runs[block]
            .iter()
            .map(|run| (run.clone(), self.variable[run.start]..self.variable[run.start] + run.len()))
    }

    /// The sum of `term(item)` over each block.
    pub fn sums(&self, term: impl Fn(usize) -> f64) -> Vec<f64> {
        self.items.iter().map(|items| items.clone().map(&term).sum()).collect()
    }
}

/// Whether iterating on the rows beats forming the covariance matrix first.
pub fn rows_are_cheaper(n: usize, p: usize) -> bool {
    // An iteration streams the rows twice, while the matrix product runs near the processor's peak.
    p > 600 || (p > 150 && n * p < 500_000)
}

#[derive(Clone, Copy)]
enum Source<'a> {
    Matrix(&'a Moments),
    Rows(&'a Rows, &'a [f64]),
}

pub struct BlockProducts<'a> {
    source: Source<'a>,
    pub blocks: &'a Blocks,
    sd: &'a [f64],
    divisor: f64,
    /// From a matrix, `(RW)'` with a column for each item; from rows, the block scores.
    image: Matrix,
}

impl<'a> BlockProducts<'a> {
    /// Uses the sample's moments if it has them. Holes count as zero.
    pub fn new(sample: &'a Sample, blocks: &'a Blocks) -> Result<Self> {
        let source = match (sample.known_moments(), sample.rows(), &sample.mean) {
            (None, Some(rows), Some(mean)) => Source::Rows(rows, mean),
            _ => Source::Matrix(&**sample.moments()?),
        };
        Ok(Self { source, blocks, sd: &sample.sd, divisor: sample.n - 1.0, image: Mat::new() })
    }

    fn work(&self) -> f64 {
        let height = match self.source {
            Source::Matrix(moments) => moments.width(),
            Source::Rows(rows, _) => rows.count(),
        };
        height as f64 * self.blocks.variable.len() as f64
    }

    /// Sets the weights, and returns `W'RW`.
    pub fn forward(&mut self, weights: &[f64]) -> Result<Matrix> {
        let (blocks, k) = (self.blocks, self.blocks.count());
        let raw: Vec<f64> =
            weights.iter().zip(&blocks.variable).map(|(weight, &v)| weight / self.sd[v]).collect();
        match self.source {
            Source::Rows(rows, mean) => {
                self.image = block_scores(rows, mean, blocks, &raw)?;
                Ok(linalg::scaled(&linalg::gram(self.image.as_ref()), self.divisor.recip()))
            }
            Source::Matrix(moments) => {
                let parts = runtime::map(k, self.work(), |block| {
                    let mut part = Vec::with_capacity(k * blocks.items[block].len());
                    for &variable in &blocks.variable[blocks.items[block].clone()] {
                        let (column, scale) = (moments.cov.col_as_slice(variable), self.sd[variable].recip());
                        let with = |other| {
                            blocks
                                .runs(other)
                                .map(|(items, at)| dot_present(&column[at], &raw[items]))
                                .sum::<f64>()
                        };
                        part.extend((0..k).map(|other| with(other) * scale));
                    }
                    Ok(part)
                })?;
                self.image =
                    faer::MatRef::from_column_major_slice(&parts.concat(), k, weights.len()).to_owned();
                let mut gram = Mat::zeros(k, k);
                for (item, &block) in blocks.block_of.iter().enumerate() {
                    crate::kernels::add_scaled(
                        gram.col_as_slice_mut(block),
                        weights[item],
                        self.image.col_as_slice(item),
                    );
                }
                linalg::mirror_lower(&mut gram);
                Ok(gram)
            }
        }
    }

    /// For each item of block b, its covariance with the sum over c of `mixing[(c, b)]` times score c.
    pub fn backward(&self, mixing: &Matrix) -> Result<Vec<f64>> {
        let blocks = self.blocks;
        let Source::Rows(rows, mean) = self.source else {
            let entry = |(item, &block)| dot(self.image.col_as_slice(item), mixing.col_as_slice(block));
            return Ok(blocks.block_of.iter().enumerate().map(entry).collect());
        };
        let targets = linalg::product(self.image.as_ref(), mixing.as_ref());
        let parts = runtime::map_each(strips(blocks, rows), self.work(), |strip| {
            let first = blocks.items[strip.start].start;
            let (mut out, mut buffer) = (vec![0.0; blocks.items[strip.end - 1].end - first], Vec::new());
            if rows.by_row() {
                for row in 0..rows.count() {
                    for block in strip.clone() {
                        let target = targets[(row, block)];
                        for (items, at) in blocks.runs(block) {
                            let (out, x) = (
                                &mut out[items.start - first..items.end - first],
                                rows.row(row, at.clone(), &mut buffer),
                            );
                            update(out, x, &mean[at], |sum, x, mean| sum + target * (x - mean));
                        }
                    }
                }
            } else {
                for (out, item) in out.iter_mut().zip(first..) {
                    let (variable, target) =
                        (blocks.variable[item], targets.col_as_slice(blocks.block_of[item]));
                    *out = dot_about(
                        rows.column(variable, 0..rows.count(), &mut buffer),
                        mean[variable],
                        target,
                    );
                }
            }
            out.iter_mut()
                .zip(&blocks.variable[first..])
                .for_each(|(out, &v)| *out /= self.divisor * self.sd[v]);
            Ok(out)
        })?;
        Ok(parts.concat())
    }

    /// Every item's covariance with every block score.
    pub fn cross_covariances(&self) -> Result<Matrix> {
        let Source::Rows(rows, mean) = self.source else { return Ok(self.image.transpose().to_owned()) };
        let variables = &self.blocks.variable;
        crate::limits::dense(
            variables.len(),
            self.blocks.count(),
            "The cross-loadings",
            "Use fewer constructs.",
        )?;
        let mut out = Mat::zeros(variables.len(), self.blocks.count());
        for items in runtime::ranges(variables.len(), 256) {
            runtime::checkpoint()?;
            let tile = standardized(rows, mean, self.sd, &variables[items.clone()], 0..rows.count());
            let part = out.as_mut().subrows_mut(items.start, items.len());
            linalg::add_product(part, self.divisor.recip(), tile.transpose(), self.image.as_ref());
        }
        Ok(out)
    }

    /// The correlations between two lists of variables; NaN at holes.
    pub fn correlations(&self, a: &[usize], b: &[usize]) -> Matrix {
        match self.source {
            Source::Matrix(moments) => Mat::from_fn(a.len(), b.len(), |i, j| moments.correlation(a[i], b[j])),
            Source::Rows(rows, mean) => {
                let tile = |variables| standardized(rows, mean, self.sd, variables, 0..rows.count());
                let sums = if a == b {
                    linalg::gram(tile(a).as_ref())
                } else {
                    linalg::product(tile(a).transpose(), tile(b).as_ref())
                };
                linalg::scaled(&sums, self.divisor.recip())
            }
        }
    }

    /// The correlations among `variables`, or a matrix `Z` whose `Z'Z` is near them if that is smaller.
    pub fn sketch(&self, variables: &[usize]) -> Sketch {
        const SKETCH_ROWS: usize = 64;
        match self.source {
            Source::Rows(rows, mean) if variables.len() > 128 => {
                let height = rows.count().min(SKETCH_ROWS);
                let spread = rows.select((0..height).map(|i| i * rows.count() / height));
                Sketch::Root(linalg::scaled(
                    &standardized(&spread, mean, self.sd, variables, 0..height),
                    (height as f64).sqrt().recip(),
                ))
            }
            _ => Sketch::Exact(self.correlations(variables, variables)),
        }
    }
}

pub enum Sketch {
    Exact(Matrix),
    Root(Matrix),
}

impl Sketch {
    /// Loadings on the leading eigenvector, with the first positive. Missing cells must be zero.
    pub fn leading_loadings(&self) -> Vec<f64> {
        let (Self::Exact(matrix) | Self::Root(matrix)) = self;
        let (m, exact) = (matrix.ncols(), matches!(self, Self::Exact(_)));
        let apply = |x: &[f64]| {
            if exact {
                linalg::times(matrix, x)
            } else {
                linalg::transpose_times(matrix, &linalg::times(matrix, x))
            }
        };
        // Equal weights could be orthogonal to the answer when items are reversed.
        let mut vector: Vec<f64> = (0..m).map(|i| 1.0 + (i as f64 * 0.618_033_988_749_895).fract()).collect();
        for _ in 0..if exact { 2000 } else { 6 } {
            let mut next = apply(&vector);
            let length = dot(&next, &next).sqrt().max(f64::MIN_POSITIVE);
            next.iter_mut().for_each(|x| *x /= length);
            let change = next.iter().zip(&vector).map(|(new, old)| (new - old).abs()).fold(0.0, f64::max);
            vector = next;
            if change < 1e-7 {
                break;
            }
        }
        // The length that fits the cells off the diagonal best.
        let (eigenvalue, fourth) =
            (dot(&apply(&vector), &vector), vector.iter().map(|x| x.powi(4)).sum::<f64>());
        let squared = ((eigenvalue - 1.0) / (1.0 - fourth).max(1e-3)).clamp(0.01 * m as f64, m as f64);
        let factor = squared.sqrt().copysign(vector[0]);
        vector.iter().map(|x| x * factor).collect()
    }
}

fn dot_present(cells: &[f64], weights: &[f64]) -> f64 {
    let sum = dot(cells, weights);
    if sum.is_nan() {
        cells.iter().zip(weights).filter(|(cell, _)| !cell.is_nan()).map(|(cell, weight)| cell * weight).sum()
    } else {
        sum
    }
}

/// A copy of some rows of some variables, in standard units.
pub fn standardized(
    rows: &Rows,
    mean: &[f64],
    sd: &[f64],
    variables: &[usize],
    span: Range<usize>,
) -> Matrix {
    let (mut out, mut buffer) = (Mat::zeros(span.len(), variables.len()), Vec::new());
    for (j, &v) in variables.iter().enumerate() {
        let (x, scale) = (rows.column(v, span.clone(), &mut buffer), sd[v].recip());
        update(out.col_as_slice_mut(j), x, x, |_, x, _| (x - mean[v]) * scale);
    }
    out
}

/// Consecutive blocks to read together, so that each row gives a long stretch of memory.
fn strips(blocks: &Blocks, rows: &Rows) -> Vec<Range<usize>> {
    let wanted = if rows.by_row() { (blocks.variable.len() / 8).clamp(64, 4096) } else { 1 };
    let (mut strips, mut start) = (Vec::new(), 0);
    for block in 0..blocks.count() {
        if blocks.items[block].end - blocks.items[start].start >= wanted || block + 1 == blocks.count() {
            strips.push(start..block + 1);
            start = block + 1;
        }
    }
    strips
}

/// Each row's weighted sum of deviations from `mean`, block by block.
pub fn block_scores(rows: &Rows, mean: &[f64], blocks: &Blocks, weights: &[f64]) -> Result<Matrix> {
    let (n, work) = (rows.count(), rows.count() as f64 * weights.len() as f64);
    let mut scores = Mat::zeros(n, blocks.count());
    let (mut rest, mut tasks) = (scores.as_mut(), Vec::new());
    for strip in strips(blocks, rows) {
        let (part, later) = rest.split_at_col_mut(strip.len());
        tasks.push((strip, part));
        rest = later;
    }
    runtime::map_each(tasks, work, |(strip, mut out)| {
        let mut buffer = Vec::new();
        if rows.by_row() {
            for row in 0..n {
                for (at, block) in strip.clone().enumerate() {
                    for (items, columns) in blocks.runs(block) {
                        out[(row, at)] += dot_about_each(
                            rows.row(row, columns.clone(), &mut buffer),
                            &mean[columns],
                            &weights[items],
                        );
                    }
                }
            }
        } else {
            for (at, block) in strip.enumerate() {
                let out =
                    out.as_mut().col_mut(at).try_as_col_major_mut().expect("column-major").as_slice_mut();
                for item in blocks.items[block].clone() {
                    let (variable, weight) = (blocks.variable[item], weights[item]);
                    let (x, mean) = (rows.column(variable, 0..n, &mut buffer), mean[variable]);
                    update(out, x, x, |sum, x, _| sum + weight * (x - mean));
                }
            }
        }
        Ok(())
    })?;
    Ok(scores)
}
