//! What to fit, and how the data become one sample for each group.

use std::sync::Arc;

use faer::Mat;
use pacm_core::blocks::rows_are_cheaper;
use pacm_core::moments::Moments;
use pacm_core::rows::Rows;
use pacm_core::sample::{Missing, Sample};
use pacm_core::{Error, Result, bail, limits};
use pacm_ml::ordinal::Levels;
use pacm_model::{Family, Table};

const MAX_CATEGORIES: usize = 50;

#[derive(Clone)]
pub enum Method {
    Pacm(pacm_stages::Options),
    Ml(pacm_ml::Options, pacm_ml::Test),
    Pls(pacm_pls::Options),
    System(pacm_systems::Estimator, pacm_systems::Instruments),
}

/// The analytic standard errors.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Se {
    Standard,
    Robust,
    Regression,
}

/// One group's data as given.
#[derive(Clone)]
pub enum Source {
    Rows(Rows),
    Moments(Arc<Moments>),
}

#[derive(Clone)]
pub struct Job {
    pub table: Arc<Table>,
    pub method: Method,
    pub missing: Missing,
    pub levels: Arc<Levels>,
    /// Empty when there is one group.
    pub group_labels: Vec<String>,
}

/// The distinct values of the given columns, over the rows that `missing` keeps.
pub fn categories(
    groups: &[Rows],
    columns: &[usize],
    names: &[String],
    missing: Missing,
) -> Result<Vec<Vec<f64>>> {
    let kept: Vec<Rows> = groups
        .iter()
        .map(|rows| rows.filter_by_missing(|count| count == 0 || missing != Missing::Listwise))
        .collect();
    let distinct = |&column: &usize| {
        let mut levels: Vec<f64> = Vec::new();
        for x in kept.iter().flat_map(|rows| rows.column_vector(column)).filter(|x| !x.is_nan()) {
            let at = levels.partition_point(|level| *level < x);
            if levels.get(at) != Some(&x) {
                levels.insert(at, x);
            }
            if levels.len() > MAX_CATEGORIES {
                bail!(
                    Data,
                    "{} has more than {MAX_CATEGORIES} distinct values, too many for an ordered variable. Leave it out of ordered=.",
                    names[column]
                );
            }
        }
        Ok(levels)
    };
    columns.iter().map(distinct).collect()
}

impl Job {
    pub fn is_ordered(&self) -> bool {
        self.levels.iter().any(|levels| !levels.is_empty())
    }

    pub(crate) fn in_group(&self, group: usize, text: &str) -> String {
        self.group_labels.get(group).map_or_else(|| text.to_owned(), |label| format!("Group {label}: {text}"))
    }

    pub(crate) fn blame(&self, group: usize) -> impl Fn(Error) -> Error + '_ {
        move |error| {
            if error.kind == pacm_core::ErrorKind::Model {
                error
            } else {
                Error { message: self.in_group(group, &error.message), ..error }
            }
        }
    }

    /// Appends the products that the model names, and drops the rows that lack a fixed covariate.
    pub(crate) fn usable_rows(&self, rows: &Rows) -> Result<Rows> {
        let (table, mut rows) = (&self.table, rows.clone());
        if table.layout.family != Family::Composite && !table.products.is_empty() {
            limits::dense(
                rows.count(),
                table.observed,
                "The rows with their interactions",
                "Add the product as a column of your own.",
            )?;
            let width = rows.width();
            let cell = |row, j: usize| {
                j.checked_sub(width).map_or_else(
                    || rows.get(row, j),
                    |at| rows.get(row, table.products[at][1]) * rows.get(row, table.products[at][2]),
                )
            };
            rows = Rows::from_matrix(Mat::from_fn(rows.count(), table.observed, cell));
        }
        let conditional = matches!(self.method, Method::Ml(..))
            && table.layout.fixed_x
            && matches!(self.missing, Missing::Fiml | Missing::Pairwise);
        if conditional && !table.exogenous.is_empty() {
            rows = rows.select(
                (0..rows.count()).filter(|&row| table.exogenous.iter().all(|&x| !rows.get(row, x).is_nan())),
            );
        }
        Ok(rows)
    }

    pub(crate) fn sample(&self, source: Source) -> Result<Sample> {
        match source {
            Source::Moments(moments) => Ok(Sample::from_moments(moments, self.table.names.clone())),
            Source::Rows(rows) => {
                let iterates = matches!(
                    self.method,
                    Method::Pls(_) | Method::Pacm(pacm_stages::Options { weighted: true, .. })
                );
                let matrix_free =
                    iterates && !self.is_ordered() && rows_are_cheaper(rows.count(), rows.width());
                Sample::from_rows(&rows, &self.table.names, self.missing, matrix_free)
            }
        }
    }
}
