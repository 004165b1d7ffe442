//! The parameter table that every estimator reads.

use std::ops::Range;
use std::sync::Arc;

use pacm_core::error::list;
use pacm_core::{Error, Result, error};
use rustc_hash::FxHashMap;

use crate::build::Layout;
use crate::expr::{Expr, Node};
use crate::spec::{Formula, Op, Purpose, suggestion};

pub const MAX_ROWS: usize = 5_000_000;
const MAX_NODES: usize = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Status {
    /// The index of the free parameter; rows constrained to be equal share it.
    Free(usize),
    Fixed,
    /// A moment of the observed exogenous variables, held at its sample value.
    Given,
    /// A function of the other rows.
    Derived,
}

#[derive(Clone, Debug)]
pub struct Row {
    /// A variable; for a definition, its index.
    pub lhs: usize,
    pub op: Op,
    /// A variable, a threshold's position, or [`crate::spec::NONE`].
    pub rhs: usize,
    pub group: usize,
    pub status: Status,
    /// The fixed value or the stated start; else NaN.
    pub value: f64,
    pub label: Option<Box<str>>,
    /// 0 for a row added by default.
    pub line: u32,
    /// Whether the user put a modifier on it.
    pub modified: bool,
}

impl Row {
    pub fn free(&self) -> Option<usize> {
        if let Status::Free(index) = self.status { Some(index) } else { None }
    }

    pub fn fixed(&self) -> Option<f64> {
        (self.status == Status::Fixed).then_some(self.value)
    }

    /// Whether the value is not an estimate, and so has no standard error.
    pub fn is_constant(&self) -> bool {
        matches!(self.status, Status::Fixed | Status::Given)
    }

    /// Whether the parameter is fixed at zero, and so as good as absent.
    pub fn is_absent(&self) -> bool {
        self.fixed() == Some(0.0)
    }

    /// The outcome and the cause, if the row is an arrow.
    pub fn arrow(&self) -> Option<(usize, usize)> {
        match self.op {
            Op::Measure => Some((self.rhs, self.lhs)),
            Op::Regress | Op::Form => Some((self.lhs, self.rhs)),
            _ => None,
        }
    }

    pub fn is_variance(&self) -> bool {
        self.op == Op::Covary && self.lhs == self.rhs
    }

    pub fn is_covariance(&self) -> bool {
        self.op == Op::Covary && self.lhs != self.rhs
    }
}

/// A constraint or a definition, whose expression's inputs are rows of the table.
#[derive(Clone, Debug)]
pub struct Rule {
    pub expr: Expr,
    pub inequality: bool,
    pub text: String,
    pub line: u32,
}

#[derive(Clone)]
pub struct Table {
    /// The observed variables, then the latent ones.
    pub names: Arc<Vec<String>>,
    /// The line on which each variable first appears.
    pub lines: Vec<u32>,
    pub observed: usize,
    /// Product terms, each with its two factors.
    pub products: Vec<[usize; 3]>,
    /// The observed exogenous variables.
    pub exogenous: Vec<usize>,
    /// Group after group, then the definitions.
    pub rows: Vec<Row>,
    pub group_rows: Vec<Range<usize>>,
    /// The first row of each free parameter.
    pub free_rows: Vec<usize>,
    pub constraints: Vec<Rule>,
    pub definitions: Vec<Rule>,
    pub has_means: bool,
    /// How many thresholds each observed variable has; 0 if it is continuous.
    pub thresholds: Vec<usize>,
    pub layout: Layout,
}

impl Table {
    pub fn groups(&self) -> usize {
        self.group_rows.len()
    }

    pub fn is_latent(&self, variable: usize) -> bool {
        variable >= self.observed
    }

    /// The rows of one group, with their indices.
    pub fn rows_of(&self, group: usize) -> impl Iterator<Item = (usize, &Row)> + Clone {
        self.group_rows[group].clone().zip(&self.rows[self.group_rows[group].clone()])
    }

    pub fn first_definition(&self) -> usize {
        self.rows.len() - self.definitions.len()
    }

    /// A solution's values are the rows, then each group's total variance of each variable.
    pub fn variance_slot(&self, group: usize, variable: usize) -> usize {
        self.rows.len() + group * self.names.len() + variable
    }

    pub fn slots(&self) -> usize {
        self.variance_slot(self.groups(), 0)
    }

    /// The group that a slot belongs to.
    pub fn group_of(&self, slot: usize) -> usize {
        self.rows.get(slot).map_or_else(|| (slot - self.rows.len()) / self.names.len(), |row| row.group)
    }

    pub fn spell(&self, variables: impl IntoIterator<Item = usize>) -> String {
        list(variables.into_iter().map(|variable| &self.names[variable]))
    }

    /// A row's two sides as text.
    pub fn sides(&self, row: &Row) -> (String, String) {
        match row.op {
            Op::Define => {
                (row.label.as_deref().unwrap_or_default().to_owned(), self.definitions[row.lhs].text.clone())
            }
            Op::Intercept => (self.names[row.lhs].clone(), String::new()),
            Op::Threshold => (self.names[row.lhs].clone(), format!("t{}", row.rhs + 1)),
            _ => (self.names[row.lhs].clone(), self.names[row.rhs].clone()),
        }
    }

