"""The files that `pacm fit` writes. They are checked first, since a fit can take long."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Callable

from pacm._files import check_writable
from pacm.cli.parser import flag
from pacm.cli.values import matrix_files
from pacm.errors import PacmError
from pacm.report.diagram import image_suffix
from pacm.report.export import table_suffix
from pacm.results.fit import Fit

_FILES = ("save", "export", "diagram", "report")
_NEEDS = {"title": "report"} | dict.fromkeys(
    ("diagram_group", "diagram_raw", "diagram_variances", "collapse"), "diagram"
)


def _resolved(path: str) -> str:
    return os.path.normcase(os.path.realpath(os.path.expanduser(path)))


def _same(a: str, b: str) -> bool:
    return a == b or (os.path.exists(a) and os.path.exists(b) and os.path.samefile(a, b))


def check_outputs(arguments: Namespace, tables: list[str] | None) -> None:
    for name, needed in _NEEDS.items():
        if getattr(arguments, name) is not None and getattr(arguments, needed) is None:
            raise PacmError(f"{flag(name)} needs {flag(needed)} FILE.")
    if tables is not None and arguments.export is None and not arguments.json:
        raise PacmError("--tables needs --export FILE or --json.")
    inputs = [arguments.model, arguments.data, *(path for _, path in matrix_files(arguments.cov))]
    taken = {_resolved(path): "an input" for path in inputs if path is not None}
    for name in _FILES:
        if (path := getattr(arguments, name)) is None:
            continue
        target = _resolved(path)
        for other, role in taken.items():
            if _same(target, other):
                raise PacmError(f"{flag(name)} would overwrite '{path}', which is {role}.")
        check_writable(path)
        taken[target] = f"the file of {flag(name)}"
    if arguments.diagram is not None:
        image_suffix(arguments.diagram)
    if arguments.export is not None:
        table_suffix(arguments.export, 1 if tables is None else len(tables))


def write_outputs(fit: Fit, arguments: Namespace, tables: list[str] | None) -> None:
    """Writes every file that it can, then raises the failures as one error."""
    writers: dict[str, Callable[[str], None]] = {
        "save": fit.save,
        "export": lambda path: fit.export(path, tables),
        "diagram": lambda path: fit.diagram(
            standardized=not arguments.diagram_raw,
            collapse=arguments.collapse,
            variances=bool(arguments.diagram_variances),
            group=arguments.diagram_group,
        ).save(path),
        "report": lambda path: fit.report(path, title=arguments.title),
    }
    failures = []
    for name in _FILES:
        if (path := getattr(arguments, name)) is not None:
            try:
                writers[name](path)
            except PacmError as error:
                failures.append(f"{flag(name)}: {error}")
    if failures:
        raise PacmError("\n".join(failures))
