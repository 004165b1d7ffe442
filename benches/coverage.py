"""A seeded Monte Carlo study of interval coverage and loading accuracy.

`python benches/coverage.py [SAMPLES]` prints the table in docs/validation.md.
"""

from __future__ import annotations

import sys
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

import pacm
from workload import Chain, Floats

ITEMS = 4


@dataclass(frozen=True)
class Design:
    """Constructs with `ITEMS` indicators each. `paths[i, j]` is the effect of construct j on i."""

    name: str
    paths: Floats
    disturbances: Floats
    stated: tuple[tuple[int, int], ...]
    extra: str = ""
    skewed: bool = False

    @property
    def blocks(self) -> Chain:
        return Chain(len(self.paths), ITEMS)

    @property
    def model(self) -> str:
        blocks = self.blocks.model.splitlines()[: len(self.paths)]
        return "\n".join([*blocks, *(f"f{i + 1} ~ f{j + 1}" for i, j in self.stated), self.extra])

    def _mixing(self) -> tuple[Floats, Floats]:
        total = np.linalg.inv(np.eye(len(self.paths)) - self.paths)
        mixing = total @ np.linalg.cholesky(self.disturbances)
        return mixing, np.linalg.norm(mixing, axis=1)

    def truth(self) -> dict[str, Floats]:
        """The loadings and paths, standardised and on the markers' scale."""
        loadings, sd = self.blocks.loadings.reshape(-1, ITEMS), self._mixing()[1]
        paths = np.array([self.paths[i, j] * sd[j] / sd[i] for i, j in self.stated])
        units = np.array([loadings[i, 0] / loadings[j, 0] for i, j in self.stated])
        raw = (loadings / loadings[:, :1]).ravel()
        return {"std =~": loadings.ravel(), "std ~": paths, "raw =~": raw, "raw ~": paths * units}

    def sample(self, n: int, rng: np.random.Generator) -> Floats:
        def noise(columns: int) -> Floats:
            # A chi-square on 3 degrees of freedom has skewness 1.6 and excess kurtosis 4.
            shape = (n, columns)
            return (
                (rng.chisquare(3, shape) - 3) / 6**0.5
                if self.skewed
                else rng.standard_normal(shape)
            )

        (mixing, sd), loadings = self._mixing(), self.blocks.loadings
        factors = noise(len(sd)) @ mixing.T / sd
        return np.repeat(factors, ITEMS, 1) * loadings + noise(len(loadings)) * np.sqrt(
            1 - loadings**2
        )


def _chain(name: str, beta: float, skewed: bool = False) -> Design:
    stated = tuple((b + 1, b) for b in range(4))
    return Design(
        name, np.diag([beta] * 4, -1), np.diag([1] + [1 - beta**2] * 4), stated, skewed=skewed
    )


def _feedback() -> Design:
    paths, disturbances = np.zeros((4, 4)), np.diag([1, 1, 0.5, 0.5])
    paths[2, 0], paths[3, 1], paths[2, 3], paths[3, 2] = 0.5, 0.5, 0.3, 0.2
    disturbances[0, 1] = disturbances[1, 0] = 0.3
    disturbances[2, 3] = disturbances[3, 2] = 0.1
    return Design("feedback", paths, disturbances, ((2, 0), (2, 3), (3, 1), (3, 2)), "f3 ~~ f4")


DESIGNS = [
    _chain("strong", 0.7),
    _chain("weak", 0.2),
    _chain("zero", 0.0),
    _feedback(),
    _chain("skewed", 0.5, True),
]


def study(design: Design, n: int, samples: int, **options: Any) -> dict[str, float]:
    """The share of 95% intervals that cover, and the RMSE of the standardised loadings."""
    model, truth, rng = pacm.Model(design.model), design.truth(), np.random.default_rng(n)
    covered: dict[str, list[Floats]] = {key: [] for key in truth}
    errors = []
    for _ in range(samples):
        fit = pacm.fit(model, design.sample(n, rng), names=design.blocks.names, **options)
        ops = fit.estimates["op"].to_numpy()
        free = fit.estimates["se"].to_numpy() != 0
        for scale, table in (("raw", fit.estimates), ("std", fit.standardized())):
            for op in ("=~", "~"):
                low, high = (table[end].to_numpy()[ops == op] for end in ("ci_lower", "ci_upper"))
                inside = (low <= truth[f"{scale} {op}"]) & (truth[f"{scale} {op}"] <= high)
                covered[f"{scale} {op}"].append(inside[free[ops == op] | (scale == "std")])
        errors.append(fit.estimates["std_all"].to_numpy()[ops == "=~"] - truth["std =~"])
    shares = {key: 100 * float(np.mean(np.concatenate(found))) for key, found in covered.items()}
    return shares | {"rmse": float(np.sqrt(np.mean(np.square(errors))))}


def main(samples: int) -> None:
    warnings.simplefilter("ignore", pacm.PacmWarning)
    print(
        "| Design | n | wpacm loadings | wpacm paths | pacm loadings | pacm paths "
        "| paper's errors | RMSE: wpacm | pacm | ml |"
    )
    print("|---" * 10 + "|")
    for design in DESIGNS:
        for n in (300, 1000):
            se = "robust" if design.skewed else "standard"
            weighted, published = (
                study(design, n, samples, method=m, se=se) for m in ("wpacm", "pacm")
            )
            paper = study(design, n, samples, method="pacm", se="regression")
            ml = study(design, n, samples, method="ml")
            cells = [
                f"{found['raw ' + op]:.1f} / {found['std ' + op]:.1f}"
                for found in (weighted, published)
                for op in ("=~", "~")
            ]
            cells.append(f"{paper['raw =~']:.1f}, {paper['raw ~']:.1f}")
            cells += [f"{found['rmse']:.3f}" for found in (weighted, published, ml)]
            print(f"| {design.name} | {n:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000)
