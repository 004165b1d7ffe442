"""Reads the text of one cell as a number."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

# Only markers that mean nothing else. "-", "?" or "none" may be an answer or a slip.
MISSING = frozenset({"", ".", "na", "n/a", "nan", "#n/a", "<na>", "null", "#null!"})
LOGICAL = {"true": 1.0, "false": 0.0}

_PLAIN = str.maketrans(
    {
        **dict.fromkeys("\u2010\u2011\u2012\u2013\u2212\ufe63", "-"),
        **dict.fromkeys("\xa0\u2007\u2009\u202f\udca0", " "),
        **dict.fromkeys("\0\xad\u200b\u200e\u200f\u2060\ufeff"),
        **{chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)},
        "\u2019": "'",
    }
)
_OTHER = {".": ",", ",": "."}
_BARE = {
    mark: re.compile(rf"[-+]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")
    for mark in _OTHER
}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d+)?")
    for mark, other in _OTHER.items()
}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_INFINITE = re.compile(r"[-+]?inf(?:inity)?", re.IGNORECASE | re.ASCII)


def plain(text: str) -> str:
    """`text` with ASCII signs and digits, and no space around it."""
    return (text if text.isascii() and "\0" not in text else text.translate(_PLAIN)).strip()


def is_missing(text: str) -> bool:
    return plain(text).lower() in MISSING


@dataclass(frozen=True)
class Notation:
    """How numbers are written. `grouped` says that 1,234 (or 1.234) is known to be a thousand."""

    decimal: str = "."
    grouped: bool = False

    def number(self, text: str) -> float | None:
        """The value of `text`, correctly rounded, or None if it is not certainly a number."""
        text = plain(text)
        if _BARE[self.decimal].fullmatch(text):
            return float(text.replace(",", "."))
        match = _GROUPED[self.decimal].fullmatch(text)
        if match and (self.grouped or not _EITHER.fullmatch(text)):
            return float(text.replace(match[1], "").replace(",", "."))
        return float(text) if _INFINITE.fullmatch(text) else None


_POINT, _COMMA = Notation(".", True), Notation(",", True)


def is_number(text: str) -> bool:
    """Whether `text` is a number under either decimal mark."""
    return _POINT.number(text) is not None or _COMMA.number(text) is not None


def reads_both_ways(text: str) -> bool:
    return _EITHER.fullmatch(plain(text)) is not None


def infer_notation(cells: Iterable[str], decimal: str | None = None) -> Notation:
    """The notation that most of `cells` prove, unless the user has stated the decimal mark."""
    if decimal:
        return Notation(decimal, True)
    votes = {".": 0, ",": 0}
    grouped = set()
    for cell in map(plain, cells):
        if "." in cell or "," in cell:
            point, comma = _POINT.number(cell), _COMMA.number(cell)
            if (point is None) != (comma is None):
                mark = "," if point is None else "."
                votes[mark] += 1
                if _OTHER[mark] in cell:
                    grouped.add(mark)
    mark = "," if votes[","] > votes["."] else "."
    return Notation(mark, mark in grouped)
