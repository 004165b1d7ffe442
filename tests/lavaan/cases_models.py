"""Kinds of model, fitted by maximum likelihood to one complete sample."""

from lavaan.case import family, make, pick
from lavaan.structures import factor_model, mediation, mimic, system


@family(12)
def marker(s, i):
    s.factors((1, 4), (4, 4) if i % 2 else (4, 5))
    return make(s, s.measurement(), residuals=True, scores=i < 3)


@family(8)
def std_lv(s, i):
    return make(s, pick(i, factor_model, mediation)(s), std_lv=True, residuals=i < 2, scores=i < 2)


@family(6)
def orthogonal(s, i):
    s.exogenous("f1", "f2", "f3", share=(0.1, 0.4))
    s.measure("f1", "f2", "f3")
    return make(s, s.measurement(), orthogonal=True, std_lv=i % 2 == 1)


@family(10)
def cross_loading(s, i):
    s.factors(items=(4, 5))
    lines = s.measurement()
    for factor, other in [("f1", "f2"), ("f2", "f1")][: 1 + i % 2]:
        s.add(s.blocks[other][-1], factor)
        lines.append(f"{factor} =~ {s.blocks[other][-1]}")
    return make(s, lines, residuals=i < 3, scores=i == 0)


@family(10)
def higher_order(s, i):
    first = [f"f{j + 1}" for j in range(3 + i % 2)]
    s.exogenous("fg", "x1")
    for factor in first:
        s.outcome(factor, "fg", size=(0.6, 0.9))
    s.measure(*first)
    lines = [*s.measurement(), "fg =~ " + " + ".join(first)]
    return make(s, lines + ["fg ~ x1"] * (i >= 7), std_lv=i % 3 == 2)


@family(8, n=(400, 800))
def bifactor(s, i):
    s.exogenous("fg", "f1", "f2", "f3", share=(0, 0.1))
    s.measure("f1", "f2", "f3", items=(4, 5))
    for name in s.indicators():
        s.add(name, "fg", size=(0.4, 1.1))
    lines = [*s.measurement(), "fg =~ " + " + ".join(s.indicators())]
    return make(s, lines, orthogonal=True, std_lv=i % 2 == 0)


@family(10)
def covariates(s, i):
    options = {"fixed_x": False} if i % 3 == 2 else {}
    return make(s, mimic(s), residuals=i < 3, scores=i == 0, **options)


@family(12)
def latent_regression(s, i):
    s.exogenous("f1", "f2", "x1")
    s.outcome("f3", "f1", "f2")
    s.outcome("f4", "f1", "f3")
    s.outcome("z1", "f2", "f3")
    s.measure("f1", "f2", "f3", "f4")
    paths = pick(
        i,
        ["f3 + f4 ~ f1 + f2"],
        ["f3 ~ f1 + f2", "f4 ~ f1 + f3"],
        ["f3 ~ f1 + f2", "f4 ~ f1 + f3", "z1 ~ f2 + f3"],
        ["f3 ~ f1 + f2 + x1", "f4 ~ f1 + f3 + x1"],
    )
    return make(s, s.measurement() + paths, residuals=i < 2)


@family(8, n=(300, 800))
def latent_loop(s, i):
    causes = pick(i, ("f3", "f4"), ("x1", "x2"))
    s.exogenous(*causes)
    s.outcome("f1", causes[0], size=(0.5, 0.7))
    s.outcome("f2", causes[1], size=(0.5, 0.7))
    s.loop("f1", "f2")
    s.measure("f1", "f2", *[name for name in causes if name.startswith("f")])
    paths = [f"f1 ~ f2 + {causes[0]}", f"f2 ~ f1 + {causes[1]}"]
    return make(s, s.measurement() + paths + ["f1 ~~ f2"] * (i >= 4))


@family(8)
def observed_loop(s, i):
    s.exogenous("x1", "x2", "x3", "x4")
    s.outcome("y1", "x1", "x2")
    s.outcome("y2", "x3", "x4")
    s.confound("y1", "y2")
    s.loop("y1", "y2")
    lines = ["y1 ~ y2 + x1 + x2", "y2 ~ y1 + x3 + x4"] + ["y1 ~~ y2"] * (i % 4 != 3)
    return make(s, lines, fixed_x=i % 2 == 0)


@family(10)
def observed_system(s, i):
    return make(s, system(s), fixed_x=i % 2 == 0, residuals=i < 4)


@family(8)
def stated_exogenous(s, i):
    stated = pick(i, ["x1 ~~ x2"], ["x1 ~~ x1"], ["x1 ~~ x2 + x3", "x2 ~~ x3"], ["x3 ~~ y1"])
    return make(s, pick(i // 4, system, mimic)(s) + stated)


@family(8)
def indicator_in_path(s, i):
    s.exogenous("f1", "f2", "x1")
    s.measure("f1", "f2", items=(4, 4))
    if i % 2:
        s.add("y2", "x1")
        paths = ["y2 ~ x1"] + ["f1 + f2 ~ x1"] * (i % 4 == 1)
    else:
        s.outcome("z1", "y3", "f2")
        paths = ["z1 ~ y3 + f2"] + ["y6 ~ y2"] * (i % 4 == 2)
    return make(s, s.measurement() + paths)


@family(10)
def correlated_errors(s, i):
    s.factors(items=(4, 4))
    pairs = [("y2", "y6"), ("y3", "y4"), ("y1", "y5")][: 1 + i % 3]
    for pair in pairs:
        s.confound(*pair)
    return make(s, s.measurement() + [f"{a} ~~ {b}" for a, b in pairs], residuals=i < 2)


@family(6)
def single_indicator(s, i):
    s.exogenous("f1", "f2", "f3")
    s.measure("f1", items=(1, 1))
    s.measure("f2", "f3")
    extra = pick(i, [], ["f3 ~ f1 + f2"], ["y1 ~~ 0.2*y1", "f1 ~ f2 + f3"])
    return make(s, s.measurement() + extra, units="close")


@family(6)
def zero_error(s, i):
    lines = pick(i, factor_model, mediation)(s)
    exact = {"y1": "f1", s.blocks["f2"][1]: "f2"} if i >= 3 else {"y2": "f1"}
    for name, factor in exact.items():
        s.columns[name] = s.columns[factor] + 0.15 * s.noise()
    return make(s, lines + [f"{name} ~~ 0*{name}" for name in exact])


@family(6, n=(300, 800))
def formative(s, i):
    s.exogenous("x1", "x2", "x3")
    s.outcome("fc", "x1", "x2", "x3", size=(0.4, 0.6))
    s.outcome("f1", "fc", size=(0.5, 0.7))
    s.outcome("f2", "fc", size=(0.5, 0.7))
    s.measure("f1", "f2")
    extra = pick(i, [], [], ["fc ~~ NA*fc", "f1 ~~ 0*f2"])
    return make(s, [*s.measurement(), "fc <~ 1*x1 + x2 + x3", "f1 + f2 ~ fc", *extra])


@family(6)
def interaction(s, i):
    s.exogenous("x1", "x2", "x3")
    s.columns["fx"] = s.columns["x1"] * s.columns["x2"]
    if i % 3 == 2:
        s.outcome("f1", "x1", "x2", "fx")
        s.measure("f1", items=(4, 5))
        return make(s, [*s.measurement(), "f1 ~ x1 + x2 + x1:x2"], units="same")
    s.outcome("y1", "x1", "x2", "fx")
    s.outcome("y2", "y1", "x3")
    return make(s, ["y1 ~ x1 + x2 + x1:x2", "y2 ~ y1 + x3"], units=pick(i, "same", "close"))
