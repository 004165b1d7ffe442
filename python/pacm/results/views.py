"""A fit's numbers as labelled tables."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pacm.errors import ModelError
from pacm.estimators.options import choose
from pacm.results.state import State
from pacm.results.tables import as_frame, by_first_column, indexed, square, stacked

# Each family's own tables, with how many leading columns label their rows.
DIAGNOSTICS: dict[str, dict[str, int]] = {
    "ml": {},
    "pacm": {"blocks": 1},
    "pls": {"equations": 1, "paths": 2, "indicators": 2, "cross_loadings": 1},
    "system": {"equations": 1, "first_stage": 2, "reduced_form": 2, "disturbances": 2},
}


def estimates(state: State, errors: bool = True) -> pd.DataFrame:
    table = state.problem.table
    tests = state.parameters("raw") if errors else state.point.parameters("raw")
    columns = table.keys(state.problem.labels) | {"label": table.text("label")}
    columns |= {name: values.copy() for name, values in tests.items()}
    columns |= {scale: state.point.rescaled(scale) for scale in ("std_lv", "std_all")}
    return pd.DataFrame(columns, copy=False)


def r_squared(state: State) -> pd.Series[float]:
    groups, variables, shares = state.r_squared()
    names, labels = state.problem.table.names, state.problem.labels
    index: pd.Index[Any] = pd.Index([names[v] for v in variables], name="variable")
    if labels:
        outer = [labels[group] for group in groups]
        index = pd.MultiIndex.from_arrays([outer, index], names=["group", "variable"])
    return pd.Series(shares, index=index, name="r2", dtype=np.float64)


def matrix(state: State, name: str, group: object) -> pd.DataFrame:
    table = state.problem.table

    def one(index: int) -> pd.DataFrame:
        if name != "correlation":
            names = table.latent if name == "constructs" else table.observed
            found = square(state.matrix(name, index), names)
        else:
            sd = np.sqrt(np.diag(state.matrix("observed", index)))
            found = square(state.matrix("raw", index) / np.outer(sd, sd), table.observed)
        # The model says nothing of instruments from outside it.
        outside = list(table.layout.extra) if name != "constructs" else []
        return found.drop(index=outside, columns=outside) if outside else found

    found: pd.DataFrame = indexed(state, one, group)
    return found


def modification_indices(state: State) -> pd.DataFrame:
    family = state.problem.options.family
    if family == "pacm":
        table = stacked(state, lambda g: as_frame(state.frame("modification_indices", g)), 3)
    elif family == "ml":
        table = as_frame(state.frame("modification_indices", 0))
        labels = state.problem.labels or [None]
        table["group"] = pd.Series([labels[int(g)] for g in table["group"]], dtype=object)
    else:
        raise ModelError('Modification indices belong to PACM and ML. Fit with method="ml".')
    return table.sort_values("mi", ascending=False, kind="stable", ignore_index=True)


def reliability(state: State, group: object) -> pd.DataFrame:
    def one(index: int) -> pd.DataFrame:
        table = by_first_column(state.frame("reliability", index))
        return table.assign(discriminant=table["ave"] > table["max_shared_variance"].fillna(0))

    found: pd.DataFrame = indexed(state, one, group)
    return found


def _htmt_pairs(state: State) -> list[tuple[list[str], slice]]:
    """Each group's constructs, and its span of the ratios."""
    table, spans, start = state.problem.table, [], 0
    for group in range(len(state.sizes)):
        names = [table.names[v] for v in table.native.observed_blocks(group)]
        stop = start + len(names) * (len(names) - 1) // 2
        spans.append((names, slice(start, stop)))
        start = stop
    return spans


def htmt(state: State, group: object) -> pd.DataFrame:
    def one(index: int) -> pd.DataFrame:
        names, span = _htmt_pairs(state)[index]
        ratios, below = np.eye(len(names)), np.tril_indices(len(names), -1)
        ratios[below] = ratios.T[below] = state.htmt()[span]
        return square(ratios, names)

    found: pd.DataFrame = indexed(state, one, group)
    return found


def htmt_intervals(state: State) -> pd.DataFrame:
    spans = _htmt_pairs(state)
    if not state.draws:
        raise ModelError('HTMT has intervals only with bootstrap= or se="jackknife".')
    tests = state.results.extras()
    if len(tests["est"]) < spans[-1][1].stop:
        raise ModelError("Resamples carry HTMT for up to 1,000 indicators, and not under FIML.")

    def one(index: int) -> pd.DataFrame:
        names, span = spans[index]
        later, earlier = np.tril_indices(len(names), -1)
        pairs = {"lhs": [names[at] for at in earlier], "rhs": [names[at] for at in later]}
        kept = ("est", "se", "ci_lower", "ci_upper")
        return pd.DataFrame(pairs | {name: tests[name][span] for name in kept})

    return stacked(state, one, 2)


def diagnostics(state: State, name: str, group: object) -> pd.DataFrame:
    known = DIAGNOSTICS[state.problem.options.family]
    if not known:
        raise ModelError("The ML family has no such tables; see modification_indices().")
    name = choose(f'With method="{state.problem.options.method}", name', name, known)

    def one(index: int) -> pd.DataFrame:
        columns = state.frame(name, index)
        if known[name] == 1:
            return by_first_column(columns)
        return as_frame(columns).set_index(columns[0][: known[name]])

    found: pd.DataFrame = indexed(state, one, group)
    return found
