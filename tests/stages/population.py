"""Random populations with known parameters, built by RAM algebra without pacm's help.

A population is written as a model. A term's true value is drawn at random unless the term fixes
it, or gives it in brackets: `a2[-.8]` is near -.8, and `a2[=-.8]` is exactly that. Terms with one
label share a draw. A covariance that is not written is zero.
"""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

RELATION = re.compile(r"(\w+) (=~|~~|~) (.*)")
TERM = re.compile(r"(?:([-.\w]+)\*)?(\w+)(?:\[(=?)(.*)\])?")
RANGES = {"=~": (0.6, 0.85), "~": (0.25, 0.4), "~~": (0.12, 0.22)}


def key(lhs, op, rhs):
    return (min(lhs, rhs), op, max(lhs, rhs)) if op == "~~" else (lhs, op, rhs)


def column(table, name="est"):
    """One column of a table of estimates, by parameter."""
    keys = map(key, table["lhs"], table["op"], table["rhs"])
    return dict(zip(keys, table[name], strict=True))


def arrows(values, names):
    """RAM's matrix of one-headed arrows, with outcomes in rows."""
    a = np.zeros((len(names), len(names)))
    for (lhs, op, rhs), value in values.items():
        if op in ("=~", "~"):
            outcome, cause = (rhs, lhs) if op == "=~" else (lhs, rhs)
            a[names.index(outcome), names.index(cause)] = value
    return a


def _draw(text, options, rng):
    values, by_label = {}, {}
    marked = options.get("std_lv") or options.get("standardized")
    for statement in re.split(r"\s*[;\n]\s*", text.strip()):
        if not (relation := RELATION.fullmatch(statement)):
            continue
        lhs, op, terms = relation.groups()
        for position, term in enumerate(terms.split(" + ")):
            modifier, rhs, exact, near = TERM.fullmatch(term).groups()
            value = rng.uniform(*RANGES[op]) * (3 if lhs == rhs else 1)
            if near:
                value = float(near) * (1 if exact else rng.uniform(0.9, 1.1))
            elif modifier and modifier[0] in "-.0123456789":
                value = float(modifier)
            elif op == "=~" and position == 0 and not marked and modifier != "NA":
                value = 1.0
            if modifier and modifier[0].islower():
                value = by_label.setdefault(modifier, value)
            values.setdefault(key(lhs, op, rhs), value)
    return values


@dataclass
class Population:
    model: str
    options: dict
    values: dict
    observed: list
    # Covariances of all the variables, latent ones included.
    sigma: pd.DataFrame

    @property
    def cov(self):
        return self.sigma.loc[self.observed, self.observed]

    def standardized(self, lhs, op, rhs):
        value, variance = self.values.get((lhs, op, rhs), 0.0), self.sigma.at
        if op == "~~" and lhs != rhs:
            return value and value / np.sqrt(self.values[lhs, op, lhs] * self.values[rhs, op, rhs])
        if op == "~~":
            return value / variance[lhs, lhs]
        ratio = np.sqrt(variance[lhs, lhs] / variance[rhs, rhs])
        return value * ratio if op == "=~" else value / ratio

    def rows(self, n, seed=0, *, skewed=False):
        rng, p = np.random.default_rng(seed), len(self.observed)
        noise = (rng.gamma(4, size=(n, p)) - 4) / 2 if skewed else rng.normal(size=(n, p))
        values = noise @ np.linalg.cholesky(self.cov).T + rng.normal(size=p) * 3
        return pd.DataFrame(values, columns=self.observed)


@dataclass
class Case:
    text: str
    options: dict = field(default_factory=dict)

    def draw(self, seed=0):
        rng = np.random.default_rng(seed)
        values = _draw(self.text, self.options, rng)
        names = list(dict.fromkeys(name for lhs, _, rhs in values for name in (lhs, rhs)))
        latent = {lhs for lhs, op, _ in values if op == "=~"}
        for name in names:
            unit = name in latent and self.options.get("std_lv")
            values.setdefault((name, "~~", name), 1.0 if unit else rng.uniform(0.5, 1))
        s = np.array([[values.get(key(a, "~~", b), 0.0) for a in names] for b in names])
        total = np.linalg.inv(np.eye(len(names)) - arrows(values, names))
        if self.options.get("standardized"):
            # The residual variances that bring every total variance to 1.
            s += np.diag(np.linalg.solve(total**2, 1 - np.diag(total @ s @ total.T)))
            values |= {(name, "~~", name): s[i, i] for i, name in enumerate(names)}
        sigma = pd.DataFrame(total @ s @ total.T, index=names, columns=names)
        observed = [name for name in names if name not in latent]
        return Population(re.sub(r"\[.*?\]", "", self.text), self.options, values, observed, sigma)


def with_holes(cov, cells):
    holed = cov.copy()
    for a, b in cells:
        holed.loc[a, b] = holed.loc[b, a] = np.nan
    return holed


def wide(constructs, size, n, seed=0, *, skewed=False):
    """A chain of constructs with `size` items each, every seventh reversed: its model and rows."""
    rng = np.random.default_rng(seed)

    def noise(*shape):
        return (rng.gamma(4, size=shape) - 4) / 2 if skewed else rng.normal(size=shape)

    scores = noise(n, constructs)
    for k in range(1, constructs):
        scores[:, k] = 0.7 * scores[:, k - 1] + np.sqrt(0.51) * scores[:, k]
    p = constructs * size
    loadings = rng.uniform(0.6, 0.85, p) * np.where(np.arange(p) % 7 == 3, -1, 1)
    values = np.repeat(scores, size, axis=1) * loadings + noise(n, p) * np.sqrt(1 - loadings**2)
    names = [f"x{i}" for i in range(p)]
    lines = [f"f{k} =~ " + " + ".join(names[k * size : (k + 1) * size]) for k in range(constructs)]
    lines += [f"f{k} ~ f{k - 1}" for k in range(1, constructs)]
    values = values * rng.uniform(0.5, 3, p) + 5 * rng.normal(size=p)
    return "\n".join(lines), pd.DataFrame(values, columns=names)
