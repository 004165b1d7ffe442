"""Means, groups, missing values and non-normal data."""

from lavaan.case import family, make, pick
from lavaan.structures import any_structure, factor_model, growth_curve, mediation, mimic, system

GROUPS = {"groups": (2, 3, 2, 4, 2), "n": (120, 300)}
SCALAR = ["loadings", "intercepts"]


@family(8)
def means(s, i):
    lines = any_structure(s, i)
    if i < 4:
        return make(s, lines, meanstructure=True, residuals=True, scores=i == 0)
    stated = pick(
        i,
        ["y1 ~ 0*1", "f1 ~ NA*1"],
        ["y2 ~ 1"],
        ["y1 ~ m*1", "y2 ~ m*1"],
        ["y2 ~ 0.1*1", "x1 ~ 1"],
    )
    return make(s, lines + stated, units="same")


@family(10)
def growth(s, i):
    lines = growth_curve(s, covariates=i % 2 == 1)
    if i % 3 == 2:
        lines += [f"y{t} ~~ e*y{t}" for t in range(1, 5)]
    if i >= 8:
        lines[1] = lines[1].replace("2*y3", "y3")
    return make(s, lines, units="same", growth=True, scores=i == 0)


@family(3, **GROUPS)
def growth_groups(s, i):
    return make(s, growth_curve(s, covariates=i == 1), units="same", growth=True)


@family(6, **GROUPS)
def configural(s, i):
    return make(s, any_structure(s, i), scores=i == 0)


@family(16, **GROUPS)
def group_equal(s, i):
    structure, equal = pick(
        i,
        (factor_model, ["loadings"]),
        (factor_model, SCALAR),
        (factor_model, [*SCALAR, "residuals"]),
        (factor_model, ["loadings", "lv.variances"]),
        (factor_model, ["loadings", "lv.variances", "lv.covariances"]),
        (factor_model, [*SCALAR, "means"]),
        (mediation, ["loadings", "regressions"]),
        (mimic, [*SCALAR, "regressions"]),
        (system, ["regressions"]),
        (system, ["regressions", "intercepts", "residuals", "residual.covariances"]),
        (mediation, [*SCALAR, "lv.variances"]),
        (factor_model, ["intercepts"]),
    )
    return make(s, structure(s), group_equal=equal, std_lv=i >= 12)


@family(2, **GROUPS)
def group_equal_errors(s, i):
    lines = factor_model(s)
    s.confound("y2", "y5")
    equal = ["loadings", "residual.covariances"] + ["residuals"] * i
    return make(s, [*lines, "y2 ~~ y5"], group_equal=equal)


@family(4, **GROUPS)
def group_partial(s, i):
    partial = pick(i, ["f1=~y2"], ["y3~1"], ["f1 =~ y3", "y3 ~ 1"], ["y2~~y2", "y5~1"])
    equal = SCALAR + ["residuals"] * (i == 3)
    return make(s, factor_model(s), group_equal=equal, group_partial=partial)


@family(10, groups=(2,), n=(120, 300))
def group_modifiers(s, i):
    s.factors()
    modifiers, extra, options = pick(
        i,
        ({"y2": "c(a, a)", "y3": "c(b1, b2)"}, ["gap := b1 - b2"], {"wald": "b1 == b2"}),
        ({"y2": "c(0.9, NA)"}, ["f1 ~~ c(0.2, 0.1)*f2"], {}),
        ({"y2": "c(a1, a2)"}, ["a1 == 1.1*a2"], {}),
        ({}, ["y1 ~ c(m, m)*1", "f1 ~ c(0, NA)*1"], {}),
        ({"y2": "a"}, [], {}),
        ({"y2": 0.9}, [], {}),
        ({"y1": "NA"}, ["f1 ~~ 1*f1"], {}),
        ({"y2": "a"}, [], {"group_equal": ["loadings"]}),
        ({"y2": "c(a1, a2)"}, [], {"group_equal": ["loadings"]}),
        ({"y1": "NA"}, ["f1 ~~ c(1, NA)*f1"], {"group_equal": ["loadings"]}),
    )
    return make(s, s.measurement(**modifiers) + extra, units="close", **options)


@family(5, groups=(2,), n=(300, 400))
def group_methods(s, i):
    s.factors((2, 2), (3, 3))
    method = pick(i, "gls", "uls", "wls", "dwls", "ml")
    options = {"likelihood": "wishart"} if method == "ml" else {}
    return make(s, s.measurement(), method, units="close", group_equal=["loadings"], **options)


def incomplete(s, i):
    lines = any_structure(s, i)
    s.punch([name for name in s.columns if name.startswith("y")])
    return lines


@family(8)
def fiml(s, i):
    return make(s, incomplete(s, i), missing="fiml", scores=i == 0)


@family(4)
def fiml_covariates(s, i):
    # Rows that lack a fixed covariate are dropped; with random covariates they are kept.
    lines = incomplete(s, 1 + 2 * (i % 2))
    s.punch(["x1", "x3"])
    return make(s, lines, missing="fiml", fixed_x=i >= 2)


@family(4, **GROUPS)
def fiml_groups(s, i):
    options = {"group_equal": SCALAR} if i % 2 == 0 else {}
    return make(s, incomplete(s, i), missing="fiml", **options)


@family(2)
def fiml_growth(s, i):
    lines = growth_curve(s, covariates=i == 1)
    s.punch(["y2", "y3", "y4"])
    return make(s, lines, units="same", growth=True, missing="fiml")


@family(6, groups=(1, 1, 1, 1, 2, 2), n=(200, 400), skewed=True)
def fiml_mlr(s, i):
    options = {"group_equal": SCALAR} if i == 4 else {}
    return make(s, incomplete(s, i), "mlr", missing="fiml", **options)


@family(5, groups=(1, 1, 1, 1, 2), n=(200, 500))
def pairwise(s, i):
    return make(s, incomplete(s, i), missing="pairwise")


@family(2)
def listwise(s, i):
    return make(s, incomplete(s, i))


def robust(s, i, method):
    lines = any_structure(s, i)
    options = {}
    if i in (4, 5):
        options = {"meanstructure": True}
    elif i == 7:
        options = {"fixed_x": False}
    elif i in (8, 10):
        options = {"group_equal": SCALAR}
    elif i == 6:
        lines = [*s.measurement(y2="a", y3="a"), "f2 ~ b*f1", "f3 ~ f1 + c*f2", "bc := b*c"]
        options = {"units": "close", "wald": "b == c"}
    return make(s, lines, method, **options)


@family(11, groups=(1,) * 8 + (2, 2, 3), n=(150, 400), skewed=True)
def mlm(s, i):
    return robust(s, i, "mlm")


@family(11, groups=(1,) * 8 + (2, 2, 3), n=(150, 400), skewed=True)
def mlr(s, i):
    return robust(s, i, "mlr")


@family(5, n=(500, 800), skewed=True)
def wls(s, i):
    return make(s, any_structure(s, i), "wls", **({"meanstructure": True} if i == 4 else {}))


@family(5, skewed=True)
def dwls(s, i):
    return make(s, any_structure(s, i), "dwls", **({"meanstructure": True} if i == 4 else {}))
