"""Options that say how data are to be read."""

from __future__ import annotations

import codecs
from dataclasses import dataclass
from typing import Any

from pacm.errors import DataError

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class ReadOptions:
    """What cannot always be told from the data. `None` means "detect it".

    Attributes:
        na_values: A value that means missing, a list of them, or a mapping from column to either.
        sheet: The name of an Excel sheet, or its position counting from 0.
        encoding: The encoding of a text file that has no byte-order mark.
        delimiter: The character between fields; a space stands for any run of white space.
        decimal: The decimal mark, "." or ",". The other one may then group thousands.
    """

    na_values: Any = None
    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise DataError(f'decimal must be "." or ",", not {self.decimal!r}.')
        if self.delimiter is not None:
            delimiter = _DELIMITER_NAMES.get(str(self.delimiter), self.delimiter)
            if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
                raise DataError(
                    f'delimiter must be one character, "tab" or "space", not {self.delimiter!r}.'
                )
            object.__setattr__(self, "delimiter", delimiter)
        if self.encoding is not None:
            try:
                "a".encode(codecs.lookup(self.encoding).name)
            except (LookupError, TypeError, ValueError):
                raise DataError(
                    f'Unknown encoding {self.encoding!r}. Examples: "utf-8", "cp1252", "gbk".'
                ) from None


DEFAULTS = ReadOptions()
