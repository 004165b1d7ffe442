"""`pacm.invariance`: the ladder of measurement invariance."""

from __future__ import annotations

import os
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pacm.errors import ModelError
from pacm.estimators.fitting import fit
from pacm.estimators.options import ML, choose
from pacm.model.model import Model, as_model
from pacm.report.text import table_text
from pacm.results.comparison import compare
from pacm.results.fit import Fit

_STEPS = {
    "configural": (),
    "metric": ("loadings",),
    "scalar": ("loadings", "intercepts"),
    "strict": ("loadings", "intercepts", "residuals"),
}


@dataclass(repr=False)
class Invariance:
    """The steps of a test of measurement invariance.

    Attributes:
        fits: Each step's fit, by name.
        table: Each step's fit indices, and its test against the step before.
        notes: Why a step or a test is absent.
    """

    fits: dict[str, Fit]
    table: pd.DataFrame
    notes: list[str]

    def __repr__(self) -> str:
        notes = [f"Note: {note}" for note in self.notes]
        return "\n".join([table_text(self.table.reset_index()), *notes])


def invariance(
    model: str | os.PathLike[str] | Model, data: Any = None, *, method: str = "ml", **options: Any
) -> Invariance:
    """Fits the configural, metric, scalar and strict models, and tests each against the last.

    It takes the arguments of `pacm.fit`, with `group=` or one matrix for each group, but sets
    `group_equal` itself. Under a robust method the indices and the tests are the scaled ones.
    """
    method, parsed = choose("method", method, ML), as_model(model)
    if "group_equal" in options:
        raise ModelError("invariance sets group_equal itself; group_partial exempts parameters.")
    partial = options.pop("group_partial", None)
    fits = {"configural": fit(parsed, data, method=method, **options)}
    problem, notes = fits["configural"]._state.problem, []
    if problem.layout.groups < 2:
        raise ModelError("invariance needs several groups; pass group=.")
    steps = dict(list(_STEPS.items())[1:])
    if problem.levels:
        del steps["strict"]
        notes.append("No strict step: ordered items' residual variances are not parameters.")
    elif not problem.table.native.has_means:
        steps = {"metric": ("loadings",)}
        notes.append("No scalar or strict step: they need the means.")
    for name, equal in steps.items():
        fits[name] = fit(
            parsed, data, method=method, group_equal=equal, group_partial=partial, **options
        )
    scaled = "_scaled" if "chisq_scaled" in fits["configural"].measures else ""
    indices = ("chisq", "df", "cfi", "rmsea", "srmr", "aic", "bic")
    rows = {
        name: {i: found.measures.get(i + scaled, found.measures.get(i, np.nan)) for i in indices}
        for name, found in fits.items()
    }
    for before, step in pairwise(fits):
        comparison = compare(fits[before], fits[step], names=[before, step])
        notes += comparison.notes
        for test in comparison.tests.to_dict("records"):
            rows[step] |= {"chisq_diff": test["statistic"], "df_diff": test["df"], "p": test["p"]}
        rows[step]["cfi_change"] = rows[step]["cfi"] - rows[before]["cfi"]
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
    return Invariance(fits, table.dropna(axis=1, how="all"), notes)
