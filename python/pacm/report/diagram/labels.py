"""Putting each estimate on its arrow, clear of nodes, arrowheads and other estimates."""

from __future__ import annotations

import numpy as np

from pacm.report.diagram.geometry import (
    PAD,
    Box,
    Curve,
    Points,
    as_array,
    bounds,
    extent,
    hits,
    overlaps,
    segments,
    trace,
    unit,
)
from pacm.report.diagram.graph import Edge
from pacm.report.diagram.text import SMALL_SIZE, width

_STEPS = np.array([0, *(sign * k * 0.04 for k in range(1, 15) for sign in (1, -1))])
# Loadings fan out toward their indicators, so that is where their labels have room.
_FAVOURITE = {"loading": 0.6, "weight": 0.4}


def place_labels(
    edges: list[Edge], texts: list[str], curves: list[Curve], nodes: list[Box]
) -> tuple[list[Box | None], float]:
    """A box for each text that has room, and a count of those that are cramped or lack it."""
    labels: list[Box | None] = [None] * len(edges)
    if not edges:
        return labels, 0
    paths = [trace(curve) for curve in curves]
    lines = np.concatenate([segments(path) for path in paths])
    line_owner = np.repeat(np.arange(len(paths)), [len(path) - 1 for path in paths])
    arms = (lines[:, 1] - lines[:, 0]) / 2
    line_boxes = np.column_stack([lines[:, 0] + arms, abs(arms.real) + 1j * abs(arms.imag)])

    taken = np.zeros((len(nodes) + 3 * len(edges), 2), dtype=complex)
    fixed = [(centre, half + 2 * PAD) for centre, half in nodes]
    for edge, curve in zip(edges, curves, strict=True):
        for end in (curve,) if edge.directed else (curve, curve[::-1]):
            fixed.append((end[-1] - 4 * unit(end[-1] - end[-2]), 4 * PAD))
    used = len(fixed)
    taken[:used] = fixed

    # Short arrows have the least choice, so they choose first.
    lengths = [float(abs(np.diff(path)).sum()) for path in paths]
    crowded = 0.0
    for i in sorted(range(len(edges)), key=lambda i: round(lengths[i])):
        if not texts[i]:
            continue
        half = complex(width(texts[i], SMALL_SIZE) / 2 + 2, SMALL_SIZE / 2 + 1)
        spots = _spots(edges[i], paths[i], half)
        boxes = np.column_stack([spots, np.full(len(spots), half + PAD)])
        region = bounds(spots.tolist())
        around = as_array([(region.centre, region.half + half + 13 * PAD)])
        near = taken[:used][overlaps(around, taken[:used])[0]]
        boxes = boxes[~overlaps(boxes, near).any(axis=1)]
        if not len(boxes):
            crowded += 1
            continue
        others = overlaps(around, line_boxes)[0] & (line_owner != i)
        hidden = hits(lines[others], boxes).sum(axis=0)
        grazed = hits(lines[others], boxes + np.array([0, 3 * PAD])).sum(axis=0) > 0
        score = 4 * hidden + 2 * grazed
        if edges[i].kind == "path":
            # Near a crossing a number could belong to either arrow.
            score += hits(lines[others], boxes + np.array([0, 12 * PAD])).any(axis=0)
        # The first of equals is the nearest to the favourite spot.
        best = int(np.argmin(score))
        if edges[i].kind != "variance":
            crowded += 1 if hidden[best] else 0.5 * bool(grazed[best])
        taken[used] = boxes[best]
        used += 1
        labels[i] = Box(complex(boxes[best, 0]), half)
    return labels, crowded


def _spots(edge: Edge, path: Points, half: complex) -> Points:
    """Where the centre of a label may go, best first."""
    if edge.kind == "variance":
        apex = complex(path[len(path) // 2])
        out = unit(apex - complex(path[0] + path[-1]) / 2)
        reach = extent(half, out.real) + extent(half, 1j * out.imag) + 2
        shifts = [0, 6j, -6j, 8, 14j, -14j, 16]
        return np.array([apex + out * (reach + shift) for shift in shifts])
    distance = np.concatenate([[0], np.cumsum(abs(np.diff(path)))])
    shares = _FAVOURITE.get(edge.kind, 0.5) + _STEPS
    shares = shares[(shares > 0.08) & (shares < 0.92)]
    return np.asarray(np.interp(shares * distance[-1], distance, path), dtype=complex)
