//! Fits a table of observed variables as a system of equations.

use pacm_core::error::list;
use pacm_core::sample::Sample;
use pacm_core::sparse::{bilinear, dot};
use pacm_core::{Result, bail};
use pacm_model::spec::NONE;
use pacm_model::table::{Rule, Status};
use pacm_model::{Op, Solution, Table};

use crate::diagnostics::first_stages;
use crate::estimator::Estimator;
use crate::solve::{Solved, Task};
use crate::system::System;

/// The usual rule of thumb for a first-stage F (Staiger and Stock 1997).
const WEAK: f64 = 10.0;

/// Instruments that the user lists: for the named outcome, or for every equation.
pub type Instruments = Vec<(Option<String>, Vec<String>)>;

#[derive(Clone)]
pub struct SystemFit {
    pub group: usize,
    pub system: System,
    pub solved: Solved,
    /// Each variable's equation, or [`NONE`].
    pub equation_of: Vec<usize>,
}

/// The system that a group's regressions state.
pub fn stated_system(table: &Table, group: usize) -> System {
    let rows: Vec<usize> =
        table.rows_of(group).filter(|entry| entry.1.op == Op::Regress).map(|entry| entry.0).collect();
    let variables: Vec<usize> = (0..table.observed).filter(|&v| table.lines[v] > 0).collect();
    System::new(table, group, &variables, &rows)
}

fn apply_instruments(table: &Table, system: &mut System, instruments: &Instruments) -> Result<()> {
    for (outcome, names) in instruments {
        let mut chosen: Vec<usize> =
            names.iter().filter_map(|name| table.names.iter().position(|known| known == name)).collect();
        chosen.sort_unstable();
        chosen.dedup();
        let mut found = false;
        for equation in system
            .equations
            .iter_mut()
            .filter(|equation| outcome.as_ref().is_none_or(|name| *name == table.names[equation.outcome]))
        {
            if chosen.contains(&equation.outcome) {
                bail!(
                    Model,
                    "{} cannot be an instrument in its own equation. Give instruments as a mapping from outcome to list.",
                    table.names[equation.outcome]
                );
            }
            (equation.instruments, found) = (chosen.clone(), true);
        }
        if !found {
            let outcomes = table.spell(system.equations.iter().map(|equation| equation.outcome));
            bail!(
                Model,
                "instruments names {}, which is not an outcome. The outcomes are {outcomes}.",
                outcome.as_deref().unwrap_or_default()
            );
        }
    }
    if !instruments.is_empty() {
        let is_outcome = |v: &usize| system.equations.iter().any(|equation| equation.outcome == *v);
        let mut exogenous: Vec<usize> = system
            .equations
            .iter()
            .flat_map(|equation| equation.instruments.iter().copied())
            .filter(|v| !is_outcome(v))
            .collect();
        exogenous.sort_unstable();
        exogenous.dedup();
        system.exogenous = exogenous;
    }
    Ok(())
}

/// The restrictions on the coefficients. Any other restriction is refused.
pub fn coefficient_rules(table: &Table, group: usize) -> Result<Vec<Rule>> {
    let mut rules = table.rules_within(group)?;
    for (index, row) in table.rows_of(group) {
        match (row.op, row.fixed()) {
            (Op::Measure | Op::Form, _) => {
                return Err(table.refuse(
                    index,
                    "this method has no latent variables. Use method=\"wpacm\", \"ml\" or \"pls\".",
                ));
            }
            (_, None) | (Op::Regress, Some(0.0)) => {}
            (Op::Regress, Some(value)) => rules.push(Rule::fixing(table, index, value)),
            (Op::Covary, Some(0.0)) if row.is_covariance() => {}
            _ => return Err(table.refuse(index, "this method can fix slopes only. Use method=\"ml\".")),
        }
    }
    match rules
        .iter()
        .find(|rule| rule.inequality || rule.expr.inputs().any(|row| table.rows[row].op != Op::Regress))
    {
        Some(rule) => Err(rule.refuse("this method takes equalities among slopes only. Use method=\"ml\".")),
        None => Ok(rules),
    }
}

