"""Large and awkward problems, and what ML says when it cannot solve one."""

import numpy as np
import pytest
from scipy.optimize import minimize

import pacm
from ml.ml_reference import Discrepancy
from ml.ml_support import (
    ITEMS,
    THREE_FACTORS,
    chain,
    close,
    draw,
    factor_population,
    fit,
    keyed,
    matches,
)

PUPILS = pacm.datasets.holzinger_swineford()[ITEMS]
CHAIN = "f1 ~ f0\nf2 ~ f1\n"
MARKERS = ["f0 =~ x0_0", "f1 =~ x1_0", "f2 =~ x2_0"]


@pytest.mark.parametrize(
    ("method", "count", "size"), [("ml", 12, 10), ("gls", 10, 10), ("uls", 10, 10), ("ml", 30, 20)]
)
def test_exact_recovery_of_a_large_model(method, count, size):
    random = np.random.default_rng(0)
    loadings = random.uniform(0.5, 0.85, (count, size)) * random.choice([1, 1, -1], (count, size))
    loadings[:, 0] = 0.7
    model, population = factor_population(loadings, chain(count))
    model += "".join(f"f{k + 1} ~ f{k}\n" for k in range(count - 1))
    found = fit(model, cov=population, n=5000, method=method)
    assert found.converged and not found.warnings
    close(found.estimates["std_all"].head(count * size), loadings.ravel(), 1e-6)
    close(found.estimates.query("op == '~'")["std_all"], 0.5, 1e-6)
    close(found.measures["chisq"], 0, 1e-5)


def test_a_misspecified_model_of_a_hundred_indicators():
    model, population = factor_population(np.full((10, 10), 0.7), chain(10))
    rows = draw(population, 400, 0)
    found = fit(model + "f0 =~ x5_3\nx1_1 ~~ x7_2\nf9 ~ f0", rows, method="ml")
    check = Discrepancy(found, rows.cov(ddof=0), [f"f{k} =~ x{k}_0" for k in range(10)])
    close(check.gradient(), 0, 1e-5)
    close(found.measures["chisq"], 400 * check(check.estimate), 1e-6)
    close(found.estimates["se"][check.free], check.errors(400), 1e-7)


@pytest.mark.parametrize("method", ["ml", "mlm", "mlr", "gls", "wls"])
@pytest.mark.parametrize("seed", range(3))
def test_scales_from_a_millionth_to_a_million(method, seed):
    scales = np.random.default_rng(seed).permutation(np.logspace(-6, 6, 9))
    model = THREE_FACTORS + "speed ~ visual + textual"
    plain, found = (fit(model, rows, method=method) for rows in (PUPILS, PUPILS * scales))
    assert found.converged and not found.warnings
    close(found.measures["chisq"], plain.measures["chisq"], 1e-6)
    close(found.standardized()[["est", "se"]], plain.standardized()[["est", "se"]], 1e-5)
    close(found.estimates["z"].fillna(0), plain.estimates["z"].fillna(0), 1e-3)
    close(found.modification_indices()["mi"], plain.modification_indices()["mi"], 1e-3)


@pytest.mark.parametrize("marker", [-0.8, 0.1, 0.02, -0.02])
@pytest.mark.parametrize("seed", range(4))
def test_a_reversed_or_nearly_useless_marker_reaches_the_same_fit(marker, seed):
    model, population = factor_population([[marker, 0.8, 0.7, 0.6]] * 3, chain(3))
    rows = draw(population, 300, seed)
    found, scaled = (fit(model + CHAIN, rows, method="ml", std_lv=flag) for flag in (False, True))
    assert found.converged
    close(found.measures["chisq"], scaled.measures["chisq"], 1e-5)
    close(found.estimates["std_all"].abs(), scaled.estimates["std_all"].abs(), 1e-4)


@pytest.mark.parametrize(
    "starts",
    [
        "x1 ~~ start(-5)*x1",
        "visual ~~ start(50)*textual",
        "visual ~~ start(0)*visual",
        "visual ~~ start(-1)*visual",
        "x4 ~~ start(0)*x4\nx5 ~~ start(0)*x5",
        "x4 ~~ start(1e8)*x4",
    ],
)
def test_infeasible_starts(starts):
    found = fit(THREE_FACTORS + starts, PUPILS, method="ml")
    assert found.converged
    close(found.measures["chisq"], 85.30552, 1e-4)


