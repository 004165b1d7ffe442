"""Plane geometry. A point is a complex number, with the imaginary axis pointing down."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Points = NDArray[np.complex128]
Mask = NDArray[np.bool_]
# The two ends of a line, or the 3k + 1 control points of k cubic Bézier curves in a row.
Curve = tuple[complex, ...]

RIGHT, LEFT, DOWN, UP = 1 + 0j, -1 + 0j, 1j, -1j
SIDES = (RIGHT, LEFT, UP, DOWN)
PAD = 1 + 1j

_T = np.linspace(0, 1, 17)[:, None]
_BERNSTEIN = np.array([1, 3, 3, 1]) * _T ** np.arange(4) * (1 - _T) ** np.arange(3, -1, -1)


class Box(NamedTuple):
    """An upright rectangle."""

    centre: complex
    half: complex

    def face(self, side: complex) -> complex:
        """The middle of one side."""
        return self.centre + side * extent(self.half, side)

    def corners(self, margin: float = 0) -> list[complex]:
        half = self.half + margin * PAD
        return [self.centre + c for c in (half, -half, half.conjugate(), -half.conjugate())]

    def border(self, toward: complex, oval: bool) -> complex:
        """Where the ray from the centre to `toward` leaves the box, or the oval inside it."""
        ray = toward - self.centre
        x, y = abs(ray.real) / self.half.real, abs(ray.imag) / self.half.imag
        return self.centre + ray / ((abs(complex(x, y)) if oval else max(x, y)) or 1)


def dot(a: complex, b: complex) -> float:
    return a.real * b.real + a.imag * b.imag


def unit(vector: complex) -> complex:
    return vector / abs(vector) if vector else RIGHT


def extent(half: complex, side: complex) -> float:
    """How far a box of this half-size reaches toward a side."""
    return abs(dot(half, side))


def bounds(points: Iterable[complex]) -> Box:
    xs, ys = zip(*((p.real, p.imag) for p in points), strict=True)
    low, high = complex(min(xs), min(ys)), complex(max(xs), max(ys))
    return Box((low + high) / 2, (high - low) / 2)


def as_array(items: Sequence[tuple[complex, complex]]) -> Points:
    """Boxes or segments as the rows of an array."""
    return np.array(items, dtype=complex).reshape(-1, 2)


def trace(curve: Curve) -> Points:
    """Points along a curve, close enough to stand in for it."""
    points = np.array(curve, dtype=complex)
    if len(curve) == 2:
        return points
    pieces = [_BERNSTEIN[1:] @ points[i : i + 4] for i in range(0, len(curve) - 1, 3)]
    return np.concatenate([points[:1], *pieces])


def segments(points: Points) -> Points:
    return np.column_stack([points[:-1], points[1:]])


def hits(lines: Points, boxes: Points) -> Mask:
    """Whether each segment (row) enters each box (column), by separating axes."""
    arm = (lines[:, 1:] - lines[:, :1]) / 2
    gap = lines[:, :1] + arm - boxes[:, 0]
    x, y, width, height = abs(arm.real), abs(arm.imag), boxes[:, 1].real, boxes[:, 1].imag
    across = abs(gap.real * arm.imag - gap.imag * arm.real) <= width * y + height * x
    return np.asarray(across & (abs(gap.real) < width + x) & (abs(gap.imag) < height + y))


def overlaps(first: Points, second: Points) -> Mask:
    """Whether each box of `first` (row) overlaps each box of `second` (column)."""
    gap, reach = first[:, :1] - second[:, 0], first[:, 1:] + second[:, 1]
    return np.asarray((abs(gap.real) < reach.real) & (abs(gap.imag) < reach.imag))


def crossings(first: Points, second: Points) -> Mask:
    """Whether each segment of `first` crosses each of `second`. A shared end does not count."""
    a, b, c, d = first[:, :1], first[:, 1:], second[:, 0], second[:, 1]
    u, v = (b - a).conjugate(), (d - c).conjugate()
    return np.asarray(
        ((u * (c - a)).imag * (u * (d - a)).imag < -1e-3)
        & ((v * (a - c)).imag * (v * (b - c)).imag < -1e-3)
    )
