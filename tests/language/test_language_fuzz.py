"""Mutated models raise nothing but a PacmError, whatever the method."""

from random import Random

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
