"""Ordered items."""

import numpy as np

from lavaan.case import family, make, pick
from lavaan.structures import factor_model, mediation, mimic, system

LARGE = (400, 800)


def items(s, structure=factor_model, categories=(3, 5)):
    lines = structure(s)
    s.cut(s.indicators(), categories)
    return lines


@family(4, n=LARGE)
def binary(s, i):
    return make(s, items(s, categories=(2, 2)), "wlsmv", std_lv=i == 3)


@family(6, n=LARGE)
def ordinal(s, i):
    lines = items(s, categories=(2 if i % 2 else 3, 5))
    if i == 4:
        lines = [*s.measurement(y2="a", y3="a"), "y1 ~~ y5"]
    if i == 5:
        return make(s, s.measurement(y2="a", y3="b"), "wlsmv", wald="a == b")
    return make(s, lines, "wlsmv", std_lv=i == 3)


@family(8, n=LARGE)
def ordinal_methods(s, i):
    s.factors((2, 2))
    s.cut(s.indicators(), (2, 5))
    return make(s, s.measurement(), pick(i, "dwls", "wls", "dwls", "wls", "uls"))


@family(5, n=LARGE)
def ordinal_mixed(s, i):
    lines = pick(i, factor_model, mediation)(s)
    s.cut(s.indicators()[i % 2 :: 2], (2, 5))
    return make(s, lines, "dwls" if i == 4 else "wlsmv", units="close")


@family(4, n=(200, 300))
def empty_cells(s, i):
    lines = items(s, categories=pick(i, (2, 2), (4, 5)))
    a, b = s.columns["y1"], s.columns["y2"]
    if i % 2 == 0:
        # Emptying a cell of a 2 x 2 table is mild only when the cell was nearly empty.
        a = s.columns["y1"] = np.where(s.columns["f1"] + 0.6 * s.noise() > 1.4, 2, 1)
    s.columns["y2"] = np.where((a == a.max()) & (b == 1), 2, b)
    return make(s, lines, "wlsmv")


@family(6, n=LARGE)
def ordinal_covariates(s, i):
    lines = pick(i, mimic, mimic, system)(s)
    s.cut(pick(i, s.indicators(), s.indicators()[::2], ["y2", "y3"]), (2, 4))
    return make(s, lines, "wlsmv", units="close")


@family(4, n=LARGE)
def ordinal_regression(s, i):
    lines = items(s, mediation, (2, 5))
    if i >= 2:
        lines = [*s.measurement(), "f2 ~ a*f1", "f3 ~ f1 + b*f2", "ab := a*b"]
    return make(s, lines, "wlsmv")


@family(8, groups=(2, 2, 3), n=(300, 500))
def ordinal_groups(s, i):
    s.factors((2, 2))
    s.cut(s.indicators()[:: 2 if i == 6 else 1], (3, 4))
    equal = pick(i, [], ["loadings"], ["loadings", "thresholds"], ["loadings", "thresholds"])
    options = {"group_equal": equal} if equal else {}
    return make(s, s.measurement(), "wlsmv", units="close", **options)
