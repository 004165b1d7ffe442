"""What every matrix form can do."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pacm.errors import ModelError, PacmWarning
from pacm.model.entries import Entry
from pacm.model.model import Model
from pacm.model.writing import Structure, write
from pacm.results.forms.system import PathSystem, Slots
from pacm.results.state import Floats
from pacm.results.tables import square

# A matrix's slots, with the labels of its rows and its columns.
Block = tuple[Slots, list[str], list[str]]

_CELLS_SHOWN = 400


class Form(Mapping[str, pd.DataFrame]):
    """A read-only mapping from matrix name to labelled table; `form.B` is `form["B"]`.

    An arrow runs from its column to its row. Intercepts and means are tables of one column.

    Attributes:
        name: The form, as `Fit.matrices` takes it.
        formula: Its covariance structure, as text.
    """

    name: ClassVar[str]
    formula: ClassVar[str]

    def __init__(self, system: PathSystem) -> None:
        self._system = system
        self._blocks = self._lay_out(system)
        self._matrices = self._filled(system.values)

    @abstractmethod
    def _lay_out(self, system: PathSystem) -> dict[str, Block]:
        """Places every parameter."""

    @abstractmethod
    def _covariance(self, m: dict[str, Floats]) -> Floats:
        """The form's own formula, over the variables of `_order`."""

    @abstractmethod
    def _mean(self, m: dict[str, Floats]) -> Floats:
        """The implied means, as a column over the variables of `_order`."""

    def _order(self) -> list[str]:
        return self._system.names[: self._system.observed]

    def _filled(self, cells: Any) -> dict[str, pd.DataFrame]:
        return {
            name: pd.DataFrame(cells[slots], pd.Index(rows), pd.Index(columns), cells.dtype)
            for name, (slots, rows, columns) in self._blocks.items()
        }

    def _arrays(self) -> dict[str, Floats]:
        return {name: matrix.to_numpy(np.float64) for name, matrix in self.items()}

    def implied(self) -> pd.DataFrame:
        """The covariances by this form's formula, in the order of `Fit.implied`."""
        observed = self._system.modelled
        return square(self._covariance(self._arrays()), self._order()).loc[observed, observed]

    def implied_mean(self) -> pd.Series[float]:
        """The observed variables' means by this form's formula."""
        if self._system.intercepts is None:
            raise ModelError('The model has no means. Fit with method="ml", meanstructure=True.')
        means = pd.Series(self._mean(self._arrays())[:, 0], index=self._order(), name="mean")
        return means.loc[self._system.modelled]

    def pattern(self) -> dict[str, pd.DataFrame]:
        """The same matrices as patterns: a number is fixed, "*" is free, other text is a label."""
        return self._filled(self._entries())

    def to_model(self) -> Model:
        """The model of this group, with every parameter spelled out and none left to a default."""
        system, entries = self._system, self._entries()
        names, p = system.names, system.observed

        def present(slots: Slots) -> dict[tuple[str, str], Entry]:
            return {(names[i], names[j]): entries[slots[i, j]] for i, j in np.argwhere(slots)}

        arrows, covariances = present(system.arrows), present(system.covariances)
        structure = Structure(names[:p], names[p:], arrows, covariances)
        structure.loadings = system.loadings & set(arrows)
        if system.intercepts is not None:
            structure.intercepts = dict(zip(names, entries[system.intercepts], strict=True))
        return Model(write(structure))

    def _entries(self) -> Any:
        if self._system.entries is None:
            raise ModelError(
                "A PLS fit, or one with instruments=, has no pattern: it does not state all its "
                'residual covariances. Fit with method="ml" or "wpacm".'
            )
        if self._system.constrained:
            message = (
                "A pattern holds fixed values and equal labels only, so the model's other "
                "constraints and bounds were left out."
            )
            warnings.warn(message, PacmWarning, stacklevel=3)
        return np.array(self._system.entries, dtype=object)

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self._matrices:
            raise KeyError(self._lacks(name))
        return self._matrices[name]

    def __getattr__(self, name: str) -> pd.DataFrame:
        # Unpickling asks for private attributes before there are any.
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._matrices:
            raise AttributeError(self._lacks(name))
        return self._matrices[name]

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):
            raise AttributeError("A form is read-only. dict(form) gives a mapping to change.")
        super().__setattr__(name, value)

    def _lacks(self, name: object) -> str:
        return f"The {self.name} form has no matrix {name!r}. It has {', '.join(self)}."

    def __iter__(self) -> Iterator[str]:
        return iter(self._matrices)

    def __len__(self) -> int:
        return len(self._matrices)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Form):
            return NotImplemented
        return list(self) == list(other) and all(self[name].equals(other[name]) for name in self)

    def __repr__(self) -> str:
        parts = [f"{self.name} form: {self.formula}"]
        for name, matrix in self.items():
            part = f"{name} ({matrix.shape[0]:,} x {matrix.shape[1]:,})"
            if 0 < matrix.size <= _CELLS_SHOWN:
                part += "\n" + matrix.to_string(float_format=lambda x: f"{x:.3f}" if x else ".")
            parts.append(part)
        return "\n\n".join(parts)


def solve(matrix: Floats, right: Floats) -> Floats:
    """The inverse of a matrix of paths, times `right`."""
    try:
        return np.asarray(np.linalg.solve(matrix, right), dtype=np.float64)
    except np.linalg.LinAlgError:
        raise ModelError(
            "A feedback loop has a gain of exactly 1, so the model implies no covariances."
        ) from None


def total_effects(paths: Floats, right: Floats) -> Floats:
    """(I - paths)^-1 right."""
    return solve(np.eye(len(paths)) - paths, right)
