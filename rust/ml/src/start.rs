//! Starting values, in the manner of weighted PACM: loadings block by block, the constructs'
//! correlations in closed form, then regressions on those.

use faer::Mat;
use pacm_core::kernels::{add_scaled, dot, update};
use pacm_core::linalg::{self, Cholesky, Matrix};
use pacm_core::sketch::Sketch;
use pacm_model::graph::strong_components;
use pacm_model::{Op, Row, Table};

use crate::derivative::{Role, basis};
use crate::loss::weighted::Moment;
use crate::loss::{Loss, Target};
use crate::objective::Objective;

/// Rough correlations among all variables, the latent ones included.
struct Guess<'a> {
    table: &'a Table,
    target: &'a Target,
    /// One column for each latent variable.
    latent: Matrix,
    /// Each variable's standard deviation; a latent one's may be negative.
    sd: Vec<f64>,
    /// The arrows into each variable, as (row, cause).
    causes: Vec<Vec<(usize, usize)>>,
    /// Standardised values by row.
    standardized: Vec<f64>,
    /// Each variable's unexplained share of variance.
    left: Vec<f64>,
}

impl<'a> Guess<'a> {
    fn new(table: &'a Table, group: usize, target: &'a Target) -> Self {
        let (count, p) = (table.names.len(), table.observed);
        let mut causes = vec![Vec::new(); count];
        let arrows = table
            .rows_of(group)
            .filter(|entry| !entry.1.is_absent())
            .filter_map(|(index, row)| Some((index, row.arrow()?)));
        arrows.for_each(|(index, (outcome, cause))| causes[outcome].push((index, cause)));
        let sd =
            target.variances.iter().map(|variance| variance.sqrt()).chain((p..count).map(|_| 1.0)).collect();
        let latent = Mat::from_fn(count, count - p, |v, m| f64::from(v == p + m));
        Self {
            table,
            target,
            latent,
            sd,
            causes,
            standardized: vec![f64::NAN; table.rows.len()],
            left: vec![1.0; count],
        }
    }

    fn correlation(&self, a: usize, b: usize) -> f64 {
        match a.max(b).checked_sub(self.table.observed) {
            Some(latent) => self.latent[(a.min(b), latent)],
            None => Some(self.target.cov[(a, b)] / (self.sd[a] * self.sd[b]))
                .filter(|r| !r.is_nan())
                .unwrap_or(0.0),
        }
    }

    /// Adds `weight` times each variable's correlation with `v`.
    fn add_correlations(&self, sums: &mut [f64], weight: f64, v: usize) {
        let known = if v < self.table.observed { self.table.observed } else { 0 };
        if known > 0 {
            let (cells, scale) = (self.target.cov.col_as_slice(v), weight / self.sd[v]);
            update(&mut sums[..known], &cells[..known], &self.sd[..known], |sum, cell, sd| {
                let term = scale * cell / sd;
                sum + if term.is_nan() { 0.0 } else { term }
            });
        }
        (known..sums.len()).for_each(|other| sums[other] += weight * self.correlation(other, v));
    }

    /// Estimates each latent variable from its indicators, lower orders first.
    fn measure(&mut self) {
        let (table, p) = (self.table, self.table.observed);
        let mut effects = vec![[Vec::new(), Vec::new()]; table.names.len() - p];
        for (outcome, &(row, cause)) in self
            .causes
            .iter()
            .enumerate()
            .flat_map(|(v, causes)| causes.iter().map(move |cause| (v, cause)))
            .filter(|entry| entry.1.1 >= p)
        {
            effects[cause - p][usize::from(table.rows[row].op != Op::Measure)].push((row, outcome));
        }
        let indicators: Vec<Vec<(usize, usize)>> = effects
            .into_iter()
            .map(|[measured, other]| if measured.is_empty() { other } else { measured })
            .collect();
        let below: Vec<Vec<usize>> = indicators
            .iter()
            .map(|list| list.iter().filter_map(|entry| entry.1.checked_sub(p)).collect())
            .collect();
        for latent in strong_components(&below).concat() {
            let factors = |v: usize| {
                self.causes[v].iter().filter(|cause| table.rows[cause.0].op == Op::Measure).count().max(1)
            };
            let mut own: Vec<(usize, usize)> =
                indicators[latent].iter().copied().filter(|entry| factors(entry.1) == 1).collect();
            if own.len() < 2 {
                own.clone_from(&indicators[latent]);
            }
            own.sort_unstable();
            let mut loadings = match own[..] {
                [] => continue,
                [(_, only)] => vec![if only < p { 0.95 } else { 0.7 }],
                _ => self.factor(&own),
            };
            let (mass, mut column) = (dot(&loadings, &loadings), vec![0.0; table.names.len()]);
            for (&(_, v), &loading) in own.iter().zip(&loadings) {
                self.add_correlations(&mut column, loading / mass, v);
            }
            loadings
                .iter_mut()
                .zip(&own)
                .for_each(|(loading, entry)| *loading /= (factors(entry.1) as f64).sqrt());
            own.iter()
                .zip(&loadings)
                .for_each(|(&(row, v), &loading)| (column[v], self.standardized[row]) = (loading, loading));
            for (other, value) in column.into_iter().enumerate().filter(|entry| entry.0 != p + latent) {
                self.latent[(other, latent)] = value.clamp(-0.97, 0.97);
                other
                    .checked_sub(p)
                    .into_iter()
                    .for_each(|m| self.latent[(p + latent, m)] = value.clamp(-0.97, 0.97));
            }
        }
    }

