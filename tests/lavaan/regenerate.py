"""Store lavaan's answers. Needs R with lavaan.

From tests/: `python -m lavaan.regenerate [PATTERN ...]`. Patterns such as `fiml*` refit only the
cases that they match, and keep the other answers.
"""

import gzip
import json
import os
import subprocess
import sys
import tempfile
from fnmatch import fnmatch
from pathlib import Path

from lavaan.catalogue import NAMES, STORE, load, stored

ONE_CORE = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def literal(value):
    """The value as R source."""
    if isinstance(value, dict):
        members = (f"`{key}` = {literal(item)}" for key, item in value.items())
        return "list(" + ",\n".join(members) + ")"
    if isinstance(value, list):
        return "c(" + ", ".join(map(literal, value)) + ")"
    if isinstance(value, bool):
        return str(value).upper()
    return "NULL" if value is None else json.dumps(value)


def job(case, file):
    options = {key.replace("_", "."): value for key, value in case.options.items()}
    if case.method != "ml":
        options["estimator"] = case.method.upper()
    return {
        "model": case.model,
        "data": file,
        "n": len(case.data) if case.matrix else None,
        "growth": options.pop("growth", False),
        "options": options,
        "residuals": case.residuals,
        "scores": case.scores,
        "wald": case.wald,
        "restricted": case.restricted and job(case.restricted, file),
    }


def ask_lavaan(cases, folder):
    """lavaan's version, and its answer for each case."""
    for name, case in cases.items():
        table = case.moments() if case.matrix else case.data
        table.to_csv(folder / f"{name}.csv", index=False, na_rep="NA")
    jobs = {name: job(case, f"{name}.csv") for name, case in cases.items()}
    (folder / "jobs.R").write_text(literal(jobs))
    script = Path(__file__).with_name("answers.R")
    subprocess.run(["Rscript", script, folder], check=True, env=os.environ | ONE_CORE)
    answers = {name: json.loads((folder / f"{name}.json").read_text()) for name in cases}
    return (folder / "version").read_text().strip(), answers


def main(patterns):
    names = [name for name in NAMES if any(fnmatch(name, p) for p in patterns or ["*"])]
    cases = {name: load(name) for name in names}
    with tempfile.TemporaryDirectory() as folder:
        version, fresh = ask_lavaan(cases, Path(folder))
    if patterns and stored()["version"] != version:
        sys.exit(f"The stored answers are from lavaan {stored()['version']}: regenerate them all.")

    answers = {k: v for k, v in stored()["cases"].items() if k in NAMES} if patterns else {}
    for name, answer in fresh.items():
        if answer is not None:
            checksum = [float(f"{total:.8g}") for total in cases[name].checksum()]
            answers[name] = answer | {"call": cases[name].call(), "checksum": checksum}
    store = {"version": version, "cases": dict(sorted(answers.items()))}
    # No time stamp, so that the same answers give the same bytes.
    STORE.write_bytes(gzip.compress(json.dumps(store, separators=(",", ":")).encode(), mtime=0))
    converged = sum(answer["converged"] for answer in answers.values())
    print(f"lavaan {version} converged on {converged} of {len(answers)} cases")
    if failed := [name for name, answer in fresh.items() if answer is None]:
        sys.exit("lavaan stopped with an error on " + ", ".join(failed))


if __name__ == "__main__":
    main(sys.argv[1:])
