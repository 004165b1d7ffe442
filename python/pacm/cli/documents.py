"""Results as strict JSON, in which a number that is missing or infinite is null."""

from __future__ import annotations

import json
import math
from contextlib import suppress
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

import pacm
from pacm.cli.console import in_flags
from pacm.errors import PacmError
from pacm.model.identification import Identification
from pacm.report.bundle import best_estimates, named_table
from pacm.results.comparison import Comparison
from pacm.results.fit import Fit


def _plain(value: Any) -> Any:
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, pd.DataFrame):
        return _plain(_records(value))
    return _plain(value.item()) if isinstance(value, np.integer | np.bool_) else str(value)


def _records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    """A record for each row, led by the index unless that only counts the rows."""
    records = table.to_dict("records")
    if table.index.names == [None] and table.index.dtype.kind == "i":
        return records
    # The underscores keep a variable that is itself named "group" from taking the label's place.
    names = [str(name or "variable") for name in table.index.names]
    names = [f"_{name}_" if name in table.columns else name for name in names]
    labels = table.index.to_frame().itertuples(index=False, name=None)
    pairs = zip(labels, records, strict=True)
    return [dict(zip(names, label, strict=True)) | record for label, record in pairs]


def to_json(document: dict[str, Any]) -> str:
    """ASCII only, so that it is valid whatever the terminal's encoding."""
    return json.dumps(_plain({"pacm": pacm.__version__} | document), indent=2, allow_nan=False)


def _outline(fit: Fit) -> dict[str, Any]:
    options = fit._state.problem.options
    names = ("method", "stage2", "n", "groups", "converged", "iterations", "warnings")
    found = {name: getattr(fit, name) for name in names}
    found["warnings"] = list(map(in_flags, fit.warnings))
    return found | {"se": options.se, "level": options.level, "seed": options.seed}


def fit_document(fit: Fit, tables: list[str]) -> dict[str, Any]:
    document, (estimates, error) = _outline(fit), best_estimates(fit)
    notes = [*fit.warnings, *([f"No standard errors: {error}"] if error else [])]
    document |= {"measures": {}, "r2": {}, "estimates": estimates}
    try:
        document["measures"] = fit.measures
    except PacmError as failure:
        notes.append(f"No fit measures: {failure}")
    shares = document["r2"]
    with suppress(PacmError):
        for key, share in fit.r2.to_dict().items():
            if isinstance(key, tuple):
                shares.setdefault(key[0], {})[key[1]] = share
            else:
                shares[key] = share
    for name in tables:
        if name not in document:
            try:
                document[name] = named_table(fit, name)
            except PacmError as failure:
                document[name] = None
                notes.append(f"No {name}: {failure}")
    return document | {"warnings": list(map(in_flags, notes))}


def identification_document(found: Identification) -> dict[str, Any]:
    return {field.name: getattr(found, field.name) for field in fields(found)} | {"df": found.df}


def comparison_document(comparison: Comparison, fits: dict[str, Fit]) -> dict[str, Any]:
    return {
        "fits": {name: _outline(fit) | {"measures": fit.measures} for name, fit in fits.items()},
        "tests": comparison.tests,
        "notes": comparison.notes,
        "estimates": comparison.estimates,
        "standardized": comparison.standardized,
    }
