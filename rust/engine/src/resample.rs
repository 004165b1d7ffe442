//! The bootstrap, the jackknife and permutations, for every estimator.
//!
//! Resample `i` has its own random stream and runs on one thread, so its numbers do not depend on
//! how the work is divided among threads or machines.

use std::ops::Range;

use faer::Mat;
use pacm_core::linalg::{self, Cholesky, Matrix};
use pacm_core::moments::Moments;
use pacm_core::random::Random;
use pacm_core::rows::Rows;
use pacm_core::{ErrorKind, Result, bail, error, limits, runtime};
use pacm_model::paths::Paths;

use crate::fitted::{Detail, Fitted, Plans};
use crate::job::Source;
use crate::reliability::{htmt, observed_blocks};

/// Past this many rows the jackknife leaves out interleaved sets of rows, not single ones.
const JACKKNIFE_SETS: usize = 2000;
/// Past this many variables, HTMT would cost more than the fit.
const HTMT_LIMIT: usize = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Rows with replacement within groups; or, given only a matrix, normal data with that covariance.
    Bootstrap,
    Jackknife,
    /// Rows transformed so that the model holds. Each resample gives only its chi-square.
    BollenStine,
    /// Rows dealt to the groups at random.
    Permutation,
}

pub struct Batch {
    /// One column for each resample, NaN throughout if it failed.
    pub values: Matrix,
    pub failures: Vec<String>,
}

enum Population {
    Rows(Vec<Rows>),
    /// Each group's moments, and a root of the covariances to draw from.
    Normal(Vec<(std::sync::Arc<Moments>, Matrix)>),
}

/// Sample moments of n normal rows, by Bartlett's decomposition where n allows it.
fn normal_moments(like: &Moments, root: &Matrix, random: &mut Random) -> Moments {
    let (p, df) = (like.width(), like.n - 1.0);
    let spread = match df >= p as f64 {
        true => Mat::from_fn(p, p, |i, j| {
            if i == j {
                random.chi_square(df - i as f64).sqrt()
            } else if i > j {
                random.normal()
            } else {
                0.0
            }
        }),
        false => Mat::from_fn(p, df as usize, |_, _| random.normal()),
    };
    let mut cov = linalg::scaled(
        &linalg::gram(linalg::product(root.as_ref(), spread.as_ref()).transpose()),
        df.recip(),
    );
    like.holes.iter().for_each(|&(i, j)| (cov[(i, j)], cov[(j, i)]) = (f64::NAN, f64::NAN));
    let noise = linalg::times(root, &(0..p).map(|_| random.normal() / like.n.sqrt()).collect::<Vec<_>>());
    let mean =
        like.mean.as_ref().map(|mean| mean.iter().zip(noise).map(|(mean, noise)| mean + noise).collect());
    Moments { holes: like.holes.clone(), ..Moments::new(like.n, mean, cov) }
}

impl Fitted {
    fn carries_htmt(&self) -> bool {
        self.job.table.observed <= HTMT_LIMIT
            && !matches!(&self.job.method, crate::Method::Ml(options, _) if options.fiml)
    }

    /// The slots, then HTMT where resamples carry it.
    pub fn statistics(&self) -> Result<Vec<f64>> {
        let mut values = self.solution.values.clone();
        for group in (0..self.samples.len()).filter(|_| self.carries_htmt()) {
            values.extend(htmt(&self.correlation_sample(group)?, &observed_blocks(&self.job.table, group))?);
        }
        Ok(values)
    }

    pub fn jackknife_size(&self) -> usize {
        self.originals.iter().map(|original| original.0.count()).sum::<usize>().min(JACKKNIFE_SETS)
    }

