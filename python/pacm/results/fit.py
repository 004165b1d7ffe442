"""The result of `pacm.fit`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable
from concurrent.futures import Executor
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pacm.data.options import ReadOptions
from pacm.errors import ModelError, PacmWarning
from pacm.estimators.options import DEFAULT_RESAMPLES, choose, whole_number
from pacm.model.model import Model
from pacm.results import tests, views
from pacm.results.scoring import score_rows
from pacm.results.state import State
from pacm.results.tables import as_frame, by_first_column, group_index, indexed, square, stacked

if TYPE_CHECKING:
    from pacm.report.diagram import Diagram
    from pacm.results.forms import Form


class Fit:
    """A fitted model. Costly results are computed on first use.

    With groups, long tables have a `group` column. Tables with a labelled index have the group as
    an outer level, unless `group=` picks one.

    Attributes:
        model: The `Model`.
        method: The estimator's name.
        stage2: The estimator of PACM's second stage, if it had one.
        n: The rows used, in all groups together.
        groups: The groups' values in the data; empty if there are none.
        converged: Whether the estimator reached its solution.
        iterations: How many steps that took.
        warnings: The text of each warning.
        failed_resamples: How many resamples gave no estimates and were left out.
    """

    def __init__(self, state: State) -> None:
        self._state = state
        self.model: Model = state.problem.model
        self.method: str = state.problem.options.method
        self.stage2: str | None = state.stage2
        self.n: int = round(sum(state.sizes))
        self.groups: list[Any] = list(state.problem.labels)
        self.converged: bool = state.converged
        self.iterations: int = state.iterations
        self.warnings: list[str] = state.warnings
        self.failed_resamples: int = state.failed_resamples

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """Every parameter: `lhs op rhs group label est se z p ci_lower ci_upper std_lv std_all`."""
        return views.estimates(self._state)

    def standardized(self, scale: str = "std_all") -> pd.DataFrame:
        """The standardised solution (std_all or std_lv), with its own errors and intervals."""
        columns = self._state.parameters(choose("scale", scale, ("std_all", "std_lv")))
        return pd.DataFrame(self._state.problem.table.keys(self.groups) | columns)

    @cached_property
    def measures(self) -> dict[str, float]:
        """Tests and indices of fit, under lavaan's names with `_` for `.`."""
        return dict(self._state.measures())

    @cached_property
    def r2(self) -> pd.Series[float]:
        """The explained share of each dependent variable's variance."""
        return views.r_squared(self._state)

    @cached_property
    def vcov(self) -> pd.DataFrame:
        """The sampling covariance of the free parameters."""
        table = self._state.problem.table
        rows, names = table.native.free_rows().tolist(), table.row_names(self.groups)
        return square(self._state.results.covariance(rows), [names[row] for row in rows])

    def draws(self, scale: str = "raw") -> pd.DataFrame:
        """Each successful resample's estimates: raw, std_all or std_lv."""
        state, scale = self._state, choose("scale", scale, ("raw", "std_all", "std_lv"))
        if not state.draws:
            raise ModelError('This fit has no resamples. Fit with bootstrap= or se="jackknife".')
        values = state.point.rescale_draws(state.draws[state.problem.options.se], scale)
        return pd.DataFrame(values, columns=state.problem.table.row_names(self.groups))

    def implied(self, *, group: object = None) -> pd.DataFrame:
        """The covariances that the model implies; correlations for PLS."""
        return views.matrix(self._state, "implied", group)

    def observed(self, *, group: object = None) -> pd.DataFrame:
        """The sample covariances, on the scale of `implied()`."""
        return views.matrix(self._state, "observed", group)

    def residuals(self, kind: str = "raw", *, group: object = None) -> pd.DataFrame:
        """Observed less implied: raw, as a correlation, or standardized by its standard error."""
        kind = choose("kind", kind, ("raw", "correlation", "standardized"))
        return views.matrix(self._state, kind, group)

    def construct_correlations(self, *, group: object = None) -> pd.DataFrame:
        """The correlations among the latent variables."""
        return views.matrix(self._state, "constructs", group)

    def modification_indices(self) -> pd.DataFrame:
        """Parameters worth freeing, best first. For PACM these are omitted correlated errors."""
        return views.modification_indices(self._state)

    def effects(self, *, standardized: bool = False) -> pd.DataFrame:
        """The direct, indirect and total effect of each cause on each outcome."""
        state = self._state
        for group in range(len(state.sizes)):
            index, names = state.point.stability(group)
            if index >= 1:
                message = (
                    f"The feedback loop of {names} is unstable (stability index {index:.3f}): its "
                    "effects never settle, so the indirect and total effects have no meaning."
                )
                warnings.warn(message, PacmWarning, stacklevel=2)
        return stacked(state, lambda group: as_frame(state.effects(group, bool(standardized))), 2)

    def paths(self, cause: str, outcome: str, *, standardized: bool = False) -> pd.DataFrame:
        """Each route from `cause` to `outcome` that visits no variable twice, with its effect."""
        results = self._state.results
        return stacked(
            self._state, lambda g: as_frame(results.routes(g, cause, outcome, standardized)), 1
        )

    def stability(self, *, group: object = None) -> float:
        """The largest eigenvalue's modulus among the paths: 0 without loops, below 1 if stable."""
        return self._state.point.stability(group_index(self._state, group))[0]

    def reliability(self, *, group: object = None) -> pd.DataFrame:
        """By construct: alpha, rho_a, rho_c and the Fornell-Larcker system."""
        return views.reliability(self._state, group)

    def htmt(self, *, group: object = None) -> pd.DataFrame:
        """The heterotrait-monotrait ratios, as a square table."""
        return views.htmt(self._state, group)

    def htmt_intervals(self) -> pd.DataFrame:
        """HTMT for each pair of constructs, with the resamples' errors and intervals."""
        return views.htmt_intervals(self._state)

    def diagnostics(self, name: str, *, group: object = None) -> pd.DataFrame:
        """One of the method's own tables.

        PACM: blocks. PLS: equations, paths, indicators, cross_loadings. Equation systems:
        equations, first_stage, reduced_form, disturbances.
        """
        return views.diagnostics(self._state, name, group)

    def wald(self, constraints: str) -> dict[str, float]:
        """The joint Wald test of equalities among labels, such as "a == b; c == 0"."""
        return dict(
            zip(("statistic", "df", "p"), self._state.results.wald(constraints), strict=True)
        )

    def bollen_stine(
        self,
        resamples: int = DEFAULT_RESAMPLES,
        *,
        seed: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> dict[str, float]:
        """The Bollen-Stine bootstrap p-value of an ML fit's chi-square."""
        return tests.bollen_stine(self._state, resamples, seed, executor, progress)

    def group_differences(
        self,
        permutations: int | None = None,
        *,
        seed: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Each parameter's difference between each pair of groups.

        `p` is a Wald test's, or a permutation test's if `permutations` is given or the fit is PLS.
        """
        return tests.group_differences(self._state, permutations, seed, executor, progress)

    def q2(self, distance: int = 7, *, group: object = None) -> pd.DataFrame:
        """PLS: Stone-Geisser Q-squared, by blindfolding every `distance`-th cell of a block."""
        state, distance = self._state, whole_number("distance", distance, 2)

        def table(index: int) -> pd.DataFrame:
            key = f"q2 {index} {distance}"
            return by_first_column(
                state.cached(key, lambda: state.native.blindfold(index, distance))
            )

        found: pd.DataFrame = indexed(state, table, group)
        return found

    def cross_validate(
        self, folds: int = 10, *, seed: int = 0, antecedents: str = "earliest", group: object = None
    ) -> pd.DataFrame:
        """PLS: each outcome's cross-validated prediction error, beside a linear model's."""
        state, direct = self._state, _antecedents(antecedents) == "direct"
        plan = whole_number("folds", folds, 2), whole_number("seed", seed, 0), direct

        def table(index: int) -> pd.DataFrame:
            key = f"cross_validate {index} {plan}"
            return by_first_column(
                state.cached(key, lambda: state.native.cross_validate(index, *plan))
            )

        found: pd.DataFrame = indexed(state, table, group)
        return found

    def scores(
        self,
        data: Any,
        method: str = "regression",
        *,
        names: Iterable[Any] | None = None,
        group: object = None,
        **reading: Any,
    ) -> pd.DataFrame:
        """Each row's construct scores: regression or bartlett, or for PLS the weighted sums."""
        method = choose("method", method, ("regression", "bartlett"))
        return score_rows(self._state, data, method, names, group, ReadOptions(**reading))

    def predict(
        self,
        data: Any,
        *,
        antecedents: str = "earliest",
        names: Iterable[Any] | None = None,
        group: object = None,
        **reading: Any,
    ) -> pd.DataFrame:
        """Each row's predicted outcomes, from the exogenous variables and their indicators.

        For PLS, antecedents="direct" predicts each construct from its direct causes' own scores.
        """
        what = _antecedents(antecedents)
        return score_rows(self._state, data, what, names, group, ReadOptions(**reading))

    def matrices(self, form: str, *, group: object = None) -> Form:
        """The estimates as labelled matrices: lisrel, ram, cosan, bentler-weeks or sepath."""
        from pacm.results.forms import in_form

        return in_form(self._state, form, group_index(self._state, group))

    def summary(self) -> str:
        """The fit as text, which stays short however large the model is."""
        from pacm.report.summary import summarize

        return summarize(self)

    def diagram(
        self,
        *,
        standardized: bool = True,
        collapse: bool | None = None,
        variances: bool = False,
        digits: int = 2,
        group: object = None,
    ) -> Diagram:
        """The path diagram of one group, by default the first. Large models collapse."""
        from pacm.report.diagram import draw

        state, table = self._state, self._state.problem.table
        chosen = table.columns["group"] == (0 if group is None else group_index(state, group))
        stated = (table.columns["line"] > 0) & np.asarray(table.text("op") == "<~")
        formative = set(table.text("lhs")[stated].tolist())
        return draw(
            views.estimates(state, errors=False)[chosen],
            standardized=standardized,
            collapse=collapse,
            variances=variances,
            digits=digits,
            formative=formative if table.layout.family == "pls" else None,
        )

    def report(self, path: str | os.PathLike[str], *, title: str | None = None) -> None:
        """Writes one self-contained HTML file."""
        from pacm.report.page import write_report

        write_report(self, path, title)

    def export(self, path: str | os.PathLike[str], tables: Iterable[str] | None = None) -> None:
        """Writes tables as CSV, Excel, Markdown or LaTeX, by the suffix of `path`."""
        from pacm.report.bundle import export_fit

        export_fit(self, path, tables)

    def _repr_html_(self) -> str:
        from pacm.report.page import notebook_html

        return notebook_html(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the fit as versioned JSON, for `pacm.load`. It holds moments, never rows."""
        from pacm.results.storage import save

        save(self._state, path)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._state,)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        status = "" if self.converged else ", not converged"
        return f"<pacm.Fit: {self.method}, n = {self.n:,}{status}, {len(self.warnings)} warnings>"


def _antecedents(value: str) -> str:
    return choose("antecedents", value, ("earliest", "direct"))
