//! A borrowed view of the user's rows, in whatever layout and precision they came.

use std::any::Any;
use std::ops::Range;
use std::sync::Arc;

use faer::Mat;

use crate::linalg::Matrix;
use crate::runtime;

/// The rows that a pass reads at a time.
pub const ABREAST: usize = 4;

pub type Buffers = [Vec<f64>; ABREAST];

/// One column in foreign memory.
#[derive(Clone, Copy)]
pub struct RawColumn {
    pub start: *const u8,
    /// In bytes.
    pub stride: isize,
    pub single_precision: bool,
}

// SAFETY: the memory is only read, and `Rows` keeps its owner alive.
unsafe impl Send for RawColumn {}
unsafe impl Sync for RawColumn {}

impl RawColumn {
    #[inline(always)]
    unsafe fn read(&self, row: usize) -> f64 {
        unsafe {
            let cell = self.start.offset(row as isize * self.stride);
            if self.single_precision { f64::from(*cell.cast::<f32>()) } else { *cell.cast::<f64>() }
        }
    }
}

struct Storage {
    columns: Vec<RawColumn>,
    /// How many doubles, from each column on, lie side by side within a row.
    adjacent: Vec<u32>,
    length: usize,
    by_row: bool,
    _owner: Arc<dyn Any + Send + Sync>,
}

#[derive(Clone)]
pub struct Rows {
    storage: Arc<Storage>,
    /// The stored rows in use, if not all: a group, the complete cases or a resample.
    selection: Option<Arc<Vec<u32>>>,
}

impl Rows {
    /// # Safety
    /// Each column must hold `length` aligned values that stay readable while `owner` lives.
    pub unsafe fn borrow(columns: Vec<RawColumn>, length: usize, owner: Arc<dyn Any + Send + Sync>) -> Self {
        let mut adjacent: Vec<u32> =
            columns.iter().map(|column| u32::from(!column.single_precision)).collect();
        for j in (1..columns.len()).rev() {
            let (left, right) = (columns[j - 1], columns[j]);
            if adjacent[j - 1] > 0 && left.stride == right.stride && left.start.wrapping_add(8) == right.start
            {
                adjacent[j - 1] += adjacent[j];
            }
        }
        let by_row = columns.len() >= 8 && columns.iter().all(|column| column.stride.unsigned_abs() >= 32);
        Self {
            storage: Arc::new(Storage { columns, adjacent, length, by_row, _owner: owner }),
            selection: None,
        }
    }

    pub fn from_matrix(matrix: Matrix) -> Self {
        let owner = Arc::new(matrix);
        let column = |j| RawColumn {
            start: owner.col_as_slice(j).as_ptr().cast(),
            stride: 8,
            single_precision: false,
        };
        // SAFETY: the pointers lead into the matrix, which the `Arc` keeps in place.
        unsafe { Self::borrow((0..owner.ncols()).map(column).collect(), owner.nrows(), owner.clone()) }
    }

    /// The rows that are the columns of `matrix`.
    #[cfg(test)]
    pub(crate) fn from_transpose(matrix: Matrix) -> Self {
        let owner = Arc::new(matrix);
        let column = |j| RawColumn {
            start: owner.as_ptr().wrapping_add(j).cast(),
            stride: 8 * owner.col_stride(),
            single_precision: false,
        };
        // SAFETY: as for `from_matrix`.
        unsafe { Self::borrow((0..owner.nrows()).map(column).collect(), owner.ncols(), owner.clone()) }
    }

    pub fn count(&self) -> usize {
        self.selection.as_ref().map_or(self.storage.length, |rows| rows.len())
    }

    pub fn width(&self) -> usize {
        self.storage.columns.len()
    }

    /// Whether reading along rows is the fast direction.
    pub fn by_row(&self) -> bool {
        self.storage.by_row
    }

    /// The position of `row` in the user's data.
    #[inline]
    pub fn origin(&self, row: usize) -> usize {
        self.selection.as_ref().map_or(row, |rows| rows[row] as usize)
    }

    /// The given rows of this view, which may repeat.
    pub fn select(&self, rows: impl IntoIterator<Item = usize>) -> Self {
        self.at_origins(rows.into_iter().map(|row| self.origin(row)))
    }

    /// The given rows of the user's data, whatever this view selects.
    pub fn at_origins(&self, rows: impl IntoIterator<Item = usize>) -> Self {
        let selection: Vec<u32> = rows.into_iter().map(|row| row as u32).collect();
        assert!(selection.iter().all(|&row| (row as usize) < self.storage.length));
        Self { storage: self.storage.clone(), selection: Some(Arc::new(selection)) }
    }

    #[inline]
    pub fn get(&self, row: usize, column: usize) -> f64 {
        assert!(row < self.count());
        // SAFETY: the row is in range, by the assertion here and the one on selections.
        unsafe { self.storage.columns[column].read(self.origin(row)) }
    }

