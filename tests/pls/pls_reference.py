"""Wold's algorithm on rows, as the textbooks state it."""

from types import SimpleNamespace

import numpy as np
import pandas as pd

from ml.ml_support import draw, factor_population

BLOCKS = {f"f{k}": [f"x{k}_{i}" for i in range(size)] for k, size in enumerate([3, 4, 2, 3])}
PATHS = {"f2": ["f0", "f1"], "f3": ["f0", "f2"]}
LOADINGS = [[0.8, 0.7, 0.6], [0.7, -0.5, 0.8, 0.6], [0.85, 0.75], [0.6, 0.7, 0.9]]
CORRELATIONS = np.array(
    [[1, 0.3, 0.5, 0.45], [0.3, 1, -0.3, -0.1], [0.5, -0.3, 1, 0.55], [0.45, -0.1, 0.55, 1]]
)
POPULATION = factor_population(LOADINGS, CORRELATIONS)[1]


def sample(n=250, seed=0):
    return draw(POPULATION, n, seed) * np.arange(1, 13) + np.arange(12) * 10


def text(blocks=BLOCKS, paths=PATHS, formative=()):
    lines = [f"{c} {'<~' if c in formative else '=~'} {' + '.join(x)}" for c, x in blocks.items()]
    return "\n".join(lines + [f"{y} ~ {' + '.join(x)}" for y, x in paths.items()]) + "\n"


def standard(values):
    return (values - values.mean(axis=0)) / values.std(axis=0, ddof=1)


def regress(causes, outcome):
    """The slopes and R-squared of a regression with an intercept."""
    design = np.c_[np.ones(len(outcome)), causes]
    slopes = np.linalg.lstsq(design, outcome, rcond=None)[0]
    return slopes[1:], 1 - np.var(outcome - design @ slopes) / np.var(outcome)


def inner_estimate(name, scores, paths, scheme):
    causes = paths.get(name, [])
    others = causes + [y for y in paths if name in paths[y]]
    neighbours = np.column_stack([scores[other] for other in others])
    weights = neighbours.T @ scores[name] / (len(neighbours) - 1)
    if scheme == "path" and causes:
        weights[: len(causes)] = regress(neighbours[:, : len(causes)], scores[name])[0]
    return neighbours @ (np.sign(weights) if scheme == "centroid" else weights)


def wold(rows, blocks=BLOCKS, paths=PATHS, formative=(), scheme="path", ridge=0.0):
    x, df = {c: standard(rows[names].to_numpy()) for c, names in blocks.items()}, len(rows) - 1

    def unit(name, weights):
        return weights / np.std(x[name] @ weights, ddof=1)

    weights = {name: unit(name, np.ones(len(blocks[name]))) for name in blocks}
    for _ in range(2000):
        scores, previous = {name: x[name] @ weights[name] for name in blocks}, dict(weights)
        for name, block in x.items():
            found = block.T @ inner_estimate(name, scores, paths, scheme) / df
            if name in formative:
                found = np.linalg.solve(block.T @ block / df + ridge * np.eye(len(found)), found)
            weights[name] = unit(name, found)
        if max(np.abs(weights[name] - previous[name]).max() for name in blocks) < 1e-11:
            break
    else:
        raise AssertionError("the reference did not converge")
    values = {}
    for name, block in x.items():
        loadings = block.T @ (block @ weights[name]) / df
        sign = np.sign(loadings.sum())
        scores[name] = sign * block @ weights[name]
        for item, weight, loading in zip(blocks[name], weights[name], loadings, strict=True):
            values |= {f"{name} <~ {item}": sign * weight, f"{name} =~ {item}": sign * loading}
    scores, r2 = pd.DataFrame(scores, index=rows.index), {}
    for y, causes in paths.items():
        slopes, r2[y] = regress(scores[causes], scores[y])
        values |= {f"{y} ~ {cause}": slope for cause, slope in zip(causes, slopes, strict=True)}
    return SimpleNamespace(values=values, scores=scores, r2=r2)


def part(solution, name, op, blocks=BLOCKS):
    """A block's weights (<~) or loadings (=~)."""
    return np.array([solution.values[f"{name} {op} {item}"] for item in blocks[name]])


def rho_a(weights, correlations):
    outer = np.outer(weights, weights)
    off = ~np.eye(len(weights), dtype=bool)
    return (weights @ weights) ** 2 * (outer * correlations)[off].sum() / (outer**2)[off].sum()


def htmt(rows, first, second):
    r, m = np.abs(np.corrcoef(rows[first + second].to_numpy().T)), len(first)
    within = [block[np.triu_indices(len(block), 1)].mean() for block in (r[:m, :m], r[m:, m:])]
    return r[:m, m:].mean() / np.sqrt(np.prod(within))
