"""Arrows between placed shapes: straight if possible, else bent, else led around."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from pacm.report.diagram.detour import find_way, rounded
from pacm.report.diagram.geometry import (
    DOWN,
    LEFT,
    PAD,
    RIGHT,
    SIDES,
    UP,
    Box,
    Curve,
    Points,
    as_array,
    crossings,
    dot,
    hits,
    segments,
    trace,
    unit,
)
from pacm.report.diagram.graph import Edge, Node

_CLEARANCE = 5.0
# With more arrows than this to route, the first clear curve is taken, whatever it crosses.
_MAX_CAREFUL = 120


class Shape(NamedTuple):
    """A placed node. `wall` indexes the box that arrows must avoid: its own, or its strip."""

    node: Node
    box: Box
    wall: int
    owner: str | None = None
    side: complex = 0j
    loose: bool = False

    def meet(self, toward: complex) -> complex:
        """Where an arrow from `toward` touches. Indicators are reached from front or back."""
        if not self.side:
            return self.box.border(toward, self.node.latent)
        outside = dot(toward - self.box.centre, self.side) > 0
        return self.box.face(self.side if outside else -self.side)


def route(shapes: dict[str, Shape], walls: list[Box], edges: list[Edge]) -> list[Curve]:
    """A curve for each edge, from the border of its source to that of its target."""
    curves: dict[Edge, Curve] = {}
    for edge in edges:
        member, head = shapes[edge.indicator], shapes[edge.construct]
        if edge.measures and member.owner == edge.construct:
            port = member.box.face(-member.side)
            ends = (head.meet(port), port)
            curves[edge] = ends if edge.kind == "loading" else ends[::-1]
    rest = [edge for edge in edges if edge not in curves]
    rest.sort(
        key=lambda e: (
            e.kind == "variance",
            not e.directed,
            round(abs(shapes[e.source].box.centre - shapes[e.target].box.centre)),
        )
    )
    router = _Router(shapes, walls, rest, list(curves.values()))
    curves.update({edge: router.add(edge) for edge in rest})
    return [curves[edge] for edge in edges]


class _Router:
    def __init__(
        self, shapes: dict[str, Shape], walls: list[Box], edges: list[Edge], drawn: list[Curve]
    ) -> None:
        self.shapes = shapes
        self.walls = as_array(walls)
        self.careful = sum(e.kind != "variance" for e in edges) <= _MAX_CAREFUL
        self.drawn = as_array([(curve[0], curve[-1]) for curve in drawn])
        self.arrows = {e[:2] for e in edges if e.directed}
        # Where one-headed arrows touch, which covariances should stay away from.
        self.ends = [end for curve in drawn for end in (curve[0], curve[-1])]
        self.middles: dict[frozenset[str], list[complex]] = defaultdict(list)
        self.detours = 0

    def add(self, edge: Edge) -> Curve:
        a, b = self.shapes[edge.source], self.shapes[edge.target]
        if edge.kind == "variance":
            return self._loop(a)
        siblings = self.middles[frozenset(edge[:2])]
        walls = self.walls + np.array([0, _CLEARANCE * PAD])
        for end in (a, b):
            # An arrow touches the strip of an indicator, and starts inside the box of an oval.
            walls[end.wall, 1] = self.walls[end.wall, 1] - PAD if end.side else 0
        options = (
            self._arrows(a, b, edge[1::-1] in self.arrows) if edge.directed else self._arcs(a, b)
        )

        best, lowest = None, np.inf
        for penalty, curve in options:
            if penalty >= lowest:
                continue
            points = trace(curve)
            lines = segments(points)
            if not (_leaves(a, curve) and _leaves(b, curve[::-1])) or hits(lines, walls).any():
                continue
            penalty += 20 * sum(abs(_middle(points) - other) < 30 for other in siblings)
            if self.careful:
                penalty += self._clutter(points, edge.directed)
            if penalty < lowest:
                best, lowest = curve, penalty
            if penalty < 20 and (len(curve) == 2 or not self.careful):
                break
        best = best or self._detour(a, b, walls)
        points = trace(best)
        siblings.append(_middle(points))
        if self.careful:
            self.drawn = np.concatenate([self.drawn, segments(points)])
            self.ends += [best[0], best[-1]] if edge.directed else []
        return best

    def _clutter(self, points: Points, directed: bool) -> float:
        """What a curve costs by crossing others, running along them, or leaving no label room."""
        cost = 0.6 * np.count_nonzero(crossings(segments(points), self.drawn))
        if len(points) > 2:
            beside = as_array([(point, 4 * PAD) for point in points[3:-3]])
            cost += 0.3 * np.count_nonzero(hits(self.drawn, beside).any(axis=0))
            cost += 1.5 * hits(self.drawn, as_array([(_middle(points), 19 + 8j)])).any()
        if not directed:
            gaps = abs(points[[0, -1], None] - np.array(self.ends))
            cost += 1.5 * np.count_nonzero((gaps < 9).any(axis=1))
        return float(cost)

    def _arrows(self, a: Shape, b: Shape, mutual: bool) -> Iterator[tuple[float, Curve]]:
        """Curves for a one-headed arrow, each with a penalty for its shape."""
        if not mutual:
            yield 0, (a.meet(b.box.centre), b.meet(a.box.centre))
        length = abs(b.box.centre - a.box.centre)
        for step, depth in enumerate(
            (24, 45, 70, 100, 140, 200) if self.careful else (24, 70, 140)
        ):
            if depth < length:
                yield 1 + step, _bend(a, b, depth)
                yield 1.1 + step + mutual, _bend(a, b, -depth)
        if a.side or b.side:
            yield from ((penalty + 8, curve) for penalty, curve in self._arcs(a, b))

    def _arcs(self, a: Shape, b: Shape) -> Iterator[tuple[float, Curve]]:
        """Curves for a covariance: best from and to the same side of both shapes."""
        for scale, side in product((1.0, 1.4, 1.8, 2.2, 2.7), (LEFT, RIGHT, UP, DOWN)):
            if any(end.side and not dot(end.side, side) for end in (a, b)):
                continue
            start, stop = a.box.face(side), b.box.face(side)
            ahead = dot(stop - start, side)
            across = stop - start - ahead * side
            if abs(across) < max(0.7 * abs(ahead), 15):
                continue
            depth = scale * (22 + 0.3 * min(abs(across), 500) + 0.12 * max(abs(across) - 500, 0))
            first = start + side * (depth + max(ahead, 0)) + 0.1 * across
            second = stop + side * (depth + max(-ahead, 0)) - 0.1 * across
            inward = sum(end.side == -side for end in (a, b))
            yield 1.5 * (scale - 1) + 4 * inward + abs(ahead) / 80, (start, first, second, stop)
        length = abs(b.box.centre - a.box.centre)
        for step, depth in enumerate((0.2, 0.35, 0.5, 0.7)):
            for sign in (1, -1):
                yield 1.5 + 0.6 * step, _bend(a, b, sign * (12 + depth * min(length, 400)))

    def _detour(self, a: Shape, b: Shape, own: Points) -> Curve:
        walls = self.walls + np.array([0, _CLEARANCE * PAD])
        ends = []
        for end, other in ((a, b), (b, a)):
            if end.side:
                port = end.meet(other.box.centre)
                ends.append([port, port + 14 * unit(port - end.box.centre)])
            else:
                ends.append([end.box.centre])
                walls[end.wall] = (1e9, 0)
        # Varied margins keep two detours from merging into one line.
        self.detours += 1
        for margin in (8 + 5 * (self.detours % 4), 2):
            if way := find_way(ends[0][-1], ends[1][-1], walls, margin):
                break
        way = ends[0][:-1] + (way or [ends[0][-1], ends[1][-1]]) + ends[1][:-1]
        for end, at, inner in ((a, 0, 1), (b, -1, -2)):
            if not end.side:
                way[at] = end.meet(way[inner])
        for radius in (150, 50, 20):
            curve = rounded(way, radius)
            if not hits(segments(trace(curve)), own).any():
                return curve
        return rounded(way, 6)

    def _loop(self, shape: Shape) -> Curve:
        """A variance: beside an indicator, or on whichever side of a node has most room."""
        centre = shape.box.centre
        if shape.side:
            way = (UP if shape.side.real else LEFT) if shape.loose else shape.side
            base, along = shape.box.face(way), way * 1j
            top = base + 22 * way
            return (base - 6 * along, top - 14 * along, top + 14 * along, base + 6 * along)
        diagonals = [unit(side * (1 + 0.6j * k)) for side in SIDES[:2] for k in (1, -1)]
        ways = [*SIDES[2:], *SIDES[:2], *diagonals]
        borders = [shape.meet(centre + way) for way in ways]
        room = as_array([(p + 26 * way, 20 + 20j) for p, way in zip(borders, ways, strict=True)])
        loops = as_array([(p + 10 * way, 10 * PAD) for p, way in zip(borders, ways, strict=True)])
        crowding = hits(self.drawn, room).sum(axis=0) + 3 * hits(self.drawn, loops).sum(axis=0)
        way = ways[int(np.argmin(crowding))]
        base, along = shape.meet(centre + way), way * 1j
        start, stop = shape.meet(base - 8 * along), shape.meet(base + 8 * along)
        return (start, base + 26 * way - 18 * along, base + 26 * way + 18 * along, stop)


def _middle(points: Points) -> complex:
    return complex(points[len(points) // 2] + points[(len(points) - 1) // 2]) / 2


def _leaves(shape: Shape, curve: Curve) -> bool:
    """Whether the curve leaves an indicator steeply enough to show which one it is."""
    if not shape.side:
        return True
    return dot(unit(curve[1] - curve[0]), unit(curve[0] - shape.box.centre)) > 0.25


def _bend(a: Shape, b: Shape, depth: float) -> Curve:
    """A curve that bows out by about `depth`, to the right of its direction."""
    start, stop = a.meet(b.box.centre), b.meet(a.box.centre)
    chord = stop - start
    push = depth * 1j * unit(chord)
    first, second = start + 0.28 * chord + push, stop - 0.28 * chord + push
    return (a.meet(first), first, second, b.meet(second))
