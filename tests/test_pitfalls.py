"""Inputs that trip up other SEM programs, for every method that each applies to."""

import re
import tracemalloc
from itertools import product

import numpy as np
import pandas as pd
import pytest

import pacm
from stages.population import Case, column, wide, with_holes

pytestmark = pytest.mark.filterwarnings("ignore::pacm.PacmWarning")

PACM, PLS, SYSTEMS = ["wpacm", "pacm"], ["pls", "plsc"], ["ols", "2sls", "sur", "3sls"]
ML = ["ml", "gls", "uls", "wls", "dwls", "mlm", "mlr", "wlsmv"]
FROM_MATRIX = ["ml", "gls", "uls"]
every_method = pytest.mark.parametrize("method", PACM + ML + PLS + SYSTEMS)

M = "F =~ a1 + a2 + a3; G =~ b1 + b2 + b3; G ~ F"
EQUATIONS = "b1 ~ a1 + a2; b2 ~ a2 + a3; b3 ~ a1"


def population(path):
    blocks = "F =~ a1[=.8] + a2[=.7] + a3[=.6]; G =~ b1[=.8] + b2[=.7] + b3[=.6]"
    return Case(f"{blocks}; G ~ F[={path}]", {"standardized": True}).draw()


TRUTH = population(0.5)
ROWS = TRUTH.rows(300)


def model_for(method):
    return EQUATIONS if method in SYSTEMS else M


def fit(rows, method, model=None, **options):
    return pacm.fit(model or model_for(method), rows, method=method, **options)


def numbers(fitted):
    return fitted.estimates[["est", "se", "std_all"]].to_numpy()


def messages(*arguments, **options):
    """The error, or else the warnings."""
    try:
        return pacm.fit(*arguments, **options).warnings
    except pacm.PacmError as error:
        return [str(error)]


def any_names(found, *names):
    return any(all(re.search(rf"(?<!\w){name}(?!\w)", text) for name in names) for text in found)


@pytest.mark.parametrize("method", PACM)
def test_pacm_recovers_the_truth_around_a_blank_cell(method):
    with pytest.warns(pacm.PacmWarning, match="a2.*b3|b3.*a2"):
        found = pacm.fit(M, cov=with_holes(TRUTH.cov, [("a2", "b3")]), n=300, method=method)
    assert column(found.estimates, "std_all") == pytest.approx(TRUTH.values)


@pytest.mark.parametrize("method", FROM_MATRIX + PLS + SYSTEMS)
def test_other_methods_name_a_blank_cell(method):
    with pytest.raises(pacm.DataError, match=r"(?i)pacm") as caught:
        cov = with_holes(TRUTH.cov, [("a2", "b2")])
        pacm.fit(model_for(method), cov=cov, n=300, method=method)
    assert any_names([str(caught.value)], "a2", "b2")


@pytest.mark.parametrize(
    ("link", "method"), [*product(["G ~ F", "G ~~ F"], PACM + FROM_MATRIX), ("G ~ F", "plsc")]
)
def test_constructs_that_correlate_beyond_one(link, method):
    found = pacm.fit(M.replace("G ~ F", link), cov=population(1.1).cov, n=300, method=method)
    assert any_names(found.warnings, "F", "G")
    assert found.construct_correlations().loc["F", "G"] == pytest.approx(1.1, abs=1e-5)


@every_method
def test_identical_columns_are_named(method):
    rows = ROWS.assign(a2=ROWS["a1"])
    assert any_names(messages(model_for(method), rows, method=method), "a1", "a2")


@pytest.mark.parametrize("method", PACM + PLS)
def test_identical_columns_are_named_among_hundreds(method):
    model, rows = wide(5, 130, 100)
    assert any_names(messages(model, rows.assign(x9=rows["x400"]), method=method), "x9", "x400")


@every_method
@pytest.mark.parametrize("value", [0.0, 0.1, 1e9 + 0.1])
def test_a_constant_column_is_named(value, method):
    with pytest.raises(pacm.DataError, match="a3"):
        fit(ROWS.assign(a3=value), method)


