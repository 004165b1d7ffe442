"""Each construct of the model language, and lavaan's defaults."""

import math
import pickle

import numpy as np
import pytest

import pacm
from pacm import datasets

ROWS = datasets.holzinger_swineford()
PLAIN = "f =~ x1 + x2 + x3\ng =~ x4 + x5 + x6\ng ~ f"


def table(text):
    """Each parameter's fixed value, or "free"."""
    rows = pacm.Model(text).parameters.itertuples()
    return {f"{r.lhs} {r.op} {r.rhs}".strip(): "free" if r.free else r.value for r in rows}


def estimates(text, rows=ROWS, **options):
    found = pacm.fit(text, rows, **options).estimates
    keys = (found["lhs"] + " " + found["op"] + " " + found["rhs"]).str.strip()
    return dict(zip(keys, found["est"], strict=True))


def test_a_reflective_block_and_its_defaults():
    variances = {f"{name} ~~ {name}": "free" for name in "abf"}
    assert table("f =~ a + b") == {"f =~ a": 1, "f =~ b": "free"} | variances
    model = pacm.Model("f =~ a + b; y ~ f")
    assert (model.latent, model.observed) == (["f"], ["a", "b", "y"])


def test_a_lone_indicator_has_no_error():
    assert table("f =~ a") == {"f =~ a": 1, "a ~~ a": 0, "f ~~ f": "free"}


def test_default_covariances():
    found = table("f =~ a + b; g =~ c + d; m ~ f + x + z; y1 + y2 ~ m + g")
    covariances = {k: v for k, v in found.items() if "~~" in k and len(set(k.split())) == 3}
    assert set(covariances) == {"f ~~ g", "y1 ~~ y2", "x ~~ z"}
    assert [value == "free" for value in map(found.get, ["f ~~ g", "y1 ~~ y2"])] == [True, True]
    assert "free" not in (found["x ~~ z"], found["x ~~ x"])


def test_a_formative_block_is_mode_b():
    text = "c <~ x1 + x2 + x3; y =~ x4; y ~ c"
    found = estimates(text, method="pls")
    weights = np.array([found[f"c <~ x{i}"] for i in (1, 2, 3)])
    r = ROWS[["x1", "x2", "x3", "x4"]].corr().to_numpy()
    slopes = np.linalg.solve(r[:3, :3], r[:3, 3])
    np.testing.assert_allclose(weights, slopes / np.sqrt(slopes @ r[:3, 3]), atol=1e-7)


def test_several_outcomes_share_a_right_side():
    assert table("y1 + y2 ~ x + z").keys() == table("y1 ~ x + z; y2 ~ x; y2 ~ z").keys()


@pytest.mark.parametrize("method", ["ml", "ols"])
def test_an_intercept(method):
    slope, intercept = np.polyfit(ROWS["x2"], ROWS["x1"], 1)
    found = estimates("x1 ~ 1 + x2", method=method)
    assert (found["x1 ~ x2"], found["x1 ~1"]) == pytest.approx((slope, intercept), abs=1e-6)


def test_a_covariance_reads_the_same_either_way():
    assert len(table("a ~~ b; b ~~ a")) == 3
    assert estimates("x1 ~~ x2")["x1 ~~ x2"] == pytest.approx(ROWS["x1"].cov(ROWS["x2"]))


def test_a_threshold():
    rows = ROWS.assign(**{name: (ROWS[name] > 4).astype(int) for name in ("x1", "x7", "x9")})
    text = "f =~ x1 + x7 + x9; x1 | cut*t1; p := pnorm(cut)"
    found = estimates(text, rows, method="wlsmv", ordered=True)
    assert found["p := pnorm(cut)"] == pytest.approx(1 - rows["x1"].mean(), abs=1e-6)


@pytest.mark.parametrize(
    ("modifier", "value"),
    [("2", 2), ("-.5", -0.5), ("1e-2", 0.01), ("(-1)", -1), ("1.", 1), ("0", 0), ("NA", "free")],
)
def test_fixing_and_freeing(modifier, value):
    found = table(f"f =~ {modifier}*a + {modifier} * b")
    assert (found["f =~ a"], found["f =~ b"]) == (value, value)


def test_repeated_terms_merge_their_modifiers():
    first = pacm.Model("f =~ NA*a + lab*a + b").parameters.iloc[0]
    assert (first["free"], first["label"]) == (True, "lab")


def test_a_label_shared_with_a_marker_is_fixed():
    assert table("f =~ l*a + l*b + c")["f =~ b"] == 1


@pytest.mark.parametrize("method", ["wpacm", "pacm", "ml"])
def test_three_ways_to_say_equal(method):
    spellings = ["l*x2 + l*x3", "l*x2 + m*x3; l == m", 'x2 + equal("f=~x2")*x3']
    found = [estimates(f"g =~ x4 + x5; f =~ x1 + {text}", method=method) for text in spellings]
    assert found[0]["f =~ x2"] == found[0]["f =~ x3"]
    assert found[1] == pytest.approx(found[0], abs=1e-5) == found[2]


def test_a_start_value_leaves_the_parameter_free():
    started = estimates(PLAIN.replace("x2", "start(.5)*x2"), method="ml")
    assert started == pytest.approx(estimates(PLAIN, method="ml"), abs=1e-5)