    /// One factor for a block, by a few rounds of least squares from its leading eigenvector.
    fn factor(&self, own: &[(usize, usize)]) -> Vec<f64> {
        let r = Mat::from_fn(own.len(), own.len(), |i, j| self.correlation(own[i].1, own[j].1));
        let mut loadings = Sketch::Exact(r.clone()).leading_loadings();
        for _ in 0..4 {
            for i in 0..own.len() {
                let fitted = (dot(r.col_as_slice(i), &loadings) - loadings[i])
                    / (dot(&loadings, &loadings) - loadings[i].powi(2)).max(1e-3);
                loadings[i] = fitted.abs().clamp(0.03, 0.95).copysign(fitted);
            }
        }
        let sign = loadings[0].signum();
        loadings.iter().map(|loading| loading * sign).collect()
    }

    /// Fits the arrows that measurement did not. Within a loop OLS overstates them, so those are halved.
    fn regress(&mut self) {
        let parents: Vec<Vec<usize>> =
            self.causes.iter().map(|causes| causes.iter().map(|cause| cause.1).collect()).collect();
        let mut block = vec![0; parents.len()];
        strong_components(&parents)
            .iter()
            .enumerate()
            .for_each(|(index, members)| members.iter().for_each(|&v| block[v] = index));
        for (outcome, causes) in self.causes.iter().enumerate().filter(|entry| !entry.1.is_empty()) {
            let among = |i: usize, j: usize| self.correlation(causes[i].1, causes[j].1);
            let with: Vec<f64> = causes.iter().map(|cause| self.correlation(cause.1, outcome)).collect();
            let mut slopes: Vec<f64> = causes.iter().map(|cause| self.standardized[cause.0]).collect();
            let measured = slopes.iter().all(|slope| !slope.is_nan());
            if !measured {
                let ridged = |ridge: f64| {
                    Cholesky::regular(Mat::from_fn(with.len(), with.len(), |i, j| {
                        among(i, j) + ridge * f64::from(i == j)
                    }))
                };
                let latent = causes.iter().any(|cause| self.table.is_latent(cause.1));
                let fitted = [if latent { 0.02 } else { 0.0 }, 0.3, 3.0]
                    .into_iter()
                    .find_map(ridged)
                    .map_or(vec![0.1; with.len()], |factor| factor.solve_vector(&with));
                slopes.iter_mut().zip(fitted).zip(causes).for_each(|((slope, fitted), cause)| {
                    *slope = if block[cause.1] == block[outcome] { 0.5 * fitted } else { fitted }
                });
            }
            let explained = if measured { dot(&slopes, &slopes) } else { dot(&slopes, &with) };
            self.left[outcome] = (1.0 - explained).clamp(0.05, 1.0);
            causes.iter().zip(slopes).for_each(|(cause, slope)| self.standardized[cause.0] = slope);
        }
    }

    /// Gives each latent variable the scale that its fixed parameters suggest.
    fn rescale(&mut self, group: usize) {
        let (table, p) = (self.table, self.table.observed);
        let mut fixed: Vec<Vec<usize>> = vec![Vec::new(); table.names.len() - p];
        for (index, row) in
            table.rows_of(group).filter(|entry| entry.1.fixed().is_some_and(|value| value != 0.0))
        {
            let ends =
                row.arrow().map_or([row.is_variance().then_some(row.lhs), None], |(outcome, cause)| {
                    [Some(outcome), Some(cause)]
                });
            ends.into_iter().flatten().filter(|&v| v >= p).for_each(|v| fixed[v - p].push(index));
        }
        let outcomes: Vec<Vec<usize>> = fixed
            .iter()
            .map(|rows| rows.iter().filter_map(|&row| table.rows[row].arrow()?.0.checked_sub(p)).collect())
            .collect();
        for latent in strong_components(&outcomes).concat() {
            let (v, rows) = (latent + p, || fixed[latent].iter().map(|&index| (index, &table.rows[index])));
            let outgoing = rows().filter_map(|(index, row)| {
                row.arrow()
                    .filter(|arrow| arrow.1 == v)
                    .map(|arrow| (row.value / self.sd[arrow.0], self.standardized[index]))
            });
            let (cross, squares) = outgoing.fold((0.0, 0.0), |sums, (per_unit, slope)| {
                (sums.0 + per_unit * slope.abs().max(0.03).copysign(slope), sums.1 + per_unit * per_unit)
            });
            let variance = rows()
                .find(|entry| entry.1.is_variance() && entry.1.value > 0.0)
                .map(|entry| (entry.1.value / self.left[v]).sqrt());
            let incoming = rows().find_map(|(index, row)| {
                row.arrow().map(|arrow| row.value * self.sd[arrow.1] / self.standardized[index])
            });
            let typical = self
                .causes
                .iter()
                .enumerate()
                .find(|entry| entry.1.iter().any(|cause| cause.1 == v))
                .map(|entry| 0.7 * self.sd[entry.0]);
            let choices =
                [variance.map(|sd| sd.copysign(cross + 1e-300)), Some(cross / squares), incoming, typical];
            self.sd[v] = choices.into_iter().flatten().find(|sd| sd.is_finite() && *sd != 0.0).unwrap_or(1.0);
        }
    }

