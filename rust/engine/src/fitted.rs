//! Runs the chosen estimator, and keeps what later questions need.

use std::sync::Arc;

use pacm_core::columns::ColumnStats;
use pacm_core::kernels::add_scaled;
use pacm_core::rows::Rows;
use pacm_core::sample::{Missing, Sample};
use pacm_core::{Result, bail, runtime};
use pacm_ml::ordinal::Polychoric;
use pacm_ml::{Errors, MlFit, Test};
use pacm_model::solution::{ByGroup, define};
use pacm_model::{Solution, Uncertainty};
use pacm_pls::PlsFit;
use pacm_stages::PacmFit;
use pacm_stages::inference::empirical::CellInfluence;
use pacm_stages::inference::{Law, PacmUncertainty};
use pacm_systems::SystemFit;
use pacm_systems::inference::SystemUncertainty;

use crate::job::{Job, Method, Se, Source};

#[derive(Clone)]
pub(crate) enum Detail {
    Pacm(Vec<PacmFit>),
    Ml(Box<MlFit>),
    Pls(Vec<PlsFit>),
    System(Vec<SystemFit>),
}

type Originals = Vec<(Rows, ColumnStats)>;

/// Each group's plan for PACM or for PLS. A faulty model is reported only after faulty data.
#[derive(Default)]
pub(crate) struct Plans {
    pacm: Vec<Result<Arc<pacm_stages::Plan>>>,
    pls: Vec<Result<Arc<pacm_pls::Plan>>>,
}

impl Plans {
    fn new(job: &Job) -> Self {
        let (table, groups, mut plans) = (&job.table, 0..job.table.groups(), Self::default());
        match job.method {
            Method::Pacm(_) => {
                plans.pacm.extend(groups.map(|group| pacm_stages::Plan::new(table, group).map(Arc::new)))
            }
            Method::Pls(_) => {
                plans.pls.extend(groups.map(|group| pacm_pls::Plan::new(table, group).map(Arc::new)))
            }
            _ => {}
        }
        plans
    }
}

pub struct Fitted {
    pub job: Arc<Job>,
    pub samples: Vec<Sample>,
    pub solution: Solution,
    pub(crate) detail: Detail,
    /// For PACM and PLS on ordered items, one for each group.
    polychoric: Vec<Arc<Polychoric>>,
    /// Each group's rows with their missing values still in place, and their statistics when fitted.
    pub(crate) originals: Originals,
}

impl Fitted {
    pub fn new(job: Arc<Job>, sources: Vec<Source>) -> Result<Self> {
        // A plan needs no data and takes one thread, so it is drawn up while the others read the rows.
        let work = 100.0 * job.table.rows.len() as f64;
        let (plans, read) = runtime::join(work, || Plans::new(&job), || Self::read(&job, sources));
        let (samples, originals, warnings) = read?;
        let mut fitted = Self::estimate(job, samples, &plans, None)?;
        fitted.solution.warnings.splice(0..0, warnings);
        fitted.originals = originals;
        Ok(fitted)
    }

