import gzip

import numpy as np
import pandas as pd
import pytest
from input_support import table, write
from numpy.testing import assert_array_equal

from pacm.data import delimited
from pacm.data.chunks import iter_rows
from pacm.data.options import ReadOptions
from pacm.data.rows import read_rows
from pacm.errors import DataError

NAN = np.nan
XY = ["x", "y"]
CLEAN = "g,x,y\nu,1.5,-2\nv,NA,1250.25\nu,3,4\n"
VALUES = [[1.5, -2], [NAN, 1250.25], [3, 4]]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")

SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": SEMICOLONS,
    "thousands": SEMICOLONS.replace("1250", "1.250"),
    "quoted commas": 'g,x,y\nu,"1,5",-2\nv,,"1 250,25"\nu,3,4',
    "sep line": "sep=;\r\n" + SEMICOLONS,
    "title": "Survey, wave 2\nRows,3\nx\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\nv", "\n,,\n  \n\nv") + ",,\n\x1a",
    "spaces and case": 'G , X , Y \n u , 1.5 , −2\n "v", . , 1250.25\nu,\xa03,4\n',
    "write.csv": '"","g","x","y"\n"1","u",1.5,-2\n"2","v",NA,1250.25\n"3","u",3,4\n',
    "write.table": '"g" "x" "y"\n"1" "u" 1.5 -2\n"2" "v" NA 1250.25\n"3" "u" 3 4\n',
    "aligned": "  g    x\t y\n  u  1.5   -2\n  v   NA 1250.25\n  u    3  4\n",
    "trailing commas": "g,x,y\nu,1.5,-2,\nv,#N/A,1250.25,\nu,3,4,\n",
    "free text": 'g,x,y,t\nu,1.5,-2,"a,\n""b"""\nv,,1250.25,5" disk\nu,3,4,\n',
    "fence": "```csv\n" + CLEAN + "```\n",
}


@pytest.fixture(params=["csv", "arrow"])
def engine(request, monkeypatch):
    if request.param == "arrow":
        pytest.importorskip("pyarrow")
        monkeypatch.setattr(delimited, "ARROW_CELLS", 1)


