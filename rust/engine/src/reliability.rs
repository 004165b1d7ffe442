//! Reliability and discriminant validity, for every method (Fornell and Larcker 1981).

use faer::Mat;
use pacm_core::blocks::{BlockProducts, Blocks};
use pacm_core::frame::Frame;
use pacm_core::kernels::sum_abs;
use pacm_core::linalg::Matrix;
use pacm_core::moments::Moments;
use pacm_core::sample::Sample;
use pacm_core::{Result, runtime};
use pacm_model::paths::Paths;
use pacm_model::spec::NONE;
use pacm_model::standardize::{Scale, Standardizer, own_variance_rows};
use pacm_model::{Family, Op, Table};

use crate::fitted::{Detail, Fitted};

/// A construct with the rows of its stated indicators.
pub struct Block {
    pub construct: usize,
    pub rows: Vec<usize>,
    pub formative: bool,
}

pub fn blocks(table: &Table, group: usize) -> Vec<Block> {
    let mut found: Vec<[Vec<usize>; 2]> = vec![Default::default(); table.names.len() - table.observed];
    let stated = table
        .rows_of(group)
        .filter(|(_, row)| matches!(row.op, Op::Measure | Op::Form) && row.line > 0 && !row.is_absent());
    stated.for_each(|(index, row)| {
        found[row.lhs - table.observed][usize::from(row.op == Op::Form)].push(index)
    });
    let block = |([measured, formed], construct): ([Vec<usize>; 2], usize)| Block {
        construct,
        formative: measured.is_empty(),
        rows: if measured.is_empty() { formed } else { measured },
    };
    found.into_iter().zip(table.observed..).map(block).filter(|block| !block.rows.is_empty()).collect()
}

/// The constructs whose indicators are all observed, with those indicators.
pub fn observed_blocks(table: &Table, group: usize) -> Vec<(usize, Vec<usize>)> {
    let variables = |block: Block| {
        (block.construct, block.rows.iter().map(|&row| table.rows[row].rhs).collect::<Vec<_>>())
    };
    blocks(table, group)
        .into_iter()
        .map(variables)
        .filter(|block| block.1.iter().all(|&v| v < table.observed))
        .collect()
}

/// The heterotrait-monotrait ratio of absolute correlations, for each pair of `blocks` below the diagonal, row by row.
pub fn htmt(sample: &Sample, blocks: &[(usize, Vec<usize>)]) -> Result<Vec<f64>> {
    let none = Blocks::new(&[]);
    let (products, p) = (BlockProducts::new(sample, &none)?, sample.width() as f64);
    let means = runtime::map(blocks.len(), p * p, |a| {
        let mean = |b: usize| {
            runtime::checkpoint()?;
            let (mut sum, mut count) = (0.0, 0.0);
            for (first, second) in blocks[a]
                .1
                .chunks(1024)
                .flat_map(|first| blocks[b].1.chunks(1024).map(move |second| (first, second)))
            {
                let r = products.correlations(first, second);
                for (j, column) in second.iter().enumerate().map(|(at, j)| (j, r.col_as_slice(at))) {
                    let total = sum_abs(column);
                    if a != b && !total.is_nan() {
                        (sum, count) = (sum + total, count + column.len() as f64);
                        continue;
                    }
                    first
                        .iter()
                        .zip(column)
                        .filter(|(i, r)| (a != b || *i != j) && !r.is_nan())
                        .for_each(|(_, r)| (sum, count) = (sum + r.abs(), count + 1.0));
                }
            }
            Ok(if a == b && blocks[a].1.len() == 1 { 1.0 } else { sum / count })
        };
        (0..=a).map(mean).collect::<Result<Vec<f64>>>()
    })?;
    Ok((0..blocks.len())
        .flat_map(|a| (0..a).map(move |b| (a, b)))
        .map(|(a, b)| means[a][b] / (means[a][a] * means[b][b]).sqrt())
        .collect())
}

