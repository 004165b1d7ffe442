"""Builds `Rows` from the columns of any source."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pacm.data.columns import Coded, Column, Floats, Origin, to_floats
from pacm.data.groups import Grouper
from pacm.data.missing import codes_by_column
from pacm.data.names import Positions
from pacm.data.options import ReadOptions


@dataclass(slots=True)
class Rows:
    """Raw data as floats, borrowed from the source where possible. NaN is missing.

    Attributes:
        n: The number of rows.
        values: A 2-D array, or one 1-D array for each variable; float64 or float32, any strides.
        positions: Each variable's column in a 2-D `values`; None if they are all, in order.
        group_codes: Each row's index into `group_labels`, or -1.
        group_labels: The groups in order of first appearance.
        categories: For variables that hold ranks, the category of rank 1, 2 and so on.
        ordered_columns: The variables that are ordered categoricals in the source.
        index: The pandas index of the source.
        notes: What the user should be warned of.
    """

    n: int
    values: Floats | list[Floats]
    positions: Positions | None = None
    group_codes: NDArray[np.int64] | None = None
    group_labels: list[Any] = field(default_factory=list)
    categories: dict[str, list[Any]] = field(default_factory=dict)
    ordered_columns: list[str] = field(default_factory=list)
    index: Any = None
    notes: list[str] = field(default_factory=list)

    def columns(self) -> list[Floats]:
        """A view of each variable."""
        if isinstance(self.values, list):
            return self.values
        if self.positions is None:
            return list(self.values.T)
        return [self.values[:, j] for j in self.positions.tolist()]


@dataclass
class Request:
    """What to take from a source. No `variables` means every numeric column."""

    variables: list[str] | None
    group: str | None
    ordered: Collection[str]
    options: ReadOptions
    names: list[Any] | None = None

    def wanted(self) -> list[str]:
        """The distinct columns to read: the variables, then the group."""
        variables = self.variables or []
        extra = self.group is not None and self.group not in variables
        return [*variables, str(self.group)] if extra else variables


@dataclass
class Batch:
    """Some rows of the columns that `Request.wanted` lists, and the labels of all columns."""

    columns: list[Column]
    labels: list[Any]
    origin: Origin
    notes: list[str] = field(default_factory=list)


class Assembler:
    """Cleans the batches of one source, and keeps its groups consistent among them."""

    def __init__(self, request: Request, labels: list[Any]) -> None:
        self._request = request
        self._wanted = request.wanted()
        self._codes = codes_by_column(request.options.na_values, self._wanted, labels)
        self._grouper = None if request.group is None else Grouper(request.group)

    def rows(self, batch: Batch) -> Rows:
        request = self._request
        values: list[Floats] = []
        n = len(batch.columns[0]) if batch.columns else 0
        rows = Rows(n, values, index=batch.origin.index, notes=list(batch.notes))
        ordered, decimal = set(request.ordered), request.options.decimal
        variables = request.variables or []
        for name, column, codes in zip(variables, batch.columns, self._codes, strict=False):
            floats, ranked = to_floats(column, name, codes, batch.origin, decimal, name in ordered)
            values.append(floats)
            if ranked is not None:
                rows.categories[name] = ranked
            if isinstance(column, Coded) and column.ordered:
                rows.ordered_columns.append(name)
        if self._grouper:
            j = self._wanted.index(self._grouper.name)
            self.add_groups(rows, batch.columns[j], batch.origin)
        return rows

    def add_groups(self, rows: Rows, column: Column, origin: Origin) -> None:
        if self._grouper:
            codes = self._codes[self._wanted.index(self._grouper.name)]
            rows.group_codes = self._grouper.code(column, codes, origin, rows.notes)
            rows.group_labels = self._grouper.labels

    def blank_codes(self, rows: Rows) -> None:
        """Applies `na_values` to a borrowed 2-D array, copying only the columns that hold one."""
        before = rows.columns()
        after = [codes.blank(view) for codes, view in zip(self._codes, before, strict=False)]
        if any(new is not old for new, old in zip(after, before, strict=True)):
            rows.values, rows.positions = after, None
