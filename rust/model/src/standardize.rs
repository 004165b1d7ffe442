//! The standardised solution and R-squared.

use pacm_core::runtime;
use pacm_core::sparse::{Sparse, compact, extend_scaled};

use crate::spec::{NONE, Op};
use crate::table::Table;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scale {
    Raw,
    /// Latent variables have variance 1.
    Latent,
    All,
}

/// Each row as its value times powers of other slots.
pub struct Standardizer<'a> {
    table: &'a Table,
    scale: Scale,
    /// The row of each variable's own (residual) variance, group after group.
    own_variance: Vec<usize>,
}

/// The row of each variable's own (residual) variance, group after group; else [`NONE`].
pub fn own_variance_rows(table: &Table) -> Vec<usize> {
    let mut own = vec![NONE; table.groups() * table.names.len()];
    for (index, row) in table.rows.iter().enumerate().filter(|entry| entry.1.is_variance()) {
        own[row.group * table.names.len() + row.lhs] = index;
    }
    own
}

impl<'a> Standardizer<'a> {
    pub fn new(table: &'a Table, scale: Scale) -> Self {
        Self { table, scale, own_variance: own_variance_rows(table) }
    }

    /// The slots whose square roots multiply (1) or divide (-1) a row.
    fn factors(&self, index: usize, values: &[f64]) -> [Option<(usize, f64)>; 2] {
        let (table, row) = (self.table, &self.table.rows[index]);
        let applies =
            |v: usize| self.scale == Scale::All || (self.scale == Scale::Latent && table.is_latent(v));
        let total = |v: usize, power: f64| applies(v).then(|| (table.variance_slot(row.group, v), power));
        let residual = |v: usize| match self.own_variance[row.group * table.names.len() + v] {
            own if own == NONE || values[own] == 0.0 => total(v, -1.0),
            own => applies(v).then_some((own, -1.0)),
        };
        match (row.op, row.arrow()) {
            (_, Some((outcome, cause))) => [total(outcome, -1.0), total(cause, 1.0)],
            (Op::Covary, _) if row.lhs == row.rhs => [total(row.lhs, -1.0); 2],
            (Op::Covary, _) => [residual(row.lhs), residual(row.rhs)],
            (Op::Scale, _) => [None, None],
            _ => [total(row.lhs, -1.0), None],
        }
    }

    fn multiplier(&self, index: usize, values: &[f64]) -> f64 {
        let factor = |(slot, power): (usize, f64)| {
            // A negative residual variance still has a correlation, as in lavaan.
            let root =
                if slot < self.table.rows.len() { values[slot].abs().sqrt() } else { values[slot].sqrt() };
            if power > 0.0 { root } else { root.recip() }
        };
        self.factors(index, values).into_iter().flatten().map(factor).product()
    }

    pub fn value(&self, index: usize, values: &[f64]) -> f64 {
        match &self.table.rows[index] {
            row if row.op == Op::Define => {
                self.table.definitions[row.lhs].expr.value(|input| self.value(input, values))
            }
            row if row.op == Op::Scale && self.scale == Scale::All => 1.0,
            _ => values[index] * self.multiplier(index, values),
        }
    }

    pub fn values(&self, values: &[f64]) -> Vec<f64> {
        const CHUNK: usize = 4096;
        let mut out = vec![0.0; self.table.rows.len()];
        let work = 20.0 * out.len() as f64;
        runtime::for_each(out.chunks_mut(CHUNK).enumerate().collect(), work, |(at, chunk)| {
            chunk.iter_mut().zip(at * CHUNK..).for_each(|(out, index)| *out = self.value(index, values));
        });
        out
    }

    /// The gradient of any function of the rows on this scale, given its slopes there.
    pub fn chain(&self, slopes: &[(usize, f64)], values: &[f64]) -> Sparse {
        let mut gradient = Vec::new();
        slopes
            .iter()
            .for_each(|&(row, slope)| extend_scaled(&mut gradient, slope, &self.gradient(row, values)));
        compact(gradient)
    }

    pub fn gradient(&self, index: usize, values: &[f64]) -> Sparse {
        let row = &self.table.rows[index];
        if row.op == Op::Define {
            return self.chain(
                &self.table.definitions[row.lhs].expr.differentiate(|input| self.value(input, values)).1,
                values,
            );
        }
        let multiplier = self.multiplier(index, values);
        let through =
            |(slot, power): (usize, f64)| (slot, 0.5 * power * multiplier * values[index] / values[slot]);
        let own = (row.fixed().is_none() && !(row.op == Op::Scale && self.scale == Scale::All))
            .then_some((index, multiplier));
        own.into_iter().chain(self.factors(index, values).into_iter().flatten().map(through)).collect()
    }
}

/// One minus the residual share of variance, for each variable with an arrow into it: (group, variable, value).
pub fn r_squared(table: &Table, values: &[f64]) -> Vec<(usize, usize, f64)> {
    let (own, count) = (own_variance_rows(table), table.names.len());
    let mut explained = vec![false; own.len()];
    table
        .rows
        .iter()
        .filter_map(|row| Some(row.group * count + row.arrow()?.0))
        .for_each(|at| explained[at] = true);
    let share = |at: usize| (at / count, at % count, 1.0 - values[own[at]] / values[table.rows.len() + at]);
    (0..own.len()).filter(|&at| explained[at] && own[at] != NONE).map(share).collect()
}