@pytest.mark.parametrize("how", SAVED)
def test_files_as_people_save_them(tmp_path, engine, how):
    path = write(tmp_path, SAVED[how])
    rows = read_rows(path, XY, group="g")
    assert_array_equal(table(rows), VALUES)
    assert (rows.group_labels, rows.group_codes.tolist(), rows.notes) == (["u", "v"], [0, 1, 0], [])
    chunks = list(iter_rows(path, None, group="g", chunk_cells=1))
    assert [name.lower() for name in chunks[0][0]] == XY
    assert_array_equal(np.vstack([table(rows) for _, rows in chunks]), VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("T\n\nx,y\n1,2\n\n3,abc\n", "Row 6, column 'y' of data.csv holds 'abc'"),
        ('x,y,t\n1,2,"a\nb"\n3,#DIV/0!,c\n', "Row 4, column 'y'"),
        ("x,y\ncm,kg\n1,2\n", "Row 2, column 'x'"),
        ("x,y\n1,2\n1_0,2\n", "'1_0'"),
        ("x,y\n1,2\n3,4,5\n", "Row 3 .* has 3 fields"),
        ("x,y,z\n1,2,3\n3,4\n", "Row 3 .* has 2 fields"),
        ('x,y,t\n1,2,"open\n3,4,b\n', "Row 2 .* quotation mark"),
        ("x\ty\n1,234\t2\n", "'1,234', whose decimal mark"),
        ("x;y\n1,5;2,5\n1.234;2\n", "Row 3, column 'x' .* decimal"),
        ("x,y,x\n1,2,3\n", "more than one column"),
        ("1,2\n3,4\n", "no row of column names"),
        ("x,y\n", "no rows of data"),
        ("x,z\n1,2\n", "No column named 'y'"),
        ("", "is empty"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_faults_are_named(tmp_path, engine, content, message):
    path = write(tmp_path, content)
    with pytest.raises(DataError, match=message):
        read_rows(path, XY)
    with pytest.raises(DataError, match=message):
        list(iter_rows(path, XY, chunk_cells=2))


def test_a_lone_column_of_decimal_commas_is_not_taken_for_row_names(tmp_path):
    path = write(tmp_path, "x\n3,5\n1,25\n")
    with pytest.raises(DataError, match="Row 2"):
        read_rows(path, ["x"])
    assert table(read_rows(path, ["x"], options=ReadOptions(delimiter=";"))).tolist() == [
        [3.5],
        [1.25],
    ]


def test_floats_round_trip(tmp_path, engine):
    rng = np.random.default_rng(1)
    values = rng.normal(size=(500, 2)) * 10.0 ** rng.integers(-300, 300, (500, 2))
    text = "x,y\n" + "".join(f"{x!r},{y!r}\n" for x, y in values.tolist())
    assert_array_equal(table(read_rows(write(tmp_path, text), XY)), values)


def test_a_row_is_kept_when_only_its_used_cells_are_empty(tmp_path, engine):
    rows = read_rows(write(tmp_path, "x,y,t\n1,TRUE,a\n,,b\n"), XY)
    assert_array_equal(table(rows), [[1, 1], [NAN, NAN]])


def test_options_settle_what_the_file_cannot(tmp_path):
    path = write(tmp_path, "x;y\n1.234;refused\n2;-99\n")
    missing = {"y": ["refused", -99]}
    rows = read_rows(path, XY, options=ReadOptions(missing))
    assert table(rows)[0, 0] == 1.234 and 'decimal=","' in rows.notes[0]
    rows = read_rows(path, XY, options=ReadOptions(missing, decimal=","))
    assert_array_equal(table(rows), [[1234, NAN], [2, NAN]])
    with pytest.raises(DataError, match="na_values names 'z'"):
        read_rows(path, XY, options=ReadOptions({"z": 1}))


def test_names_head_a_file_without_a_header(tmp_path):
    rows = read_rows(write(tmp_path, " 1 2 3\n 4 5 6\n", "d.dat"), XY, names=["y", "z", "x"])
    assert table(rows).tolist() == [[3, 1], [6, 4]]


@pytest.mark.parametrize(
    ("name", "page"), [("größe", "cp1252"), ("рост", "cp1251"), ("表示", "cp932")]
)
def test_the_models_names_reveal_the_code_page(tmp_path, name, page):
    path = write(tmp_path, f"{name},g\n1,{name}\n", encoding=page)
    rows = read_rows(path, [name], group="g")
    assert table(rows).tolist() == [[1]] and rows.group_labels == [name]


def test_a_guessed_code_page_is_reported(tmp_path, engine):
    path = write(tmp_path, "x,g\n1,да\n2,нет\n", encoding="cp1251")
    assert read_rows(path, ["x"]).notes == []
    rows = read_rows(path, ["x"], group="g")
    assert rows.group_codes.tolist() == [0, 1] and "encoding=" in rows.notes[0]
    rows = read_rows(path, ["x"], group="g", options=ReadOptions(encoding="cp1251"))
    assert rows.group_labels == ["да", "нет"]


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zip", "tar.gz"])
def test_compressed(tmp_path, suffix):
    path = tmp_path / f"data.csv.{suffix}"
    pd.DataFrame(VALUES, columns=XY).to_csv(path)
    assert_array_equal(table(read_rows(str(path), XY)), VALUES)


@pytest.mark.parametrize("name", ["d.csv.gz", "d.xlsx", "d.parquet", "d.sav", "d.dta"])
def test_damaged_files(tmp_path, name):
    needs = {"d.xlsx": "openpyxl", "d.parquet": "pyarrow", "d.sav": "pyreadstat"}
    pytest.importorskip(needs.get(name, "pandas"))
    with pytest.raises(DataError, match=f"Cannot read {name}"):
        read_rows(write(tmp_path, gzip.compress(CLEAN.encode(), mtime=0)[:-12], name), XY)


def test_excel(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Wave 1")
    cells = [["Survey"], [], ["g", "X", "y", "z"], [1, "1.5", -2, "#REF!"], []]
    for row in [*cells, [2, None, 1250.25, 1], [1, 3, 4]]:
        sheet.append(row)
    path = tmp_path / "book.xlsx"
    book.save(path)
    for choice in (None, 1, "wave 1"):
        rows = read_rows(path, XY, group="g", options=ReadOptions(sheet=choice))
        assert_array_equal(table(rows), VALUES)
        assert rows.group_labels == [1, 2]
    with pytest.raises(DataError, match=r"Row 4, column 'z' of book.xlsx holds '#REF!'"):
        read_rows(path, ["z"])
    with pytest.raises(DataError, match="'Wave 1'"):
        read_rows(path, XY, options=ReadOptions(sheet="other"))


def test_spss_declared_missing_values(tmp_path):
    path = tmp_path / "d.sav"
    frame = pd.DataFrame({"y": [-2, 1250.25, 4], "g": [2.0, 1, 2], "X": [1.5, 99, 3]})
    pytest.importorskip("pyreadstat").write_sav(
        frame, str(path), missing_ranges={"X": [99]}, variable_value_labels={"y": {4: "high"}}
    )
    rows = read_rows(path, XY, group="g")
    assert_array_equal(table(rows), VALUES)
    assert repr(rows.group_labels) == "[2, 1]"
    assert next(iter_rows(path, None))[0] == ["y", "g", "X"]


def test_stata_extended_missing_values(tmp_path):
    path = tmp_path / "d.dta"
    frame = pd.DataFrame({"x": [1.5, 77.0, 3], "y": [-2, 1250.25, 4]})
    frame.to_stata(path, write_index=False, value_labels={"y": {4: "high"}})
    dot_a = (0x7FE0010000000000).to_bytes(8, "little")
    path.write_bytes(path.read_bytes().replace(np.float64(77).tobytes(), dot_a))
    assert_array_equal(table(read_rows(path, XY)), VALUES)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_chunks_add_up_to_the_whole(tmp_path, engine, suffix):
    frame = pd.DataFrame(np.random.default_rng(2).normal(size=(90, 2)), columns=XY)
    frame["g"] = np.repeat([30, 10, 20], 30)
    frame["t"] = ["1"] * 9 + ["word"] * 81
    path = tmp_path / f"d.{suffix}"
    if suffix == "csv":
        frame.to_csv(path)
    else:
        pytest.importorskip("pyarrow")
        frame.set_index(np.arange(90) ** 2).to_parquet(path, row_group_size=40)
    chunks = list(iter_rows(path, None, group="g", chunk_cells=12))
    assert len(chunks) > 10 and all(names == XY for names, _ in chunks)
    assert_array_equal(np.vstack([table(rows) for _, rows in chunks]), frame[XY])
    codes = np.concatenate([rows.group_codes for _, rows in chunks])
    assert_array_equal(codes, np.repeat([0, 1, 2], 30))
    assert chunks[0][1].group_labels == [30] and chunks[-1][1].group_labels == [30, 10, 20]
    with pytest.raises(DataError, match=f"Row {11 if suffix == 'csv' else 10}, column 't'"):
        list(iter_rows(path, ["t"], chunk_cells=4))


def test_a_long_file_is_joined_from_its_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr("pacm.data.chunks.CHUNK_CELLS", 3)
    rows = read_rows(write(tmp_path, CLEAN), XY, group="g")
    assert_array_equal(table(rows), VALUES)
    assert rows.n == 3 and rows.group_codes.tolist() == [0, 1, 0]