    /// Part of a column: in place if it can be, else gathered into `buffer`.
    pub fn column<'a>(&'a self, index: usize, rows: Range<usize>, buffer: &'a mut Vec<f64>) -> &'a [f64] {
        assert!(rows.start <= rows.end && rows.end <= self.count());
        let column = self.storage.columns[index];
        buffer.clear();
        // SAFETY: the rows are in range, by the assertion here and the one on selections.
        unsafe {
            match &self.selection {
                None if column.stride == 8 && !column.single_precision && !rows.is_empty() => {
                    return std::slice::from_raw_parts(
                        column.start.cast::<f64>().add(rows.start),
                        rows.len(),
                    );
                }
                None => buffer.extend(rows.map(|row| column.read(row))),
                Some(selection) => {
                    buffer.extend(selection[rows].iter().map(|&row| column.read(row as usize)))
                }
            }
        }
        buffer
    }

    /// Part of a row: in place if it can be, else gathered into `buffer`.
    pub fn row<'a>(&'a self, index: usize, columns: Range<usize>, buffer: &'a mut Vec<f64>) -> &'a [f64] {
        assert!(index < self.count());
        let (row, part) = (self.origin(index), &self.storage.columns[columns.clone()]);
        buffer.clear();
        // SAFETY: the row is in range, and `adjacent` vouches for the cells lying side by side.
        unsafe {
            if !part.is_empty() && self.storage.adjacent[columns.start] as usize >= part.len() {
                let start = part[0].start.offset(row as isize * part[0].stride);
                return std::slice::from_raw_parts(start.cast::<f64>(), part.len());
            }
            buffer.extend(part.iter().map(|column| column.read(row)));
        }
        buffer
    }

    /// Parts of up to [`ABREAST`] rows. The last row is repeated if there are fewer.
    pub fn abreast<'a>(
        &'a self,
        rows: Range<usize>,
        columns: Range<usize>,
        buffers: &'a mut Buffers,
    ) -> [&'a [f64]; ABREAST] {
        let mut indices = rows.clone();
        buffers
            .each_mut()
            .map(|buffer| self.row(indices.next().unwrap_or(rows.end - 1), columns.clone(), buffer))
    }

    pub fn column_vector(&self, index: usize) -> Vec<f64> {
        self.column(index, 0..self.count(), &mut Vec::new()).to_vec()
    }

    /// A copy of some rows, with `transform(column, value)` applied to each cell.
    pub fn map_rows(&self, rows: Range<usize>, transform: impl Fn(usize, f64) -> f64) -> Matrix {
        self.map_cells(rows, &Vec::from_iter(0..self.width()), transform)
    }

    /// As [`Rows::map_rows`], for some columns.
    pub fn map_cells(
        &self,
        rows: Range<usize>,
        columns: &[usize],
        transform: impl Fn(usize, f64) -> f64,
    ) -> Matrix {
        let (mut out, mut buffer) = (Mat::zeros(rows.len(), columns.len()), Vec::new());
        // A few rows at a time stay in cache while their columns are picked out.
        for part in runtime::ranges(rows.len(), if self.by_row() { 64 } else { rows.len() }) {
            for (at, &j) in columns.iter().enumerate() {
                let values = self.column(j, rows.start + part.start..rows.start + part.end, &mut buffer);
                let out = &mut out.col_as_slice_mut(at)[part.clone()];
                out.iter_mut().zip(values).for_each(|(out, &value)| *out = transform(j, value));
            }
        }
        out
    }

    pub fn to_matrix(&self) -> Matrix {
        self.map_rows(0..self.count(), |_, value| value)
    }

    /// How many cells of each row are missing.
    pub fn missing_counts(&self) -> Vec<u32> {
        let (mut counts, mut buffer) = (vec![0; self.count()], Vec::new());
        if self.by_row() {
            for (row, count) in counts.iter_mut().enumerate() {
                *count =
                    self.row(row, 0..self.width(), &mut buffer).iter().map(|x| u32::from(x.is_nan())).sum();
            }
        } else {
            for j in 0..self.width() {
                let values = self.column(j, 0..self.count(), &mut buffer);
                counts.iter_mut().zip(values).for_each(|(count, x)| *count += u32::from(x.is_nan()));
            }
        }
        counts
    }

    /// The rows whose number of missing cells passes `keep`.
    pub fn filter_by_missing(&self, keep: impl Fn(usize) -> bool) -> Self {
        let counts = self.missing_counts();
        let kept: Vec<usize> = (0..self.count()).filter(|&row| keep(counts[row] as usize)).collect();
        if kept.len() == self.count() { self.clone() } else { self.select(kept) }
    }
}
