//! Fit measures that need no inverse of S, and the search for omitted correlated errors.

use faer::Mat;
use pacm_core::frame::Frame;
use pacm_core::linalg::Matrix;
use pacm_core::misfit::{FactorForm, Misfit};
use pacm_core::sample::Sample;
use pacm_core::{Result, runtime};
use pacm_model::Table;
use pacm_model::paths::Paths;
use pacm_model::solution::Measures;
use pacm_systems::diagnostics::trace_correlation;

use crate::fit::PacmFit;
use crate::inference::{Law, PacmUncertainty};
use crate::stage1::published::ZERO;

/// The search reports this many cells at most, those with the largest residuals.
const CANDIDATES: usize = 2000;

impl PacmFit {
    /// Stage 1's sums of squares, in logs for the published form.
    pub(crate) fn stage1_misfit(&self, sample: &Sample) -> Result<Misfit> {
        let (level, estimates, cells) = (&self.plan.levels[0], &self.first.estimates, &self.first.cells);
        let (variable, unit) = (&level.blocks.variable, &level.blocks.block_of);
        if self.options.weighted {
            let loadings = (0..unit.len()).map(|i| (i, unit[i], estimates.loadings[i])).collect();
            let left_out = level.errors.iter().map(|&(i, j)| (i, j, f64::NAN)).collect();
            let inner = Mat::from_fn(level.units.len(), level.units.len(), |k, l| {
                if cells.in_use(k, l) { estimates.phi[(k, l)] } else { 0.0 }
            });
            return FactorForm { variables: variable, loadings, inner: &inner, cells: left_out }
                .misfit(sample);
        }
        let moments = sample.moments()?;
        let columns = runtime::map(unit.len(), 10.0 * (unit.len() as f64).powi(2), |j| {
            let used =
                (j + 1..unit.len()).filter(|&i| cells.in_use(unit[i], unit[j]) && !cells.is_left_out(i, j));
            Ok(used.fold([0.0; 3], |sums, i| {
                let r = moments.correlation(variable[i], variable[j]).abs();
                [
                    sums[0] + (r / estimates.fitted(level, i, j).abs()).ln().powi(2),
                    sums[1] + r.ln().powi(2),
                    sums[2] + 1.0,
                ]
            }))
        })?;
        let [residual_squares, correlation_squares, cells] =
            [0, 1, 2].map(|part| columns.iter().map(|sums| sums[part]).sum());
        Ok(Misfit { residual_squares, correlation_squares, cells })
    }

    /// The cells in use less the parameters that they determine.
    pub(crate) fn stage1_df(&self, misfit: &Misfit) -> f64 {
        let (level, k) = (&self.plan.levels[0], self.plan.levels[0].units.len());
        let loadings: usize =
            level.blocks.items.iter().filter(|items| items.len() > 1).map(|items| items.len()).sum();
        let pairs = (0..k)
            .flat_map(|b| (0..b).map(move |a| (a, b)))
            .filter(|&(a, b)| self.first.cells.in_use(a, b))
            .count();
        let scales =
            level.metric.iter().filter(|&&metric| metric == crate::plan::Metric::Constrained).count();
        misfit.cells + self.first.active.len() as f64 - (loadings + pairs + scales) as f64
    }

    pub fn measures(&self, table: &Table, sample: &Sample, values: &[f64]) -> Result<Measures> {
        let misfit = self.stage1_misfit(sample)?;
        let paths = Paths::new(table, self.plan.group)?;
        let matrices = paths.require_matrices(values)?;
        let sd: Vec<f64> =
            (0..table.names.len()).map(|v| values[table.variance_slot(self.plan.group, v)].sqrt()).collect();
        let variables: Vec<usize> = (0..table.observed).collect();
        let loadings = matrices.loadings.iter().map(|&(i, m, value)| (i, m, value / sd[i])).collect();
        let cells =
            matrices.error_covariances.iter().map(|&(i, j, value)| (i, j, value / (sd[i] * sd[j]))).collect();
        let whole = FactorForm { variables: &variables, loadings, inner: &matrices.inner_cov, cells }
            .misfit(sample)?;
        let implied = paths.variances(values, &matrices);
        let diagonal = variables.iter().map(|&v| (1.0 - implied[v] / (sd[v] * sd[v])).powi(2)).sum();
        let mut measures = vec![
            (
                "stage1_r2",
                if misfit.cells > 0.0 {
                    1.0 - misfit.residual_squares / misfit.correlation_squares
                } else {
                    f64::NAN
                },
            ),
            ("stage1_ssr", misfit.residual_squares),
            ("stage1_df", self.stage1_df(&misfit)),
            ("stage1_cells", misfit.cells + self.plan.levels[0].errors.len() as f64),
            ("srmr", whole.srmr(diagonal, table.observed)),
        ];
        if self.stage2().is_some() {
            measures.push(("srmr_structural", self.structural_srmr(table, values)?));
            measures.push((
                "trace_correlation",
                trace_correlation(table, &self.plan.structural.system, &self.covariance()),
            ));
        }
        Ok(measures)
    }