    fn population(&self, kind: Kind) -> Result<Population> {
        self.check_rows()?;
        match kind {
            Kind::Bootstrap if self.originals.is_empty() => (0..self.samples.len())
                .map(|group| self.normal_population(group))
                .collect::<Result<_>>()
                .map(Population::Normal),
            _ if self.originals.is_empty() => bail!(
                Data,
                "the jackknife, permutations and Bollen-Stine need the rows of data; a matrix or moments are not enough."
            ),
            Kind::BollenStine => (0..self.samples.len())
                .map(|group| self.conforming_rows(group))
                .collect::<Result<_>>()
                .map(Population::Rows),
            Kind::Permutation => {
                // Pooled, so that any row can go to any group.
                let all: Vec<Matrix> = self.originals.iter().map(|original| original.0.to_matrix()).collect();
                let places: Vec<(usize, usize)> = all
                    .iter()
                    .enumerate()
                    .flat_map(|(group, rows)| (0..rows.nrows()).map(move |row| (group, row)))
                    .collect();
                Ok(Population::Rows(vec![Rows::from_matrix(Mat::from_fn(
                    places.len(),
                    all[0].ncols(),
                    |at, j| all[places[at].0][(places[at].1, j)],
                ))]))
            }
            _ => Ok(Population::Rows(self.originals.iter().map(|original| original.0.clone()).collect())),
        }
    }

    /// The sample's covariances with any holes filled from the fit; the fit's own if those are not a covariance matrix.
    fn normal_population(&self, group: usize) -> Result<(std::sync::Arc<Moments>, Matrix)> {
        let moments = self.samples[group].moments()?;
        if moments.counts.is_some() {
            bail!(Data, "the bootstrap of pairwise moments is not supported. Pass the rows.");
        }
        let fitted = || {
            let (implied, unit) = (
                self.implied(group)?,
                self.job.table.layout.standardized || matches!(self.detail, Detail::Pls(_)),
            );
            Ok::<_, pacm_core::Error>(Mat::from_fn(moments.width(), moments.width(), |i, j| {
                implied[(i, j)] * if unit { moments.sd[i] * moments.sd[j] } else { 1.0 }
            }))
        };
        let mut cov = moments.cov.clone();
        if !moments.holes.is_empty() {
            let fitted = fitted()?;
            moments.holes.iter().for_each(|&(i, j)| cov[(i, j)] = fitted[(i, j)]);
        }
        (0..cov.nrows()).for_each(|i| cov[(i, i)] *= 1.0 + 1e-10);
        let factor = match Cholesky::new(cov) {
            Some(factor) => factor,
            None => Cholesky::new(fitted()?).ok_or_else(|| error!(Data, "neither the matrix nor the fit is positive definite, so there is no population to draw a bootstrap from."))?,
        };
        Ok((moments.clone(), factor.lower()))
    }

    /// The rows, transformed so that their moments are the fitted ones (Bollen and Stine 1992).
    fn conforming_rows(&self, group: usize) -> Result<Rows> {
        let (sample, table) = (&self.samples[group], &self.job.table);
        let fit = match (&self.detail, &self.job.method) {
            (Detail::Ml(fit), crate::Method::Ml(options, _))
                if options.estimator == pacm_ml::Estimator::Ml && !sample.incomplete =>
            {
                fit
            }
            _ => bail!(Model, "the Bollen-Stine bootstrap needs method=\"ml\" and complete rows."),
        };
        let matrices = Paths::new(table, group)?.require_matrices(&self.solution.values)?;
        // Symmetric roots of the correlations keep the result free of the variables' order and scale.
        let power = |cov: &Matrix, exponent: f64| {
            let (values, vectors) =
                linalg::symmetric_eigen(&Mat::from_fn(cov.nrows(), cov.nrows(), |i, j| {
                    cov[(i, j)] / (sample.sd[i] * sample.sd[j])
                }))?;
            Some(linalg::gram(
                Mat::from_fn(values.len(), values.len(), |k, i| {
                    vectors[(i, k)] * values[k].powf(exponent / 2.0)
                })
                .as_ref(),
            ))
        };
        let roots = power(fit.sample_moments(group)?.0, -0.5)
            .zip(power(&matrices.covariance(), 0.5))
            .ok_or_else(|| error!(Internal, "an eigendecomposition failed"))?;
        let (rows, mean) = (sample.require_rows("Bollen-Stine")?, sample.mean.clone().unwrap_or_default());
        let moved = linalg::product(
            rows.map_rows(0..rows.count(), |j, x| (x - mean[j]) / sample.sd[j]).as_ref(),
            linalg::product(roots.0.as_ref(), roots.1.as_ref()).as_ref(),
        );
        let centre = if table.has_means { matrices.mean() } else { mean };
        Ok(Rows::from_matrix(Mat::from_fn(moved.nrows(), moved.ncols(), |row, j| {
            centre[j] + sample.sd[j] * moved[(row, j)]
        })))
    }

