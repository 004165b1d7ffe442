//! The weighted criterion: half the sum of (r_ij - l_i l_j phi_kl)^2.

use faer::Mat;
use pacm_core::Result;
use pacm_core::blocks::BlockProducts;

use super::Evaluation;
use super::cells::Cells;
use super::estimates::Estimates;
use crate::plan::Level;

/// Evaluates at the loadings, setting every pair but the `held` ones to its best value. The value
/// leaves out the constant sum of squared correlations.
pub fn evaluate(
    level: &Level,
    cells: &Cells,
    products: &mut BlockProducts,
    estimates: &mut Estimates,
    held: &[(usize, usize)],
) -> Result<Evaluation> {
    let (l, unit, k) = (&estimates.loadings, &level.blocks.block_of, level.units.len());
    let (mass, fourth) = (level.blocks.sums(|i| l[i] * l[i]), level.blocks.sums(|i| l[i].powi(4)));
    // Over each pair's cells: the sums of l_i l_j r_ij and of (l_i l_j)^2.
    let mut cross = products.forward(l)?;
    let mut squares = Mat::from_fn(k, k, |a, b| mass[a] * mass[b]);
    for a in 0..k {
        cross[(a, a)] -= mass[a];
        squares[(a, a)] -= fourth[a];
    }
    for &(i, j, r) in &cells.holes {
        for pair in [(unit[i], unit[j]), (unit[j], unit[i])] {
            cross[pair] -= l[i] * l[j] * r;
            squares[pair] -= (l[i] * l[j]).powi(2);
        }
    }
    let mut phi = Mat::from_fn(k, k, |a, b| {
        if a == b {
            1.0
        } else if cells.in_use(a, b) {
            cross[(a, b)] / squares[(a, b)]
        } else {
            0.0
        }
    });
    held.iter()
        .for_each(|&(a, b)| (phi[(a, b)], phi[(b, a)]) = (estimates.phi[(a, b)], estimates.phi[(a, b)]));
    let (mut value, mut reach) = (0.0, vec![0.0; k]);
    for (a, b) in (0..k).flat_map(|b| (0..k).map(move |a| (a, b))) {
        value += 0.25 * phi[(a, b)] * (phi[(a, b)] * squares[(a, b)] - 2.0 * cross[(a, b)]);
        reach[b] += phi[(a, b)].powi(2) * mass[a];
    }
    let mut on_loadings = products.backward(&phi)?;
    on_loadings
        .iter_mut()
        .enumerate()
        .for_each(|(i, pull)| *pull = l[i] * (reach[unit[i]] - l[i] * l[i] + 1.0) - *pull);
    for &(i, j, r) in &cells.holes {
        let pair = phi[(unit[i], unit[j])];
        let residual = r - l[i] * l[j] * pair;
        on_loadings[i] += residual * l[j] * pair;
        on_loadings[j] += residual * l[i] * pair;
    }
    let on_pairs = held.iter().map(|&pair| phi[pair] * squares[pair] - cross[pair]).collect();
    estimates.phi = phi;
    Ok(Evaluation { value, on_loadings, on_pairs })
}
