"""The default standard errors, against a brute-force delta method."""

from itertools import product

import numpy as np
import pytest

import pacm
from stages.kinds import KINDS
from stages.population import arrows, column, key, with_holes

pytestmark = pytest.mark.filterwarnings("ignore::pacm.PacmWarning")
both = pytest.mark.parametrize("method", ["pacm", "wpacm"])
# The two forms share all that follows stage 1, so these are enough for the published one.
PUBLISHED = [
    *("reversed items", "covariance fixed at zero", "correlated errors", "restricted errors"),
    *("error that reverses a cell", "error with an outcome", "lone indicator with error"),
    *("cross-loading as marker", "higher order with an item", "fixed moments", "equal loadings"),
    *("effects coding", "standardized, restricted", "loop with equal paths"),
]
N = 401
SCALES = ("est", "std_lv", "std_all")


def root_of_sampling_covariance(cov, statistic):
    """R with R R' = J Gamma J', for J by central differences in each cell that is present."""
    sigma, holed = (matrix.to_numpy() for matrix in cov)
    i, j = np.nonzero(np.tril(~np.isnan(holed)))
    slopes = []
    for a, b in zip(i, j, strict=True):
        step = np.zeros_like(sigma)
        step[a, b] = step[b, a] = size = 1e-4 * max(abs(sigma[a, b]), 0.1)
        slopes.append((statistic(holed + step) - statistic(holed - step)) / (2 * size))
    ii, jj, ij = sigma[np.ix_(i, i)], sigma[np.ix_(j, j)], sigma[np.ix_(i, j)]
    return np.array(slopes).T @ np.linalg.cholesky((ii * jj + ij * ij.T) / (N - 1))


def check(truth, method, holes=()):
    model, holed, names = pacm.Model(truth.model), with_holes(truth.cov, holes), list(truth.sigma)
    options = {"names": truth.observed, "n": N, "method": method, "fixed_x": False} | truth.options
    fit = pacm.fit(model, cov=holed.to_numpy(), **options)
    keys, effects = list(column(fit.estimates)), fit.effects()
    outcomes, causes = ([names.index(v) for v in effects[side]] for side in ("outcome", "cause"))

    def statistic(cov):
        table = pacm.fit(model, cov=cov, se="none", **options).estimates
        parts = [table[scale].to_numpy() for scale in SCALES]
        for values in (parts[0], parts[2]):
            direct = arrows(dict(zip(keys, values, strict=True)), names)
            total = np.linalg.solve(np.eye(len(names)) - direct, direct)
            parts += [part[outcomes, causes] for part in (direct, total - direct, total)]
        return np.concatenate(parts)

    root = root_of_sampling_covariance((truth.cov, holed), statistic)
    tables = [fit.estimates, fit.standardized("std_lv"), fit.standardized("std_all")]
    found = {
        (scale, *k): se
        for scale, table in zip(SCALES, tables, strict=True)
        for k, se in column(table, "se").items()
    }
    for scale, table in (("raw", effects), ("std", fit.effects(standardized=True))):
        for part in ("direct", "indirect", "total"):
            rows = zip(table["outcome"], table["cause"], table[f"{part}_se"], strict=True)
            found |= {(scale, part, outcome, cause): se for outcome, cause, se in rows}
    expected = dict(zip(found, np.linalg.norm(root, axis=1), strict=True))
    assert found == pytest.approx(expected, rel=1e-4, abs=1e-6)
    free = root[[keys.index(key(*name.split())) for name in fit.vcov.index]]
    np.testing.assert_allclose(fit.vcov, free @ free.T, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize(
    ("kind", "method"), [*product(KINDS, ["wpacm"]), *product(PUBLISHED, ["pacm"])]
)
def test_errors_are_the_delta_method(kind, method):
    check(KINDS[kind].draw(), method)


@both
@pytest.mark.parametrize("kind", ["reversed items", "equal loadings", "higher order"])
def test_errors_respect_missing_cells(kind, method):
    check(KINDS[kind].draw(), method, [("a1", "b2")])


@both
def test_fixed_x_changes_only_the_errors_of_the_exogenous_moments(method):
    truth = KINDS["observed variables"].draw()
    model = truth.model.replace("x ~~ z", "")
    fixed, free = (
        column(pacm.fit(model, cov=truth.cov, n=N, method=method, fixed_x=flag).estimates, "se")
        for flag in (True, False)
    )
    moments = dict.fromkeys([("x", "~~", "x"), ("x", "~~", "z"), ("z", "~~", "z")], 0)
    assert fixed == pytest.approx(free | moments)


@both
def test_a_wald_test_of_one_restriction_is_the_squared_z(method):
    truth = KINDS["std_lv"].draw()
    fit = pacm.fit(truth.model, truth.rows(300), method=method)
    gap = fit.estimates.set_index("label").loc["gap"]
    expected = {"statistic": gap["z"] ** 2, "df": 1, "p": gap["p"]}
    assert fit.wald("p == q") == pytest.approx(expected)
