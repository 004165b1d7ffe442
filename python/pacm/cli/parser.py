"""The commands and their flags."""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

import pacm

_ON: dict[str, Any] = {"action": "store_true", "default": None}
_SWITCH: dict[str, Any] = {"action": argparse.BooleanOptionalAction}


def _one(metavar: str, kind: type = str) -> dict[str, Any]:
    return {"metavar": metavar, "type": kind}


def _many(metavar: str, kind: type = str) -> dict[str, Any]:
    return _one(metavar, kind) | {"action": "append"}


# The options of `pacm.fit`, by the heading that the help gives them.
_GROUPS: dict[str, dict[str, tuple[dict[str, Any], str]]] = {
    "a matrix in place of DATA": {
        "cov": (_many("[GROUP=]FILE"), "covariances or correlations; repeat it for groups"),
        "n": (_many("N", int), "the rows behind each --cov, unless its file states them"),
        "mean": (_many("LIST"), "the means of each --cov, in the matrix's order"),
    },
    "estimator": {
        "method": (
            _many("NAME"),
            "wpacm (default), pacm; ml, mlm, mlr, gls, uls, wls, dwls, wlsmv; pls, plsc; "
            "ols, 2sls, sur, 3sls",
        ),
        "missing": (_one("HOW"), "listwise (default), pairwise, fiml or mean"),
        "ordered": (_many("LIST"), "the ordinal variables"),
        "standardized": (_ON, "PACM: give every variable a variance of 1"),
        "stage2": (_one("NAME"), "PACM: auto (default), ols, 2sls, sur or 3sls"),
        "likelihood": (_one("NAME"), "ML: normal (default) or wishart"),
        "instruments": (_many("[OUTCOME=]LIST"), "2SLS and 3SLS: for all equations, or for one"),
        "scheme": (_one("NAME"), "PLS: path (default), centroid or factorial"),
        "ridge": (_one("X", float), "PLS: added to the diagonal of each formative block"),
        "max_iterations": (_one("N", int), "PLS: the cap on the loop"),
        "threads": (_one("N", int), "the most threads to use"),
    },
    "model defaults": {
        "std_lv": (_ON, "scale constructs by their variances, not their first loadings"),
        "orthogonal": (_ON, "fix the default covariances among constructs at zero"),
        "meanstructure": (_SWITCH, "model the means"),
        "fixed_x": (_SWITCH, "hold observed exogenous moments at their sample values"),
        "growth": (_ON, "use the defaults of a growth curve"),
    },
    "groups": {
        "group": (_one("COLUMN"), "the column that holds each row's group"),
        "group_equal": (_many("LIST"), "what to hold equal, such as loadings,intercepts"),
        "group_partial": (_many("LIST"), "parameters to exempt, such as 'f =~ x2'"),
    },
    "standard errors": {
        "se": (_one("KIND"), "standard, robust, bootstrap, jackknife, regression or none"),
        "bootstrap": (_one("N", int), "the number of resamples; implies --se bootstrap"),
        "ci": (_one("KIND"), "bootstrap intervals: percentile (default) or bca"),
        "level": (_one("X", float), "the intervals' coverage (default 0.95)"),
        "seed": (_one("N", int), "makes resamples repeatable"),
        "progress": (_SWITCH, "show a bar while resampling (default: on a terminal)"),
    },
    "reading files (detected unless given)": {
        "na_values": (_many("[COLUMN=]LIST"), "codes for missing, such as -99,refused"),
        "names": (_many("LIST"), "the variables of a file that has no header"),
        "sheet": (_one("NAME"), "the Excel sheet, or its position from 0"),
        "encoding": (_one("NAME"), "the data's encoding, such as cp1251"),
        "delimiter": (_one("CHAR"), "one character, tab or space"),
        "decimal": (_one("MARK"), "'.' or ','"),
    },
}
OPTIONS = tuple(name for group in _GROUPS.values() for name in group)
MODEL_OPTIONS = tuple(_GROUPS["model defaults"])

_EXIT_CODES = """
exit codes:
  0 done          2 bad input       4 not converged (results are still given)
  1 system error  3 not identified  130 interrupted, 141 closed pipe
"""
_LISTS = "A LIST is separated by commas, and its flag may be repeated.\n\n"
_EXAMPLES = {
    "pacm": """examples:
  pacm fit model.txt survey.csv --report report.html
  pacm identify model.txt
  pacm compare model.txt survey.csv --method wpacm,ml,pls

'pacm COMMAND --help' lists a command's options.
""",
    "fit": _LISTS
    + """examples:
  pacm fit model.txt survey.csv --report report.html --diagram model.svg
  pacm fit 'f =~ a + b + c; y ~ f' survey.xlsx --method ml --json
  pacm fit model.txt --cov table2.txt --n 240
  pacm fit model.txt survey.sav --method pls --bootstrap 5000 --seed 1
  pacm fit model.txt survey.csv --method ml --group sex --group-equal loadings
""",
    "identify": """examples:
  pacm identify model.txt
  pacm identify 'y1 ~ y2 + x1; y2 ~ y1 + x2; y1 ~~ y2' --json
""",
    "compare": _LISTS
    + """examples:
  pacm compare full.txt restricted.txt survey.csv --method ml
  pacm compare model.txt survey.csv --method wpacm,ml,pls
  pacm compare full.txt restricted.txt --cov table2.txt --n 240
  pacm compare first.json second.json
""",
}
_MODEL = "a file in lavaan's syntax, or the text itself with ; between statements"


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


