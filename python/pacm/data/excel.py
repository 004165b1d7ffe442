"""Reads Excel workbooks."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from pacm._extras import require
from pacm.data.assemble import Batch, Request
from pacm.data.cells import infer_notation
from pacm.data.columns import Column, Origin
from pacm.data.decoding import reading
from pacm.data.header import Record, find_header, is_empty, labels_of, select
from pacm.data.names import fold, some
from pacm.errors import DataError

_PEEK = 100


def read_sheet(
    path: Path, sheet: str | int | None, wanted: list[str], notes: list[str]
) -> list[Record]:
    """The cells of the stated sheet, or else of the first that shows the most wanted names."""
    openpyxl = require("openpyxl", "excel", "Reading an Excel file")
    with reading(path, "an Excel workbook"), warnings.catch_warnings(), path.open("rb") as stream:
        # openpyxl warns of styles and extensions that it drops, none of which hold data.
        warnings.simplefilter("ignore")
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        try:
            for page in book.worksheets:
                # Some programs state the wrong size.
                page.reset_dimensions()
            if sheet is None:
                page = _likeliest(book.worksheets, wanted, path.name, notes)
            else:
                page = _stated(book.worksheets, sheet, path.name)
            return list(page.iter_rows(values_only=True))
        finally:
            book.close()


def _stated(pages: list[Any], sheet: str | int, file: str) -> Any:
    titles = [page.title for page in pages]
    if isinstance(sheet, str):
        for page in pages:
            if fold(page.title) == fold(sheet):
                return page
    if str(sheet).isdecimal() and int(sheet) < len(pages):
        return pages[int(sheet)]
    raise DataError(f"{file} has no sheet {sheet!r}. Its sheets, from 0, are {some(titles)}.")


def _likeliest(pages: list[Any], wanted: list[str], file: str, notes: list[str]) -> Any:
    pages = [page for page in pages if page.sheet_state == "visible"] or pages
    if len(pages) == 1:
        return pages[0]
    merits = []
    for page in pages:
        top = list(page.iter_rows(max_row=_PEEK, values_only=True))
        merits.append((find_header(top, wanted)[1], not all(map(is_empty, top))))
    best = [page for page, merit in zip(pages, merits, strict=True) if merit == max(merits)]
    if len(best) > 1:
        notes.append(
            f"Read sheet {best[0].title!r} of {file}, but the data could also be on "
            f"{some([page.title for page in best[1:]])}. Choose with sheet=."
        )
    return best[0]


def read_excel(path: Path, request: Request) -> Batch:
    notes: list[str] = []
    records = read_sheet(path, request.options.sheet, request.wanted(), notes)
    if all(map(is_empty, records)):
        raise DataError(f"The sheet of {path.name} is empty.")
    if request.names is None:
        start = find_header(records, request.wanted())[0] + 1
        labels = labels_of(records[start - 1])
    else:
        start, labels = 0, [str(name) for name in request.names]
    numbers = [i + 1 for i in range(start, len(records)) if not is_empty(records[i])]
    body = [records[number - 1] for number in numbers]
    if request.names is not None and not all(is_empty(row[len(labels) :]) for row in body):
        raise DataError(f"names= has {len(labels)} names, but {path.name} has more columns.")
    positions = select(request, labels, body[:1000], path.name, notes)
    cells = [[row[j] if j < len(row) else None for row in body] for j in positions]
    texts = (cell for column in cells for cell in column if isinstance(cell, str))
    notation = infer_notation(texts, request.options.decimal)
    columns: list[Column] = [np.array(column, object) for column in cells]
    return Batch(columns, labels, Origin(path.name, numbers, None, notation), notes)
