"""Structural equation modelling with a Rust core: PACM, ML, PLS and equation systems."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from pacm.errors import DataError, IdentificationError, ModelError, PacmError, PacmWarning

if TYPE_CHECKING:
    from pacm import datasets
    from pacm._native import VERSION as __version__
    from pacm.data.moments import Moments
    from pacm.estimators.cosan import Cosan
    from pacm.estimators.design import design_matrix
    from pacm.estimators.fitting import fit
    from pacm.estimators.invariance import invariance
    from pacm.estimators.simulation import simulate
    from pacm.model.identification import identify
    from pacm.model.model import Model
    from pacm.results.comparison import compare
    from pacm.results.fit import Fit
    from pacm.results.storage import load

# Each name's module is imported on first use, since most of them bring in pandas.
_HOMES = {
    "Cosan": "estimators.cosan",
    "Fit": "results.fit",
    "Model": "model.model",
    "Moments": "data.moments",
    "compare": "results.comparison",
    "design_matrix": "estimators.design",
    "fit": "estimators.fitting",
    "identify": "model.identification",
    "invariance": "estimators.invariance",
    "load": "results.storage",
    "simulate": "estimators.simulation",
}

__all__ = [
    "Cosan",
    "DataError",
    "Fit",
    "IdentificationError",
    "Model",
    "ModelError",
    "Moments",
    "PacmError",
    "PacmWarning",
    "__version__",
    "compare",
    "datasets",
    "design_matrix",
    "fit",
    "identify",
    "invariance",
    "load",
    "simulate",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "datasets":
            return importlib.import_module("pacm.datasets")
        if name == "__version__":
            return importlib.import_module("pacm._native").VERSION
        if name not in _HOMES:
            raise AttributeError(f"module 'pacm' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"pacm.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return list(__all__)
