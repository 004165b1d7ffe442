"""Finds a model's variables among the labels of a table."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Iterable, Sequence
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pacm.errors import DataError, UnknownVariableError

Positions = NDArray[np.intp]

_INVISIBLE = dict.fromkeys([0, 0xAD, 0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF])
_JOINERS = dict.fromkeys([0x200C, 0x200D])
# From this many columns, matching names in bulk repays its overhead.
WIDE = 2000


def tidy(label: object) -> str:
    """A label as it looks on the screen: composed, and without stray or invisible spaces."""
    text = str(label).translate(_INVISIBLE)
    return " ".join(unicodedata.normalize("NFC", text).split())


def fold(label: object) -> str:
    """A key under which labels that differ in letter case or letter width are the same."""
    return unicodedata.normalize("NFKC", tidy(label).translate(_JOINERS)).casefold()


def as_list(names: Iterable[Any]) -> list[Any]:
    """`names` as a list, which is not copied if it is one."""
    if type(names) is list:
        return names
    if isinstance(names, str | bytes) or not isinstance(names, Iterable):
        raise DataError(f"names must be a list with one name for each column, not {names!r}.")
    if hasattr(names, "tolist"):
        # An index of Arrow strings is several times slower through its own tolist.
        listed: list[Any] = np.asarray(names).tolist()
        return listed
    return list(names)


def locate(labels: list[Any], variables: list[str], source: str = "the data") -> Positions:
    """The position in `labels` of each of `variables`, which are distinct."""
    if labels == variables:
        return np.arange(len(labels), dtype=np.intp)
    positions = _exact(labels, variables)
    return _loose(labels, variables, source) if positions is None else positions


def _exact(labels: list[Any], variables: list[str]) -> Positions | None:
    """Positions if each variable is there exactly once."""
    if len(labels) >= WIDE:
        return _by_sorted_hashes(labels, variables)
    position = dict(zip(labels, count()))
    if len(position) < len(labels):
        return None
    try:
        return np.fromiter(map(position.__getitem__, variables), np.intp, len(variables))
    except KeyError:
        return None


def _by_sorted_hashes(labels: list[Any], variables: list[str]) -> Positions | None:
    """A dictionary of 100,000 names misses the cache at every step; sorting does not."""
    low = (1 << max(len(labels), len(variables)).bit_length()) - 1

    def keys(names: list[Any]) -> NDArray[np.int64]:
        # The position rides in the low bits, because sort is much quicker than argsort.
        hashes = np.fromiter(map(hash, names), np.int64, len(names))
        return np.sort(hashes & ~low | np.arange(len(names)))

    have, want = keys(labels), keys(variables)
    first = np.searchsorted(have, want & ~low)
    if (np.searchsorted(have, want | low, "right") != first + 1).any():
        return None
    positions = np.empty(len(variables), np.intp)
    positions[want & low] = have[first] & low
    return positions if [labels[j] for j in positions.tolist()] == variables else None


def _loose(labels: list[Any], variables: list[str], source: str) -> Positions:
    found: dict[str, int] = {}
    keys: Sequence[Callable[[object], str]] = (str, tidy, fold)
    for key in keys:
        waiting = [name for name in variables if name not in found]
        if not waiting:
            break
        taken = set(found.values())
        columns: dict[str, list[int]] = {}
        for position, label in enumerate(labels):
            if position not in taken:
                columns.setdefault(key(label), []).append(position)
        for name in waiting:
            matches = columns.pop(key(name), None)
            if matches and len(matches) > 1:
                listing = " and ".join(f"{j + 1} ({str(labels[j])!r})" for j in matches[:4])
                raise DataError(
                    f"{name!r} matches more than one column of {source}: columns {listing}. "
                    "Rename or remove all but one."
                )
            if matches:
                found[name] = matches[0]
    missing = [name for name in variables if name not in found]
    if missing:
        available = [name for name in map(tidy, labels) if name]
        raise UnknownVariableError(
            f"No column named {some(missing)} in {source}. The columns are: {some(available)}.",
            missing,
            available,
        )
    return np.array([found[name] for name in variables], np.intp)


def some(names: Sequence[object], limit: int = 12) -> str:
    """The first few of `names`, for a message."""
    shown = ", ".join(repr(str(name)[:60]) for name in names[:limit]) or "none"
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit:,} more"
