//! The fit function of all groups, as a function of the free parameters.

use std::sync::Arc;

use pacm_core::linalg::{self, Matrix};
use pacm_core::optimize::{Constraint, Problem};
use pacm_core::sparse::Sparse;
use pacm_core::{Result, limits, runtime};
use pacm_model::paths::Paths;
use pacm_model::table::Status;
use pacm_model::{Op, Table};

use crate::derivative::Derivative;
use crate::loss::{State, Target};
use crate::metric::Metric;

/// One group's matrices and free parameters, which do not depend on the data.
#[derive(Clone)]
pub struct Group {
    pub paths: Paths,
    /// Sorted by parameter.
    pub derivatives: Vec<Derivative>,
}

impl Group {
    pub fn new(table: &Table, group: usize, paths: Paths) -> Self {
        let derivative = |(_, row): (usize, &pacm_model::Row)| {
            Some(Derivative::new(&paths, row.free()?, row.lhs, row.op, row.rhs))
        };
        let mut derivatives: Vec<Derivative> = table.rows_of(group).filter_map(derivative).collect();
        derivatives.sort_by_key(|derivative| derivative.parameter);
        Self { paths, derivatives }
    }

    pub fn all(table: &Table) -> Result<Arc<Vec<Self>>> {
        Ok(Arc::new(
            (0..table.groups())
                .map(|group| Ok(Self::new(table, group, Paths::new(table, group)?)))
                .collect::<Result<_>>()?,
        ))
    }
}

#[derive(Clone)]
pub struct Objective {
    pub table: Arc<Table>,
    pub groups: Arc<Vec<Group>>,
    pub targets: Arc<Vec<Target>>,
    /// Each group's weight in the fit function.
    pub weights: Vec<f64>,
    /// Every row's value where that is fixed or given; NaN where it is derived.
    pub base: Vec<f64>,
}

pub struct Point {
    pub value: f64,
    /// Each group's own, unweighted.
    pub parts: Vec<f64>,
    pub gradient: Vec<f64>,
    pub states: Vec<State>,
}

impl Objective {
    /// `lost` rows are taken from each group's count when weighting it.
    pub fn new(table: Arc<Table>, groups: Arc<Vec<Group>>, targets: Arc<Vec<Target>>, lost: f64) -> Self {
        let total: f64 = targets.iter().map(|target| target.n).sum();
        let value = |row: &pacm_model::Row| match (row.status, row.op) {
            (Status::Fixed, _) => row.value,
            (Status::Given, Op::Covary) => targets[row.group].cov[(row.lhs, row.rhs)],
            (Status::Given, _) => targets[row.group].mean.as_ref().map_or(0.0, |mean| mean[row.lhs]),
            _ => f64::NAN,
        };
        let (base, weights) = (
            table.rows.iter().map(value).collect(),
            targets.iter().map(|target| (target.n - lost) / total).collect(),
        );
        Self { table, groups, targets, weights, base }
    }

    pub fn parameters(&self) -> usize {
        self.table.free_rows.len()
    }

    pub fn total_n(&self) -> f64 {
        self.targets.iter().map(|target| target.n).sum()
    }

    /// A group's weight in the information.
    pub fn share(&self, group: usize) -> f64 {
        self.targets[group].n / self.total_n()
    }

    pub fn values(&self, x: &[f64]) -> Vec<f64> {
        self.table
            .rows
            .iter()
            .zip(&self.base)
            .map(|(row, &base)| row.free().map_or(base, |index| x[index]))
            .collect()
    }

    pub fn at(&self, x: &[f64], dense: bool) -> Result<Option<Point>> {
        let values = self.values(x);
        let mut point =
            Point { value: 0.0, parts: Vec::new(), gradient: vec![0.0; x.len()], states: Vec::new() };
        for ((group, target), weight) in self.groups.iter().zip(self.targets.iter()).zip(&self.weights) {
            let Some((value, state)) = target.evaluate(&group.paths, &values, dense)? else {
                return Ok(None);
            };
            state.slopes(target, &group.derivatives, |derivative, slope| {
                point.gradient[derivative.parameter] += weight * slope
            });
            point.value += weight * value;
            point.parts.push(value);
            point.states.push(state);
        }
        Ok(Some(point))
    }

    /// The lower triangle of the expected information for one row of data.
    pub fn information(&self, states: &[State]) -> Result<Matrix> {
        self.information_of(self.parameters(), states)
    }

