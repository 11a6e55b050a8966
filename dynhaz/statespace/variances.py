"""Newton's method for the variances of a diagonal Q, of which many end at zero."""

from collections.abc import Callable
from itertools import islice

import numpy as np

from dynhaz.numerics.linalg import solve_scaled
from dynhaz.numerics.newton import gains_enough, shrinking_steps
from dynhaz.statespace.smoother import Posterior
from dynhaz.support.arrays import Floats

_MAX_STEPS, _MAX_TRIALS = 100, 8
# The likelihood is far from quadratic over a longer step of a level.
_LONGEST_STEP = 2.0
# New evidence will move the maximum, so a search may leave this share of its gain unclaimed.
_UNCLAIMED = 1e-4


def best_variances(
    posterior_at: Callable[[Floats], Posterior],
    resolution: Floats,
    levels: Floats,
    lowest: Floats,
    highest: Floats,
    tol: float,
) -> Posterior:
    """Return the posterior under the likeliest variances, ``resolution * expm1(levels)``.

    The search starts at ``levels``, and ends when no slope in them is steeper than ``tol``.
    """

    def visit(levels: Floats) -> Posterior:
        return posterior_at(np.diag(resolution * np.expm1(levels)))

    here = visit(levels)
    began, last = here.log_likelihood, None
    for _ in range(_MAX_STEPS):
        stretch = resolution * np.exp(levels)
        observed, expected = (stretch * term for term in here.variance_scores())
        slope = observed - expected
        held = np.where(slope > 0, levels >= highest, levels <= lowest)
        if not np.abs(slope[~held]).max(initial=0.0) > tol:
            break
        free = np.flatnonzero(~held)
        curvature = here.average_information(free) * np.outer(stretch[free], stretch[free])
        curvature[np.diag_indices(len(free))] += 1e-6 * (observed + np.abs(expected))[free]
        if last is not None:
            curvature = _corrected(curvature, (levels - last[0])[free], (last[1] - slope)[free])
        low = np.maximum(lowest - levels, -_LONGEST_STEP)[free]
        high = np.minimum(highest - levels, _LONGEST_STEP)[free]
        step = np.zeros(len(levels))
        step[free] = _best_in_box(curvature, _straightened(observed, expected)[free], low, high)
        if not step @ slope > 0:
            step[free] = _best_in_box(curvature, slope[free], low, high)
        promised = float(step @ slope)
        if not promised > _UNCLAIMED * (here.log_likelihood - began):
            break
        for size in islice(shrinking_steps(), _MAX_TRIALS):
            moved = np.clip(levels + size * step, lowest, highest)
            trial = visit(moved)
            if gains_enough(here.log_likelihood, trial.log_likelihood, size * promised):
                break
        else:
            break
        here, levels, last = trial, moved, (levels, slope)
    return here


def _straightened(observed: Floats, expected: Floats) -> Floats:
    """Return the slope on a scale where Newton's step for one lone variance is exact."""
    usable = (observed > 0) & (expected > 0)
    ratio = np.where(usable, observed, 1.0) / np.where(usable, expected, 1.0)
    return np.where(usable, observed * np.log(ratio), observed - expected)


def _corrected(curvature: Floats, moved: Floats, change: Floats) -> Floats:
    """Make the curvature agree with how the slope changed over a short step, as BFGS does."""
    foreseen = curvature @ moved
    if np.abs(moved).max() > 1.0 or not moved @ change > 0.05 * (moved @ foreseen) > 0:
        return curvature
    lost = np.outer(foreseen, foreseen) / (moved @ foreseen)
    return curvature - lost + np.outer(change, change) / (moved @ change)


def _best_in_box(curvature: Floats, slope: Floats, low: Floats, high: Floats) -> Floats:
    """Return a step between the bounds that nearly maximises a concave quadratic.

    Each round heads for the maximum, and pins the first variable that reaches a bound.
    """
    step, free = np.zeros(len(slope)), np.ones(len(slope), dtype=bool)
    while free.any():
        way = solve_scaled(curvature[free][:, free], (slope - curvature @ step)[free])
        bound = np.where(way > 0, high[free], low[free])
        room = np.divide(bound - step[free], way, out=np.full(len(way), np.inf), where=way != 0)
        first = room.argmin()
        step[free] += min(room[first], 1.0) * way
        if not room[first] < 1.0:
            break
        pinned = np.flatnonzero(free)[first]
        step[pinned], free[pinned] = bound[first], False
    return step
