"""The estimators in NumPy and SciPy, for a chain of `k` blocks of `m` indicators."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from workload import Floats


def published(cov: Floats, k: int, m: int) -> Floats:
    """Standardised loadings of the published PACM: the sparse design, solved by LSQR."""
    p, sd = k * m, np.sqrt(np.diag(cov))
    i, j = np.tril_indices(p, -1)
    a, b = i // m, j // m
    between = np.flatnonzero(a != b)
    cells = np.arange(len(i))
    rows = np.concatenate([cells, cells, between])
    columns = np.concatenate([i, j, p + (a * (a - 1) // 2 + b)[between]])
    design = sparse.csr_array((np.ones(len(rows)), (rows, columns)))
    logs = np.log(np.abs(cov[i, j]) / (sd[i] * sd[j]))
    return np.asarray(np.exp(lsqr(design, logs, atol=1e-10, btol=1e-10)[0][:p]))


def _blocks(rows: Floats, k: int, m: int) -> Floats:
    """Columns of length 1, as a k by n by m view."""
    z = rows - rows.mean(axis=0)
    z /= np.sqrt(np.einsum("ij,ij->j", z, z))
    return np.asarray(z.reshape(len(rows), k, m).transpose(1, 0, 2))


def weighted(rows: Floats, k: int, m: int) -> Floats:
    """Standardised loadings of weighted PACM, by its damped fixed point on block scores."""
    z, loadings = _blocks(rows, k, m), np.full((k, m), 0.7)
    for _ in range(500):
        scores, mass = (z @ loadings[:, :, None])[:, :, 0], np.sum(loadings**2, axis=1)
        phi = scores @ scores.T / np.outer(mass, mass)
        np.fill_diagonal(phi, 1)
        pull = ((phi @ scores)[:, None, :] @ z)[:, 0] - loadings
        step = (pull / ((phi**2 @ mass)[:, None] - loadings**2) - loadings) / 2
        loadings += step
        if np.abs(step).max() < 1e-8:
            break
    return loadings.ravel()


def pls(rows: Floats, k: int, m: int) -> Floats:
    """Path coefficients of mode A PLS. In a chain, the path scheme's weights are correlations."""
    z, weights, paths = _blocks(rows, k, m), np.ones((k, m)), np.zeros(k - 1)
    for _ in range(300):
        scores = (z @ weights[:, :, None])[:, :, 0]
        scores /= np.linalg.norm(scores, axis=1, keepdims=True)
        before, paths = paths, np.einsum("bn,bn->b", scores[:-1], scores[1:])
        if np.abs(paths - before).max() < 1e-9:
            break
        inner = (np.diag(paths, 1) + np.diag(paths, -1)) @ scores
        weights = (inner[:, None, :] @ z)[:, 0]
    return paths