    fn draw(&self, kind: Kind, population: &Population, index: usize, random: &mut Random) -> Vec<Source> {
        let groups = match population {
            Population::Normal(groups) => {
                return groups
                    .iter()
                    .map(|(like, root)| Source::Moments(normal_moments(like, root, random).into()))
                    .collect();
            }
            Population::Rows(groups) => groups,
        };
        let mut start = 0;
        let mut next_span = |count: usize| {
            start += count;
            start - count..start
        };
        let chosen: Vec<Rows> = match kind {
            Kind::Jackknife => groups
                .iter()
                .map(|rows| {
                    rows.select(
                        next_span(rows.count())
                            .enumerate()
                            .filter(|(_, overall)| overall % self.jackknife_size() != index)
                            .map(|entry| entry.0),
                    )
                })
                .collect(),
            Kind::Permutation => {
                let mut order: Vec<usize> = (0..groups[0].count()).collect();
                random.shuffle(&mut order);
                self.originals
                    .iter()
                    .map(|original| groups[0].select(order[next_span(original.0.count())].iter().copied()))
                    .collect()
            }
            _ => groups.iter().map(|rows| with_replacement(rows, random)).collect(),
        };
        chosen.into_iter().map(Source::Rows).collect()
    }

    /// The resamples numbered by `range`.
    pub fn resample(&self, kind: Kind, seed: u64, range: Range<usize>) -> Result<Batch> {
        let (population, height) =
            (self.population(kind)?, if kind == Kind::BollenStine { 1 } else { self.statistics()?.len() });
        limits::dense(
            height,
            2 * range.len(),
            "The resampled estimates",
            "Use fewer resamples, or analytic standard errors.",
        )?;
        let warm = match &self.detail {
            Detail::Pacm(fits) => Detail::Pacm(fits.iter().map(|fit| fit.rounded()).collect()),
            Detail::Pls(fits) => Detail::Pls(fits.iter().map(|fit| fit.rounded()).collect()),
            Detail::Ml(fit) => Detail::Ml(Box::new(fit.rounded())),
            other => other.clone(),
        };
        let one = |index: usize| {
            let sources = self.draw(kind, &population, index, &mut Random::new(seed, index as u64));
            let fitted = Self::estimate(
                self.job.clone(),
                sources.into_iter().map(|source| self.job.sample(source)).collect::<Result<_>>()?,
                &Plans::default(),
                Some(&warm),
            )?;
            match &fitted.detail {
                _ if !fitted.solution.converged => bail!(Data, "no convergence"),
                Detail::Ml(fit) if kind == Kind::BollenStine => Ok(vec![fit.chi_square()?.0]),
                _ => fitted.statistics(),
            }
        };
        let outcomes = runtime::map_each(range.collect(), f64::INFINITY, |index| {
            let outcome = runtime::sequentially(|| runtime::run_inline(|| one(index)));
            runtime::advance();
            match outcome {
                Err(error) if error.kind == ErrorKind::Cancelled => Err(error),
                outcome => Ok(outcome),
            }
        })?;
        let values = Mat::from_fn(height, outcomes.len(), |i, draw| {
            outcomes[draw].as_ref().map_or(f64::NAN, |values| values[i])
        });
        Ok(Batch {
            values,
            failures: outcomes.into_iter().filter_map(|outcome| Some(outcome.err()?.message)).collect(),
        })
    }
}

/// In increasing order, so that the rows are read front to back.
fn with_replacement(rows: &Rows, random: &mut Random) -> Rows {
    let mut counts = vec![0; rows.count()];
    (0..rows.count()).for_each(|_| counts[random.below(rows.count())] += 1);
    rows.select(counts.iter().enumerate().flat_map(|(row, &count)| std::iter::repeat_n(row, count)))
}
