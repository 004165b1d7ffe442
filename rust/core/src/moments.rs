//! Sample means and covariances.

use faer::{Mat, MatMut};

use crate::error::list;
use crate::kernels::vectorized;
use crate::linalg::{self, Cholesky, Matrix, SINGULAR};
use crate::rows::Rows;
use crate::{Error, Result, bail, error, limits, runtime};

/// The columns of a matrix that one task copies or checks.
const STRIP: usize = 128;

#[derive(Clone)]
pub struct Moments {
    pub n: f64,
    pub mean: Option<Vec<f64>>,
    /// Divisor n - 1, both triangles, NaN at the holes.
    pub cov: Matrix,
    pub sd: Vec<f64>,
    /// The missing cells, each once with the row after the column.
    pub holes: Vec<(usize, usize)>,
    /// Rows behind each cell, under pairwise deletion.
    pub counts: Option<Matrix>,
}

impl Moments {
    pub fn new(n: f64, mean: Option<Vec<f64>>, cov: Matrix) -> Self {
        let sd = (0..cov.nrows()).map(|i| cov[(i, i)].sqrt()).collect();
        Self { n, mean, cov, sd, holes: Vec::new(), counts: None }
    }

    /// Copies and checks the user's matrix. `source` has one column for each variable, and
    /// `positions` says which of its rows is each variable's.
    pub fn from_matrix(
        source: &Rows,
        positions: &[usize],
        n: f64,
        mean: Option<Vec<f64>>,
        counts: Option<Matrix>,
        names: &[String],
    ) -> Result<Self> {
        let p = positions.len();
        limits::dense(p, p, "The covariance matrix", "Pass the rows instead.")?;
        let sd: Vec<f64> = (0..p).map(|j| source.get(positions[j], j).sqrt()).collect();
        if let Some(j) = sd.iter().position(|sd| !(sd.is_finite() && *sd > 0.0)) {
            let value = source.get(positions[j], j);
            bail!(Data, "the variance of {} is {value}; it must be a positive number.", names[j]);
        }
        let mut cov = Mat::new();
        cov.reserve(p, p);
        // SAFETY: the room is reserved, and `copy_strip` writes every cell before any is read.
        unsafe { cov.set_dims(p, p) };
        let (mut rest, mut strips) = (cov.as_mut(), Vec::new());
        for columns in runtime::ranges(p, STRIP) {
            let (strip, later) = rest.split_at_col_mut(columns.len());
            strips.push((columns.start, strip));
            rest = later;
        }
        let work = (p * p) as f64;
        runtime::map_each(strips, work, |(first, strip)| {
            copy_strip(source, positions, first, strip);
            Ok(())
        })?;
        let odd =
            runtime::map_each(runtime::ranges(p, STRIP), work, |columns| Ok(odd_cells(&cov, &sd, columns)))?;
        let mut holes = Vec::new();
        for (i, j) in odd.into_iter().flatten() {
            let (below, above, scale) = (cov[(i, j)], cov[(j, i)], sd[i] * sd[j]);
            let value = if below.is_nan() {
                above
            } else if above.is_nan() {
                below
            } else {
                (below + above) / 2.0
            };
            let (a, b) = (&names[j], &names[i]);
            if (below - above).abs() > 1e-6 * scale {
                bail!(
                    Data,
                    "the matrix is not symmetric: the cell for {a} and {b} is {below} on one side and {above} on the other."
                );
            }
            // Pairwise cells come from different rows, so they may pass the bound.
            if value.abs() > scale * (1.0 + 1e-6) && counts.is_none() {
                bail!(
                    Data,
                    "the cell for {a} and {b} is {value}, a correlation of {:.4}; it cannot be beyond 1.",
                    value / scale
                );
            }
            (cov[(i, j)], cov[(j, i)]) = (value, value);
            holes.extend(value.is_nan().then_some((i, j)));
        }
        Ok(Self { n, mean, cov, sd, holes, counts })
    }

    pub fn width(&self) -> usize {
        self.sd.len()
    }

    pub fn find_holes(&mut self) {
        let p = self.width();
        self.holes = (0..p)
            .flat_map(|j| (j + 1..p).map(move |i| (i, j)))
            .filter(|&cell| self.cov[cell].is_nan())
            .collect();
    }

    #[inline]
    pub fn correlation(&self, i: usize, j: usize) -> f64 {
        self.cov[(i, j)] / (self.sd[i] * self.sd[j])
    }

    pub fn correlations(&self) -> Matrix {
        Mat::from_fn(self.width(), self.width(), |i, j| self.correlation(i, j))
    }

    pub fn subset(&self, variables: &[usize]) -> Self {
        let mean = self.mean.as_ref().map(|mean| variables.iter().map(|&j| mean[j]).collect());
        let mut subset = Self::new(self.n, mean, linalg::select(&self.cov, variables, variables));
        subset.counts = self.counts.as_ref().map(|counts| linalg::select(counts, variables, variables));
        subset.find_holes();
        subset
    }

