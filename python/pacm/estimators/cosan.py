"""`pacm.Cosan`: a covariance structure stated as a product of patterned matrices."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pacm import _native
from pacm.data.matrix import read_matrix
from pacm.data.moments import Moments
from pacm.data.names import some
from pacm.data.options import ReadOptions
from pacm.data.prepare import Wanted, from_data, from_matrices
from pacm.data.rows import numeric_columns
from pacm.errors import DataError, IdentificationError, ModelError, PacmWarning
from pacm.estimators.options import choose
from pacm.model.entries import FREE, Pattern, align, name_list, read_pattern, require_square
from pacm.results.cosan import CosanFit

_KEYWORD = re.compile(r"(?:F([1-9]\d*)|P)(_inverse)?", re.IGNORECASE)
# A free cell's row, column and parameter.
_Cell = tuple[int, int, int]


class Cosan:
    """McDonald's COSAN model, Sigma = F1 ... Fk P Fk' ... F1'.

    In a pattern a number is fixed, NaN, None or "*" is free, and other text is a label. Entries
    with one label are equal, within a matrix or across matrices.

    Args:
        names: The observed variables, if the first matrix has no row labels. By default they are
            the columns of the data, in order.
        start: Starting values: a number by parameter name, or a whole matrix by matrix name.
        **matrices: `F1` to `Fk`, of which there may be none, and the symmetric `P`, or its
            diagonal. A square matrix given as `F2_inverse` or `P_inverse` enters inverted.

    Attributes:
        order: k, the number of F matrices.
        parameters: The free parameters: their labels, or cells such as "F1[x2, f]".
        df: The degrees of freedom.
    """

    def __init__(
        self,
        *,
        names: Iterable[Any] | None = None,
        start: Mapping[str, Any] | None = None,
        **matrices: Any,
    ) -> None:
        self._patterns = _read_patterns(matrices)
        self.order = len(self._patterns) - 1
        self._named = _label(self._patterns, None if names is None else name_list("names", names))
        self._patterns[-1].require_symmetry()
        self.parameters, self._free = _number(self._patterns)
        p = len(self._patterns[0].rows)
        self.df = p * (p + 1) // 2 - len(self.parameters)
        self._starts = self._read_starts({} if start is None else start)

    def _read_starts(self, start: Mapping[str, Any]) -> list[float]:
        if not isinstance(start, Mapping):
            raise ModelError("start must be a mapping from parameter or matrix name to its values.")
        starts = dict.fromkeys(self.parameters, math.nan)
        matrices = {pattern.name: at for at, pattern in enumerate(self._patterns)}
        for key, value in start.items():
            if key in starts and isinstance(value, Real) and math.isfinite(value):
                starts[key] = float(value)
            elif key in matrices:
                pattern = self._patterns[matrices[key]]
                kind = "symmetric" if pattern is self._patterns[-1] else "full"
                given = read_pattern(f"the start of {key}", value, kind)
                align([(given, 0)], pattern.rows, "", f"the rows of {key}")
                align([(given, 1)], pattern.columns, "", f"the columns of {key}")
                for i, j, parameter in self._free[matrices[key]]:
                    if not isinstance(given.cells[i, j], str):
                        starts[self.parameters[parameter]] = given.cells[i, j]
            elif key in starts:
                raise ModelError(f"The start of {key} must be a finite number, not {value!r}.")
            else:
                hint = _native.suggestion(str(key), [*matrices, *starts])
                raise ModelError(f"start names {key}, which is no matrix or free parameter{hint}")
        return list(starts.values())

    def fit(
        self,
        data: Any = None,
        *,
        cov: Any = None,
        n: Any = None,
        names: Iterable[Any] | None = None,
        method: str = "ml",
        likelihood: str | None = None,
        **reading: Any,
    ) -> CosanFit:
        """Fits the model by "ml" or "gls". The arguments are those of `pacm.fit`."""
        method = choose("method", method, ("ml", "gls"))
        if likelihood is not None and method != "ml":
            raise ModelError('likelihood does not apply to method="gls". It is an option of ml.')
        wishart = choose("likelihood", likelihood or "normal", ("normal", "wishart")) == "wishart"
        if self.df < 0:
            raise IdentificationError(
                f"The model has {len(self.parameters)} free parameters but only "
                f"{len(self.parameters) + self.df} variances and covariances to determine them. "
                f"Fix or equate at least {-self.df}."
            )
        if (data is None) == (cov is None):
            raise DataError("Pass either the rows as data, or a matrix as cov= with its n=.")
        if data is not None and n is not None:
            raise DataError("n goes with cov=; rows of data have their own.")
        names = None if names is None else name_list("names", names)
        wanted = Wanted(self._patterns[0].rows, names, ReadOptions(**reading))
        if not self._named:
            if names is None and isinstance(data if cov is None else cov, np.ndarray | list):
                wanted.names = wanted.variables
            wanted.variables = self._columns(data, cov, wanted)
        moments, notes = _moments(data, cov, n, wanted)

        patterns = [
            (_fixed(pattern), free, pattern.name.endswith("_inverse"))
            for pattern, free in zip(self._patterns, self._free, strict=True)
        ]
        found = _native.fit_cosan(
            patterns, self._starts, moments, wanted.variables, method == "gls", wishart
        )
        matrices = self._filled(found["estimates"]["est"], wanted.variables)
        notes += self._doubts(found, matrices)
        for message in notes:
            warnings.warn(message, PacmWarning, stacklevel=2)
        return CosanFit(self, method, moments.parts()[0], wanted.variables, matrices, found, notes)

    def _columns(self, data: Any, cov: Any, wanted: Wanted) -> list[str]:
        """The variables of an unlabelled model: all that the data have."""
        if wanted.names is not None:
            found = list(wanted.names)
        elif cov is not None:
            found = read_matrix(cov, options=wanted.reading).names
        elif isinstance(data, pd.DataFrame):
            found = numeric_columns(data)
        else:
            found = data.names if isinstance(data, Moments) else []
        if len(found) != len(wanted.variables):
            raise ModelError(
                f"The {len(wanted.variables)} rows of {self._patterns[0].name} have no labels, so "
                "they cannot be matched with the data. Name them with Cosan(names=...)."
            )
        return found

    def _filled(self, estimates: Any, observed: list[str]) -> dict[str, pd.DataFrame]:
        matrices, numbered = {}, self._patterns[0].rows
        for pattern, free in zip(self._patterns, self._free, strict=True):
            values = _fixed(pattern)
            for i, j, parameter in free:
                values[i, j] = estimates[parameter]
                if pattern is self._patterns[-1]:
                    values[j, i] = values[i, j]
            rows, columns = (
                pd.Index(observed if own == numbered else own)
                for own in (pattern.rows, pattern.columns)
            )
            matrices[pattern.name] = pd.DataFrame(values, rows, columns)
        return matrices

    def _doubts(self, found: dict[str, Any], matrices: dict[str, pd.DataFrame]) -> list[str]:
        doubts = []
        if not found["converged"]:
            doubts.append("The fit did not converge. Give starting values with Cosan(start=...).")
        if confounded := [self.parameters[at] for at in found["confounded"]]:
            doubts.append(
                f"The model is not identified: the data cannot separate {some(confounded)}, so "
                "there are no standard errors. Fix or equate some of them."
            )
        core = matrices[self._patterns[-1].name]
        if negative := core.index[np.diag(core) < 0].tolist():
            name = self._patterns[-1].name
            doubts.append(f"The diagonal of {name} is negative for {some(negative)}.")
        return doubts

    def __repr__(self) -> str:
        sizes = f"{len(self._patterns[0].rows)} observed, {len(self.parameters)} free parameters"
        return f"<pacm.Cosan: order {self.order}, {sizes}>"


def _read_patterns(matrices: dict[str, Any]) -> list[Pattern]:
    """F1 to Fk, then P."""
    found: dict[int, Pattern] = {}
    for key, given in matrices.items():
        match = _KEYWORD.fullmatch(key)
        if match is None:
            raise ModelError(
                f"There is no matrix {key}. A COSAN model has F1, F2 and so on, and P, each of "
                "which may end in _inverse. It has no means."
            )
        position = int(match[1] or 0)
        stem = f"F{position}" if position else "P"
        if position in found:
            raise ModelError(f"{stem} is given twice.")
        name = stem + "_inverse" * bool(match[2])
        found[position] = pattern = read_pattern(name, given, "full" if position else "symmetric")
        if not pattern.cells.size:
            raise ModelError(f"{name} is empty.")
        if match[2]:
            require_square(name, pattern.cells)
    for position in range(max(len(found), 1)):
        if position not in found:
            raise ModelError(f"{f'F{position}' if position else 'P'} is missing.")
    return [found[position] for position in (*range(1, len(found)), 0)]


def _label(patterns: list[Pattern], names: list[str] | None) -> bool:
    """Aligns each matrix with its neighbours. Returns whether the observed variables are named."""
    joints = [[(pattern, 0)] for pattern in patterns]
    for joint, before in zip(joints[1:], patterns, strict=False):
        joint.insert(0, (before, 1))
    joints[-1].append((patterns[-1], 1))
    named = names is not None or any(pattern.labels[axis] for pattern, axis in joints[0])
    for level, joint in enumerate(joints):
        align(joint, None if level else names, f"f{level}_" if level else "v", "the names")
    return named


def _number(patterns: list[Pattern]) -> tuple[list[str], list[list[_Cell]]]:
    """The parameters' names, and each matrix's free cells; P's on and below its diagonal only."""
    numbers: dict[str, int] = {}
    free: list[list[_Cell]] = []
    for pattern in patterns:
        free.append([])
        for (i, j), entry in np.ndenumerate(pattern.cells):
            if isinstance(entry, str) and (j <= i or pattern is not patterns[-1]):
                name = pattern.cell_name(i, j) if entry == FREE else entry
                free[-1].append((i, j, numbers.setdefault(name, len(numbers))))
    return list(numbers), free


def _fixed(pattern: Pattern) -> Any:
    return np.array([[0.0 if isinstance(x, str) else x for x in row] for row in pattern.cells])


def _moments(data: Any, cov: Any, n: Any, wanted: Wanted) -> tuple[_native.Moments, list[str]]:
    prepared = from_data(data, wanted) if cov is None else from_matrices(cov, n, None, wanted)
    if len(prepared.sources) > 1:
        raise DataError('A COSAN model has one group. For several, use pacm.fit(method="ml").')
    if not prepared.has_rows:
        return prepared.sources[0], prepared.notes
    moments = Moments(names=wanted.variables)
    moments._sums = _native.Accumulator.of(prepared.sources[0], wanted.variables)
    source, notes = moments._select(wanted.variables, pairwise=False)
    return source, prepared.notes + notes
