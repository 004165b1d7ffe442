"""Path diagrams.

A table of estimates becomes a `graph`, which `simplify` keeps legible. `layout` then groups
indicators into `blocks`, orders the rest in `layers`, and searches (`untangle`, `arrange`) for the
`plan` that reads best. It adds arrows (`route`, `detour`) and `labels`. `svg` and `dot` write it.
"""

from __future__ import annotations

import math
import os
from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pacm._extras import require
from pacm._files import write_atomic
from pacm.errors import PacmError
from pacm.report.diagram.dot import to_dot
from pacm.report.diagram.graph import Graph, read_graph
from pacm.report.diagram.layout import Scene, lay_out
from pacm.report.diagram.simplify import simplify
from pacm.report.diagram.svg import to_svg

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Diagram", "draw", "image_suffix"]

_PNG_SCALE, _PNG_SIDE, _PNG_PIXELS = 3.0, 16_000, 50e6


def _converter(suffix: str) -> Any:
    # The converter carries its own font, so text appears on a machine that has none.
    return require("vl_convert", "diagram", f"Saving a diagram as {suffix[1:].upper()}")


def image_suffix(path: str | os.PathLike[str]) -> str:
    """The suffix of `path`, once it is known that a diagram can be written in its format."""
    suffix = Path(path).suffix.lower()
    if suffix in (".png", ".pdf"):
        _converter(suffix)
    elif suffix not in (".svg", ".dot", ".gv"):
        raise PacmError(
            f"Cannot tell an image format from the name '{os.fspath(path)}'. "
            "End it in .svg, .png, .pdf, .dot or .gv."
        )
    return suffix


class Diagram:
    """A path diagram. It shows itself in a notebook."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph

    @cached_property
    def _scene(self) -> Scene:
        return lay_out(self._graph)

    @cached_property
    def svg(self) -> str:
        """A self-contained SVG image, which can also be pasted into HTML."""
        return to_svg(self._scene)

    @property
    def width(self) -> int:
        """The width of the SVG image, in pixels."""
        return int(self._scene.size.real)

    @property
    def dot(self) -> str:
        """The same graph in the DOT language, for Graphviz to lay out."""
        return to_dot(self._graph)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes .svg, .dot or .gv, and with the extra `diagram`, .png or .pdf."""
        suffix = image_suffix(path)
        if suffix == ".svg":
            write_atomic(path, self.svg)
        elif suffix in (".dot", ".gv"):
            write_atomic(path, self.dot)
        else:
            write_atomic(path, self._convert(suffix))

    def _convert(self, suffix: str) -> bytes:
        converter = _converter(suffix)
        if suffix == ".pdf":
            return bytes(converter.svg_to_pdf(self.svg))
        width, height = self._scene.size.real, self._scene.size.imag
        scale = min(
            _PNG_SCALE, _PNG_SIDE / max(width, height), math.sqrt(_PNG_PIXELS / (width * height))
        )
        # Given as a resolution, so that a word processor shows the image at its natural size.
        return bytes(converter.svg_to_png(self.svg, ppi=72 * scale))

    def _repr_svg_(self) -> str:
        return self.svg

    def __repr__(self) -> str:
        return f"<Diagram: {len(self._graph.nodes)} variables, {len(self._graph.edges)} arrows>"


def draw(
    estimates: pd.DataFrame,
    *,
    standardized: bool = True,
    collapse: bool | None = None,
    variances: bool = False,
    digits: int = 2,
    formative: Collection[str] | None = None,
) -> Diagram:
    """Draws the estimates of one group, without the parameters that are fixed at zero.

    Args:
        estimates: The table of `Fit.estimates`.
        standardized: Show `std_all` on the arrows, not `est`.
        collapse: Show constructs without their indicators. By default that happens beyond 60
            indicators. `False` draws every parameter, however many there are.
        variances: Show variances and residual variances as loops.
        digits: Decimals of each estimate.
        formative: Where an indicator has both a loading and a weight, as in PLS, the constructs
            that show the weight. The others show the loading.
    """
    if not 0 <= digits <= 15:
        raise PacmError(f"digits must be from 0 to 15, not {digits}.")
    graph = read_graph(estimates, standardized, variances, digits, formative or ())
    return Diagram(graph if collapse is False else simplify(graph, force=bool(collapse)))
