//! Minimisation under smooth constraints, by scoring steps with quasi-Newton corrections.
//!
//! A problem supplies a metric near its Hessian (the expected information, say). Limited-memory
//! BFGS corrects that metric, so convergence stays fast when the model fits badly or when the
//! metric is too dear to recompute. Constraints enter through a small dual quadratic programme.

use std::collections::VecDeque;

use faer::Mat;

use crate::kernels::{add_scaled, dot};
use crate::linalg::Cholesky;
use crate::sparse::{self, Sparse};
use crate::{Result, runtime};

/// `value == 0`, or `value >= 0` for an inequality.
#[derive(Clone)]
pub struct Constraint {
    pub value: f64,
    pub gradient: Sparse,
    pub inequality: bool,
}

impl Constraint {
    pub fn violation(&self) -> f64 {
        match self.value {
            value if value.is_nan() => f64::INFINITY,
            value if self.inequality => (-value).max(0.0),
            value => value.abs(),
        }
    }
}

pub trait Problem {
    /// The value and gradient at `x`, or nothing where the function is not defined.
    fn evaluate(&mut self, x: &[f64]) -> Result<Option<(f64, Vec<f64>)>>;
    fn constraints(&self, x: &[f64]) -> Vec<Constraint>;
    /// Recomputes the metric at the point last evaluated, with its diagonal raised by `damping`.
    fn refresh(&mut self, constraints: &[Constraint], damping: f64) -> Result<()>;
    /// Applies the inverse of the metric.
    fn precondition(&self, vector: &mut [f64]);
    /// The size against which a change in each parameter is judged.
    fn scales(&self) -> Vec<f64>;
    /// Whether the iterates are running off to infinity.
    fn diverging(&self, _x: &[f64]) -> bool {
        false
    }
}

#[derive(Clone, Copy)]
pub struct Settings {
    /// The largest relative step at convergence.
    pub tolerance: f64,
    pub max_iterations: usize,
    /// Iterations between recomputations of the metric.
    pub refresh_every: usize,
    /// The rounding error of the function's value.
    pub noise: f64,
}

#[derive(Clone)]
pub struct Minimum {
    pub x: Vec<f64>,
    pub value: f64,
    pub converged: bool,
    pub iterations: usize,
    /// The constraints that bind at `x`.
    pub active: Vec<usize>,
    /// The constraints that `x` fails to meet.
    pub violated: Vec<usize>,
}

const MEMORY: usize = 12;

/// Recent steps, each with its change in gradient and the reciprocal of their product.
#[derive(Default)]
struct History(VecDeque<(Vec<f64>, Vec<f64>, f64)>);

impl History {
    fn apply(&self, problem: &impl Problem, mut vector: Vec<f64>) -> Vec<f64> {
        let mut shares = Vec::with_capacity(self.0.len());
        for (step, change, scale) in self.0.iter().rev() {
            shares.push(scale * dot(step, &vector));
            add_scaled(&mut vector, -shares[shares.len() - 1], change);
        }
        problem.precondition(&mut vector);
        for ((step, change, scale), share) in self.0.iter().zip(shares.iter().rev()) {
            let correction = share - scale * dot(change, &vector);
            add_scaled(&mut vector, correction, step);
        }
        vector
    }

    fn record(&mut self, step: Vec<f64>, change: Vec<f64>, predicted: f64) {
        let curvature = dot(&step, &change);
        if curvature > 1e-4 * predicted.abs() && curvature > 0.0 {
            self.0.push_back((step, change, curvature.recip()));
            if self.0.len() > MEMORY {
                self.0.pop_front();
            }
        }
    }
}

/// The solution of one quadratic programme.
#[derive(Default)]
struct Step {
    direction: Vec<f64>,
    active: Vec<usize>,
    multipliers: Vec<f64>,
    /// The inverse metric times each active constraint's gradient, and the factor of their products.
    images: Vec<Vec<f64>>,
    products: Option<Cholesky>,
}

impl Step {
    fn solve(
        problem: &impl Problem,
        history: &History,
        gradient: &[f64],
        constraints: &[Constraint],
    ) -> Self {
        let free = history.apply(problem, gradient.iter().map(|g| -g).collect());
        let image =
            |c: usize| history.apply(problem, sparse::to_dense(&constraints[c].gradient, gradient.len()));
        let usable = |c: &usize| constraints[*c].gradient.iter().any(|entry| entry.1 != 0.0);
        let active: Vec<usize> =
            (0..constraints.len()).filter(usable).filter(|&c| !constraints[c].inequality).collect();
        let mut step = Self { images: active.iter().map(|&c| image(c)).collect(), active, ..Self::default() };
        for round in 0..4 * constraints.len() + 1 {
            let m = step.active.len();
            let product = |i: usize, j: usize| {
                // The ridge lets redundant constraints through.
                sparse::dot(&constraints[step.active[i]].gradient, &step.images[j])
                    * if i == j { 1.0 + 1e-11 } else { 1.0 }
            };
            step.products = Cholesky::new(Mat::from_fn(m, m, product));
            step.direction.clone_from(&free);
            let predicted = |c: usize, direction: &[f64]| {
                constraints[c].value + sparse::dot(&constraints[c].gradient, direction)
            };
            let gaps = step.active.iter().map(|&c| predicted(c, &free)).collect();
            let mut direction = free.clone();
            step.multipliers = step.close_gaps(gaps, &mut direction);
            step.direction = direction;
            if round == 4 * constraints.len() {
                break;
            }
            let releasing =
                (0..m).filter(|&i| constraints[step.active[i]].inequality && step.multipliers[i] < 0.0);
            if let Some(i) = releasing.min_by(|&a, &b| step.multipliers[a].total_cmp(&step.multipliers[b])) {
                step.active.remove(i);
                step.images.remove(i);
                continue;
            }
            let idle = (0..constraints.len())
                .filter(usable)
                .filter(|c| constraints[*c].inequality && !step.active.contains(c));
            let broken = idle.map(|c| (c, predicted(c, &step.direction))).filter(|entry| entry.1 < -1e-14);
            let Some((c, _)) = broken.min_by(|a, b| a.1.total_cmp(&b.1)) else { break };
            step.active.push(c);
            step.images.push(image(c));
        }
        step
    }

