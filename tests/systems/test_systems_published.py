"""Published numbers for Klein's, Kmenta's and Fox's systems."""

import pytest

from ml.ml_support import close, fit, keyed, matches
from pacm import datasets
from systems import systems_reference as reference

# From systemfit 1.1.28: the consumption equation's slopes, then their standard errors.
CONSUMPTION = {
    "ols": ([0.1929344, 0.0898849, 0.7962187], [0.0912102, 0.0906479, 0.0399439]),
    "2sls": ([0.0173022, 0.2162340, 0.8101827], [0.1312046, 0.1192217, 0.0447351]),
    "sur": ([0.2301589, 0.0672874, 0.7961561], [0.0852392, 0.0855092, 0.0391805]),
    "3sls": ([0.1248905, 0.1631441, 0.7900809], [0.1201787, 0.1116308, 0.0421656]),
}


def peers(model, method="2sls"):
    return fit(model, cov=datasets.peer_influences(), n=329, method=method)


def stratification():
    return fit(reference.BLAU_DUNCAN, cov=datasets.stratification(), n=20_700, method="ols")


@pytest.mark.parametrize("method", reference.METHODS)
def test_klein(method):
    instruments = reference.KLEIN_INSTRUMENTS if "sls" in method else None
    found = fit(
        reference.text(reference.KLEIN), datasets.klein(), method=method, instruments=instruments
    )
    close(found.estimates[["est", "se"]].head(3).T, CONSUMPTION[method], 1e-7)
    expected = reference.estimate(datasets.klein().dropna(), reference.KLEIN, method, instruments)
    close(keyed(found)[expected.names], expected.est, 1e-7)
    close(found.vcov.loc[expected.names, expected.names], expected.standard, 1e-9, 1e-6)
    assert found.n == 21


def test_kmenta_demand():
    instruments = ["income", "farmPrice", "trend"]
    found = fit(
        "consump ~ price + income", datasets.kmenta(), method="2sls", instruments=instruments
    )
    matches(found, {"consump ~ price": -0.2435565, "consump ~ income": 0.3139918}, 1e-7)
    matches(found, {"consump ~ price": 0.0964843, "consump ~ income": 0.0469437}, 1e-7, "se")


def test_fox_nonrecursive_model():
    found = peers(reference.PEERS_AS_COMPUTED)
    names = ["ROcc ~ FEd", "ROcc ~ RIQ", "ROcc ~ RSES", "FEd ~ ROcc", "FEd ~ FSES", "FEd ~ FIQ"]
    close(keyed(found)[names], [0.403, 0.272, 0.151, 0.341, 0.157, 0.352], 1.1e-3)
    close(keyed(found, "se")[names], [0.104, 0.053, 0.054, 0.125, 0.054, 0.055], 1.1e-3)
    matches(found, {"ROcc ~~ FEd": -0.476}, 1.1e-3, "std_all")
    close(found.measures["trace_correlation"], 0.230, 1e-3)


def test_fox_block_recursive_model_uses_the_first_block_as_instruments():
    expected = {"ROcc ~ FOcc": 0.2804, "FOcc ~ ROcc": 0.2819, "REd ~ ROcc": 0.4303}
    expected |= {"REd ~ FEd": 0.2078, "FEd ~ FOcc": 0.4063, "FEd ~ REd": 0.3367}
    matches(peers(reference.PEER_BLOCKS), expected, 3e-4)


def test_fox_recursive_model():
    found = stratification()
    close(found.estimates["est"].head(7), [0.310, 0.279, 0.224, 0.440, 0.115, 0.394, 0.281], 1e-3)
    close(found.r2[["Ed", "Job1", "Occ62"]], [0.262, 0.331, 0.433], 1.5e-3)


@pytest.mark.parametrize("method", ["2sls", "3sls"])
@pytest.mark.parametrize(("model", "chisq"), [("PEERS", 2.81), ("PEER_BLOCKS", 3.81)])
def test_fox_overidentification_tests(model, chisq, method):
    measures = peers(getattr(reference, model), method).measures
    close([measures["chisq"], measures["df"]], [chisq, 2], 6e-3)


def test_lands_test_of_the_recursive_model():
    # Fox prints 30.9, which his three-digit correlations do not give.
    measures = stratification().measures
    close([measures["chisq"], measures["df"]], [18.1, 2], 0.05)


def test_fox_effect_analysis():
    effects = stratification().effects().set_index(["outcome", "cause"])
    expected = {
        ("Ed", "FEd"): [0.454, 0.310, 0, 0.144],
        ("Ed", "FOcc"): [0.439, 0.279, 0, 0.160],
        ("Job1", "FEd"): [0.315, 0, 0.136, 0.179],
        ("Job1", "FOcc"): [0.417, 0.224, 0.123, 0.070],
        ("Job1", "Ed"): [0.539, 0.440, 0, 0.098],
        ("Occ62", "FEd"): [0.327, 0, 0.161, 0.166],
        ("Occ62", "FOcc"): [0.405, 0.115, 0.207, 0.083],
        ("Occ62", "Ed"): [0.596, 0.394, 0.124, 0.078],
        ("Occ62", "Job1"): [0.541, 0.281, 0, 0.260],
    }
    assert set(effects.index) == set(expected)
    columns = ["implied_slope", "direct", "indirect", "noncausal"]
    close(effects.loc[list(expected), columns], list(expected.values()), 1.5e-3)
