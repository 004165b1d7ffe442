"""Standard errors from the rows' influences, against the jackknife."""

import numpy as np
import pandas as pd
import pytest

import pacm
from stages.kinds import KINDS
from stages.population import wide

pytestmark = [
    pytest.mark.parametrize("method", ["pacm", "wpacm"]),
    pytest.mark.filterwarnings("ignore::pacm.PacmWarning"),
]


def errors(fit):
    return np.concatenate([fit.estimates["se"], fit.standardized()["se"]])


def estimator(model, names, **options):
    model = pacm.Model(model)

    def estimate(cov):
        table = pacm.fit(model, cov=cov, names=names, n=10**6, se="none", **options).estimates
        return np.concatenate([table["est"], table["std_all"]])

    return estimate


def exactly(rows, cov):
    """The rows, transformed to have these covariances, so that the model holds in the sample."""
    white = np.linalg.solve(np.linalg.cholesky(rows.cov()), (rows - rows.mean()).T)
    return pd.DataFrame((np.linalg.cholesky(cov) @ white).T, columns=rows.columns)


def infinitesimal_jackknife(rows, estimate):
    """Moves S a little towards each row's cross-products, which is all that the row can change."""
    centred, cov, step = (rows - rows.mean()).to_numpy(), rows.cov().to_numpy(), 1e-7
    base = estimate(cov)
    moves = np.array([estimate(cov + step * (np.outer(z, z) - cov)) - base for z in centred])
    return np.sqrt(len(rows)) * moves.std(axis=0) / step / (len(rows) - 1)


@pytest.mark.parametrize(
    "kind",
    [
        *("mediation", "correlated errors", "cross-loading as marker", "higher order with paths"),
        *("equal loadings", "effects coding", "standardized, restricted", "loop with equal paths"),
        "lone indicator with error",
    ],
)
def test_robust_errors_are_the_infinitesimal_jackknife(kind, method):
    truth = KINDS[kind].draw()
    rows = exactly(truth.rows(30, skewed=True), truth.cov)
    options = {"method": method, "fixed_x": False} | truth.options
    expected = infinitesimal_jackknife(rows, estimator(truth.model, list(rows), **options))
    found = errors(pacm.fit(truth.model, rows, se="robust", **options))
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


def test_robust_errors_past_200_indicators(method):
    model, rows = wide(2, 101, 205, skewed=True)
    model += "\nx1 ~~ x110"
    rows["x110"] += rows["x1"] * rows["x110"].std() / rows["x1"].std() / 2
    implied = pacm.fit(model, rows, se="none").implied()
    rows = exactly(rows, implied.loc[rows.columns, rows.columns])
    expected = infinitesimal_jackknife(rows, estimator(model, list(rows), method=method))
    found = errors(pacm.fit(model, rows, se="robust", method=method))
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


def skewed(n, missing):
    model, rows = wide(2, 4, n, skewed=True)
    if missing == "pairwise":
        # Each pair keeps from a half to all of the rows.
        rows = rows.mask(np.random.default_rng(1).random(rows.shape) < np.linspace(0.3, 0, 8))
    return model, rows


@pytest.mark.parametrize("missing", ["listwise", "pairwise"])
def test_the_jackknife_leaves_out_each_row(missing, method):
    model, rows = skewed(50, missing)
    estimate = estimator(model, list(rows), method=method)
    draws = np.array([estimate(rows.drop(index=i).cov().to_numpy()) for i in rows.index])
    found = errors(pacm.fit(model, rows, method=method, missing=missing, se="jackknife"))
    np.testing.assert_allclose(found, np.sqrt(49) * draws.std(axis=0), rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize(("missing", "se"), [("listwise", "robust"), ("pairwise", "standard")])
def test_errors_are_near_the_jackknife_on_a_skewed_sample(missing, se, method):
    model, rows = skewed(500, missing)
    found, expected = (
        errors(pacm.fit(model, rows, method=method, missing=missing, se=kind))
        for kind in (se, "jackknife")
    )
    # The two differ by terms of order 1/n and by the sample's misfit.
    np.testing.assert_allclose(found, expected, rtol=0.1, atol=1e-9)
    assert np.median(found[expected > 1e-9] / expected[expected > 1e-9]) == pytest.approx(1, 0.03)
