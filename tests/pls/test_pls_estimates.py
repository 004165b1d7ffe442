"""PLS and PLSc against Wold's loop, canonical correlation and exact populations."""

import numpy as np
import pytest

import pacm
from ml.ml_support import chain, close, draw, factor_population, fit, keyed, labelled, matches
from pls import pls_reference as reference
from pls.pls_reference import BLOCKS, PATHS, part, sample, text, wold

ROWS = sample()
MODES = {"A": (), "B": tuple(BLOCKS), "C": ("f0", "f1")}
CONCENTRATION, RESPONSES = ["cr4", "cr8", "cr20", "cr50"], ["exit", "voice1", "voice2"]


@pytest.mark.parametrize("scheme", ["path", "centroid", "factorial"])
@pytest.mark.parametrize("mode", MODES)
def test_modes_and_schemes_from_rows_and_from_a_matrix(mode, scheme):
    model, expected = text(formative=MODES[mode]), wold(ROWS, formative=MODES[mode], scheme=scheme)
    for data in ({"data": ROWS}, {"cov": ROWS.cov(), "n": 250}, {"cov": ROWS.corr(), "n": 250}):
        found = fit(model, method="pls", scheme=scheme, **data)
        assert found.converged and not found.warnings
        matches(found, expected.values, 1e-6)
        close(found.r2[list(PATHS)], list(expected.r2.values()), 1e-6)


def test_an_observed_variable_is_a_block_of_one():
    blocks = {"f0": BLOCKS["f0"], "f3": BLOCKS["f3"]}
    paths = {"x2_0": ["f0", "x1_0"], "f3": ["x2_0"]}
    expected = wold(ROWS, blocks | {"x2_0": ["x2_0"], "x1_0": ["x1_0"]}, paths).values
    stated = {
        name: value for name, value in expected.items() if name.count("_") < 2 or " ~ " in name
    }
    matches(fit(text(blocks, paths), ROWS, method="pls"), stated, 1e-6)


def test_two_formative_blocks_give_the_first_canonical_correlation_as_ml_does():
    r = pacm.datasets.exit_voice()
    model = text({"C": CONCENTRATION, "R": RESPONSES}, {"R": ["C"]}, "CR")
    found = fit(model, cov=r, n=25, method="pls", scheme="centroid")
    roots = [np.linalg.cholesky(r.loc[names, names]) for names in (CONCENTRATION, RESPONSES)]
    cross = np.linalg.solve(roots[0], r.loc[CONCENTRATION, RESPONSES]) @ np.linalg.inv(roots[1]).T
    canonical = np.linalg.svd(cross, compute_uv=False)[0]
    matches(found, {"R ~ C": canonical}, 1e-8)
    matches(found, {"R ~ C": 0.57, "C =~ cr20": 0.58, "R =~ exit": -0.83, "R <~ exit": -0.8}, 0.01)
    mimic = "C =~ exit + voice1 + voice2\nC ~ cr4 + cr8 + cr20 + cr50\nC ~~ 0*C\n"
    ml = fit(mimic + "exit ~~ voice1 + voice2\nvoice1 ~~ voice2", cov=r, n=25, method="ml")
    ml, pls = keyed(ml, "std_all"), keyed(found)
    # ML's marker, exit, runs against the composite.
    close([-ml[f"C ~ {x}"] for x in CONCENTRATION], [pls[f"C <~ {x}"] for x in CONCENTRATION], 1e-4)
    expected = [canonical * pls[f"R =~ {y}"] for y in RESPONSES]
    close([-ml[f"C =~ {y}"] for y in RESPONSES], expected, 1e-5)


