"""The variables and arrows that a table of estimates describes."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple

from pacm.errors import PacmError
from pacm.report.diagram.text import LINE_HEIGHT, NAME_SIZE, SMALL_SIZE, printable, width, wrap

if TYPE_CHECKING:
    import pandas as pd

Kind = Literal["loading", "weight", "path", "covariance", "variance"]


@dataclass(frozen=True)
class Node:
    """A variable. `detail` is a line of small print under its name."""

    name: str
    latent: bool
    detail: str = ""

    @cached_property
    def lines(self) -> tuple[str, ...]:
        return wrap(printable(self.name), 125 if self.latent else 170, NAME_SIZE)

    @cached_property
    def half(self) -> complex:
        """Half the width and half the height of the shape around the text."""
        x = max(width(self.detail, SMALL_SIZE), *(width(s, NAME_SIZE) for s in self.lines)) / 2
        y = LINE_HEIGHT * (len(self.lines) + bool(self.detail)) / 2
        if not self.latent:
            return complex(max(x + 8, 20), y + 5)
        radius = max(26.0, 1.5 * y + 5)
        # Wide enough for the corners of the text to lie inside the oval.
        return complex(max(42, (x + 7) / math.sqrt(1 - (y / radius) ** 2)), radius)


class Edge(NamedTuple):
    """An arrow from `source` to `target`."""

    source: str
    target: str
    kind: Kind
    value: float

    @property
    def directed(self) -> bool:
        return self.kind not in ("covariance", "variance")

    @property
    def measures(self) -> bool:
        return self.kind in ("loading", "weight")

    @property
    def construct(self) -> str:
        return self.target if self.kind == "weight" else self.source

    @property
    def indicator(self) -> str:
        return self.source if self.kind == "weight" else self.target


@dataclass
class Graph:
    """Nodes in the order of the model, arrows, and notes on what was left out."""

    nodes: dict[str, Node]
    edges: list[Edge]
    digits: int
    notes: list[str] = field(default_factory=list)

    def number(self, value: float) -> str:
        """An estimate as it is printed; nothing when there is none."""
        if not math.isfinite(value):
            return ""
        style = "e" if abs(value) >= 1e7 else "f"
        # Adding zero turns a rounded -0.0 into 0.0.
        return f"{round(value, self.digits) + 0.0:.{self.digits}{style}}".replace("-", "−")


def components(names: Iterable[str], edges: Iterable[Edge]) -> list[tuple[list[str], list[Edge]]]:
    """The connected parts of a graph, each with its names and edges in their given order."""
    parent = {name: name for name in names}
    edges = list(edges)

    def root(name: str) -> str:
        while parent[name] != name:
            parent[name] = parent[parent[name]]
            name = parent[name]
        return name

    for edge in edges:
        parent[root(edge.target)] = root(edge.source)
    parts: dict[str, tuple[list[str], list[Edge]]] = {}
    for name in parent:
        parts.setdefault(root(name), ([], []))[0].append(name)
    for edge in edges:
        parts[root(edge.source)][1].append(edge)
    return list(parts.values())


def read_graph(
    estimates: pd.DataFrame,
    standardized: bool,
    variances: bool,
    digits: int,
    formative: Collection[str],
) -> Graph:
    """Reads the table; intercepts, thresholds, scales and defined parameters have no arrow."""
    column = "std_all" if standardized else "est"
    for needed in ("lhs", "op", "rhs", "est", column):
        if needed not in estimates:
            raise PacmError(f"The table of estimates has no column '{needed}'.")
    table = estimates[estimates["op"].isin(["=~", "<~", "~", "~~"])]
    if "group" in table and table["group"].nunique() > 1:
        raise PacmError("A diagram shows one group. Select the rows of one group first.")
    absent = table["est"].astype(float) == 0
    if "se" in table:
        absent &= ~(table["se"].astype(float) > 0)
    formative = {formative} if isinstance(formative, str) else set(formative)

    names: dict[str, None] = {}
    latent: set[str] = set()
    edges: dict[tuple[str, str, str], Edge] = {}
    for lhs, op, rhs, value, skip in zip(
        table["lhs"].astype(str).tolist(),
        table["op"].tolist(),
        table["rhs"].astype(str).tolist(),
        table[column].astype(float).tolist(),
        absent.tolist(),
        strict=True,
    ):
        names[lhs] = names[rhs] = None
        if op in ("=~", "<~"):
            latent.add(lhs)
        if skip:
            continue
        if lhs == rhs:
            if variances and op == "~~":
                edges[lhs, op, rhs] = Edge(lhs, rhs, "variance", value)
        elif op == "~~":
            edges[min(lhs, rhs), op, max(lhs, rhs)] = Edge(lhs, rhs, "covariance", value)
        elif op == "~":
            edges[lhs, op, rhs] = Edge(rhs, lhs, "path", value)
        # A loading and a weight of one indicator share a key, so that only one is drawn.
        elif (lhs, "=~", rhs) not in edges or (op == "<~") == (lhs in formative):
            edges[lhs, "=~", rhs] = (
                Edge(lhs, rhs, "loading", value) if op == "=~" else Edge(rhs, lhs, "weight", value)
            )
    # A product with a construct in it is not observed either.
    latent.update([n for n in names if ":" in n and not latent.isdisjoint(n.split(":"))])
    return Graph({n: Node(n, n in latent) for n in names}, list(edges.values()), digits)
