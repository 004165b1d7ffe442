"""Runs the benchmarks: `python benches/run.py [NAME ...]`, where a name may be a prefix such as ml.

Each runs in a process of its own, so that its peak memory is its own.
"""

from __future__ import annotations

import importlib
import os
import platform
import subprocess
import sys
import warnings
from importlib.metadata import version

BENCHMARKS = {
    "pacm": ("published", "weighted", "standard_errors"),
    "ml": ("small", "against_semopy", "thousand", "five_thousand", "survey"),
    "pls": ("against_seminr", "wide", "bootstrap"),
    "systems": ("three_stage",),
    "scale": ("ml_bootstrap", "threads", "moments", "streaming", "growth"),
}
PACKAGES = ("pacm", "numpy", "scipy", "pandas", "semopy", "seminr", "linearmodels")


def main(arguments: list[str]) -> int:
    if arguments[:1] == ["--here"]:
        warnings.simplefilter("ignore")
        module, name = arguments[1].split(".")
        getattr(importlib.import_module(f"bench_{module}"), name)()
        return 0
    names = [f"{module}.{name}" for module, found in BENCHMARKS.items() for name in found]
    chosen = [name for name in names if name.startswith(tuple(arguments) or "")]
    if not chosen:
        print("The benchmarks are", ", ".join(names))
        return 2
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(", ".join(f"{package} {version(package)}" for package in PACKAGES), flush=True)
    return max(subprocess.call([sys.executable, __file__, "--here", name]) for name in chosen)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
