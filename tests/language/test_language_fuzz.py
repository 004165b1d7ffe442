"""Mutated models raise nothing but a PacmError, whatever the method."""

import subprocess
import sys
from pathlib import Path
from random import Random

import pytest

from language.fuzzing import exercise, mutant, options_for, sample

ROWS = sample()


def test_seeded_mutants():
    fitted = 0
    for seed in range(100):
        random = Random(seed)
        text = mutant(random)
        try:
            fitted += exercise(text, ROWS, options_for(random, text))
        except Exception as error:
            raise AssertionError(f"seed {seed}: {text!r}") from error
    # Mutants that all failed to parse would test no estimator.
    assert fitted > 30


@pytest.mark.parametrize(
    "text",
    [
        "A =~ a1 + a2 + a3; B =~ b1 + b2 + b3; B ~ A; A ~ b1",
        "y ~ x; x ~ y",
        "y + `net pay` ~ x + z + 1; y ~ x:x; x ~ `net pay`",
        "A =~ a1 + a2 + a3; B =~ b1 + b2; G =~ B + A; a3 ~~ G",
        "A =~ a1 + a2 + a3; B =~ b1 + b2; C =~ c1 + c2; G =~ A + B + C; a3 ~~ G",
    ],
)
def test_models_that_once_caused_a_panic(text):
    exercise(text, ROWS, [{"method": method} for method in ("wpacm", "pacm", "ml", "2sls", "3sls")])


def test_an_astronomical_chi_square_does_not_hang():
    text = "y ~ x; z ~ 1*y; y ~~ 1e9*y"
    code = f"import fuzzing as f; f.exercise({text!r}, f.sample(), [dict(method='uls')])"
    subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parent, check=True, timeout=30)
