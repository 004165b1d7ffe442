"""PACM, from a prepared model to its estimates."""

from __future__ import annotations

from functools import partial

import numpy as np

import pacm
import plain
import vectorized
from measure import agree, best_time, column, in_turn, memory, read, seconds, target
from workload import Chain


def published() -> None:
    chain = Chain(100, 20)
    cov, model, names = (
        np.cov(chain.sample(5000), rowvar=False),
        pacm.Model(chain.model),
        chain.names,
    )

    def fit() -> pacm.Fit:
        return read(pacm.fit(model, cov=cov, n=5000, names=names, method="pacm", se="none"))

    extra, cells = memory(fit)[1], cov.tolist()
    with_scipy = partial(vectorized.published, cov, chain.k, chain.m)
    (ours, scipy), found, loadings = in_turn(fit, with_scipy), fit(), with_scipy()
    python, by_hand = best_time(lambda: plain.published(cells, chain.k, chain.m))
    print(f"pacm from a matrix, {chain}: {seconds(ours)}, {extra:.0f} MB extra")
    print(f"    SciPy {seconds(scipy)}; plain Python {seconds(python)} ({python / ours:.0f}x)")
    agree("loadings", [column(found, "=~", "std_all")] * 2, [loadings, by_hand], 1e-6)
    target("faster than the SciPy design and lsqr", scipy / ours, "x", least=20)


def weighted() -> None:
    chain = Chain(200, 500)
    rows, model, names = chain.sample(1000), pacm.Model(chain.model), chain.names

    def fit(se: str = "none") -> pacm.Fit:
        return read(pacm.fit(model, rows, names=names, se=se))

    extra, size = memory(fit)[1], rows.nbytes / 1e6
    (ours, one_pass), found = in_turn(fit, lambda: rows.sum(0)), fit()
    numpy, loadings = best_time(lambda: vectorized.weighted(rows, chain.k, chain.m))
    print(f"wpacm from rows, {chain}, n = 1,000: {seconds(ours)}, {found.iterations} iterations")
    print(f"    rows.sum(0) {seconds(one_pass)}; NumPy {seconds(numpy)} ({numpy / ours:.1f}x)")
    estimated = column(found, "=~", "std_all")
    agree("loadings", estimated, loadings, 1e-6)
    target("passes over the data", ours / one_pass, "x", most=15)
    target("extra memory", extra, " MB", most=size)
    target("loading RMSE", float(np.mean((estimated - chain.loadings) ** 2) ** 0.5), "", most=0.025)
    for se in ("standard", "robust"):
        extra = memory(partial(fit, se))[1]
        elapsed = best_time(partial(fit, se), 0.5)[0]
        target(
            f"{se} errors in {seconds(elapsed)}; data and extra", size + extra, " MB", most=2 * size
        )


def standard_errors() -> None:
    chain = Chain(100, 20)
    rows, model, names = chain.sample(5000), pacm.Model(chain.model), chain.names
    ours, product = in_turn(
        lambda: pacm.fit(model, rows, names=names).estimates, lambda: rows.T @ rows
    )
    print(f"wpacm with standard errors, {chain}, n = 5,000: {seconds(ours)}")
    target(f"X.T @ X ({seconds(product)})", ours / product, "x", most=10)
