//! Rewrites a function of stage 1's estimates as a short linear combination of sample statistics.
//!
//! Complete blocks have a closed form. Holes and constraints correct it by a term of low rank.

use faer::Mat;
use pacm_core::linalg::{self, Matrix};
use pacm_core::sparse::{Components, Sparse, compact, extend_scaled};
use pacm_core::{Result, bail, error, runtime};
use rustc_hash::FxHashMap;

use crate::plan::Level;
use crate::stage1::Measurement;
use crate::stage1::curvature::Curvature;
use crate::stage1::estimates::{Base, Estimates};

/// More linked holes and constraints than this would take the correction too long.
const MAX_CORRECTIONS: usize = 4000;

/// Changes in weighted sums of sample correlations. The arguments are items or units.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Statistic {
    /// The item's estimating equation, with the pair parameters absorbed.
    Item(usize),
    /// The block's item statistics, pooled.
    Block(usize),
    /// The sum of the cells between two units, weighted by the items' levers.
    Between(usize, usize),
    LogSd(usize),
    Cell(usize, usize),
    Hole(usize, usize),
}

pub type Gradient = Vec<(Base, f64)>;
pub type Combination = Vec<(Statistic, f64)>;

pub struct Influence {
    pub estimates: Estimates,
    pub curvature: Curvature,
    pub unit: Vec<usize>,
    single: Vec<bool>,
    /// For each block, the sum of `pooled * loading`.
    pub pooled_loadings: Vec<f64>,
    corrections: Vec<Gradient>,
    /// For each unit, the corrections that touch it.
    touching: Vec<Vec<usize>>,
    /// For each correction and then each constrained scale, its linked set and its place there.
    places: Vec<(usize, usize)>,
    scale_index: FxHashMap<usize, usize>,
    /// Each linked set with the inverse of its bordered matrix.
    sets: Vec<(Vec<usize>, Matrix)>,
}

impl Influence {
    pub fn new(level: &Level, found: &Measurement, weighted: bool) -> Result<Self> {
        let estimates = found.estimates.clone();
        let curvature = Curvature::new(level, &found.cells, &estimates, weighted, 0.0);
        // A hole takes back its cell's share of the complete blocks' information.
        let mut slack: Vec<f64> =
            found.cells.holes.iter().map(|&(i, j, _)| curvature.cell_weight(level, i, j).recip()).collect();
        let hole = |&(i, j, _): &(usize, usize, f64)| {
            [estimates.fitted_gradient(level, i, j, 1.0), vec![(Base::Hole(i.min(j), i.max(j)), -1.0)]]
                .concat()
        };
        let binding = found.active.iter().map(|&rule| estimates.linearize(level, &level.rules[rule]).1);
        let corrections: Vec<Gradient> =
            found.cells.holes.iter().map(hole).chain(binding).map(compact).collect();
        slack.resize(corrections.len(), 0.0);
        let mut influence = Self {
            pooled_loadings: level.blocks.sums(|i| curvature.pooled[i] * estimates.loadings[i]),
            estimates,
            curvature,
            unit: level.blocks.block_of.clone(),
            single: (0..level.units.len()).map(|unit| level.is_single(unit)).collect(),
            corrections,
            touching: vec![Vec::new(); level.units.len()],
            places: Vec::new(),
            scale_index: FxHashMap::default(),
            sets: Vec::new(),
        };
        influence.factor(&slack)?;
        Ok(influence)
    }

    fn units_of(&self, gradient: &[(Base, f64)]) -> Vec<usize> {
        let touched = |entry: &(Base, f64)| match entry.0 {
            Base::Loading(item) => vec![self.unit[item]],
            Base::Pair(k, l) => vec![k, l],
            Base::Scale(k) => vec![k],
            Base::LogSd(_) | Base::Cell(..) | Base::Hole(..) => Vec::new(),
        };
        let mut units: Vec<usize> = gradient.iter().flat_map(touched).collect();
        units.sort_unstable();
        units.dedup();
        units
    }

    fn factor(&mut self, slack: &[f64]) -> Result<()> {
        let m = self.corrections.len();
        for index in 0..m {
            self.units_of(&self.corrections[index])
                .into_iter()
                .for_each(|unit| self.touching[unit].push(index));
            for &(base, _) in &self.corrections[index] {
                if let Base::Scale(unit) = base {
                    let next = m + self.scale_index.len();
                    self.scale_index.entry(unit).or_insert(next);
                }
            }
        }
        let mut links = Components::new(m + self.scale_index.len());
        self.touching
            .iter()
            .for_each(|touching| touching.windows(2).for_each(|pair| links.join(pair[0], pair[1])));
        self.scale_index.iter().for_each(|(&unit, &index)| links.join(index, self.touching[unit][0]));
        self.places = vec![(0, 0); m + self.scale_index.len()];
        let sets = links.sets();
        sets.iter().enumerate().for_each(|(set, members)| {
            members.iter().enumerate().for_each(|(at, &member)| self.places[member] = (set, at))
        });
        for members in sets {
            if members.len() > MAX_CORRECTIONS {
                bail!(
                    Model,
                    "analytic standard errors take at most {MAX_CORRECTIONS} linked holes and constraints, and this fit has {}. Use se=\"none\" or \"bootstrap\".",
                    members.len()
                );
            }
            let mut bordered = Mat::zeros(members.len(), members.len());
            for (at, &index) in members.iter().enumerate().filter(|entry| *entry.1 < m) {
                runtime::checkpoint()?;
                for (other, value) in self.overlaps(&self.corrections[index]) {
                    (bordered[(self.places[other].1, at)], bordered[(at, self.places[other].1)]) =
                        (value, value);
                }
                // The ridge lets redundant constraints through.
                bordered[(at, at)] = bordered[(at, at)] * (1.0 + 1e-12) - slack[index];
            }
            let inverse = linalg::inverse(&bordered).ok_or_else(|| {
                error!(Identification, "stage 1's information is singular, so it has no standard errors.")
            })?;
            self.sets.push((members, inverse));
        }
        Ok(())
    }

