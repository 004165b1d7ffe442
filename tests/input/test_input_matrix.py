import contextlib
import random
import re
from itertools import product

import numpy as np
import pandas as pd
import pytest
from input_support import write
from numpy.testing import assert_allclose, assert_array_equal

from pacm.data.matrix import read_matrix
from pacm.data.options import ReadOptions
from pacm.errors import DataError, UnknownVariableError

NAN = np.nan
ABC = ["a", "b", "c"]
R = np.array([[1, 0.5, -0.3], [0.5, 1, 0.4], [-0.3, 0.4, 1]])
SD, MEAN = np.array([2, 0.5, 1.5]), [3.1, 4.2, -1]
S = R * np.outer(SD, SD)

LABELLED = {
    "full": ",a,b,c\na,1,.5,-.3\nb,.5,1,.4\nc,-.3,.4,1",
    "corner": "Variable,a,b,c\na,1,.5,-.3\nb,.5,1,.4\nc,-.3,.4,1",
    "no corner": '"a","b","c"\n"a",1,.5,-.3\n"b",.5,1,.4\n"c",-.3,.4,1',
    "header only": "a,b,c\n1,.5,-.3\n.5,1,.4\n-.3,.4,1",
    "side only": "a,1\nb,.5,1\nc,-.3,.4,1",
    "reordered": ",c,a,b\nb,.4,.5,1\nc,1,-.3,.4\na,-.3,1,.5",
    "labels right": "c,b,a,\n-.3,.5,1,a\n.4,1,.5,b\n1,.4,-.3,c",
    "remarks": ",a,b,c,Remarks\na,1,,,checked\nb,.5,1,,\nc,-.3,.4,1,reversed",
    "lower": ",a,b,c\na,1,,\nb,.5,1,\nc,-.3,.4,1",
    "upper": ",a,b,c\na,1,.5,-.3\nb,,1,.4\nc,,,1",
    "zeros": ",a,b,c\na,1,0,0\nb,.5,1,0\nc,-.3,.4,1",
    "no diagonal": ",a,b,c\na,,,\nb,.5,,\nc,-.3,.4,",
    "trimmed lower": ",a,b\nb,.5,\nc,-.3,.4",
    "trimmed upper": ",b,c\na,.5,-.3\nb,,.4",
    "one-sided hole": ",a,b,c\na,1,NA,-.3\nb,.5,1,.4\nc,,.4,1",
    "decimal commas": "sep=;\nTitle\n\n;a;b;c\na;1;;\nb;0,5;1;\nc;-0,3;0,4;1\n;;;",
    "spaces": "   a    b    c\na  1.0\nb  0.5  1.0\nc -0.3  0.4  1.0",
    "spaces upper": "Correlations of things\na 1 .5 -.3\nb 1 .4\nc 1",
    "spaces commas": "a 1,00\nb 0,50 1,00\nc -0,30 0,40 1,00",
    "spaces no diagonal": "a b c\na\nb .5\nc -.3 .4",
    "spaces upper no diagonal": "a b c\na .5 -.3\nb .4\nc",
    "aligned by tabs": "\t\ta\tb\tc\na\t\t1\nb\t.5\t1\nc\t\t-.3\t.4\t\t1",
    "article": "Table 2\nVariable 1 2 3\n1. a —\n2. b .50** —\n3. c −.30 * .40† —\n*p < .05",
    "article short": "Variable\t1\t2\n1. a\t\t\n2. b\t.50**\t\n3. c\t–.30\t.40",
    "number column": ",,(1),(2),(3)\n1,a,-,,\n2,b,.5,-,\n3,c,-.3,.4,-",
    "reliabilities": "1 2 3\n1 a (.81)\n2 b .5 (.9)\n3 c -.3 .4 (.77)",
    "markdown": "| |a|b|c|\n|---|---|---|---|\n| a | 1 |\n| b | .5 | 1 |\n| c | -.3 | .4 | 1 |",
    "sections": ",1,2,3\nTraits\n1. a,1\n2. b,.5,1\nOutcomes\n3. c,-.3,.4,1\nAll are significant",
}
UNLABELLED = [
    "1\n.5 1\n-.3 .4 1",
    ".5\n-.3 .4",
    "1 .5 -.3\n1 .4\n1",
    ".5,-.3\n.4",
    "1,\n.5,1,\n-.3,.4,1",
]
DESCRIBED = {
    "rows": ",a,b,c\na,1\nb,.5,1\nc,-.3,.4,1\nMean,3.1,4.2,-1\nS.D.,2,.5,1.5\nN,1200,1200,1200",
    "rows first": "a b c\nMEAN 3.1 4.2 -1\nSTDDEV 2 .5 1.5\nN 1200\na 1\nb .5 1\nc -.3 .4 1",
    "no header": "a 1\nb .5 1\nc -.3 .4 1\nM 3.1 4.2 -1\nSD 2 .5 1.5\nNote. N = 1,200.",
    "columns": (
        "Table 1 (N = 1200)\nVariable M SD 1 2\n1. a 3.1 2\n2. b 4.2 .5 .5\n3. c -1 1.5 -.3 .4"
    ),
    "columns last": "a b c M SD n\na 1 3.1 2 1200\nb .5 1 4.2 .5 1200\nc -.3 .4 1 -1 1.5 1200",
    "covariances": (
        ",M,SD,α,a,b,c\na,3.1,2,.8,4\nb,4.2,.5,.7,.5,.25\nc,-1,1.5,,-.9,.3,2.25\nN = 1200"
    ),
}


