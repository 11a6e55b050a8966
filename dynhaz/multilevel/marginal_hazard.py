"""Hazards of survival that is averaged over a normal effect.

*Steepness* is the effect's standard deviation over the distance in which it takes a conditional
curve from alive to dead.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import log_ndtr

from dynhaz.multilevel.distributions import ErrorDistribution
from dynhaz.numerics.quadrature import even_normal_grid, normal_grid
from dynhaz.support.arrays import Floats

_N_NODES = 41
# Up to this steepness, those Gauss-Hermite nodes get survival right to about 1e-6.
GENTLE = 1.5
_MOST_NODES = 2**14
_N_ERRORS = 81
_POINTS_AT_ONCE = 2**10


def grid_for(steepness: float) -> tuple[Floats, Floats]:
    """Return standard normal nodes that are close enough for curves up to this steep."""
    if steepness <= GENTLE:
        return normal_grid(_N_NODES if steepness else 1)
    # The first hazard and the mean life are set by effects this far out.
    reach = 6 + min(steepness, 10)
    return even_normal_grid(reach, int(min(2 * reach * steepness / 0.8, _MOST_NODES)))


def over_nodes(
    given: Callable[..., Floats], nodes: Floats, weights: Floats, *, cumulative: bool
) -> Floats:
    """Average ``given(node, cumulative=...)``, one node at a time to bound the memory."""
    if len(nodes) == 1:
        return given(nodes[0], cumulative=cumulative)
    # Survival is `alive * exp(-least)`, so that it cannot underflow.
    least, alive, other = np.full(1, np.inf), np.zeros(1), np.zeros(1)
    for node, weight in zip(nodes, weights, strict=True):
        hazard = given(node, cumulative=True)
        before, least = least, np.minimum(least, hazard)
        kept, added = np.exp(least - before), weight * np.exp(least - hazard)
        alive = alive * kept + added
        if cumulative:
            other = other - weight * np.expm1(-hazard)
        else:
            other = other * kept + added * given(node, cumulative=False)
    if not cumulative:
        return other / alive
    return np.where(other < 0.5, -np.log1p(-np.minimum(other, 0.5)), least - np.log(alive))


def over_errors(
    law: ErrorDistribution, scale: float, z: Floats, spread: Floats, *, cumulative: bool
) -> Floats:
    """Return the hazard or cumulative hazard at z, of an error plus a wider normal effect.

    Given the error, curves are smooth however wide the effect is, so this integrates over errors.
    """
    out, points, spreads = np.empty(z.size), z.ravel(), np.broadcast_to(spread, z.shape).ravel()
    for at in range(0, z.size, _POINTS_AT_ONCE):
        part = slice(at, at + _POINTS_AT_ONCE)
        errors, log_weights = _error_grid(law, scale, points[part], spreads[part])
        # The grid suits the rarer of survival and failure, which is also the one to keep precise.
        effects, is_late = (points[part] - errors) / spreads[part], points[part] > 0
        rare = _log_sum(log_weights + log_ndtr(np.where(is_late, -effects, effects)))
        out[part] = np.where(is_late, -rare, -np.log1p(-np.exp(rare)))
        if not cumulative:
            density = _log_sum(log_weights - effects**2 / 2)
            out[part] = np.exp(density + out[part]) / (np.sqrt(2 * np.pi) * spreads[part])
    return out.reshape(z.shape)


def _log_sum(logs: Floats) -> Floats:
    highest = logs.max(axis=0)
    return highest + np.log(np.exp(logs - highest).sum(axis=0))


def _error_grid(
    law: ErrorDistribution, scale: float, z: Floats, spread: Floats
) -> tuple[Floats, Floats]:
    """Return nodes that thin out from the likeliest error given z, and their log weights."""
    low, high = np.minimum(np.arcsinh(z), 0.0), np.maximum(np.arcsinh(z), 0.0)
    for _ in range(14):
        middle = (low + high) / 2
        centre = np.sinh(middle)
        _, slope, curvature, _ = law.log_density(centre, scale)
        rises = slope + (z - centre) / spread**2 > 0
        low, high = np.where(rises, middle, low), np.where(rises, high, middle)
    width, skew = (spread**-2 - curvature) ** -0.5, law.sharpness(scale)
    reach = np.minimum(9 * spread + 20 * skew, 30 * skew * width * np.maximum(width, 1.0))
    steps = np.multiply.outer(np.linspace(-1, 1, _N_ERRORS), np.arcsinh(reach * skew / width))
    errors = centre + width / skew * np.sinh(steps)
    log_weights = law.log_density(errors, scale)[0] + np.log(
        width / skew * np.cosh(steps) * (steps[1] - steps[0])
    )
    return errors, log_weights
