"""The command line."""

import inspect
import io
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from fit_cases import BLOCKS, ITEMS, PLAIN, fitted, quiet_fit, rows

import pacm
from pacm.cli import main
from pacm.cli.parser import OPTIONS

UNIDENTIFIED = "'x1 ~ x2; x2 ~ x1; x1 ~~ x2'"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.txt").write_text(PLAIN)
    rows().to_csv("data.csv", index=False)


@pytest.fixture
def run(capsys):
    def call(line):
        code = main(shlex.split(line))
        return (code, *capsys.readouterr())

    return call


@pytest.fixture
def document(run):
    def call(line, expected=0):
        code, out, err = run(f"{line} --json")
        assert (code, err) == (expected, "")
        return json.loads(out, parse_constant=pytest.fail)

    return call


def assert_estimates(found, fit):
    assert [row["est"] for row in found["estimates"]] == pytest.approx(list(fit.estimates["est"]))


def test_every_option_of_fit_has_a_flag():
    parameters = set(inspect.signature(pacm.fit).parameters)
    assert parameters - set(OPTIONS) == {"model", "data", "executor"}
    assert set(OPTIONS) <= parameters


def test_the_summary_is_printed_for_a_file_or_for_text(run):
    expected = (0, f"{quiet_fit(PLAIN, rows(), method='ml').summary()}\n", "")
    assert run("fit model.txt --method ML data.csv") == expected
    assert run(f"fit '{PLAIN}' data.csv --method ml") == expected


def test_json_is_strict_and_complete(document):
    found, fit = document("fit model.txt data.csv --method pls --tables htmt,draws"), fitted("pls")
    assert_estimates(found, fit)
    assert found["estimates"][0]["se"] is None
    assert found["measures"] == pytest.approx(fit.measures)
    assert found["r2"] == pytest.approx(fit.r2.to_dict())
    assert (found["n"], found["method"], found["converged"]) == (301, "pls", True)
    assert found["htmt"][1]["variable"] == "textual"
    assert found["draws"] is None
    assert "--bootstrap" in found["warnings"][0]


def test_groups(document):
    found = document("fit model.txt data.csv --method ml --group sex --group-equal loadings")
    assert_estimates(found, fitted("ml groups"))
    assert found["groups"] == [1, 2]
    assert found["r2"]["2"]["speed"] == pytest.approx(fitted("ml groups").r2[2, "speed"])


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--std-lv --no-fixed-x --level .9", {"std_lv": True, "fixed_x": False, "level": 0.9}),
        ("--ordered a,b --ordered '\"c,d\"'", {"ordered": ["a", "b", "c,d"]}),
        ("--all-ordered --no-progress", {"ordered": True, "progress": False}),
        ("--na-values -99,-98 --na-values n/a", {"na_values": ["-99", "-98", "n/a"]}),
        ("--na-values a=-1,9 --na-values b=0", {"na_values": {"a": ["-1", "9"], "b": ["0"]}}),
        ("--instruments y=a,b --instruments z=c", {"instruments": {"y": ["a", "b"], "z": ["c"]}}),
        ("--group-partial 'f =~ b, a ~ 1'", {"group_partial": ["f =~ b", "a ~ 1"]}),
        ("--decimal , --delimiter ';'", {"decimal": ",", "delimiter": ";"}),
    ],
)
def test_flags_become_options(flags, options, run, monkeypatch):
    calls, fit = [], fitted("ml")
    monkeypatch.setattr(pacm, "fit", lambda model, **given: calls.append(given) or fit)
    assert run(f"fit model.txt data.csv {flags}")[0] == 0
    assert calls == [{"method": "wpacm", "data": Path("data.csv")} | options]


def test_matrices(document):
    data = rows()
    data[ITEMS].cov().to_csv("n=301.csv")
    assert_estimates(document("fit model.txt --cov n=301.csv --n 301"), quiet_fit(PLAIN, data))
    flags = ""
    for school, part in data.groupby("school", sort=False):
        part[ITEMS].cov().to_csv(f"{school}.csv")
        means = ",".join(map(str, part[ITEMS].mean()))
        flags += f" --cov {school}={school}.csv --n {len(part)} --mean {means}"
    found = document(f"fit model.txt --method gls {flags}")
    assert found["groups"] == ["Pasteur", "Grant-White"]
    assert_estimates(found, quiet_fit(PLAIN, data, method="gls", group="school"))