    /// As [`Objective::information`], where the groups' derivatives cover only `q` parameters.
    pub fn information_of(&self, q: usize, states: &[State]) -> Result<Matrix> {
        limits::dense(q, q, "The information matrix", "Use method=\"wpacm\", which never forms it.")?;
        let mut information = linalg::zeros(q, q);
        for (index, (group, state)) in self.groups.iter().zip(states).enumerate() {
            let (curvature, share, derivatives) =
                (state.curvature(&self.targets[index]), self.share(index), &group.derivatives);
            if let Some(columns) = curvature.columns(derivatives) {
                let gram = linalg::gram(columns.as_ref());
                for (b, second) in derivatives.iter().enumerate() {
                    let lower = derivatives
                        .iter()
                        .zip(gram.col_as_slice(b))
                        .filter(|entry| entry.0.parameter >= second.parameter);
                    lower.for_each(|(first, value)| {
                        information[(first.parameter, second.parameter)] += share * value
                    });
                }
            }
            let mut runs = derivatives.chunk_by(|a, b| a.parameter == b.parameter).peekable();
            let (mut tasks, mut start) = (Vec::new(), 0);
            for (parameter, column) in information.col_iter_mut().enumerate() {
                if let Some(run) = runs.next_if(|run| run[0].parameter == parameter) {
                    tasks.push((column, run, &derivatives[start..]));
                    start += run.len();
                }
            }
            runtime::map_each(tasks, (derivatives.len() as f64).powi(2), |(column, run, later)| {
                let column = column.try_as_col_major_mut().expect("column-major").as_slice_mut();
                run.iter().for_each(|b| {
                    curvature.closed_form(b, later, |a, value| column[a.parameter] += share * value)
                });
                Ok(())
            })?;
        }
        Ok(information)
    }

    pub fn constraints(&self, x: &[f64]) -> Vec<Constraint> {
        let rows = &self.table.rows;
        let constraint = |rule: &pacm_model::table::Rule| {
            let (value, slopes) =
                rule.expr.differentiate(|row| rows[row].free().map_or(self.base[row], |index| x[index]));
            let gradient =
                slopes.into_iter().filter_map(|(row, slope)| Some((rows[row].free()?, slope))).collect();
            Constraint { value, gradient, inequality: rule.inequality }
        };
        self.table.constraints.iter().map(constraint).collect()
    }

    pub fn gradients_of(&self, x: &[f64], which: &[usize]) -> Vec<Sparse> {
        let all = self.constraints(x);
        which.iter().map(|&index| all[index].gradient.clone()).collect()
    }
}

/// A parameter that outgrows its start and its natural size by this factor is heading for infinity.
const RUNAWAY: f64 = 300.0;

/// An [`Objective`] as the optimiser sees it.
pub struct Descent<'a> {
    pub objective: &'a Objective,
    pub metric: Metric,
    pub states: Vec<State>,
    /// How far each parameter may go before it is taken to be running away.
    limits: Vec<f64>,
    current: Vec<f64>,
    /// Called if the first information is singular, to stop a model that cannot be identified.
    on_singular: &'a dyn Fn() -> Result<()>,
}

impl<'a> Descent<'a> {
    pub fn new(objective: &'a Objective, on_singular: &'a dyn Fn() -> Result<()>) -> Self {
        Self {
            objective,
            metric: Metric::default(),
            states: Vec::new(),
            limits: Vec::new(),
            current: Vec::new(),
            on_singular,
        }
    }

    /// Whether the steps ended only because the information vanished along a growing parameter.
    pub fn on_asymptote(&self) -> bool {
        self.metric.singular
            && self.current.iter().zip(&self.limits).any(|(x, limit)| x.abs() > 10.0 * limit / RUNAWAY)
    }
}

impl Problem for Descent<'_> {
    fn evaluate(&mut self, x: &[f64]) -> Result<Option<(f64, Vec<f64>)>> {
        Ok(self.objective.at(x, false)?.map(|point| {
            (self.states, self.current, self.metric.exact) = (point.states, x.to_vec(), false);
            (point.value, point.gradient)
        }))
    }

    fn constraints(&self, x: &[f64]) -> Vec<Constraint> {
        self.objective.constraints(x)
    }

    fn refresh(&mut self, constraints: &[Constraint], damping: f64) -> Result<()> {
        self.metric.refresh(|| self.objective.information(&self.states), constraints, damping)?;
        if self.limits.is_empty() {
            self.limits = self
                .metric
                .scales
                .iter()
                .zip(&self.current)
                .map(|(scale, x)| RUNAWAY * (scale + x.abs()))
                .collect();
            if self.metric.singular {
                (self.on_singular)()?;
            }
        }
        Ok(())
    }

    fn precondition(&self, vector: &mut [f64]) {
        self.metric.apply(vector);
    }

    fn scales(&self) -> Vec<f64> {
        self.metric.scales.clone()
    }

    fn diverging(&self, x: &[f64]) -> bool {
        x.iter().zip(&self.limits).any(|(x, limit)| x.abs() > *limit)
    }
}
