"""The parameter table, as Python reads it."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pacm import _native

TEXT_COLUMNS = ("lhs", "op", "rhs", "label")
# Arrow strings in pandas 3, objects in pandas 2.
_TEXT = pd.Series([""]).dtype


class Layout(NamedTuple):
    """The options that decide which parameters a model has."""

    family: str = "ml"
    groups: int = 1
    std_lv: bool = False
    standardized: bool = False
    orthogonal: bool = False
    meanstructure: bool = False
    fixed_x: bool = True
    growth: bool = False
    group_equal: tuple[str, ...] = ()
    group_partial: tuple[str, ...] = ()
    ordered: tuple[tuple[str, int], ...] = ()
    extra: tuple[str, ...] = ()


class ParameterTable:
    """One row for each parameter of each group, then one for each definition."""

    def __init__(self, spec: _native.Spec, layout: Layout) -> None:
        self.layout = layout
        self.native = spec.table(layout)

    @cached_property
    def names(self) -> list[str]:
        """The observed variables, then the latent ones."""
        return self.native.names

    @property
    def observed(self) -> list[str]:
        return self.names[: self.native.observed]

    @property
    def latent(self) -> list[str]:
        return self.names[self.native.observed :]

    @cached_property
    def columns(self) -> dict[str, Any]:
        """Arrays over the rows: `group` and `free` (-1 for none), `fixed`, `value` and `line`."""
        return self.native.columns()

    @cached_property
    def _text(self) -> dict[str, Any]:
        words = self.names + self.columns["words"]
        objects = isinstance(_TEXT, np.dtype)
        array: Any = np.array(words, dtype=object) if objects else pd.array(words, dtype=_TEXT)
        return {name: array.take(self.columns[name]) for name in TEXT_COLUMNS}

    def text(self, name: str) -> Any:
        """One of the text columns, as an array that the caller may keep."""
        return self._text[name].copy()

    def keys(self, labels: list[Any]) -> dict[str, Any]:
        """The columns that identify each row. `labels` are the groups' values in the data."""
        groups: NDArray[np.object_] = np.empty(self.layout.groups + 1, dtype=object)
        for index, label in enumerate(labels):
            groups[index] = label
        keys = {name: self.text(name) for name in ("lhs", "op", "rhs")}
        # A Series keeps pandas from turning the labels into strings.
        column = groups[self.columns["group"]]
        return keys | {"group": pd.Series(column, dtype=object, copy=False) if labels else column}

    def row_names(self, labels: list[Any]) -> list[str]:
        """A name for each row, such as "f =~ x2", with its group if there are several."""
        sides = zip(*(self._text[name].tolist() for name in ("lhs", "op", "rhs")), strict=True)
        names = [lhs if op == ":=" else f"{lhs} {op} {rhs}".rstrip() for lhs, op, rhs in sides]
        groups = self.columns["group"].tolist()
        return [
            f"{name} [{labels[group]}]" if labels and group >= 0 else name
            for name, group in zip(names, groups, strict=True)
        ]
