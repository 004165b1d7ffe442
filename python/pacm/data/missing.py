"""The values that the user declares missing."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pacm.data.cells import Notation
from pacm.data.names import fold, some
from pacm.errors import DataError


@dataclass(frozen=True)
class Codes:
    """The missing-value codes of one column. -99 and "-99" are the same code."""

    numbers: tuple[float, ...] = ()
    texts: frozenset[str] = frozenset()

    def covers(self, value: object) -> bool:
        if isinstance(value, str):
            return bool(self.texts) and fold(value) in self.texts
        return isinstance(value, Real) and value in self.numbers

    def find(self, values: NDArray[Any]) -> NDArray[np.bool_]:
        """Where an array of floats holds a code, compared at the array's own precision."""
        with np.errstate(over="ignore"):
            return np.isin(values, np.array(self.numbers).astype(values.dtype))

    def blank(self, values: NDArray[Any]) -> NDArray[Any]:
        """`values` with NaN for the codes; the same array if it holds none."""
        if not self.numbers:
            return values
        hits = self.find(values)
        if hits.any():
            values = values.copy()
            values[hits] = np.nan
        return values


NO_CODES = Codes()


def parse_codes(values: Any) -> Codes:
    if values is None:
        return NO_CODES
    if isinstance(values, Mapping):
        raise DataError("Here na_values must be a value or a list, not a mapping by column.")
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        values = [values]
    numbers, texts = [], set()
    for value in values:
        if isinstance(value, str):
            texts.add(fold(value))
            number = Notation().number(value)
            if number is not None:
                numbers.append(number)
        elif isinstance(value, Real):
            numbers.append(float(value))
        elif value is not None:
            raise DataError(f"na_values must hold numbers or text, not {value!r}.")
    return Codes(tuple(numbers), frozenset(texts))


def codes_by_column(na_values: Any, wanted: list[str], labels: list[Any]) -> list[Codes]:
    """The codes of each wanted column. A key that names no column at all is a slip."""
    if not isinstance(na_values, Mapping):
        return [parse_codes(na_values)] * len(wanted)
    known = set(map(fold, labels))
    unknown = [key for key in na_values if fold(key) not in known]
    if unknown:
        raise DataError(f"na_values names {some(unknown)}, but the data have no such column.")
    exact = {str(key): parse_codes(values) for key, values in na_values.items()}
    # A key spelled just like another column belongs to that column alone.
    spelled = set(map(str, labels))
    loose = {fold(key): codes for key, codes in exact.items() if key not in spelled}
    folded = {fold(key): codes for key, codes in exact.items()}
    return [
        exact.get(name) or (loose if name in spelled else folded).get(fold(name), NO_CODES)
        for name in wanted
    ]
