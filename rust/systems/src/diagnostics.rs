//! First stages, the reduced form and tests of overidentification (Fox 1984, section 4.7).

use nalgebra::DMatrix;
use pacm_core::dist::{chi_square_tail, f_tail};
use pacm_core::frame::Frame;
use pacm_core::sparse::{Sparse, bilinear, extend_scaled};
use pacm_core::{Result, bail};
use pacm_model::Table;

use crate::observed::SystemFit;
use crate::projection::{Covariance, project};
use crate::system::System;

pub struct FirstStage {
    pub outcome: usize,
    pub regressor: usize,
    pub f: f64,
    pub df: [f64; 2],
    pub partial_r2: f64,
}

/// The variance of `target` that `regressors` leave unexplained.
fn unexplained(table: &Table, cov: Covariance, regressors: &[usize], target: usize) -> Result<f64> {
    let fitted = &project(table, cov, regressors, &[target])?[0];
    Ok(cov(target, target) - bilinear(fitted, &[(target, 1.0)], cov))
}

/// For each endogenous regressor, the F test of the instruments that its equation leaves out.
pub fn first_stages(table: &Table, system: &System, cov: Covariance, n: f64) -> Result<Vec<FirstStage>> {
    let mut stages = Vec::new();
    for equation in &system.equations {
        let included: Vec<usize> =
            equation.instruments.iter().copied().filter(|z| equation.regressors.contains(z)).collect();
        let df = [
            (equation.instruments.len() - included.len()) as f64,
            n - 1.0 - equation.instruments.len() as f64,
        ];
        for regressor in equation.endogenous() {
            let (short, long) = (
                unexplained(table, cov, &included, regressor)?,
                unexplained(table, cov, &equation.instruments, regressor)?.max(0.0),
            );
            stages.push(FirstStage {
                outcome: equation.outcome,
                regressor,
                f: (short - long) / df[0] / (long / df[1]),
                df,
                partial_r2: 1.0 - long / short,
            });
        }
    }
    Ok(stages)
}

/// Hooper's mean squared canonical correlation between the endogenous and the exogenous variables.
pub fn trace_correlation(table: &Table, system: &System, cov: Covariance) -> f64 {
    let outcomes: Vec<usize> = system.equations.iter().map(|equation| equation.outcome).collect();
    let Ok(fitted) = project(table, cov, &system.exogenous, &outcomes) else { return f64::NAN };
    let q = outcomes.len();
    let explained = DMatrix::from_fn(q, q, |g, h| bilinear(&fitted[g], &[(outcomes[h], 1.0)], cov));
    DMatrix::from_fn(q, q, |g, h| cov(outcomes[g], outcomes[h]))
        .cholesky()
        .map_or(f64::NAN, |total| total.solve(&explained).trace() / q as f64)
}

impl SystemFit {
    /// Sargan's statistic and its degrees of freedom for one equation, from its 2SLS residual.
    pub fn sargan(&self, table: &Table, cov: Covariance, n: f64, g: usize) -> Result<(f64, f64)> {
        let (equation, residual) = (&self.system.equations[g], &self.solved.first_residuals[g]);
        let df = equation.instruments.len() as f64 - (n - 1.0 - self.solved.df[g]);
        if !self.solved.estimator.is_instrumented() || df <= 0.0 {
            return Ok((f64::NAN, if self.solved.estimator.is_instrumented() { 0.0 } else { f64::NAN }));
        }
        let variables: Vec<usize> = residual.iter().map(|entry| entry.0).collect();
        let mut fitted = Sparse::new();
        project(table, cov, &equation.instruments, &variables)?
            .iter()
            .zip(residual)
            .for_each(|(form, entry)| extend_scaled(&mut fitted, entry.1, form));
        Ok((n * bilinear(&fitted, residual, cov) / bilinear(residual, residual, cov), df))
    }

