"""First stages, overidentification and the reduced form, against auxiliary regressions."""

import numpy as np
import pytest
from scipy import stats

from ml.ml_support import close, fit
from systems.systems_reference import (
    EXOGENOUS,
    LOOP,
    METHODS,
    estimate,
    fitted,
    loop_rows,
    text,
    with_constant,
)

ROWS = loop_rows()
N = len(ROWS)


def unexplained(target, names):
    return np.sum((target - fitted(with_constant(ROWS, names), target)) ** 2)


def test_first_stage_f():
    table = fit(text(LOOP), ROWS, method="2sls").diagnostics("first_stage")
    for outcome, (regressor, *included) in LOOP.items():
        short, long = (unexplained(ROWS[regressor], names) for names in (included, EXOGENOUS))
        df = 3 - len(included), N - 4
        f = (short - long) / df[0] / (long / df[1])
        close(table.loc[outcome, regressor], [f, *df, stats.f.sf(f, *df), 1 - long / short])


def test_only_weak_instruments_draw_a_warning():
    rows = ROWS.assign(noise=np.random.default_rng(5).standard_normal(N))
    weak = fit("y1 ~ y2 + x1", rows, method="2sls", instruments=["x1", "noise"])
    assert "Weak" in weak.warnings[0] and "y2" in weak.warnings[0]
    assert not fit("y1 ~ y2 + x1", rows, method="2sls", instruments=EXOGENOUS).warnings


@pytest.mark.parametrize("method", ["2sls", "3sls"])
def test_sargan(method):
    table = fit(text(LOOP), ROWS, method=method).diagnostics("equations")
    residual = estimate(ROWS, LOOP, "2sls", EXOGENOUS).residuals[0]
    statistic = N * (1 - unexplained(residual, EXOGENOUS) / unexplained(residual, []))
    expected = [statistic, 1, stats.chi2.sf(statistic, 1)]
    close(table.loc["y1", ["sargan", "sargan_df", "sargan_p"]], expected)
    assert table.loc["y2", "sargan_df"] == 0 and np.isnan(table.loc["y2", "sargan"])


@pytest.mark.parametrize("method", METHODS)
def test_residual_statistics(method):
    found, expected = fit(text(LOOP), ROWS, method=method), estimate(ROWS, LOOP, method, EXOGENOUS)
    squares, table = expected.residuals @ expected.residuals.T, found.diagnostics("equations")
    share = np.diag(squares) / [unexplained(ROWS[y], []) for y in LOOP]
    close(table["r2"], 1 - share)
    close(found.r2[list(LOOP)], 1 - share)
    close(table["residual_path"], np.sqrt(share))
    close(table["residual_sd"], np.sqrt(np.diag(squares) / expected.df))
    pair = [squares[0, 1] / np.sqrt(expected.df.prod()), np.corrcoef(expected.residuals)[0, 1]]
    close(found.diagnostics("disturbances").loc["y1", "y2"], pair)


def test_reduced_form_and_trace_correlation():
    found = fit(text(LOOP), ROWS, method="2sls")
    table, design, y = (
        found.diagnostics("reduced_form"),
        with_constant(ROWS, EXOGENOUS),
        ROWS[[*LOOP]],
    )
    for name in LOOP:
        close(table.loc[name].loc[EXOGENOUS, "est"], np.linalg.lstsq(design, y[name], None)[0][1:])
        close(table.loc[name, "r2"], 1 - unexplained(y[name], EXOGENOUS) / unexplained(y[name], []))
    left, right = (np.linalg.qr(part - part.mean())[0] for part in (y, ROWS[EXOGENOUS]))
    canonical = np.linalg.svd(left.T @ right, compute_uv=False)
    close(found.measures["trace_correlation"], np.mean(canonical**2))


def test_lands_statistic_is_the_likelihood_ratio_of_ml():
    model = "x2 ~ x1\ny1 ~ x2\ny2 ~ y1 + x3"
    found, ml = (fit(model, ROWS, method=method).measures for method in ("ols", "ml"))
    close([found["chisq"], found["df"]], [ml["chisq"], ml["df"]], 1e-6)


@pytest.mark.parametrize("method", ["ols", "2sls"])
def test_predictions_solve_the_system_from_its_exogenous_variables(method):
    equations = LOOP if method == "2sls" else {"y1": ["x1"], "y2": ["y1", "x2", "x3"]}
    est = estimate(ROWS, equations, method, EXOGENOUS).est
    new = loop_rows(5, 3)[EXOGENOUS]
    both = new.join(fit(text(equations), ROWS, method=method).predict(new))
    for y, causes in equations.items():
        close(both[y], est[f"{y} ~1"] + sum(est[f"{y} ~ {x}"] * both[x] for x in causes))