def gathered(matrix):
    keep = np.arange(len(matrix.cov)) if matrix.positions is None else matrix.positions
    return matrix.cov[np.ix_(keep, keep)]


@pytest.mark.parametrize("how", LABELLED)
def test_printed_matrices(tmp_path, how):
    path = write(tmp_path, LABELLED[how])
    assert_array_equal(read_matrix(path, ABC).cov, R)
    assert_array_equal(read_matrix(path, ["C", "b"]).cov, R[:0:-1, :0:-1])
    assert sorted(read_matrix(path, None).names) == ABC


@pytest.mark.parametrize("text", UNLABELLED)
def test_unlabelled_text(text):
    assert_array_equal(read_matrix(text, ABC, names=ABC).cov, R)


@pytest.mark.parametrize("how", DESCRIBED)
@pytest.mark.parametrize("variables", [ABC, None])
def test_means_deviations_and_size(tmp_path, how, variables):
    matrix = read_matrix(write(tmp_path, DESCRIBED[how], encoding="utf-16"), variables)
    assert_allclose(matrix.cov, S, rtol=1e-15)
    assert (matrix.names, matrix.mean.tolist(), matrix.n, matrix.notes) == (ABC, MEAN, 1200, [])


@pytest.mark.parametrize("names", [["X", "M", "Y"], ["M", "X", "N"], ["X", "Y", "SD"]])
@pytest.mark.parametrize("how", ["full", "side only", "header only", "spaces upper", "article"])
def test_a_variable_may_be_called_m(names, how):
    text = re.sub(r"\b[abc]\b", lambda m: names[ABC.index(m[0])], LABELLED[how])
    matrix = read_matrix(text, None)
    assert matrix.names == names and matrix.mean is None
    assert_array_equal(matrix.cov, R)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (
            "1. Job stress 1\n2. Net pay .5 1\n3. Age (years) -.3 .4 1",
            "Job stress|Net pay|Age (years)",
        ),
        ("Item 1  1\nItem 2  .5  1\nItem 3  -.3  .4  1", "Item 1|Item 2|Item 3"),
        ("Item 1,1\nItem 2,.5,1\nItem 3,-.3,.4,1", "Item 1|Item 2|Item 3"),
        ("x1 x2 x3\nx1 1\nx2 .5 1\nx3 -.3 .4 1", "x1|x2|x3"),
    ],
)
def test_labels_with_spaces_and_digits(text, names):
    matrix = read_matrix(text, None)
    assert matrix.names == names.split("|")
    assert_array_equal(matrix.cov, R)


