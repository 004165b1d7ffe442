//! Finds the parameters that the cells in use and the constraints leave undetermined.
//!
//! Conjugate gradients on the design's normal equations shrink a random vector to its part in the
//! null space, whose support is exactly those parameters. No matrix is formed.

use pacm_core::kernels::{add_scaled, dot, update};
use pacm_core::optimize::Constraint;
use pacm_core::random::Random;
use pacm_core::sparse::{self, Sparse};
use pacm_core::{Result, runtime};

use super::Unknowns;
use super::cells::Cells;
use super::estimates::Base;
use super::published::LogSums;
use crate::plan::Level;

pub fn undetermined(
    level: &Level,
    cells: &Cells,
    unknowns: &Unknowns,
    x: &[f64],
    constraints: &[Constraint],
) -> Result<Vec<Base>> {
    let (p, k, design) = (unknowns.items, level.units.len(), LogSums::homogeneous(level, cells));
    let held = p..p + unknowns.pairs.len();
    let in_logs = |constraint: &Constraint| {
        let row = sparse::compact(
            constraint
                .gradient
                .iter()
                .map(|&(i, slope)| (i, slope * if x[i] == 0.0 { 1.0 } else { x[i] }))
                .collect(),
        );
        let length = row.iter().map(|entry| entry.1 * entry.1).sum::<f64>().sqrt();
        row.into_iter().map(|(i, slope)| (i, slope / length)).collect()
    };
    let rows: Vec<Sparse> =
        constraints.iter().filter(|constraint| !constraint.inequality).map(in_logs).collect();
    let is_unknown = |i: usize| i >= p || !level.is_single(level.blocks.block_of[i]);
    let apply = |v: &[f64]| {
        let (found, logs) = design.evaluate_logs(level, cells, &v[..p], &unknowns.pairs, &v[held.clone()]);
        let mut out = [found.on_loadings, found.on_pairs].concat();
        out.resize(v.len(), 0.0);
        for row in &rows {
            let along = sparse::dot(row, v) * p as f64;
            row.iter().for_each(|&(i, slope)| out[i] += along * slope);
        }
        (0..p).filter(|&i| !is_unknown(i)).for_each(|i| out[i] = 0.0);
        (out, logs)
    };
    let mut random = Random::new(1989, 0);
    let mut v: Vec<f64> = (0..x.len()).map(|i| if is_unknown(i) { random.normal() } else { 0.0 }).collect();
    let mut residual = apply(&v).0;
    let (mut direction, mut size) = (residual.clone(), dot(&residual, &residual));
    let enough = 1e-24 * (p * p * p) as f64;
    for _ in 0..20 * x.len() + 100 {
        runtime::checkpoint()?;
        let image = apply(&direction).0;
        let length = size / dot(&direction, &image);
        if size <= enough || !(length.is_finite() && length > 0.0) {
            break;
        }
        add_scaled(&mut v, -length, &direction);
        add_scaled(&mut residual, -length, &image);
        let before = std::mem::replace(&mut size, dot(&residual, &residual));
        update(&mut direction, &residual, &residual, |direction, residual, _| {
            residual + size / before * direction
        });
    }
    let (logs, moves) = (apply(&v).1, |value: f64| value.abs() > 1e-6);
    let loadings = (0..p).filter(|&i| moves(v[i])).map(Base::Loading);
    let pairs = (0..k)
        .flat_map(|b| (0..b).map(move |a| (a, b)))
        .filter(|&pair| moves(logs[pair]))
        .map(|(a, b)| Base::Pair(a, b));
    let scales = unknowns
        .scales
        .iter()
        .zip(&v[held.end..])
        .filter(|entry| moves(*entry.1))
        .map(|entry| Base::Scale(*entry.0));
    Ok(loadings.chain(pairs).chain(scales).collect())
}
