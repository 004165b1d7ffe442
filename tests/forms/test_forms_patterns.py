import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from forms_support import AWKWARD, FACTORS, quiet_fit, random_model

import pacm
from pacm import Model

DATA = pacm.datasets.holzinger_swineford()


def rebuilt(fit):
    lisrel, ram = fit.matrices("lisrel"), fit.matrices("ram")
    return Model.from_lisrel(**lisrel.pattern()), Model.from_ram(**ram.pattern()), ram.to_model()


def assert_same_implied(found, fit, tolerance=1e-5):
    expected = fit.implied()
    found = found.implied().loc[expected.index, expected.columns]
    np.testing.assert_allclose(found, expected, atol=tolerance, rtol=tolerance)


def assert_round_trips(text, data, **options):
    fit = quiet_fit(text, data, method="ml", fixed_x=False, **options)
    for model in rebuilt(fit):
        again = quiet_fit(model, data, method="ml")
        assert sorted(model.latent) == sorted(fit.model.latent)
        for name in ("npar", "df", "chisq", "logl"):
            assert again.measures[name] == pytest.approx(fit.measures[name], abs=1e-5), model.text
        assert_same_implied(again, fit)


def free_parameters(model):
    rows = model.parameters.query("free")
    return {f"{row.lhs} {row.op} {row.rhs}".strip() for row in rows.itertuples()}


@pytest.mark.parametrize("means", [None, True])
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_models_round_trip(case, means):
    assert_round_trips(AWKWARD[case], DATA, meanstructure=means)


@pytest.mark.parametrize("seed", range(8))
def test_random_models_round_trip(seed):
    assert_round_trips(*random_model(seed, "ml"), std_lv=bool(seed % 2))


@pytest.mark.parametrize(
    ("method", "text"),
    [
        ("wpacm", FACTORS + "speed ~ visual + textual"),
        ("wpacm", AWKWARD["higher order"]),
        ("wpacm", "f =~ x1 + x2 + x3\nf ~ x4 + x5"),
        ("3sls", AWKWARD["loop"]),
        ("ols", "x1 ~ x2 + x3\nx4 ~ x1"),
    ],
)
def test_other_methods_round_trip(method, text):
    fit = quiet_fit(text, DATA, method=method)
    for model in rebuilt(fit):
        assert_same_implied(quiet_fit(model, DATA, method=method), fit)


@pytest.mark.parametrize("case", ["x-y error covariance", "observed cause and outcome"])
def test_to_model_keeps_the_blocks_that_pacm_reads(case):
    fit = quiet_fit(AWKWARD[case], DATA)
    assert_same_implied(quiet_fit(fit.matrices("sepath").to_model(), DATA), fit)


def test_estimates_come_back_as_a_model_with_nothing_free():
    fit = quiet_fit(AWKWARD["x-y error covariance"], DATA, method="ml", meanstructure=True)
    for model in (
        Model.from_lisrel(**fit.matrices("lisrel")),
        Model.from_ram(**fit.matrices("ram")),
    ):
        assert not free_parameters(model)
        assert_same_implied(quiet_fit(model, DATA, method="ml"), fit, 1e-10)


def test_no_default_survives():
    model = Model.from_lisrel(
        Lambda_x=[[None, 0], [np.nan, 0], [0, "*"]],
        Phi=[1, 1],
        Theta_delta=["e", "e", "*"],
        Gamma=[["*", 0], [0, -0.5]],
        x=["a", "b", "c"],
        xi=["f", "g"],
        y=["u", "v"],
    )
    assert free_parameters(model) == {
        *("f =~ a", "f =~ b", "g =~ c", "u ~ f"),
        *("a ~~ a", "b ~~ b", "c ~~ c", "u ~~ u", "v ~~ v"),
    }
    rows = model.parameters.set_index(["lhs", "op", "rhs"])
    assert (rows["line"] > 0).all()
    assert rows.loc[("v", "~", "g"), "value"] == -0.5
    assert rows.loc[("b", "~~", "b"), "label"] == "e"


