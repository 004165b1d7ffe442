"""The arrows of a PLS fit, and the residual covariances that it implies but does not estimate."""

from __future__ import annotations

from typing import Any

import numpy as np

from pacm.results.state import Floats, State

# Everything is a correlation, so one absolute threshold tells rounding from structure.
_ROUNDING = 1e-12


def composite_matrices(
    state: State, group: int, lhs: Any, op: Any, rhs: Any, values: Floats
) -> tuple[Floats, Floats]:
    """A and S over all variables, from one group's rows of the parameter table."""
    table = state.problem.table
    p, count = table.native.observed, len(table.names)
    paths, loadings = np.flatnonzero(op == "~"), np.flatnonzero(op == "=~")
    # The core's composites: the latent variables, then the observed ones that stand for themselves.
    related = np.column_stack([lhs[paths], rhs[paths]]).ravel().tolist()
    factors = [v for product in table.native.products for v in product[1:]]
    composites = list(dict.fromkeys([*range(p, count), *related, *factors]))

    arrows, on_composites = np.zeros((count, count)), np.zeros((count, len(composites)))
    arrows[lhs[paths], rhs[paths]] = values[paths]
    on_composites[composites, range(len(composites))] = 1
    placed = set()
    for row in loadings[np.argsort(lhs[loadings], kind="stable")]:
        indicator, whole = int(rhs[row]), int(lhs[row])
        # As in the implied correlations, an indicator of several blocks counts in the first.
        if indicator in placed:
            continue
        arrows[indicator, whole] = values[row]
        if indicator < p:
            placed.add(indicator)
            on_composites[indicator] = 0
            on_composites[indicator, whole - p] = values[row]

    total = on_composites @ state.matrix("composites", group) @ on_composites.T
    total[:p, :p] = state.matrix("implied", group)
    remainder = np.eye(count) - arrows
    residual = remainder @ total @ remainder.T
    residual = (residual + residual.T) / 2
    residual[np.abs(residual) < _ROUNDING] = 0
    return arrows, residual
