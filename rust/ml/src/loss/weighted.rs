//! Least squares on a vector of sample statistics: WLS and DWLS, for continuous or ordered variables.

use std::sync::OnceLock;

use faer::Mat;
use pacm_core::kernels::{add_scaled, dot};
use pacm_core::linalg::{self, Cholesky, Matrix};
use pacm_core::sample::Sample;
use pacm_core::{Result, bail, limits};
use pacm_model::paths::{Cell, Matrices, Paths};
use pacm_model::spec::NONE;
use pacm_model::table::Status;
use pacm_model::{Op, Table};

use crate::derivative::{Derivative, Role, basis};

#[derive(Clone, Copy, PartialEq)]
pub enum Moment {
    Threshold(usize, usize),
    Mean(usize),
    /// The slope of a variable on a covariate.
    Slope(usize, usize),
    Covariance(usize, usize),
}

/// Sample statistics with each row's influence on them; the columns' Gram matrix is their covariance.
pub struct Statistics {
    pub moments: Vec<Moment>,
    pub values: Vec<f64>,
    pub influence: Matrix,
}

pub enum Weights {
    /// The roots of the weights.
    Diagonal(Vec<f64>),
    /// The factor of Gamma.
    Full(Cholesky),
}

pub struct Weighted {
    pub statistics: Statistics,
    pub weights: Weights,
    /// The variables that the statistics are conditional on.
    pub covariates: Vec<usize>,
    /// The sum of squares of the weighted Gamma, which the baseline's scaled test needs too.
    pub gamma_squares: OnceLock<f64>,
}

/// The model's statistics at one point.
pub struct Linearization {
    pub matrices: Matrices,
    /// The ordered variables' residual variances, as (row, value).
    pub derived: Vec<(usize, f64)>,
    pub implied: Vec<f64>,
    /// W times the residuals.
    pub pull: Vec<f64>,
    basis: Matrix,
    position: Vec<usize>,
    scale: Vec<f64>,
    ordered: Vec<usize>,
    /// Present if an ordered variable causes others: how the statistics move when the residual
    /// variances make up for a unit change in each ordered variable's variance.
    compensation: Option<Matrix>,
}

pub const MEMORY_ADVICE: &str =
    "Use method=\"dwls\" or \"wlsmv\" with fewer variables, \"mlm\" or \"mlr\", or \"wpacm\".";

/// Refuses at once what the statistics and their weights could not hold.
pub fn check_size(n: usize, statistics: usize, full: bool) -> Result<()> {
    limits::dense(statistics, if full { statistics } else { 0 }, "The weight matrix", MEMORY_ADVICE)?;
    limits::dense(n, statistics, "The rows' contributions to the weight matrix", MEMORY_ADVICE)?;
    if full && n <= statistics {
        bail!(
            Data,
            "the weight matrix of WLS is singular: it needs more rows than the {statistics} statistics, and there are {n}. {MEMORY_ADVICE}"
        );
    }
    Ok(())
}

impl Statistics {
    pub fn continuous(sample: &Sample, with_means: bool) -> Result<Self> {
        let (rows, moments, n, p) =
            (sample.require_rows("WLS or DWLS")?, sample.moments()?, sample.n, sample.width());
        let mean = moments.mean.as_deref().unwrap_or_default();
        let centred = rows.map_rows(0..rows.count(), |j, x| x - mean[j]);
        let cells = (0..p).flat_map(|j| (j..p).map(move |i| Moment::Covariance(i, j)));
        let list: Vec<Moment> = (0..p).filter(|_| with_means).map(Moment::Mean).chain(cells).collect();
        let influence = Mat::from_fn(rows.count(), list.len(), |row, at| match list[at] {
            Moment::Covariance(i, j) => {
                (centred[(row, i)] * centred[(row, j)] - moments.cov[(i, j)] * (n - 1.0) / n) / n
            }
            Moment::Mean(i) | Moment::Threshold(i, _) | Moment::Slope(i, _) => centred[(row, i)] / n,
        });
        let value = |moment: &Moment| match *moment {
            Moment::Covariance(i, j) => moments.cov[(i, j)],
            Moment::Mean(i) | Moment::Threshold(i, _) | Moment::Slope(i, _) => mean[i],
        };
        Ok(Self { values: list.iter().map(value).collect(), moments: list, influence })
    }
}