    fn value(&self, index: usize, row: &Row, caution: f64) -> f64 {
        let uncaused = |v: usize| self.causes[v].is_empty();
        match (row.arrow(), row.op) {
            (Some((outcome, cause)), _) => self.standardized[index] * self.sd[outcome] / self.sd[cause],
            (_, Op::Covary) if row.lhs == row.rhs => {
                self.sd[row.lhs].powi(2) * (self.left[row.lhs] + caution * (1.0 - self.left[row.lhs]))
            }
            (_, Op::Covary) if uncaused(row.lhs) && uncaused(row.rhs) => {
                (1.0 - caution) * self.correlation(row.lhs, row.rhs) * self.sd[row.lhs] * self.sd[row.rhs]
            }
            (_, Op::Scale) => 1.0,
            (_, Op::Threshold) => match &self.target.loss {
                Loss::Weighted(weighted) => weighted
                    .statistics
                    .moments
                    .iter()
                    .position(|&moment| moment == Moment::Threshold(row.lhs, row.rhs))
                    .map_or(0.0, |at| weighted.statistics.values[at]),
                _ => 0.0,
            },
            _ => 0.0,
        }
    }
}

/// Starting values from the data. `caution`, from 0 to 1, trades fit for a safely positive definite Sigma.
pub fn estimate(objective: &Objective, caution: f64) -> Vec<f64> {
    let table = &objective.table;
    let mut sums = vec![(0.0, 0.0); objective.parameters()];
    for (group, target) in objective.targets.iter().enumerate() {
        let mut guess = Guess::new(table, group, target);
        guess.measure();
        guess.regress();
        guess.rescale(group);
        for (free, value) in table
            .rows_of(group)
            .filter_map(|(index, row)| Some((row.free()?, guess.value(index, row, caution))))
        {
            sums[free] = (sums[free].0 + if value.is_finite() { value } else { 0.1 }, sums[free].1 + 1.0);
        }
    }
    sums.iter().map(|(sum, count)| sum / count).collect()
}

/// Sets the intercepts by least squares. The means are linear in them, and a poor start there would
/// throw the covariances far off.
pub fn fit_means(objective: &Objective, x: &mut [f64]) {
    let table = &objective.table;
    let intercepts: Vec<usize> =
        (0..x.len()).filter(|&free| table.rows[table.free_rows[free]].op == Op::Intercept).collect();
    if intercepts.is_empty() {
        return;
    }
    let mut values = objective.values(x);
    values.iter_mut().filter(|value| value.is_nan()).for_each(|value| *value = 0.5);
    let (mut normal, mut right) =
        (Matrix::zeros(intercepts.len(), intercepts.len()), vec![0.0; intercepts.len()]);
    for (group, target) in objective.groups.iter().zip(objective.targets.iter()) {
        let (Some(matrices), Some(mean)) = (group.paths.matrices(&values), &target.mean) else { return };
        let (basis, scale): (Matrix, Vec<f64>) =
            (basis(&matrices), target.variances.iter().map(|variance| variance.sqrt().recip()).collect());
        let mut design = Mat::zeros(scale.len(), intercepts.len());
        for derivative in group.derivatives.iter().filter(|derivative| derivative.role == Role::Intercept) {
            let column =
                design.col_as_slice_mut(intercepts.binary_search(&derivative.parameter).unwrap_or(0));
            pacm_core::kernels::update(column, basis.col_as_slice(derivative.x), &scale, |sum, x, scale| {
                sum + x * scale
            });
        }
        let gaps: Vec<f64> = mean
            .iter()
            .zip(matrices.mean())
            .zip(&scale)
            .map(|((sample, implied), scale)| (sample - implied) * scale)
            .collect();
        linalg::add_gram_lower(normal.as_mut(), 1.0, design.as_ref());
        add_scaled(&mut right, 1.0, &linalg::transpose_times(&design, &gaps));
    }
    (0..right.len()).for_each(|i| normal[(i, i)] += 1e-13 * normal[(i, i)] + 1e-300);
    if let Some(factor) = Cholesky::new(normal) {
        intercepts.iter().zip(factor.solve_vector(&right)).for_each(|(&free, step)| x[free] += step);
    }
}
