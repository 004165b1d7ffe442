"""The LISREL results of Fox (1984) and of Fornell and Bookstein (1981)."""

import pytest

from ml.ml_support import close, fit, keyed, matches
from pacm import datasets
from systems.systems_reference import PEER_BLOCKS, PEER_FACTORS, PEERS


def wishart(model, matrix):
    return fit(model, cov=matrix, n=matrix.attrs["n"], method="ml", likelihood="wishart")


@pytest.mark.parametrize(
    ("model", "chisq", "df", "p"),
    [(PEERS, 2.81, 2, 0.25), (PEER_BLOCKS, 3.81, 2, 0.15), (PEER_FACTORS, 26.70, 15, 0.03)],
)
def test_fox_table_4_14(model, chisq, df, p):
    measures = wishart(model, datasets.peer_influences()).measures
    close([measures[name] for name in ("chisq", "df", "pvalue")], [chisq, df, p], 0.006)


def test_fox_full_information_estimates():
    found = wishart(PEERS, datasets.peer_influences())
    close(found.estimates["est"].head(7), [0.237, 0.176, 0.398, 0.219, 0.311, 0.422, -0.495], 1e-3)
    close(found.estimates["se"].head(7), [0.053, 0.047, 0.104, 0.047, 0.056, 0.131, 0.137], 1e-3)


def test_fox_block_recursive_model():
    found = wishart(PEER_BLOCKS, datasets.peer_influences())
    names = ["ROcc ~ FOcc", "REd ~ ROcc", "REd ~ FEd", "FEd ~ REd"]
    close(keyed(found)[names], [0.2804, 0.4502, 0.2235, 0.3506], 5e-4)
    close(keyed(found, "se")[names], [0.1362, 0.0518, 0.0875, 0.0900], 5e-4)


def test_fox_latent_aspirations():
    expected = {"R =~ ROcc": 0.7667, "R =~ REd": 0.8148, "R ~ F": 0.1994, "F ~ R": 0.2176}
    expected |= {"R ~ RIQ": 0.3256, "F ~ FIQ": 0.4205, "R ~~ R": 0.478, "F ~~ F": 0.383}
    matches(wishart(PEER_FACTORS, datasets.peer_influences()), expected, 5e-4, "std_all")


def test_fornells_heywood_case_is_reported_and_not_hidden():
    model = "C =~ cr4 + cr8 + cr20 + cr50\nV =~ voice1 + voice2\nexit + V ~ C\nexit ~~ 0*V"
    found = wishart(model, datasets.exit_voice())
    close([found.measures["chisq"], found.measures["df"]], [49.72, 13], 0.01)
    assert found.converged and keyed(found)["cr20 ~~ cr20"] < 0
    assert any("cr20" in text and "negative" in text for text in found.warnings)


def test_fornells_mimic_model():
    model = "C =~ exit + voice1 + voice2\nC ~ cr4 + cr8 + cr20 + cr50\nC ~~ 0*C\n"
    found = wishart(model + "exit ~~ voice1 + voice2\nvoice1 ~~ voice2", datasets.exit_voice())
    close([found.measures["chisq"], found.measures["df"]], [2.66, 6], 0.01)
    matches(found, {"exit ~~ exit": 0.78, "exit ~~ voice1": 0.14, "voice1 ~~ voice2": 0.61}, 0.006)
