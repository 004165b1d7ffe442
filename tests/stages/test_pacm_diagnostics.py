"""The search for correlated errors, the warnings, and the models that PACM must refuse."""

import re

import numpy as np
import pytest
from scipy import stats

import pacm
from stages.kinds import AB, PAIRS, TRIO, A
from stages.population import Case, column, key, wide, with_holes

pytestmark = [
    pytest.mark.parametrize("method", ["pacm", "wpacm"]),
    pytest.mark.filterwarnings("ignore::pacm.PacmWarning"),
]
FOURS = "A =~ a1 + a2 + a3 + a4\nB =~ b1 + b2 + b3 + b4\nB ~ A[.6]\n"


def names_all(message, *names):
    return all(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", message) for name in names)


@pytest.mark.parametrize("cell", ["a2 ~~ b3[.1]", "a1 ~~ a3[-.1]", "b2 ~~ b4[.15]"])
def test_the_search_ranks_the_omitted_error_first(cell, method):
    truth = Case(FOURS + cell).draw()
    fit = pacm.fit(truth.model.rsplit("\n", 1)[0], cov=truth.cov, n=1000, method=method)
    found = fit.modification_indices()
    best = key(*found.loc[0, ["lhs", "op", "rhs"]])
    assert best == key(*cell.split("[")[0].split())
    assert found["mi"].is_monotonic_decreasing
    assert len(found) == 28
    # The expected change is one linear step, so it is right to first order.
    assert found["epc"][0] == pytest.approx(truth.values[best], rel=0.2)


def test_the_index_is_the_squared_z_of_a_small_error(method):
    truth = Case(FOURS + "a2 ~~ b3[.0001]").draw()
    options = {"cov": truth.cov, "n": 10**6, "method": method}
    best = pacm.fit(truth.model.rsplit("\n", 1)[0], **options).modification_indices().iloc[0]
    freed = pacm.fit(truth.model, **options).estimates
    assert best["mi"] == pytest.approx(column(freed, "z")["a2", "~~", "b3"] ** 2, rel=0.01)
    assert best["epc"] == pytest.approx(column(freed)["a2", "~~", "b3"], rel=0.01)


def test_indices_are_chi_square_when_no_error_is_omitted(method):
    truth = Case(FOURS).draw()
    draws = stats.wishart(4999, truth.cov / 4999).rvs(60, random_state=0)
    options = {"names": truth.observed, "n": 5000, "method": method}
    indices = [pacm.fit(truth.model, cov=s, **options).modification_indices()["mi"] for s in draws]
    assert np.mean(indices) == pytest.approx(1, abs=0.15)


def test_the_search_skips_cells_that_are_freed_missing_or_needed(method):
    truth = Case(PAIRS + "C =~ c1 + c2 + c3\nB ~ A[.6]\nC ~ B[.6]\na1 ~~ c1").draw()
    cov = with_holes(truth.rows(500).cov(), [("b1", "c2")])
    found = set(
        column(pacm.fit(truth.model, cov=cov, n=500, method=method).modification_indices(), "mi")
    )
    absent = [("a1", "c1"), ("b1", "c2"), ("a1", "a2"), ("b1", "b2")]
    assert len(found) == 21 - len(absent)
    assert not found & {key(a, "~~", b) for a, b in absent}


def test_the_search_finds_one_cell_among_thousands(method):
    model, rows = wide(5, 30, 2000)
    shared = np.random.default_rng(1).normal(size=len(rows))
    for name in ("x5", "x40"):
        rows[name] += 0.5 * shared * rows[name].std()
    best = pacm.fit(model, rows, method=method).modification_indices().iloc[0]
    assert {best["lhs"], best["rhs"]} == {"x5", "x40"}


@pytest.mark.parametrize("correlation", [1.1, -1.1, 0.99])
def test_constructs_that_cannot_be_told_apart_are_named(correlation, method):
    text = TRIO + f"A ~~ C[={correlation}] + B\nB ~~ C[{0.2 * correlation}]"
    truth = Case(text, {"standardized": True}).draw()
    with pytest.warns(pacm.PacmWarning):
        fit = pacm.fit(truth.model, cov=truth.cov, n=500, method=method)
    (warning,) = fit.warnings
    assert names_all(warning, "A", "C") and not names_all(warning, "B")
    assert " ".join(warning.split()) in " ".join(fit.summary().split())
    assert fit.construct_correlations().loc["A", "C"] == pytest.approx(correlation)


def test_a_negative_variance_is_returned_and_named(method):
    truth = Case(AB + "B ~ A\na2 ~~ a2[=-.05]").draw()
    fit = pacm.fit(truth.model, cov=truth.cov, n=500, method=method)
    assert column(fit.estimates)["a2", "~~", "a2"] == pytest.approx(-0.05)
    assert any(names_all(warning, "a2", "negative") for warning in fit.warnings)


def test_only_the_published_form_warns_of_covariances_near_zero(method):
    truth = Case(AB + "C =~ c1 + c2 + c3").draw()
    fit = pacm.fit(truth.model, truth.rows(300), method=method)
    assert any("wpacm" in warning for warning in fit.warnings) == (method == "pacm")
    strong = Case(AB + "B ~ A[.6]").draw()
    assert pacm.fit(strong.model, strong.rows(300), method=method).warnings == []


def test_a_two_indicator_block_with_no_minimum(method):
    truth = Case(A + "Weak =~ w1 + w2\nA ~~ Weak[=0]").draw()
    cov = truth.cov.copy()
    # The two items correlate, yet relate to A with opposite signs: no finite loadings fit best.
    for item, value in (("w1", 0.06), ("w2", -0.02)):
        for other in ("a1", "a2", "a3"):
            cov.loc[item, other] = cov.loc[other, item] = value
    fit = pacm.fit(truth.model, cov=cov, n=300, method=method)
    if method == "pacm":
        assert any("wpacm" in warning for warning in fit.warnings)
        return
    assert not fit.converged
    assert any(names_all(warning, "Weak", "minimum") for warning in fit.warnings)
    assert fit.iterations < 200
    assert column(fit.estimates)["A", "=~", "a2"] == pytest.approx(
        truth.values["A", "=~", "a2"], 0.02
    )
    assert "Weak" in fit.summary()


def test_a_block_whose_signs_no_factor_can_give_is_not_passed_in_silence(method):
    cov = [[1, 0.4, 0.4], [0.4, 1, -0.3], [0.4, -0.3, 1]]
    fit = pacm.fit(A, cov=np.array(cov), names=["a1", "a2", "a3"], n=500, method=method)
    assert fit.warnings


def test_an_unstable_loop_draws_a_warning(method):
    truth = Case(PAIRS + "A ~ B[1.5] + x\nB ~ A[-1.2] + z").draw()
    fit = pacm.fit(truth.model, cov=truth.cov, n=500, method=method)
    with pytest.warns(pacm.PacmWarning, match="unstable"):
        fit.effects()


EVERYTHING = Case(AB + "C =~ c1 + c2\nB ~ A[.5] + x\nC ~ B[.5] + z\nA ~~ x + z").draw().cov
BETWEEN = [(a, b) for a in ("a1", "a2", "a3") for b in ("b1", "b2", "b3")]


@pytest.mark.parametrize(
    ("model", "holes", "named"),
    [
        ("A =~ a1 + a2", [], ["A =~ a2"]),
        (PAIRS + "A ~~ 0*B", [], ["A =~ a2", "B =~ b2"]),
        (A, [("a1", "a2")], ["A =~ a3"]),
        (A + "a1 ~~ a2", [], ["A =~ a3"]),
        (A + "C =~ c1 + c2", [("c1", "c2")], ["C =~ c2"]),
        (A + "C =~ c1 + c2; c1 ~~ c2", [], ["C =~ c2"]),
        (AB, [("b3", v) for v in ("a1", "a2", "a3", "b1", "b2")], ["b3"]),
        (AB, BETWEEN, ["A ~~ B"]),
        (AB + "B ~ A", BETWEEN, ["B ~ A"]),
        (A + "x ~ A + z", [("x", "z")], ["x ~ z"]),
        (A + "C =~ c1 + c2; a1 ~~ c1", [("a1", "c1")], ["a1", "c1"]),
        ("A =~ NA*a1 + a2 + a3", [], ["A ~~ A"]),
        ("A =~ NA*a1 + l*a2 + l*a3", [], ["A ~~ A"]),
        (A + "L =~ x; x ~~ NA*x; A ~ L", [], ["x ~~ x"]),
        (AB + "G =~ A + B", [], ["G =~ B"]),
        (AB + "A ~ B; B ~ A", [], ["ml"]),
        (AB + "A ~ B + x; B ~ A + x", [], ["ml"]),
        (AB + "B ~ A; A ~~ B", [], ["B ~ A", "ml"]),
        (AB + "A ~ B; B ~ A + x", [], ["B ~ A", "ml"]),
    ],
)
def test_undetermined_parameters_are_named(model, holes, named, method):
    with pytest.raises(pacm.IdentificationError) as caught:
        pacm.fit(model, cov=with_holes(EVERYTHING, holes), n=500, method=method)
    assert names_all(str(caught.value), *named), caught.value


def test_a_pair_of_items_with_only_zeros_outside_is_not_identified(method):
    truth = Case(A + "C =~ c1 + c2").draw()
    with pytest.raises(pacm.IdentificationError, match="C =~ c2"):
        pacm.fit(truth.model, cov=truth.cov, n=500, method=method)


def test_an_item_that_correlates_with_nothing(method):
    cov = Case("A =~ a1 + a2 + a3 + a4[=0]").draw().cov
    try:
        fit = pacm.fit("A =~ a1 + a2 + a3 + a4", cov=cov, n=500, method=method)
    except pacm.IdentificationError as error:
        assert method == "pacm" and "a4" in str(error)
    else:
        assert column(fit.estimates)["A", "=~", "a4"] == pytest.approx(0, abs=1e-9)


def test_a_marker_that_correlates_with_nothing_is_named(method):
    cov = Case("A =~ a1 + a2 + a3 + a4[=0]").draw().cov
    try:
        messages = pacm.fit("A =~ a4 + a1 + a2 + a3", cov=cov, n=500, method=method).warnings
    except pacm.PacmError as error:
        messages = [str(error)]
    assert any("a4" in message for message in messages)


@pytest.mark.parametrize(
    ("statement", "method_that_can"),
    [
        ("A =~ c1; C =~ c2 + c1", "ml"),
        ("C <~ c1 + c2; B ~ C", "pls"),
        ("a1 ~ 1", "ml"),
        ("B ~ A; B ~~ .5*B", "ml"),
        ("A =~ l*a2; B ~ l*A", "ml"),
        ("B ~ p*A; p > 0", "ml"),
        ("B ~ A + x + A:x", "pls"),
    ],
)
def test_what_pacm_cannot_estimate_is_refused(statement, method_that_can, method):
    with pytest.raises(pacm.ModelError, match=rf'line 3\b.*"{method_that_can}"'):
        pacm.fit(AB + statement, cov=EVERYTHING, n=500, method=method)


@pytest.mark.parametrize(
    "statement", ["A =~ l*a2; l == 1; l == 2", "B ~ p*A; p == 1; p == 2", "A =~ l*a2; l^2 == -1"]
)
def test_contradictory_constraints_are_refused(statement, method):
    with pytest.raises(pacm.ModelError, match="line 3"):
        pacm.fit(AB + statement, cov=EVERYTHING, n=500, method=method)


def test_a_fixed_error_beyond_the_variance_is_refused(method):
    with pytest.raises(pacm.ModelError, match="line 2"):
        pacm.fit(A + "L =~ x; x ~~ 50*x; A ~ L", cov=EVERYTHING, n=500, method=method)


def test_collinear_constructs_are_named(method):
    truth = Case(TRIO + "A ~~ B[=1] + C[=.4]\nB ~~ C[=.4]", {"standardized": True}).draw()
    with pytest.raises(pacm.PacmError) as caught:
        pacm.fit(TRIO + "C ~ A + B", cov=truth.cov, n=500, method=method)
    assert names_all(str(caught.value), "A", "B")
