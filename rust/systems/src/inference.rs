//! Classical and heteroskedasticity-robust covariances of a fitted system.

use faer::Mat;
use pacm_core::linalg::{self, Matrix};
use pacm_core::sample::Sample;
use pacm_core::sparse::{Sparse, bilinear, compact, extend_scaled};
use pacm_core::{Result, kernels, limits, runtime};
use pacm_model::solution::Linearized;
use pacm_model::table::Status;
use pacm_model::{Op, Table};

use crate::observed::SystemFit;
use crate::projection::Covariance;
use crate::solve::Solved;

/// The inverse normal matrix as one matrix.
fn inverse_normal(solved: &Solved) -> Matrix {
    let mut inverse = Mat::zeros(solved.coefficients.len(), solved.coefficients.len());
    for (members, block) in &solved.inverse {
        members.iter().enumerate().for_each(|(b, &j)| {
            members.iter().enumerate().for_each(|(a, &i)| inverse[(i, j)] = block[(a, b)])
        });
    }
    inverse
}

/// The textbook covariance of the coefficients.
pub fn classical(solved: &Solved, cov: Covariance, n: f64) -> Result<Matrix> {
    let q = solved.coefficients.len();
    limits::dense(3 * q, q, "The covariance of the coefficients", "Use se=\"none\".")?;
    let inverse = inverse_normal(solved);
    if solved.estimator.is_joint() {
        return Ok(linalg::scaled(&inverse, 1.0 / (n - 1.0)));
    }
    let count = solved.df.len();
    let sigma = Mat::from_fn(count, count, |g, h| {
        solved.corrected(&solved.first_residuals, (g, h), cov, n) / (n - 1.0)
    });
    let entry = |i: usize, j: usize| {
        sigma[(solved.terms[i][0].equation, solved.terms[j][0].equation)]
            * bilinear(&solved.forms[i], &solved.forms[j], cov)
    };
    Ok(linalg::sandwich(inverse.as_ref(), Mat::from_fn(q, q, entry).as_ref()))
}

/// The statistics that every slot is a function of. Their arguments index the forms: each variable,
/// then each residual.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Statistic {
    Coefficient(usize),
    Mean(usize),
    Product(usize, usize),
}

pub struct SystemUncertainty {
    statistics: Vec<Statistic>,
    /// Each slot's gradient over `statistics`.
    slots: Vec<Sparse>,
    law: Law,
}

enum Law {
    Normal(Box<NormalLaw>),
    Empirical(Matrix),
}

struct NormalLaw {
    solved: Solved,
    inverse: Matrix,
    coefficients: Matrix,
    /// The covariances among the forms, and of each instrument form with them.
    forms: Matrix,
    instruments: Matrix,
    /// The residual covariances that the coefficients' errors rest on.
    first_step: Matrix,
    n: f64,
}

impl NormalLaw {
    fn entry(&self, a: Statistic, b: Statistic) -> f64 {
        let c = &self.forms;
        let residual = |g: usize| c.nrows() - self.solved.df.len() + g;
        let df = |form: usize| form.checked_sub(residual(0)).map_or(self.n - 1.0, |g| self.solved.df[g]);
        match (a.min(b), a.max(b)) {
            (Statistic::Coefficient(i), Statistic::Coefficient(j)) => self.coefficients[(i, j)],
            (Statistic::Mean(u), Statistic::Mean(v)) if u >= residual(0) => {
                self.first_step[(u - residual(0), v - residual(0))] / self.n
            }
            (Statistic::Mean(u), Statistic::Mean(v)) => {
                c[(u, v)] * (self.n - 1.0) / (df(u) * df(v)).sqrt() / self.n
            }
            (Statistic::Product(u, v), Statistic::Product(s, t)) => {
                (c[(u, s)] * c[(v, t)] + c[(u, t)] * c[(v, s)]) / (self.n - 1.0)
            }
            (Statistic::Coefficient(i), Statistic::Product(u, v)) => {
                let (w, mut sum) = (&self.instruments, 0.0);
                for (terms, &share) in
                    self.solved.terms.iter().zip(self.inverse.col_as_slice(i)).filter(|entry| *entry.1 != 0.0)
                {
                    for term in terms {
                        let e = residual(term.equation);
                        sum += share
                            * term.weight
                            * (w[(term.form, u)] * c[(e, v)] + w[(term.form, v)] * c[(e, u)]);
                    }
                }
                sum / (self.n - 1.0)
            }
            _ => 0.0,
        }
    }
}

