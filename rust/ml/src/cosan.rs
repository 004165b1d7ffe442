//! McDonald's COSAN model of any order: Sigma = F1 ... Fk P Fk' ... F1', where any F may be the
//! inverse of a patterned matrix.

use faer::Mat;
use pacm_core::kernels::dot;
use pacm_core::linalg::{self, Cholesky, Matrix};
use pacm_core::moments::Moments;
use pacm_core::optimize::{self, Constraint, Minimum, Problem, Settings};
use pacm_core::random::Random;
use pacm_core::{Result, error};

use crate::metric::{Metric, inverse_root};

/// A matrix of fixed values with some entries free.
pub struct Pattern {
    pub fixed: Matrix,
    /// Each free entry as (row, column, parameter). The last pattern, P, lists each pair once.
    pub free: Vec<(usize, usize, usize)>,
    pub inverse: bool,
}

pub struct CosanFit {
    pub estimates: Vec<f64>,
    /// NaN if the information is singular.
    pub covariance: Matrix,
    /// The parameters that the information cannot tell apart.
    pub confounded: Vec<usize>,
    pub implied: Matrix,
    pub chi_square: f64,
    pub converged: bool,
}

struct Fitting<'a> {
    patterns: &'a [Pattern],
    parameters: usize,
    sample: Matrix,
    factor: Cholesky,
    gls: bool,
    metric: Metric,
    /// At the point last evaluated: Sigma, the weight, and each free entry's two vectors and parameter.
    state: (Matrix, Matrix, [Matrix; 2], Vec<usize>),
}

impl Fitting<'_> {
    /// Sigma, and for each free entry the x and y in its derivative x y' + y x'.
    fn structure(&self, x: &[f64]) -> Option<(Matrix, [Matrix; 2], Vec<usize>)> {
        let last = self.patterns.len() - 1;
        let filled = |(index, pattern): (usize, &Pattern)| {
            let mut matrix = pattern.fixed.clone();
            for &(i, j, parameter) in &pattern.free {
                matrix[(i, j)] = x[parameter];
                (index == last).then(|| matrix[(j, i)] = x[parameter]);
            }
            if pattern.inverse { linalg::inverse(&matrix) } else { Some(matrix) }
        };
        let matrices: Vec<Matrix> = self.patterns.iter().enumerate().map(filled).collect::<Option<_>>()?;
        let mut left = vec![Matrix::identity(self.sample.nrows(), self.sample.nrows())];
        matrices[..last]
            .iter()
            .for_each(|f| left.push(linalg::product(left[left.len() - 1].as_ref(), f.as_ref())));
        let (mut inner, mut vectors, mut owners) = (Mat::new(), [Vec::new(), Vec::new()], Vec::new());
        for (t, pattern) in self.patterns.iter().enumerate().rev() {
            let outer = if t == last {
                matrices[t].clone()
            } else {
                linalg::sandwich(matrices[t].as_ref(), inner.as_ref())
            };
            let through = |t: usize, middle: &Matrix| linalg::product(left[t].as_ref(), middle.as_ref());
            let (xs, ys) = match (t == last, pattern.inverse) {
                (true, false) => (left[t].clone(), left[t].clone()),
                (true, true) => (-through(t, &outer), through(t, &outer)),
                (false, false) => (left[t].clone(), through(t + 1, &inner)),
                (false, true) => (-&left[t + 1], through(t, &outer)),
            };
            for &(i, j, parameter) in &pattern.free {
                vectors[0].extend(
                    xs.col_as_slice(i).iter().map(|x| if t == last && i == j { 0.5 * x } else { *x }),
                );
                vectors[1].extend(ys.col_as_slice(j));
                owners.push(parameter);
            }
            inner = outer;
        }
        let vectors = vectors.map(|cells| {
            faer::MatRef::from_column_major_slice(&cells, self.sample.nrows(), owners.len()).to_owned()
        });
        Some((inner, vectors, owners))
    }

    fn information(&self) -> Matrix {
        let (_, weight, [x, y], owners) = &self.state;
        let between = |a: &Matrix, b: &Matrix| {
            linalg::product(a.transpose(), linalg::product(weight.as_ref(), b.as_ref()).as_ref())
        };
        let (xx, yy, xy, mut information) =
            (between(x, x), between(y, y), between(x, y), Mat::zeros(self.parameters, self.parameters));
        for (a, b) in (0..owners.len()).flat_map(|b| (0..owners.len()).map(move |a| (a, b))) {
            information[(owners[a], owners[b])] += xx[(a, b)] * yy[(a, b)] + xy[(a, b)] * xy[(b, a)];
        }
        information
    }
}

