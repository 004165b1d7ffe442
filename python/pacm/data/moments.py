"""Means and covariances that grow chunk by chunk."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pacm import _native
from pacm.data.assemble import Rows
from pacm.data.chunks import iter_rows
from pacm.data.names import as_list, locate
from pacm.data.options import ReadOptions
from pacm.data.rows import numeric_columns, read_rows
from pacm.data.tables import is_a
from pacm.errors import DataError


class Moments:
    """Sufficient statistics of rows that need never be in memory together.

    Moments merge exactly, pickle, and can be passed to `pacm.fit` as `data`. They keep what both
    listwise and pairwise deletion need.

    Args:
        data: A first chunk: a table, an array, a Dask collection or a path. Files are streamed.
        names: The columns to keep, and the columns of any array. By default, the numeric
            columns of the first chunk.
        **reading: `na_values`, `sheet`, `encoding`, `delimiter` and `decimal`, as for `pacm.fit`.
    """

    def __init__(
        self, data: Any = None, *, names: Iterable[Any] | None = None, **reading: Any
    ) -> None:
        if names is None and isinstance(data, list | tuple) and all(type(x) is str for x in data):
            data, names = None, data
        self.names: list[str] = [] if names is None else list(map(str, as_list(names)))
        if len(set(self.names)) < len(self.names):
            raise DataError("names must be distinct.")
        self._reading = ReadOptions(**reading)
        self._sums: _native.Accumulator | None = None
        self._notes: list[str] = []
        if data is not None:
            self.update(data)

    def update(self, data: Any, *, names: Iterable[Any] | None = None) -> Moments:
        """Adds a chunk of rows and returns self. After an error, self is as it was.

        `names` labels an array's columns, if they are not `self.names` in order.
        """
        if names is None and isinstance(data, np.ndarray | list) and self.names:
            names = None if getattr(getattr(data, "dtype", None), "names", None) else self.names
        wanted = self.names or None
        if is_a(data, "dask.array", "Array") or is_a(data, "dask.dataframe", "DataFrame"):
            from pacm.data.cluster import reduce_on_cluster

            labels = wanted if names is None else names
            groups = reduce_on_cluster(data, wanted, labels, None, self._reading)
        elif isinstance(data, str | os.PathLike):
            groups = stream_file(data, wanted, names, None, self._reading)
        else:
            wanted = wanted or numeric_columns(data, names)
            groups = by_group(wanted, read_rows(data, wanted, names=names, options=self._reading))
        return self.merge(groups[None]) if groups else self

    def merge(self, other: Moments) -> Moments:
        """Adds the rows of `other`, and returns self. `a + b` leaves both as they are."""
        if not isinstance(other, Moments):
            raise DataError(f"Only Moments merge with Moments, not {type(other).__name__}.")
        sums = other._sums
        if sums is None:
            return self
        if self.names and self.names != other.names:
            if set(self.names) != set(other.names):
                odd = sorted(set(self.names) ^ set(other.names))
                raise DataError(f"The moments have different columns; only one has {odd[:12]}.")
            order = locate(other.names, self.names)
            sums = _native.Accumulator(
                [
                    (n, [v[order] for v in vectors], [_reorder(m, order, at) for m in matrices])
                    for at, (n, vectors, matrices) in enumerate(sums.state())
                ]
            )
        self.names = self.names or list(other.names)
        self._sums = sums if self._sums is None else self._sums.merged(sums)
        self._notes = list(dict.fromkeys(self._notes + other._notes))
        return self

    def __add__(self, other: Moments) -> Moments:
        total = Moments(names=self.names)
        total._reading = self._reading
        return total.merge(self).merge(other)

    def __radd__(self, other: object) -> Moments:
        """Lets `sum` start from 0."""
        return self + Moments() if other == 0 else NotImplemented

    @property
    def n(self) -> int:
        """The rows seen, complete or not."""
        return 0 if self._sums is None else int(self._sums.counts()[0])

    @property
    def mean(self) -> pd.Series[float]:
        """Each column's mean over its observed values."""
        return pd.Series(self._pairwise()[1], index=self.names)

    @property
    def cov(self) -> pd.DataFrame:
        """Each pair's covariance over the rows that have both, with divisor n - 1."""
        return pd.DataFrame(self._pairwise()[2], index=self.names, columns=self.names)

    @property
    def counts(self) -> pd.DataFrame:
        """The rows behind each cell of `cov`."""
        n, _, cov, counts = self._pairwise()
        counts = np.full(cov.shape, n) if counts is None else counts
        return pd.DataFrame(counts.astype(np.int64), index=self.names, columns=self.names)

    def _require_sums(self) -> _native.Accumulator:
        if self._sums is None:
            raise DataError("These Moments have seen no rows yet. Add some with update().")
        return self._sums

    def _pairwise(self) -> tuple[Any, ...]:
        columns = range(len(self.names))
        return self._require_sums().moments(columns, self.names, True, False)[0].parts()

    def _select(self, variables: list[str], pairwise: bool) -> tuple[_native.Moments, list[str]]:
        """The moments that a fit uses, with the warnings that it should give."""
        sums = self._require_sums()
        columns = locate(self.names, variables, "the Moments").tolist()
        moments, doubt = sums.moments(columns, variables, pairwise, True)
        notes = self._notes + ([doubt] if doubt else [])
        seen, complete = sums.counts()
        if complete < seen and moments.parts()[0] < seen:
            unused = ", counting columns outside the model" * (len(variables) < len(self.names))
            notes.append(
                f"{seen - complete:.0f} of {seen:.0f} rows were dropped for missing values "
                f"(listwise deletion{unused}); {complete:.0f} remain."
            )
        return moments, notes

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_sums": None if self._sums is None else self._sums.state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if state["_sums"] is not None:
            # Arrays that come off a network need not be aligned; copies are.
            self._sums = _native.Accumulator(
                [(n, [*map(np.array, vs)], [*map(np.array, ms)]) for n, vs, ms in state["_sums"]]
            )

    def __repr__(self) -> str:
        return f"<pacm.Moments: {self.n:,} rows of {len(self.names):,} columns>"


