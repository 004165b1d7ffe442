"""The textbook estimators on stacked rows, and the systems that the tests fit."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, null_space

METHODS = ["ols", "2sls", "sur", "3sls"]
KLEIN = {
    "consump": ["corpProf", "corpProfLag", "wages"],
    "invest": ["corpProf", "corpProfLag", "capitalLag"],
    "privWage": ["gnp", "gnpLag", "trend"],
}
KLEIN_INSTRUMENTS = ["govExp", "taxes", "govWage", "trend", "capitalLag", "corpProfLag", "gnpLag"]
LOOP = {"y1": ["y2", "x1"], "y2": ["y1", "x2", "x3"]}
EXOGENOUS = ["x1", "x2", "x3"]
PEERS = "ROcc ~ RIQ + RSES + FOcc\nFOcc ~ FSES + FIQ + ROcc\nROcc ~~ FOcc"
PEERS_AS_COMPUTED = "ROcc ~ RIQ + RSES + FEd\nFEd ~ FSES + FIQ + ROcc\nROcc ~~ FEd"
PEER_BLOCKS = """
ROcc ~ RIQ + RSES + FSES + FOcc
FOcc ~ RSES + FSES + FIQ + ROcc
REd ~ RIQ + RSES + FSES + ROcc + FEd
FEd ~ RSES + FSES + FIQ + FOcc + REd
ROcc ~~ FOcc
REd ~~ FEd
"""
PEER_FACTORS = """
R =~ ROcc + REd
F =~ FEd + FOcc
R ~ F + RPar + RIQ + RSES + FSES
F ~ R + RSES + FSES + FIQ + FPar
R ~~ F
"""
BLAU_DUNCAN = "Ed ~ FEd + FOcc\nJob1 ~ FOcc + Ed\nOcc62 ~ FOcc + Ed + Job1"


def text(equations):
    return "".join(f"{y} ~ {' + '.join(causes)}\n" for y, causes in equations.items())


def loop_rows(n=200, seed=0, spread=0.6):
    """Rows of LOOP with correlated disturbances, whose size follows x1 unless `spread` is 0."""
    random = np.random.default_rng(seed)
    x = random.standard_normal((n, 3)) @ [[1, 0.3, 0.2], [0, 1, 0.3], [0, 0, 1]]
    noise = random.standard_normal((n, 2)) @ [[1, 0.5], [0, 0.8]] * np.exp(spread * x[:, :1])
    x += [2, -1, 5]
    shocks = x @ [[0.9, 0], [0, 0.8], [0, -0.7]] + noise + [1, -2]
    y = shocks @ np.linalg.inv(np.eye(2) - [[0, -0.3], [0.4, 0]])
    return pd.DataFrame(np.c_[y, x], columns=["y1", "y2", *EXOGENOUS])


def with_constant(rows, names):
    return np.c_[np.ones(len(rows)), rows[list(names)]]


def fitted(design, target):
    return design @ np.linalg.lstsq(design, target, rcond=None)[0]


def estimate(rows, equations, method, instruments=None, restrictions=()):
    """Each restriction is a mapping from coefficient to multiplier, and the value of their sum."""
    n, count = len(rows), len(equations)
    names = [name for y in equations for name in (f"{y} ~1", *(f"{y} ~ {x}" for x in equations[y]))]
    designs = projected = [with_constant(rows, causes) for causes in equations.values()]
    if method in ("2sls", "3sls"):
        lists = instruments.values() if isinstance(instruments, dict) else [instruments] * count
        projected = [fitted(with_constant(rows, z), x) for z, x in zip(lists, designs, strict=True)]
    x, xhat, y = (
        block_diag(*designs),
        block_diag(*projected),
        rows[list(equations)].T.values.ravel(),
    )
    start, basis = np.zeros(len(names)), np.eye(len(names))
    if restrictions:
        rules = np.array([[rule.get(name, 0) for name in names] for rule, _ in restrictions])
        start = np.linalg.pinv(rules) @ [value for _, value in restrictions]
        basis = null_space(rules)

    def solve(sigma):
        tool = np.kron(np.linalg.inv(sigma), np.eye(n)) @ xhat
        bread = basis @ np.linalg.inv(basis.T @ tool.T @ xhat @ basis) @ basis.T
        est = start + bread @ tool.T @ (y - xhat @ start)
        return est, bread, tool, (y - x @ est).reshape(count, n)

    est, bread, tool, residuals = solve(np.eye(count))
    df = np.array([n - design.shape[1] for design in designs])
    for rule, _ in restrictions:
        # A restriction inside one equation gives that equation a degree of freedom back.
        owners = {name.split()[0] for name in rule}
        df += [owners == {y} for y in equations]
    sigma = residuals @ residuals.T / np.sqrt(np.outer(df, df))
    classical = bread @ xhat.T @ np.kron(sigma, np.eye(n)) @ xhat @ bread
    if method in ("sur", "3sls"):
        est, bread, tool, residuals = solve(sigma)
        classical = bread
    inflated = residuals * np.sqrt(n / df)[:, None]
    scores = (tool * inflated.reshape(-1, 1)).reshape(count, n, -1).sum(axis=0)
    return SimpleNamespace(
        names=names,
        est=pd.Series(est, names),
        standard=pd.DataFrame(classical, names, names),
        robust=pd.DataFrame(bread @ scores.T @ scores @ bread, names, names),
        residuals=residuals,
        df=df,
    )
