"""The residual correlations as a heat map."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from pacm.report.diagram.text import width
from pacm.report.page.markup import by_group, figure, largest_pairs, left_out, note, text
from pacm.results.state import MOMENT_COLUMNS

if TYPE_CHECKING:
    from pacm.results.fit import Fit

# The most variables that are drawn, and the most whose cells have room for a number.
_DRAWN, _NUMBERED = 40, 24
# One scale for every model, so that a good fit looks pale.
_FULL = 0.25
_PALE, _BLUE, _RED = (246, 247, 249), (33, 102, 172), (178, 24, 43)
_FONT, _NAME, _LEGEND = 11, 24, 220


def _colour(value: float) -> str:
    if math.isnan(value):
        return "#cccccc"
    share, end = min(abs(value) / _FULL, 1), _RED if value > 0 else _BLUE
    return "#" + "".join(
        f"{round(a + share * (b - a)):02x}" for a, b in zip(_PALE, end, strict=True)
    )


def _short(value: float) -> str:
    if not abs(value) < 10:
        return ""
    return f"{round(value, 2) + 0.0:.2f}".replace("0.", ".").replace("-", "−")


def _legend(x: float, y: float) -> list[str]:
    steps = np.linspace(-_FULL, _FULL, 11)
    size = _LEGEND / len(steps)
    parts = [
        f'<rect x="{x + at * size:.0f}" y="{y:.0f}" width="{size:.0f}" height="10" '
        f'fill="{_colour(value)}"/>'
        for at, value in enumerate(steps)
    ]
    return parts + [
        f'<text x="{x + (at + 0.5) * size:.0f}" y="{y + 24:.0f}">{_short(steps[at])}</text>'
        for at in (0, 5, 10)
    ]


def _svg(values: Any, names: list[str]) -> str:
    """The triangle below the diagonal, with each column's name rising from its top."""
    numbered, count = len(names) <= _NUMBERED, len(names) - 1
    wide, high = (44, 30) if count <= 12 else (32, 24) if numbered else (18, 16)
    labels = [name if len(name) <= _NAME else f"{name[:11]}…{name[-12:]}" for name in names]
    longest = max(width(label, _FONT) for label in labels)
    left, top = longest + 12, 0.71 * longest + 18
    parts = []
    for i in range(count):
        x, y = left + (i + 0.5) * wide, top + i * high
        parts += [
            f'<text x="{left - 6:.0f}" y="{y + high / 2 + 4:.0f}" text-anchor="end">'
            f"{text(labels[i + 1])}</text>",
            f'<text transform="translate({x:.0f} {y - 5:.0f}) rotate(-45)" text-anchor="start">'
            f"{text(labels[i])}</text>",
        ]
        for j, value in enumerate(values[i + 1, : i + 1].tolist()):
            x = left + j * wide
            parts.append(
                f'<rect x="{x:.0f}" y="{y:.0f}" width="{wide - 1}" height="{high - 1}" '
                f'fill="{_colour(value)}"><title>{text(labels[j])}, {text(labels[i + 1])}: '
                f"{figure(value)}</title></rect>"
            )
            if numbered:
                ink = ' fill="#fff"' if abs(value) > 0.7 * _FULL else ""
                at = f'x="{x + wide / 2:.0f}" y="{y + high / 2 + 3:.0f}"'
                parts.append(f"<text {at}{ink}>{_short(value)}</text>")
    bottom = top + count * high
    across = left + max(count * wide + 0.71 * longest, _LEGEND) + 8
    return (
        f'<svg width="{across:.0f}" height="{bottom + 44:.0f}" '
        f'viewBox="0 0 {across:.0f} {bottom + 44:.0f}" role="img" '
        f'aria-label="Heat map of residual correlations" font-size="{_FONT}" fill="#1c2430" '
        'font-family="Helvetica, Arial, sans-serif" text-anchor="middle">'
        f"{''.join(parts + _legend(left, bottom + 14))}</svg>"
    )


def _one(fit: Fit, group: Any) -> str:
    residuals = fit.residuals("correlation", group=group)
    names, values = residuals.index.tolist(), residuals.to_numpy(copy=True)
    np.fill_diagonal(values, 0)
    sizes = np.nan_to_num(np.abs(values))
    if sizes.max() < 5e-4:
        return "<p>The model reproduces every correlation to three decimals.</p>"
    largest = ", ".join(
        f"{text(names[j])} with {text(names[i])} ({figure(values[i, j])})"
        for i, j in largest_pairs(values, 3)
        if sizes[i, j] >= 5e-4
    )
    pairs = len(names) * (len(names) - 1) // 2
    words = f"Pairs beyond ±0.10: {(sizes > 0.1).sum() // 2:,} of {pairs:,}. Largest: {largest}."
    if len(names) > _DRAWN:
        kept = np.sort(np.argsort(-sizes.max(axis=0), kind="stable")[:_NUMBERED])
        words += f" The map shows the {len(kept)} of {len(names):,} variables that fit worst."
        names, values = [names[at] for at in kept], values[np.ix_(kept, kept)]
    return f"<p>{words}</p><figure>{_svg(values, names)}</figure>"


def section(fit: Fit) -> str:
    count = len(fit._state.problem.table.observed)
    if count > MOMENT_COLUMNS:
        reason = f"the model has {count:,} observed variables, more than {MOMENT_COLUMNS:,}"
        return left_out(reason, 'fit.residuals("correlation")')
    maps = by_group(fit, _one) if count > 1 else ""
    key = (
        "Observed less implied covariances, on the scale of correlations. The model puts a red "
        "pair's correlation too low, and a blue pair's too high."
    )
    return maps + note(key) if "<svg" in maps else maps
