//! PACM's standard errors: the delta method through both stages, or the paper's regression formulas.
//!
//! A slot's gradient is taken down to stage 1's parameters (`slopes`), then to sample statistics
//! (`influence`), whose covariance comes from normal theory (`normal`) or the rows (`empirical`).

mod atoms;
pub mod empirical;
mod influence;
mod normal;
mod slopes;

use pacm_core::Result;
use pacm_core::kernels::dot;
use pacm_core::linalg::Matrix;
use pacm_core::sample::Sample;
use pacm_core::sparse::{Sparse, bilinear, compact};
use pacm_model::Table;
use pacm_model::solution::Linearized;
use rustc_hash::FxHashMap;

use crate::fit::PacmFit;
use crate::stage1::estimates::Base;
use atoms::{Atom, Atoms};
use empirical::{CellInfluence, Cellwise, Pearson, Rowwise};
use influence::{Combination, Gradient, Influence};
use normal::NormalLaw;
use slopes::Slopes;

/// Up to this many items, robust errors use each cell's own sample value.
const CELLWISE_LIMIT: usize = 200;

pub enum Law {
    Normal,
    Robust,
    /// Correlations of another kind, such as polychoric ones.
    Cells(Box<dyn CellInfluence>),
    Regression,
}

enum Sampling {
    Normal { n: f64, counts: Option<PairCounts> },
    Cellwise(Cellwise),
    Rowwise(Box<Rowwise>),
    Regression(Regression),
}

/// The paper's assumptions: independent cells of equal variance, and a second stage with no error from the first.
struct Regression {
    variance: f64,
    /// For each row of stage 2, its block of `covariances` and its place there.
    places: FxHashMap<usize, (usize, usize)>,
    covariances: Vec<Matrix>,
}

/// For pairwise moments without their rows: the harmonic mean of the counts in each item's cells.
struct PairCounts(Vec<f64>);

pub struct PacmUncertainty {
    fit: PacmFit,
    slopes: Slopes,
    influence: Influence,
    atoms: Atoms,
    law: NormalLaw,
    sampling: Sampling,
}

pub enum Image {
    /// The atoms, already divided by the root of the sample size.
    Atoms(Vec<(Atom, f64)>),
    Rows(Vec<f64>),
    Regression {
        raw: Gradient,
        corrected: Combination,
        second: Vec<((usize, usize), f64)>,
    },
}

impl PacmUncertainty {
    pub fn new(fit: &PacmFit, table: &Table, sample: &Sample, law: Law) -> Result<Self> {
        let level = &fit.plan.levels[0];
        let influence = Influence::new(level, &fit.first, fit.options.weighted)?;
        let atoms = Atoms::new(&influence);
        let cellwise = |source| Cellwise::new(level, &influence, &atoms, source).map(Sampling::Cellwise);
        let sampling = match law {
            Law::Cells(source) => cellwise(source)?,
            Law::Regression => Sampling::Regression(Regression::new(fit, table, sample)?),
            // Only the rows know which cells share cases.
            _ if sample.incomplete => cellwise(Box::new(Pearson::new(sample)?))?,
            Law::Robust if sample.width() <= CELLWISE_LIMIT && sample.n * (sample.width() as f64) < 2e7 => {
                cellwise(Box::new(Pearson::new(sample)?))?
            }
            Law::Robust => Sampling::Rowwise(Box::new(Rowwise::new(level, &influence, &atoms, sample)?)),
            Law::Normal => {
                let harmonic = |counts: &Matrix, v: usize| {
                    let used: Vec<f64> = counts
                        .col_as_slice(v)
                        .iter()
                        .filter(|&&count| count >= 2.0)
                        .map(|count| count.recip())
                        .collect();
                    used.len() as f64 / used.iter().sum::<f64>()
                };
                let counts = sample.known_moments().and_then(|moments| moments.counts.as_ref());
                Sampling::Normal {
                    n: sample.n,
                    counts: counts.map(|counts| {
                        PairCounts(level.blocks.variable.iter().map(|&v| harmonic(counts, v)).collect())
                    }),
                }
            }
        };
        Ok(Self {
            fit: fit.clone(),
            slopes: Slopes::new(fit, table)?,
            law: NormalLaw::new(level, &influence, &atoms),
            influence,
            atoms,
            sampling,
        })
    }

    fn image_of(&self, raw: Gradient, second: Vec<((usize, usize), f64)>) -> Image {
        let corrected = self.influence.combine(&self.slopes.pruned(self.influence.correct(raw.clone())));
        let expand = || self.atoms.expand(&self.influence, &corrected, |i, j| self.law.correlation(i, j));
        match &self.sampling {
            Sampling::Normal { n, counts } => {
                let n = counts.as_ref().map_or(*n, |counts| counts.effective(&self.fit, &raw).unwrap_or(*n));
                Image::Atoms(
                    expand().into_iter().map(|(atom, weight)| (atom, weight / (n - 1.0).sqrt())).collect(),
                )
            }
            Sampling::Cellwise(cells) => Image::Rows(cells.column(&self.influence, &corrected)),
            Sampling::Rowwise(rows) => Image::Rows(rows.column(&expand())),
            Sampling::Regression(_) => Image::Regression { raw, corrected, second },
        }
    }

