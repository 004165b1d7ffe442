"""Blocks: a variable that is placed freely, with the indicators lined up beside it."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property

from pacm.report.diagram.geometry import SIDES, Box, bounds, extent
from pacm.report.diagram.graph import Edge, Node


@dataclass
class Block:
    """Positions are relative to the centre of `head`, for each side the members may take.

    Members stand at least `reach` from the head, and `loose` ones have room for loops between.
    """

    head: Node
    members: list[Node]
    half: complex
    reach: float
    loose: bool

    @cached_property
    def boxes(self) -> dict[complex, list[Box]]:
        if not self.members:
            return {side: [] for side in SIDES}
        halves = [member.half for member in self.members]
        half = complex(max(h.real for h in halves), max(h.imag for h in halves))
        last = len(self.members) - 1
        boxes = {}
        for side in SIDES:
            along = 1j if side.real else 1
            spacing = (40 if side.real else 56) if self.loose else 8
            pitch = 2 * extent(half, along) + spacing
            # A long row stands further off, or its outer arrows would graze the boxes.
            reach = max(
                self.reach if side.real else 0.8 * self.reach,
                (0.45 if side.real else 0.27) * pitch * last,
            )
            middle = side * (extent(self.half, side) + reach + extent(half, side))
            boxes[side] = [
                Box(middle + along * pitch * (i - last / 2), half) for i in range(last + 1)
            ]
        return boxes

    @cached_property
    def strip(self) -> dict[complex, Box]:
        """The box around all members."""
        return {
            side: bounds(boxes[0].corners() + boxes[-1].corners())
            for side, boxes in self.boxes.items()
            if boxes
        }

    @cached_property
    def footprint(self) -> dict[complex, list[Box]]:
        """The room taken by the head, and by the members with their arrows."""
        head = Box(0j, self.half)
        if not self.members:
            return {side: [head] for side in SIDES}
        return {
            side: [head, bounds([head.face(side), *self.strip[side].corners()])] for side in SIDES
        }


def find_blocks(nodes: list[Node], edges: list[Edge]) -> list[Block]:
    """Puts every node in one block, as its head or as a member."""
    owners = _owners({node.name for node in nodes if not node.latent}, edges)
    named = {node.name: node for node in nodes}
    members = defaultdict(list)
    for edge in edges:
        if edge.measures and owners.get(edge.indicator) == edge.construct:
            members[edge.construct].append(named[edge.indicator])
    heads = [node for node in nodes if node.name not in owners]
    # Shapes of one kind look best at one size, unless a long name would inflate them all.
    widths = {
        latent: max(
            (n.half.real for n in heads if n.latent == latent and n.half.real < 66), default=0
        )
        for latent in (False, True)
    }
    foreign = [
        e
        for e in edges
        if e.kind != "variance"
        and (e.source in owners or e.target in owners)
        and not (e.measures and owners.get(e.indicator) == e.construct)
    ]
    # A cross-loading has to pass between the heads and the members of other blocks.
    reach = 160 if any(e.measures and members[e.construct] for e in foreign) else 80
    # A variance goes behind its indicator, unless other arrows need that face.
    loose = bool(foreign) and any(e.kind == "variance" for e in edges)
    halves = [complex(max(n.half.real, widths[n.latent], 26), max(n.half.imag, 16)) for n in heads]
    return [Block(n, members[n.name], h, reach, loose) for n, h in zip(heads, halves, strict=True)]


def _owners(observed: set[str], edges: list[Edge]) -> dict[str, str]:
    """The construct that each indicator stands beside, for those that have a clear one."""
    links = [e for e in edges if e.measures and e.indicator in observed]
    # A construct with both kinds of indicator needs its causes on the other side.
    reflective = {e.construct for e in links if e.kind == "loading"}
    links = [e for e in links if e.kind == "loading" or e.construct not in reflective]

    sizes = Counter(e.construct for e in links)
    claims = defaultdict(list)
    for edge in links:
        claims[edge.indicator].append(edge)
    shared = Counter(
        (a.construct, b.construct)
        for rivals in claims.values()
        for a in rivals
        for b in rivals
        if a is not b
    )
    covers = [(a, b) for (a, b), count in shared.items() if count > max(1, 0.7 * sizes[b])]
    # A general factor spans several smaller ones, and leaves their indicators to them.
    spans = Counter(a for a, b in covers if sizes[a] > 1.3 * sizes[b])
    general = {name for name, count in spans.items() if count > 1}
    # Factors with much the same indicators, as in a growth curve, own none of them.
    mutual = set(covers) & {(b, a) for a, b in covers}
    tangled = {a for a, _ in mutual}

    owners = {}
    for name, rivals in claims.items():
        best = max(
            rivals,
            key=lambda e: (
                e.construct not in general,
                abs(e.value) if math.isfinite(e.value) else 0,
            ),
        )
        if best.construct not in tangled:
            owners[name] = best.construct
    return owners
