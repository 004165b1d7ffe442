"""Plain-text tables."""

from __future__ import annotations

import math
import unicodedata
from numbers import Real
from typing import Any

import pandas as pd

_COUNTS = {"df", "df1", "df2", "npar", "ntotal", "indicators", "n"}


class Text(str):
    """A string that shows as itself at the prompt, without quotes or escapes."""

    def __repr__(self) -> str:
        return str(self)


def number(value: float, count: bool = False) -> str:
    if math.isnan(value):
        return ""
    if count and float(value).is_integer():
        return f"{value:,.0f}"
    if value != 0 and not 5e-4 <= abs(value) < 1e7 and math.isfinite(value):
        return f"{value:.2e}" if abs(value) > 1e-12 else "0.000"
    return f"{value + 0:.3f}"


def p_value(value: float) -> str:
    return "<.001" if value < 0.001 else number(value)


def printable(value: object) -> str:
    """Text with no control characters, which could otherwise command a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(bool(unicodedata.combining(c)) for c in text)


def _cell(column: str, row: object, value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, Real):
        return "" if value is None else printable(value)
    if column in ("p", "sargan_p") or row in ("pvalue", "pvalue_scaled"):
        return p_value(float(value))
    return number(float(value), column in _COUNTS or row in _COUNTS or isinstance(value, int))


def table_text(table: pd.DataFrame) -> str:
    """The table without its index, indented, with text to the left and numbers to the right."""
    columns, rows = [], table.iloc[:, 0].tolist()
    for position, name in enumerate(map(str, table.columns)):
        series = table.iloc[:, position]
        cells = [printable(name)]
        cells += [_cell(name, row, value) for row, value in zip(rows, series.tolist(), strict=True)]
        width, numeric = max(map(_width, cells)), pd.api.types.is_numeric_dtype(series)
        pads = [" " * (width - _width(cell)) for cell in cells]
        pairs = zip(pads, cells, strict=True)
        columns.append([pad + cell if numeric else cell + pad for pad, cell in pairs])
    return "\n".join(("  " + "  ".join(line)).rstrip() for line in zip(*columns, strict=True))