    /// Each group's sample and original rows, and the warnings about them.
    fn read(job: &Job, sources: Vec<Source>) -> Result<(Vec<Sample>, Originals, Vec<String>)> {
        let (mut samples, mut originals, mut warnings) = (Vec::new(), Vec::new(), Vec::new());
        for (group, source) in sources.into_iter().enumerate() {
            let (given, source) = match source {
                Source::Rows(rows) => (Some(rows.count()), Source::Rows(job.usable_rows(&rows)?)),
                moments => (None, moments),
            };
            let unfilled = if let Source::Rows(rows) = &source
                && job.missing == Missing::Mean
            {
                Some(rows.clone())
            } else {
                None
            };
            let sample = job.sample(source).map_err(job.blame(group))?;
            let dropped = given.filter(|&given| given > sample.n as usize).map(|given| {
                let cause = if job.missing == Missing::Listwise {
                    "missing values (listwise deletion)"
                } else {
                    "no values, or a missing covariate"
                };
                format!(
                    "{} of {given} rows were dropped for {cause}; {} remain.",
                    given - sample.n as usize,
                    sample.n
                )
            });
            warnings.extend(
                dropped.into_iter().chain(sample.doubts()).map(|warning| job.in_group(group, &warning)),
            );
            if let Some(rows) = unfilled.as_ref().or(sample.rows()) {
                let known = ColumnStats {
                    mean: sample.mean.clone().unwrap_or_default(),
                    sd: sample.sd.clone(),
                    ..ColumnStats::default()
                };
                originals.push((
                    rows.clone(),
                    if sample.incomplete || unfilled.is_some() { ColumnStats::observed(rows) } else { known },
                ));
            }
            samples.push(sample);
        }
        Ok((samples, originals, warnings))
    }

    /// `warm` is a fit of the same job to similar data, whose plans then serve.
    pub(crate) fn estimate(
        job: Arc<Job>,
        mut samples: Vec<Sample>,
        plans: &Plans,
        warm: Option<&Detail>,
    ) -> Result<Self> {
        let (table, mut solution, mut polychoric) = (&job.table, Solution::blank(&job.table), Vec::new());
        for (group, sample) in samples
            .iter_mut()
            .enumerate()
            .filter(|_| job.is_ordered() && !matches!(job.method, Method::Ml(..)))
        {
            let found = Polychoric::new(sample, &job.levels, &[], false).map_err(job.blame(group))?;
            solution.warnings.extend(found.warnings.iter().map(|warning| job.in_group(group, warning)));
            *sample = sample.with_moments(found.moments.clone());
            polychoric.push(Arc::new(found));
        }
        let detail = match &job.method {
            Method::Ml(options, _) => {
                let warm = if let Some(Detail::Ml(warm)) = warm { Some(&**warm) } else { None };
                Detail::Ml(Box::new(MlFit::new(
                    table,
                    &samples,
                    &job.group_labels,
                    options,
                    warm,
                    &mut solution,
                )?))
            }
            Method::Pacm(options) => Detail::Pacm(by_group(&job, &mut solution, |group, solution| {
                let warm = if let Some(Detail::Pacm(warm)) = warm { Some(&warm[group]) } else { None };
                let plan = warm.map_or_else(|| plans.pacm[group].clone(), |warm| Ok(warm.plan.clone()))?;
                PacmFit::new(table, plan, &samples[group], *options, warm, solution)
            })?),
            Method::Pls(options) => Detail::Pls(by_group(&job, &mut solution, |group, solution| {
                let warm = if let Some(Detail::Pls(warm)) = warm { Some(&warm[group]) } else { None };
                let plan = warm.map_or_else(|| plans.pls[group].clone(), |warm| Ok(warm.plan.clone()))?;
                // Resamples and very wide data stop far below sampling error, rather than at rounding.
                let loose = warm.is_some()
                    || (samples[group].width() > 2000 && samples[group].known_moments().is_none());
                PlsFit::new(
                    table,
                    plan,
                    &samples[group],
                    pacm_pls::Options { tolerance: if loose { 1e-7 } else { options.tolerance }, ..*options },
                    warm,
                    solution,
                )
            })?),
            Method::System(estimator, instruments) => {
                Detail::System(by_group(&job, &mut solution, |group, solution| {
                    SystemFit::new(table, group, &samples[group], *estimator, instruments, solution)
                })?)
            }
        };
        define(table, &mut solution.values);
        Ok(Self { job, samples, solution, detail, polychoric, originals: Vec::new() })
    }

    /// Fails if the user has changed the borrowed rows since the fit.
    pub fn check_rows(&self) -> Result<()> {
        self.originals.iter().try_for_each(|(rows, stats)| stats.check_unchanged(rows))
    }

