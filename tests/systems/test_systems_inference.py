"""Coefficients, errors, restrictions and F tests against the formulas on stacked rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar

import pacm
from ml.ml_support import close, fit, jacobian, keyed, labelled
from systems.systems_reference import EXOGENOUS, LOOP, METHODS, estimate, loop_rows, text

ROWS = loop_rows()
SEPARATE = {"y1": ["x1", "x2"], "y2": ["x2", "x3"]}
RESTRICTED = {
    "within": (
        "y1 ~ y2 + x1\ny2 ~ y1 + a*x2 + b*x3\na + b == 0.2",
        {"y2 ~ x2": 1, "y2 ~ x3": 1},
        0.2,
    ),
    "across": ("y1 ~ y2 + a*x1\ny2 ~ y1 + a*x2 + x3", {"y1 ~ x1": 1, "y2 ~ x2": -1}, 0),
    "fixed": ("y1 ~ y2 + x1\ny2 ~ y1 + 0.7*x2 + x3", {"y2 ~ x2": 1}, 0.7),
}


@pytest.mark.parametrize("se", ["standard", "robust"])
@pytest.mark.parametrize("method", METHODS)
def test_coefficients_intercepts_and_their_covariance(method, se):
    equations = LOOP if "sls" in method else SEPARATE
    found = fit(text(equations), ROWS, method=method, se=se)
    expected = estimate(ROWS, equations, method, EXOGENOUS)
    close(keyed(found)[expected.names], expected.est)
    close(found.vcov.loc[expected.names, expected.names], getattr(expected, se), 1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_tests_and_intervals_use_the_t_distribution(method):
    found = fit(text(LOOP), ROWS.head(15), method=method, level=0.9)
    row, df = found.estimates.iloc[0], 15 - 3
    close(row["p"], 2 * stats.t.sf(abs(row["est"] / row["se"]), df))
    close(row["ci_upper"], row["est"] + stats.t.ppf(0.95, df) * row["se"])


@pytest.mark.parametrize("method", METHODS)
def test_a_matrix_with_means_gives_what_its_rows_give(method):
    found = fit(text(LOOP), cov=ROWS.cov(), mean=ROWS.mean(), n=len(ROWS), method=method)
    for column in ("est", "se", "std_all"):
        close(found.estimates[column], fit(text(LOOP), ROWS, method=method).estimates[column])
    assert "y1 ~1" not in keyed(fit(text(LOOP), cov=ROWS.cov(), n=len(ROWS), method=method))


@pytest.mark.parametrize("method", ["2sls", "3sls"])
def test_each_equation_may_have_its_own_instruments(method):
    instruments = {"y1": ["x1", "x2"], "y2": EXOGENOUS}
    found = fit(text(LOOP), ROWS, method=method, instruments=instruments)
    # Both equations are just identified, so there is nothing for 3SLS to gain.
    expected = estimate(ROWS, LOOP, "2sls", instruments)
    close(keyed(found)[expected.names], expected.est)


def test_3sls_with_differing_instruments_recovers_a_population():
    # x3 enters y1's disturbance, so it is an instrument for y2's equation alone.
    mixing = np.eye(5)
    mixing[0] = [1, 0, 0.5, 0, 0.6]
    mixing[1] = [0.7, 1, 0, 0.4, 0.3]
    cov = labelled(mixing @ mixing.T, ["y1", "y2", *EXOGENOUS])
    instruments = {"y1": ["x1"], "y2": ["x2", "x3"]}
    found = fit("y1 ~ x1\ny2 ~ x2 + x3", cov=cov, n=500, method="3sls", instruments=instruments)
    close(found.estimates["est"].head(3), [0.5, 0.4, 0.3])


@pytest.mark.parametrize("case", RESTRICTED)
@pytest.mark.parametrize("method", METHODS)
def test_restricted_coefficients(method, case):
    model, *rule = RESTRICTED[case]
    found, expected = (
        fit(model, ROWS, method=method),
        estimate(ROWS, LOOP, method, EXOGENOUS, [rule]),
    )
    close(keyed(found)[expected.names], expected.est)
    close(keyed(found, "se")[expected.names], np.sqrt(np.abs(np.diag(expected.standard))), 1e-7)
    close(sum(keyed(found)[name] * weight for name, weight in rule[0].items()), rule[1], 1e-12)


def test_a_restricted_regression_is_the_regression_on_a_sum():
    found = fit("y1 ~ a*x1 + a*x2 + x3", ROWS, method="ols")
    expected = estimate(ROWS.assign(x1=ROWS.x1 + ROWS.x2), {"y1": ["x1", "x3"]}, "ols")
    close(keyed(found)[expected.names], expected.est)
    close(keyed(found, "se")[expected.names], np.sqrt(np.diag(expected.standard)))


@pytest.mark.parametrize(
    ("restriction", "first"), [("a == b^2", lambda b: b**2), ("a*b == 1", lambda b: 1 / b)]
)
def test_nonlinear_restrictions(restriction, first):
    found = fit(f"y1 ~ a*x1 + b*x2\n{restriction}", ROWS, method="ols")
    best = minimize_scalar(
        lambda b: np.var(ROWS.y1 - first(b) * ROWS.x1 - b * ROWS.x2),
        bounds=(0.1, 3),
        options={"xatol": 1e-9},
    )
    close(found.estimates["est"].head(2), [first(best.x), best.x], 1e-6)


def test_an_inequality_points_to_ml():
    with pytest.raises(pacm.ModelError, match=r"(?s)line 2.*ml"):
        fit("y1 ~ a*x1\na > 2", ROWS, method="ols")


def standardised_2sls(cov):
    """LOOP's standardised slopes from the covariances of y1, y2, x1, x2, x3."""
    projected = cov[:, 2:] @ np.linalg.solve(cov[2:, 2:], cov[2:])
    sd, slopes = np.sqrt(np.diag(cov)), []
    for y, x in ((0, [1, 2]), (1, [0, 3, 4])):
        slopes += list(np.linalg.solve(projected[np.ix_(x, x)], projected[x, y]) * sd[x] / sd[y])
    return np.array(slopes)