impl Weighted {
    /// `power` is 0 for unit weights, 1 for the diagonal of Gamma and 2 for all of it.
    pub fn new(statistics: Statistics, covariates: Vec<usize>, power: u8, names: &[String]) -> Result<Self> {
        let (z, n) = (&statistics.influence, statistics.influence.nrows() as f64);
        let roots: Vec<f64> = (0..z.ncols())
            .map(|at| {
                if power == 0 {
                    1.0
                } else {
                    (n * dot(z.col_as_slice(at), z.col_as_slice(at))).sqrt().recip()
                }
            })
            .collect();
        if let Some(at) = roots.iter().position(|root| !root.is_finite()) {
            let (Moment::Covariance(i, _) | Moment::Mean(i) | Moment::Threshold(i, _) | Moment::Slope(i, _)) =
                statistics.moments[at];
            bail!(
                Data,
                "a statistic of {0} has no sampling variance, so it cannot be weighted. If {0} is binary, name it in ordered=.",
                names[i]
            );
        }
        let weights = match power {
            2 => match Cholesky::regular(linalg::scaled(&linalg::gram(z.as_ref()), n)) {
                Some(factor) => Weights::Full(factor),
                None => bail!(
                    Data,
                    "the weight matrix of WLS is singular for these data. Use method=\"dwls\", \"wlsmv\" or \"mlm\"."
                ),
            },
            _ => Weights::Diagonal(roots),
        };
        Ok(Self { statistics, weights, covariates, gamma_squares: OnceLock::new() })
    }

    /// Multiplies by a root of W.
    pub fn whiten(&self, mut columns: Matrix) -> Matrix {
        match &self.weights {
            Weights::Full(factor) => factor.whiten(columns),
            Weights::Diagonal(roots) => {
                (0..columns.ncols()).for_each(|j| {
                    columns.col_as_slice_mut(j).iter_mut().zip(roots).for_each(|(x, root)| *x *= root)
                });
                columns
            }
        }
    }

    /// Multiplies by W.
    pub fn weigh(&self, columns: Matrix) -> Matrix {
        match &self.weights {
            Weights::Full(factor) => factor.solve(columns),
            Weights::Diagonal(_) => self.whiten(self.whiten(columns)),
        }
    }

    /// The ordered variables' residual variances come in as NaN. They are set so that each such
    /// variable has the variance that its scale factor says.
    pub fn evaluate(&self, paths: &Paths, values: &[f64]) -> Option<(f64, Linearization)> {
        let (p, mut values) = (paths.observed, values.to_vec());
        let (mut scale, mut thresholds, mut derived) = (vec![1.0; p], vec![Vec::new(); p], Vec::new());
        for &(row, cell) in &paths.cells {
            let given = |m: usize| self.covariates.contains(&paths.inner[m]);
            match cell {
                Cell::Scale { i } => scale[i] = values[row],
                Cell::Threshold { i, t } => thresholds[i].push((t, values[row])),
                Cell::Psi { m, .. } | Cell::Alpha { m } if given(m) => values[row] = 0.0,
                Cell::Theta { i, .. } if values[row].is_nan() => derived.push((row, i, i)),
                Cell::Psi { m, .. } if values[row].is_nan() => derived.push((row, paths.inner[m], p + m)),
                _ => {}
            }
        }
        derived.iter().for_each(|entry| values[entry.0] = 0.0);
        let mut matrices = paths.matrices(&values)?;
        let (explained, unit) = (paths.variances(&values, &matrices), basis(&matrices));
        let mut residuals: Vec<f64> =
            derived.iter().map(|&(_, i, _)| scale[i].powi(-2) - explained[i]).collect();
        let mut reach = None;
        if derived.iter().any(|entry| entry.2 >= p) {
            let inverse = linalg::inverse(&Mat::from_fn(derived.len(), derived.len(), |a, b| {
                unit[(derived[a].1, derived[b].2)].powi(2)
            }))?;
            (residuals, reach) = (linalg::times(&inverse, &residuals), Some(inverse));
        }
        derived.iter().zip(&residuals).for_each(|(entry, &value)| values[entry.0] = value);
        if !derived.is_empty() {
            matrices = paths.matrices(&values)?;
        }
        let (sigma, mean, basis) = (matrices.covariance(), matrices.mean(), basis(&matrices));
        let statistic = |moment: &Moment| match *moment {
            Moment::Threshold(i, t) => {
                scale[i]
                    * (thresholds[i].iter().find(|entry| entry.0 == t).map_or(f64::NAN, |entry| entry.1)
                        - mean[i])
            }
            Moment::Mean(i) => mean[i],
            Moment::Slope(i, x) => scale[i] * basis[(i, p + paths.position[x])],
            Moment::Covariance(i, j) => scale[i] * scale[j] * sigma[(i, j)],
        };
        let implied: Vec<f64> = self.statistics.moments.iter().map(statistic).collect();
        let gaps: Vec<f64> =
            self.statistics.values.iter().zip(&implied).map(|(sample, implied)| sample - implied).collect();
        let pull = self.weigh(linalg::column(&gaps).to_owned()).col_as_slice(0).to_vec();
        let (ordered, position) = (derived.iter().map(|entry| entry.1).collect(), paths.position.clone());
        let rows = derived.iter().map(|entry| (entry.0, values[entry.0])).collect();
        let mut point = Linearization {
            matrices,
            derived: rows,
            implied,
            pull,
            basis,
            position,
            scale,
            ordered,
            compensation: None,
        };
        if let Some(reach) = reach {
            let own: Vec<Derivative> = derived
                .iter()
                .map(|entry| Derivative {
                    parameter: NONE,
                    x: entry.2,
                    y: entry.2,
                    factor: 0.5,
                    role: Role::Spread,
                })
                .collect();
            point.compensation = Some(linalg::product(self.jacobian(&point, &own).as_ref(), reach.as_ref()));
        }
        Some((0.5 * dot(&gaps, &point.pull), point))
    }

