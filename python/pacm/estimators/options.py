"""Checks the options of a fit, and fills in the defaults that depend on the method."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from pacm import _native
from pacm.errors import ModelError

PACM = ("wpacm", "pacm")
ML = ("ml", "mlm", "mlr", "gls", "uls", "wls", "dwls", "wlsmv")
PLS = ("pls", "plsc")
SYSTEMS = ("ols", "2sls", "sur", "3sls")
METHODS = PACM + ML + PLS + SYSTEMS
FAMILIES = {
    method: family
    for family, methods in {"pacm": PACM, "ml": ML, "pls": PLS, "system": SYSTEMS}.items()
    for method in methods
}
FOR_ORDERED = ("wlsmv", "dwls", "wls", "uls")
DEFAULT_RESAMPLES = 1000

_APPLIES_TO = {
    "standardized": PACM,
    "stage2": PACM,
    "instruments": ("2sls", "3sls"),
    "scheme": PLS,
    "ridge": PLS,
    "max_iterations": PLS,
    "std_lv": PACM + ML,
    "orthogonal": PACM + ML,
    "meanstructure": ML + SYSTEMS,
    "fixed_x": PACM + ML,
    "growth": ML,
    "likelihood": ("ml",),
    "group_equal": ML,
    "group_partial": ML,
    "ordered": FOR_ORDERED + PACM + PLS,
}
_CHOICES = {
    "method": METHODS,
    "se": ("standard", "none", "robust", "bootstrap", "jackknife", "regression"),
    "missing": ("listwise", "pairwise", "fiml", "mean"),
    "stage2": ("auto", *SYSTEMS),
    "scheme": ("path", "centroid", "factorial"),
    "likelihood": ("normal", "wishart"),
    "ci": ("percentile", "bca"),
}
_FLAGS = ("standardized", "std_lv", "orthogonal", "meanstructure", "fixed_x", "growth")
_COUNTS = {"bootstrap": 2, "seed": 0, "threads": 1, "max_iterations": 1}


@dataclass(slots=True)
class Options:
    """The options of `pacm.fit`. They are plain values, so that a saved fit can hold them."""

    method: str = "wpacm"
    se: str = "standard"
    missing: str = "listwise"
    standardized: bool = False
    stage2: str = "auto"
    instruments: Any = ()
    scheme: str = "path"
    ridge: float = 0.0
    max_iterations: int = 1000
    std_lv: bool = False
    orthogonal: bool = False
    meanstructure: bool | None = None
    fixed_x: bool | None = None
    growth: bool = False
    likelihood: str = "normal"
    ordered: Any = ()
    group: str | None = None
    group_equal: Any = ()
    group_partial: Any = ()
    bootstrap: int = 0
    ci: str = "percentile"
    level: float = 0.95
    seed: int | None = None
    threads: int | None = None

    @property
    def family(self) -> str:
        return FAMILIES[self.method]

    @property
    def wishart(self) -> bool:
        return self.likelihood == "wishart"

    def row_feature(self) -> str | None:
        """The option that moments alone could not serve, if there is one."""
        if self.ordered:
            return "ordered="
        if self.missing in ("fiml", "mean"):
            return f'missing="{self.missing}"'
        if self.method in ("mlm", "mlr", "wls", "dwls", "wlsmv"):
            return f'method="{self.method}"'
        return f'se="{self.se}"' if self.se in ("robust", "jackknife") else None


def choose(name: str, value: object, choices: Collection[str]) -> str:
    """`value` in lower case, which must be one of `choices`."""
    if isinstance(value, str) and value.lower() in choices:
        return value.lower()
    hint = _native.suggestion(value, list(choices)) if isinstance(value, str) else "."
    raise ModelError(f"{name} cannot be {value!r}{hint} It takes {', '.join(choices)}.")


def whole_number(name: str, value: object, least: int) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) < 2**63
    ):
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def _names(name: str, value: object) -> tuple[str, ...]:
    if isinstance(value, str):
        return (value,)
    if not isinstance(value, Iterable):
        raise ModelError(f"{name} takes a name or a list of names, not {value!r}.")
    return tuple(dict.fromkeys(map(str, value)))


def _instruments(value: object) -> tuple[tuple[str | None, tuple[str, ...]], ...]:
    if isinstance(value, Mapping):
        return tuple((str(key), _names("instruments", names)) for key, names in value.items())
    return ((None, _names("instruments", value)),)


def _checked(name: str, value: Any) -> Any:
    if name in _CHOICES:
        return choose(name, value, _CHOICES[name])
    if name in _COUNTS:
        return whole_number(name, value, _COUNTS[name])
    if name in _FLAGS or (name == "ordered" and isinstance(value, bool | np.bool_)):
        if value not in (True, False):
            raise ModelError(f"{name} must be True or False, not {value!r}.")
        return bool(value)
    if name == "level" and not (isinstance(value, Real) and 0 < float(value) < 1):
        raise ModelError(f"level must lie between 0 and 1, as 0.95 does, not {value!r}.")
    if name == "ridge" and not (isinstance(value, Real) and 0 <= float(value) < np.inf):
        raise ModelError(f"ridge must be a number of at least 0, not {value!r}.")
    if name in ("level", "ridge"):
        return float(value)
    if name == "instruments":
        return _instruments(value)
    return str(value) if name == "group" else _names(name, value)


def resolve(given: dict[str, Any]) -> Options:
    """Options from the arguments of `pacm.fit` that are not None."""
    values = {name: _checked(name, value) for name, value in given.items()}
    options = Options(**values)
    method = options.method
    for name, value in values.items():
        # Switching off what a method never does asks nothing of it.
        idle = value is False and name != "fixed_x"
        if method not in _APPLIES_TO.get(name, METHODS) and not idle:
            raise ModelError(
                f'{name} does not apply to method="{method}". '
                f"It is an option of {', '.join(_APPLIES_TO[name])}."
            )
    if "se" not in values:
        robust = method in ("mlm", "mlr", "wlsmv")
        default = "none" if method in PLS else "robust" if robust else "standard"
        options.se = "bootstrap" if options.bootstrap else default
    if options.se == "bootstrap":
        options.bootstrap = options.bootstrap or DEFAULT_RESAMPLES
    elif options.bootstrap or "ci" in values:
        name = "bootstrap" if options.bootstrap else "ci"
        raise ModelError(f'{name} belongs to se="bootstrap", not to se="{options.se}".')
    if len(values) > 1:
        _refuse_combinations(options)
    return options


def _refuse_combinations(options: Options) -> None:
    method, se, missing = options.method, options.se, options.missing
    continuous_weights = method in ("wls", "dwls", "wlsmv") and not options.ordered
    fault = None
    if se == "regression" and method not in PACM:
        fault = 'se="regression"', "It is the PACM paper's formula."
    elif se in ("standard", "robust") and method in PLS:
        fault = f'se="{se}"', 'PLS has no analytic errors; use bootstrap= or se="jackknife".'
    elif missing == "fiml" and method not in ("ml", "mlr"):
        fault = 'missing="fiml"', 'Use method="ml" or "mlr", or missing="pairwise".'
    elif missing == "pairwise" and (method in ("mlm", "mlr") or continuous_weights):
        fault = 'missing="pairwise"', 'Use method="mlr" with missing="fiml".'
    elif missing == "mean" and options.ordered:
        fault = 'missing="mean" with ordered=', 'Use missing="pairwise".'
    elif options.wishart and (missing == "fiml" or se == "robust"):
        fault = 'likelihood="wishart" with FIML or robust errors', 'Use likelihood="normal".'
    elif options.meanstructure is False and (missing == "fiml" or options.growth):
        fault = "meanstructure=False with FIML or growth", "Both need the means."
    elif options.meanstructure is False and options.ordered and method in ML:
        fault = "meanstructure=False with ordered=", "Thresholds are a mean structure."
    elif options.fixed_x and continuous_weights:
        fault = "fixed_x=True on continuous data", 'Use method="mlm" or "mlr".'
    elif options.standardized and options.std_lv:
        fault = "std_lv with standardized", "standardized already gives constructs variance 1."
    if fault:
        raise ModelError(f'{fault[0]} is not supported with method="{method}". {fault[1]}')
