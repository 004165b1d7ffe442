//! Each statistic as a few quadratic forms in the standardised variables `z`.

use pacm_core::linalg::Matrix;
use pacm_core::sparse::{compact, extend_scaled};

use super::influence::{Influence, Statistic};

/// Linear forms in `z`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Form {
    Item(usize),
    /// The block's items weighted by their levers.
    Score(usize),
    /// The block's items with their pooling weights.
    Pooled(usize),
    /// The other blocks' scores, each times `w_kl phi_kl`.
    Outside(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Atom {
    Product(Form, Form),
    /// A weighted sum of a block's squares; the second argument says which weights.
    Squares(usize, usize),
}

pub struct Atoms {
    /// For each item, its weight in its block's two sums of squares.
    pub squares: Vec<[f64; 2]>,
    /// `w_kl phi_kl`, with a zero diagonal.
    pub mixing: Matrix,
    /// The weight of each item's own square in its statistic.
    own: Vec<f64>,
}

impl Atoms {
    pub fn new(influence: &Influence) -> Self {
        let (curvature, l, phi) =
            (&influence.curvature, &influence.estimates.loadings, &influence.estimates.phi);
        let total =
            |i: usize| curvature.blocks[influence.unit[i]].outside + curvature.blocks[influence.unit[i]].mass;
        let own: Vec<f64> = (0..l.len())
            .map(|i| curvature.lever[i] + 0.5 * l[i] * (total(i) - 2.0 * curvature.lever[i] * l[i]))
            .collect();
        let squares =
            (0..l.len()).map(|i| [curvature.lever[i] * l[i], curvature.pooled[i] * own[i]]).collect();
        let weight = |k: usize, l: usize| {
            if k == l || curvature.pair_weight[(k, l)] == 0.0 {
                0.0
            } else {
                curvature.pair_weight[(k, l)] * phi[(k, l)]
            }
        };
        Self { squares, mixing: Matrix::from_fn(phi.nrows(), phi.nrows(), weight), own }
    }

    /// `correlation` gives a cell's population value.
    pub fn expand(
        &self,
        influence: &Influence,
        combination: &[(Statistic, f64)],
        correlation: impl Fn(usize, usize) -> f64,
    ) -> Vec<(Atom, f64)> {
        let (blocks, mut out) = (&influence.curvature.blocks, Vec::with_capacity(5 * combination.len()));
        let product = |u: Form, v: Form| Atom::Product(u.min(v), u.max(v));
        let square = |i: usize| Atom::Product(Form::Item(i), Form::Item(i));
        // An item's statistic and the pooled one differ only in the form that they start from.
        let equation = |k: usize, form: Form, loading: f64| {
            [
                (product(form, Form::Score(k)), 1.0),
                (product(form, Form::Outside(k)), 1.0),
                (product(Form::Score(k), Form::Outside(k)), -loading / blocks[k].mass),
                (Atom::Squares(k, 0), -0.5 * loading * blocks[k].coupling()),
            ]
        };
        for &(statistic, slope) in combination {
            match statistic {
                Statistic::Item(i) => {
                    extend_scaled(
                        &mut out,
                        slope,
                        &equation(influence.unit[i], Form::Item(i), influence.estimates.loadings[i]),
                    );
                    out.push((square(i), -slope * self.own[i]));
                }
                Statistic::Block(k) => {
                    extend_scaled(
                        &mut out,
                        slope,
                        &equation(k, Form::Pooled(k), influence.pooled_loadings[k]),
                    );
                    out.push((Atom::Squares(k, 1), -slope));
                }
                Statistic::Between(k, l) => {
                    let half = -0.5 * slope * influence.estimates.phi[(k, l)];
                    out.extend([
                        (product(Form::Score(k), Form::Score(l)), slope),
                        (Atom::Squares(k, 0), half * blocks[l].mass),
                        (Atom::Squares(l, 0), half * blocks[k].mass),
                    ]);
                }
                Statistic::LogSd(i) => out.push((square(i), 0.5 * slope)),
                Statistic::Cell(i, j) | Statistic::Hole(i, j) => {
                    // The statistics above take every cell at its fitted value, and a hole must cancel exactly that.
                    let (l, pair) = (&influence.estimates.loadings, (influence.unit[i], influence.unit[j]));
                    let centre = if statistic == Statistic::Hole(i, j) {
                        l[i] * l[j] * influence.estimates.phi[pair]
                    } else {
                        correlation(i, j)
                    };
                    let half = -0.5 * slope * centre;
                    out.extend([
                        (product(Form::Item(i), Form::Item(j)), slope),
                        (square(i), half),
                        (square(j), half),
                    ]);
                }
            }
        }
        compact(out)
    }
}
