"""Several groups: the invariance ladder, matrices by group, and PACM and PLS by group."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pacm
from ml.ml_support import ITEMS, THREE_FACTORS, close, fit, keyed

PUPILS = pacm.datasets.holzinger_swineford()
SCHOOLS = {name: rows[ITEMS] for name, rows in PUPILS.groupby("school", sort=False)}
MATRICES = {
    "cov": {name: rows.cov() for name, rows in SCHOOLS.items()},
    "mean": {name: rows.mean() for name, rows in SCHOOLS.items()},
    "n": {name: len(rows) for name, rows in SCHOOLS.items()},
}
PATHS = THREE_FACTORS + "speed ~ visual + textual"


@pytest.mark.parametrize("data", [{"data": PUPILS, "group": "school"}, MATRICES])
def test_the_ladder_matches_lavaans(data):
    table = pacm.invariance(THREE_FACTORS, **data).table
    assert list(table.index) == ["configural", "metric", "scalar", "strict"]
    close(table["chisq"], [115.851, 124.044, 164.103, 181.511], 1e-3)
    close(table["df"], [48, 54, 60, 69])
    close(table["p"][1:], stats.chi2.sf(np.diff(table["chisq"]), [6, 6, 9]))
    close(table["cfi_change"][1:], np.diff(table["cfi"]))


@pytest.mark.parametrize("method", ["mlm", "mlr"])
def test_a_robust_ladder_has_scaled_differences(method):
    ladder = pacm.invariance(THREE_FACTORS, PUPILS, group="school", method=method)
    measures = [found.measures for found in ladder.fits.values()]
    for (a, b), found in zip(pairwise(measures), ladder.table["chisq_diff"][1:], strict=True):
        spent = [m["df"] * m["chisq"] / m["chisq_scaled"] for m in (a, b)]
        close(found, (b["chisq"] - a["chisq"]) * (b["df"] - a["df"]) / (spent[1] - spent[0]))


def test_partial_invariance_frees_what_it_names():
    ladder = pacm.invariance(THREE_FACTORS, PUPILS, group="school", group_partial=["x3 ~ 1"])
    close(ladder.table["df"], [48, 54, 59, 68])
    first, second = (keyed(ladder.fits["scalar"], group=name) for name in SCHOOLS)
    assert first["x2 ~1"] == second["x2 ~1"] and abs(first["x3 ~1"] - second["x3 ~1"]) > 0.3


def test_without_means_the_ladder_stops_and_says_why():
    ladder = pacm.invariance(THREE_FACTORS, cov=MATRICES["cov"], n=MATRICES["n"])
    close(ladder.table["chisq"], [115.851, 124.044], 1e-3)
    assert "means" in ladder.notes[0]
    with pytest.raises(pacm.ModelError, match="several groups"):
        pacm.invariance(THREE_FACTORS, PUPILS)


@pytest.mark.parametrize("method", ["ml", "wpacm", "pacm", "pls", "plsc", "ols", "sur"])
def test_unconstrained_groups_are_separate_fits(method):
    model = "x9 ~ x1 + x4\nx8 ~ x7" if method in ("ols", "sur") else PATHS
    for data in ({"data": PUPILS, "group": "school"}, MATRICES):
        found = fit(model, method=method, **data)
        assert found.groups == list(SCHOOLS) and found.n == 301
        for name, rows in SCHOOLS.items():
            alone = fit(model, rows, method=method)
            for column in ("est", "std_all") + ("se",) * ("pls" not in method):
                expected = keyed(alone, column)
                close(keyed(found, column, name)[expected.index], expected, 1e-5)
            close(found.r2[name], alone.r2, 1e-5)


@pytest.mark.parametrize("method", ["ml", "wpacm", "pacm"])
def test_differences_are_wald_tests(method):
    table = fit(PATHS, PUPILS, method=method, group="school").group_differences()
    fits = [fit(PATHS, rows, method=method) for rows in SCHOOLS.values()]
    names = ["visual =~ x2", "speed ~ visual", "x5 ~~ x5"]
    gap = (keyed(fits[0]) - keyed(fits[1]))[names]
    se = np.hypot(*(keyed(found, "se")[names] for found in fits))
    close(keyed(table, "difference")[names], gap, 1e-5)
    close(keyed(table, "p")[names], 2 * stats.norm.sf(abs(gap / se)), 1e-5)


def test_pls_permutations_against_an_explicit_loop():
    # One indicator each makes the path a correlation, which NumPy can permute quickly.
    found = fit("a =~ x1\nb =~ x7\nb ~ a", PUPILS, method="pls", group="school")
    pairs, size = PUPILS[["x1", "x7"]].to_numpy(), len(SCHOOLS["Pasteur"])

    def gap(rows):
        return np.corrcoef(rows[:size].T)[0, 1] - np.corrcoef(rows[size:].T)[0, 1]

    random = np.random.default_rng(0)
    expected = np.mean(
        [abs(gap(random.permutation(pairs))) >= abs(gap(pairs)) for _ in range(2000)]
    )
    table = found.group_differences(2000, seed=1)
    close(keyed(table, "difference")["b ~ a"], gap(pairs))
    close(keyed(table, "p")["b ~ a"], expected, 0.045)
    pd.testing.assert_frame_equal(table, found.group_differences(2000, seed=1))


def test_pls_permutations_find_a_real_difference_among_three_groups():
    model = THREE_FACTORS.replace("+ ", "+ 1*") + "speed ~ c(0.9, 0.9, -0.9)*visual + 0.3*textual"
    rows = pacm.simulate(model, [150] * 3, seed=1)
    table = fit(PATHS, rows, method="pls", group="group").group_differences(199, seed=2)
    p = table.query("op == '~' and rhs == 'visual'").set_index(["first", "second"])["p"]
    assert p[1, 2] > 0.05 and p[1, 3] == p[2, 3] == 1 / 200


def test_a_group_too_small_to_fit_is_named():
    rows = PUPILS.assign(school=["tiny"] * 5 + ["rest"] * 296)
    with pytest.raises(pacm.DataError, match="tiny"):
        fit(THREE_FACTORS, rows, method="ml", group="school")
