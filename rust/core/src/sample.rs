//! One group's data, as an estimator sees it: rows, moments or both.

use std::sync::{Arc, OnceLock};

use crate::accumulator::PairSums;
use crate::columns::{ColumnStats, observed_means};
use crate::error::list;
use crate::extremes::Extremes;
use crate::kernels::dot_about;
use crate::moments::{Moments, duplicate_warning};
use crate::random::Random;
use crate::rows::Rows;
use crate::scatter::Scatter;
use crate::{Error, Result, bail, error, limits};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Missing {
    Listwise,
    Pairwise,
    Fiml,
    Mean,
}

#[derive(Clone)]
pub struct Sample {
    pub names: Arc<Vec<String>>,
    pub n: f64,
    pub mean: Option<Vec<f64>>,
    pub sd: Vec<f64>,
    /// Whether the rows still have missing cells.
    pub incomplete: bool,
    rows: Option<Rows>,
    extremes: Option<Extremes>,
    moments: OnceLock<Arc<Moments>>,
}

impl Sample {
    pub fn from_moments(moments: impl Into<Arc<Moments>>, names: Arc<Vec<String>>) -> Self {
        let moments = moments.into();
        let (n, mean, sd) = (moments.n, moments.mean.clone(), moments.sd.clone());
        Self { names, n, mean, sd, incomplete: false, rows: None, extremes: None, moments: moments.into() }
    }

    /// Applies the rule for missing values. With `matrix_free`, the covariances of complete rows
    /// wait until they are asked for.
    pub fn from_rows(
        rows: &Rows,
        names: &Arc<Vec<String>>,
        missing: Missing,
        matrix_free: bool,
    ) -> Result<Self> {
        if rows.count() < 2 {
            bail!(Data, "at least 2 rows of data are needed, not {}.", rows.count());
        }
        // Most data is complete, so try that first rather than scan for missing cells.
        if let Some(sample) = Self::from_complete(rows, names, matrix_free)? {
            return Ok(sample);
        }
        let kept = match missing {
            Missing::Listwise => rows.filter_by_missing(|count| count == 0),
            Missing::Mean => {
                limits::dense(
                    rows.count(),
                    rows.width(),
                    "The mean-filled rows",
                    "Use missing=\"listwise\".",
                )?;
                let means = observed_means(rows);
                Extremes::of(rows).check(Some(rows), names)?;
                Rows::from_matrix(
                    rows.map_rows(0..rows.count(), |j, x| if x.is_nan() { means[j] } else { x }),
                )
            }
            Missing::Pairwise | Missing::Fiml => rows.filter_by_missing(|count| count < rows.width()),
        };
        if kept.count() < 2 {
            Extremes::of(rows).check(Some(rows), names)?;
            let gaps = (0..rows.width()).filter(|&j| rows.column_vector(j).iter().any(|x| x.is_nan()));
            bail!(
                Data,
                "only {} of {} rows are complete; values are missing in {}. Use missing=\"pairwise\", or \"fiml\" \
                 with method=\"ml\".",
                kept.count(),
                rows.count(),
                list(gaps.map(|j| &names[j]))
            );
        }
        if let Some(sample) = Self::from_complete(&kept, names, matrix_free)? {
            return Ok(sample);
        }
        if matches!(missing, Missing::Listwise | Missing::Mean) {
            return Err(not_finite(&kept, names));
        }
        let sums = PairSums::of(&kept)?;
        sums.extremes.check(Some(&kept), names)?;
        let moments = Self::from_moments(sums.moments(), names.clone());
        Ok(Self { incomplete: true, rows: Some(kept), extremes: Some(sums.extremes), ..moments })
    }

    fn from_complete(rows: &Rows, names: &Arc<Vec<String>>, matrix_free: bool) -> Result<Option<Self>> {
        let (sample, extremes) = if matrix_free {
            let ColumnStats { mean, sd, extremes } = ColumnStats::of(rows)?;
            if mean.iter().any(|mean| !mean.is_finite()) {
                return Ok(None);
            }
            let (names, n, moments) = (names.clone(), rows.count() as f64, OnceLock::new());
            (
                Self {
                    names,
                    n,
                    mean: Some(mean),
                    sd,
                    incomplete: false,
                    rows: None,
                    extremes: None,
                    moments,
                },
                extremes,
            )
        } else {
            let Some(scatter) = Scatter::of(rows)? else { return Ok(None) };
            let extremes = scatter.extremes.clone();
            (Self::from_moments(scatter.into_moments(), names.clone()), extremes)
        };
        extremes.check(Some(rows), names)?;
        if let Some(j) = sample.sd.iter().position(|sd| !(1e-75..1e75).contains(sd)) {
            bail!(
                Data,
                "the values of {} are too large or too small to work with. Rescale the column.",
                names[j]
            );
        }
        Ok(Some(Self { rows: Some(rows.clone()), extremes: Some(extremes), ..sample }))
    }

