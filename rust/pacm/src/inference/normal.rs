//! Covariances of the atoms under normality, at the correlations that stage 1 implies.
//!
//! Within a block, every form's covariance with the items lies in the span of three vectors. So a few
//! sums for each block give any entry in constant time, however many items there are.

use faer::Mat;
use pacm_core::linalg::{self, Cholesky, Matrix};
use rustc_hash::FxHashMap;

use super::atoms::{Atom, Atoms, Form};
use super::influence::Influence;
use crate::plan::Level;

pub struct NormalLaw {
    unit: Vec<usize>,
    loadings: Vec<f64>,
    phi: Matrix,
    mixing: Matrix,
    /// For each item: its loading, and its error variance times its lever and its pooling weight.
    basis: Vec<[f64; 3]>,
    /// For each item: its lever and its pooling weight.
    weights: Vec<[f64; 2]>,
    squares: Vec<[f64; 2]>,
    /// Each item's error covariances.
    errors: FxHashMap<usize, Vec<(usize, f64)>>,
    /// Each block's items that have error covariances.
    special: Vec<Vec<usize>>,
    /// Each construct's covariance with each block's forms, and those forms' with each other.
    with_constructs: Matrix,
    among_forms: Matrix,
    /// For each sum of squares, its weighted products of the basis vectors.
    moments: Vec<[[f64; 3]; 3]>,
    among_squares: Matrix,
}

/// Fills in construct correlations that no cell determined, as if the known ones explained them.
fn completed(phi: &Matrix) -> Matrix {
    let k = phi.nrows();
    let guess = |a: usize, b: usize| {
        let mut known: Vec<usize> = Vec::new();
        for c in (0..k).filter(|&c| !(phi[(a, c)] + phi[(b, c)]).is_nan()) {
            known.extend(known.iter().all(|&other| !phi[(other, c)].is_nan()).then_some(c));
        }
        let with = |v: usize| known.iter().map(|&c| phi[(c, v)]).collect::<Vec<_>>();
        Cholesky::new(linalg::select(phi, &known, &known))
            .map_or(0.0, |factor| pacm_core::kernels::dot(&factor.solve_vector(&with(a)), &with(b)))
    };
    Mat::from_fn(k, k, |a, b| if phi[(a, b)].is_nan() { guess(a, b) } else { phi[(a, b)] })
}

impl NormalLaw {
    pub fn new(level: &Level, influence: &Influence, atoms: &Atoms) -> Self {
        let (estimates, curvature, k) = (&influence.estimates, &influence.curvature, level.units.len());
        let (l, phi) = (&estimates.loadings, completed(&estimates.phi));
        let weights: Vec<[f64; 2]> =
            curvature.lever.iter().zip(&curvature.pooled).map(|(&lever, &pooled)| [lever, pooled]).collect();
        let basis: Vec<[f64; 3]> =
            l.iter().zip(&weights).map(|(&l, w)| [l, (1.0 - l * l) * w[0], (1.0 - l * l) * w[1]]).collect();
        let unit = influence.unit.clone();
        let error = |(&(i, j), r): (&(usize, usize), &f64)| (i, j, r - l[i] * l[j] * phi[(unit[i], unit[j])]);
        let errors: Vec<_> = level
            .errors
            .iter()
            .zip(&estimates.errors)
            .map(error)
            .flat_map(|(i, j, e)| [(i, j, e), (j, i, e)])
            .collect();
        // Scores and pooled forms first; an outside form is a combination of scores.
        let (mut carried, mut noise) = (Mat::zeros(k, 2 * k), Mat::zeros(2 * k, 2 * k));
        let (mut moments, mut among_squares) = (vec![[[0.0; 3]; 3]; 2 * k], Mat::zeros(2 * k, 2 * k));
        let both = || (0..2).flat_map(|s| (0..2).map(move |t| (s, t)));
        for (i, &b) in unit.iter().enumerate() {
            for (s, t) in both() {
                noise[(s * k + b, t * k + b)] += weights[i][s] * basis[i][1 + t];
                among_squares[(s * k + b, t * k + b)] +=
                    atoms.squares[i][s] * atoms.squares[i][t] * (1.0 - l[i].powi(4));
            }
            for s in 0..2 {
                carried[(b, s * k + b)] += weights[i][s] * l[i];
                (0..9).for_each(|cell| {
                    moments[s * k + b][cell / 3][cell % 3] +=
                        atoms.squares[i][s] * basis[i][cell / 3] * basis[i][cell % 3]
                });
            }
        }
        let mut by_item: FxHashMap<usize, Vec<(usize, f64)>> = FxHashMap::default();
        for &(i, j, e) in &errors {
            by_item.entry(i).or_default().push((j, e));
            for (s, t) in both() {
                let cell = (s * k + unit[i], t * k + unit[j]);
                noise[cell] += weights[i][s] * weights[j][t] * e;
                among_squares[cell] += atoms.squares[i][s]
                    * atoms.squares[j][t]
                    * e
                    * (e + 2.0 * l[i] * l[j] * phi[(unit[i], unit[j])]);
            }
        }
        among_squares += Mat::from_fn(2 * k, 2 * k, |a, b| {
            phi[(a % k, b % k)].powi(2) * moments[a][0][0] * moments[b][0][0]
        });
        let widen = Mat::from_fn(2 * k, 3 * k, |a, b| {
            if b < 2 * k {
                f64::from(a == b)
            } else if a < k {
                atoms.mixing[(a, b - 2 * k)]
            } else {
                0.0
            }
        });
        let carried = linalg::product(carried.as_ref(), widen.as_ref());
        let with_constructs = linalg::product(phi.as_ref(), carried.as_ref());
        let among_forms = linalg::product(carried.transpose(), with_constructs.as_ref())
            + linalg::sandwich(widen.transpose(), noise.as_ref());
        let special = level
            .blocks
            .items
            .iter()
            .map(|items| items.clone().filter(|i| by_item.contains_key(i)).collect())
            .collect();
        let (loadings, mixing, squares) = (l.clone(), atoms.mixing.clone(), atoms.squares.clone());
        Self {
            unit,
            loadings,
            phi,
            mixing,
            basis,
            weights,
            squares,
            errors: by_item,
            special,
            with_constructs,
            among_forms,
            moments,
            among_squares,
        }
    }

