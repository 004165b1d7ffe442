"""Puts the core's columns into pandas tables."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd

from pacm import _native
from pacm.errors import ModelError
from pacm.results.state import Columns, State


def as_frame(columns: Columns) -> pd.DataFrame:
    names, values = columns
    table = pd.DataFrame(dict(enumerate(values)))
    table.columns = pd.Index(names)
    return table


def group_index(state: State, group: object) -> int:
    """The position of the group whose value in the data is `group`."""
    labels = state.problem.labels
    if group is None and len(state.sizes) == 1:
        return 0
    texts = [str(label) for label in labels]
    if group is not None and str(group) in texts:
        return labels.index(group) if group in labels else texts.index(str(group))
    if group is None:
        raise ModelError(f"This fit has several groups; choose one with group=: {labels}.")
    hint = _native.suggestion(str(group), texts)
    raise ModelError(f"There is no group {group!r}{hint} The groups are {labels or 'none'}.")


def indexed(state: State, table: Callable[[int], Any], group: object = None) -> Any:
    """One group's table; or with groups and none chosen, all of them under an outer index level."""
    labels = state.problem.labels
    if group is not None or not labels:
        return table(group_index(state, group))
    return pd.concat([table(index) for index in range(len(labels))], keys=labels, names=["group"])


def stacked(state: State, table: Callable[[int], pd.DataFrame], at: int) -> pd.DataFrame:
    """Every group's table, one below the other, with a `group` column at position `at`."""
    parts = [table(index) for index in range(len(state.sizes))]
    for part, label in zip(parts, state.problem.labels or [None], strict=True):
        part.insert(at, "group", pd.Series([label] * len(part), dtype=object))
    return pd.concat(parts, ignore_index=True)


def by_first_column(columns: Columns) -> pd.DataFrame:
    names, values = columns
    table = as_frame((names[1:], values[1:]))
    table.index = pd.Index(values[0], name=names[0])
    return table


def square(matrix: Any, names: list[str]) -> pd.DataFrame:
    index = pd.Index(names)
    # A large matrix is not cached, so it needs no copy to protect the cache.
    return pd.DataFrame(matrix, index=index, columns=index.copy(), copy=len(names) <= 2000)
