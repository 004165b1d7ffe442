"""Reads the cells and labels of a matrix as articles print them."""

from __future__ import annotations

import math
import re
from decimal import Decimal
from enum import Enum
from numbers import Real

from pacm.data.cells import Notation, is_missing, is_number, plain
from pacm.data.missing import Codes
from pacm.data.names import fold, tidy


class Mark(Enum):
    """A cell that is neither a number nor text."""

    BLANK = "blank"
    DASH = "dash"
    # A number in brackets, which on the diagonal is a reliability.
    BRACKETED = "bracketed"


Value = float | str | Mark

STARS = "*†‡∗⁎ᵃᵇᶜ"
_DASHES = "-—―"
_NUMBERED = re.compile(r"(?:\((\d{1,5})\)|(\d{1,5})[.):]|(\d{1,5})(?= ))(?!\d) ?(\S.*)")
_ORDINAL = re.compile(r"\(?(\d{1,5})[.)]?")
_STATISTICS = {
    **dict.fromkeys(["m", "mean", "means", "average"], "mean"),
    **dict.fromkeys(
        ["sd", "sds", "std", "stdev", "stddev", "stddeviation", "standarddeviation"], "sd"
    ),
    "standarddeviations": "sd",
    **dict.fromkeys(["n", "nobs", "samplesize"], "n"),
    **dict.fromkeys(
        ["α", "alpha", "cronbachsalpha", "cronbachsα", "ω", "omega", "reliability", "cr", "ave"],
        "other",
    ),
    **dict.fromkeys(["min", "max", "range", "median", "skew", "skewness", "kurtosis"], "other"),
}


def bare(text: str) -> str:
    """The text of a cell without significance marks, or a space after its sign."""
    text = plain(text).rstrip(STARS + " ")
    if text.endswith("ns") and text[:-2].rstrip()[-1:].isdigit():
        text = text[:-2].rstrip()
    return "-" + text[2:] if text.startswith("- ") else text


def is_value(cell: object) -> bool:
    """Whether a cell belongs in the body of a matrix, whatever the decimal mark."""
    if not isinstance(cell, str):
        return True
    text = bare(cell)
    return is_number(text.strip("()[]")) or is_missing(text) or not text.strip(_DASHES)


def read_value(cell: object, notation: Notation, codes: Codes) -> Value:
    number: float | None
    if isinstance(cell, str):
        text = bare(cell)
        number = notation.number(text)
        if number is None:
            if is_missing(cell) or codes.covers(cell):
                return Mark.BLANK
            if text and not text.strip(_DASHES):
                return Mark.DASH
            if text[:1] + text[-1:] in ("()", "[]") and is_number(text[1:-1]):
                return Mark.BRACKETED
            return tidy(cell) or Mark.BLANK
    elif isinstance(cell, Real | Decimal):
        try:
            number = float(cell)
        except OverflowError:
            number = math.inf
    else:
        return Mark.BLANK if cell is None else str(cell)
    return Mark.BLANK if math.isnan(number) or number in codes.numbers else number


def ordinal(cell: object) -> int | None:
    """The 3 of "3", "3." or "(3)"."""
    if isinstance(cell, Real):
        cell = str(cell).removesuffix(".0")
    match = _ORDINAL.fullmatch(plain(cell)) if isinstance(cell, str) else None
    return int(match[1]) if match else None


def split_number(label: str) -> tuple[int | None, str]:
    """Splits "3. Anxiety" into 3 and "Anxiety"."""
    match = _NUMBERED.fullmatch(label)
    return (int(match[1] or match[2] or match[3]), match[4]) if match else (None, label)


def statistic(label: str) -> str | None:
    """Which of "mean", "sd", "n" and "other" a label names, if any."""
    return _STATISTICS.get(re.sub(r"[\W_]", "", fold(label)))
