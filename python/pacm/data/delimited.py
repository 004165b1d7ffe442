"""Reads the rows of a delimited text file, a batch at a time."""

from __future__ import annotations

import csv
from collections.abc import Iterator
from importlib.util import find_spec
from itertools import chain, islice
from pathlib import Path

import numpy as np

from pacm.data.assemble import Batch, Request
from pacm.data.columns import Column, Origin
from pacm.data.decoding import open_text
from pacm.data.header import is_empty
from pacm.data.layout import Layout, is_remark, sniff, split
from pacm.data.tables import from_arrow
from pacm.errors import DataError

# The usual spellings; any other missing marker takes the slower way, cell by cell.
_USUAL_MISSING = dict.fromkeys(["", "NA", "N/A", ".", "#N/A"], "nan")
# Below this many cells, importing pyarrow takes longer than it saves.
ARROW_CELLS = 200_000


def read_delimited(path: Path, request: Request, chunk_cells: int) -> Iterator[Batch]:
    """Yields at least one batch."""
    layout = sniff(path, request)
    width = len(layout.labels)
    numeric = [name != request.group for name in request.wanted()]
    notes = layout.notes
    with open_text(path, layout.encoding) as stream:
        done = sum(1 for _ in islice(stream, layout.skip))
        first = True
        while (lines := list(islice(stream, max(chunk_cells // width, 1)))) or first:
            first = False
            columns = None
            if len(lines) * width >= ARROW_CELLS:
                columns = _with_arrow(lines, layout, numeric)
            origin = Origin(
                path.name, range(done + 1, done + len(lines) + 1), None, layout.notation
            )
            if columns is None:
                records, origin.rows = _records(lines, stream, layout, done, path.name)
                columns = _columns(records, layout, numeric)
            done += len(lines)
            yield Batch(columns, layout.labels, origin, notes)
            notes = []


def _records(
    lines: list[str], rest: Iterator[str], layout: Layout, done: int, file: str
) -> tuple[list[list[str]], list[int]]:
    """Splits `lines`, adding to them from `rest` if they end inside a quoted field."""

    def more() -> Iterator[str]:
        for line in rest:
            lines.append(line)
            yield line

    width = len(layout.labels)
    reader = split(chain(lines[:], more()), layout.delimiter)
    records, numbers = [], []
    start = 0
    try:
        while (start := reader.line_num) < len(lines):
            record = next(reader)
            if reader.line_num > start + 1:
                # A stray quote would swallow the rows below it without a word.
                list(split(lines[start : reader.line_num], layout.delimiter, strict=True))
            if is_empty(record):
                continue
            if len(record) != width:
                if len(record) < layout.least or not is_empty(record[width:]):
                    if is_remark(record):
                        continue
                    raise _wrong_width(record, layout, done + start + 1, file)
                record = (record + [""] * width)[:width]
            records.append(record)
            numbers.append(done + start + 1)
    except csv.Error as error:
        raise DataError(
            f"Row {done + start + 1} of {file} has a quotation mark that is not closed, "
            f"or a very long field ({error})."
        ) from None
    return records, numbers


def _wrong_width(record: list[str], layout: Layout, row: int, file: str) -> DataError:
    if len(record) < layout.least:
        advice = "Remove the row if it is a note, or add the missing fields (NA will do)."
    elif layout.delimiter == ",":
        advice = "Put quotes around any text or number that holds a comma."
    else:
        advice = "Put quotes around text that holds the delimiter, or state delimiter=."
    fields = "1 field" if len(record) == 1 else f"{len(record)} fields"
    return DataError(
        f"Row {row} of {file} ({layout.delimiter.join(record)[:40]!r}) has {fields}, "
        f"but there are {layout.least} columns. {advice}"
    )


def _columns(records: list[list[str]], layout: Layout, numeric: list[bool]) -> list[Column]:
    columns: list[Column] = []
    for j, is_numeric in zip(layout.positions, numeric, strict=True):
        cells = [record[j] for record in records]
        floats = _plain_floats(cells, layout.notation.decimal) if is_numeric else None
        columns.append(np.array(cells, object) if floats is None else floats)
    return columns


def _plain_floats(cells: list[str], decimal: str) -> Column | None:
    """The quick way for a column that has nothing but bare numbers and the usual markers."""
    cells = list(map(_USUAL_MISSING.get, cells, cells))
    joined = "".join(cells)
    # Python would read 1_2 as 12.
    if "_" in joined or (decimal == "," and "." in joined):
        return None
    if decimal == ",":
        cells = [cell.replace(",", ".") for cell in cells]
    try:
        return np.fromiter(map(float, cells), np.float64, len(cells))
    except ValueError:
        return None


def _with_arrow(lines: list[str], layout: Layout, numeric: list[bool]) -> list[Column] | None:
    """Several times quicker, and as exact. Gives up on anything that needs judgement."""
    if layout.delimiter == " " or lines[-1].count('"') % 2 or find_spec("pyarrow") is None:
        return None
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    text = "".join(lines)
    if ' "' in text:
        # Arrow does not see a quote that follows a space.
        return None
    types = {
        str(j): pa.float64() if is_numeric else pa.string()
        for j, is_numeric in zip(layout.positions, numeric, strict=True)
    }
    encoded = text.encode("utf-8", "surrogateescape")
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(encoded),
            arrow_csv.ReadOptions(
                column_names=[str(j) for j in range(len(layout.labels))],
                use_threads=False,
                block_size=min(len(encoded) + 1, 2**30),
            ),
            arrow_csv.ParseOptions(delimiter=layout.delimiter),
            arrow_csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=list(_USUAL_MISSING),
                decimal_point=layout.notation.decimal,
            ),
        )
    except (pa.ArrowException, ValueError):
        return None
    if table.num_rows != len(lines):
        return None
    columns = [from_arrow(column) for column in table.columns]
    # A row of bare delimiters is no case, and must be dropped.
    gaps = np.flatnonzero(np.isnan(columns[0])) if isinstance(columns[0], np.ndarray) else None
    suspects = lines if gaps is None else [lines[i] for i in gaps.tolist()]
    return columns if all(line.strip(layout.delimiter + ' \t"\n') for line in suspects) else None