def test_omitted_lisrel_matrices_give_a_regression():
    model = Model.from_lisrel(x=["x2", "x3"], y=["x1"], alpha=["*"])
    found = quiet_fit(model, DATA, method="ml")
    assert found.measures["df"] == 0
    slopes = np.linalg.lstsq(DATA[["x2", "x3"]].assign(one=1), DATA.x1, rcond=None)[0]
    rows = found.estimates.query("lhs == 'x1' and op != '~~'")
    np.testing.assert_allclose(rows["est"], slopes, atol=1e-6)


def test_matrices_are_matched_by_label_and_may_be_text():
    a = pd.DataFrame([["0", "b"], ["0", "0"]], ["y", "x"], ["y", "x"])
    model = Model.from_ram(a, pd.Series({"x": 2.5, "y": None}))
    assert model.text == "y ~ b*x\ny ~~ y\nx ~~ 2.5*x\n"


def test_unusual_names_are_quoted():
    names = ["net pay", "2nd", "it's", "größe #1", "a:b", "my factor"]
    a = np.zeros((6, 6), dtype=object)
    a[:5, 5] = [1, "same one", "same one", "*", "*"]
    model = Model.from_ram(a, ["*"] * 6, names[:5], names=names)
    assert (model.observed, model.latent) == (names[:5], names[5:])
    assert (model.parameters["label"] == "same one").sum() == 2


def test_a_latent_variable_with_no_indicator_stays_latent():
    model = Model.from_ram(np.zeros((2, 2)), [["*", 0.5], [0.5, 1]], ["x"], names=["x", "f"])
    assert model.latent == ["f"]


def test_constraints_that_a_pattern_cannot_hold_are_reported():
    form = quiet_fit("f =~ x1 + a*x2 + b*x3\na == 2*b", DATA, method="ml").matrices("ram")
    with pytest.warns(pacm.PacmWarning, match="left out"):
        form.pattern()


@pytest.mark.parametrize(
    ("matrices", "message"),
    [
        ({}, "no observed variable"),
        ({"Lamda_x": [[1]]}, "did you mean Lambda_x"),
        ({"Lambda_x": [[1], [1, 2]]}, "rows of one length"),
        ({"Lambda_x": [[1], [np.inf]]}, "inf in row 2, column 1"),
        ({"Lambda_x": [[1], [True]]}, "True in row 2"),
        ({"Lambda_x": [[1, 0]], "Phi": [1]}, "rows of Phi number 1"),
        ({"Phi": [[1, "*"], [0, 1]]}, r"symmetric, but Phi\[x1, x2\]"),
        ({"Phi": pd.Series({"a": 1}), "x": ["b"]}, "only one has 'a', 'b'"),
        ({"Theta_delta": ["*"]}, "Give Lambda_x too"),
        ({"B": [["*"]]}, "path to itself"),
        ({"Lambda_x": [["*"]], "x": ["a"], "xi": ["a"]}, "More than one"),
        ({"x": ["a`b"]}, "cannot hold the name"),
    ],
)
def test_bad_lisrel_patterns(matrices, message):
    with pytest.raises(pacm.ModelError, match=message):
        Model.from_lisrel(**matrices)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"s": None}, "needs both"),
        ({"a": [[0, 0]]}, "square"),
        ({"observed": ["w"]}, "observed names 'w'"),
        ({"f": [[1, 1]]}, "single 1"),
        ({"f": [[1, 0]], "observed": ["v2"]}, "disagree"),
        ({"A": np.zeros((2, 2))}, "given twice"),
    ],
)
def test_bad_ram_patterns(changes, message):
    with pytest.raises(pacm.ModelError, match=message):
        Model.from_ram(**({"a": np.zeros((2, 2)), "s": [1, 1]} | changes))


def test_the_manual_page_runs():
    page = (Path(__file__).parents[2] / "docs" / "forms.md").read_text(encoding="utf-8")
    blocks = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert blocks
    exec("\n".join(blocks), {})
