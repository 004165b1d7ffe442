//! Results that follow from a table, its values and their spread, whatever the estimator was.

use std::sync::Arc;

use faer::Mat;
use pacm_core::dist::chi_square_tail;
use pacm_core::frame::{Column, Frame};
use pacm_core::linalg::{self, Matrix};
use pacm_core::sparse::Sparse;
use pacm_core::{Result, bail, error};
use pacm_model::effects::Structure;
use pacm_model::paths::Paths;
use pacm_model::solution::Stored;
use pacm_model::spec::Purpose;
use pacm_model::standardize::{Scale, Standardizer};
use pacm_model::{Family, Op, Spec, Table};

use crate::spread::{Inference, Quantities, Spread};

#[derive(Clone)]
pub struct Results {
    pub table: Arc<Table>,
    /// The slots, and after them any further statistics that the resamples carry.
    pub values: Arc<Vec<f64>>,
    pub spread: Spread,
    pub df: Option<Vec<f64>>,
    pub level: f64,
}

impl Inference {
    /// Appends the columns, with the estimate under `name` and the others behind `prefix`.
    fn append_to(self, frame: &mut Frame, name: &str, prefix: &str) {
        frame.columns.push((name.to_owned(), Column::Number(self.est)));
        let rest = [
            ("se", self.se),
            ("z", self.z),
            ("p", self.p),
            ("ci_lower", self.lower),
            ("ci_upper", self.upper),
        ];
        frame.columns.extend(
            rest.into_iter().map(|(suffix, values)| (format!("{prefix}{suffix}"), Column::Number(values))),
        );
    }

    fn every_third(&self, first: usize) -> Self {
        let [est, se, z, p, lower, upper] = [&self.est, &self.se, &self.z, &self.p, &self.lower, &self.upper]
            .map(|values| values.iter().skip(first).step_by(3).copied().collect());
        Self { est, se, z, p, lower, upper }
    }
}

impl Results {
    pub fn parameters(&self, scale: Scale) -> Result<Inference> {
        let (standardizer, rows) = (Standardizer::new(&self.table, scale), self.table.rows.len());
        let evaluate = |values: &[f64]| {
            if scale == Scale::Raw { values[..rows].to_vec() } else { standardizer.values(values) }
        };
        // As in lavaan, an ordered variable's residual variance is no parameter and gets no test.
        let untested = |row: &pacm_model::Row| {
            scale == Scale::Raw && row.status == pacm_model::table::Status::Derived && row.is_variance()
        };
        let gradients = || {
            (0..rows)
                .map(|row| {
                    if untested(&self.table.rows[row]) {
                        Sparse::new()
                    } else {
                        standardizer.gradient(row, &self.values)
                    }
                })
                .collect()
        };
        self.spread.infer(
            &self.values,
            &Quantities { evaluate: &evaluate, gradients: &gradients },
            self.level,
            self.df.as_deref().filter(|_| scale == Scale::Raw),
        )
    }

    fn with_slots<T>(slots: &[usize], using: impl FnOnce(&Quantities) -> T) -> T {
        using(&Quantities {
            evaluate: &|values| slots.iter().map(|&slot| values[slot]).collect(),
            gradients: &|| slots.iter().map(|&slot| vec![(slot, 1.0)]).collect(),
        })
    }

    pub fn covariance(&self, slots: &[usize]) -> Result<Matrix> {
        Self::with_slots(slots, |quantities| self.spread.covariance(quantities, slots.len()))
    }

    /// The further statistics, which only resampling gives intervals.
    pub fn extras(&self) -> Result<Inference> {
        let spread = if matches!(self.spread, Spread::Analytic(_)) { &Spread::Unknown } else { &self.spread };
        Self::with_slots(&(self.table.slots()..self.values.len()).collect::<Vec<_>>(), |quantities| {
            spread.infer(&self.values, quantities, self.level, None)
        })
    }

    /// The slots whose covariance determines every analytic standard error.
    pub fn varying_slots(&self) -> Vec<usize> {
        let varies = |&slot: &usize| {
            self.table.rows.get(slot).is_none_or(|row| row.op != Op::Define && !row.is_constant())
        };
        (0..self.table.slots()).filter(varies).collect()
    }

    /// Where coefficients have t tests, the raw effects on each variable take its equation's degrees of freedom.
    fn outcome_df(&self, group: usize, standardized: bool) -> Option<Vec<f64>> {
        let (by_row, mut df) =
            (self.df.as_ref().filter(|_| !standardized)?, vec![f64::INFINITY; self.table.names.len()]);
        self.table
            .rows_of(group)
            .filter(|entry| entry.1.op == Op::Regress)
            .for_each(|(index, row)| df[row.lhs] = by_row[index]);
        Some(df)
    }

