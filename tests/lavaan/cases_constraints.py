"""Fixed values, labels, constraints and defined parameters."""

from lavaan.case import family, make, pick
from lavaan.structures import mediation, system


@family(8)
def fixed_value(s, i):
    s.factors()
    modifiers, extra = pick(
        i,
        ({"y2": 0.9}, ["y3 ~~ 0.45*y3"]),
        ({"y1": "NA"}, ["f1 ~~ 1*f1"]),
        ({"y1": "NA", "y2": 1, "y3": "start(0.5)"}, ["f1 ~~ 0.15*f2"]),
        ({"y1": 2}, ["f2 ~ 0.6*f1"]),
    )
    return make(s, s.measurement(**modifiers) + extra, units="close")


@family(10)
def equal_labels(s, i):
    s.factors(items=(4, 4))
    modifiers, extra = pick(
        i,
        ({"y2": "a", "y3": "a"}, []),
        ({"y2": "a", "y6": "a", "y3": "b", "y7": "b"}, []),
        ({}, ["y1 ~~ e*y1", "y2 ~~ e*y2", "y5 ~~ e*y5"]),
        ({"y3": "a", "y4": "a"}, ["f1 ~~ v*f1", "f2 ~~ v*f2"]),
        ({"y1": "a", "y2": "a"}, []),  # The label ties y2 to the marker's fixed 1.
    )
    return make(s, s.measurement(**modifiers) + extra, units="close", residuals=i < 2)


def labelled(s):
    s.factors(items=(4, 4))
    return s.measurement(y2="a", y3="b", y6="c", y7="d")


@family(8)
def linear_equality(s, i):
    rules = pick(i, ["a == b"], ["a + b == 2"], ["a == 2*c - 1", "b == d"], ["a - b == c - d"])
    return make(s, labelled(s) + rules, units="close")


@family(8)
def nonlinear_equality(s, i):
    rules = pick(i, ["a == b^2"], ["a*b == 1"], ["a/b == c/d"], ["exp(a - 1) == c", "b == d"])
    return make(s, labelled(s) + rules, units="close")


@family(6)
def effects_coding(s, i):
    s.factors()
    lines = s.measurement(**{y: f"l{y[1:]}" for y in s.indicators()})
    for factor, block in s.blocks.items():
        lines = [line.replace(f"{factor} =~", f"{factor} =~ NA*{block[0]} +") for line in lines]
        lines.append(" + ".join(f"l{y[1:]}" for y in block) + f" == {len(block)}")
    return make(s, lines, units=pick(i, "close", "varied"))


@family(8)
def active_bound(s, i):
    rules = pick(i, ["a > 2"], ["c < 0.6"], ["a > b + 0.6"], ["y4 ~~ e*y4", "e > 0.8", "d > 0"])
    return make(s, labelled(s) + rules, units="close")


@family(6)
def inactive_bound(s, i):
    rules = pick(i, ["a > 0"], ["y4 ~~ e*y4", "e > 0", "c < 5"], ["a*b > 0.1"])
    return make(s, labelled(s) + rules, units="close")


@family(10)
def defined(s, i):
    if i % 2:
        system(s)
        lines = ["y1 ~ a*x1 + x2", "y2 ~ b*y1 + c*x1 + x3", "y3 ~ y1 + x2"]
    else:
        mediation(s)
        lines = [*s.measurement(), "f2 ~ a*f1", "f3 ~ c*f1 + b*f2"]
    lines += ["indirect := a*b", "total := indirect + c"]
    lines += pick(i, [], ["share := a*b / (a*b + c)"], ["size := sqrt(a^2 + b^2)"])
    return make(s, lines, wald=pick(i, "a == b", "c == 0\na == b", "a*b == 0", None, None))
