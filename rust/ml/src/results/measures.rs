//! The chi-square test and the fit indices, by lavaan's conventions.

use std::f64::consts::TAU;

use pacm_core::Result;
use pacm_core::dist::{chi_square_tail, noncentral_chi_square_cdf, noncentrality_for};
use pacm_core::kernels::dot;
use pacm_core::linalg::{self, Cholesky, Matrix};
use pacm_core::sample::Sample;
use pacm_model::solution::Measures;

use super::scaled::Test;
use crate::fit::{Estimator, MlFit};
use crate::loss::weighted::covariates;
use crate::loss::{Loss, State, Target};
use crate::objective::Point;

/// A chi-square with its degrees of freedom.
type Statistic = (f64, f64);

fn log_determinant(cov: &Matrix, variables: &[usize]) -> f64 {
    Cholesky::new(linalg::select(cov, variables, variables))
        .map_or(f64::NAN, |factor| factor.log_determinant())
}

/// CFI, TLI and NFI.
fn comparative((chisq, df): Statistic, (baseline, baseline_df): Statistic) -> [f64; 3] {
    let (excess, worst) = ((chisq - df).max(0.0), (chisq - df).max(baseline - baseline_df).max(0.0));
    let tli = if df > 0.0 && baseline != baseline_df {
        1.0 - (chisq - df) * baseline_df / ((baseline - baseline_df) * df)
    } else {
        1.0
    };
    [
        if worst > 0.0 { 1.0 - excess / worst } else { 1.0 },
        tli,
        if baseline > 0.0 { 1.0 - chisq / baseline } else { 1.0 },
    ]
    .map(|index| index + 0.0 * chisq)
}

/// RMSEA, its 90% interval, and the p-value of RMSEA <= 0.05. `n` is the rows for each group.
fn rmsea((chisq, df): Statistic, n: f64) -> [f64; 4] {
    if df == 0.0 || chisq.is_nan() {
        return [0.0 * chisq, 0.0 * chisq, 0.0 * chisq, f64::NAN];
    }
    let [point, lower, upper] =
        [(chisq - df).max(0.0), noncentrality_for(chisq, df, 0.95), noncentrality_for(chisq, df, 0.05)]
            .map(|excess| (excess / (df * n)).sqrt());
    [point, lower, upper, 1.0 - noncentral_chi_square_cdf(chisq, df, 0.0025 * df * n)]
}

impl MlFit {
    /// The free parameters less the independent equality constraints.
    fn parameter_count(&self) -> f64 {
        let equalities: Vec<_> = self
            .objective
            .constraints(&self.minimum.x)
            .into_iter()
            .filter(|constraint| !constraint.inequality)
            .collect();
        let dense: Vec<Vec<f64>> = equalities
            .iter()
            .map(|constraint| pacm_core::sparse::to_dense(&constraint.gradient, self.scales.len()))
            .collect();
        let gradients = Matrix::from_fn(self.scales.len(), dense.len(), |i, j| dense[j][i] * self.scales[i]);
        (self.scales.len() + linalg::semidefinite_root(linalg::gram(gradients.as_ref()), 1e-12).1.len())
            as f64
            - dense.len() as f64
    }

    /// The sample statistics that the model must reproduce.
    fn moment_count(&self) -> f64 {
        let table = &self.objective.table;
        let cells = |p: usize| p * (p + 1) / 2 + p * usize::from(table.has_means);
        let count = |target: &Target| match &target.loss {
            Loss::Weighted(loss) => loss.statistics.values.len(),
            Loss::Fiml(_) => {
                cells(table.observed)
                    - (0..table.observed)
                        .map(|j| target.cov.col_as_slice(j)[j..].iter().filter(|x| x.is_nan()).count())
                        .sum::<usize>()
                    - cells(covariates(table).len())
            }
            _ => cells(table.observed) - cells(covariates(table).len()),
        };
        self.objective.targets.iter().map(count).sum::<usize>() as f64
    }

    /// Each group's half discrepancy from the saturated model.
    fn discrepancies(&self, point: &Point) -> Result<Vec<f64>> {
        let floor = |target: &Target| {
            if let Loss::Fiml(patterns) = &target.loss {
                patterns.saturated(&target.variances).map(|saturated| saturated.value)
            } else {
                Ok(0.0)
            }
        };
        self.objective
            .targets
            .iter()
            .zip(&point.parts)
            .map(|(target, part)| Ok((part - floor(target)?).max(0.0)))
            .collect()
    }

    fn chi_square_of(&self, discrepancies: &[f64]) -> f64 {
        self.objective
            .targets
            .iter()
            .zip(discrepancies)
            .map(|(target, half)| 2.0 * (target.n - self.options.lost_rows()) * half)
            .sum()
    }

