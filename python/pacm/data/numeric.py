"""Tells which columns are numeric, for when no model names them."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from pacm.data.cells import LOGICAL, is_missing, is_number
from pacm.data.columns import Coded, Column
from pacm.data.tables import as_table, is_a


def numeric_labels(data: Any, names: Iterable[Any] | None) -> list[str]:
    table = as_table(data, names)
    if is_a(data, "polars", "DataFrame", "LazyFrame"):
        boolean = sys.modules["polars"].Boolean
        flags = [kind.is_numeric() or kind == boolean for kind in data.collect_schema().dtypes()]
    elif is_a(data, "pyarrow", "Table", "RecordBatch"):
        flags = [is_arrow_number(kind) for kind in data.schema.types]
    elif is_a(data, "pandas", "DataFrame"):
        flags = [
            _is_numeric(table.fetch([j])[0]) if kind == np.dtype(object) else kind.kind in "biuf"
            for j, kind in enumerate(data.dtypes)
        ]
    else:
        flags = [_is_numeric(table.fetch([j])[0]) for j in range(len(table.labels))]
    return [str(label) for label, flag in zip(table.labels, flags, strict=True) if flag]


def is_arrow_number(kind: Any) -> bool:
    types = sys.modules["pyarrow"].types
    tests = (types.is_floating, types.is_integer, types.is_boolean, types.is_decimal)
    return any(test(kind) for test in tests)


def _is_numeric(column: Column) -> bool:
    if isinstance(column, Coded):
        return False
    if column.dtype != object:
        return column.dtype.kind in "biuf"
    import pandas as pd

    present = column[~pd.isna(column)]
    return len(present) > 0 and all(isinstance(value, Real | Decimal) for value in present)


def mostly_numbers(cells: Iterable[Any]) -> bool:
    """Judges a column of a file by its majority, so that a typo is reported and not dropped."""
    balance = 0
    seen = False
    for cell in cells:
        if cell is None or (isinstance(cell, str) and is_missing(cell)):
            continue
        seen = True
        logical = isinstance(cell, str) and cell.strip().lower() in LOGICAL
        balance += 1 if logical or looks_numeric(cell) else -1
    return seen and balance >= 0


def looks_numeric(cell: object) -> bool:
    return is_number(cell) if isinstance(cell, str) else isinstance(cell, Real)
