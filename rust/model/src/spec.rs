//! A model as its text states it, before any default is added.

use rustc_hash::FxHashMap;

use crate::expr::Expr;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Op {
    Measure,
    Form,
    Regress,
    Threshold,
    Covary,
    Scale,
    Intercept,
    Define,
}

impl Op {
    pub const SYMBOLS: [&str; 8] = ["=~", "<~", "~", "|", "~~", "~*~", "~1", ":="];

    pub fn symbol(self) -> &'static str {
        Self::SYMBOLS[self as usize]
    }
}

/// Stands where an operator has no right-hand variable.
pub const NONE: usize = usize::MAX;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Setting {
    Free,
    Fixed(f64),
}

/// What stands before a term's `*`. Each list is empty, or has one entry for all groups, or one a group.
#[derive(Clone, Default, Debug)]
pub struct Modifiers {
    pub settings: Vec<Option<Setting>>,
    pub labels: Vec<Option<String>>,
    pub starts: Vec<Option<f64>>,
    pub lower: Vec<Option<f64>>,
    pub upper: Vec<Option<f64>>,
}

#[derive(Clone, Debug)]
pub struct Term {
    pub lhs: usize,
    pub op: Op,
    /// A name, a threshold's position, or [`NONE`].
    pub rhs: usize,
    pub line: u32,
    pub modifiers: Option<Box<Modifiers>>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Purpose {
    Define(String),
    Zero,
    NonNegative,
}

/// A defined parameter or a constraint. The expression's inputs index `labels`.
#[derive(Clone, Debug)]
pub struct Formula {
    pub purpose: Purpose,
    pub expr: Expr,
    pub labels: Vec<String>,
    pub text: String,
    pub line: u32,
}

#[derive(Default, Debug)]
pub struct Spec {
    pub names: Vec<String>,
    /// The line on which each name first appears.
    pub lines: Vec<u32>,
    pub terms: Vec<Term>,
    pub formulas: Vec<Formula>,
    /// Product terms, each with its two factors.
    pub products: Vec<[usize; 3]>,
    /// Latent variables declared by `f =~ 0`.
    pub phantoms: Vec<usize>,
    index: FxHashMap<String, usize>,
}

impl Spec {
    pub fn parse(text: &str) -> pacm_core::Result<Self> {
        crate::parser::parse(text)
    }

    pub fn find(&self, name: &str) -> Option<usize> {
        self.index.get(name).copied()
    }

    pub(crate) fn intern(&mut self, name: &str, line: u32) -> usize {
        self.find(name).unwrap_or_else(|| {
            self.index.insert(name.to_owned(), self.names.len());
            self.names.push(name.to_owned());
            self.lines.push(line);
            self.names.len() - 1
        })
    }

    /// The latent names, then the observed ones, in lavaan's order. Product terms are in neither.
    pub fn variables(&self) -> (Vec<usize>, Vec<usize>) {
        let mut seen = vec![false; self.names.len()];
        self.products.iter().for_each(|product| seen[product[0]] = true);
        let mut fresh = |name: &usize| !std::mem::replace(&mut seen[*name], true);
        let with = |ops: &'static [Op]| self.terms.iter().filter(move |term| ops.contains(&term.op));
        let blocks = with(&[Op::Measure, Op::Form]).map(|term| term.lhs);
        let latent = blocks.chain(self.phantoms.iter().copied()).filter(&mut fresh).collect();
        let indicators = with(&[Op::Measure]).map(|term| term.rhs);
        let outcomes = with(&[Op::Regress]).map(|term| term.lhs);
        let predictors = with(&[Op::Regress, Op::Form]).map(|term| term.rhs);
        (
            latent,
            indicators.chain(outcomes).chain(predictors).chain(0..self.names.len()).filter(fresh).collect(),
        )
    }
}

/// "; did you mean ...?" if one of `candidates` is close to `word`, else a full stop.
pub fn suggestion<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    let lower = word.to_lowercase();
    let reach = (lower.chars().count() / 3).max(1);
    let near =
        candidates.into_iter().filter(|other| other.len().abs_diff(word.len()) <= 4 && word.len() < 200);
    let scored = near.map(|other| (strsim::osa_distance(&lower, &other.to_lowercase()), other));
    match scored.filter(|entry| entry.0 <= reach).min_by_key(|entry| entry.0) {
        Some((_, best)) => format!("; did you mean {best}?"),
        None => ".".to_owned(),
    }
}
