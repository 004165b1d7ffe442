//! How PACM divides one group's table between its stages.

mod hierarchy;
mod rules;

use pacm_core::Result;
use pacm_core::blocks::Blocks;
use pacm_model::spec::NONE;
use pacm_model::table::Rule;
use pacm_model::{Op, Table};
use pacm_systems::System;

use hierarchy::Hierarchy;

/// A row of the table as a function of one run of stage 1. The arguments are items or units.
#[derive(Clone, Copy, PartialEq)]
pub enum Quantity {
    Loading(usize),
    Residual(usize),
    /// An index into the level's `errors`.
    ErrorCovariance(usize),
    Variance(usize),
    Covariance(usize, usize),
}

/// What turns a unit's correlations into covariances.
#[derive(Clone, Copy, PartialEq)]
pub enum Metric {
    Marker {
        item: usize,
        value: f64,
    },
    Variance(f64),
    /// The constraints do, as in effects coding.
    Constrained,
    /// Something known only after this level: a residual variance or a cross-loading.
    Later,
}

/// One run of stage 1. A higher-order factor takes one more, on the previous run's units.
pub struct Level {
    /// The variables that come in; `blocks` refers to their positions.
    pub inputs: Vec<usize>,
    /// The variable that each block measures, or the input that it passes on.
    pub units: Vec<usize>,
    pub blocks: Blocks,
    pub metric: Vec<Metric>,
    /// Pairs of items whose errors covary.
    pub errors: Vec<(usize, usize)>,
    /// Pairs of units whose covariance is fixed at zero.
    pub zero_pairs: Vec<(usize, usize)>,
    /// Sorted by row.
    pub quantities: Vec<(usize, Quantity)>,
    pub rules: Vec<Rule>,
    /// An item and the sign that its fixed loading demands, for blocks that have one.
    pub signs: Vec<(usize, f64)>,
    /// Blocks with no fixed loading whose first indicator has other causes too, each with that item.
    pub shared_firsts: Vec<(usize, usize)>,
}

impl Level {
    pub fn is_single(&self, unit: usize) -> bool {
        self.blocks.items[unit].len() == 1
    }

    pub fn variable_of(&self, item: usize) -> usize {
        self.inputs[self.blocks.variable[item]]
    }

    pub fn quantity(&self, row: usize) -> Option<Quantity> {
        self.quantities.binary_search_by_key(&row, |entry| entry.0).ok().map(|at| self.quantities[at].1)
    }
}

/// A construct with one indicator, whose reliability follows from what is fixed.
pub struct Lone {
    pub level: usize,
    pub unit: usize,
    pub loading_row: usize,
    pub residual_row: usize,
    /// The construct's variance, if it is fixed.
    pub variance: Option<f64>,
}

/// A system of stage 2, with the restrictions on it.
#[derive(Default)]
pub struct Regressions {
    pub system: System,
    pub rules: Vec<Rule>,
}

pub struct Plan {
    pub group: usize,
    pub levels: Vec<Level>,
    pub lones: Vec<Lone>,
    /// Constructs whose scale is set, once it is estimated, by a fixed row.
    pub late_scales: Vec<(usize, usize)>,
    /// Constructs that are turned so that this row, their first loading, comes out positive in stage 2.
    pub late_signs: Vec<(usize, usize)>,
    pub structural: Regressions,
    /// The equations of indicators with several causes.
    pub measurement: Regressions,
    /// The variances and covariances of the variables that reach stage 2.
    pub moment_rows: Vec<usize>,
}

/// Where each variable enters a level as an item, and where it comes out as a unit.
struct Places {
    item: Vec<Vec<usize>>,
    unit: Vec<Vec<usize>>,
}

impl Plan {
    pub fn new(table: &Table, group: usize) -> Result<Self> {
        for (index, row) in table.rows_of(group) {
            match row.op {
                Op::Form => {
                    return Err(
                        table.refuse(index, "PACM has no formative blocks. Use method=\"pls\" or \"ml\".")
                    );
                }
                Op::Intercept => {
                    return Err(table.refuse(index, "PACM has no means or intercepts. Use method=\"ml\"."));
                }
                _ => {}
            }
        }
        let hierarchy = Hierarchy::new(table, group)?;
        let (levels, places) = stack_levels(table, &hierarchy);
        let (structural, measurement) = regressions(table, group, &hierarchy, &levels);
        let mut plan = Self {
            group,
            levels,
            lones: Vec::new(),
            late_scales: Vec::new(),
            late_signs: Vec::new(),
            structural,
            measurement,
            moment_rows: Vec::new(),
        };
        plan.place_rows(table, &hierarchy, &places);
        rules::assign(&mut plan, table, &hierarchy, &places)?;
        Ok(plan)
    }

