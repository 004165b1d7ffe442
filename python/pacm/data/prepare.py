"""Turns whatever was passed as `data` or `cov` into one source for each group."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pacm import _native
from pacm.data.matrix import read_matrix
from pacm.data.moments import Grouped, Moments, stream_file
from pacm.data.names import as_list, locate
from pacm.data.options import ReadOptions
from pacm.data.rows import read_rows
from pacm.data.tables import is_a
from pacm.errors import DataError

# A larger file is streamed whenever the fit needs only its moments.
STREAMED_BYTES = 32_000_000
STREAMED_COLUMNS = 3000


@dataclass(slots=True)
class Prepared:
    """Data ready for the core.

    Attributes:
        sources: Each group's rows or moments.
        labels: The groups' values in the data; empty if there are no groups.
        notes: What the user should be warned of.
        has_means: Whether the means are known.
        ordered_columns: The variables that are ordered categoricals in the source.
        categories: For variables read as ranks, the category of each rank.
    """

    sources: list[Any]
    labels: list[Any] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    has_means: bool = True
    ordered_columns: list[str] = field(default_factory=list)
    categories: dict[str, list[Any]] = field(default_factory=dict)

    @property
    def has_rows(self) -> bool:
        return isinstance(self.sources[0], _native.Rows)


@dataclass(slots=True)
class Wanted:
    """What a fit asks of its data. `row_feature` names anything that moments could not serve."""

    variables: list[str]
    names: Any
    reading: ReadOptions
    group: str | None = None
    ordered: Collection[str] = ()
    pairwise: bool = False
    row_feature: str | None = None
    prefers_rows: bool = False
    threads: int | None = None

    def require_moments_suffice(self, given: str) -> None:
        if self.row_feature:
            raise DataError(f"{self.row_feature} needs the rows of data in memory, not {given}.")


def from_data(data: Any, wanted: Wanted) -> Prepared:
    if type(data) is not np.ndarray and type(data) is not pd.DataFrame:
        grouped = _reduced(data, wanted)
        if grouped is not None:
            return _from_moments(grouped, wanted)
    rows = read_rows(
        data,
        wanted.variables,
        names=wanted.names,
        group=wanted.group,
        ordered=wanted.ordered,
        options=wanted.reading,
    )
    whole = _native.Rows(rows.values, rows.positions)
    prepared = Prepared([whole], [], rows.notes, True, rows.ordered_columns, rows.categories)
    if rows.group_codes is not None:
        if not rows.group_labels:
            raise DataError(f"Every value of the group column {wanted.group} is missing.")
        prepared.sources = whole.split(rows.group_codes, len(rows.group_labels))
        prepared.labels = rows.group_labels
        if lost := int(np.count_nonzero(rows.group_codes < 0)):
            prepared.notes.append(f"{lost} of {rows.n} rows were dropped for having no group.")
    return prepared


def _reduced(data: Any, wanted: Wanted) -> Grouped | None:
    """Each group's moments, if the data come as moments or are too large to hold."""
    if isinstance(data, Moments) or (
        isinstance(data, Mapping) and data and all(isinstance(x, Moments) for x in data.values())
    ):
        wanted.require_moments_suffice("Moments")
        if wanted.group is not None and isinstance(data, Moments):
            raise DataError("Moments have no group column. Pass a mapping from group to Moments.")
        return {None: data} if isinstance(data, Moments) else dict(data)
    arguments = wanted.variables, wanted.names, wanted.group, wanted.reading
    if is_a(data, "dask.array", "Array") or is_a(data, "dask.dataframe", "DataFrame"):
        from pacm.data.cluster import reduce_on_cluster

        wanted.require_moments_suffice("a Dask collection; call its compute() first")
        return reduce_on_cluster(data, *arguments)
    if isinstance(data, str | os.PathLike) and not (wanted.row_feature or wanted.prefers_rows):
        large = os.path.isfile(data) and os.path.getsize(data) > STREAMED_BYTES
        if large and len(wanted.variables) <= STREAMED_COLUMNS:
            return stream_file(data, *arguments, wanted.threads)
    return None


def _from_moments(grouped: Grouped, wanted: Wanted) -> Prepared:
    if not grouped:
        raise DataError("The data have no rows.")
    prepared = Prepared([], [label for label in grouped if label is not None])
    for moments in grouped.values():
        source, notes = moments._select(wanted.variables, wanted.pairwise)
        prepared.sources.append(source)
        prepared.notes.extend(note for note in notes if note not in prepared.notes)
    return prepared


