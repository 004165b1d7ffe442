"""Polychoric correlations, sparse tables, and the combinations that are refused."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

import pacm
from ml.ml_support import chain, close, draw, factor_population, fit, keyed

BLOCKS, POPULATION = factor_population([[0.8, 0.7, 0.6]] * 2, chain(2))
MODEL = BLOCKS + "f1 ~ f0"


def items(n, seed=0, cuts=(-0.5, 0.3, 1.1)):
    return draw(POPULATION, n, seed).apply(np.digitize, bins=cuts)


def polychoric(table):
    """Olsson's two-step estimate, by numerical integration."""
    a, b = (stats.norm.ppf(np.cumsum(table.sum(axis)) / table.sum())[:-1] for axis in (1, 0))

    def below(h, k, rho):
        def density(r):
            return np.exp(-(h * h - 2 * r * h * k + k * k) / (2 - 2 * r * r)) / np.sqrt(1 - r * r)

        return stats.norm.cdf(h) * stats.norm.cdf(k) + quad(density, 0, rho)[0] / (2 * np.pi)

    def deviance(rho):
        grid = np.array([[below(h, k, rho) for k in (-9, *b, 9)] for h in (-9, *a, 9)])
        cells = np.diff(np.diff(grid, axis=0), axis=1)
        return -np.sum(table * np.log(np.maximum(cells, 1e-300)))

    return minimize_scalar(deviance, bounds=(-0.99, 0.99), options={"xatol": 1e-9}).x


def rows_of(table):
    cells = np.repeat(np.arange(table.size), table.ravel())
    return pd.DataFrame(np.transpose(np.unravel_index(cells, table.shape)), columns=["a", "b"])


@pytest.mark.parametrize(
    "table", [[[30, 12], [9, 41]], [[20, 8, 0], [7, 25, 9], [0, 6, 22]], [[0, 4, 30], [25, 9, 2]]]
)
def test_polychoric_correlations_with_and_without_empty_cells(table):
    found = fit("a ~~ b", rows_of(np.array(table)), method="wlsmv", ordered=True)
    close(keyed(found)["a ~~ b"], polychoric(np.array(table)), 1e-5)
    close(keyed(found)["a | t1"], stats.norm.ppf(np.sum(table[0]) / np.sum(table)), 1e-6)


def test_an_empty_cell_of_a_two_by_two_table_is_filled_and_reported():
    found = fit("a ~~ b", rows_of(np.array([[30, 0], [15, 40]])), method="wlsmv", ordered=True)
    assert 0.8 < keyed(found)["a ~~ b"] < 0.999
    assert any("a and b" in text and "empty" in text for text in found.warnings)


def test_a_category_missing_from_one_group_is_named():
    rows = items(400).assign(site=["north", "south"] * 200)
    rows.loc[(rows.site == "south") & (rows.x1_1 == 3), "x1_1"] = 2
    with pytest.raises(pacm.DataError) as caught:
        fit(MODEL, rows, method="wlsmv", ordered=True, group="site")
    assert all(word in str(caught.value) for word in ("x1_1", "south", "3"))


def test_an_item_with_one_category_is_named():
    with pytest.raises(pacm.DataError, match="x0_2"):
        fit(MODEL, items(100).assign(x0_2=1), method="wlsmv", ordered=True)


def test_the_ordinal_ladder_accepts_groups_from_one_population():
    rows = items(1200).assign(site=["north", "south"] * 600)
    ladder = pacm.invariance(MODEL, rows, method="wlsmv", ordered=True, group="site")
    assert list(ladder.table.index) == ["configural", "metric", "scalar"]
    # Scalar: 18 thresholds are tied, and 6 scales and 2 means are freed.
    close(ladder.table["df_diff"][1:], [4, 10])
    assert (ladder.table["p"][1:] > 0.01).all()


@pytest.mark.parametrize("method", ["wpacm", "pacm", "pls", "plsc"])
def test_pacm_and_pls_run_on_the_polychoric_matrix(method):
    rows = items(500)
    matrix = fit(MODEL, rows, method="wlsmv", ordered=True).observed()
    close(matrix.loc["x0_0", "x1_2"], polychoric(pd.crosstab(rows.x0_0, rows.x1_2).values), 1e-5)
    found, expected = (
        fit(MODEL, rows, method=method, ordered=True),
        fit(MODEL, cov=matrix, n=500, method=method),
    )
    close(found.estimates["std_all"], expected.estimates["std_all"], 1e-6)
    close(found.htmt(), expected.htmt(), 1e-6)


@pytest.mark.parametrize("method", ["wpacm", "pacm", "wlsmv"])
def test_errors_on_polychoric_correlations_agree_with_the_bootstrap(method):
    rows, options = items(1500, 1, cuts=[0.5]), {"method": method, "ordered": True}
    found, resampled = (
        fit(MODEL, rows, **options),
        fit(MODEL, rows, bootstrap=400, seed=1, **options),
    )
    close(found.standardized()["se"].head(7), resampled.standardized()["se"].head(7), 0, 0.15)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"method": "ml", "ordered": True}, "ordered.*ml"),
        ({"method": "wlsmv", "ordered": True, "missing": "fiml"}, "fiml.*wlsmv"),
        ({"method": "mlm", "missing": "fiml"}, "fiml.*mlm"),
        ({"method": "wpacm", "missing": "fiml"}, "fiml.*wpacm"),
        ({"method": "mlr", "missing": "pairwise"}, "pairwise.*mlr"),
        ({"method": "ml", "likelihood": "wishart", "missing": "fiml"}, "wishart"),
        ({"method": "pls", "se": "robust"}, "robust.*pls"),
        ({"method": "wpacm", "group_equal": ["loadings"]}, "group_equal.*wpacm"),
        ({"method": "ml", "group_equal": ["loadings"]}, "several groups"),
    ],
)
def test_unsupported_combinations_are_refused_by_name(options, named):
    with pytest.raises(pacm.ModelError, match=named):
        fit(MODEL, items(50), **options)


@pytest.mark.parametrize("method", ["mlm", "mlr", "wls", "wlsmv"])
def test_methods_that_need_rows_refuse_a_matrix(method):
    with pytest.raises(pacm.DataError, match=f"{method}.*rows"):
        fit(MODEL, cov=POPULATION, n=100, method=method)


def test_an_oversize_weight_matrix_is_refused_with_an_alternative():
    model, population = factor_population(np.full((8, 100), 0.7), chain(8))
    with pytest.raises(pacm.PacmError, match=r"(?i)weight matrix.*(dwls|mlm|mlr|wlsmv)"):
        fit(model, draw(population, 900, 0), method="wls")


def test_wls_with_fewer_rows_than_moments_says_so():
    with pytest.raises(pacm.DataError, match="rows"):
        fit(MODEL, draw(POPULATION, 18, 0), method="wls")
