"""Faulty or oversized text is refused with its line and a way forward."""

import pytest

import pacm
from pacm import datasets

ROWS = datasets.holzinger_swineford()
START = "# a comment\nx7 ~ a*x8 + b*x9\n\n"


@pytest.mark.parametrize(
    ("statement", "hint"),
    [
        ("f = x1 + x2", "=~"),
        ("f x1 x2", "no operator"),
        ("f =~ x1 + x2 g =~ x3", "second operator"),
        ("f =~", "nothing"),
        ("f =~ x1 + + x2", "stray"),
        ("f =~ x1 + x2 +", "stray"),
        ("f =~ x1 x2", "+"),
        ("f =~ x1, x2", "+"),
        ("f =~ x1 - x2", "+"),
        ("f =~ x1 + .5x2", "*"),
        ("f =~ x1 + x2*.5", "value*variable"),
        ("f =~ x1 + x$2", "backquotes"),
        ("f =~ x1 + 'x2'", "backquotes"),
        ("f =~ x1 + `x2", "never closed"),
        ("f =~ x1 + strat(1)*x2", "start"),
        ("f =~ x1 + 1e999*x2", "too large"),
        ("f =~ x1 + 1*x2 + 2*x2", "conflicts"),
        ("f =~ x1 + c(1, 2)*x2 + x3", "groups"),
        ("f =~ f + x1", "both sides"),
        ("2*x1 ~ x2", "left"),
        ("x7 ~ k*x8", "line 2"),
        ("x1 ~ x2:x3:x4", "two"),
        ("x1 | first", "t1"),
        ("x1 | t1", "ordered"),
        ("x1 ~ x22", "did you mean x2"),
        ("ab := a*bb", "did you mean b"),
        ("ab := sqr(a)", "did you mean sqrt"),
        ("ab := (a*b", "parenthesis"),
        ("ab := a b", "operator"),
        ("ab := a *", "ends too soon"),
        ("ab := ab + 1", "itself"),
        ("u := v; v := u", "itself"),
        ("a := b", "already"),
        ("a != b", "=="),
        ("1 == 2", "no free parameter"),
        ("ab := __import__('os')", "no function"),
    ],
)
def test_an_error_gives_its_line_and_a_hint(statement, hint):
    with pytest.raises(pacm.ModelError, match=r"line 4\b") as caught:
        pacm.fit(START + statement, ROWS, method="ml")
    assert hint in str(caught.value)


def test_a_fault_in_a_continued_statement_gives_its_own_line():
    with pytest.raises(pacm.ModelError, match=r"line 3\b"):
        pacm.fit("f =~ x1 +\n x2 +\n x33 +\n x4", ROWS)


@pytest.mark.parametrize("text", ["", " \n", "# only a comment", ";", "a := 1", None, 3])
def test_text_that_is_no_model(text):
    with pytest.raises(pacm.ModelError):
        pacm.fit(text, ROWS)


BLOCKS = "f =~ x1 + x2 + x3; g =~ x4 + x5 + x6; g ~ p*f\n"


@pytest.mark.parametrize(
    ("method", "text"),
    [
        ("ols", "x7 ~ x8\nf =~ x1 + x2"),
        ("3sls", "x7 ~ x8\nc <~ x1 + x2"),
        ("ols", "x7 ~ p*x8\np > 0"),
        ("ols", "x7 ~ x8\nx7 ~~ 2*x7"),
        ("pls", BLOCKS + "f =~ .5*x2"),
        ("pls", BLOCKS + "f =~ l*x2 + l*x3"),
        ("pls", BLOCKS + "x1 ~~ x4"),
        ("pls", BLOCKS + "p == 1"),
        ("pls", BLOCKS + "x1 ~ 1"),
        ("ml", BLOCKS + "g ~ f:x7"),
        ("wpacm", BLOCKS + "x1 | t1"),
        ("wpacm", BLOCKS + "x1 ~ 1"),
    ],
)
def test_nothing_is_silently_ignored(method, text):
    with pytest.raises(pacm.ModelError, match=r'line 2\b.*method="\w+"'):
        pacm.fit(text, ROWS, method=method)


def numbered(stem, count):
    return " + ".join(f"{stem}{i}" for i in range(count))


DEEP = 100_000
OVERSIZED = {
    "parentheses": lambda: f"y ~ a*x; d := {'(' * DEEP}a{')' * DEEP}",
    "parentheses in a modifier": lambda: f"y ~ {'(' * DEEP}1{')' * DEEP}*x",
    "calls": lambda: f"y ~ a*x; d := {'exp(' * DEEP}a{')' * DEEP}",
    "signs": lambda: f"y ~ a*x; d := {'-' * DEEP}a",
    "powers": lambda: f"y ~ a*x; a == {'^'.join('a' * DEEP)}",
    "outcomes by predictors": lambda: f"{numbered('y', 5000)} ~ {numbered('x', 5000)}",
    "default covariances": lambda: f"{numbered('y', 5000)} ~ x",
}


@pytest.mark.parametrize("kind", OVERSIZED)
def test_oversized_text_is_refused(kind):
    with pytest.raises(pacm.ModelError, match="limit") as caught:
        _ = pacm.Model(OVERSIZED[kind]()).parameters
    assert len(str(caught.value)) < 500


def defined(text):
    """The slope, then the last definition."""
    found = pacm.fit("x1 ~ a*x2\n" + text, ROWS, method="ols").estimates.set_index("label")
    return (found.loc[label, ["est", "se"]].to_numpy(float) for label in ("a", "last"))


def test_a_sum_of_200_000_labels():
    slope, total = defined("last := " + " + ".join("a" * 200_000))
    assert total == pytest.approx(200_000 * slope)


@pytest.mark.parametrize(("steps", "step", "factor"), [(100, "{0} + {0}", 2), (20_000, "{0}", 1)])
def test_long_chains_of_definitions_are_computed_or_refused(steps, step, factor):
    lines = [f"d{i + 1} := {step.format(f'd{i}')}" for i in range(steps)]
    try:
        slope, last = defined("\n".join([f"last := d{steps}", *lines[::-1], "d0 := a"]))
    except pacm.ModelError as error:
        assert "limit" in str(error)
    else:
        assert last == pytest.approx(slope * float(factor) ** steps)


def test_long_chains_of_paths_and_factors_do_not_recurse():
    paths = "\n".join(f"v{i + 1} ~ v{i}" for i in range(50_000))
    assert len(pacm.Model(paths).parameters) == 100_001
    factors = "\n".join(f"v{i + 1} =~ v{i}" for i in range(50_000))
    assert len(pacm.Model(factors).latent) == 50_000


@pytest.mark.parametrize(
    "text", ["y ~ " + "x" * DEEP, "y ~ 1" + "x" * DEEP, "y ~ '" + "x" * DEEP + "'"], ids=len
)
def test_a_message_about_a_huge_name_stays_short(text):
    with pytest.raises(pacm.ModelError) as caught:
        pacm.fit(text.replace("y", "x1"), ROWS)
    assert len(str(caught.value)) < 2000
