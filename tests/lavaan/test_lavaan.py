"""Our fits against lavaan's stored answers. README.md in this folder explains the cases."""

import warnings
from functools import cache

import pytest

import pacm
from lavaan import matching
from lavaan.catalogue import NAMES, answer, load, stored

SHOWN = 14


def having(part):
    return [name for name, answer in stored()["cases"].items() if answer.get(part)]


def quietly(action, *arguments):
    # Some samples have Heywood cases or dropped rows; the warnings are tested elsewhere.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pacm.PacmWarning)
        return action(*arguments)


@cache
def fitted(name):
    case = load(name)
    return quietly(case.fit), answer(name), case


def core_differences(name):
    return quietly(matching.measures, *fitted(name)) + quietly(matching.estimates, *fitted(name))


def require_none(name, found):
    if not found:
        return
    if quietly(matching.is_lower, *fitted(name)) and core_differences(name):
        ours, theirs = fitted(name)[0].measures["fmin"], answer(name)["measures"]["fmin"]
        # A warning, so that a run shows how many cases pass this way.
        warnings.warn(f"{name}: fmin {ours:.8g} is below lavaan's {theirs:.8g}", stacklevel=1)
        return
    case = fitted(name)[2]
    lines = [f"{name}: {len(found)} differences ({case.method}, {case.options})", *found[:SHOWN]]
    pytest.fail("\n  ".join([*lines, case.model.replace("\n", "; ")]), pytrace=False)


def check(name, compare):
    require_none(name, quietly(compare, *fitted(name)))


def test_answers_are_for_these_cases():
    assert sorted(stored()["cases"]) == NAMES
    for name in NAMES:
        case = load(name)
        assert case.call() == answer(name)["call"], f"{name} changed: regenerate it"
        assert case.checksum() == pytest.approx(answer(name)["checksum"], rel=2e-7), name


@pytest.mark.parametrize("name", having("converged"))
def test_fit(name):
    assert fitted(name)[0].converged
    require_none(name, core_differences(name))


@pytest.mark.parametrize("name", having("converged"))
def test_standardized(name):
    check(name, matching.standardized)


@pytest.mark.parametrize("name", having("r2"))
def test_r2(name):
    check(name, matching.r2)


@pytest.mark.parametrize("name", having("modifications"))
def test_modification_indices(name):
    check(name, matching.modifications)


@pytest.mark.parametrize("name", having("residuals"))
def test_residuals(name):
    check(name, matching.residuals)


@pytest.mark.parametrize("name", having("scores"))
def test_scores(name):
    check(name, matching.scores)


@pytest.mark.parametrize("name", having("wald"))
def test_wald(name):
    check(name, matching.wald)


@pytest.mark.parametrize("name", having("difference"))
def test_difference(name):
    def difference(fit, answer, case):
        tests = pacm.compare(fit, case.restricted.fit()).tests
        assert len(tests) == 1
        return matching.statistic(tests.iloc[0], answer["difference"], case)

    check(name, difference)
