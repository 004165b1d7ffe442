"""Choosing columns, heights and sides: a layered start, then annealing for small models."""

from __future__ import annotations

import math
import random
from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from statistics import fmean

from pacm.report.diagram.geometry import DOWN, LEFT, RIGHT, SIDES, UP
from pacm.report.diagram.layers import Pair, assign_columns, fold
from pacm.report.diagram.plan import HEAD, Arrangement, Plan
from pacm.report.diagram.untangle import untangle

_MAX_BLOCKS, _MAX_LINKS = 24, 90


def arrange(plan: Plan) -> Arrangement:
    """A good arrangement, and always the same one."""
    # A construct that borrows indicators comes before their owner only if it has none itself.
    arrows = [
        (k.a, k.b)
        for k in plan.links
        if k.directed and (k.b_member == HEAD or not plan.blocks[k.a].members)
    ]
    neighbours: list[list[int]] = [[] for _ in plan.blocks]
    for link in plan.links:
        if link.directed:
            neighbours[link.a].append(link.b)
            neighbours[link.b].append(link.a)
    state, folded = _layered(plan, arrows, neighbours)
    if folded or not arrows or len(plan.blocks) > _MAX_BLOCKS or len(plan.links) > _MAX_LINKS:
        return state
    return _Search(plan, state, arrows, neighbours).run()


def _layered(
    plan: Plan, arrows: list[Pair], neighbours: list[list[int]]
) -> tuple[Arrangement, bool]:
    count = len(plan.blocks)
    columns = assign_columns(count, arrows)
    causes = {a for a, b in arrows if columns[a] < columns[b]}
    borrowed = {k.b for k in plan.links if k.b_member != HEAD and (k.a, k.b) in arrows}
    sides = [
        LEFT if i in borrowed else RIGHT if i not in causes else LEFT if columns[i] == 0 else UP
        for i in range(count)
    ]
    state = Arrangement(columns, [0.0] * count, sides)
    layers = defaultdict(list)
    for i, column in enumerate(columns):
        layers[column].append(i)
    order = sorted(layers)
    for column in order:
        plan.stack(state, layers[column])
    for column in (order[1:] + order[-2::-1]) * 2:
        for i in layers[column]:
            others = [state.ys[j] for j in neighbours[i] if columns[j] != column]
            state.ys[i] = round(fmean(others), 3) if others else state.ys[i]
        plan.stack(state, layers[column])

    middle = fmean(state.ys)
    state.sides = [DOWN if s == UP and state.ys[i] > middle + 1 else s for i, s in enumerate(sides)]
    state.columns, bands = fold(columns)
    if any(bands):
        tallest = max(2 * block.footprint[UP][-1].half.imag for block in plan.blocks)
        pitch = max(state.ys) - min(state.ys) + tallest + 90
        state.ys = [y + pitch * band for y, band in zip(state.ys, bands, strict=True)]
    return state, any(bands)


