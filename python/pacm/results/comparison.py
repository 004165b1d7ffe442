"""`pacm.compare`: fits side by side, with tests of those that are nested."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd

from pacm.errors import ModelError
from pacm.report.text import Text, table_text
from pacm.results import nested, views
from pacm.results.fit import Fit

_MEASURES = (
    *("ntotal", "npar", "chisq", "df", "pvalue", "chisq_scaled", "pvalue_scaled", "cfi", "tli"),
    *("rmsea", "srmr", "gfi", "aic", "bic", "stage1_r2", "trace_correlation", "ava"),
)
_TEST_COLUMNS = ["restricted", "unrestricted", "test", "statistic", "df", "df2", "p"]
_SHOWN_ESTIMATES = 60


@dataclass(repr=False)
class Comparison:
    """What `compare` returns.

    Attributes:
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
            key=lambda name: nested.restriction_count(named[name]),
        )
        pairs = (
            pairwise(same)
            if named[same[0]]._state.problem.options.family == "ml"
            else combinations(same, 2)
        )
        for larger, smaller in pairs:
            found, note = nested.tests(named[larger], named[smaller])
            rows += [(smaller, larger, *test) for test in found]
            notes += [f"{smaller} against {larger}: {note}"] if note else []
    return Comparison(
        *_side_by_side(named),
        measures.reindex([name for name in _MEASURES if name in measures.index]),
        pd.DataFrame(rows, columns=_TEST_COLUMNS),
        notes,
    )


def _side_by_side(named: dict[str, Fit]) -> tuple[pd.DataFrame, pd.DataFrame]:
    tables = {name: views.estimates(fit._state, errors=False) for name, fit in named.items()}
    keys = {name: nested.row_keys(fit) for name, fit in named.items()}
    order = list(dict.fromkeys(key for found in keys.values() for key in found))
    index = pd.MultiIndex.from_tuples(order, names=["lhs", "op", "rhs", "group"])
    if not any(fit.groups for fit in named.values()):
        index = pd.MultiIndex.from_tuples([key[:3] for key in order], names=index.names[:3])

    def gather(column: str) -> pd.DataFrame:
        values = {name: dict(zip(keys[name], tables[name][column], strict=True)) for name in named}
        cells = {name: [found.get(key, np.nan) for key in order] for name, found in values.items()}
        return pd.DataFrame(cells, index=index)

    return gather("est"), gather("std_all")
