"""Reads raw data from a table, an array or a file."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from pacm.data.assemble import Assembler, Batch, Request, Rows
from pacm.data.columns import Floats, Origin, viewable
from pacm.data.names import WIDE, Positions, as_list, locate
from pacm.data.options import DEFAULTS, ReadOptions
from pacm.data.tables import array_labels, as_table, frame_block, is_a, locate_in_arrow

__all__ = ["Rows", "numeric_columns", "read_rows"]


def read_rows(
    data: Any,
    variables: Iterable[str],
    *,
    names: Iterable[Any] | None = None,
    group: str | None = None,
    ordered: Collection[str] = (),
    options: ReadOptions = DEFAULTS,
) -> Rows:
    """The columns of `data` named in `variables`, which are distinct.

    Floats are borrowed, not copied or scanned, and `data` is never changed.
    """
    variables = as_list(variables)
    if group is None and options.na_values is None:
        if type(data) is np.ndarray and viewable(data):
            labels = array_labels(data, names)
            return Rows(len(data), data, None if labels == variables else locate(labels, variables))
        if names is None and is_a(data, "pandas", "DataFrame") and len(data.columns) >= WIDE:
            exact = locate_in_arrow(data.columns, variables)
            if exact is not None and (block := frame_block(data, exact)):
                return _borrow(*block, data.index)

    request = Request(variables, group, ordered, options)
    if isinstance(data, str | os.PathLike):
        from pacm.data.chunks import read_file

        request.names = None if names is None else as_list(names)
        return read_file(data, request)

    table = as_table(data, names)
    wanted = request.wanted()
    found = locate(table.labels, wanted)
    used = found[: len(variables)]
    block = None
    if is_a(data, "pandas", "DataFrame"):
        block = frame_block(data, used)
    elif isinstance(data, np.ndarray) and data.dtype.kind in "biuf" and not np.ma.is_masked(data):
        array = np.asarray(data)
        if viewable(array):
            block = array, used
        else:
            block = array[:, used].astype(np.float64), np.arange(len(used), dtype=np.intp)
    if block is None:
        columns: list[Any] = table.fetch(found.tolist())
        as_is = group is None and options.na_values is None
        if as_is and columns and all(type(c) is np.ndarray and viewable(c) for c in columns):
            return Rows(len(columns[0]), columns, index=table.index)
        batch = Batch(columns, table.labels, Origin(index=table.index))
        return Assembler(request, table.labels).rows(batch)

    rows = _borrow(*block, table.index)
    if group is not None or options.na_values is not None:
        assembler = Assembler(request, table.labels)
        if group is not None:
            assembler.add_groups(rows, table.fetch([int(found[wanted.index(group)])])[0], Origin())
        if options.na_values is not None:
            assembler.blank_codes(rows)
    return rows


def _borrow(values: Floats, positions: Positions, index: Any) -> Rows:
    whole = len(positions) == values.shape[1] and bool((positions[1:] > positions[:-1]).all())
    return Rows(len(values), values, None if whole else positions, index=index)


def numeric_columns(data: Any, names: Iterable[Any] | None = None) -> list[str]:
    """The names of the columns of a table in memory whose type is a number or a boolean."""
    from pacm.data.numeric import numeric_labels

    return numeric_labels(data, names)
