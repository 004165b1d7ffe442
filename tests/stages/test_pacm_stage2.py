"""Stage 2's choice of estimator, its estimates and its F tests, against textbook formulas."""

import numpy as np
import pytest
from scipy import linalg, stats

import pacm
from stages.population import Case, column

pytestmark = pytest.mark.parametrize("method", ["pacm", "wpacm"])

N = 500
BLOCKS = "".join(f"{f} =~ {f.lower()}1 + {f.lower()}2 + {f.lower()}3\n" for f in "UVWAB")
LOOP = "A ~ B + U + W; B ~ A + V"
COV = Case(BLOCKS + LOOP + "; U ~~ V[.3] + W[.3]; V ~~ W[.3]; A ~~ B").draw().rows(N).cov()


def fitted(structure, method, **options):
    options = {"standardized": True, "se": "regression"} | options
    return pacm.fit(BLOCKS + structure, cov=COV, n=N, method=method, **options)


def textbook(phi, equations, estimator, restriction=None):
    """Stacked (generalised, instrumental) least squares: coefficients and their covariance."""
    moments, exogenous = phi * (N - 1), ["U", "V", "W"]
    cross = moments
    if estimator in ("2sls", "3sls"):
        cross = moments[exogenous] @ np.linalg.solve(
            moments.loc[exogenous, exogenous], moments.loc[exogenous]
        )
        cross.columns = moments.columns
    terms = [(g, x) for g, causes in enumerate(equations.values()) for x in causes]
    owner, causes = map(list, zip(*terms, strict=True))
    basis = np.eye(len(terms)) if restriction is None else linalg.null_space([restriction])

    def solve(weights):
        normal = weights[np.ix_(owner, owner)] * cross.loc[causes, causes].to_numpy()
        right = (weights[owner] * cross.loc[causes, list(equations)].to_numpy()).sum(axis=1)
        inverse = basis @ np.linalg.inv(basis.T @ normal @ basis) @ basis.T
        return inverse @ right, inverse

    b, inverse = solve(np.eye(len(equations)))
    forms = np.array([phi.index == outcome for outcome in equations], dtype=float)
    for (g, cause), value in zip(terms, b, strict=True):
        forms[g, phi.index.get_loc(cause)] -= value
    df = N - 1 - np.bincount(owner)
    sigma = forms @ moments.to_numpy() @ forms.T / np.sqrt(np.outer(df, df))
    if estimator in ("sur", "3sls"):
        return solve(np.linalg.inv(sigma))
    return b, inverse * sigma[np.ix_(owner, owner)]


@pytest.mark.parametrize(
    ("structure", "expected"),
    [
        ("", None),
        ("A ~ U + W; B ~ A + V", "ols"),
        ("A ~ p*U + p*W; B ~ A + V", "ols"),
        ("A ~ U; B ~ V + W; A ~~ 0*B", "ols"),
        (LOOP, "2sls"),
        ("A ~ U + W; B ~ V", "sur"),
        ("A ~ p*U + W; B ~ p*A + V", "sur"),
        (LOOP + "; A ~~ B", "3sls"),
        ("A ~ p*B + U + W; B ~ p*A + V", "3sls"),
        # Table 1 would say SUR, which is inconsistent here.
        ("A ~ U + W; B ~ A + V; A ~~ B", "3sls"),
    ],
)
def test_the_choice_follows_table_1(structure, expected, method):
    assert fitted(structure, method).stage2 == expected


@pytest.mark.filterwarnings("ignore:.*inconsistent")
@pytest.mark.parametrize(
    ("estimator", "tied"),
    [("ols", 0), ("2sls", 0), ("sur", 0), ("3sls", 0), ("sur", 1), ("3sls", 1)],
)
def test_each_estimator_is_the_textbook_one(estimator, tied, method):
    structure = "A ~ p*B + U + W; B ~ p*A + V" if tied else LOOP
    fit = fitted(structure, method, stage2=estimator)
    phi = fitted("", method).construct_correlations()
    equations = {"A": "BUW", "B": "AV"}
    b, covariance = textbook(phi, equations, estimator, [1, 0, 0, -1, 0] if tied else None)
    paths = fit.estimates[fit.estimates["op"] == "~"]
    assert fit.stage2 == estimator
    np.testing.assert_allclose(paths["est"], b, rtol=1e-7)
    np.testing.assert_allclose(paths["se"], np.sqrt(np.diag(covariance)), rtol=1e-7)


