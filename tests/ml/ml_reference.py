"""The normal-theory fit function, rebuilt from a table of estimates."""

import numpy as np


class Discrepancy:
    """F of a one-group model without means or constraints, as a function of its free values."""

    def __init__(self, found, cov, fixed):
        table = found.estimates
        names = list(dict.fromkeys([*cov.columns, *table["lhs"]]))
        lhs, rhs = (table[side].map(names.index).to_numpy() for side in ("lhs", "rhs"))
        loading = (table["op"] == "=~").to_numpy()
        self.to, self.source = np.where(loading, rhs, lhs), np.where(loading, lhs, rhs)
        self.symmetric, self.size = (table["op"] == "~~").to_numpy(), len(names)
        self.free = ~(table["lhs"] + " " + table["op"] + " " + table["rhs"]).isin(fixed).to_numpy()
        self.values, self.cov = table["est"].to_numpy(), cov.to_numpy()
        self.estimate = self.values[self.free]

    def implied(self, free):
        values = self.values.astype(free.dtype)
        values[self.free] = free
        paths, spread = np.zeros((2, self.size, self.size), free.dtype)
        one, two = ~self.symmetric, self.symmetric
        paths[self.to[one], self.source[one]] = values[one]
        spread[self.to[two], self.source[two]] = spread[self.source[two], self.to[two]] = values[
            two
        ]
        reach = np.linalg.inv(np.eye(self.size) - paths)[: len(self.cov)]
        return reach @ spread @ reach.T

    def __call__(self, free):
        ratio = np.linalg.solve(self.implied(free), self.cov)
        return np.trace(ratio) - np.linalg.slogdet(ratio)[1] - len(ratio)

    def whitened(self):
        """The misfit and its Jacobian in the metric of the implied matrix, by complex steps."""
        implied = self.implied(self.estimate)
        root = np.linalg.inv(np.linalg.cholesky(implied))
        steps = self.estimate + 1e-30j * np.eye(len(self.estimate))
        slopes = [(root @ self.implied(step).imag @ root.T).ravel() * 1e30 for step in steps]
        return (root @ (self.cov - implied) @ root.T).ravel(), np.array(slopes).T

    def gradient(self):
        """In units that do not depend on the parameters' scales."""
        misfit, slopes = self.whitened()
        return misfit @ slopes / np.linalg.norm(slopes, axis=0)

    def errors(self, n):
        slopes = self.whitened()[1]
        return np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)) * 2 / n)
