"""PLS, from model text and a data frame to its estimates."""

from __future__ import annotations

from functools import partial

import numpy as np

import pacm
import peers
import plain
import vectorized
from measure import agree, best_time, column, in_turn, memory, read, seconds, target
from workload import Chain


def against_seminr() -> None:
    chain = Chain(25, 20)
    frame, model = chain.frame(5000), chain.model
    rows = frame.to_numpy()
    cells = rows.tolist()
    actions = (
        lambda: read(pacm.fit(model, frame, method="pls")),
        partial(peers.seminr_fit, chain, frame),
        partial(vectorized.pls, rows, chain.k, chain.m),
    )
    fit, found, paths = (action() for action in actions)
    ours, theirs, numpy = in_turn(*actions)
    python, by_hand = best_time(lambda: plain.pls(cells, chain.k, chain.m))
    print(f"pls, {chain}, n = 5,000: {seconds(ours)}; seminr {seconds(theirs)}")
    print(
        f"    NumPy {seconds(numpy)} ({numpy / ours:.1f}x); "
        f"plain Python {seconds(python)} ({python / ours:.0f}x)"
    )
    of_seminr = [found.path_coef.get(f"f{b}", f"f{b + 1}") for b in range(1, chain.k)]
    agree("paths", [column(fit, "~")] * 3, [of_seminr, paths, by_hand], 1e-6)
    target("faster than seminr", theirs / ours, "x", least=10)


def wide() -> None:
    for chain in (Chain(100, 500), Chain(200, 500)):
        _wide(chain)


def _wide(chain: Chain) -> None:
    rows, model, names = chain.sample(1000), pacm.Model(chain.model), chain.names

    def fit() -> pacm.Fit:
        return read(pacm.fit(model, rows, names=names, method="pls"))

    extra, (ours, found) = memory(fit)[1], best_time(fit)
    print(f"pls from rows, {chain}, n = 1,000: {seconds(ours)}, {found.iterations} iterations")
    agree("paths", column(found, "~"), vectorized.pls(rows, chain.k, chain.m), 1e-6)
    target("extra memory", extra, " MB", most=rows.nbytes / 1e6)


def bootstrap() -> None:
    import seminr

    chain = Chain(10, 10)
    frame, model = chain.frame(1000), chain.model
    ours, fit = best_time(
        lambda: read(pacm.fit(model, frame, method="pls", bootstrap=2000, seed=1, progress=False))
    )
    fitted = peers.seminr_fit(chain, frame)
    theirs, found = best_time(lambda: seminr.bootstrap_model(fitted, 200, seed=1, cores=1))
    print(
        f"pls bootstrap, {chain}, n = 1,000, each resample: "
        f"{seconds(ours / 2000)}; seminr {seconds(theirs / 200)}"
    )
    spread = np.std([paths.values for paths in found.boot_paths], axis=0, ddof=1)
    agree(
        "mean path errors, as a ratio,",
        column(fit, "~", "se").mean() / np.diag(spread, 1).mean(),
        1,
        0.1,
    )
    target("faster than seminr", (theirs / 200) / (ours / 2000), "x", least=100)
