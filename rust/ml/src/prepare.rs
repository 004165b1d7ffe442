//! Turns one group's sample into the target of its fit function.

use std::cell::OnceCell;
use std::sync::Arc;

use pacm_core::linalg;
use pacm_core::sample::Sample;
use pacm_core::{Result, bail};
use pacm_model::Table;

use crate::fit::{Estimator, Options};
use crate::loss::fiml::Patterns;
use crate::loss::weighted::{self, Statistics, Weighted};
use crate::loss::{Loss, Target};
use crate::ordinal::Polychoric;

pub(crate) fn target(
    table: &Table,
    sample: &Sample,
    options: &Options,
    warnings: &mut Vec<String>,
) -> Result<Target> {
    let (n, names, mut moments) = (sample.n, &table.names, &**sample.moments()?);
    let power = [Estimator::Dwls, Estimator::Wls]
        .iter()
        .position(|&estimator| estimator == options.estimator)
        .map_or(0, |at| at as u8 + 1);
    let (divisor, ordered_moments) = ((n - 1.0) / (n - options.lost_rows()), OnceCell::new());
    let loss = if options.levels.iter().any(|levels| !levels.is_empty()) {
        let covariates = weighted::covariates(table);
        let polychoric = Polychoric::new(sample, &options.levels, &covariates, power == 2)?;
        polychoric.moments.require_complete(names)?;
        warnings.extend(polychoric.warnings);
        moments = ordered_moments.get_or_init(|| polychoric.moments);
        Loss::Weighted(Box::new(Weighted::new(polychoric.statistics, covariates, power, names)?))
    } else if options.fiml {
        if !moments.holes.is_empty() {
            warnings.push(format!(
                "No two rows have both of {}, so those covariances are not tested.",
                moments.hole_names(names)
            ));
        }
        Loss::Fiml(Box::new(Patterns::new(
            sample.require_rows("missing=\"fiml\"")?,
            moments.mean.as_deref().unwrap_or_default(),
        )?))
    } else {
        match options.estimator {
            Estimator::Ml => Loss::Likelihood {
                log_determinant: moments.factor(names)?.log_determinant()
                    + table.observed as f64 * divisor.ln(),
            },
            Estimator::Gls => Loss::Gls { inverse: Arc::new(moments.factor(names)?.inverse()) },
            Estimator::Uls => moments.require_complete(names).map(|()| Loss::Uls)?,
            Estimator::Wls | Estimator::Dwls => {
                weighted::check_size(
                    n as usize,
                    table.observed * (table.observed + 1 + 2 * usize::from(table.has_means)) / 2,
                    power == 2,
                )?;
                if power == 2 {
                    moments.factor(names)?;
                }
                Loss::Weighted(Box::new(Weighted::new(
                    Statistics::continuous(sample, table.has_means)?,
                    Vec::new(),
                    power,
                    names,
                )?))
            }
        }
    };
    if table.has_means && moments.mean.is_none() {
        bail!(
            Data,
            "the model has a mean structure, but the matrix came without means. Pass mean=, or meanstructure=False."
        );
    }
    let cov = linalg::scaled(&moments.cov, divisor);
    Ok(Target {
        variances: linalg::diagonal(&cov),
        cov,
        mean: moments.mean.clone().filter(|_| table.has_means),
        n,
        loss,
    })
}
