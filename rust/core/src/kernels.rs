//! Vector kernels, with the instruction set chosen at run time.

use std::ops::Range;

use pulp::{Arch, Simd};

const LANES: usize = 16;

/// Runs an inlined `kernel` over `length` values with the best instructions at hand.
#[inline(always)]
pub fn vectorized<T>(length: usize, kernel: impl FnOnce() -> T) -> T {
    if length < LANES { kernel() } else { Arch::new().dispatch(kernel) }
}

/// The first vector of `x[span]`, padded with zeros if that is shorter.
#[inline(always)]
pub fn load<S: Simd>(simd: S, x: &[f64], span: Range<usize>) -> S::f64s {
    let x = &x[span];
    match S::as_simd_f64s(x).0.first() {
        Some(&vector) => vector,
        None => simd.partial_load_f64s(x),
    }
}

/// Writes as much of `vector` as fits at the start of `x[span]`.
#[inline(always)]
pub fn store<S: Simd>(simd: S, x: &mut [f64], span: Range<usize>, vector: S::f64s) {
    let x = &mut x[span];
    match S::as_mut_simd_f64s(x).0.first_mut() {
        Some(place) => *place = vector,
        None => simd.partial_store_f64s(x, vector),
    }
}

#[inline(always)]
fn total(lanes: [f64; LANES]) -> f64 {
    let half: [f64; 4] = std::array::from_fn(|l| (lanes[l] + lanes[l + 8]) + (lanes[l + 4] + lanes[l + 12]));
    (half[0] + half[2]) + (half[1] + half[3])
}

#[inline(always)]
fn reduce(a: &[f64], b: &[f64], c: &[f64], term: impl Fn(f64, f64, f64) -> f64) -> f64 {
    assert!(a.len() == b.len() && a.len() == c.len());
    vectorized(
        a.len(),
        #[inline(always)]
        || {
            let ((a, a_rest), (b, b_rest), (c, c_rest)) =
                (a.as_chunks::<LANES>(), b.as_chunks::<LANES>(), c.as_chunks::<LANES>());
            let rest: f64 = a_rest.iter().zip(b_rest).zip(c_rest).map(|((&a, &b), &c)| term(a, b, c)).sum();
            if a.is_empty() {
                return rest;
            }
            let mut lanes = [0.0; LANES];
            for ((a, b), c) in a.iter().zip(b).zip(c) {
                for l in 0..LANES {
                    lanes[l] += term(a[l], b[l], c[l]);
                }
            }
            total(lanes) + rest
        },
    )
}

/// Sets each `out[i]` to `step(out[i], a[i], b[i])`.
#[inline(always)]
pub fn update(out: &mut [f64], a: &[f64], b: &[f64], step: impl Fn(f64, f64, f64) -> f64) {
    assert!(out.len() == a.len() && a.len() == b.len());
    vectorized(
        out.len(),
        #[inline(always)]
        || out.iter_mut().zip(a).zip(b).for_each(|((out, &a), &b)| *out = step(*out, a, b)),
    );
}

#[inline]
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    reduce(a, b, b, |a, b, _| a * b)
}

/// The sum of `x - centre`.
pub fn sum_about(x: &[f64], centre: f64) -> f64 {
    reduce(x, x, x, |x, _, _| x - centre)
}

/// The sum of `(x - centre)^2`.
pub fn squares_about(x: &[f64], centre: f64) -> f64 {
    reduce(x, x, x, |x, _, _| (x - centre) * (x - centre))
}

/// The sum of `(x - centre) * y`.
pub fn dot_about(x: &[f64], centre: f64, y: &[f64]) -> f64 {
    reduce(x, y, y, |x, y, _| (x - centre) * y)
}

/// The sum of `|x|`.
pub fn sum_abs(x: &[f64]) -> f64 {
    reduce(x, x, x, |x, _, _| x.abs())
}

/// `out += scale * x`.
#[inline]
pub fn add_scaled(out: &mut [f64], scale: f64, x: &[f64]) {
    update(out, x, x, |out, x, _| out + scale * x);
}

/// The least and the greatest value, passing over NaN.
pub fn extremes(x: &[f64]) -> (f64, f64) {
    vectorized(
        x.len(),
        #[inline(always)]
        || {
            let (mut low, mut high) = ([f64::INFINITY; 8], [f64::NEG_INFINITY; 8]);
            let (chunks, rest) = x.as_chunks::<8>();
            for chunk in chunks {
                for l in 0..8 {
                    low[l] = if chunk[l] < low[l] { chunk[l] } else { low[l] };
                    high[l] = if chunk[l] > high[l] { chunk[l] } else { high[l] };
                }
            }
            let least = low.iter().chain(rest).fold(f64::INFINITY, |a, &b| if b < a { b } else { a });
            (least, high.iter().chain(rest).fold(f64::NEG_INFINITY, |a, &b| if b > a { b } else { a }))
        },
    )
}

pub fn max_abs(x: &[f64]) -> f64 {
    x.iter().fold(0.0, |most, value| value.abs().max(most))
}
