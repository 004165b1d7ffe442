"""`pacm.identify`: whether a model is identified, with no data."""

from __future__ import annotations

import os
from dataclasses import dataclass

import pandas as pd

from pacm.data.names import some
from pacm.model.model import Model, as_model
from pacm.model.table import Layout
from pacm.report.text import printable, table_text

_SHOWN_ROWS = 30
_SHOWN_SETS = 10


@dataclass(repr=False)
class Identification:
    """What `identify` finds about a model.

    Attributes:
        identified: Whether the Jacobian has full rank at random parameter values.
        kind: recursive, block-recursive or nonrecursive.
        blocks: The endogenous variables that loops or disturbance covariances join, causes first.
        equations: By outcome: its instruments, the order and rank conditions, and its status.
        constructs: By construct: its scale, and the indicator rule that it meets, if any.
        moments: The sample moments that the model must reproduce.
        parameters: The free parameters, less the equality constraints.
        confounded: Sets of parameters that cannot be told apart. Each lacks one restriction.
        suggestions: Ways to identify the model.
    """

    identified: bool
    kind: str
    blocks: list[list[str]]
    equations: pd.DataFrame
    constructs: pd.DataFrame
    moments: int
    parameters: int
    confounded: list[list[str]]
    suggestions: list[str]

    @property
    def df(self) -> int:
        """The counting rule is met when this is not negative."""
        return self.moments - self.parameters

    def __repr__(self) -> str:
        verdict = "identified" if self.identified else "NOT identified"
        rule = "met" if self.df >= 0 else "broken"
        lines = [
            f"The model is {verdict}.",
            f"Counting rule {rule}: {self.moments:,} moments, {self.parameters:,} free parameters, "
            f"{self.df:,} degrees of freedom.",
        ]
        if len(self.equations):
            lines += ["", f"The structural model is {self.kind}."]
            if self.kind == "block-recursive":
                lines += [f"  block: {some(block)}" for block in self.blocks[:_SHOWN_ROWS]]
            listed = self.equations["instruments"].map(
                lambda names: some(names, 5).replace("'", "")
            )
            columns = ["status", "coefficients", "order_condition", "rank_condition"]
            lines += _table(self.equations[columns].assign(instruments=listed))
        if len(self.constructs):
            lines += ["", "Indicator rules, which suffice but are not needed:"]
            lines += _table(self.constructs)
        for names in self.confounded[:_SHOWN_SETS]:
            lines += ["", f"Cannot be told apart: {some(names)}"]
        if self.suggestions:
            lines += ["", "To identify it:"]
            lines += [f"  - {printable(advice)}" for advice in self.suggestions[:_SHOWN_SETS]]
        return "\n".join(lines)


def _table(table: pd.DataFrame) -> list[str]:
    more = [f"  ... and {len(table) - _SHOWN_ROWS:,} more"] if len(table) > _SHOWN_ROWS else []
    return [table_text(table.head(_SHOWN_ROWS).reset_index()), *more]


def identify(
    model: str | os.PathLike[str] | Model,
    *,
    std_lv: bool = False,
    orthogonal: bool = False,
    meanstructure: bool = False,
    fixed_x: bool = True,
    growth: bool = False,
) -> Identification:
    """Checks whether any data could determine the model's parameters, and says why not.

    The options are those of `pacm.fit`. The check is local and generic: it holds for almost all
    parameter values, though particular data may still leave a parameter undetermined.
    """
    layout = Layout("ml", 1, std_lv, False, orthogonal, meanstructure, fixed_x, growth)
    found = as_model(model)._table(layout).native.identify()
    equations, constructs = (
        pd.DataFrame(dict(zip(*found[part], strict=True))) for part in ("equations", "constructs")
    )
    counts = dict.fromkeys(("coefficients", "n_instruments", "rank"), int)
    equations = equations.astype(counts | {"order_condition": bool, "rank_condition": bool})
    equations["instruments"] = pd.Series(found["instruments"], dtype=object)
    constructs = constructs.astype({"indicators": int, "own_indicators": int, "scaled": bool})
    return Identification(
        not found["confounded"],
        found["kind"],
        found["blocks"],
        equations.set_index("outcome"),
        constructs.set_index("construct"),
        found["moments"],
        found["parameters"],
        found["confounded"],
        list(dict.fromkeys(found["suggestions"])),
    )
