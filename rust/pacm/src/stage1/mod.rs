//! Stage 1: loadings and construct correlations from the correlations among one level's inputs.

pub mod cells;
pub mod curvature;
pub mod estimates;
pub mod published;
mod rank;
mod start;
mod unknowns;
mod weighted;

use faer::Mat;
use pacm_core::blocks::BlockProducts;
use pacm_core::error::list;
use pacm_core::optimize::{self, Constraint, Problem, Settings};
use pacm_core::sample::Sample;
use pacm_core::{Error, Result, error};
use pacm_model::Table;

use crate::design::SparseNormal;
use crate::plan::{Level, Metric};
use cells::Cells;
use curvature::Curvature;
use estimates::{Base, Estimates};
use published::LogSums;
pub use unknowns::Unknowns;

/// A standardised loading past this is taken to be growing without bound.
const RUNAWAY: f64 = 6.0;
/// Up to this many items, a design with holes or constraints is factored rather than iterated on.
const SPARSE_LIMIT: usize = 400;

pub struct Evaluation {
    pub value: f64,
    pub on_loadings: Vec<f64>,
    pub on_pairs: Vec<f64>,
}

#[derive(Clone)]
pub struct Measurement {
    pub estimates: Estimates,
    pub cells: Cells,
    pub converged: bool,
    pub iterations: usize,
    /// The rules that bind.
    pub active: Vec<usize>,
    /// The units in which a loading grew without bound.
    pub runaways: Vec<usize>,
    /// The share of cells lost in sampling noise, for the published form.
    pub noise: f64,
}

struct Fitting<'a> {
    level: &'a Level,
    cells: Cells,
    products: BlockProducts<'a>,
    /// Present for the published form.
    logs: Option<LogSums>,
    normal: Option<SparseNormal>,
    curvature: Option<Curvature>,
    unknowns: Unknowns,
    estimates: Estimates,
    /// Loadings held where they were stopped.
    frozen: Vec<(usize, f64)>,
}

impl Fitting<'_> {
    fn criterion(&mut self, hold: bool) -> Result<Evaluation> {
        let held = if hold { &self.unknowns.pairs[..] } else { &[] };
        match &self.logs {
            Some(logs) => Ok(logs.evaluate(self.level, &self.cells, &mut self.estimates, held)),
            None => {
                weighted::evaluate(self.level, &self.cells, &mut self.products, &mut self.estimates, held)
            }
        }
    }

    /// In logs the criterion is quadratic, so one Newton step solves complete blocks exactly.
    fn step_in_logs(&mut self) -> Result<()> {
        let mut step = self.criterion(false)?.on_loadings;
        Curvature::new(self.level, &self.cells, &self.estimates, false, 0.0).solve(
            self.level,
            &self.estimates,
            &[],
            &mut step,
            &mut [],
        );
        self.estimates.loadings.iter_mut().zip(step).for_each(|(l, step)| *l *= (-step / *l).exp());
        self.criterion(false).map(drop)
    }

    fn runaway(&self, x: &[f64]) -> Option<usize> {
        let is_free = |i: &usize| self.frozen.iter().all(|frozen| frozen.0 != *i);
        (0..self.unknowns.items).filter(|&i| self.logs.is_none() && x[i].abs() > RUNAWAY).find(is_free)
    }
}

