//! Scores and predictions for any rows, from the values that [`crate::PlsFit::write_plain`] gives.

use faer::Mat;
use pacm_core::Result;
use pacm_core::blocks::Blocks;
use pacm_core::kernels::add_scaled;
use pacm_core::linalg::Matrix;
use pacm_core::passes::block_scores;
use pacm_core::rows::Rows;
use pacm_core::sparse::{Sparse, extend_scaled};
use pacm_model::Table;

use crate::plan::Plan;

pub struct Scorer<'a> {
    pub table: &'a Table,
    pub plan: &'a Plan,
    pub values: &'a [f64],
    pub mean: &'a [f64],
    pub sd: &'a [f64],
}

impl Scorer<'_> {
    /// The observed variables behind a composite, each with the product of weights or of loadings on the way.
    pub fn leaves(&self, index: usize, loadings: bool) -> Sparse {
        let (mut leaves, mut pending) = (Sparse::new(), vec![(index, 1.0)]);
        while let Some((index, carried)) = pending.pop() {
            for indicator in &self.plan.composites[index].indicators {
                let value = self
                    .values
                    .get(if loadings { indicator.loading } else { indicator.weight })
                    .copied()
                    .unwrap_or(1.0);
                match self.table.is_latent(indicator.variable) {
                    true => pending.push((self.plan.composite_of[indicator.variable], carried * value)),
                    false => extend_scaled(&mut leaves, carried, &[(indicator.variable, value)]),
                }
            }
        }
        leaves
    }

    /// The observed variables that the given composites need, in order.
    pub fn inputs(&self, composites: &[usize]) -> Vec<usize> {
        let mut inputs: Vec<usize> =
            composites.iter().flat_map(|&index| self.leaves(index, false)).map(|leaf| leaf.0).collect();
        inputs.sort_unstable();
        inputs.dedup();
        inputs
    }

    /// One column for each composite; only the `wanted` ones are filled. `rows` holds their [`Scorer::inputs`].
    pub fn scores(&self, rows: &Rows, wanted: &[usize]) -> Result<Matrix> {
        let (inputs, mut forms) = (self.inputs(wanted), vec![Sparse::new(); self.plan.composites.len()]);
        wanted.iter().for_each(|&index| forms[index] = self.leaves(index, false));
        let columns: Vec<Vec<usize>> = forms
            .iter()
            .map(|form| form.iter().map(|leaf| inputs.binary_search(&leaf.0).unwrap_or(0)).collect())
            .collect();
        let weights: Vec<f64> = forms.iter().flatten().map(|&(v, weight)| weight / self.sd[v]).collect();
        block_scores(
            rows,
            &inputs.iter().map(|&v| self.mean[v]).collect::<Vec<_>>(),
            &Blocks::new(&columns),
            &weights,
        )
    }

    /// The composites whose own scores a prediction reads: every direct cause, or only the exogenous ones.
    pub fn sources(&self, direct: bool) -> Vec<usize> {
        let composites = &self.plan.composites;
        let causes = composites.iter().flat_map(|composite| {
            composite.causes.iter().map(|cause| cause.1).chain(composite.factors.into_iter().flatten())
        });
        let mut sources: Vec<usize> = causes
            .filter(|&index| {
                composites[index].factors.is_none() && (direct || composites[index].causes.is_empty())
            })
            .collect();
        sources.sort_unstable();
        sources.dedup();
        sources
    }

    /// Each predicted observed variable, with its composite and its loading there.
    pub fn outcomes(&self) -> Vec<(usize, usize, f64)> {
        let endogenous =
            (0..self.plan.composites.len()).filter(|&index| !self.plan.composites[index].causes.is_empty());
        let mut outcomes: Vec<_> = endogenous
            .flat_map(|index| {
                self.leaves(index, true).into_iter().map(move |(v, loading)| (v, index, loading))
            })
            .collect();
        outcomes.sort_by_key(|outcome| outcome.0);
        outcomes.dedup_by_key(|outcome| outcome.0);
        outcomes
    }

    /// The endogenous composites' scores as their equations predict them from `scores`.
    pub fn propagate(&self, mut scores: Matrix, direct: bool) -> Matrix {
        let mut predicted = Mat::zeros(scores.nrows(), scores.ncols());
        for (index, composite) in self.plan.order.iter().map(|&index| (index, &self.plan.composites[index])) {
            if let Some([a, b]) = composite.factors {
                let mean = self.values[self.table.variance_slot(self.plan.group, composite.variable)];
                (0..scores.nrows())
                    .for_each(|row| scores[(row, index)] = scores[(row, a)] * scores[(row, b)] - mean);
            }
            composite.causes.iter().for_each(|&(row, cause)| {
                add_scaled(predicted.col_as_slice_mut(index), self.values[row], scores.col_as_slice(cause))
            });
            if !direct && !composite.causes.is_empty() {
                scores.col_as_slice_mut(index).copy_from_slice(predicted.col_as_slice(index));
            }
        }
        predicted
    }

    /// The [`Scorer::outcomes`] in their own units. `rows` holds the inputs of the [`Scorer::sources`].
    pub fn predict(&self, rows: &Rows, direct: bool) -> Result<Matrix> {
        let (predicted, outcomes) =
            (self.propagate(self.scores(rows, &self.sources(direct))?, direct), self.outcomes());
        Ok(Mat::from_fn(rows.count(), outcomes.len(), |row, at| {
            let (v, composite, loading) = outcomes[at];
            self.mean[v] + self.sd[v] * loading * predicted[(row, composite)]
        }))
    }
}
