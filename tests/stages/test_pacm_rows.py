"""Rows in any layout give what their covariance matrix gives."""

import numpy as np
import pytest

import pacm
from stages.population import wide

pytestmark = [
    pytest.mark.parametrize("method", ["pacm", "wpacm"]),
    pytest.mark.filterwarnings("ignore::pacm.PacmWarning"),
]
# Constructs, items in each and rows. Past 600 items the weighted form never builds the matrix.
SHAPES = {"small": (3, 4, 200), "more items than rows": (4, 40, 90), "matrix-free": (5, 125, 120)}
LAYOUTS = {
    "frame": lambda rows: rows,
    "C order": lambda rows: np.ascontiguousarray(rows),
    "Fortran order": lambda rows: np.asfortranarray(rows),
    "strided": lambda rows: np.repeat(np.ascontiguousarray(rows), 2, axis=1)[::-1, ::2],
    "float32": lambda rows: np.ascontiguousarray(rows, dtype=np.float32),
    "float32 in Fortran order": lambda rows: np.asfortranarray(rows, dtype=np.float32),
    "columns": lambda rows: {name: rows[name].to_numpy(copy=True) for name in rows},
    "lists": lambda rows: rows.to_dict("list"),
}


def assert_same(found, expected, columns=("est", "se", "std_all")):
    assert found.n == expected.n
    assert found.converged
    for name in columns:
        np.testing.assert_allclose(
            found.estimates[name], expected.estimates[name], rtol=1e-6, atol=1e-8, err_msg=name
        )
    assert found.measures == pytest.approx(expected.measures, rel=1e-6)
    np.testing.assert_allclose(found.diagnostics("blocks"), expected.diagnostics("blocks"), 1e-6)


@pytest.mark.parametrize("shape", SHAPES)
def test_every_layout(shape, method):
    model, rows = wide(*SHAPES[shape])
    # Values that float32 holds exactly, in an order that is not the model's.
    rows = rows.astype(np.float32).astype(float).sample(frac=1, axis=1, random_state=0)
    expected = pacm.fit(model, cov=rows.cov(), n=len(rows), method=method)
    for layout in LAYOUTS.values():
        data = layout(rows)
        names = list(rows) if isinstance(data, np.ndarray) else None
        assert_same(pacm.fit(model, data, names=names, method=method), expected)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    "extra",
    [
        "x1 ~~ x2; x0 ~~ x9",
        "f0 =~ l*x1 + l*x2; f0 =~ NA*x11",
        "G =~ f0 + f1 + f2",
        "f1 ~ u; v ~ f2; L =~ w; w ~~ .1*w",
    ],
)
def test_every_feature(extra, shape, method):
    model, rows = wide(*SHAPES[shape])
    rng = np.random.default_rng(0)
    rows = rows.assign(
        **{v: rows["x1"] + rows["x5"] + 3 * rng.normal(size=len(rows)) for v in "uvw"}
    )
    model = (model.split("\nf1 ~")[0] if "G" in extra or "NA" in extra else model) + "\n" + extra
    if "NA" in extra:
        model = model.replace("NA*x11", f"NA*x{SHAPES[shape][1] * 3 - 1}")
    expected = pacm.fit(model, cov=rows.cov(), n=len(rows), method=method)
    assert_same(pacm.fit(model, rows, method=method), expected)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("layout", ["frame", "C order"])
def test_dropped_rows_are_reported_and_left_out(layout, shape, method):
    model, rows = wide(*SHAPES[shape])
    for row, item in [(0, 0), (5, 3), (5, 7), (40, -1), (-1, 2)]:
        rows.iloc[row, item] = np.nan
    names = None if layout == "frame" else list(rows)
    found = pacm.fit(model, LAYOUTS[layout](rows), names=names, method=method)
    assert_same(found, pacm.fit(model, cov=rows.dropna().cov(), n=len(rows) - 4, method=method))
    assert any("4 " in warning and "row" in warning for warning in found.warnings)


@pytest.mark.parametrize("shape", SHAPES)
def test_pairwise_deletion_uses_each_pair_of_columns(shape, method):
    model, rows = wide(*SHAPES[shape])
    rows = rows.mask(np.random.default_rng(0).random(rows.shape) < 0.1)
    # Two items that no row holds together.
    rows.iloc[::2, 1] = rows.iloc[1::2, 6] = np.nan
    found = pacm.fit(model, rows, method=method, missing="pairwise", se="none")
    expected = pacm.fit(model, cov=rows.cov(), n=len(rows), method=method, se="none")
    assert_same(found, expected, ["est", "std_all"])
    assert any("x1" in warning and "x6" in warning for warning in found.warnings)


def test_the_number_of_threads_changes_nothing(method):
    model, rows = wide(*SHAPES["matrix-free"])
    one, two = (pacm.fit(model, rows, method=method, threads=count) for count in (1, 2))
    assert_same(one, two)


def test_groups_are_fitted_apart(method):
    model, rows = wide(3, 4, 400)
    rows["g"] = np.where(np.arange(400) % 3, "many", "few")
    table = pacm.fit(model, rows, method=method, group="g").estimates
    for label, part in rows.groupby("g"):
        alone = pacm.fit(model, part, method=method).estimates
        found = table[table["group"] == label]
        np.testing.assert_allclose(found[["est", "se"]], alone[["est", "se"]], atol=1e-7)
