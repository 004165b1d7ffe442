//! Results that follow from a table, its values and their spread, whatever the estimator was.

use std::sync::Arc;

use faer::Mat;
use pacm_core::dist::chi_square_tail;
use pacm_core::linalg::{self, Matrix};
use pacm_core::sparse::Sparse;
use pacm_core::{Result, bail};
use pacm_model::spec::Purpose;
use pacm_model::standardize::{Scale, Standardizer};
use pacm_model::{Op, Spec, Table};

use crate::spread::{Inference, Quantities, Spread};

#[derive(Clone)]
pub struct Results {
    pub table: Arc<Table>,
    /// The slots, and after them any further statistics that the resamples carry.
    pub values: Arc<Vec<f64>>,
    pub spread: Spread,
    pub df: Option<Vec<f64>>,
    pub level: f64,
}

impl Results {
    pub fn parameters(&self, scale: Scale) -> Result<Inference> {
        let (standardizer, rows) = (Standardizer::new(&self.table, scale), self.table.rows.len());
        let evaluate = |values: &[f64]| {
            if scale == Scale::Raw { values[..rows].to_vec() } else { standardizer.values(values) }
        };
        // As in lavaan, an ordered variable's residual variance is no parameter and gets no test.
        let untested = |row: &pacm_model::Row| {
            scale == Scale::Raw && row.status == pacm_model::table::Status::Derived && row.is_variance()
        };
        let gradients = || {
            (0..rows)
                .map(|row| {
                    if untested(&self.table.rows[row]) {
                        Sparse::new()
                    } else {
                        standardizer.gradient(row, &self.values)
                    }
                })
                .collect()
        };
        self.spread.infer(
            &self.values,
            &Quantities { evaluate: &evaluate, gradients: &gradients },
            self.level,
            self.df.as_deref().filter(|_| scale == Scale::Raw),
        )
    }

    fn with_slots<T>(slots: &[usize], using: impl FnOnce(&Quantities) -> T) -> T {
        using(&Quantities {
            evaluate: &|values| slots.iter().map(|&slot| values[slot]).collect(),
            gradients: &|| slots.iter().map(|&slot| vec![(slot, 1.0)]).collect(),
        })
    }

    pub fn covariance(&self, slots: &[usize]) -> Result<Matrix> {
        Self::with_slots(slots, |quantities| self.spread.covariance(quantities, slots.len()))
    }

    /// The further statistics, which only resampling gives intervals.
    pub fn extras(&self) -> Result<Inference> {
        let spread = if matches!(self.spread, Spread::Analytic(_)) { &Spread::Unknown } else { &self.spread };
        Self::with_slots(&(self.table.slots()..self.values.len()).collect::<Vec<_>>(), |quantities| {
            spread.infer(&self.values, quantities, self.level, None)
        })
    }

    /// The slots whose covariance determines every analytic standard error.
    pub fn varying_slots(&self) -> Vec<usize> {
        let varies = |&slot: &usize| {
            self.table.rows.get(slot).is_none_or(|row| row.op != Op::Define && !row.is_constant())
        };
        (0..self.table.slots()).filter(varies).collect()
    }

    /// The joint Wald test of equalities among labels: statistic, degrees of freedom and p-value.
    pub fn wald(&self, text: &str) -> Result<(f64, f64, f64)> {
        let spec = Spec::parse(text)?;
        if !spec.terms.is_empty() || spec.formulas.iter().any(|formula| formula.purpose != Purpose::Zero) {
            bail!(Model, "a Wald test takes equalities among labels, such as \"a == b; c == 0\".");
        }
        let labelled = self.table.labelled();
        let rules: Vec<_> = spec
            .formulas
            .iter()
            .map(|formula| self.table.resolve(formula, &labelled))
            .collect::<Result<_>>()?;
        let evaluate =
            |values: &[f64]| rules.iter().map(|rule| rule.expr.value(|row| values[row])).collect::<Vec<_>>();
        let standardizer = Standardizer::new(&self.table, Scale::Raw);
        let gradients = || {
            rules
                .iter()
                .map(|rule| {
                    standardizer.chain(&rule.expr.differentiate(|row| self.values[row]).1, &self.values)
                })
                .collect()
        };
        let cov = self
            .spread
            .covariance(&Quantities { evaluate: &evaluate, gradients: &gradients }, rules.len())?;
        if !cov.is_all_finite() {
            bail!(
                Identification,
                "the Wald test needs standard errors, and this fit has none. See its warnings."
            );
        }
        let (root, redundant) = linalg::semidefinite_root(cov, 1e-10);
        let (mut gaps, df) = (evaluate(&self.values), (rules.len() - redundant.len()) as f64);
        if df == 0.0 {
            bail!(Model, "there is nothing to test: the model already fixes what these equalities restrict.");
        }
        for i in 0..gaps.len() {
            gaps[i] = if root[(i, i)] > 0.0 {
                (gaps[i] - (0..i).map(|j| root[(i, j)] * gaps[j]).sum::<f64>()) / root[(i, i)]
            } else {
                0.0
            };
        }
        let statistic = pacm_core::kernels::dot(&gaps, &gaps);
        Ok((statistic, df, chi_square_tail(statistic, df)))
    }

    /// Each free row of the first group against the same row of each later one: (rows, the differences).
    pub fn group_differences(&self) -> Result<(Vec<(usize, usize)>, Inference)> {
        let (ranges, rows) = (&self.table.group_rows, &self.table.rows);
        let groups = (0..ranges.len()).flat_map(|a| (a + 1..ranges.len()).map(move |b| (a, b)));
        let differ = |&(a, b): &(usize, usize)| {
            rows[a].status != rows[b].status && (rows[a].free().is_some() || rows[b].free().is_some())
        };
        let pairs: Vec<(usize, usize)> =
            groups.flat_map(|(a, b)| ranges[a].clone().zip(ranges[b].clone())).filter(differ).collect();
        let evaluate = |values: &[f64]| pairs.iter().map(|&(a, b)| values[a] - values[b]).collect();
        let gradients = || pairs.iter().map(|&(a, b)| vec![(a, 1.0), (b, -1.0)]).collect();
        let inference = self.spread.infer(
            &self.values,
            &Quantities { evaluate: &evaluate, gradients: &gradients },
            self.level,
            None,
        )?;
        Ok((pairs, inference))
    }

    /// The table's rows in each of `draws`, on the chosen scale; one row for each draw.
    pub fn rescale_draws(&self, draws: &Matrix, scale: Scale) -> Matrix {
        let standardizer = Standardizer::new(&self.table, scale);
        Mat::from_fn(draws.ncols(), self.table.rows.len(), |draw, row| {
            standardizer.value(row, draws.col_as_slice(draw))
        })
    }
}