impl SystemUncertainty {
    pub fn new(fit: &SystemFit, table: &Table, sample: &Sample, robust: bool) -> Result<Self> {
        let (moments, solved, p) = (sample.moments()?, &fit.solved, table.observed);
        let cov = |a: usize, b: usize| moments.cov[(a, b)];
        let forms: Vec<Sparse> =
            (0..p).map(|v| vec![(v, 1.0)]).chain(solved.residuals.iter().cloned()).collect();
        let expanded = expand_slots(fit, table, sample, &forms, &cov);
        let mut statistics: Vec<Statistic> = expanded
            .iter()
            .flatten()
            .map(|entry| entry.0)
            .chain((0..solved.coefficients.len()).map(Statistic::Coefficient))
            .collect();
        statistics.sort_unstable();
        statistics.dedup();
        let index = |statistic| statistics.partition_point(|&other| other < statistic);
        let slots = expanded
            .into_iter()
            .map(|slot| slot.into_iter().map(|(statistic, slope)| (index(statistic), slope)).collect())
            .collect();
        let law = if robust {
            Law::Empirical(empirical(fit, sample, &forms, &statistics)?)
        } else {
            Law::Normal(Box::new(NormalLaw {
                coefficients: classical(solved, &cov, sample.n)?,
                inverse: inverse_normal(solved),
                forms: Mat::from_fn(forms.len(), forms.len(), |u, v| bilinear(&forms[u], &forms[v], cov)),
                instruments: Mat::from_fn(solved.forms.len(), forms.len(), |w, v| {
                    bilinear(&solved.forms[w], &forms[v], cov)
                }),
                first_step: Mat::from_fn(solved.df.len(), solved.df.len(), |g, h| {
                    solved.corrected(&solved.first_residuals, (g, h), &cov, sample.n)
                }),
                solved: solved.clone(),
                n: sample.n,
            }))
        };
        Ok(Self { statistics, slots, law })
    }
}

fn expand_slots(
    fit: &SystemFit,
    table: &Table,
    sample: &Sample,
    forms: &[Sparse],
    cov: Covariance,
) -> Vec<Vec<(Statistic, f64)>> {
    let (p, owners, df) = (table.observed, fit.system.owners(), &fit.solved.df);
    let form = |v: usize| fit.system.equations.get(fit.equation_of[v]).map_or(v, |_| p + fit.equation_of[v]);
    // A residual moves with its equation's coefficients.
    let through = |v: usize, slope: &dyn Fn(usize) -> f64| -> Vec<(Statistic, f64)> {
        let Some(equation) = fit.system.equations.get(fit.equation_of[v]) else { return Vec::new() };
        let first = owners.partition_point(|&owner| owner < fit.equation_of[v]);
        equation
            .regressors
            .iter()
            .zip(first..)
            .map(|(&x, j)| (Statistic::Coefficient(j), -slope(x)))
            .collect()
    };
    let mut slots = vec![Vec::new(); table.slots()];
    fit.system
        .rows()
        .into_iter()
        .enumerate()
        .for_each(|(j, row)| slots[row] = vec![(Statistic::Coefficient(j), 1.0)]);
    for (index, row) in table.rows_of(fit.group).filter(|entry| matches!(entry.1.status, Status::Free(_))) {
        if let (Op::Intercept, Some(mean)) = (row.op, &sample.mean) {
            slots[index] = through(row.lhs, &|x| mean[x]);
            slots[index].push((Statistic::Mean(form(row.lhs)), 1.0));
        } else if row.op == Op::Covary {
            let (u, v) = (form(row.lhs), form(row.rhs));
            let scale = if u.min(v) >= p { (sample.n - 1.0) / (df[u - p] * df[v - p]).sqrt() } else { 1.0 };
            slots[index].push((Statistic::Product(u.min(v), u.max(v)), scale));
            for (moving, other) in [(row.lhs, v), (row.rhs, u)] {
                extend_scaled(
                    &mut slots[index],
                    scale,
                    &through(moving, &|x| bilinear(&[(x, 1.0)], &forms[other], cov)),
                );
            }
        }
    }
    (0..p).for_each(|v| slots[table.variance_slot(fit.group, v)] = vec![(Statistic::Product(v, v), 1.0)]);
    slots
}

