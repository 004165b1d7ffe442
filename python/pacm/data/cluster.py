"""Reduces a Dask collection to moments where its partitions live."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from pacm._extras import require
from pacm.data.moments import Grouped, by_group, merge_groups
from pacm.data.names import as_list, locate
from pacm.data.options import ReadOptions
from pacm.data.rows import numeric_columns, read_rows
from pacm.data.tables import is_a
from pacm.errors import DataError

_FAN_IN = 8


def _reduce(
    part: Any, variables: list[str], names: Any, group: str | None, reading: ReadOptions
) -> Grouped:
    # Dask already runs one task for each of a worker's threads.
    rows = read_rows(part, variables, names=names, group=group, options=reading)
    return by_group(variables, rows, threads=1)


def reduce_on_cluster(
    data: Any,
    variables: list[str] | None,
    names: Iterable[Any] | None,
    group: str | None,
    reading: ReadOptions,
) -> Grouped:
    """Each group's moments. Partitions merge in a fixed tree, so the result is repeatable."""
    dask = require("dask", "dask", "A Dask collection")
    is_array = is_a(data, "dask.array", "Array")
    if is_array and (names is None or data.shape[1:] != (len(as_list(names)),)):
        raise DataError("A Dask array needs two dimensions, and names= for its columns.")
    labels = as_list(names) if is_array and names is not None else list(data.columns)
    variables = variables or (list(map(str, labels)) if is_array else numeric_columns(data._meta))
    wanted = list(dict.fromkeys(variables + ([] if group is None else [group])))
    positions = locate(labels, wanted).tolist()
    kept = [labels[position] for position in positions]
    if is_array:
        parts = data[:, positions].rechunk({1: -1}).to_delayed().ravel().tolist()
    else:
        parts = data[kept].to_delayed()
    reduce = dask.delayed(_reduce)
    tasks = [reduce(part, variables, kept if is_array else None, group, reading) for part in parts]
    while len(tasks) > 1:
        starts = range(0, len(tasks), _FAN_IN)
        tasks = [dask.delayed(merge_groups)(*tasks[at : at + _FAN_IN]) for at in starts]
    groups: Grouped = tasks[0].compute()
    return groups