    pub fn width(&self) -> usize {
        self.sd.len()
    }

    pub fn rows(&self) -> Option<&Rows> {
        self.rows.as_ref()
    }

    /// The rows, or an error saying that `purpose` needs them.
    pub fn require_rows(&self, purpose: &str) -> Result<&Rows> {
        self.rows().ok_or_else(|| {
            error!(Data, "{purpose} needs the rows of data; a matrix or moments are not enough.")
        })
    }

    /// The moments, if they have been formed.
    pub fn known_moments(&self) -> Option<&Moments> {
        self.moments.get().map(|moments| &**moments)
    }

    pub fn moments(&self) -> Result<&Arc<Moments>> {
        if self.moments.get().is_none() {
            let rows = self.require_rows("The covariance matrix")?;
            let scatter = Scatter::of(rows)?.ok_or_else(crate::columns::changed)?;
            let _ = self.moments.set(Arc::new(scatter.into_moments()));
        }
        Ok(self.moments.get().expect("just set"))
    }

    /// The same rows, summarised by other moments: polychoric correlations, for instance.
    pub fn with_moments(&self, moments: Moments) -> Self {
        let summary = Self::from_moments(moments, self.names.clone());
        Self {
            incomplete: self.incomplete,
            rows: self.rows.clone(),
            extremes: self.extremes.clone(),
            ..summary
        }
    }

    /// A column in standard units, NaN where missing.
    pub fn standardized_column(&self, rows: &Rows, index: usize) -> Vec<f64> {
        let (mut values, mean) =
            (rows.column_vector(index), self.mean.as_ref().map_or(0.0, |mean| mean[index]));
        let scale = self.sd[index].recip();
        values.iter_mut().for_each(|x| *x = (*x - mean) * scale);
        values
    }

    /// Warnings about the data that do not stop a fit.
    pub fn doubts(&self) -> Vec<String> {
        let codes = self
            .rows()
            .zip(self.extremes.as_ref())
            .and_then(|(rows, extremes)| extremes.suspicious_codes(rows, &self.names));
        let duplicates = match (self.known_moments(), self.rows()) {
            (Some(moments), _) => moments.duplicates(&self.names),
            (None, Some(rows)) => self.duplicates_in(rows),
            (None, None) => None,
        };
        codes.into_iter().chain(duplicates).collect()
    }

    /// Finds copies without the covariances: they share their projection on a random direction.
    fn duplicates_in(&self, rows: &Rows) -> Option<String> {
        let (mean, mut buffer, mut random) = (self.mean.as_ref()?, Vec::new(), Random::new(0, 0));
        let mut keys = vec![0.0; self.width()];
        for row in 0..rows.count().min(16) {
            let weight = random.normal();
            crate::kernels::update(
                &mut keys,
                rows.row(row, 0..mean.len(), &mut buffer),
                mean,
                |key, x, mean| key + weight * (x - mean),
            );
        }
        let mut order: Vec<(f64, usize)> =
            keys.iter().zip(&self.sd).map(|(key, sd)| (key / sd).abs()).zip(0..).collect();
        order.sort_unstable_by_key(|entry| (entry.0.to_bits(), entry.1));
        let same = |pair: &[(f64, usize)]| {
            let (a, b) = (pair[0].1.min(pair[1].1), pair[0].1.max(pair[1].1));
            let correlation = || {
                dot_about(&rows.column_vector(a), mean[a], &self.standardized_column(rows, b))
                    / self.sd[a]
                    / (self.n - 1.0)
            };
            (pair[1].0 - pair[0].0 < 1e-11 && correlation().abs() > 1.0 - 1e-12).then_some((a, b))
        };
        duplicate_warning(&order.windows(2).filter_map(same).collect::<Vec<_>>(), &self.names)
    }
}

/// The error for rows whose sums are not finite although no cell is missing.
pub fn not_finite(rows: &Rows, names: &[String]) -> Error {
    let found = Extremes::of(rows).check(Some(rows), names).err();
    found.unwrap_or_else(|| error!(Data, "the values are too large to work with. Rescale the columns."))
}