@pytest.mark.parametrize("method", PACM + ML)
def test_effects_coding_fits_as_the_marker_model_does(method):
    coded = "F =~ NA*a1 + l1*a1 + l2*a2 + l3*a3; l1 + l2 + l3 == 3; G =~ b1 + b2 + b3; G ~ F"
    found, marker = fit(ROWS, method, coded), fit(ROWS, method)
    assert found.warnings == marker.warnings
    assert found.estimates["est"][:3].sum() == pytest.approx(3)
    np.testing.assert_allclose(found.implied(), marker.implied(), atol=1e-5)
    assert found.measures == pytest.approx(marker.measures, rel=1e-4, abs=1e-6, nan_ok=True)
    tables = (fitted.standardized()[["est", "se"]] for fitted in (found, marker))
    np.testing.assert_allclose(*tables, atol=1e-5)


@pytest.mark.parametrize("method", [m for m in PACM + ML + PLS + SYSTEMS if m != "uls"])
@pytest.mark.parametrize(
    ("units", "offset"),
    [({"b1": 1e3, "b2": 1e3, "b3": 1e3}, 0), ({"a2": 1e6}, 1e9), ({"a1": 1e6}, 1e9)],
    ids=["outcomes", "item", "marker"],
)
def test_results_rescale_with_the_data(units, offset, method):
    options = {"bootstrap": 20, "seed": 1} if method in PLS else {}
    moved = ROWS.assign(**{name: ROWS[name] * unit + offset for name, unit in units.items()})
    before, after = (fit(rows, method, **options) for rows in (ROWS, moved))
    assert after.converged and after.warnings == before.warnings
    unit = dict.fromkeys(ROWS, 1) | ({} if method in PLS else units)
    unit |= {"F": unit["a1"], "G": unit["b1"]}
    before, after = (f.estimates[f.estimates["op"] != "~1"] for f in (before, after))
    left, right = (before[side].map(unit) for side in ("lhs", "rhs"))
    is_path = before["op"] == "~"
    factor = np.where(
        before["op"] == "~~", left * right, np.where(is_path, left / right, right / left)
    )
    for name in ("est", "se"):
        np.testing.assert_allclose(after[name] / factor, before[name], atol=1e-5)
    np.testing.assert_allclose(after["std_all"], before["std_all"], atol=1e-5)


def test_ml_and_ols_errors_differ_by_their_divisors():
    ml, ols = (
        column(fit(ROWS[:20], method, "b1 ~ a1").estimates, "se")["b1", "~", "a1"]
        for method in ("ml", "ols")
    )
    assert ml / ols == pytest.approx(np.sqrt(18 / 20))


@pytest.fixture(scope="module")
def million():
    rows = (TRUTH.rows(10**6).to_numpy() + 1000).astype(np.float32)
    return rows, np.cov(rows, rowvar=False, dtype=np.float64)


@pytest.mark.parametrize("method", ["wpacm", "pacm", "ml", "pls", "3sls"])
@pytest.mark.parametrize("order", "CF")
def test_a_million_float32_rows(million, order, method):
    rows, cov = np.asarray(million[0], order=order), million[1]
    expected = pacm.fit(model_for(method), cov=cov, names=list(ROWS), n=len(rows), method=method)
    tracemalloc.start()
    try:
        found = fit(rows, method, names=list(ROWS))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # This sees NumPy's copies; test_pacm_process watches the whole process.
    assert peak < rows.nbytes / 2
    found, expected = column(found.estimates), column(expected.estimates)
    assert {k: found[k] for k in expected} == pytest.approx(expected, abs=1e-7)


def test_fifty_constructs_of_twenty_indicators_build():
    blocks = [f"f{k} =~ " + " + ".join(f"x{k}_{i}" for i in range(20)) for k in range(50)]
    assert len(pacm.Model("\n".join(blocks)).parameters) == 2 * 1000 + 50 * 51 // 2


@every_method
def test_a_column_name_with_a_space(method):
    rows, model = ROWS.rename(columns={"a2": "net pay"}), model_for(method)
    found = fit(rows, method, model.replace("a2", "`net pay`"))
    np.testing.assert_allclose(numbers(found), numbers(fit(ROWS, method)))
    with pytest.raises(pacm.ModelError, match="`net pay`"):
        fit(rows, method, model.replace("a2", "net pay"))


