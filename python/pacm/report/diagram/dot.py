"""A graph in the DOT language of Graphviz."""

from __future__ import annotations

from collections.abc import Iterable

from pacm.report.diagram.graph import Graph

# Graphviz expands backslash sequences and HTML entities even inside quotes.
_ESCAPES = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;"})


def _quote(lines: Iterable[str]) -> str:
    return '"' + "\\n".join(line.translate(_ESCAPES) for line in lines if line) + '"'


def to_dot(graph: Graph) -> str:
    """The graph as text. Nodes are numbered, so a name only ever appears as a label."""
    ids = {name: f"n{i}" for i, name in enumerate(graph.nodes)}
    lines = [
        'graph [rankdir=LR, nodesep=0.2, ranksep=0.6, fontname="Helvetica", fontsize=10]',
        'node [fontname="Helvetica", fontsize=12, height=0.35]',
        'edge [fontname="Helvetica", fontsize=10, arrowsize=0.7]',
    ]
    if graph.notes:
        lines.append(f"label={_quote(graph.notes)}")
    for name, node in graph.nodes.items():
        shape = "ellipse, height=0.7" if node.latent else "box"
        lines.append(f"{ids[name]} [label={_quote([*node.lines, node.detail])}, shape={shape}]")
    for edge in graph.edges:
        label = _quote([graph.number(edge.value)])
        style = "" if edge.directed else ", dir=both, constraint=false, color=gray35"
        lines.append(f"{ids[edge.source]} -> {ids[edge.target]} [label={label}{style}]")
    return "digraph model {\n" + "".join(f"  {line};\n" for line in lines) + "}\n"