impl Fitted {
    /// One group's correlations as the estimator saw them: EM's or polychoric ones under ML.
    pub(crate) fn correlation_sample(&self, group: usize) -> Result<Sample> {
        match &self.detail {
            Detail::Ml(fit) if self.samples[group].incomplete || self.job.is_ordered() => {
                Ok(self.samples[group].with_moments(Moments::new(
                    self.samples[group].n,
                    None,
                    fit.sample_moments(group)?.0.clone(),
                )))
            }
            _ => Ok(self.samples[group].clone()),
        }
    }

    /// Every group's [`htmt`], one after the other.
    pub fn htmt(&self) -> Result<Vec<f64>> {
        self.check_matrix_free()?;
        Ok((0..self.samples.len())
            .map(|group| htmt(&self.correlation_sample(group)?, &observed_blocks(&self.job.table, group)))
            .collect::<Result<Vec<_>>>()?
            .concat())
    }

    /// Each block's standardised loadings, weights and error variances, and the sum of its error covariances.
    fn block_values(&self, group: usize, blocks: &[Block]) -> Result<Vec<([Vec<f64>; 3], f64)>> {
        let (table, values) = (&self.job.table, &self.solution.values);
        let (standardizer, own) = (Standardizer::new(table, Scale::All), own_variance_rows(table));
        let variance = |v: usize| values[table.variance_slot(group, v)];
        let covariances: Vec<usize> = table
            .rows_of(group)
            .filter(|entry| entry.1.is_covariance() && entry.1.line > 0)
            .map(|entry| entry.0)
            .collect();
        let one = |block: &Block| {
            let variables: Vec<usize> = block.rows.iter().map(|&row| table.rows[row].rhs).collect();
            let mut loadings: Vec<f64> =
                block.rows.iter().map(|&row| standardizer.value(row, values)).collect();
            let mut weights = loadings.clone();
            if let Detail::Pls(fits) = &self.detail {
                let indicators = &fits[group].plan.composites[block.construct - table.observed].indicators;
                (loadings, weights) = indicators
                    .iter()
                    .map(|indicator| (values[indicator.loading], values[indicator.weight]))
                    .unzip();
            } else if block.formative {
                let paths = Paths::new(table, group)?;
                let (cov, at): (Matrix, _) =
                    (paths.require_matrices(values)?.inner_cov, |v: usize| paths.position[v]);
                loadings = variables
                    .iter()
                    .map(|&v| {
                        cov[(at(v), at(block.construct))] / (variance(v) * variance(block.construct)).sqrt()
                    })
                    .collect();
            }
            let error = |(&v, loading): (&usize, &f64)| match own[group * table.names.len() + v] {
                row if row == NONE || block.formative => 1.0 - loading * loading,
                row => values[row] / variance(v),
            };
            let inside = covariances.iter().filter(|&&row| {
                !block.formative
                    && variables.contains(&table.rows[row].lhs)
                    && variables.contains(&table.rows[row].rhs)
            });
            let shared = inside
                .map(|&row| {
                    2.0 * values[row] / (variance(table.rows[row].lhs) * variance(table.rows[row].rhs)).sqrt()
                })
                .sum();
            let errors = variables.iter().zip(&loadings).map(error).collect();
            Ok(([loadings, weights, errors], shared))
        };
        blocks.iter().map(one).collect()
    }