    /// A gradient's products with each correction and each constrained scale.
    fn overlaps(&self, gradient: &[(Base, f64)]) -> Sparse {
        let mut near: Vec<usize> = self
            .units_of(gradient)
            .into_iter()
            .flat_map(|unit| self.touching[unit].iter().copied())
            .collect();
        near.sort_unstable();
        near.dedup();
        let combination = if near.is_empty() { Vec::new() } else { self.combine(gradient) };
        let scales = gradient.iter().filter_map(|&(base, slope)| {
            if let Base::Scale(unit) = base { Some((*self.scale_index.get(&unit)?, slope)) } else { None }
        });
        near.into_iter()
            .map(|index| (index, self.product(&combination, &self.corrections[index])))
            .chain(scales)
            .collect()
    }

    /// The gradient whose closed form for complete blocks equals this one's true influence.
    pub fn correct(&self, mut gradient: Gradient) -> Gradient {
        let mut multipliers: FxHashMap<usize, Vec<f64>> = FxHashMap::default();
        for (index, overlap) in
            if self.corrections.is_empty() { Vec::new() } else { self.overlaps(&gradient) }
        {
            let (set, at) = self.places[index];
            let total = multipliers.entry(set).or_insert_with(|| vec![0.0; self.sets[set].0.len()]);
            pacm_core::kernels::add_scaled(total, overlap, self.sets[set].1.col_as_slice(at));
        }
        for (set, multipliers) in multipliers {
            let corrections = self.sets[set].0.iter().filter_map(|&index| self.corrections.get(index));
            corrections
                .zip(multipliers)
                .for_each(|(correction, multiplier)| extend_scaled(&mut gradient, -multiplier, correction));
        }
        compact(gradient)
    }

    /// The closed form for complete blocks, sorted.
    pub fn combine(&self, gradient: &[(Base, f64)]) -> Combination {
        let (curvature, mut out) = (&self.curvature, Vec::with_capacity(4 * gradient.len()));
        // Row 0 of a block's inverse gives its top item's change, and row 1 its shift.
        let through = |out: &mut Combination, unit: usize, row: usize, slope: f64| {
            if !self.single[unit] {
                let block = &curvature.blocks[unit];
                out.extend([
                    (Statistic::Item(block.top), slope * block.inverse[row][0]),
                    (Statistic::Block(unit), slope * block.inverse[row][1]),
                ]);
            }
        };
        for &(base, slope) in gradient {
            match base {
                Base::Loading(item) if item == curvature.blocks[self.unit[item]].top => {
                    through(&mut out, self.unit[item], 0, slope)
                }
                Base::Loading(item) => {
                    let (unit, own) = (self.unit[item], slope / curvature.diagonal[item]);
                    out.push((Statistic::Item(item), own));
                    through(
                        &mut out,
                        unit,
                        1,
                        -own * self.estimates.loadings[item] * curvature.blocks[unit].coupling(),
                    );
                }
                Base::Pair(k, l) if curvature.pair_weight[(k, l)] > 0.0 => {
                    out.push((
                        Statistic::Between(k, l),
                        slope / (curvature.blocks[k].mass * curvature.blocks[l].mass),
                    ));
                    [k, l].into_iter().for_each(|unit| {
                        through(
                            &mut out,
                            unit,
                            1,
                            -slope * self.estimates.phi[(k, l)] / curvature.blocks[unit].mass,
                        )
                    });
                }
                Base::LogSd(item) => out.push((Statistic::LogSd(item), slope)),
                Base::Cell(i, j) => out.push((Statistic::Cell(i, j), slope)),
                Base::Hole(i, j) => out.push((Statistic::Hole(i, j), slope)),
                Base::Pair(..) | Base::Scale(_) => {}
            }
        }
        compact(out)
    }

    /// `a' H^-1 b` for the complete blocks' Gauss-Newton matrix, with `a` given as its combination.
    pub fn product(&self, a: &[(Statistic, f64)], b: &[(Base, f64)]) -> f64 {
        let (curvature, loadings) = (&self.curvature, &self.estimates.loadings);
        let share = |statistic| a.binary_search_by_key(&statistic, |entry| entry.0).map_or(0.0, |at| a[at].1);
        let along_loadings = |unit: usize| {
            let items = a
                [a.partition_point(|entry| matches!(entry.0, Statistic::Item(i) if self.unit[i] < unit))..]
                .iter();
            let own: f64 = items
                .map_while(|entry| {
                    if let Statistic::Item(i) = entry.0
                        && self.unit[i] == unit
                    {
                        Some(entry.1 * loadings[i])
                    } else {
                        None
                    }
                })
                .sum();
            (own + share(Statistic::Block(unit)) * self.pooled_loadings[unit]) / curvature.blocks[unit].mass
        };
        let term = |&(base, slope): &(Base, f64)| match base {
            Base::Loading(i) => {
                slope
                    * (share(Statistic::Item(i))
                        + share(Statistic::Block(self.unit[i])) * curvature.pooled[i])
                    / curvature.weight[i]
            }
            Base::Pair(k, l) if curvature.pair_weight[(k, l)] > 0.0 => {
                slope
                    * (share(Statistic::Between(k, l)) / curvature.pair_weight[(k, l)]
                        - self.estimates.phi[(k, l)] * (along_loadings(k) + along_loadings(l)))
            }
            _ => 0.0,
        };
        b.iter().map(term).sum()
    }
}
