"""Runs resamples here or on an executor, with a progress bar."""

from __future__ import annotations

import secrets
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, as_completed
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pacm.data.prepare import export
from pacm.errors import ModelError
from pacm.estimators.problem import Problem

if TYPE_CHECKING:
    from pacm.results.state import State

Batch = tuple[NDArray[np.float64], list[str]]
# Enough tasks to balance the workers, and few enough that sending the data to each is cheap.
_TASKS = 32
_SMALLEST_TASK = 25


def new_seed() -> int:
    return secrets.randbits(53)


@contextmanager
def _progress_bar(kind: str, total: int, show: bool | None) -> Iterator[Callable[[int], object]]:
    if not (sys.stderr is not None and sys.stderr.isatty() if show is None else show):
        yield lambda done: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=kind.replace("_", "-"), unit="fit", leave=bool(show)) as bar:
        yield lambda done: bar.update(done - bar.n)
        bar.update(total - bar.n)


def _work(
    problem: Problem, exported: list[dict[str, Any]], kind: str, seed: int, start: int, stop: int
) -> Batch:
    return problem.solve(problem.restore(exported)).resample(kind, seed, start, stop)


def _distribute(
    state: State, executor: Any, kind: str, seed: int, count: int, report: Callable[[int], object]
) -> list[Batch]:
    executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
    if not hasattr(executor, "submit"):
        raise ModelError(f"executor must be a concurrent.futures executor, not {executor!r}.")
    # Fails here, once, if this kind of resample cannot be drawn at all.
    state.native.resample(kind, seed, 0, 0)
    problem = replace(state.problem, options=replace(state.problem.options, threads=1))
    exported = [export(source) for source in state.sources]
    size = max(_SMALLEST_TASK, -(-count // _TASKS))
    spans = [(start, min(start + size, count)) for start in range(0, count, size)]
    futures: dict[Future[Batch], tuple[int, int]] = {}
    batches: dict[tuple[int, int], Batch] = {}
    cause: BaseException | None = None
    try:
        for span in spans:
            try:
                futures[executor.submit(_work, problem, exported, kind, seed, *span)] = span
            except RuntimeError as error:
                cause = error
                break
        for future in as_completed(futures):
            if future.cancelled() or future.exception():
                cause = cause if future.cancelled() else future.exception()
            else:
                batches[futures[future]] = future.result()
                report(sum(stop - start for start, stop in batches))
    finally:
        for future in futures:
            future.cancel()
    if lost := [span for span in spans if span not in batches]:
        state.warnings.append(
            f"The executor lost {sum(stop - start for start, stop in lost)} resamples "
            f"({repr(cause) if cause else 'cancelled'}); they were run here instead."
        )
        batches |= {span: state.native.resample(kind, seed, *span) for span in lost}
    return [batches[span] for span in spans]


def resample(
    state: State,
    kind: str,
    count: int,
    seed: int,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> tuple[NDArray[np.float64], str | None]:
    """The resamples that succeeded, as columns, and a warning about any that failed."""
    with _progress_bar(kind, count, progress) as report:
        if executor is None:
            batches = [state.native.resample(kind, seed, 0, count, report)]
        else:
            batches = _distribute(state, executor, kind, seed, count, report)
    values = np.concatenate([batch[0] for batch in batches], axis=1)
    reasons = Counter(reason for batch in batches for reason in batch[1])
    if not reasons:
        return values, None
    warning = (
        f"{reasons.total()} of {count} {kind.replace('_', '-')} resamples failed and were left "
        f"out. The commonest reason: {reasons.most_common(1)[0][0]}"
    )
    return values[:, ~np.isnan(values).all(axis=0)], warning


def add_resamples(state: State, executor: Executor | None, progress: bool | None) -> None:
    """Draws what the fit's standard errors and intervals need."""
    options, native = state.problem.options, state.native
    state.values = native.values(True)
    counts = {}
    if options.se == "bootstrap":
        options.seed = new_seed() if options.seed is None else options.seed
        counts["bootstrap"] = options.bootstrap
    if options.se == "jackknife" or (options.ci == "bca" and native.jackknife_size()):
        counts["jackknife"] = native.jackknife_size()
    for kind, count in counts.items():
        draws, warning = resample(state, kind, count, options.seed or 0, executor, progress)
        state.draws[kind] = draws
        state.warnings.extend([warning] if warning else [])
    state.failed_resamples = counts[options.se] - state.draws[options.se].shape[1]
