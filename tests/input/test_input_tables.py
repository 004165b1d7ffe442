from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from input_support import table
from numpy.testing import assert_array_equal

from pacm.data.options import ReadOptions
from pacm.data.rows import numeric_columns, read_rows
from pacm.errors import DataError, UnknownVariableError

NAN = np.nan
ABC = ["a", "b", "c"]


def grid(dtype=float):
    return np.arange(12).reshape(4, 3).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("wrap", [np.asarray, np.asfortranarray, lambda x: x[::-2]])
def test_float_arrays_are_borrowed(dtype, wrap):
    data = wrap(grid(dtype))
    whole, part = read_rows(data, ABC, names=ABC), read_rows(data, ["c", "a"], names=ABC)
    assert whole.values is data and whole.positions is None
    assert part.values is data and part.positions.tolist() == [2, 0]


@pytest.mark.parametrize("dtype", ["i1", "u8", ">f8", "f2", object, str, bytes])
def test_other_arrays_become_native_floats(dtype):
    rows = read_rows(grid(dtype), ["c", "a"], names=ABC)
    assert_array_equal(table(rows), grid()[:, [2, 0]])
    assert all(column.dtype == np.dtype("=f8") for column in rows.columns())


def test_structured_and_masked_arrays():
    packed = np.array([(1, 2.5, "u"), (3, 4.5, "v")], [("a", "i1"), ("b", "f8"), ("g", "U1")])
    rows = read_rows(packed, ["b", "a"], group="g")
    assert_array_equal(table(rows), [[2.5, 1], [4.5, 3]])
    assert rows.values[0].flags.aligned and rows.group_labels == ["u", "v"]
    masked = np.ma.masked_equal(grid(), 4)
    assert_array_equal(table(read_rows(masked, ["b"], names=ABC))[:, 0], [1, NAN, 7, 10])
    assert masked.data[1, 1] == 4


def test_a_frame_is_borrowed_whatever_else_it_holds():
    frame = pd.DataFrame(grid(), columns=ABC, index=list("wxyz"))
    frame.insert(1, "note", ["p", None, "q", "r"])
    frame["d"] = np.float32([1, 2, 3, 4])
    frame["when"] = pd.NaT
    for names in (["c", "a"], ["d", "b"], ABC):
        rows = read_rows(frame, names)
        assert rows.n == 4 and rows.index is frame.index
        for name, column in zip(names, rows.columns(), strict=True):
            assert_array_equal(column, frame[name])
            assert np.shares_memory(column, frame[name].to_numpy())


@pytest.mark.parametrize("as_frame", [False, True])
def test_wide_tables_match_names_in_any_order(as_frame):
    names = [f"x{j}" for j in range(3000)]
    data = np.arange(3000.0)[None, :]

    def read(labels, variables):
        if as_frame:
            return read_rows(pd.DataFrame(data, columns=labels), variables)
        return read_rows(data, variables, names=labels)

    assert read(names, names).positions is None
    assert table(read(names, names[::-7]))[0].tolist() == list(range(2999, -1, -7))
    assert table(read(names, ["X7", "x5"])).tolist() == [[7, 5]]
    with pytest.raises(DataError, match="'x9' matches more than one"):
        read(["x9", *names[1:]], ["x9", "x0"])
    with pytest.raises(UnknownVariableError):
        read(names, ["x1", "y"])


def test_pandas_column_types():
    columns = {
        "Int64": pd.array([1, None, 0], "Int64"),
        "Float32": pd.array([1, None, 0], "Float32"),
        "boolean": pd.array([True, None, False], "boolean"),
        "string": pd.array([" 1 ", None, "0"], "string"),
        "text": ["1e0", "N/A", "0"],
        "objects": [Decimal(1), pd.NA, False],
        "category": pd.Categorical([1, None, 0]),
        "sparse": pd.arrays.SparseArray([1, NAN, 0]),
    }
    for data in (columns, pd.DataFrame(columns)):
        assert_array_equal(table(read_rows(data, list(columns))).T, [[1, NAN, 0]] * len(columns))


@pytest.mark.parametrize("kind", ["polars", "lazy", "arrow", "arrow-pandas"])
def test_polars_and_arrow(kind):
    pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    columns = {"f": [1.5, 2.5, 3.5], "i": [7, None, 5], "b": [True, None, False]}
    columns |= {"s": ["1", None, "2"], "junk": [[1], [], None]}
    levels = ["lo", "mid", "hi"]
    if "arrow" in kind:
        ordinal = pa.DictionaryArray.from_arrays([2, None, 0], levels, ordered=True)
        data = pa.table({**columns, "o": ordinal})
        data = data.to_pandas(types_mapper=pd.ArrowDtype) if kind == "arrow-pandas" else data
    else:
        data = pl.DataFrame({**columns, "o": pl.Series(["hi", None, "lo"], dtype=pl.Enum(levels))})
        data = data.lazy() if kind == "lazy" else data
    rows = read_rows(data, ["o", "s", "b", "f"], group="i")
    assert_array_equal(table(rows), [[3, 1, 1, 1.5], [NAN, NAN, NAN, 2.5], [1, 2, 0, 3.5]])
    assert not rows.values[3].flags.owndata
    assert rows.categories == {"o": levels}
    assert repr(rows.group_labels) == "[7, 5]" and rows.group_codes.tolist() == [0, -1, 1]
    assert numeric_columns(data) == ["f", "i", "b"]