/// The sum of the rows' squared influences, each residual inflated by the root of n over its degrees of freedom (HC1).
fn empirical(fit: &SystemFit, sample: &Sample, forms: &[Sparse], statistics: &[Statistic]) -> Result<Matrix> {
    let rows = sample.require_rows("se=\"robust\"")?;
    if sample.incomplete {
        pacm_core::bail!(
            Model,
            "se=\"robust\" with missing=\"pairwise\" is not supported for equation systems. Use se=\"bootstrap\"."
        );
    }
    let (solved, n, p, count) = (&fit.solved, sample.n, sample.width(), statistics.len());
    limits::dense(count, count, "The robust covariance", "Use se=\"bootstrap\".")?;
    let (mean, moments, q) =
        (sample.mean.as_deref().unwrap_or_default(), sample.moments()?, solved.coefficients.len());
    let weights = |forms: &[Sparse]| {
        let mut matrix = Mat::zeros(p, forms.len());
        forms
            .iter()
            .enumerate()
            .for_each(|(j, form)| form.iter().for_each(|&(v, weight)| matrix[(v, j)] += weight));
        matrix
    };
    let (own, instruments, inverse) = (weights(forms), weights(&solved.forms), inverse_normal(solved));
    let inflation = |form: usize| form.checked_sub(p).map_or(1.0, |g| (n / solved.df[g]).sqrt());
    let mut total = Mat::zeros(count, count);
    for chunk in runtime::ranges(rows.count(), 2048) {
        runtime::checkpoint()?;
        let centred = rows.map_rows(chunk.clone(), |j, x| x - mean[j]);
        let (values, fitted) = (
            linalg::product(centred.as_ref(), own.as_ref()),
            linalg::product(centred.as_ref(), instruments.as_ref()),
        );
        let (mut scores, mut influence) = (Mat::zeros(chunk.len(), q), Mat::zeros(chunk.len(), count));
        for (j, term) in
            solved.terms.iter().enumerate().flat_map(|(j, terms)| terms.iter().map(move |term| (j, term)))
        {
            let weight = term.weight * inflation(p + term.equation) / (n - 1.0);
            kernels::update(
                scores.col_as_slice_mut(j),
                fitted.col_as_slice(term.form),
                values.col_as_slice(p + term.equation),
                |sum, w, e| sum + weight * w * e,
            );
        }
        linalg::add_product(influence.as_mut().subcols_mut(0, q), 1.0, scores.as_ref(), inverse.as_ref());
        for (at, statistic) in statistics.iter().enumerate() {
            match *statistic {
                Statistic::Coefficient(_) => {}
                Statistic::Mean(u) => kernels::add_scaled(
                    influence.col_as_slice_mut(at),
                    inflation(u) / n,
                    values.col_as_slice(u),
                ),
                Statistic::Product(u, v) => {
                    let centre = bilinear(&forms[u], &forms[v], |a, b| moments.cov[(a, b)]) * (n - 1.0) / n;
                    kernels::update(
                        influence.col_as_slice_mut(at),
                        values.col_as_slice(u),
                        values.col_as_slice(v),
                        |_, u, v| (u * v - centre) / (n - 1.0),
                    );
                }
            }
        }
        linalg::add_gram_lower(total.as_mut(), 1.0, influence.as_ref());
    }
    linalg::mirror_lower(&mut total);
    Ok(total)
}

impl Linearized for SystemUncertainty {
    type Image = Sparse;

    fn image(&self, gradient: &Sparse) -> Sparse {
        let mut image = Vec::new();
        gradient.iter().for_each(|&(slot, slope)| extend_scaled(&mut image, slope, &self.slots[slot]));
        compact(image)
    }

    fn inner(&self, a: &Sparse, b: &Sparse) -> f64 {
        match &self.law {
            Law::Normal(law) => bilinear(a, b, |i, j| law.entry(self.statistics[i], self.statistics[j])),
            Law::Empirical(matrix) => bilinear(a, b, |i, j| matrix[(j, i)]),
        }
    }
}
