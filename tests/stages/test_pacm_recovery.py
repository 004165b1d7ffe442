"""Both estimators return the true values from a population matrix, however it is presented."""

import numpy as np
import pytest

import pacm
from stages.kinds import AB, KINDS, TRIO
from stages.population import Case, column, key, wide, with_holes

pytestmark = [
    pytest.mark.parametrize("method", ["pacm", "wpacm"]),
    pytest.mark.filterwarnings("ignore::pacm.PacmWarning"),
]
every_kind = pytest.mark.parametrize("kind", KINDS)


def assert_recovers(truth, cov, method):
    fit = pacm.fit(truth.model, cov=cov, n=10**6, method=method, se="none", **truth.options)
    table = fit.estimates[fit.estimates["op"] != ":="]
    found = column(table)
    assert fit.converged
    assert set(truth.values) <= set(found)
    assert found == pytest.approx({k: truth.values.get(k, 0.0) for k in found}, abs=1e-7)
    standardized = {k: truth.standardized(*k) for k in found}
    assert column(table, "std_all") == pytest.approx(standardized, abs=1e-7)
    implied = fit.implied().loc[truth.observed, truth.observed]
    np.testing.assert_allclose(implied, truth.cov, atol=1e-7)
    assert dict(fit.r2) == pytest.approx(
        {name: 1 - standardized[name, "~~", name] for name in fit.r2.index}, abs=1e-7
    )
    assert fit.measures["srmr"] == pytest.approx(0, abs=1e-6)
    return fit


@every_kind
def test_exact_recovery(kind, method):
    truth = KINDS[kind].draw(1)
    cov = truth.cov
    if truth.options.get("standardized"):
        sd = np.random.default_rng(1).uniform(0.1, 10, len(cov))
        cov = cov * np.outer(sd, sd)
    assert assert_recovers(truth, cov, method).warnings == []


@pytest.mark.parametrize("kind", [kind for kind, case in KINDS.items() if "b2" in case.text])
def test_exact_recovery_with_a_hole(kind, method):
    truth = KINDS[kind].draw(3)
    fit = assert_recovers(truth, with_holes(truth.cov, [("a1", "b2")]), method)
    assert len(fit.warnings) == 1
    assert "a1" in fit.warnings[0] and "b2" in fit.warnings[0]


def random_case(rng):
    """Up to five blocks of five to eight items with random signs, and a random recursive model."""
    lines, count = [], rng.integers(2, 6)
    for k in range(count):
        signs = rng.choice([-0.8, 0.8], rng.integers(4, 8))
        lines.append(
            f"F{k} =~ x{k}_0" + "".join(f" + x{k}_{i}[{s}]" for i, s in enumerate(signs, 1))
        )
        if k:
            causes = [j for j in range(k) if j == k - 1 or rng.random() < 0.4]
            lines += [f"F{k} ~ F{j}[{rng.choice([-0.35, 0.35])}]" for j in causes]
    return Case("\n".join([*lines, "x0_1 ~~ x1_2[-.2]", "x1_1 ~~ x1_3[.2]"]))


@pytest.mark.parametrize("share", [0, 0.2])
def test_random_models_with_random_holes(share, method):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        truth = random_case(rng).draw(seed)
        cov, names = truth.cov.copy(), truth.observed
        blank = np.triu(rng.random(cov.shape) < share, 1)
        for i, j in np.argwhere(blank):
            blank[i, j] = key(names[i], "~~", names[j]) not in truth.values
        assert_recovers(truth, cov.mask(blank | blank.T), method)


def test_a_block_with_half_its_cells_missing(method):
    # Only a2 joins the first item to the rest, so signs must travel along a chain.
    truth = Case("A =~ a1 + a2[-.8] + a3 + a4[-.7] + a5\nB =~ b1 + b2 + b3\nB ~ A").draw()
    holes = [("a1", "a3"), ("a1", "a4"), ("a1", "a5"), ("a2", "a4"), ("a2", "a5")]
    assert_recovers(truth, with_holes(truth.cov, holes), method)


def test_an_item_with_no_cell_in_its_own_block(method):
    truth = Case("A =~ a1 + a2 + a3 + a4[-.8]\nB =~ b1 + b2 + b3\nB ~ A").draw()
    assert_recovers(truth, with_holes(truth.cov, [("a4", f"a{i}") for i in (1, 2, 3)]), method)


def test_three_orders_of_factors(method):
    blocks = "".join(f"{f} =~ {f.lower()}1 + {f.lower()}2\n" for f in "ABCDEF")
    truth = Case(blocks + "G =~ A + B\nH =~ C + D[-.8]\nI =~ E + F\nJ =~ G + H + I").draw()
    assert_recovers(truth, truth.cov, method)


@pytest.mark.parametrize("structure", ["A ~ z\nB ~ A", "G =~ A + B + C\nG ~ z"])
def test_an_error_that_covaries_with_a_cause_of_its_construct(structure, method):
    # The construct then correlates with its item's error, so OLS would be biased.
    blocks = "A =~ a1 + a2 + a3\nB =~ b1 + b2\n" + ("C =~ c1 + c2\n" if "G" in structure else "")
    truth = Case(blocks + structure + "\na3 ~~ z").draw()
    try:
        assert_recovers(truth, truth.cov, method)
    except pacm.PacmError as error:
        assert 'method="ml"' in str(error)