def test_files_are_written(run):
    flags = "--report r.html --title T --diagram d.dot --collapse --export e.csv --tables r2"
    assert run(f"fit model.txt data.csv {flags} --save f.json")[::2] == (0, "")
    assert "<h1>T</h1>" in Path("r.html").read_text("utf-8")
    assert "3 indicators" in Path("d.dot").read_text("utf-8")
    assert Path("e.csv").read_text().startswith("variable,r2")
    assert pacm.load("f.json").n == 301


def test_one_failed_file_does_not_cost_the_others(run):
    code, out, err = run("fit model.txt data.csv --diagram d.svg --diagram-group x --report r.html")
    assert (code, "Loadings" in out, Path("r.html").exists()) == (2, True, True)
    assert "--diagram: There is no group 'x'" in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--report absent/r.html", "does not exist"),
        ("--report .", "is a folder"),
        (f"--report {'r' * 300}.html", "Cannot write"),
        ("--export ./data.csv", "which is an input"),
        ("--save model.txt", "which is an input"),
        ("--save a.json --report a.json", "the file of --save"),
        ("--diagram d.jpg", "End it in .svg"),
        ("--export t.doc", "End it in .csv"),
        ("--export t.csv --tables r2,htmt", "holds one table"),
        ("--export t.md --tables efects", "effects"),
        ("--tables r2", "needs --export"),
        ("--title T", "needs --report"),
    ],
    ids=lambda value: value[:30],
)
def test_outputs_are_checked_before_the_fit(flags, message, run, monkeypatch):
    monkeypatch.setattr(pacm, "fit", pytest.fail)
    code, out, err = run(f"fit model.txt data.csv {flags}")
    assert (code, out) == (2, "")
    assert message in err
    assert sorted(os.listdir()) == ["data.csv", "model.txt"]


def test_an_input_is_known_under_another_name(run):
    os.link("data.csv", "alias.csv")
    assert "which is an input" in run("fit model.txt --cov g=data.csv --export alias.csv")[2]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fitt", "no command 'fitt'"),
        ("fit", "required: MODEL"),
        ("fit model.txt", "Give either a DATA file"),
        ("fit model data.csv", "no file 'model'"),
        ("fit model.txt absent.csv", "no file 'absent.csv'"),
        ("fit data.csv model.txt", "data.csv, line 1"),
        ("fit 'f =~ x1 + x2 + x33' data.csv", "x33"),
        ("fit model.txt data.csv --std.lv", "did you mean --std-lv?"),
        ("fit model.txt data.csv --bootstrap many", "invalid int"),
        ("fit model.txt data.csv --method pls --std-lv", "--std-lv does not apply to --method pls"),
        ("fit model.txt data.csv --missing fiml", "--missing fiml is not supported"),
        ("fit model.txt data.csv --method ml,pls", "use pacm compare"),
        ("fit model.txt data.csv --n 5", "go with --cov"),
        ("fit model.txt --cov a --cov b --n 5", "one --n for each --cov"),
        ("fit model.txt --cov g=a --cov g=b", "same group name"),
        ("fit model.txt --cov a --mean 1,x", "--mean takes numbers"),
        ("fit model.txt data.csv --na-values 9 --na-values x1=8", "either as lists"),
        ("compare model.txt data.csv", "only one fit"),
        ("compare model.txt data.csv --method ml,pls --labels a", "2 distinct names"),
        ("compare model.txt data.csv --method ml,pls --growth", "pls: --growth does not apply"),
        ("compare a.json b.json", "Cannot read a.json"),
        ("compare a.json b.json --method ml", "--method does not apply"),
    ],
)
def test_bad_input_gets_a_message(line, message, run):
    code, out, err = run(line)
    assert (code, out) == (2, "")
    assert message in err


