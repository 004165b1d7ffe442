"""Places the cells of a printed matrix in a square."""

from __future__ import annotations

import re
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pacm.data.matrix_cells import Mark, Value, statistic
from pacm.data.matrix_checks import Square
from pacm.data.matrix_margins import take_statistic_columns, take_statistic_rows, without_prose
from pacm.data.matrix_rows import Line, dissect
from pacm.data.matrix_text import Grid
from pacm.data.names import fold, some
from pacm.data.options import ReadOptions
from pacm.errors import DataError

_SAMPLE_SIZE = re.compile(r"\bn ?= ?(\d{1,3}(?:[,.]\d{3})+|\d{1,15})(?!\d| ?[-–] ?\d| to \d)", re.I)


def arrange(
    grid: Grid, names: list[Any] | None, wanted: set[str], options: ReadOptions, source: str
) -> Square:
    header, lines = dissect(grid, wanted, options, source)
    numbered = header is not None and any(label.isdecimal() for label in header)
    named = set() if header is None or numbered else set(map(fold, header))
    lines = without_prose(lines, header, named | wanted, grid)
    below = take_statistic_rows(lines, named, wanted)
    beside: list[tuple[str, list[Value]]] = []
    if header is not None:
        header = take_statistic_columns(header, lines, numbered, grid.packed, beside)
        for line in below:
            # A row of means is blank under the columns of other statistics.
            while line.length > len(header) and line.cells[0] is Mark.BLANK:
                del line.cells[0]
    columns = None if numbered else header
    sides = [line.label for line in lines]
    labels, at_row, at_column = _axes(sides, columns, names, source)
    if not any(sides) or all(side.isdecimal() for side in sides):
        at_row = _unlabelled_rows(lines, len(labels), source)

    p = len(labels)
    if at_column == sorted(at_column) and at_row == sorted(at_row):
        _align(lines, at_row, at_column, p, grid.packed, source)
    square = Square(labels, _fill(lines, at_row, at_column, labels, source))
    bracketed = any(Mark.BRACKETED in line.cells for line in lines)
    if bracketed:
        square.notes.append(
            f"The bracketed numbers on the diagonal of {source} were taken as reliabilities, "
            "and replaced by 1."
        )
    for label, cells in beside:
        _add_statistic(square, label, cells, at_row, source)
    for line in below:
        order = at_column if len(at_column) == p else list(range(p))
        _add_statistic(square, line.label, line.cells[: line.length], order, source)
    sizes = {re.sub(r"\D", "", n) for text in grid.prose for n in _SAMPLE_SIZE.findall(text)}
    if len(sizes) == 1:
        square.n = float(sizes.pop())
    return square


def _axes(
    sides: list[str], columns: list[str] | None, names: list[Any] | None, source: str
) -> tuple[list[Any], list[int], list[int]]:
    """The variables, and which of them each row and each column belongs to."""
    rows = sides if any(sides) and not all(side.isdecimal() for side in sides) else None
    for axis in (rows or [], columns or []):
        repeated = [label for label, times in Counter(axis).items() if times > 1]
        if repeated or "" in axis:
            if any(repeated[:1]):
                what = f"the label {repeated[0]!r} twice"
            else:
                side = "row" if axis is rows else "column"
                what = f"a {side} with no label ({side} {axis.index('') + 1} of the matrix)"
            raise DataError(f"{source} has {what}. Each variable needs one row and one column.")
    labels: list[Any] | None = rows or columns or names
    if labels is None:
        raise DataError(f"{source} has no variable names. Add them, or give names=[...].")
    if names is not None and list(map(fold, names)) != list(map(fold, labels)):
        raise DataError(f"names= is for a matrix without labels, and {source} has {some(labels)}.")
    if not rows or not columns:
        return labels, list(range(len(labels))), list(range(len(labels)))

    key = fold if len(set(map(fold, rows))) == len(rows) else str
    down, across = list(map(key, rows)), list(map(key, columns))
    # A triangle with no diagonal may lack its empty row and its empty column.
    if across[0] not in down and across[1:] in (down, down[:-1]):
        labels = [columns[0], *rows]
    elif across[-1] not in down and across[:-1] in (down, down[1:]):
        labels = [*rows, columns[-1]]
    position = {key(label): j for j, label in enumerate(labels)}
    strays = [label for label in columns if key(label) not in position]
    if strays:
        raise DataError(
            f"{source} has a column {strays[0]!r} but no such row. Its rows are {some(rows)}."
        )
    if len(set(across)) < len(across):
        raise DataError(f"Two columns of {source} have the same label but for letter case.")
    present = set(across)
    lacking = [label for label in rows if key(label) not in present]
    if lacking and len(labels) == len(rows) and across not in (down[:-1], down[1:]):
        raise DataError(f"{source} has a row {lacking[0]!r} but no such column.")
    return labels, [position[k] for k in down], [position[k] for k in across]