def from_matrices(cov: Any, n: Any, mean: Any, wanted: Wanted) -> Prepared:
    wanted.require_moments_suffice("a matrix")
    labels: list[Any] = []
    if isinstance(cov, Mapping) and all(map(_is_matrix, cov.values())):
        labels, cov = list(cov), list(cov.values())
    elif isinstance(cov, list | tuple) and cov and all(map(_is_matrix, cov)):
        labels = list(range(1, len(cov) + 1))
    elif wanted.group is not None:
        raise DataError("A matrix has no group column. Pass cov as a mapping from group to matrix.")
    parts = [(cov, n, mean)]
    if labels:
        parts = list(zip(cov, _each("n", n, labels), _each("mean", mean, labels), strict=True))
    prepared = Prepared([], labels)
    for given, size, means in parts:
        matrix = read_matrix(given, wanted.variables, names=wanted.names, options=wanted.reading)
        means = matrix.mean if means is None else _means(means, given, wanted)
        positions = range(len(matrix.names)) if matrix.positions is None else matrix.positions
        source = _native.Rows(matrix.cov, matrix.positions)
        size = _sample_size(size, matrix.n)
        prepared.sources.append(
            _native.Moments(
                source, list(positions), size, means, matrix.names, None, wanted.threads
            )
        )
        prepared.has_means &= means is not None
        prepared.notes.extend(matrix.notes)
    return prepared


def _is_matrix(value: object) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and isinstance(value[0], list | tuple | np.ndarray)
    return isinstance(value, str | os.PathLike) or getattr(value, "ndim", 0) == 2


def _each(name: str, value: Any, labels: list[Any]) -> list[Any]:
    if value is None:
        return [None] * len(labels)
    if isinstance(value, Mapping | pd.Series) and all(label in value for label in labels):
        return [value[label] for label in labels]
    if isinstance(value, Sequence | np.ndarray) and len(value) == len(labels):
        return list(value)
    raise DataError(f"With {len(labels)} matrices, {name} needs one entry for each of {labels}.")


def _sample_size(given: object, stated: float | None) -> float:
    n = stated if given is None else given
    if n is None:
        raise DataError("A matrix needs n=, the number of rows that it was computed from.")
    if not isinstance(n, Real) or not 2 <= float(n) < np.inf or float(n) % 1:
        raise DataError(f"n must be a whole number of at least 2, not {n!r}.")
    return float(n)


def _means(mean: Any, cov: Any, wanted: Wanted) -> Any:
    """The means in the order of the variables. Unlabelled ones are in the order of the matrix."""
    if isinstance(mean, Mapping | pd.Series):
        labels, mean = as_list(mean.keys()), [value for _, value in mean.items()]
    else:
        labels = read_matrix(cov, names=wanted.names, options=wanted.reading).names
    try:
        values = np.asarray(mean, dtype=np.float64).reshape(len(labels))
    except (TypeError, ValueError):
        raise DataError(f"mean must hold {len(labels)} numbers, one for each variable.") from None
    values = values[locate(labels, wanted.variables, "mean")]
    if not np.isfinite(values).all():
        name = wanted.variables[int(np.argmin(np.isfinite(values)))]
        raise DataError(f"The mean of {name} is missing or infinite.")
    return values


def export(source: Any) -> dict[str, Any]:
    """A source as plain arrays. Rows keep their orientation, and with it their rounding."""
    if isinstance(source, _native.Rows):
        values, by_row = source.copy()
        return {"rows": np.array(values, order="C" if by_row else "F")}
    return dict(zip(("n", "mean", "cov", "counts"), source.parts(), strict=True))


def restore(plain: dict[str, Any], names: list[str]) -> Any:
    # Arrays that come off a network need not be aligned.
    plain = {
        k: np.require(v, None, "A") if isinstance(v, np.ndarray) else v for k, v in plain.items()
    }
    if "rows" in plain:
        return _native.Rows(plain["rows"])
    rows, positions = _native.Rows(plain["cov"]), range(len(names))
    return _native.Moments(rows, positions, plain["n"], plain["mean"], names, plain["counts"])
