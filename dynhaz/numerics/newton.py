"""Newton's method, and the step control that all Fisher scoring loops share."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dynhaz.numerics.linalg import solve_scaled
from dynhaz.support.arrays import Bools, Floats

Sums = tuple[Floats, Floats, float]
"""A score, an information matrix and a value."""


def shrinking_steps(first: float = 1.0) -> Iterator[float]:
    """Yield the step sizes to try, until they are too small to matter."""
    size, factor = first, 0.5
    while size > 1e-20 * first:
        yield size
        size *= factor
        factor = max(0.8 * factor, 0.1)  # a step that keeps failing is far too long


def gains_enough(before: float, after: float, promised: float) -> bool:
    """Say if an objective rose by a fair share of what its slope promised, up to rounding."""
    return after - before >= 0.1 * promised - 1e-12 * (1.0 + abs(before))


class Maximum(NamedTuple):
    """Where Newton's method stopped."""

    coef: Floats
    information: Floats
    value: float
    unbounded: Bools
    """The coefficients that were still running off to infinity."""
    n_steps: int
    converged: bool


def maximize_concave(
    evaluate: Callable[[Floats], Sums],
    start: Floats,
    at_start: Sums | None = None,
    *,
    max_steps: int = 100,
    tol: float = 1e-10,
    report: Callable[[int, float], bool] | None = None,
) -> Maximum:
    """Maximise a function, given as coefficients -> (score, information, value).

    Stop when a step promises less than ``tol``, or when ``report(n_steps, value)`` returns true.
    Coefficients should be of order one.
    """
    coef = start
    score, information, value = at_start or evaluate(start)
    identity = np.eye(len(start))
    first_variance = np.diagonal(solve_scaled(information, identity))
    n_steps, converged, lost = 0, False, np.zeros(len(start), dtype=bool)
    taken = np.zeros(len(start))
    while True:
        cov = solve_scaled(information, identity)
        lost |= cov.diagonal() > 1e4 * first_variance
        step = cov @ score
        promised = float(step @ score)
        converged = promised <= tol
        if converged or n_steps == max_steps or (report and n_steps and report(n_steps, value)):
            break
        for size in shrinking_steps():
            trial = evaluate(coef + size * step)
            if gains_enough(value, trial[2], size * promised):
                coef, (score, information, value) = coef + size * step, trial
                break
        else:
            break
        n_steps, taken = n_steps + 1, np.abs(size * step)
    # Under separation the information vanishes, while the steps do not.
    unbounded = (
        lost & (lost & (taken > 3e-3 * np.maximum(np.abs(coef), taken.max(initial=0)))).any()
    )
    if converged and not unbounded.any():
        coef = coef + step
    return Maximum(coef, information, value, unbounded, n_steps, converged)