@pytest.mark.parametrize("start", [0, -3, 1000])
def test_poor_starts_for_loadings(start):
    model = THREE_FACTORS.replace("x2 + x3", f"start({start})*x2 + start({start})*x3")
    close(fit(model, PUPILS, method="ml").measures["chisq"], 85.30552, 1e-4)


@pytest.mark.parametrize(
    ("loadings", "seeds", "least"), [([0.8, 0.7, 0.6], 60, 51), ([0.5, 0.5, 0.4], 12, 5)]
)
def test_every_small_sample_that_claims_convergence_is_stationary(loadings, seeds, least):
    model, population = factor_population([loadings] * 3, chain(3))
    converged = 0
    for seed in range(seeds):
        rows = draw(population, 30, seed)
        found = fit(model + CHAIN, rows, method="ml")
        if not found.converged:
            assert any("converge" in text for text in found.warnings), seed
            continue
        converged += 1
        check = Discrepancy(found, rows.cov(ddof=0), MARKERS)
        assert np.abs(check.gradient()).max() < 1e-4, seed
        # The gradient also vanishes on the way to a minimum at infinity.
        assert np.abs(check.estimate).max() < 1e4, seed
        close(found.measures["chisq"], 30 * check(check.estimate), 1e-5)
        for name in found.estimates.query("op == '~~' and lhs == rhs and est < 0")["lhs"]:
            assert any(name in text for text in found.warnings), seed
    assert converged >= least


def test_an_active_bound_against_a_general_optimiser():
    model, population = factor_population([[0.95, 0.5, 0.4]], [[1]])
    population.iloc[1, 2] = population.iloc[2, 1] = 0.1
    options = {"cov": population, "n": 200, "method": "ml", "likelihood": "wishart"}
    free = fit(model, **options)
    matches(free, {"x0_0 ~~ x0_0": 1 - 0.475 * 0.38 / 0.1}, 1e-6)
    assert "x0_0" in free.warnings[0] and "x0_1" not in free.warnings[0]
    found = fit(model + "x0_0 ~~ v*x0_0\nv > 0", **options)
    check = Discrepancy(found, population, MARKERS)
    best = minimize(check, np.full(6, 0.5), bounds=[(0, None)] * 6, tol=1e-13)
    close(check.estimate, best.x, 1e-4)
    assert found.converged and not any("negative" in text for text in found.warnings)


@pytest.mark.parametrize(
    ("model", "named", "innocent"),
    [
        ("f =~ x1 + x2 + x3\npair =~ x4 + x5\npair ~~ 0*f", ["pair =~ x5", "x4 ~~ x4"], "x2"),
        (THREE_FACTORS.replace("x1", "NA*x1"), ["visual =~ x1", "visual ~~ visual"], "x5"),
    ],
)
def test_parameters_that_no_data_could_tell_apart_are_named(model, named, innocent):
    with pytest.raises(pacm.IdentificationError) as caught:
        fit(model, PUPILS, method="ml")
    assert all(name in str(caught.value) for name in named) and innocent not in str(caught.value)


def test_parameters_that_these_data_cannot_tell_apart_are_named():
    model, population = factor_population([[0.8, 0.7, 0.6], [0.8, 0.7]], np.eye(2))
    found = fit(model, cov=population, n=300, method="ml")
    (message,) = [text for text in found.warnings if "singular" in text]
    assert "f1 =~ x1_1" in message and "x0_1" not in message
    assert np.isnan(keyed(found, "se")["f1 =~ x1_1"])


@pytest.mark.parametrize("method", ["ml", "gls", "mlr"])
def test_a_singular_matrix_names_its_columns(method):
    with pytest.raises(pacm.DataError, match=r"x1, x4 and x9.*wpacm"):
        fit(THREE_FACTORS, PUPILS.assign(x9=PUPILS.x1 - 2 * PUPILS.x4), method=method)


def test_fewer_rows_than_variables_points_to_pacm():
    with pytest.raises(pacm.DataError, match="wpacm"):
        fit(THREE_FACTORS, PUPILS.head(8), method="ml")
