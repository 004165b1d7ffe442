"""Reads a file of raw data, whole or in chunks."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pacm.data import files
from pacm.data.assemble import Assembler, Batch, Request, Rows
from pacm.data.decoding import existing_file
from pacm.data.delimited import read_delimited
from pacm.data.excel import read_excel
from pacm.data.names import as_list
from pacm.data.options import DEFAULTS, ReadOptions
from pacm.errors import DataError

CHUNK_CELLS = 1_000_000


def iter_rows(
    path: str | os.PathLike[str],
    variables: Iterable[str] | None = None,
    *,
    names: Iterable[Any] | None = None,
    group: str | None = None,
    ordered: Collection[str] = (),
    options: ReadOptions = DEFAULTS,
    chunk_cells: int = CHUNK_CELLS,
) -> Iterator[tuple[list[str], Rows]]:
    """Yields the variables' names and about `chunk_cells` cells of a text or Parquet file.

    Other formats come in one chunk. No `variables` means every numeric column but the group.
    No chunk is empty, each note comes once, and `group_labels` only grows.
    """
    request = Request(None if variables is None else as_list(variables), group, ordered, options)
    request.names = None if names is None else as_list(names)
    for rows in _chunks(existing_file(path), request, chunk_cells):
        yield request.variables or [], rows


def read_file(path: str | os.PathLike[str], request: Request) -> Rows:
    parts = list(_chunks(existing_file(path), request, None))
    rows = parts[-1]
    if len(parts) > 1:
        pieces = zip(*(part.columns() for part in parts), strict=True)
        rows.values = [np.concatenate(column) for column in pieces]
        codes = [part.group_codes for part in parts if part.group_codes is not None]
        rows.group_codes = np.concatenate(codes) if codes else None
        rows.notes = [note for part in parts for note in part.notes]
        rows.n = sum(part.n for part in parts)
    return rows


def _batches(path: Path, request: Request, chunk_cells: int | None) -> Iterable[Batch]:
    kind = files.file_format(path)
    if kind == "text":
        return read_delimited(path, request, CHUNK_CELLS if chunk_cells is None else chunk_cells)
    if kind == "parquet":
        return files.read_parquet(path, request, chunk_cells)
    readers = {"excel": read_excel, "spss": files.read_spss, "stata": files.read_stata}
    return [readers[kind](path, request)]


def _chunks(path: Path, request: Request, chunk_cells: int | None) -> Iterator[Rows]:
    assembler = None
    categories = None
    notes: dict[str, None] = {}
    told = 0
    for batch in _batches(path, request, chunk_cells):
        # Not before the first batch, which settles the variables if they were left open.
        assembler = assembler or Assembler(request, batch.labels)
        rows = assembler.rows(batch)
        notes.update(dict.fromkeys(rows.notes))
        if not rows.n:
            continue
        if categories is not None and categories != rows.categories:
            name = next(
                name
                for name in (*categories, *rows.categories)
                if categories.get(name) != rows.categories.get(name)
            )
            raise DataError(
                f"The ordered categories of column {name!r} change within {path.name}. "
                "Save the column as numeric codes."
            )
        categories = rows.categories
        rows.notes, told = list(notes)[told:], len(notes)
        yield rows
    if categories is None:
        raise DataError(f"{path.name} has column names but no rows of data.")
