"""What the command writes to its two streams, and the codes that it exits with."""

from __future__ import annotations

import os
import re
import sys
from contextlib import suppress
from enum import IntEnum
from typing import TextIO

from pacm.cli.parser import OPTIONS, flag


class Exit(IntEnum):
    OK = 0
    FAILED = 1
    BAD_INPUT = 2
    NOT_IDENTIFIED = 3
    NOT_CONVERGED = 4
    # As a shell reports the signals SIGINT and SIGPIPE.
    INTERRUPTED = 130
    CLOSED_PIPE = 141


_NAMES = "|".join([*OPTIONS, "model_encoding"])
_KEYWORD = re.compile(
    rf"""(?<![\w'`/\\.-])({_NAMES})=(?:"([^"\s]*)"|(True|False)|(?=[\s.,;)]|$))"""
)
_SUBJECT = re.compile(rf"^({_NAMES})(?= (?:does not apply|cannot be ['\"]|must|belongs|names))")
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def _as_flag(match: re.Match[str]) -> str:
    name, value, switch = match.groups()
    if switch == "True" and name == "ordered":
        return "--all-ordered"
    return flag(f"no_{name}" if switch == "False" else name) + (f" {value}" if value else "")


def in_flags(message: str) -> str:
    """A message of the library's, with its keyword arguments spelled as flags."""
    return _KEYWORD.sub(_as_flag, _SUBJECT.sub(lambda match: flag(match[1]), message))


def _send(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    encoding = stream.encoding or "utf-8"
    text = _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError:
        # Python flushes once more as it exits, and would report the same failure there.
        with suppress(OSError, ValueError), open(os.devnull, "wb") as sink:
            os.dup2(sink.fileno(), stream.fileno())
        raise


def write(text: str) -> None:
    """Writes to standard output, spelling out what its encoding lacks."""
    _send(sys.stdout, text)


def complain(kind: str, message: str) -> None:
    """Writes one message to standard error."""
    with suppress(OSError):
        _send(sys.stderr, f"pacm: {kind}: {in_flags(message)}\n")
