//! The composites and paths that one group's table states.

use pacm_core::{Result, bail};
use pacm_model::graph::strong_components;
use pacm_model::spec::NONE;
use pacm_model::{Op, Table};

#[derive(Clone, Copy)]
pub struct Indicator {
    pub variable: usize,
    /// Its rows in the table; [`NONE`] for an observed variable that stands for itself.
    pub loading: usize,
    pub weight: usize,
}

#[derive(Clone, Default)]
pub struct Composite {
    pub variable: usize,
    pub formative: bool,
    pub indicators: Vec<Indicator>,
    /// The two composites whose scores it multiplies, if it is an interaction.
    pub factors: Option<[usize; 2]>,
    /// The composites that it is regressed on, as (row, composite).
    pub causes: Vec<(usize, usize)>,
    /// 1 if its indicators are observed; one more than its deepest indicator otherwise.
    pub depth: usize,
    pub structural: bool,
    /// The higher-order composites that it is an indicator of.
    pub parents: Vec<usize>,
}

pub struct Plan {
    pub group: usize,
    /// The latent variables in the table's order, then the observed variables that take part in paths.
    pub composites: Vec<Composite>,
    /// Each variable's composite, or [`NONE`].
    pub composite_of: Vec<usize>,
    /// The composites, each after its causes and factors.
    pub order: Vec<usize>,
}

impl Plan {
    pub fn new(table: &Table, group: usize) -> Result<Self> {
        if let Some(rule) = table.rules_within(group)?.first() {
            return Err(rule.refuse("PLS takes no constraints. Use method=\"ml\" or \"wpacm\"."));
        }
        let (p, count) = (table.observed, table.names.len());
        let mut composites: Vec<Composite> =
            (p..count).map(|variable| Composite { variable, depth: 1, ..Composite::default() }).collect();
        let mut composite_of: Vec<usize> = (0..count).map(|v| v.checked_sub(p).unwrap_or(NONE)).collect();
        let mut of = |v: usize, composites: &mut Vec<Composite>| {
            if composite_of[v] == NONE {
                composite_of[v] = composites.len();
                composites.push(Composite {
                    variable: v,
                    depth: 1,
                    indicators: vec![Indicator { variable: v, loading: NONE, weight: NONE }],
                    ..Composite::default()
                });
            }
            composite_of[v]
        };
        // Each stated indicator's other row was added after the stated ones, in the same order.
        let mut twins = table.rows_of(group).filter(|entry| entry.1.line == 0).map(|entry| entry.0);
        for (index, row) in table.rows_of(group).filter(|entry| entry.1.line > 0) {
            match row.op {
                _ if row.is_covariance() && row.is_absent() => {}
                Op::Measure | Op::Form | Op::Regress if !row.value.is_nan() => {
                    return Err(table.refuse(
                        index,
                        "PLS takes no fixed or starting values. Use method=\"ml\" or \"wpacm\".",
                    ));
                }
                Op::Measure | Op::Form => {
                    let (composite, twin, formative) =
                        (&mut composites[row.lhs - p], twins.next().unwrap_or(NONE), row.op == Op::Form);
                    if !composite.indicators.is_empty() && composite.formative != formative {
                        return Err(table.refuse(index, "in PLS a block is either reflective (=~) or formative (<~). method=\"ml\" can fit a MIMIC model."));
                    }
                    let (loading, weight) = if formative { (twin, index) } else { (index, twin) };
                    composite.formative = formative;
                    composite.indicators.push(Indicator { variable: row.rhs, loading, weight });
                    row.rhs
                        .checked_sub(p)
                        .into_iter()
                        .for_each(|child| composites[child].parents.push(row.lhs - p));
                }
                Op::Regress => {
                    let (outcome, cause) = (of(row.lhs, &mut composites), of(row.rhs, &mut composites));
                    composites[outcome].causes.push((index, cause));
                    (composites[outcome].structural, composites[cause].structural) = (true, true);
                }
                _ => {
                    return Err(table.refuse(
                        index,
                        "PLS has no variances, covariances, intercepts or thresholds. Use method=\"ml\".",
                    ));
                }
            }
        }
        for &[product, a, b] in &table.products {
            let factors = [a, b].map(|factor| of(factor, &mut composites));
            let composite = &mut composites[product - p];
            if !composite.causes.is_empty()
                || !composite.indicators.is_empty()
                || !composite.parents.is_empty()
            {
                bail!(
                    Model,
                    "line {}: the interaction {} can only be a predictor.",
                    table.lines[product],
                    table.names[product]
                );
            }
            composite.factors = Some(factors);
            factors.into_iter().for_each(|factor| composites[factor].structural = true);
        }
        if let Some(empty) =
            composites.iter().find(|composite| composite.indicators.is_empty() && composite.factors.is_none())
        {
            bail!(
                Model,
                "line {}: {} has no indicators, which PLS needs. Use method=\"ml\".",
                table.lines[empty.variable],
                table.names[empty.variable]
            );
        }
        let mut plan = Self { group, composites, composite_of, order: Vec::new() };
        plan.order = plan.sorted(table, "paths", |composite| {
            composite
                .causes
                .iter()
                .map(|cause| cause.1)
                .chain(composite.factors.into_iter().flatten())
                .collect()
        })?;
        let children = |composite: &Composite| {
            composite
                .indicators
                .iter()
                .filter_map(|indicator| indicator.variable.checked_sub(p))
                .collect::<Vec<_>>()
        };
        for index in plan.sorted(table, "blocks", children)? {
            plan.composites[index].depth = 1 + children(&plan.composites[index])
                .iter()
                .map(|&child| plan.composites[child].depth)
                .max()
                .unwrap_or(0);
        }
        Ok(plan)
    }

