"""Tests of a restricted fit against a larger one."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pacm import _native
from pacm.results.fit import Fit

# The name, the statistic, its two degrees of freedom and the p-value.
Test = tuple[str, float, float, float, float]


def row_keys(fit: Fit) -> list[tuple[Any, ...]]:
    """Each row's identity, with a covariance's sides in a fixed order."""
    keys = fit._state.problem.table.keys(fit.groups)
    rows = zip(*(keys[name].tolist() for name in ("lhs", "op", "rhs", "group")), strict=True)
    return [(b, op, a, g) if op == "~~" and b < a else (a, op, b, g) for a, op, b, g in rows]


def _regression_df(fit: Fit) -> int:
    """The number of independent regression coefficients."""
    covariances = (fit._state.regressions(group)[2] for group in range(len(fit._state.sizes)))
    return sum(map(_native.independent_coefficients, covariances))


def restriction_count(fit: Fit) -> float:
    """A number that orders fits from the least restricted to the most."""
    if fit._state.problem.options.family == "ml":
        return fit.measures["df"]
    return fit.measures.get("stage1_df", 0) - _regression_df(fit)


def _same_rows(a: Fit, b: Fit) -> bool:
    """Whether the variables that both fits use have the same sizes and spreads."""
    if a._state.sizes != b._state.sizes:
        return False
    first, second = (
        pd.DataFrame([sd for _, sd in fit._state.margins()], columns=_observed(fit))
        for fit in (a, b)
    )
    shared = first.columns.intersection(second.columns)
    return bool(np.allclose(first[shared], second[shared], rtol=1e-9, atol=0))


def _observed(fit: Fit) -> list[str]:
    return fit._state.problem.table.observed


def tests(larger: Fit, smaller: Fit) -> tuple[list[Test], str | None]:
    """The tests that apply to two fits by one method, or why there are none."""
    family = larger._state.problem.options.family
    same = set(_observed(larger)) == set(_observed(smaller))
    if family == "pls":
        return [], None
    if not (larger.converged and smaller.converged):
        return [], "not tested, since a fit did not converge."
    if not _same_rows(larger, smaller) or (family == "ml" and not same):
        return [], "not tested, since their rows or their variables differ."
    if family == "ml":
        return _chi_square_difference(larger, smaller)
    found = [_stage1_f(larger, smaller)] if family == "pacm" and same else []
    tests = [test for test in (*found, _regression_f(larger, smaller)) if test]
    return tests, None if tests else "not tested, since neither is nested in the other."


def _chi_square_difference(larger: Fit, smaller: Fit) -> tuple[list[Test], str | None]:
    big, small = larger.measures, smaller.measures
    df, statistic = small["df"] - big["df"], small["chisq"] - big["chisq"]
    settings = [
        (f._state.problem.options.wishart, f._state.problem.levels) for f in (larger, smaller)
    ]
    if df == 0 or settings[0] != settings[1] or larger.method == "uls":
        reason = (
            "they have equal degrees of freedom" if df == 0 else "their statistics do not subtract"
        )
        return [], f"not tested, since {reason}."
    if statistic < -1e-6 * (1 + big["chisq"]):
        return [], "not tested: the more restricted model fits better, so they are not nested."
    name = "likelihood ratio" if larger.method == "ml" else "chi-square difference"
    if larger.method in ("mlm", "mlr"):
        spent = big["df"] * big["chisq_scaling_factor"] if big["df"] else 0
        factor = (small["df"] * small["chisq_scaling_factor"] - spent) / df
        if not factor > 0:
            return [], "not tested: the scaled difference is negative. Use wald() instead."
        name, statistic = "scaled difference (Satorra-Bentler 2001)", statistic / factor
    elif larger.method == "wlsmv":
        if not (larger._state.sources and smaller._state.sources):
            return [], "not tested: this test needs the rows, which saved fits do not hold."
        if larger._state.problem.table.observed != smaller._state.problem.table.observed:
            return [], "not tested: list the variables in the same order in both models."
        factor, shift = larger._state.native.difference_scaling(smaller._state.native, int(df))
        name, statistic = "scaled and shifted difference (Satorra 2000)", statistic / factor + shift
    statistic = max(statistic, 0.0)
    return [(name, statistic, df, np.nan, _native.chi_square_tail(statistic, df))], None


def _measurement_is_nested(larger: Fit, smaller: Fit) -> bool:
    """Whether the smaller fit has no loading or error covariance beyond the larger's, and meets
    the larger's fixed values and equal labels."""
    latent = set(larger.model.latent)

    def rows(fit: Fit) -> dict[tuple[Any, ...], tuple[float, int]]:
        free, values = fit._state.problem.table.columns["free"], fit._state.values
        indicators = {key[2] for key in row_keys(fit) if key[1] == "=~"}
        return {
            key: (values[at], free[at])
            for at, key in enumerate(row_keys(fit))
            if key[1] == "=~" or (key[1] == "~~" and {key[0], key[2]} & (indicators - latent))
        }

    big, small = rows(larger), rows(smaller)
    tied: dict[int, float] = {}
    for key, (value, free) in big.items():
        found = small.get(key, (0.0, -1))[0]
        if not np.isclose(found, value if free < 0 else tied.setdefault(free, found)):
            return False
    return all(key in big or value == 0 for key, (value, _) in small.items())


