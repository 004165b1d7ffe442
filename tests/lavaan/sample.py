"""Random data, drawn one structural equation at a time.

Only RandomState's frozen stream and elementwise arithmetic are used, so that a seed gives the
same rows on every platform and the data need not be stored.
"""

import numpy as np
import pandas as pd

# The range of log10 of a column's unit.
UNITS = {"same": (0, 0), "close": (-0.06, 0.06), "varied": (-0.3, 0.6), "wild": (-2, 2.5)}


class Sample:
    """Columns under construction. Names that start with `f` are latent and are not returned."""

    def __init__(self, seed, n=(150, 800), groups=1, skewed=False):
        self.rng = np.random.RandomState(seed)
        sizes = [self.integer(*n) for _ in range(groups)]
        self.n, self.groups, self.skewed = sum(sizes), groups, skewed
        self.group = np.repeat(np.arange(groups), sizes)
        self.columns = {}
        self.blocks = {}
        self.ordered = []
        # Every indicator loads a little on this factor, which no model states.
        self.minor = self.noise()

    def integer(self, low, high):
        return low + int(self.rng.uniform() * (high - low + 1))

    def noise(self):
        z = self.rng.standard_normal(self.n)
        return (z + 0.2 * (z * z - 1)) / 1.04 if self.skewed else z

    def coefficient(self, low, high):
        """One value for each row, which differs slightly between groups."""
        return self.rng.uniform(low, high) * self.rng.uniform(0.9, 1.1, self.groups)[self.group]

    def shift(self, size):
        return self.rng.uniform(-size, size, self.groups)[self.group]

    def exogenous(self, *names, share=(0.45, 0.7)):
        """Variables of about unit variance, correlated through one common cause."""
        common = self.noise()
        for name in names:
            a = self.coefficient(*share)
            self.columns[name] = a * common + np.sqrt(1 - a * a) * self.noise() + self.shift(0.3)

    def outcome(self, name, *causes, size=(0.25, 0.5)):
        self.columns[name] = self.coefficient(0.65, 0.85) * self.noise() + self.shift(0.2)
        self.add(name, *causes, size=size)

    def add(self, name, *causes, size=(0.25, 0.45)):
        for cause in causes:
            self.columns[name] = self.columns[name] + self.coefficient(*size) * self.columns[cause]

    def loop(self, a, b):
        """Make two outcomes cause each other, by solving for their reduced form."""
        ab, ba = self.coefficient(0.2, 0.45), self.coefficient(0.15, 0.4)
        u, v = self.columns[a], self.columns[b]
        self.columns[a] = (u + ab * v) / (1 - ab * ba)
        self.columns[b] = (v + ba * u) / (1 - ab * ba)

    def confound(self, *names):
        common = self.noise()
        for name in names:
            self.columns[name] = self.columns[name] + self.coefficient(0.3, 0.45) * common

    def measure(self, *factors, items=(3, 4)):
        """Give each factor indicators, named y1, y2, ... in order."""
        for factor in factors:
            first = sum(map(len, self.blocks.values())) + 1
            self.blocks[factor] = [f"y{first + j}" for j in range(self.integer(*items))]
            for name in self.blocks[factor]:
                self.columns[name] = (
                    self.coefficient(0.6, 0.9) * self.columns[factor]
                    + self.coefficient(-0.22, 0.22) * self.minor
                    + self.coefficient(0.5, 0.75) * self.noise()
                    + self.shift(0.06)
                )

    def factors(self, count=(2, 3), items=(3, 4)):
        """Correlated factors f1, f2, ... with their indicators."""
        names = [f"f{j + 1}" for j in range(self.integer(*count))]
        self.exogenous(*names)
        self.measure(*names, items=items)

    def measurement(self, **modifiers):
        """The `=~` lines; `y2="a"` writes that indicator as `a*y2`."""
        return [
            f"{factor} =~ " + " + ".join(f"{modifiers[y]}*{y}" if y in modifiers else y for y in ys)
            for factor, ys in self.blocks.items()
        ]

    def indicators(self):
        return [name for block in self.blocks.values() for name in block]

    def cut(self, names, categories):
        """Turn columns into ordered codes 1, 2, ..., with no category rare."""
        for name in names:
            count = self.integer(*categories)
            cuts = (np.arange(1, count) - count / 2) * 2.4 / count + self.rng.uniform(-0.3, 0.3)
            self.columns[name] = 1 + np.searchsorted(cuts, self.columns[name])
            self.ordered.append(name)

    def punch(self, names, rate=(0.04, 0.18)):
        """Blank cells, more often where y1 is high; y1 stays whole, so they are MAR."""
        odds = np.where(self.columns["y1"] > 0, 1.4, 0.6)
        for name in names:
            if name != "y1":
                blank = self.rng.uniform(size=self.n) < odds * self.rng.uniform(*rate)
                self.columns[name] = np.where(blank, np.nan, self.columns[name])

    def frame(self, units):
        """The observed columns, each continuous one with a unit and an origin of its own."""
        data = {}
        for name, values in self.columns.items():
            if name.startswith("f"):
                continue
            if units != "same" and name not in self.ordered:
                values = (values + self.rng.uniform(-1, 4)) * 10 ** self.rng.uniform(*UNITS[units])
            data[name] = values
        if self.groups > 1:
            data["g"] = [("east", "north", "south", "west")[j] for j in self.group]
        return pd.DataFrame(data)
