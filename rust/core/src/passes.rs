//! The two passes over the rows that PACM and PLS iterate: block scores, and products with targets.
//!
//! Both are bound by memory. Data that lie by row are read several rows at a time, since each further
//! stream raises the bandwidth that one core gets.

use std::ops::Range;

use faer::{Mat, MatMut};
use pulp::Simd;

use crate::blocks::Blocks;
use crate::kernels::{add_scaled, dot_about, load, store, update};
use crate::linalg::Matrix;
use crate::rows::{ABREAST, Buffers, Rows};
use crate::{Result, runtime};

/// The items in a strip, whose weights and means then stay in cache.
const STRIP: usize = 4096;
/// Narrow data are also cut by rows, into about this many tasks.
const TASKS: usize = 8;

/// Items whose variables are consecutive, so that a row holds them side by side.
struct Stretch {
    items: Range<usize>,
    variables: Range<usize>,
    /// Each block that has items here, with their places in the stretch.
    pieces: Vec<(usize, Range<usize>)>,
}

/// Consecutive blocks that are read together.
struct Strip {
    blocks: Range<usize>,
    items: Range<usize>,
    stretches: Vec<Stretch>,
}

impl Strip {
    fn new(all: &Blocks, blocks: Range<usize>) -> Self {
        let mut stretches: Vec<Stretch> = Vec::new();
        for block in blocks.clone() {
            for (items, variables) in all.runs(block) {
                match stretches.last_mut().filter(|last| last.variables.end == variables.start) {
                    Some(last) => {
                        last.pieces.push((block, last.items.len()..last.items.len() + items.len()));
                        (last.items.end, last.variables.end) = (items.end, variables.end);
                    }
                    None => {
                        stretches.push(Stretch { pieces: vec![(block, 0..items.len())], items, variables })
                    }
                }
            }
        }
        Self { items: all.items[blocks.start].start..all.items[blocks.end - 1].end, blocks, stretches }
    }
}

/// The strips and the bands of rows whose pairs are the tasks. Neither depends on the threads.
fn divide(rows: &Rows, blocks: &Blocks) -> (Vec<Strip>, Vec<Range<usize>>) {
    let (wanted, mut strips, mut start) = (if rows.by_row() { STRIP } else { 1 }, Vec::new(), 0);
    for block in 0..blocks.count() {
        if blocks.items[block].end - blocks.items[start].start >= wanted || block + 1 == blocks.count() {
            strips.push(Strip::new(blocks, start..block + 1));
            start = block + 1;
        }
    }
    let bands = TASKS.div_ceil(strips.len().max(1));
    (strips, runtime::ranges(rows.count(), rows.count().div_ceil(bands).max(64)))
}

/// Each row's weighted sum of deviations from `mean`, block by block.
pub fn block_scores(rows: &Rows, mean: &[f64], blocks: &Blocks, weights: &[f64]) -> Result<Matrix> {
    let (mut scores, (strips, bands)) = (Mat::zeros(rows.count(), blocks.count()), divide(rows, blocks));
    let (mut later, mut tasks) = (scores.as_mut(), Vec::new());
    for strip in &strips {
        let mut below;
        (below, later) = later.split_at_col_mut(strip.blocks.len());
        for band in &bands {
            let part;
            (part, below) = below.split_at_row_mut(band.len());
            tasks.push((strip, band.clone(), part));
        }
    }
    runtime::map_each(tasks, rows.count() as f64 * weights.len() as f64, |(strip, band, mut out)| {
        if rows.by_row() {
            scores_by_row(rows, mean, strip, band, weights, out);
            return Ok(());
        }
        let mut buffer = Vec::new();
        for item in strip.items.clone() {
            let (variable, weight) = (blocks.variable[item], weights[item]);
            let (x, mean) = (rows.column(variable, band.clone(), &mut buffer), mean[variable]);
            let out = out.as_mut().col_mut(blocks.block_of[item] - strip.blocks.start);
            let out = out.try_as_col_major_mut().expect("column-major").as_slice_mut();
            update(out, x, x, |sum, x, _| sum + weight * (x - mean));
        }
        Ok(())
    })?;
    Ok(scores)
}

#[pulp::with_simd(scores_by_row = pulp::Arch::new())]
#[inline(always)]
fn scores_with<'a, S: Simd>(
    simd: S,
    rows: &'a Rows,
    mean: &'a [f64],
    strip: &'a Strip,
    band: Range<usize>,
    weights: &'a [f64],
    out: MatMut<'a, f64>,
) {
    let (mut out, mut buffers) = (out, Buffers::default());
    for first in band.clone().step_by(ABREAST) {
        let count = ABREAST.min(band.end - first);
        for stretch in &strip.stretches {
            let x = rows.abreast(first..first + count, stretch.variables.clone(), &mut buffers);
            let (mean, weights) = (&mean[stretch.variables.clone()], &weights[stretch.items.clone()]);
            for (block, piece) in &stretch.pieces {
                let mut sums = [simd.splat_f64s(0.0); ABREAST];
                for at in piece.clone().step_by(S::F64_LANES) {
                    let (mean, weight) =
                        (load(simd, mean, at..piece.end), load(simd, weights, at..piece.end));
                    for r in 0..ABREAST {
                        let deviation = simd.sub_f64s(load(simd, x[r], at..piece.end), mean);
                        sums[r] = simd.mul_add_e_f64s(deviation, weight, sums[r]);
                    }
                }
                for r in 0..count {
                    out[(first - band.start + r, block - strip.blocks.start)] +=
                        simd.reduce_sum_f64s(sums[r]);
                }
            }
        }
    }
}

