"""Writing a file so that a failure never leaves half of it."""

from __future__ import annotations

import contextlib
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path

from pacm.errors import PacmError

_FOLDER = "it is a folder; add a file name"


def write_atomic(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Writes `content`, text as UTF-8, to `path`. An existing file survives any failure."""
    with _reported(path):
        _replace(_target(path), content.encode() if isinstance(content, str) else content)


def check_writable(path: str) -> None:
    """Raises the error that `write_atomic` would, so that long work need not be done first."""
    with _reported(path):
        if path.endswith(("/", os.sep)):
            raise OSError(_FOLDER)
        target = _target(path)
        tempfile.TemporaryFile(dir=target.parent).close()
        # A name that is too long shows only when it is looked up.
        with contextlib.suppress(FileNotFoundError):
            target.stat()


@contextlib.contextmanager
def _reported(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise PacmError(f"Cannot write '{os.fspath(path)}': {reason}.") from error


def _target(path: str | os.PathLike[str]) -> Path:
    # Resolving keeps a symbolic link a link, and replaces the file behind it.
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if not target.parent.is_dir():
        raise OSError(f"the folder '{target.parent}' does not exist")
    if target.is_dir():
        raise OSError(_FOLDER)
    # A rename would go through in both of these cases, and destroy what is there.
    if target.exists() and not target.is_file():
        raise OSError("it is not a regular file")
    if target.exists() and not os.access(target, os.W_OK):
        raise OSError("the file is read-only")
    return target


def _replace(target: Path, data: bytes) -> None:
    # Not `tempfile`, whose files are private to their owner whatever the umask.
    temporary = target.with_name(f".pacm-{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
