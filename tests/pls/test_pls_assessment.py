"""Diagnostics, reliability and prediction, computed again from the scores."""

import numpy as np
import pandas as pd
import pytest

import pacm
from ml.ml_support import close, fit, keyed
from pls import pls_reference as reference
from pls.pls_reference import BLOCKS, PATHS, part, regress, sample, text, wold

ROWS = sample()
SOLUTION = wold(ROWS)
SCORES = SOLUTION.scores


@pytest.fixture(scope="module")
def found():
    return fit(text(), ROWS, method="pls")


def test_equations_and_paths(found):
    for y, causes in PATHS.items():
        r2 = SOLUTION.r2[y]
        close(found.diagnostics("equations").loc[y], [r2, 1 - (1 - r2) * 249 / 247], 1e-6)
        for cause, other in (causes, causes[::-1]):
            without, overlap = (regress(SCORES[[other]], SCORES[v])[1] for v in (y, cause))
            expected = [(r2 - without) / (1 - r2), 1 / (1 - overlap)]
            close(found.diagnostics("paths").loc[(y, cause), ["f2", "vif"]], expected, 1e-6)
    close(found.measures["ava"], np.mean(list(SOLUTION.r2.values())), 1e-6)


def test_indicators_and_cross_loadings(found):
    for name, items in BLOCKS.items():
        vif = [1 / (1 - regress(ROWS[items].drop(columns=x), ROWS[x])[1]) for x in items]
        expected = np.c_[part(SOLUTION, name, "<~"), part(SOLUTION, name, "=~"), vif]
        close(found.diagnostics("indicators").loc[name], expected, 1e-6)
    close(found.diagnostics("cross_loadings"), ROWS.join(SCORES).corr().iloc[:12, 12:], 1e-6)


def test_srmr(found):
    loadings = np.zeros((12, 4))
    owner = np.repeat(range(4), [len(items) for items in BLOCKS.values()])
    loadings[range(12), owner] = np.concatenate([part(SOLUTION, name, "=~") for name in BLOCKS])
    saturated = SCORES.corr().to_numpy()
    inner, slopes = saturated.copy(), [SOLUTION.values[f"f3 ~ {x}"] for x in PATHS["f3"]]
    inner[1, 3] = inner[3, 1] = saturated[1, [0, 2]] @ slopes
    for name, constructs in (("srmr", inner), ("srmr_saturated", saturated)):
        misfit = np.tril(ROWS.corr() - loadings @ constructs @ loadings.T, -1)
        close(found.measures[name], np.sqrt(np.sum(misfit**2) / (12 * 13 / 2)), 1e-6)


@pytest.mark.parametrize("method", ["pls", "plsc", "wpacm", "pacm", "ml"])
def test_reliability_and_htmt(method):
    found = fit(text(), ROWS, method=method)
    table, values = found.reliability(), keyed(found, "std_all")
    for name, items in BLOCKS.items():
        r, m = ROWS[items].corr().to_numpy(), len(items)
        loadings = values[[f"{name} =~ {item}" for item in items]].to_numpy()
        weights = part(SOLUTION, name, "<~") if "pls" in method else loadings
        mean_r, common = r[np.triu_indices(m, 1)].mean(), loadings.sum() ** 2
        expected = {
            "alpha": m * mean_r / (1 + (m - 1) * mean_r),
            "rho_a": reference.rho_a(weights / np.sqrt(weights @ r @ weights), r),
            "rho_c": common / (common + np.sum(1 - loadings**2)),
            "ave": np.mean(loadings**2),
            "max_shared_variance": found.construct_correlations()[name].drop(name).pow(2).max(),
        }
        if name in PATHS:
            expected["redundancy"] = expected["ave"] * found.r2[name]
        close(table.loc[name, list(expected)], list(expected.values()), 1e-6)
        assert table.loc[name, "discriminant"] == (
            expected["ave"] > expected["max_shared_variance"]
        )
        if name != "f1":
            close(found.htmt().loc[name, "f1"], reference.htmt(ROWS, items, BLOCKS["f1"]))


def test_fornell_and_booksteins_table_2_for_pls():
    model = "C <~ cr4 + cr8 + cr20 + cr50\nE =~ exit\nV =~ voice1 + voice2\nE + V ~ C"
    found = fit(model, cov=pacm.datasets.exit_voice(), n=25, method="pls", scheme="centroid")
    table = found.reliability()
    close(found.measures["ava"], 0.165, 0.004)
    close(table.loc[["C", "V", "E"], "ave"], [0.256, 0.856, 1], 0.004)
    close(
        table.loc[["E", "V"], ["redundancy", "operational_variance"]].T, [[0.212, 0.105]] * 2, 0.004
    )


