"""Errors and intervals, computed again from the draws or by an explicit loop."""

import numpy as np
import pytest
from scipy import stats

import pacm
from ml.ml_support import ITEMS, THREE_FACTORS, chain, close, draw, factor_population, fit, keyed
from pls.pls_reference import htmt
from resampling.resampling_support import CHIEF, FACTORS, METHODS, ROWS, SYSTEMS, mediation

ENDS = ["ci_lower", "ci_upper"]


def quantiles(draws, probabilities):
    return np.quantile(draws, probabilities, axis=0, method="weibull")


def jackknife_error(draws):
    return np.sqrt(len(draws) - 1) * np.std(draws, axis=0)


@pytest.mark.parametrize("method", METHODS)
def test_percentile_intervals(method):
    found = mediation(method, bootstrap=60, seed=1, level=0.9)
    close(found.estimates["est"], mediation(method).estimates["est"], 1e-6)
    for table, scale in ((found.estimates, "raw"), (found.standardized(), "std_all")):
        draws, free = found.draws(scale), (found.estimates["se"] > 0).to_numpy()
        assert len(draws) == 60 - found.failed_resamples >= 54
        close(table["se"][free], draws.std()[free])
        close(table[ENDS][free].T, quantiles(draws, [0.05, 0.95])[:, free])
    close(found.vcov, found.draws()[found.vcov.columns].cov())


@pytest.mark.parametrize("method", CHIEF)
def test_bca_intervals(method):
    found = mediation(method, bootstrap=300, seed=2, ci="bca")
    left_out = mediation(method, se="jackknife").draws()
    for name, row in ((left_out.columns[1], 1), ("ab", -1)):
        draws, estimate = found.draws()[name], found.estimates.iloc[row]
        bias, gaps = (
            stats.norm.ppf(np.mean(draws < estimate["est"])),
            left_out[name].mean() - left_out[name],
        )
        acceleration = np.sum(gaps**3) / 6 / np.sum(gaps**2) ** 1.5
        z = bias + stats.norm.ppf([0.025, 0.975])
        close(estimate[ENDS], quantiles(draws, stats.norm.cdf(bias + z / (1 - acceleration * z))))


@pytest.mark.parametrize("method", [*CHIEF, "sur", "gls", "dwls"])
def test_the_jackknife_against_an_explicit_loop(method):
    found = mediation(method, se="jackknife")
    fits = [mediation(method, ROWS.drop(at), se="none") for at in ROWS.index[::50]]
    assert not found.failed_resamples
    for column, scale in (("est", "raw"), ("std_all", "std_all")):
        close(found.draws(scale)[::50], [one.estimates[column] for one in fits], 1e-4)
    free = (found.estimates["se"] > 0).to_numpy()
    close(found.estimates["se"][free], jackknife_error(found.draws())[free])


def test_a_resample_that_runs_away_is_not_counted_as_converged():
    # On so few rows, some resamples have no minimum on this side of a zero factor variance.
    found = mediation("ml", ROWS.iloc[::3], bootstrap=100, seed=1)
    assert found.draws().abs().max(axis=None) < 1e4


def test_the_jackknife_of_many_rows_agrees_with_robust_errors():
    rows = pacm.simulate("y ~ 0.5*x", 9000, seed=1)
    found, robust = (fit("y ~ x", rows, method="ols", se=se) for se in ("jackknife", "robust"))
    close(found.estimates["se"][0], robust.estimates["se"][0], 0, 0.06)


@pytest.mark.parametrize("method", CHIEF)
def test_intervals_reach_effects_and_defined_parameters(method):
    found = mediation(method, bootstrap=80, seed=3)
    x, m, y = ("x1", "x4", "x9") if method in SYSTEMS else ("visual", "textual", "speed")
    for scale in ("raw", "std_all"):
        draws = found.draws(scale)
        indirect = draws[f"{m} ~ {x}"] * draws[f"{y} ~ {m}"]
        close(draws["ab"], indirect)
        effect = (
            found.effects(standardized=scale != "raw").set_index(["outcome", "cause"]).loc[y, x]
        )
        for part, values in (("indirect", indirect), ("total", indirect + draws[f"{y} ~ {x}"])):
            close(effect[[f"{part}_{end}" for end in ENDS]], quantiles(values, [0.025, 0.975]))
            close(effect[f"{part}_se"], values.std())


