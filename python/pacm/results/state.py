"""The numbers behind a `Fit`, each computed once.

A pickled or saved fit is this state as plain values. What it lacks is computed by fitting its
moments or rows again.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from pacm import _native
from pacm.data.prepare import export
from pacm.errors import DataError
from pacm.estimators.problem import Problem

Floats = NDArray[np.float64]
Columns = tuple[list[str], list[Any]]
T = TypeVar("T")

# Past this many variables, the covariance matrix is too large to stand in for the rows.
MOMENT_COLUMNS = 2000


@dataclass
class State:
    """Everything that a fit holds.

    Attributes:
        values: The table's rows, each variable's variance, and HTMT if there are resamples.
        sizes: Each group's n.
        draws: The successful resamples of each kind, as columns.
        cache: Results by name, as lists, dictionaries and arrays.
        sources: Each group's data; empty in a saved fit that needed its rows.
    """

    problem: Problem
    values: Floats
    converged: bool
    iterations: int
    warnings: list[str]
    sizes: list[float]
    stage2: str | None
    draws: dict[str, Floats] = field(default_factory=dict)
    failed_resamples: int = 0
    cache: dict[str, Any] = field(default_factory=dict)
    sources: list[Any] = field(default_factory=list)

    @classmethod
    def fitted(cls, problem: Problem, sources: list[Any], notes: list[str]) -> State:
        native = problem.solve(sources)
        converged, iterations, warnings, sizes, stage2 = native.outcome()
        values = native.values(False)
        state = cls(problem, values, converged, iterations, notes + warnings, sizes, stage2)
        state.sources, state.native = sources, native
        return state

    @cached_property
    def native(self) -> _native.Fitted:
        if not self.sources:
            raise DataError(
                "This result needs the rows of data, which a saved fit does not hold. "
                "Fit the model again, or ask for the result before saving."
            )
        return self.problem.solve(self.sources)

    def cached(self, key: str, compute: Callable[[], T]) -> T:
        if key not in self.cache:
            self.cache[key] = compute()
        value: T = self.cache[key]
        return value

    def _results(self, values: Floats, df: Floats | None = None) -> _native.Results:
        options = self.problem.options
        table = self.problem.table.native
        return _native.Results(table, values, df, options.level, options.threads)

    @cached_property
    def point(self) -> _native.Results:
        """The estimates, with no standard errors."""
        return self._results(
            self.values, self.cached("df", lambda: self.native.degrees_of_freedom())
        )

    @cached_property
    def results(self) -> _native.Results:
        """The estimates with their uncertainty."""
        options = self.problem.options
        if options.se == "none":
            return self.point
        if self.draws:
            bootstrap, jackknife = self.draws.get("bootstrap"), self.draws.get("jackknife")
            return self.point.with_draws(bootstrap, jackknife, options.ci == "bca")
        if "covariance" in self.cache:
            return self.point.with_covariance(self.cache["covariance"])
        return self.point.with_analytic(self.native, options.se)

    @cached_property
    def scorer(self) -> _native.Results:
        if self.problem.options.family != "pls":
            return self.point
        return self._results(self.cached("scoring_values", lambda: self.native.scoring_values()))

    def margins(self) -> list[tuple[Floats | None, Floats]]:
        """Each group's sample means and standard deviations."""
        return self.cached("margins", lambda: self.native.margins())

    def parameters(self, scale: str) -> dict[str, Floats]:
        return self.cached(f"parameters {scale}", lambda: self._with_rows().parameters(scale))

    def effects(self, group: int, standardized: bool) -> Columns:
        def compute() -> Columns:
            return self._with_rows().effects(group, standardized, self.matrix("composites", group))

        return self.cached(f"effects {group} {standardized}", compute)

    def _with_rows(self) -> _native.Results:
        """`results`, once it is known that any rows they still read are as they were."""
        if "results" in self.__dict__ and self.problem.options.se == "robust" and self.sources:
            self.native.check_rows()
        return self.results

    def measures(self) -> dict[str, float]:
        return self.cached("measures", lambda: dict(self.native.measures()))

    def r_squared(self) -> tuple[list[int], list[int], list[float]]:
        return self.cached("r2", lambda: self.native.r_squared())

    def htmt(self) -> Floats:
        return self.cached("htmt", lambda: self.native.htmt())

    def frame(self, name: str, group: int) -> Columns:
        return self.cached(f"frame {name} {group}", lambda: self.native.frame(name, group))

    def regressions(self, group: int) -> tuple[list[int], list[float], Floats]:
        return self.cached(f"regressions {group}", lambda: self.native.regressions(group))

    def matrix(self, name: str, group: int) -> Any:
        key = f"matrix {name} {group}"
        if key not in self.cache and self.problem.table.native.observed > MOMENT_COLUMNS:
            return self.native.matrix(name, group)
        return self.cached(key, lambda: self.native.matrix(name, group))

    def exported_moments(self) -> list[dict[str, Any]] | None:
        """Each group's moments, if fitting them again gives this fit."""
        options, table = self.problem.options, self.problem.table.native
        if not self.sources or isinstance(self.sources[0], _native.Moments):
            return [export(source) for source in self.sources]
        if options.row_feature() or options.missing == "pairwise" or self.problem.model._products:
            return None
        if table.observed > MOMENT_COLUMNS and options.method in ("wpacm", "pls", "plsc"):
            return None
        return [export(self.native.moments(group)) for group in range(len(self.sources))]

    def __getstate__(self) -> dict[str, Any]:
        sources = self.exported_moments()
        if sources is None:
            self.native.check_rows()
            sources = [export(source) for source in self.sources]
        return {name: getattr(self, name) for name in self.__dataclass_fields__} | {
            "sources": sources
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.sources = self.problem.restore(state["sources"])
