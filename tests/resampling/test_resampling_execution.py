"""Seeds, threads, executors, failures and the progress bar."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import pacm
from ml.ml_support import THREE_FACTORS, fit
from resampling.resampling_support import CHIEF, METHODS, ROWS, mediation

HOLED = ROWS.mask(np.random.default_rng(0).random(ROWS.shape) < 0.03)
SOURCES = {
    "array": {"data": np.ascontiguousarray(ROWS), "names": list(ROWS)},
    "float32": {"data": ROWS.astype("float32")},
    "matrix": {"cov": ROWS.cov(), "n": 301},
    "listwise": {"data": HOLED},
    "pairwise": {"data": HOLED, "missing": "pairwise"},
    "fiml": {"data": HOLED, "missing": "fiml", "method": "ml"},
    "groups": {"data": ROWS.assign(site=[1, 2] * 150 + [1]), "group": "site", "method": "pls"},
    "bca": {"data": ROWS, "ci": "bca"},
}


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        yield executor


def assert_identical(first, second):
    pd.testing.assert_frame_equal(first.draws(), second.draws(), check_exact=True)
    pd.testing.assert_frame_equal(first.estimates, second.estimates, check_exact=True)
    assert first.warnings == second.warnings


@pytest.mark.parametrize("method", METHODS)
def test_one_seed_gives_the_same_bits_wherever_it_runs(method, processes):
    expected = mediation(method, bootstrap=30, seed=5, threads=1)
    with ThreadPoolExecutor(2) as threads:
        for where in ({"threads": 3}, {"executor": threads}, {"executor": processes}):
            assert_identical(mediation(method, bootstrap=30, seed=5, **where), expected)


@pytest.mark.parametrize("source", SOURCES)
def test_every_kind_of_data_reaches_the_workers(source, processes):
    options = SOURCES[source] | {"bootstrap": 30, "seed": 5}
    assert_identical(
        fit(THREE_FACTORS, executor=processes, **options), fit(THREE_FACTORS, **options)
    )


@pytest.mark.parametrize(
    ("method", "n", "size"), [("wpacm", 60_000, 8), ("ml", 20_000, 40), ("pls", 300, 350)]
)
def test_data_large_enough_to_be_threaded_give_the_same_bits(method, n, size):
    random = np.random.default_rng(0)
    factors = random.standard_normal((n, 2)) @ [[1, 0.5], [0, 0.8]]
    rows = pd.DataFrame(np.repeat(factors, size, 1) + random.standard_normal((n, 2 * size)))
    rows = rows.add_prefix("x")
    model = f"f =~ {'+'.join(rows.columns[:size])}\ng =~ {'+'.join(rows.columns[size:])}\ng ~ f"
    assert_identical(
        *(fit(model, rows, method=method, bootstrap=3, seed=1, threads=t) for t in (1, 4))
    )


def test_tests_with_their_own_resamples_run_on_executors(processes):
    ml, groups = (
        fit(THREE_FACTORS, ROWS.head(150), method="ml"),
        fit(THREE_FACTORS, **SOURCES["groups"]),
    )
    assert ml.bollen_stine(60, seed=1) == ml.bollen_stine(60, seed=1, executor=processes)
    tables = (groups.group_differences(60, seed=1, executor=e) for e in (None, processes))
    pd.testing.assert_frame_equal(*tables, check_exact=True)


def test_seeds_differ_and_more_resamples_extend_fewer():
    short, long, other = (
        mediation("pls", bootstrap=b, seed=s).draws() for b, s in [(9, 1), (20, 1), (9, 2)]
    )
    assert short.equals(long.head(9)) and not np.isin(other["ab"], long["ab"]).any()
    assert not mediation("pls", bootstrap=9).draws().equals(mediation("pls", bootstrap=9).draws())


@pytest.mark.parametrize("method", [*CHIEF, "ols"])
def test_failed_resamples_are_counted_and_left_out(method):
    # Only one row varies x1, and a resample misses that row with probability 1/e.
    rows = ROWS.assign(x1=(ROWS.x4.idxmax() == ROWS.index).astype(float))
    found = mediation(method, rows, bootstrap=100, seed=1)
    assert 22 <= found.failed_resamples <= 55
    assert len(found.draws()) == 100 - found.failed_resamples
    assert any(f"{found.failed_resamples} of 100" in t and "x1" in t for t in found.warnings)
    assert np.isfinite(found.estimates["se"]).all()


def test_an_executor_that_has_shut_down_is_reported_and_the_numbers_stand():
    executor = ThreadPoolExecutor(1)
    executor.shutdown()
    found = mediation("pls", bootstrap=30, seed=1, executor=executor)
    assert found.draws().equals(mediation("pls", bootstrap=30, seed=1).draws())
    assert "lost 30" in found.warnings[0]


def test_the_progress_bar_shows_only_when_asked_or_on_a_terminal(capsys):
    mediation("pls", bootstrap=40, seed=1)
    assert capsys.readouterr() == ("", "")
    with ThreadPoolExecutor(1) as threads:
        for executor in (None, threads):
            mediation("pls", bootstrap=40, seed=1, progress=True, executor=executor)
            output = capsys.readouterr()
            assert "40/40" in output.err and not output.out


def test_what_cannot_be_resampled_is_refused():
    with pytest.raises(pacm.DataError, match=r"jackknife.*rows"):
        fit(THREE_FACTORS, se="jackknife", **SOURCES["matrix"])
    with pytest.raises(pacm.ModelError, match="bootstrap"):
        mediation("ml").draws()
    with pytest.raises(pacm.ModelError, match="executor"):
        mediation("ml", bootstrap=10, executor=4)
