//! Explained variance, effect sizes, collinearity and overall fit.

use faer::Mat;
use pacm_core::blocks::{BlockProducts, Blocks};
use pacm_core::frame::{Column, Frame};
use pacm_core::linalg::{self, Cholesky, Matrix};
use pacm_core::misfit::FactorForm;
use pacm_core::sample::Sample;
use pacm_core::{Result, bail, limits};
use pacm_model::Table;
use pacm_model::solution::Measures;
use pacm_model::spec::NONE;

use crate::fit::PlsFit;
use crate::wold::{Stage, regress};

/// The share of `outcome`'s variance that `causes` explain.
fn explained(cov: &Matrix, causes: &[usize], outcome: usize) -> f64 {
    let slopes = if causes.is_empty() { Some(Vec::new()) } else { regress(cov, causes, outcome) };
    slopes.map_or(f64::NAN, |slopes| {
        causes.iter().zip(slopes).map(|(&cause, slope)| slope * cov[(cause, outcome)]).sum::<f64>()
            / cov[(outcome, outcome)]
    })
}

impl PlsFit {
    fn equations(&self) -> impl Iterator<Item = (usize, Vec<usize>)> + '_ {
        let endogenous = self.plan.composites.iter().enumerate().filter(|entry| !entry.1.causes.is_empty());
        endogenous.map(|(index, composite)| (index, composite.causes.iter().map(|cause| cause.1).collect()))
    }

    /// Each endogenous variable with its R-squared.
    pub fn r_squared(&self) -> Vec<(usize, f64)> {
        let cov = self.construct_covariances();
        self.equations()
            .map(|(index, causes)| (self.plan.composites[index].variable, explained(&cov, &causes, index)))
            .collect()
    }

    /// The constructs' covariances as the paths imply them, with the exogenous ones' as they are.
    pub fn structural_covariances(&self, values: &[f64]) -> Matrix {
        let (mut cov, composites) = (self.construct_covariances(), &self.plan.composites);
        let top = self.plan.stage(usize::MAX);
        let absorbed =
            |index: usize| composites[index].factors.is_none() && top.binary_search(&index).is_err();
        let mut done: Vec<usize> = (0..composites.len())
            .filter(|&index| composites[index].causes.is_empty() && !absorbed(index))
            .collect();
        for &index in self.plan.order.iter().filter(|&&index| !composites[index].causes.is_empty()) {
            for &other in &done {
                let value = composites[index]
                    .causes
                    .iter()
                    .map(|&(row, cause)| values[row] * cov[(cause, other)])
                    .sum();
                (cov[(index, other)], cov[(other, index)]) = (value, value);
            }
            done.push(index);
        }
        // A part relates to everything else through its whole; a formative whole says nothing of its own parts.
        let mut wholes: Vec<usize> =
            (0..composites.len()).filter(|&index| composites[index].depth > 1).collect();
        wholes.sort_by_key(|&index| std::cmp::Reverse(composites[index].depth));
        for whole in wholes {
            let before = done.len();
            for indicator in &composites[whole].indicators {
                let part = self.plan.composite_of[indicator.variable];
                if part != NONE && !done.contains(&part) {
                    for &other in &done[..if composites[whole].formative { before } else { done.len() }] {
                        (cov[(part, other)], cov[(other, part)]) = (
                            values[indicator.loading] * cov[(whole, other)],
                            values[indicator.loading] * cov[(whole, other)],
                        );
                    }
                    done.push(part);
                }
            }
        }
        cov
    }

    /// Each variable's loading on its first composite, and the cells that a formative block leaves as they are.
    fn measurement<'a>(
        &self,
        sample: &Sample,
        values: &[f64],
        variables: &'a [usize],
        inner: &'a Matrix,
    ) -> Result<FactorForm<'a>> {
        let (mut form, mut placed) = (
            FactorForm { variables, loadings: Vec::new(), inner, cells: Vec::new() },
            vec![false; variables.len()],
        );
        let blocks = Blocks::new(&[]);
        let products = BlockProducts::new(sample, &blocks)?;
        for (index, composite) in self.plan.composites.iter().enumerate() {
            let start = form.loadings.len();
            for indicator in
                composite.indicators.iter().filter(|indicator| indicator.variable < variables.len())
            {
                if !std::mem::replace(&mut placed[indicator.variable], true) {
                    form.loadings.push((
                        indicator.variable,
                        index,
                        values.get(indicator.loading).copied().unwrap_or(1.0),
                    ));
                }
            }
            let own: Vec<usize> =
                form.loadings[start..].iter().filter(|_| composite.formative).map(|entry| entry.0).collect();
            let (r, loadings) = (products.correlations(&own, &own), &form.loadings[start..]);
            form.cells.extend(
                (0..own.len())
                    .flat_map(|i| (0..i).map(move |j| (i, j)))
                    .map(|(i, j)| (own[i], own[j], r[(i, j)] - loadings[i].2 * loadings[j].2)),
            );
        }
        Ok(form)
    }

    /// The implied correlations of the observed variables.
    pub fn implied(&self, table: &Table, sample: &Sample, values: &[f64]) -> Result<Matrix> {
        let (p, inner) = (table.observed, self.structural_covariances(values));
        limits::dense(
            p,
            p,
            "The implied correlation matrix",
            "measures[\"srmr\"] sums it up without forming it.",
        )?;
        let variables: Vec<usize> = (0..p).collect();
        let form = self.measurement(sample, values, &variables, &inner)?;
        let mut implied = Matrix::identity(p, p);
        for (&(i, m, a), &(j, n, b)) in form
            .loadings
            .iter()
            .flat_map(|second| form.loadings.iter().map(move |first| (first, second)))
            .filter(|pair| pair.0.0 > pair.1.0)
        {
            implied[(i, j)] = a * b * inner[(m, n)];
        }
        form.cells.iter().for_each(|&(i, j, value)| implied[(i.max(j), i.min(j))] += value);
        linalg::mirror_lower(&mut implied);
        Ok(implied)
    }

    pub fn measures(&self, table: &Table, sample: &Sample, values: &[f64]) -> Result<Measures> {
        let variables: Vec<usize> = (0..table.observed).collect();
        let srmr = |inner: Matrix| {
            self.measurement(sample, values, &variables, &inner)?
                .misfit(sample)
                .map(|misfit| misfit.srmr(0.0, variables.len()))
        };
        Ok(vec![
            ("srmr", srmr(self.structural_covariances(values))?),
            ("srmr_saturated", srmr(self.construct_covariances())?),
        ])
    }

    pub fn frame(&self, name: &str, table: &Table, sample: &Sample, values: &[f64]) -> Result<Frame> {
        let (cov, composites) = (self.construct_covariances(), &self.plan.composites);
        let spell = |index: usize| table.names[composites[index].variable].as_str();
        let mut frame;
        match name {
            "equations" => {
                frame = Frame::new(&["outcome"], &["r2", "adjusted_r2"]);
                for (index, causes) in self.equations() {
                    let r2 = explained(&cov, &causes, index);
                    frame.push(
                        &[spell(index)],
                        &[r2, 1.0 - (1.0 - r2) * (sample.n - 1.0) / (sample.n - 1.0 - causes.len() as f64)],
                    );
                }
            }
            "paths" => {
                frame = Frame::new(&["outcome", "cause"], &["est", "f2", "vif"]);
                for (index, causes) in self.equations() {
                    let r2 = explained(&cov, &causes, index);
                    for &(row, cause) in &composites[index].causes {
                        let others: Vec<usize> =
                            causes.iter().copied().filter(|&other| other != cause).collect();
                        frame.push(
                            &[spell(index), spell(cause)],
                            &[
                                values[row],
                                (r2 - explained(&cov, &others, index)) / (1.0 - r2),
                                (1.0 - explained(&cov, &others, cause)).recip(),
                            ],
                        );
                    }
                }
            }
            "indicators" => {
                frame = Frame::new(&["construct", "indicator"], &["weight", "loading", "vif"]);
                for (index, composite) in composites
                    .iter()
                    .enumerate()
                    .filter(|entry| entry.1.factors.is_none() && table.is_latent(entry.1.variable))
                {
                    let members = [index];
                    let stage = Stage::new(table, &self.plan, self.options, &members, &self.scores);
                    let inverse =
                        Cholesky::regular(stage.indicator_correlations(&stage.products(sample)?, 0)?)
                            .map(|factor| factor.inverse());
                    for (at, indicator) in composite.indicators.iter().enumerate() {
                        let vif = inverse.as_ref().map_or(f64::INFINITY, |inverse| inverse[(at, at)]);
                        frame.push(
                            &[spell(index), &table.names[indicator.variable]],
                            &[values[indicator.weight], values[indicator.loading], vif],
                        );
                    }
                }
            }
            "cross_loadings" => frame = self.cross_loadings(table, sample)?,
            _ => bail!(Model, "{name} is not a result of PLS."),
        }
        Ok(frame)
    }

    /// Every observed variable's correlation with every score.
    fn cross_loadings(&self, table: &Table, sample: &Sample) -> Result<Frame> {
        let (blocks, weights) = self.forms();
        let mut products = BlockProducts::new(sample, &blocks)?;
        products.forward(&weights)?;
        let (by_item, mut item): (Mat<f64>, _) = (products.cross_covariances()?, vec![0; table.observed]);
        blocks.variable.iter().enumerate().for_each(|(at, &v)| item[v] = at);
        let mut frame = Frame {
            columns: vec![("indicator".to_owned(), Column::Text(table.names[..table.observed].to_vec()))],
        };
        for (index, composite) in
            self.plan.composites.iter().enumerate().filter(|entry| entry.1.factors.is_none())
        {
            frame.columns.push((
                table.names[composite.variable].clone(),
                Column::Number(item.iter().map(|&at| by_item[(at, index)]).collect()),
            ));
        }
        Ok(frame)
    }
}
