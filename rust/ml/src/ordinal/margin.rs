//! One variable's own model given the covariates: an ordered probit, or a linear regression.

use faer::Mat;
use pacm_core::dist::{normal_cdf, normal_pdf, normal_quantile};
use pacm_core::kernels::{add_scaled, dot, max_abs};
use pacm_core::linalg::{self, Cholesky, Matrix};
use pacm_core::{Result, error, runtime};

pub const ABSENT: usize = usize::MAX;

/// What one row says about the standardised latent residual.
#[derive(Clone, Copy)]
pub enum Observation {
    Between { low: f64, high: f64 },
    At(f64),
}

pub struct Margin {
    /// Each row's category, or [`ABSENT`]; 0 throughout for a continuous variable.
    pub category: Vec<usize>,
    /// The thresholds, or the intercept; then the slopes; then a continuous variable's variance.
    pub parameters: Vec<f64>,
    /// How many thresholds there are; 0 for a continuous variable.
    pub thresholds: usize,
    /// The linear predictor of an ordered variable; the standardised residual of a continuous one.
    linear: Vec<f64>,
    /// Each row's influence on each parameter.
    pub influence: Matrix,
}

/// The probability between two bounds, taken in whichever tail keeps its digits.
pub fn between(low: f64, high: f64) -> f64 {
    if low > 0.0 { normal_cdf(-low) - normal_cdf(-high) } else { normal_cdf(high) - normal_cdf(low) }
}

impl Margin {
    /// `levels` are the sorted categories, or empty for a continuous variable.
    pub fn new(values: &[f64], levels: &[f64], covariates: &Matrix, name: &str) -> Result<Self> {
        let category = |x: &f64| if x.is_nan() { ABSENT } else { levels.partition_point(|level| level < x) };
        let thresholds = levels.len().saturating_sub(1);
        let mut margin = Self {
            category: values.iter().map(category).collect(),
            parameters: Vec::new(),
            thresholds,
            linear: vec![0.0; values.len()],
            influence: Mat::new(),
        };
        let failure = || {
            error!(
                Data,
                "the regression of {name} on the covariates has no solution: they are collinear, or they predict it perfectly."
            )
        };
        if thresholds == 0 {
            margin.regress(values, covariates).ok_or_else(failure)?;
        } else {
            margin.set_thresholds(levels, name)?;
            if covariates.ncols() > 0 && !margin.fit_probit(covariates)? {
                return Err(failure());
            }
        }
        let scores = margin.scores(covariates);
        margin.influence = linalg::product(scores.as_ref(), Cholesky::regular(linalg::gram(scores.as_ref())).ok_or_else(|| {
            error!(Data, "the statistics of {name} have no sampling covariance. If it has two values only, name it in ordered=.")
        })?.inverse().as_ref());
        Ok(margin)
    }

