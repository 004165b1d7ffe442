"""Measuring and wrapping text without a font at hand."""

from __future__ import annotations

import re
import unicodedata

NAME_SIZE = 13.0
SMALL_SIZE = 11.0
LINE_HEIGHT = 15.0

_UNPRINTABLE = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
# Widths in ems, rounded up from those of Helvetica, Arial and Liberation Sans.
_EMS = {
    **dict.fromkeys("ijlI.,:;'!|/\\ ft[]", 0.28),
    **dict.fromkeys('r()-`{}*"', 0.38),
    **dict.fromkeys("mM%&w", 0.86),
    **dict.fromkeys("W@…ЖФШЩЫЮжфшщюÆŒæœ", 1.02),
    "−": 0.59,
}


def printable(text: str) -> str:
    """Spells out the characters that XML forbids or that would reorder the text around them."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def _ems(char: str) -> float:
    if char in _EMS:
        return _EMS[char]
    if char.isascii():
        return 0.74 if char.isupper() else 0.57
    if unicodedata.category(char) in ("Mn", "Me", "Cf"):
        return 0.0
    if unicodedata.east_asian_width(char) in "WF":
        return 1.05
    return 0.66 if char.islower() else 0.8


def width(text: str, size: float) -> float:
    """The likely width of one line."""
    return size * sum(map(_ems, text))


def wrap(text: str, limit: float, size: float, most: int = 4) -> tuple[str, ...]:
    """Breaks text into at most `most` lines, after a separator where there is one.

    `textwrap` counts characters, which suits neither proportional nor East Asian text.
    """
    lines: list[str] = []
    line = ""
    for char in text:
        if width(line + char, size) > limit:
            if len(lines) + 1 == most:
                return (*lines, line[:-1] + "…")
            cut = max(map(line.rfind, " _.:-")) + 1
            cut = cut if cut > len(line) // 3 else len(line)
            lines.append(line[:cut].rstrip())
            line = line[cut:]
        line += char
    return (*lines, line)
