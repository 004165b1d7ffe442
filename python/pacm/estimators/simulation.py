"""`pacm.simulate`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pacm import _native
from pacm.errors import ModelError
from pacm.estimators.options import whole_number
from pacm.estimators.resampling import new_seed
from pacm.model.model import Model, as_model
from pacm.model.table import Layout
from pacm.results.fit import Fit


def simulate(
    model: str | os.PathLike[str] | Model | Fit,
    n: int | Sequence[int],
    *,
    seed: int | None = None,
    standardized: bool = False,
) -> pd.DataFrame:
    """Draws normal rows from a model with stated values, or from a fit.

    Every loading but a marker, and every path, needs a value: `0.7*x` or `start(0.7)*x`.
    Unstated variances are 1, and unstated covariances and means are 0. A variable with
    thresholds comes out as categories.

    Args:
        model: The model or the fit.
        n: The number of rows; for groups, one number for each.
        seed: Makes the rows repeatable.
        standardized: Choose the unstated variances so that each variable has variance 1.
    """
    seed = new_seed() if seed is None else whole_number("seed", seed, 0)
    given = list(n) if isinstance(n, Sequence | np.ndarray) else [n]
    sizes = [whole_number("n", size, 1) for size in given]
    if isinstance(model, Fit):
        problem = model._state.problem
        sizes = sizes * problem.layout.groups if len(sizes) == 1 else sizes
        if standardized or len(sizes) != problem.layout.groups:
            raise ModelError("A fit takes one n for each of its groups, and no standardized=.")
        table, labels, column = problem.table, problem.labels, problem.options.group
        parts = [_from_fit(model, group, size, seed) for group, size in enumerate(sizes)]
    else:
        parsed = as_model(model)
        layout = Layout(groups=len(sizes), fixed_x=False, ordered=parsed._stated_thresholds())
        table, column = parsed._table(layout), None
        labels = list(range(1, len(sizes) + 1)) if len(sizes) > 1 else []
        values = table.native.stated_values(standardized)
        parts = [table.native.simulate(g, values, size, seed) for g, size in enumerate(sizes)]
    cells = parts[0] if len(parts) == 1 else np.concatenate(parts)
    rows = pd.DataFrame(cells, columns=table.observed, copy=False)
    products = {table.names[product[0]] for product in table.native.products}
    rows = rows.drop(columns=list(products & set(table.observed))) if products else rows
    if labels:
        rows[column or "group"] = pd.Series(labels).repeat(sizes).to_numpy()
    return rows


def _from_fit(fit: Fit, group: int, n: int, seed: int) -> Any:
    state = fit._state
    problem, table = state.problem, state.problem.table
    mean, sd = state.margins()[group]
    if problem.levels and not problem.layout.ordered:
        raise ModelError('Only method="wlsmv" and its kin keep the thresholds to simulate from.')
    if problem.options.family == "pls" or problem.options.instruments:
        if problem.model._products or problem.options.instruments:
            raise ModelError("A fit with instruments=, or a PLS interaction, is no full model.")
        rows = _native.normal_rows(state.matrix("implied", group), table.observed, n, seed, group)
    else:
        rows = table.native.simulate(group, state.values, n, seed)
    if problem.options.family == "pls" or problem.layout.standardized:
        rows *= sd
    if mean is not None and not table.native.has_means:
        rows += mean
    for name, _ in problem.layout.ordered:
        at = table.observed.index(name)
        rows[:, at] = np.array(problem.levels[name])[rows[:, at].astype(np.intp) - 1]
    return rows
