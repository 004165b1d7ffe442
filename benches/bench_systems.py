"""3SLS on a million rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

import pacm
from measure import agree, best_time, column, memory, read, seconds, target

MODEL = "y1 ~ y2 + x1 + x2\ny2 ~ y1 + x3 + x4\ny3 ~ y1 + y2 + x5 + x6\ny1 ~~ y2 + y3\ny2 ~~ y3"


def _rows(n: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n, 6))
    errors = rng.standard_normal((n, 3)) + 0.5 * rng.standard_normal((n, 1))
    paths = np.array([[0, 0.4, 0], [0.3, 0, 0], [0.2, 0.3, 0]])
    y = (0.5 * (x[:, 0::2] + x[:, 1::2]) + errors) @ np.linalg.inv(np.eye(3) - paths).T
    names = ["y1", "y2", "y3"] + [f"x{j + 1}" for j in range(6)]
    return pd.DataFrame(np.hstack([y, x]), columns=names)


def _linearmodels(frame: pd.DataFrame) -> Any:
    from linearmodels.system import IV3SLS

    def equation(y: str, exogenous: list[str], endogenous: list[str]) -> dict[str, Any]:
        others = [name for name in frame if name.startswith("x") and name not in exogenous]
        included = frame[exogenous].assign(const=1.0)
        return {
            "dependent": frame[y],
            "exog": included,
            "endog": frame[endogenous],
            "instruments": frame[others],
        }

    equations = {
        "y1": equation("y1", ["x1", "x2"], ["y2"]),
        "y2": equation("y2", ["x3", "x4"], ["y1"]),
        "y3": equation("y3", ["x5", "x6"], ["y1", "y2"]),
    }
    return IV3SLS(equations).fit(cov_type="unadjusted", debiased=True)


def three_stage() -> None:
    frame = _rows(1_000_000)

    def fit() -> pacm.Fit:
        return read(pacm.fit(MODEL, frame, method="3sls"))

    pacm.fit(MODEL, frame.head(100), method="3sls").summary()
    extra, (ours, found) = memory(fit)[1], best_time(fit)
    theirs, other = best_time(lambda: _linearmodels(frame))
    print(f"3sls, 1,000,000 rows: {seconds(ours)}; linearmodels {seconds(theirs)}")
    names = [
        f"{y}_{x}"
        for y, x in zip(column(found, "~", "lhs"), column(found, "~", "rhs"), strict=True)
    ]
    agree(
        "coefficients and errors",
        [column(found, "~"), column(found, "~", "se")],
        [other.params[names], other.std_errors[names]],
        1e-8,
    )
    target("faster than linearmodels", theirs / ours, "x", least=10)
    target("extra memory, against one column", extra, " MB", most=8)
