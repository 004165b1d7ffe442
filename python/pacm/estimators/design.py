"""`pacm.design_matrix`: the dummy variables of PACM's first stage."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pacm._extras import require
from pacm.data.matrix import read_matrix
from pacm.errors import UnknownVariableError
from pacm.model.model import Model, as_model
from pacm.model.table import Layout

_SHOWN_CELLS = 2000


@dataclass(repr=False)
class DesignMatrix:
    """A labelled sparse matrix, in compressed rows.

    Attributes:
        index: The two variables of each row.
        columns: Each dummy's indicator, or its pair of constructs or errors.
        data, indices, indptr: The entries, as SciPy's `csr_array` holds them.
        offset: The sum of the logs of the fixed values in each row.
        response: The log of each row's absolute covariance, if a matrix was given.
    """

    index: pd.MultiIndex
    columns: pd.Index[str]
    data: NDArray[np.float64]
    indices: NDArray[np.intp]
    indptr: NDArray[np.intp]
    offset: NDArray[np.float64]
    response: NDArray[np.float64] | None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.index), len(self.columns)

    def toarray(self) -> NDArray[np.float64]:
        dense = np.zeros(self.shape)
        dense[np.repeat(np.arange(len(self.index)), np.diff(self.indptr)), self.indices] = self.data
        return dense

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return self.toarray().astype(dtype or np.float64, copy=False)

    def to_frame(self) -> pd.DataFrame:
        """A dense labelled table."""
        return pd.DataFrame(self.toarray(), index=self.index, columns=self.columns)

    def to_scipy(self) -> Any:
        sparse = require("scipy.sparse", "sparse", "A SciPy matrix")
        return sparse.csr_array((self.data, self.indices, self.indptr), shape=self.shape)

    def __repr__(self) -> str:
        rows, columns = self.shape
        if rows * columns > _SHOWN_CELLS:
            return f"<pacm design matrix: {rows:,} cells by {columns:,} dummies>"
        return self.to_frame().astype(int).to_string()


def design_matrix(
    model: str | os.PathLike[str] | Model,
    *,
    standardized: bool = True,
    std_lv: bool = False,
    orthogonal: bool = False,
    cov: Any = None,
    names: Iterable[Any] | None = None,
) -> DesignMatrix:
    """The design of stage 1, with one row for each pair of observed variables.

    Equal parameters share a column, and fixed ones move to `offset`. Without `standardized`,
    markers are fixed and each construct's variance has a dummy. With `cov`, missing and zero
    cells lose their rows and `response` is filled in.
    """
    parsed = as_model(model)
    layout = Layout("pacm", std_lv=std_lv, standardized=standardized, orthogonal=orthogonal)
    table, cells, missing = parsed._table(layout), None, []
    if cov is not None:
        try:
            matrix = read_matrix(cov, table.observed, names=names)
        except UnknownVariableError as error:
            raise parsed._locate(error) from None
        chosen = matrix.positions
        cells = matrix.cov if chosen is None else matrix.cov[np.ix_(chosen, chosen)]
        cells = np.abs(np.where(np.isnan(cells), cells.T, cells))
        cells = cells / np.sqrt(np.outer(np.diag(cells), np.diag(cells))) if standardized else cells
        missing = [(int(a), int(b)) for a, b in np.argwhere(~(cells > 0))]
    parts = table.native.design(missing)
    codes = [parts["first"], parts["second"]]
    return DesignMatrix(
        pd.MultiIndex(levels=[table.observed] * 2, codes=codes, names=["first", "second"]),
        pd.Index(parts["columns"]),
        parts["data"],
        parts["indices"],
        parts["indptr"],
        parts["offset"],
        None if cells is None else np.log(cells[codes[0], codes[1]]),
    )