@pytest.mark.parametrize("method", ["pls", "wpacm", "ml"])
def test_htmt_intervals(method):
    rows = ROWS.iloc[::3] if method == "pls" else ROWS
    row = mediation(method, rows, se="jackknife").htmt_intervals().iloc[0]
    ratios = [htmt(rows.drop(at), ITEMS[:3], ITEMS[3:6]) for at in rows.index]
    close(row[["est", "se"]], [htmt(rows, ITEMS[:3], ITEMS[3:6]), jackknife_error(ratios)])
    resampled = mediation(method, rows, bootstrap=200, seed=1).htmt_intervals().iloc[0]
    assert resampled["ci_lower"] < row["est"] < resampled["ci_upper"]
    close(resampled["se"], row["se"], 0, 0.25)


@pytest.mark.parametrize("given", ["rows", "matrix"])
@pytest.mark.parametrize("method", ["wpacm", "pacm", "ml", "3sls"])
def test_the_bootstrap_of_normal_data_agrees_with_analytic_errors(method, given):
    model, population = factor_population([[0.8, 0.7, 0.6]] * 2, chain(2))
    model = "x0_0 ~ x0_1\nx1_0 ~ x0_0 + x1_1" if method == "3sls" else model + "f1 ~ f0"
    rows = draw(population, 3000, 0) * np.arange(1, 7) + 1
    data = (
        {"data": rows} if given == "rows" else {"cov": rows.cov(), "n": 3000, "mean": rows.mean()}
    )
    found = fit(model, method=method, bootstrap=800, seed=4, **data).estimates
    analytic = fit(model, method=method, **data).estimates
    free = analytic["se"] > 0
    close(found["se"][free], analytic["se"][free], 0, 0.12)


def test_the_parametric_bootstrap_draws_a_correlation_from_its_distribution():
    cov = np.array([[1, 0.6], [0.6, 1]])
    found = fit("y ~ x", cov=cov, names=["y", "x"], n=20, method="pls", bootstrap=3000, seed=1)
    rows = np.random.default_rng(0).multivariate_normal([0, 0], cov, (3000, 20))
    expected = [np.corrcoef(sample.T)[0, 1] for sample in rows]
    assert stats.ks_2samp(found.draws()["y ~ x"], expected).pvalue > 0.01


def test_groups_are_resampled_apart():
    rows = ROWS.assign(site=["a"] * 60 + ["b"] * 241)
    found = fit("x4 ~ x1", rows, method="ols", group="site", bootstrap=1500, seed=1)
    robust = fit("x4 ~ x1", rows, method="ols", group="site", se="robust")
    for site in "ab":
        close(keyed(found, "se", site)["x4 ~ x1"], keyed(robust, "se", site)["x4 ~ x1"], 0, 0.1)


@pytest.mark.parametrize(
    ("method", "missing"), [("ml", "fiml"), ("wpacm", "pairwise"), ("pls", "mean")]
)
def test_each_resample_handles_its_own_missing_values(method, missing):
    rows = ROWS.iloc[::2]
    rows = rows.mask(np.random.default_rng(0).random(rows.shape) < 0.05)
    draws = mediation(method, rows, missing=missing, se="jackknife").draws()
    for at in (0, 7):
        one = mediation(method, rows.drop(rows.index[at]), missing=missing)
        close(draws.iloc[at], one.estimates["est"], 1e-4)


def test_bollen_stine_follows_the_chi_square_on_normal_data():
    model, population = factor_population([[0.8, 0.7, 0.6]] * 2, chain(2))
    found = fit(model, draw(population, 1000, 3), method="ml")
    test = found.bollen_stine(1000, seed=1)
    assert 0.05 < found.measures["pvalue"] < 0.9 and test["resamples"] == 1000
    close(test["p"], found.measures["pvalue"], 0.04)


def test_bollen_stine_rejects_a_wrong_model_and_belongs_to_ml():
    assert fit(THREE_FACTORS, ROWS, method="ml").bollen_stine(100, seed=1)["p"] <= 0.01
    with pytest.raises(pacm.ModelError, match="ml"):
        fit(FACTORS, ROWS).bollen_stine(10)
    with pytest.raises(pacm.DataError, match="rows"):
        fit(FACTORS, cov=ROWS.cov(), n=301, method="ml").bollen_stine(10)


@pytest.mark.parametrize("method", ["ml", "wpacm", "pls"])
def test_a_weak_first_item_does_not_flip_the_resamples(method):
    model, population = factor_population([[0.08, 0.8, 0.7, 0.7], [0.8, 0.7, 0.6]], chain(2))
    options = {} if method == "pls" else {"std_lv": True}
    found = fit(
        model + "f1 ~ f0", draw(population, 200, 0), method=method, bootstrap=200, seed=1, **options
    )
    assert (found.draws()["f1 ~ f0"] * keyed(found)["f1 ~ f0"] > 0).all()
