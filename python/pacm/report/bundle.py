"""A fit's tables by name, for `Fit.export`, the report and the command line."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

import pandas as pd

from pacm.errors import PacmError
from pacm.estimators.options import choose
from pacm.report.export import ONE_TABLE, export_tables, table_suffix
from pacm.results import views

if TYPE_CHECKING:
    from pacm.results.fit import Fit

_TABLES: dict[str, Callable[[Fit], pd.DataFrame]] = {
    "estimates": lambda fit: fit.estimates,
    "standardized": lambda fit: fit.standardized(),
    "measures": lambda fit: pd.DataFrame(list(fit.measures.items()), columns=["measure", "value"]),
    "r2": lambda fit: fit.r2.to_frame(),
    "reliability": lambda fit: fit.reliability(),
    "htmt": lambda fit: fit.htmt(),
    "htmt_intervals": lambda fit: fit.htmt_intervals(),
    "construct_correlations": lambda fit: fit.construct_correlations(),
    "effects": lambda fit: fit.effects(),
    "standardized_effects": lambda fit: fit.effects(standardized=True),
    "residuals": lambda fit: fit.residuals(),
    "residual_correlations": lambda fit: fit.residuals("correlation"),
    "implied": lambda fit: fit.implied(),
    "observed": lambda fit: fit.observed(),
    "modification_indices": lambda fit: fit.modification_indices(),
    "vcov": lambda fit: fit.vcov,
    "draws": lambda fit: fit.draws(),
    "warnings": lambda fit: pd.DataFrame({"warning": fit.warnings}),
}
_ON_REQUEST = (
    *("standardized_effects", "residuals", "implied", "observed"),
    *("modification_indices", "vcov", "draws"),
)
# The most variables of a kind for which a table is made unasked. Its cost grows with their square.
_LIMITS = {
    "standardized": (2000, "observed"),
    "htmt": (2000, "observed"),
    "htmt_intervals": (100, "latent"),
    "construct_correlations": (100, "latent"),
    "cross_loadings": (100, "observed"),
    "residual_correlations": (100, "observed"),
    "modification_indices": (100, "observed"),
    "effects": (100, "structural"),
    "reduced_form": (100, "structural"),
    "disturbances": (100, "structural"),
    "diagram": (150, "structural"),
}


def table_names(family: str) -> list[str]:
    """The tables that a fit of this family may have."""
    return [*_TABLES, *views.DIAGNOSTICS[family]]


def checked_names(family: str, names: Iterable[str]) -> list[str]:
    """`names` once each, all of which must be in `table_names`."""
    names = [names] if isinstance(names, str) or not isinstance(names, Iterable) else names
    return list(dict.fromkeys(choose("A table", name, table_names(family)) for name in names))


def named_table(fit: Fit, name: str) -> pd.DataFrame:
    """One table, with no `group` column unless the fit has groups."""
    table = _TABLES[name](fit) if name in _TABLES else fit.diagnostics(name)
    # In a square table, "group" could only be a variable's name.
    if not fit.groups and "group" in table and table["group"].dtype == object:
        return table.drop(columns="group")
    return table


def best_estimates(fit: Fit) -> tuple[pd.DataFrame, PacmError | None]:
    """The estimates; if their standard errors cannot be had, without them and with the reason."""
    try:
        return fit.estimates, None
    except PacmError as error:
        return views.estimates(fit._state, errors=False), error


def too_large(fit: Fit, name: str) -> str | None:
    """Why a result is left out unless it is asked for, if the model's size is such a reason."""
    if name not in _LIMITS:
        return None
    (limit, kind), table = _LIMITS[name], fit._state.problem.table
    if kind == "structural":
        paths = table.text("op") == "~"
        count = len({*table.text("lhs")[paths], *table.text("rhs")[paths], *table.latent})
    else:
        count = len(table.observed if kind == "observed" else table.latent)
    return (
        f"the model has {count:,} {kind} variables, more than {limit:,}" if count > limit else None
    )


def export_fit(fit: Fit, path: str | os.PathLike[str], tables: Iterable[str] | None) -> None:
    """Writes the named tables; by default the estimates, and all else that is quick and fits."""
    family = fit._state.problem.options.family
    if tables is not None:
        names = checked_names(family, tables)
        table_suffix(path, len(names))
        export_tables({name: named_table(fit, name) for name in names}, path)
        return
    single = table_suffix(path) in ONE_TABLE
    estimates, _ = best_estimates(fit)
    found = {"estimates": estimates if fit.groups else estimates.drop(columns="group")}
    for name in [] if single else table_names(family):
        if name not in (*found, *_ON_REQUEST) and not too_large(fit, name):
            with suppress(PacmError):
                found[name] = named_table(fit, name)
    export_tables({name: table for name, table in found.items() if not table.empty}, path)
