"""The measures of fit, each with a line on what it says."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from pacm.report.page.markup import figure, folded, grid, interval, note, probability, row, text

if TYPE_CHECKING:
    from pacm.results.fit import Fit

# By statistic: its title, and the names of its degrees of freedom and its p-value.
_TESTS = {
    "chisq": ("χ²", "df", "pvalue"),
    "chisq_scaled": ("χ², scaled", "df", "pvalue_scaled"),
    "sargan": ("Sargan χ²", "sargan_df", "sargan_pvalue"),
}
_INDICES = {
    "cfi": ("CFI", "Gain over a model of unrelated variables. 0.95 or more is usually sought."),
    "tli": ("TLI", "Like CFI, with a charge for each parameter."),
    "rmsea": ("RMSEA", "Misfit for each degree of freedom. 0.06 or less is usually sought."),
    "srmr": ("SRMR", "The typical residual correlation. 0.08 or less is usually sought."),
    "srmr_saturated": ("SRMR, saturated", "The same, with all constructs free to correlate."),
    "srmr_structural": ("SRMR, structural", "The same, for the structural model alone."),
    "gfi": ("GFI", "The weighted share of the variances and covariances that is reproduced."),
    "stage1_r2": ("Stage 1 R²", "How much of the indicators' correlations is reproduced."),
    "ava": ("Mean R²", "The average share of an outcome's variance that is explained."),
    "trace_correlation": (
        "Trace correlation",
        "The mean squared canonical correlation of the outcomes with the exogenous variables.",
    ),
    "aic": ("AIC", "For comparing models of the same data. Lower is better."),
    "bic": ("BIC", "Like AIC, with a higher charge for each parameter."),
}


def _tests(measures: dict[str, float]) -> list[tuple[str, str, str]]:
    lines = []
    for name, (title, df, p) in _TESTS.items():
        if name not in measures:
            continue
        value = f"{figure(measures[name])} on {figure(measures.get(df, math.nan), True)} df"
        if p not in measures or not measures.get(df):
            lines.append((title, value, "This statistic gives no test here."))
            continue
        shown = probability(measures[p])
        value += f", p < {shown[1:]}" if shown.startswith("<") else f", p = {shown}"
        meaning = "A small p says that the model does not hold exactly."
        if name == "sargan":
            meaning = "A small p casts doubt on the instruments."
        elif name == "chisq" and "chisq_scaled" in measures:
            meaning = "Before correction. Report the scaled test."
        lines.append((title, value, meaning))
    return lines


def _indices(measures: dict[str, float]) -> list[tuple[str, str, str]]:
    lines = []
    for name, (title, meaning) in _INDICES.items():
        scaled = "_scaled" if f"{name}_scaled" in measures else ""
        if name + scaled not in measures:
            continue
        value = figure(measures[name + scaled])
        if f"{name}_ci_upper{scaled}" in measures:
            ends = (
                measures.get(f"{name}_ci_{end}{scaled}", math.nan) for end in ("lower", "upper")
            )
            value += f", 90% CI {interval(*ends)}"
        lines.append((title + scaled.replace("_", ", "), value, meaning))
    return lines


def section(fit: Fit) -> str:
    measures = {name: value for name, value in fit.measures.items() if not math.isnan(value)}
    main = [
        row(
            (f"<b>{title}</b>", text(value), f'<span class="note">{text(meaning)}</span>'),
            (0, 1, 2),
        )
        for title, value, meaning in _tests(measures) + _indices(measures)
    ]
    parts = [grid(("Measure", "Value", "What it says"), main, (0, 1, 2))] if main else []
    if measures.get("df") == 0:
        parts.append(note("With no degrees of freedom, the data cannot test this model."))
    every = [
        row((name, text(probability(value)) if "pvalue" in name else figure(value, True)), (0,))
        for name, value in measures.items()
    ]
    return "\n".join([*parts, folded("All measures", grid(("Name", "Value"), every))])