    /// Compares the constructs' correlations from stage 1 with those that stage 2 implies.
    fn structural_srmr(&self, table: &Table, values: &[f64]) -> Result<f64> {
        let system = &self.plan.structural.system;
        let variables = system.variables();
        let paths = Paths::with_inner(table, self.plan.group, &variables)?;
        let (implied, cov) = (paths.require_matrices(values)?.inner_cov, self.covariance());
        let pairs = variables
            .iter()
            .enumerate()
            .flat_map(|(index, &a)| variables[..=index].iter().map(move |&b| (a, b)));
        let squares: Vec<f64> = pairs
            .map(|(a, b)| {
                (cov(a, b) - implied[(paths.position[a], paths.position[b])]).powi(2)
                    / (cov(a, a) * cov(b, b))
            })
            .filter(|x| !x.is_nan())
            .collect();
        Ok((squares.iter().sum::<f64>() / squares.len() as f64).sqrt())
    }

    /// The SRMR of each block's own correlations.
    pub fn block_fit(&self, table: &Table, sample: &Sample) -> Result<Frame> {
        let (level, estimates, one) = (&self.plan.levels[0], &self.first.estimates, Matrix::identity(1, 1));
        let mut frame = Frame::new(&["construct"], &["indicators", "srmr"]);
        for (unit, items) in level.blocks.items.iter().enumerate().filter(|entry| entry.1.len() > 1) {
            let loadings = items.clone().map(|i| (i - items.start, 0, estimates.loadings[i])).collect();
            let inside = level
                .errors
                .iter()
                .zip(&estimates.errors)
                .filter(|((i, j), _)| items.contains(i) && items.contains(j));
            let cells = inside
                .map(|(&(i, j), r)| (i - items.start, j - items.start, r - estimates.fitted(level, i, j)))
                .collect();
            let misfit =
                FactorForm { variables: &level.blocks.variable[items.clone()], loadings, inner: &one, cells }
                    .misfit(sample)?;
            frame.push(
                &[&table.names[level.units[unit]]],
                &[items.len() as f64, misfit.srmr(0.0, items.len())],
            );
        }
        Ok(frame)
    }

    /// Candidate correlated errors: each residual's squared z statistic, and the error covariance to expect.
    pub fn error_search(&self, table: &Table, sample: &Sample) -> Result<Frame> {
        let (level, estimates, cells) = (&self.plan.levels[0], &self.first.estimates, &self.first.cells);
        let (moments, variable, unit) = (sample.moments()?, &level.blocks.variable, &level.blocks.block_of);
        let mut candidates = Vec::new();
        for j in 0..unit.len() {
            runtime::checkpoint()?;
            let open = (0..j).filter(|&i| {
                !(cells.is_left_out(i, j) || level.is_single(unit[i]) && level.is_single(unit[j]))
            });
            candidates.extend(
                open.map(|i| {
                    (moments.correlation(variable[i], variable[j]) - estimates.fitted(level, i, j), i, j)
                })
                .filter(|cell| !cell.0.is_nan()),
            );
            if candidates.len() > CANDIDATES && (candidates.len() > 8 * CANDIDATES || j + 1 == unit.len()) {
                candidates.select_nth_unstable_by(CANDIDATES, |a, b| b.0.abs().total_cmp(&a.0.abs()));
                candidates.truncate(CANDIDATES);
            }
        }
        let uncertainty = PacmUncertainty::new(self, table, sample, Law::Normal)?;
        let mut frame = Frame::new(&["lhs", "op", "rhs"], &["mi", "epc", "residual"]);
        for (residual, i, j) in candidates {
            let (variance, leverage) = uncertainty.of_residual(i, j);
            // A cell that its parameters fit exactly could not spare a dummy.
            if leverage < 1.0 - 1e-4 && variance > ZERO / sample.n {
                let names =
                    [&table.names[level.variable_of(i)][..], "~~", &table.names[level.variable_of(j)]];
                frame.push(
                    &names,
                    &[
                        residual * residual / variance,
                        residual / (1.0 - leverage) * estimates.sd[i] * estimates.sd[j],
                        residual,
                    ],
                );
            }
        }
        Ok(frame)
    }

    /// Stage 2's system and solution with the coefficients' textbook covariance, for nested F tests.
    pub fn regression_statistics(
        &self,
    ) -> Result<Option<(&pacm_systems::System, &pacm_systems::Solved, Matrix)>> {
        let with_covariance = |solved| {
            Ok((
                &self.plan.structural.system,
                solved,
                pacm_systems::inference::classical(solved, &self.covariance(), self.n)?,
            ))
        };
        self.upper.structural.as_ref().map(with_covariance).transpose()
    }
}
