//! The four estimators, as one set of moment conditions.
//!
//! Each coefficient has an estimating equation: a weighted sum of covariances between a linear form
//! in the instruments and an equation's residual. The estimators differ only in forms and weights.

use nalgebra::{DMatrix, DVector};
use pacm_core::sparse::{Components, Sparse, bilinear};
use pacm_core::{Error, Result, bail, error, limits, runtime};
use pacm_model::Table;
use pacm_model::table::Rule;
use rustc_hash::FxHashMap;

use crate::estimator::Estimator;
use crate::projection::{Covariance, project};
use crate::restricted::{self, Failure};
use crate::system::{Equation, System};

/// `weight * cov(forms[form], residual of equation)`.
#[derive(Clone, Copy)]
pub struct Term {
    pub equation: usize,
    pub weight: f64,
    pub form: usize,
}

#[derive(Clone)]
pub struct Solved {
    /// The first step alone, if its residual covariances could not weight a second.
    pub estimator: Estimator,
    pub coefficients: Vec<f64>,
    pub forms: Vec<Sparse>,
    /// Each coefficient's estimating equation.
    pub terms: Vec<Vec<Term>>,
    /// The inverse normal matrix, as diagonal blocks with their coefficients.
    pub inverse: Vec<(Vec<usize>, DMatrix<f64>)>,
    /// Each equation's residual degrees of freedom.
    pub df: Vec<f64>,
    /// Each equation's residual, as a form in the variables, after the first step and in the end.
    pub first_residuals: Vec<Sparse>,
    pub residuals: Vec<Sparse>,
    pub restrictions: usize,
}

impl Solved {
    /// The covariance of two residuals, divided by the geometric mean of their degrees of freedom.
    pub fn corrected(&self, residuals: &[Sparse], (g, h): (usize, usize), cov: Covariance, n: f64) -> f64 {
        bilinear(&residuals[g], &residuals[h], cov) * (n - 1.0) / (self.df[g] * self.df[h]).sqrt()
    }
}

/// A system, the restrictions on its coefficients, and the covariances to fit.
pub struct Task<'a> {
    pub table: &'a Table,
    pub system: &'a System,
    pub rules: &'a [Rule],
    pub cov: Covariance<'a>,
    pub n: f64,
}

/// Whether some rule ties the coefficients of two equations.
pub fn restricted_across(table: &Table, rules: &[Rule]) -> bool {
    rules.iter().any(|rule| {
        let mut outcomes = rule
            .expr
            .inputs()
            .filter(|&row| !table.rows[row].is_absent())
            .filter_map(|row| table.rows[row].arrow())
            .map(|arrow| arrow.0);
        outcomes.next().is_some_and(|first| outcomes.any(|other| other != first))
    })
}

