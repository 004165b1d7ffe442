"""Dask collections and resamples on real worker processes, one of which may die."""

import os
from pathlib import Path

import pandas as pd
import pytest

import pacm
from large.large_support import HOLED, MODEL, ROWS, SITES, assert_same_fit
from ml.ml_support import close, fit

distributed = pytest.importorskip("distributed")
da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    settings = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    folder = str(tmp_path_factory.mktemp("workers"))
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, local_directory=folder, **settings
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def dying_once(marker):
    """A function that ends the first worker to call it. Being local, it travels by value."""
    parent = os.getpid()

    def die():
        if os.getpid() != parent:
            try:
                Path(marker).touch(exist_ok=False)
            except FileExistsError:
                return
            os._exit(1)

    return die


@pytest.mark.parametrize(
    "options", [{}, {"missing": "pairwise"}, {"method": "ml", "group": "site"}, {"method": "pls"}]
)
def test_a_frame_fits_as_its_rows_do(client, options):
    rows = HOLED.assign(site=SITES, unused=None)
    frame = dd.from_pandas(rows, npartitions=11)
    assert_same_fit(
        fit(MODEL, frame, **options), fit(MODEL, rows, **options), options.get("missing")
    )


def test_an_array_chunked_both_ways(client):
    rows = ROWS.iloc[:, ::-1].assign(unused=0.0)
    array = da.from_array(rows.to_numpy(), chunks=(700, 3))
    assert_same_fit(fit(MODEL, array, names=rows.columns), fit(MODEL, ROWS))
    close(pacm.Moments(array, names=list(rows.columns)).cov, rows.cov(), 1e-10)
    close(
        pacm.Moments(names=["x0_1", "x1_0"]).update(array, names=rows.columns).cov,
        rows[["x0_1", "x1_0"]].cov(),
    )


def test_empty_partitions(client):
    frame = dd.from_pandas(ROWS.assign(order=range(3000)), npartitions=6)
    assert_same_fit(fit(MODEL, frame[frame["order"] >= 1499]), fit(MODEL, ROWS.iloc[1499:]))


def test_errors_come_back_from_the_workers(client):
    with pytest.raises(pacm.DataError, match="x0_1"):
        fit(MODEL, dd.from_pandas(ROWS.assign(x0_1=float("inf")), npartitions=2))
    with pytest.raises(pacm.DataError, match="compute"):
        fit(MODEL, dd.from_pandas(ROWS, npartitions=2), method="mlr")


@pytest.mark.parametrize("method", ["wpacm", "ml", "pls"])
def test_resamples_on_the_cluster_have_the_same_bits(client, method):
    options = {"method": method, "bootstrap": 80, "seed": 1}
    for executor in (client, client.get_executor()):
        found = fit(MODEL, ROWS, executor=executor, **options)
        assert found.draws().equals(fit(MODEL, ROWS, **options).draws()) and not found.warnings


def test_a_worker_dies_during_a_reduction(client, tmp_path):
    die, frame = dying_once(tmp_path / "died"), dd.from_pandas(ROWS, npartitions=12)

    def read(part):
        if part.index[0] >= 1500:
            die()
        return part

    found = fit(MODEL, frame.map_partitions(read, meta=ROWS.head(0)))
    assert (tmp_path / "died").exists()
    assert_same_fit(found, fit(MODEL, ROWS))
    pd.testing.assert_frame_equal(found.estimates, fit(MODEL, frame).estimates, check_exact=True)


def test_a_worker_dies_during_resampling(client, tmp_path):
    client.wait_for_workers(2, timeout=60)
    die, executor = dying_once(tmp_path / "died"), client.get_executor()

    class Fragile:
        def submit(self, task, *arguments):
            return executor.submit(lambda *given: die() or task(*given), *arguments)

    found = fit(MODEL, ROWS, bootstrap=150, seed=2, executor=Fragile())
    assert (tmp_path / "died").exists() and found.failed_resamples == 0
    assert found.draws().equals(fit(MODEL, ROWS, bootstrap=150, seed=2).draws())
