"""Leaving out what would make a large diagram illegible, and saying so in a note."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace

from pacm.report.diagram.graph import Edge, Graph, components

MAX_INDICATORS = 60
MAX_PATHS = 400
MAX_COVARIANCES = 60
# Every pair of six variables, and every pair of four.
MAX_WEB = 15
MAX_PREDICTOR_WEB = 6


def simplify(graph: Graph, force: bool) -> Graph:
    """Collapses a large model (any model, with `force`) and thins out crowds of arrows."""
    graph = _cap(graph, [e for e in graph.edges if e.kind == "path"], MAX_PATHS, "paths")
    indicators = {
        e.indicator for e in graph.edges if e.measures and not graph.nodes[e.indicator].latent
    }
    if force or len(indicators) > MAX_INDICATORS:
        graph = _collapse(graph, indicators)
    graph = _drop_webs(graph)
    covariances = [e for e in graph.edges if e.kind == "covariance"]
    return _cap(graph, covariances, MAX_COVARIANCES, "covariances")


def _without(graph: Graph, edges: list[Edge], what: str) -> Graph:
    if not edges:
        return graph
    values = [e.value for e in edges if math.isfinite(e.value)]
    span = f" ({graph.number(min(values))} to {graph.number(max(values))})" if values else ""
    dropped = set(edges)
    return replace(
        graph,
        edges=[e for e in graph.edges if e not in dropped],
        notes=[*graph.notes, f"Not drawn: {what}{span}."],
    )


def _cap(graph: Graph, edges: list[Edge], limit: int, plural: str) -> Graph:
    """Keeps the largest of `edges`. Observed variables go with their last arrow."""
    if len(edges) <= limit:
        return graph
    weakest = sorted(edges, key=lambda e: -abs(e.value) if math.isfinite(e.value) else 0)[limit:]
    graph = _without(graph, weakest, f"the smallest {len(weakest):,} of {len(edges):,} {plural}")
    used = {name for e in graph.edges if e.directed or e.kind == edges[0].kind for name in e[:2]}
    gone = {name for e in weakest for name in e[:2] if not graph.nodes[name].latent} - used
    return _remove(graph, gone)


def _remove(graph: Graph, names: set[str]) -> Graph:
    return replace(
        graph,
        nodes={name: node for name, node in graph.nodes.items() if name not in names},
        edges=[e for e in graph.edges if e.source not in names and e.target not in names],
    )


def _collapse(graph: Graph, indicators: set[str]) -> Graph:
    counts = Counter(e.construct for e in graph.edges if e.measures and e.indicator in indicators)
    # An indicator with a path of its own belongs to the structural model too.
    structural = {name for e in graph.edges if e.kind == "path" for name in e[:2]}
    graph = _remove(graph, indicators - structural)
    for name, count in counts.items():
        detail = f"{count:,} indicator{'' if count == 1 else 's'}"
        graph.nodes[name] = replace(graph.nodes[name], detail=detail)
    return graph


def _drop_webs(graph: Graph) -> Graph:
    """Replaces the arcs in a large set of variables that mostly covary with a note."""
    explained = {e.target for e in graph.edges if e.directed}
    predictors = {n for n, node in graph.nodes.items() if not node.latent and n not in explained}
    covariances = [e for e in graph.edges if e.kind == "covariance"]
    # Covariances of observed predictors are data more than results, so they go sooner.
    given = [e for e in covariances if predictors.issuperset(e[:2])]
    others = [e for e in covariances if not predictors.issuperset(e[:2])]
    for edges, limit, density in ((given, MAX_PREDICTOR_WEB, 1), (others, MAX_WEB, 2)):
        webs = [
            (names, web)
            for names, web in components((name for e in edges for name in e[:2]), edges)
            if len(web) > max(limit, density * len(names))
        ]
        members = [name for names, _ in webs for name in names]
        dropped = [edge for _, web in webs for edge in web]
        if edges is given:
            noun = "observed predictors"
        else:
            noun = "constructs" if all(graph.nodes[n].latent for n in members) else "variables"
        what = f"{len(dropped):,} covariances among {len(members):,} {noun}"
        graph = _without(graph, dropped, what)
    return graph
