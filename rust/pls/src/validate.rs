//! Out-of-sample checks: blindfolding, and cross-validation against a linear model.

use faer::Mat;
use pacm_core::blocks::rows_are_cheaper;
use pacm_core::columns::observed_means;
use pacm_core::frame::Frame;
use pacm_core::linalg::{self, Cholesky, Matrix};
use pacm_core::random::Random;
use pacm_core::rows::Rows;
use pacm_core::sample::{Missing, Sample};
use pacm_core::{Result, bail, limits, runtime};
use pacm_model::{Solution, Table};

use crate::fit::PlsFit;
use crate::scorer::Scorer;

/// A copy of some columns, with missing values at `means`.
fn filled(rows: &Rows, columns: &[usize], means: &[f64]) -> Matrix {
    Mat::from_fn(rows.count(), columns.len(), |row, at| {
        Some(rows.get(row, columns[at])).filter(|x| !x.is_nan()).unwrap_or(means[columns[at]])
    })
}

impl PlsFit {
    /// Fits `rows` with missing values at their means, and hands the result to `using`.
    fn refit<T>(
        &self,
        table: &Table,
        rows: &Rows,
        using: impl FnOnce(&Scorer, &Sample) -> Result<T>,
    ) -> Result<T> {
        let sample = Sample::from_rows(
            rows,
            &table.names,
            Missing::Mean,
            rows_are_cheaper(rows.count(), rows.width()),
        )?;
        let mut solution = Solution::blank(table);
        Self::new(table, self.plan.clone(), &sample, self.options, Some(self), &mut solution)?
            .write_plain(table, &mut solution.values)?;
        using(
            &Scorer {
                table,
                plan: &self.plan,
                values: &solution.values,
                mean: sample.mean.as_deref().unwrap_or_default(),
                sd: &sample.sd,
            },
            &sample,
        )
    }

    /// Stone-Geisser Q-squared. Every `distance`-th cell of a block is left out in turn, and predicted from
    /// the block's causes (redundancy) or from its own other cells (communality).
    pub fn blindfold(&self, table: &Table, rows: &Rows, distance: usize) -> Result<Frame> {
        let (n, means, all) =
            (rows.count(), observed_means(rows), (0..self.plan.composites.len()).collect::<Vec<_>>());
        if !(2..n).contains(&distance) {
            bail!(
                Model,
                "the omission distance must be at least 2 and less than the number of rows; 5 to 12 is usual."
            );
        }
        limits::dense(4 * n, rows.width(), "Blindfolding's copies of the rows", "Use cross_validate().")?;
        // A distance that divides n would blank whole rows, so each column then starts one cell later.
        let stride = n + usize::from(n % distance == 0);
        let blocks: Vec<usize> =
            all.iter().copied().filter(|&index| self.plan.composites[index].factors.is_none()).collect();
        let layout = Scorer { table, plan: &self.plan, values: &[], mean: &[], sd: &[] };
        let sums = runtime::map(blocks.len() * distance, 1e6, |task| {
            let (index, round) = (blocks[task / distance], task % distance);
            let variables: Vec<usize> = layout.leaves(index, true).iter().map(|leaf| leaf.0).collect();
            let omitted = || {
                (0..variables.len()).flat_map(|at| {
                    (0..n)
                        .filter(move |row| (at * stride + row) % distance == round)
                        .map(move |row| (row, at))
                })
            };
            let mut data = rows.to_matrix();
            omitted().for_each(|(row, at)| data[(row, variables[at])] = f64::NAN);
            self.refit(table, &Rows::from_matrix(data), |scorer, sample| {
                let inputs = Rows::from_matrix(filled(
                    sample.require_rows("Blindfolding")?,
                    &scorer.inputs(&all),
                    scorer.mean,
                ));
                let (scores, loadings) = (scorer.scores(&inputs, &all)?, scorer.leaves(index, true));
                let predicted = scorer.propagate(scores.clone(), true);
                Ok(omitted().filter(|&(row, at)| !rows.get(row, variables[at]).is_nan()).fold(
                    [0.0; 3],
                    |sums, (row, at)| {
                        let (v, loading) = loadings[at];
                        let error = |score: f64| {
                            ((rows.get(row, v) - scorer.mean[v]) / scorer.sd[v] - loading * score).powi(2)
                        };
                        [
                            sums[0] + ((rows.get(row, v) - means[v]) / scorer.sd[v]).powi(2),
                            sums[1] + error(predicted[(row, index)]),
                            sums[2] + error(scores[(row, index)]),
                        ]
                    },
                ))
            })
        })?;
        let mut frame = Frame::new(&["construct"], &["q2", "q2_communality"]);
        for (composite, rounds) in
            blocks.iter().map(|&index| &self.plan.composites[index]).zip(sums.chunks(distance))
        {
            let [total, redundancy, communality] =
                [0, 1, 2].map(|part| rounds.iter().map(|sums| sums[part]).sum::<f64>());
            let q2 = |errors: f64, applies: bool| if applies { 1.0 - errors / total } else { f64::NAN };
            frame.push(
                &[&table.names[composite.variable]],
                &[
                    q2(redundancy, !composite.causes.is_empty()),
                    q2(communality, composite.indicators.len() > 1),
                ],
            );
        }
        Ok(frame)
    }

