"""The manual's code blocks and the examples run as they are printed."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pytestmark = pytest.mark.filterwarnings("ignore::pacm.PacmWarning")


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), namespace)
    assert "pacm" in namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https:)([^)#]+)[^)]*\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    ("script", "figures"),
    [
        ("demo", ["85.306", "0.828"]),
        ("lehmann_gupta", ["0.876", "0.662", "0.844", "x ~~ eta2"]),
        ("fox", ["block-recursive", "0.2804", "0.160", "2.81", "26.70"]),
        ("fornell_bookstein", ["0.56", "0.855", "0.102", "0.074"]),
    ],
)
def test_examples_print_their_tables(script, figures, capsys):
    # The estimators' own tests hold these figures to the papers', within the papers' rounding.
    runpy.run_path(str(ROOT / "examples" / f"{script}.py"))
    printed = capsys.readouterr().out
    assert [figure for figure in figures if figure not in printed] == []