impl Problem for Fitting<'_> {
    fn evaluate(&mut self, x: &[f64]) -> Result<Option<(f64, Vec<f64>)>> {
        self.unknowns.unpack(x, &mut self.estimates);
        let Evaluation { value, on_loadings: mut gradient, on_pairs } = self.criterion(true)?;
        self.level
            .blocks
            .items
            .iter()
            .filter(|items| items.len() == 1)
            .for_each(|items| gradient[items.start] = 0.0);
        gradient.extend(on_pairs);
        gradient.resize(x.len(), 0.0);
        Ok(Some((value, gradient)))
    }

    fn constraints(&self, x: &[f64]) -> Vec<Constraint> {
        let mut constraints = Vec::new();
        if !self.level.rules.is_empty() {
            let mut estimates = self.estimates.clone();
            self.unknowns.unpack(x, &mut estimates);
            constraints.extend(self.level.rules.iter().map(|rule| {
                let (value, gradient) = estimates.linearize(self.level, rule);
                let gradient = gradient
                    .into_iter()
                    .filter_map(|(base, slope)| Some((self.unknowns.index(base)?, slope)))
                    .collect();
                Constraint { value, gradient, inequality: rule.inequality }
            }));
        }
        constraints.extend(self.frozen.iter().map(|&(i, at)| Constraint {
            value: x[i] - at,
            gradient: vec![(i, 1.0)],
            inequality: false,
        }));
        constraints
    }

    fn refresh(&mut self, _: &[Constraint], damping: f64) -> Result<()> {
        self.curvature =
            Some(Curvature::new(self.level, &self.cells, &self.estimates, self.logs.is_none(), damping));
        Ok(())
    }

    fn precondition(&self, vector: &mut [f64]) {
        let (on_loadings, rest) = vector.split_at_mut(self.unknowns.items);
        let (on_pairs, on_scales) = rest.split_at_mut(self.unknowns.pairs.len());
        match (&self.normal, &self.curvature) {
            (Some(normal), _) => normal.solve(&self.estimates, &self.unknowns.pairs, on_loadings, on_pairs),
            (_, Some(curvature)) => {
                curvature.solve(self.level, &self.estimates, &self.unknowns.pairs, on_loadings, on_pairs)
            }
            _ => {}
        }
        // The criterion is flat in a scale, so the constraints may move it almost freely.
        on_scales
            .iter_mut()
            .zip(&self.unknowns.scales)
            .for_each(|(value, &unit)| *value *= 1e3 * self.estimates.scales[unit].powi(2));
    }

    fn scales(&self) -> Vec<f64> {
        let mut scales = vec![1.0; self.unknowns.items + self.unknowns.pairs.len()];
        scales.extend(self.unknowns.scales.iter().map(|&unit| 1e-3 * self.estimates.scales[unit].abs()));
        scales
    }

    fn diverging(&self, x: &[f64]) -> bool {
        self.runaway(x).is_some()
    }
}

pub struct Request<'a> {
    pub table: &'a Table,
    pub level: &'a Level,
    pub weighted: bool,
    pub tolerance: f64,
    /// The fit of similar data, to start from.
    pub warm: Option<&'a Estimates>,
}

