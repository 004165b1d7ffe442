//! The order and rank conditions, which need no data (Fox 1984, section 4.3).

use faer::Mat;
use pacm_core::linalg::{self, Matrix, semidefinite_root};
use pacm_core::random::Random;
use pacm_model::{Op, Table};

use crate::system::System;

pub struct Conditions {
    /// The free coefficients, which the instruments must determine.
    pub unknowns: usize,
    /// The rank of the covariances between the instruments and those regressors.
    pub rank: usize,
}

/// The structural model of the first group, with constructs taken as if they were observed.
pub fn structural_system(table: &Table) -> System {
    let rows: Vec<usize> = table
        .rows_of(0)
        .filter(|entry| matches!(entry.1.op, Op::Regress | Op::Form))
        .map(|entry| entry.0)
        .collect();
    let mut structural = vec![false; table.names.len()];
    (0..structural.len()).for_each(|v| structural[v] = table.lines[v] > 0);
    table
        .rows_of(0)
        .filter(|entry| entry.1.op == Op::Measure)
        .for_each(|(_, row)| structural[row.rhs] = false);
    rows.iter()
        .for_each(|&row| (structural[table.rows[row].lhs], structural[table.rows[row].rhs]) = (true, true));
    System::new(table, 0, &(0..structural.len()).filter(|&v| structural[v]).collect::<Vec<_>>(), &rows)
}

/// Checks each equation at random coefficients, where the rank is its generic one.
pub fn check(table: &Table, system: &System) -> Vec<Conditions> {
    let variables = system.variables();
    let mut node = vec![0; table.names.len()];
    variables.iter().enumerate().for_each(|(index, &v)| node[v] = index);
    let (k, exogenous, mut random) = (variables.len(), system.exogenous.len(), Random::new(1984, 0));
    let (mut structure, mut psi) = (Matrix::identity(k, k), Matrix::identity(k, k));
    for equation in &system.equations {
        let size = (equation.regressors.len() as f64).sqrt();
        equation
            .regressors
            .iter()
            .for_each(|&x| structure[(node[equation.outcome], node[x])] = -random.uniform(0.3, 0.9) / size);
    }
    for (a, b) in (0..exogenous).flat_map(|a| (0..a).map(move |b| (a, b))) {
        let value = random.uniform(-0.5, 0.5) / (exogenous as f64).sqrt();
        (psi[(a, b)], psi[(b, a)]) = (value, value);
    }
    let sigma = linalg::inverse(&structure)
        .map_or(psi.clone(), |total| linalg::sandwich(total.as_ref(), psi.as_ref()));
    let conditions = |equation: &crate::Equation| {
        let free = equation
            .regressors
            .iter()
            .zip(&equation.rows)
            .filter(|entry| table.rows[*entry.1].free().is_some());
        let regressors: Vec<usize> = free.map(|entry| node[*entry.0]).collect();
        let correlation = |z: usize, x: usize| {
            let r = sigma[(z, x)] / (sigma[(z, z)] * sigma[(x, x)]).sqrt();
            if r.abs() < 1e-13 { 0.0 } else { r }
        };
        let cross = Mat::from_fn(equation.instruments.len(), regressors.len(), |i, j| {
            correlation(node[equation.instruments[i]], regressors[j])
        });
        Conditions {
            unknowns: regressors.len(),
            rank: regressors.len() - semidefinite_root(linalg::gram(cross.as_ref()), 1e-12).1.len(),
        }
    };
    system.equations.iter().map(conditions).collect()
}