def _unlabelled_rows(lines: list[Line], p: int, source: str) -> list[int]:
    if len(lines) == p:
        return list(range(p))
    lengths = [line.length for line in lines]
    if len(lines) == p - 1:
        if lengths == list(range(1, p)) and not all(
            line.cells[i] == 1 for i, line in enumerate(lines)
        ):
            return list(range(1, p))
        counts = [sum(cell is not Mark.BLANK for cell in line.cells) for line in lines]
        if counts == list(range(p - 1, 0, -1)):
            for i, line in enumerate(lines):
                line.cells = [cell for cell in line.cells if cell is not Mark.BLANK]
                if line.cells[0] == 1:
                    break
                line.cells[:0] = [Mark.BLANK] * (i + 1)
            else:
                return list(range(p - 1))
    raise DataError(
        f"{source} has {len(lines)} rows of numbers, but there are {p} variable names. "
        "A matrix has one row for each variable; raw data go in as data, not cov."
    )


def _align(
    lines: list[Line], at_row: list[int], at_column: list[int], p: int, packed: bool, source: str
) -> None:
    """Pads the rows of an upper triangle that was written without its leading blanks."""
    # With two variables, a blank last variance would pass for such a triangle.
    lengths = [len(line.cells) if packed or p < 3 else line.length for line in lines]
    width = len(at_column)
    upper = ([p - i for i in at_row], [p - i - 1 for i in at_row])
    if lengths in upper:
        for line, length in zip(lines, lengths, strict=True):
            line.cells = [*[Mark.BLANK] * (width - length), *line.cells[:length]]
    elif packed and width == p and lengths == [p - 1] * p:
        for i, line in enumerate(lines):
            line.cells.insert(i, Mark.BLANK)
    elif packed:
        shapes = [[width] * len(lines), [i + 1 for i in at_row], at_row, *upper]
        nearest = max(shapes, key=lambda s: sum(a == b for a, b in zip(s, lengths, strict=True)))
        for line, length, due in zip(lines, lengths, nearest, strict=True):
            if length != due:
                label = f" ({line.label!r})" if line.label else ""
                raise DataError(
                    f"Row {line.row}{label} of {source} has {length} values where {due} are "
                    "expected. Write NA for a missing cell."
                )


def _fill(
    lines: list[Line], at_row: list[int], at_column: list[int], labels: list[Any], source: str
) -> NDArray[np.float64]:
    p = len(labels)
    # Else a long list of anything would be given p * p cells of memory.
    if p * p > 10_000 + 40 * sum(len(line.cells) for line in lines):
        raise DataError(f"{source} has {p} variables but too few numbers to be their matrix.")
    values = np.full((p, p), np.nan)
    for line, i in zip(lines, at_row, strict=True):
        if line.length > len(at_column):
            raise DataError(
                f"Row {line.row} ({labels[i]!r}) of {source} has {line.length} values, but the "
                f"matrix has {len(at_column)} columns. Head any others M, SD or N."
            )
        for cell, j in zip(line.cells, at_column, strict=False):
            if isinstance(cell, float):
                values[i, j] = cell
            elif i == j and cell in (Mark.DASH, Mark.BRACKETED):
                values[i, j] = 1
            elif cell not in (Mark.DASH, Mark.BLANK):
                raise _not_a_number(
                    f"Row {line.row} ({labels[i]!r}), column {labels[j]!r}", cell, source
                )
    return values


def _not_a_number(place: str, cell: Value, source: str) -> DataError:
    shown = repr(cell[:60]) if isinstance(cell, str) else "a bracketed number"
    return DataError(
        f"{place} of {source} holds {shown}, which cannot be read as a number. Correct it, write "
        "NA if it is missing, or state decimal= if it has another decimal mark."
    )


def _add_statistic(
    square: Square, label: str, cells: list[Value], order: list[int], source: str
) -> None:
    kind = statistic(label)
    if kind is None:
        square.notes.append(f"The column {label!r} of {source} was ignored.")
    if kind in (None, "other"):
        return
    if kind == "n" and len(cells) == 1:
        cells = cells * len(order)
    if len(cells) != len(order):
        raise DataError(
            f"{label!r} in {source} has {len(cells)} values for {len(order)} variables."
        )
    if kind in square.statistics:
        raise DataError(
            f"{source} states {label!r} twice. Keep the one that belongs to the matrix."
        )
    values = square.statistics[kind] = np.full(len(square.labels), np.nan)
    for cell, j in zip(cells, order, strict=True):
        if isinstance(cell, float):
            values[j] = cell
        elif cell not in (Mark.DASH, Mark.BLANK):
            raise _not_a_number(f"The {label} of {square.labels[j]!r}", cell, source)
