"""The benchmarks' model and data: a chain of `k` constructs with `m` indicators each.

Loadings are uniform on [0.5, 0.85], each construct drives the next with weight `beta`, and every
variable has variance 1. Distant constructs are nearly uncorrelated, as in real large batteries.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Chain:
    k: int
    m: int
    beta: float = 0.4
    seed: int = 1

    @property
    def names(self) -> list[str]:
        return [f"x{i + 1}" for i in range(self.k * self.m)]

    @property
    def loadings(self) -> Floats:
        return np.random.default_rng(self.seed).uniform(0.5, 0.85, self.k * self.m)

    @property
    def blocks(self) -> list[list[str]]:
        names = self.names
        return [names[b * self.m : (b + 1) * self.m] for b in range(self.k)]

    @property
    def model(self) -> str:
        blocks = [f"f{b + 1} =~ " + " + ".join(block) for b, block in enumerate(self.blocks)]
        return "\n".join(blocks + [f"f{b + 1} ~ f{b}" for b in range(1, self.k)])

    def sample(self, n: int, seed: int = 0) -> Floats:
        rng = np.random.default_rng([self.seed, seed])
        factors = rng.standard_normal((n, self.k))
        for b in range(1, self.k):
            factors[:, b] = (
                self.beta * factors[:, b - 1] + (1 - self.beta**2) ** 0.5 * factors[:, b]
            )
        loadings = self.loadings.reshape(self.k, self.m)
        rows = rng.standard_normal((n, self.k, self.m))
        rows *= np.sqrt(1 - loadings**2)
        # Block by block, so that the peak memory stays at the size of the rows.
        for b in range(self.k):
            rows[:, b] += factors[:, b, None] * loadings[b]
        return rows.reshape(n, -1)

    def frame(self, n: int, seed: int = 0) -> pd.DataFrame:
        return pd.DataFrame(self.sample(n, seed), columns=self.names, copy=False)

    def __str__(self) -> str:
        return f"{self.k} x {self.m}"
