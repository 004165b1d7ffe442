"""Other fit functions, matrix input, and samples that are hard to fit."""

from lavaan.case import family, make, pick
from lavaan.structures import any_structure, factor_model, mediation


@family(8)
def gls(s, i):
    return make(s, any_structure(s, i), "gls")


@family(8)
def uls(s, i):
    return make(s, any_structure(s, i), "uls", units="close")


@family(8)
def wishart(s, i):
    return make(s, any_structure(s, i), likelihood="wishart", residuals=i < 2)


@family(10)
def matrix(s, i):
    lines = any_structure(s, i)
    if i >= 8:
        return make(s, lines, "gls", matrix="cov")
    options = {"likelihood": "wishart"} if i % 3 == 2 else {}
    return make(s, lines, matrix="cov" if i < 6 else "corr", **options)


@family(10)
def wild_scales(s, i):
    return make(s, any_structure(s, i), units="wild")


@family(6)
def reversed_marker(s, i):
    lines = pick(i, factor_model, mediation)(s)
    for name in ["y1", s.blocks["f2"][1], s.blocks["f2"][0]][: 1 + i % 3]:
        s.columns[name] = -s.columns[name]
    return make(s, lines)


@family(6, n=(400, 800))
def weak_marker(s, i):
    s.factors(items=(4, 5))
    s.outcome("y1", "f1", size=(0.12, 0.22))
    return make(s, s.measurement())


@family(12, n=(40, 80))
def small_n(s, i):
    return make(s, any_structure(s, i))


@family(4, n=(200, 400))
def heywood(s, i):
    lines = pick(i, factor_model, mediation)(s)
    # An error-free y1, beside two items whose errors cancel, implies a negative variance.
    shared = 0.45 * s.noise()
    s.columns["y1"] = s.columns["f1"] + 0.1 * s.noise()
    s.columns["y2"] = s.columns["y2"] + shared
    s.columns["y3"] = s.columns["y3"] - shared
    return make(s, lines)
