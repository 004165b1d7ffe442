"""Tables as CSV, Excel, Markdown and LaTeX, in which text always stays text."""

from __future__ import annotations

import csv
import html
import io
import math
import numbers
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from pacm._extras import require
from pacm._files import write_atomic
from pacm.errors import PacmError

ONE_TABLE = (".csv", ".tsv")

_Cell = str | bool | int | float | None
_Rows = list[list[_Cell]]

# What XML or UTF-8 cannot hold, and what would drive a terminal.
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
# An underscore inside a word is not emphasis, so `std_all` can stay readable.
_MARKDOWN = re.compile(r"[\\`*\[\]|~$#]|(?<![^\W_])_|_(?![^\W_])")
_LATEX = str.maketrans(
    {
        **{special: "\\" + special for special in "&%$#_{}"},
        # Braced, because `\\` and the rules would take these as their own arguments.
        **{special: "{" + special + "}" for special in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)
_SHEET_ROWS, _SHEET_COLUMNS, _SHEET_NAME = 1_048_576, 16_384, 31


def format_table(
    table: pd.DataFrame, format: Literal["markdown", "latex", "csv"], *, digits: int = 3
) -> str:
    """The table as text. Markdown and LaTeX round to `digits` decimals; CSV never rounds."""
    if format == "csv":
        return _delimited(table, ",")
    if format == "markdown":
        return _markdown(table, digits)
    if format == "latex":
        return _latex(table, digits)
    raise PacmError(f"Unknown table format {format!r}. Use 'markdown', 'latex' or 'csv'.")


def table_suffix(path: str | os.PathLike[str], count: int = 1) -> str:
    """The suffix of `path`, once it is known that `count` tables can be written in its format."""
    suffix = Path(path).suffix.lower()
    if suffix not in (*ONE_TABLE, ".xlsx", ".md", ".markdown", ".tex"):
        raise PacmError(
            f"Cannot tell a table format from the name '{os.fspath(path)}'. "
            "End it in .csv, .tsv, .xlsx, .md or .tex."
        )
    if not count:
        raise PacmError("There are no tables to write.")
    if suffix in ONE_TABLE and count > 1:
        raise PacmError(
            f"A {suffix} file holds one table, not {count}. "
            "Choose one, or write to .xlsx, .md or .tex."
        )
    if suffix == ".xlsx":
        _openpyxl()
    return suffix


def export_tables(
    tables: Mapping[str, pd.DataFrame], path: str | os.PathLike[str], *, digits: int = 3
) -> None:
    """Writes named tables to `path`: .csv or .tsv (one table), .xlsx, .md or .tex."""
    suffix = table_suffix(path, len(tables))
    content: str | bytes
    if suffix in ONE_TABLE:
        (table,) = tables.values()
        text = _delimited(table, "," if suffix == ".csv" else "\t")
        # Without a byte-order mark Excel reads a legacy code page; ASCII needs none.
        content = text.encode("ascii" if text.isascii() else "utf-8-sig")
    elif suffix == ".xlsx":
        content = _workbook(tables)
    elif suffix in (".md", ".markdown"):
        content = "\n".join(
            f"## {_escape_markdown(_printable(name))}\n\n"
            + format_table(table, "markdown", digits=digits)
            for name, table in tables.items()
        )
    else:
        content = "% Needs \\usepackage{booktabs}\n" + "\n".join(
            f"\\begin{{table}}\n\\centering\n\\caption{{{_escape_latex(_printable(name))}}}\n"
            + format_table(table, "latex", digits=digits)
            + "\\end{table}\n"
            for name, table in tables.items()
        )
    write_atomic(path, content)


def _printable(value: object) -> str:
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], str(value))


