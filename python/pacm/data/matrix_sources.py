"""Gets the cells of a matrix that is more than a square of numbers: a file, a list, a table."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

from pacm.data import decoding
from pacm.data.excel import read_sheet
from pacm.data.files import file_format
from pacm.data.header import is_blank
from pacm.data.matrix_checks import Square
from pacm.data.matrix_layout import arrange
from pacm.data.matrix_text import Grid, is_prose, text_grids
from pacm.data.names import fold
from pacm.data.options import ReadOptions
from pacm.data.tables import is_a
from pacm.errors import DataError


def read_square(
    cov: Any, names: list[Any] | None, variables: list[str], options: ReadOptions
) -> Square:
    notes: list[str] = []
    source = "the matrix"
    if isinstance(cov, str) and "\n" in cov:
        grids = text_grids("\n".join(cov.splitlines()), options.delimiter, source)
    elif isinstance(cov, str | os.PathLike):
        path = decoding.existing_file(cov)
        source = path.name
        grids = _file_grids(path, variables, options, notes)
    else:
        grids = [_memory_grid(cov)]
    errors = []
    for grid in grids:
        try:
            square = arrange(grid, names, set(map(fold, variables)), options, source)
        except DataError as error:
            errors.append(error)
        else:
            square.notes[:0] = notes
            return square
    message = str(errors[0])
    raise DataError("The" + message[3:] if message.startswith("the matrix") else message)


def _file_grids(
    path: Path, variables: list[str], options: ReadOptions, notes: list[str]
) -> list[Grid]:
    kind = file_format(path)
    if kind == "excel":
        grid = Grid([])
        for number, cells in enumerate(read_sheet(path, options.sheet, variables, notes), 1):
            first = next((cell for cell in cells if not is_blank(cell)), None)
            if isinstance(first, str) and is_prose(first):
                grid.prose.append(" ".join(str(cell) for cell in cells if cell is not None))
            else:
                grid.rows.append((number, cells))
        return [grid]
    if kind != "text":
        raise DataError(
            f"A matrix must be in a text or Excel file, and {path.name} is neither. "
            "If it holds raw data, give it as data, not cov."
        )
    with decoding.open_text(path, options.encoding) as stream:
        text = stream.read()
    page = decoding.find_code_page(text, variables)
    if not variables and decoding.is_undecoded(text):
        line = next(line for line in text.split("\n") if decoding.is_undecoded(line))
        notes.append(decoding.guess_note(path.name, decoding.repair(line)))
    return text_grids(decoding.repair(text, page), options.delimiter, path.name)


def _memory_grid(cov: Any) -> Grid:
    rows: list[Any]
    if is_a(cov, "pandas", "DataFrame"):
        rows = cov.astype(object).where(cov.notna(), None).to_numpy().tolist()
        header = [None if str(label).startswith("Unnamed: ") else label for label in cov.columns]
        if cov.index.dtype.kind not in "iu":
            rows = [[str(label), *row] for label, row in zip(cov.index, rows, strict=True)]
            header.insert(0, None)
        if list(cov.columns) == list(range(cov.shape[1])):
            return Grid(list(enumerate(rows, 1)))
    elif is_a(cov, "polars", "DataFrame"):
        header, rows = cov.columns, cov.rows()
    elif is_a(cov, "pyarrow", "Table"):
        header = cov.schema.names
        rows = list(zip(*(column.to_pylist() for column in cov.columns), strict=True))
    elif isinstance(cov, list | tuple) or (isinstance(cov, np.ndarray) and cov.ndim):
        rows = [row.tolist() if isinstance(row, np.ndarray) else row for row in cov]
        if not all(isinstance(row, list | tuple) for row in rows):
            raise DataError("A matrix given as a list must hold one list for each row.")
        return Grid(list(enumerate(rows, 1)), packed=len(set(map(len, rows))) > 1)
    else:
        raise DataError(
            "cov must be a labelled table, an array or nested list with names=, or a path, "
            f"not {type(cov).__name__}."
        )
    return Grid(list(enumerate([header, *rows])))
