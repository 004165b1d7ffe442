"""Populations that several families share. Each fills a sample and returns the model's lines."""

from lavaan.case import pick


def factor_model(s):
    s.factors()
    return s.measurement()


def mimic(s):
    s.exogenous("x1", "x2", "x3")
    s.outcome("f1", "x1", "x2")
    s.outcome("f2", "f1", "x3")
    s.measure("f1", "f2")
    return [*s.measurement(), "f1 ~ x1 + x2", "f2 ~ f1 + x3"]


def mediation(s):
    s.exogenous("f1")
    s.outcome("f2", "f1", size=(0.4, 0.6))
    s.outcome("f3", "f1", "f2")
    s.measure("f1", "f2", "f3")
    return [*s.measurement(), "f2 ~ f1", "f3 ~ f1 + f2"]


def system(s):
    """Observed variables only; y2 and y3 cause nothing, so their disturbances covary."""
    s.exogenous("x1", "x2", "x3")
    s.outcome("y1", "x1", "x2")
    s.outcome("y2", "y1", "x3")
    s.outcome("y3", "y1", "x2")
    s.confound("y2", "y3")
    s.add("y3", "x1", size=(0.05, 0.15))
    return ["y1 ~ x1 + x2", "y2 ~ y1 + x3", "y3 ~ y1 + x2"]


def any_structure(s, i):
    return pick(i, factor_model, mimic, mediation, system)(s)


def growth_curve(s, covariates=False):
    waves = s.integer(4, 6)
    s.exogenous("fi", "fs", "x1", "x2")
    if covariates:
        s.add("fi", "x1", "x2")
        s.add("fs", "x1")
    for t in range(waves):
        trend = 2 + s.columns["fi"] + t * (0.5 + 0.35 * s.columns["fs"])
        s.columns[f"y{t + 1}"] = trend + s.coefficient(0.6, 0.9) * s.noise() + s.shift(0.1)
    return [
        "fi =~ " + " + ".join(f"1*y{t + 1}" for t in range(waves)),
        "fs =~ " + " + ".join(f"{t}*y{t + 1}" for t in range(waves)),
        *(["fi + fs ~ x1 + x2"] if covariates else []),
    ]
