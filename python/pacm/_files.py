"""Writing a file so that a failure never leaves half of it."""

from __future__ import annotations

import contextlib
import os
import shutil
import uuid
from pathlib import Path

from pacm.errors import PacmError


def write_atomic(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Writes `content`, text as UTF-8, to `path`. An existing file survives any failure."""
    try:
        data = content.encode() if isinstance(content, str) else content
        # Resolving keeps a symbolic link a link, and replaces the file behind it.
        _replace(Path(os.path.realpath(os.path.expanduser(path))), data)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise PacmError(f"Cannot write '{os.fspath(path)}': {reason}.") from error


def _replace(target: Path, data: bytes) -> None:
    if not target.parent.is_dir():
        raise OSError(f"the folder '{target.parent}' does not exist")
    if target.is_dir():
        raise OSError("it is a folder; add a file name")
    # A rename would go through in both of these cases, and destroy what is there.
    if target.exists() and not target.is_file():
        raise OSError("it is not a regular file")
    if target.exists() and not os.access(target, os.W_OK):
        raise OSError("the file is read-only")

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
