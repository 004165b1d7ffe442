//! Starting loadings, whose signs also say which items are reversed.

use pacm_core::blocks::BlockProducts;
use pacm_core::kernels::dot;
use pacm_core::sketch::Sketch;
use pacm_core::sparse::Components;
use pacm_core::{Result, runtime};

use super::cells::Cells;
use super::estimates::Estimates;
use crate::plan::{Level, Quantity};

const SMALLEST: f64 = 0.02;

/// The leading eigenvector of each block, from the cells in use.
pub fn set_loadings(
    level: &Level,
    cells: &Cells,
    products: &mut BlockProducts,
    estimates: &mut Estimates,
) -> Result<()> {
    let blocks = &level.blocks;
    let mut holes = vec![Vec::new(); blocks.count()];
    cells
        .holes
        .iter()
        .filter(|hole| blocks.block_of[hole.0] == blocks.block_of[hole.1])
        .for_each(|hole| holes[blocks.block_of[hole.0]].push(hole));
    let work =
        blocks.items.iter().map(|items| 200.0 * items.len().min(128) as f64 * items.len() as f64).sum();
    let starts = runtime::map(blocks.count(), work, |unit| {
        let (items, mut adrift) = (blocks.items[unit].clone(), Vec::new());
        if items.len() == 1 {
            return Ok((vec![1.0], adrift));
        }
        let mut sketch = products.sketch(&blocks.variable[items.clone()]);
        if let (Sketch::Exact(r), false) = (&mut sketch, holes[unit].is_empty()) {
            holes[unit].iter().for_each(|&&(i, j, _)| {
                (r[(i - items.start, j - items.start)], r[(j - items.start, i - items.start)]) = (0.0, 0.0)
            });
            let mut linked = Components::new(items.len());
            (0..items.len())
                .flat_map(|i| (0..i).map(move |j| (i, j)))
                .filter(|&cell| r[cell] != 0.0)
                .for_each(|(i, j)| linked.join(i, j));
            let mut sets = linked.sets();
            sets.sort_by_key(|set| std::cmp::Reverse(set.len()));
            adrift = sets[1..].concat();
        }
        let mut loadings = sketch.leading_loadings();
        adrift.iter().for_each(|&i| loadings[i] = 0.0);
        Ok((loadings, adrift.into_iter().map(|i| i + items.start).collect()))
    })?;
    let adrift: Vec<usize> = starts.iter().flat_map(|start| start.1.iter().copied()).collect();
    estimates.loadings = starts.into_iter().flat_map(|start| start.0).collect();
    if !adrift.is_empty() {
        // Holes cut these items off from their block, so their signs must come from other blocks.
        let pulls =
            super::weighted::evaluate(level, cells, products, &mut estimates.clone(), &[])?.on_loadings;
        adrift.iter().for_each(|&i| estimates.loadings[i] = if pulls[i] > 0.0 { -0.6 } else { 0.6 });
    }
    estimates.loadings.iter_mut().for_each(|l| *l = l.abs().clamp(SMALLEST, 1.0).copysign(*l));
    orient(level, estimates);
    let anchored = |unit: usize| level.signs.iter().any(|anchor| blocks.block_of[anchor.0] == unit);
    for &(unit, first) in &level.shared_firsts {
        let with =
            products.correlations(&blocks.variable[blocks.items[unit].clone()], &[blocks.variable[first]]);
        if dot(with.col_as_slice(0), &estimates.loadings[blocks.items[unit].clone()]) < 0.0 {
            flip(level, estimates, unit);
        }
    }
    // Equal loadings in two blocks must start with one sign, or the fit would be drawn through zero.
    let mut settled: Vec<bool> = (0..blocks.count()).map(anchored).collect();
    for rule in level.rules.iter().filter(|rule| rule.expr.0.len() == 3) {
        let quantities: Vec<_> = rule.expr.inputs().filter_map(|row| level.quantity(row)).collect();
        let [Quantity::Loading(i), Quantity::Loading(j)] = quantities[..] else { continue };
        let units = [blocks.block_of[j], blocks.block_of[i]];
        let opposed = estimates.loadings[i] * estimates.sd[i] * estimates.loadings[j] * estimates.sd[j] < 0.0;
        if let Some(&unit) = units.iter().find(|&&unit| opposed && units[0] != units[1] && !settled[unit]) {
            flip(level, estimates, unit);
        }
        units.into_iter().for_each(|unit| settled[unit] = true);
    }
    Ok(())
}

fn flip(level: &Level, estimates: &mut Estimates, unit: usize) {
    estimates.loadings[level.blocks.items[unit].clone()].iter_mut().for_each(|l| *l = -*l);
    for other in (0..level.units.len()).filter(|&other| other != unit) {
        estimates.phi[(unit, other)] *= -1.0;
        estimates.phi[(other, unit)] *= -1.0;
    }
}

/// Turns each block so that a fixed loading has its sign, or else the first is positive.
pub fn orient(level: &Level, estimates: &mut Estimates) {
    let mut anchors: Vec<(usize, f64)> = level.blocks.items.iter().map(|items| (items.start, 1.0)).collect();
    level.signs.iter().for_each(|&anchor| anchors[level.blocks.block_of[anchor.0]] = anchor);
    for (unit, &(item, sign)) in anchors.iter().enumerate().filter(|entry| !level.is_single(entry.0)) {
        if estimates.loadings[item] * estimates.sd[item] * sign < 0.0 {
            flip(level, estimates, unit);
        }
    }
}

/// Turns each block to agree with another fit, so that a weak first item cannot split resamples in two humps.
pub fn align(level: &Level, estimates: &mut Estimates, other: &Estimates) {
    for (unit, items) in level.blocks.items.iter().enumerate() {
        if dot(&estimates.loadings[items.clone()], &other.loadings[items.clone()]) < 0.0 {
            flip(level, estimates, unit);
        }
    }
}