def test_a_model_that_is_not_identified(run, document):
    for method in ("ml", "2sls"):
        assert run(f"fit {UNIDENTIFIED} data.csv --method {method}")[0] == 3
    code, out, _ = run(f"identify {UNIDENTIFIED}")
    assert (code, "NOT identified" in out) == (3, True)
    assert document(f"identify {UNIDENTIFIED}", 3)["kind"] == "nonrecursive"
    found = document("identify model.txt --std-lv")
    assert (found["identified"], found["df"]) == (True, 24)
    assert found["equations"][0]["outcome"] == "textual"


def test_no_convergence_still_gives_results(run, document):
    line = "fit model.txt data.csv --method pls --max-iterations 1"
    code, out, _ = run(f"{line} --save f.json")
    assert (code, "NOT CONVERGED" in out, "Loadings" in out) == (4, True, True)
    assert document(line, 4)["converged"] is False
    assert run("compare f.json f.json")[0] == 4


def test_a_warning_is_given_once(run, document):
    rows("holes").to_csv("holes.csv", index=False)
    (warning,) = document("fit model.txt holes.csv --method ml")["warnings"]
    for line in (
        "fit model.txt holes.csv --method ml",
        "compare model.txt holes.csv --method ml,gls",
    ):
        _, out, err = run(line)
        assert (out + err).count(warning[:30]) == 1


def test_the_model_has_its_own_encoding(run):
    Path("old.txt").write_bytes("зрение =~ x1 + x2 + x3".encode("cp1251"))
    assert run("identify old.txt")[2].count("--model-encoding") == 1
    _, out, err = run("identify old.txt --model-encoding cp1251")
    assert ("зрение" in out, err) == (True, "")


def test_compare(run, document):
    Path("chain.txt").write_text(BLOCKS + "textual ~ visual; speed ~ textual")
    (test,) = document("compare model.txt chain.txt data.csv --method ml")["tests"]
    assert (test["restricted"], test["unrestricted"], test["df"]) == ("chain", "model", 1)
    for name in ("model", "chain"):
        run(f"fit {name}.txt data.csv --method ml --save {name}.fit")
    assert document("compare model.fit chain.fit")["tests"] == [pytest.approx(test)]
    mixed = document("compare model.fit chain.txt data.csv --method ml")
    assert mixed["tests"] == [pytest.approx(test)]
    assert list(document("compare model.txt data.csv --method ml,pls")["fits"]) == ["ml", "pls"]
    code, out, _ = run("compare model.fit chain.fit --labels free,tight")
    assert (code, "likelihood ratio" in out, "tight" in out) == (0, True, True)


def test_progress_shows_on_a_terminal_only(run, monkeypatch):
    line = "fit model.txt data.csv --bootstrap 10 --seed 1"
    assert run(line)[2] == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "bootstrap" in run(line)[2]


def test_a_terminal_without_unicode(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "ascii")
    monkeypatch.setattr(sys, "stdout", stream)
    assert main(["fit", "ξ =~ x1 + x2 + x3", "data.csv"]) == 0
    assert rb"\u03be =~ x2" in stream.buffer.getvalue()


def test_an_interruption(run, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(pacm, "fit", interrupt)
    assert run("fit model.txt data.csv") == (130, "", "pacm: stopped: interrupted.\n")


def test_help_and_version(run):
    assert run("--version") == (0, f"pacm {pacm.__version__}\n", "")
    for line in ("", "--help", "fit --help", "identify -h", "compare --help"):
        code, out, _ = run(line)
        assert (code, "examples:" in out, "exit codes:" in out) == (0, True, True)


def test_help_does_not_import_pandas():
    command = [sys.executable, "-X", "importtime", "-m", "pacm", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "pacm.cli.parser" in done.stderr
    assert "pandas" not in done.stderr


@pytest.mark.skipif(os.name == "nt", reason="Windows reports a closed pipe as another error")
def test_a_closed_pipe_is_quiet_and_the_files_are_written():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "pacm", "fit", "model.txt", "data.csv", "--save", "f.json"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")
    assert pacm.load("f.json").converged
