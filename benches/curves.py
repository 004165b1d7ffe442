"""Time against the number of indicators: `python benches/curves.py` draws docs/speed.svg."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

import pacm
import peers
import plain
import vectorized
from measure import best_time, read
from workload import Chain

ROWS = 2000
SHAPES = [(4, 5), (5, 10), (10, 10), (15, 20), (25, 40), (30, 100), (50, 200), (100, 300)]
# A curve ends at the first size that takes this long.
LAST_SECONDS = 1
COLOURS = {"wpacm": "#0072b2", "ml": "#d55e00", "pls": "#009e73"}
MARKERS = {
    "pacm": "o",
    "NumPy": "s",
    "plain Python": "x",
    "semopy": "^",
    "seminr": "v",
    "lavaan": "D",
}


def seconds_for(method: str, package: str, chain: Chain) -> float | None:
    frame = chain.frame(ROWS)
    if package == "lavaan":
        found = peers.lavaan_fit(chain.model, frame)
        return found[1] if found else None
    action: Callable[[], Any]
    if package == "pacm" and method == "ml":
        action = lambda: read(pacm.fit(chain.model, frame, method="ml"), "measures")  # noqa: E731
    elif package == "pacm":
        action = lambda: read(pacm.fit(chain.model, frame, method=method, se="none"))  # noqa: E731
    elif package == "semopy":
        action = partial(peers.semopy_fit, chain.model, frame)
    elif package == "seminr":
        action = partial(peers.seminr_fit, chain, frame)
    else:
        module, rows = (
            (vectorized, frame.to_numpy())
            if package == "NumPy"
            else (plain, frame.to_numpy().tolist())
        )
        action = partial(
            getattr(module, "pls" if method == "pls" else "weighted"), rows, chain.k, chain.m
        )
    return best_time(action, 0.2)[0]


def curve(method: str, package: str) -> dict[int, float]:
    points: dict[int, float] = {}
    for k, m in SHAPES:
        # ML needs more rows than indicators.
        elapsed = (
            None if method == "ml" and k * m >= ROWS else seconds_for(method, package, Chain(k, m))
        )
        if elapsed is None:
            break
        points[k * m] = elapsed
        if elapsed > LAST_SECONDS:
            break
    print(method, package, {size: round(value, 4) for size, value in points.items()}, flush=True)
    return points


def main() -> None:
    warnings.simplefilter("ignore")
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "pacm"})
    figure, axes = plt.subplots(figsize=(8.5, 5), layout="constrained")
    for method, packages in (
        ("ml", ("lavaan", "semopy", "pacm")),
        ("wpacm", ("plain Python", "NumPy", "pacm")),
        ("pls", ("plain Python", "seminr", "NumPy", "pacm")),
    ):
        for package in packages:
            points, ours = curve(method, package), package == "pacm"
            axes.loglog(
                list(points),
                list(points.values()),
                "-" if ours else ":",
                color=COLOURS[method],
                marker=MARKERS[package],
                linewidth=2.2 if ours else 1.1,
                markersize=5,
                label=f"{method}: {package}",
            )
    axes.set(xlabel=f"Indicators (n = {ROWS:,})", ylabel="Seconds")
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(
        Path(__file__).parents[1] / "docs" / "speed.svg", metadata={"Date": None, "Creator": None}
    )


if __name__ == "__main__":
    main()
