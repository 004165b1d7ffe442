"""Stage 1 on sample data, against general least-squares solvers."""

from itertools import combinations

import numpy as np
import pytest
from scipy import optimize, sparse, stats

import pacm
from stages.population import Case, column, key, wide, with_holes

pytestmark = pytest.mark.filterwarnings("ignore::pacm.PacmWarning")

BLOCKS = {"A": ["a1", "a2", "a3", "a4"], "B": ["b1", "b2", "b3"], "C": ["c1", "c2"]}
TRUTH = Case(
    "A =~ a1 + a2 + a3[-.8] + a4; B =~ b1 + b2 + b3; C =~ c1 + c2; B ~ A[.6]; C ~ A + B[.5]"
).draw()
N = 300
COV = TRUTH.rows(N).cov()
HOLES = [("a1", "a2"), ("a3", "b1"), ("b2", "c2")]


class Reference:
    """Stage 1 with `settings`: a label or a fixed value for an item, or a pair of constructs."""

    def __init__(self, cov, blocks, settings=None, errors=(), standardized=True):
        self.blocks, self.errors, self.stated = blocks, errors, settings or {}
        self.home = {item: f for f, items in blocks.items() for item in items}
        unit = {(f, f): 1.0 for f in blocks}
        markers = {items[0]: 1.0 for items in blocks.values()}
        self.settings = (unit if standardized else markers) | self.stated
        self.names, self.standardized = list(self.home), standardized
        self.cov = cov.loc[self.names, self.names].to_numpy()
        self.sd = np.sqrt(np.diag(self.cov))
        self.cells, self.terms, self.zeroed = [], [], []
        for (i, a), (j, b) in combinations(enumerate(self.names), 2):
            terms = [self.settings.get(t, t) for t in (a, b, (self.home[a], self.home[b]))]
            if np.isnan(self.cov[i, j]) or (a, b) in errors:
                continue
            if terms[2] == 0:
                self.zeroed.append(self.cov[i, j] / (self.sd[i] * self.sd[j]))
            else:
                self.cells.append((i, j))
                self.terms.append(terms)
        self.free = list(
            dict.fromkeys(t for r in self.terms for t in r if not isinstance(t, float))
        )
        self.df = len(self.cells) - len(self.free)
        i, j = np.array(self.cells).T
        self.r = self.cov[i, j] / (self.sd[i] * self.sd[j])
        self.units = np.ones(len(i)) if standardized else self.sd[i] * self.sd[j]

    def model(self):
        def term(name, setting):
            return f"{self.stated[setting]}*{name}" if setting in self.stated else name

        lines = [f"{f} =~ " + " + ".join(term(v, v) for v in vs) for f, vs in self.blocks.items()]
        lines += [f"{t[0]} ~~ {term(t[1], t)}" for t in self.stated if isinstance(t, tuple)]
        return "\n".join(lines + [f"{a} ~~ {b}" for a, b in self.errors])

    def in_logs(self):
        place, y = {t: at for at, t in enumerate(self.free)}, np.log(np.abs(self.r * self.units))
        entries = []
        for row, terms in enumerate(self.terms):
            y[row] -= sum(np.log(abs(t)) for t in terms if isinstance(t, float))
            entries += [(row, place[t]) for t in terms if not isinstance(t, float)]
        design = sparse.csr_array((np.ones(len(entries)), tuple(np.array(entries).T)))
        self.normal = (design.T @ design).toarray()
        logs = np.linalg.lstsq(self.normal, design.T @ y, rcond=None)[0]
        self.ssr = np.sum((y - design @ logs) ** 2)
        self.r2 = 1 - self.ssr / np.sum(np.log(np.abs(self.r)) ** 2)
        return self.table(np.exp(logs))

    def weighted(self):
        def residuals(x):
            value = dict(zip(self.free, x, strict=True))
            fitted = [np.prod([value.get(t, t) for t in terms]) for terms in self.terms]
            return self.r - np.array(fitted) / self.units

        start = [-0.6 if t == "a3" else 0.6 for t in self.free]
        found = optimize.least_squares(residuals, start, method="lm", xtol=1e-14, ftol=1e-14)
        # Cells fixed at zero have no log, but here they count as misfit.
        ignored = np.sum(np.square(self.zeroed))
        self.ssr, self.df = 2 * found.cost + ignored, self.df + len(self.zeroed)
        self.r2 = 1 - self.ssr / (np.sum(self.r**2) + ignored)
        return self.table(found.x)

    def solve(self, method):
        return self.in_logs() if method == "pacm" else self.weighted()

    def table(self, x):
        value = dict(zip(self.free, x, strict=True))
        rows = {(f, "=~", item): item for item, f in self.home.items()}
        rows |= {key(f, "~~", g): (f, g) for f, g in combinations(self.blocks, 2)}
        rows |= {(f, "~~", f): (f, f) for f in self.blocks}
        settings = {k: self.settings.get(t, t) for k, t in rows.items()}
        return {k: value.get(t, t) for k, t in settings.items()}

    def fit(self, cov, method, **options):
        options |= {"n": N, "method": method, "standardized": self.standardized}
        return pacm.fit(self.model(), cov=cov, **options)


