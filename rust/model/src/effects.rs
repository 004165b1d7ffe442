//! Direct, indirect and total effects among the structural variables (Fox 1984, section 4.5).

use faer::Mat;
use pacm_core::linalg::{self, Matrix};
use pacm_core::sparse::Sparse;
use pacm_core::{Result, bail};

use crate::Family;
use crate::graph::{reachable, reversed, strong_components};
use crate::spec::{NONE, Op};
use crate::table::Table;

const MAX_ROUTES: usize = 100_000;

/// One group's regressions, as a graph.
pub struct Structure<'a> {
    table: &'a Table,
    group: usize,
    /// The variables of the structural model.
    pub nodes: Vec<usize>,
    /// Each path as (row, outcome node, cause node).
    arrows: Vec<(usize, usize, usize)>,
    parents: Vec<Vec<usize>>,
    /// Each (outcome node, cause node) that the table of effects lists.
    pub pairs: Vec<(usize, usize)>,
}

impl<'a> Structure<'a> {
    pub fn new(table: &'a Table, group: usize) -> Result<Self> {
        let composite = table.layout.family == Family::Composite;
        let is_path = |op: Op| op == Op::Regress || (op == Op::Form && !composite);
        let mut structural = vec![false; table.names.len()];
        table
            .rows_of(group)
            .filter(|entry| is_path(entry.1.op))
            .for_each(|(_, row)| (structural[row.lhs], structural[row.rhs]) = (true, true));
        // A loading carries an effect when its indicator takes part in a regression.
        let mut factors = vec![Vec::new(); structural.len()];
        table
            .rows_of(group)
            .filter(|entry| entry.1.op == Op::Measure && !composite)
            .for_each(|(_, row)| factors[row.rhs].push(row.lhs));
        let included = reachable(&factors, (0..structural.len()).filter(|&v| structural[v]));
        let nodes: Vec<usize> =
            (table.observed..included.len()).chain(0..table.observed).filter(|&v| included[v]).collect();
        pacm_core::limits::dense(
            16 * nodes.len(),
            nodes.len(),
            "The table of effects",
            "Use fewer equations.",
        )?;
        let mut node = vec![NONE; included.len()];
        nodes.iter().enumerate().for_each(|(index, &v)| node[v] = index);
        let carries = |op: Op| is_path(op) || (op == Op::Measure && !composite);
        let rows = table.rows_of(group).filter(|(_, row)| carries(row.op) && !row.is_absent());
        let arrows: Vec<_> = rows
            .filter_map(|(index, row)| {
                row.arrow().filter(|arrow| included[arrow.0]).map(|(to, from)| (index, node[to], node[from]))
            })
            .collect();
        let mut parents = vec![Vec::new(); nodes.len()];
        arrows.iter().for_each(|&(_, to, from)| parents[to].push(from));
        let mut pairs = Vec::new();
        for outcome in (0..nodes.len()).filter(|&outcome| !parents[outcome].is_empty()) {
            let ancestors = reachable(&parents, [outcome]);
            let listed = |&cause: &usize| cause != outcome && (ancestors[cause] || parents[cause].is_empty());
            pairs.extend((0..nodes.len()).filter(listed).map(|cause| (outcome, cause)));
        }
        Ok(Self { table, group, nodes, arrows, parents, pairs })
    }

    fn direct(&self, values: &[f64]) -> Matrix {
        let mut direct = Mat::zeros(self.nodes.len(), self.nodes.len());
        self.arrows.iter().for_each(|&(row, to, from)| direct[(to, from)] = values[row]);
        direct
    }

    /// (I - B)^-1, exact where no route exists.
    fn total(&self, direct: &Matrix) -> Matrix {
        let k = self.nodes.len();
        let mut total =
            linalg::inverse(&(Matrix::identity(k, k) - direct)).unwrap_or_else(|| Mat::full(k, k, f64::NAN));
        for outcome in 0..k {
            let ancestors = reachable(&self.parents, self.parents[outcome].iter().copied());
            (0..k)
                .filter(|&cause| !ancestors[cause])
                .for_each(|cause| total[(outcome, cause)] = f64::from(cause == outcome));
        }
        total
    }

    /// The slots of the variances of a pair's outcome and cause.
    fn variance_slots(&self, (outcome, cause): (usize, usize)) -> [usize; 2] {
        [outcome, cause].map(|node| self.table.variance_slot(self.group, self.nodes[node]))
    }

    /// What a raw effect is multiplied by.
    pub fn unit(&self, pair: (usize, usize), values: &[f64], standardized: bool) -> f64 {
        let [outcome, cause] = self.variance_slots(pair);
        if standardized { (values[cause] / values[outcome]).sqrt() } else { 1.0 }
    }

