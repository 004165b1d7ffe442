"""Laying out a graph: each connected part alone, then the parts side by side."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from pacm.report.diagram.arrange import arrange
from pacm.report.diagram.blocks import find_blocks
from pacm.report.diagram.geometry import PAD, Box, Curve, bounds, trace
from pacm.report.diagram.graph import Edge, Graph, Node, components
from pacm.report.diagram.labels import place_labels
from pacm.report.diagram.plan import Arrangement, Plan
from pacm.report.diagram.route import Shape, route
from pacm.report.diagram.text import LINE_HEIGHT, SMALL_SIZE, width, wrap

_MARGIN, _GAP = 12.0, 28.0


class Arrow(NamedTuple):
    """A routed edge. `label` is the box of its text, if there was room for one."""

    edge: Edge
    curve: Curve
    text: str
    label: Box | None


@dataclass
class Scene:
    """Everything to draw, between the origin and `size`. A note is given with its left end."""

    nodes: list[tuple[Node, Box]] = field(default_factory=list)
    arrows: list[Arrow] = field(default_factory=list)
    notes: list[tuple[str, complex]] = field(default_factory=list)
    size: complex = 0j

    def frame(self) -> Box:
        boxes = [box for _, box in self.nodes] + [a.label for a in self.arrows if a.label]
        points = [corner for box in boxes for corner in box.corners()]
        return bounds(points + [p for a in self.arrows for p in trace(a.curve).tolist()] or [0j])

    def add(self, part: Scene, shift: complex) -> None:
        self.nodes += [(node, Box(box.centre + shift, box.half)) for node, box in part.nodes]
        for edge, curve, text, label in part.arrows:
            moved = Box(label.centre + shift, label.half) if label else None
            self.arrows.append(Arrow(edge, tuple(p + shift for p in curve), text, moved))


def lay_out(graph: Graph) -> Scene:
    """Places every node, arrow, estimate and note of the graph."""
    parts = [
        _lay_out_part(graph, [graph.nodes[name] for name in names], edges)
        for names, edges in components(graph.nodes, graph.edges)
    ]
    scene = _pack(parts)
    notes = list(graph.notes)
    if unlabelled := sum(bool(a.text) and not a.label for a in scene.arrows):
        notes.append(f"Estimates left out for lack of room: {unlabelled:,}.")
    right, bottom = scene.size.real, scene.size.imag + 8 * bool(notes)
    for note in notes:
        for line in wrap(note, max(right - _MARGIN, 420), SMALL_SIZE):
            bottom += LINE_HEIGHT
            scene.notes.append((line, complex(_MARGIN, bottom - LINE_HEIGHT / 2)))
            right = max(right, _MARGIN + width(line, SMALL_SIZE))
    scene.size = complex(math.ceil(right + _MARGIN), math.ceil(bottom + _MARGIN))
    return scene


def _lay_out_part(graph: Graph, nodes: list[Node], edges: list[Edge]) -> Scene:
    plan = Plan(find_blocks(nodes, edges), edges)
    state = arrange(plan)
    texts = [graph.number(edge.value) for edge in edges]
    attempts = []
    # More room is tried while labels are crowded, but has to earn its place on the page.
    for room in (1.0, 1.3, 1.7, 2.4) if len(plan.links) <= 120 else (1.3,):
        shapes, walls = _shapes(plan, state, room)
        curves = route(shapes, walls, edges)
        labels, crowded = place_labels(edges, texts, curves, [s.box for s in shapes.values()])
        arrows = [Arrow(*parts) for parts in zip(edges, curves, texts, labels, strict=True)]
        missing = sum(bool(a.text) and not a.label for a in arrows)
        scene = Scene([(s.node, s.box) for s in shapes.values()], arrows)
        attempts.append((10 * missing + crowded + 2 * room**2, scene))
        if not missing and (crowded < 1.5 or room > 1.5):
            break
    return min(attempts, key=lambda attempt: attempt[0])[1]


def _shapes(plan: Plan, state: Arrangement, room: float) -> tuple[dict[str, Shape], list[Box]]:
    state = Arrangement(state.columns, [y * room for y in state.ys], state.sides)
    shapes: dict[str, Shape] = {}
    walls: list[Box] = []
    for block, centre, side in zip(
        plan.blocks, plan.centres(state, room), state.sides, strict=True
    ):
        name = block.head.name
        shapes[name] = Shape(block.head, Box(centre, block.half), len(walls))
        walls.append(shapes[name].box)
        for member, (offset, half) in zip(block.members, block.boxes[side], strict=True):
            box = Box(centre + offset, half)
            shapes[member.name] = Shape(member, box, len(walls), name, side, block.loose)
        if block.members:
            walls.append(Box(centre + block.strip[side].centre, block.strip[side].half))
    return shapes, walls


def _pack(parts: list[Scene]) -> Scene:
    """Stacks the parts in columns, as many as make the whole about square."""
    frames = [part.frame() for part in parts]
    sizes = [2 * frame.half + _GAP * PAD for frame in frames]
    limit = max(600, math.sqrt(sum(size.real * size.imag for size in sizes)))
    scene = Scene(size=_MARGIN * PAD)
    corner = scene.size
    for part, frame, size in zip(parts, frames, sizes, strict=True):
        if corner.imag > _MARGIN and corner.imag + size.imag / 2 > limit:
            corner = complex(scene.size.real + _GAP, _MARGIN)
        scene.add(part, corner - frame.centre + frame.half)
        far = corner + 2 * frame.half
        scene.size = complex(max(scene.size.real, far.real), max(scene.size.imag, far.imag))
        corner += 1j * size.imag
    return scene
