"""The forms that treat observed and latent variables alike: RAM and its descendants."""

from __future__ import annotations

import numpy as np

from pacm.results.forms.form import Block, Form, solve, total_effects
from pacm.results.forms.system import MINUS_ONE, ZERO, PathSystem, Positions, unit
from pacm.results.state import Floats


def _filter(system: PathSystem, variables: Positions) -> Block:
    """The matrix that picks the observed variables out of `variables`."""
    observed = np.arange(system.observed)
    return unit(observed, variables), system.named(observed), system.named(variables)


def _intercepts(system: PathSystem) -> dict[str, Block]:
    if system.intercepts is None:
        return {}
    return {"M": (system.intercepts[:, None], system.names, ["intercept"])}


class RamForm(Form):
    name = "ram"
    formula = "Sigma = F (I - A)^-1 S (I - A)^-T F'"

    def _lay_out(self, system: PathSystem) -> dict[str, Block]:
        names = system.names
        return {
            "A": (system.arrows, names, names),
            "S": (system.covariances, names, names),
            "F": _filter(system, np.arange(len(names))),
        } | _intercepts(system)

    def _covariance(self, m: dict[str, Floats]) -> Floats:
        reach = total_effects(m["A"].T, m["F"].T).T
        return reach @ m["S"] @ reach.T

    def _mean(self, m: dict[str, Floats]) -> Floats:
        return m["F"] @ total_effects(m["A"], m["M"])


class CosanForm(Form):
    name = "cosan"
    formula = "Sigma = F1 F2 P F2' F1', where F2 is the inverse of F2_inverse"

    def _lay_out(self, system: PathSystem) -> dict[str, Block]:
        names, paths = system.names, system.arrows.copy()
        # With -1 on the diagonal, the other entries are the path coefficients themselves.
        np.fill_diagonal(paths, MINUS_ONE)
        return {
            "F1": _filter(system, np.arange(len(names))),
            "F2_inverse": (paths, names, names),
            "P": (system.covariances, names, names),
        } | _intercepts(system)

    def _covariance(self, m: dict[str, Floats]) -> Floats:
        product = solve(m["F2_inverse"].T, m["F1"].T).T
        return product @ m["P"] @ product.T

    def _mean(self, m: dict[str, Floats]) -> Floats:
        return -m["F1"] @ solve(m["F2_inverse"], m["M"])


def _partitioned(system: PathSystem, source_matrix: str, dummies: bool) -> dict[str, Block]:
    """Dependent variables against independent ones, of which the residuals are part.

    An exogenous observed variable is on both sides, where it equals itself or else its dummy.
    """
    caused, manifest = system.caused, system.manifest
    given, outcomes = np.flatnonzero(manifest & ~caused), np.flatnonzero(caused)
    dependent = np.concatenate([given, outcomes])
    exogenous = np.flatnonzero(~caused)
    disturbed = np.flatnonzero(caused & system.covariances.any(axis=1))
    independent = np.concatenate([exogenous, disturbed])

    rows = system.named(dependent)
    columns = [
        system.invent("xi", v) if dummies and manifest[v] else system.names[v] for v in exogenous
    ] + [system.invent("e" if manifest[v] else "d", v) for v in disturbed]
    among = np.where(caused[dependent], system.arrows[np.ix_(dependent, dependent)], ZERO)
    across = np.where(caused[independent], ZERO, system.arrows[np.ix_(dependent, independent)])
    blocks: dict[str, Block] = {
        "G": _filter(system, dependent),
        "B": (among, rows, rows),
        "Gamma": (across + unit(dependent, independent), rows, columns),
        source_matrix: (system.covariances[np.ix_(independent, independent)], columns, columns),
    }
    if system.intercepts is not None:
        alpha = np.where(caused, system.intercepts, ZERO)[dependent, None]
        kappa = np.where(caused, ZERO, system.intercepts)[independent, None]
        blocks |= {"alpha": (alpha, rows, ["intercept"]), "kappa": (kappa, columns, ["mean"])}
    return blocks


class BentlerWeeksForm(Form):
    name = "bentler-weeks"
    formula = "Sigma = G (I - B)^-1 Gamma Phi Gamma' (I - B)^-T G'"

    def _lay_out(self, system: PathSystem) -> dict[str, Block]:
        return _partitioned(system, "Phi", dummies=True)

    def _covariance(self, m: dict[str, Floats]) -> Floats:
        reach = m["G"] @ total_effects(m["B"], m["Gamma"])
        return reach @ m["Phi"] @ reach.T

    def _mean(self, m: dict[str, Floats]) -> Floats:
        return m["G"] @ total_effects(m["B"], m["alpha"] + m["Gamma"] @ m["kappa"])


class SepathForm(BentlerWeeksForm):
    name = "sepath"
    formula = "Sigma = G (B - I)^-1 Gamma Xi Gamma' (B - I)^-T G'"

    def _lay_out(self, system: PathSystem) -> dict[str, Block]:
        return _partitioned(system, "Xi", dummies=False)

    def _covariance(self, m: dict[str, Floats]) -> Floats:
        reach = m["G"] @ solve(m["B"] - np.eye(len(m["B"])), m["Gamma"])
        return reach @ m["Xi"] @ reach.T