    pub fn reliability(&self, group: usize) -> Result<Frame> {
        self.check_matrix_free()?;
        let (table, blocks, sample) =
            (&self.job.table, blocks(&self.job.table, group), self.correlation_sample(group)?);
        let (values, constructs, p) =
            (self.block_values(group, &blocks)?, self.construct_correlations(group)?, table.observed);
        let members: Vec<Vec<usize>> =
            blocks.iter().map(|block| block.rows.iter().map(|&row| table.rows[row].rhs).collect()).collect();
        // The variance of each block's weighted sum; a higher-order block's comes from its constructs.
        let spread = |weights: &dyn Fn(usize, usize) -> f64| -> Result<Vec<f64>> {
            let observed: Vec<Vec<usize>> = members
                .iter()
                .map(
                    |variables| if variables.iter().all(|&v| v < p) { variables.clone() } else { Vec::new() },
                )
                .collect();
            let layout = Blocks::new(&observed);
            let flat: Vec<f64> = observed
                .iter()
                .enumerate()
                .flat_map(|(b, variables)| (0..variables.len()).map(move |i| weights(b, i)))
                .collect();
            let gram = BlockProducts::new(&sample, &layout)?.forward(&flat)?;
            let holed = |b: usize| {
                sample.known_moments().is_some_and(|moments| {
                    moments
                        .holes
                        .iter()
                        .any(|hole| observed[b].contains(&hole.0) && observed[b].contains(&hole.1))
                })
            };
            let variance = |(b, variables): (usize, &Vec<usize>)| match variables {
                _ if variables.iter().all(|&v| v >= p) => {
                    Mat::from_fn(variables.len(), variables.len(), |i, j| {
                        weights(b, i) * weights(b, j) * constructs[(variables[i] - p, variables[j] - p)]
                    })
                    .sum()
                }
                _ if observed[b].is_empty() || holed(b) => f64::NAN,
                _ => gram[(b, b)],
            };
            Ok(members.iter().enumerate().map(variance).collect())
        };
        let (totals, weighted) = (spread(&|_, _| 1.0)?, spread(&|b, i| values[b].0[1][i])?);
        let regressed = |v: usize| table.rows_of(group).any(|(_, row)| row.op == Op::Regress && row.lhs == v);
        let explained: Vec<(usize, f64)> = self
            .r_squared()?
            .into_iter()
            .filter(|entry| entry.0 == group && entry.1 >= p)
            .map(|entry| (entry.1, entry.2))
            .collect();
        let unrelated = |a: usize, b: usize| {
            a != b
                && !blocks.iter().zip(&members).any(|(block, members)| {
                    members.first().is_some_and(|_| {
                        block.construct == a && members.contains(&b)
                            || block.construct == b && members.contains(&a)
                    })
                })
        };
        let higher = members.iter().flatten().any(|&v| v >= p);
        let mut frame = Frame::new(
            &["construct"],
            &["alpha", "rho_a", "rho_c", "ave", "redundancy", "operational_variance", "max_shared_variance"],
        );
        for (b, (block, ([loadings, weights, errors], shared))) in blocks.iter().zip(&values).enumerate() {
            let (m, sum) = (loadings.len() as f64, loadings.iter().sum::<f64>());
            let alpha = if m > 1.0 { m / (m - 1.0) * (1.0 - m / totals[b]) } else { 1.0 };
            let rho_a = if block.formative {
                1.0
            } else {
                pacm_pls::rho_a(&weights.iter().map(|weight| weight / weighted[b].sqrt()).collect::<Vec<_>>())
            };
            let ave = pacm_core::kernels::dot(loadings, loadings) / m;
            let redundancy = ave
                * explained
                    .iter()
                    .find(|entry| entry.0 == block.construct && regressed(entry.0))
                    .map_or(f64::NAN, |entry| entry.1);
            // A composite is its own score; a factor is known only as well as its indicators determine it.
            let information: f64 = loadings
                .iter()
                .zip(errors)
                .map(|(loading, error)| loading * loading / error.max(1e-300))
                .sum();
            let determinacy = if table.layout.family == Family::Composite || block.formative {
                1.0
            } else {
                1.0 / (1.0 + information.recip())
            };
            let others = blocks
                .iter()
                .map(|other| other.construct)
                .filter(|&other| other != block.construct && (!higher || unrelated(other, block.construct)));
            let most_shared = others
                .map(|other| constructs[(other - p, block.construct - p)].powi(2))
                .fold(f64::NAN, f64::max);
            let rho_c = sum * sum / (sum * sum + errors.iter().sum::<f64>() + shared);
            frame.push(
                &[&table.names[block.construct]],
                &[alpha, rho_a, rho_c, ave, redundancy, redundancy * determinacy, most_shared],
            );
        }
        Ok(frame)
    }
}