    /// The test against the saturated model.
    pub fn chi_square(&self) -> Result<Statistic> {
        Ok((
            self.chi_square_of(&self.discrepancies(&self.point(false)?)?),
            self.moment_count() - self.parameter_count(),
        ))
    }

    /// ML's independence model needs no fitting.
    fn closed_form_baseline(&self) -> Option<Statistic> {
        let table = &self.objective.table;
        let half = |target: &Target| {
            let Loss::Likelihood { log_determinant: whole } = target.loss else { return None };
            let apart: f64 = (0..table.observed)
                .filter(|v| table.exogenous.binary_search(v).is_err())
                .map(|v| target.variances[v].ln())
                .sum();
            Some(0.5 * (apart + log_determinant(&target.cov, &table.exogenous) - whole))
        };
        let pairs = |p: usize| p * p.saturating_sub(1) / 2;
        let df = table.groups() * (pairs(table.observed) - pairs(table.exogenous.len()));
        Some((
            self.chi_square_of(&self.objective.targets.iter().map(half).collect::<Option<Vec<_>>>()?),
            df as f64,
        ))
    }

    /// The log-likelihoods of the model and of the saturated one, given any fixed covariates.
    fn likelihoods(&self, discrepancies: &[f64]) -> Result<Option<(f64, f64)>> {
        let (fixed, mut model, mut saturated) = (covariates(&self.objective.table), 0.0, 0.0);
        for (target, half) in self.objective.targets.iter().zip(discrepancies) {
            let normal = |p: usize, log_determinant: f64| {
                -0.5 * target.n * (p as f64 * (TAU.ln() + 1.0) + log_determinant)
            };
            let joint = match &target.loss {
                Loss::Likelihood { log_determinant } => normal(target.variances.len(), *log_determinant),
                Loss::Fiml(patterns) => {
                    -target.n * patterns.saturated(&target.variances)?.value
                        - 0.5 * patterns.observed_cells() * TAU.ln()
                }
                _ => return Ok(None),
            };
            let best = joint - normal(fixed.len(), log_determinant(&target.cov, &fixed));
            (model, saturated) = (model + best - target.n * half, saturated + best);
        }
        Ok(Some((model, saturated)))
    }

    fn srmr(&self, point: &Point) -> Result<f64> {
        let (table, mut total) = (&self.objective.table, 0.0);
        let ordered = table.thresholds.iter().any(|&count| count > 0);
        for (group, state) in point.states.iter().enumerate() {
            let ((sample, mean), fitted, p) =
                (self.sample_moments(group)?, self.fitted_covariances(group, state), table.observed);
            let inverse: Vec<f64> = (0..p).map(|i| sample[(i, i)].recip()).collect();
            // With ordered items, lavaan counts the variances' cells but not their residuals.
            let column = |j: usize| {
                (j + usize::from(ordered)..p)
                    .map(|i| (sample[(i, j)] - fitted[(i, j)]).powi(2) * inverse[i])
                    .sum::<f64>()
                    * inverse[j]
            };
            let given = if ordered { covariates(table).len() } else { 0 };
            let (mut squares, mut cells) =
                ((0..p).map(column).sum::<f64>(), (p - given) * (p - given + 1) / 2 + given);
            if let Some(mean) = mean.filter(|_| !ordered) {
                squares += state
                    .matrices()
                    .mean()
                    .iter()
                    .enumerate()
                    .map(|(i, implied)| (mean[i] - implied).powi(2) * inverse[i])
                    .sum::<f64>();
                cells += p;
            }
            total += self.objective.share(group) * (squares / cells as f64).sqrt();
        }
        Ok(total)
    }

    /// LISREL's GFI: one less the weighted residual share of the covariances' sum of squares.
    fn gfi(&self, point: &Point) -> Result<f64> {
        let mut total = 0.0;
        for (group, (state, target)) in point.states.iter().zip(self.objective.targets.iter()).enumerate() {
            let sample = self.sample_moments(group)?.0;
            let share = match (state, &target.loss) {
                (State::Normal { weight, .. }, Loss::Likelihood { .. }) => {
                    let (relative, p) = (weight.times(sample), sample.nrows() as f64);
                    let trace: f64 = linalg::diagonal(&relative).iter().sum();
                    1.0 - (2.0 * trace - p) / linalg::trace_of_product(&relative, &relative)
                }
                (State::Normal { matrices, weight, .. }, _) => {
                    let (relative, gap) =
                        (weight.times(sample), weight.times(&(sample - matrices.covariance())));
                    linalg::trace_of_product(&gap, &gap) / linalg::trace_of_product(&relative, &relative)
                }
                (_, Loss::Weighted(loss)) => {
                    let white = loss.whiten(linalg::column(&loss.statistics.values).to_owned());
                    2.0 * point.parts[group] / dot(white.col_as_slice(0), white.col_as_slice(0))
                }
                _ => f64::NAN,
            };
            total += self.objective.share(group) * (1.0 - share);
        }
        Ok(total)
    }

