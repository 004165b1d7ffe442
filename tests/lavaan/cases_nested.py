"""Pairs of nested models, for difference tests."""

from lavaan.case import family, make


def pair(s, i, method, **options):
    """Within one group, two loadings made equal; across groups, a step of the invariance ladder."""
    s.factors((2, 2), (4, 4))
    if method == "wlsmv":
        s.cut(s.indicators(), (3, 4))
    if "missing" in options:
        s.punch(s.indicators())
    if s.groups == 1:
        lines = s.measurement(y2="a", y3="b", y6="c", y7="d")
        return make(s, lines, method, "close", **options).restrict("a == b", "c == d")
    if i == 1:
        return make(s, s.measurement(), method, **options).restrict(group_equal=["loadings"])
    case = make(s, s.measurement(), method, group_equal=["loadings"], **options)
    levels = "thresholds" if s.ordered else "intercepts"
    return case.restrict(group_equal=["loadings", levels])


SETTINGS = {"groups": (1, 2, 3), "n": (250, 450)}


@family(3, **SETTINGS)
def nested_ml(s, i):
    return pair(s, i, "ml")


@family(3, skewed=True, **SETTINGS)
def nested_mlm(s, i):
    return pair(s, i, "mlm")


@family(3, skewed=True, **SETTINGS)
def nested_mlr(s, i):
    return pair(s, i, "mlr")


@family(3, skewed=True, **SETTINGS)
def nested_fiml_mlr(s, i):
    return pair(s, i, "mlr", missing="fiml")


@family(4, **SETTINGS)
def nested_wlsmv(s, i):
    return pair(s, i, "wlsmv")
