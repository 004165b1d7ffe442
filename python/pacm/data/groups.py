"""Numbers the groups of a multi-group model."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pacm.data.cells import Notation, is_missing
from pacm.data.columns import Column, Origin, encode
from pacm.data.decoding import guess_note, is_undecoded, repair
from pacm.data.missing import Codes
from pacm.data.names import fold, tidy


class Grouper:
    """Codes groups in order of first appearance, consistently over any number of chunks."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._codes: dict[Any, int] = {}
        self._spellings: dict[str, str] = {}

    @property
    def labels(self) -> list[Any]:
        return list(self._codes)

    def code(
        self, column: Column, missing: Codes, origin: Origin, notes: list[str]
    ) -> NDArray[np.int64]:
        import pandas as pd

        coded = encode(column, self.name)
        # The extra last entry is where the code -1 lands.
        recode = np.full(len(coded.levels) + 1, -1, np.int64)
        for level in pd.unique(coded.codes).tolist():
            value = coded.levels[level] if level >= 0 else None
            label = None if missing.covers(value) else self._label(value, origin, notes)
            if label is not None and not missing.covers(label):
                recode[level] = self._codes.setdefault(label, len(self._codes))
        codes: NDArray[np.int64] = recode[coded.codes]
        return codes

    def _label(self, value: Any, origin: Origin, notes: list[str]) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, bytes):
            value = value.decode("utf-8", "surrogateescape")
        if isinstance(value, str):
            if is_undecoded(value):
                notes.append(guess_note(origin.file or "The group column", repair(value)))
            value = tidy(repair(value))
            # In memory "NA" is a label like any other; a text file has no other way to say missing.
            if not value or (origin.notation and is_missing(value)):
                return None
            number = _code_number(value, origin.notation)
            if number is not None:
                return number
            first = self._spellings.setdefault(fold(value).rstrip(".,;"), value)
            if first != value and value not in self._codes:
                notes.append(
                    f"The groups {first!r} and {value!r} in column {self.name!r} are spelled "
                    "almost alike, and are kept apart."
                )
        elif origin.file and isinstance(value, float) and value.is_integer():
            return int(value)
        return value


def _code_number(text: str, notation: Notation | None) -> float | None:
    """The number that a label in a text file stands for, if any."""
    number = notation.number(text) if notation else None
    if number is None or not abs(number) < 2**53:
        return None
    return int(number) if number.is_integer() else number