    /// The prediction errors of PLS, of a regression on the same inputs, and of the training mean.
    pub fn cross_validate(
        &self,
        table: &Table,
        rows: &Rows,
        folds: usize,
        seed: u64,
        direct: bool,
    ) -> Result<Frame> {
        let layout = Scorer { table, plan: &self.plan, values: &[], mean: &[], sd: &[] };
        let (n, outcomes) = (rows.count(), layout.outcomes());
        if !(2..=n).contains(&folds) || outcomes.is_empty() {
            bail!(Model, "cross-validation needs a model with paths, and between 2 and {n} folds.");
        }
        let mut order: Vec<usize> = (0..n).collect();
        Random::new(seed, 0).shuffle(&mut order);
        let errors = runtime::map(folds, 1e6, |fold| {
            let part = |held: bool| rows.select((0..n).filter(|&row| (order[row] % folds == fold) == held));
            let test = part(true);
            self.refit(table, &part(false), |scorer, sample| {
                let predicted = scorer.predict(
                    &Rows::from_matrix(filled(&test, &scorer.inputs(&scorer.sources(direct)), scorer.mean)),
                    direct,
                )?;
                let mut sums = vec![[0.0; 6]; outcomes.len()];
                for (index, composite) in self.plan.composites.iter().enumerate() {
                    let own: Vec<usize> = (0..outcomes.len()).filter(|&at| outcomes[at].1 == index).collect();
                    let causes = composite.causes.iter().flat_map(|cause| {
                        self.plan.composites[cause.1].factors.map_or(vec![cause.1], Vec::from)
                    });
                    let inputs =
                        scorer.inputs(&if direct { causes.collect() } else { scorer.sources(false) });
                    let linear = linear_predictions(
                        sample,
                        &test,
                        &inputs,
                        &own.iter().map(|&at| outcomes[at].0).collect::<Vec<_>>(),
                    )?;
                    for (column, &at, row) in own
                        .iter()
                        .enumerate()
                        .flat_map(|(column, at)| (0..test.count()).map(move |row| (column, at, row)))
                    {
                        let (v, actual) = (outcomes[at].0, test.get(row, outcomes[at].0));
                        let (pls, lm) = (actual - predicted[(row, at)], actual - linear[(row, column)]);
                        let terms =
                            [1.0, pls * pls, pls.abs(), lm * lm, lm.abs(), (actual - scorer.mean[v]).powi(2)];
                        sums[at]
                            .iter_mut()
                            .zip(terms)
                            .filter(|_| !actual.is_nan())
                            .for_each(|(sum, term)| *sum += term);
                    }
                }
                Ok(sums)
            })
        })?;
        let mut frame = Frame::new(&["indicator"], &["rmse", "mae", "lm_rmse", "lm_mae", "q2_predict"]);
        for (at, outcome) in outcomes.iter().enumerate() {
            let [count, squares, absolute, lm_squares, lm_absolute, naive] =
                std::array::from_fn(|part| errors.iter().map(|fold| fold[at][part]).sum::<f64>());
            frame.push(
                &[&table.names[outcome.0]],
                &[
                    (squares / count).sqrt(),
                    absolute / count,
                    (lm_squares / count).sqrt(),
                    lm_absolute / count,
                    1.0 - squares / naive,
                ],
            );
        }
        Ok(frame)
    }
}

/// OLS predictions for `test`; NaN if the inputs are collinear or outnumber the rows.
fn linear_predictions(train: &Sample, test: &Rows, inputs: &[usize], outcomes: &[usize]) -> Result<Matrix> {
    let (rows, mean) = (train.require_rows("Cross-validation")?, train.mean.as_deref().unwrap_or_default());
    let centred = |rows: &Rows, columns: &[usize]| {
        filled(rows, columns, mean) - Mat::from_fn(rows.count(), columns.len(), |_, at| mean[columns[at]])
    };
    let unavailable = Mat::full(test.count(), outcomes.len(), f64::NAN);
    if outcomes.is_empty() || inputs.len() >= rows.count() {
        return Ok(unavailable);
    }
    let design = centred(rows, inputs);
    let Some(factor) = Cholesky::regular(linalg::gram(design.as_ref())) else { return Ok(unavailable) };
    let slopes = factor.solve(linalg::product(design.transpose(), centred(rows, outcomes).as_ref()));
    Ok(linalg::product(centred(test, inputs).as_ref(), slopes.as_ref())
        + Mat::from_fn(test.count(), outcomes.len(), |_, at| mean[outcomes[at]]))
}
