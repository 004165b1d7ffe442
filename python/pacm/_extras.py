"""Optional dependencies, imported on first use."""

from __future__ import annotations

import importlib
from typing import Any

from pacm.errors import PacmError


class MissingExtraError(PacmError, ImportError):
    """A feature needs a package that an extra installs."""


def require(module: str, extra: str, purpose: str) -> Any:
    """Imports `module`, or says which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the package {module.partition('.')[0]}. "
            f"Install the extra pacm[{extra}], or pacm[all] for everything: "
            f'pip install ".[{extra}]" '
            "in a clone of pacm."
        ) from error
