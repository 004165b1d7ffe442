"""Standard errors from the rows' influences, against a jackknife written here."""

import numpy as np
import pacm
import pandas as pd
import pytest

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


@pytest.mark.parametrize("extra", ["", "x1 ~~ x110"])
def test_robust_errors_past_200_indicators(extra, method):
    model, rows = wide(2, 102, 210, skewed=True)
    model += "\n" + extra
    if extra:
        rows["x110"] += rows["x1"] * rows["x110"].std() / rows["x1"].std() / 2
    implied = pacm.fit(model, rows, se="none").implied()
    rows = exactly(rows, implied.loc[rows.columns, rows.columns])
    expected = infinitesimal_jackknife(rows, estimator(model, list(rows), method=method))
    found = errors(pacm.fit(model, rows, se="robust", method=method))
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("missing", ["listwise", "pairwise"])
def test_errors_are_near_the_jackknife_on_a_skewed_sample(missing, method):
    model, rows = wide(2, 4, 500, skewed=True)
    options = {"method": method, "missing": missing, "se": "robust"}
    if missing == "pairwise":
        # The default must respect each pair's own rows, here from a half to all of them.
        rows = rows.mask(np.random.default_rng(1).random(rows.shape) < np.linspace(0.3, 0, 8))
        del options["se"]
    estimate, n = estimator(model, list(rows), method=method), len(rows)
    draws = np.array([estimate(rows.drop(index=i).cov().to_numpy()) for i in range(n)])
    expected = np.sqrt(n - 1) * draws.std(axis=0)
    # The two differ by terms of order 1/n and by the sample's misfit.
    found = errors(pacm.fit(model, rows, **options))
    np.testing.assert_allclose(found, expected, rtol=0.1, atol=1e-9)
    assert np.median(found[expected > 1e-9] / expected[expected > 1e-9]) == pytest.approx(1, 0.03)
    own = errors(pacm.fit(model, rows, **options | {"se": "jackknife"}))
    np.testing.assert_allclose(own, expected, rtol=1e-4, atol=1e-9)
