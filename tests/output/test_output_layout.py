"""The geometry of diagrams: nothing overlaps, and every arrow joins its own two nodes."""

import functools
import os
import random
import subprocess
import sys

import pytest
from diagram_geometry import arrows, faults, groups, nodes
from diagram_models import MODELS, random_rows, rows_of, table

from pacm.report.diagram import draw


@functools.cache
def drawn(name, variances=False):
    return draw(table(rows_of(MODELS[name])), variances=variances).svg


def assert_clean(svg):
    assert faults(svg) == []
    assert len(groups(svg, "estimate")) == len(arrows(svg))


@pytest.mark.parametrize("name", MODELS)
def test_known_models(name):
    assert_clean(drawn(name))
    assert len(arrows(drawn(name))) == sum(a != b for a, _, b in rows_of(MODELS[name]))


@pytest.mark.parametrize("name", ["democracy", "factors", "bifactor", "blau_duncan"])
def test_known_models_with_variances(name):
    svg = drawn(name, variances=True)
    assert_clean(svg)
    assert len(groups(svg, "variance")) == len(nodes(svg))


@pytest.mark.parametrize("seed", range(10))
def test_random_models(seed):
    assert_clean(draw(table(random_rows(seed), seed), variances=seed % 3 == 0).svg)


def test_a_network_that_needs_detours():
    rng = random.Random(0)
    rows = [(f"v{i}", "~", f"v{j}") for i in range(3, 50) for j in rng.sample(range(i), 3)]
    assert_clean(draw(table(rows)).svg)


def test_causes_stand_left_of_their_effects():
    x = {name: centre[0] for name, (centre, _, _) in nodes(drawn("blau_duncan")).items()}
    assert x["FEd"] == x["FOcc"] < x["Ed"] <= x["Job1"] <= x["Occ62"]


def test_a_general_factor_faces_the_specific_ones_across_the_indicators():
    placed = nodes(drawn("bifactor"))
    x, y = zip(*(placed[f"x{i}"][0] for i in range(1, 10)), strict=True)
    assert placed["g"][0][0] < min(x) == max(x) < placed["visual"][0][0]
    assert list(y) == sorted(y)


def test_the_checks_notice_a_fault():
    svg = draw(table([("f", "=~", "a"), ("f", "=~", "b")])).svg
    found = " ".join(faults(svg.replace('rx="42.0"', 'rx="200"')))
    assert all(word in found for word in ("overlaps", "enters", "misses", "off the page"))


def test_another_process_draws_the_same(tmp_path):
    table(rows_of(MODELS["mimic"])).to_pickle(tmp_path / "table.pkl")
    script = (
        "import pandas; from pacm.report.diagram import draw;"
        "draw(pandas.read_pickle('table.pkl')).save('other.svg')"
    )
    path = os.pathsep.join(map(os.path.abspath, sys.path))
    env = {**os.environ, "PYTHONHASHSEED": "1", "PYTHONPATH": path}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=env, check=True)
    assert (tmp_path / "other.svg").read_text(encoding="utf-8") == drawn("mimic")
