"""Tables keep their numbers, and their text stays text."""

import csv
import io
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

from pacm.errors import PacmError
from pacm.report.export import export_tables, format_table

FORMULAS = ["=~", "=1+1", "+a", "-a", "@SUM(A1)", "\t=a", "\r=a", "  =a"]
TABLE = pd.DataFrame({"op": ["=~", "~"], "std_all": [0.1 + 0.2, -1 / 3], "p": [np.nan, -1e-300]})


def read_csv(table):
    return list(csv.reader(io.StringIO(format_table(table, "csv"), newline="")))


def test_csv_keeps_numbers_whole():
    assert read_csv(TABLE) == [
        ["op", "std_all", "p"],
        ["'=~", "0.30000000000000004", ""],
        ["~", "-0.3333333333333333", "-1e-300"],
    ]


@pytest.mark.parametrize("text", FORMULAS)
def test_csv_neutralises_cells_headers_and_index(text):
    table = pd.DataFrame({text: [text]}, index=pd.Index([text], name=text))
    assert read_csv(table) == [["'" + text] * 2] * 2


def test_column_types():
    table = pd.DataFrame(
        {
            "mixed": [-1, "-x"],
            "nullable": pd.array([-2, None], dtype="Int64"),
            "category": pd.Categorical(["=a", None]),
            "flag": [True, False],
            "text": ['a,"b"\nc', "nul\0"],
        }
    )
    assert read_csv(table)[1:] == [
        ["-1", "-2", "'=a", "True", 'a,"b"\nc'],
        ["'-x", "", "", "False", r"nul\x00"],
    ]


@pytest.mark.parametrize(
    ("index", "rows"),
    [
        (pd.Index([0]), [["x"], ["5"]]),
        (pd.Index([7]), [["", "x"], ["7", "5"]]),
        (pd.RangeIndex(1, name="x"), [["x", "x"], ["0", "5"]]),
        (
            pd.MultiIndex.from_tuples([("g", "v")], names=["a", "b"]),
            [["a", "b", "x"], ["g", "v", "5"]],
        ),
    ],
)
def test_an_index_is_kept_unless_it_is_the_default(index, rows):
    assert read_csv(pd.DataFrame({"x": [5]}, index=index)) == rows


def test_tsv_marks_its_encoding_only_when_that_matters(tmp_path):
    path = tmp_path / "a.tsv"
    export_tables({"t": pd.DataFrame({"a": ["x"], "b": [1]})}, path)
    assert path.read_bytes() == b"a\tb\r\nx\t1\r\n"
    export_tables({"t": pd.DataFrame({"ξ": [1]})}, path)
    assert path.read_bytes() == "\ufeffξ\r\n1\r\n".encode()


def test_markdown():
    assert format_table(TABLE, "markdown").splitlines() == [
        "| op  | std_all |     p |",
        "| --- | ------: | ----: |",
        r"| =\~ |   0.300 |       |",
        r"| \~  |  -0.333 | 0.000 |",
    ]
    text = format_table(pd.DataFrame({"<b>": ["a|b\n*c* _d_ [e](f) `g` \\ &lt; $"]}), "markdown")
    assert "&lt;b&gt;" in text
    assert r"| a\|b \*c\* \_d\_ \[e\](f) \`g\` \\ &amp;lt; \$ |" in text


def test_latex():
    assert format_table(TABLE, "latex", digits=2).splitlines() == [
        r"\begin{tabular}{lrr}",
        r"\toprule",
        r"op                 & std\_all &    p \\",
        r"\midrule",
        r"=\textasciitilde{} &     0.30 &      \\",
        r"\textasciitilde{}  &  $-$0.33 & 0.00 \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]
    text = format_table(pd.DataFrame({"a": ["[1]\\input{x}\n\n&%$#^<"]}), "latex")
    assert r"{[}1{]}\textbackslash{}input\{x\} \&\%\$\#\textasciicircum{}\textless{} \\" in text


@pytest.mark.parametrize(
    ("name", "kind", "title"),
    [("a.md", "markdown", "## R&amp;D\n"), ("a.TEX", "latex", r"\caption{R\&D}")],
)
def test_several_tables_in_one_document(tmp_path, name, kind, title):
    export_tables({"R&D": TABLE, "again": TABLE, "empty": pd.DataFrame()}, tmp_path / name)
    text = (tmp_path / name).read_text(encoding="utf-8")
    assert title in text
    assert text.count(format_table(TABLE, kind)) == 2


def test_excel_keeps_numbers_whole(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    export_tables({"t": TABLE.assign(z=[np.inf, 2.0])}, tmp_path / "a.xlsx")
    assert list(openpyxl.load_workbook(tmp_path / "a.xlsx")["t"].values) == [
        ("op", "std_all", "p", "z"),
        ("=~", 0.1 + 0.2, None, "inf"),
        ("~", -1 / 3, -1e-300, 2),
    ]


def test_excel_has_no_formulas(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    path = tmp_path / "a.xlsx"
    export_tables({"t": pd.DataFrame({"=head": [*FORMULAS, "#N/A", "bell\a"]})}, path)
    with zipfile.ZipFile(path) as archive:
        assert b"<f>" not in archive.read("xl/worksheets/sheet1.xml")
    cells = openpyxl.load_workbook(path)["t"]["A"]
    assert {cell.data_type for cell in cells} == {"s"}
    assert [cell.value for cell in cells[:3]] == ["=head", "=~", "=1+1"]


def test_sheet_names_are_made_legal(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    names = ["a/b", "A:B", "", "x" * 40, "x" * 41, "History"]
    export_tables(dict.fromkeys(names, TABLE), tmp_path / "a.xlsx")
    expected = ["a_b", "A_B 2", "table", "x" * 31, "x" * 29 + " 2", "History 2"]
    assert openpyxl.load_workbook(tmp_path / "a.xlsx").sheetnames == expected


def test_refusals_write_nothing(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    for tables, name, message in [
        ({"a": TABLE, "b": TABLE}, "a.csv", "one table"),
        ({"a": TABLE}, "a.doc", r"\.csv, \.tsv"),
        ({"a": TABLE}, "a.xlsx", r"pacm\[excel\]"),
        ({}, "a.md", "no tables"),
    ]:
        with pytest.raises(PacmError, match=message):
            export_tables(tables, tmp_path / name)
    assert not list(tmp_path.iterdir())
    with pytest.raises(PacmError, match="html"):
        format_table(TABLE, "html")
