"""Model text from LISREL or RAM pattern matrices."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from pacm.data.names import some
from pacm.errors import ModelError
from pacm.model.entries import (
    FREE,
    Entry,
    Pattern,
    align,
    diagonal,
    known_keywords,
    name_list,
    read_pattern,
    require_square,
)
from pacm.model.writing import Structure, write

# Each matrix's kind, and the variables of its rows and columns.
_LISREL: dict[str, tuple[str, tuple[str, ...]]] = {
    "Lambda_x": ("full", ("x", "xi")),
    "Lambda_y": ("full", ("y", "eta")),
    "B": ("full", ("eta", "eta")),
    "Gamma": ("full", ("eta", "xi")),
    "Phi": ("symmetric", ("xi", "xi")),
    "Psi": ("symmetric", ("eta", "eta")),
    "Theta_delta": ("symmetric", ("x", "x")),
    "Theta_epsilon": ("symmetric", ("y", "y")),
    "tau_x": ("vector", ("x",)),
    "tau_y": ("vector", ("y",)),
    "alpha": ("vector", ("eta",)),
    "kappa": ("vector", ("xi",)),
}
# Each side's latent variables, loadings, errors and intercepts.
_SIDES = {
    "y": ("eta", "Lambda_y", "Theta_epsilon", "tau_y"),
    "x": ("xi", "Lambda_x", "Theta_delta", "tau_x"),
}


def ram_text(a: Any = None, s: Any = None, observed: Any = None, **rest: Any) -> str:
    """The text of a RAM model.

    Args:
        a: The arrows, from column to row.
        s: The variances and covariances, or their diagonal.
        observed: The observed variables; by default those that `f` picks, or else all.
        **rest: `f`, the filter; `m`, the intercepts; `names`, the variables of unlabelled
            arrays. Matrices may be named in either letter case.
    """
    given = known_keywords({"a": a, "s": s} | rest, ("A", "S", "F", "M", "names"))
    if "A" not in given or "S" not in given:
        raise ModelError("A RAM model needs both A, the arrows, and S, the covariances.")
    kinds = {"A": "full", "S": "symmetric", "F": "full", "M": "vector"}
    found = {name: read_pattern(name, given[name], kinds[name]) for name in kinds if name in given}
    require_square("A", found["A"].cells)
    axes = {"A": (0, 1), "S": (0, 1), "F": (1,), "M": (0,)}
    names = name_list("names", given["names"]) if "names" in given else None
    sides = [(pattern, axis) for name, pattern in found.items() for axis in axes[name]]
    names = align(sides, names, "v", "the names")
    found["S"].require_symmetry()

    picked = _filtered(found["F"]) if "F" in found else None
    listed = None if observed is None else name_list("observed", observed)
    if listed is not None and picked is not None and set(listed) != set(picked):
        raise ModelError(f"observed and F disagree on {some(sorted(set(listed) ^ set(picked)))}.")
    manifest = next(choice for choice in (listed, picked, names) if choice is not None)
    if unknown := sorted(set(manifest) - set(names)):
        raise ModelError(f"observed names {some(unknown)}, but the variables are {some(names)}.")
    seen = set(manifest)
    structure = Structure(manifest, [name for name in names if name not in seen])
    structure.arrows = {(to, cause): entry for to, cause, entry in found["A"].present()}
    structure.covariances = {(i, j): entry for i, j, entry in found["S"].present()}
    structure.loadings = {(i, j) for i, j in structure.arrows if i in seen and j not in seen}
    if "M" in found:
        structure.intercepts = {name: entry for name, _, entry in found["M"].present()}
    return write(structure)


def _filtered(f: Pattern) -> list[str]:
    ones = f.cells == 1
    if not ((ones | (f.cells == 0)).all() and (ones.sum(axis=1) == 1).all()):
        raise ModelError("Each row of F must hold a single 1, and zeros elsewhere.")
    picked = name_list("The variables that F picks", [f.columns[j] for j in np.nonzero(ones)[1]])
    if f.rows and f.rows != picked:
        raise ModelError(f"The rows of F are {some(f.rows)}, but they pick {some(picked)}.")
    return picked


def lisrel_text(**matrices: Any) -> str:
    """The text of a LISREL model.

    Args:
        **matrices: Any of `Lambda_x`, `Lambda_y`, `B`, `Gamma`, `Phi`, `Psi`, `Theta_delta` and
            `Theta_epsilon`; for means, `tau_x`, `tau_y`, `alpha` and `kappa`; and for unlabelled
            arrays the lists of names `x`, `y`, `xi` and `eta`. Letter case is free.

    Left out, a Lambda is the identity, B is zero, Gamma and Phi are free, and Psi and the Thetas
    have free diagonals. With means, observed intercepts are free and latent ones are zero.
    """
    given = known_keywords(matrices, [*_LISREL, "x", "y", "xi", "eta"])
    found = {
        name: read_pattern(name, given[name], kind)
        for name, (kind, _) in _LISREL.items()
        if name in given
    }
    names = _lisrel_names(given, found)
    same = {dummy: v for side in _SIDES for dummy, v in _dummies(side, names, found).items()}
    observed = names["x"] + names["y"]
    latent = [name for name in names["xi"] + names["eta"] if name not in same]
    if repeated := [name for name, uses in Counter(observed + latent).items() if uses > 1]:
        raise ModelError(
            f"More than one of x, y, xi and eta has {some(repeated)}. A latent variable may share "
            "a name only with a lone indicator that has a loading of 1 and no error."
        )
    structure = Structure(observed, latent)
    if any(_LISREL[name][0] == "vector" for name in found):
        structure.intercepts = {}
    exact = set(same.values())
    for name, (kind, axes) in _LISREL.items():
        pattern = found.get(name) or _default(name, names, set(same))
        if kind == "symmetric":
            pattern.require_symmetry()
        for row, column, entry in pattern.present():
            # An observed variable with a dummy has the dummy's parameters, and none of its own.
            if axes[0] in _SIDES and row in exact:
                continue
            cell = same.get(row, row), same.get(column, column)
            if kind == "full":
                structure.arrows[cell] = entry
                structure.loadings.update([cell] if axes[0] in _SIDES else [])
            elif kind == "symmetric":
                structure.covariances[cell] = entry
            elif structure.intercepts is not None:
                structure.intercepts[cell[0]] = entry
    structure.loadings = {cell for cell in structure.loadings if cell[1] not in exact}
    return write(structure)


def _lisrel_names(given: dict[str, Any], found: dict[str, Pattern]) -> dict[str, list[str]]:
    """The x, y, xi and eta variables. Aligns every matrix with them."""

    def settle(role: str, stated: str, prefix: str) -> list[str]:
        sides = [
            (pattern, axis)
            for name, pattern in found.items()
            for axis, own in enumerate(_LISREL[name][1])
            if own == role
        ]
        listed = name_list(stated, given[stated]) if stated in given else None
        return align(sides, listed, prefix, f"the names in {stated}")

    names = {}
    for side, (latent, loadings, errors, intercepts) in _SIDES.items():
        if loadings in found:
            names[side], names[latent] = settle(side, side, side), settle(latent, latent, latent)
            continue
        if errors in found or intercepts in found or (side in given and latent in given):
            raise ModelError(
                f"Without {loadings}, {side} and {latent} are the same variables, so they take one "
                f"list of names, and no {errors} or {intercepts}. Give {loadings} too."
            )
        names[side] = names[latent] = settle(latent, side if side in given else latent, side)
    return names


def _dummies(side: str, names: dict[str, list[str]], found: dict[str, Pattern]) -> dict[str, str]:
    """Each latent variable that equals the observed one it is named after, with that one."""
    latent, loadings, *others = _SIDES[side]
    if loadings not in found:
        return {name: name for name in names[side]}
    cells, same = found[loadings].cells, {}
    present = cells != 0
    for i, j in np.argwhere((cells == 1) & (present.sum(axis=1) == 1)[:, None]):
        v, dummy = names[side][i], names[latent][j]
        named = dummy == v or dummy.rstrip("_") == f"{latent}_{v}".rstrip("_")
        exact = not any((found[name].cells[i] != 0).any() for name in others if name in found)
        if named and exact:
            same[dummy] = v
    return same


def _default(name: str, names: dict[str, list[str]], dummies: set[str]) -> Pattern:
    kind, axes = _LISREL[name]
    rows, columns = names[axes[0]], names[axes[1]] if axes[1:] else ["1"]
    if kind == "symmetric" and name != "Phi":
        return Pattern(name, diagonal([FREE] * len(rows)), [rows, columns])
    fill: Entry = FREE if name in ("Gamma", "Phi", "tau_x", "tau_y") else 0.0
    cells = np.full((len(rows), len(columns)), fill, dtype=object)
    if kind == "vector":
        cells[np.array([row in dummies for row in rows], dtype=bool)] = FREE
    return Pattern(name, cells, [rows, columns])
