"""Tells the header, the labels and the body of a printed matrix from the text around them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pacm.data.cells import infer_notation
from pacm.data.header import is_blank, is_empty
from pacm.data.matrix_cells import (
    Mark,
    Value,
    bare,
    is_value,
    ordinal,
    read_value,
    split_number,
    statistic,
)
from pacm.data.matrix_text import Grid
from pacm.data.missing import parse_codes
from pacm.data.names import fold, tidy
from pacm.data.options import ReadOptions
from pacm.errors import DataError


@dataclass
class Line:
    """A row of the body. `numbered` says that its label had a number, as in "2. Stress"."""

    row: int
    label: str
    cells: list[Value]
    numbered: bool = False

    @property
    def length(self) -> int:
        """The number of cells, without the blanks at the end."""
        length = len(self.cells)
        while length and self.cells[length - 1] is Mark.BLANK:
            length -= 1
        return length

    @property
    def has_values(self) -> bool:
        return any(not isinstance(cell, str) and cell is not Mark.BLANK for cell in self.cells)


def dissect(
    grid: Grid, wanted: set[str], options: ReadOptions, source: str
) -> tuple[list[str] | None, list[Line]]:
    """The labels above the body's columns, if any, and its lines. Other text joins the prose."""
    rows = [(number, cells) for number, cells in grid.rows if not is_empty(cells)]
    if not grid.packed and rows:
        margin = min(next(j for j, c in enumerate(r) if not is_blank(c)) for _, r in rows)
        rows = [(number, cells[margin:]) for number, cells in rows]
        rows = _labels_first(rows)
    top = _header_row(rows, grid, wanted)
    above = rows[:top] if top is not None else []
    header = rows[top][1] if top is not None else None
    rows = rows[0 if top is None else top + 1 :]
    grid.prose.extend(" ".join(map(str, cells)) for _, cells in above)

    width = _label_width(rows, header, grid)
    parts = [(n, *_split_label(cells, width, grid.spaced)) for n, cells in rows]
    texts = (bare(c) for _, _, cells in parts[:200] for c in cells[:200] if isinstance(c, str))
    notation = infer_notation(texts, options.decimal)
    codes = parse_codes(options.na_values)
    lines = [
        Line(number, label, [read_value(cell, notation, codes) for cell in cells])
        for number, label, cells in parts
    ]
    if not any(isinstance(cell, float) for line in lines for cell in line.cells):
        raise DataError(f"Found no matrix of numbers in {source}.")
    _strip_numbers(lines, wanted)
    labels = None if header is None else _header_labels(header, lines, width, grid.spaced)
    return labels, lines


def _is_text(cell: object) -> bool:
    return not is_value(cell)


def _labels_first(rows: list[tuple[int, Sequence[Any]]]) -> list[tuple[int, Sequence[Any]]]:
    """Moves labels from the right edge to the left, if they repeat the header."""
    heads = {fold(cell) for cell in rows[0][1] if _is_text(cell)}
    if len(rows) > 2 and all(is_value(r[0]) and fold(r[-1]) in heads for _, r in rows[1:]):
        width = len(rows[1][1])
        if all(len(cells) == width for _, cells in rows):
            return [(number, [cells[-1], *cells[:-1]]) for number, cells in rows]
    return rows


def _numbers(cells: Sequence[Any]) -> int:
    """How many of a row's first cells are numbers or dashes."""
    return sum(is_value(cell) and not is_blank(cell) and cell == cell for cell in cells[:50])


def _counts_up(numbers: Sequence[int | None]) -> bool:
    return bool(numbers) and any(
        list(numbers) == list(range(first, first + len(numbers))) for first in (0, 1, 2)
    )


def _is_numbered_header(cells: Sequence[Any], below: list[Sequence[Any]]) -> bool:
    """Whether a row reads 1 2 3 because it numbers the columns, and not by chance."""
    numbers = [ordinal(cell) for cell in cells if is_value(cell) and not is_blank(cell)]
    if not _counts_up(numbers) or not below:
        return False
    words = [cell for cell in cells if _is_text(cell)]
    if len(numbers) == 1:
        return sum(statistic(str(word)) is not None for word in words) > 1
    if is_blank(cells[0]) and not is_blank(below[0][0]):
        return True
    # The second row of a triangle may read 0 1, and then has a longer row below it.
    described = len(words) > 1 or not _is_text(cells[0]) or statistic(str(cells[0])) == "sd"
    extras = len(words) if described and any(statistic(str(word)) for word in words) else 0
    if _numbers(_after_label_number(below[0])) > len(numbers) + extras:
        return False
    # A first row of covariances has one row fewer below it, and is labelled if they are.
    variables = sum(not statistic(str(row[0])) for row in below)
    if any(map(_is_text, below[0][:2])):
        return not words or variables >= len(numbers)
    return variables == len(numbers)