def test_a_first_row_of_one_two_three_is_not_a_header():
    matrix = read_matrix("1 2 3\n2 9 1\n3 1 16", None, names=ABC)
    assert matrix.cov.tolist() == [[1, 2, 3], [2, 9, 1], [3, 1, 16]]


def test_full_matrices_are_borrowed():
    assert read_matrix(S, ABC, names=ABC).cov is S
    frame = pd.DataFrame(S, ABC, ABC)
    matrix = read_matrix(frame, ["c", "a"])
    assert np.shares_memory(matrix.cov, frame.to_numpy()) and matrix.positions.tolist() == [2, 0]


@pytest.mark.parametrize(
    "cov",
    [
        np.tril(R),
        np.triu(R, 1),
        np.where(np.tri(3, k=-1), R, NAN),
        np.ma.MaskedArray(np.tril(R) + np.triu(R * 9, 1), np.tri(3, k=-1).T),
        R.astype(">f8"),
        R.tolist(),
        [[1], [0.5, 1], [-0.3, 0.4, 1]],
        [[], [0.5], [-0.3, 0.4]],
        [[0.5, -0.3], [0.4]],
        [[1, None, None], ["0.5*", 1, None], [-0.3, 0.4, 1]],
        pd.DataFrame(R),
        pd.DataFrame(R, columns=ABC),
        pd.DataFrame(np.tril(R), ABC, ABC).iloc[[2, 0, 1]],
        pd.DataFrame(R, ABC, ABC).reset_index(),
        pd.DataFrame(np.vstack([R, np.ones(3)]), [*ABC, "SD"], ABC),
    ],
)
def test_matrices_in_memory(cov):
    before = repr(cov)
    assert_array_equal(gathered(read_matrix(cov, ABC, names=ABC)), R)
    assert repr(cov) == before


def test_a_hole_stays_missing():
    text = "a 1\nb .5 1\nc 9 .4 1"
    matrix = read_matrix(text, ABC, options=ReadOptions(na_values=9))
    assert_array_equal(matrix.cov, np.where(R < 0, NAN, R))


def test_excel(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    rows = [["Table 1, N = 88"], [], [None, "Variable", "SD", 1, 2, 3], [None, "1. a", 2, "—"]]
    for row in [*rows, [None, "2. b", 0.5, ".50**", "—"], [None, "3. c", 1.5, -0.3, 0.4, "—"]]:
        book.active.append(row)
    book.save(tmp_path / "m.xlsx")
    matrix = read_matrix(tmp_path / "m.xlsx", ABC)
    assert_allclose(matrix.cov, S, rtol=1e-15)
    assert matrix.n == 88


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",a,b\na,1,.5\nb,.4,1", "not symmetric: row 'a', column 'b' holds 0.5"),
        ("a 1\nb 1.2 1", "row 'b', column 'a' holds 1.2"),
        ("a,1\nb,.5,0", "variance of 'b'.* is 0"),
        (",a,b\na,2,.5\nb,.5,", "variance of 'b'.* is missing"),
        ("a,1\nb,inf,1", "infinite"),
        (",a,b\na,1,\nb,O.5,1", r"Row 3 \('b'\), column 'a' .* 'O.5'"),
        ("a 1\nb .5 1\nc .3 1\nd .1 .2 .3 1", r"Row 3 \('c'\) .* 2 values where 3"),
        (",a,b\na,1,.5\na,.5,1", "'a' twice"),
        (",a,x\na,1,.5\nb,.5,1", "'x'"),
        ("a .8\nb .5 .9\nSD 2 3", "neither 1 nor the square"),
        ("a 1\nb .5 1\nSD 2 0", "standard deviation of 'b' is 0"),
        ("Covariances\na .9\nb .2 .8", "may be a title"),
        ("a,b\n1,2\n3,4\n5,6\n7,8", "raw data"),
        ("1\n.5 1", "no variable names"),
        ("just\nwords", "no matrix"),
        ("\n", "no matrix"),
    ],
)
def test_faults_are_named(text, message):
    with pytest.raises(DataError, match=message):
        read_matrix(text, None)


