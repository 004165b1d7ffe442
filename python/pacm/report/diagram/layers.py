"""A first arrangement: causes to the left of their effects, neighbours at a like height."""

from __future__ import annotations

import math
from collections import Counter

Pair = tuple[int, int]


def _reverse_postorder(count: int, successors: list[list[int]]) -> list[int]:
    seen, finished = set(), []
    for root in range(count):
        if root in seen:
            continue
        seen.add(root)
        stack = [(root, iter(successors[root]))]
        while stack:
            child = next((c for c in stack[-1][1] if c not in seen), None)
            if child is None:
                finished.append(stack.pop()[0])
            else:
                seen.add(child)
                stack.append((child, iter(successors[child])))
    return finished[::-1]


def assign_columns(count: int, arrows: list[Pair]) -> list[int]:
    """The column of each node. Two nodes that cause each other share one."""
    mutual = set(arrows) & {(b, a) for a, b in arrows}
    leader = list(range(count))
    for a, b in sorted(mutual):
        leader[max(a, b)] = min(leader[a], leader[b])
    successors: list[list[int]] = [[] for _ in range(count)]
    for a, b in arrows:
        successors[leader[a]].append(leader[b])
    # In this order only an arrow that closes a loop points backward; it is ignored.
    order = _reverse_postorder(count, successors)
    place = {node: i for i, node in enumerate(order)}
    columns = [0] * count
    for a in order:
        for b in successors[a]:
            if place[b] > place[a]:
                columns[b] = max(columns[b], columns[a] + 1)
    return [columns[leader[node]] for node in range(count)]


def fold(columns: list[int]) -> tuple[list[int], list[int]]:
    """Winds a long, thin model back and forth. Returns new columns, and each node's band."""
    depth, breadth = max(columns) + 1, max(Counter(columns).values())
    if depth <= max(10, 4 * breadth):
        return columns, [0] * len(columns)
    span = math.ceil(math.sqrt(depth * breadth))
    places = [divmod(column, span) for column in columns]
    return [span - 1 - c if band % 2 else c for band, c in places], [band for band, _ in places]


def spread_out(wanted: list[float], distances: list[float]) -> list[float]:
    """The positions nearest to `wanted` that keep neighbours at least `distances` apart.

    Less the running distance, this is isotonic regression, solved by pooling adjacent violators.
    """
    offsets = [0.0]
    for distance in distances:
        offsets.append(offsets[-1] + distance)
    pools: list[tuple[float, int]] = []
    for position, offset in zip(wanted, offsets, strict=True):
        total, size = position - offset, 1
        while pools and pools[-1][0] / pools[-1][1] > total / size:
            earlier = pools.pop()
            total, size = total + earlier[0], size + earlier[1]
        pools.append((total, size))
    levels = [total / size for total, size in pools for _ in range(size)]
    return [level + offset for level, offset in zip(levels, offsets, strict=True)]
