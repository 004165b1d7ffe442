"""A saved or pickled fit gives what the original gives."""

import json
import pickle
from functools import cache

import pandas as pd
import pytest
from fit_cases import CASES, fitted, fresh, rows

import pacm
from pacm.report.diagram import Diagram

pytestmark = pytest.mark.filterwarnings("ignore::pacm.PacmWarning")

NEW_ROWS = rows().iloc[::12].assign(x1=lambda data: data["x1"] + 0.5)
RESULTS = {
    "facts": lambda fit: repr((fit, fit.stage2, fit.groups, fit.iterations, fit.warnings)),
    "estimates": lambda fit: fit.estimates,
    "standardized": lambda fit: fit.standardized(),
    "measures": lambda fit: pd.Series(fit.measures),
    "r2": lambda fit: fit.r2,
    "vcov": lambda fit: fit.vcov,
    "effects": lambda fit: fit.effects(),
    "reliability": lambda fit: fit.reliability(),
    "htmt": lambda fit: fit.htmt(),
    "implied": lambda fit: fit.implied(),
    "residuals": lambda fit: fit.residuals(),
    "modification_indices": lambda fit: fit.modification_indices(),
    "wald": lambda fit: pd.Series(fit.wald("a == b")),
    "draws": lambda fit: fit.draws(),
    "scores": lambda fit: fit.scores(NEW_ROWS),
    "predict": lambda fit: fit.predict(NEW_ROWS),
    "summary": lambda fit: str(fit.summary()),
}


@pytest.fixture(autouse=True)
def diagrams_without_layout(monkeypatch):
    """Layout is slow, and DOT has the same variables and estimates."""
    monkeypatch.setattr(Diagram, "svg", Diagram.dot)
    monkeypatch.setattr(Diagram, "width", 0)


def results(fit):
    """Every result, or the error that says why this fit has none."""
    found = {}
    for name, compute in RESULTS.items():
        try:
            found[name] = compute(fit)
        except pacm.PacmError as error:
            found[name] = error
    return found


@cache
def original(case):
    return results(fitted(case))


def assert_same_results(copy, case):
    for name, found in results(copy).items():
        expected = original(case)[name]
        if isinstance(expected, pd.DataFrame | pd.Series):
            assert not isinstance(found, Exception), f"{name}: {found}"
            frames = pd.DataFrame(found), pd.DataFrame(expected)
            pd.testing.assert_frame_equal(*frames, rtol=1e-7, atol=1e-9, obj=name)
        else:
            assert str(found) == str(expected), name


@pytest.mark.parametrize("case", CASES)
def test_only_what_a_method_lacks_is_refused(case):
    fit, lacking = fitted(case), set()
    if "bootstrap" not in case:
        lacking |= {"draws"}
    if "groups" in case or case == "pls":
        lacking |= {"wald"}
    if fit.method in ("pls", "plsc", "2sls", "3sls"):
        lacking |= {"modification_indices"}
    if fit.method == "pls":
        lacking |= {"vcov"}
    if fit.method in ("2sls", "3sls", "wlsmv"):
        lacking |= {"scores"}
    if case == "ordered":
        lacking |= {"predict"}
    refused = {name for name, found in original(case).items() if isinstance(found, Exception)}
    assert refused <= lacking


@pytest.mark.parametrize("case", CASES)
def test_a_loaded_fit_gives_every_result(case, tmp_path):
    # A fresh fit, so that nothing is saved merely because it had been asked for.
    fresh(case).save(tmp_path / "fit.json")
    loaded = pacm.load(tmp_path / "fit.json")
    assert_same_results(loaded, case)
    loaded.report(tmp_path / "loaded.html")
    assert "needs the rows" not in (tmp_path / "loaded.html").read_text("utf-8")


@pytest.mark.parametrize("case", CASES)
def test_an_unpickled_fit_gives_every_result(case):
    assert_same_results(pickle.loads(pickle.dumps(fresh(case))), case)


@pytest.mark.parametrize("case", ["ml", "fiml"])
def test_copies_write_the_same_report_and_can_be_saved_again(case, tmp_path):
    path = tmp_path / "fit.json"
    fresh(case).save(path)
    pacm.load(path).save(path)
    pages = []
    for fit in (fitted(case), pacm.load(path), pickle.loads(pickle.dumps(pacm.load(path)))):
        fit.report(tmp_path / "page.html")
        pages.append((tmp_path / "page.html").read_bytes())
    assert pages[0] == pages[1] == pages[2]


@pytest.fixture
def saved(tmp_path):
    fitted("ml").save(tmp_path / "fit.json")
    return tmp_path / "fit.json"


def test_the_file_is_strict_json_with_a_version(saved):
    document = json.loads(saved.read_text(), parse_constant=pytest.fail)
    assert (document["format"], document["version"]) == ("pacm-fit", 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace('"version": 1', '"version": 2'), "newer pacm.*Upgrade"),
        (lambda text: text.replace('"version": 1', '"version": "x"'), "damaged"),
        (lambda text: text[: len(text) // 2], "damaged.*not valid JSON"),
        (lambda text: "", "not valid JSON"),
        (lambda text: text.replace("x1 + x2", "x2 + x1"), "damaged.*checksum"),
        (lambda text: text.replace('"converged": true', '"converged": false'), "checksum"),
        (lambda text: text.replace('"fit":', '"other":'), "damaged"),
        (lambda text: '{"estimates": []}', "not a fit saved by pacm"),
        (lambda text: "[]", "not a fit saved by pacm"),
    ],
)
def test_a_newer_or_damaged_file_is_refused(saved, change, message):
    saved.write_text(change(saved.read_text()))
    with pytest.raises(pacm.DataError, match=message) as caught:
        pacm.load(saved)
    assert saved.name in str(caught.value)


def test_a_file_that_an_editor_only_reformatted_still_loads(saved):
    text = json.dumps(json.loads(saved.read_text()), indent=2).replace("\n", "\r\n")
    saved.write_bytes(text.encode("utf-8-sig"))
    assert pacm.load(saved).measures == fitted("ml").measures


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(pacm.DataError, match=r"Cannot read .*absent\.json"):
        pacm.load(tmp_path / "absent.json")
