"""Few crossings, found on a bare grid where many arrangements can be scored at once."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from pacm.report.diagram.geometry import Points
from pacm.report.diagram.layers import Pair

_CHAINS = 48
_ROW = 0.4


def untangle(columns: list[int], arrows: list[Pair]) -> tuple[list[int], list[float]]:
    """New columns, and heights in column widths, for points joined by straight arrows."""
    count = len(columns)
    tail, tip = np.array(sorted(set(arrows))).T
    start = np.array(columns)
    forward = start[tail] < start[tip]
    one, other = np.triu_indices(len(tail), 1)
    bystander = (np.arange(count) != tail[:, None]) & (np.arange(count) != tip[:, None])
    # Several exogenous variables keep the first column to themselves.
    least = np.where(start > 0, int(columns.count(0) > 1), 0)
    most = np.where(start > 0, start.max(), 0)

    def costs(points: Points) -> NDArray[np.float64]:
        chord = points[:, tip] - points[:, tail]
        # Every point as seen from every arrow, which then runs from 0 to 1.
        seen = (points[:, None] - points[:, tail, None]) / np.where(chord, chord, 1)[..., None]
        aside = seen.imag * abs(chord)[..., None]
        blocked = bystander & (abs(aside) < 0.28) & (abs(seen.real - 0.5) < 0.51)
        parted = aside[:, :, tail] * aside[:, :, tip] < -1e-9
        crowded = (abs(points[:, None] - points[..., None]) < 0.6).sum(axis=(1, 2)) - count
        run = chord.real[:, forward]
        total = (
            2 * (parted[:, one, other] & parted[:, other, one]).sum(axis=1)
            + 4 * blocked.sum(axis=(1, 2))
            + 5 * crowded
            + (20 * (run < 0) + 0.3 * (run == 0)).sum(axis=1)
            + 0.15 * (chord.real**2 + chord.imag**2).sum(axis=1)
        )
        return np.asarray(total.round(6))

    # The legacy generator, because NumPy promises that its stream never changes.
    random = np.random.RandomState(0)
    points = start + 1j * _ROW * random.randint(-4, 5, (_CHAINS, count))
    cost, chains = costs(points), np.arange(_CHAINS)
    for temperature in np.geomspace(2, 0.05, min(50 * count, 8000 // len(tail))):
        trial, moved = points.copy(), random.randint(count, size=_CHAINS)
        column = trial[chains, moved].real + random.choice([-1, 0, 0, 1], _CHAINS)
        row = _ROW * random.randint(-6, 7, _CHAINS)
        trial[chains, moved] = column.clip(least[moved], most[moved]) + 1j * row
        trial_cost = costs(trial)
        better = trial_cost < cost + temperature * random.exponential(size=_CHAINS)
        points[better], cost[better] = trial[better], trial_cost[better]
    best = points[np.argmin(cost)]
    return best.real.astype(int).tolist(), best.imag.tolist()
