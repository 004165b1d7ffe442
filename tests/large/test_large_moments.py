"""`pacm.Moments` against pandas, and files streamed through it."""

import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import pacm
from large.large_support import HOLED, MODEL, ROWS, SITES, assert_same_fit
from ml.ml_support import close, fit
from pacm.data import moments, prepare

CUTS = [0, 1, 2, 700, 2999, 3000]


def chunks(rows):
    return [rows.iloc[start:stop] for start, stop in pairwise(CUTS)]


def assert_describes(found, rows, tolerance=1e-10):
    assert found.n == len(rows)
    close(found.mean[rows.columns], rows.mean(), tolerance)
    close(found.cov.loc[rows.columns, rows.columns], rows.cov(), tolerance)
    present = rows.notna().astype(int)
    close(found.counts.loc[rows.columns, rows.columns], present.T @ present, 0)


@pytest.mark.parametrize("rows", [ROWS, HOLED], ids=["complete", "holed"])
def test_chunks_merges_and_pickles(rows):
    running = pacm.Moments()
    for chunk in chunks(rows):
        running = pickle.loads(pickle.dumps(running.update(chunk)))
    assert_describes(running, rows)
    parts = [pacm.Moments(chunk) for chunk in chunks(rows)]
    assert_describes(sum(reversed(parts)), rows)
    assert_describes(parts[2], chunks(rows)[2])


def test_columns_are_matched_by_name():
    first, second = HOLED.iloc[:900], HOLED.iloc[900:, [3, 0, 5, 1, 4, 2]]
    assert_describes(pacm.Moments(first).update(second), HOLED)
    assert_describes(pacm.Moments(first) + pacm.Moments(second), HOLED)
    assert_describes(pacm.Moments(first).update(second.to_numpy(), names=second.columns), HOLED)


def test_a_column_may_be_blank_for_a_whole_chunk():
    rows = ROWS.copy()
    rows.iloc[:700, 2] = np.nan
    assert_describes(sum(map(pacm.Moments, chunks(rows))), rows)


@pytest.mark.parametrize("rows", [ROWS, HOLED], ids=["complete", "holed"])
def test_an_offset_of_a_billion_costs_no_accuracy(rows):
    moved = rows + 1e9
    close(sum(map(pacm.Moments, chunks(moved))).cov, (moved - 1e9).cov(), 1e-6)


def test_a_bad_chunk_leaves_the_moments_as_they_were():
    found = pacm.Moments(ROWS)
    for chunk in (ROWS.drop(columns="x0_1"), ROWS.assign(x0_1=np.inf)):
        with pytest.raises(pacm.DataError, match="x0_1"):
            found.update(chunk)
    found.update(ROWS.head(0))
    assert_describes(found, ROWS)


@pytest.mark.parametrize("missing", ["listwise", "pairwise"])
@pytest.mark.parametrize("method", ["wpacm", "pacm", "ml", "pls", "2sls"])
def test_moments_fit_as_their_rows_do(method, missing):
    model = "x0_0 ~ x0_1 + x0_2\nx1_0 ~ x0_0 + x1_1 + x1_2" if method == "2sls" else MODEL
    total = sum(map(pacm.Moments, chunks(HOLED)))
    fits = [fit(model, data, method=method, missing=missing) for data in (total, HOLED)]
    assert_same_fit(*fits, missing)


def test_one_moments_for_each_group():
    rows = ROWS.assign(site=SITES)
    parts = {site: pacm.Moments(part) for site, part in rows.groupby("site", sort=False)}
    assert_same_fit(fit(MODEL, parts, method="ml"), fit(MODEL, rows, method="ml", group="site"))


@pytest.mark.parametrize("options", [{"method": "mlm"}, {"se": "robust"}, {"ordered": True}])
def test_what_needs_rows_refuses_moments(options):
    with pytest.raises(pacm.DataError, match="needs the rows"):
        fit(MODEL, pacm.Moments(ROWS), **options)


@pytest.fixture(params=["csv", "parquet"])
def streamed(request, tmp_path, monkeypatch):
    """Writes rows to a file that will be streamed in small chunks, and counts the chunks."""
    read, seen = moments.iter_rows, []

    def in_small_chunks(*arguments, **options):
        for chunk in read(*arguments, chunk_cells=2000, **options):
            seen.append(chunk)
            yield chunk

    def write(rows):
        path = tmp_path / f"rows.{request.param}"
        getattr(rows, f"to_{request.param}")(path, index=False)
        return path

    if request.param == "parquet":
        pytest.importorskip("pyarrow")
    monkeypatch.setattr(prepare, "STREAMED_BYTES", 0)
    monkeypatch.setattr(moments, "iter_rows", in_small_chunks)
    return write, seen


@pytest.mark.parametrize(
    "options", [{}, {"missing": "pairwise"}, {"method": "ml", "group": "site"}, {"method": "pls"}]
)
def test_a_streamed_file_fits_as_its_rows_do(streamed, options):
    (write, seen), rows = streamed, HOLED.assign(site=SITES, unused=np.nan)
    assert_same_fit(
        fit(MODEL, write(rows), **options), fit(MODEL, rows, **options), options.get("missing")
    )
    assert len(seen) > 3


def test_a_streamed_file_keeps_missing_codes_and_reports_dropped_rows(streamed):
    path, left = streamed[0](HOLED.fillna(-99)), len(HOLED.dropna())
    found = fit(MODEL, path, na_values=-99)
    assert_same_fit(found, fit(MODEL, HOLED))
    assert len(found.warnings) == 1 and f"{3000 - left} of 3000" in found.warnings[0]
    assert_describes(pacm.Moments(path, na_values=-99), HOLED)


def test_streaming_does_not_hide_an_undeclared_missing_code(streamed):
    rows = ROWS.assign(x0_0=HOLED.x0_0.fillna(-99))
    assert any("-99" in text for text in fit(MODEL, rows).warnings)
    assert any("-99" in text for text in fit(MODEL, streamed[0](rows)).warnings)


@pytest.mark.parametrize("options", [{"se": "robust"}, {"bootstrap": 10, "seed": 1}])
def test_a_large_file_is_read_whole_when_its_rows_are_needed(streamed, options):
    assert_same_fit(fit(MODEL, streamed[0](ROWS), **options), fit(MODEL, ROWS, **options))


def test_float32_rows_accumulate_in_double_precision():
    rows = pd.concat([ROWS] * 100).astype("float32")
    close(pacm.Moments(rows).cov, rows.astype("float64").cov(), 1e-9)


@pytest.mark.parametrize("layout", ["rows", "columns", "strided", "reversed", "float32"])
@pytest.mark.parametrize(
    ("n", "p"), [(3, 1), (17, 7), (385, 9), (1001, 25), (130, 201), (771, 530)]
)
def test_every_layout_and_ragged_shape_gives_numpys_moments(n, p, layout):
    rng = np.random.default_rng(n)
    rows = rng.standard_normal((n, p)) + rng.uniform(-100, 100, p)
    given = {
        "rows": rows,
        "columns": np.asfortranarray(rows),
        "strided": np.repeat(np.repeat(rows, 2, 0), 3, 1)[::2, ::3],
        "reversed": rows[::-1, ::-1],
        "float32": rows.astype("float32"),
    }[layout]
    found, exact = pacm.Moments(given, names=[f"x{j}" for j in range(p)]), given.astype(float)
    np.testing.assert_allclose(found.mean, exact.mean(axis=0), rtol=1e-13)
    np.testing.assert_allclose(found.cov, np.atleast_2d(np.cov(exact.T)), rtol=0, atol=1e-12)
