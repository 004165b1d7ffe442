"""A fit as text."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pacm.errors import PacmError
from pacm.report.selection import by_construct, silent_rows
from pacm.report.text import Text, number, p_value, printable, table_text
from pacm.results import views

if TYPE_CHECKING:
    from pacm.results.fit import Fit

WIDTH = 88
# A longer section is summed up by construct, or cut.
_ROWS = 45
_CUT_TO = 15
_GROUPS = 6

METHOD_NAMES = {
    "wpacm": "Weighted PACM",
    "pacm": "PACM as published",
    "ml": "Maximum likelihood",
    "mlm": "Maximum likelihood with the Satorra-Bentler correction",
    "mlr": "Maximum likelihood with the Yuan-Bentler correction",
    "gls": "Generalised least squares",
    "uls": "Unweighted least squares",
    "wls": "Weighted least squares",
    "dwls": "Diagonally weighted least squares",
    "wlsmv": "Diagonally weighted least squares with the scaled and shifted test",
    "pls": "PLS path modelling",
    "plsc": "Consistent PLS",
    "ols": "Ordinary least squares",
    "2sls": "Two-stage least squares",
    "sur": "Seemingly unrelated regressions",
    "3sls": "Three-stage least squares",
}
# By statistic: its title, and the names of its degrees of freedom and its p-value.
_TESTS = {
    "chisq": ("chi-square", "df", "pvalue"),
    "chisq_scaled": ("scaled", "df", "pvalue_scaled"),
    "sargan": ("Sargan", "sargan_df", "sargan_pvalue"),
}
_INDICES = {
    "cfi": "CFI",
    "tli": "TLI",
    "srmr": "SRMR",
    "srmr_structural": "structural SRMR",
    "gfi": "GFI",
    "stage1_r2": "stage 1 R2",
    "ava": "mean R2",
    "trace_correlation": "trace correlation",
}


def describe(fit: Fit) -> list[str]:
    """What was fitted and how, in a few lines."""
    options, sizes = fit._state.problem.options, fit._state.sizes
    title = METHOD_NAMES[fit.method] + (f", stage 2 by {fit.stage2.upper()}" if fit.stage2 else "")
    facts = [f"n = {fit.n:,}" + (f" in {len(sizes)} groups" if fit.groups else "")]
    facts.append(f"{len(fit.model.observed):,} observed variables")
    facts += [f"{len(fit.model.latent):,} latent"] if fit.model.latent else []
    facts += [f"missing values: {options.missing}"] if options.missing != "listwise" else []
    if not fit.converged:
        facts.append("NOT CONVERGED")
    elif fit.iterations > 1:
        facts.append(f"converged in {fit.iterations} iterations")
    standard = {"pacm": "delta method through both stages", "system": "classical"}
    information = "observed information" if options.missing == "fiml" else "expected information"
    errors = {
        "standard": standard.get(options.family, information),
        "none": "none" + (" (pass bootstrap= for them)" if options.family == "pls" else ""),
        "regression": "the paper's regression formulas, which do not cover at their stated rate",
        "bootstrap": f"{options.bootstrap - fit.failed_resamples:,} bootstrap resamples "
        f"(seed {options.seed}), {options.ci} intervals",
    }
    return [title, ", ".join(facts), f"Standard errors: {errors.get(options.se, options.se)}"]


def fit_lines(measures: dict[str, float]) -> list[str]:
    """The main measures, in words."""
    lines = []
    for name, (label, df_name, p_name) in _TESTS.items():
        if not np.isnan(measures.get(name, np.nan)):
            df, p = measures[df_name], p_value(measures[p_name])
            tail = f", p {p[0]} {p[1:]}" if p.startswith("<") else f", p = {p}" if p else ""
            lines.append(f"{label} {number(measures[name])} on {df:,.0f} df{tail}")
    scaled = "_scaled" if "chisq_scaled" in measures else ""
    if "rmsea" in measures:
        point, low, high = (
            measures[f"rmsea{part}{scaled}"] for part in ("", "_ci_lower", "_ci_upper")
        )
        lines.append(
            f"RMSEA{scaled.replace('_', ', ')} {point:.3f}, 90% interval {low:.3f} to {high:.3f}"
        )
    values = {name: measures.get(name + scaled, measures.get(name, np.nan)) for name in _INDICES}
    shown = [
        f"{_INDICES[name]}{', scaled' if scaled and name + scaled in measures else ''} {value:.3f}"
        for name, value in values.items()
        if not np.isnan(value)
    ]
    lines += ["   ".join(shown[at : at + 4]) for at in range(0, len(shown), 4)]
    if "logl" in measures:
        parts = (("log-likelihood", "logl"), ("AIC", "aic"), ("BIC", "bic"))
        lines.append("   ".join(f"{label} {measures[name]:,.1f}" for label, name in parts))
    return lines


def _section(title: str, table: pd.DataFrame, rest: str = "estimates") -> list[str]:
    if table.empty:
        return []
    if len(table) <= _ROWS:
        return ["", title, table_text(table)]
    more = f"  ... and {len(table) - _CUT_TO:,} more in .{rest}"
    return ["", title, table_text(table.head(_CUT_TO)), more]


def _parameters(rows: pd.DataFrame, level: float) -> pd.DataFrame:
    lhs, op, rhs, labels = (rows[name].tolist() for name in ("lhs", "op", "rhs", "label"))
    names = [
        f"{left} {sign} {right}" + (f" ({label})" if label and sign != ":=" else "")
        for left, sign, right, label in zip(lhs, op, rhs, labels, strict=True)
    ]
    table = {"": names, "est": rows["est"].to_numpy()}
    tested = rows["se"].to_numpy() > 0
    if tested.any():
        ends = {"ci_lower": f"{50 - 50 * level:g}%", "ci_upper": f"{50 + 50 * level:g}%"}
        for name in ("se", "z", "p", *ends):
            table[ends.get(name, name)] = np.where(tested, rows[name].to_numpy(), np.nan)
    return pd.DataFrame(table | {"std": rows["std_all"].to_numpy()})


def _group(fit: Fit, rows: pd.DataFrame, r2: pd.Series[float]) -> list[str]:
    options, op = fit._state.problem.options, rows["op"]
    same = rows["lhs"] == rows["rhs"]
    indicators = rows["lhs"].isin(rows["rhs"][op == "=~"]) & ~rows["lhs"].isin(fit.model.latent)
    lines: list[str] = []
    for title, chosen in (
        ("Loadings", op == "=~"),
        ("Weights", op == "<~"),
        ("Regressions", op == "~"),
        ("Covariances", (op == "~~") & ~same),
        ("Intercepts", op == "~1"),
        ("Thresholds", op == "|"),
        ("Scale factors", op == "~*~"),
        ("Variances", (op == "~~") & same),
    ):
        if not (chosen := chosen & ~rows["silent"]).any():
            continue
        part = rows[chosen]
        if len(part) > _ROWS and title in ("Loadings", "Weights"):
            spread = by_construct(part).rename_axis("").reset_index()
            lines += _section(f"Standardised {title.lower()}, by construct", spread)
        elif len(part) > _ROWS and title == "Variances":
            part = rows[chosen & ~indicators]
            lines += _section(
                "Variances, but for the indicators'", _parameters(part, options.level)
            )
        else:
            lines += _section(title, _parameters(part, options.level))
    outcomes = r2[r2.index.isin(rows["lhs"][op == "~"])].rename("R2")
    return lines + _section("Explained variance", outcomes.rename_axis("").reset_index(), "r2")


def summarize(fit: Fit) -> Text:
    state, notes = fit._state, list(fit.warnings)
    title, *facts = describe(fit)
    lines = [title, "=" * len(title), *facts]
    try:
        lines += ["", "Fit", *(f"  {line}" for line in fit_lines(state.measures()))]
    except PacmError as error:
        notes.append(f"No fit measures: {error}")
    try:
        rows = views.estimates(state)
    except PacmError as error:
        rows = views.estimates(state, errors=False)
        notes.append(f"No standard errors: {error}")
    columns = state.problem.table.columns
    rows = rows.assign(silent=silent_rows(fit, rows))
    r2, groups = views.r_squared(state), np.array(state.r_squared()[0])
    for index, size in enumerate(state.sizes[:_GROUPS]):
        own = r2[groups == index]
        if fit.groups:
            heading = f"Group {printable(fit.groups[index])} (n = {size:,.0f})"
            lines += ["", heading, "-" * len(heading)]
            own = own.droplevel(0)
        lines += _group(fit, rows[columns["group"] == index], own)
    if len(fit.groups) > _GROUPS:
        lines += ["", f"... and {len(fit.groups) - _GROUPS} more groups in .estimates"]
    defined = _parameters(rows[columns["group"] < 0], state.problem.options.level)
    lines += _section("Defined parameters", defined)
    if notes:
        lines += ["", "Warnings"]
        wrapper = textwrap.TextWrapper(WIDTH, "  - ", "    ", break_on_hyphens=False)
        lines += [wrapper.fill(printable(note)) for note in notes]
    return Text("\n".join(lines))
