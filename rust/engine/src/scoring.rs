//! Construct scores and predictions for new rows, from a fit's values alone.

use pacm_core::linalg::{self, Matrix};
use pacm_core::rows::Rows;
use pacm_core::{Result, bail};
use pacm_ml::scores::{LinearMap, factor_scores, predictions};
use pacm_model::{Family, Table};
use pacm_pls::Plan;
use pacm_pls::scorer::Scorer;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    Scores {
        bartlett: bool,
    },
    /// With `direct`, each outcome is predicted from its direct causes' own values.
    Outcomes {
        direct: bool,
    },
}

/// One group of a fit, with its sample means and standard deviations.
pub struct Scoring<'a> {
    pub table: &'a Table,
    pub group: usize,
    pub values: &'a [f64],
    pub mean: &'a [f64],
    pub sd: &'a [f64],
    pub goal: Goal,
}

impl Scoring<'_> {
    fn linear_map(&self) -> Result<LinearMap> {
        let mut map = match self.goal {
            Goal::Scores { bartlett } => {
                factor_scores(self.table, self.group, self.values, self.mean, bartlett)?
            }
            Goal::Outcomes { direct: false } => predictions(self.table, self.group, self.values, self.mean)?,
            Goal::Outcomes { direct: true } => bail!(Model, "antecedents=\"direct\" belongs to PLS."),
        };
        // A standardised solution speaks of z scores, while the rows are in their own units.
        let unit =
            |v: usize| self.sd.get(v).filter(|_| self.table.layout.standardized).copied().unwrap_or(1.0);
        map.weights = Matrix::from_fn(map.inputs.len(), map.outputs.len(), |i, j| {
            map.weights[(i, j)] * unit(map.outputs[j]) / unit(map.inputs[i])
        });
        Ok(map)
    }

    fn with_scorer<T>(&self, using: impl FnOnce(&Scorer, Vec<usize>) -> Result<T>) -> Result<T> {
        let plan = Plan::new(self.table, self.group)?;
        let scorer =
            Scorer { table: self.table, plan: &plan, values: self.values, mean: self.mean, sd: self.sd };
        let is_construct = |&index: &usize| {
            plan.composites[index].factors.is_none() && self.table.is_latent(plan.composites[index].variable)
        };
        let sources = match self.goal {
            Goal::Scores { bartlett: true } => {
                bail!(Model, "PLS scores are weighted sums; Bartlett's belong to factor models.")
            }
            Goal::Scores { .. } => (0..plan.composites.len()).filter(is_construct).collect(),
            Goal::Outcomes { direct } => scorer.sources(direct),
        };
        using(&scorer, sources)
    }

    /// The variables that are read, and those that come out.
    pub fn variables(&self) -> Result<(Vec<usize>, Vec<usize>)> {
        let table = self.table;
        match self.goal {
            _ if table.layout.family == Family::Composite => self.with_scorer(|scorer, sources| {
                let outputs = match self.goal {
                    Goal::Scores { .. } => {
                        sources.iter().map(|&index| scorer.plan.composites[index].variable).collect()
                    }
                    Goal::Outcomes { .. } => scorer.outcomes().iter().map(|outcome| outcome.0).collect(),
                };
                Ok((scorer.inputs(&sources), outputs))
            }),
            Goal::Scores { .. } => {
                Ok(((0..table.observed).collect(), (table.observed..table.names.len()).collect()))
            }
            Goal::Outcomes { .. } => Ok(pacm_ml::scores::causes_and_outcomes(table)),
        }
    }

    /// `rows` holds the variables that are read.
    pub fn apply(&self, rows: &Rows) -> Result<Matrix> {
        if self.table.layout.family != Family::Composite {
            return self.linear_map()?.apply(rows);
        }
        self.with_scorer(|scorer, sources| match self.goal {
            Goal::Scores { .. } => Ok(linalg::select(
                &scorer.scores(rows, &sources)?,
                &(0..rows.count()).collect::<Vec<_>>(),
                &sources,
            )),
            Goal::Outcomes { direct } => scorer.predict(rows, direct),
        })
    }
}
