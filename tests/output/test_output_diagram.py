"""What a diagram shows, and the files it is saved as."""

import itertools
import re
import sys
import xml.etree.ElementTree as ET

import numpy as np
import pandas as pd
import pytest
from diagram_geometry import arrows, faults, groups, nodes, texts, titles
from diagram_models import MODELS, rows_of, table

from pacm.errors import PacmError
from pacm.report.diagram import draw

SMALL = [
    ("f", "=~", "a", 0.8),
    ("f", "=~", "b", -0.001),
    ("f", "~", "x", -0.456),
    ("a", "~~", "b", 0.1),
    ("a", "~~", "a", 0.36),
    ("a", "~1", "", 3.0),
    ("a", "|", "t1", 0.2),
    ("a", "~*~", "a", 1.0),
    ("ab", ":=", "p*q", 0.5),
]
HOSTILE = [
    "<script>alert(1)</script>",
    'a"b',
    "it's",
    "end\\",
    "\\N",
    "R&amp;D",
    "]]>",
    "x\0\x1b\ny",
]


def blocks(constructs, size):
    return [(f"F{i}", "=~", f"x{i}_{j}") for i in range(constructs) for j in range(size)]


def all_pairs(prefix, count, op):
    return [
        (f"{prefix}{b}", op, f"{prefix}{a}") for a, b in itertools.combinations(range(count), 2)
    ]


def test_shapes_arrows_and_estimates():
    svg = draw(table(SMALL)).svg
    assert {name: oval for name, (_, _, oval) in nodes(svg).items()} == {
        "f": True,
        "a": False,
        "b": False,
        "x": False,
    }
    assert titles(svg, "loading", "path") == ["f → a 0.80", "f → b 0.00", "x → f −0.46"]
    assert sorted(texts(svg)) == ["0.00", "0.10", "0.80", "a", "b", "f", "x", "−0.46"]
    (covariance,) = groups(svg, "covariance")
    assert len(covariance.findall("{*}polygon")) == 2
    assert "C" in covariance.find("{*}path").get("d")


def test_options():
    svg = draw(table(SMALL), standardized=False, digits=3, variances=True).svg
    assert titles(svg, "path", "variance") == ["x → f −0.912", "a ↔ a 0.720"]


def test_only_a_fixed_zero_is_left_out():
    estimates = table([("y", "~", "a", 0.0), ("y", "~", "b", 0.0), ("y", "~", "c", 1.0)])
    svg = draw(estimates.assign(se=[0, 0.1, 0])).svg
    assert titles(svg, "path") == ["b → y 0.00", "c → y 1.00"]


def test_an_undefined_estimate_keeps_its_arrow():
    svg = draw(table([("y", "~", "x")]).assign(std_all=np.nan, se=np.nan)).svg
    assert titles(svg, "path") == ["x → y"]
    assert sorted(texts(svg)) == ["x", "y"]


@pytest.mark.parametrize("order", [1, -1])
def test_pls_shows_either_the_weight_or_the_loading(order):
    rows = [
        ("A", "=~", "a", 0.9),
        ("B", "=~", "b", 0.8),
        ("A", "<~", "a", 0.4),
        ("B", "<~", "b", 0.3),
    ]
    svg = draw(table(rows[::order]), formative=["B"]).svg
    assert sorted(titles(svg, "loading", "weight")) == ["A → a 0.90", "b → B 0.30"]


def test_a_product_is_latent_if_a_factor_of_it_is():
    placed = nodes(draw(table(rows_of("f =~ a + b; y ~ f:x + x:z"))).svg)
    assert placed["f:x"][2]
    assert not placed["x:z"][2]


def test_collapse_rule():
    assert len(nodes(draw(table(blocks(6, 10))).svg)) == 66
    large = table([*blocks(6, 10), ("G", "=~", "one")])
    assert len(nodes(draw(large, collapse=False).svg)) == 68
    svg = draw(large).svg
    assert len(nodes(svg)) == 7
    assert texts(svg).count("10 indicators") == 6
    assert "1 indicator" in texts(svg)


def test_collapsing_keeps_higher_order_loadings_and_indicators_with_paths():
    svg = draw(table(rows_of(MODELS["second_order"] + "; x1 ~ age")), collapse=True).svg
    assert set(nodes(svg)) == {"g", "visual", "textual", "speed", "x1", "age"}
    assert len(arrows(svg)) == 5


