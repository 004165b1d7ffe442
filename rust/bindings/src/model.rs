//! The parsed model and its parameter table.

use std::sync::Arc;

use numpy::{IntoPyArray, PyArray1};
use pacm_model::spec::NONE;
use pacm_model::{Family, Layout, Op};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::convert::{Array, Vector, array, frame};
use crate::run::Runner;

#[pyclass(frozen, module = "pacm._native")]
pub struct Spec(pacm_model::Spec);

#[derive(FromPyObject)]
struct GivenLayout {
    family: String,
    groups: usize,
    std_lv: bool,
    standardized: bool,
    orthogonal: bool,
    meanstructure: bool,
    fixed_x: bool,
    growth: bool,
    group_equal: Vec<String>,
    group_partial: Vec<String>,
    ordered: Vec<(String, usize)>,
    extra: Vec<String>,
}

impl From<GivenLayout> for Layout {
    fn from(given: GivenLayout) -> Self {
        Self {
            family: match given.family.as_str() {
                "pacm" => Family::Pacm,
                "pls" => Family::Composite,
                "system" => Family::Equations,
                _ => Family::Covariance,
            },
            groups: given.groups.max(1),
            std_lv: given.std_lv,
            standardized: given.standardized,
            orthogonal: given.orthogonal,
            meanstructure: given.meanstructure,
            fixed_x: given.fixed_x,
            growth: given.growth,
            group_equal: given.group_equal,
            group_partial: given.group_partial,
            ordered: given.ordered,
            extra: given.extra,
        }
    }
}

#[pymethods]
impl Spec {
    #[new]
    fn new(py: Python, text: &str) -> PyResult<Self> {
        Runner::BRIEF.run(py, || pacm_model::Spec::parse(text)).map(Self)
    }

    /// The latent variables, the observed ones and the interactions.
    fn variables(&self) -> (Vec<&str>, Vec<&str>, Vec<&str>) {
        let ((latent, observed), names) = (self.0.variables(), &self.0.names);
        let spell = |list: Vec<usize>| list.into_iter().map(|name| names[name].as_str()).collect();
        (spell(latent), spell(observed), spell(self.0.products.iter().map(|product| product[0]).collect()))
    }

    fn line_of(&self, name: &str) -> Option<u32> {
        self.0.find(name).map(|index| self.0.lines[index])
    }

    /// Each variable with stated thresholds, and the highest that is stated.
    fn thresholds(&self) -> Vec<(&str, usize)> {
        self.0
            .terms
            .iter()
            .filter(|term| term.op == Op::Threshold)
            .map(|term| (self.0.names[term.lhs].as_str(), term.rhs + 1))
            .collect()
    }

    fn table(&self, py: Python, layout: GivenLayout) -> PyResult<Table> {
        let layout = Layout::from(layout);
        Runner::BRIEF
            .run(py, || pacm_model::Table::build(&self.0, layout))
            .map(|table| Table(Arc::new(table)))
    }
}

#[pyclass(frozen, module = "pacm._native")]
pub struct Table(pub Arc<pacm_model::Table>);

type Indices<'py> = Bound<'py, PyArray1<isize>>;

