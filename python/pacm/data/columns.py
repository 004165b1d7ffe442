"""Turns one column of any type into floats, or says which cell prevents it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pacm.data.cells import LOGICAL, Notation, infer_notation, is_missing, is_number, plain
from pacm.data.decoding import repair
from pacm.data.missing import Codes
from pacm.errors import DataError

Floats = NDArray[Any]
FLOAT_TYPES = (np.dtype(np.float64), np.dtype(np.float32))


@dataclass
class Coded:
    """A categorical column: `codes` index `levels`, and -1 is missing."""

    codes: NDArray[Any]
    levels: list[Any]
    ordered: bool = False

    def __len__(self) -> int:
        return len(self.codes)


# What every source reduces its columns to. The array may be masked, and of any dtype.
Column = NDArray[Any] | Coded


@dataclass
class Origin:
    """Where columns came from, for messages and for reading their text."""

    file: str | None = None
    rows: Sequence[int] | None = None
    index: Any = None
    notation: Notation | None = None

    def cell(self, row: int, name: str) -> str:
        place = f"Row {row + 1 if self.rows is None else self.rows[row]}"
        if self.index is not None:
            place += f" (index {self.index[row : row + 1].tolist()[0]!r})"
        return f"{place}, column {name!r}" + (f" of {self.file}" if self.file else "")


def viewable(array: NDArray[Any]) -> bool:
    """Whether the native core can read `array` where it lies."""
    return array.dtype in FLOAT_TYPES and array.flags.aligned


def encode(column: Column, name: str) -> Coded:
    """A column as its distinct values in order of appearance, so that each is judged once."""
    if isinstance(column, Coded):
        return column
    import pandas as pd

    values = np.asarray(column)
    if values.dtype.kind not in "biuf":
        values = values.astype("U" if values.dtype.kind in "Mm" else object).astype(
            object, copy=False
        )
    elif not values.dtype.isnative or values.dtype == np.float16:
        values = values.astype(np.float64 if values.dtype.kind == "f" else np.int64)
    if values.dtype == object:
        # pandas' table of strings cannot tell apart those that hold undecoded bytes or a NUL.
        seen: dict[Any, int] = {}
        try:
            codes = np.array([seen.setdefault(v, len(seen)) for v in values.tolist()], np.intp)
        except TypeError:
            raise DataError(f"Column {name!r} holds lists or other nested values.") from None
        levels = [None if v is pd.NA or v is pd.NaT or v != v else v for v in seen]
    else:
        codes, distinct = pd.factorize(values)
        levels = distinct.tolist()
    if isinstance(column, np.ma.MaskedArray):
        codes[np.ma.getmaskarray(column)] = -1
    return Coded(codes, levels)


def to_floats(
    column: Column, name: str, codes: Codes, origin: Origin, decimal: str | None, ordinal: bool
) -> tuple[Floats, list[Any] | None]:
    """The column's numbers, and its categories if the numbers are their ranks from 1."""
    if not isinstance(column, Coded):
        if column.dtype.kind in "biuf":
            return codes.blank(_from_numbers(column)), None
        if column.dtype.kind in "Mmc":
            what = "complex numbers" if column.dtype.kind == "c" else "dates or times"
            raise DataError(f"Column {name!r} holds {what}. Convert it to real numbers.")
    coded = encode(column, name)
    levels = [v.decode("utf-8", "replace") if isinstance(v, bytes) else v for v in coded.levels]
    notation = origin.notation or infer_notation((v for v in levels if isinstance(v, str)), decimal)
    numbers = [_number(level, notation, codes) for level in levels]
    if coded.ordered:
        kept = [number for number in numbers if number is None or not math.isnan(number)]
        if not _increasing(kept):
            return _ranks(coded, [x is None or not math.isnan(x) for x in numbers])
    if None in numbers:
        numbers = _logical(levels, numbers)
        unread = np.array([*(number is None for number in numbers), False])[coded.codes]
        if unread.any():
            row = int(unread.argmax())
            words = not any(x is not None and not math.isnan(x) for x in numbers)
            raise _not_a_number(origin.cell(row, name), levels[coded.codes[row]], words, ordinal)
    return np.array([*numbers, None], np.float64)[coded.codes], None


def _from_numbers(column: NDArray[Any]) -> Floats:
    values = np.asarray(column)
    if not viewable(values):
        values = values.astype(np.float64)
    if isinstance(column, np.ma.MaskedArray) and np.ma.getmask(column).any():
        values = values.copy()
        values[np.ma.getmaskarray(column)] = np.nan
    return values


def _number(value: object, notation: Notation, codes: Codes) -> float | None:
    """NaN for a missing value, and None for one that is not a number."""
    number = None
    if isinstance(value, str):
        if is_missing(value) or codes.covers(value):
            return math.nan
        number = notation.number(value)
    elif value is None:
        return math.nan
    elif isinstance(value, Real | Decimal | np.bool_):
        try:
            number = float(value)
        except OverflowError:
            number = math.inf
    return math.nan if number in codes.numbers else number


def _increasing(numbers: list[float | None]) -> bool:
    known = [number for number in numbers if number is not None]
    return len(known) == len(numbers) and all(a < b for a, b in pairwise(known))


def _ranks(coded: Coded, kept: list[bool]) -> tuple[Floats, list[Any]]:
    ranks = np.append(np.where(kept, np.cumsum(kept), np.nan), np.nan)
    return ranks[coded.codes], [v for v, keep in zip(coded.levels, kept, strict=True) if keep]


def _logical(levels: list[Any], numbers: list[float | None]) -> list[float | None]:
    """Reads TRUE and FALSE as 1 and 0, unless they stray among other numbers."""
    if any(x is not None and x not in (0, 1) and not math.isnan(x) for x in numbers):
        return numbers
    return [
        LOGICAL.get(plain(level).lower()) if x is None and isinstance(level, str) else x
        for level, x in zip(levels, numbers, strict=True)
    ]


def _not_a_number(cell: str, value: object, words: bool, ordinal: bool) -> DataError:
    if not isinstance(value, str):
        return DataError(f"{cell} holds {str(value)[:60]}, which is not a number.")
    shown = repr(repair(value).strip()[:60])
    if is_number(value):
        return DataError(
            f"{cell} holds {shown}, whose decimal mark is ambiguous or differs from that of other "
            'cells. Correct it, or state the mark with decimal="," or decimal=".".'
        )
    if words and ordinal:
        return DataError(
            f"{cell} holds {shown}, and the order of the column's categories is unknown. "
            "Make it an ordered categorical, or use numeric codes."
        )
    if words:
        return DataError(
            f"{cell} holds {shown}, which is not a number. Recode a column of text as numbers "
            "or dummy variables, make it an ordered categorical, or use it as the group."
        )
    return DataError(
        f"{cell} holds {shown}, which is not a number. Correct it, remove the row if it is a "
        f"heading or a total, or declare it missing with na_values={shown}."
    )