def test_a_forced_estimator_that_is_inconsistent_draws_a_warning(method):
    with pytest.warns(pacm.PacmWarning, match="inconsistent"):
        fitted(LOOP, method, stage2="ols")


def r_squared(phi, outcome, causes):
    causes = list(causes)
    return phi.loc[outcome, causes] @ np.linalg.solve(
        phi.loc[causes, causes], phi.loc[causes, outcome]
    )


@pytest.mark.parametrize("standardized", [True, False])
@pytest.mark.parametrize("restricted", ["A ~ U", "A ~ U + 0*V + 0*W"])
def test_f_test_of_dropped_paths(restricted, standardized, method):
    phi = fitted("", method).construct_correlations()
    large, small = r_squared(phi, "A", "UVW"), r_squared(phi, "A", "U")
    f = (large - small) / 2 / ((1 - large) / (N - 4))
    fits = [
        fitted(structure + "; B ~ A", method, standardized=standardized)
        for structure in ("A ~ U + V + W", restricted)
    ]
    assert (fits[0].r2["A"], fits[1].r2["A"]) == pytest.approx((large, small))
    (test,) = pacm.compare(*fits, names=["large", "small"]).tests.itertuples()
    assert (test.restricted, test.test, test.df, test.df2) == ("small", "stage 2 F", 2, N - 4)
    assert (test.statistic, test.p) == pytest.approx((f, stats.f.sf(f, 2, N - 4)))


@pytest.mark.parametrize(("free", "estimator"), [("A ~ p*U + q*W", "ols"), (None, "3sls")])
def test_f_test_of_an_equality(free, estimator, method):
    equations = {"A": "UW"} if free else {"A": "BUW", "B": "AV"}
    contrast = np.array([1, -1] if free else [1, 0, 0, -1, 0])
    free = free or "A ~ p*B + U + W; B ~ q*A + V; A ~~ B"
    b, covariance = textbook(fitted("", method).construct_correlations(), equations, estimator)
    (test,) = pacm.compare(
        fitted(free, method), fitted(free + "; p == q", method)
    ).tests.itertuples()
    assert (test.df, test.df2) == (1, sum(N - 1 - len(causes) for causes in equations.values()))
    expected = (contrast @ b) ** 2 / (contrast @ covariance @ contrast)
    assert test.statistic == pytest.approx(expected)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("A ~ U + V", "A ~ W"),
        ("A ~ U", "A ~ V"),
        ("A ~ p*U + p*V + W", "A ~ U + 0*V + 0*W"),
    ],
)
def test_structures_that_are_not_nested_are_not_tested(first, second, method):
    comparison = pacm.compare(fitted(first, method), fitted(second, method))
    assert comparison.tests.empty
    assert "nested" in comparison.notes[0]


def test_measurement_models_that_are_not_nested_are_not_tested(method):
    # Each frees cells that the other fits, so neither is a restriction of the other.
    first, second = fitted("u1 ~~ v1", method), fitted("a1 ~~ b1 + b2; w1 ~~ a3; w2 ~~ b3", method)
    assert pacm.compare(first, second).tests.empty


def test_a_change_of_marker_is_not_taken_for_a_restriction(method):
    options = {"cov": COV, "n": N, "method": method}
    large = pacm.fit(BLOCKS + "A ~ U + V", **options)
    same, other = (
        pacm.compare(large, pacm.fit(BLOCKS + "A ~ U", **options | scale)).tests
        for scale in ({}, {"standardized": True})
    )
    assert other.empty or other["statistic"][0] == pytest.approx(same["statistic"][0])


def test_disturbances_are_the_residuals_covariances(method):
    fit = fitted("A ~ U + W; B ~ V", method)
    phi, value = fitted("", method).construct_correlations(), column(fit.estimates)
    forms = np.array(
        [[float(v == y) - value.get((y, "~", v), 0) for v in phi.index] for y in ("A", "B")]
    )
    (aa, ab), (_, bb) = forms @ phi.to_numpy() @ forms.T
    found = [value[a, "~~", b] for a, b in ("AA", "AB", "BB")]
    assert found == pytest.approx([aa, ab, bb])
    assert column(fit.estimates, "std_all")["A", "~~", "B"] == pytest.approx(ab / np.sqrt(aa * bb))