class _Search:
    """Simulated annealing with a fixed seed and a fixed number of steps."""

    def __init__(
        self, plan: Plan, start: Arrangement, arrows: list[Pair], neighbours: list[list[int]]
    ) -> None:
        self.plan, self.start, self.arrows, self.neighbours = plan, start, arrows, neighbours
        self.forward = [(a, b) for a, b in arrows if start.columns[a] < start.columns[b]]
        self.mutual = set(arrows) & {(b, a) for a, b in arrows}
        # Readers look for several exogenous variables in a column of their own.
        self.intrusion = 6 if start.columns.count(0) > 1 else 0
        self.random = random.Random(0)
        # Blocks in the same role, such as the factors under a general one, belong together.
        roles = defaultdict(list)
        for i in range(len(plan.blocks)):
            causes = frozenset(a for a, b in arrows if b == i)
            effects = frozenset(b for a, b in arrows if a == i)
            roles[causes, effects, bool(plan.blocks[i].members)].append(i)
        self.peers = {i: group for group in roles.values() for i in group}

    def run(self) -> Arrangement:
        count, roles = len(self.plan.blocks), len({group[0] for group in self.peers.values()})
        steps = min(20 * count * roles, 20_000 // (count + len(self.plan.links)))
        results = [self._polish(*self._anneal(self.start, 1.5, steps))]
        # Only a model with more arrows than a tree has can be forced into crossings.
        if len(self.arrows) >= count > 3:
            columns, heights = untangle(self.start.columns, self.arrows)
            start = Arrangement(columns, [200 * h for h in heights], self.start.sides[:])
            start, _ = self._polish(start, self._cost(start, math.inf))
            results.append(self._polish(*self._anneal(start, 0.8, steps // 2)))
        return min(results, key=lambda result: round(result[1], 6))[0]

    def _anneal(self, state: Arrangement, heat: float, steps: int) -> tuple[Arrangement, float]:
        best = state
        lowest = cost = self._cost(state, math.inf)
        for step in range(steps):
            trial = self._move(state)
            if trial == state:
                continue
            limit = cost - heat * 0.05 ** (step / steps) * math.log(1 - self.random.random())
            if (trial_cost := self._cost(trial, limit)) < limit:
                state, cost = trial, trial_cost
                if cost < lowest - 1e-6:
                    best, lowest = state, cost
        return best, lowest

    def _polish(self, best: Arrangement, lowest: float) -> tuple[Arrangement, float]:
        for _ in range(3 if len(best.ys) <= 10 else 1):
            before = lowest
            for i in range(len(best.ys)):
                for trial in self._touches(best, i):
                    if (cost := self._cost(trial, lowest)) < lowest - 1e-6:
                        best, lowest = trial, cost
            if lowest > before - 0.05:
                break
        return best, lowest

    def _touches(self, state: Arrangement, i: int) -> Iterator[Arrangement]:
        """The changes to one block that chance may have missed, such as lining it up."""
        y, side = state.ys[i], state.sides[i]
        levels = [state.ys[j] for j in self.neighbours[i][:8]] or [y]
        options = [(level, side) for level in (*levels, fmean(levels), y - 20, y + 20)]
        options += product(
            (y, y - 50, y + 50, y - 120, y + 120), SIDES if self.plan.blocks[i].members else [side]
        )
        for option in dict.fromkeys(options):
            trial = state.copy()
            trial.ys[i], trial.sides[i] = option
            yield trial
        # Turning over all that lies past a block undoes crossings that no single move can.
        for first in (state.columns[i], state.columns[i] + 1):
            trial = state.copy()
            for j, column in enumerate(state.columns):
                if column >= first:
                    trial.ys[j], trial.sides[j] = 2 * y - state.ys[j], state.sides[j].conjugate()
            yield trial
            trial = trial.copy()
            trial.sides[i] = trial.sides[i].conjugate()
            yield trial

    def _cost(self, state: Arrangement, limit: float) -> float:
        columns, ys = state.columns, state.ys
        if any(columns[a] > columns[b] for a, b in self.forward):
            return math.inf
        cost = 0.4 * sum(columns[a] == columns[b] for a, b in self.forward)
        cost += 3 * sum(columns[a] != columns[b] for a, b in self.mutual)
        for i, column in enumerate(columns):
            # The order of the model text breaks ties.
            cost += 0.12 * sum(columns[j] == column and ys[j] > ys[i] for j in range(i))
            first = self.peers[i][0]
            cost += sum(ys[j] > ys[i] for j in self.peers[i] if j < i)
            cost += 20 * (column != columns[first]) + 2 * (state.sides[i] != state.sides[first])
            if self.start.columns[i] == 0:
                cost += 1.5 * (column != 0)
            elif column == 0:
                cost += self.intrusion
        return cost + self.plan.cost(state, limit - cost)

    def _move(self, state: Arrangement) -> Arrangement:
        trial, pick = state.copy(), self.random.choice
        blocks = range(len(state.ys))
        i, kind = pick(blocks), self.random.random()
        near = self.neighbours[i] or [i]
        column = [j for j in blocks if state.columns[j] == state.columns[i]]
        if kind < 0.03:
            stretch = pick((0.75, 1.4))
            trial.ys = [stretch * y for y in state.ys]
        elif kind < 0.3:
            trial.ys[i] += pick((-1, 1)) * pick((15, 30, 60, 120, 240))
        elif kind < 0.42:
            trial.ys[i] = state.ys[pick(near)]
        elif kind < 0.52:
            trial.ys[i] = fmean(state.ys[j] for j in near)
        elif kind < 0.6:
            outside = [state.ys[k] for j in column for k in self.neighbours[j] if k not in column]
            shift = fmean(outside or state.ys) - fmean(state.ys[j] for j in column)
            for j in column:
                trial.ys[j] += shift
        elif kind < 0.7:
            j = pick(column)
            trial.ys[i], trial.ys[j] = state.ys[j], state.ys[i]
        elif kind < 0.85:
            trial.columns[i] = max(0, state.columns[i] + pick((-1, 1)))
            trial.ys[i] += pick((-120, 0, 120))
        if self.plan.blocks[i].members and (kind >= 0.85 or self.random.random() < 0.3):
            side = pick(SIDES)
            for j in pick(([i], self.peers[i], column)):
                trial.sides[j] = side if self.plan.blocks[j].members else state.sides[j]
        return trial
