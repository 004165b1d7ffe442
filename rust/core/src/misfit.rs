//! Squared differences between sample correlations and a factor structure, with or without the matrix.

use faer::Mat;

use crate::blocks::{BlockProducts, Blocks};
use crate::kernels::add_scaled;
use crate::linalg::{self, Matrix};
use crate::sample::Sample;
use crate::{Result, limits, runtime};

/// Fitted correlations `Lambda C Lambda'`, plus a few single cells.
pub struct FactorForm<'a> {
    pub variables: &'a [usize],
    /// Each non-zero of Lambda: the position in `variables`, the factor and the value.
    pub loadings: Vec<(usize, usize, f64)>,
    pub inner: &'a Matrix,
    /// Additions to cells, by positions in `variables`; NaN leaves the cell out.
    pub cells: Vec<(usize, usize, f64)>,
}

/// Sums over the cells below the diagonal that are neither missing nor left out.
#[derive(Clone, Copy, Default)]
pub struct Misfit {
    pub residual_squares: f64,
    pub correlation_squares: f64,
    pub cells: f64,
}

impl FactorForm<'_> {
    pub fn misfit(&self, sample: &Sample) -> Result<Misfit> {
        let p = self.variables.len();
        let mut own = vec![Vec::new(); p];
        self.loadings.iter().for_each(|&(i, m, value)| own[i].push((m, value)));
        let fitted =
            |i: usize, j: usize| crate::sparse::bilinear(&own[i], &own[j], |m, n| self.inner[(m, n)]);
        let mut members = vec![Vec::new(); self.inner.nrows()];
        self.loadings.iter().for_each(|&(i, m, value)| members[m].push((self.variables[i], value)));
        let blocks = Blocks::new(
            &members.iter().map(|block| block.iter().map(|item| item.0).collect()).collect::<Vec<_>>(),
        );
        let mut products = BlockProducts::new(sample, &blocks)?;
        let mut total = match sample.known_moments() {
            Some(moments) => {
                let columns = runtime::map(p, (p * p) as f64, |j| {
                    let mut shared = vec![0.0; self.inner.nrows()];
                    own[j]
                        .iter()
                        .for_each(|&(m, value)| add_scaled(&mut shared, value, self.inner.col_as_slice(m)));
                    let mut sums = Misfit::default();
                    (j + 1..p).for_each(|i| {
                        sums.count(
                            moments.correlation(self.variables[i], self.variables[j]),
                            crate::sparse::dot(&own[i], &shared),
                            1.0,
                        )
                    });
                    Ok(sums)
                })?;
                columns.into_iter().fold(Misfit::default(), |a, b| Misfit {
                    residual_squares: a.residual_squares + b.residual_squares,
                    correlation_squares: a.correlation_squares + b.correlation_squares,
                    cells: a.cells + b.cells,
                })
            }
            None => {
                let weights: Vec<f64> = members.iter().flatten().map(|item| item.1).collect();
                let mut overlap = Mat::zeros(members.len(), members.len());
                own.iter().for_each(|own| {
                    own.iter().for_each(|&(m, a)| own.iter().for_each(|&(n, b)| overlap[(m, n)] += a * b))
                });
                let mixed = linalg::product(self.inner.as_ref(), overlap.as_ref());
                let squares = squared_correlations(sample, self.variables)?;
                let all = squares - 2.0 * linalg::inner(&products.forward(&weights)?, self.inner)
                    + linalg::trace_of_product(&mixed, &mixed);
                let diagonal: f64 = (0..p).map(|i| (1.0 - fitted(i, i)).powi(2)).sum();
                Misfit {
                    residual_squares: (all - diagonal) / 2.0,
                    correlation_squares: (squares - p as f64) / 2.0,
                    cells: (p * (p - 1) / 2) as f64,
                }
            }
        };
        for &(i, j, addition) in &self.cells {
            let r = products.correlations(&[self.variables[i]], &[self.variables[j]])[(0, 0)];
            total.count(r, fitted(i, j), -1.0);
            total.count(r, fitted(i, j) + addition, 1.0);
        }
        total.residual_squares = total.residual_squares.max(0.0);
        Ok(total)
    }
}

impl Misfit {
    fn count(&mut self, r: f64, fitted: f64, sign: f64) {
        if !(r - fitted).is_nan() {
            self.residual_squares += sign * (r - fitted).powi(2);
            self.correlation_squares += sign * r * r;
            self.cells += sign;
        }
    }

    /// The root mean square over the lower triangle, given the squared residuals of its `p` diagonal cells.
    pub fn srmr(&self, diagonal_squares: f64, p: usize) -> f64 {
        ((self.residual_squares + diagonal_squares) / (self.cells + p as f64)).sqrt()
    }
}

/// The sum of all squared correlations, through whichever Gram matrix of the rows is smaller.
fn squared_correlations(sample: &Sample, variables: &[usize]) -> Result<f64> {
    let rows = sample.require_rows("SRMR")?;
    let (n, p, mean) = (rows.count(), variables.len(), sample.mean.as_deref().unwrap_or_default());
    limits::dense(n.min(p), n.min(p), "The products behind SRMR", "Use fewer rows.")?;
    let mut gram = Mat::zeros(n.min(p), n.min(p));
    for chunk in runtime::ranges(n.max(p), 512) {
        runtime::checkpoint()?;
        let (span, columns) = if p <= n { (chunk, variables) } else { (0..n, &variables[chunk]) };
        let tile = crate::blocks::standardized(rows, mean, &sample.sd, columns, span);
        linalg::add_gram_lower(
            gram.as_mut(),
            (sample.n - 1.0).recip(),
            if p <= n { tile.as_ref() } else { tile.transpose() },
        );
    }
    Ok(2.0 * linalg::inner(&gram, &gram) - linalg::diagonal(&gram).iter().map(|x| x * x).sum::<f64>())
}
