//! Products of packed matrices, summed in registers.
//!
//! Each cell is summed in a fixed order, so the result does not depend on the threads.

use std::ops::Range;

use faer::MatMut;
use faer::reborrow::ReborrowMut;
use pulp::{Arch, Simd, WithSimd};

use super::panels::{Line, PANEL, Panels};
use crate::runtime;

/// The rows of the left factor that stay in the second-level cache.
const STRIP: usize = 15 * PANEL;
/// The panels of the left factor that meet one of the right at a time.
const TALL: usize = 3;
/// How many lines ahead of their use the factors are fetched.
const AHEAD: usize = 8;
/// The lines of both factors that fit in the first-level cache together.
const SPAN: usize = 72;

type Tile = [[Line; TALL]; PANEL];

/// Strips of rows, each with its first row. The last comes first, being a triangle's longest.
pub fn strips(mut matrix: MatMut<'_, f64>) -> Vec<(usize, MatMut<'_, f64>)> {
    let (mut strips, height) = (Vec::new(), matrix.nrows());
    let size = height.div_ceil(4).next_multiple_of(TALL * PANEL).min(STRIP);
    for rows in runtime::ranges(height, size).into_iter().rev() {
        let (rest, strip) = matrix.split_at_row_mut(rows.start);
        strips.push((rows.start, strip));
        matrix = rest;
    }
    strips
}

/// `out += scale * a * b'`, into columns that are contiguous. With `lower`, the cells above the
/// diagonal are left as they are.
pub fn add_product(out: MatMut<f64>, scale: f64, a: &Panels, b: &Panels, lower: bool) {
    let work = (out.nrows() * out.ncols()) as f64 * a.depth() as f64 / 16.0;
    runtime::for_each(strips(out), work, |(first, out)| {
        Arch::new().dispatch(Strip { out, first, scale, a, b, lower });
    });
}

struct Strip<'a> {
    out: MatMut<'a, f64>,
    first: usize,
    scale: f64,
    a: &'a Panels,
    b: &'a Panels,
    lower: bool,
}

impl WithSimd for Strip<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        let (a, end) = (self.a, (self.first + self.out.nrows()).div_ceil(PANEL));
        let mut tile = [[Line([0.0; PANEL]); TALL]; PANEL];
        for right in 0..self.b.count() {
            let (b, mut left) =
                (self.b.panel(right), (self.first / PANEL).max(if self.lower { right } else { 0 }));
            while left < end {
                // Two pairs keep the processor busier than three panels and one.
                let tall = if end - left == 4 { 2 } else { TALL.min(end - left) };
                let cells = Cells {
                    first: self.out.as_ptr().wrapping_add(left * PANEL - self.first),
                    column: right * PANEL,
                    stride: self.out.col_stride(),
                };
                let panel = |i: usize| a.panel(left + i);
                match tall {
                    1 => multiply(simd, [panel(0)], b, cells, &mut tile),
                    2 => multiply(simd, [panel(0), panel(1)], b, cells, &mut tile),
                    _ => multiply(simd, [panel(0), panel(1), panel(2)], b, cells, &mut tile),
                }
                self.add(&tile, left, tall, right);
                left += tall;
            }
        }
    }
}

impl Strip<'_> {
    #[inline(always)]
    fn add(&mut self, tile: &Tile, left: usize, tall: usize, right: usize) {
        let (scale, top) = (self.scale, left * PANEL);
        for (sums, column) in tile.iter().zip(right * PANEL..self.out.ncols()) {
            let out = self.out.rb_mut().col_mut(column).try_as_col_major_mut().expect("column-major");
            let out = &mut out.as_slice_mut()[top - self.first..];
            let above = if self.lower { column.saturating_sub(top) } else { 0 };
            if above == 0 && out.len() >= tall * PANEL {
                for (out, sums) in out.as_chunks_mut::<PANEL>().0.iter_mut().zip(&sums[..tall]) {
                    *out = std::array::from_fn(|l| out[l] + scale * sums.0[l]);
                }
            } else {
                (above..out.len().min(tall * PANEL))
                    .for_each(|i| out[i] += scale * sums[i / PANEL].0[i % PANEL]);
            }
        }
    }
}

/// Where a tile will be added, so that those cells can be fetched while it is being summed.
#[derive(Clone, Copy)]
struct Cells {
    first: *const f64,
    column: usize,
    stride: isize,
}

impl Cells {
    #[inline(always)]
    fn prefetch(self, column: usize) {
        let start = self.first.wrapping_offset((self.column + column) as isize * self.stride);
        (0..=TALL).for_each(|line| prefetch(start.wrapping_add(line * PANEL)));
    }
}

#[inline(always)]
fn prefetch<T>(_address: *const T) {
    // SAFETY: a prefetch never faults, and every x86-64 processor has the instruction.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_address.cast())
    }
}