    fn present(&self) -> impl Iterator<Item = usize> + '_ {
        (0..self.category.len()).filter(|&row| self.category[row] != ABSENT)
    }

    pub fn sd(&self) -> f64 {
        if self.thresholds == 0 { self.parameters[self.parameters.len() - 1].sqrt() } else { 1.0 }
    }

    fn regress(&mut self, values: &[f64], covariates: &Matrix) -> Option<()> {
        let rows: Vec<usize> = self.present().collect();
        let design = Mat::from_fn(rows.len(), covariates.ncols() + 1, |at, j| {
            if j == 0 { 1.0 } else { covariates[(rows[at], j - 1)] }
        });
        let mut residuals: Vec<f64> = rows.iter().map(|&row| values[row]).collect();
        self.parameters = Cholesky::regular(linalg::gram(design.as_ref()))?
            .solve_vector(&linalg::transpose_times(&design, &residuals));
        add_scaled(&mut residuals, -1.0, &linalg::times(&design, &self.parameters));
        self.parameters.push(dot(&residuals, &residuals) / rows.len() as f64);
        let sd = self.sd();
        rows.iter().zip(residuals).for_each(|(&row, residual)| self.linear[row] = residual / sd);
        (sd > 0.0).then_some(())
    }

    fn set_thresholds(&mut self, levels: &[f64], name: &str) -> Result<()> {
        let mut counts = vec![0.0; levels.len()];
        self.present().for_each(|row| counts[self.category[row]] += 1.0);
        if let Some(empty) = counts.iter().position(|&count| count == 0.0) {
            return Err(error!(
                Data,
                "no row in use has category {} of {name}, so a threshold is undetermined. Merge that category with a neighbour.",
                levels[empty]
            ));
        }
        let (total, mut below) = (counts.iter().sum::<f64>(), 0.0);
        for count in &counts[..self.thresholds] {
            below += count;
            self.parameters.push(normal_quantile(below / total));
        }
        Ok(())
    }

    /// Steps along the scores' outer product. The log-likelihood is concave, so halving is enough.
    fn fit_probit(&mut self, covariates: &Matrix) -> Result<bool> {
        self.parameters.resize(self.thresholds + covariates.ncols(), 0.0);
        let likelihood = |margin: &Self| {
            let term = |row| {
                if let Observation::Between { low, high } = margin.observation(row, margin.category[row]) {
                    between(low, high).ln()
                } else {
                    0.0
                }
            };
            margin.present().map(term).sum::<f64>()
        };
        let mut best = likelihood(self);
        for _ in 0..500 {
            runtime::checkpoint()?;
            let scores = self.scores(covariates);
            let gradient = linalg::transpose_times(&scores, &vec![1.0; scores.nrows()]);
            let Some(factor) = Cholesky::regular(linalg::gram(scores.as_ref())) else { return Ok(false) };
            let (step, from, mut length) = (factor.solve_vector(&gradient), self.parameters.clone(), 1.0);
            let promised = dot(&step, &gradient);
            if promised < 1e-13 {
                return Ok(max_abs(&self.linear) < 1e3);
            }
            while length > 1e-10 {
                self.parameters.clone_from(&from);
                add_scaled(&mut self.parameters, length, &step);
                self.linear = linalg::times(covariates, &self.parameters[self.thresholds..]);
                if likelihood(self) >= best + 0.25 * length * promised - 1e-15 * best.abs() {
                    break;
                }
                length /= 2.0;
            }
            let before = std::mem::replace(&mut best, likelihood(self));
            if promised < 1e-9 && best - before < 1e-14 * best.abs() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn observation(&self, row: usize, category: usize) -> Observation {
        if self.thresholds == 0 {
            return Observation::At(self.linear[row]);
        }
        let low =
            if category == 0 { f64::NEG_INFINITY } else { self.parameters[category - 1] - self.linear[row] };
        Observation::Between {
            low,
            high: if category == self.thresholds {
                f64::INFINITY
            } else {
                self.parameters[category] - self.linear[row]
            },
        }
    }

    /// Turns a log-likelihood's slopes in one row's observation into slopes in the parameters: those
    /// in the two bounds, or the one in the residual, whose own density is part of the likelihood.
    pub fn chain(&self, row: usize, slopes: [f64; 2], covariates: &Matrix, mut add: impl FnMut(usize, f64)) {
        let category = self.category[row];
        let (first_slope, along) = if self.thresholds == 0 {
            add(0, -slopes[0] / self.sd());
            add(self.parameters.len() - 1, -(slopes[0] * self.linear[row] + 1.0) / (2.0 * self.sd().powi(2)));
            (1, -slopes[0] / self.sd())
        } else {
            category.checked_sub(1).into_iter().for_each(|below| add(below, slopes[0]));
            (category < self.thresholds).then(|| add(category, slopes[1]));
            (self.thresholds, -slopes[0] - slopes[1])
        };
        (0..covariates.ncols()).for_each(|j| add(first_slope + j, along * covariates[(row, j)]));
    }

    fn scores(&self, covariates: &Matrix) -> Matrix {
        let mut scores = Mat::zeros(self.category.len(), self.parameters.len());
        for row in self.present() {
            let slopes = match self.observation(row, self.category[row]) {
                Observation::Between { low, high } => [-normal_pdf(low), normal_pdf(high)]
                    .map(|density| density / between(low, high).max(1e-300)),
                Observation::At(z) => [-z, 0.0],
            };
            self.chain(row, slopes, covariates, |j, slope| scores[(row, j)] = slope);
        }
        scores
    }
}
