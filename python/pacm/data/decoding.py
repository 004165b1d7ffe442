"""Opens files, and turns their bytes into text."""

from __future__ import annotations

import codecs
import importlib
import io
import locale
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pacm.errors import DataError, PacmError

# Tried in turn when a file is not UTF-8, to find one that spells the model's names.
CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp874", "gb18030", "cp932", "cp949", "cp950", "mac_roman", "cp850"),
)
COMPRESSED = (".gz", ".bz2", ".xz", ".zip", ".zst", ".tar")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")
_HEAD = 4096


def existing_file(source: str | os.PathLike[str]) -> Path:
    path = Path(os.path.expanduser(os.fsdecode(source)))
    if os.path.isdir(path):
        raise DataError(f"{path} is a folder, not a file.")
    if not os.path.isfile(path):
        raise DataError(f"There is no file {str(path)[:300]!r}.")
    return path


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Reports a reader's failure as a DataError; each library has exceptions of its own."""
    try:
        yield
    except (PacmError, MemoryError):
        raise
    except UnicodeError as error:
        raise DataError(
            f"Cannot decode {path.name}: {error}. State its encoding with encoding=."
        ) from error
    except Exception as error:
        raise DataError(f"Cannot read {path.name} as {kind}: {error}") from error


def detect_encoding(head: bytes, stated: str | None) -> str | None:
    """The encoding that the first bytes prove, else the stated one."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if stated:
        return stated
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 5 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


@contextmanager
def _open_bytes(path: Path) -> Iterator[Any]:
    if path.suffix.lower() in COMPRESSED:
        opener = importlib.import_module("pandas.io.common")
        with opener.get_handle(path, "rb", compression="infer", is_text=False) as handles:
            yield handles.handle
    else:
        with path.open("rb") as stream:
            yield stream


@contextmanager
def open_text(path: Path, encoding: str | None) -> Iterator[io.TextIOWrapper]:
    """A stream of lines. Bytes that are not UTF-8 are kept for `repair`, as few ever matter."""
    with reading(path, "text"):
        with _open_bytes(path) as stream:
            head = stream.read(_HEAD)
        encoding = detect_encoding(head, encoding)
        if encoding is None and len(_CONTROL.findall(head)) > 2 + len(head) // 100:
            raise DataError(f"{path.name} is not a text file. Save it as CSV or plain text.")
        errors = "surrogateescape" if encoding in (None, "utf-8-sig") else "strict"
        with _open_bytes(path) as stream:
            yield io.TextIOWrapper(stream, encoding or "utf-8", errors)


def is_undecoded(text: str) -> bool:
    return not text.isascii() and _UNDECODED.search(text) is not None


def _usual_code_page() -> str:
    """This computer's Windows code page, else the Western one."""
    local = locale.getpreferredencoding(False).lower()
    return local if local in (*CODE_PAGES, "cp936") else "cp1252"


def repair(text: str, encoding: str | None = None) -> str:
    """Reads the bytes of `text` that were not UTF-8 in a legacy code page."""
    if not is_undecoded(text):
        return text
    page = encoding or _usual_code_page()
    if page == "cp1252":
        # Byte by byte, which also mends a UTF-8 file that has a stray legacy letter.
        return _UNDECODED.sub(lambda m: bytes([ord(m[0]) & 255]).decode(page, "replace"), text)
    return text.encode("utf-8", "surrogateescape").decode(page, "replace")


def guess_note(source: str, example: str) -> str:
    return (
        f"{source} is not UTF-8, and was read as {_usual_code_page()}, which gives "
        f"{example.strip()[:60]!r}. If that is misspelled, save it as UTF-8 or state encoding=."
    )


def find_code_page(text: str, names: list[str]) -> str | None:
    """The code page under which `text` holds most of the non-ASCII `names`, if any does."""
    from pacm.data.names import fold

    keys = [fold(name) for name in names if not name.isascii()][:20]
    if not keys or not is_undecoded(text):
        return None

    def matches(page: str) -> int:
        decoded = fold(repair(text, page))
        return sum(key in decoded for key in keys)

    best = max(CODE_PAGES, key=matches)
    return best if matches(best) else None