    /// One derivative's effect on every statistic.
    pub fn column(&self, point: &Linearization, d: &Derivative) -> Vec<f64> {
        let (x, y, scale) = (point.basis.col_as_slice(d.x), point.basis.col_as_slice(d.y), &point.scale);
        let shift = d.shift(&point.matrices.inner_mean);
        let slope = |(moment, implied): (&Moment, &f64)| match (d.role, *moment) {
            (Role::Scale, Moment::Covariance(i, j)) => implied * (x[i] / scale[i] + x[j] / scale[j]),
            (Role::Scale, Moment::Threshold(i, _) | Moment::Slope(i, _)) => implied * x[i] / scale[i],
            (Role::Threshold(own), Moment::Threshold(i, t)) => f64::from(own == t) * x[i] * scale[i],
            (_, Moment::Threshold(i, _)) => -scale[i] * x[i] * shift,
            (_, Moment::Mean(i)) => x[i] * shift,
            (Role::Arrow(cause), Moment::Slope(i, covariate)) => {
                scale[i] * x[i] * point.matrices.total[(cause, point.position[covariate])]
            }
            (_, Moment::Slope(..)) => 0.0,
            (_, Moment::Covariance(i, j)) => d.factor * scale[i] * scale[j] * (x[i] * y[j] + x[j] * y[i]),
        };
        let mut column: Vec<f64> = self.statistics.moments.iter().zip(&point.implied).map(slope).collect();
        if let Some(compensation) = &point.compensation {
            for (at, &i) in point.ordered.iter().enumerate() {
                let excess = if d.role == Role::Scale {
                    2.0 * x[i] * scale[i].powi(-3)
                } else {
                    2.0 * d.factor * x[i] * y[i]
                };
                if excess != 0.0 {
                    add_scaled(&mut column, -excess, compensation.col_as_slice(at));
                }
            }
        }
        column
    }

    pub fn jacobian(&self, point: &Linearization, derivatives: &[Derivative]) -> Matrix {
        let mut jacobian = Mat::zeros(self.statistics.moments.len(), derivatives.len());
        derivatives
            .iter()
            .enumerate()
            .for_each(|(at, d)| jacobian.col_as_slice_mut(at).copy_from_slice(&self.column(point, d)));
        jacobian
    }
}

/// The covariates that a model of ordered variables conditions on.
pub fn covariates(table: &Table) -> Vec<usize> {
    let given = table
        .rows_of(0)
        .filter(|(_, row)| row.status == Status::Given && row.op == Op::Covary && row.lhs == row.rhs);
    given.map(|(_, row)| row.lhs).collect()
}
