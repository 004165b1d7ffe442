"""Effects, routes and stability, against matrix algebra and defined parameters."""

import numpy as np
import pytest

import pacm
from ml.ml_support import THREE_FACTORS, close, fit, jacobian, keyed, labelled
from systems.systems_reference import LOOP, METHODS, loop_rows, text

PUPILS = pacm.datasets.holzinger_swineford()
MEDIATION = "{m} ~ a*{x}\n{y} ~ b*{m} + c*{x}\nindirect := a*b\ntotal := a*b + c"
LATENT = ["wpacm", "pacm", "ml", "mlm", "mlr", "gls", "uls", "wls", "dwls", "pls", "plsc"]


@pytest.mark.parametrize("standardized", [False, True])
@pytest.mark.parametrize("method", LATENT + METHODS)
def test_effects_and_routes_agree_with_defined_parameters(method, standardized):
    x, m, y = ("x1", "x4", "x9") if method in METHODS else ("visual", "textual", "speed")
    model = THREE_FACTORS * (method in LATENT) + MEDIATION.format(x=x, m=m, y=y)
    resamples = {"bootstrap": 30, "seed": 1} if "pls" in method else {}
    found = fit(model, PUPILS, method=method, **resamples)
    table = (found.standardized() if standardized else found.estimates).set_index("lhs")
    effect = found.effects(standardized=standardized).set_index(["outcome", "cause"]).loc[y, x]
    for part in ("indirect", "total"):
        close(effect[[part, f"{part}_se"]], table.loc[part, ["est", "se"]], 1e-7)
    routes = found.paths(x, y, standardized=standardized).set_index("path")
    close(
        routes.loc[f"{x} -> {m} -> {y}", ["est", "se"]], table.loc["indirect", ["est", "se"]], 1e-7
    )
    close(routes["est"].sum(), effect["total"])
    assert found.stability() == 0


@pytest.mark.parametrize("method", ["2sls", "3sls", "ml", "wpacm"])
def test_a_loops_total_effects_and_their_errors(method):
    found = fit(text(LOOP) + "y1 ~~ y2", loop_rows(), method=method)
    names = ["y1 ~ y2", "y1 ~ x1", "y2 ~ y1", "y2 ~ x2", "y2 ~ x3"]
    variables = ["y1", "y2", "x1", "x2", "x3"]

    def totals(slopes):
        paths = np.zeros((5, 5))
        paths[[0, 0, 1, 1, 1], [1, 2, 0, 3, 4]] = slopes
        return (np.linalg.inv(np.eye(5) - paths) - np.eye(5))[:2].ravel()

    slopes = keyed(found)[names].to_numpy()
    gradient = jacobian(totals, slopes)
    errors = np.sqrt(np.diag(gradient @ found.vcov.loc[names, names].to_numpy() @ gradient.T))
    effects = found.effects()
    at = [
        variables.index(y) * 5 + variables.index(x) for y, x in effects[["outcome", "cause"]].values
    ]
    assert len(at) >= 8
    close(effects["total"], totals(slopes)[at])
    close(effects["total_se"], errors[at], 1e-7)
    close(found.stability(), np.sqrt(abs(slopes[0] * slopes[2])))


def test_a_direct_effect_has_the_test_of_its_coefficient():
    found = fit("y1 ~ x1\ny2 ~ y1 + x1", loop_rows(12), method="ols")
    effect = found.effects().set_index(["outcome", "cause"]).loc["y1", "x1"]
    close(effect[["direct_p", "direct_ci_lower"]], found.estimates.iloc[0][["p", "ci_lower"]])


def test_an_unstable_loop_draws_a_warning():
    reduced = np.linalg.inv(np.eye(4) - [[0, 1.5, 1, 0], [-1.2, 0, 0, 1], [0] * 4, [0] * 4])
    cov = labelled(reduced @ reduced.T, ["y1", "y2", "x1", "x2"])
    found = fit("y1 ~ y2 + x1\ny2 ~ y1 + x2", cov=cov, n=500, method="2sls")
    close(found.stability(), np.sqrt(1.8))
    with pytest.warns(pacm.PacmWarning, match="y1 and y2 is unstable"):
        found.effects()


def test_every_route_is_listed_once():
    model = "x2 ~ x1\nx3 ~ x1 + x2\nx4 ~ x1 + x2 + x3\nx5 ~ x1 + x2 + x3 + x4"
    found = fit(model, PUPILS, method="ols")
    routes = found.paths("x1", "x5")
    assert routes["path"].nunique() == len(routes) == 8
    close(routes["est"].sum(), np.polyfit(PUPILS.x1, PUPILS.x5, 1)[0])
    assert found.paths("x5", "x1").empty
    with pytest.raises(pacm.ModelError, match="x55"):
        found.paths("x1", "x55")


def test_each_group_has_its_own_effects():
    model = "x4 ~ x1\nx9 ~ x4 + x1"
    effects = fit(model, PUPILS, method="ml", group="school").effects(standardized=True)
    for school, rows in PUPILS.groupby("school"):
        alone = fit(model, rows, method="ml").effects(standardized=True)
        columns = ["total", "total_se", "noncausal"]
        close(effects[effects["group"] == school][columns], alone[columns], 1e-6)


def test_a_long_chains_total_effects_and_their_errors():
    """Enough effects for several batches, with gradients long enough to share a product."""
    count, rng = 60, np.random.default_rng(3)
    rows = rng.standard_normal((300, count)).cumsum(axis=1)
    model = "\n".join(f"v{j} ~ v{j - 1}" for j in range(1, count))
    found = fit(model, rows, names=[f"v{j}" for j in range(count)], method="sur")
    slopes = found.estimates.query("op == '~'")
    names = list(slopes["lhs"] + " ~ " + slopes["rhs"])
    b, covariance = slopes["est"].to_numpy(), found.vcov.loc[names, names].to_numpy()
    effects = found.effects()
    assert len(effects) == count * (count - 1) // 2
    for row in effects.itertuples():
        steps = slice(int(row.cause[1:]), int(row.outcome[1:]))
        gradient = b[steps].prod() / b[steps]
        expected = b[steps].prod(), np.sqrt(gradient @ covariance[steps, steps] @ gradient)
        close([row.total, row.total_se], expected, 1e-9)
