"""Rows to be cut into pieces, and the check that the pieces fit as the whole does."""

import numpy as np

from ml.ml_support import chain, close, draw, factor_population

BLOCKS, POPULATION = factor_population([[0.8, 0.7, 0.6]] * 2, chain(2))
MODEL = BLOCKS + "f1 ~ f0"
ROWS = draw(POPULATION, 3000, 0) * np.arange(1, 7) + np.arange(6) * 100
HOLED = ROWS.mask(np.random.default_rng(1).random(ROWS.shape) < 0.05)
SITES = np.repeat(["west", "east", "north"], 1000)


def assert_same_fit(found, expected, missing=None):
    assert (found.n, found.groups) == (expected.n, expected.groups)
    close(found.estimates[["est", "std_all"]], expected.estimates[["est", "std_all"]], 1e-7)
    # Pairwise rows give PACM empirical errors, and pairwise moments only normal-theory ones.
    slack = 0.1 if missing == "pairwise" and found.method in ("wpacm", "pacm") else 0
    close(found.estimates["se"].fillna(-1), expected.estimates["se"].fillna(-1), 1e-7, slack)