fn indices(py: Python<'_>, values: impl IntoIterator<Item = usize>) -> Indices<'_> {
    PyArray1::from_iter(py, values.into_iter().map(|value| value as isize))
}

#[pymethods]
impl Table {
    #[getter]
    fn names(&self) -> &[String] {
        &self.0.names
    }

    #[getter]
    fn observed(&self) -> usize {
        self.0.observed
    }

    #[getter]
    fn slots(&self) -> usize {
        self.0.slots()
    }

    #[getter]
    fn has_means(&self) -> bool {
        self.0.has_means
    }

    #[getter]
    fn products(&self) -> Vec<[usize; 3]> {
        self.0.products.clone()
    }

    /// The rows by column. Text columns index the variables' names followed by `words`, whose first
    /// is empty and whose next are the operators.
    fn columns<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let (table, first) = (&self.0, self.0.names.len());
        let mut words: Vec<String> = [""].iter().chain(&Op::SYMBOLS).map(|word| word.to_string()).collect();
        let mut word = |text: String| {
            words.push(text);
            first + words.len() - 1
        };
        let mut text = [(); 3].map(|()| Vec::with_capacity(table.rows.len()));
        for row in &table.rows {
            let label = row.label.as_deref().map_or(first, |label| word(label.to_owned()));
            let rhs = if matches!(row.op, Op::Threshold | Op::Define) {
                word(table.sides(row).1)
            } else if row.rhs == NONE {
                first
            } else {
                row.rhs
            };
            text.iter_mut()
                .zip([if row.op == Op::Define { label } else { row.lhs }, rhs, label])
                .for_each(|(column, code)| column.push(code));
        }
        let (columns, rows) = (PyDict::new(py), || table.rows.iter());
        ["lhs", "rhs", "label"]
            .into_iter()
            .zip(text)
            .try_for_each(|(name, codes)| columns.set_item(name, indices(py, codes)))?;
        columns.set_item("op", indices(py, rows().map(|row| first + 1 + row.op as usize)))?;
        columns.set_item(
            "group",
            indices(py, rows().map(|row| if row.op == Op::Define { NONE } else { row.group })),
        )?;
        columns.set_item("free", indices(py, rows().map(|row| row.free().unwrap_or(NONE))))?;
        columns.set_item("line", indices(py, rows().map(|row| row.line as usize)))?;
        columns.set_item("value", PyArray1::from_iter(py, rows().map(|row| row.value)))?;
        columns.set_item("fixed", PyArray1::from_iter(py, rows().map(|row| row.is_constant())))?;
        columns.set_item("words", words)?;
        Ok(columns)
    }

    /// The first row of each free parameter.
    fn free_rows<'py>(&self, py: Python<'py>) -> Indices<'py> {
        indices(py, self.0.free_rows.iter().copied())
    }

    /// The constructs that HTMT covers in one group.
    fn observed_blocks(&self, group: usize) -> Vec<usize> {
        pacm_engine::reliability::observed_blocks(&self.0, group).into_iter().map(|block| block.0).collect()
    }

    #[pyo3(signature = (missing))]
    fn design<'py>(&self, py: Python<'py>, missing: Vec<(usize, usize)>) -> PyResult<Bound<'py, PyDict>> {
        let (design, parts) =
            (Runner::BRIEF.run(py, || pacm_stages::design::Design::new(&self.0, &missing))?, PyDict::new(py));
        parts.set_item("first", indices(py, design.cells.iter().map(|cell| cell.0)))?;
        parts.set_item("second", indices(py, design.cells.iter().map(|cell| cell.1)))?;
        parts.set_item("columns", design.columns)?;
        parts.set_item("indptr", indices(py, design.row_starts))?;
        parts.set_item("indices", indices(py, design.indices))?;
        parts.set_item("data", design.values.into_pyarray(py))?;
        parts.set_item("offset", design.offsets.into_pyarray(py))?;
        Ok(parts)
    }

    fn identify<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let (found, parts) =
            (Runner::long(None).run(py, || pacm_engine::identify::identify(&self.0))?, PyDict::new(py));
        parts.set_item("kind", found.kind)?;
        parts.set_item("blocks", found.blocks)?;
        parts.set_item("equations", frame(py, found.equations)?)?;
        parts.set_item("instruments", found.instruments)?;
        parts.set_item("constructs", frame(py, found.constructs)?)?;
        parts.set_item("moments", found.moments)?;
        parts.set_item("parameters", found.parameters)?;
        parts.set_item("confounded", found.confounded)?;
        parts.set_item("suggestions", found.suggestions)?;
        Ok(parts)
    }

    fn stated_values<'py>(&self, py: Python<'py>, standardized: bool) -> PyResult<Vector<'py>> {
        Runner::long(None)
            .run(py, || pacm_engine::simulate::stated_values(&self.0, standardized))
            .map(|values| values.into_pyarray(py))
    }

    fn simulate<'py>(
        &self,
        py: Python<'py>,
        group: usize,
        values: Vec<f64>,
        n: usize,
        seed: u64,
    ) -> PyResult<Array<'py>> {
        let runner = Runner { work: 10.0 * n as f64 * self.0.names.len() as f64, threads: None };
        array(py, runner.run(py, || pacm_engine::simulate::rows(&self.0, group, &values, n, seed))?)
    }
}

/// "; did you mean ...?" or a full stop.
#[pyfunction]
pub fn suggestion(word: &str, candidates: Vec<String>) -> String {
    pacm_model::spec::suggestion(word, candidates.iter().map(String::as_str))
}
