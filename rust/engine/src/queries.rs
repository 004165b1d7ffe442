//! Results that depend on the estimator, computed on request.

use std::sync::Arc;

use faer::Mat;
use pacm_core::dist::chi_square_tail;
use pacm_core::frame::Frame;
use pacm_core::linalg::{self, Matrix};
use pacm_core::rows::Rows;
use pacm_core::{Result, bail, error, limits};
use pacm_ml::{MlFit, Test};
use pacm_model::paths::Paths;
use pacm_model::solution::Measures;
use pacm_model::standardize::r_squared;
use pacm_model::{Op, Solution};
use pacm_systems::diagnostics::trace_correlation;
use pacm_systems::{Solved, System, SystemFit};

use crate::fitted::{Detail, Fitted};
use crate::job::Method;

impl Fitted {
    pub(crate) fn check_matrix_free(&self) -> Result<()> {
        if self.is_matrix_free() { self.check_rows() } else { Ok(()) }
    }

    pub fn moments(&self, group: usize) -> Result<Arc<pacm_core::moments::Moments>> {
        self.check_matrix_free().and_then(|()| self.samples[group].moments().cloned())
    }

    /// The estimator of PACM's second stage in the first group.
    pub fn stage2(&self) -> Option<&'static str> {
        if let Detail::Pacm(fits) = &self.detail {
            fits[0].stage2().map(|estimator| estimator.name())
        } else {
            None
        }
    }

    /// (group, variable, R-squared).
    pub fn r_squared(&self) -> Result<Vec<(usize, usize, f64)>> {
        let in_group = |group: usize| move |(variable, share): (usize, f64)| (group, variable, share);
        Ok(match &self.detail {
            Detail::Pls(fits) => fits
                .iter()
                .enumerate()
                .flat_map(|(group, fit)| fit.r_squared().into_iter().map(in_group(group)))
                .collect(),
            Detail::System(fits) => {
                let shares: Vec<_> = fits
                    .iter()
                    .zip(&self.samples)
                    .map(|(fit, sample)| fit.r_squared(sample))
                    .collect::<Result<_>>()?;
                shares
                    .into_iter()
                    .enumerate()
                    .flat_map(|(group, shares)| shares.into_iter().map(in_group(group)))
                    .collect()
            }
            _ => r_squared(&self.job.table, &self.solution.values),
        })
    }

    /// The mean R-squared of the regressions' outcomes, leaving out composites that have no disturbance.
    fn average_variance_accounted(&self) -> Result<Option<f64>> {
        let (table, count) = (&self.job.table, self.job.table.names.len());
        let mut counted = vec![false; table.groups() * count];
        table
            .rows
            .iter()
            .filter(|row| row.op == Op::Regress)
            .for_each(|row| counted[row.group * count + row.lhs] = true);
        table
            .rows
            .iter()
            .filter(|row| row.is_variance() && row.is_absent())
            .for_each(|row| counted[row.group * count + row.lhs] = false);
        let shares: Vec<f64> = self
            .r_squared()?
            .into_iter()
            .filter(|entry| counted[entry.0 * count + entry.1])
            .map(|entry| entry.2)
            .collect();
        Ok((!shares.is_empty()).then(|| shares.iter().sum::<f64>() / shares.len() as f64))
    }

    /// Where groups are fitted apart, their counts and sums of squares add up, and other measures are averaged by size.
    pub fn measures(&self) -> Result<Measures> {
        const ADDITIVE: [&str; 7] =
            ["stage1_ssr", "stage1_df", "stage1_cells", "chisq", "df", "sargan", "sargan_df"];
        let (table, values, total) =
            (&self.job.table, &self.solution.values, self.samples.iter().map(|sample| sample.n).sum::<f64>());
        self.check_matrix_free()?;
        let mut measures = Measures::new();
        if let (Detail::Ml(fit), Method::Ml(_, test)) = (&self.detail, &self.job.method) {
            if *test != Test::Standard {
                self.check_rows()?;
            }
            measures = fit.measures(&self.samples, *test)?;
        }
        for (group, sample) in self.samples.iter().enumerate() {
            let own = match &self.detail {
                Detail::Pacm(fits) => fits[group].measures(table, sample, values)?,
                Detail::Pls(fits) => fits[group].measures(table, sample, values)?,
                Detail::System(fits) => self.system_measures(&fits[group])?,
                Detail::Ml(_) => break,
            };
            for (name, value) in own {
                let value = if ADDITIVE.contains(&name) { value } else { value * sample.n / total };
                match measures.iter_mut().find(|entry| entry.0 == name) {
                    Some(entry) => entry.1 += value,
                    None => measures.push((name, value)),
                }
            }
        }
        if let Detail::System(fits) = &self.detail {
            measures.extend(self.overidentification(fits)?.into_iter().flat_map(|(chisq, df)| {
                [("chisq", chisq), ("df", df), ("pvalue", chi_square_tail(chisq, df))]
            }));
            let find = |name: &str| measures.iter().find(|entry| entry.0 == name).map(|entry| entry.1);
            measures.extend(
                find("sargan")
                    .zip(find("sargan_df"))
                    .map(|(statistic, df)| ("sargan_pvalue", chi_square_tail(statistic, df))),
            );
        }
        measures.extend(self.average_variance_accounted()?.map(|ava| ("ava", ava)));
        measures.push(("ntotal", total));
        Ok(measures)
    }

    fn system_measures(&self, fit: &SystemFit) -> Result<Measures> {
        let (table, moments) = (&self.job.table, self.samples[fit.group].moments()?);
        let cov = |a: usize, b: usize| moments.cov[(a, b)];
        let mut measures = vec![("trace_correlation", trace_correlation(table, &fit.system, &cov))];
        if fit.system.equations.len() == 1 && fit.solved.estimator.is_instrumented() {
            let (statistic, df) = fit.sargan(table, &cov, moments.n, 0)?;
            measures.extend([("sargan", statistic), ("sargan_df", df)]);
        }
        Ok(measures)
    }

    /// The likelihood-ratio test of a system: in Land's form if that applies, else by fitting it with ML.
    /// Instruments from outside the model leave it with no likelihood.
    fn overidentification(&self, fits: &[SystemFit]) -> Result<Option<(f64, f64)>> {
        if matches!(&self.job.method, Method::System(_, instruments) if !instruments.is_empty()) {
            return Ok(None);
        }
        let table = &self.job.table;
        let land = |fit: &SystemFit| {
            self.samples[fit.group]
                .known_moments()
                .and_then(|moments| fit.land(table, &|a, b| moments.cov[(a, b)], moments.n))
        };
        if let Some(parts) = fits.iter().map(land).collect::<Option<Vec<_>>>() {
            return Ok(Some(parts.iter().fold((0.0, 0.0), |sums, part| (sums.0 + part.0, sums.1 + part.1))));
        }
        let options = pacm_ml::Options {
            estimator: pacm_ml::Estimator::Ml,
            wishart: true,
            fiml: false,
            levels: Arc::default(),
        };
        let mut solution = Solution::blank(table);
        match MlFit::new(table, &self.samples, &[], &options, None, &mut solution) {
            Ok(fit) if solution.converged => fit.chi_square().map(Some),
            Err(error) if error.kind == pacm_core::ErrorKind::Cancelled => Err(error),
            _ => Ok(Some((f64::NAN, f64::NAN))),
        }
    }

    /// The covariances that the fit is judged against, on the scale of its estimates.
    pub fn observed(&self, group: usize) -> Result<Matrix> {
        self.check_matrix_free()?;
        Ok(match &self.detail {
            Detail::Ml(fit) => fit.sample_moments(group)?.0.clone(),
            Detail::Pls(_) => self.samples[group].moments()?.correlations(),
            _ if self.job.table.layout.standardized => self.samples[group].moments()?.correlations(),
            _ => self.samples[group].moments()?.cov.clone(),
        })
    }

    pub fn implied(&self, group: usize) -> Result<Matrix> {
        let (table, values) = (&self.job.table, &self.solution.values);
        limits::dense(
            table.observed,
            table.observed,
            "The implied covariance matrix",
            "measures[\"srmr\"] sums it up without forming it.",
        )?;
        match &self.detail {
            Detail::Pls(fits) => self
                .check_matrix_free()
                .and_then(|()| fits[group].implied(table, &self.samples[group], values)),
            _ => Ok(Paths::new(table, group)?.require_matrices(values)?.covariance()),
        }
    }

    /// Observed less implied covariances, raw or divided by their standard errors.
    pub fn residuals(&self, group: usize, standardized: bool) -> Result<Matrix> {
        match &self.detail {
            Detail::Ml(fit) if standardized => fit.standardized_residuals(group),
            Detail::Ml(fit) => fit.residuals(group),
            _ if standardized => bail!(
                Model,
                "standardised residuals belong to the ML family. Use residuals(\"correlation\")."
            ),
            _ => Ok(self.observed(group)? - self.implied(group)?),
        }
    }

    /// One group's named table of diagnostics. ML's modification indices cover every group.
    pub fn frame(&self, name: &str, group: usize) -> Result<Frame> {
        let (table, sample) = (&self.job.table, &self.samples[group]);
        self.check_matrix_free()?;
        match (&self.detail, name) {
            (Detail::Ml(fit), "modification_indices") => fit.modification_indices(),
            (Detail::Pacm(fits), "modification_indices") => fits[group].error_search(table, sample),
            (Detail::Pacm(fits), "blocks") => fits[group].block_fit(table, sample),
            (Detail::Pls(fits), _) => fits[group].frame(name, table, sample, &self.solution.values),
            (Detail::System(fits), _) => sample
                .moments()
                .and_then(|moments| fits[group].frame(name, table, &|a, b| moments.cov[(a, b)], sample.n)),
            _ => bail!(Model, "{name} is not a result of this method."),
        }
    }

    /// The regressions' rows, each one's residual degrees of freedom, and their textbook covariance.
    pub fn regressions(&self, group: usize) -> Result<(Vec<usize>, Vec<f64>, Matrix)> {
        let describe = |system: &System, solved: &Solved, covariance| {
            (system.rows(), system.owners().into_iter().map(|g| solved.df[g]).collect(), covariance)
        };
        let found = match &self.detail {
            Detail::Pacm(fits) => fits[group]
                .regression_statistics()?
                .map(|(system, solved, covariance)| describe(system, solved, covariance)),
            Detail::System(fits) => {
                let (fit, moments) = (&fits[group], self.samples[group].moments()?);
                Some(describe(
                    &fit.system,
                    &fit.solved,
                    pacm_systems::inference::classical(&fit.solved, &|a, b| moments.cov[(a, b)], moments.n)?,
                ))
            }
            _ => None,
        };
        Ok(found.unwrap_or_else(|| (Vec::new(), Vec::new(), Mat::new())))
    }

    /// For each row, the degrees of freedom of its t test; infinite where the test is normal.
    pub fn degrees_of_freedom(&self) -> Option<Vec<f64>> {
        let Detail::System(fits) = &self.detail else { return None };
        let df = |row: &pacm_model::Row| {
            matches!(row.op, Op::Regress | Op::Intercept)
                .then(|| fits[row.group].solved.df.get(fits[row.group].equation_of[row.lhs]).copied())
        };
        Some(self.job.table.rows.iter().map(|row| df(row).flatten().unwrap_or(f64::INFINITY)).collect())
    }

    /// The values that scoring uses: for PLS, the relations among the scores themselves.
    pub fn scoring_values(&self) -> Result<Vec<f64>> {
        let mut values = self.solution.values.clone();
        if let Detail::Pls(fits) = &self.detail {
            fits.iter().try_for_each(|fit| fit.write_plain(&self.job.table, &mut values))?;
        }
        Ok(values)
    }

    /// The correlations among one group's constructs, in the table's order.
    pub fn construct_correlations(&self, group: usize) -> Result<Matrix> {
        let table = &self.job.table;
        let latent: Vec<usize> = (0..table.names.len() - table.observed).collect();
        let known = match &self.detail {
            Detail::Pls(fits) => Some(fits[group].construct_covariances()),
            Detail::Pacm(fits) => fits[group].first_order_correlations(table),
            _ => None,
        };
        let cov = match known {
            Some(cov) => cov,
            None => Paths::new(table, group)?.require_matrices(&self.solution.values)?.inner_cov,
        };
        let cov = linalg::select(&cov, &latent, &latent);
        Ok(Mat::from_fn(latent.len(), latent.len(), |a, b| cov[(a, b)] / (cov[(a, a)] * cov[(b, b)]).sqrt()))
    }

    /// The covariances that PLS's paths imply among its composites.
    pub fn composite_covariances(&self, group: usize) -> Option<Matrix> {
        if let Detail::Pls(fits) = &self.detail {
            Some(fits[group].structural_covariances(&self.solution.values))
        } else {
            None
        }
    }

    fn pls_rows(&self, group: usize) -> Result<(&pacm_pls::PlsFit, &Rows)> {
        let Detail::Pls(fits) = &self.detail else {
            bail!(Model, "blindfolding and cross-validation belong to PLS. Fit with method=\"pls\".")
        };
        if self.job.is_ordered() {
            bail!(
                Model,
                "blindfolding and cross-validation are not supported with ordered=, since ordered items have no scores."
            );
        }
        self.check_rows()?;
        Ok((
            &fits[group],
            &self
                .originals
                .get(group)
                .ok_or_else(|| {
                    error!(Data, "this needs the rows of data; a matrix or moments are not enough.")
                })?
                .0,
        ))
    }

    pub fn blindfold(&self, group: usize, distance: usize) -> Result<Frame> {
        self.pls_rows(group).and_then(|(fit, rows)| fit.blindfold(&self.job.table, rows, distance))
    }

    pub fn cross_validate(&self, group: usize, folds: usize, seed: u64, direct: bool) -> Result<Frame> {
        self.pls_rows(group)
            .and_then(|(fit, rows)| fit.cross_validate(&self.job.table, rows, folds, seed, direct))
    }

    /// The factor and the shift that correct the chi-square difference to a nested WLSMV fit.
    pub fn difference_scaling(&self, nested: &Self, df: usize) -> Result<(f64, f64)> {
        let (Detail::Ml(larger), Detail::Ml(smaller)) = (&self.detail, &nested.detail) else {
            bail!(Model, "both fits must be by wlsmv.")
        };
        larger.difference_scaling(smaller, df).map(|scaling| (scaling.factor, scaling.shift))
    }
}
