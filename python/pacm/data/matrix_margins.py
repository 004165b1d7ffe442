"""Sets aside what surrounds a printed matrix: titles, notes, means and standard deviations."""

from __future__ import annotations

from pacm.data.matrix_cells import Mark, Value, statistic
from pacm.data.matrix_rows import Line
from pacm.data.matrix_text import Grid
from pacm.data.names import fold
from pacm.errors import DataError


def without_prose(
    lines: list[Line], header: list[str] | None, known: set[str], grid: Grid
) -> list[Line]:
    """Drops lines without numbers, but for the variable that a triangle with no diagonal has."""
    full = [i for i, line in enumerate(lines) if line.has_values]
    body = [lines[i] for i in full if not statistic(lines[i].label) or lines[i].numbered]
    kept, filled = [], set(full)
    for i, line in enumerate(lines):
        inside = full[0] < i < full[-1]
        variable = line.numbered or fold(line.label) in known or (inside and line.length)
        if i in filled or variable or (not line.length and _completes(line, body, header)):
            kept.append(line)
        else:
            grid.prose.append(
                " ".join([line.label, *(c for c in line.cells if isinstance(c, str))])
            )
    return kept


def _completes(line: Line, body: list[Line], header: list[str] | None) -> bool:
    """Whether a lone label is the first or last variable, and not a title or a footnote."""
    if not body or not line.label or not body[0].label or body[0].numbered:
        return False
    extra = sum(statistic(label) is not None for label in header or ())
    lengths = [other.length - extra for other in body]
    if line.row == body[0].row - 1 and lengths == list(range(1, len(body) + 1)):
        edge = [other.cells[other.length - 1] for other in body]
    elif line.row == body[-1].row + 1 and lengths == list(range(len(body), 0, -1)):
        edge = [other.cells[0] for other in body]
    else:
        return False
    if not all(isinstance(cell, float) and abs(cell) < 1 for cell in edge):
        return False
    if header is None and all(isinstance(cell, float) and cell > 0 for cell in edge):
        raise DataError(
            f"Row {line.row} ({line.label[:40]!r}) may be a title beside covariances, or a "
            "variable of correlations with no diagonal. Remove the title, or add the ones."
        )
    return True


def take_statistic_rows(lines: list[Line], named: set[str], wanted: set[str]) -> list[Line]:
    """Removes the rows of means and the like. A variable may be called M or SD, too."""

    def is_statistic(line: Line) -> bool:
        variable = line.numbered or fold(line.label) in (named or wanted)
        return statistic(line.label) is not None and not variable

    start, end = 0, len(lines)
    while start < end and is_statistic(lines[start]):
        start += 1
    while start < end and is_statistic(lines[end - 1]):
        end -= 1
    if not named:
        # With no header to ask, a statistic is known by its one value for each variable.
        def fits(line: Line) -> bool:
            lone = line.length == 1 and statistic(line.label) == "n" and line.cells[0] != 1
            return lone or line.length == end - start > 1 or len(line.label) > 2

        while end < len(lines) and not fits(lines[end]):
            end += 1
        while start and not fits(lines[start - 1]):
            start -= 1
    taken = lines[:start] + lines[end:]
    lines[:] = lines[start:end]
    return taken


def take_statistic_columns(
    header: list[str],
    lines: list[Line],
    numbered: bool,
    packed: bool,
    taken: list[tuple[str, list[Value]]],
) -> list[str]:
    """Moves the columns of means and the like to `taken`, and returns the other headings."""
    sides = {fold(line.label) for line in lines}
    spare = any(sides) or len(header) > len(lines) + 1

    def is_extra(j: int, label: str) -> bool:
        if numbered or not label:
            return not label.isdecimal()
        if fold(label) in sides or not spare:
            return False
        cells = [line.cells[j] for line in lines if j < len(line.cells)]
        remarks = not packed and not any(isinstance(cell, float) for cell in cells)
        return statistic(label) is not None or (remarks and any(isinstance(c, str) for c in cells))

    extra = [j for j, label in enumerate(header) if is_extra(j, label)]
    kept = sorted(set(range(len(header))) - set(extra))
    for j in reversed(extra):
        # In packed rows, the last columns are found from the right.
        at = -1 if packed and kept and j > kept[-1] else j
        cells = [
            line.cells.pop(at) if len(line.cells) > max(at, 0) else Mark.BLANK for line in lines
        ]
        if header[j] or any(cell is not Mark.BLANK for cell in cells):
            taken.append((header[j], cells))
    return [header[j] for j in kept]
