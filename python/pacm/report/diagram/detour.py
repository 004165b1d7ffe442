"""A way around boxes, for the arrows that no simple curve can carry."""

from __future__ import annotations

import heapq
from itertools import count

import numpy as np

from pacm.report.diagram.geometry import Box, Curve, Points, as_array, hits, unit


def find_way(start: complex, goal: complex, walls: Points, margin: float) -> list[complex] | None:
    """Corners of a short path that enters no wall.

    This is A* on the visibility graph, built lazily: the corners of a wall become waypoints only
    when it blocks a step. The estimate is inflated, which trades a little length for much speed.
    """
    ties = count()
    queue = [(0.0, next(ties), start, goal)]
    reached: dict[complex, tuple[float, complex]] = {start: (0.0, start)}
    tried = {(start, goal)}

    def offer(here: complex, there: complex) -> None:
        if there not in reached and (here, there) not in tried:
            tried.add((here, there))
            estimate = reached[here][0] + abs(there - here) + 1.5 * abs(goal - there)
            heapq.heappush(queue, (estimate, next(ties), here, there))

    while queue:
        _, _, here, there = heapq.heappop(queue)
        if there in reached:
            continue
        blocking = walls[hits(as_array([(here, there)]), walls)[0]]
        if len(blocking):
            nearest = Box(*blocking[np.argmin(abs(blocking[:, 0] - here))].tolist())
            for corner in nearest.corners(margin):
                offer(here, corner)
            continue
        reached[there] = (reached[here][0] + abs(there - here), here)
        if there == goal:
            way = [goal]
            while way[-1] != start:
                way.append(reached[way[-1]][1])
            return _straighten(way[::-1], walls)
        offer(there, goal)
    return None


def _straighten(way: list[complex], walls: Points) -> list[complex]:
    """Skips the corners that the search visited but the path does not need."""
    kept, at = [way[0]], 0
    while at < len(way) - 1:
        blocked = hits(as_array([(way[at], point) for point in way[at + 1 :]]), walls).any(axis=1)
        at += 1 + int(max(np.flatnonzero(~blocked), default=0))
        kept.append(way[at])
    return kept


def rounded(way: list[complex], radius: float) -> Curve:
    """The path with each corner cut by a curve that starts up to `radius` before it."""
    curve = [way[0]]

    def line_to(point: complex) -> None:
        step = (point - curve[-1]) / 3
        if abs(step) > 0.01:
            curve.extend([point - 2 * step, point - step, point])

    for before, corner, after in zip(way, way[1:], way[2:], strict=False):
        enter, leave = (
            corner + unit(point - corner) * min(radius, abs(point - corner) / 2)
            for point in (before, after)
        )
        line_to(enter)
        curve.extend([(enter + 2 * corner) / 3, (leave + 2 * corner) / 3, leave])
    line_to(way[-1])
    return tuple(curve)
