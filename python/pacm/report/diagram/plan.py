"""From an arrangement of blocks to coordinates, and a score for how well they would read."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pacm.report.diagram.blocks import Block
from pacm.report.diagram.geometry import PAD, RIGHT, Box, Mask, as_array, crossings, dot, hits, unit
from pacm.report.diagram.graph import Edge
from pacm.report.diagram.layers import spread_out

HEAD = -1
_GAP = 30.0


class Link(NamedTuple):
    """An edge other than a block's own. Each end is a block, and `HEAD` or a member of it."""

    a: int
    a_member: int
    b: int
    b_member: int
    directed: bool


@dataclass
class Arrangement:
    """For each block its column, its height, and the side that its members take."""

    columns: list[int]
    ys: list[float]
    sides: list[complex]

    def copy(self) -> Arrangement:
        return Arrangement(self.columns[:], self.ys[:], self.sides[:])


class Plan:
    """The blocks of one connected part of a model, and the links between them."""

    def __init__(self, blocks: list[Block], edges: list[Edge]) -> None:
        self.blocks = blocks
        where = {block.head.name: (i, HEAD) for i, block in enumerate(blocks)}
        for i, block in enumerate(blocks):
            where.update({member.name: (i, j) for j, member in enumerate(block.members)})
        links = (Link(*where[e.source], *where[e.target], e.directed) for e in edges)
        self.links = [link for link in links if link.a != link.b]
        self._joined = {p for k in self.links if k.directed for p in ((k.a, k.b), (k.b, k.a))}
        self._covarying = {
            p for k in self.links if not k.directed for p in ((k.a, k.b), (k.b, k.a))
        }
        # Left, right, top and bottom of each box of a footprint: the search reads little else.
        self._rooms = [
            {
                side: [((c - h).real, (c + h).real, (c - h).imag, (c + h).imag) for c, h in boxes]
                for side, boxes in block.footprint.items()
            }
            for block in blocks
        ]
        # The more arrows there are to a block, the more of each the others cross.
        self._least_run = min(
            max(92.0, 62.0 * sum(k.directed for k in self.links) / len(blocks)), 150
        )
        self.loops = any(e.kind == "variance" for e in edges)

    def _box(self, state: Arrangement, block: int, member: int) -> Box:
        if member == HEAD:
            return self.blocks[block].footprint[RIGHT][0]
        return self.blocks[block].boxes[state.sides[block]][member]

    def stack(self, state: Arrangement, column: list[int], room: float = 1.0) -> None:
        """Moves the blocks of one column apart, as little as keeps them clear of each other."""
        column.sort(key=lambda i: state.ys[i])
        distances = []
        for i, j in pairwise(column):
            upper, lower = self._rooms[i][state.sides[i]], self._rooms[j][state.sides[j]]
            blocks = max(upper[0][3], upper[-1][3]) - min(lower[0][2], lower[-1][2])
            between = 76 if (i, j) in self._joined else 56 if (i, j) in self._covarying else 34
            heads = upper[0][3] - lower[0][2] + (between + 24 * self.loops) * room
            distances.append(max(blocks + (_GAP + 20 * self.blocks[i].loose) * room, heads))
        ys = spread_out([state.ys[i] for i in column], distances)
        for i, y in zip(column, ys, strict=True):
            state.ys[i] = y

    def centres(self, state: Arrangement, room: float = 1.0) -> list[complex]:
        """Where the heads go; no two blocks overlap. `state` takes on the settled heights."""
        columns = defaultdict(list)
        for i, number in enumerate(state.columns):
            columns[number].append(i)
        for column in columns.values():
            if len(column) > 1:
                self.stack(state, column, room)
        arriving = defaultdict(list)
        for a, a_member, b, b_member, directed in self.links:
            if directed and state.columns[a] != state.columns[b]:
                if state.columns[a] > state.columns[b]:
                    a, a_member, b, b_member = b, b_member, a, a_member
                (p, p_half), (q, q_half) = (
                    self._box(state, a, a_member),
                    self._box(state, b, b_member),
                )
                # Room for a label, and more for a steep arrow, above all one to an indicator.
                rise = abs(state.ys[a] + p.imag - state.ys[b] - q.imag)
                slope = 0.5 if a_member == b_member == HEAD else 0.9
                run = room * min(max(self._least_run, 45 + slope * rise), 260 + 0.2 * slope * rise)
                arriving[state.columns[b]].append((a, run + (p + p_half - q + q_half).real))

        xs = [0.0] * len(self.blocks)
        taken: list[tuple[float, float, float]] = []
        x, gap = 0.0, _GAP * room + 40 * self.loops
        for number in sorted(columns):
            boxes = [
                (left, right, state.ys[i] + top, state.ys[i] + bottom)
                for i in columns[number]
                for left, right, top, bottom in self._rooms[i][state.sides[i]]
            ]
            limits = [
                edge + gap - left
                for left, _, top, bottom in boxes
                for edge, upper, lower in taken
                if upper < bottom and top < lower
            ]
            x = max([x + 100 * room, *limits, *(xs[a] + run for a, run in arriving[number])])
            taken += [(x + right, top - 24, bottom + 24) for _, right, top, bottom in boxes]
            for i in columns[number]:
                xs[i] = x
        return [complex(x, y) for x, y in zip(xs, state.ys, strict=True)]

    def cost(self, state: Arrangement, limit: float) -> float:
        """Penalises what spoils a diagram, with each arrow taken as straight.

        The sum is left unfinished once it passes `limit`.
        """
        centres = self.centres(state)
        xs, ys = [], []
        for rooms, centre, side in zip(self._rooms, centres, state.sides, strict=True):
            for left, right, top, bottom in rooms[side]:
                xs += [centre.real + left, centre.real + right]
                ys += [centre.imag + top, centre.imag + bottom]
        width, height = max(xs) - min(xs), max(ys) - min(ys)
        # A page limits the longer side, and names read best in a column.
        total = (width + height + 2 * max(width, height)) / 600
        total += 0.6 * sum(abs(side.imag) for side in state.sides)
        lines = []
        for link in self.links:
            line, penalty = self._line(state, centres, link)
            total += penalty
            if link.directed:
                lines.append(line)
        if total > limit:
            return total

        arrows, plain = as_array(lines), self._plain
        heads = [(c, b.half + 16 * PAD) for b, c in zip(self.blocks, centres, strict=True)]
        total += 5 * np.count_nonzero(hits(arrows, as_array(heads)) & self._bystanders)
        total += 1.3 * np.count_nonzero(crossings(arrows, arrows))
        if total > limit:
            return total
        strips, fans = [], []
        for block, centre, side in zip(self.blocks, centres, state.sides, strict=True):
            if block.members:
                strips.append((centre + block.strip[side].centre, block.strip[side].half - PAD))
                fans += [(centre, centre + block.boxes[side][j].centre) for j in (0, -1)]
        if strips:
            # An arrow to an indicator has to touch a strip, and often to cross a fan.
            walls = as_array(strips)
            total += 5 * np.count_nonzero(hits(arrows, walls))
            total += 4 * np.count_nonzero(hits(arrows[plain], walls + np.array([0, 18 * PAD])))
            total += crossings(arrows, as_array(fans)).sum(axis=1) @ np.where(plain, 4, 0.5)
        return float(total)

    @cached_property
    def _plain(self) -> Mask:
        """Which arrows run from head to head."""
        return np.array([k.a_member == k.b_member == HEAD for k in self.links if k.directed])

    @cached_property
    def _bystanders(self) -> Mask:
        """For each arrow, the blocks that it has nothing to do with."""
        blocks = range(len(self.blocks))
        return np.array([[i not in (k.a, k.b) for i in blocks] for k in self.links if k.directed])

    def _line(
        self, state: Arrangement, centres: list[complex], link: Link
    ) -> tuple[tuple[complex, complex], float]:
        """The ends of a link, and what its length and direction cost."""
        a, a_member, b, b_member, directed = link
        start = centres[a] + self._box(state, a, a_member).centre
        stop = centres[b] + self._box(state, b, b_member).centre
        chord = stop - start
        upright = state.columns[a] == state.columns[b]
        if not directed:
            # Correlated errors read best as arcs along one straight row of indicators.
            neat = (
                upright
                if HEAD in (a_member, b_member)
                else (state.sides[a] == state.sides[b] and abs(dot(chord, state.sides[a])) < 25)
            )
            return (start, stop), abs(chord) / 600 + (0 if neat else 2.5)
        penalty = 0.45 * (abs(chord) / 250) ** 2
        if not upright and abs(chord.imag) > 0.5:
            # An arrow that is almost level looks like a slip.
            penalty += 0.3 if abs(chord.imag) < 0.07 * abs(chord.real) else 0.1
        ends = [start, stop]
        for k, i, member, outward in ((0, a, a_member, chord), (1, b, b_member, -chord)):
            if member != HEAD:
                side = state.sides[i]
                facing = dot(unit(outward), side)
                ends[k] = centres[i] + self._box(state, i, member).face(
                    side if facing > 0 else -side
                )
                penalty += 4 * (abs(facing) < 0.35)
        return (ends[0], ends[1]), penalty
