//! Products of the correlation matrix with block weights, from the matrix or straight from the rows.
//!
//! With weights `W` (one column a block), PACM and PLS both need only `W'RW` and one entry of
//! `RWE` for each variable. From rows these cost O(np), and `R` never exists.

use std::ops::Range;

use faer::Mat;

use crate::kernels::{add_scaled, dot, update};
use crate::linalg::{self, Matrix};
use crate::moments::Moments;
use crate::passes::{block_scores, item_products};
use crate::rows::Rows;
use crate::sample::Sample;
use crate::sketch::Sketch;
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
    /// From a matrix, each variable's covariance with each block score; from rows, the block scores.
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
                if self.image.ncols() != k {
                    self.image = Mat::zeros(moments.width(), k);
                }
                let columns = self.image.col_iter_mut().zip(&blocks.items).collect();
                let parts =
                    runtime::map_each(columns, (moments.width() * raw.len()) as f64, |(column, items)| {
                        let column = column.try_as_col_major_mut().expect("column-major").as_slice_mut();
                        column.fill(0.0);
                        for (&variable, &weight) in
                            blocks.variable[items.clone()].iter().zip(&raw[items.clone()])
                        {
                            let cells = moments.cov.col_as_slice(variable);
                            update(column, cells, cells, |sum, cell, _| {
                                sum + weight * if cell.is_nan() { 0.0 } else { cell }
                            });
                        }
                        let with =
                            |other| blocks.runs(other).map(|(items, at)| dot(&column[at], &raw[items])).sum();
                        Ok((0..k).map(with).collect::<Vec<f64>>())
                    })?;
                Ok(Mat::from_fn(k, k, |a, b| parts[a.min(b)][a.max(b)]))
            }
        }
    }

    /// For each item of block b, its covariance with the sum over c of `mixing[(c, b)]` times score c.
    pub fn backward(&self, mixing: &Matrix) -> Result<Vec<f64>> {
        let blocks = self.blocks;
        let (mut sums, divisor) = match self.source {
            Source::Rows(rows, mean) => {
                let targets = linalg::product(self.image.as_ref(), mixing.as_ref());
                (item_products(rows, mean, blocks, &targets)?, self.divisor)
            }
            Source::Matrix(_) => {
                let mut sums = vec![0.0; blocks.variable.len()];
                for (other, block) in
                    (0..blocks.count()).flat_map(|c| (0..blocks.count()).map(move |b| (c, b)))
                {
                    let (share, image) = (mixing[(other, block)], self.image.col_as_slice(other));
                    for (items, variables) in blocks.runs(block).filter(|_| share != 0.0) {
                        add_scaled(&mut sums[items], share, &image[variables]);
                    }
                }
                (sums, 1.0)
            }
        };
        sums.iter_mut().zip(&blocks.variable).for_each(|(sum, &v)| *sum /= divisor * self.sd[v]);
        Ok(sums)
    }

    /// Every item's covariance with every block score.
    pub fn cross_covariances(&self) -> Result<Matrix> {
        let variables = &self.blocks.variable;
        let Source::Rows(rows, mean) = self.source else {
            let entry = |item: usize, block| self.image[(variables[item], block)] / self.sd[variables[item]];
            return Ok(Mat::from_fn(variables.len(), self.blocks.count(), entry));
        };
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

/// A copy of some rows of some variables, in standard units.
pub fn standardized(
    rows: &Rows,
    mean: &[f64],
    sd: &[f64],
    variables: &[usize],
    span: Range<usize>,
) -> Matrix {
    rows.map_cells(span, variables, |v, x| (x - mean[v]) * sd[v].recip())
}