def _after_label_number(cells: Sequence[Any]) -> Sequence[Any]:
    numbered = len(cells) > 1 and ordinal(cells[0]) is not None and _is_text(cells[1])
    return cells[1:] if numbered else cells


def _header_row(rows: list[tuple[int, Sequence[Any]]], grid: Grid, wanted: set[str]) -> int | None:
    cells = [row for _, row in rows]
    first = None
    for i, row in enumerate(cells[:100]):
        if _is_numbered_header(row, cells[i + 1 :]):
            return i
        # Beyond a label's own number, two numbers in a row are surely the body.
        if _numbers(_after_label_number(row)) > 1 and not (grid.spaced and _is_text(row[-1])):
            first = i
            break
    if first is None:
        first = next((i for i in reversed(range(len(cells))) if _numbers(cells[i])), 0)
    labelled = any(map(_is_text, cells[first][:2])) if cells else False
    sides = {fold(split_number(tidy(_after_label_number(row)[0]))[1]) for row in cells}
    for i in reversed(range(first)):
        row = cells[i]
        words = [fold(cell) for cell in row if _is_text(cell)]
        if _numbers(row) or not words:
            continue
        if not labelled:
            if len(words) > 1 or words[0] in wanted:
                return i
        elif len(words) > 1 and (not grid.spaced or not sides.isdisjoint(words[1:])):
            return i
    return None


def _label_width(rows: list[tuple[int, Sequence[Any]]], header: Any, grid: Grid) -> int:
    """How many columns the labels take: a name, or a number and a name."""
    body = [cells for _, cells in rows if _numbers(cells)]
    for j in (0, 1):
        if sum(j < len(cells) and _is_text(cells[j]) for cells in body) > len(body) / 2:
            return j + 1
    side = [ordinal(cells[0]) for cells in body]
    if header is not None and len(side) > 1 and _counts_up(side):
        named = sum(not is_blank(cell) for cell in header)
        if is_blank(header[0]) or max(map(len, body)) > named or named > len(body):
            return 1
    return 0


def _split_label(cells: Sequence[Any], width: int, spaced: bool) -> tuple[str, Sequence[Any]]:
    if spaced and (width or _is_text(cells[0])):
        # A label is every word up to the first number that follows a word.
        width = 1 + len(cells) - len(_after_label_number(cells))
        while width < len(cells) and _is_text(cells[width]) and not cells[width][1:2].isdigit():
            width += 1
        if all(map(_is_text, cells[width:])) and not any(c[-1:].isdigit() for c in cells[width:]):
            width = len(cells)
    elif not width and _is_text(cells[0]) and (statistic(str(cells[0])) or not _numbers(cells)):
        width = 1
    words = (str(c).removesuffix(".0") if isinstance(c, float) else c for c in cells[:width])
    return tidy(" ".join(str(word) for word in words if not is_blank(word))), cells[width:]


def _strip_numbers(lines: list[Line], wanted: set[str]) -> None:
    """Drops the numbers of "1. Anxiety", "2. Stress", if they do count the rows."""
    split = [(line, *split_number(line.label)) for line in lines]
    numbered = [(line, number, name) for line, number, name in split if number is not None]
    if len(numbered) > 1 and _counts_up([number for _, number, _ in numbered]):
        for line, _, name in numbered:
            line.numbered = True
            if fold(line.label) not in wanted:
                line.label = name


def _header_labels(header: Sequence[Any], lines: list[Line], width: int, spaced: bool) -> list[str]:
    """The header without its corner, which some programs write and others do not."""
    sides = {fold(line.label) for line in lines}
    labels = []
    for cell in header:
        label = "" if is_blank(cell) else tidy(cell)
        number, name = ordinal(cell), split_number(label)[1]
        if number is not None:
            label = str(number)
        labels.append(name if fold(name) in sides else label)
    while labels and not labels[-1]:
        labels.pop()
    if not width:
        return labels
    for j, label in enumerate(labels if spaced else labels[:width]):
        if label and (label.isdecimal() or fold(label) in sides or statistic(label)):
            return labels[j:]
    if spaced or (labels[:1] != [""] and len(labels) == max(line.length for line in lines)):
        return labels
    return labels[width:]
