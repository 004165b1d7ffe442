"""Near a true model, a modification index is the fall in chi-square on refitting."""

import numpy as np
import pandas as pd
import pytest

import pacm


def population(names, arrows):
    direct = pd.DataFrame(0.0, names, names)
    for outcome, cause, value in arrows:
        direct.loc[outcome, cause] = value
    total = np.linalg.inv(np.eye(len(names)) - direct)
    return pd.DataFrame(total @ total.T, names, names)


def index_and_fall(model, added, cov, **options):
    before, after = (
        pacm.fit(text, cov=cov, n=10_000, method="ml", **options)
        for text in (model, f"{model}; {added}")
    )
    indices = before.modification_indices().set_index(["lhs", "op", "rhs"])["mi"]
    return indices[tuple(added.split())], before.measures["chisq"] - after.measures["chisq"]


def test_a_path_from_the_cause_of_a_composite():
    items = [(f"y{i}", "f" if i < 4 else "g", 0.8) for i in range(1, 7)]
    paths = [(f, x, 0.4) for f in "fg" for x in ("x1", "x2", "x3")] + [("f", "x2", 0.43)]
    cov = population(["x1", "x2", "x3", "f", "g", *(item[0] for item in items)], items + paths)
    model = "f =~ y1 + y2 + y3; g =~ y4 + y5 + y6; c <~ 1*x1 + x2 + x3; f + g ~ c"
    index, fall = index_and_fall(model, "f ~ x2", cov)
    assert fall > 0.5
    assert index == pytest.approx(fall, rel=0.01)


def test_a_path_into_a_free_covariate():
    arrows = [("y1", "x1", 0.5), ("y1", "x2", 0.5), ("y2", "y1", 0.5), ("x1", "y2", 0.02)]
    cov = population(["x1", "x2", "y1", "y2"], arrows)
    model = "y1 ~ x1 + x2; y2 ~ y1; x1 ~~ x2"
    index, fall = index_and_fall(model, "x1 ~ y2", cov, fixed_x=False)
    assert fall > 0.5
    assert index == pytest.approx(fall, rel=0.01)