    /// Land's likelihood-ratio statistic and its degrees of freedom, if the model is recursive and unrestricted.
    pub fn land(&self, table: &Table, cov: Covariance, n: f64) -> Option<(f64, f64)> {
        if self.system.has_loop || self.system.has_covariance || self.solved.restrictions > 0 {
            return None;
        }
        let (mut prior, mut statistic, mut df) = (self.system.exogenous.clone(), 0.0, 0);
        for equation in self.system.blocks.iter().map(|block| &self.system.equations[block[0]]) {
            let left = |regressors: &[usize]| unexplained(table, cov, regressors, equation.outcome).ok();
            statistic += n * (left(&equation.regressors)? / left(&prior)?).ln();
            df += prior.len() - equation.regressors.len();
            prior.push(equation.outcome);
        }
        Some((statistic.max(0.0), df as f64))
    }

    pub fn frame(&self, name: &str, table: &Table, cov: Covariance, n: f64) -> Result<Frame> {
        let (equations, solved) = (&self.system.equations, &self.solved);
        let spell = |v: usize| table.names[v].as_str();
        let mut frame;
        match name {
            "equations" => {
                frame = Frame::new(
                    &["outcome", "instruments"],
                    &[
                        "r2",
                        "residual_sd",
                        "residual_path",
                        "df",
                        "reduced_form_r2",
                        "sargan",
                        "sargan_df",
                        "sargan_p",
                    ],
                );
                for (g, equation) in equations.iter().enumerate() {
                    let (y, (sargan, df)) = (equation.outcome, self.sargan(table, cov, n, g)?);
                    let share = bilinear(&solved.residuals[g], &solved.residuals[g], cov) / cov(y, y);
                    let reduced = unexplained(table, cov, &self.system.exogenous, y)
                        .map_or(f64::NAN, |left| 1.0 - left / cov(y, y));
                    let sd = solved.corrected(&solved.residuals, (g, g), cov, n).sqrt();
                    let instruments = equation
                        .instruments
                        .iter()
                        .filter(|_| solved.estimator.is_instrumented())
                        .map(|&z| spell(z))
                        .collect::<Vec<_>>()
                        .join(", ");
                    frame.push(
                        &[spell(y), &instruments],
                        &[
                            1.0 - share,
                            sd,
                            share.sqrt(),
                            solved.df[g],
                            reduced,
                            sargan,
                            df,
                            chi_square_tail(sargan, df),
                        ],
                    );
                }
            }
            "first_stage" => {
                frame = Frame::new(&["outcome", "regressor"], &["f", "df1", "df2", "p", "partial_r2"]);
                for stage in first_stages(table, &self.system, cov, n)? {
                    let [df1, df2] = stage.df;
                    frame.push(
                        &[spell(stage.outcome), spell(stage.regressor)],
                        &[stage.f, df1, df2, f_tail(stage.f, df1, df2), stage.partial_r2],
                    );
                }
            }
            "reduced_form" => {
                frame = Frame::new(&["outcome", "cause"], &["est", "r2"]);
                let outcomes: Vec<usize> = equations.iter().map(|equation| equation.outcome).collect();
                for (&y, fitted) in
                    outcomes.iter().zip(project(table, cov, &self.system.exogenous, &outcomes)?)
                {
                    let r2 = bilinear(&fitted, &[(y, 1.0)], cov) / cov(y, y);
                    fitted.iter().for_each(|&(x, slope)| frame.push(&[spell(y), spell(x)], &[slope, r2]));
                }
            }
            "disturbances" => {
                frame = Frame::new(&["lhs", "rhs"], &["covariance", "correlation"]);
                let entry = |g, h| solved.corrected(&solved.residuals, (g, h), cov, n);
                for (g, h) in (0..equations.len()).flat_map(|g| (g..equations.len()).map(move |h| (g, h))) {
                    frame.push(
                        &[spell(equations[g].outcome), spell(equations[h].outcome)],
                        &[entry(g, h), entry(g, h) / (entry(g, g) * entry(h, h)).sqrt()],
                    );
                }
            }
            _ => bail!(Model, "{name} is not a result of equation systems."),
        }
        Ok(frame)
    }
}
