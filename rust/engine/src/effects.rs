//! The tables of effects and of routes, with their tests.

use std::collections::BTreeSet;
use std::sync::Arc;

use pacm_core::frame::{Column, Frame};
use pacm_core::linalg::{self, Matrix};
use pacm_core::sparse::Sparse;
use pacm_core::{Result, error, runtime};
use pacm_model::effects::Structure;
use pacm_model::paths::Paths;
use pacm_model::solution::Stored;
use pacm_model::standardize::{Scale, Standardizer};
use pacm_model::{Family, Op};

use crate::Results;
use crate::spread::{Inference, Quantities, Spread};

/// The gradients held at once. Each may be as long as the list of paths.
const BATCH: usize = 4096;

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

    fn joined(parts: Vec<Self>) -> Self {
        let join = |column: fn(&Self) -> &Vec<f64>| parts.iter().flat_map(column).copied().collect();
        Self {
            est: join(|part| &part.est),
            se: join(|part| &part.se),
            z: join(|part| &part.z),
            p: join(|part| &part.p),
            lower: join(|part| &part.lower),
            upper: join(|part| &part.upper),
        }
    }

    fn every_third(&self, first: usize) -> Self {
        let [est, se, z, p, lower, upper] = [&self.est, &self.se, &self.z, &self.p, &self.lower, &self.upper]
            .map(|values| values.iter().skip(first).step_by(3).copied().collect());
        Self { est, se, z, p, lower, upper }
    }
}

impl Results {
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

    /// Very many quantities depend on the few `slots`, so those slots' covariance is formed once.
    fn infer_shared(
        &self,
        mut slots: Vec<usize>,
        evaluate: &(dyn Fn(&[f64]) -> Vec<f64> + Sync),
        gradient: &(dyn Fn(usize) -> Sparse + Sync),
        df: Option<Vec<f64>>,
    ) -> Result<Inference> {
        let Spread::Analytic(_) = self.spread else {
            let quantities = Quantities { evaluate, gradients: &Vec::new };
            return self.spread.infer(&self.values, &quantities, self.level, None);
        };
        slots.retain(|&slot| self.table.rows.get(slot).is_none_or(|row| row.fixed().is_none()));
        slots.sort_unstable();
        slots.dedup();
        let stored = Stored::new(&slots, self.values.len(), self.covariance(&slots)?);
        let (stored, all) = (Spread::Analytic(Arc::new(stored)), evaluate(&self.values));
        let batches = runtime::ranges(all.len(), BATCH);
        let parts = runtime::map_each(batches, (all.len() * slots.len()) as f64, |batch| {
            let quantities = Quantities {
                evaluate: &|_| all[batch.clone()].to_vec(),
                gradients: &|| batch.clone().map(gradient).collect(),
            };
            let df = df.as_ref().map(|df| &df[batch.clone()]);
            runtime::sequentially(|| stored.infer(&self.values, &quantities, self.level, df))
        })?;
        Ok(Inference::joined(parts))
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
            structure.slots(standardized),
            &|values| structure.effects(values, standardized),
            &structure.gradient(&self.values, standardized),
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
        let steps: BTreeSet<usize> = routes.iter().flatten().copied().collect();
        let inference = self.infer_shared(
            steps
                .into_iter()
                .flat_map(|row| standardizer.gradient(row, &self.values))
                .map(|entry| entry.0)
                .collect(),
            &|values| routes.iter().map(|route| product(route, values, None)).collect(),
            &|route| gradient(&routes[route]),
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
}
