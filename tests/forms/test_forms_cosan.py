import pickle

import numpy as np
import pandas as pd
import pytest
from forms_support import AWKWARD, FACTORS

import pacm
from pacm import Cosan

NAMES = [f"x{i}" for i in range(1, 10)]
DATA = pacm.datasets.holzinger_swineford()[NAMES]
FIRST = ["visual", "textual", "speed"]


def second_order():
    """Sigma = [L I] diag([G I], I) P ..., with P diagonal."""
    errors, disturbances = [f"e_{x}" for x in NAMES], [f"d_{f}" for f in FIRST]
    f1 = pd.DataFrame(np.hstack([np.zeros((9, 3)), np.eye(9)]), NAMES, FIRST + errors)
    for at, name in enumerate(NAMES):
        f1.loc[name, FIRST[at // 3]] = np.nan if at % 3 else 1
    f2 = pd.DataFrame(np.eye(12, 13, 1), FIRST + errors, ["g", *disturbances, *errors])
    f2.loc[FIRST, "g"] = [1, np.nan, np.nan]
    return Cosan(F1=f1, F2=f2, P=["*"] * 13)


def compound_symmetry(p):
    return np.where(np.eye(p), "variance", "covariance")


# GLS finds a slightly negative variance in these data, by both routes.
@pytest.mark.filterwarnings("ignore::pacm.PacmWarning")
@pytest.mark.parametrize("options", [{}, {"likelihood": "wishart"}, {"method": "gls"}])
def test_second_order_factors_match_the_usual_route(options):
    found = second_order().fit(DATA, **options)
    usual = pacm.fit(AWKWARD["higher order"], DATA, **({"method": "ml"} | options))

    def cell(row):
        if row.op == "=~":
            return f"{'F2' if row.lhs == 'g' else 'F1'}[{row.rhs}, {row.lhs}]"
        name = "g" if row.lhs == "g" else f"{'d' if row.lhs in FIRST else 'e'}_{row.lhs}"
        return f"P[{name}, {name}]"

    rows = usual.estimates.query("se > 0")
    cells = [cell(row) for row in rows.itertuples()]
    assert found.converged
    assert sorted(cells) == sorted(found.estimates.index)
    columns = ["est", "se", "p", "ci_lower"]
    np.testing.assert_allclose(found.estimates.loc[cells, columns], rows[columns], atol=1e-5)
    np.testing.assert_allclose(found.vcov.loc[cells, cells], usual.vcov, atol=1e-5)
    for name, value in found.measures.items():
        assert value == pytest.approx(usual.measures[name], rel=1e-6)
    pd.testing.assert_frame_equal(found.implied(), usual.implied(), atol=1e-5)
    product = found.matrices["F1"] @ found.matrices["F2"]
    np.testing.assert_allclose(product @ found.matrices["P"] @ product.T, found.implied())


@pytest.mark.parametrize("text", [FACTORS + "speed ~ visual\nx1 ~~ x4", AWKWARD["loop"]])
def test_a_ram_model_through_a_patterned_inverse(text):
    usual = pacm.fit(text, DATA, method="ml", fixed_x=False)
    form = usual.matrices("cosan")
    found = Cosan(**form.pattern()).fit(cov=DATA.cov(), n=len(DATA))
    assert (found.chisq, found.df) == pytest.approx((usual.measures["chisq"], usual.measures["df"]))
    for name, matrix in form.items():
        pd.testing.assert_frame_equal(found.matrices[name], matrix, atol=1e-5)
    errors = usual.estimates.query("se > 0")["se"]
    np.testing.assert_allclose(sorted(found.estimates["se"]), sorted(errors), atol=1e-5)


def test_compound_symmetry_has_its_closed_form():
    data, (n, p) = DATA[NAMES[:4]], (len(DATA), 4)
    s = data.cov(ddof=0).to_numpy()
    variance, covariance = np.trace(s) / p, (s.sum() - np.trace(s)) / (p * (p - 1))
    # The two distinct eigenvalues are independent scaled chi-squares.
    large, small = variance + (p - 1) * covariance, variance - covariance
    chisq = n * (np.log(large) + (p - 1) * np.log(small) - np.linalg.slogdet(s)[1])
    se = np.sqrt(2 * (large**2 + small**2 / (p - 1)) / n) / p

    found = Cosan(P=compound_symmetry(p)).fit(data)
    np.testing.assert_allclose(found.estimates["est"], [variance, covariance], rtol=1e-7)
    assert found.estimates.loc["covariance", "se"] == pytest.approx(se)
    assert (found.chisq, found.df) == pytest.approx((chisq, 8))
    assert list(found.matrices["P"]) == NAMES[:4]
    # The inverse of such a matrix has the same pattern.
    inverted = Cosan(P_inverse=compound_symmetry(p)).fit(data)
    np.testing.assert_allclose(inverted.implied(), found.implied(), rtol=1e-6)


def test_every_kind_of_input_gives_one_fit(tmp_path):
    data = DATA[NAMES[:3]]
    data.to_csv(tmp_path / "rows.csv", index=False)
    named, bare = Cosan(P=compound_symmetry(3), names=NAMES[:3]), Cosan(P=compound_symmetry(3))
    fits = [
        named.fit(tmp_path / "rows.csv"),
        named.fit(pacm.Moments(DATA)),
        named.fit(DATA.to_numpy(), names=NAMES),
        bare.fit(data.to_numpy()),
        bare.fit(cov=data.cov(), n=301),
        bare.fit(cov=data.cov().to_numpy(), n=301),
    ]
    assert [fit.chisq for fit in fits] == pytest.approx([named.fit(DATA).chisq] * len(fits))
    with pytest.raises(pacm.ModelError, match="have no labels"):
        bare.fit(DATA)
    with pytest.warns(pacm.PacmWarning, match="1 of 301 rows"):
        assert named.fit(data.assign(x1=data.x1.shift())).n == 300


@pytest.mark.parametrize("start", [{"a": -1}, {"F1": -np.ones((3, 4))}])
def test_starting_values_choose_the_sign(start):
    f1 = np.hstack([[["a"]] * 3, np.eye(3)])
    found = Cosan(F1=f1, P=[1, "*", "*", "*"], names=NAMES[:3], start=start).fit(DATA)
    assert found.estimates.loc["a", "est"] < -0.5


def test_a_model_with_nothing_free_is_only_tested():
    found = Cosan(P=DATA.cov(ddof=0)).fit(DATA)
    assert (found.chisq, found.df) == pytest.approx((0, 45), abs=1e-8)
    assert "45 df" in found.summary()


def test_summary_and_pickle():
    found = pickle.loads(pickle.dumps(second_order().fit(DATA)))
    assert "chi-square 85.306 on 24 df" in found.summary()
    assert "F2[speed, g]" in found.summary()


def test_unidentified_models():
    with pytest.raises(pacm.IdentificationError, match="7 free parameters but only 3"):
        Cosan(F1=np.full((2, 2), np.nan), P=np.full((2, 2), np.nan)).fit(DATA[NAMES[:2]])
    f1 = np.hstack([np.full((4, 1), np.nan), np.eye(4)])
    with pytest.warns(pacm.PacmWarning, match="cannot separate.*'scale'"):
        found = Cosan(F1=f1, P=["scale", *"****"], names=NAMES[:4]).fit(DATA)
    assert found.estimates["se"].isna().all()


def test_a_fit_with_no_minimum_warns():
    # One factor reproduces these only in the limit, as a loading grows without bound.
    cov = np.array([[1, 0.5, 0.5], [0.5, 1, 0], [0.5, 0, 1]])
    model = Cosan(F1=np.hstack([np.full((3, 1), np.nan), np.eye(3)]), P=[1, *"***"])
    with pytest.warns(pacm.PacmWarning) as caught:
        found = model.fit(cov=cov, n=200)
    assert not found.converged
    assert [str(warning.message) for warning in caught] == found.warnings
    assert "did not converge" in found.warnings[0]
    assert "diagonal of P is negative" in found.warnings[-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"F1": [[1]]}, "P is missing"),
        ({"F2": [[1]], "P": [1]}, "F1 is missing"),
        ({"G": [[1]], "P": [1]}, "no matrix G"),
        ({"P": [1], "P_inverse": [1]}, "given twice"),
        ({"F1": [[1, 0]], "P": [1]}, "rows of P number 1, but the columns of F1 number 2"),
        ({"F1_inverse": [[1, 0]], "P": [1, 1]}, "must be square"),
        ({"P": [["a", "b"], ["c", "a"]]}, "symmetric"),
        ({"P": ["abc"], "start": {"abd": 1}}, "did you mean abc"),
        ({"P": ["a"], "start": {"a": "one"}}, "finite number"),
    ],
)
def test_bad_patterns(arguments, message):
    with pytest.raises(pacm.ModelError, match=message):
        Cosan(**arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": DATA, "method": "uls"}, "takes ml, gls"),
        ({"data": DATA, "method": "gls", "likelihood": "normal"}, "does not apply"),
        ({}, "either the rows"),
        ({"cov": DATA.cov()}, "needs n="),
        ({"cov": [DATA.cov()] * 2, "n": [50, 50]}, "one group"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(pacm.PacmError, match=message):
        second_order().fit(**options)