    /// Effects share a few parameters among very many gradients, so those parameters' covariance is formed once.
    fn infer_shared(
        &self,
        evaluate: &(dyn Fn(&[f64]) -> Vec<f64> + Sync),
        gradients: &dyn Fn() -> Vec<Sparse>,
        df: Option<Vec<f64>>,
    ) -> Result<Inference> {
        let Spread::Analytic(_) = self.spread else {
            return self.spread.infer(&self.values, &Quantities { evaluate, gradients }, self.level, None);
        };
        let (all, mut used) = (gradients(), vec![false; self.values.len()]);
        all.iter().flatten().for_each(|entry| {
            used[entry.0] = self.table.rows.get(entry.0).is_none_or(|row| row.fixed().is_none())
        });
        let slots: Vec<usize> = (0..used.len()).filter(|&slot| used[slot]).collect();
        let all = std::cell::Cell::new(all);
        let stored = Spread::Analytic(Arc::new(Stored::new(&slots, used.len(), self.covariance(&slots)?)));
        stored.infer(
            &self.values,
            &Quantities { evaluate, gradients: &|| all.take() },
            self.level,
            df.as_deref(),
        )
    }

    /// The structural variables' implied covariances. PLS's paths come without variances, so its
    /// constructs' covariances must be given.
    fn structural_covariances(
        &self,
        group: usize,
        nodes: &[usize],
        composite: Option<&Matrix>,
    ) -> Result<Matrix> {
        if let Some(composite) = composite.filter(|_| self.table.layout.family == Family::Composite) {
            let plan = pacm_pls::Plan::new(&self.table, group)?;
            let at: Vec<usize> = nodes.iter().map(|&v| plan.composite_of[v]).collect();
            return Ok(linalg::select(composite, &at, &at));
        }
        let paths = Paths::with_inner(&self.table, group, nodes)?;
        let at: Vec<usize> = nodes.iter().map(|&v| paths.position[v]).collect();
        Ok(linalg::select(&paths.require_matrices(&self.values)?.inner_cov, &at, &at))
    }

    pub fn effects(&self, group: usize, standardized: bool, composite: Option<&Matrix>) -> Result<Frame> {
        let structure = Structure::new(&self.table, group)?;
        let df = self
            .outcome_df(group, standardized)
            .map(|df| structure.pairs.iter().flat_map(|pair| [df[structure.nodes[pair.0]]; 3]).collect());
        let inference = self.infer_shared(
            &|values| structure.effects(values, standardized),
            &|| structure.gradients(&self.values, standardized),
            df,
        )?;
        let cov = self.structural_covariances(group, &structure.nodes, composite)?;
        let mut frame =
            Frame::new(&["outcome", "cause"], &["direct", "indirect", "total", "implied_slope", "noncausal"]);
        for (&(outcome, cause), parts) in structure.pairs.iter().zip(inference.est.chunks(3)) {
            let slope = cov[(outcome, cause)] / cov[(cause, cause)]
                * structure.unit((outcome, cause), &self.values, standardized);
            frame.push(
                &[outcome, cause].map(|node| self.table.names[structure.nodes[node]].as_str()),
                &[parts[0], parts[1], parts[2], slope, slope - parts[2]],
            );
        }
        for (first, name) in ["direct", "indirect", "total"].into_iter().enumerate() {
            let before = frame.columns.len();
            inference.every_third(first).append_to(&mut frame, name, &format!("{name}_"));
            frame.columns.remove(before);
        }
        Ok(frame)
    }

    /// The stability index of one group's loops, and the variables of the least stable.
    pub fn stability(&self, group: usize) -> Result<(f64, String)> {
        let (radius, variables) = Structure::new(&self.table, group)?.stability(&self.values);
        Ok((radius, self.table.spell(variables)))
    }

