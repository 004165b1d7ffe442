"""The diagram, and the sections that are tables of one result each."""

from __future__ import annotations

import reprlib
import textwrap
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pacm.estimators.options import Options
from pacm.report.bundle import too_large
from pacm.report.page import markup
from pacm.report.page.markup import attempt, by_group, left_out, note, readable, table, text, titled
from pacm.results.views import DIAGNOSTICS

if TYPE_CHECKING:
    from pacm.results.fit import Fit

_SQUARE, _LARGEST, _EFFECTS = 10, 10, 40
_HTMT_LIMIT = 0.85
_MODEL_LINES, _MODEL_LINE, _MODEL_CHARACTERS = 150, 600, 20_000
_DIAGNOSTICS = {
    "blocks": ("Misfit by block", "The typical residual correlation of each block's indicators."),
    "equations": ("Equations", ""),
    "paths": ("Effect sizes and collinearity", "f² is the relative gain in R² from a cause."),
    "indicators": ("Indicators", "A VIF above 5 makes a formative weight unstable."),
    "cross_loadings": ("Cross-loadings", "Each indicator should load most on its own construct."),
    "first_stage": ("First stage", "An F below 10 is the usual sign of weak instruments."),
    "reduced_form": ("Reduced form", "Each outcome in terms of the exogenous variables alone."),
    "disturbances": ("Disturbances", ""),
}


def _noted(content: str, words: str) -> str:
    return content + note(words) if words and "<table" in content else content


def diagram(fit: Fit) -> str:
    if reason := too_large(fit, "diagram"):
        return left_out(reason, "fit.diagram()")

    def one(fit: Fit, group: Any) -> str:
        drawn = fit.diagram(group=group)
        # A wide diagram scrolls before it shrinks past reading.
        return (
            f'<figure><div style="min-width:{drawn.width * 0.6:.0f}px">{drawn.svg}</div></figure>'
        )

    figures, key = by_group(fit, one), "Standardised estimates."
    if fit.model.latent:
        key += " Ovals are constructs, and boxes are observed variables."
    if '<g class="covariance">' in figures:
        key += " A two-headed arrow is a correlation; between outcomes, that of their residuals."
    return figures + note(key)


def _reliability(fit: Fit, group: Any) -> str:
    found = fit.reliability(group=group)
    if len(found) < 2:
        found = found.drop(columns=["max_shared_variance", "discriminant"])
    return table(readable(found), "fit.reliability()")


def _pairs(square: pd.DataFrame, limit: float, source: str) -> str:
    """The lower triangle; or for many constructs, its largest cells."""
    names, values = square.index.tolist(), square.to_numpy()
    if len(names) < 2:
        return ""

    def cell(i: int, j: int) -> str:
        return markup.flagged(values[i, j], abs(values[i, j]) > limit) if j < i else ""

    if len(names) <= _SQUARE:
        rows = [
            markup.row([text(names[i]), *(cell(i, j) for j in range(len(names) - 1))], (0,))
            for i in range(1, len(names))
        ]
        return markup.grid(["", *names[:-1]], rows)
    pairs = markup.largest_pairs(values, _LARGEST)
    rows = [markup.row([text(names[j]), text(names[i]), cell(i, j)], (0, 1)) for i, j in pairs]
    rest = f"The largest {len(rows)} among {len(names):,} constructs; {source} has them all."
    return markup.grid(["Construct", "With", "Value"], rows, (0, 1)) + note(rest)


def _htmt(fit: Fit) -> str:
    if reason := too_large(fit, "htmt"):
        return left_out(reason, "fit.htmt()")
    found = by_group(fit, lambda fit, g: _pairs(fit.htmt(group=g), _HTMT_LIMIT, "fit.htmt()"))
    return _noted(found, f"A ratio above {_HTMT_LIMIT} suggests that two constructs are one.")


def _correlations(fit: Fit, group: Any) -> str:
    return _pairs(fit.construct_correlations(group=group), 1.0, "fit.construct_correlations()")


def measurement(fit: Fit) -> str:
    if not fit.model.latent:
        return ""
    key = (
        "α, ρA and ρC (composite reliability) of 0.7 or more are usually sought, and an average "
        "variance extracted (AVE) of 0.5 or more. A construct is discriminant if its AVE exceeds "
        "the most variance that it shares with another. None of these judges a formative block."
    )
    parts = [
        _noted(by_group(fit, _reliability), key),
        titled("Heterotrait-monotrait ratios (HTMT)", _htmt(fit)),
        titled("Construct correlations", by_group(fit, _correlations)),
    ]
    return "".join(parts)


