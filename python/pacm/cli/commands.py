"""The three commands. Each adds the warnings it prints to `shown`, so that none comes twice."""

from __future__ import annotations

import os
import re
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pacm
from pacm.cli import documents
from pacm.cli.console import Exit, complain, in_flags, write
from pacm.cli.outputs import check_outputs, write_outputs
from pacm.cli.parser import flag
from pacm.cli.values import fit_options, given_options, is_file, items, read_model
from pacm.errors import IdentificationError, ModelError, PacmError
from pacm.estimators.options import FAMILIES, METHODS, Options, choose
from pacm.report.bundle import best_estimates, checked_names
from pacm.results.fit import Fit


def _methods(arguments: Namespace) -> list[str]:
    return [choose("method", name, METHODS) for name in items(arguments.method)] or [
        Options().method
    ]


def _status(fit: Fit) -> Exit:
    if not fit.converged:
        return Exit.NOT_CONVERGED
    unidentified = isinstance(best_estimates(fit)[1], IdentificationError)
    return Exit.NOT_IDENTIFIED if unidentified else Exit.OK


def _for_terminal(summary: str, rest: str) -> str:
    return re.sub(
        r"(?m)(?<=\.\.\. and )(.* more(?: groups)?) in \.\w+$",
        rf"\1; see {rest}",
        in_flags(summary),
    )


def fit(arguments: Namespace, shown: set[str]) -> Exit:
    method, *others = _methods(arguments)
    if others:
        raise ModelError("pacm fit takes one --method. For several, use pacm compare.")
    tables = arguments.tables and checked_names(FAMILIES[method], items(arguments.tables))
    options = fit_options(arguments, arguments.data)
    check_outputs(arguments, tables)
    model = read_model(arguments.model, arguments.model_encoding)
    fitted = pacm.fit(model, method=method, **options)
    if arguments.json:
        text = documents.to_json(documents.fit_document(fitted, tables or []))
    else:
        text = _for_terminal(fitted.summary(), "--export")
    shown.update(fitted.warnings)
    try:
        write(text + "\n")
    except OSError:
        # `pacm fit ... | head` should still write its files.
        write_outputs(fitted, arguments, tables)
        raise
    write_outputs(fitted, arguments, tables)
    return _status(fitted)


def identify(arguments: Namespace, shown: set[str]) -> Exit:
    model = read_model(arguments.model, arguments.model_encoding)
    found = pacm.identify(model, **given_options(arguments))
    document = documents.identification_document(found)
    write((documents.to_json(document) if arguments.json else in_flags(repr(found))) + "\n")
    return Exit.OK if found.identified else Exit.NOT_IDENTIFIED


def _is_saved(word: str) -> bool:
    if not is_file(word):
        return word.lower().endswith(".json")
    try:
        with open(os.path.expanduser(word), "rb") as file:
            return word.lower().endswith(".json") or file.read(64).lstrip().startswith(b"{")
    except OSError as error:
        raise PacmError(f"Cannot read {word}: {error.strerror}.") from None


def _plan(arguments: Namespace) -> tuple[list[tuple[str, str, str | None]], dict[str, Any]]:
    """Each fit's name, source and method (None if it is saved), and the options they share."""
    sources, options = list(arguments.sources), {}
    if not all(map(_is_saved, sources)):
        last_is_data = arguments.cov is None and len(sources) > 1 and not _is_saved(sources[-1])
        options = fit_options(arguments, sources.pop() if last_is_data else None)
        if all(map(_is_saved, sources)):
            raise PacmError("Saved fits need no data, and a model needs its data after it.")
    elif given := given_options(arguments):
        raise PacmError(f"{flag(next(iter(given)))} does not apply to fits that are already made.")
    methods = _methods(arguments)
    stems = [
        Path(word).stem if is_file(word) else f"model {at}" for at, word in enumerate(sources, 1)
    ]
    plan: list[tuple[str, str, str | None]] = []
    for at, (stem, word) in enumerate(zip(stems, sources, strict=True), 1):
        stem += f" {at}" if stems.count(stem) > 1 else ""
        if _is_saved(word):
            plan.append((stem, word, None))
        elif len(methods) == 1:
            plan.append((stem, word, methods[0]))
        else:
            plan += [(f"{stem} {m}" if len(sources) > 1 else m, word, m) for m in methods]
    if len(plan) < 2:
        taken = (
            f", as '{options['data']}' comes last and is taken as the data"
            if "data" in options
            else ""
        )
        raise PacmError(f"There is only one fit{taken}. Add a model, or methods: --method ml,pls.")
    labels = items(arguments.labels) or [name for name, _, _ in plan]
    if not len(set(labels)) == len(labels) == len(plan):
        raise PacmError(f"The {len(plan)} fits need {len(plan)} distinct names; give --labels.")
    return [(label, *entry[1:]) for label, entry in zip(labels, plan, strict=True)], options


def compare(arguments: Namespace, shown: set[str]) -> Exit:
    plan, options = _plan(arguments)
    # Every model is read before the first is fitted, so that a slip in the last shows at once.
    models = {
        word: read_model(word, arguments.model_encoding) for _, word, method in plan if method
    }
    fits: dict[str, Fit] = {}
    for name, word, method in plan:
        if method is None:
            fits[name] = pacm.load(os.path.expanduser(word))
            continue
        try:
            fits[name] = pacm.fit(models[word], method=method, **options)
        except PacmError as error:
            error.args = (f"{name}: {in_flags(str(error))}",)
            raise
    comparison = pacm.compare(*fits.values(), names=list(fits))
    messages = dict.fromkeys(message for found in fits.values() for message in found.warnings)
    shown.update(messages)
    if arguments.json:
        write(documents.to_json(documents.comparison_document(comparison, fits)) + "\n")
    else:
        write(_for_terminal(comparison.summary(), "--json") + "\n")
        for message in messages:
            names = ", ".join(name for name, found in fits.items() if message in found.warnings)
            complain("warning", f"{names}: {message}")
    return Exit.OK if all(found.converged for found in fits.values()) else Exit.NOT_CONVERGED


COMMANDS: dict[str, Callable[[Namespace, set[str]], Exit]] = {
    "fit": fit,
    "identify": identify,
    "compare": compare,
}