def test_ordered_categoricals():
    frame = pd.DataFrame(
        {
            "word": pd.Categorical(["hi", "lo", "refused"], ["lo", "refused", "hi"], ordered=True),
            "up": pd.Categorical([10, 30, 20], ordered=True),
            "down": pd.Categorical([10, 30, 20], [30, 20, 10], ordered=True),
            "loose": ["hi", "lo", "hi"],
        }
    )
    options = ReadOptions(na_values="refused")
    rows = read_rows(frame, ["word", "up", "down"], ordered=["word"], options=options)
    assert_array_equal(table(rows).T, [[2, 1, NAN], [10, 30, 20], [3, 1, 2]])
    assert rows.categories == {"word": ["lo", "hi"], "down": [30, 20, 10]}
    assert rows.ordered_columns == ["word", "up", "down"]
    with pytest.raises(DataError, match="ordered categorical, or use numeric codes"):
        read_rows(frame, ["loose"], ordered=["loose"])


def test_groups_are_in_order_of_first_appearance():
    groups = pd.Categorical(["z", None, "NA", "z ", "Z"], ["NA", "Z", "unused", "z", "z "])
    rows = read_rows(pd.DataFrame({"x": np.arange(5.0), "g": groups}), ["x"], group="g")
    assert rows.group_labels == ["z", "NA", "Z"] and rows.group_codes.tolist() == [0, -1, 1, 0, 2]
    assert "'z' and 'Z'" in rows.notes[0]
    data = np.array([[1, 2], [2, NAN], [3, -9], [4, 1]])
    rows = read_rows(data, ["x"], names=["x", "g"], group="g", options=ReadOptions(na_values=-9))
    assert rows.values is data and rows.group_codes.tolist() == [0, -1, -1, 1]


@pytest.mark.parametrize("na_values", [4, "4", [4, -99], {"b": 4}, {"B ": [4], "a": 7}])
def test_na_values_copy_only_the_columns_that_hold_them(na_values):
    data = grid()
    rows = read_rows(data, ABC, names=ABC, options=ReadOptions(na_values=na_values))
    assert_array_equal(table(rows), np.where(grid() == 4, NAN, grid()))
    assert [np.shares_memory(column, data) for column in rows.values] == [True, False, True]
    assert_array_equal(data, grid())


def test_na_values_match_at_single_precision():
    rows = read_rows({"x": np.float32([-99.9, 1])}, ["x"], options=ReadOptions(na_values=-99.9))
    assert_array_equal(rows.values[0], [NAN, 1])


def test_labels_match_loosely_only_when_unambiguous():
    data = {" Age ": [1], 7: [2], "cafe\u0301": [3], "x": [4], "X": [5], "dup": [6], "DUP": [7]}
    assert table(read_rows(data, ["age", "7", "caf\xe9", "X", "x"])).tolist() == [[1, 2, 3, 5, 4]]
    with pytest.raises(DataError, match="'Dup' matches more than one column"):
        read_rows(data, ["Dup"])
    with pytest.raises(UnknownVariableError) as caught:
        read_rows({"x": [1], "y": [2]}, ["x", "X", "z"])
    assert (caught.value.missing, caught.value.available) == (["X", "z"], ["x", "y"])


@pytest.mark.parametrize(
    ("data", "names", "message"),
    [
        ({"a": [1, "two", 3]}, None, r"Row 2, column 'a' holds 'two'"),
        ({"a": ["1_0", "2"]}, None, "'1_0'"),
        ({"a": [5, "TRUE"]}, None, "'TRUE'"),
        (pd.DataFrame({"a": ["1", "?"]}, index=["u", "v"]), None, r"Row 2 \(index 'v'\)"),
        (pd.DataFrame({"a": pd.to_datetime(["2020-01-01"])}), None, "dates"),
        (pd.DataFrame([[1.0, 2.0]], columns=["a", "a"]), None, "more than one column"),
        (pd.DataFrame({"a": [1.0]}), ["b"], "these data have some"),
        ({"a": [[1], [2]]}, None, "nested"),
        (grid(), None, "names="),
        (grid(), ["a"], "1 names, but the data have 3"),
        (grid(), "abc", "must be a list"),
        (np.zeros(3), ABC, "shape"),
        (42, None, "not int"),
    ],
)
def test_bad_data_is_named(data, names, message):
    with pytest.raises(DataError, match=message):
        read_rows(data, ["a"], names=names)


def test_columns_of_a_mapping_must_line_up():
    with pytest.raises(DataError, match="'b' has 1 values"):
        read_rows({"a": [1, 2], "b": [1]}, ["a", "b"])
    with pytest.raises(DataError, match="index of column 'b'"):
        read_rows({"a": pd.Series([1, 2]), "b": pd.Series([1, 2], [1, 0])}, ["a", "b"])


def test_numeric_columns():
    frame = pd.DataFrame({"a": [1], "s": ["x"], 3: [0.5], "t": pd.to_datetime(["2020-01-01"])})
    assert numeric_columns(frame) == ["a", "3"]
    assert numeric_columns(grid(), ABC) == ABC
    assert numeric_columns({"a": [1, None], "s": ["x", "y"]}) == ["a"]


@pytest.mark.parametrize("option", [{"decimal": ";"}, {"delimiter": "ab"}, {"encoding": "hex"}])
def test_bad_options(option):
    with pytest.raises(DataError, match=next(iter(option))):
        ReadOptions(**option)
