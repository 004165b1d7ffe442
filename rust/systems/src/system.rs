//! The shape of a system: its equations, blocks and instruments (Fox 1984, sections 4.1 and 4.3).

use pacm_model::Table;
use pacm_model::graph::{reachable, reversed, strong_components};
use pacm_model::spec::NONE;

use crate::estimator::Estimator;

#[derive(Clone, Default)]
pub struct Equation {
    pub outcome: usize,
    pub regressors: Vec<usize>,
    /// The table row of each regressor's coefficient.
    pub rows: Vec<usize>,
    pub instruments: Vec<usize>,
}

impl Equation {
    pub fn endogenous(&self) -> impl Iterator<Item = usize> + '_ {
        self.regressors.iter().copied().filter(|v| self.instruments.binary_search(v).is_err())
    }
}

#[derive(Clone, Default)]
pub struct System {
    pub equations: Vec<Equation>,
    pub exogenous: Vec<usize>,
    /// Equations joined by loops or disturbance covariances, causes first.
    pub blocks: Vec<Vec<usize>>,
    pub has_loop: bool,
    pub has_covariance: bool,
    /// Whether a regressor is correlated with a disturbance of its equation's block.
    pub needs_instruments: bool,
}

impl System {
    /// The system over `variables`, made of the arrows among `rows` and the covariances in `group`.
    pub fn new(table: &Table, group: usize, variables: &[usize], rows: &[usize]) -> Self {
        let mut node = vec![NONE; table.names.len()];
        variables.iter().enumerate().for_each(|(index, &v)| node[v] = index);
        let (mut system, mut equation_of) = (Self::default(), vec![NONE; variables.len()]);
        let mut parents = vec![Vec::new(); variables.len()];
        for &row in rows {
            let (outcome, cause) = table.rows[row].arrow().expect("an arrow");
            if equation_of[node[outcome]] == NONE {
                equation_of[node[outcome]] = system.equations.len();
                system.equations.push(Equation { outcome, ..Equation::default() });
            }
            if !table.rows[row].is_absent() {
                let equation = &mut system.equations[equation_of[node[outcome]]];
                equation.regressors.push(cause);
                equation.rows.push(row);
                parents[node[outcome]].push(node[cause]);
            }
        }
        let is_outcome = |v: usize| equation_of[v] != NONE;
        let (mut partners, mut ties) = (vec![Vec::new(); variables.len()], parents.clone());
        for (_, row) in table.rows_of(group).filter(|(_, row)| row.is_covariance() && !row.is_absent()) {
            let (a, b) = (node[row.lhs], node[row.rhs]);
            if a != NONE && b != NONE && (is_outcome(a) || is_outcome(b)) {
                system.has_covariance = true;
                for (a, b) in [(a, b), (b, a)] {
                    partners[a].push(b);
                    ties[a].extend((is_outcome(a) && is_outcome(b)).then_some(b));
                }
            }
        }
        system.exogenous = (0..variables.len()).filter(|&v| !is_outcome(v)).map(|v| variables[v]).collect();
        system.has_loop = strong_components(&parents).len() < variables.len();
        let children = reversed(&parents);
        // A disturbance reaches its own variable, those it covaries with, and all that they cause.
        let tainted = |outcomes: &[usize]| {
            reachable(&children, outcomes.iter().flat_map(|&v| partners[v].iter().copied().chain([v])))
        };
        for block in strong_components(&ties).into_iter().filter(|block| is_outcome(block[0])) {
            let (prior, spoiled) = (reachable(&ties, block.iter().copied()), tainted(&block));
            for &outcome in &block {
                let (own, equation) = (tainted(&[outcome]), &mut system.equations[equation_of[outcome]]);
                let usable = |&v: &usize| {
                    !own[v] && (!is_outcome(v) || (prior[v] && block.binary_search(&v).is_err()))
                };
                equation.instruments = (0..variables.len()).filter(usable).map(|v| variables[v]).collect();
                equation.instruments.sort_unstable();
                system.needs_instruments |= parents[outcome].iter().any(|&v| spoiled[v]);
            }
            system.blocks.push(block.iter().map(|&v| equation_of[v]).collect());
        }
        system
    }

    /// The exogenous variables, then each equation's outcome.
    pub fn variables(&self) -> Vec<usize> {
        self.exogenous.iter().copied().chain(self.equations.iter().map(|equation| equation.outcome)).collect()
    }

    /// The coefficients' rows, equation after equation.
    pub fn rows(&self) -> Vec<usize> {
        self.equations.iter().flat_map(|equation| equation.rows.iter().copied()).collect()
    }

    /// The equation of each coefficient.
    pub fn owners(&self) -> Vec<usize> {
        self.equations
            .iter()
            .enumerate()
            .flat_map(|(g, equation)| equation.rows.iter().map(move |_| g))
            .collect()
    }

    /// Table 1 of Lehmann and Gupta, but with 3SLS wherever one-step SUR would be inconsistent.
    pub fn choose(&self, restricted_across: bool) -> Estimator {
        match (self.needs_instruments, restricted_across || self.has_covariance) {
            (false, false) => Estimator::Ols,
            (true, false) => Estimator::TwoStage,
            (false, true) => Estimator::Sur,
            (true, true) => Estimator::ThreeStage,
        }
    }
}
