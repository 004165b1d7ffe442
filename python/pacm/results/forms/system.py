"""One group of a fit as arrows, covariances and intercepts, from which every form is cut."""

from __future__ import annotations

import os
import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, SupportsIndex

import numpy as np
from numpy.typing import NDArray

from pacm.errors import DataError
from pacm.model.entries import FREE, Entry, unused_name
from pacm.results.forms.composites import composite_matrices
from pacm.results.state import Floats, State

# A matrix is held as positions in a list of numbers, so one layout serves estimates and patterns.
Slots = NDArray[np.int32]
Positions = NDArray[np.intp]
ZERO, ONE, MINUS_ONE = range(3)
_CONSTANTS = [0.0, 1.0, -1.0]

# A form's matrices and the work of its formula come to about this many squares of doubles.
_SQUARES = 8
_DEFAULT_GIGABYTES = 4.0
_NOT_CODE = re.compile(r"`[^`\n]*`|[#!].*")
_CONSTRAINT = re.compile(r"==|<(?!~)|>|\b(?:lower|upper)\s*\(")


@dataclass(slots=True)
class PathSystem:
    """The equations v = intercepts + arrows v + r, where r has the matrix `covariances`.

    Attributes:
        names: The observed variables, then the latent ones.
        observed: How many are observed.
        values: The number in each slot.
        entries: Each slot as a pattern states it; None if the fit is no full model.
        regressed: Which variables are the outcome of a regression.
        loadings: The outcome and the cause of each arrow that was stated with `=~`.
        constrained: Whether the model has constraints that a pattern cannot hold.
        outside: Instruments that the model says nothing of.
    """

    names: list[str]
    observed: int
    arrows: Slots
    covariances: Slots
    intercepts: Slots | None
    values: Floats
    entries: list[Entry] | None
    regressed: NDArray[np.bool_]
    loadings: set[tuple[str, str]] = field(default_factory=set)
    constrained: bool = False
    outside: tuple[str, ...] = ()
    _taken: set[str] = field(default_factory=set)

    @property
    def caused(self) -> NDArray[np.bool_]:
        return np.asarray(self.arrows.any(axis=1))

    @property
    def manifest(self) -> NDArray[np.bool_]:
        return np.arange(len(self.names)) < self.observed

    @property
    def modelled(self) -> list[str]:
        """The observed variables whose moments the model implies."""
        return [name for name in self.names[: self.observed] if name not in self.outside]

    def named(self, variables: Positions) -> list[str]:
        return [self.names[v] for v in variables]

    def invent(self, prefix: str, variable: SupportsIndex) -> str:
        """A name for a dummy or a residual of `variable` that nothing else has."""
        self._taken = self._taken or set(self.names)
        return unused_name(f"{prefix}_{self.names[variable]}", self._taken)


def unit(rows: Positions, columns: Positions) -> Slots:
    """One where a row and a column are the same variable, and zero elsewhere."""
    return np.where(rows[:, None] == columns, ONE, ZERO).astype(np.int32)


def path_system(state: State, group: int) -> PathSystem:
    table = state.problem.table
    count = len(table.names)
    _check_size(count)
    rows = np.flatnonzero(table.columns["group"] == group)
    lhs, rhs, values = table.columns["lhs"][rows], table.columns["rhs"][rows], state.values[rows]
    op = np.asarray(table.text("op"), dtype=object)[rows]
    regressed = np.isin(np.arange(count), lhs[op == "~"])
    start = table.names, table.native.observed
    if table.layout.family == "pls":
        matrices = np.stack(composite_matrices(state, group, lhs, op, rhs, values))
        present, slots = matrices != 0, np.zeros(matrices.shape, np.int32)
        slots[present] = len(_CONSTANTS) + np.arange(present.sum())
        numbers = np.concatenate([_CONSTANTS, matrices[present]])
        return PathSystem(*start, slots[0], slots[1], None, numbers, None, regressed)

    stated = np.where(table.columns["fixed"], table.columns["value"], np.nan)[rows]
    slots = np.where(stated == 0, ZERO, len(_CONSTANTS) + np.arange(len(rows))).astype(np.int32)
    arrows, covariances = np.zeros((2, count, count), np.int32)
    for matrix, symbol, row, column in (
        (arrows, "=~", rhs, lhs),
        (arrows, "~", lhs, rhs),
        (arrows, "<~", lhs, rhs),
        (covariances, "~~", lhs, rhs),
        (covariances, "~~", rhs, lhs),
    ):
        chosen = op == symbol
        matrix[row[chosen], column[chosen]] = slots[chosen]
    intercepts = None
    if table.native.has_means:
        intercepts = np.zeros(count, np.int32)
        intercepts[lhs[op == "~1"]] = slots[op == "~1"]
    labels = np.asarray(table.text("label"), dtype=object)[rows].tolist()
    entries = [
        *_CONSTANTS,
        *_entries(stated.tolist(), table.columns["free"][rows].tolist(), labels),
    ]
    names, stateable = table.names, None if state.problem.options.instruments else entries
    loadings = {(names[i], names[j]) for i, j in np.column_stack([rhs, lhs])[op == "=~"]}
    constrained = bool(_CONSTRAINT.search(_NOT_CODE.sub("", state.problem.model.text)))
    numbers = np.concatenate([_CONSTANTS, values])
    return PathSystem(
        *start,
        arrows,
        covariances,
        intercepts,
        numbers,
        stateable,
        regressed,
        loadings,
        constrained,
        tuple(table.layout.extra),
    )


def _entries(stated: list[float], free: list[int], labels: list[Any]) -> list[Entry]:
    """Each row as a fixed value, a label or free. Sample moments held fixed count as free."""
    # A label with a tilde points at another statement, and means nothing in a pattern.
    names = {at: name for at, name in zip(free, labels, strict=True) if name and "~" not in name}
    taken = set(labels)
    for at, uses in Counter(free).items():
        if uses > 1 and at not in names:
            names[at] = unused_name(f"p{at + 1}", taken)
    names.pop(-1, None)
    return [
        value if value == value else names.get(at, FREE)
        for value, at in zip(stated, free, strict=True)
    ]


def _check_size(count: int) -> None:
    try:
        limit = float(os.environ.get("PACM_MATRIX_LIMIT_GB", _DEFAULT_GIGABYTES))
    except ValueError:
        limit = _DEFAULT_GIGABYTES
    gigabytes = _SQUARES * 8e-9 * count**2
    if gigabytes > limit:
        raise DataError(
            f"The dense matrices of {count:,} variables would take about {gigabytes:.2g} GB of "
            f"memory, past the limit of {limit:g} GB (the environment variable "
            "PACM_MATRIX_LIMIT_GB sets it). fit.estimates holds the same numbers as a long table."
        )
