"""The exceptions and the warning that pacm raises."""

from __future__ import annotations

import re
from collections.abc import Sequence

_LONG_WORD = re.compile(r"(?<!\S)(\S{300})\S{4,}")


class PacmError(Exception):
    """Base of every error that pacm raises."""

    def __str__(self) -> str:
        # A file that is not a model can yield one endless name, which would bury the message.
        return _LONG_WORD.sub(r"\1...", super().__str__())


class ModelError(PacmError, ValueError):
    """The model text or an option is wrong, or the method cannot estimate it."""


class DataError(PacmError, ValueError):
    """The rows, the matrix or a file cannot be used."""


class IdentificationError(PacmError, ValueError):
    """The data cannot determine some parameters."""


class UnknownVariableError(ModelError, DataError):
    """The model names variables that the data lack; either may be at fault."""

    def __init__(
        self, message: str, missing: Sequence[str] = (), available: Sequence[str] = ()
    ) -> None:
        super().__init__(message)
        self.missing = list(missing)
        self.available = list(available)


class PacmWarning(UserWarning):
    """A result was returned, but is doubtful."""
