"""Timing, memory and the printing of results."""

from __future__ import annotations

import gc
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
# BLAS threads keep spinning for a while after a call, and would be charged to whatever runs next.
_SETTLE_SECONDS = 0.25
# Longer than any peer takes to import, which its first run pays for.
_LONG_SECONDS = 15
_TURN_SECONDS = 0.4


def best_time(action: Callable[[], T], budget: float = 1.5) -> tuple[float, T]:
    """The shortest of repeated runs, and the last result. Only a very long run is not repeated."""
    time.sleep(_SETTLE_SECONDS)
    times: list[float] = []
    while sum(times) < budget or (len(times) < 3 and sum(times) < _LONG_SECONDS):
        elapsed, result = _timed(action)
        times.append(elapsed)
    return min(times), result


def in_turn(*actions: Callable[[], object], rounds: int = 5) -> list[float]:
    """Each action's shortest time. They take turns, so that the machine's slow spells hit all."""
    best = [np.inf] * len(actions)
    for _ in range(rounds):
        for at, action in enumerate(actions):
            time.sleep(_SETTLE_SECONDS)
            times = [_timed(action)[0]]
            while sum(times) < _TURN_SECONDS:
                times.append(_timed(action)[0])
            best[at] = min(best[at], *times)
    return best


def _timed(action: Callable[[], T]) -> tuple[float, T]:
    gc.collect(0)
    start = time.perf_counter()
    result = action()
    return time.perf_counter() - start, result


def _status(field: str) -> float:
    found = re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    return int(found[1]) / 1000 if found else float("nan")


def memory(action: Callable[[], object]) -> tuple[float, float]:
    """The process's peak during `action`, and its rise from the start, in MB. Linux only."""
    if not Path("/proc/self/clear_refs").exists():
        return float("nan"), float("nan")
    gc.collect()
    Path("/proc/self/clear_refs").write_text("5")
    before = _status("VmRSS")
    action()
    return _status("VmHWM"), _status("VmHWM") - before


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 1 else f"{value * 1e3:.3g} ms"


def agree(what: str, ours: Any, theirs: Any, tolerance: float) -> None:
    """Stops the benchmark if two answers differ, since a fast wrong answer is worth nothing."""
    gap = float(np.max(np.abs(np.asarray(ours, dtype=float) - np.asarray(theirs, dtype=float))))
    print(f"    {what} agree to {gap:.1e}")
    if not gap <= tolerance:
        raise SystemExit(f"{what} differ by {gap}, past {tolerance}")


def target(what: str, value: float, unit: str, *, least: float = 0, most: float = np.inf) -> None:
    goal = f"at least {least:g}" if least else f"at most {most:g}"
    verdict = "met" if least <= value <= most else "MISSED"
    print(f"    {what}: {value:,.4g}{unit} (target {goal}{unit}: {verdict})", flush=True)


def column(fit: Any, op: str, name: str = "est") -> Any:
    return fit.estimates.loc[fit.estimates["op"] == op, name].to_numpy()


def read(fit: T, *parts: str) -> T:
    """Reads a fit's estimates and any other lazy `parts`, so that they are timed too."""
    for part in ("estimates", *parts):
        getattr(fit, part)
    return fit
