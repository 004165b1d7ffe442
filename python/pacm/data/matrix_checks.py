"""Completes a triangle to a covariance matrix, and checks that it can be one."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pacm.errors import DataError

Floats = NDArray[np.float64]

_TOLERANCE = 1e-6


@dataclass
class Square:
    """A matrix as it was given, with NaN for blanks, and "mean", "sd" and "n" by variable."""

    labels: list[Any]
    values: Floats
    statistics: dict[str, Floats] = field(default_factory=dict)
    n: float | None = None
    notes: list[str] = field(default_factory=list)


def looks_full(values: Floats) -> bool:
    """Whether O(p) cells prove that neither triangle was left blank or zero."""
    if len(values) < 2:
        return True
    # Comparing this way counts NaN as empty.
    if abs(values[0, 1]) > 0 and abs(values[1, 0]) > 0:
        return True
    return all(
        (np.abs(np.concatenate([side[0, 1:], side.diagonal(1)])) > 0).any()
        for side in (values, values.T)
    )


def restore_blanks(values: Floats) -> Floats:
    """A copy in which a triangle of zeros is blank, and a diagonal left out is ones."""
    values = values.copy()
    upper = ~np.tri(len(values), dtype=bool)
    present = np.abs(values) > 0
    above, below = present[upper].any(), present[upper.T].any()
    if above != below:
        values[upper.T if above else upper] = np.nan
    diagonal = values.diagonal()
    if len(values) > 1 and (np.isnan(diagonal).all() or (above != below and not diagonal.any())):
        np.fill_diagonal(values, 1)
    return values


def complete(values: Floats, names: list[str]) -> Floats:
    """The symmetric matrix, in which a cell that is blank on one side has its mirror's value."""

    def first(faults: NDArray[np.bool_]) -> tuple[int, int, str]:
        i, j = (int(k) for k in np.unravel_index(faults.argmax(), faults.shape))
        return i, j, f"row {names[i]!r}, column {names[j]!r}"

    if np.isinf(values).any():
        raise DataError(f"The matrix is infinite in {first(np.isinf(values))[2]}.")
    for name, variance in zip(names, values.diagonal().tolist(), strict=True):
        if not variance > 0:
            state = "missing" if np.isnan(variance) else f"{variance:g}"
            raise DataError(
                f"The variance of {name!r}, on the diagonal of the matrix, is {state}. "
                "It must be positive."
            )
    deviations = np.sqrt(values.diagonal())
    with np.errstate(all="ignore"):
        scaled = values / deviations / deviations[:, None]
        uneven = np.abs(scaled - scaled.T) > _TOLERANCE
    if uneven.any():
        i, j, cell = first(uneven)
        raise DataError(
            f"The matrix is not symmetric: {cell} holds {values[i, j]:.10g}, but its mirror holds "
            f"{values[j, i]:.10g}. Correct one, or keep only one triangle."
        )
    beyond = np.abs(scaled) > 1 + _TOLERANCE
    if beyond.any():
        i, j, cell = first(beyond)
        raise DataError(
            f"In the matrix, {cell} holds {values[i, j]:.10g}, which makes a correlation of "
            f"{scaled[i, j]:.7g}. A correlation lies between -1 and 1."
        )
    values = np.where(np.isnan(values), values.T, values)
    return np.where(np.tri(len(values), dtype=bool), values, values.T)


def rescale(values: Floats, deviations: Floats, names: list[str]) -> Floats:
    """Covariances from correlations and standard deviations."""
    for name, deviation in zip(names, deviations.tolist(), strict=True):
        if not 1e-150 < deviation < 1e150:
            state = "missing" if np.isnan(deviation) else f"{deviation:g}"
            raise DataError(
                f"The standard deviation of {name!r} is {state}. Give a positive one, or remove "
                "them all to analyse the correlations."
            )
    diagonal = values.diagonal()
    if (np.abs(diagonal - 1) <= _TOLERANCE).all():
        return values * np.outer(deviations, deviations)
    # Covariances already, if they agree with deviations that were printed to two decimals.
    misfit = np.abs(np.sqrt(diagonal) - deviations) > 0.006 + 0.01 * deviations
    if misfit.any():
        j = int(
            (misfit & (diagonal != 1)).argmax()
            if (diagonal[misfit] != 1).any()
            else misfit.argmax()
        )
        raise DataError(
            f"The diagonal holds {diagonal[j]:g} for {names[j]!r}, which is neither 1 nor the "
            f"square of its standard deviation {deviations[j]:g}. If it is a reliability, write 1."
        )
    return values
