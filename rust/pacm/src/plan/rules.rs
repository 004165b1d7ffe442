//! Finds what sets each construct's scale, and hands every other restriction to its stage.

use pacm_core::{Result, bail};
use pacm_model::expr::Node;
use pacm_model::spec::NONE;
use pacm_model::table::Rule;
use pacm_model::{Op, Table};
use rustc_hash::{FxHashMap, FxHashSet};

use super::hierarchy::Hierarchy;
use super::{Level, Lone, Metric, Places, Plan, Quantity};

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Level(usize),
    Structural,
    Measurement,
}

pub(super) fn assign(plan: &mut Plan, table: &Table, hierarchy: &Hierarchy, places: &Places) -> Result<()> {
    let spent = set_scales(plan, table, hierarchy, places)?;
    let mut rules = table.rules_within(plan.group)?;
    let restricting = table.rows_of(plan.group).filter(|(index, row)| {
        row.fixed().is_some() && (row.is_variance() || !row.is_absent()) && !spent.contains(index)
    });
    let stated = rules.len();
    rules.extend(restricting.map(|(index, row)| Rule::fixing(table, index, row.value)));
    let mut coefficients: FxHashMap<usize, Stage> =
        plan.structural.system.rows().into_iter().map(|row| (row, Stage::Structural)).collect();
    coefficients.extend(plan.measurement.system.rows().into_iter().map(|row| (row, Stage::Measurement)));
    for (index, mut rule) in rules.into_iter().enumerate() {
        for node in rule.expr.0.iter_mut().filter(|_| index < stated) {
            if let Node::Input(row) = *node
                && let Some(value) = table.rows[row].fixed()
            {
                *node = Node::Constant(value);
            }
        }
        let stage = |row: usize| {
            coefficients.get(&row).copied().or_else(|| {
                plan.levels.iter().position(|level| level.quantity(row).is_some()).map(Stage::Level)
            })
        };
        let stages: Vec<Option<Stage>> = rule.expr.inputs().map(stage).collect();
        match stages[0] {
            None if table.layout.std_lv
                && index >= stated
                && rule.expr.inputs().all(|row| table.rows[row].line == 0) =>
            {
                return Err(rule.refuse("std_lv fixes this, and PACM cannot do so for a construct that has a fixed loading too. Drop one, or use method=\"ml\"."));
            }
            _ if stages.contains(&None) => {
                return Err(rule.refuse(
                    "PACM derives this parameter from the others and cannot restrict it. Use method=\"ml\".",
                ));
            }
            first if stages.iter().any(|&stage| stage != first) => {
                return Err(rule.refuse("PACM estimates these parameters in different stages and cannot tie them. Use method=\"ml\"."));
            }
            Some(Stage::Level(at)) => {
                require_known_scales(&plan.levels[at], table, &rule)?;
                plan.levels[at].rules.push(rule);
            }
            _ if rule.inequality => {
                return Err(rule.refuse("PACM's second stage takes equalities only. Use method=\"ml\"."));
            }
            Some(Stage::Structural) => plan.structural.rules.push(rule),
            _ => plan.measurement.rules.push(rule),
        }
    }
    for level in &plan.levels {
        let touched: FxHashSet<usize> = level
            .rules
            .iter()
            .filter(|rule| !rule.inequality)
            .flat_map(|rule| scaled_units(level, rule))
            .collect();
        if let Some(unit) = (0..level.units.len())
            .find(|unit| level.metric[*unit] == Metric::Constrained && !touched.contains(unit))
        {
            return Err(no_scale(table, level.units[unit]));
        }
    }
    // Turning a construct afterwards would break a rule that ties it to another.
    let is_tied = |construct: usize| {
        plan.levels.iter().any(|level| {
            level.rules.iter().any(|rule| {
                let units = scaled_units(level, rule);
                units.iter().any(|&unit| level.units[unit] == construct)
                    && (rule.expr.inputs().count() != 2 || units.iter().any(|&unit| unit != units[0]))
            })
        })
    };
    plan.late_signs = plan.late_signs.iter().copied().filter(|entry| !is_tied(entry.0)).collect();
    Ok(())
}

fn no_scale(table: &Table, construct: usize) -> pacm_core::Error {
    let name = &table.names[construct];
    pacm_core::error!(
        Identification,
        "{name} has no scale: its loadings and {name} ~~ {name} cannot all be free. Fix one loading, or its variance."
    )
}

/// The units whose scales a rule's value depends on.
fn scaled_units(level: &Level, rule: &Rule) -> Vec<usize> {
    let units = |row: usize| match level.quantity(row) {
        Some(Quantity::Loading(item)) => vec![level.blocks.block_of[item]],
        Some(Quantity::Variance(unit)) => vec![unit],
        Some(Quantity::Covariance(k, l)) => vec![k, l],
        _ => Vec::new(),
    };
    rule.expr.inputs().flat_map(units).collect()
}

/// Equal loadings within a block hold on any scale; every other rule needs the scale now.
fn require_known_scales(level: &Level, table: &Table, rule: &Rule) -> Result<()> {
    let units = scaled_units(level, rule);
    let ties_loadings = matches!(rule.expr.0[..], [Node::Input(a), Node::Input(b), Node::Binary('-', ..)] if table.rows[a].op == Op::Measure && table.rows[b].op == Op::Measure);
    match units.iter().find(|&&unit| level.metric[unit] == Metric::Later) {
        Some(&unit) if !(ties_loadings && units[0] == units[1]) => {
            let name = &table.names[level.units[unit]];
            Err(rule.refuse(&format!("the scale of {name} is not known in PACM's first stage. Give it a marker of its own, or use method=\"ml\".")))
        }
        _ => Ok(()),
    }
}

