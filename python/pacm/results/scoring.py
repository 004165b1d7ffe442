"""Construct scores and predictions for rows of data."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pacm import _native
from pacm.data.options import ReadOptions
from pacm.data.rows import read_rows
from pacm.errors import DataError, ModelError, UnknownVariableError
from pacm.results.state import State
from pacm.results.tables import group_index


def score_rows(
    state: State, data: Any, what: str, names: Any, group: object, reading: ReadOptions
) -> pd.DataFrame:
    """`what` is regression or bartlett for scores, and earliest or direct for predictions."""
    problem, table = state.problem, state.problem.table
    if problem.levels:
        raise ModelError("Scores and predictions are not supported for a fit with ordered=.")
    inputs, outputs = state.scorer.scoring_variables(0, what)
    if not outputs or not inputs:
        lacking = "latent variables" if what in ("regression", "bartlett") else "paths from data"
        raise ModelError(f"The model has no {lacking}, so there is nothing to compute.")
    factors = {product: pair for product, *pair in table.native.products if product in inputs}
    read = list(dict.fromkeys(v for variable in inputs for v in factors.get(variable, [variable])))
    column = problem.options.group if group is None and len(state.sizes) > 1 else None
    try:
        rows = read_rows(
            data, [table.names[v] for v in read], names=names, group=column, options=reading
        )
    except UnknownVariableError as error:
        raise problem.model._locate(error) from None
    for name, categories in rows.categories.items():
        if categories != problem.categories.get(name):
            raise DataError(f"The categories of {name} are not those that the model was fitted to.")
    view = _native.Rows(rows.values, rows.positions)
    if factors:
        found = dict(zip(read, rows.columns(), strict=True))
        found |= {v: found[a].astype(np.float64) * found[b] for v, (a, b) in factors.items()}
        view = _native.Rows([found[variable] for variable in inputs])
    if rows.group_codes is None:
        values = _score(state, view, group_index(state, group), what)
    else:
        values = np.full((rows.n, len(outputs)), np.nan)
        for code, part in enumerate(view.split(rows.group_codes, len(rows.group_labels))):
            index = group_index(state, rows.group_labels[code])
            values[rows.group_codes == code] = _score(state, part, index, what)
    return pd.DataFrame(values, index=rows.index, columns=[table.names[v] for v in outputs])


def _score(state: State, rows: _native.Rows, group: int, what: str) -> Any:
    mean, sd = state.margins()[group]
    if mean is None:
        raise DataError(
            "The fit came from a matrix without means, so it cannot place new rows. "
            "Fit again with mean=; zeros will do for rows that are already centred."
        )
    return state.scorer.score(rows, group, what, mean, sd)
