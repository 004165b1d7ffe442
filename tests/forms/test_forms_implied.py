import pickle

import numpy as np
import pandas as pd
import pytest
from forms_support import AWKWARD, FACTORS, FORMS, quiet_fit, random_model

import pacm
from pacm.estimators.options import FAMILIES

DATA = pacm.datasets.holzinger_swineford()
METHODS = ("wpacm", "pacm", "ml", "gls", "uls", "pls", "plsc", "ols", "2sls", "sur", "3sls")


def assert_forms_agree(fit, group=None):
    expected = fit.implied(group=group)
    assert np.isfinite(expected.to_numpy()).all()
    for name in FORMS:
        found = fit.matrices(name, group=group).implied()
        pd.testing.assert_frame_equal(found, expected, rtol=1e-9, atol=1e-9, obj=name)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(8))
def test_random_models(method, seed):
    text, data = random_model(seed, FAMILIES[method])
    assert_forms_agree(quiet_fit(text, data, method=method))


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_models_and_their_means(case):
    fit = quiet_fit(AWKWARD[case], DATA, method="ml", meanstructure=True)
    assert_forms_agree(fit)
    # Every mean structure here is saturated.
    sample = DATA.assign(**{"x2:x3": DATA.x2 * DATA.x3})[fit.implied().index].mean()
    for name in FORMS:
        np.testing.assert_allclose(fit.matrices(name).implied_mean(), sample, atol=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        FACTORS + "speed ~ visual + textual + visual:textual",
        FACTORS + "g =~ visual + textual\nspeed ~ g",
        FACTORS + "g <~ visual + textual\nspeed ~ g",
        FACTORS + "g =~ x1 + x2 + x4 + x5\nvisual + textual + speed ~ g",
        FACTORS + "speed ~ visual + textual + x1 + ageyr",
    ],
)
def test_unusual_pls_models(text):
    assert_forms_agree(quiet_fit(text, DATA, method="pls"))


def test_pls_residuals_are_what_the_loadings_and_paths_leave():
    text = "a =~ x1 + x2 + x3\nb <~ x4 + x5 + x6\nc =~ x7 + x8 + x9\nc ~ a + b\nx9b ~ c + ageyr"
    fit = quiet_fit(text, DATA.assign(x9b=DATA.x9 + DATA.x1), method="pls")
    form = fit.matrices("ram")
    assert form.S.loc["x7", "x7"] == pytest.approx(1 - form.A.loc["x7", "c"] ** 2)
    assert form.S.loc["c", "c"] == pytest.approx(1 - fit.r2["c"])
    assert form.S.loc["x4", "x5"] != 0
    assert form.S.loc["x1", "x2"] == form.S.loc["x1", "a"] == form.S.loc["c", "a"] == 0
    assert form.S.loc["x9b", "ageyr"] == 0
    with pytest.raises(pacm.ModelError, match="has no pattern"):
        form.pattern()


def test_groups_ordered_items_and_other_scales():
    grouped = quiet_fit(FACTORS, DATA, method="ml", group="school", group_equal=["loadings"])
    for group in grouped.groups:
        assert_forms_agree(grouped, group)
    items = DATA[[f"x{i}" for i in range(1, 10)]].rank() // 101
    assert_forms_agree(quiet_fit(FACTORS, items, method="wlsmv", ordered=True))
    assert_forms_agree(quiet_fit(FACTORS + "speed ~ visual", DATA, standardized=True))


def test_outside_instruments():
    fit = quiet_fit("x1 ~ x4", DATA, method="2sls", instruments=["x5", "x6"])
    assert_forms_agree(fit)
    with pytest.raises(pacm.ModelError, match="has no pattern"):
        fit.matrices("ram").to_model()


def test_a_plain_lisrel_model_needs_no_dummy():
    fit = quiet_fit(FACTORS + "speed ~ visual + textual\nx1 ~~ x4", DATA, method="ml")
    form, est = fit.matrices("LISREL"), fit.estimates.set_index(["lhs", "op", "rhs"])["est"]
    assert list(form) == [
        *("Lambda_x", "Lambda_y", "B", "Gamma", "Phi", "Psi", "Theta_delta", "Theta_epsilon")
    ]
    assert list(form.Phi) == ["visual", "textual"]
    assert list(form.Lambda_y.index) == ["x7", "x8", "x9"]
    assert form.Gamma.loc["speed", "textual"] == est["speed", "~", "textual"]
    assert form.Theta_delta.loc["x4", "x1"] == est["x1", "~~", "x4"]


def test_only_bentler_weeks_gives_an_observed_cause_a_dummy():
    fit = quiet_fit("x1 ~ x2", DATA, method="ml")
    assert list(fit.matrices("Bentler_Weeks").Phi) == ["xi_x2", "e_x1"]
    assert list(fit.matrices("sepath").Xi) == ["x2", "e_x1"]


def test_invented_names_avoid_the_models_own():
    data = DATA.rename(columns={"x3": "xi_x2", "x4": "e_x1", "x5": "xi_x2_"})
    fit = quiet_fit("x1 ~ x2 + xi_x2 + e_x1 + xi_x2_", data, method="ml")
    assert_forms_agree(fit)
    for name in ("lisrel", "bentler-weeks"):
        invented = fit.matrices(name).Phi.index
        assert invented.is_unique
        assert not set(invented) & set(data)


@pytest.mark.parametrize("name", FORMS)
def test_implied_reads_the_forms_own_matrices(name):
    form = quiet_fit(FACTORS, DATA, method="ml").matrices(name)
    before = form.implied()
    source = next(form[key] for key in ("Phi", "S", "P", "Xi") if key in form)
    source.loc["visual", "visual"] += 1
    assert form.implied().loc["x1", "x1"] == pytest.approx(before.loc["x1", "x1"] + 1)


def test_a_form_is_a_read_only_mapping():
    fit = quiet_fit(FACTORS, DATA)
    form = fit.matrices("ram")
    assert form.A is form["A"]
    assert pickle.loads(pickle.dumps(form)) == form != fit.matrices("cosan")
    assert "A (12 x 12)" in repr(form)
    with pytest.raises(TypeError):
        form["A"] = form.S
    with pytest.raises(AttributeError, match="read-only"):
        form.A = form.S
    with pytest.raises(KeyError, match="It has A, S, F"):
        form["B"]
    with pytest.raises(pacm.ModelError, match="no means"):
        form.implied_mean()
    with pytest.raises(pacm.ModelError, match="did you mean lisrel"):
        fit.matrices("lisrell")


def test_a_model_too_large_is_refused(monkeypatch):
    fit = quiet_fit(FACTORS, DATA)
    monkeypatch.setenv("PACM_MATRIX_LIMIT_GB", "1e-6")
    with pytest.raises(pacm.DataError, match=r"12 variables.*fit\.estimates"):
        fit.matrices("ram")
