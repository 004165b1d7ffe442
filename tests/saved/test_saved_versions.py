"""Files written by each released format version still open, with the results they had then.

Never rewrite these files. For a new version, add a folder with the same fits.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import pacm

FILES = sorted(Path(__file__).parent.glob("version*/*.fit.json"))
NEW_ROWS = pacm.datasets.holzinger_swineford().iloc[::60]
RESULTS = {
    "estimates": lambda fit: fit.estimates[["est", "se", "ci_lower", "std_all"]],
    "measures": lambda fit: [fit.measures.get(name) for name in ("ntotal", "chisq", "srmr")],
    "r2": lambda fit: fit.r2,
    "effects": lambda fit: fit.effects()[["direct", "indirect", "total"]],
    "scores": lambda fit: fit.scores(NEW_ROWS),
    "predict": lambda fit: fit.predict(NEW_ROWS),
    "draws": lambda fit: fit.draws(),
}


def test_the_current_version_has_files():
    from pacm.results.storage import VERSION

    assert {path.parent.name for path in FILES} == {f"version{v + 1}" for v in range(VERSION)}


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_an_old_file_opens_whole(path):
    fit = pacm.load(path)
    expected = json.loads(path.with_name("expected.json").read_text())[path.name]
    assert "Regressions" in str(fit.summary())
    for name, values in expected.items():
        found = np.asarray(RESULTS[name](fit), dtype=float)
        np.testing.assert_allclose(found, np.asarray(values, dtype=float), 1e-6, 1e-9, err_msg=name)
