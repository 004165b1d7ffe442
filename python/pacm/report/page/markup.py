"""The pieces of a page. Whatever a user wrote passes through `text` on its way in."""

from __future__ import annotations

import html
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pacm.errors import PacmError
from pacm.report.text import number, p_value, printable

if TYPE_CHECKING:
    from pacm.results.fit import Fit

ROWS = 120
GROUPS = 8
_HEADINGS = {
    "lhs": "Variable",
    "rhs": "With",
    "est": "Estimate",
    "r2": "R²",
    "adjusted_r2": "Adjusted R²",
    "partial_r2": "Partial R²",
    "reduced_form_r2": "Reduced-form R²",
    "f2": "f²",
    "residual_sd": "Residual SD",
    "alpha": "α",
    "rho_a": "ρA",
    "rho_c": "ρC",
    "mi": "Index",
    "epc": "Expected change",
    **{name: name.upper() for name in ("ave", "srmr", "vif")},
    **{name: name for name in ("p", "df", "df1", "df2")},
}
_P_VALUES = ("p", "Sargan p")
_COUNTS = ("df", "df1", "df2", "Sargan df", "Indicators")


class Html(str):
    """Text that is markup already."""


def text(value: object) -> str:
    return value if isinstance(value, Html) else html.escape(printable(value))


def figure(value: float, count: bool = False) -> str:
    """A number with a true minus sign; nothing for NaN."""
    return number(value, count).replace("-", "−")


def probability(value: float) -> str:
    return p_value(value).replace("<.", "<0.")


def interval(low: float, high: float) -> Html:
    shown = "" if math.isnan(low) else f"[{figure(low)}, {figure(high)}]"
    return Html(shown)


def flagged(value: float, doubtful: bool) -> Html:
    return Html(f"<mark>{figure(value)}</mark>" if doubtful else figure(value))


def note(words: str) -> str:
    return f'<p class="note">{text(words)}</p>'


def left_out(reason: str, call: str) -> str:
    return note(f"Left out, since {reason}. {call} gives it.")


def titled(title: str, content: str) -> str:
    return f"<h3>{text(title)}</h3>\n{content}\n" if content else ""


def folded(title: str, content: str) -> str:
    return f"<details><summary>{text(title)}</summary>{content}</details>" if content else ""


def attempt(write: Callable[..., str], *arguments: Any) -> str:
    """A part, or the reason why this fit cannot give it."""
    try:
        return write(*arguments)
    except PacmError as error:
        return note(f"Not available. {error}")


def by_group(fit: Fit, write: Callable[[Fit, Any], str], most: int = GROUPS) -> str:
    """A part for each group, which `write` gets by its label; None if there are no groups."""
    if not fit.groups:
        return attempt(write, fit, None)
    kind = text(fit._state.problem.options.group or "Group")
    parts = [
        f'<h4>{kind}: {text(group)} <span class="note">(n = {size:,.0f})</span></h4>\n{content}'
        for group, size in zip(fit.groups[:most], fit._state.sizes, strict=False)
        if (content := attempt(write, fit, group))
    ]
    if parts and len(fit.groups) > most:
        parts.append(note(f"The first {most} of {len(fit.groups):,} groups are shown."))
    return "\n".join(parts)


def rows_of(fit: Fit, frame: pd.DataFrame, group: Any) -> pd.DataFrame:
    """One group's rows of a long table."""
    return frame[frame["group"] == group] if fit.groups else frame


def readable(frame: pd.DataFrame) -> pd.DataFrame:
    """A result with its index as columns, headings for people, and no column that is empty."""
    frame = frame.dropna(axis=1, how="all").reset_index(drop=frame.index.names == [None])
    return frame.rename(columns=lambda n: _HEADINGS.get(n, n.replace("_", " ").capitalize()))


def _cell(column: str, value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "<mark>no</mark>"
    if not isinstance(value, Real):
        return "" if value is None else text(value)
    if column in _P_VALUES:
        return text(probability(float(value)))
    return figure(float(value), column in _COUNTS or isinstance(value, int))


def row(cells: Iterable[str], left: Collection[int], tag: str = "td") -> str:
    """A row of markup. Cells are set to the right, but for those at the positions `left`."""
    opening = f"<{tag}>", f'<{tag} class="l">'
    inner = "".join(f"{opening[at in left]}{cell}</{tag}>" for at, cell in enumerate(cells))
    return f"<tr>{inner}</tr>"


def grid(headings: Iterable[object], rows: Sequence[str], left: Collection[int] = (0,)) -> str:
    head, body = row(map(text, headings), left, "th"), "\n".join(rows)
    # On paper, a short table stays on one page.
    kind = "scroll short" if len(rows) <= 16 else "scroll"
    return f'<div class="{kind}"><table><thead>{head}</thead><tbody>\n{body}</tbody></table></div>'


def body_rows(frame: pd.DataFrame, left: Collection[int]) -> list[str]:
    columns = [
        [_cell(str(name), value) for value in found.tolist()] for name, found in frame.items()
    ]
    return [row(cells, left) for cells in zip(*columns, strict=True)]


def table(frame: pd.DataFrame, source: str, most: int = ROWS) -> str:
    """The first rows of `frame`, without its index. `source` names the call that has them all."""
    if frame.empty:
        return ""
    left = [at for at, value in enumerate(frame.iloc[0]) if type(value) is str]
    shown = grid(frame.columns, body_rows(frame.head(most), left), left)
    if len(frame) > most:
        shown += note(f"The first {most} of {len(frame):,} rows; {source} has them all.")
    return shown


def largest_pairs(square: Any, count: int) -> list[tuple[int, int]]:
    """The row and column of the cells below the diagonal that lie furthest from zero."""
    rows, columns = np.tril_indices(len(square), -1)
    order = np.argsort(-np.abs(square[rows, columns]), kind="stable")[:count]
    return list(zip(rows[order].tolist(), columns[order].tolist(), strict=True))