    /// The variance of a cell's residual, and its leverage.
    pub(crate) fn of_residual(&self, i: usize, j: usize) -> (f64, f64) {
        let level = &self.fit.plan.levels[0];
        let fitted = self.influence.estimates.fitted_gradient(level, i, j, -1.0);
        let spread =
            self.influence.product(&self.influence.combine(&self.influence.correct(fitted.clone())), &fitted);
        let image = self.image_of([fitted, vec![(Base::Cell(i.min(j), i.max(j)), 1.0)]].concat(), Vec::new());
        (self.inner(&image, &image), spread * self.influence.curvature.cell_weight(level, i, j))
    }
}

impl PairCounts {
    fn effective(&self, fit: &PacmFit, gradient: &Gradient) -> Option<f64> {
        let block = |unit: usize| fit.plan.levels[0].blocks.items[unit].clone();
        let items = gradient.iter().flat_map(|entry| match entry.0 {
            Base::Loading(i) | Base::LogSd(i) => (i..i + 1).chain(0..0),
            Base::Cell(i, j) | Base::Hole(i, j) => (i..i + 1).chain(j..j + 1),
            Base::Pair(k, l) => block(k).chain(block(l)),
            Base::Scale(k) => block(k).chain(0..0),
        });
        let (count, sum) = items.fold((0.0, 0.0), |(count, sum), i| (count + 1.0, sum + self.0[i].recip()));
        (count > 0.0).then_some(count / sum)
    }
}

impl Regression {
    fn new(fit: &PacmFit, table: &Table, sample: &Sample) -> Result<Self> {
        let misfit = fit.stage1_misfit(sample)?;
        let df = fit.stage1_df(&misfit);
        let mut regression = Self {
            variance: if df > 0.0 { misfit.residual_squares / df } else { f64::NAN },
            places: FxHashMap::default(),
            covariances: Vec::new(),
        };
        let (cov, mut residuals) = (fit.covariance(), FxHashMap::default());
        for (regressions, solved) in
            [(&fit.plan.structural, &fit.upper.structural), (&fit.plan.measurement, &fit.upper.measurement)]
        {
            let Some(solved) = solved else { continue };
            let free = regressions
                .system
                .rows()
                .into_iter()
                .enumerate()
                .filter(|entry| table.rows[entry.1].free().is_some());
            regression.places.extend(free.map(|(at, row)| (row, (regression.covariances.len(), at))));
            regression.covariances.push(pacm_systems::inference::classical(solved, &cov, fit.n)?);
            residuals.extend(
                regressions.system.equations.iter().map(|equation| equation.outcome).zip(&solved.residuals),
            );
        }
        for (index, row) in fit
            .plan
            .moment_rows
            .iter()
            .map(|&index| (index, &table.rows[index]))
            .filter(|entry| !entry.1.is_constant())
        {
            let [a, b] = [row.lhs, row.rhs]
                .map(|v| residuals.get(&v).map_or_else(|| vec![(v, 1.0)], |&residual| residual.clone()));
            if a.len() + b.len() > 2
                || !(table.is_latent(row.lhs)
                    || table.is_latent(row.rhs)
                    || table.layout.standardized && row.lhs == row.rhs)
            {
                regression.places.insert(index, (regression.covariances.len(), 0));
                let variance = (bilinear(&a, &a, &cov) * bilinear(&b, &b, &cov)
                    + bilinear(&a, &b, &cov).powi(2))
                    / (fit.n - 1.0);
                regression.covariances.push(Matrix::full(1, 1, variance));
            }
        }
        Ok(regression)
    }
}

impl Linearized for PacmUncertainty {
    type Image = Image;

    fn image(&self, gradient: &Sparse) -> Image {
        let (mut raw, mut second) = (Gradient::new(), Vec::new());
        for &(slot, weight) in gradient {
            match &self.sampling {
                Sampling::Regression(regression) if regression.places.contains_key(&slot) => {
                    second.push((regression.places[&slot], weight))
                }
                _ => self.slopes.add(slot, weight, &mut raw),
            }
        }
        self.image_of(compact(raw), second)
    }

    fn inner(&self, a: &Image, b: &Image) -> f64 {
        match (a, b, &self.sampling) {
            (Image::Atoms(a), Image::Atoms(b), _) => self.law.inner(a, b),
            (Image::Rows(a), Image::Rows(b), _) => dot(a, b),
            (
                Image::Regression { raw: first, corrected, second: x },
                Image::Regression { raw, second: y, .. },
                Sampling::Regression(regression),
            ) => {
                // A correlated error's dummy carries its own cell's noise.
                let own_noise = |a: Base, b: Base| match a {
                    Base::Cell(i, j) if a == b => {
                        self.influence.curvature.cell_weight(&self.fit.plan.levels[0], i, j).recip()
                    }
                    _ => 0.0,
                };
                let stage1 = self.influence.product(corrected, raw) + bilinear(first, raw, own_noise);
                let stage2 =
                    bilinear(
                        x,
                        y,
                        |a, b| if a.0 == b.0 { regression.covariances[a.0][(a.1, b.1)] } else { 0.0 },
                    );
                if stage1 == 0.0 { stage2 } else { regression.variance * stage1 + stage2 }
            }
            _ => f64::NAN,
        }
    }
}
