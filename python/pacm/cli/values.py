"""Turns flags into a model and the arguments of `pacm.fit`."""

from __future__ import annotations

import csv
import os
import re
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

from pacm.cli.parser import OPTIONS, flag
from pacm.errors import DataError, ModelError, PacmError
from pacm.model.model import Model


def is_file(word: str) -> bool:
    return os.path.isfile(os.path.expanduser(word))


def items(values: list[str] | None) -> list[str]:
    """The items of a repeatable list. One that holds a comma goes in double quotes."""
    lines = [line for value in values or [] for line in value.splitlines()]
    rows = csv.reader(lines, skipinitialspace=True)
    return [item.strip() for row in rows for item in row if item.strip()]


def read_model(word: str, encoding: str | None) -> Model:
    """The model in the file `word`, or that `word` spells out."""
    # Every model has one of these characters, so a word with none was meant as a file.
    source = Path(word) if is_file(word) or re.fullmatch(r".[^~|∼˜～]*", word) else word
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = Model(source, encoding=encoding)
        except ModelError as error:
            message = _about_model(error)
            if isinstance(source, Path) and message.lower().startswith("line "):
                message = f"{word}, {message}"
            raise ModelError(message) from None
    for warning in caught:
        warnings.warn(_about_model(warning.message), warning.category, stacklevel=1)
    return model


def _about_model(message: object) -> str:
    return str(message).replace(" encoding=", " model_encoding=")


def _list_or_mapping(name: str, values: list[str]) -> list[str] | dict[str, list[str]]:
    keyed = [value.split("=", 1) for value in values if "=" in value]
    if not keyed:
        return items(values)
    if len(keyed) < len(values):
        raise PacmError(f"Give {flag(name)} either as lists for all, or each as NAME=LIST.")
    mapping: dict[str, list[str]] = {}
    for key, listed in keyed:
        mapping.setdefault(key.strip(), []).extend(items([listed]))
    return mapping


def matrix_files(values: list[str] | None) -> list[tuple[str | None, str]]:
    """Each --cov as its group's name, if it has one, and its file."""
    found: list[tuple[str | None, str]] = []
    for value in values or []:
        name, sign, path = value.partition("=")
        found.append((name, path) if sign and not is_file(value) else (None, value))
    return found


def _means(value: str) -> list[float]:
    try:
        return [float(item) for item in items([value])]
    except ValueError:
        raise DataError(f"--mean takes numbers with commas between them, not {value!r}.") from None


def _matrices(given: dict[str, Any]) -> dict[str, Any]:
    files = matrix_files(given["cov"])
    found = {name: given[name] for name in ("n", "mean") if name in given}
    for name, values in found.items():
        if len(values) != len(files):
            raise DataError(
                f"Give one {flag(name)} for each --cov: {len(files)}, not {len(values)}."
            )
    if "mean" in found:
        found["mean"] = list(map(_means, found["mean"]))
    if len(files) == 1:
        return {"cov": Path(files[0][1])} | {name: values[0] for name, values in found.items()}
    if "group" in given:
        raise DataError("A matrix has no group column. Name each one: --cov GROUP=FILE.")
    named = {name or at: Path(path) for at, (name, path) in enumerate(files, 1)}
    if len(named) < len(files):
        raise DataError("Two matrices have the same group name. Give each --cov its own.")
    return found | {"cov": named}


def given_options(arguments: Namespace) -> dict[str, Any]:
    """The options of `pacm.fit` that were given, as they were typed."""
    found = {name: getattr(arguments, name, None) for name in (*OPTIONS, "all_ordered")}
    return {name: value for name, value in found.items() if value is not None}


def fit_options(arguments: Namespace, data: str | None) -> dict[str, Any]:
    """Every argument of `pacm.fit` but the model and the method."""
    given = given_options(arguments)
    given.pop("method", None)
    if (data is None) == ("cov" not in given):
        raise DataError("Give either a DATA file after the model, or --cov FILE with --n N.")
    for name in given.keys() & {"ordered", "names", "group_equal", "group_partial"}:
        given[name] = items(given[name])
    for name in given.keys() & {"instruments", "na_values"}:
        given[name] = _list_or_mapping(name, given[name])
    if given.pop("all_ordered", False):
        if "ordered" in given:
            raise ModelError("Give either --ordered or --all-ordered.")
        given["ordered"] = True
    if data is None:
        return given | _matrices(given)
    if given.keys() & {"n", "mean"}:
        raise DataError("--n and --mean go with --cov. If DATA is a matrix, put --cov before it.")
    return given | {"data": Path(data)}