impl Problem for Fitting<'_> {
    fn evaluate(&mut self, x: &[f64]) -> Result<Option<(f64, Vec<f64>)>> {
        let Some((sigma, vectors, owners)) = self.structure(x) else { return Ok(None) };
        let Some(factor) = (if self.gls { Some(self.factor.clone()) } else { Cholesky::new(sigma.clone()) })
        else {
            return Ok(None);
        };
        let (weight, gap) = (factor.inverse(), &sigma - &self.sample);
        let relative = linalg::product(weight.as_ref(), gap.as_ref());
        let value = match self.gls {
            true => 0.5 * linalg::trace_of_product(&relative, &relative),
            false => factor.log_determinant() - self.factor.log_determinant() - linalg::inner(&weight, &gap),
        };
        let (pulled, mut gradient) = (
            linalg::product(
                linalg::product(relative.as_ref(), weight.as_ref()).as_ref(),
                vectors[1].as_ref(),
            ),
            vec![0.0; x.len()],
        );
        owners.iter().enumerate().for_each(|(at, &parameter)| {
            gradient[parameter] += dot(vectors[0].col_as_slice(at), pulled.col_as_slice(at))
        });
        self.state = (sigma, weight, vectors, owners);
        Ok(Some((0.5 * value, gradient)))
    }

    fn constraints(&self, _: &[f64]) -> Vec<Constraint> {
        Vec::new()
    }

    fn refresh(&mut self, constraints: &[Constraint], damping: f64) -> Result<()> {
        let information = self.information();
        self.metric.refresh(|| Ok(information.clone()), constraints, damping)
    }

    fn precondition(&self, vector: &mut [f64]) {
        self.metric.apply(vector);
    }

    fn scales(&self) -> Vec<f64> {
        self.metric.scales.clone()
    }
}

/// Fits by ML or GLS. `starts` has NaN where the user gave none; `lost` rows come off n.
pub fn fit(
    patterns: &[Pattern],
    starts: &[f64],
    moments: &Moments,
    names: &[String],
    gls: bool,
    lost: f64,
) -> Result<CosanFit> {
    moments.factor(names)?;
    let (sample, n) =
        (linalg::scaled(&moments.cov, (moments.n - 1.0) / (moments.n - lost)), moments.n - lost);
    let factor = Cholesky::new(sample.clone())
        .ok_or_else(|| error!(Data, "the sample covariance matrix is not positive definite."))?;
    let (typical, last) = (
        linalg::diagonal(&sample).iter().map(|variance| variance.ln()).sum::<f64>() / sample.nrows() as f64,
        patterns.len() - 1,
    );
    let settings = Settings {
        tolerance: 1e-9,
        max_iterations: 500,
        refresh_every: 1,
        noise: 1e-14 * sample.nrows() as f64 * (1.0 + typical.abs()),
    };
    let state = (Mat::new(), Mat::new(), [Mat::new(), Mat::new()], Vec::new());
    let mut fitting =
        Fitting { patterns, parameters: starts.len(), sample, factor, gls, metric: Metric::default(), state };
    // A pattern says nothing of what its entries mean, so several starts are tried and the best kept.
    let (mut best, mut agreeing) = (None::<Minimum>, 0);
    for attempt in 0..20 {
        let (mut random, mut x) = (Random::new(attempt, 0), starts.to_vec());
        for (index, pattern) in patterns.iter().enumerate() {
            for &(i, j, parameter) in pattern.free.iter().filter(|entry| starts[entry.2].is_nan()) {
                let size = match (index == last, pattern.inverse, i == j) {
                    (true, inverse, true) => 0.5 * if inverse { -typical } else { typical }.exp(),
                    (true, _, false) => 0.0,
                    (false, true, false) => -0.3 * pattern.fixed[(i, i)].signum(),
                    (false, ..) => 0.7,
                };
                x[parameter] = size
                    * if attempt == 0 {
                        1.0
                    } else {
                        random.uniform(if attempt > 5 && index < last { -1.0 } else { 0.3 }, 1.7)
                    };
            }
        }
        let Some(found) = optimize::minimize(&mut fitting, x, settings)? else { continue };
        match &best {
            Some(best) if best.converged && (!found.converged || found.value > best.value - 1e-9) => {
                agreeing += usize::from(found.value < best.value + 1e-9)
            }
            Some(best) if !found.converged && found.value > best.value => {}
            _ => (best, agreeing) = (Some(found), 0),
        }
        if agreeing >= 2 {
            break;
        }
    }
    let best = best.ok_or_else(|| error!(Model, "the implied covariance matrix is not positive definite at any starting values. Give some with start=."))?;
    fitting.evaluate(&best.x)?;
    let (information, q) = (fitting.information(), starts.len());
    let confounded = linalg::dependent_columns(&information, 1e-10);
    let root = inverse_root(information, &[]).filter(|_| confounded.is_empty());
    let covariance = root.map_or_else(
        || Mat::full(q, q, f64::NAN),
        |root| linalg::scaled(&linalg::gram(root.as_ref()), n.recip()),
    );
    Ok(CosanFit {
        estimates: best.x,
        covariance,
        confounded,
        implied: fitting.state.0,
        chi_square: (2.0 * n * best.value).max(0.0),
        converged: best.converged,
    })
}