def assert_agrees(reference, cov, method):
    expected, fit = reference.solve(method), reference.fit(cov, method, se="none")
    found = {k: v for k, v in column(fit.estimates).items() if k in expected}
    if method == "pacm":
        found, expected = ({k: abs(v) for k, v in t.items()} for t in (found, expected))
    assert fit.converged
    assert found == pytest.approx(expected, abs=2e-6)
    assert fit.measures["stage1_ssr"] == pytest.approx(reference.ssr)
    assert fit.measures["stage1_r2"] == pytest.approx(reference.r2)
    assert fit.measures["stage1_df"] == reference.df


RESTRICTIONS = {
    "none": {},
    "equal in a block": {"a2": "l", "a4": "l"},
    "equal across blocks": {"a2": "l", "b2": "l", "c2": "l"},
    "fixed loadings": {"a3": -0.5, "b2": 0.9},
    "fixed covariance": {("A", "B"): 0.3},
    "zero covariance": {("A", "B"): 0.0},
    "equal covariances": {("A", "C"): "c", ("B", "C"): "c", "b2": "l", "b3": "l"},
}


@pytest.mark.parametrize("method", ["pacm", "wpacm"])
@pytest.mark.parametrize("standardized", [True, False], ids=["standardized", "markers"])
@pytest.mark.parametrize("gaps", [False, True], ids=["complete", "holes"])
@pytest.mark.parametrize("restriction", RESTRICTIONS)
def test_stage_1_is_least_squares(restriction, gaps, standardized, method):
    cov, errors = (with_holes(COV, HOLES), [("a4", "b3")]) if gaps else (COV, [])
    reference = Reference(cov, BLOCKS, RESTRICTIONS[restriction], errors, standardized)
    assert_agrees(reference, cov, method)


@pytest.mark.parametrize("settings", [{}, {"x1": "l", "x2": "l", "x200": "l", "x300": 0.7}])
def test_the_published_estimator_past_400_indicators_with_holes(settings):
    cov = wide(3, 135, N)[1].cov()
    blank = np.triu(np.random.default_rng(0).random(cov.shape) < 0.05, 1)
    cov = cov.mask(blank | blank.T)
    blocks = {f"f{k}": list(cov.columns[135 * k : 135 * (k + 1)]) for k in range(3)}
    assert_agrees(Reference(cov, blocks, settings), cov, "pacm")


@pytest.mark.parametrize("standardized", [True, False])
@pytest.mark.parametrize("restriction", RESTRICTIONS)
def test_the_public_design_matrix_poses_the_same_problem(restriction, standardized):
    cov = with_holes(COV, HOLES)
    reference = Reference(cov, BLOCKS, RESTRICTIONS[restriction], [("a4", "b3")], standardized)
    expected = reference.in_logs()
    design = pacm.design_matrix(reference.model(), cov=cov, standardized=standardized)
    logs, ssr, rank, _ = np.linalg.lstsq(design, design.response - design.offset, rcond=None)
    assert ssr[0] == pytest.approx(reference.ssr)
    assert design.shape[0] - rank == reference.df
    if restriction == "none":
        assert np.exp(logs[design.columns.get_loc("b2")]) == pytest.approx(
            expected["B", "=~", "b2"]
        )