@pytest.mark.parametrize("scheme", ["path", "centroid", "factorial"])
def test_plsc_recovers_a_factor_model(scheme):
    found = fit(text(), cov=reference.POPULATION, n=500, method="plsc", scheme=scheme)
    close(found.estimates["est"].head(12), np.concatenate(reference.LOADINGS))
    r = reference.CORRELATIONS
    close(found.construct_correlations(), r)
    close(keyed(found)[["f3 ~ f0", "f3 ~ f2"]], np.linalg.solve(r[::2, ::2], r[::2, 3]))
    close(found.measures["srmr_saturated"], 0, 1e-7)
    assert not found.warnings


def test_plsc_recovers_a_second_order_model():
    upper = np.array([0.8, 0.7, 0.6, 0.5])
    correlations = np.outer(upper, upper) + np.diag(1 - upper**2)
    model, population = factor_population(reference.LOADINGS, correlations)
    found = fit(model + "g =~ f0 + f1 + f2\nf3 ~ g", cov=population, n=500, method="plsc")
    close(keyed(found)[["g =~ f0", "g =~ f1", "g =~ f2", "f3 ~ g"]], upper, 1e-7)
    close(found.estimates["est"].head(12), np.concatenate(reference.LOADINGS), 1e-7)
    close(found.implied(), population, 1e-7)


def test_plsc_corrects_only_reflective_blocks():
    found, plain = fit(text(formative=["f0"]), ROWS, method="plsc"), wold(ROWS, formative=["f0"])
    reliability = {"f0": 1.0}
    close(keyed(found)[[f"f0 =~ {x}" for x in BLOCKS["f0"]]], part(plain, "f0", "=~"), 1e-6)
    for name in ("f1", "f2", "f3"):
        w = part(plain, name, "<~")
        reliability[name] = reference.rho_a(w, ROWS[BLOCKS[name]].corr().to_numpy())
        loadings = keyed(found)[[f"{name} =~ {x}" for x in BLOCKS[name]]]
        close(loadings, w * np.sqrt(reliability[name]) / (w @ w), 1e-6)
    root = np.sqrt(list(reliability.values()))
    corrected = plain.scores.corr() / np.outer(root, root) + np.diag(1 - root**-2)
    close(found.construct_correlations(), corrected, 1e-6)


@pytest.mark.parametrize("formative", [(), ("g",)])
def test_a_higher_order_composite_takes_two_stages(formative):
    upper, paths = {"g": ["f0", "f2"]}, {"g": ["f1"], "f3": ["g", "f1"]}
    found = fit(text(BLOCKS | upper, paths, formative), ROWS, method="pls")
    # The parts first stand in for their whole, and then their scores become its indicators.
    first = wold(ROWS, paths={"f0": ["f1"], "f2": ["f1"], "f3": ["f0", "f2", "f1"]})
    blocks = upper | {name: BLOCKS[name] for name in ("f1", "f3")}
    second = wold(ROWS.join(first.scores), blocks, paths, formative)
    lower = {name: value for name, value in first.values.items() if name[:4] in ("f0 =", "f2 <")}
    matches(found, second.values | lower, 1e-6)
    close(found.scores(ROWS)[list(blocks)], second.scores, 1e-6)


@pytest.mark.parametrize(
    ("formative", "expected"),
    [((), [-0.1499803, 0.4642741, 0.0006482]), (("g",), [-0.2624082, 0.4450183, 0.0639667])],
)
def test_higher_order_paths_match_those_of_seminr(formative, expected):
    model = text(BLOCKS | {"g": ["f0", "f2"]}, {"g": ["f1"], "f3": ["g", "f1"]}, formative)
    found = fit(model, ROWS.assign(x1_1=-ROWS.x1_1), method="pls")
    close(keyed(found)[["g ~ f1", "f3 ~ g", "f3 ~ f1"]], expected, 1e-6)


