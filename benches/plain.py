"""The estimators in plain Python, for a chain of `k` blocks of `m` indicators."""

from __future__ import annotations

import math
from operator import mul

Rows = list[list[float]]


def _dot(a: list[float], b: list[float]) -> float:
    return float(sum(map(mul, a, b)))


def _standardize(values: list[float]) -> list[float]:
    mean = sum(values) / len(values)
    centred = [value - mean for value in values]
    length = math.sqrt(_dot(centred, centred))
    return [value / length for value in centred]


def _combine(columns: Rows, weights: list[float]) -> list[float]:
    return [float(sum(map(mul, row, weights))) for row in zip(*columns, strict=True)]


def published(cov: Rows, k: int, m: int) -> list[float]:
    """Standardised loadings of the published PACM, with the pair dummies absorbed."""
    sd = [math.sqrt(row[i]) for i, row in enumerate(cov)]
    loadings = []
    for b in range(k):
        block = range(b * m, (b + 1) * m)
        logs = [
            [math.log(abs(c) / (sd[i] * s)) for c, s in zip(cov[i], sd, strict=True)] for i in block
        ]
        totals = [sum(row) for row in logs]
        mean = sum(sum(row[block.start : block.stop]) for row in logs) / (2 * m * (m - 1))
        centre = sum(totals) / m
        loadings += [math.exp(mean + (total - centre) / (k * m - 2)) for total in totals]
    return loadings


def weighted(rows: Rows, k: int, m: int) -> list[float]:
    """Standardised loadings of weighted PACM, by its damped fixed point on block scores."""
    z = [_standardize(list(column)) for column in zip(*rows, strict=True)]
    loadings = [0.7] * (k * m)
    for _ in range(500):
        parts = [loadings[b * m : (b + 1) * m] for b in range(k)]
        scores = [_combine(z[b * m : (b + 1) * m], parts[b]) for b in range(k)]
        mass = [_dot(part, part) for part in parts]
        new = []
        for b in range(k):
            phi = [
                1.0 if a == b else _dot(scores[a], scores[b]) / (mass[a] * mass[b])
                for a in range(k)
            ]
            inner, reach = (
                _combine(scores, phi),
                sum(f * f * u for f, u in zip(phi, mass, strict=True)),
            )
            for i, old in enumerate(parts[b], b * m):
                new.append((old + (_dot(z[i], inner) - old) / (reach - old * old)) / 2)
        change = max(abs(a - b) for a, b in zip(new, loadings, strict=True))
        loadings = new
        if change < 1e-8:
            break
    return loadings


def pls(rows: Rows, k: int, m: int) -> list[float]:
    """Path coefficients of mode A PLS. In a chain, the path scheme's weights are correlations."""
    z = [_standardize(list(column)) for column in zip(*rows, strict=True)]
    weights, paths = [[1.0] * m for _ in range(k)], [0.0] * (k - 1)
    for _ in range(300):
        scores = [_standardize(_combine(z[b * m : (b + 1) * m], weights[b])) for b in range(k)]
        new = [_dot(scores[b], scores[b + 1]) for b in range(k - 1)]
        change, paths = max(abs(a - b) for a, b in zip(new, paths, strict=True)), new
        if change < 1e-9:
            break
        for b in range(k):
            near = [a for a in (b - 1, b + 1) if 0 <= a < k]
            inner = _combine([scores[a] for a in near], [paths[min(a, b)] for a in near])
            weights[b] = [_dot(column, inner) for column in z[b * m : (b + 1) * m]]
    return paths
