//! The dummy design matrix of stage 1 (the paper's Table 10), and sparse least squares on it.

use faer::linalg::solvers::Solve;
use faer::sparse::linalg::solvers::Llt;
use faer::sparse::{SparseColMat, Triplet};
use faer::{Mat, Side};
use pacm_core::sparse::{Components, compact};
use pacm_core::{Result, limits};
use pacm_model::Table;
use pacm_model::expr::Node;
use rustc_hash::FxHashMap;

use crate::plan::{Level, Metric, Plan, Quantity};
use crate::stage1::cells::Cells;
use crate::stage1::estimates::Estimates;

/// Numbers the dummies: items first, then pairs of units, a unit with itself included.
struct Dummies<'a>(&'a Level);

impl Dummies<'_> {
    fn pair(&self, k: usize, l: usize) -> usize {
        let (low, high, count) = (k.min(l), k.max(l), self.0.units.len());
        self.0.blocks.variable.len() + low * count - low * (low + 1) / 2 + high
    }

    fn count(&self) -> usize {
        self.pair(self.0.units.len() - 1, self.0.units.len() - 1) + 1
    }

    /// The dummies of a cell at unit construct variances.
    fn of_cell(&self, i: usize, j: usize) -> impl Iterator<Item = usize> {
        let (level, k, l) = (self.0, self.0.blocks.block_of[i], self.0.blocks.block_of[j]);
        [
            (!level.is_single(k)).then_some(i),
            (!level.is_single(l)).then_some(j),
            (k != l).then(|| self.pair(k, l)),
        ]
        .into_iter()
        .flatten()
    }
}

/// The sparse Cholesky factor of D'D.
pub(crate) struct SparseNormal {
    factor: Llt<usize, f64>,
    pair_dummy: Mat<usize>,
    single: Vec<bool>,
    count: usize,
}

impl SparseNormal {
    pub fn new(level: &Level, cells: &Cells) -> Option<Self> {
        let (dummies, unit, k) = (Dummies(level), &level.blocks.block_of, level.units.len());
        // A slight ridge lets through a design that only its constraints identify; iterating removes its effect.
        let mut entries: Vec<_> = (0..dummies.count()).map(|d| Triplet::new(d, d, 1e-6)).collect();
        for (i, j) in (0..unit.len()).flat_map(|i| (0..i).map(move |j| (i, j))) {
            if cells.in_use(unit[i], unit[j]) && !cells.is_left_out(i, j) {
                dummies.of_cell(i, j).for_each(|a| {
                    entries.extend(dummies.of_cell(i, j).filter(|&b| b <= a).map(|b| Triplet::new(a, b, 1.0)))
                });
            }
        }
        let factor = SparseColMat::try_new_from_triplets(dummies.count(), dummies.count(), &entries)
            .ok()?
            .sp_cholesky(Side::Lower)
            .ok()?;
        let single = unit.iter().map(|&unit| level.is_single(unit)).collect();
        Some(Self {
            factor,
            pair_dummy: Mat::from_fn(k, k, |a, b| dummies.pair(a, b)),
            single,
            count: dummies.count(),
        })
    }

    /// Solves for a gradient in the signed parameters, whose logs are the dummies' coefficients.
    pub fn solve(
        &self,
        estimates: &Estimates,
        pairs: &[(usize, usize)],
        on_loadings: &mut [f64],
        on_pairs: &mut [f64],
    ) {
        let mut right = Mat::zeros(self.count, 1);
        (0..on_loadings.len())
            .filter(|&i| !self.single[i])
            .for_each(|i| right[(i, 0)] = on_loadings[i] * estimates.loadings[i]);
        pairs
            .iter()
            .zip(&*on_pairs)
            .for_each(|(&pair, slope)| right[(self.pair_dummy[pair], 0)] = slope * estimates.phi[pair]);
        self.factor.solve_in_place(&mut right);
        on_loadings
            .iter_mut()
            .enumerate()
            .for_each(|(i, value)| *value = right[(i, 0)] * estimates.loadings[i]);
        pairs
            .iter()
            .zip(on_pairs)
            .for_each(|(&pair, value)| *value = right[(self.pair_dummy[pair], 0)] * estimates.phi[pair]);
    }
}

/// The design of the first run of stage 1, in compressed rows.
#[derive(Default)]
pub struct Design {
    /// The two variables of each row.
    pub cells: Vec<(usize, usize)>,
    pub columns: Vec<String>,
    pub row_starts: Vec<usize>,
    pub indices: Vec<usize>,
    pub values: Vec<f64>,
    /// The sum of the logs of the fixed values in each row.
    pub offsets: Vec<f64>,
}