    /// Each route from `cause` to `outcome`, with the product of its paths.
    pub fn routes(&self, group: usize, cause: &str, outcome: &str, standardized: bool) -> Result<Frame> {
        let (table, names) = (&self.table, &self.table.names);
        let find = |name: &str| {
            let hint = || pacm_model::spec::suggestion(name, names.iter().map(String::as_str));
            names
                .iter()
                .position(|known| known == name)
                .ok_or_else(|| error!(Model, "the model has no variable {name}{}", hint()))
        };
        let (from, to) = (find(cause)?, find(outcome)?);
        let routes = Structure::new(table, group)?.routes(from, to)?;
        let df = self.outcome_df(group, standardized).map(|df| vec![df[to]; routes.len()]);
        let standardizer = Standardizer::new(table, if standardized { Scale::All } else { Scale::Raw });
        let product = |route: &[usize], values: &[f64], skipped: Option<usize>| {
            route
                .iter()
                .filter(|&&row| Some(row) != skipped)
                .map(|&row| standardizer.value(row, values))
                .product::<f64>()
        };
        let gradient = |route: &Vec<usize>| {
            standardizer.chain(
                &route.iter().map(|&row| (row, product(route, &self.values, Some(row)))).collect::<Vec<_>>(),
                &self.values,
            )
        };
        let inference = self.infer_shared(
            &|values| routes.iter().map(|route| product(route, values, None)).collect(),
            &|| routes.iter().map(gradient).collect(),
            df,
        )?;
        let spell = |route: &Vec<usize>| {
            [cause]
                .into_iter()
                .chain(route.iter().filter_map(|&row| table.rows[row].arrow()).map(|arrow| &*names[arrow.0]))
                .collect::<Vec<_>>()
                .join(" -> ")
        };
        let mut frame =
            Frame { columns: vec![("path".to_owned(), Column::Text(routes.iter().map(spell).collect()))] };
        inference.append_to(&mut frame, "est", "");
        Ok(frame)
    }

    /// The joint Wald test of equalities among labels: statistic, degrees of freedom and p-value.
    pub fn wald(&self, text: &str) -> Result<(f64, f64, f64)> {
        let spec = Spec::parse(text)?;
        if !spec.terms.is_empty() || spec.formulas.iter().any(|formula| formula.purpose != Purpose::Zero) {
            bail!(Model, "a Wald test takes equalities among labels, such as \"a == b; c == 0\".");
        }
        let labelled = self.table.labelled();
        let rules: Vec<_> = spec
            .formulas
            .iter()
            .map(|formula| self.table.resolve(formula, &labelled))
            .collect::<Result<_>>()?;
        let evaluate =
            |values: &[f64]| rules.iter().map(|rule| rule.expr.value(|row| values[row])).collect::<Vec<_>>();
        let standardizer = Standardizer::new(&self.table, Scale::Raw);
        let gradients = || {
            rules
                .iter()
                .map(|rule| {
                    standardizer.chain(&rule.expr.differentiate(|row| self.values[row]).1, &self.values)
                })
                .collect()
        };
        let cov = self
            .spread
            .covariance(&Quantities { evaluate: &evaluate, gradients: &gradients }, rules.len())?;
        if !cov.is_all_finite() {
            bail!(
                Identification,
                "the Wald test needs standard errors, and this fit has none. See its warnings."
            );
        }
        let (root, redundant) = linalg::semidefinite_root(cov, 1e-10);
        let (mut gaps, df) = (evaluate(&self.values), (rules.len() - redundant.len()) as f64);
        if df == 0.0 {
            bail!(Model, "there is nothing to test: the model already fixes what these equalities restrict.");
        }
        for i in 0..gaps.len() {
            gaps[i] = if root[(i, i)] > 0.0 {
                (gaps[i] - (0..i).map(|j| root[(i, j)] * gaps[j]).sum::<f64>()) / root[(i, i)]
            } else {
                0.0
            };
        }
        let statistic = pacm_core::kernels::dot(&gaps, &gaps);
        Ok((statistic, df, chi_square_tail(statistic, df)))
    }

    /// Each free row of the first group against the same row of each later one: (rows, the differences).
    pub fn group_differences(&self) -> Result<(Vec<(usize, usize)>, Inference)> {
        let (ranges, rows) = (&self.table.group_rows, &self.table.rows);
        let groups = (0..ranges.len()).flat_map(|a| (a + 1..ranges.len()).map(move |b| (a, b)));
        let differ = |&(a, b): &(usize, usize)| {
            rows[a].status != rows[b].status && (rows[a].free().is_some() || rows[b].free().is_some())
        };
        let pairs: Vec<(usize, usize)> =
            groups.flat_map(|(a, b)| ranges[a].clone().zip(ranges[b].clone())).filter(differ).collect();
        let evaluate = |values: &[f64]| pairs.iter().map(|&(a, b)| values[a] - values[b]).collect();
        let gradients = || pairs.iter().map(|&(a, b)| vec![(a, 1.0), (b, -1.0)]).collect();
        let inference = self.spread.infer(
            &self.values,
            &Quantities { evaluate: &evaluate, gradients: &gradients },
            self.level,
            None,
        )?;
        Ok((pairs, inference))
    }

    /// The table's rows in each of `draws`, on the chosen scale; one row for each draw.
    pub fn rescale_draws(&self, draws: &Matrix, scale: Scale) -> Matrix {
        let standardizer = Standardizer::new(&self.table, scale);
        Mat::from_fn(draws.ncols(), self.table.rows.len(), |draw, row| {
            standardizer.value(row, draws.col_as_slice(draw))
        })
    }
}
