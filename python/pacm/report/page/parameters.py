"""The estimates, by kind of parameter."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pacm.report.bundle import best_estimates
from pacm.report.page import markup
from pacm.report.page.markup import (
    Html,
    by_group,
    folded,
    note,
    readable,
    rows_of,
    table,
    text,
    titled,
)
from pacm.report.selection import by_construct, silent_rows

if TYPE_CHECKING:
    from pacm.results.fit import Fit

_KINDS = {
    "~": "Regressions",
    "=~": "Loadings",
    "<~": "Weights",
    "~~": "Covariances",
    "variance": "Variances",
    "~1": "Intercepts",
    "|": "Thresholds",
    "~*~": "Scale factors",
    ":=": "Defined parameters",
}
_NAMES = {
    "~": "{1} → {0}",
    "=~": "{0} → {1}",
    "<~": "{1} → {0}",
    "~~": "{0} ↔ {1}",
    "|": "{0} | {1}",
}
_RESIDUAL = (
    "The variance or covariance of a variable that an arrow points to is that of its residual."
)
_MAIN = ("~", "=~", "<~", "~~", ":=")
_BRIEF_ROWS, _BRIEF_GROUPS, _CUT_TO = 20, 2, 20


def _informative(fit: Fit, estimates: pd.DataFrame) -> pd.DataFrame:
    """The rows worth showing, each with its `kind`."""
    columns, op = fit._state.problem.table.columns, estimates["op"]
    kind = op.where((op != "~~") | (estimates["lhs"] != estimates["rhs"]), "variance")
    rows = estimates.assign(kind=kind, fixed=(op != ":=") & columns["fixed"])
    return rows[~silent_rows(fit, rows)]


def _name(kind: str, lhs: str, rhs: str, label: str) -> Html:
    # Isolated, or a right-to-left name would turn the arrow around.
    sides = (text(side) if side.isascii() else f"<bdi>{text(side)}</bdi>" for side in (lhs, rhs))
    aside = f":= {rhs}" if kind == ":=" else label and f"({label})"
    name = _NAMES.get(kind, "{0}").format(*sides)
    return Html(name + (f' <span class="note">{text(aside)}</span>' if aside else ""))


def _shown(rows: pd.DataFrame, level: float) -> pd.DataFrame:
    names = map(_name, rows["kind"], rows["lhs"], rows["rhs"], rows["label"])
    shown: dict[str, Any] = {"Parameter": list(names), "Estimate": rows["est"]}
    if (rows["se"] > 0).any():
        tests = rows[["se", "z", "p", "ci_lower", "ci_upper"]].where(rows["se"] > 0)
        fixed = Html('<span class="note">fixed</span>')
        errors = zip(tests["se"], rows["fixed"], strict=True)
        shown["SE"] = [fixed if constant and np.isnan(se) else se for se, constant in errors]
        shown |= {"Est./SE": tests["z"], "p": tests["p"]}
        shown[f"{100 * level:g}% CI"] = list(
            map(markup.interval, tests["ci_lower"], tests["ci_upper"])
        )
    if not np.allclose(rows["est"], rows["std_all"], rtol=1e-9, atol=0):
        shown["Standardised"] = rows["std_all"]
    # As objects, since a column of strings would forget which of them are markup.
    return pd.DataFrame({name: pd.Series(list(v), dtype=object) for name, v in shown.items()})


def _table(fit: Fit, rows: pd.DataFrame, most: int) -> str:
    """One table with a band for each kind. A crowd of loadings is summed up by construct."""
    kept, after = [], []
    for kind, title in _KINDS.items():
        part = rows[rows["kind"] == kind]
        if len(part) > most and kind in ("=~", "<~"):
            content = table(readable(by_construct(part)), "fit.estimates", most)
            after.append(f"<p><b>Standardised {title.lower()}, by construct</b></p>{content}")
        elif len(part) > most:
            shown = most if kind == "~" else _CUT_TO
            title += f": {shown} of the {len(part):,} in fit.estimates"
            constructs_first = np.argsort(~part["lhs"].isin(fit.model.latent), kind="stable")
            kept.append((title, part.iloc[np.asarray(constructs_first)[:shown]]))
        elif len(part):
            kept.append((title, part))
    if not kept:
        return "".join(after)
    frame = _shown(pd.concat([part for _, part in kept]), fit._state.problem.options.level)
    cells, lines = iter(markup.body_rows(frame, (0,))), []
    for title, part in kept:
        lines.append(f'<tr class="part"><th colspan="{frame.shape[1]}">{title}</th></tr>')
        lines += [next(cells) for _ in range(len(part))]
    return markup.grid(frame.columns, lines) + "".join(after)


def _explained(rows: pd.DataFrame, fit: Fit, group: Any) -> str:
    shares = rows_of(fit, fit.r2.reset_index(), group).set_index("variable")[["r2"]]
    outcomes = shares[shares.index.isin(rows["lhs"][rows["op"] == "~"])]
    return table(readable(outcomes.rename_axis("outcome")), "fit.r2")


def section(fit: Fit) -> str:
    rows = _informative(fit, best_estimates(fit)[0])
    # Without groups the definitions join the one table; with groups they belong to none.
    shared = rows[(rows["op"] == ":=") & bool(fit.groups)]
    parts = [
        by_group(fit, lambda fit, group: _table(fit, rows_of(fit, rows, group), markup.ROWS)),
        _table(fit, shared, markup.ROWS),
        note(_RESIDUAL) if (rows["op"] == "~~").any() else "",
        titled("Explained variance", by_group(fit, partial(_explained, rows))),
    ]
    return "\n".join(parts)


def brief(fit: Fit, estimates: pd.DataFrame) -> str:
    """The main estimates, with the rest folded away."""
    rows = _informative(fit, estimates)

    def one(fit: Fit, group: Any) -> str:
        own = rows_of(fit, rows, group)
        main = own["kind"].isin(_MAIN)
        rest = _table(fit, own[~main], _BRIEF_ROWS)
        return _table(fit, own[main], _BRIEF_ROWS) + folded("Other parameters", rest)

    shared = rows[(rows["op"] == ":=") & bool(fit.groups)]
    return by_group(fit, one, _BRIEF_GROUPS) + _table(fit, shared, _BRIEF_ROWS)