/// For each item, the sum over the rows of its deviation from `mean` times its block's column of `targets`.
pub fn item_products(rows: &Rows, mean: &[f64], blocks: &Blocks, targets: &Matrix) -> Result<Vec<f64>> {
    let ((strips, bands), mut total) = (divide(rows, blocks), vec![0.0; blocks.variable.len()]);
    let tasks = strips.iter().flat_map(|strip| bands.iter().map(move |band| (strip, band.clone()))).collect();
    let parts = runtime::map_each(tasks, rows.count() as f64 * total.len() as f64, |(strip, band)| {
        if rows.by_row() {
            return Ok((strip, products_by_row(rows, mean, strip, band, targets)));
        }
        let mut buffer = Vec::new();
        let product = |item: usize| {
            let (variable, target) = (blocks.variable[item], targets.col_as_slice(blocks.block_of[item]));
            dot_about(rows.column(variable, band.clone(), &mut buffer), mean[variable], &target[band.clone()])
        };
        Ok((strip, strip.items.clone().map(product).collect()))
    })?;
    parts.into_iter().for_each(|(strip, part)| add_scaled(&mut total[strip.items.clone()], 1.0, &part));
    Ok(total)
}

#[pulp::with_simd(products_by_row = pulp::Arch::new())]
#[inline(always)]
fn products_with<'a, S: Simd>(
    simd: S,
    rows: &'a Rows,
    mean: &'a [f64],
    strip: &'a Strip,
    band: Range<usize>,
    targets: &'a Matrix,
) -> Vec<f64> {
    let (mut products, mut buffers) = (vec![0.0; strip.items.len()], Buffers::default());
    for first in band.clone().step_by(ABREAST) {
        let group = first..band.end.min(first + ABREAST);
        for stretch in &strip.stretches {
            let x = rows.abreast(group.clone(), stretch.variables.clone(), &mut buffers);
            let (mean, out) =
                (&mean[stretch.variables.clone()], &mut products[stretch.items.start - strip.items.start..]);
            for (block, piece) in &stretch.pieces {
                let mut shares = [simd.splat_f64s(0.0); ABREAST];
                for (share, &target) in shares.iter_mut().zip(&targets.col_as_slice(*block)[group.clone()]) {
                    *share = simd.splat_f64s(target);
                }
                for at in piece.clone().step_by(S::F64_LANES) {
                    let (mean, mut sum) = (load(simd, mean, at..piece.end), load(simd, out, at..piece.end));
                    for r in 0..ABREAST {
                        let deviation = simd.sub_f64s(load(simd, x[r], at..piece.end), mean);
                        sum = simd.mul_add_e_f64s(deviation, shares[r], sum);
                    }
                    store(simd, out, at..piece.end, sum);
                }
            }
        }
    }
    products
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::Random;

    #[test]
    fn both_layouts_give_the_plain_sums() {
        let mut random = Random::new(4, 0);
        for (n, p) in [(3, 9), (203, 70), (130, 9000)] {
            let x = Mat::from_fn(n, p, |_, _| 1e3 + random.normal());
            let mut members: Vec<Vec<usize>> =
                runtime::ranges(p, 1 + p / 7).into_iter().map(Vec::from_iter).collect();
            members.extend([vec![], vec![p - 1, 0, 1, 5], vec![6]]);
            let (blocks, mean) = (Blocks::new(&members), vec![1e3; p]);
            let weights: Vec<f64> = blocks.variable.iter().map(|_| random.normal()).collect();
            let targets = Mat::from_fn(n, members.len(), |_, _| random.normal());
            let deviation = |row: usize, item: usize| x[(row, blocks.variable[item])] - 1e3;
            let scores = Mat::from_fn(n, members.len(), |row, block| {
                blocks.items[block].clone().map(|item| weights[item] * deviation(row, item)).sum::<f64>()
            });
            for rows in [Rows::from_matrix(x.clone()), Rows::from_transpose(x.transpose().to_owned())] {
                assert!(
                    (block_scores(&rows, &mean, &blocks, &weights).unwrap() - &scores).norm_max() < 1e-10
                );
                for (item, found) in
                    item_products(&rows, &mean, &blocks, &targets).unwrap().into_iter().enumerate()
                {
                    let wanted: f64 =
                        (0..n).map(|row| deviation(row, item) * targets[(row, blocks.block_of[item])]).sum();
                    assert!((found - wanted).abs() < 1e-10);
                }
            }
        }
    }
}
