"""One face for the tables that live in memory: pandas, Polars, Arrow, mappings and arrays."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pacm.data.columns import Coded, Column, viewable
from pacm.data.names import Positions, as_list
from pacm.errors import DataError


@dataclass(slots=True)
class Table:
    """Column labels, and the means to get some columns without touching the others."""

    labels: list[Any]
    fetch: Callable[[list[int]], list[Column]]
    index: Any = None


def is_a(value: object, module: str, *classes: str) -> bool:
    """isinstance for a library that need not be imported: if it is not, nothing came from it."""
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, c) for c in classes))


def as_table(data: Any, names: Any = None) -> Table:
    if isinstance(data, list | tuple):
        data = _from_records(data)
    if isinstance(data, np.ndarray) and data.dtype.names is None:
        grid = data if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
        return Table(array_labels(grid, names), lambda js: [grid[:, j] for j in js])
    table = _labelled(data)
    if names is not None:
        if table.labels not in (list(range(len(table.labels))), as_list(names)):
            raise DataError("names= is for data without column names, and these data have some.")
        table.labels = _one_each(as_list(names), len(table.labels))
    return table


def array_labels(array: NDArray[Any], names: Any) -> list[Any]:
    if array.ndim != 2:
        raise DataError(f"An array of data needs rows and columns, not the shape {array.shape}.")
    if names is None:
        raise DataError("An array has no column names. Give them with names=[...].")
    return _one_each(as_list(names), array.shape[1])


def _one_each(names: list[Any], columns: int) -> list[Any]:
    if len(names) != columns:
        raise DataError(f"names= has {len(names)} names, but the data have {columns} columns.")
    return names


def _from_records(rows: Any) -> Any:
    if rows and all(isinstance(row, Mapping) for row in rows):
        keys = dict.fromkeys(key for row in rows for key in row)
        return {key: [row.get(key) for row in rows] for key in keys}
    array = np.array(rows, dtype=object)
    if array.ndim != 2:
        raise DataError("A list of data must hold rows that all have the same length.")
    return array


def _labelled(data: Any) -> Table:
    if is_a(data, "pandas", "DataFrame"):
        return Table(frame_labels(data.columns), lambda js: _frame_columns(data, js), data.index)
    if isinstance(data, np.ndarray):
        fields = list(data.dtype.names or ())
        return _from_mapping({field: data[field] for field in fields})
    if is_a(data, "polars", "DataFrame"):
        return Table(data.columns, lambda js: [_from_polars(data.to_series(j)) for j in js])
    if is_a(data, "polars", "LazyFrame"):
        return Table(data.collect_schema().names(), lambda js: _collect(data, js))
    if is_a(data, "pyarrow", "Table", "RecordBatch"):
        return Table(data.schema.names, lambda js: [from_arrow(data.column(j)) for j in js])
    if isinstance(data, Mapping):
        return _from_mapping(data)
    raise DataError(
        "data must be a pandas, Polars or Arrow table, a mapping of columns, a 2-D array with "
        f"names=, or a path, not {type(data).__name__}."
    )


def frame_labels(index: Any) -> list[Any]:
    """The labels of a pandas index. Arrow strings are quickest when Arrow itself lists them."""
    array = index.array if index.nlevels == 1 else None
    if getattr(getattr(array, "dtype", None), "storage", None) == "pyarrow":
        labels: list[Any] = array.__arrow_array__().to_numpy().tolist()  # type: ignore[union-attr]
    else:
        labels = index.tolist()
    return labels


def locate_in_arrow(index: Any, variables: list[str]) -> Positions | None:
    """Exact matches among labels that pandas keeps in Arrow, without making Python strings."""
    if getattr(index.dtype, "storage", None) != "pyarrow":
        return None
    import pyarrow as pa
    import pyarrow.compute as pc

    labels = index.array.__arrow_array__()
    try:
        wanted = pa.chunked_array([pa.array(variables, labels.type)])
    except (pa.ArrowException, ValueError):
        return None
    if labels.equals(wanted):
        return np.arange(len(variables), dtype=np.intp)
    slots = pc.index_in(labels, value_set=wanted).fill_null(-1).to_numpy()
    hits = np.flatnonzero(slots >= 0)
    positions = np.full(len(variables), -1, np.intp)
    positions[slots[hits]] = hits
    return positions if len(hits) == len(variables) and (positions >= 0).all() else None


def frame_block(frame: Any, positions: Positions) -> tuple[NDArray[Any], Positions] | None:
    """The array of floats in which pandas keeps all these columns, if there is one.

    The public ways to ask cost tens of microseconds a column, or copy. Should pandas change its
    insides, the columns are fetched one by one instead.
    """
    try:
        manager = frame._mgr
        blocks = manager.blknos[positions]
        values = manager.blocks[blocks[0]].values
        if type(values) is not np.ndarray or len(values) < len(positions):
            return None
        if viewable(values) and (blocks == blocks[0]).all():
            return values.T, manager.blklocs[positions]
    except (AttributeError, IndexError):
        pass
    return None


def _frame_columns(frame: Any, positions: list[int]) -> list[Column]:
    get = getattr(frame, "_get_column_array", lambda j: frame.iloc[:, j].array)
    return [_from_pandas(get(j)) for j in positions]


def _from_pandas(array: Any) -> Column:
    if type(array) is np.ndarray:
        return array
    if is_a(array, "pandas", "Categorical"):
        return Coded(array.codes, array.categories.tolist(), bool(array.ordered))
    dtype = array.dtype
    if getattr(dtype, "storage", None) == "pyarrow":
        return from_arrow(array.__arrow_array__())
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype"):
        if dtype.kind == "f":
            return np.asarray(array.to_numpy(dtype.numpy_dtype, na_value=np.nan))
        filled = array.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return _masked(filled, array.isna())
    return np.asarray(array)


def _masked(values: NDArray[Any], mask: Any) -> NDArray[Any]:
    """Whole numbers with holes stay whole, because they may label groups."""
    return np.ma.MaskedArray(values, np.asarray(mask))


def from_arrow(array: Any) -> Column:
    pa = sys.modules["pyarrow"]
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    kind = array.type
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        array = array.dictionary_encode()
    if pa.types.is_dictionary(array.type):
        codes = array.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        return Coded(codes, array.dictionary.to_pylist(), array.type.ordered)
    if array.null_count and (pa.types.is_integer(kind) or pa.types.is_boolean(kind)):
        filled = array.fill_null(False if pa.types.is_boolean(kind) else 0)
        return _masked(filled.to_numpy(zero_copy_only=False), array.is_null())
    values: NDArray[Any] = array.to_numpy(zero_copy_only=False)
    return values


def _from_polars(series: Any) -> Column:
    pl = sys.modules["polars"]
    kind = series.dtype
    if kind == pl.Enum:
        codes = series.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        return Coded(codes, kind.categories.to_list(), True)
    if kind.is_nested():
        raise DataError(f"Column {series.name!r} holds lists or other nested values.")
    if kind.is_integer() and series.null_count():
        return _masked(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    values: NDArray[Any] = series.to_numpy()
    return values


def _collect(lazy: Any, positions: list[int]) -> list[Column]:
    frame = lazy.select(sys.modules["polars"].nth(positions)).collect()
    return [_from_polars(series) for series in frame.get_columns()]


def _from_mapping(data: Mapping[Any, Any]) -> Table:
    labels = list(data)

    def fetch(positions: list[int]) -> list[Column]:
        columns = []
        for label in (labels[j] for j in positions):
            value = data[label]
            columns.append(_from_sequence(value, label))
            if len(columns[-1]) != len(columns[0]):
                raise DataError(
                    f"Column {label!r} has {len(columns[-1])} values, but column "
                    f"{labels[positions[0]]!r} has {len(columns[0])}."
                )
            if is_a(value, "pandas", "Series"):
                if table.index is not None and not table.index.equals(value.index):
                    raise DataError(
                        f"The index of column {label!r} differs from that of the other columns. "
                        "Align them, for example with pandas.DataFrame(data)."
                    )
                table.index = value.index
        return columns

    table = Table(labels, fetch)
    return table


def _from_sequence(value: Any, label: object) -> Column:
    if is_a(value, "pandas", "Series", "Index"):
        if isinstance(value.dtype, np.dtype):
            return np.asarray(value)
        return _from_pandas(value.array)
    if is_a(getattr(value, "dtype", None), "pandas.api.extensions", "ExtensionDtype"):
        return _from_pandas(value)
    if is_a(value, "polars", "Series"):
        return _from_polars(value)
    if is_a(value, "pyarrow", "Array", "ChunkedArray"):
        return from_arrow(value)
    if isinstance(value, list | tuple):
        # Left to itself, numpy would turn numbers into text when one item is text.
        same = set(map(type, value)) in ({float}, {int})
        value = np.array(value) if same else np.fromiter(value, object, len(value))
    array: NDArray[Any] = np.asanyarray(value)
    if array.ndim != 1:
        raise DataError(f"Column {label!r} must be one-dimensional, not of shape {array.shape}.")
    return array
