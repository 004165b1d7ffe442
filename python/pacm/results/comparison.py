"""`pacm.compare`: fits side by side, with tests of those that are nested."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd

from pacm import _native
from pacm.errors import ModelError
from pacm.report.text import Text, table_text
from pacm.results import views
from pacm.results.fit import Fit

_MEASURES = (
    *("ntotal", "npar", "chisq", "df", "pvalue", "chisq_scaled", "pvalue_scaled", "cfi", "tli"),
    *("rmsea", "srmr", "gfi", "aic", "bic", "stage1_r2", "trace_correlation", "ava"),
)
_TEST_COLUMNS = ["restricted", "unrestricted", "test", "statistic", "df", "df2", "p"]
_SHOWN_ESTIMATES = 60
Test = tuple[str, float, float, float, float]


@dataclass(repr=False)
class Comparison:
    """Attributes:
    estimates: Each parameter's estimate, with one column for each fit.
    standardized: The same, fully standardised.
    measures: Each fit's main measures.
    tests: One row for each test of a restricted fit against an unrestricted one. `df2` is the
        denominator's degrees of freedom of an F test.
    notes: Why a pair was not tested, and any doubt about a test.
    """

    estimates: pd.DataFrame
    standardized: pd.DataFrame
    measures: pd.DataFrame
    tests: pd.DataFrame
    notes: list[str]

    def summary(self) -> str:
        parts = ["Fit measures", table_text(self.measures.rename_axis("").reset_index())]
        if len(self.tests):
            parts += ["", "Tests of nested fits", table_text(self.tests.dropna(axis=1, how="all"))]
        shown = self.standardized.head(_SHOWN_ESTIMATES).reset_index().dropna(axis=1, how="all")
        parts += ["", "Standardised estimates", table_text(shown)]
        if len(self.standardized) > len(shown):
            parts.append(f"  ... and {len(self.standardized) - len(shown):,} more in .standardized")
        return Text("\n".join(parts + [f"\nNote: {note}" for note in self.notes]))

    def __repr__(self) -> str:
        return str(self.summary())


def compare(*fits: Fit, names: list[str] | None = None) -> Comparison:
    """Sets fits side by side, and tests each against the next less restricted one.

    Fits by the same method to the same data are tested: by the chi-square difference (scaled
    where the method scales it) in the ML family, and by F tests for PACM's two stages and for
    equation systems. Whether ML models are nested is the caller's to know.
    """
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise ModelError("compare takes two or more fits: pacm.compare(first, second).")
    methods = [fit.method for fit in fits]
    numbered = [f"{m} {at + 1}" if methods.count(m) > 1 else m for at, m in enumerate(methods)]
    names = numbered if names is None else list(map(str, names))
    if len(set(names)) != len(fits):
        raise ModelError(f"names must give {len(fits)} distinct names, one for each fit.")
    named = dict(zip(names, fits, strict=True))
    measures = pd.DataFrame({name: fit.measures for name, fit in named.items()})
    rows: list[tuple[Any, ...]] = []
    notes: list[str] = []
    for method in dict.fromkeys(methods):
        same = sorted(
            (name for name in names if named[name].method == method),
            key=lambda name: _restrictions(named[name]),
        )
        pairs = (
            pairwise(same)
            if named[same[0]]._state.problem.options.family == "ml"
            else combinations(same, 2)
        )
        for larger, smaller in pairs:
            found, note = _tests(named[larger], named[smaller])
            rows += [(smaller, larger, *test) for test in found]
            notes += [f"{smaller} against {larger}: {note}"] if note else []
    return Comparison(
        *_side_by_side(named),
        measures.reindex([name for name in _MEASURES if name in measures.index]),
        pd.DataFrame(rows, columns=_TEST_COLUMNS),
        notes,
    )


def _keys(fit: Fit) -> list[tuple[Any, ...]]:
    """Each row's identity, with a covariance's sides in a fixed order."""
    keys = fit._state.problem.table.keys(fit.groups)
    rows = zip(*(keys[name].tolist() for name in ("lhs", "op", "rhs", "group")), strict=True)
    return [(b, op, a, g) if op == "~~" and b < a else (a, op, b, g) for a, op, b, g in rows]


def _side_by_side(named: dict[str, Fit]) -> tuple[pd.DataFrame, pd.DataFrame]:
    tables = {name: views.estimates(fit._state, errors=False) for name, fit in named.items()}
    keys = {name: _keys(fit) for name, fit in named.items()}
    order = list(dict.fromkeys(key for found in keys.values() for key in found))
    index = pd.MultiIndex.from_tuples(order, names=["lhs", "op", "rhs", "group"])
    if not any(fit.groups for fit in named.values()):
        index = pd.MultiIndex.from_tuples([key[:3] for key in order], names=index.names[:3])

    def gather(column: str) -> pd.DataFrame:
        values = {name: dict(zip(keys[name], tables[name][column], strict=True)) for name in named}
        cells = {name: [found.get(key, np.nan) for key in order] for name, found in values.items()}
        return pd.DataFrame(cells, index=index)

    return gather("est"), gather("std_all")


def _regression_df(fit: Fit) -> int:
    """The number of independent regression coefficients."""
    total = 0
    for group in range(len(fit._state.sizes)):
        total += len(_whitener(fit._state.regressions(group)[2]))
    return total


def _whitener(covariance: Any) -> Any:
    """Rows that turn a vector with this covariance into independent standard ones."""
    sd = np.sqrt(np.abs(np.diag(covariance)))
    sd[sd <= 1e-12 * sd.max(initial=0)] = np.inf
    values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    kept = values > 1e-9
    return (vectors[:, kept] / np.sqrt(values[kept])).T / sd


def _restrictions(fit: Fit) -> float:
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


def _tests(larger: Fit, smaller: Fit) -> tuple[list[Test], str | None]:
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
        indicators = {key[2] for key in _keys(fit) if key[1] == "=~"}
        return {
            key: (values[at], free[at])
            for at, key in enumerate(_keys(fit))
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
    names, rows = fit._state.problem.table.names, len(_keys(fit))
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
    keys = [_keys(fit) for fit in (larger, smaller)]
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
        whitener = _whitener(covariance)
        outside = gap - covariance @ whitener.T @ whitener @ gap
        if np.any(np.abs(outside) > 1e-6 * _units(larger, group, list(place))):
            return None
        # The restrictions are the directions in which the smaller fit's coefficients cannot move.
        values, vectors = np.linalg.eigh(whitener @ free @ whitener.T)
        restrictions = vectors[:, values < 1e-9 * max(values.max(initial=0), 1)].T @ whitener
        distance += float(np.sum((restrictions @ gap) ** 2))
        reach = np.linalg.norm(restrictions * np.sqrt(np.abs(np.diag(covariance))), axis=0)
        touched = zip(rows, row_df, reach > 1e-6, strict=True)
        residual_df += sum({keys[0][row][0]: left for row, left, hit in touched if hit}.values())
    name = "stage 2 F" if larger._state.problem.options.family == "pacm" else "F"
    return name, distance / df, df, residual_df, _native.f_tail(distance / df, df, residual_df)
