"""`pacm.identify` on the figures of Fox (1984), and on factor models."""

import numpy as np
import pytest

import pacm
from systems import systems_reference as reference


def statuses(found):
    return {name: status[:4] for name, status in found.equations["status"].items()}


def confounded(found):
    return {name for names in found.confounded for name in names}


def test_figure_4_1():
    found = pacm.identify(reference.PEERS)
    assert (found.identified, found.kind, found.df) == (True, "nonrecursive", 2)
    assert statuses(found) == {"ROcc": "over", "FOcc": "over"}
    assert set(found.equations.loc["ROcc", "instruments"]) == {"RIQ", "RSES", "FSES", "FIQ"}


def test_figure_4_2():
    found = pacm.identify(reference.BLAU_DUNCAN)
    assert (found.identified, found.kind, found.df) == (True, "recursive", 2)
    assert statuses(found) == {"Ed": "just", "Job1": "over", "Occ62": "over"}
    assert set(found.equations.loc["Occ62", "instruments"]) == {"FEd", "FOcc", "Ed", "Job1"}


def test_figure_4_4():
    found = pacm.identify(reference.PEER_BLOCKS)
    assert (found.identified, found.kind, found.df) == (True, "block-recursive", 2)
    assert [set(block) for block in found.blocks] == [{"ROcc", "FOcc"}, {"REd", "FEd"}]
    assert statuses(found) == {"ROcc": "just", "FOcc": "just", "REd": "over", "FEd": "over"}
    assert {"ROcc", "FOcc"} < set(found.equations.loc["REd", "instruments"])


def test_figure_4_9_meets_the_order_condition_but_not_the_rank_condition():
    found = pacm.identify("y3 ~ y4 + x1\ny4 ~ y3\ny5 ~ y4 + x2\ny3 ~~ y4 + y5\ny4 ~~ y5")
    assert not found.identified and found.suggestions
    assert found.equations["order_condition"].all()
    assert found.equations["rank_condition"].to_dict() == {"y3": False, "y4": True, "y5": True}
    assert {"y3 ~ y4", "y3 ~ x1"} <= confounded(found)
    assert not {"y4 ~ y3", "y5 ~ y4", "y5 ~ x2"} & confounded(found)


def test_figure_4_10_is_identified_by_its_uncorrelated_disturbances():
    model = "y2 ~ y3\ny3 ~ y2 + x1\n"
    found = pacm.identify(model)
    assert found.identified and found.df == 0
    assert "unde" not in statuses(found).values()
    free = pacm.identify(model + "y2 ~~ y3")
    assert not free.identified and statuses(free) == {"y2": "just", "y3": "unde"}


def test_figure_4_13_confounds_only_errors_with_disturbances():
    found = pacm.identify(
        "e5 =~ y3\ne6 =~ y4\ne5 ~ x1 + e6\ne6 ~ x2 + e5\ne5 ~~ e6\ny3 ~~ NA*y3\ny4 ~~ NA*y4"
    )
    assert not found.identified and found.df == -2 and len(found.confounded) == 2
    assert confounded(found) == {"y3 ~~ y3", "y4 ~~ y4", "e5 ~~ e5", "e6 ~~ e6", "e5 ~~ e6"}


def test_figure_4_14_spends_a_restriction_on_the_error_variance():
    model = "k =~ x1\nx1 ~~ NA*x1\ny4 ~ k + x2\ny5 ~ x3 + y4\ny4 ~~ y5\nk ~~ x2 + x3\nx2 ~~ x3\n"
    found = pacm.identify(model)
    assert found.identified and found.df == 1
    assert not pacm.identify(model + "y4 ~ x3").identified


def test_figure_4_15():
    found = pacm.identify("k =~ x1 + x2\ny4 ~ k + y5\ny5 ~ x3 + y4\ny4 ~~ y5\nk ~~ x3")
    assert (found.identified, found.kind, found.df) == (True, "nonrecursive", 2)


def test_figure_4_16():
    found = pacm.identify(reference.PEER_FACTORS, fixed_x=False)
    assert (found.identified, found.moments, found.parameters) == (True, 55, 40)
    assert pacm.identify(reference.PEER_FACTORS).df == 15


def test_figure_4_17_needs_its_factors_to_correlate():
    model = "f =~ x1 + x2\ng =~ x3 + x4"
    found = pacm.identify(model)
    assert (found.identified, found.moments, found.parameters) == (True, 10, 9)
    assert len(pacm.identify(model, orthogonal=True).confounded) == 2


def test_figure_4_18():
    found = pacm.identify("f =~ x1\ng =~ x2 + x3")
    assert (found.identified, found.moments, found.parameters) == (True, 6, 6)


@pytest.mark.parametrize(
    ("model", "identified"),
    [
        ("f =~ a + b + c", True),
        ("f =~ a + b", False),
        ("f =~ 1*a + 1*b", True),
        ("f =~ NA*a + b + c + d", False),
        ("f =~ NA*a + l*a + m*b + n*c\nl + m + n == 3", True),
        ("f =~ NA*a + l*a + m*b + n*c\nl*m*n == 1", True),
        ("f =~ a + b + c + d\na ~~ b", True),
        ("f =~ a + b + c + d\na ~~ b\nc ~~ d", False),
        ("f =~ a + b + c\ng =~ d + e + h\ntop =~ f + g", False),
        ("f =~ a + b + c\nf ~ 1", False),
        ("y ~ x\ny ~~ x", False),
        ("m ~ z\ny ~ m\ny ~~ m", True),
    ],
)
def test_known_verdicts(model, identified):
    assert pacm.identify(model).identified == identified


def test_random_systems_against_the_rank_condition():
    random, verdicts = np.random.default_rng(0), set()
    names = ["y0", "y1", "y2", "x0", "x1", "x2"]
    for _ in range(60):
        used = random.random((3, 6)) < 0.45
        used[[0, 1, 2], [1, 2, 0]] = used[random.integers(3, size=3), [3, 4, 5]] = True
        np.fill_diagonal(used, False)
        equations = {names[g]: [names[v] for v in np.flatnonzero(used[g])] for g in range(3)}
        values = np.eye(3, 6) - used * random.uniform(0.2, 0.8, used.shape)
        left_out = [values[:, values[g] == 0] for g in range(3)]
        ranks = [part.size > 0 and np.linalg.matrix_rank(part) == 2 for part in left_out]
        found = pacm.identify(reference.text(equations) + "y0 ~~ y1 + y2\ny1 ~~ y2")
        assert found.equations["rank_condition"][names[:3]].tolist() == ranks, equations
        assert found.identified == all(ranks), equations
        verdicts.add(found.identified)
    assert verdicts == {True, False}


def test_a_thousand_indicators():
    blocks = [f"f{k} =~ " + " + ".join(f"x{k}_{i}" for i in range(20)) for k in range(50)]
    model = "\n".join(blocks + [f"f{k + 1} ~ f{k}" for k in range(49)])
    found = pacm.identify(model)
    assert found.identified and found.parameters == 950 + 1000 + 50 + 49
    broken = pacm.identify(model + "\nlone =~ a + b\nlone ~~ 0*f0")
    assert confounded(broken) == {"lone =~ b", "lone ~~ lone", "a ~~ a", "b ~~ b"}
