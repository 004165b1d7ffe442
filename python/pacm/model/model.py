"""A parsed model."""

from __future__ import annotations

import os
from typing import Any

import pandas as pd

from pacm import _native
from pacm.errors import ModelError, UnknownVariableError
from pacm.model.table import TEXT_COLUMNS, Layout, ParameterTable
from pacm.model.text import read_model_text

_TABLES_KEPT = 8


class Model:
    """A model in lavaan's syntax, parsed once and fitted any number of times.

    Args:
        text: The model, or the path of a file that holds it.
        encoding: The file's encoding, where it cannot be detected.

    Attributes:
        text: The model's text.
        observed: The columns that it needs.
        latent: Its latent variables.
    """

    def __init__(self, text: str | os.PathLike[str], *, encoding: str | None = None) -> None:
        if not isinstance(text, str | os.PathLike):
            raise ModelError(
                f"A model is text or a path, not {type(text).__name__}. "
                "The model comes first: pacm.fit(model, data)."
            )
        self.text = read_model_text(text, encoding=encoding)
        try:
            self._spec = _native.Spec(self.text)
        except UnicodeEncodeError as error:
            line = self.text.count("\n", 0, error.start) + 1
            raise ModelError(f"line {line}: the text holds an invalid character.") from None
        self.latent, self.observed, self._products = self._spec.variables()
        self._tables: dict[Layout, ParameterTable] = {}

    @classmethod
    def from_lisrel(cls, **matrices: Any) -> Model:
        """The model that LISREL pattern matrices state. Its `text` writes it back."""
        from pacm.model.patterns import lisrel_text

        return cls(lisrel_text(**matrices))

    @classmethod
    def from_ram(cls, a: Any = None, s: Any = None, observed: Any = None, **rest: Any) -> Model:
        """The model that RAM pattern matrices state. Its `text` writes it back."""
        from pacm.model.patterns import ram_text

        return cls(ram_text(a, s, observed, **rest))

    @property
    def parameters(self) -> pd.DataFrame:
        """The parameter table with lavaan's defaults. `line` is 0 for a row that they added."""
        table = self._table(Layout(ordered=self._stated_thresholds()))
        columns = {name: table.text(name) for name in TEXT_COLUMNS}
        rest = {"free": table.columns["free"] >= 0, "value": table.columns["value"]}
        return pd.DataFrame(columns | rest | {"line": table.columns["line"]})

    def _stated_thresholds(self) -> tuple[tuple[str, int], ...]:
        return tuple(dict(sorted(self._spec.thresholds())).items())

    def _table(self, layout: Layout) -> ParameterTable:
        table = self._tables.get(layout)
        if table is None:
            if len(self._tables) >= _TABLES_KEPT:
                self._tables.clear()
            table = self._tables[layout] = ParameterTable(self._spec, layout)
        return table

    def _locate(self, error: UnknownVariableError) -> UnknownVariableError:
        """The same error, with the first missing variable's line and the likeliest name for it."""
        name = error.missing[0]
        hint = _native.suggestion(name, self.latent + error.available)
        if hint == ".":
            for column in error.available:
                if name != column and name in column.replace(":", " ").replace("-", " ").split():
                    hint = f"; did you mean `{column}`, in backquotes?"
                    break
        line = self._spec.line_of(name)
        start = f"line {line}: {name} is neither a construct nor a column" if line else name
        message = f"{start}{'' if line else ' is not a column'}{hint} {error}"
        return UnknownVariableError(message, error.missing, error.available)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.text,)

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return f"<pacm.Model: {len(self.observed)} observed, {len(self.latent)} latent variables>"


def as_model(model: str | os.PathLike[str] | Model) -> Model:
    return model if isinstance(model, Model) else Model(model)
