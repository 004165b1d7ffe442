"""More than 20 observed variables, where the implied matrix is inverted through its factors."""

from lavaan.case import family, make, pick

WIDE = {"n": (400, 700)}
SCALAR = ["loadings", "intercepts"]


def blocks(s, *factors):
    s.measure(*factors, items=(7, 9))


def correlated(s):
    s.exogenous("f1", "f2", "f3")
    blocks(s, "f1", "f2", "f3")
    return []


def with_covariates(s):
    s.exogenous("x1", "x2", "f1")
    s.outcome("f2", "f1", "x1")
    s.outcome("f3", "f2", "x2")
    blocks(s, "f1", "f2", "f3")
    return ["f2 ~ f1 + x1", "f3 ~ f2 + x2", "f1 ~ x1 + x2"]


def covariate_on_indicator(s):
    paths = with_covariates(s)
    s.add("y2", "x1")
    s.add("y12", "x2")
    return [*paths, "y2 ~ x1", "y12 ~ x2"]


def indicator_as_cause(s):
    correlated(s)
    s.add("y13", "y3")
    s.outcome("z1", "y4", "f2")
    return ["y13 ~ y3", "z1 ~ y4 + f2"]


def crossed(s):
    correlated(s)
    s.add("y20", "f1")
    for pair in (("y2", "y11"), ("y11", "y19"), ("y4", "y5")):
        s.confound(*pair)
    return ["f1 =~ y20", "y2 ~~ y11", "y11 ~~ y19", "y4 ~~ y5"]


def feedback(s):
    s.exogenous("x1", "f3")
    s.outcome("f1", "x1", size=(0.5, 0.7))
    s.outcome("f2", "f3", size=(0.5, 0.7))
    s.loop("f1", "f2")
    blocks(s, "f1", "f2", "f3")
    return ["f1 ~ f2 + x1", "f2 ~ f1 + f3", "f3 ~ x1"]


def wide_structure(s, i):
    structures = (correlated, with_covariates, covariate_on_indicator, indicator_as_cause)
    rest = pick(i, *structures, crossed, feedback)(s)
    return s.measurement() + rest


@family(12, **WIDE)
def wide(s, i):
    options = {"fixed_x": False, "meanstructure": True} if i >= 6 else {}
    return make(s, wide_structure(s, i), scores=i < 2, **options)


@family(4, **WIDE)
def wide_exact_indicator(s, i):
    correlated(s)
    s.columns["y1"] = s.columns["f1"] + 0.1 * s.noise()
    if i % 2:
        return make(s, [*s.measurement(), "y1 ~~ 0*y1"], std_lv=i > 1)
    # Errors that cancel in pairs push y1's variance below zero.
    for a, b in (("y2", "y3"), ("y4", "y5"), ("y6", "y7")):
        shared = 0.9 * s.noise()
        s.columns[a], s.columns[b] = s.columns[a] + shared, s.columns[b] - shared
    return make(s, s.measurement(), std_lv=i > 1)


@family(3, **WIDE)
def wide_constrained(s, i):
    correlated(s)
    stated = pick(i, ["a == b"], ["a * b == 0.8"], ["a > 1.5 * b"])
    return make(s, s.measurement(y2="a", y3="b") + stated, units="close")


@family(4, groups=(2,), n=(300, 400))
def wide_groups(s, i):
    equal = pick(i, ["loadings"], SCALAR, [*SCALAR, "regressions"], [*SCALAR, "residuals"])
    return make(s, wide_structure(s, i), group_equal=equal)


@family(8, skewed=True, **WIDE)
def wide_methods(s, i):
    method = pick(i, "mlr", "mlm", "mlr", "gls", "mlm", "mlr", "uls", "gls")
    return make(s, wide_structure(s, i), method, units="close")


@family(4, n=(300, 400))
def wide_fiml(s, i):
    lines = wide_structure(s, pick(i, 0, 2, 4, 3))
    s.punch(["y2", "y5", "y9", "y16"])
    return make(s, lines, pick(i, "ml", "ml", "mlr"), missing="fiml")