    /// Moves `x` as little as the metric allows to cancel the active constraints' `gaps`.
    fn close_gaps(&self, mut gaps: Vec<f64>, x: &mut [f64]) -> Vec<f64> {
        let Some(products) = &self.products else { return vec![0.0; gaps.len()] };
        gaps.iter_mut().for_each(|gap| *gap = -*gap);
        products.solve_in_place(&mut gaps);
        gaps.iter().zip(&self.images).for_each(|(&multiplier, image)| add_scaled(x, multiplier, image));
        gaps
    }

    fn lagrangian_gradient(&self, gradient: &[f64], constraints: &[Constraint]) -> Vec<f64> {
        let mut total = gradient.to_vec();
        for (&c, multiplier) in self.active.iter().zip(&self.multipliers) {
            constraints[c].gradient.iter().for_each(|&(i, slope)| total[i] -= multiplier * slope);
        }
        total
    }
}

struct Point {
    x: Vec<f64>,
    value: f64,
    gradient: Vec<f64>,
    constraints: Vec<Constraint>,
}

impl Point {
    fn at(problem: &mut impl Problem, x: Vec<f64>) -> Result<Option<Self>> {
        let sound =
            |(value, gradient): &(f64, Vec<f64>)| value.is_finite() && gradient.iter().all(|g| g.is_finite());
        let found = problem.evaluate(&x)?.filter(sound);
        Ok(found.map(|(value, gradient)| Self { constraints: problem.constraints(&x), x, value, gradient }))
    }

    fn penalty(&self, prices: &[f64]) -> f64 {
        self.constraints.iter().zip(prices).map(|(constraint, price)| price * constraint.violation()).sum()
    }
}

/// Backtracks along `step` until the penalised value falls enough.
fn search(
    problem: &mut impl Problem,
    from: &Point,
    step: &Step,
    prices: &[f64],
    noise: f64,
) -> Result<Option<(Point, f64)>> {
    let start = from.value + from.penalty(prices);
    let slope = (dot(&from.gradient, &step.direction) - from.penalty(prices)).min(0.0);
    let mut length = 1.0;
    while length > 1e-7 {
        runtime::checkpoint()?;
        let mut x = from.x.clone();
        add_scaled(&mut x, length, &step.direction);
        if !step.active.is_empty() {
            // Bends the step along curved constraints, which would otherwise veto a good one.
            let now = problem.constraints(&x);
            let gaps: Vec<f64> = step
                .active
                .iter()
                .map(|&c| now[c].value - (1.0 - length) * from.constraints[c].value)
                .collect();
            let mut bent = x.clone();
            step.close_gaps(gaps, &mut bent);
            let total = |constraints: &[Constraint]| {
                constraints.iter().zip(prices).map(|(c, price)| price * c.violation()).sum::<f64>()
            };
            if total(&problem.constraints(&bent)) < total(&now) {
                x = bent;
            }
        }
        let Some(trial) = Point::at(problem, x)? else {
            length *= 0.3;
            continue;
        };
        let rise = trial.value + trial.penalty(prices) - start;
        if rise <= 1e-4 * length * slope + noise {
            return Ok(Some((trial, length)));
        }
        let vertex = -slope * length / (2.0 * (rise - length * slope));
        length *= if vertex.is_finite() { vertex.clamp(0.1, 0.5) } else { 0.1 };
    }
    Ok(None)
}

