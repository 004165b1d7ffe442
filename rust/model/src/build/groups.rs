//! What `group_equal` and `group_partial` hold equal, and what that sets free in later groups.

use pacm_core::{Result, bail};

use super::{Draft, FREE};
use crate::spec::{Modifiers, Op, suggestion};
use crate::table::{Row, Status, Table};

const KINDS: [&str; 10] = [
    "loadings",
    "composite.loadings",
    "intercepts",
    "means",
    "thresholds",
    "regressions",
    "residuals",
    "residual.covariances",
    "lv.variances",
    "lv.covariances",
];

fn kind(table: &Table, row: &Row) -> &'static str {
    let latent = table.is_latent(row.lhs);
    match row.op {
        Op::Measure => "loadings",
        Op::Form => "composite.loadings",
        Op::Regress => "regressions",
        Op::Threshold => "thresholds",
        Op::Intercept if latent => "means",
        Op::Intercept => "intercepts",
        Op::Covary if row.lhs == row.rhs => {
            if latent {
                "lv.variances"
            } else {
                "residuals"
            }
        }
        Op::Covary => {
            if latent {
                "lv.covariances"
            } else {
                "residual.covariances"
            }
        }
        Op::Scale | Op::Define => "",
    }
}

pub(super) struct Sharing {
    kinds: Vec<String>,
    /// Whether each row of the first group is held equal in the others.
    pub shared: Vec<bool>,
}

impl Sharing {
    pub fn new(table: &Table, draft: &Draft) -> Result<Self> {
        let mut kinds: Vec<String> =
            table.layout.group_equal.iter().map(|kind| kind.to_lowercase().replace('_', ".")).collect();
        if let Some(unknown) = kinds.iter().find(|kind| !KINDS.contains(&kind.as_str())) {
            bail!(
                Model,
                "group_equal does not know \"{unknown}\"{} It takes {}.",
                suggestion(unknown, KINDS),
                KINDS.join(", ")
            );
        }
        // Thresholds are the intercepts of ordered items, so either word means both.
        if table.thresholds.iter().any(|&count| count > 0)
            && kinds.iter().any(|kind| kind == "thresholds" || kind == "intercepts")
        {
            kinds.extend(["thresholds".to_owned(), "intercepts".to_owned()]);
        }
        let is_listed = |(row, modifiers): (&Row, &Option<&Modifiers>)| {
            let exogenous = row.arrow().is_none() && table.exogenous.binary_search(&row.lhs).is_ok();
            kinds.iter().any(|listed| listed == kind(table, row))
                && !exogenous
                && modifiers.is_none_or(|modifiers| modifiers.labels.len() < 2)
        };
        let mut shared: Vec<bool> = draft.rows.iter().zip(&draft.modifiers).map(is_listed).collect();
        for exception in &table.layout.group_partial {
            let squeeze = |text: &str| text.replace(|c: char| c.is_whitespace() || c == '`', "");
            let (wanted, mut found) = (squeeze(exception), false);
            for (row, shared) in draft.rows.iter().zip(&mut shared) {
                let ((lhs, rhs), op) = (table.sides(row), row.op.symbol());
                if squeeze(&format!("{lhs}{op}{rhs}")) == wanted
                    || (row.op == Op::Covary && squeeze(&format!("{rhs}{op}{lhs}")) == wanted)
                {
                    (*shared, found) = (false, true);
                }
            }
            if !found {
                bail!(
                    Model,
                    "group_partial names \"{exception}\", which is not a parameter of the model. Write it like \"f =~ x2\" or \"x3 ~ 1\"."
                );
            }
        }
        Ok(Self { kinds, shared })
    }

    fn has(&self, kind: &str) -> bool {
        self.kinds.iter().any(|listed| listed == kind)
    }

    /// Frees, after the first group, the means and scales that the equalities identify.
    pub fn adjust(&self, table: &Table, index: usize, row: &mut Row) {
        if row.group == 0 || row.status != Status::Fixed || self.shared[index] {
            return;
        }
        let freed = match kind(table, row) {
            "means" => self.has("intercepts"),
            "lv.variances" => table.layout.std_lv && self.has("loadings"),
            _ => row.op == Op::Scale && self.has("thresholds"),
        };
        if freed {
            (row.status, row.value) = (FREE, f64::NAN);
        }
    }
}