def test_fornell_and_booksteins_table_2_for_ml():
    model = "C <~ 1*cr4 + cr8 + cr20 + cr50\nE =~ exit\nV =~ voice1 + voice2\nE + V ~ C\nE ~~ 0*V"
    found = fit(model, cov=pacm.datasets.exit_voice(), n=25, method="ml", likelihood="wishart")
    table = found.reliability()
    close(found.measures["chisq"], 3.347, 0.001)
    # The paper squares estimates rounded to two digits: .230 is .48 squared.
    close(found.measures["ava"], 0.177, 0.005)
    close(table.loc[["V", "E"], "ave"], [0.706, 1], 0.005)
    close(table.loc[["E", "V"], "redundancy"], [0.230, 0.087], 0.005)
    close(table.loc[["E", "V"], "operational_variance"], [0.230, 0.072], 0.005)
    # Its .228 for concentration does not follow from the weights that give its chi-square.
    weights = found.estimates.query("op == '<~'")["est"].to_numpy()
    covariances = pacm.datasets.exit_voice().to_numpy()[3:, 3:] @ weights
    close(table.loc["C", "ave"], np.mean(covariances**2) / (weights @ covariances))


def new_scores(solution, train, rows):
    z = (rows - train.mean()) / train.std()
    return pd.DataFrame({c: z[items] @ part(solution, c, "<~") for c, items in BLOCKS.items()})


def predictions(solution, train, rows, antecedents):
    scores, predicted = new_scores(solution, train, rows), {}
    for y, causes in PATHS.items():
        score = sum(solution.values[f"{y} ~ {x}"] * scores[x] for x in causes)
        predicted |= {x: solution.values[f"{y} =~ {x}"] * score for x in BLOCKS[y]}
        if antecedents == "earliest":
            scores[y] = score
    return pd.DataFrame({x: train[x].mean() + train[x].std() * z for x, z in predicted.items()})


@pytest.mark.parametrize("antecedents", ["earliest", "direct"])
def test_new_rows_are_scored_on_the_training_scale(found, antecedents):
    rows = sample(6, 4).set_axis(list("abcdef")) + 1
    close(found.scores(rows), new_scores(SOLUTION, ROWS, rows), 1e-6)
    expected = predictions(SOLUTION, ROWS, rows, antecedents)
    pd.testing.assert_frame_equal(found.predict(rows, antecedents=antecedents), expected, atol=1e-5)


@pytest.mark.parametrize("antecedents", ["earliest", "direct"])
def test_leave_one_out_cross_validation(antecedents):
    rows, errors = ROWS.head(25), []
    inputs, outputs = BLOCKS["f0"] + BLOCKS["f1"], BLOCKS["f2"] + BLOCKS["f3"]
    for at in rows.index:
        train, test = rows.drop(at), rows.loc[[at]]
        slopes = np.linalg.lstsq(np.c_[np.ones(24), train[inputs]], train[outputs], rcond=None)[0]
        guesses = (
            predictions(wold(train), train, test, antecedents).iloc[0],
            np.r_[1, test[inputs].iloc[0]] @ slopes,
            train[outputs].mean(),
        )
        errors.append([test[outputs].iloc[0] - guess for guess in guesses])
    squares, absolute = np.mean(np.square(errors), axis=0), np.mean(np.abs(errors), axis=0)
    table = fit(text(), rows, method="pls").cross_validate(25, antecedents=antecedents)
    close(table[["rmse", "mae"]].T, [np.sqrt(squares[0]), absolute[0]], 1e-5)
    close(table["q2_predict"], 1 - squares[0] / squares[2], 1e-5)
    if antecedents == "earliest":
        close(table[["lm_rmse", "lm_mae"]].T, [np.sqrt(squares[1]), absolute[1]])


def test_blindfolding(found):
    for name in PATHS:
        items, errors, total = BLOCKS[name], 0, 0
        cells = np.arange(250 * len(items)).reshape(len(items), 250).T
        for turn in range(7):
            hidden, rows = cells % 7 == turn, ROWS.copy()
            rows[items] = rows[items].mask(hidden)
            rows = rows.fillna(rows.mean())
            sd = rows[items].std()
            guess = predictions(wold(rows), rows, rows, "direct")[items]
            errors += np.sum(((ROWS[items] - guess) / sd).to_numpy()[hidden] ** 2)
            total += np.sum(((ROWS[items] - ROWS[items].mean()) / sd).to_numpy()[hidden] ** 2)
        close(found.q2().loc[name, "q2"], 1 - errors / total, 1e-6)
    assert found.q2().loc[["f0", "f1"], "q2"].isna().all()


def test_noise_has_no_predictive_relevance():
    rows = ROWS.assign(**{x: sample(seed=8)[x] for x in BLOCKS["f3"]})
    found = fit(text(), rows, method="pls")
    assert found.q2().loc["f3", "q2"] < 0.01
    assert found.cross_validate().loc[BLOCKS["f3"], "q2_predict"].mean() < 0


def test_out_of_sample_checks_need_rows():
    found = fit(text(), cov=ROWS.cov(), n=250, method="pls")
    for check in (found.q2, found.cross_validate):
        with pytest.raises(pacm.DataError, match="rows"):
            check()
