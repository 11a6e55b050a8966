"""The likeliest half-life, from the evidence alone."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from dynhaz.dynamic.fit.priors import Start, maximize_evidence
from dynhaz.statespace.evidence import Evidence
from dynhaz.support.arrays import Floats

# A shorter one leaves bins unrelated. A longer one cannot be told from none.
_SHORTEST_IN_BINS, _LONGEST_IN_SPANS = 0.25, 10.0
_GRID_FACTOR = 3.0
_ABSURD, _ENDLESS = 1e3, 100.0
# A half-life must gain this in log-likelihood to replace the one at hand.
_WORTHWHILE = 0.005
_TOL = 1e-4


def check_half_life(value: Any) -> None:
    is_time = isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value) > 0
    if not (is_time or value is None or (isinstance(value, str) and value == "auto")):
        raise ValueError(
            "`half_life` must be None, 'auto', or a number above 0 in the unit of y, but is "
            f"{value!r}."
        )


def checked_against(half_life: float, widths: Floats) -> float:
    """Return a given half-life, unless it is so short that its unit must be wrong."""
    if half_life < widths.min() / _ABSURD:
        raise ValueError(
            f"`half_life` is {half_life:g}, but the bins are about {widths.mean():g} wide. "
            "Give it in the unit of y."
        )
    # A longer one cannot matter, and its long-run variance would swamp the vague prior.
    return half_life if half_life < _ENDLESS * widths.sum() else np.inf


def shortest_half_life(widths: Floats) -> float:
    return _SHORTEST_IN_BINS * float(np.median(widths))


def likeliest_half_life(
    start_with: Callable[[float], Start],
    current: Start,
    evidence: Evidence,
    Q: Floats,
    tell: Callable[[str], None],
) -> tuple[float, Floats]:
    """Return a half-life, which may be infinite, and the likeliest Q under it.

    ``Q`` is the likeliest under the ``current`` one, which stays unless another is better.
    """
    found: dict[float, tuple[float, Floats]] = {}

    def loss(log_half_life: float) -> float:
        # The likeliest Q changes slowly, so the search for it starts from a neighbour's.
        near = min(found, key=lambda other: abs(other - log_half_life), default=np.inf)
        begin = Q if near == np.inf else found[near][1]
        posterior = maximize_evidence(start_with(np.exp(log_half_life)), evidence, begin, _TOL)
        found[log_half_life] = -posterior.log_likelihood, posterior.parameters.Q
        tell(f"half-life {np.exp(log_half_life):.4g}: log evidence {posterior.log_likelihood:.3f}")
        return -posterior.log_likelihood

    widths, step = current.walk.widths, np.log(_GRID_FACTOR)
    ends = np.log([_LONGEST_IN_SPANS * widths.sum(), shortest_half_life(widths)])
    grid = np.linspace(ends[0], ends[1], int((ends[0] - ends[1]) / step) + 2)
    without = loss(np.inf)
    best = int(np.argmin([loss(point) for point in grid]))
    if best or found[grid[0]][0] < without:
        bounds = grid[min(best + 1, len(grid) - 1)], grid[max(best - 1, 0)]
        minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 0.03})
    choice = min(found, key=lambda point: found[point][0])
    if without < found[choice][0] + _WORTHWHILE:
        choice = np.inf
    if choice < np.inf and current.walk.half_life < np.inf:
        at_hand = -maximize_evidence(current, evidence, Q, _TOL).log_likelihood
        if at_hand < found[choice][0] + _WORTHWHILE:
            return current.walk.half_life, Q
    return float(np.exp(choice)), found[choice][1]