impl Design {
    /// Equal parameters share a column, and a fixed one becomes an offset. Outside the standardised
    /// solution each construct's variance has a dummy too. `missing` lists cells to leave out.
    pub fn new(table: &Table, missing: &[(usize, usize)]) -> Result<Self> {
        let plan = Plan::new(table, 0)?;
        let (level, p) = (&plan.levels[0], table.observed);
        limits::dense(
            p * p.saturating_sub(1) / 2,
            10,
            "The design's rows",
            "Fitting does not need the design.",
        )?;
        let (dummies, unit) = (Dummies(level), &level.blocks.block_of);
        let (mut shared, fixed) = restrictions(level, &dummies)?;
        let mut item = vec![0; p];
        level.blocks.variable.iter().enumerate().for_each(|(index, &v)| item[v] = index);
        let ordered = |&(i, j): &(usize, usize)| (i.min(j), i.max(j));
        let errors: FxHashMap<_, _> = level.errors.iter().map(ordered).zip(dummies.count()..).collect();
        let dropped: rustc_hash::FxHashSet<_> =
            missing.iter().map(|&(a, b)| ordered(&(item[a], item[b]))).collect();
        let zero: rustc_hash::FxHashSet<_> = level.zero_pairs.iter().map(ordered).collect();
        // As in the paper, observed variables come before indicators.
        let mut order: Vec<usize> = (0..p).collect();
        order.sort_by_key(|&i| level.units[unit[i]] >= p);
        let mut design = Self { row_starts: vec![0], ..Self::default() };
        for (i, j) in (0..p).flat_map(|a| (a + 1..p).map(move |b| (a, b))).map(|(a, b)| (order[a], order[b]))
        {
            if dropped.contains(&ordered(&(i, j))) || zero.contains(&ordered(&(unit[i], unit[j]))) {
                continue;
            }
            let all = dummies
                .of_cell(i, j)
                .chain((unit[i] == unit[j]).then(|| dummies.pair(unit[i], unit[i])))
                .map(|dummy| shared.root(dummy));
            let (given, free): (Vec<usize>, Vec<usize>) = all.partition(|dummy| fixed.contains_key(dummy));
            let entries = compact(
                free.into_iter()
                    .chain(errors.get(&ordered(&(i, j))).copied())
                    .map(|dummy| (dummy, 1.0))
                    .collect(),
            );
            design.cells.push((level.variable_of(i), level.variable_of(j)));
            design.offsets.push(given.iter().fold(0.0, |sum, dummy| sum + fixed[dummy].abs().ln()));
            design.indices.extend(entries.iter().map(|entry| entry.0));
            design.values.extend(entries.iter().map(|entry| entry.1));
            design.row_starts.push(design.indices.len());
        }
        design.label(table, level, shared);
        Ok(design)
    }

    /// Keeps the dummies in use, in the paper's order, and names them.
    fn label(&mut self, table: &Table, level: &Level, mut shared: Components) {
        let (dummies, names) = (Dummies(level), &table.names);
        let mut units: Vec<usize> = (0..level.units.len()).collect();
        units.sort_by_key(|&unit| level.units[unit] >= table.observed);
        let items = (0..table.observed)
            .map(|i| (shared.root(i), names[level.variable_of(i)].clone()))
            .collect::<Vec<_>>();
        let pairs = (0..units.len())
            .flat_map(|a| (a..units.len()).map(move |b| (a, b)))
            .map(|(a, b)| (units[a], units[b]));
        let pairs = pairs.map(|(k, l)| {
            (
                shared.root(dummies.pair(k, l)),
                format!("{} ~~ {}", names[level.units[k]], names[level.units[l]]),
            )
        });
        let errors = level.errors.iter().zip(dummies.count()..).map(|(&(i, j), dummy)| {
            (dummy, format!("{} ~~ {}", names[level.variable_of(i)], names[level.variable_of(j)]))
        });
        let mut column: FxHashMap<usize, Option<usize>> =
            self.indices.iter().map(|&dummy| (dummy, None)).collect();
        for (dummy, name) in items.into_iter().chain(pairs).chain(errors) {
            match column.get_mut(&dummy) {
                Some(Some(at)) => self.columns[*at] += &format!(" = {name}"),
                Some(place) => {
                    *place = Some(self.columns.len());
                    self.columns.push(name);
                }
                None => {}
            }
        }
        self.indices.iter_mut().for_each(|dummy| *dummy = column[dummy].unwrap_or(0));
    }
}

/// The sets of equal dummies, and the values of the fixed sets.
fn restrictions(level: &Level, dummies: &Dummies) -> Result<(Components, FxHashMap<usize, f64>)> {
    let (mut shared, mut fixed) = (Components::new(dummies.count()), Vec::new());
    for (unit, metric) in level.metric.iter().enumerate() {
        match *metric {
            Metric::Marker { item, value } => fixed.push((item, value)),
            Metric::Variance(variance) => fixed.push((dummies.pair(unit, unit), variance)),
            Metric::Later => fixed.push((dummies.pair(unit, unit), 1.0)),
            Metric::Constrained => {}
        }
    }
    let dummy = |row: usize| match level.quantity(row)? {
        Quantity::Loading(item) => Some(item),
        Quantity::Variance(k) => Some(dummies.pair(k, k)),
        Quantity::Covariance(k, l) => Some(dummies.pair(k, l)),
        Quantity::Residual(_) | Quantity::ErrorCovariance(_) => None,
    };
    for rule in &level.rules {
        let refusal = || {
            rule.refuse("a design matrix can show equal and fixed loadings and construct covariances only.")
        };
        let dummy = |row: usize| dummy(row).filter(|_| !rule.inequality).ok_or_else(refusal);
        match rule.expr.0[..] {
            [Node::Input(a), Node::Input(b), Node::Binary('-', ..)] => shared.join(dummy(a)?, dummy(b)?),
            [Node::Input(a), Node::Constant(value), Node::Binary('-', ..)] => fixed.push((dummy(a)?, value)),
            _ => return Err(refusal()),
        }
    }
    let fixed = fixed.into_iter().map(|(dummy, value)| (shared.root(dummy), value)).collect();
    Ok((shared, fixed))
}