@pytest.mark.parametrize("method", ["ml", "wpacm"])
def test_modifiers_for_each_group(method):
    text = "f =~ x1 + c(l1, l2)*x2 + c(.5, NA)*x3; gap := l1 - l2"
    found = pacm.fit(text, ROWS, group="school", method=method).estimates
    value = found.set_index("label")["est"]
    assert value["gap"] == pytest.approx(value["l1"] - value["l2"]) != 0
    third = found[(found["op"] == "=~") & (found["rhs"] == "x3")]
    assert third["est"].iloc[0] == 0.5
    assert list(third["se"] > 0) == [False, True]


@pytest.mark.parametrize(
    ("text", "formula"),
    [
        ("a*b", lambda a, b: a * b),
        ("a - b - 1", lambda a, b: a - b - 1),
        ("a / b / 2", lambda a, b: a / b / 2),
        ("a + b * 3", lambda a, b: a + b * 3),
        ("-a^2", lambda a, b: -(a**2)),
        ("2^a^b", lambda a, b: 2 ** (a**b)),
        ("a^-2 * b", lambda a, b: a**-2 * b),
        ("a**2 - -b", lambda a, b: a**2 + b),
        ("sqrt(a) * exp(-b) + log(a)", lambda a, b: math.sqrt(a) * math.exp(-b) + math.log(a)),
        ("abs(b - a) + atanh(b)", lambda a, b: abs(b - a) + math.atanh(b)),
        ("later * 2; later := a + b", lambda a, b: 2 * (a + b)),
    ],
)
def test_a_defined_parameter_and_its_error(text, formula):
    fit = pacm.fit(f"x1 ~ a*x3 + b*x4; d := {text}", ROWS, method="ols")
    found = fit.estimates.set_index("label")
    point, steps = found.loc[["a", "b"], "est"].to_numpy(), 1e-6 * np.eye(2)
    slopes = np.array([formula(*point + h) - formula(*point - h) for h in steps]) / 2e-6
    variance = slopes @ fit.vcov.iloc[:2, :2].to_numpy() @ slopes
    assert list(found.loc["d", ["est", "se"]]) == pytest.approx([formula(*point), variance**0.5])


@pytest.mark.parametrize("method", ["wpacm", "pacm", "ml", "ols"])
def test_an_equality_constraint(method):
    found = estimates("x1 ~ a*x3 + b*x4; a == 2*b", method=method)
    slope = np.polyfit(2 * ROWS["x3"] + ROWS["x4"], ROWS["x1"], 1)[0]
    assert (found["x1 ~ x3"], found["x1 ~ x4"]) == pytest.approx((2 * slope, slope), abs=1e-6)


@pytest.mark.parametrize(
    ("constraint", "bound"), [("a > 0", None), ("a > .9", 0.9), ("a < 0", 0), (".1 > a", 0.1)]
)
def test_an_inequality_constraint(constraint, bound):
    expected = np.polyfit(ROWS["x3"], ROWS["x1"], 1)[0] if bound is None else bound
    found = estimates(f"x1 ~ a*x3; {constraint}", method="ml")
    assert found["x1 ~ x3"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("method", ["wpacm", "pacm", "ml", "ols"])
def test_an_interaction_is_the_product_of_its_columns(method):
    design = np.column_stack([ROWS["x2"], ROWS["x3"], ROWS["x2"] * ROWS["x3"], np.ones(301)])
    expected = np.linalg.lstsq(design, ROWS["x1"], rcond=None)[0][:3]
    found = estimates("x1 ~ x2 + x3 + x2:x3", method=method)
    assert [found[f"x1 ~ {x}"] for x in ("x2", "x3", "x2:x3")] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "# blocks\nf =~ x1 + x2 + x3 # g ~~ f\n! g =~ x9\ng =~ x4 + x5 + x6 ! it's `odd\ng ~ f",
        "f=~x1+x2+x3;g=~x4+x5+x6;;g~f;",
        "f =~ x1 +\n x2 + # more\n\n x3\ng =~\n x4\n + x5\n + x6\ng\n ~ f",
        "\tf =~ x1 + x2 + x3\r\n\r\ng =~ x4 + x5 + x6\r\ng ~ f\r\n",
        "f =~ x1 + x2 + x3\rg =~ x4 + x5 + x6\rg ~ f",
        "\ufefff =~\u00a0x1 + x2 + x3\ng =~ x4 + x5 + x6\ng ~ f",
        "`f` =~ `x1` + x2; f =~ x3; g =~ x4 + x5 + x6; g ~ `f`",
    ],
)
def test_comments_separators_and_continued_lines(text):
    assert table(text) == table(PLAIN)


@pytest.mark.parametrize(
    "name",
    [
        *(
            "a.b.1",
            ".a",
            "_a",
            "größe",
            "доход",
            "收入",
            "आय",
            "دخل",
            "NA.",
            "c",
            "t1",
            "inf",
            "e1",
        ),
        *("`net pay`", "`a # b; c ~ d`", "`2nd`", "`a:b`", "`1`", "`NA`"),
    ],
)
def test_names(name):
    rows = ROWS.rename(columns={"x2": name.strip("`")})
    found = estimates(PLAIN.replace("x2", name), rows)
    assert found[f"f =~ {name.strip('`')}"] == pytest.approx(estimates(PLAIN)["f =~ x2"])


def test_a_model_is_reusable_and_pickles():
    model = pacm.Model(PLAIN)
    for method in ("wpacm", "ml", "pls", "wpacm"):
        assert estimates(model, method=method) == estimates(PLAIN, method=method)
    assert pickle.loads(pickle.dumps(model)).parameters.equals(model.parameters)
