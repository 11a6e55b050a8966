"""Maximise a likelihood from its analytic gradient, and find its curvature there."""

from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np

from dynhaz.numerics.linalg import symmetric
from dynhaz.numerics.newton import gains_enough, shrinking_steps
from dynhaz.support.arrays import Floats

Objective = Callable[[Floats], tuple[float, Floats]]


class BFGSResult(NamedTuple):
    """Where the search stopped."""

    x: Floats
    value: float
    gradient: Floats
    inverse: Floats
    """The current approximation to the inverse of minus the Hessian."""
    n_steps: int
    converged: bool


def maximize_bfgs(
    objective: Objective,
    x: Floats,
    inverse: Floats,
    *,
    tol: float,
    max_steps: int,
    report: Callable[[float], bool] | None = None,
) -> BFGSResult:
    """Take BFGS steps until one promises less than ``tol``. Parameters should be of order one.

    SciPy's line searches need the gradient to be exactly that of the value. With adaptive
    quadrature they agree only to the rule's accuracy, so a step that shrinks the gradient also
    counts as progress here.
    """
    value, gradient = objective(x)
    for n_steps in range(max_steps + 1):
        step = inverse @ gradient
        promised = float(step @ gradient)
        if promised <= tol or n_steps == max_steps or (n_steps and report and report(value)):
            break
        for size in islice(shrinking_steps(1 / max(1.0, np.abs(step).max())), 10):
            new_value, new_gradient = objective(x + size * step)
            flatter = abs(new_gradient @ step) < 0.9 * promised and new_value > value - 1 - promised
            if np.isfinite(new_value) and (
                flatter or gains_enough(value, new_value, size * promised)
            ):
                break
        else:
            break
        moved, change = size * step, gradient - new_gradient
        if (curvature := moved @ change) > 0:
            pivot = np.eye(len(x)) - np.outer(moved, change) / curvature
            inverse = pivot @ inverse @ pivot.T + np.outer(moved, moved) / curvature
        else:  # not yet concave here: go further next time
            inverse = inverse + np.outer(step, step) / promised
        x, value, gradient = x + moved, new_value, new_gradient
    return BFGSResult(x, value, gradient, inverse, n_steps, promised <= tol)


def information_by_differences(
    objective: Objective, x: Floats, gradient: Floats, step: float = 1e-6
) -> Floats:
    """Return minus the Hessian, from forward differences of the gradient."""
    return symmetric(
        np.array([gradient - objective(x + move)[1] for move in step * np.eye(len(x))]) / step
    )


def _scaled_spectrum(information: Floats) -> tuple[Floats, Floats, Floats]:
    scale = np.sqrt(np.abs(information.diagonal()))
    scale[scale < 1e-100] = 1.0
    return scale[:, None], *np.linalg.eigh(information / np.outer(scale, scale))


def positive_inverse(information: Floats) -> Floats:
    """Invert after making every curvature positive, so that Newton's direction goes uphill."""
    scale, values, vectors = _scaled_spectrum(information)
    return vectors / scale / np.maximum(np.abs(values), 1e-12) @ (vectors / scale).T


def made_positive(information: Floats) -> Floats:
    """Return the matrix, with any negative curvature turned positive."""
    if not np.isfinite(information).all():
        return information
    scale, values, vectors = _scaled_spectrum(information)
    return (
        information
        if values[0] > -1e-10
        else vectors * scale * np.abs(values) @ (vectors * scale).T
    )
