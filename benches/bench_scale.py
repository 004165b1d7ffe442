"""Threads, moments, streaming, resampling, and growth with size."""

from __future__ import annotations

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import pacm
import peers
from measure import agree, best_time, in_turn, memory, read, seconds, target
from workload import Chain

ABILITIES = "visual =~ x1 + x2 + x3\ntextual =~ x4 + x5 + x6\nspeed =~ x7 + x8 + x9"


def _fitter(chain: Chain, n: int, **options: Any) -> Any:
    rows, model, names = chain.sample(n), pacm.Model(chain.model), chain.names
    return lambda **more: read(pacm.fit(model, rows, names=names, **options, **more))


def ml_bootstrap() -> None:
    frame = pacm.datasets.holzinger_swineford()
    ours, fit = best_time(
        lambda: read(
            pacm.fit(ABILITIES, frame, method="ml", bootstrap=5000, seed=1, progress=False)
        )
    )
    theirs = best_time(lambda: peers.semopy_fit(ABILITIES, frame))[0]
    bare = best_time(lambda: peers.semopy_bare_fit(ABILITIES, frame))[0]
    print(
        f"5,000 ml resamples of Holzinger-Swineford: {seconds(ours)}, {fit.failed_resamples} failed"
    )
    print(f"    semopy fits with no errors or measures ({seconds(bare)}): {ours / bare:.0f}")
    target(f"semopy fits ({seconds(theirs)})", ours / theirs, "", most=50)


def threads() -> None:
    cases: list[tuple[str, Chain, int, dict[str, Any]]] = [
        ("wpacm", Chain(200, 500), 1000, {"se": "none"}),
        ("pls", Chain(200, 500), 1000, {"method": "pls"}),
        ("ml", Chain(50, 50), 5000, {"method": "ml"}),
        (
            "pls bootstrap",
            Chain(10, 10),
            1000,
            {"method": "pls", "bootstrap": 2000, "seed": 1, "progress": False},
        ),
        (
            "ml bootstrap",
            Chain(3, 3),
            300,
            {"method": "ml", "bootstrap": 5000, "seed": 1, "progress": False},
        ),
    ]
    print("two threads against one")
    for name, chain, n, options in cases:
        fit = _fitter(chain, n, **options)
        one, two = in_turn(partial(fit, threads=1), partial(fit, threads=2), rounds=8)
        target(f"{name}, {chain}: {seconds(one)} and {seconds(two)}", one / two, "x", least=1.6)


def moments() -> None:
    print("moments from rows, against X.T @ X")
    for n, p in ((1_000_000, 50), (100_000, 300), (10_000, 2000)):
        rows, names = np.random.default_rng(0).standard_normal((n, p)), [f"x{j}" for j in range(p)]
        accumulate = partial(pacm.Moments, rows, names=names)
        ours, theirs = in_turn(accumulate, partial(np.matmul, rows.T, rows))
        agree("covariances", accumulate().cov, np.cov(rows, rowvar=False), 1e-12)
        target(
            f"{n:,} x {p:,}: {seconds(ours)} and {seconds(theirs)}", ours / theirs, "x", most=1.2
        )


def streaming() -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    chain = Chain(5, 10)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rows.parquet")
        schema = pa.schema([(name, pa.float64()) for name in chain.names])
        with pq.ParquetWriter(path, schema, compression="none", use_dictionary=False) as writer:
            for part in range(40):
                writer.write_table(pa.Table.from_pandas(chain.frame(250_000, part), schema))
        fit = partial(pacm.fit, chain.model, path, method="ml")
        peak, (ours, found) = memory(fit)[0], best_time(fit)
        print(
            f"ml from {path.stat().st_size / 1e9:.1f} GB of Parquet, "
            f"{found.n:,} x 50: {seconds(ours)}"
        )
    target("peak memory", peak, " MB", most=1000)


def growth() -> None:
    """Each step multiplies one size by ten. `needed` is the growth of the leading term."""
    steps = [
        ("wpacm", (20, 50, 1000), {"rows": 10, "indicators": 10, "constructs": 100}),
        ("pls", (20, 50, 1000), {"rows": 10, "indicators": 10, "constructs": 100}),
        ("pacm", (20, 20, 2000), {"rows": 10, "indicators": 100, "constructs": 100}),
        ("ml", (20, 10, 4000), {"rows": 10, "indicators": 1000, "constructs": 1000}),
    ]
    for method, (k, m, n), needed in steps:
        sizes = [(k, m, n), (k, m, 10 * n), (k, 10 * m, n), (10 * k, m, n)]
        fits = [_fitter(Chain(*size[:2]), size[2], method=method) for size in sizes]
        extra, (base, *times) = [memory(fit) for fit in fits], in_turn(*fits, rounds=3)
        print(f"{method} from {k} x {m}, n = {n:,} ({seconds(base)})")
        for (name, most), elapsed, grown in zip(needed.items(), times, extra[1:], strict=True):
            target(
                f"ten times the {name} ({grown[1]:.0f} MB extra)", elapsed / base, "x", most=most
            )
