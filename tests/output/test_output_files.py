"""A write either happens whole or changes nothing."""

import errno
import os

import pytest

from pacm._files import write_atomic
from pacm.errors import PacmError

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes and links")


def test_writes_and_replaces(tmp_path):
    path = tmp_path / ("n" * 250)
    write_atomic(path, b"\0")
    write_atomic(str(path), "ξ\n")
    assert path.read_bytes() == "ξ\n".encode()
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("error", "raised"),
    [(OSError(errno.ENOSPC, "No space left"), PacmError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_the_old_file_survives_a_failure(tmp_path, monkeypatch, error, raised):
    def fail(_):
        raise error

    path = tmp_path / "a"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        write_atomic(path, "new")
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_unwritable_paths(tmp_path):
    with pytest.raises(PacmError, match=r"absent' does not exist"):
        write_atomic(tmp_path / "absent" / "a", "")
    with pytest.raises(PacmError, match="it is a folder"):
        write_atomic(tmp_path, "")
    with pytest.raises(PacmError, match="Cannot write"):
        write_atomic(tmp_path / "a\0", "")


@posix
def test_modes_and_links_are_respected(tmp_path):
    plain, path, link = (tmp_path / name for name in ("plain", "a", "link"))
    plain.write_text("")
    write_atomic(path, "old")
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o640)
    link.symlink_to(path)
    write_atomic(link, "new")
    assert link.is_symlink()
    assert path.read_text() == "new"
    assert path.stat().st_mode & 0o777 == 0o640


@posix
def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(PacmError, match="not a regular file"):
        write_atomic(tmp_path / "pipe", "")
