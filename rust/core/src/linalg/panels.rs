//! A matrix packed for multiplying: panels of eight rows, with one cache line for each column.
//!
//! A packed matrix serves as either factor of a product, so `A A'` packs once.

use std::ops::Range;

use crate::kernels::vectorized;
use crate::linalg::View;
use crate::runtime;

/// The rows in a panel.
pub const PANEL: usize = 8;
/// The most columns to pack at once, so that a panel stays in the first-level cache.
pub const DEPTH: usize = 256;
/// The rows that one task packs.
pub const BAND: usize = 48 * PANEL;

#[derive(Clone, Copy)]
#[repr(align(64))]
pub struct Line(pub [f64; PANEL]);

#[derive(Default)]
pub struct Panels {
    lines: Vec<Line>,
    height: usize,
    depth: usize,
}

/// Consecutive panels, to be filled by one task.
pub struct Band<'a> {
    pub rows: Range<usize>,
    lines: &'a mut [Line],
    depth: usize,
}

/// An odd number of lines, which spreads the panels over the cache's sets.
fn stride(depth: usize) -> usize {
    depth | 1
}

impl Panels {
    pub fn count(&self) -> usize {
        self.height.div_ceil(PANEL)
    }

    pub fn depth(&self) -> usize {
        self.depth
    }

    pub fn panel(&self, index: usize) -> &[Line] {
        &self.lines[index * stride(self.depth)..][..self.depth]
    }

    /// Takes a new shape. The caller must fill every band.
    pub fn reshape(&mut self, height: usize, depth: usize) -> Vec<Band<'_>> {
        (self.height, self.depth) = (height, depth);
        self.lines.resize(self.lines.len().max(self.count() * stride(depth)), Line([0.0; PANEL]));
        let parts = self.lines.chunks_mut(BAND / PANEL * stride(depth));
        runtime::ranges(height, BAND)
            .into_iter()
            .zip(parts)
            .map(|(rows, lines)| Band { rows, lines, depth })
            .collect()
    }

    pub fn pack(&mut self, a: View) {
        let work = 4.0 * (a.nrows() * a.ncols()) as f64;
        runtime::for_each(self.reshape(a.nrows(), a.ncols()), work, |mut band| {
            let part = a.get(band.rows.clone(), ..);
            if let Some(part) = part.try_as_col_major() {
                (0..part.ncols()).for_each(|k| band.set_column(k, part.col(k).as_slice()));
            } else if let Some(part) = part.try_as_row_major() {
                for (panel, rows) in runtime::ranges(part.nrows(), PANEL).into_iter().enumerate() {
                    let row = |l: usize| part.row((rows.start + l).min(rows.end - 1)).as_slice();
                    band.set_panel(panel, std::array::from_fn(row));
                }
            } else {
                (0..part.ncols())
                    .for_each(|k| band.set_column(k, &Vec::from_iter(part.col(k).iter().copied())));
            }
        });
    }
}

impl Band<'_> {
    pub fn panel(&mut self, index: usize) -> &mut [Line] {
        &mut self.lines[index * stride(self.depth)..][..self.depth]
    }

    pub fn set_column(&mut self, column: usize, values: &[f64]) {
        let ((whole, rest), stride) = (values.as_chunks::<PANEL>(), stride(self.depth));
        let lines = &mut self.lines[column..];
        vectorized(
            values.len(),
            #[inline(always)]
            || whole.iter().enumerate().for_each(|(panel, values)| lines[panel * stride].0 = *values),
        );
        if let Some(&last) = rest.last() {
            lines[whole.len() * stride].0 = std::array::from_fn(|l| *rest.get(l).unwrap_or(&last));
        }
    }

    /// Fills a panel's first columns. Past the matrix's last row, any row will do.
    pub fn set_panel(&mut self, index: usize, rows: [&[f64]; PANEL]) {
        let lines = &mut self.panel(index)[..rows[0].len()];
        let rows = rows.map(|row| &row[..lines.len()]);
        for k in 0..lines.len() {
            lines[k].0 = std::array::from_fn(|l| rows[l][k]);
        }
    }
}
