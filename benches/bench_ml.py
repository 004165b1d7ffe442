"""Maximum likelihood and its survey forms, from text and a data frame to errors and measures."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pacm
import peers
from measure import agree, best_time, in_turn, memory, read, seconds, target
from workload import Chain


def _fit(model: str, frame: pd.DataFrame, method: str = "ml", **options: Any) -> pacm.Fit:
    return read(pacm.fit(model, frame, method=method, **options), "measures")


def _against_lavaan(ours: float, fit: pacm.Fit, found: tuple[str, float, float] | None) -> float:
    if found is None:
        return float("nan")
    version, elapsed, chisq = found
    print(f"    lavaan {version} {seconds(elapsed)} ({elapsed / ours:,.0f}x)")
    mine = fit.measures.get("chisq_scaled", fit.measures["chisq"])
    agree("chi-squares, as a ratio,", mine / chisq, 1, 1e-3)
    return elapsed / ours


def against_semopy() -> None:
    for chain, n, goal in (
        (Chain(3, 3), 300, 10),
        (Chain(10, 10), 1000, 200),
        (Chain(20, 10), 2000, 1000),
    ):
        model, frame = chain.model, chain.frame(n)
        ours, fit = best_time(partial(_fit, model, frame))
        theirs, (_, chisq) = best_time(partial(peers.semopy_fit, model, frame))
        print(f"ml, {chain}, n = {n:,}: {seconds(ours)}; semopy {seconds(theirs)}")
        agree("chi-squares, as a ratio,", fit.measures["chisq"] / chisq, 1, 1e-3)
        target("faster than semopy", theirs / ours, "x", least=goal)
        # Old versions of lavaan take minutes on the largest.
        if len(chain.names) <= 100:
            _against_lavaan(ours, fit, peers.lavaan_fit(model, frame))


def small() -> None:
    chain = Chain(3, 3)
    rows, frame, model, names = (
        chain.sample(300),
        chain.frame(300),
        pacm.Model(chain.model),
        chain.names,
    )
    ours, theirs, bare = in_turn(
        lambda: pacm.fit(model, rows, names=names, method="ml"),
        lambda: peers.semopy_fit(chain.model, frame),
        lambda: peers.semopy_bare_fit(chain.model, frame),
    )
    print(f"ml, {chain}, prepared model, estimates unread: {seconds(ours)}")
    print(f"    semopy with no errors or measures {seconds(bare)} ({bare / ours:.0f}x)")
    target(f"faster than semopy ({seconds(theirs)})", theirs / ours, "x", least=50)


def thousand() -> None:
    chain = Chain(50, 20)
    fit = partial(_fit, chain.model, chain.frame(5000))
    peak = memory(fit)[0]
    square = np.random.default_rng(0).standard_normal((2000, 2000))
    ours, inverse = in_turn(fit, lambda: np.linalg.inv(square))
    print(f"ml, {chain}, n = 5,000: {seconds(ours)}")
    target(f"inverses of a 2,000-square matrix ({seconds(inverse)})", ours / inverse, "x", most=3)
    target("peak memory", peak, " MB", most=600)


def five_thousand() -> None:
    chain = Chain(100, 50)
    frame = chain.frame(10_000)
    rows, fit = frame.to_numpy(), partial(_fit, chain.model, frame)
    peak, product = memory(fit)[0], best_time(lambda: rows.T @ rows)[0]
    ours, found = best_time(fit)
    print(f"ml, {chain}, n = 10,000: {seconds(ours)}, {found.iterations} iterations")
    target(f"X.T @ X ({seconds(product)})", ours / product, "x", most=10)
    target("peak memory", peak, " MB", most=4000)


def survey() -> None:
    chain, rng = Chain(5, 8), np.random.default_rng(0)
    frame = chain.frame(2000)
    grouped = frame.assign(g=np.arange(2000) % 4)
    holed = frame.mask(rng.random(frame.shape) < 0.1)
    ordinal = pd.DataFrame(np.digitize(frame, [-1.2, -0.4, 0.4, 1.2]), columns=frame.columns)
    cases: list[tuple[str, pd.DataFrame, dict[str, Any], str, int]] = [
        ("four groups", grouped, {"group": "g"}, 'group="g"', 30),
        ("mlr", frame, {"method": "mlr"}, 'estimator="MLR"', 30),
        ("fiml, 10% missing", holed, {"missing": "fiml"}, 'missing="fiml"', 30),
        ("wlsmv", ordinal, {"method": "wlsmv", "ordered": True}, "ordered=TRUE", 10),
    ]
    for name, data, options, arguments, goal in cases:
        ours, fit = best_time(partial(_fit, chain.model, data, **options))
        print(f"{name}, {chain}, n = 2,000: {seconds(ours)}")
        ratio = _against_lavaan(ours, fit, peers.lavaan_fit(chain.model, data, arguments))
        if not np.isnan(ratio):
            target("faster than lavaan", ratio, "x", least=goal)
