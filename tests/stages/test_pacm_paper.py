"""The tables of Lehmann and Gupta (1989)."""

import numpy as np
import pytest

import pacm
from pacm import datasets
from stages.population import column, key, with_holes


def assert_printed(fit, printed, tolerance, name="est"):
    found = column(fit.estimates, name)
    found = {text: found[key(*text.split())] for text in printed}
    assert found == pytest.approx(printed, abs=tolerance)


def block(construct, **loadings):
    return {f"{construct} =~ {item}": value for item, value in loadings.items()}


def equation(outcome, **paths):
    return {f"{outcome} ~ {cause}": value for cause, value in paths.items()}


def test_table_2():
    model = "ability =~ x1 + x2 + x3 + x4; aspiration =~ x5 + x6"
    fit = pacm.fit(model, cov=datasets.ability_aspiration(), n=556, method="pacm")
    printed = block("ability", x1=0.876, x2=0.850, x3=0.796, x4=0.697)
    printed |= block("aspiration", x5=0.780, x6=0.923) | {"ability ~~ aspiration": 0.662}
    assert_printed(fit, printed, 0.001, "std_all")
    assert fit.measures["stage1_r2"] == pytest.approx(0.998, abs=0.001)
    assert fit.stage2 is None


@pytest.fixture(scope="module")
def peers():
    model = """
    R =~ ROcc + REd
    F =~ FEd + FOcc
    R ~ b*F + RPar + RIQ + RSES + FSES
    F ~ b*R + RSES + FSES + FIQ + FPar
    """
    options = {"method": "pacm", "standardized": True, "se": "regression"}
    return pacm.fit(model, cov=datasets.peer_influences(), n=329, **options)


def test_table_4_estimates(peers):
    assert peers.stage2 == "3sls"
    printed = block("R", ROcc=0.790, REd=0.790) | block("F", FOcc=0.844, FEd=0.759)
    printed |= equation("R", F=0.211, RPar=0.205, RIQ=0.327, RSES=0.272, FSES=0.096)
    printed |= equation("F", R=0.211, RSES=0.080, FSES=0.273, FIQ=0.420, FPar=0.191)
    variances = {"ROcc": 0.376, "REd": 0.376, "FOcc": 0.289, "FEd": 0.424}
    printed |= {f"{name} ~~ {name}": value for name, value in variances.items()}
    assert_printed(peers, printed, 0.005)
    # The paper divides a disturbance's sum of squares by n - 6, not n - 1.
    assert_printed(peers, {"R ~~ R": 0.484 * 323 / 328, "F ~~ F": 0.391 * 323 / 328}, 0.001)


def test_table_4_t_values_of_the_loadings(peers):
    printed = block("R", ROcc=14.57, REd=14.57) | block("F", FOcc=14.57, FEd=14.57)
    assert_printed(peers, printed, 0.005, "z")


def test_table_4_t_values_of_the_paths(peers):
    printed = equation("R", F=3.62, RPar=5.22, RIQ=7.72, RSES=6.42, FSES=2.09)
    printed |= equation("F", R=3.62, RSES=1.91, FSES=7.07, FIQ=10.51, FPar=5.37)
    # The paths themselves agree to two decimals only; test_pacm_stage2 checks the formula exactly.
    found = column(peers.estimates, "z")
    assert {text: found[key(*text.split())] for text in printed} == pytest.approx(printed, rel=0.02)


def test_table_6():
    model = """
    eta1 =~ y1 + y2; eta2 =~ y3 + y4
    xi1 =~ x1 + x2 + x3; xi2 =~ x4 + x3 + x5; xi3 =~ x6 + x7
    eta1 ~ eta2 + xi1 + xi2; eta2 ~ eta1 + xi1 + xi3; eta1 ~~ eta2
    """
    fit = pacm.fit(model, cov=datasets.hypothetical(), n=100, method="pacm")
    assert fit.stage2 == "3sls"
    printed = block("eta1", y2=0.98) | block("eta2", y4=1.18) | block("xi1", x2=1.25, x3=0.85)
    printed |= block("xi2", x3=1.14, x5=1.06) | block("xi3", x7=1.40)
    printed |= equation("eta1", eta2=0.57, xi1=0.16, xi2=0.51)
    printed |= equation("eta2", eta1=0.89, xi1=-1.13, xi3=0.95)
    assert_printed(fit, printed, 0.02)


JAGPAL = "awareness =~ x1 + x2 + x1x2 + x1sq + x2sq; preference =~ y1 + y2; "