    fn column(&self, form: Form) -> usize {
        let k = self.phi.nrows();
        match form {
            Form::Score(b) | Form::Item(b) => b,
            Form::Pooled(b) => k + b,
            Form::Outside(b) => 2 * k + b,
        }
    }

    /// The coordinates, in the basis, of a form's covariances with the ordinary items of block `b`.
    fn coordinates(&self, form: Form, b: usize) -> [f64; 3] {
        match form {
            Form::Item(i) => [self.loadings[i] * self.phi[(b, self.unit[i])], 0.0, 0.0],
            Form::Score(own) => [self.with_constructs[(b, self.column(form))], f64::from(own == b), 0.0],
            Form::Pooled(own) => [self.with_constructs[(b, self.column(form))], 0.0, f64::from(own == b)],
            Form::Outside(own) => [self.with_constructs[(b, self.column(form))], self.mixing[(b, own)], 0.0],
        }
    }

    fn ordinary(&self, i: usize, form: Form) -> f64 {
        let coordinates = self.coordinates(form, self.unit[i]);
        (0..3).map(|axis| coordinates[axis] * self.basis[i][axis]).sum()
    }

    fn with_item(&self, i: usize, form: Form) -> f64 {
        if form == Form::Item(i) {
            return 1.0;
        }
        let weight = |j: usize| match form {
            Form::Item(other) => f64::from(other == j),
            _ => {
                let coordinates = self.coordinates(form, self.unit[j]);
                coordinates[1] * self.weights[j][0] + coordinates[2] * self.weights[j][1]
            }
        };
        let errors = if self.errors.is_empty() { None } else { self.errors.get(&i) };
        self.ordinary(i, form) + errors.map_or(0.0, |errors| errors.iter().map(|&(j, e)| e * weight(j)).sum())
    }

    pub fn correlation(&self, i: usize, j: usize) -> f64 {
        self.with_item(i, Form::Item(j))
    }

    fn between(&self, u: Form, v: Form) -> f64 {
        match (u, v) {
            (Form::Item(i), other) | (other, Form::Item(i)) => self.with_item(i, other),
            _ => self.among_forms[(self.column(u), self.column(v))],
        }
    }

    /// n times the covariance of two atoms' sample means.
    fn entry(&self, a: Atom, b: Atom) -> f64 {
        let k = self.phi.nrows();
        match (a, b) {
            (Atom::Product(u, v), Atom::Product(s, t)) => {
                self.between(u, s) * self.between(v, t) + self.between(u, t) * self.between(v, s)
            }
            (Atom::Squares(a, s), Atom::Squares(b, t)) => 2.0 * self.among_squares[(s * k + a, t * k + b)],
            (Atom::Squares(b, s), Atom::Product(u, v)) | (Atom::Product(u, v), Atom::Squares(b, s)) => {
                let (x, y, moments) =
                    (self.coordinates(u, b), self.coordinates(v, b), &self.moments[s * k + b]);
                let bulk: f64 = (0..3)
                    .map(|row| x[row] * (0..3).map(|column| moments[row][column] * y[column]).sum::<f64>())
                    .sum();
                let own = |form: Form| {
                    if let Form::Item(i) = form
                        && self.unit[i] == b
                        && self.special[b].binary_search(&i).is_err()
                    {
                        Some(i)
                    } else {
                        None
                    }
                };
                let exceptions =
                    self.special[b].iter().copied().chain(own(u)).chain(own(v).filter(|_| u != v));
                let exact = |i: usize| {
                    self.squares[i][s]
                        * (self.with_item(i, u) * self.with_item(i, v)
                            - self.ordinary(i, u) * self.ordinary(i, v))
                };
                2.0 * (bulk + exceptions.map(exact).sum::<f64>())
            }
        }
    }

    pub fn inner(&self, a: &[(Atom, f64)], b: &[(Atom, f64)]) -> f64 {
        if !std::ptr::eq(a, b) {
            return pacm_core::sparse::bilinear(a, b, |a, b| self.entry(a, b));
        }
        let row = |(at, &(atom, weight)): (usize, &(Atom, f64))| {
            weight
                * (weight * self.entry(atom, atom)
                    + 2.0
                        * a[..at].iter().map(|&(other, share)| share * self.entry(atom, other)).sum::<f64>())
        };
        a.iter().enumerate().map(row).sum()
    }
}
