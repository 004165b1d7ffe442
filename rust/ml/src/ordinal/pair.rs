//! The correlation of two variables given their margins: polychoric, polyserial or Pearson's.

use pacm_core::dist::{Bivariate, normal_cdf, normal_pdf};
use pacm_core::kernels::add_scaled;
use pacm_core::linalg::Matrix;

use super::margin::{ABSENT, Margin, Observation, between};

pub const BOUND: f64 = 0.999;

/// Rows that look the same to a pair.
struct Case {
    row: usize,
    sides: [Observation; 2],
    count: f64,
}

/// A case's log-likelihood slopes: in the correlation, and in each side's observation.
fn slopes(sides: [Observation; 2], law: &Bivariate, with_sides: bool) -> (f64, [[f64; 2]; 2]) {
    let (rho, spread) = (law.rho, (1.0 - law.rho * law.rho).sqrt());
    match sides {
        [Observation::Between { low: a, high: b }, Observation::Between { low: c, high: d }] => {
            let corners = |f: &dyn Fn(f64, f64) -> f64| f(b, d) - f(a, d) - f(b, c) + f(a, c);
            let probability = (between(a, b) * between(c, d) + corners(&|h, k| law.excess(h, k))).max(1e-15);
            let edge = |at: f64, low: f64, high: f64| {
                if at.is_infinite() || !with_sides {
                    0.0
                } else {
                    normal_pdf(at)
                        * (normal_cdf((high - rho * at) / spread) - normal_cdf((low - rho * at) / spread))
                        / probability
                }
            };
            (
                corners(&|h, k| law.pdf(h, k)) / probability,
                [[-edge(a, c, d), edge(b, c, d)], [-edge(c, a, b), edge(d, a, b)]],
            )
        }
        [Observation::At(z), Observation::Between { low, high }] => {
            let [below, above] = [low, high].map(|bound| (bound - rho * z) / spread);
            let probability = between(below, above).max(1e-300);
            let edges =
                [-normal_pdf(below), normal_pdf(above)].map(|density| density / (probability * spread));
            let turn = |edge: f64, bound: f64| {
                if bound.is_infinite() { 0.0 } else { edge * (rho * bound - z) / (spread * spread) }
            };
            (turn(edges[0], low) + turn(edges[1], high), [[-z - rho * (edges[0] + edges[1]), 0.0], edges])
        }
        [Observation::Between { .. }, Observation::At(_)] => {
            let (slope, [first, second]) = slopes([sides[1], sides[0]], law, with_sides);
            (slope, [second, first])
        }
        [Observation::At(x), Observation::At(y)] => {
            let rest = spread * spread;
            (
                (rho + x * y) / rest - rho * (x * x - 2.0 * rho * x * y + y * y) / (rest * rest),
                [[(rho * y - x) / rest, 0.0], [(rho * x - y) / rest, 0.0]],
            )
        }
    }
}

/// The root of the score, by secants kept inside a bracket.
fn solve(cases: &[Case]) -> f64 {
    let (mut low, mut high, mut rho, mut last) = (-1.0, 1.0, 0.0, None::<(f64, f64)>);
    for _ in 0..100 {
        let law = Bivariate::new(rho);
        let (score, information) =
            cases.iter().filter(|case| case.count > 0.0).fold((0.0, 0.0), |sums, case| {
                let slope = slopes(case.sides, &law, false).0;
                (sums.0 + case.count * slope, sums.1 + case.count * slope * slope)
            });
        *(if score > 0.0 { &mut low } else { &mut high }) = rho;
        let step = last.map_or((score / information).clamp(-0.8, 0.8), |(before, earlier)| {
            score * (rho - before) / (earlier - score)
        });
        let next = if (low..=high).contains(&(rho + step)) { rho + step } else { (low + high) / 2.0 }
            .clamp(-BOUND, BOUND);
        if (next - rho).abs() < 1e-9 {
            return next;
        }
        (last, rho) = (Some((rho, score)), next);
    }
    rho
}

/// The correlation, with each row's influence on it written to `out` (Muthén 1984). NaN if the two
/// variables share fewer than two rows. Also says whether an empty cell was filled.
pub fn correlate(margins: [&Margin; 2], covariates: &Matrix, out: &mut [f64]) -> (f64, bool) {
    let [a, b] = margins;
    let shared = (0..out.len()).filter(|&row| a.category[row] != ABSENT && b.category[row] != ABSENT);
    let case = |row: usize, i: usize, j: usize, count: f64| Case {
        row,
        sides: [a.observation(row, i), b.observation(row, j)],
        count,
    };
    let (tabulated, width) =
        (a.thresholds > 0 && b.thresholds > 0 && covariates.ncols() == 0, b.thresholds + 1);
    let (mut cases, mut case_of) = (Vec::new(), vec![ABSENT; out.len()]);
    if tabulated {
        cases.extend((0..(a.thresholds + 1) * width).map(|cell| case(0, cell / width, cell % width, 0.0)));
    }
    for row in shared {
        case_of[row] = if tabulated { a.category[row] * width + b.category[row] } else { cases.len() };
        cases.extend((!tabulated).then(|| case(row, a.category[row], b.category[row], 0.0)));
        (cases[case_of[row]].row, cases[case_of[row]].count) = (row, cases[case_of[row]].count + 1.0);
    }
    let counts: Vec<f64> = cases.iter().map(|case| case.count).collect();
    if counts.iter().sum::<f64>() < 2.0 {
        return (f64::NAN, false);
    }
    // One empty cell of a two by two table would give a correlation of 1. Half a count goes to it,
    // keeping the margins.
    if let (true, 4, [empty]) = (
        tabulated,
        cases.len(),
        &(0..cases.len().min(4)).filter(|&cell| counts[cell] == 0.0).collect::<Vec<_>>()[..],
    ) {
        cases.iter_mut().enumerate().for_each(|(cell, case)| {
            case.count += if cell == *empty || cell == 3 - empty { 0.5 } else { -0.5 }
        });
    }
    let law = Bivariate::new(solve(&cases));
    let (mut information, mut cross, mut scores) =
        (0.0, margins.map(|margin| vec![0.0; margin.parameters.len()]), vec![0.0; cases.len()]);
    for ((case, &count), score) in cases.iter().zip(&counts).zip(&mut scores).filter(|entry| *entry.0.1 > 0.0)
    {
        let (slope, sides) = slopes(case.sides, &law, true);
        (*score, information) = (slope, information + count * slope * slope);
        (0..2).for_each(|side| {
            margins[side]
                .chain(case.row, sides[side], covariates, |j, other| cross[side][j] += count * slope * other)
        });
    }
    out.iter_mut()
        .zip(&case_of)
        .for_each(|(out, &case)| *out = scores.get(case).map_or(0.0, |score| score / information));
    for (margin, cross) in margins.iter().zip(&cross) {
        cross
            .iter()
            .enumerate()
            .for_each(|(j, value)| add_scaled(out, -value / information, margin.influence.col_as_slice(j)));
    }
    (law.rho, cases.iter().zip(&counts).any(|(case, &count)| case.count != count))
}
