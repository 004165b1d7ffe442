"""`pacm.fit`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

from pacm import _native
from pacm.data.options import DEFAULTS, ReadOptions
from pacm.data.prepare import Prepared, Wanted, from_data, from_matrices
from pacm.errors import DataError, ModelError, PacmWarning, UnknownVariableError
from pacm.estimators.options import FOR_ORDERED, Options, resolve
from pacm.estimators.problem import Problem
from pacm.estimators.resampling import add_resamples
from pacm.model.model import Model, as_model
from pacm.model.table import Layout
from pacm.results.fit import Fit
from pacm.results.state import State

_READING = ("na_values", "sheet", "encoding", "delimiter", "decimal")
_OPTIONS = tuple(Options.__dataclass_fields__)


def fit(
    model: str | os.PathLike[str] | Model,
    data: Any = None,
    *,
    cov: Any = None,
    n: Any = None,
    mean: Any = None,
    names: Iterable[Any] | None = None,
    method: str = "wpacm",
    se: str | None = None,
    missing: str | None = None,
    standardized: bool | None = None,
    stage2: str | None = None,
    instruments: Iterable[str] | Mapping[str, Iterable[str]] | None = None,
    scheme: str | None = None,
    ridge: float | None = None,
    max_iterations: int | None = None,
    std_lv: bool | None = None,
    orthogonal: bool | None = None,
    meanstructure: bool | None = None,
    fixed_x: bool | None = None,
    growth: bool | None = None,
    likelihood: str | None = None,
    ordered: bool | Iterable[str] | None = None,
    group: str | None = None,
    group_equal: Iterable[str] | None = None,
    group_partial: Iterable[str] | None = None,
    bootstrap: int | None = None,
    ci: str | None = None,
    level: float | None = None,
    seed: int | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    na_values: Any = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Fit:
    """Fits a model to rows of data, or to a covariance or correlation matrix.

    An option that does not apply to the method is an error. A doubtful result is returned with a
    `PacmWarning`, and keeps it in `Fit.warnings`.

    Args:
        model: Text in lavaan's syntax, the path of such text, or a `Model`.
        data: A pandas, Polars or Arrow table, a mapping of columns, a 2-D array, a path, a Dask
            collection or a `Moments`.
        cov: A labelled table, an array or a path; for groups, a list or a mapping of them.
        n: The rows behind `cov`.
        mean: The means that go with `cov`.
        names: The columns of an array.
        method: wpacm or pacm; ml, mlm, mlr, gls, uls, wls, dwls or wlsmv; pls or plsc; ols, 2sls,
            sur or 3sls.
        se: standard, robust, bootstrap, jackknife, none, or regression (the PACM paper's).
        missing: listwise, pairwise, fiml or mean.
        standardized: PACM: every variable has variance 1, and constraints hold on that scale.
        stage2: PACM: auto, ols, 2sls, sur or 3sls.
        instruments: 2SLS and 3SLS: a list for all equations, or a mapping from outcome to list.
        scheme: PLS: path, centroid or factorial.
        ridge: PLS: added to the diagonal of each formative block's correlations.
        max_iterations: PLS: the cap on the loop.
        std_lv: Scale constructs by their (residual) variances instead of by markers.
        orthogonal: Fix the default covariances among constructs at zero.
        meanstructure: Model the means.
        fixed_x: Hold the moments of observed exogenous variables at their sample values.
        growth: Use the defaults of lavaan's `growth()`.
        likelihood: ML: normal or wishart.
        ordered: The ordered variables, or True for every observed one that is not exogenous.
        group: The column that holds each row's group.
        group_equal: The kinds of parameter to hold equal across groups.
        group_partial: Parameters to exempt from `group_equal`, such as "f =~ x2".
        bootstrap: The number of resamples; implies se="bootstrap".
        ci: The bootstrap's intervals: percentile or bca.
        level: The intervals' coverage; 0.95 by default.
        seed: Makes resamples repeatable, on any number of threads or workers.
        threads: The most threads to use.
        executor: Spreads resamples over its workers.
        progress: Whether resampling shows a bar; by default, only on a terminal.
        na_values: A code for missing, a list of them, or a mapping from column to either.
        sheet: The Excel sheet.
        encoding: A text file's encoding.
        delimiter: A text file's field separator.
        decimal: A text file's decimal mark.
    """
    arguments = locals()
    options = resolve({name: arguments[name] for name in _OPTIONS if arguments[name] is not None})
    reading = {name: arguments[name] for name in _READING if arguments[name] is not None}
    parsed = as_model(model)
    extra = [name for _, listed in options.instruments for name in listed]
    extra = [name for name in dict.fromkeys(extra) if parsed._spec.line_of(name) is None]
    wanted = Wanted(
        parsed.observed + extra if extra else parsed.observed,
        names,
        ReadOptions(**reading) if reading else DEFAULTS,
        options.group,
        () if isinstance(options.ordered, bool) else options.ordered,
        options.missing == "pairwise",
        options.row_feature(),
        bool(options.bootstrap or parsed._products),
        options.threads,
    )
    prepared = _read(parsed, options, data, cov, n, mean, wanted)
    levels = _ordered_levels(parsed, options, prepared, wanted.variables)
    layout = _layout(options, prepared, levels, tuple(extra), means_given=mean is not None)
    problem = Problem(parsed, options, layout, levels, prepared.labels, prepared.categories)
    state = State.fitted(problem, prepared.sources, prepared.notes)
    if options.se in ("bootstrap", "jackknife"):
        add_resamples(state, executor, progress)
    elif executor is not None:
        raise ModelError('executor spreads resamples, so it needs bootstrap= or se="jackknife".')
    for message in state.warnings:
        warnings.warn(message, PacmWarning, stacklevel=2)
    return Fit(state)


def _read(
    model: Model, options: Options, data: Any, cov: Any, n: Any, mean: Any, wanted: Wanted
) -> Prepared:
    if (data is None) == (cov is None):
        raise DataError("Pass either the rows as data, or a matrix as cov= with its n=.")
    if data is not None and (n is not None or mean is not None):
        raise DataError("n and mean go with cov=; rows of data have their own.")
    if not model.observed:
        raise ModelError("The model has no observed variable.")
    if wanted.group is not None and wanted.group in wanted.variables:
        raise ModelError(f"{wanted.group} cannot be both the group and a variable of the model.")
    for name in wanted.ordered:
        if name not in wanted.variables and model._spec.line_of(name) is not None:
            raise ModelError(f"ordered names {name}, which is not an observed variable.")
    # A table of moments cannot form a product, so it must hold one already.
    if model._products and options.family != "pls" and cov is not None:
        wanted.variables = model._table(Layout(extra=tuple(wanted.variables))).observed
    try:
        prepared = from_data(data, wanted) if cov is None else from_matrices(cov, n, mean, wanted)
    except UnknownVariableError as error:
        raise model._locate(error) from None
    if model._products and cov is None and not prepared.has_rows:
        raise DataError(f"The interaction {model._products[0]} needs the rows of data in memory.")
    if options.missing == "mean" and options.family != "pls":
        prepared.notes.append(
            "Filling missing values with means shrinks covariances and standard errors. "
            'Prefer missing="fiml" or "pairwise".'
        )
    return prepared


def _ordered_levels(
    model: Model, options: Options, prepared: Prepared, variables: list[str]
) -> dict[str, list[float]]:
    """The categories of each ordered variable. Sets `options.ordered` to their names."""
    automatic = prepared.ordered_columns if options.method in FOR_ORDERED else []
    if not options.ordered and not automatic:
        if prepared.categories:
            prepared.notes.append(
                f"The ordered categories of {', '.join(prepared.categories)} were taken as the "
                "numbers 1, 2 and so on. Use ordered= to treat them as ordinal."
            )
        return {}
    known = set(variables)
    listed = options.ordered if isinstance(options.ordered, tuple) else ()
    for name in listed:
        if name not in known:
            hint = _native.suggestion(name, variables)
            raise ModelError(f"ordered names {name}, which is not in the model{hint}")
    chosen = set(listed)
    if options.ordered is True or automatic:
        table = model._table(Layout(ordered=model._stated_thresholds()))
        given = table.columns["fixed"] & (table.columns["value"] != table.columns["value"])
        exogenous = set(table.text("lhs")[given].tolist())
        chosen |= set(variables if options.ordered is True else automatic) - exogenous
    columns = [column for column, name in enumerate(variables) if name in chosen]
    options.ordered = tuple(variables[column] for column in columns)
    found = _native.Rows.categories(prepared.sources, columns, variables, options.missing)
    return dict(zip(options.ordered, found, strict=True))


def _layout(
    options: Options,
    prepared: Prepared,
    levels: dict[str, list[float]],
    extra: tuple[str, ...],
    means_given: bool,
) -> Layout:
    family, groups = options.family, len(prepared.sources)
    if groups == 1 and (options.group_equal or options.group_partial):
        raise ModelError("group_equal and group_partial need several groups; pass group=.")
    means = options.meanstructure
    if means and not prepared.has_means:
        raise DataError("meanstructure=True needs the means. Pass them as mean=.")
    if means is None and family == "ml":
        implied = groups > 1 or means_given or options.missing == "fiml" or bool(levels)
        means = implied and prepared.has_means
    elif means is None:
        means = family == "system" and prepared.has_means
    if not means and {"intercepts", "means"} & set(options.group_equal):
        raise ModelError("Equal intercepts or means need a mean structure, and the means.")
    # lavaan holds covariates fixed under ML, and conditions on them with ordered items.
    random_x = options.method in ("gls", "uls", "wls", "dwls", "wlsmv") and not levels
    thresholds = tuple((name, max(len(found) - 1, 0)) for name, found in levels.items())
    return Layout(
        family,
        groups,
        options.std_lv,
        options.standardized,
        options.orthogonal,
        means,
        not random_x if options.fixed_x is None else options.fixed_x,
        options.growth,
        options.group_equal,
        options.group_partial,
        thresholds if family == "ml" else (),
        extra,
    )
