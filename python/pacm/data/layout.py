"""Works out how a delimited text file is laid out, from its first lines."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

from pacm.data.assemble import Request
from pacm.data.cells import Notation, infer_notation, reads_both_ways
from pacm.data.decoding import find_code_page, guess_note, is_undecoded, open_text, repair
from pacm.data.header import find_header, is_blank, is_empty, labels_of, select
from pacm.errors import DataError

# The comma and the space come last because they also occur inside numbers and text.
DELIMITERS = ("\t", ";", "|", ",", " ")
SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*$', re.IGNORECASE)

_SAMPLE_LINES = 1000
_SAMPLE_CHARACTERS = 200_000


@dataclass
class Layout:
    """`skip` lines precede the data, whose records have `least` to `len(labels)` fields."""

    encoding: str | None
    delimiter: str
    skip: int
    labels: list[str]
    least: int
    positions: list[int]
    notation: Notation
    notes: list[str]


def split(lines: Iterable[str], delimiter: str, strict: bool = False) -> Any:
    """A csv reader, for which a space stands for any run of white space."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").replace("\xa0", " ").strip() for line in lines)
    # The csv module of Python 3.10 refuses NUL, with which some exports pad their text.
    lines = (line.replace("\0", "") for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def is_remark(record: list[str]) -> bool:
    """Whether a record that does not fit the table is a comment or a code fence."""
    first = record[0].lstrip()
    return first.startswith("```") or (first.startswith("#") and not first.startswith("#N"))


def sniff(path: Path, request: Request) -> Layout:
    options = request.options
    encoding = options.encoding
    lines = _head(path, encoding)
    page = find_code_page("".join(lines[:100]), request.wanted())
    if page not in (None, "cp1252"):
        encoding = page
        lines = _head(path, encoding)
    if not any(line.strip() for line in lines):
        raise DataError(f"{path.name} is empty.")

    stated = SEP_LINE.match(lines[0].rstrip("\n"))
    if stated:
        lines[0] = "\n"
    given = options.delimiter or (stated[1] if stated else None)
    wanted = request.wanted() if request.names is None else []
    delimiter = given or _delimiter(lines, wanted)
    records, ends = _records(lines, delimiter)
    notes: list[str] = []
    if request.names is None:
        header = find_header(records, wanted)[0]
        labels, skip = labels_of(records[header]), ends[header]
        guessed = next((cell for cell in records[header] if is_undecoded(cell)), None)
        if guessed and request.variables is None:
            notes.append(guess_note(path.name, repair(guessed)))
        records = records[header + 1 :]
    else:
        labels, skip = [str(name) for name in request.names], int(bool(stated))
    sample = [r for r in records if not is_empty(r) and not is_remark(r)]
    if request.names is None and _has_row_names(sample, len(labels), delimiter):
        labels.insert(0, "")
    elif request.names is not None and sample and [c.strip() for c in sample[0]] == labels:
        skip = ends[records.index(sample.pop(0))]

    positions = select(request, labels, sample, path.name, notes)
    numeric = positions[: len(request.variables or ())]
    cells = [record[j] for record in sample for j in numeric if j < len(record)]
    notation = infer_notation(cells, options.decimal)
    if delimiter == ";" and notation == Notation():
        dotted = [cell for cell in cells if "." in cell and cell.strip() != "."]
        if dotted and all(map(reads_both_ways, dotted)):
            notes.append(
                f"In {path.name}, {dotted[0].strip()} was read as a decimal fraction. "
                'If the point groups thousands, state decimal=",".'
            )
    least = max((j + 1 for j, label in enumerate(labels) if label.strip()), default=0)
    return Layout(encoding, delimiter, skip, labels, least, positions, notation, notes)


def _head(path: Path, encoding: str | None) -> list[str]:
    lines: list[str] = []
    size = 0
    with open_text(path, encoding) as stream:
        for line in stream:
            lines.append(line)
            size += len(line)
            if len(lines) >= (10 if size > _SAMPLE_CHARACTERS else _SAMPLE_LINES):
                break
    return lines


def _records(lines: list[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The records, and the line on which each ends."""
    reader = split(lines, delimiter)
    records, ends = [], []
    try:
        for record in reader:
            records.append(record)
            ends.append(reader.line_num)
    except csv.Error:
        # Either the delimiter is wrong, or the full pass will report the line.
        pass
    return records or [[]], ends or [0]


def _delimiter(lines: list[str], wanted: list[str]) -> str:
    """The delimiter that reveals the most wanted names, and then the most regular table."""
    lines = lines[:100]
    present = [d for d in DELIMITERS if any(d in line for line in lines)]
    if len(present) < 2:
        return present[0] if present else ","

    def merit(delimiter: str) -> tuple[int, bool]:
        records = _records(lines, delimiter)[0]
        widths = Counter(len(record) for record in records if not is_empty(record))
        width, times = max(widths.items(), key=lambda pair: pair[::-1], default=(0, 0))
        regular = width > 1 and times >= 0.6 * widths.total()
        return find_header(records, wanted)[1] if wanted else 0, regular

    return max(present, key=merit)


def _has_row_names(sample: list[list[str]], width: int, delimiter: str) -> bool:
    """R's write.table gives the column of row names no heading."""
    if not sample or any(len(record) != width + 1 for record in sample):
        return False
    first = [record[0] for record in sample]
    if all(is_blank(record[-1]) for record in sample) or len(set(first)) < len(first):
        return False
    if delimiter == "," and all(cell.lstrip("-").isdecimal() for cell in first):
        # Else it may be the whole part of a number with a decimal comma.
        return all(float(a) < float(b) for a, b in pairwise(first))
    return True
