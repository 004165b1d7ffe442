"""LISREL's eight matrices, with the dummy variables that its typing of variables forces."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from pacm.results.forms.form import Block, Form, total_effects
from pacm.results.forms.system import ZERO, PathSystem, Positions, Slots, unit
from pacm.results.state import Floats

Mask = NDArray[np.bool_]


def _spread(chosen: Mask, linked: Mask) -> Mask:
    """`chosen`, and every variable that a chain of links joins to it."""
    reached, newest = chosen.copy(), chosen
    while newest.any():
        newest = linked[newest].any(axis=0) & ~reached
        reached |= newest
    return reached


def _types(system: PathSystem) -> tuple[Mask, Mask, Mask]:
    """Which variables are xi, which are eta, and which observed ones are x.

    An observed variable among the first two is there as a dummy, which it measures without error.
    """
    arrows, linked = system.arrows != ZERO, system.covariances != ZERO
    caused, manifest = system.caused, system.manifest
    # No matrix relates xi to a residual, so whatever covaries with one is an eta with no causes.
    exogenous = ~_spread(caused, linked)
    on_xi, on_eta = arrows[:, exogenous].any(axis=1), arrows[:, ~exogenous].any(axis=1)
    structural = ~manifest | ~caused | system.regressed | arrows.any(axis=0)
    # An indicator must keep to one side, and so must all the errors that covary with its own.
    structural |= _spread(on_xi, linked) & _spread(on_eta, linked)
    structural = _spread(structural, linked)
    return exogenous, structural & ~exogenous, manifest & (exogenous | (on_xi & ~structural))


class LisrelForm(Form):
    name = "lisrel"
    formula = "eta = B eta + Gamma xi + zeta, y = Lambda_y eta + epsilon, x = Lambda_x xi + delta"

    def _lay_out(self, system: PathSystem) -> dict[str, Block]:
        is_xi, is_eta, is_x = _types(system)
        structural, manifest = is_xi | is_eta, system.manifest
        x, y = np.flatnonzero(is_x), np.flatnonzero(manifest & ~is_x)

        def side(chosen: Mask, prefix: str) -> tuple[Positions, list[str]]:
            latent, dummies = np.flatnonzero(chosen & ~manifest), np.flatnonzero(chosen & manifest)
            labels = system.named(latent) + [system.invent(prefix, v) for v in dummies]
            return np.concatenate([latent, dummies]), labels

        def measurement(matrix: Slots, rows: Positions, columns: Positions) -> Slots:
            # A dummy takes over all the parameters of its observed variable.
            return np.where(structural[rows, None], ZERO, matrix[np.ix_(rows, columns)])

        (xi, xis), (eta, etas) = side(is_xi, "xi"), side(is_eta, "eta")
        xs, ys, arrows, cov = system.named(x), system.named(y), system.arrows, system.covariances
        blocks: dict[str, Block] = {
            "Lambda_x": (measurement(arrows, x, xi) + unit(x, xi), xs, xis),
            "Lambda_y": (measurement(arrows, y, eta) + unit(y, eta), ys, etas),
            "B": (arrows[np.ix_(eta, eta)], etas, etas),
            "Gamma": (arrows[np.ix_(eta, xi)], etas, xis),
            "Phi": (cov[np.ix_(xi, xi)], xis, xis),
            "Psi": (cov[np.ix_(eta, eta)], etas, etas),
            "Theta_delta": (measurement(cov, x, x), xs, xs),
            "Theta_epsilon": (measurement(cov, y, y), ys, ys),
        }
        if system.intercepts is not None:
            tau = np.where(structural, ZERO, system.intercepts)
            blocks |= {
                "tau_x": (tau[x, None], xs, ["intercept"]),
                "tau_y": (tau[y, None], ys, ["intercept"]),
                "alpha": (system.intercepts[eta, None], etas, ["intercept"]),
                "kappa": (system.intercepts[xi, None], xis, ["mean"]),
            }
        return blocks

    def _order(self) -> list[str]:
        return self._blocks["Lambda_y"][1] + self._blocks["Lambda_x"][1]

    def _covariance(self, m: dict[str, Floats]) -> Floats:
        reach = total_effects(m["B"].T, m["Lambda_y"].T).T
        gamma, phi, lambda_x = m["Gamma"], m["Phi"], m["Lambda_x"]
        yy = reach @ (gamma @ phi @ gamma.T + m["Psi"]) @ reach.T + m["Theta_epsilon"]
        xx = lambda_x @ phi @ lambda_x.T + m["Theta_delta"]
        xy = lambda_x @ phi @ gamma.T @ reach.T
        return np.block([[yy, xy.T], [xy, xx]])

    def _mean(self, m: dict[str, Floats]) -> Floats:
        eta = total_effects(m["B"], m["alpha"] + m["Gamma"] @ m["kappa"])
        return np.vstack(
            [m["tau_y"] + m["Lambda_y"] @ eta, m["tau_x"] + m["Lambda_x"] @ m["kappa"]]
        )
