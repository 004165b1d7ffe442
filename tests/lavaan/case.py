"""A model with its data and options, and the register of the families that make them."""

import zlib
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from lavaan.sample import Sample

BUILDERS = {}


@dataclass
class Case:
    model: str
    data: pd.DataFrame
    method: str = "ml"
    options: dict = field(default_factory=dict)
    matrix: str | None = None  # "cov" or "corr": fit that matrix, not the rows
    wald: str | None = None  # constraints to test
    scores: bool = False
    residuals: bool = False
    restricted: "Case | None" = None  # a model nested in this one

    def moments(self):
        return getattr(self.data, self.matrix)()

    def fit(self, **changes):
        import pacm  # Here, so that the answers can be regenerated with the package unbuilt.

        source = (
            {"cov": self.moments(), "n": len(self.data)} if self.matrix else {"data": self.data}
        )
        return pacm.fit(self.model, **{**source, "method": self.method, **self.options, **changes})

    def checksum(self):
        """Column sums weighted by row number, so that a reordering shows too."""
        values = self.data.select_dtypes("number").to_numpy(float)
        weights = np.linspace(1, 2, len(values))[:, None]
        return np.nansum(np.abs(values) * weights, axis=0).tolist()

    def call(self):
        """Everything but the data that determines lavaan's answer."""
        return {
            "model": self.model,
            "method": self.method,
            "options": self.options,
            "matrix": self.matrix,
            "wald": self.wald,
            "restricted": self.restricted and self.restricted.call(),
        }

    def restrict(self, *lines, **options):
        """This case, paired with the model that has these further lines and options."""
        model = "\n".join([self.model, *lines])
        return replace(self, restricted=replace(self, model=model, options=self.options | options))


def make(sample, lines, method="ml", units="varied", **options):
    """Finish a sample as a case. Options that are not fields of `Case` go to the fit."""
    fields = {k: options.pop(k) for k in ("matrix", "wald", "scores", "residuals") if k in options}
    if sample.groups > 1:
        options["group"] = "g"
    if sample.ordered:
        options["ordered"] = list(sample.ordered)
    return Case("\n".join(lines), sample.frame(units), method, options, **fields)


def family(count, groups=(1,), **settings):
    """Register `build(sample, i)` as the cases `build-00`, `build-01`, ...

    The seed comes from the name, so adding a family leaves the others as they were.
    """

    def register(build):
        def case(name, i):
            seed = zlib.crc32(name.encode())
            return build(Sample(seed, groups=pick(i, *groups), **settings), i)

        for i in range(count):
            name = f"{build.__name__}-{i:02}"
            BUILDERS[name] = partial(case, name, i)
        return build

    return register


def pick(i, *choices):
    return choices[i % len(choices)]
