//! The analytic derivatives against finite differences, and the structured route against the dense one.

use std::sync::Arc;

use faer::Mat;
use pacm_core::linalg::{self, Cholesky, Matrix};
use pacm_core::random::Random;
use pacm_core::rows::Rows;
use pacm_core::sample::{Missing, Sample};
use pacm_model::{Layout, Spec, Table};

use crate::fit::{Estimator, Options};
use crate::loss::{Loss, State, Target, Weight};
use crate::objective::{Group, Objective};
use crate::prepare::target;

/// Three blocks with a cross-loading, a loop, a covariate, equal labels and awkward errors, chosen at random.
fn random_model(random: &mut Random) -> String {
    let size = 8 + random.below(3);
    let block = |name: &str| {
        format!(
            "{} =~ {}",
            name.to_uppercase(),
            (0..size).map(|i| format!("{name}{i}")).collect::<Vec<_>>().join(" + ")
        )
    };
    let extras = [
        "A =~ b3",
        "B ~ C",
        "C ~ B",
        "a1 ~~ b1",
        "a2 ~~ 0*a2",
        "A =~ l*a3 + l*a4",
        "B ~ x",
        "c2 ~ x",
        "y ~ A + a5",
        "A ~~ C",
    ];
    let chosen = extras.into_iter().filter(|_| random.below(2) == 0).map(String::from);
    [block("a"), block("b"), block("c"), "B ~ A".to_owned()]
        .into_iter()
        .chain(chosen)
        .collect::<Vec<_>>()
        .join("\n")
}

fn case(seed: u64, estimator: Estimator, fiml: bool, ordered: bool) -> (Objective, Vec<f64>) {
    let mut random = Random::new(seed, 0);
    let spec = Spec::parse(&random_model(&mut random)).unwrap();
    let thresholds =
        ["a0", "a5", "b1"].iter().filter(|_| ordered).map(|name| (name.to_string(), 2)).collect();
    let (groups, meanstructure) = (1 + random.below(2), fiml || ordered || random.below(2) == 0);
    let group_equal = vec!["intercepts".to_owned()];
    let layout = Layout {
        groups,
        meanstructure,
        fixed_x: estimator == Estimator::Ml || ordered,
        ordered: thresholds,
        group_equal,
        ..Layout::default()
    };
    let table = Arc::new(Table::build(&spec, layout).unwrap());
    let levels = table
        .thresholds
        .iter()
        .map(|&count| if count > 0 { vec![-1.0, 0.0, 1.0] } else { Vec::new() })
        .collect();
    let options = Options { estimator, wishart: false, fiml, levels: Arc::new(levels) };
    let sample = |_| {
        let cell = |_, j: usize| match random.normal() {
            _ if fiml && j < 20 && random.below(8) == 0 => f64::NAN,
            z if table.thresholds[j] > 0 => z.round().clamp(-1.0, 1.0),
            z => z,
        };
        let sample = Sample::from_rows(
            &Rows::from_matrix(Mat::from_fn(150, table.observed, cell)),
            &table.names,
            Missing::Fiml,
            false,
        )
        .unwrap();
        target(&table, &sample, &options, &mut Vec::new()).unwrap()
    };
    let objective = Objective::new(
        table.clone(),
        Group::all(&table).unwrap(),
        Arc::new((0..groups).map(sample).collect()),
        0.0,
    );
    let draw = |&row: &usize| match &table.rows[row] {
        row if row.is_covariance() || row.op == pacm_model::Op::Regress => random.uniform(0.05, 0.2),
        _ => random.uniform(0.6, 1.2),
    };
    let x = table.free_rows.iter().map(draw).collect();
    (objective, x)
}

#[test]
fn gradients_match_finite_differences() {
    let kinds = [
        (Estimator::Ml, false, false),
        (Estimator::Ml, true, false),
        (Estimator::Gls, false, false),
        (Estimator::Uls, false, false),
        (Estimator::Dwls, false, false),
        (Estimator::Dwls, false, true),
    ];
    for (seed, &(estimator, fiml, ordered)) in kinds.iter().cycle().take(24).enumerate() {
        let (objective, x) = case(seed as u64, estimator, fiml, ordered);
        let point = objective.at(&x, false).unwrap().unwrap();
        for j in 0..x.len() {
            let at = |step: f64| {
                let mut moved = x.clone();
                moved[j] += step;
                objective.at(&moved, false).unwrap().unwrap().value
            };
            let numeric = (at(1e-5) - at(-1e-5)) / 2e-5;
            assert!(
                (numeric - point.gradient[j]).abs() < 1e-6 * (1.0 + numeric.abs()),
                "seed {seed}: {}",
                objective.table.describe(objective.table.free_rows[j])
            );
        }
    }
}

#[test]
fn the_structured_route_matches_the_dense_one() {
    for seed in 0..30 {
        let (objective, x) = case(seed, Estimator::Ml, false, false);
        let [structured, dense] = [false, true].map(|dense| objective.at(&x, dense).unwrap().unwrap());
        assert!(matches!(structured.states[0], State::Normal { weight: Weight::Structured(_), .. }));
        assert!((structured.value - dense.value).abs() < 1e-11 * dense.value);
        assert!(
            structured
                .gradient
                .iter()
                .zip(&dense.gradient)
                .all(|(a, b)| (a - b).abs() < 1e-9 * (1.0 + b.abs()))
        );
        assert!(
            (objective.information(&structured.states).unwrap()
                - objective.information(&dense.states).unwrap())
            .norm_max()
                < 1e-9
        );
    }
}

#[test]
fn the_information_is_the_hessian_where_the_model_fits_exactly() {
    for seed in 0..12 {
        let (objective, x) = case(seed, Estimator::Ml, false, false);
        let exact = |state: &State| {
            let (cov, mean): (Matrix, _) =
                (state.matrices().covariance(), objective.table.has_means.then(|| state.matrices().mean()));
            let loss = match seed % 3 {
                0 => Loss::Likelihood { log_determinant: 0.0 },
                1 => Loss::Gls { inverse: Arc::new(Cholesky::new(cov.clone()).unwrap().inverse()) },
                _ => Loss::Uls,
            };
            Target { variances: linalg::diagonal(&cov), cov, mean, n: 150.0, loss }
        };
        let objective = Objective {
            targets: Arc::new(objective.at(&x, true).unwrap().unwrap().states.iter().map(exact).collect()),
            ..objective
        };
        let mut information =
            objective.information(&objective.at(&x, false).unwrap().unwrap().states).unwrap();
        linalg::mirror_lower(&mut information);
        assert!(
            (objective.hessian(&x, &vec![0.1; x.len()]).unwrap().unwrap() - &information).norm_max()
                < 1e-7 * information.norm_max(),
            "seed {seed}"
        );
    }
}

#[test]
fn the_hessian_with_missing_values_matches_finite_differences() {
    for seed in 0..6 {
        let (objective, x) = case(seed, Estimator::Ml, true, false);
        let scales = vec![0.1; x.len()];
        let numeric = objective.differentiate_gradient(&x, &scales).unwrap().unwrap();
        let gap = objective.hessian(&x, &scales).unwrap().unwrap() - &numeric;
        assert!(gap.norm_max() < 1e-7 * numeric.norm_max(), "seed {seed}");
    }
}
