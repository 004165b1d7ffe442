"""Finds the row of column names in a text file or a sheet, below any title."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pacm.data.assemble import Request
from pacm.data.decoding import repair
from pacm.data.names import fold, locate, tidy
from pacm.data.numeric import looks_numeric, mostly_numbers
from pacm.errors import DataError, UnknownVariableError

Record = Sequence[Any]

_SEARCHED = 100


def is_blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip(" \t\n\0\x1a\xa0\ufeff"))


def is_empty(record: Record) -> bool:
    return all(map(is_blank, record))


def filled(record: Record) -> int:
    return sum(not is_blank(cell) for cell in record)


def labels_of(record: Record) -> list[str]:
    return ["" if cell is None else repair(str(cell)) for cell in record]


def find_header(records: Sequence[Record], wanted: list[str]) -> tuple[int, int]:
    """The index of the header, and how many of the wanted names it holds."""
    records = records[:_SEARCHED]
    keys = set(map(fold, wanted))
    best, score = 0, (0, 0)
    for i, record in enumerate(records if keys else ()):
        matches = len(keys.intersection(map(fold, labels_of(record))))
        # A title may be just a variable's name; the header has others beside it.
        if matches and (matches, filled(record)) > score and (matches > score[0] or score[1] == 1):
            best, score = i, (matches, filled(record))
        if score[0] == len(keys) and score[1] > 1:
            break
    return (best, score[0]) if score[0] else (_above_the_numbers(records), 0)


def _above_the_numbers(records: Sequence[Record]) -> int:
    counts = [filled(record) for record in records]
    widest = max(counts, default=0)
    first = next(
        (
            i
            for i, record in enumerate(records)
            if counts[i] > widest / 2 and any(map(looks_numeric, record))
        ),
        len(records),
    )
    if not any(counts[:first]):
        return first if first < len(records) else 0
    return max(range(first), key=counts.__getitem__)


def select(
    request: Request, labels: list[str], sample: Sequence[Record], file: str, notes: list[str]
) -> list[int]:
    """The positions of the wanted columns. Settles `request.variables` if they were left open."""
    if request.variables is None:
        request.variables = []
        for j, label in enumerate(map(tidy, labels)):
            if not label or (request.group is not None and fold(label) == fold(request.group)):
                continue
            cells = [record[j] for record in sample if j < len(record)]
            if mostly_numbers(cells):
                request.variables.append(label)
            elif is_empty(cells):
                notes.append(f"Column {label!r} is empty at the top of {file}, and was left out.")
        request.variables = list(dict.fromkeys(request.variables))
        if not request.variables:
            raise DataError(f"{file} has no named column of numbers.")
    try:
        positions: list[int] = locate(labels, request.wanted(), file).tolist()
    except UnknownVariableError as error:
        if request.names is None and mostly_numbers(labels):
            raise DataError(
                f"{file} has no row of column names that holds {error.missing[0]!r}. "
                "Add one, or give the names with names=[...]."
            ) from None
        raise
    return positions