    pub fn describe(&self, index: usize) -> String {
        let row = &self.rows[index];
        let (lhs, rhs) = self.sides(row);
        let group = if self.groups() > 1 && row.op != Op::Define {
            format!(" (group {})", row.group + 1)
        } else {
            String::new()
        };
        format!("{}{group}", format!("{lhs} {} {rhs}", row.op.symbol()).trim_end())
    }

    pub fn describe_all(&self, rows: impl IntoIterator<Item = usize>) -> String {
        list(rows.into_iter().map(|row| self.describe(row)))
    }

    /// The error for a statement that a method cannot estimate.
    pub fn refuse(&self, index: usize, reason: &str) -> Error {
        let row = &self.rows[index];
        let line = if row.line > 0 { row.line } else { self.lines[row.lhs] };
        error!(Model, "line {line}: {}: {reason}", self.describe(index))
    }

    /// One group's equalities and bounds: its stated constraints, and a rule for each repeated label.
    /// A constraint that spans groups is refused.
    pub fn rules_within(&self, group: usize) -> Result<Vec<Rule>> {
        let tie = |(index, row): (usize, &Row)| {
            let first = row.free().map(|free| self.free_rows[free]).filter(|&first| first != index)?;
            let text = format!("{} == {}", self.describe(first), self.describe(index));
            let expr = Expr::difference(Node::Input(first), Node::Input(index));
            Some(Rule { expr, inequality: false, text, line: row.line.max(1) })
        };
        let mut rules: Vec<Rule> = self.rows_of(group).filter_map(tie).collect();
        let touches = |rule: &&Rule| rule.expr.inputs().any(|row| self.rows[row].group == group);
        rules.extend(self.constraints.iter().filter(touches).cloned());
        match rules.iter().find(|rule| rule.expr.inputs().any(|row| self.rows[row].group != group)) {
            Some(rule) => Err(rule.refuse("this method fits each group apart, so it cannot constrain one to another. Use method=\"ml\", or different labels, as in c(a1, a2)*x.")),
            None => Ok(rules),
        }
    }

    /// The row that each label stands for.
    pub fn labelled(&self) -> FxHashMap<&str, usize> {
        self.rows
            .iter()
            .enumerate()
            .rev()
            .filter_map(|(index, row)| Some((row.label.as_deref()?, index)))
            .collect()
    }

    /// Rewrites a formula over the rows, spelling out any defined parameter that it uses.
    pub fn resolve(&self, formula: &Formula, labelled: &FxHashMap<&str, usize>) -> Result<Rule> {
        let (mut expr, line) = (Expr::default(), formula.line);
        let mut placed = FxHashMap::default();
        let result = expr.append(&formula.expr, |expr, input| {
            let label = formula.labels[input].as_str();
            if let Some(&node) = placed.get(label) {
                return Ok(node);
            }
            let node = match labelled.get(label).map(|&row| (row, &self.rows[row])) {
                Some((_, row)) if row.op == Op::Define => {
                    expr.append(&self.definitions[row.lhs].expr, |expr, row| Ok(expr.push(Node::Input(row))))?
                }
                Some((row, _)) => expr.push(Node::Input(row)),
                None if label == "pi" => expr.push(Node::Constant(std::f64::consts::PI)),
                None if self.names.iter().any(|name| name == label) => {
                    return Err(error!(Model, "line {line}: {label} is a variable, not a parameter. Label the parameter, as in b*{label}, and use the label."));
                }
                None => {
                    let mut known: Vec<&str> = labelled.keys().copied().collect();
                    known.retain(|known| !matches!(&formula.purpose, Purpose::Define(name) if name == known));
                    known.sort_unstable();
                    return Err(error!(Model, "line {line}: no parameter is labelled {label}{}", suggestion(label, known)));
                }
            };
            if expr.0.len() > MAX_NODES {
                return Err(error!(Model, "line {line}: spelled out, the expression has more terms than the limit of {MAX_NODES}."));
            }
            placed.insert(label, node);
            Ok(node)
        })?;
        expr.0.truncate(result + 1);
        Ok(Rule {
            expr,
            inequality: formula.purpose == Purpose::NonNegative,
            text: formula.text.clone(),
            line,
        })
    }
}

impl Rule {
    pub fn refuse(&self, reason: &str) -> Error {
        error!(Model, "line {}: {}: {reason}", self.line, self.text)
    }

    /// The rule that `row` equals `value`.
    pub fn fixing(table: &Table, row: usize, value: f64) -> Self {
        let expr = Expr::difference(Node::Input(row), Node::Constant(value));
        Self {
            expr,
            inequality: false,
            text: format!("{} == {value}", table.describe(row)),
            line: table.rows[row].line.max(1),
        }
    }
}