def test_table_8_from_a_matrix_that_is_not_positive_definite():
    cov = datasets.jagpal()
    assert np.linalg.eigvalsh(cov)[0] < 0
    with pytest.warns(pacm.PacmWarning) as caught:
        fit = pacm.fit(JAGPAL + "preference ~ awareness", cov=cov, n=50, method="pacm")
    assert any("awareness" in str(w.message) and "preference" in str(w.message) for w in caught)
    # The table prints .99 for x2sq, which the printed matrix does not give.
    printed = block("awareness", x1=0.96, x2=0.97, x1x2=0.97, x1sq=0.99, x2sq=0.97)
    printed |= block("preference", y1=0.92, y2=0.37) | {"preference ~ awareness": 1.05}
    assert_printed(fit, printed, 0.012, "std_all")
    assert fit.measures["stage1_r2"] == pytest.approx(0.99, abs=0.012)


@pytest.mark.filterwarnings("ignore::pacm.PacmWarning")
def test_table_8_constrained():
    options = {"n": 50, "method": "pacm", "standardized": True}
    fit = pacm.fit(JAGPAL + "preference ~~ 1*awareness", cov=datasets.jagpal(), **options)
    printed = block("awareness", x1=0.95, x2=0.97, x1x2=0.97, x1sq=0.99)
    assert_printed(fit, printed | block("preference", y1=0.95, y2=0.38), 0.006)


@pytest.mark.filterwarnings("ignore:The covariance is missing")
@pytest.mark.parametrize("method", ["pacm", "wpacm"])
@pytest.mark.parametrize(
    ("causes", "second", "holes", "r2"),
    [
        ({"xi1": 0.6, "xi2": 0.4}, "", [], 0.712),
        ({"xi2": 0.64}, "", [], 0.4096),
        ({"xi1": 0.76}, " + xi2", [], 0.5776),
        ({"xi1": 0.6, "xi2": 0.4}, "", [("x3", "y3")], 0.712),
    ],
    ids=["true", "nested", "misspecified", "missing"],
)
def test_table_9(method, causes, second, holes, r2):
    model = "xi1 =~ x1 + x2; xi2 =~ x3 + x4; eta1 =~ y1 + y2; eta2 =~ y3 + y4\n"
    model += f"eta1 ~ {' + '.join(causes)}; eta2 ~ eta1 + xi1{second}"
    fit = pacm.fit(model, cov=with_holes(datasets.salesforce(), holes), n=200, method=method)
    true = block("xi1", x1=0.6, x2=0.8) | block("xi2", x3=0.9, x4=0.4) | {"xi1 ~~ xi2": 0.4}
    true |= block("eta1", y1=0.7, y2=0.7) | block("eta2", y3=0.8, y4=0.6)
    true |= equation("eta1", **causes) | equation("eta2", eta1=0.2, xi1=0.5)
    assert_printed(fit, true, 1e-6, "std_all")
    assert fit.r2["eta1"] == pytest.approx(r2)
    assert fit.stage2 == "ols"


FIGURE_3 = "eta1 =~ y1 + y2; eta2 =~ y3 + y4; eta1 ~ x; eta2 ~ eta1"


def test_table_10():
    # Row x,y4 is misprinted in the paper, with its 1 under y3.
    printed = {
        ("x", "y1"): "1000100",
        ("x", "y2"): "0100100",
        ("x", "y3"): "0010010",
        ("x", "y4"): "0001010",
        ("y1", "y2"): "1100000",
        ("y1", "y3"): "1010001",
        ("y1", "y4"): "1001001",
        ("y2", "y3"): "0110001",
        ("y2", "y4"): "0101001",
        ("y3", "y4"): "0011000",
    }
    design = pacm.design_matrix(FIGURE_3)
    assert list(design.index) == list(printed)
    assert list(design.columns) == [
        "y1",
        "y2",
        "y3",
        "y4",
        "x ~~ eta1",
        "x ~~ eta2",
        "eta1 ~~ eta2",
    ]
    expected = [[int(digit) for digit in row] for row in printed.values()]
    for form in (design.toarray(), design.to_frame(), design.to_scipy().toarray()):
        np.testing.assert_array_equal(form, expected)
    assert len(design.data) == np.count_nonzero(expected)


def test_equal_loadings_share_the_sum_of_their_dummies():
    free = pacm.design_matrix(FIGURE_3).toarray()
    tied = pacm.design_matrix(FIGURE_3.replace("y1 + y2", "l*y1 + l*y2")).toarray()
    np.testing.assert_array_equal(tied, np.column_stack([free[:, 0] + free[:, 1], free[:, 2:]]))