impl Task<'_> {
    pub fn solve(&self, estimator: Estimator) -> Result<Solved> {
        let (equations, owners) = (&self.system.equations, self.system.owners());
        let mut forms = Vec::with_capacity(owners.len());
        for equation in equations {
            let endogenous: Vec<usize> =
                equation.endogenous().filter(|_| estimator.is_instrumented()).collect();
            let mut fitted = if endogenous.is_empty() {
                Vec::new()
            } else {
                project(self.table, self.cov, &equation.instruments, &endogenous)?
            }
            .into_iter();
            forms.extend(equation.regressors.iter().map(|&x| {
                if endogenous.contains(&x) { fitted.next().unwrap_or_default() } else { vec![(x, 1.0)] }
            }));
        }
        let terms = owners
            .iter()
            .enumerate()
            .map(|(form, &equation)| vec![Term { equation, weight: 1.0, form }])
            .collect();
        let first_step = if estimator.is_instrumented() { Estimator::TwoStage } else { Estimator::Ols };
        let first = self.fit(first_step, forms, terms, &vec![1.0; equations.len()])?;
        if !estimator.is_joint() {
            return Ok(first);
        }
        let count = equations.len();
        limits::dense(3 * owners.len(), owners.len(), "The joint normal equations", "Use OLS or 2SLS.")?;
        let sigma = DMatrix::from_fn(count, count, |g, h| {
            first.corrected(&first.residuals, (g, h), self.cov, self.n)
        });
        let sd = sigma.diagonal().map(f64::sqrt);
        let varies = (0..count)
            .all(|g| sigma[(g, g)] > 1e-12 * (self.cov)(equations[g].outcome, equations[g].outcome));
        let factor = sigma
            .component_div(&(&sd * sd.transpose()))
            .cholesky()
            .filter(|factor| varies && factor.l_dirty().diagonal().min() > 1e-6);
        let Some(factor) = factor else { return Ok(first) };
        let precision = factor.inverse().component_div(&(&sd * sd.transpose()));
        let common = equations.iter().all(|equation| equation.instruments == equations[0].instruments);
        let (forms, terms) = if common || estimator == Estimator::Sur {
            let spread = |(form, &g): (usize, &usize)| {
                (0..count).map(|equation| Term { equation, weight: precision[(g, equation)], form }).collect()
            };
            (first.forms, owners.iter().enumerate().map(spread).collect())
        } else {
            self.moment_weights(&sigma)?
        };
        let joint = self.fit(estimator, forms, terms, sd.as_slice())?;
        Ok(Solved { first_residuals: first.residuals, ..joint })
    }

    /// 3SLS as GMM. The textbook formula is inconsistent when equations have different instruments.
    fn moment_weights(&self, sigma: &DMatrix<f64>) -> Result<(Vec<Sparse>, Vec<Vec<Term>>)> {
        const MANY_MOMENTS: usize = 300;
        let (equations, cov) = (&self.system.equations, self.cov);
        let crowded =
            equations.iter().map(|equation| equation.instruments.len()).sum::<usize>() > MANY_MOMENTS;
        let instruments = |equation: &Equation| {
            if crowded && equation.endogenous().next().is_none() {
                equation.regressors.clone()
            } else {
                equation.instruments.clone()
            }
        };
        let moments: Vec<(usize, usize)> = equations
            .iter()
            .enumerate()
            .flat_map(|(g, equation)| instruments(equation).into_iter().map(move |z| (g, z)))
            .collect();
        let m = moments.len();
        limits::dense(4 * m, m, "The weights of 3SLS", "Use 2SLS.")?;
        let entry = |a: (usize, usize), b: (usize, usize)| sigma[(a.0, b.0)] * cov(a.1, b.1);
        let sd: Vec<f64> = moments.iter().map(|&moment| entry(moment, moment).sqrt()).collect();
        let weights = restricted::invert(&DMatrix::from_fn(m, m, |i, j| {
            entry(moments[i], moments[j]) / (sd[i] * sd[j])
        }))
        .map_err(|_| {
            error!(Data, "the instruments are collinear, so 3SLS has no weights. Drop one, or use 2SLS.")
        })?;
        let (mut forms, mut terms) = (Vec::new(), Vec::new());
        for (g, equation) in equations.iter().enumerate() {
            for &x in &equation.regressors {
                let mut mix = DVector::zeros(m);
                (0..m)
                    .filter(|&i| moments[i].0 == g)
                    .for_each(|i| mix.axpy(cov(moments[i].1, x) / sd[i], &weights.column(i), 1.0));
                let first = forms.len();
                forms.resize(first + equations.len(), Vec::new());
                moments
                    .iter()
                    .enumerate()
                    .for_each(|(i, &(h, z))| forms[first + h].push((z, mix[i] / sd[i])));
                terms.push(
                    (0..equations.len())
                        .map(|equation| Term { equation, weight: 1.0, form: first + equation })
                        .collect(),
                );
            }
        }
        Ok((forms, terms))
    }

    /// Solves the estimating equations, one group of linked equations at a time.
    fn fit(
        &self,
        estimator: Estimator,
        forms: Vec<Sparse>,
        terms: Vec<Vec<Term>>,
        residual_sd: &[f64],
    ) -> Result<Solved> {
        let (equations, owners, rows, cov) =
            (&self.system.equations, self.system.owners(), self.system.rows(), self.cov);
        let place: FxHashMap<usize, usize> = if self.rules.is_empty() {
            FxHashMap::default()
        } else {
            rows.iter().copied().zip(0..).collect()
        };
        let touched = |rule: &Rule| {
            rule.expr.inputs().filter_map(|row| place.get(&row)).map(|&j| owners[j]).collect::<Vec<_>>()
        };
        let mut links = Components::new(equations.len());
        self.rules
            .iter()
            .for_each(|rule| touched(rule).windows(2).for_each(|pair| links.join(pair[0], pair[1])));
        (1..equations.len()).filter(|_| estimator.is_joint()).for_each(|g| links.join(0, g));
        let mut df: Vec<f64> =
            equations.iter().map(|equation| self.n - 1.0 - equation.regressors.len() as f64).collect();
        let (mut coefficients, mut inverse, mut restrictions) = (vec![0.0; rows.len()], Vec::new(), 0);
        let mut local = vec![0; equations.len()];
        for group in links.sets() {
            runtime::checkpoint()?;
            let mut members = Vec::new();
            for &g in &group {
                local[g] = members.len();
                let first = owners.partition_point(|&owner| owner < g);
                members.extend(first..first + equations[g].regressors.len());
            }
            let q = members.len();
            if q == 0 {
                continue;
            }
            let (mut normal, mut right) = (DMatrix::zeros(q, q), DVector::zeros(q));
            for (at, &j) in members.iter().enumerate() {
                for term in &terms[j] {
                    let with = |v: usize| {
                        term.weight
                            * forms[term.form].iter().map(|&(z, weight)| weight * cov(z, v)).sum::<f64>()
                    };
                    right[at] += with(equations[term.equation].outcome);
                    equations[term.equation]
                        .regressors
                        .iter()
                        .enumerate()
                        .for_each(|(l, &x)| normal[(at, local[term.equation] + l)] += with(x));
                }
            }
            let regressor = |j: usize| self.table.rows[rows[j]].arrow().map_or(0, |arrow| arrow.1);
            let units = DVector::from_fn(q, |at, _| {
                residual_sd[owners[members[at]]] / cov(regressor(members[at]), regressor(members[at])).sqrt()
            });
            let rules: Vec<&Rule> = self
                .rules
                .iter()
                .filter(|rule| touched(rule).first().is_some_and(|g| group.binary_search(g).is_ok()))
                .collect();
            let position = |row: usize| place.get(&row).and_then(|j| members.binary_search(j).ok());
            let found =
                self.satisfy(&normal, &right, &units, &rules, &position).map_err(
                    |failure| match failure {
                        Failure::Singular(set) => {
                            self.singular(estimator, set.into_iter().map(|at| rows[members[at]]).collect())
                        }
                        Failure::Contradiction(index) => rules[index].refuse(
                            "the constraints cannot all be met. If they are nonlinear, try method=\"ml\".",
                        ),
                    },
                )?;
            for (rule, _) in rules.iter().zip(&found.independent).filter(|entry| *entry.1) {
                let touched = touched(rule);
                df[touched[0]] += f64::from(touched.iter().all(|&g| g == touched[0]));
                restrictions += 1;
            }
            members.iter().zip(&found.solution).for_each(|(&j, &value)| coefficients[j] = value);
            inverse.push((members, found.inverse));
        }
        if let Some(g) = df.iter().position(|&df| df <= 0.0) {
            bail!(
                Data,
                "the equation for {} has as many coefficients as there are rows ({}).",
                self.table.names[equations[g].outcome],
                self.n
            );
        }
        let mut values = coefficients.iter();
        let residual = |equation: &Equation| {
            equation
                .regressors
                .iter()
                .zip(&mut values)
                .map(|(&x, b)| (x, -b))
                .chain([(equation.outcome, 1.0)])
                .collect()
        };
        let residuals: Vec<Sparse> = equations.iter().map(residual).collect();
        Ok(Solved {
            estimator,
            coefficients,
            forms,
            terms,
            inverse,
            df,
            first_residuals: residuals.clone(),
            residuals,
            restrictions,
        })
    }

    /// Meets the rules by linearising them afresh until the solution settles; linear ones need one round.
    fn satisfy(
        &self,
        normal: &DMatrix<f64>,
        right: &DVector<f64>,
        units: &DVector<f64>,
        rules: &[&Rule],
        position: &dyn Fn(usize) -> Option<usize>,
    ) -> std::result::Result<restricted::Restricted, Failure> {
        let solve = |restrictions: &[(DVector<f64>, f64)]| {
            restricted::solve(normal.clone(), right.clone(), units, restrictions)
        };
        if rules.is_empty() {
            return solve(&[]);
        }
        let mut current = solve(&[]).map_or_else(|_| units * 0.1, |free| free.solution);
        let mut previous = Vec::new();
        for round in 0..2000 {
            let linearize = |rule: &&Rule| {
                let (value, slopes) =
                    rule.expr.differentiate(|row| position(row).map_or(0.0, |at| current[at]));
                let mut row = DVector::zeros(current.len());
                slopes
                    .iter()
                    .for_each(|&(input, slope)| position(input).into_iter().for_each(|at| row[at] += slope));
                let target = row.dot(&current) - value;
                (row, target)
            };
            let restrictions: Vec<_> = rules.iter().map(linearize).collect();
            let found = solve(&restrictions)?;
            let slopes: Vec<_> = restrictions.into_iter().map(|restriction| restriction.0).collect();
            let size = |b: &DVector<f64>| b.component_div(units).amax();
            if slopes == previous || size(&(&found.solution - &current)) <= 1e-13 * size(&current) {
                return Ok(found);
            }
            // Full steps can swing across a strongly curved constraint for ever, so they shorten.
            current += (found.solution - &current) / f64::from((1 + round / 25).min(20));
            previous = slopes;
        }
        Err(Failure::Contradiction(0))
    }

    fn singular(&self, estimator: Estimator, rows: Vec<usize>) -> Error {
        let (table, names) = (self.table, self.table.describe_all(rows.iter().copied()));
        let involved = |equation: &&Equation| {
            estimator.is_instrumented()
                && equation.endogenous().next().is_some()
                && equation.rows.iter().any(|row| rows.contains(row))
        };
        match self.system.equations.iter().find(involved) {
            Some(equation) => error!(
                Identification,
                "{names} cannot be determined: the equation for {} is short of instruments for {}. It needs more \
                 variables that predict those but are left out of the equation. If zero disturbance covariances \
                 identify the model, method=\"ml\" can use them; pacm.identify(model) explains more.",
                table.names[equation.outcome],
                table.spell(equation.endogenous())
            ),
            None => {
                let regressors =
                    table.spell(rows.iter().filter_map(|&row| table.rows[row].arrow()).map(|arrow| arrow.1));
                error!(
                    Data,
                    "{names} cannot be told apart: the regressors {regressors} are collinear. Drop one of them."
                )
            }
        }
    }
}