impl SystemFit {
    pub fn new(
        table: &Table,
        group: usize,
        sample: &Sample,
        estimator: Estimator,
        instruments: &Instruments,
        solution: &mut Solution,
    ) -> Result<Self> {
        let rules = coefficient_rules(table, group)?;
        let mut system = stated_system(table, group);
        if system.equations.is_empty() {
            bail!(
                Model,
                "the model has no equation such as \"y ~ x\". For covariances alone, use method=\"ml\"."
            );
        }
        apply_instruments(table, &mut system, instruments)?;
        let moments = sample.moments()?;
        moments.require_complete(&table.names)?;
        let cov = |a: usize, b: usize| moments.cov[(a, b)];
        let solved =
            Task { table, system: &system, rules: &rules, cov: &cov, n: sample.n }.solve(estimator)?;
        if solved.estimator != estimator {
            let outcomes = table.spell(system.equations.iter().map(|equation| equation.outcome));
            bail!(
                Data,
                "the residuals of {outcomes} are linearly dependent, so {} has no weights. Drop any identity, or use {}.",
                estimator.name(),
                solved.estimator.name()
            );
        }
        let mut equation_of = vec![NONE; table.names.len()];
        system.equations.iter().enumerate().for_each(|(g, equation)| equation_of[equation.outcome] = g);
        let fit = Self { group, system, solved, equation_of };
        fit.fill(table, sample, &mut solution.values)?;
        solution.warnings.extend(fit.doubts(table, sample)?);
        Ok(fit)
    }

    fn fill(&self, table: &Table, sample: &Sample, values: &mut [f64]) -> Result<()> {
        let (moments, solved) = (sample.moments()?, &self.solved);
        let cov = |a: usize, b: usize| moments.cov[(a, b)];
        let own =
            |v: usize| solved.residuals.get(self.equation_of[v]).cloned().unwrap_or_else(|| vec![(v, 1.0)]);
        self.system
            .rows()
            .into_iter()
            .zip(&solved.coefficients)
            .for_each(|(row, &value)| values[row] = table.rows[row].fixed().unwrap_or(value));
        for (index, row) in table.rows_of(self.group).filter(|entry| entry.1.status != Status::Fixed) {
            values[index] = match (row.op, self.equation_of[row.lhs]) {
                (Op::Intercept, _) => moments.mean.as_ref().map_or(f64::NAN, |mean| dot(&own(row.lhs), mean)),
                (Op::Covary, g) if g != NONE && self.equation_of[row.rhs] != NONE => {
                    solved.corrected(&solved.residuals, (g, self.equation_of[row.rhs]), &cov, sample.n)
                }
                (Op::Covary, _) => bilinear(&own(row.lhs), &own(row.rhs), cov),
                _ => values[index],
            };
        }
        (0..table.observed).for_each(|v| values[table.variance_slot(self.group, v)] = cov(v, v));
        Ok(())
    }

    fn doubts(&self, table: &Table, sample: &Sample) -> Result<Option<String>> {
        if !self.solved.estimator.is_instrumented() {
            return Ok(self.system.needs_instruments.then(|| {
                let outcomes = self.system.equations.iter().filter(|equation| equation.endogenous().next().is_some()).map(|equation| equation.outcome);
                format!(
                    "The model makes a regressor correlate with a disturbance in the equations for {}, so {} is inconsistent. \
                     Use 2sls, 3sls or ml.",
                    table.spell(outcomes),
                    self.solved.estimator.name()
                )
            }));
        }
        let moments = sample.moments()?;
        let stages = first_stages(table, &self.system, &|a, b| moments.cov[(a, b)], sample.n)?;
        let spell = |stage: &crate::diagnostics::FirstStage| {
            format!(
                "{} in the equation for {} (F = {:.2})",
                table.names[stage.regressor], table.names[stage.outcome], stage.f
            )
        };
        let weak: Vec<String> = stages.iter().filter(|stage| stage.f < WEAK).map(spell).collect();
        Ok((!weak.is_empty()).then(|| format!("Weak instruments: the first-stage F is below {WEAK} for {}. Estimates may be biased and intervals too narrow.", list(&weak))))
    }

    /// One minus each equation's residual share of its outcome's sum of squares.
    pub fn r_squared(&self, sample: &Sample) -> Result<Vec<(usize, f64)>> {
        let cov = &sample.moments()?.cov;
        let share = |(equation, residual): (&crate::Equation, &Vec<_>)| {
            (
                equation.outcome,
                1.0 - bilinear(residual, residual, |a, b| cov[(a, b)])
                    / cov[(equation.outcome, equation.outcome)],
            )
        };
        Ok(self.system.equations.iter().zip(&self.solved.residuals).map(share).collect())
    }
}
