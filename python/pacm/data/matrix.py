"""Reads a covariance or correlation matrix from a table, an array or a file."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pacm.data.matrix_checks import Floats, Square, complete, looks_full, rescale, restore_blanks
from pacm.data.missing import parse_codes
from pacm.data.names import Positions, as_list, locate, some, tidy
from pacm.data.options import DEFAULTS, ReadOptions
from pacm.data.tables import frame_labels, is_a
from pacm.errors import DataError


@dataclass(slots=True)
class Matrix:
    """Second moments of `names`. NaN is a missing cell.

    A full matrix of numbers in memory is borrowed, and only its diagonal has been checked.

    Attributes:
        names: The variables.
        cov: A square float64 array of any strides.
        positions: Each variable's row and column in `cov`; None if they are all, in order.
        mean: The means in the order of `names`, if the source states them.
        n: The sample size, if the source states it.
        notes: What the user should be warned of.
    """

    names: list[str]
    cov: Floats
    positions: Positions | None = None
    mean: Floats | None = None
    n: float | None = None
    notes: list[str] = field(default_factory=list)


def read_matrix(
    cov: Any,
    variables: Iterable[str] | None = None,
    *,
    names: Iterable[Any] | None = None,
    options: ReadOptions = DEFAULTS,
) -> Matrix:
    """The part of `cov` that concerns `variables`, which are distinct; all of it without them."""
    wanted = None if variables is None else as_list(variables)
    given = None if names is None else as_list(names)
    square = _numeric_square(cov, given)
    borrowed = square is not None and options.na_values is None
    if square is None:
        from pacm.data.matrix_sources import read_square

        square = read_square(cov, given, wanted or [], options)
    elif not borrowed:
        square.values = parse_codes(options.na_values).blank(square.values)
    if not square.labels:
        raise DataError("The matrix is empty.")
    if wanted is None:
        wanted = list(dict.fromkeys(map(tidy, square.labels)))
        square.labels = list(map(tidy, square.labels))
    whole = square.labels == wanted
    positions = None if whole else locate(square.labels, wanted, "the matrix")
    if borrowed and looks_full(square.values):
        diagonal = square.values.diagonal()
        used = diagonal if positions is None else diagonal[positions]
        if len(used) and used.min() > 0 and used.max() < np.inf:
            return Matrix(wanted, square.values, positions)
    return _finish(square, wanted, np.arange(len(wanted)) if positions is None else positions)


def _numeric_square(cov: Any, names: list[Any] | None) -> Square | None:
    """A view of an array or data frame that is nothing but a square of numbers."""
    if isinstance(cov, str | os.PathLike):
        return None
    if is_a(cov, "pandas", "DataFrame"):
        if cov.shape[0] != cov.shape[1]:
            return None
        values = cov.to_numpy()
        if values.dtype.kind not in "iuf":
            return None
        labels = frame_labels(cov.columns)
        counted = list(range(len(labels)))
        sides = labels if cov.index is cov.columns else frame_labels(cov.index)
        if sides != labels and sides != counted:
            order = {side: i for i, side in enumerate(sides)}
            if labels == counted:
                labels = sides
            elif len(order) == len(labels) and order.keys() == set(labels):
                values = values[[order[label] for label in labels]]
            else:
                return None
        if names is not None and labels not in (counted, names):
            raise DataError(f"names= is for a matrix without labels, and this has {some(labels)}.")
        if names is None and labels != counted:
            names = labels
    elif isinstance(cov, np.ndarray) and cov.dtype.kind in "iuf":
        if cov.ndim != 2 or cov.shape[0] != cov.shape[1]:
            raise DataError(
                f"A matrix must be square, not of shape {cov.shape}. Raw data go in as data."
            )
        masked = isinstance(cov, np.ma.MaskedArray) and np.ma.is_masked(cov)
        values = np.asarray(np.ma.filled(cov.astype(np.float64), np.nan) if masked else cov)
    else:
        return None
    if names is None:
        raise DataError("The matrix has no variable names. Give them with names=[...].")
    if len(names) != len(values):
        raise DataError(f"names= has {len(names)} names, but the matrix has {len(values)} rows.")
    return Square(names, np.require(values, np.float64, "A"))


def _finish(square: Square, names: list[str], positions: Positions) -> Matrix:
    values = complete(restore_blanks(square.values)[np.ix_(positions, positions)], names)
    matrix = Matrix(names, values, n=square.n, notes=square.notes)
    stated = {kind: column[positions] for kind, column in square.statistics.items()}
    if "sd" in stated:
        matrix.cov = rescale(values, stated["sd"], names)
    if "mean" in stated:
        lacking = [names[j] for j in np.flatnonzero(~np.isfinite(stated["mean"]))]
        if lacking:
            matrix.notes.append(f"The means were ignored, as there is none for {some(lacking)}.")
        else:
            matrix.mean = stated["mean"]
    if "n" in stated:
        sizes = np.unique(stated["n"][np.isfinite(stated["n"])])
        if len(sizes) == 1:
            matrix.n = float(sizes[0])
        elif len(sizes):
            matrix.notes.append(
                f"The sample sizes in the matrix run from {sizes[0]:g} to {sizes[-1]:g}, "
                "so they were ignored."
            )
    return matrix