    fn place_rows(&mut self, table: &Table, hierarchy: &Hierarchy, places: &Places) {
        let mut caused = vec![false; table.names.len()];
        table
            .rows_of(self.group)
            .filter_map(|entry| entry.1.arrow())
            .for_each(|arrow| caused[arrow.0] = true);
        let measured_at =
            |v: usize| table.rows.get(hierarchy.loading[v]).map(|row| hierarchy.depth[row.lhs] - 1);
        for (index, row) in table
            .rows_of(self.group)
            .filter(|entry| entry.1.op == Op::Covary || hierarchy.loading[entry.1.rhs] == entry.0)
        {
            let (a, b) = (row.lhs, row.rhs);
            if let Some(at) = measured_at(b).or(measured_at(a)) {
                let (level, item) = (&mut self.levels[at], places.item[at][b]);
                if row.is_covariance() {
                    if !row.is_absent() {
                        level.quantities.push((index, Quantity::ErrorCovariance(level.errors.len())));
                        level.errors.push((places.item[at][a], item));
                    }
                } else if !level.is_single(level.blocks.block_of[item]) {
                    level.quantities.push((
                        index,
                        if a == b { Quantity::Residual(item) } else { Quantity::Loading(item) },
                    ));
                }
                continue;
            }
            self.moment_rows.extend((!row.is_absent()).then_some(index));
            if !caused[a] && !caused[b] {
                let at = hierarchy.depth[a].max(hierarchy.depth[b]).max(1) - 1;
                let (level, k, l) = (&mut self.levels[at], places.unit[at][a], places.unit[at][b]);
                if a != b && row.is_absent() {
                    level.zero_pairs.push((k, l));
                } else if a != b || !level.is_single(k) {
                    level.quantities.push((
                        index,
                        if a == b { Quantity::Variance(k) } else { Quantity::Covariance(k, l) },
                    ));
                }
            }
        }
    }
}

fn stack_levels(table: &Table, hierarchy: &Hierarchy) -> (Vec<Level>, Places) {
    let (count, p) = (table.names.len(), table.observed);
    let (mut levels, mut places) = (Vec::new(), Places { item: Vec::new(), unit: Vec::new() });
    let mut inputs: Vec<usize> = (0..p).collect();
    for depth in 1..=hierarchy.depth.iter().copied().max().unwrap_or(0).max(1) {
        let mut position = vec![NONE; count];
        inputs.iter().enumerate().for_each(|(at, &v)| position[v] = at);
        let measured = (p..count).filter(|&v| hierarchy.depth[v] == depth);
        let passed = inputs.iter().copied().filter(|&v| {
            table.rows.get(hierarchy.loading[v]).is_none_or(|row| hierarchy.depth[row.lhs] != depth)
        });
        let units: Vec<usize> = measured.chain(passed).collect();
        let members = |&v: &usize| {
            if position[v] == NONE {
                hierarchy.children[v - p].iter().map(|&child| position[child]).collect()
            } else {
                vec![position[v]]
            }
        };
        let blocks = Blocks::new(&units.iter().map(members).collect::<Vec<_>>());
        let (mut item, mut unit) = (vec![NONE; count], vec![NONE; count]);
        blocks.variable.iter().enumerate().for_each(|(index, &at)| item[inputs[at]] = index);
        units.iter().enumerate().for_each(|(index, &v)| unit[v] = index);
        places.item.push(item);
        places.unit.push(unit);
        let metric =
            blocks.items.iter().map(|items| Metric::Marker { item: items.start, value: 1.0 }).collect();
        let inputs = std::mem::replace(
            &mut inputs,
            units.iter().copied().filter(|&v| !hierarchy.retired[v]).collect(),
        );
        levels.push(Level {
            inputs,
            units,
            blocks,
            metric,
            errors: Vec::new(),
            zero_pairs: Vec::new(),
            quantities: Vec::new(),
            rules: Vec::new(),
            signs: Vec::new(),
            shared_firsts: Vec::new(),
        });
    }
    (levels, places)
}

fn regressions(
    table: &Table,
    group: usize,
    hierarchy: &Hierarchy,
    levels: &[Level],
) -> (Regressions, Regressions) {
    let mut is_indicator = vec![false; table.names.len()];
    let arrows = table
        .rows_of(group)
        .filter(|(_, row)| row.arrow().is_some_and(|arrow| hierarchy.loading[arrow.0] == NONE));
    // A path fixed at zero may come from a variable that never reaches stage 2.
    let arrows: Vec<usize> =
        arrows.filter(|(_, row)| row.op == Op::Regress || !row.is_absent()).map(|entry| entry.0).collect();
    let mut regressor = vec![false; table.names.len()];
    for row in arrows.iter().map(|&row| &table.rows[row]) {
        regressor[row.arrow().map_or(0, |arrow| arrow.1)] |= !row.is_absent();
        is_indicator[row.rhs] |= row.op == Op::Measure;
    }
    let is_measurement = |v: usize| is_indicator[v] && !regressor[v] && v < table.observed;
    let outcome = |row: usize| table.rows[row].arrow().map_or(0, |arrow| arrow.0);
    let variables: Vec<usize> =
        levels[levels.len() - 1].units.iter().copied().filter(|&v| !is_measurement(v)).collect();
    let rows: Vec<usize> = arrows.iter().copied().filter(|&row| !is_measurement(outcome(row))).collect();
    let mut measurement = System::default();
    if rows.len() < arrows.len() {
        let mut units: Vec<usize> = levels.iter().flat_map(|level| level.units.iter().copied()).collect();
        units.sort_unstable();
        units.dedup();
        // Higher-order loadings carry a disturbance down, and so spoil instruments too.
        let higher = units.iter().map(|&v| hierarchy.loading[v]).filter(|&row| row != NONE);
        let arrows: Vec<usize> = arrows.iter().copied().chain(higher).collect();
        measurement.equations = System::new(table, group, &units, &arrows)
            .equations
            .into_iter()
            .filter(|equation| is_measurement(equation.outcome))
            .collect();
    }
    (
        Regressions { system: System::new(table, group, &variables, &rows), rules: Vec::new() },
        Regressions { system: measurement, rules: Vec::new() },
    )
}