@pytest.mark.parametrize("standardized", [True, False])
@pytest.mark.parametrize("restriction", ["none", "equal across blocks", "fixed loadings"])
def test_regression_errors_are_those_of_the_dummy_regression(restriction, standardized):
    cov = with_holes(COV, HOLES)
    reference = Reference(cov, BLOCKS, RESTRICTIONS[restriction], [], standardized)
    values = reference.in_logs()
    log_se = np.sqrt(np.diag(np.linalg.inv(reference.normal)) * reference.ssr / reference.df)
    relative = reference.table(-log_se)
    expected = {k: abs(values[k]) * max(-relative[k], 0) for k in values if k[2] != "a3"}
    found = column(reference.fit(cov, "pacm", se="regression").estimates, "se")
    assert {k: found[k] for k in expected} == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("method", ["pacm", "wpacm"])
@pytest.mark.parametrize(
    ("settings", "errors"), [(RESTRICTIONS["equal across blocks"], []), ({}, [("a1", "b2")])]
)
def test_stage_1_f_test(settings, errors, method):
    large, small = Reference(COV, BLOCKS, errors=errors), Reference(COV, BLOCKS, settings)
    large.solve(method), small.solve(method)
    df = small.df - large.df
    f = (small.ssr - large.ssr) / df / (large.ssr / large.df)
    fits = [reference.fit(COV, method) for reference in (small, large)]
    for order in (fits, fits[::-1]):
        (test,) = pacm.compare(*order).tests.itertuples()
        assert (test.test, test.df, test.df2) == ("stage 1 F", df, large.df)
        assert (test.statistic, test.p) == pytest.approx((f, stats.f.sf(f, df, large.df)))


@pytest.mark.parametrize("method", ["pacm", "wpacm"])
def test_an_error_covariance_is_observed_less_fitted(method):
    reference = Reference(COV, BLOCKS, errors=[("a4", "b3")], standardized=False)
    value = reference.solve(method)
    fitted = value["A", "=~", "a4"] * value["B", "=~", "b3"] * value["A", "~~", "B"]
    found = column(reference.fit(COV, method).estimates)
    assert found["a4", "~~", "b3"] == pytest.approx(COV.loc["a4", "b3"] - fitted, abs=1e-6)


@pytest.mark.parametrize("method", ["pacm", "wpacm"])
def test_an_inequality_binds_or_changes_nothing(method):
    model = Reference(COV, BLOCKS, {"a2": "l"}).model()

    def estimates(constraint):
        fit = pacm.fit(f"{model}; {constraint}", cov=COV, n=N, method=method)
        return fit.estimates[["est", "se"]].to_numpy()

    np.testing.assert_allclose(estimates("l > .1"), estimates(""), atol=1e-6)
    np.testing.assert_allclose(estimates("l > 1.2"), estimates("l == 1.2"), atol=1e-6)


@pytest.mark.parametrize("method", ["pacm", "wpacm"])
def test_srmr_is_the_root_mean_squared_residual_correlation(method):
    fit = pacm.fit(TRUTH.model.replace("A + B", "B"), cov=COV, n=N, method=method)
    sd = np.sqrt(np.diag(COV))
    residuals = (COV - fit.implied()).loc[COV.index, COV.index] / np.outer(sd, sd)

    def srmr(names):
        return np.sqrt(
            np.mean(residuals.loc[names, names].values[np.tril_indices(len(names))] ** 2)
        )

    assert fit.measures["srmr"] == pytest.approx(srmr(COV.index))
    assert fit.diagnostics("blocks").loc["A", "srmr"] == pytest.approx(srmr(BLOCKS["A"]))
