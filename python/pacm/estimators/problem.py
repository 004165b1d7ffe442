"""Everything about a fit but its data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pacm import _native
from pacm.data.prepare import restore
from pacm.estimators.options import Options
from pacm.model.model import Model
from pacm.model.table import Layout, ParameterTable


@dataclass(slots=True)
class Problem:
    """A model with its options settled.

    Attributes:
        levels: The values that each ordered variable takes, in increasing order.
        labels: The groups' values in the data; empty if there are no groups.
        categories: For variables read as ranks, the category of each rank.
    """

    model: Model
    options: Options
    layout: Layout
    levels: dict[str, list[float]]
    labels: list[Any]
    categories: dict[str, list[Any]]

    @property
    def table(self) -> ParameterTable:
        return self.model._table(self.layout)

    def solve(self, sources: list[Any]) -> _native.Fitted:
        table = self.table
        levels = [self.levels.get(name, []) for name in table.observed] if self.levels else []
        labels = [str(label) for label in self.labels]
        return _native.Fitted(table.native, sources, self.options, levels, labels)

    def restore(self, exported: list[dict[str, Any]]) -> list[Any]:
        return [restore(plain, self.table.observed) for plain in exported]