def test_only_the_variables_in_use_are_checked():
    assert read_matrix("a 1\nb .5 1\nc 7 .4 0", ["b", "a"]).cov.tolist() == [[1, 0.5], [0.5, 1]]
    with pytest.raises(UnknownVariableError) as caught:
        read_matrix(R, ["a", "d"], names=ABC)
    assert (caught.value.missing, caught.value.available) == (["d"], ABC)


PIECES = [*',;|\t \n\n"*-—.()019\0²٣', "", "", "NA", "SD", "M", "N", "a", "1e999", "1. ", "N = 5"]


def damaged(rng):
    text = rng.choice([*LABELLED.values(), *UNLABELLED, *DESCRIBED.values()])
    for _ in range(rng.randint(1, 5)):
        at = rng.randrange(len(text) + 1)
        if rng.random() < 0.2:
            lines = text.split("\n")
            lines.insert(rng.randrange(len(lines)), rng.choice(lines))
            del lines[rng.randrange(len(lines))]
            text = "\n".join(lines)
        else:
            text = text[:at] + rng.choice(PIECES) + text[at + rng.choice([0, 0, 1, 2, 9]) :]
    if rng.random() < 0.2:
        return [[number_or_text(cell) for cell in line.split(",")] for line in text.split("\n")]
    return text + "\n"


def number_or_text(cell):
    try:
        return float(cell)
    except ValueError:
        return cell or None


def check_damaged(seed):
    rng = random.Random(seed)
    with contextlib.suppress(DataError):
        matrix = read_matrix(damaged(rng), rng.choice([None, ABC]), names=rng.choice([None, ABC]))
        assert_array_equal(matrix.cov, matrix.cov.T)
        assert (matrix.cov.diagonal() > 0).all() and len(matrix.cov) == len(matrix.names)


@pytest.mark.filterwarnings("error")
def test_damaged_matrices_raise_only_data_errors():
    for seed in range(1000):
        check_damaged(seed)


@pytest.mark.parametrize("gap", [" ", ","])
@pytest.mark.parametrize("shape", ["full", "lower", "upper", "below", "above"])
@pytest.mark.parametrize(
    ("top", "side"),
    [(None, None), ("names", None), *product([None, "names", "numbers"], ["names", "numbers"])],
)
def test_every_layout_of_round_numbers(gap, shape, top, side):
    rng = np.random.default_rng(3)
    for p in (3, 3, 3, 4, 4, 6):
        names = [f"v{j}" for j in range(p)]
        truth = np.tril(rng.choice([0, 0, 0.5, -0.2], (p, p)), -1)
        truth += truth.T + np.eye(p)
        lines = []
        if top:
            heads = names if top == "names" else [str(j + 1) for j in range(p)]
            lines.append([""] * bool(side) + heads)
        for i, name in enumerate(names):
            start = {"upper": i, "above": i + 1}.get(shape, 0)
            stop = {"lower": i + 1, "below": i}.get(shape, p)
            label = {None: [], "names": [name], "numbers": [f"{i + 1}. {name}"]}[side]
            lines.append(label + [""] * start + [f"{x:g}" for x in truth[i, start:stop]])
        text = "\n".join(gap.join(line) for line in lines)
        assert_array_equal(read_matrix(text, names, names=names).cov, truth, err_msg=text)


def test_a_table_as_an_article_prints_it():
    matrix = read_matrix("""
Table 2 (N = 240)
Variable        M     SD    1       2      3
1. Anxiety      3.10  0.82  —
2. Job stress   2.75  0.91  .46**   —
3. Sleep        6.80  1.20  −.31**  −.12   —
Note. **p < .01.
""")
    assert (matrix.names, matrix.n) == (["Anxiety", "Job stress", "Sleep"], 240)
    assert_allclose(matrix.cov[2], [-0.31 * 0.82 * 1.2, -0.12 * 0.91 * 1.2, 1.44])
