"""A fit of each kind, made once for all the tests of output."""

import warnings
from functools import cache

import numpy as np

import pacm

BLOCKS = "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; speed =~ x7 + x8 + x9\n"
PLAIN = BLOCKS + "textual ~ visual; speed ~ textual + visual"
LABELLED = BLOCKS + "textual ~ a*visual; speed ~ b*textual + visual; ab := a*b"
SYSTEM = "x4 ~ a*x1 + x7; x1 ~ b*x4 + x2 + x3"
ITEMS = [f"x{i}" for i in range(1, 10)]


def rows(kind="complete"):
    data = pacm.datasets.holzinger_swineford()
    if kind == "holes":
        data[ITEMS] = data[ITEMS].mask(np.random.default_rng(1).random((len(data), 9)) < 0.05)
    elif kind == "ordinal":
        data[ITEMS] = np.ceil(3 * data[ITEMS].rank(pct=True))
    return data


# By name: the model, the kind of rows, and the options.
CASES = {
    "wpacm": (LABELLED, "complete", {}),
    "wpacm groups": (PLAIN, "complete", {"group": "school"}),
    "wpacm robust": (LABELLED, "complete", {"se": "robust"}),
    "pacm bootstrap": (LABELLED, "complete", {"method": "pacm", "bootstrap": 20, "seed": 1}),
    "ml": (LABELLED, "complete", {"method": "ml"}),
    "ml groups": (PLAIN, "complete", {"method": "ml", "group": "sex", "group_equal": ["loadings"]}),
    "ml bootstrap": (LABELLED, "complete", {"method": "ml", "bootstrap": 10, "seed": 1}),
    "fiml": (LABELLED, "holes", {"method": "ml", "missing": "fiml"}),
    "mlr": (LABELLED, "complete", {"method": "mlr"}),
    "ordered": (LABELLED, "ordinal", {"method": "wlsmv", "ordered": True}),
    "pls": (PLAIN, "complete", {"method": "pls"}),
    "pls groups": (PLAIN, "holes", {"method": "pls", "group": "school", "missing": "mean"}),
    "plsc bootstrap": (LABELLED, "complete", {"method": "plsc", "bootstrap": 20, "seed": 1}),
    "2sls robust": (SYSTEM, "complete", {"method": "2sls", "se": "robust"}),
    "3sls": (SYSTEM, "complete", {"method": "3sls"}),
}


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pacm.PacmWarning)
        return pacm.fit(*arguments, **options)


def fresh(name):
    model, kind, options = CASES[name]
    return quiet_fit(model, rows(kind), **options)


fitted = cache(fresh)


def chain(constructs, indicators, **options):
    """A fit of many constructs, each of which causes the next."""
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(150, constructs))
    for at in range(1, constructs):
        scores[:, at] += 0.5 * scores[:, at - 1]
    data = np.repeat(scores, indicators, axis=1)
    data += 0.6 * rng.normal(size=data.shape)
    names = np.array([f"x{i}" for i in range(data.shape[1])]).reshape(constructs, -1)
    lines = [f"f{at} =~ {' + '.join(block)}" for at, block in enumerate(names)]
    lines += [f"f{at} ~ f{at - 1}" for at in range(1, constructs)]
    return quiet_fit("\n".join(lines), data, names=names.ravel().tolist(), **options)