def _units(fit: Fit, group: int, keys: list[tuple[Any, ...]]) -> Any:
    """The size of a standardised coefficient of 1, for each regression row."""
    names, rows = fit._state.problem.table.names, len(row_keys(fit))
    variances = dict(zip(names, fit._state.values[rows + group * len(names) :], strict=False))
    ratios = [variances[lhs] / variances[rhs] for lhs, _, rhs, _ in keys]
    return np.sqrt(ratios) ** np.array([-1 if key[1] == "=~" else 1 for key in keys])


def _stage1_f(larger: Fit, smaller: Fit) -> Test | None:
    big, small = larger.measures, smaller.measures
    df, gain = small["stage1_df"] - big["stage1_df"], small["stage1_ssr"] - big["stage1_ssr"]
    same_cells = big["stage1_cells"] == small["stage1_cells"]
    if not (same_cells and _measurement_is_nested(larger, smaller)):
        return None
    if df <= 0 or big["stage1_df"] <= 0 or gain < -1e-10:
        return None
    noise = big["stage1_ssr"] / big["stage1_df"]
    f = max(gain, 0) / df / noise if noise > 0 else np.inf if gain > 0 else 0.0
    return "stage 1 F", f, df, big["stage1_df"], _native.f_tail(f, df, big["stage1_df"])


def _regression_f(larger: Fit, smaller: Fit) -> Test | None:
    """The Wald F of the restrictions, with the unrestricted fit's textbook covariance."""
    df = _regression_df(larger) - _regression_df(smaller)
    keys = [row_keys(fit) for fit in (larger, smaller)]
    distance, residual_df = 0.0, 0.0
    for group in range(len(larger._state.sizes)):
        rows, row_df, covariance = larger._state.regressions(group)
        kept, _, kept_covariance = smaller._state.regressions(group)
        place = {keys[0][row]: at for at, row in enumerate(rows)}
        if df <= 0 or any(keys[1][row] not in place for row in kept):
            return None
        at = [place[keys[1][row]] for row in kept]
        gap, free = larger._state.values[rows], np.zeros_like(covariance)
        # The two fits may scale their constructs differently.
        shared = [keys[1][row] for row in kept]
        stretch = _units(larger, group, shared) / _units(smaller, group, shared)
        gap[at] -= smaller._state.values[kept] * stretch
        free[np.ix_(at, at)] = kept_covariance * np.outer(stretch, stretch)
        found = _native.restrictions(gap, covariance, free, _units(larger, group, list(place)))
        if found is None:
            return None
        distance += found[0]
        touched = zip(rows, row_df, found[1], strict=True)
        residual_df += sum({keys[0][row][0]: left for row, left, hit in touched if hit}.values())
    name = "stage 2 F" if larger._state.problem.options.family == "pacm" else "F"
    return name, distance / df, df, residual_df, _native.f_tail(distance / df, df, residual_df)