impl Request<'_> {
    /// Fits the sample, whose variables have standard deviations `sd` on the reported scale.
    pub fn measure(&self, sample: &Sample, sd: &[f64]) -> Result<Measurement> {
        let level = self.level;
        let moments = if self.weighted { None } else { Some(sample.moments()?) };
        let mut products = BlockProducts::new(sample, &level.blocks)?;
        let mut cells = Cells::new(level, sample, &products);
        let (k, sd) = (level.units.len(), level.blocks.variable.iter().map(|&v| sd[v]).collect::<Vec<_>>());
        let scales = (0..k)
            .map(|unit| {
                if level.metric[unit] == Metric::Constrained {
                    0.7 * sd[level.blocks.items[unit].start].abs()
                } else {
                    1.0
                }
            })
            .collect();
        let mut estimates = Estimates {
            loadings: Vec::new(),
            phi: Mat::identity(k, k),
            scales,
            sd,
            errors: cells.errors.clone(),
        };
        match self.warm {
            Some(warm) if self.weighted => {
                (estimates.loadings, estimates.scales) = (warm.loadings.clone(), warm.scales.clone())
            }
            _ => start::set_loadings(level, &cells, &mut products, &mut estimates)?,
        }
        self.warm.into_iter().for_each(|warm| start::align(level, &mut estimates, warm));
        let logs = moments
            .map(|moments| LogSums::new(level, moments, &mut cells, &estimates.loadings))
            .transpose()?;
        let unknowns = Unknowns::new(level, &cells);
        let mut fitting = Fitting {
            level,
            cells,
            products,
            logs,
            normal: None,
            curvature: None,
            unknowns,
            estimates,
            frozen: Vec::new(),
        };
        let regular = fitting.cells.holes.is_empty() && level.rules.is_empty();
        if !self.weighted {
            fitting.step_in_logs()?;
            if !regular && fitting.unknowns.items <= SPARSE_LIMIT {
                fitting.normal = SparseNormal::new(level, &fitting.cells);
            }
        } else if !fitting.unknowns.pairs.is_empty() {
            fitting.criterion(false)?;
        }
        let outcome =
            if regular && !self.weighted { (true, 1, Vec::new()) } else { self.minimize(&mut fitting)? };
        self.require_determined(&fitting, regular)?;
        let Fitting { cells, mut estimates, frozen, logs, .. } = fitting;
        match self.warm {
            _ if !level.rules.is_empty() => {}
            Some(warm) => start::align(level, &mut estimates, warm),
            None => start::orient(level, &mut estimates),
        }
        (0..k)
            .flat_map(|b| (0..k).map(move |a| (a, b)))
            .filter(|&pair| cells.pairs[pair].is_nan())
            .for_each(|pair| estimates.phi[pair] = f64::NAN);
        let (converged, iterations, active) = outcome;
        let runaways: Vec<usize> = frozen.iter().map(|frozen| level.blocks.block_of[frozen.0]).collect();
        Ok(Measurement {
            estimates,
            cells,
            converged: converged && runaways.is_empty(),
            iterations,
            active,
            runaways,
            noise: logs.map_or(0.0, |logs| logs.noise),
        })
    }

    fn minimize(&self, fitting: &mut Fitting) -> Result<(bool, usize, Vec<usize>)> {
        let (p, rules) = (fitting.unknowns.items as f64, &self.level.rules);
        let largest = self.level.blocks.items.iter().map(|items| items.len()).max().unwrap_or(1) as f64;
        let noise = if self.weighted { 1e-14 * p * (largest + p.sqrt()) } else { 1e-13 * p * p };
        let settings = Settings { tolerance: self.tolerance, max_iterations: 1000, refresh_every: 1, noise };
        let mut iterations = 0;
        loop {
            let start = fitting.unknowns.pack(&fitting.estimates);
            let mut found = optimize::minimize(fitting, start, settings)?
                .ok_or_else(|| error!(Data, "stage 1 has no finite value at its starting loadings."))?;
            iterations += found.iterations;
            match fitting.runaway(&found.x).filter(|_| !found.converged) {
                Some(item) => {
                    // Sliding back along the ridge keeps the block's own correlations as they were.
                    let excess = found.x[item].abs() / RUNAWAY;
                    let items = self.level.blocks.items[self.level.blocks.block_of[item]].clone();
                    items.for_each(|i| {
                        fitting.estimates.loadings[i] *= if i == item { excess.recip() } else { excess }
                    });
                    fitting.frozen.push((item, fitting.estimates.loadings[item]));
                }
                None => {
                    found.active.retain(|&index| index < rules.len());
                    return match found.violated.first().and_then(|&index| rules.get(index)) {
                        Some(rule) => Err(rule.refuse("the constraints cannot all be met.")),
                        None => Ok((found.converged, iterations, found.active)),
                    };
                }
            }
        }
    }

    fn require_determined(&self, fitting: &Fitting, regular: bool) -> Result<()> {
        let (level, k) = (self.level, self.level.units.len());
        let mut cells = std::borrow::Cow::Borrowed(&fitting.cells);
        let mut doubtful = !regular;
        for unit in (0..k).filter(|&unit| level.blocks.items[unit].len() == 2) {
            // A pair of items that correlates with nothing else is as good as alone.
            if (0..k).all(|other| other == unit || fitting.estimates.phi[(other, unit)].abs() < 1e-12) {
                (0..k)
                    .filter(|&other| {
                        other != unit && fitting.unknowns.index(Base::pair(unit, other)).is_none()
                    })
                    .for_each(|other| cells.to_mut().drop_pair(unit, other, 0.0));
                cells.to_mut().tidy(level);
                doubtful = true;
            }
        }
        if !doubtful {
            return Ok(());
        }
        let x = fitting.unknowns.pack(&fitting.estimates);
        let loose = rank::undetermined(
            level,
            &cells,
            &fitting.unknowns,
            &x,
            &fitting.constraints(&x)[..level.rules.len()],
        )?;
        if loose.is_empty() { Ok(()) } else { Err(self.undetermined(&loose)) }
    }

    fn undetermined(&self, loose: &[Base]) -> Error {
        let (level, names) = (self.level, &self.table.names);
        let unit = |unit: usize| &names[level.units[unit]];
        let spelled = loose.iter().map(|base| match *base {
            Base::Loading(item) => {
                format!("{} =~ {}", unit(level.blocks.block_of[item]), names[level.variable_of(item)])
            }
            Base::Pair(k, l) => format!("{} ~~ {}", unit(k), unit(l)),
            Base::Scale(k) => format!("{0} ~~ {0}", unit(k)),
            Base::LogSd(_) | Base::Cell(..) | Base::Hole(..) => String::new(),
        });
        error!(
            Identification,
            "the model is not identified: the covariances that stage 1 can use do not determine {}. A construct needs \
             three indicators, or two and a correlation with another; missing cells and correlated errors do not \
             count. Add an indicator, or fix or equate loadings.",
            list(spelled)
        )
    }
}
