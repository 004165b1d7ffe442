"""Every case and its stored answer, by name."""

import gzip
import json
from functools import cache
from pathlib import Path

from lavaan import (  # noqa: F401  (importing a module registers its families)
    cases_constraints,
    cases_fitting,
    cases_models,
    cases_nested,
    cases_ordinal,
    cases_survey,
    cases_wide,
)
from lavaan.case import BUILDERS

STORE = Path(__file__).with_name("answers.json.gz")
NAMES = sorted(BUILDERS)


def load(name):
    return BUILDERS[name]()


@cache
def stored():
    return json.loads(gzip.decompress(STORE.read_bytes()))


def answer(name):
    """lavaan's answer. Its tables are mappings of columns, which `pandas.DataFrame` accepts."""
    return stored()["cases"][name]
