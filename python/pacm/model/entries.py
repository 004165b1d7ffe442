"""Reads pattern matrices, whose entries are fixed, free or labelled."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pacm import _native
from pacm.data.names import some
from pacm.errors import ModelError

# A fixed value, a label or FREE.
Entry = float | str
FREE = "*"


def unused_name(name: str, taken: set[str]) -> str:
    """`name`, lengthened until it is not in `taken`, which it then joins."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def name_list(what: str, names: Any) -> list[str]:
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise ModelError(f"{what} must be a list of names, not {names!r}.")
    listed = [str(name) for name in names]
    if repeated := [name for name, uses in Counter(listed).items() if uses > 1]:
        raise ModelError(f"{what} must be distinct, but hold {some(repeated)} more than once.")
    return listed


def known_keywords(given: Mapping[str, Any], known: Collection[str]) -> dict[str, Any]:
    """The arguments that are not None, under their spelling in `known`; letter case is free."""
    spelling, found = {name.lower(): name for name in known}, {}
    for key, value in given.items():
        if key.lower() not in spelling:
            hint = _native.suggestion(key, list(known))
            raise ModelError(f"There is no matrix {key}{hint} The keywords are {', '.join(known)}.")
        if value is not None:
            if spelling[key.lower()] in found:
                raise ModelError(f"{spelling[key.lower()]} is given twice.")
            found[spelling[key.lower()]] = value
    return found


@dataclass(slots=True)
class Pattern:
    """A matrix of entries. An axis has no labels until `align` settles them."""

    name: str
    cells: NDArray[np.object_]
    labels: list[list[str] | None]

    @property
    def rows(self) -> list[str]:
        return self.labels[0] or []

    @property
    def columns(self) -> list[str]:
        return self.labels[1] or []

    def cell_name(self, i: int, j: int) -> str:
        return f"{self.name}[{self.rows[i]}, {self.columns[j]}]"

    def present(self) -> Iterator[tuple[str, str, Entry]]:
        """The row, column and entry of each cell that is not fixed at zero."""
        for i, j in np.argwhere(self.cells != 0):
            yield self.rows[i], self.columns[j], self.cells[i, j]

    def require_symmetry(self) -> None:
        for i, j in np.argwhere(self.cells != self.cells.T):
            a, b = self.cells[i, j], self.cells[j, i]
            if isinstance(a, str) or isinstance(b, str) or not math.isclose(a, b, rel_tol=1e-10):
                raise ModelError(
                    f"{self.name} must be symmetric, but {self.cell_name(i, j)} is {a!r} and "
                    f"{self.cell_name(j, i)} is {b!r}. Give both triangles."
                )


def read_pattern(name: str, given: Any, kind: str = "full") -> Pattern:
    """Reads a "full" or "symmetric" matrix, or a "vector". A flat list may be a diagonal."""
    if isinstance(given, Mapping) and kind != "full":
        given = pd.Series(given, dtype=object)
    axes = given.axes if isinstance(given, pd.DataFrame | pd.Series) else []
    labels = [
        # pandas numbers an axis that it was given no labels for.
        None if list(axis) == list(range(len(axis))) else name_list(f"The labels of {name}", axis)
        for axis in axes
    ] + [None] * (2 - len(axes))
    try:
        raw = np.array(given, dtype=object)
    except ValueError:
        raw = np.array(None)
    if raw.ndim != 2 and (raw.ndim != 1 or kind == "full"):
        raise ModelError(f"{name} must be a table, or a list of rows of one length.")
    cells: Any = np.full(raw.shape, 0.0, dtype=object)
    # Nearly all of a large pattern is zeros, which need no reading.
    stated = [type(value) not in (float, int) or value != 0 for value in raw.flat]
    for at in map(tuple, np.argwhere(np.reshape(stated, raw.shape))):
        cells[at] = _entry(raw[at], name, at)
    if kind == "vector":
        if cells.ndim == 2 and cells.shape[1] != 1 and cells.shape[0] == 1:
            cells, labels = cells.T, labels[::-1]
        if cells.ndim == 2 and cells.shape[1] != 1:
            raise ModelError(f"{name} must be one column, not {_shape(cells)}.")
        return Pattern(name, cells.reshape(-1, 1), [labels[0], ["1"]])
    if cells.ndim == 1:
        return Pattern(name, diagonal(cells.tolist()), [labels[0], labels[0]])
    if kind == "symmetric":
        require_square(name, cells)
    return Pattern(name, cells, labels)


def diagonal(entries: list[Entry]) -> NDArray[np.object_]:
    cells = np.full((len(entries), len(entries)), 0.0, dtype=object)
    np.fill_diagonal(cells, np.array(entries, dtype=object))
    return cells


def require_square(name: str, cells: NDArray[np.object_]) -> None:
    if cells.shape[0] != cells.shape[1]:
        raise ModelError(f"{name} must be square, not {_shape(cells)}.")


def _shape(cells: NDArray[np.object_]) -> str:
    return f"{cells.shape[0]} by {cells.shape[1]}"


def _entry(value: Any, name: str, at: tuple[int, ...]) -> Entry:
    if isinstance(value, str) and value.strip():
        # One label in an array or a file turns all its numbers into text.
        try:
            value = float(value)
        except ValueError:
            return FREE if value.strip() == "NA" else str(value.strip())
    if value is None or value is pd.NA:
        return FREE
    if isinstance(value, Real) and not isinstance(value, bool) and not math.isinf(value):
        return FREE if math.isnan(value) else float(value)
    place = ", column ".join(str(index + 1) for index in at)
    raise ModelError(
        f"{name} holds {value!r} in row {place}. An entry is a finite number (fixed), "
        'NaN, None or "*" (free), or a label.'
    )


def align(
    sides: Iterable[tuple[Pattern, int]], names: list[str] | None, prefix: str, what: str
) -> list[str]:
    """The variables that some axes share (0 is the rows), after putting each axis in their order.

    They are `names`, or else the first labels found, or else `prefix` numbered.
    """
    sides, source = list(sides), what

    def describe(pattern: Pattern, axis: int) -> str:
        return f"the {('rows', 'columns')[axis]} of {pattern.name}"

    if names is None and sides:
        pattern, axis = next((side for side in sides if side[0].labels[side[1]]), sides[0])
        numbered = [f"{prefix}{at + 1}" for at in range(pattern.cells.shape[axis])]
        names, source = pattern.labels[axis] or numbered, describe(pattern, axis)
    names = names or []
    for pattern, axis in sides:
        own, size = pattern.labels[axis], pattern.cells.shape[axis]
        if size != len(names):
            raise ModelError(
                f"The shapes do not match: {describe(pattern, axis)} number {size}, "
                f"but {source} number {len(names)}."
            )
        if own is not None and own != names:
            if odd := sorted(set(own) ^ set(names)):
                raise ModelError(
                    f"The labels do not match: {describe(pattern, axis)} and {source} must be "
                    f"the same variables, but only one has {some(odd)}."
                )
            position = {name: at for at, name in enumerate(own)}
            pattern.cells = pattern.cells.take([position[name] for name in names], axis)
        pattern.labels[axis] = names
    return names