    /// Whether a result that needs only the covariances would have to read the rows for them.
    pub fn is_matrix_free(&self) -> bool {
        self.samples.iter().any(|sample| sample.known_moments().is_none())
    }

    /// The analytic standard errors; PLS has none.
    pub fn uncertainty(&self, se: Se) -> Result<Option<Arc<dyn Uncertainty>>> {
        let (table, mut parts) = (&self.job.table, Vec::<Box<dyn Uncertainty>>::new());
        if se == Se::Robust || self.samples.iter().any(|sample| sample.incomplete) {
            self.check_rows()?;
        }
        match (&self.detail, &self.job.method) {
            (Detail::Ml(fit), Method::Ml(options, test)) => {
                let errors = match se {
                    Se::Robust
                        if options.estimator == pacm_ml::Estimator::Ml && *test != Test::SatorraBentler =>
                    {
                        Errors::HuberWhite
                    }
                    Se::Robust => Errors::Sandwich,
                    _ => Errors::Standard,
                };
                if errors != Errors::Standard
                    && !options.fiml
                    && !self.job.is_ordered()
                    && self.samples.iter().any(|sample| sample.incomplete)
                {
                    bail!(
                        Model,
                        "robust standard errors are not supported with missing=\"pairwise\". Use method=\"mlr\" with missing=\"fiml\"."
                    );
                }
                parts.push(Box::new(fit.uncertainty(&self.samples, &self.solution.values, errors)?));
            }
            (Detail::Pacm(fits), _) => {
                for (group, (fit, sample)) in fits.iter().zip(&self.samples).enumerate() {
                    let law = match (se, self.polychoric.get(group)) {
                        (Se::Regression, _) => Law::Regression,
                        (_, Some(polychoric)) => Law::Cells(Box::new(PolychoricCells(polychoric.clone()))),
                        (Se::Robust, _) => Law::Robust,
                        _ => Law::Normal,
                    };
                    parts.push(Box::new(PacmUncertainty::new(fit, table, sample, law)?));
                }
            }
            (Detail::System(fits), _) => {
                for (fit, sample) in fits.iter().zip(&self.samples) {
                    parts.push(Box::new(SystemUncertainty::new(fit, table, sample, se == Se::Robust)?));
                }
            }
            _ => {}
        }
        Ok(match parts.len() {
            0 | 1 => parts.pop().map(Arc::from),
            _ => Some(Arc::new(ByGroup {
                parts,
                group_of: (0..table.slots()).map(|slot| table.group_of(slot)).collect(),
            })),
        })
    }
}

fn by_group<T>(
    job: &Job,
    solution: &mut Solution,
    fit: impl Fn(usize, &mut Solution) -> Result<T>,
) -> Result<Vec<T>> {
    let one = |group: usize| {
        let earlier = solution.warnings.len();
        let fit = fit(group, solution).map_err(job.blame(group))?;
        solution.warnings[earlier..].iter_mut().for_each(|warning| *warning = job.in_group(group, warning));
        Ok(fit)
    };
    (0..job.table.groups()).map(one).collect()
}

struct PolychoricCells(Arc<Polychoric>);

impl CellInfluence for PolychoricCells {
    fn rows(&self) -> usize {
        self.0.rows()
    }

    fn add_correlation(&self, a: usize, b: usize, weight: f64, out: &mut [f64]) {
        if let Some(influence) = self.0.influence(a, b) {
            let moments = &self.0.moments;
            add_scaled(out, weight / (moments.sd[a] * moments.sd[b]), influence);
            [a, b].into_iter().for_each(|v| self.add_log_sd(v, -weight * moments.correlation(a, b), out));
        }
    }

    fn add_log_sd(&self, a: usize, weight: f64, out: &mut [f64]) {
        self.0
            .influence(a, a)
            .into_iter()
            .for_each(|influence| add_scaled(out, 0.5 * weight / self.0.moments.cov[(a, a)], influence));
    }
}
