//! Which variables stage 1 treats as indicators, and at which level.

use pacm_core::Result;
use pacm_model::graph::strong_components;
use pacm_model::spec::NONE;
use pacm_model::{Op, Table};

pub struct Hierarchy {
    /// The row of each pure indicator's loading; [`NONE`] for a variable that reaches stage 2.
    pub loading: Vec<usize>,
    /// Each latent variable's pure indicators, by its number among the latent variables.
    pub children: Vec<Vec<usize>>,
    /// How many runs of stage 1 it takes to reach each variable.
    pub depth: Vec<usize>,
    pub causes_nothing: Vec<bool>,
    /// Shared indicators of first-order factors that have a higher order. They stop after the first
    /// level, since no higher factor could account for their correlations.
    pub retired: Vec<bool>,
}

impl Hierarchy {
    /// An indicator is pure if one construct is its only cause, it is in no regression, and stage 1
    /// can absorb each of its error covariances by leaving out one cell.
    pub fn new(table: &Table, group: usize) -> Result<Self> {
        let count = table.names.len();
        let rows = table.rows_of(group).filter(|entry| !entry.1.is_absent());
        let (mut loading, mut causes, mut regressed) =
            (vec![NONE; count], vec![0; count], vec![false; count]);
        let mut causes_nothing = vec![true; count];
        for (index, row) in rows.clone() {
            let Some((outcome, cause)) = row.arrow() else { continue };
            (causes[outcome], causes_nothing[cause]) = (causes[outcome] + 1, false);
            if row.op == Op::Measure {
                loading[outcome] = index;
            } else {
                (regressed[outcome], regressed[cause]) = (true, true);
            }
        }
        (0..count).filter(|&v| causes[v] > 1 || regressed[v]).for_each(|v| loading[v] = NONE);
        let mut hierarchy =
            Self { loading, children: Vec::new(), depth: Vec::new(), causes_nothing, retired: Vec::new() };
        loop {
            hierarchy.arrange(table, group)?;
            let level = |v: usize| table.rows.get(hierarchy.loading[v]).map(|row| hierarchy.depth[row.lhs]);
            let observed_outcome =
                |v: usize| v < table.observed && causes[v] > 0 && hierarchy.causes_nothing[v];
            let absorbed = |a: usize, b: usize| {
                level(a) == level(b) || (level(a) == Some(1) && level(b).is_none() && observed_outcome(b))
            };
            let awkward = rows.clone().filter(|(_, row)| {
                row.is_covariance() && !absorbed(row.lhs, row.rhs) && !absorbed(row.rhs, row.lhs)
            });
            let mut promoted: Vec<usize> = awkward.flat_map(|(_, row)| [row.lhs, row.rhs]).collect();
            let mut can_retire: Vec<bool> = (0..count).map(observed_outcome).collect();
            for (_, row) in
                rows.clone().filter(|(_, row)| hierarchy.depth[row.lhs].max(hierarchy.depth[row.rhs]) > 1)
            {
                (can_retire[row.lhs], can_retire[row.rhs]) = (false, false);
            }
            let mut retired = vec![false; count];
            for (outcome, cause) in rows
                .clone()
                .filter_map(|entry| entry.1.arrow())
                .filter(|arrow| level(arrow.0).is_none() && level(arrow.1).is_some())
            {
                retired[outcome] = can_retire[outcome];
                promoted.extend((!retired[outcome]).then_some(cause));
            }
            hierarchy.retired = retired;
            if promoted.is_empty() {
                break;
            }
            promoted.into_iter().for_each(|v| hierarchy.loading[v] = NONE);
        }
        let shared =
            rows.filter(|(index, row)| row.op == Op::Measure && hierarchy.loading[row.rhs] != *index);
        if let Some((index, row)) =
            shared.into_iter().find(|(_, row)| hierarchy.children[row.lhs - table.observed].len() < 2)
        {
            let (construct, indicator) = (&table.names[row.lhs], &table.names[row.rhs]);
            let reason = format!(
                "{indicator} has other paths or covariances too, so PACM needs {construct} to have two indicators of its \
                 own. method=\"ml\" can fit this model."
            );
            return Err(table.refuse(index, &reason));
        }
        if let Some(empty) =
            hierarchy.children.iter().position(Vec::is_empty).map(|latent| latent + table.observed)
        {
            pacm_core::bail!(
                Model,
                "line {}: {} has no indicators, which PACM needs. Use method=\"ml\".",
                table.lines[empty],
                table.names[empty]
            );
        }
        Ok(hierarchy)
    }

    fn arrange(&mut self, table: &Table, group: usize) -> Result<()> {
        let p = table.observed;
        self.children = vec![Vec::new(); table.names.len() - p];
        for (_, row) in table
            .rows_of(group)
            .filter(|(index, row)| row.op == Op::Measure && self.loading[row.rhs] == *index)
        {
            self.children[row.lhs - p].push(row.rhs);
        }
        let latent_children: Vec<Vec<usize>> = self
            .children
            .iter()
            .map(|children| children.iter().filter_map(|v| v.checked_sub(p)).collect())
            .collect();
        self.depth = vec![0; table.names.len()];
        for component in strong_components(&latent_children) {
            if component.len() > 1 {
                let names = table.spell(component.iter().map(|latent| latent + p));
                return Err(table.refuse(
                    self.loading[component[0] + p],
                    &format!("{names} measure each other in a loop."),
                ));
            }
            self.depth[component[0] + p] = 1 + latent_children[component[0]]
                .iter()
                .map(|child| self.depth[child + p])
                .max()
                .unwrap_or(0);
        }
        Ok(())
    }
}