    pub fn hole_names(&self, names: &[String]) -> String {
        list(self.holes.iter().map(|&(i, j)| format!("({}, {})", names[j], names[i])))
    }

    /// Refuses holes, for a method that needs every cell.
    pub fn require_complete(&self, names: &[String]) -> Result<()> {
        if !self.holes.is_empty() {
            bail!(
                Data,
                "the covariance is missing for {}, and this method needs every cell. PACM (method=\"wpacm\" or \
                 \"pacm\") fits a matrix with holes.",
                self.hole_names(names)
            );
        }
        Ok(())
    }

    /// The Cholesky factor of the covariances, or an error naming the columns that prevent one.
    pub fn factor(&self, names: &[String]) -> Result<Cholesky> {
        self.require_complete(names)?;
        Cholesky::regular(self.cov.clone()).ok_or_else(|| self.singular(names))
    }

    fn singular(&self, names: &[String]) -> Error {
        let advice = "method=\"wpacm\" does not invert the matrix and can fit it";
        if self.n <= self.width() as f64 {
            let (n, p) = (self.n, self.width());
            return error!(
                Data,
                "the sample covariance matrix is singular: there are {p} variables and only {n} rows. {advice}."
            );
        }
        let sets = linalg::dependent_sets(&self.cov, SINGULAR);
        let first = sets.first().map_or(String::new(), |set| list(set.iter().map(|&j| &names[j])));
        let more =
            if sets.len() > 1 { format!(" (and {} more such sets)", sets.len() - 1) } else { String::new() };
        error!(
            Data,
            "the sample covariance matrix is singular or not positive definite: {first} are linearly dependent or \
             inconsistent{more}. Drop one of them; or {advice}."
        )
    }

    /// A warning about columns that are copies of each other, up to scale.
    pub fn duplicates(&self, names: &[String]) -> Option<String> {
        let inverse: Vec<f64> = self.sd.iter().map(|sd| sd.recip()).collect();
        let partner = |j: usize| {
            let (cells, bound) = (&self.cov.col_as_slice(j)[j + 1..], self.sd[j] * (1.0 - 1e-12));
            let perfect = |(cell, inverse): (&f64, &f64)| cell.abs() * inverse >= bound;
            let mut cells = cells.iter().zip(&inverse[j + 1..]);
            let any = vectorized(
                cells.len(),
                #[inline(always)]
                || cells.clone().fold(false, |any, cell| any | perfect(cell)),
            );
            any.then(|| cells.position(perfect)).flatten().map(|i| (j, j + 1 + i))
        };
        let pairs: Vec<_> = (0..self.width()).filter_map(partner).collect();
        duplicate_warning(&pairs, names)
    }
}

pub fn duplicate_warning(pairs: &[(usize, usize)], names: &[String]) -> Option<String> {
    let spelled = pairs.iter().map(|&(a, b)| format!("({}, {})", names[a], names[b]));
    (!pairs.is_empty())
        .then(|| format!("These columns are identical or perfectly correlated: {}.", list(spelled)))
}

fn copy_strip(source: &Rows, positions: &[usize], first: usize, mut strip: MatMut<f64>) {
    let mut buffer = Vec::new();
    for j in 0..strip.ncols() {
        let out = strip.as_mut().col_mut(j).try_as_col_major_mut().expect("column-major").as_slice_mut();
        // The matrix is checked for symmetry afterwards, so it can be read in its own direction.
        if source.by_row() {
            out.copy_from_slice(source.row(positions[first + j], 0..positions.len(), &mut buffer));
        } else {
            let column = source.column(first + j, 0..source.count(), &mut buffer);
            out.iter_mut().zip(positions).for_each(|(out, &row)| *out = column[row]);
        }
    }
}

/// The cells below the diagonal that are missing, too large or unlike their mirror.
fn odd_cells(cov: &Matrix, sd: &[f64], columns: std::ops::Range<usize>) -> Vec<(usize, usize)> {
    let (mut odd, mut mirror) = (Vec::new(), [[0.0; STRIP + 1]; STRIP]);
    for first in (columns.start..sd.len()).step_by(STRIP) {
        let rows = first..sd.len().min(first + STRIP);
        for (i, row) in rows.clone().zip(&mut mirror) {
            row[..columns.len()].copy_from_slice(&cov.col_as_slice(i)[columns.clone()]);
        }
        for (at, j) in columns.clone().enumerate() {
            let cells = || cov.col_as_slice(j)[rows.clone()].iter().zip(&sd[rows.clone()]).zip(&mirror);
            let is_sound = |((below, sd_i), above): ((&f64, &f64), &[f64; STRIP + 1])| {
                (*below == above[at]) & (below.abs() <= sd_i * sd[j])
            };
            if !cells().fold(true, |all, cell| all & is_sound(cell)) {
                odd.extend(
                    rows.clone()
                        .zip(cells())
                        .filter(|&(i, cell)| i > j && !is_sound(cell))
                        .map(|(i, _)| (i, j)),
                );
            }
        }
    }
    odd
}
