"""`pacm.simulate`, from stated values and from fits."""

import numpy as np
import pytest
from scipy import stats

import pacm
from ml.ml_support import THREE_FACTORS, close, factor_population, fit
from resampling.resampling_support import FACTORS, ROWS, mediation

N = 100_000


def assert_moments(rows, cov, mean):
    """Within about four and a half standard errors."""
    sd, tolerance = np.sqrt(np.diag(cov)), 4.5 / np.sqrt(len(rows))
    close((rows.cov() - cov) / np.outer(sd, sd), 0, tolerance * np.sqrt(2))
    close((rows.mean() - mean) / sd, 0, tolerance)


def test_stated_values_give_their_moments():
    model = "f =~ a + 0.8*b + start(-0.5)*c\nf ~ 0.6*x\nx ~~ 4*x\nb ~~ 0.3*c\na ~ 2*1\nx ~ 1*1"
    rows = pacm.simulate(model, N, seed=1)[["a", "b", "c", "x"]]
    loadings, cov = np.array([1, 0.8, -0.5]), np.diag([1.0, 1, 1, 4])
    cov[:3, :3] += np.outer(loadings, loadings) * (1 + 0.36 * 4)
    cov[3, :3] = cov[:3, 3] = loadings * 0.6 * 4
    cov[1, 2] = cov[2, 1] = cov[1, 2] + 0.3
    assert_moments(rows, cov, [2.6, 0.48, -0.3, 1])
    assert stats.normaltest(rows["b"]).pvalue > 0.001
    close(rows["a"].autocorr(), 0, 0.015)


def test_standardised_values():
    model = "f0 =~ .8*x0_0 + .6*x0_1\nf1 =~ .7*x1_0 + -.5*x1_1\nf1 ~ .5*f0"
    expected = factor_population([[0.8, 0.6], [0.7, -0.5]], [[1, 0.5], [0.5, 1]])[1]
    assert_moments(pacm.simulate(model, N, seed=2, standardized=True), expected, 0)
    with pytest.raises(pacm.ModelError, match="y"):
        pacm.simulate("y ~ 0.9*a + 0.9*b", 10, standardized=True)


def test_a_loop_and_an_interaction():
    rows = pacm.simulate("a ~ 0.5*b + 1*x\nb ~ -0.4*a + 1*z", N, seed=3)[["a", "b", "x", "z"]]
    reach = np.linalg.inv(np.eye(4) - [[0, 0.5, 1, 0], [-0.4, 0, 0, 1], [0] * 4, [0] * 4])
    assert_moments(rows, reach @ reach.T, 0)
    rows = pacm.simulate("y ~ 0.3*a + 0.2*b + 0.5*a:b", N, seed=3)
    slopes = np.linalg.lstsq(np.c_[rows.a, rows.b, rows.a * rows.b], rows.y, rcond=None)[0]
    close(slopes, [0.3, 0.2, 0.5], 0.015)


def test_groups_and_thresholds():
    rows = pacm.simulate("y ~ c(0.2, 0.8)*x", [20_000, 30_000], seed=4)
    parts = [part for _, part in rows.groupby("group")]
    assert [len(part) for part in parts] == [20_000, 30_000]
    close([np.polyfit(part.x, part.y, 1)[0] for part in parts], [0.2, 0.8], 0.03)
    close(np.corrcoef(parts[0].x, parts[1].x[:20_000])[0, 1], 0, 0.03)
    model = "f =~ .8*u + .7*v + .6*w\nu | -0.5*t1 + 1*t2"
    shares = pacm.simulate(model, N, seed=4, standardized=True)["u"].value_counts(normalize=True)
    close(shares.sort_index().cumsum(), stats.norm.cdf([-0.5, 1, np.inf]), 0.007)


def test_seeds():
    first, again, other = (pacm.simulate("y ~ 0.5*x", 50, seed=seed) for seed in (1, 1, 2))
    assert first.equals(again) and not np.isin(first["x"], other["x"]).any()


def test_values_that_are_absent_or_impossible_are_named():
    with pytest.raises(pacm.ModelError, match="y ~ z"):
        pacm.simulate("y ~ 0.5*x + z", 10)
    with pytest.raises(pacm.PacmError, match="a and b"):
        pacm.simulate("a ~~ 2*b", 10)


@pytest.mark.parametrize("method", ["ml", "wpacm", "pacm", "pls", "plsc", "ols", "3sls"])
def test_rows_from_a_fit_have_its_implied_moments(method):
    found = mediation(method)
    rows, cov = pacm.simulate(found, N, seed=5), found.implied()
    if "pls" in method:
        cov *= np.outer(ROWS.std(), ROWS.std())
    assert_moments(rows, cov, ROWS.mean()[rows.columns])


def test_rows_from_a_standardised_fit_are_on_the_scale_of_the_data():
    rows = pacm.simulate(fit(FACTORS, ROWS * 10, standardized=True), N, seed=6)
    close(rows.std(), ROWS.std() * 10, 0, 0.015)


def test_rows_from_a_fit_keep_its_groups_and_categories():
    pupils = pacm.datasets.holzinger_swineford()
    found = fit(THREE_FACTORS, pupils, method="ml", group="school")
    for school, rows in pacm.simulate(found, 30_000, seed=7).groupby("school"):
        mean = pupils[pupils.school == school][ROWS.columns].mean()
        assert_moments(rows[ROWS.columns], found.implied(group=school), mean)
    items = (ROWS.quantile(0.3) < ROWS) * 10 + (ROWS.quantile(0.8) < ROWS) * 5
    rows = pacm.simulate(fit(THREE_FACTORS, items, method="wlsmv", ordered=True), N, seed=8)
    shares = [table["x2"].value_counts(normalize=True).sort_index() for table in (rows, items)]
    assert list(shares[0].index) == [0, 10, 15]
    close(*shares, 0.007)
    with pytest.raises(pacm.ModelError, match="wlsmv"):
        pacm.simulate(fit(THREE_FACTORS, items, ordered=True), 10)
