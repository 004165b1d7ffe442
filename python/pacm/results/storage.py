"""Saves a fit as versioned JSON, and loads it again."""

from __future__ import annotations

import base64
import hashlib
import json
import math
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pacm import _native
from pacm._files import write_atomic
from pacm.errors import DataError, PacmError
from pacm.estimators.options import Options
from pacm.estimators.problem import Problem
from pacm.model.model import Model
from pacm.model.table import Layout
from pacm.results.fit import Fit
from pacm.results.state import MOMENT_COLUMNS, State
from pacm.results.views import DIAGNOSTICS

FORMAT = "pacm-fit"
VERSION = 1
# Larger results than these are stored only if they were asked for before saving.
_COVARIANCE_SLOTS = 3000
_SEARCHED_COLUMNS = 200
_EFFECT_CONSTRUCTS = 100
_STATE_FIELDS = tuple(n for n in State.__dataclass_fields__ if n not in ("problem", "sources"))


def _encode(value: Any) -> Any:
    """Plain JSON. Arrays are base64 doubles and infinities are tagged, so nothing is rounded."""
    if isinstance(value, np.ndarray):
        cells = base64.b64encode(value.astype("<f8").tobytes()).decode()
        return {"$array": cells, "shape": list(value.shape)}
    if isinstance(value, dict):
        return {"$items": [[key, _encode(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if isinstance(value, np.generic):
        return _encode(value.item())
    # A group label of another type, such as a date, is kept as its text.
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        cells = np.frombuffer(base64.b64decode(value["$array"]), "<f8")
        return cells.astype(np.float64).reshape(value["shape"])
    if "$float" in value:
        return float(value["$float"])
    return {key: _decode(item) for key, item in value["$items"]}


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _results_to_keep(state: State, has_moments: bool) -> Iterator[Callable[[], object]]:
    """What a loaded fit must give exactly, or could not compute without the rows."""
    options, table = state.problem.options, state.problem.table
    yield from (state.measures, state.r_squared, state.margins, lambda: state.scorer)
    yield partial(state.parameters, "raw")
    if has_moments:
        return
    yield from (partial(state.parameters, scale) for scale in ("std_all", "std_lv"))
    small = table.native.observed <= MOMENT_COLUMNS
    slots = state.point.varying_slots()
    if len(slots) <= _COVARIANCE_SLOTS and options.se != "none" and not state.draws:
        yield partial(state.cached, "covariance", lambda: state.results.covariance(slots))
    if small:
        yield state.htmt
    for group in range(len(state.sizes)):
        yield partial(state.regressions, group)
        matrices = ["constructs", "composites"] + ["implied", "observed", "raw"] * small
        frames = [
            "reliability",
            *(n for n in DIAGNOSTICS[options.family] if small or n == "blocks"),
        ]
        if table.native.observed <= _SEARCHED_COLUMNS:
            matrices.append("standardized")
            frames += ["modification_indices"] * (options.family == "pacm" or group == 0)
        for name in matrices:
            yield partial(
                state.cached, f"matrix {name} {group}", partial(state.matrix, name, group)
            )
        yield from (partial(state.frame, name, group) for name in frames)
        if len(table.latent) <= _EFFECT_CONSTRUCTS:
            yield from (partial(state.effects, group, scaled) for scaled in (False, True))


def save(state: State, path: str | os.PathLike[str]) -> None:
    moments = state.exported_moments()
    if moments is None:
        state.native.check_rows()
    for compute in _results_to_keep(state, bool(moments)):
        # A result that this fit cannot give is one that the loaded fit cannot give either.
        with suppress(PacmError):
            compute()
    problem = state.problem
    content = {
        "model": problem.model.text,
        "options": asdict(problem.options) | {"threads": None},
        "layout": problem.layout._asdict(),
        "levels": problem.levels,
        "labels": problem.labels,
        "categories": problem.categories,
        "moments": moments or [],
    } | {name: getattr(state, name) for name in _STATE_FIELDS}
    encoded = {name: _encode(value) for name, value in content.items()}
    header = {"format": FORMAT, "version": VERSION, "pacm": _native.VERSION}
    document = header | {"sha256": _digest(encoded), "fit": encoded}
    write_atomic(path, json.dumps(document, allow_nan=False))


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _state(content: dict[str, Any]) -> State:
    options, layout = (
        {name: _tuples(value) for name, value in content[part].items()}
        for part in ("options", "layout")
    )
    problem = Problem(
        Model(content["model"]),
        Options(**options),
        Layout(**layout),
        content["levels"],
        content["labels"],
        content["categories"],
    )
    fields = {name: content[name] for name in _STATE_FIELDS}
    return State(problem, sources=problem.restore(content["moments"]), **fields)


def load(path: str | os.PathLike[str]) -> Fit:
    """The fit that `Fit.save` wrote to `path`."""
    try:
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError):
        raise DataError(
            f"{path} is damaged, or is not a saved fit: it is not valid JSON."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(f"{path} is not a fit saved by pacm.")
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise DataError(
            f"{path} has format version {version}, from a newer pacm; this one reads up to "
            f"version {VERSION}. Upgrade pacm."
        )
    if version != VERSION or document.get("sha256") != _digest(document.get("fit")):
        raise DataError(f"{path} is damaged: its contents do not match its version and checksum.")
    try:
        return Fit(_state({name: _decode(value) for name, value in document["fit"].items()}))
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise DataError(f"{path} is damaged: {error!r}.") from None
