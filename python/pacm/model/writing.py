"""Writes arrows, covariances and intercepts as model text that leaves nothing to a default."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass, field

from pacm import _native
from pacm.errors import ModelError
from pacm.model.entries import FREE, Entry
from pacm.model.table import Layout, ParameterTable

_PLAIN = re.compile(r"[A-Za-z_][A-Za-z0-9_.]*")
_WIDTH = 88

# The terms of each statement, by operator and left side.
_Statements = defaultdict[tuple[str, str], list[str]]


@dataclass(slots=True)
class Structure:
    """A model's parameters. One that is absent is fixed at zero.

    Attributes:
        arrows: By outcome and cause.
        covariances: By pair, in either order or both.
        intercepts: None if the model has no means.
        loadings: The arrows that are known to measure their cause.
    """

    observed: list[str]
    latent: list[str]
    arrows: dict[tuple[str, str], Entry] = field(default_factory=dict)
    covariances: dict[tuple[str, str], Entry] = field(default_factory=dict)
    intercepts: dict[str, Entry] | None = None
    loadings: set[tuple[str, str]] = field(default_factory=set)


def write(structure: Structure) -> str:
    if not structure.observed:
        raise ModelError("The matrices have no observed variable.")
    variables = structure.observed + structure.latent
    spelled, statements = _spellings(structure), _Statements(list)
    _state_arrows(structure, spelled, statements)
    position = {name: at for at, name in enumerate(variables)}
    pairs: dict[tuple[str, str], Entry] = {(name, name): 0.0 for name in variables}
    for (a, b), entry in structure.covariances.items():
        pairs[(a, b) if position[a] <= position[b] else (b, a)] = entry
    for (a, b), entry in pairs.items():
        statements["~~", spelled[a]].append(_term(entry, spelled[b]))
    # The parser knows its own defaults best, and PACM's include those of every other method.
    table = ParameterTable(_native.Spec(_text(statements)), Layout("pacm"))
    added = table.columns["line"] == 0
    for a, b in zip(table.text("lhs")[added], table.text("rhs")[added], strict=True):
        if a != b and a in spelled and b in spelled:
            statements["~~", spelled[a]].append(_term(0.0, spelled[b]))
    if structure.intercepts is not None:
        for name in variables:
            statements["~1", spelled[name]].append(_term(structure.intercepts.get(name, 0.0), "1"))
    return _text(statements)


def _state_arrows(structure: Structure, spelled: dict[str, str], statements: _Statements) -> None:
    latent = set(structure.latent)
    measured = {cause for _, cause in structure.loadings}
    caused = {outcome for outcome, _ in structure.arrows}
    # ML fits an arrow alike under any operator, but PACM reads the blocks from them.
    formed = {v for v in (latent & caused) - measured if (v, v) not in structure.covariances}
    higher_order = latent - measured - formed
    for name in structure.latent:
        statements["<~" if name in formed else "=~", spelled[name]] = []
    for (outcome, cause), entry in structure.arrows.items():
        if outcome == cause:
            raise ModelError(f"{cause} has a path to itself. The diagonal of paths must be zero.")
        if outcome in formed:
            statements["<~", spelled[outcome]].append(_term(entry, spelled[cause]))
        elif (outcome, cause) in structure.loadings or cause in higher_order:
            terms = statements["=~", spelled[cause]]
            if not terms and isinstance(entry, str):
                terms.append(f"NA*{spelled[outcome]}")
                if entry == FREE:
                    continue
            terms.append(_term(entry, spelled[outcome]))
        else:
            statements["~", spelled[outcome]].append(_term(entry, spelled[cause]))


def _spellings(structure: Structure) -> dict[str, str]:
    observed = set(structure.observed)

    def spell(name: str) -> str:
        factors = name.split(":")
        product = name in observed and len(factors) == 2 and observed.issuperset(factors)
        return ":".join(map(_quoted, factors)) if product else _quoted(name)

    return {name: spell(name) for name in structure.observed + structure.latent}


def _quoted(name: str) -> str:
    if not name or any(mark in name for mark in "`\n\r"):
        raise ModelError(f"Model text cannot hold the name {name!r}. Rename it.")
    return name if _PLAIN.fullmatch(name) else f"`{name}`"


def _term(entry: Entry, target: str) -> str:
    if not isinstance(entry, str):
        return f"{repr(entry).removesuffix('.0')}*{target}"
    if "~" in entry:
        raise ModelError(f"A label cannot hold a tilde, as {entry!r} does. Rename it.")
    return target if entry == FREE else f"{_quoted(entry)}*{target}"


def _text(statements: _Statements) -> str:
    lines = []
    for op in ("=~", "<~", "~", "~~", "~1"):
        for (own, lhs), terms in statements.items():
            if own != op:
                continue
            # "f =~ 0" declares a latent variable that has no indicator.
            first, *rest = terms or ["0"]
            lines.append(f"{lhs} {op.removesuffix('1')} {first}")
            for term in rest:
                if len(lines[-1]) + len(term) + 5 > _WIDTH:
                    lines[-1] += " +"
                    lines.append(f"    {term}")
                else:
                    lines[-1] += f" + {term}"
    return "\n".join(lines) + "\n"
