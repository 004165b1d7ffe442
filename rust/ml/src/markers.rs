//! Moves weak markers to stronger indicators for one attempt at the fit, and back again.

use pacm_model::paths::Cell;
use pacm_model::spec::NONE;
use pacm_model::{Op, Row, Table};

use crate::objective::Objective;

/// The table with each lone marker moved to its construct's strongest indicator at `x`, and the old
/// markers' rows. A weak marker puts a pole between the start and the solution; this removes it.
pub fn relocate(objective: &Objective, x: &[f64]) -> Option<(Table, Vec<f64>, Vec<usize>)> {
    let (mut table, mut start, mut markers) = ((*objective.table).clone(), x.to_vec(), Vec::new());
    let mut uses = vec![0; x.len()];
    table.rows.iter().filter_map(Row::free).for_each(|free| uses[free] += 1);
    table.constraints.clear();
    for (group, layout) in objective.groups.iter().enumerate() {
        let mut loadings = vec![Vec::new(); layout.paths.inner.len()];
        for &(row, cell) in layout
            .paths
            .cells
            .iter()
            .filter(|entry| table.rows[entry.0].op == Op::Measure && !table.rows[entry.0].is_absent())
        {
            let (Cell::Loading { m: factor, .. } | Cell::Path { n: factor, .. }) = cell else { continue };
            loadings[factor].push(row);
        }
        for rows in loadings {
            let [marker] =
                rows.iter().copied().filter(|&row| table.rows[row].fixed().is_some()).collect::<Vec<_>>()[..]
            else {
                continue;
            };
            let strength = |row: usize| {
                table.rows[row].free().filter(|&free| uses[free] == 1).map_or(0.0, |free| {
                    x[free].abs()
                        / objective.targets[group]
                            .variances
                            .get(table.rows[row].rhs)
                            .map_or(1.0, |v| v.sqrt())
                })
            };
            let strongest =
                rows.iter().copied().max_by(|&a, &b| strength(a).total_cmp(&strength(b))).unwrap_or(NONE);
            let Some(free) = table.rows[strongest].free().filter(|_| strength(strongest) > 0.0) else {
                continue;
            };
            start[free] = table.rows[marker].value;
            (table.rows[marker].status, table.free_rows[free]) = (table.rows[strongest].status, marker);
            (table.rows[strongest].status, table.rows[strongest].value) =
                (pacm_model::table::Status::Fixed, x[free]);
            markers.push(marker);
        }
    }
    (!markers.is_empty()).then_some((table, start, markers))
}

/// Rescales the constructs of a solution with moved markers so that the old markers hold again.
pub fn restore(table: &Table, values: &[f64], markers: &[usize]) -> Vec<f64> {
    let (count, mut values) = (table.names.len(), values.to_vec());
    // One construct at a time, since a higher-order marker's value depends on its indicator's scale.
    for &marker in markers.iter().cycle().take(3 * markers.len()) {
        let (mut stretch, chosen) = (vec![1.0; count], &table.rows[marker]);
        stretch[chosen.lhs] = values[marker] / chosen.value;
        for (index, row) in table.rows_of(chosen.group) {
            values[index] *= match (row.arrow(), row.op) {
                (Some((outcome, cause)), _) => stretch[outcome] / stretch[cause],
                (_, Op::Covary) => stretch[row.lhs] * stretch[row.rhs],
                _ => stretch[row.lhs],
            };
        }
    }
    table.free_rows.iter().map(|&row| values[row]).collect()
}
