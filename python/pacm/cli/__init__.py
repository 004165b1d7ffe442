"""The `pacm` command.

`parser` declares the flags, `values` turns them into arguments, and `commands` runs them. Only the
last two import pandas, and not before the flags are parsed, so that `--help` is quick.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence

from pacm.cli.console import Exit, complain, write
from pacm.cli.parser import parse
from pacm.errors import IdentificationError, PacmError, PacmWarning

__all__ = ["main"]


def _run(argv: Sequence[str] | None) -> int:
    try:
        arguments = parse(argv)
    except SystemExit as stop:
        # Flushes the help, so that a closed pipe is met here and not as Python exits.
        write("")
        return int(stop.code or 0)
    from pacm.cli.commands import COMMANDS

    shown: set[str] = set()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PacmWarning)
        try:
            return COMMANDS[arguments.command](arguments, shown)
        finally:
            for message in dict.fromkeys(str(warning.message) for warning in caught):
                if message not in shown:
                    complain("warning", message)


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command line, by default the process's own, and returns the exit code."""
    try:
        return int(_run(argv))
    except PacmError as error:
        complain("error", str(error))
        return int(
            Exit.NOT_IDENTIFIED if isinstance(error, IdentificationError) else Exit.BAD_INPUT
        )
    except BrokenPipeError:
        return int(Exit.CLOSED_PIPE)
    except KeyboardInterrupt:
        complain("stopped", "interrupted.")
        return int(Exit.INTERRUPTED)
    except (OSError, MemoryError) as error:
        complain("error", str(error) or "There is not enough memory.")
        return int(Exit.FAILED)