    pub fn measures(&self, samples: &[Sample], test: Test) -> Result<Measures> {
        let (point, npar) = (self.point(false)?, self.parameter_count());
        let (discrepancies, groups) = (self.discrepancies(&point)?, self.objective.targets.len() as f64);
        let model @ (chisq, df) = (self.chi_square_of(&discrepancies), self.moment_count() - npar);
        let fitted_baseline = if test == Test::Standard && self.closed_form_baseline().is_some() {
            None
        } else {
            Some(self.baseline()?)
        };
        let baseline = fitted_baseline
            .as_ref()
            .map_or_else(|| Ok(self.closed_form_baseline().unwrap_or_default()), Self::chi_square)?;
        // With weights that are not the statistics' precision, the unscaled ULS statistic has no known law.
        let pvalue = |(chisq, df): Statistic| {
            if self.options.estimator == Estimator::Uls && test == Test::Standard {
                f64::NAN
            } else {
                chi_square_tail(chisq, df)
            }
        };
        let gfi = self.gfi(&point)?;
        let cells = self.moment_count()
            + if matches!(point.states[0], State::Normal { .. }) {
                self.objective
                    .table
                    .rows
                    .iter()
                    .filter(|row| row.status == pacm_model::table::Status::Given)
                    .count() as f64
            } else {
                0.0
            };
        let mut measures = vec![
            ("npar", npar),
            ("fmin", dot(&self.objective.weights, &discrepancies)),
            ("chisq", chisq),
            ("df", df),
            ("pvalue", pvalue(model)),
        ];
        measures.extend([
            ("baseline_chisq", baseline.0),
            ("baseline_df", baseline.1),
            ("baseline_pvalue", pvalue(baseline)),
        ]);
        measures.extend(["cfi", "tli", "nfi"].into_iter().zip(comparative(model, baseline)));
        measures.extend(
            ["rmsea", "rmsea_ci_lower", "rmsea_ci_upper", "rmsea_pvalue"]
                .into_iter()
                .zip(rmsea(model, self.divisor() / groups)),
        );
        measures.extend([
            ("srmr", self.srmr(&point)?),
            ("gfi", gfi),
            ("agfi", if df > 0.0 { 1.0 - cells / df * (1.0 - gfi) } else { 1.0 }),
        ]);
        if let Some((logl, saturated)) = self.likelihoods(&discrepancies)? {
            let (n, criterion) = (self.objective.total_n(), |price: f64| -2.0 * logl + price * npar);
            measures.extend([
                ("logl", logl),
                ("unrestricted_logl", saturated),
                ("aic", criterion(2.0)),
                ("bic", criterion(n.ln())),
                ("bic2", criterion(((n + 2.0) / 24.0).ln())),
            ]);
        }
        if let Some(independence) = fitted_baseline.filter(|_| test != Test::Standard) {
            let (own, other) =
                (self.scaling(samples, test, df)?, independence.scaling(samples, test, baseline.1)?);
            let scaled = (if df == 0.0 { chisq } else { chisq / own.factor + own.shift }, df);
            let scaled_baseline = (baseline.0 / other.factor + other.shift, baseline.1);
            measures.extend([
                ("chisq_scaled", scaled.0),
                ("df_scaled", df),
                ("pvalue_scaled", pvalue(scaled)),
                ("chisq_scaling_factor", own.factor),
                ("chisq_shift", own.shift),
            ]);
            measures.extend([
                ("baseline_chisq_scaled", scaled_baseline.0),
                ("baseline_df_scaled", baseline.1),
                ("baseline_chisq_scaling_factor", other.factor),
            ]);
            measures.extend(
                ["cfi_scaled", "tli_scaled", "nfi_scaled"]
                    .into_iter()
                    .zip(comparative(scaled, scaled_baseline)),
            );
            measures.extend(
                ["rmsea_scaled", "rmsea_ci_lower_scaled", "rmsea_ci_upper_scaled", "rmsea_pvalue_scaled"]
                    .into_iter()
                    .zip(rmsea(scaled, self.divisor() / groups)),
            );
            if test != Test::ScaledShifted && !self.options.fiml && df > 0.0 {
                let (excess, worst) =
                    ((chisq - own.factor * df).max(0.0), baseline.0 - other.factor * baseline.1);
                measures
                    .push(("cfi_robust", if excess > 0.0 { 1.0 - excess / worst.max(excess) } else { 1.0 }));
                measures.push(("tli_robust", 1.0 - (chisq - own.factor * df) * baseline.1 / (worst * df)));
                measures.push(("rmsea_robust", (excess * groups / (df * self.divisor())).sqrt()));
            }
        }
        Ok(measures)
    }
}