class _Parser(argparse.ArgumentParser):
    def __init__(self, name: str, about: str, usage: str) -> None:
        program = "pacm" if name == "pacm" else f"pacm {name}"
        super().__init__(
            prog=program,
            usage=f"{program} {usage}",
            description=about,
            epilog=_EXAMPLES[name] + _EXIT_CODES,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )

    def error(self, message: str) -> NoReturn:
        if unknown := re.search(r"^unrecognized arguments:.*? (--[\w.-]+)", message):
            from difflib import get_close_matches

            close = get_close_matches(unknown[1], list(self._option_string_actions), 1)
            message += f"; did you mean {close[0]}?" if close else ""
        super().error(f"{message}\nSee '{self.prog} --help'.")

    def add_options(self, names: Sequence[str]) -> None:
        """Adds these options of `pacm.fit`, and the flags that every command has."""
        self.add_argument("--json", action="store_true", help="print JSON instead of text")
        self.add_argument("--model-encoding", metavar="NAME", help="the model file's encoding")
        for heading, options in _GROUPS.items():
            group = self.add_argument_group(heading)
            for name, (settings, words) in options.items():
                if name in names:
                    group.add_argument(flag(name), help=words, **settings)
                if name == "ordered" and name in names:
                    group.add_argument("--all-ordered", help="all but the exogenous ones", **_ON)


def _fit() -> _Parser:
    usage = "MODEL (DATA | --cov FILE --n N) [options]"
    parser = _Parser("fit", "Fit a model and print its summary.", usage)
    parser.add_argument("model", metavar="MODEL", help=_MODEL)
    parser.add_argument(
        "data", metavar="DATA", nargs="?", help="CSV, Excel, SPSS, Stata or Parquet"
    )
    add = parser.add_argument_group("files to write").add_argument
    add("--report", metavar="FILE", help="one self-contained HTML page")
    add("--title", metavar="TEXT", help="the report's title")
    add("--diagram", metavar="FILE", help="the path diagram: .svg, .png, .pdf or .dot")
    add("--diagram-group", metavar="GROUP", help="the group to draw (default: the first)")
    add("--diagram-raw", help="draw unstandardised estimates", **_ON)
    add("--diagram-variances", help="draw variances too", **_ON)
    add("--collapse", help="draw constructs only (default: past 60 indicators)", **_SWITCH)
    add("--export", metavar="FILE", help="tables: .csv, .tsv, .xlsx, .md or .tex")
    add("--tables", help="tables for --export and --json, such as effects,htmt", **_many("LIST"))
    add("--save", metavar="FILE", help="the whole fit, for 'pacm compare' and pacm.load")
    parser.add_options(OPTIONS)
    return parser


def _identify() -> _Parser:
    about = "Say whether any data could determine a model's parameters, and if not, why."
    parser = _Parser("identify", about, "MODEL [options]")
    parser.add_argument("model", metavar="MODEL", help=_MODEL)
    parser.add_options(MODEL_OPTIONS)
    return parser


def _compare() -> _Parser:
    about = "Fit each model by each method, set the fits side by side, and test nested ones."
    usage = "MODEL... (DATA | --cov FILE --n N) [options]\n       pacm compare SAVED... [--json]"
    parser = _Parser("compare", about, usage)
    words = "models or saved fits, then the data if a model needs them"
    parser.add_argument("sources", metavar="MODEL", nargs="+", help=words)
    parser.add_argument("--labels", help="a name for each fit", **_many("LIST"))
    parser.add_options(OPTIONS)
    return parser


def _top() -> _Parser:
    about = """Structural equation modelling: PACM, maximum likelihood, PLS and equation systems.

commands:
  fit        fit a model to rows of data or to a matrix
  identify   check a model's identification, with no data
  compare    set several models, methods or saved fits side by side"""
    parser = _Parser("pacm", about, "COMMAND [options]")
    parser.add_argument("--version", action="version", version=f"pacm {pacm.__version__}")
    return parser


def _attached(words: list[str]) -> list[str]:
    """Joins a value such as -99,-98 to its flag, since argparse would take it for a flag."""
    joined: list[str] = []
    for word in words:
        if joined and joined[-1] in ("--na-values", "--mean") and re.match(r"-[\d.,]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The arguments. Exits, as argparse does, after help or a fault."""
    words = list(sys.argv[1:] if argv is None else argv)
    # Not subparsers, which refuse a flag between MODEL and DATA.
    commands = {"fit": _fit, "identify": _identify, "compare": _compare}
    if words and words[0] in commands:
        named = argparse.Namespace(command=words[0])
        return commands[words[0]]().parse_intermixed_args(_attached(words[1:]), named)
    parser = _top()
    parser.parse_known_args(words[:1] or ["--help"])
    parser.error(f"there is no command {words[0]!r}. The commands are fit, identify and compare.")