def _reorder(matrix: Any, order: Any, part: int) -> Any:
    # The complete rows' squares are stored as a lower triangle.
    full = np.tril(matrix) + np.tril(matrix, -1).T if part == 0 else matrix
    return full[np.ix_(order, order)]


Grouped = dict[Any, Moments]


def by_group(names: list[str], rows: Rows, threads: int | None = None) -> Grouped:
    """The moments of one chunk, by group label; under None if there are no groups."""
    if not names:
        raise DataError("The data have no numeric column.")
    whole = _native.Rows(rows.values, rows.positions)
    views: dict[Any, _native.Rows] = {None: whole}
    notes = rows.notes
    if rows.group_codes is not None:
        parts = whole.split(rows.group_codes, len(rows.group_labels))
        views = dict(zip(rows.group_labels, parts, strict=True))
        notes = notes + ["Rows with no group were dropped."] * bool((rows.group_codes < 0).any())
    groups = {}
    for label, view in views.items():
        if view.count():
            groups[label] = moments = Moments(names=names)
            moments._sums, moments._notes = _native.Accumulator.of(view, names, threads), notes
    return groups


def merge_groups(*parts: Grouped) -> Grouped:
    total: Grouped = {}
    for part in parts:
        for label, moments in part.items():
            total.setdefault(label, Moments()).merge(moments)
    return total


def stream_file(
    path: str | os.PathLike[str],
    variables: list[str] | None,
    names: Iterable[Any] | None,
    group: str | None,
    reading: ReadOptions,
    threads: int | None = None,
) -> Grouped:
    total: Grouped = {}
    for found, rows in iter_rows(path, variables, names=names, group=group, options=reading):
        total = merge_groups(total, by_group(found, rows, threads))
    return total
