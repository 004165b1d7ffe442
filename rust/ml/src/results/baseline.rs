//! The independence model that the comparative fit indices refer to.

use std::sync::Arc;

use pacm_core::Result;
use pacm_model::spec::NONE;
use pacm_model::table::Status;
use pacm_model::{Op, Row, Solution, Table};

use crate::fit::MlFit;
use crate::loss::weighted::covariates;
use crate::objective::Group;

/// Free variances, means and thresholds. The exogenous variables keep their covariances and, when
/// the statistics are conditional on them, their slopes.
pub fn table(model: &Table) -> Table {
    let (p, ordered) = (model.observed, model.thresholds.iter().any(|&count| count > 0));
    let (conditional, exogenous) = (if ordered { covariates(model) } else { Vec::new() }, &model.exogenous);
    let mut table = Table {
        names: Arc::new(model.names[..p].to_vec()),
        rows: Vec::new(),
        group_rows: Vec::new(),
        free_rows: Vec::new(),
        constraints: Vec::new(),
        definitions: Vec::new(),
        ..model.clone()
    };
    for group in 0..model.groups() {
        let start = table.rows.len();
        let mut add = |lhs: usize, op: Op, rhs: usize, status: Option<Status>| {
            let status = status.unwrap_or_else(|| {
                table.free_rows.push(table.rows.len());
                Status::Free(table.free_rows.len() - 1)
            });
            table.rows.push(Row {
                lhs,
                op,
                rhs,
                group,
                status,
                value: f64::NAN,
                label: None,
                line: 0,
                modified: false,
            });
        };
        for v in 0..p {
            let is_exogenous = exogenous.contains(&v);
            let given = (is_exogenous && model.layout.fixed_x).then_some(Status::Given);
            add(v, Op::Covary, v, given.or((model.thresholds[v] > 0).then_some(Status::Derived)));
            (0..model.thresholds[v]).for_each(|t| add(v, Op::Threshold, t, None));
            (model.has_means && model.thresholds[v] == 0).then(|| add(v, Op::Intercept, NONE, given));
            exogenous.iter().filter(|&&x| is_exogenous && x < v).for_each(|&x| add(v, Op::Covary, x, given));
            conditional.iter().filter(|_| !is_exogenous).for_each(|&x| add(v, Op::Regress, x, None));
        }
        table.group_rows.push(start..table.rows.len());
    }
    table
}

impl MlFit {
    pub(crate) fn baseline(&self) -> Result<Self> {
        let table = Arc::new(table(&self.objective.table));
        Self::with_targets(
            &table,
            Group::all(&table)?,
            self.objective.targets.clone(),
            &self.options,
            None,
            &mut Solution::blank(&table),
        )
    }
}
