"""A fit as HTML: a page of its own, or a fragment for a notebook.

`measures`, `parameters`, `sections` and `heatmap` write the parts, with the help of `markup`.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

from pacm import _native
from pacm._files import write_atomic
from pacm.errors import PacmError, PacmWarning
from pacm.report.bundle import best_estimates
from pacm.report.page import heatmap, measures, parameters, sections, style
from pacm.report.page.markup import attempt, note, text
from pacm.report.summary import describe, fit_lines
from pacm.results import views

if TYPE_CHECKING:
    from pacm.results.fit import Fit

__all__ = ["notebook_html", "write_report"]

_SECTIONS = {
    "Diagram": sections.diagram,
    "Fit": measures.section,
    "Estimates": parameters.section,
    "Reliability and validity": sections.measurement,
    "Effects": sections.effects,
    "Diagnostics": sections.diagnostics,
    "Residuals": heatmap.section,
    "Model": sections.model,
}
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_WARNINGS, _QUICK_VALUES = 30, 5000


def _warnings(fit: Fit, error: PacmError | None, more: Sequence[str] = ()) -> str:
    """The fit's warnings, the `error` that kept it from standard errors, and any `more`."""
    messages = [*fit.warnings, *more, *([f"No standard errors: {error}"] if error else [])]
    messages = list(dict.fromkeys(messages))
    if fit.converged and not messages:
        return ""
    heading = "Read with care" if fit.converged else "Not converged: do not report these numbers"
    items = "".join(f"<li>{text(message)}</li>" for message in messages[:_WARNINGS])
    if len(messages) > _WARNINGS:
        items += f"<li>… and {len(messages) - _WARNINGS:,} more in fit.warnings.</li>"
    kind = "warnings" if fit.converged else "warnings failed"
    return f'<div class="{kind}" role="note"><strong>{heading}</strong><ul>{items}</ul></div>'


def _page(fit: Fit, title: str | None) -> str:
    # A result may warn when it is first computed, and the page's reader should see that too.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PacmWarning)
        parts = {heading: attempt(write, fit) for heading, write in _SECTIONS.items()}
    late = [str(found.message) for found in caught if issubclass(found.category, PacmWarning)]
    links, body = [], []
    for heading, content in parts.items():
        if content:
            anchor = heading.split()[0].lower()
            links.append(f'<a href="#{anchor}">{heading}</a>')
            body.append(f'<section id="{anchor}"><h2>{heading}</h2>\n{content}\n</section>')
    method, *facts = describe(fit)
    name = text(title or "Structural equation model")
    lines = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{name}</title>\n<style>{style.SHARED}{style.PAGE}</style></head>",
        f'<body class="pacm"><header><h1>{name}</h1><p class="method">{text(method)}</p>',
        f'<p class="facts">{"<br>".join(map(text, facts))}</p></header>',
        f"<nav>{' '.join(links)}</nav>\n<main>",
        _warnings(fit, best_estimates(fit)[1], late),
        *body,
        f"</main><footer>Written by pacm {_native.VERSION}.</footer></body></html>\n",
    ]
    return "\n".join(lines)


def write_report(fit: Fit, path: str | os.PathLike[str], title: str | None = None) -> None:
    """Writes one HTML file that needs no network and no scripts."""
    write_atomic(path, _page(fit, title))


def _fit_lines(fit: Fit) -> str:
    lines = (text(line).replace("   ", " · ") for line in fit_lines(fit.measures))
    return f"<p>{'<br>'.join(lines)}</p>"


def notebook_html(fit: Fit) -> str:
    """The fit in brief. It has no diagram, whose layout can take seconds."""
    method, *facts = describe(fit)
    # Showing a large fit should not set off the work of its standard errors.
    quick = len(fit._state.values) <= _QUICK_VALUES or "estimates" in vars(fit)
    estimates, error = best_estimates(fit) if quick else (views.estimates(fit._state, False), None)
    more = ".estimates" if quick else ".estimates (with standard errors)"
    parts = [
        # The last two classes keep MathJax from typesetting names that hold dollar signs.
        '<div class="pacm pacm-brief tex2jax_ignore mathjax_ignore">',
        f"<style>{style.SHARED}{style.NOTEBOOK}</style>",
        f"<p><strong>{text(method)}</strong><br>{'<br>'.join(map(text, facts))}</p>",
        _warnings(fit, error),
        attempt(_fit_lines, fit),
        attempt(parameters.brief, fit, estimates),
        note(f"More: .summary(), {more}, .diagram() and .report(path)."),
        "</div>",
    ]
    return "\n".join(parts)
