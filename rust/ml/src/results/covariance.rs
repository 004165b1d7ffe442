//! The sampling covariance of the estimates.

use std::sync::Arc;

use faer::Mat;
use pacm_core::Result;
use pacm_core::kernels::{add_scaled, dot};
use pacm_core::linalg::{self, Matrix};
use pacm_core::sample::Sample;
use pacm_core::sparse::{Sparse, compact, extend_scaled};
use pacm_model::paths::VarianceGradients;
use pacm_model::solution::Linearized;
use pacm_model::table::Status;
use pacm_model::{Op, Table};
use rustc_hash::FxHashMap;

use crate::fit::MlFit;
use crate::metric::inverse_root;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Errors {
    /// From the information: expected, or observed under FIML.
    Standard,
    /// The sandwich with the expected information and the rows' fourth moments (MLM, WLSMV).
    Sandwich,
    /// The sandwich with the Hessian and the rows' scores (MLR).
    HuberWhite,
}

pub struct MlUncertainty {
    table: Arc<Table>,
    /// The covariance is `root' root / divisor`. Without a root, every error is NaN.
    root: Option<Arc<Matrix>>,
    divisor: f64,
    variances: Vec<VarianceGradients>,
    /// The gradients, over the rows, of the ordered variables' residual variances.
    derived: FxHashMap<usize, Sparse>,
}

impl MlFit {
    /// A root of the inverse expected information within the binding constraints, unless it is singular.
    pub(crate) fn expected_root(&self) -> Result<Option<Arc<Matrix>>> {
        if self.root.get().is_none() {
            let root = match self.factor.try_lock().ok().and_then(|mut factor| factor.take()) {
                Some(factor) => Some(factor.into_inverse_factor()),
                None => {
                    inverse_root(self.objective.information(&self.point(false)?.states)?, &self.binding())
                }
            };
            let _ = self.root.set(root.map(Arc::new));
        }
        Ok(self.root.get().cloned().flatten())
    }

    /// As [`MlFit::expected_root`], for the Hessian.
    pub(crate) fn observed_root(&self) -> Result<Option<Arc<Matrix>>> {
        if self.observed.get().is_none() {
            let hessian = self.objective.hessian(&self.minimum.x, &self.scales)?;
            let _ = self
                .observed
                .set(hessian.and_then(|hessian| inverse_root(hessian, &self.binding())).map(Arc::new));
        }
        Ok(self.observed.get().cloned().flatten())
    }

    pub(crate) fn binding(&self) -> Vec<Sparse> {
        self.objective.gradients_of(&self.minimum.x, &self.minimum.active)
    }

    /// N, or N less one for each group.
    pub(crate) fn divisor(&self) -> f64 {
        self.objective.total_n() - self.options.lost_rows() * self.objective.targets.len() as f64
    }

    pub fn uncertainty(&self, samples: &[Sample], values: &[f64], errors: Errors) -> Result<MlUncertainty> {
        let observed = errors == Errors::HuberWhite || self.options.fiml;
        let mut root = if !self.minimum.converged {
            None
        } else if observed {
            self.observed_root()?
        } else {
            self.expected_root()?
        };
        if let Some(bread) = root.as_ref().filter(|_| errors != Errors::Standard) {
            let meat = linalg::semidefinite_root(self.meat(samples, errors)?, 1e-14).0;
            root = Some(Arc::new(linalg::product(
                meat.transpose(),
                linalg::gram(bread.as_ref().as_ref()).as_ref(),
            )));
        }
        let (table, groups) = (self.objective.table.clone(), &self.objective.groups);
        let variances =
            groups.iter().map(|group| VarianceGradients::new(&group.paths, values)).collect::<Result<_>>()?;
        Ok(MlUncertainty {
            derived: self.derived_gradients(values)?,
            table,
            root,
            divisor: self.divisor(),
            variances,
        })
    }

    /// Each ordered variable's variance, given the covariates, stays at one over its squared scale factor.
    fn derived_gradients(&self, values: &[f64]) -> Result<FxHashMap<usize, Sparse>> {
        let (table, mut gradients) = (&self.objective.table, FxHashMap::default());
        for (index, group) in self.objective.groups.iter().enumerate() {
            let rows: Vec<usize> = table
                .rows_of(index)
                .filter(|entry| entry.1.status == Status::Derived)
                .map(|entry| entry.0)
                .collect();
            if rows.is_empty() {
                continue;
            }
            let conditional: Vec<f64> = table
                .rows
                .iter()
                .zip(values)
                .map(|(row, &value)| if row.status == Status::Given { 0.0 } else { value })
                .collect();
            let variances = VarianceGradients::new(&group.paths, &conditional)?;
            let condition = |&row: &usize| {
                let scale = table
                    .rows_of(index)
                    .filter(|(_, other)| other.op == Op::Scale && other.lhs == table.rows[row].lhs);
                [
                    variances.of(table.rows[row].lhs),
                    scale.map(|(at, _)| (at, 2.0 * values[at].powi(-3))).collect(),
                ]
                .concat()
            };
            let conditions: Vec<Sparse> = rows.iter().map(condition).collect();
            let own = Mat::from_fn(rows.len(), rows.len(), |a, b| {
                conditions[a].iter().filter(|entry| entry.0 == rows[b]).map(|entry| entry.1).sum()
            });
            let Some(inverse) = linalg::inverse(&own) else { continue };
            for (a, &row) in rows.iter().enumerate() {
                let mut gradient = Sparse::new();
                (0..rows.len())
                    .filter(|&b| inverse[(a, b)] != 0.0)
                    .for_each(|b| extend_scaled(&mut gradient, -inverse[(a, b)], &conditions[b]));
                gradient.retain(|entry| table.rows[entry.0].free().is_some());
                gradients.insert(row, compact(gradient));
            }
        }
        Ok(gradients)
    }
}

impl MlUncertainty {
    fn add(&self, slot: usize, weight: f64, out: &mut Sparse) {
        let table = &self.table;
        match table.rows.get(slot) {
            Some(row) => {
                out.extend(row.free().map(|free| (free, weight)));
                for &(row, slope) in self.derived.get(&slot).into_iter().flatten() {
                    self.add(row, weight * slope, out);
                }
            }
            None => {
                let variable = (slot - table.rows.len()) % table.names.len();
                self.variances[table.group_of(slot)]
                    .of(variable)
                    .into_iter()
                    .for_each(|(row, slope)| self.add(row, weight * slope, out));
            }
        }
    }
}

impl Linearized for MlUncertainty {
    type Image = Vec<f64>;

    fn image(&self, gradient: &Sparse) -> Vec<f64> {
        let mut free = Sparse::new();
        gradient.iter().for_each(|&(slot, weight)| self.add(slot, weight, &mut free));
        let Some(root) = self.root.as_ref().filter(|_| !free.is_empty()) else {
            return vec![f64::NAN; usize::from(!free.is_empty())];
        };
        let mut image = vec![0.0; root.nrows()];
        compact(free)
            .into_iter()
            .for_each(|(j, weight)| add_scaled(&mut image, weight, root.col_as_slice(j)));
        image
    }

    fn inner(&self, a: &Vec<f64>, b: &Vec<f64>) -> f64 {
        if a.len() == b.len() { dot(a, b) / self.divisor } else { 0.0 }
    }
}