def effects(fit: Fit) -> str:
    if not (fit._state.problem.table.text("op") == "~").any():
        return ""
    if reason := too_large(fit, "effects"):
        return left_out(reason, "fit.effects()")
    found, level = fit.effects(), fit._state.problem.options.level
    found = found.assign(standardised=fit.effects(standardized=True)["total"])

    def one(fit: Fit, group: Any) -> str:
        rows, rest = markup.rows_of(fit, found, group), ""
        if len(rows) > markup.ROWS:
            rest = note(f"The largest {_EFFECTS} of {len(rows):,}; fit.effects() has them all.")
            rows = rows.loc[rows["standardised"].abs().nlargest(_EFFECTS).index.sort_values()]
        columns = [("Cause", rows["cause"]), ("Outcome", rows["outcome"])]
        for kind in ("direct", "indirect", "total"):
            # Where there is no route, a difference of two effects leaves only rounding error.
            present = rows[kind].abs() > 1e-10 * rows["total"].abs()
            tested = present & (rows[f"{kind}_se"] > 0)
            columns.append((kind.capitalize(), rows[kind].where(present)))
            if kind != "direct" and tested.any():
                ends = (rows[f"{kind}_ci_{end}"].where(tested) for end in ("lower", "upper"))
                spans = pd.Series(list(map(markup.interval, *ends)), rows.index, dtype=object)
                columns.append((f"{100 * level:g}% CI", spans))
        columns.append(("Total, standardised", rows["standardised"]))
        frame = pd.concat([values.rename(name) for name, values in columns], axis=1)
        return table(frame, "fit.effects()") + rest

    key = "An indirect effect passes through other variables. The total adds the direct one to it."
    return _noted(by_group(fit, one), key)


def _diagnostic(name: str, fit: Fit, group: Any) -> str:
    found, source = fit.diagnostics(name, group=group), f'fit.diagnostics("{name}")'
    most = markup.ROWS if len(found) <= markup.ROWS else 2 * _LARGEST
    if name != "cross_loadings":
        return table(readable(found), source, most)
    if found.shape[1] > _SQUARE:
        return left_out(f"{found.shape[1]} constructs are too many for the page", source)
    # These headings are the user's names, so they get none of the treatment of our own.
    rows = [
        markup.row([text(indicator), *map(markup.figure, values)], (0,))
        for indicator, values in zip(found.index, found.to_numpy(np.float64), strict=True)
    ]
    return markup.grid(["Indicator", *found.columns], rows)


def _modifications(fit: Fit) -> str:
    if reason := too_large(fit, "modification_indices"):
        return left_out(reason, "fit.modification_indices()")
    found = fit.modification_indices().dropna(subset=["mi"]).head(_LARGEST)
    found = found[found["mi"] > 1e-6]
    lines = list(map("{} {} {}".format, found["lhs"], found["op"], found["rhs"]))
    shown = found[["group", "mi", "epc"]].assign(addition=lines).iloc[:, [3, 0, 1, 2]]
    key = (
        "The parameters whose freeing would most improve the fit. An index above 3.84 is "
        "significant at 5% on its own, but free a parameter only if theory supports it."
    )
    return _noted(table(readable(shown.reset_index(drop=True)), ""), key)


def diagnostics(fit: Fit) -> str:
    family, parts = fit._state.problem.options.family, []
    for name in DIAGNOSTICS[family]:
        title, key = _DIAGNOSTICS.get(name, (name, ""))
        if reason := too_large(fit, name):
            parts.append(titled(title, left_out(reason, f'fit.diagnostics("{name}")')))
        else:
            parts.append(titled(title, _noted(by_group(fit, partial(_diagnostic, name)), key)))
    if family in ("ml", "pacm"):
        parts.append(titled("Modification indices", attempt(_modifications, fit)))
    return "".join(parts)


def model(fit: Fit) -> str:
    """The model's text, and the options that it takes to fit it again."""
    lines = textwrap.dedent(fit.model.text).strip().expandtabs(4).splitlines()
    width = min(_MODEL_LINE, _MODEL_CHARACTERS // min(len(lines), _MODEL_LINES))
    whole = len(fit.model.text) <= _MODEL_CHARACTERS
    shown = (
        lines
        if whole
        else [textwrap.shorten(line, width, placeholder=" …") for line in lines[:_MODEL_LINES]]
    )
    options, defaults = asdict(fit._state.problem.options), asdict(Options())
    if listed := options["instruments"]:
        named = {outcome: list(names) for outcome, names in listed}
        options["instruments"] = named.get(None, named)
    chosen = [
        f"{name}={reprlib.repr(value) if len(repr(value)) > _MODEL_LINE else repr(value)}"
        for name, value in options.items()
        if name == "method" or (value != defaults[name] and name != "threads")
    ]
    code = "\n".join(map(text, shown))
    rest = "" if whole else note("Shortened; fit.model.text has it all.")
    return f"<pre>{code}</pre>{rest}{note('Options: ' + ', '.join(chosen))}"