/// Sets the first `N` panels of `tile` to `a * b'`, in as many sweeps as the registers need.
#[inline(always)]
fn multiply<S: Simd, const N: usize>(simd: S, a: [&[Line]; N], b: &[Line], cells: Cells, tile: &mut Tile) {
    if S::REGISTER_COUNT >= 32 {
        multiply_whole(simd, a, b, cells, tile);
    } else {
        multiply_by_halves(simd, a, b, cells, tile);
    }
}

/// With registers for the sums of all the rows of `b`.
#[inline(always)]
fn multiply_whole<S: Simd, const N: usize>(
    simd: S,
    a: [&[Line]; N],
    b: &[Line],
    cells: Cells,
    tile: &mut Tile,
) {
    for part in 0..PANEL / S::F64_LANES {
        let mut sums = [[simd.splat_f64s(0.0); N]; PANEL];
        for column in 0..PANEL {
            // One column at a time, since a burst of fetches would hold up those of the factors.
            cells.prefetch(column);
            let span = b.len() * column / PANEL..b.len() * (column + 1) / PANEL;
            sweep(simd, a, b, span, part, 0, &mut sums);
        }
        for j in 0..PANEL {
            for i in 0..N {
                S::as_mut_simd_f64s(&mut tile[j][i].0).0[part] = sums[j][i];
            }
        }
    }
}

/// With registers for half of them. Each span is swept several times, so it is kept short.
#[inline(always)]
fn multiply_by_halves<S: Simd, const N: usize>(
    simd: S,
    a: [&[Line]; N],
    b: &[Line],
    cells: Cells,
    tile: &mut Tile,
) {
    const HALF: usize = PANEL / 2;
    tile.iter_mut().for_each(|lines| lines[..N].fill(Line([0.0; PANEL])));
    let spans = b.len().div_ceil(SPAN);
    for at in 0..spans {
        (PANEL * at / spans..PANEL * (at + 1) / spans).for_each(|column| cells.prefetch(column));
        let span = b.len() * at / spans..b.len() * (at + 1) / spans;
        for part in 0..PANEL / S::F64_LANES {
            for first in [0, HALF] {
                let mut sums = [[simd.splat_f64s(0.0); N]; HALF];
                sweep(simd, a, b, span.clone(), part, first, &mut sums);
                for j in 0..HALF {
                    for i in 0..N {
                        let total = &mut S::as_mut_simd_f64s(&mut tile[first + j][i].0).0[part];
                        *total = simd.add_f64s(*total, sums[j][i]);
                    }
                }
            }
        }
    }
}

/// Over a `span` of lines, adds vector `part` of each line of `a` times `M` rows of `b`, from row `first`.
#[inline(always)]
fn sweep<S: Simd, const N: usize, const M: usize>(
    simd: S,
    mut a: [&[Line]; N],
    b: &[Line],
    span: Range<usize>,
    part: usize,
    first: usize,
    sums: &mut [[S::f64s; N]; M],
) {
    for i in 0..N {
        a[i] = &a[i][..b.len()];
    }
    let mut left = [simd.splat_f64s(0.0); N];
    for k in span.start..span.end.min(b.len()) {
        for i in 0..N {
            prefetch(a[i].as_ptr().wrapping_add(k + AHEAD));
            left[i] = S::as_simd_f64s(&a[i][k].0).0[part];
        }
        prefetch(b.as_ptr().wrapping_add(k + AHEAD));
        for j in 0..M {
            let right = simd.splat_f64s(b[k].0[first + j]);
            for i in 0..N {
                sums[j][i] = simd.mul_add_e_f64s(left[i], right, sums[j][i]);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use faer::Mat;

    use super::*;
    use crate::random::Random;

    fn check(simd: impl Simd) {
        let mut random = Random::new(3, 0);
        for (m, n, depth) in
            [(1, 1, 1), (8, 8, 2), (9, 7, 3), (31, 33, 40), (50, 50, 17), (401, 12, 5), (27, 20, 257)]
        {
            let a = Mat::from_fn(m, depth, |_, _| random.normal());
            let b = Mat::from_fn(depth, n, |_, _| random.normal());
            let (mut left, mut right) = (Panels::default(), Panels::default());
            left.pack(a.as_ref().reverse_cols());
            right.pack(b.transpose().reverse_cols().to_owned().as_ref());
            let expected = &a * &b;
            for lower in [false, true] {
                let mut found = Mat::full(m, n, 1.0);
                for (first, out) in strips(found.as_mut()) {
                    simd.vectorize(Strip { out, first, scale: -2.0, a: &left, b: &right, lower });
                }
                let wanted =
                    Mat::from_fn(
                        m,
                        n,
                        |i, j| if lower && i < j { 1.0 } else { 1.0 - 2.0 * expected[(i, j)] },
                    );
                assert!((found - wanted).norm_max() < 1e-12);
            }
        }
    }

    #[test]
    fn every_instruction_set_gives_faers_product() {
        check(pulp::Scalar::new());
        check(pulp::Scalar128b);
        #[cfg(target_arch = "x86_64")]
        {
            pulp::x86::V3::try_new().into_iter().for_each(check);
            pulp::x86::V4::try_new().into_iter().for_each(check);
        }
    }
}
