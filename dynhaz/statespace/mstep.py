"""New parameters from fixed evidence: one EM step, or all the way to the maximum."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from dynhaz.numerics.linalg import lower_root, solve_scaled, symmetric
from dynhaz.statespace.evidence import Evidence
from dynhaz.statespace.smoother import Posterior, smoother_for
from dynhaz.statespace.variances import best_variances
from dynhaz.statespace.walk import Parameters, RandomWalk
from dynhaz.support.arrays import Bools, Floats


@dataclass(frozen=True)
class FreeParameters:
    """Which parameters are estimated, and on what scale."""

    a0_projector: Floats
    """Turns a change that the first state asks for into the change that a0 may make."""
    Q_structure: str
    noisy: Bools
    """The varying coefficients whose variance may differ from zero."""
    Q_resolution: Floats
    """The variances that are just too small for the data to tell from zero."""
    Q_typical: Floats
    """The variances under which a term moves the linear predictor by about 1 in follow-up."""
    Q_ceiling: Floats
    """The largest variances that are allowed."""
    estimate_Q0: bool
    Q_floor: Floats | float = 0.0
    """The least variances that a diagonal Q may have."""

    @property
    def lowest_levels(self) -> Floats:
        return np.log1p(self.Q_floor / self.Q_resolution)

    def Q_level(self, Q: Floats) -> Floats:
        """Return the variances on a scale that is linear near zero and logarithmic above."""
        return np.log1p(np.diagonal(Q) / self.Q_resolution)


def em_step(posterior: Posterior, walk: RandomWalk, unknowns: FreeParameters) -> Parameters:
    """Return the parameters after one M-step."""
    a0, Q0, Q = posterior.parameters
    if unknowns.Q_structure != "fixed":
        # This equals the mean of E[e e'] / width over the smoothed steps e of the walk.
        Q = symmetric(Q + 2 * Q @ posterior.Q_gradient @ Q / len(walk.steps))
        if unknowns.Q_structure == "diagonal":
            highest = np.maximum(unknowns.Q_ceiling, posterior.parameters.Q.diagonal())
            Q = np.diag(np.clip(Q.diagonal(), unknowns.Q_floor, highest))
    a0 = a0 + unknowns.a0_projector @ (posterior.mean[0] - a0)
    return Parameters(a0, posterior.cov[0] if unknowns.estimate_Q0 else Q0, Q)


def first_order_gain(posterior: Posterior, updated: Parameters) -> float:
    """Return what a small change of a0 and Q adds to the log-likelihood, from its slope."""
    a0, Q0, Q = posterior.parameters
    from_a0 = (updated.a0 - a0) @ solve_scaled(Q0, posterior.mean[0] - a0)
    return float(from_a0 + np.sum(posterior.Q_gradient * (updated.Q - Q)))


def maximize(
    evidence: Evidence,
    walk: RandomWalk,
    start: Parameters,
    unknowns: FreeParameters,
    tol: float,
    radius: Floats,
) -> Posterior:
    """Return the posterior at the a0 and Q that maximise the likelihood of the evidence.

    The levels of a diagonal Q stay within ``radius`` of where they start.
    """
    a0_moves = unknowns.a0_projector[:, unknowns.a0_projector.any(axis=0)]
    smooth = smoother_for(evidence, walk)

    def posterior_at(Q: Floats) -> Posterior:
        return smooth(start._replace(Q=Q), a0_moves)

    if unknowns.Q_structure == "fixed" or not unknowns.noisy.any():
        return posterior_at(start.Q)
    # Stopping on the gradient, well above rounding, makes the result reproducible.
    flat = max(np.sqrt(tol) / 30, 1e-8)
    if unknowns.Q_structure == "diagonal":
        highest = unknowns.Q_level(np.diag(unknowns.Q_ceiling)) * unknowns.noisy
        levels = np.clip(unknowns.Q_level(start.Q), unknowns.lowest_levels, highest)
        bounds = (
            np.maximum(levels - radius, unknowns.lowest_levels),
            np.minimum(levels + radius, highest),
        )
        return best_variances(posterior_at, unknowns.Q_resolution, levels, *bounds, flat)
    chart = _Full(unknowns)

    def loss(x: Floats) -> tuple[float, Floats]:
        posterior = posterior_at(chart.to_Q(x))
        return -posterior.log_likelihood, -chart.gradient(x, posterior.Q_gradient)

    options = {"gtol": flat, "ftol": 1e-15, "maxiter": 300, "maxcor": 30}
    best = minimize(
        loss,
        chart.from_Q(start.Q),
        jac=True,
        method="L-BFGS-B",
        bounds=np.column_stack([-chart.highest, chart.highest]),
        options=options,
    )
    return posterior_at(chart.to_Q(best.x))


class _Full:
    """Coordinates for a full Q: a square root of it, on a scale like that of `Q_level`."""

    def __init__(self, unknowns: FreeParameters) -> None:
        self.unit = (np.sqrt(unknowns.Q_resolution) * unknowns.noisy)[:, None]
        self.resolution = unknowns.Q_resolution
        self.entries = np.tril_indices(len(self.unit))
        self.highest = np.arcsinh(np.sqrt(unknowns.Q_ceiling / self.resolution))[self.entries[0]]

    def _root(self, x: Floats) -> Floats:
        root = np.zeros((len(self.unit), len(self.unit)))
        root[self.entries] = np.sinh(x)
        return self.unit * root

    def from_Q(self, Q: Floats) -> Floats:
        # A zero column of the root has no gradient, so start a little inside.
        scaled = Q / np.sqrt(np.outer(self.resolution, self.resolution)) + 1e-2 * np.eye(len(Q))
        return np.clip(np.arcsinh(lower_root(scaled)[self.entries]), -self.highest, self.highest)

    def to_Q(self, x: Floats) -> Floats:
        root = self._root(x)
        return root @ root.T

    def gradient(self, x: Floats, Q_gradient: Floats) -> Floats:
        return (2 * self.unit * (Q_gradient @ self._root(x)))[self.entries] * np.cosh(x)