@pytest.mark.parametrize("second", ["f2", "f0"])
def test_an_interaction_is_the_product_of_scores(second):
    rows = ROWS.assign(x3_0=ROWS.x3_0 + 0.2 * ROWS.x0_1 * ROWS.x2_0)
    found, scores = fit(text() + f"f3 ~ f0:{second}", rows, method="pls"), wold(rows).scores
    causes = np.c_[scores[["f0", "f2"]], scores["f0"] * scores[second]]
    slopes, r2 = reference.regress(causes, scores["f3"])
    close(keyed(found)[["f3 ~ f0", "f3 ~ f2", f"f3 ~ f0:{second}"]], slopes, 1e-6)
    close(found.r2["f3"], r2, 1e-6)
    predicted = found.predict(rows, antecedents="direct")["x3_0"]
    score = (causes - causes.mean(axis=0)) @ slopes
    close(predicted, rows.x3_0.mean() + rows.x3_0.cov(scores["f3"]) * score, 1e-4)


def test_a_singular_block_is_named_and_a_ridge_fits_it():
    rows = ROWS.assign(total=ROWS.x0_0 + ROWS.x0_1)
    blocks = BLOCKS | {"f0": [*BLOCKS["f0"], "total"]}
    model = text(blocks, formative=["f0"])
    with pytest.raises(pacm.DataError, match=r"f0.*x0_0, x0_1 and total.*ridge"):
        fit(model, rows, method="pls")
    expected = wold(rows, blocks, formative=["f0"], ridge=0.2)
    matches(fit(model, rows, method="pls", ridge=0.2), expected.values, 1e-6)


@pytest.mark.parametrize("size", [20, 250])
def test_more_indicators_than_rows(size):
    population = factor_population([np.linspace(0.5, 0.8, size)] * 3, chain(3))[1]
    rows, paths = draw(population, 40, 1), {"f1": ["f0"], "f2": ["f0", "f1"]}
    blocks = {f"f{k}": list(rows.columns[k * size : (k + 1) * size]) for k in range(3)}
    found, expected = fit(text(blocks, paths), rows, method="pls"), wold(rows, blocks, paths)
    matches(found, expected.values, 1e-6)
    close(found.scores(rows), expected.scores, 1e-6)
    close(found.htmt().loc["f0", "f2"], reference.htmt(rows, blocks["f0"], blocks["f2"]))
    misfit = (rows.corr() - found.implied()).to_numpy()[np.tril_indices(3 * size)]
    close(found.measures["srmr"], np.sqrt(np.mean(misfit**2)))


@pytest.mark.parametrize("rule", ["listwise", "mean", "pairwise"])
def test_missing_values(rule):
    rows = ROWS.mask(np.random.default_rng(3).random(ROWS.shape) < 0.04)
    found = fit(text(), rows, method="pls", missing=rule)
    if rule == "pairwise":
        expected = keyed(fit(text(), cov=rows.cov(), n=250, method="pls")).to_dict()
    else:
        expected = wold(rows.dropna() if rule == "listwise" else rows.fillna(rows.mean())).values
    matches(found, expected, 1e-6)
    assert found.n == (len(rows.dropna()) if rule == "listwise" else 250)


def test_no_convergence_is_a_warning():
    with pytest.warns(pacm.PacmWarning, match="did not converge in 1 "):
        assert not pacm.fit(text(), ROWS, method="pls", max_iterations=1).converged


def test_an_inadmissible_plsc_solution_is_a_warning_and_is_not_clipped():
    model, population = factor_population([[0.6] * 3] * 2, [[1, 1.1], [1.1, 1]])
    with pytest.warns(pacm.PacmWarning, match="inadmissible.*f0 and f1"):
        found = pacm.fit(model + "f1 ~ f0", cov=population, n=200, method="plsc")
    matches(found, {"f1 ~ f0": 1.1}, 1e-8)


def test_items_that_cancel_under_unit_weights_are_an_error():
    r = labelled([[1, -1, 0.5], [-1, 1, -0.5], [0.5, -0.5, 1]], ["a", "reversed", "y"])
    with pytest.raises(pacm.DataError, match="f has no variance"):
        fit("f =~ a + reversed\ny ~ f", cov=r, n=100, method="pls")
