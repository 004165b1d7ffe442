"""Tests that need resamples of their own."""

from __future__ import annotations

import warnings
from concurrent.futures import Executor

import numpy as np
import pandas as pd

from pacm.errors import ModelError, PacmWarning
from pacm.estimators.options import DEFAULT_RESAMPLES, whole_number
from pacm.estimators.resampling import new_seed, resample
from pacm.results.state import Floats, State


def _draw(
    state: State,
    kind: str,
    count: int,
    seed: int | None,
    executor: Executor | None,
    progress: bool | None,
) -> Floats:
    seed = new_seed() if seed is None else whole_number("seed", seed, 0)
    count = whole_number("The number of resamples", count, 2)
    draws, warning = resample(state, kind, count, seed, executor, progress)
    if warning:
        warnings.warn(warning, PacmWarning, stacklevel=4)
    return draws


def bollen_stine(
    state: State, count: int, seed: int | None, executor: Executor | None, progress: bool | None
) -> dict[str, float]:
    draws = _draw(state, "bollen_stine", count, seed, executor, progress)[0]
    chisq = state.measures()["chisq"]
    p = float(np.mean(draws >= chisq)) if len(draws) else np.nan
    return {"statistic": chisq, "p": p, "resamples": len(draws), "failed": count - len(draws)}


def group_differences(
    state: State,
    permutations: int | None,
    seed: int | None,
    executor: Executor | None,
    progress: bool | None,
) -> pd.DataFrame:
    if len(state.sizes) < 2:
        raise ModelError("Differences need several groups; fit with group=.")
    pairs, tests = state.results.group_differences()
    first, second = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
    keys = pd.DataFrame(state.problem.table.keys(state.problem.labels))
    table = keys.iloc[first].rename(columns={"group": "first"}).reset_index(drop=True)
    table["second"] = keys["group"].iloc[second].reset_index(drop=True)
    table["est_first"], table["est_second"] = state.values[first], state.values[second]
    table["difference"] = tests.pop("est")
    if permutations is None and state.problem.options.family == "pls":
        has_rows = bool(state.sources) and state.native.jackknife_size() > 0
        permutations = DEFAULT_RESAMPLES if has_rows else None
    if permutations is not None:
        draws = _draw(state, "permutation", permutations, seed, executor, progress)
        observed = np.abs(table["difference"].to_numpy())[:, None]
        # The observed split counts as one permutation, so p is never zero.
        extreme = np.sum(np.abs(draws[first] - draws[second]) >= observed - 1e-12, axis=1)
        tests["p"] = (extreme + 1) / (draws.shape[1] + 1)
    return table.assign(**tests)