@every_method
def test_names_that_are_reserved_elsewhere(method):
    names, model = {"a1": "in", "a2": "E", "a3": "pi", "b1": "if", "b2": "None"}, model_for(method)
    for old, new in names.items():
        model = model.replace(old, new)
    model = model.replace("G ~ F", "G ~ lambda*F").replace("if ~ in", "if ~ lambda*in")
    found = fit(ROWS.rename(columns=names), method, model + "; I := 2*lambda")
    np.testing.assert_allclose(numbers(found)[:-1], numbers(fit(ROWS, method)))
    value = found.estimates.set_index("label")["est"]
    assert value["I"] == 2 * value["lambda"]


@pytest.mark.parametrize("method", PACM + ML + PLS)
def test_a_misspelt_construct(method):
    with pytest.raises(pacm.ModelError, match=r"line 3\b.*did you mean F\b"):
        fit(ROWS, method, M.replace("; ", "\n") + "f")


@every_method
def test_unused_columns_are_ignored(method):
    extra = {"note": ["x", None, "y"] * 100, "day": pd.date_range("2020", periods=300)}
    found = fit(ROWS.assign(blank=np.nan, nothing=None, code=-99, **extra), method)
    expected = fit(ROWS, method)
    assert (found.n, found.warnings) == (300, expected.warnings)
    np.testing.assert_allclose(numbers(found), numbers(expected))


@pytest.mark.parametrize("method", PLS)
def test_pls_resamples_do_not_flip(method):
    text = "F =~ a1[=.8] + a2[=-.7] + a3[=.1]; G =~ b1 + b2 + b3; G ~ F[=.5]"
    found = fit(Case(text, {"standardized": True}).draw().rows(300), method, bootstrap=300, seed=0)
    value, draws = column(found.estimates), found.draws()
    if method == "pls":
        assert sum(value["F", "=~", f"a{i}"] for i in (1, 2, 3)) > 0
    for name in ("F =~ a1", "F =~ a2", "G ~ F"):
        assert (np.sign(draws[name]) == np.sign(value[tuple(name.split())])).all()


@pytest.mark.parametrize("method", PLS)
def test_a_loop_under_pls_is_named(method):
    model = "F =~ a1 + a2; G =~ b1 + b2; H =~ a3; Out =~ b3; G ~ F; H ~ G; F ~ H; Out ~ F"
    with pytest.raises(pacm.ModelError, match="loop") as caught:
        fit(ROWS, method, model)
    assert any_names([str(caught.value)], "F", "G", "H") and "Out" not in str(caught.value)


@every_method
@pytest.mark.parametrize("code", [-99, 999])
def test_missing_value_codes(code, method):
    rows = ROWS.copy()
    rows.loc[[3, 50, 70, 200], "a2"] = code
    assert any_names(messages(model_for(method), rows, method=method), "a2", code, "na_values")
    found = fit(rows, method, na_values=[-99, 999])
    assert found.n == 296
    np.testing.assert_allclose(numbers(found), numbers(fit(rows[rows["a2"] != code], method)), 1e-6)


@every_method
def test_inputs_are_never_modified(method):
    rows = ROWS.copy()
    rows.iloc[[1, 2], [0, 4]] = [[np.nan, -99], [-99, np.nan]]
    array, cov = np.array(rows), np.where(np.tri(6), TRUTH.cov, np.nan)
    names, copies = list(rows), (rows.copy(), array.copy(), cov.copy())
    for missing in ("listwise", "mean"):
        for data, given in ((rows, None), (array, names)):
            numbers(fit(data, method, names=given, na_values=-99, missing=missing))
    if method not in set(ML) - set(FROM_MATRIX):
        numbers(fit(None, method, cov=cov, names=names, n=300))
    for used, original in zip((rows, array, cov), copies, strict=True):
        np.testing.assert_array_equal(used, original)
    assert names == list(ROWS) == list(rows)
    assert array.flags.writeable


@pytest.mark.parametrize("method", ["wpacm", "pls"])
def test_the_summary_stays_short_at_10_000_indicators(method):
    model, rows = wide(50, 200, 100)
    lines = fit(rows, method, model).summary().splitlines()
    assert len(lines) < 200
    assert max(map(len, lines)) <= 120