    fn sorted(
        &self,
        table: &Table,
        what: &str,
        before: impl Fn(&Composite) -> Vec<usize>,
    ) -> Result<Vec<usize>> {
        let components = strong_components(&self.composites.iter().map(before).collect::<Vec<_>>());
        if let Some(members) = components.iter().find(|members| members.len() > 1) {
            let variables = members.iter().map(|&index| self.composites[index].variable);
            let first = &self.composites[members[0]];
            let line = first
                .causes
                .iter()
                .find(|cause| members.contains(&cause.1))
                .map_or(table.lines[first.variable], |cause| table.rows[cause.0].line);
            bail!(
                Model,
                "line {line}: the {what} of {} form a loop, and PLS needs a recursive model. method=\"wpacm\" and \"ml\" fit feedback loops.",
                table.spell(variables)
            );
        }
        Ok(components.concat())
    }

    /// The composites that the stage at `depth` estimates: those complete by then and not yet absorbed.
    pub fn stage(&self, depth: usize) -> Vec<usize> {
        let present = |composite: &Composite| {
            let waiting = composite.parents.is_empty()
                || composite.parents.iter().any(|&parent| self.composites[parent].depth > depth);
            composite.factors.is_none() && composite.depth <= depth && (waiting || composite.structural)
        };
        (0..self.composites.len()).filter(|&index| present(&self.composites[index])).collect()
    }

    /// For each of a stage's composites, its predecessors there. A higher-order composite that is
    /// not yet formed lends its paths to its parts, and an interaction to its factors.
    pub fn predecessors(&self, stage: &[usize]) -> Vec<Vec<usize>> {
        let stand_ins = |index: usize| {
            let (mut found, mut pending) = (Vec::new(), vec![index]);
            while let Some(index) = pending.pop() {
                match (stage.binary_search(&index), &self.composites[index]) {
                    (Ok(at), _) => found.push(at),
                    (_, composite) => pending.extend(
                        composite.factors.into_iter().flatten().chain(
                            composite
                                .indicators
                                .iter()
                                .map(|indicator| self.composite_of[indicator.variable])
                                .filter(|&child| {
                                    child != NONE && self.composites[child].parents.contains(&index)
                                }),
                        ),
                    ),
                }
            }
            found
        };
        let mut predecessors = vec![Vec::new(); stage.len()];
        for (index, composite) in
            self.composites.iter().enumerate().filter(|entry| !entry.1.causes.is_empty())
        {
            let causes: Vec<usize> = composite.causes.iter().flat_map(|cause| stand_ins(cause.1)).collect();
            stand_ins(index).into_iter().for_each(|outcome| {
                predecessors[outcome].extend(causes.iter().filter(|&&cause| cause != outcome))
            });
        }
        for list in &mut predecessors {
            list.sort_unstable();
            list.dedup();
        }
        predecessors
    }
}