def test_a_hundred_thousand_indicators():
    chain = [(f"F{i + 1}", "~", f"F{i}") for i in range(199)]
    svg = draw(table(blocks(200, 500) + chain)).svg
    assert texts(svg).count("500 indicators") == 200
    assert len(arrows(svg)) == 199
    width, height = (int(ET.fromstring(svg).get(key)) for key in ("width", "height"))
    assert width < 3 * height


def test_a_web_of_covariances_becomes_a_note():
    diagram = draw(table(blocks(50, 3) + [(*row, 0.25) for row in all_pairs("F", 50, "~~")]))
    note = "Not drawn: 1,225 covariances among 50 constructs (0.25 to 0.25)."
    assert not arrows(diagram.svg)
    assert note in texts(diagram.svg)
    assert note in diagram.dot
    assert len(arrows(draw(table(blocks(6, 1) + all_pairs("F", 6, "~~"))).svg)) == 21


def test_covariances_of_many_predictors_are_drawn_only_on_request():
    estimates = table(all_pairs("x", 5, "~~"))
    assert "10 covariances among 5 observed predictors" in draw(estimates).svg
    assert len(arrows(draw(estimates, collapse=False).svg)) == 10


def test_the_largest_of_too_many_paths_are_kept():
    dot = draw(table([("y", "~", f"x{i}", i / 1000) for i in range(1, 501)])).dot
    assert dot.count("->") == 400
    assert '"x101"' in dot
    assert '"x100"' not in dot
    assert "the smallest 100 of 500 paths (0.00 to 0.10)" in dot


def test_names_stay_text_in_svg():
    svg = draw(table([("<b>", "=~", name) for name in HOSTILE])).svg
    tags = {element.tag.partition("}")[2] for element in ET.fromstring(svg).iter()}
    assert tags == {"svg", "g", "title", "rect", "ellipse", "path", "polygon", "text"}
    assert {"<b>", *HOSTILE[:-1], r"x\x00\x1b\ny"} <= set(texts(svg))


def test_names_stay_text_in_dot():
    dot = draw(table([("f", "=~", name) for name in HOSTILE])).dot
    labels = re.findall(r'^  n\d+ \[label="((?:[^"\\\n]|\\["\\])*)", shape=box\];$', dot, re.M)
    read = [re.sub(r"\\(.)", r"\1", label).replace("&amp;", "&") for label in labels]
    assert read == [*HOSTILE[:-1], r"x\x00\x1b\ny"]


def test_a_long_name_is_wrapped_and_kept_whole_as_a_tooltip():
    name = "word_" * 60
    svg = draw(table([("y", "~", name)])).svg
    assert nodes(svg)[name][1][0] < 100
    assert any(text.endswith("…") for text in texts(svg))


def test_tables_without_arrows():
    assert not nodes(draw(table([])).svg)
    svg = draw(table(rows_of("a ~~ a; b ~~ b"))).svg
    assert set(nodes(svg)) == {"a", "b"}
    assert not faults(svg)


def test_bad_input():
    estimates = table(SMALL)
    with pytest.raises(PacmError, match="one group"):
        draw(pd.concat([estimates, estimates.assign(group=2)]))
    with pytest.raises(PacmError, match="std_all"):
        draw(estimates.drop(columns="std_all"))
    with pytest.raises(PacmError, match="digits"):
        draw(estimates, digits=-1)


def test_text_formats_need_no_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "vl_convert", None)
    diagram = draw(table(SMALL))
    for name, text in {
        "a.SVG": diagram._repr_svg_(),
        "a.dot": diagram.dot,
        "a.gv": diagram.dot,
    }.items():
        diagram.save(tmp_path / name)
        assert (tmp_path / name).read_text(encoding="utf-8") == text
    with pytest.raises(PacmError, match=r"pacm\[diagram\]"):
        diagram.save(tmp_path / "a.png")
    with pytest.raises(PacmError, match=r"\.svg, \.png"):
        diagram.save(tmp_path / "a.jpg")


def test_png_and_pdf_show_text(tmp_path):
    pytest.importorskip("vl_convert")
    # The shapes are the same, so only rendered text can make the images differ.
    for name in ("a", "b"):
        draw(table([("y", "~", name)])).save(tmp_path / f"{name}.png")
    first, second = ((tmp_path / f"{name}.png").read_bytes() for name in "ab")
    assert first.startswith(b"\x89PNG")
    assert first[:24] == second[:24]
    assert first != second
    draw(table(SMALL)).save(tmp_path / "a.pdf")
    pdf = (tmp_path / "a.pdf").read_bytes()
    assert pdf.startswith(b"%PDF")
    assert b"/FontFile" in pdf