def _cell(value: object) -> _Cell:
    if isinstance(value, float | np.floating):
        return None if math.isnan(value) else float(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    return _printable(value)


def _rows(table: pd.DataFrame) -> _Rows:
    """The header, then the body, with an index that says something as leading columns."""
    header = [
        " ".join(map(str, name)).strip() if isinstance(name, tuple) else name
        for name in table.columns
    ]
    columns = [table.iloc[:, i].tolist() for i in range(table.shape[1])]
    index = table.index
    if index.names != [None] or not index.equals(pd.RangeIndex(len(index))):
        header = [*("" if name is None else str(name) for name in index.names), *header]
        columns = [index.get_level_values(i).tolist() for i in range(index.nlevels)] + columns
    return [[_cell(value) for value in row] for row in (header, *zip(*columns, strict=True))]


def _delimited(table: pd.DataFrame, delimiter: str) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(
        ["'" + cell if isinstance(cell, str) and _FORMULA.match(cell) else cell for cell in row]
        for row in _rows(table)
    )
    return text.getvalue()


def _escape_markdown(text: str) -> str:
    return html.escape(_MARKDOWN.sub(r"\\\g<0>", " ".join(text.split())), quote=False)


def _escape_latex(text: str) -> str:
    return " ".join(text.split()).translate(_LATEX)


def _typeset(
    table: pd.DataFrame, digits: int, escape: Callable[[str], str], minus: str
) -> tuple[list[list[str]], list[bool]]:
    """Rows of rounded, escaped and padded cells, and which columns hold numbers."""
    if digits < 0:
        raise PacmError(f"digits must be 0 or more, not {digits}.")

    def show(cell: _Cell) -> str:
        if cell is None:
            return ""
        if isinstance(cell, str):
            return escape(cell)
        # Adding zero turns a rounded -0.0 into 0.0.
        text = f"{round(cell, digits) + 0.0:.{digits}f}" if isinstance(cell, float) else str(cell)
        return minus + text[1:] if text.startswith("-") else text

    columns, numeric = [], []
    for column in zip(*_rows(table), strict=True):
        cells = [show(cell) for cell in column]
        width = max(3, *map(len, cells))
        right = not any(isinstance(cell, str | bool) for cell in column[1:])
        columns.append([cell.rjust(width) if right else cell.ljust(width) for cell in cells])
        numeric.append(right)
    return [list(row) for row in zip(*columns, strict=True)] or [["   "]], numeric or [False]


def _markdown(table: pd.DataFrame, digits: int) -> str:
    (header, *body), numeric = _typeset(table, digits, _escape_markdown, "-")
    rule = [
        "-" * (len(cell) - 1) + (":" if right else "-")
        for cell, right in zip(header, numeric, strict=True)
    ]
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *body))


def _latex(table: pd.DataFrame, digits: int) -> str:
    rows, numeric = _typeset(table, digits, _escape_latex, "$-$")
    # A leading parenthesis would be read as an argument of the rule above it.
    header, *body = (re.sub(r"^(?=\s*\()", "{}", " & ".join(row)) + r" \\" for row in rows)
    alignment = "".join("r" if right else "l" for right in numeric)
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", header, r"\midrule", *body]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _sheet_name(name: str, taken: list[str]) -> str:
    """The nearest name that Excel accepts; it keeps "History" for itself."""
    base = re.sub(r"[\\/*?:\[\]\t\r\n]", "_", _printable(name))[:_SHEET_NAME].strip("' ") or "table"
    used = {"history", *(other.lower() for other in taken)}
    candidate, copy = base, 1
    while candidate.lower() in used:
        copy += 1
        candidate = f"{base[: _SHEET_NAME - len(str(copy)) - 1]} {copy}"
    return candidate


def _openpyxl() -> Any:
    return require("openpyxl", "excel", "Writing an Excel file")


def _workbook(tables: Mapping[str, pd.DataFrame]) -> bytes:
    openpyxl = _openpyxl()
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, table in tables.items():
        if len(table) >= _SHEET_ROWS or table.shape[1] + table.index.nlevels > _SHEET_COLUMNS:
            raise PacmError(f"The table '{name}' is too large for an Excel sheet. Write it as CSV.")
        sheet = book.create_sheet(_sheet_name(name, book.sheetnames))
        rows = _rows(table)
        for i, row in enumerate(rows, 1):
            for j, value in enumerate(row, 1):
                if isinstance(value, str):
                    cell = sheet.cell(i, j, value)
                    cell.data_type = "s"
                    if _FORMULA.match(value):
                        cell.quotePrefix = True  # Still text after the user edits the cell.
                elif isinstance(value, float):
                    # openpyxl would round a float to 16 digits, one too few.
                    sheet.cell(i, j, repr(value)).data_type = "n" if math.isfinite(value) else "s"
                elif value is not None:
                    sheet.cell(i, j, value)
        sheet.freeze_panes = "A2"
        for j, column in enumerate(zip(*rows, strict=True), 1):
            heading = sheet.cell(1, j)
            heading.font = openpyxl.styles.Font(bold=True)
            longest = max((len(value) for value in column if isinstance(value, str)), default=0)
            sheet.column_dimensions[heading.column_letter].width = min(max(longest + 2, 10), 50)
    output = io.BytesIO()
    book.save(output)
    return output.getvalue()
