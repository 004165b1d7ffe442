"""Cuts the text of a printed matrix into cells."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from pacm.data.layout import DELIMITERS, SEP_LINE, split
from pacm.data.matrix_cells import STARS, is_value
from pacm.errors import DataError

_RULE = re.compile(r"[-=_—─:|+\s]*")
_PROSE = re.compile(
    r"[\W_]{0,3}(?:(?:notes?|source) ?[.:]|table [A-Z]?\d|n ?=|p ?[<≤])|[*†‡]+ ?\w|```|# ",
    re.IGNORECASE,
)
_WIDE_GAP = re.compile(r"\s{2,}|\t")


@dataclass
class Grid:
    """Rows of cells with their row numbers. `packed` rows have no cells for their blanks."""

    rows: list[tuple[int, Sequence[Any]]]
    packed: bool = False
    spaced: bool = False
    prose: list[str] = field(default_factory=list)


def is_prose(text: str) -> bool:
    """Whether a line is a caption or a footnote, which may hold numbers of its own."""
    return _PROSE.match(text.strip()) is not None


def text_grids(text: str, delimiter: str | None, source: str) -> list[Grid]:
    """The ways to cut `text`, the likeliest first."""
    lines = text.split("\n")
    stated = SEP_LINE.match(lines[0])
    if stated:
        lines[0], delimiter = "", delimiter or stated[1]
    body, prose = [], []
    for number, line in enumerate(lines, 1):
        if is_prose(line):
            prose.append(line)
        elif line.strip() and not (_RULE.fullmatch(line) and re.search(r"[-=_—─]{3}", line)):
            body.append((number, line))
    if delimiter is None:
        sample = [line[:2000] for _, line in body[:60]]
        present = [d for d in DELIMITERS if d == " " or any(d in line for line in sample)]
        delimiter = max(present, key=lambda candidate: _digits_read(sample, candidate))
    rows = []
    for number, line in body:
        try:
            rows.append((number, _cells(line, delimiter)))
        except csv.Error as error:
            raise DataError(f"Row {number} of {source} cannot be split: {error}.") from None
    spaced = delimiter == " "
    grids = [Grid([*rows], spaced, spaced, prose)]
    if spaced:
        # Labels such as "Item 1" can be told from the numbers only by the wider gap after them.
        grids.append(Grid([(n, _WIDE_GAP.split(s.strip())) for n, s in body], True, True, prose))
    elif delimiter == "\t":
        # Tabs may also be there just to line the columns up.
        grids.append(Grid([(n, [c for c in r if c.strip()]) for n, r in rows], True, True, prose))
    return grids


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    cells: list[str] = next(split([line], delimiter), [])
    if delimiter == " ":
        cells = [cell for cell in cells if cell.strip(STARS)]
    return cells


def _digits_read(lines: list[str], delimiter: str) -> int:
    """The right delimiter leaves the most digits in cells that are numbers."""
    cells = [cell for line in lines for cell in _cells(line, delimiter)]
    if delimiter == " " and len(cells) <= len(lines):
        return 0
    # Spaces get no credit for whole numbers, which they also cut out of labels such as "Item 1".
    values = (cell for cell in cells if is_value(cell))
    return sum(
        sum(map(str.isdigit, cell))
        for cell in values
        if delimiter != " " or not cell.rstrip(".)").isdigit()
    )