    /// The direct, indirect and total effect of each pair in turn.
    pub fn effects(&self, values: &[f64], standardized: bool) -> Vec<f64> {
        let direct = self.direct(values);
        let total = self.total(&direct);
        let parts = |&pair: &(usize, usize)| {
            let indirect: f64 = self.parents[pair.0]
                .iter()
                .map(|&m| direct[(pair.0, m)] * (total[(m, pair.1)] - f64::from(m == pair.1)))
                .sum();
            // Adding zero turns a negative zero positive.
            [direct[pair], indirect + 0.0, direct[pair] + indirect]
                .map(|effect| effect * self.unit(pair, values, standardized))
        };
        self.pairs.iter().flat_map(parts).collect()
    }

    fn rescaled(
        &self,
        mut gradient: Sparse,
        effect: f64,
        pair: (usize, usize),
        values: &[f64],
        standardized: bool,
    ) -> Sparse {
        if standardized {
            let (unit, [outcome, cause]) = (self.unit(pair, values, true), self.variance_slots(pair));
            gradient.iter_mut().for_each(|entry| entry.1 *= unit);
            gradient
                .extend([(outcome, -0.5 * effect / values[outcome]), (cause, 0.5 * effect / values[cause])]);
        }
        gradient.retain(|entry| entry.1 != 0.0);
        gradient
    }

    /// The slots that the effects depend on. Some may repeat.
    pub fn slots(&self, standardized: bool) -> Vec<usize> {
        let variances =
            self.nodes.iter().filter(|_| standardized).map(|&v| self.table.variance_slot(self.group, v));
        self.arrows.iter().map(|arrow| arrow.0).chain(variances).collect()
    }

    /// The gradient of each entry of [`Structure::effects`], by its position there.
    pub fn gradient(&self, values: &[f64], standardized: bool) -> impl Fn(usize) -> Sparse {
        let (total, effects) = (self.total(&self.direct(values)), self.effects(values, standardized));
        let onto = linalg::scaled_transpose(&total, 1.0);
        move |index| {
            let (pair, part) = (self.pairs[index / 3], index % 3);
            let (onto, out_of) = (onto.col_as_slice(pair.0), total.col_as_slice(pair.1));
            let slope = |&(row, to, from): &(usize, usize, usize)| {
                let (own, through) = (f64::from((to, from) == pair), onto[to] * out_of[from]);
                (row, [own, through - own, through][part])
            };
            let gradient = self.arrows.iter().map(slope).filter(|entry| entry.1.abs() > 1e-300).collect();
            self.rescaled(gradient, effects[index], pair, values, standardized)
        }
    }

    /// The largest modulus among B's eigenvalues, and the variables of the loop that has it.
    pub fn stability(&self, values: &[f64]) -> (f64, Vec<usize>) {
        let direct = self.direct(values);
        let radius = |members: Vec<usize>| {
            let roots = linalg::select(&direct, &members, &members).eigenvalues().unwrap_or_default();
            let radius = roots.iter().map(|root| root.re.hypot(root.im)).fold(f64::NAN, f64::max);
            (radius, members.iter().map(|&node| self.nodes[node]).collect())
        };
        let loops = strong_components(&self.parents).into_iter().filter(|members| members.len() > 1);
        loops.map(radius).max_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default()
    }

    /// Every route from `cause` to `outcome` that visits no variable twice, as the rows along it.
    pub fn routes(&self, cause: usize, outcome: usize) -> Result<Vec<Vec<usize>>> {
        let find = |v: usize| self.nodes.iter().position(|&node| node == v);
        let (Some(cause), Some(outcome)) = (find(cause), find(outcome)) else { return Ok(Vec::new()) };
        let (useful, children) = (reachable(&self.parents, [outcome]), reversed(&self.parents));
        let row = |from: usize, to: usize| {
            self.arrows.iter().find(|arrow| (arrow.1, arrow.2) == (to, from)).map_or(NONE, |arrow| arrow.0)
        };
        let (mut routes, mut trail, mut steps) = (Vec::new(), vec![(cause, 0)], 0);
        while let Some(&mut (node, ref mut next)) = trail.last_mut() {
            let child = children[node].get(*next).copied();
            *next += 1;
            steps += 1;
            match child {
                _ if routes.len() > MAX_ROUTES || steps > 100 * MAX_ROUTES => bail!(
                    Model,
                    "there are too many paths to list; the limit is {MAX_ROUTES}. Use effects() for their sum."
                ),
                None => drop(trail.pop()),
                Some(child) if child == outcome => {
                    let stops: Vec<usize> = trail.iter().map(|stop| stop.0).chain([child]).collect();
                    routes.push(stops.windows(2).map(|step| row(step[0], step[1])).collect());
                }
                Some(child) if useful[child] && trail.iter().all(|stop| stop.0 != child) => {
                    trail.push((child, 0))
                }
                Some(_) => {}
            }
        }
        routes.sort_by_key(Vec::len);
        Ok(routes)
    }
}
