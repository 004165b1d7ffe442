"""A scene as SVG.

There are no ids, markers or style sheets, so that several diagrams can share an HTML page and
drawing programs import them intact.
"""

from __future__ import annotations

from html import escape

from pacm.report.diagram.geometry import Box, unit
from pacm.report.diagram.graph import Node
from pacm.report.diagram.layout import Arrow, Scene
from pacm.report.diagram.text import LINE_HEIGHT, NAME_SIZE, SMALL_SIZE, printable

_INK, _GREY, _TINT = "#1a1a1a", "#555555", "#f1f4f8"
_FONTS = "Helvetica, Arial, 'Liberation Sans', sans-serif"


def to_svg(scene: Scene) -> str:
    """The image as text. Labels come last, as each blanks the line beneath it."""
    width, height = int(scene.size.real), int(scene.size.imag)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" role="img" aria-label="Path diagram" '
        f'font-family="{_FONTS}" font-size="{SMALL_SIZE:g}" text-anchor="middle" fill="{_INK}">',
        f'<rect width="{width}" height="{height}" fill="#ffffff"/>',
        *(_arrow(arrow) for arrow in scene.arrows),
        *(_node(node, box) for node, box in scene.nodes),
    ]
    for arrow in scene.arrows:
        if arrow.label:
            blank = _rect(arrow.label, 'fill="#ffffff"')
            parts.append(f'<g class="estimate">{blank}{_text(arrow.text, arrow.label.centre)}</g>')
    for note, start in scene.notes:
        parts.append(_text(note, start, f' class="note" text-anchor="start" fill="{_GREY}"'))
    return "\n".join([*parts, "</svg>", ""])


def _point(point: complex) -> str:
    return f"{point.real:.1f},{point.imag:.1f}"


def _text(text: str, centre: complex, style: str = "", size: float = SMALL_SIZE) -> str:
    # The baseline is set here, as many programs ignore `dominant-baseline`.
    y = centre.imag + 0.35 * size
    return f'<text x="{centre.real:.1f}" y="{y:.1f}"{style}>{escape(text)}</text>'


def _rect(box: Box, style: str) -> str:
    corner, size = box.centre - box.half, 2 * box.half
    return (
        f'<rect x="{corner.real:.1f}" y="{corner.imag:.1f}" '
        f'width="{size.real:.1f}" height="{size.imag:.1f}" {style}/>'
    )


def _node(node: Node, box: Box) -> str:
    if node.latent:
        shape = (
            f'<ellipse cx="{box.centre.real:.1f}" cy="{box.centre.imag:.1f}" '
            f'rx="{box.half.real:.1f}" ry="{box.half.imag:.1f}" '
            f'fill="{_TINT}" stroke="{_INK}" stroke-width="1.2"/>'
        )
    else:
        shape = _rect(box, f'fill="#ffffff" stroke="{_INK}"')
    step = 1j * LINE_HEIGHT
    top = box.centre - step * (len(node.lines) + bool(node.detail) - 1) / 2
    texts = [
        _text(line, top + i * step, f' font-size="{NAME_SIZE:g}"', NAME_SIZE)
        for i, line in enumerate(node.lines)
    ]
    if node.detail:
        texts.append(_text(node.detail, top + len(texts) * step, f' fill="{_GREY}"'))
    title = escape(printable(node.name))
    return f'<g class="node"><title>{title}</title>{shape}{"".join(texts)}</g>'


def _arrow(arrow: Arrow) -> str:
    edge, points = arrow.edge, list(arrow.curve)
    colour = _INK if edge.directed else _GREY
    stroke, length = {"path": (1.3, 9.0), "variance": (0.9, 5.5)}.get(edge.kind, (0.9, 7.5))
    heads = []
    for end, inner in ((-1, -2),) if edge.directed else ((-1, -2), (0, 1)):
        tip = arrow.curve[end]
        back = length * unit(arrow.curve[inner] - tip)
        corners = " ".join(map(_point, (tip, tip + back * (1 + 0.36j), tip + back * (1 - 0.36j))))
        heads.append(f'<polygon points="{corners}" fill="{colour}"/>')
        # The line stops inside the head, which would otherwise lose its point.
        points[end] = tip + 0.8 * back
    path = f"M{_point(points[0])} {'L' if len(points) == 2 else 'C'}"
    path += " ".join(map(_point, points[1:]))
    title = f"{edge.source} {'→' if edge.directed else '↔'} {edge.target} {arrow.text}".rstrip()
    return (
        f'<g class="{edge.kind}"><title>{escape(printable(title))}</title>'
        f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="{stroke}"/>'
        f"{''.join(heads)}</g>"
    )