def numbers(fit, names=("est", "se", "std_all")):
    return {(name, *k): v for name in names for k, v in column(fit.estimates, name).items()}


def same(expected):
    return pytest.approx(expected, rel=1e-5, abs=1e-7, nan_ok=True)


@every_kind
def test_order_of_rows_columns_and_statements(kind, method):
    truth, rng = KINDS[kind].draw(), np.random.default_rng(1)
    rows = truth.rows(2000)
    expected = pacm.fit(truth.model, rows, method=method, **truth.options)
    shuffled = rows.iloc[rng.permutation(len(rows)), rng.permutation(rows.shape[1])]
    lines = truth.model.strip().split("\n")[::-1]
    # A construct's first statement holds its marker, so additions to a block stay behind it.
    lines.sort(key=lambda line: line.endswith("NA*s"))
    found = pacm.fit("\n".join(lines), shuffled, method=method, **truth.options)
    assert numbers(found) == same(numbers(expected))
    assert found.measures == same(expected.measures)


# Restrictions that keep their meaning when every variable changes units together.
RELATIVE = [
    *("fixed values", "equal loadings", "equal moments", "nonlinear constraint", "effects coding"),
    *("higher order, restricted", "std_lv with equal paths", "loop with equal paths"),
    *("restriction within an equation", "nonlinear restriction"),
]


@pytest.mark.parametrize("kind", RELATIVE)
def test_a_common_change_of_units(kind, method):
    truth = KINDS[kind].draw()
    cov = truth.rows(2000).cov()
    expected, *others = (
        pacm.fit(truth.model, cov=cov * factor, n=2000, method=method, **truth.options)
        for factor in (1, 1e-10, 1e12)
    )
    for fit in others:
        assert fit.converged
        np.testing.assert_allclose(
            *(f.standardized()[["est", "se"]] for f in (fit, expected)), rtol=1e-5, atol=1e-7
        )


UNRESTRICTED = [
    *("mediation", "reversed items", "correlated errors", "observed variables", "cross-loading"),
    *("cross-loading as marker", "higher order with paths", "std_lv", "standardized, restricted"),
    *(
        "loop with correlated disturbances",
        "correlated disturbances",
        "disturbances two steps apart",
    ),
]


@pytest.mark.parametrize("kind", UNRESTRICTED)
def test_each_variable_in_its_own_units(kind, method):
    truth = KINDS[kind].draw()
    rows = truth.rows(1000)
    units = 10 ** np.random.default_rng(2).uniform(-5, 5, rows.shape[1])
    expected, found = (
        pacm.fit(truth.model, data, method=method, **truth.options).standardized()
        for data in (rows, rows * units)
    )
    assert list(found["est"]) == same(list(expected["est"]))
    assert list(found["se"]) == same(list(expected["se"]))


def test_reversing_an_item_changes_only_its_sign(method):
    model, rows = wide(3, 4, 300)
    expected = column(pacm.fit(model, rows, method=method).estimates)
    expected["f1", "=~", "x6"] *= -1
    found = pacm.fit(model, rows.assign(x6=-rows["x6"]), method=method)
    assert column(found.estimates) == same(expected)


def test_the_marker_does_not_change_the_standardised_solution(method):
    rows = Case(AB + "B ~ A").draw().rows(300)
    expected = numbers(pacm.fit(AB + "B ~ A", rows, method=method), ["std_all"])
    other = "A =~ a3 + a1 + a2\nB =~ b2 + b3 + b1\nB ~ A"
    for options in ({}, {"std_lv": True}, {"standardized": True}):
        found = pacm.fit(other, rows, method=method, **options)
        assert numbers(found, ["std_all"]) == same(expected)


@pytest.mark.parametrize("options", [{}, {"standardized": True}])
def test_the_structural_model_never_moves_the_measurement_model(options, method):
    blocks = TRIO + "D =~ d1 + l*d2 + l*d3\na1 ~~ d1\n"
    rows = Case(blocks + "B ~ A[.6]\nC ~ A + B\nD ~ C[.6]").draw().rows(400)
    structures = ["", "B ~ A; C ~ B; D ~ C", "A ~ D", "C ~ p*A; D ~ p*B", "B ~ 0*A; D ~ 1*C"]
    structures += ["C ~ D + A; D ~ C + B; C ~~ D", "B ~ A; C ~ A; D ~ A; B ~~ 0*C"]
    found = []
    for structure in structures:
        fit = pacm.fit(blocks + structure, rows, method=method, **options)
        own = {k: v for k, v in numbers(fit).items() if k[3] in rows.columns}
        found.append(own | {"r2": fit.measures["stage1_r2"]})
    for other in found[1:]:
        assert other == pytest.approx(found[0], rel=1e-8)
