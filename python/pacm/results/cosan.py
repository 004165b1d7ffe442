"""The result of `Cosan.fit`."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import pandas as pd

from pacm import _native
from pacm.report.summary import METHOD_NAMES, fit_lines
from pacm.report.text import Text, printable, table_text
from pacm.results.tables import square

if TYPE_CHECKING:
    from pacm.estimators.cosan import Cosan

_ROWS_SHOWN = 60


class CosanFit:
    """A fitted COSAN model.

    Attributes:
        model: The `Cosan`.
        method: ml or gls.
        n: The rows used.
        estimates: `est se z p ci_lower ci_upper` by free parameter, with 95% intervals.
        vcov: Their sampling covariance, from the expected information.
        matrices: Each pattern with its estimates in place. An inverse is as it was stated.
        chisq: The test statistic, with its `df` and `pvalue`.
        converged: Whether the optimiser reached a minimum.
        warnings: The text of each warning.
    """

    def __init__(
        self,
        model: Cosan,
        method: str,
        n: float,
        observed: list[str],
        matrices: dict[str, pd.DataFrame],
        found: dict[str, Any],
        warnings: list[str],
    ) -> None:
        self.model, self.method, self.n = model, method, round(n)
        self.matrices, self.warnings = matrices, warnings
        self.converged: bool = found["converged"]
        self.chisq: float = found["chisq"]
        self.df = model.df
        self.pvalue = _native.chi_square_tail(self.chisq, self.df) if self.df else math.nan
        self.vcov = square(found["covariance"], model.parameters)
        self._implied = square(found["implied"], observed)
        index = pd.Index(model.parameters, name="parameter")
        self.estimates = pd.DataFrame(found["estimates"], index=index)

    @property
    def measures(self) -> dict[str, float]:
        """The test of fit, under the names that `Fit.measures` uses."""
        counts = {"npar": len(self.estimates), "ntotal": self.n}
        return {"chisq": self.chisq, "df": self.df, "pvalue": self.pvalue} | counts

    def implied(self) -> pd.DataFrame:
        """The covariances that the model implies."""
        return self._implied.copy()

    def summary(self) -> str:
        """The fit as text."""
        title = f"COSAN model of order {self.model.order}, {METHOD_NAMES[self.method].lower()}"
        facts = f"n = {self.n:,}, {len(self._implied):,} observed variables"
        lines = [title, "=" * len(title), facts + ("" if self.converged else ", NOT CONVERGED")]
        lines += ["", "Fit", *(f"  {line}" for line in fit_lines(self.measures))]
        if len(self.estimates):
            table = self.estimates.rename(columns={"ci_lower": "2.5%", "ci_upper": "97.5%"})
            lines += ["", "Parameters", table_text(table.head(_ROWS_SHOWN).reset_index(names=""))]
        if len(self.estimates) > _ROWS_SHOWN:
            lines.append(f"  ... and {len(self.estimates) - _ROWS_SHOWN:,} more in .estimates")
        if self.warnings:
            lines += ["", "Warnings", *(f"  - {printable(note)}" for note in self.warnings)]
        return Text("\n".join(lines))

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        status = "" if self.converged else ", not converged"
        return f"<pacm.CosanFit: {self.method}, n = {self.n:,}{status}, {self.df} df>"