/// Chooses each construct's metric, and returns the fixed rows that this uses up.
fn set_scales(
    plan: &mut Plan,
    table: &Table,
    hierarchy: &Hierarchy,
    places: &Places,
) -> Result<FxHashSet<usize>> {
    let (p, standardized, count) = (table.observed, table.layout.standardized, table.names.len());
    let (mut own_variance, mut caused) = (vec![NONE; count], vec![false; count]);
    // Each construct's first fixed loading on a pure indicator, and on any other.
    let (mut markers, mut firsts) = (vec![[NONE; 2]; count - p], vec![NONE; count - p]);
    for (index, row) in table.rows_of(plan.group) {
        if row.op == Op::Measure && !row.is_absent() {
            firsts[row.lhs - p] = firsts[row.lhs - p].min(index);
        }
        row.arrow().into_iter().for_each(|arrow| caused[arrow.0] = true);
        if row.is_variance() {
            own_variance[row.lhs] = index;
        } else if row.op == Op::Measure && row.fixed().is_some_and(|value| value != 0.0) {
            let first = &mut markers[row.lhs - p][usize::from(hierarchy.loading[row.rhs] != index)];
            *first = index.min(*first);
        }
    }
    let mut spent = FxHashSet::default();
    for level in plan.levels.iter_mut().filter(|_| standardized) {
        level.metric.fill(Metric::Variance(1.0));
    }
    for construct in p..count {
        let (at, [marker, shared_marker], own) =
            (hierarchy.depth[construct] - 1, markers[construct - p], own_variance[construct]);
        let (level, unit) = (&mut plan.levels[at], places.unit[at][construct]);
        let fixed_variance = table.rows[own].fixed();
        let total = if standardized { Some(1.0) } else { fixed_variance.filter(|_| !caused[construct]) };
        if total.is_some_and(|variance| variance <= 0.0) {
            return Err(table.refuse(own, "PACM needs a positive variance. Use method=\"ml\"."));
        }
        spent.extend(
            (!caused[construct] && fixed_variance.is_some() && total == fixed_variance).then_some(own),
        );
        let marked = table.rows.get(marker).map(|row| (places.item[at][row.rhs], row.value));
        level.signs.extend(marked);
        let (first, leader) = (firsts[construct - p], table.rows[firsts[construct - p]].rhs);
        if marker == NONE && shared_marker == NONE && hierarchy.loading[leader] != first {
            level
                .shared_firsts
                .extend((places.item[at][leader] != NONE).then_some((unit, places.item[at][leader])));
            plan.late_signs.push((construct, first));
        }
        level.metric[unit] = match (total, marked) {
            (Some(variance), _) => Metric::Variance(variance),
            (None, Some((item, value))) => {
                spent.insert(marker);
                Metric::Marker { item, value }
            }
            (None, None)
                if shared_marker != NONE || fixed_variance.is_some_and(|variance| variance > 0.0) =>
            {
                let row = if shared_marker != NONE { shared_marker } else { own };
                spent.insert(row);
                plan.late_scales.push((construct, row));
                Metric::Later
            }
            (None, None) => Metric::Constrained,
        };
        if let [child] = hierarchy.children[construct - p][..] {
            let lone = Lone {
                level: at,
                unit,
                loading_row: hierarchy.loading[child],
                residual_row: own_variance[child],
                variance: total,
            };
            settle_lone(level, table, &lone)?;
            spent.extend([lone.loading_row, lone.residual_row]);
            plan.lones.push(lone);
        }
    }
    Ok(spent)
}

/// Two of a lone indicator's loading, its error variance and its construct's scale determine the third.
fn settle_lone(level: &mut Level, table: &Table, lone: &Lone) -> Result<()> {
    let (loading, residual) = (table.rows[lone.loading_row].fixed(), table.rows[lone.residual_row].fixed());
    let (construct, indicator) = (level.units[lone.unit], &table.names[table.rows[lone.residual_row].lhs]);
    match (loading, residual, lone.variance) {
        (Some(loading), Some(residual), Some(_))
            if !(table.layout.standardized && (loading * loading + residual - 1.0).abs() < 1e-9) =>
        {
            return Err(table.refuse(lone.loading_row, &format!("a lone indicator's loading, error variance and construct variance cannot all be fixed in PACM. Free one, as in {indicator} ~~ NA*{indicator}.")));
        }
        (_, None, None) | (None, None, _) => bail!(
            Identification,
            "{} and {1} ~~ {1} cannot be told apart in PACM, since {1} has one indicator. Fix the error variance, or use \
             method=\"ml\".",
            table.describe(lone.residual_row),
            table.names[construct]
        ),
        _ if level.metric[lone.unit] == Metric::Constrained => return Err(no_scale(table, construct)),
        (Some(value), ..) if !table.layout.standardized => {
            level.metric[lone.unit] = Metric::Marker { item: level.blocks.items[lone.unit].start, value }
        }
        (_, Some(0.0), _) => {}
        _ => level.metric[lone.unit] = Metric::Later,
    }
    Ok(())
}