@pytest.mark.parametrize("se", ["standard", "robust"])
def test_standardised_errors_against_a_brute_force_delta_method(se):
    rows = loop_rows(20_000, 1, spread=0.3 * (se == "robust"))
    cov, n = rows.cov().to_numpy(), len(rows)

    def symmetric(flat):
        return standardised_2sls((flat.reshape(5, 5) + flat.reshape(5, 5).T) / 2)

    centred = (rows - rows.mean()).to_numpy()
    products = np.einsum("ni,nj->nij", centred, centred).reshape(n, -1)
    gamma = np.cov(products.T) if se == "robust" else 2 * np.kron(cov, cov)
    slopes = jacobian(symmetric, cov.ravel())
    found = fit(text(LOOP), rows, method="2sls", se=se).standardized().head(5)
    close(found["est"], standardised_2sls(cov))
    # The two agree but for terms that vanish with n.
    close(found["se"], np.sqrt(np.diag(slopes @ gamma @ slopes.T) / n), 0, 0.01)


def test_a_correlations_error_has_its_closed_form():
    rows = loop_rows(5000, 2, spread=0)
    found, r = fit("y1 ~ x1", rows, method="ols").standardized().iloc[0], rows.y1.corr(rows.x1)
    close(found["se"], (1 - r**2) / np.sqrt(len(rows)), 0, 1e-3)


@pytest.mark.parametrize("smaller", ["y1 ~ x1", "y1 ~ x1 + 0*x2 + 0*x3"])
def test_compare_gives_the_extra_sum_of_squares_f(smaller):
    models = (smaller, "y1 ~ x1 + x2 + x3")
    test = pacm.compare(*(fit(model, ROWS, method="ols") for model in models)).tests.iloc[0]
    short, long = (
        np.sum(estimate(ROWS, {"y1": x}, "ols").residuals ** 2) for x in (["x1"], EXOGENOUS)
    )
    f = (short - long) / 2 / (long / 196)
    close(test[["statistic", "df", "df2", "p"]], [f, 2, 196, stats.f.sf(f, 2, 196)])


@pytest.mark.parametrize("case", ["within", "across"])
@pytest.mark.parametrize("method", METHODS)
def test_the_f_of_a_restriction_is_its_wald_statistic(method, case):
    model, weights, value = RESTRICTED[case]
    free = estimate(ROWS, LOOP, method, EXOGENOUS)
    rule = pd.Series(weights).reindex(free.names, fill_value=0)
    wald = (rule @ free.est - value) ** 2 / (rule @ free.standard @ rule)
    tests = pacm.compare(*(fit(m, ROWS, method=method) for m in (model, text(LOOP)))).tests
    close(tests.iloc[0][["statistic", "df"]], [wald, 1], 1e-6)


def test_compare_does_not_test_fits_to_different_rows():
    larger = fit("y1 ~ x1 + x2", ROWS, method="ols")
    comparison = pacm.compare(larger, fit("y1 ~ x1", loop_rows(seed=9), method="ols"))
    assert comparison.tests.empty and comparison.notes


@pytest.mark.parametrize("se", ["standard", "robust"])
def test_wald_and_defined_parameters_use_the_covariance_across_equations(se):
    model = "y1 ~ a*y2 + x1\ny2 ~ y1 + b*x2 + x3\ngap := a - b"
    found, expected = (
        fit(model, ROWS, method="2sls", se=se),
        estimate(ROWS, LOOP, "2sls", EXOGENOUS),
    )
    rule = pd.Series({"y1 ~ y2": 1, "y2 ~ x2": -1}).reindex(expected.names, fill_value=0)
    variance = rule @ getattr(expected, se) @ rule
    close(found.estimates["se"].iloc[-1], np.sqrt(variance))
    close(found.wald("a == b")["statistic"], (rule @ expected.est) ** 2 / variance)


@pytest.mark.parametrize("method", METHODS)
def test_units_do_not_matter(method):
    moved = ROWS * [1e6, 1e-6, 1e3, 1, 1e-4] + [1e9, 0, 0, 1e6, 0]
    plain, found = (fit(text(LOOP), rows, method=method) for rows in (ROWS, moved))
    close(
        found.estimates[["z", "std_all"]].head(5), plain.estimates[["z", "std_all"]].head(5), 1e-6
    )


def test_collinear_regressors_are_named():
    with pytest.raises(pacm.PacmError, match=r"(?s)x1.*x2.*total"):
        fit("y1 ~ x1 + x2 + x3 + total", ROWS.assign(total=ROWS.x1 + ROWS.x2), method="ols")


def test_too_few_instruments_names_the_equation():
    with pytest.raises(pacm.IdentificationError, match="y2"):
        fit("y1 ~ y2 + x1\ny2 ~ y1 + x1 + x2", ROWS, method="2sls")
