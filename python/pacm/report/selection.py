"""What the summary and the page leave out of the estimates, and how they sum up a crowd."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from pacm.results.fit import Fit


def silent_rows(fit: Fit, estimates: pd.DataFrame) -> pd.Series[bool]:
    """Rows that say nothing: exogenous moments held at their sample values, and zero means."""
    columns = fit._state.problem.table.columns
    unstated = columns["fixed"] & (columns["line"] == 0)
    silent: pd.Series[bool] = ~estimates["op"].isin(("=~", ":=")) & unstated
    return silent


def by_construct(rows: pd.DataFrame) -> pd.DataFrame:
    """The number and the spread of each construct's standardised loadings or weights."""
    spread = rows.groupby("lhs", sort=False)["std_all"].agg(["size", "min", "median", "max"])
    return spread.rename(columns={"size": "indicators"}).rename_axis("construct")