/// Minimises from `start`; nothing if the function is not defined there. The point returned is the
/// one that the problem evaluated last.
pub fn minimize(problem: &mut impl Problem, start: Vec<f64>, settings: Settings) -> Result<Option<Minimum>> {
    let Some(mut point) = Point::at(problem, start)? else { return Ok(None) };
    let (mut history, mut prices) = (History::default(), vec![0.0_f64; point.constraints.len()]);
    let (mut damping, mut age, mut stalls, mut iterations) = (0.0_f64, usize::MAX, 0, 0);
    let (mut scales, mut smallest) = (Vec::new(), f64::INFINITY);
    let (converged, active) = loop {
        if age >= settings.refresh_every {
            problem.refresh(&point.constraints, damping)?;
            age = 0;
            if scales.is_empty() {
                scales = problem.scales();
            }
        }
        let step = Step::solve(problem, &history, &point.gradient, &point.constraints);
        let relative = |i: usize| step.direction[i].abs() / (scales[i] + point.x[i].abs());
        let size = (0..point.x.len())
            .map(relative)
            .fold(0.0, |a: f64, b| if b.is_nan() { f64::INFINITY } else { a.max(b) });
        let before = step.lagrangian_gradient(&point.gradient, &point.constraints);
        let decrease = -dot(&before, &step.direction);
        // Rounding can keep the steps of an ill-conditioned problem from getting any smaller.
        stalls = if decrease.abs() < settings.noise && size > 0.5 * smallest { stalls + 1 } else { 0 };
        smallest = smallest.min(size);
        if size < settings.tolerance || (stalls >= 5 && size < 1e-5) {
            if damping == 0.0 {
                break (true, step.active);
            }
            (damping, age) = (0.0, usize::MAX);
            iterations += 1;
            continue;
        }
        if iterations >= settings.max_iterations || stalls >= 40 || problem.diverging(&point.x) {
            break (false, step.active);
        }
        iterations += 1;
        for (&c, multiplier) in step.active.iter().zip(&step.multipliers) {
            prices[c] = (2.0 * multiplier.abs()).max(0.5 * prices[c]);
        }
        let Some((next, length)) = search(problem, &point, &step, &prices, settings.noise)? else {
            problem.evaluate(&point.x)?;
            if history.0.is_empty() && age == 0 {
                if damping > 1e3 {
                    break (false, step.active);
                }
                damping = (damping * 100.0).max(1e-4);
            }
            (history, age) = (History::default(), usize::MAX);
            continue;
        };
        age += 1;
        if length < 0.1 {
            (history, age, damping) = (History::default(), usize::MAX, (damping * 10.0).clamp(1e-6, 1.0));
        } else {
            damping = if length < 1.0 {
                damping
            } else if damping > 1e-6 {
                damping / 10.0
            } else {
                0.0
            };
            // Curvature seen during a long move says little about the place where it ends.
            if size * length < 0.2 || settings.refresh_every > 1 {
                let mut change = step.lagrangian_gradient(&next.gradient, &next.constraints);
                add_scaled(&mut change, -1.0, &before);
                let moved = next.x.iter().zip(&point.x).map(|(new, old)| new - old).collect();
                history.record(moved, change, length * length * decrease);
            } else {
                history = History::default();
            }
        }
        point = next;
    };
    let unmet = |&c: &usize| {
        let constraint = &point.constraints[c];
        let reach: f64 =
            constraint.gradient.iter().map(|&(i, slope)| slope.abs() * (scales[i] + point.x[i].abs())).sum();
        constraint.violation() > 1e-6 * reach + 1e-13 || constraint.value.is_nan()
    };
    let violated: Vec<usize> = (0..point.constraints.len()).filter(unmet).collect();
    let converged = converged && violated.is_empty();
    Ok(Some(Minimum { x: point.x, value: point.value, converged, iterations, active, violated }))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The distance from (2, 1), on the unit circle, with the second coordinate at least `floor`.
    struct Circle {
        floor: f64,
    }

    impl Problem for Circle {
        fn evaluate(&mut self, x: &[f64]) -> Result<Option<(f64, Vec<f64>)>> {
            let gap = vec![x[0] - 2.0, x[1] - 1.0];
            Ok(Some((0.5 * dot(&gap, &gap), gap)))
        }
        fn constraints(&self, x: &[f64]) -> Vec<Constraint> {
            vec![
                Constraint {
                    value: dot(x, x) - 1.0,
                    gradient: vec![(0, 2.0 * x[0]), (1, 2.0 * x[1])],
                    inequality: false,
                },
                Constraint { value: x[1] - self.floor, gradient: vec![(1, 1.0)], inequality: true },
            ]
        }
        fn refresh(&mut self, _: &[Constraint], _: f64) -> Result<()> {
            Ok(())
        }
        fn precondition(&self, _: &mut [f64]) {}
        fn scales(&self) -> Vec<f64> {
            vec![1.0; 2]
        }
    }

    #[test]
    fn curved_and_one_sided_constraints_are_met() {
        let settings = Settings { tolerance: 1e-10, max_iterations: 100, refresh_every: 1, noise: 1e-14 };
        for (floor, wanted) in [(0.0, [2.0 / 5f64.sqrt(), 1.0 / 5f64.sqrt()]), (0.8, [0.6, 0.8])] {
            let found = minimize(&mut Circle { floor }, vec![3.0, -2.0], settings).unwrap().unwrap();
            assert!(found.converged);
            assert!((found.x[0] - wanted[0]).abs() < 1e-8 && (found.x[1] - wanted[1]).abs() < 1e-8);
        }
        assert!(!minimize(&mut Circle { floor: 2.0 }, vec![3.0, -2.0], settings).unwrap().unwrap().converged);
    }
}
