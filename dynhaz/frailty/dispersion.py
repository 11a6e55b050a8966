"""Solve for the dispersions, with each cluster's expected and observed events held fixed."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, gammaln

from dynhaz.frailty.blup import Predictor
from dynhaz.frailty.tree import Level
from dynhaz.support.arrays import Bools, Floats

MAX_VARIANCE = 100.0
# A weaker correlation counts as none.
LEAST_STRENGTH = 1e-4


def falling_root(
    equation: Callable[[float], float], start: float, low: float, high: float, step: float
) -> float:
    """Follow the equation's sign from ``start`` to its nearest root, or to a limit."""
    here, value = start, equation(start)
    while value and here != (high if value > 0 else low):
        there = float(np.clip(here + np.sign(value) * step, low, high))
        if equation(there) * np.sign(value) <= 0:
            return float(
                brentq(equation, min(here, there), max(here, there), xtol=1e-14, rtol=1e-11)
            )
        here, step = there, 3 * step
    return here


def solve_moments(
    levels: list[Level], dispersions: Floats, free: Bools, expected: Floats, observed: Floats
) -> Floats:
    """Solve each free dispersion's equation in turn, innermost first."""
    solved = dispersions.copy()
    for depth, kind in np.argwhere(free[::-1]):
        depth = len(levels) - 1 - depth

        def equation(value: float, depth: int = depth, kind: int = kind) -> float:
            solved[depth, kind] = value
            return Predictor(levels, solved, expected).equations(depth, observed - expected)[kind]

        shape, start = levels[depth].shape, solved[depth, kind]
        if kind == 0:
            solved[depth, 0] = falling_root(equation, start, 0.0, MAX_VARIANCE, 0.2 * start + 1e-3)
        elif shape is not None and solved[depth, 0] > 0:
            solved[depth, 1] = falling_root(
                equation, start, min(LEAST_STRENGTH, shape.highest), shape.highest, 0.03
            )
    return solved


def gamma_gain(variance: float, expected: Floats, observed: Floats) -> float:
    """Return what integrating over gamma frailties adds to the Poisson log-likelihood."""
    if variance < 1e-7:
        return float(variance * _gamma_score(0.0, expected, observed))
    shape = 1 / variance
    rising = gammaln(shape + observed) - gammaln(shape) - observed * np.log(shape)
    return float(np.sum(rising - (shape + observed) * np.log1p(variance * expected) + expected))


def _gamma_score(variance: float, expected: Floats, observed: Floats) -> float:
    if variance * max(1.0, observed.max()) < 1e-5:  # below this, the formula cancels
        return float(np.sum((observed - expected) ** 2 - observed) / 2)
    shape = 1 / variance
    by_shape = digamma(shape + observed) - digamma(shape) - np.log1p(variance * expected)
    return float(-(shape**2) * np.sum(by_shape + (expected - observed) / (shape + expected)))


def solve_gamma(
    levels: list[Level], dispersions: Floats, free: Bools, expected: Floats, observed: Floats
) -> Floats:
    """Return the variance of greatest likelihood for one level of gamma frailties."""
    solved, start = dispersions.copy(), dispersions[0, 0]
    if free[0, 0]:
        solved[0, 0] = falling_root(
            lambda variance: _gamma_score(variance, expected, observed),
            start,
            0.0,
            MAX_VARIANCE,
            0.2 * start + 1e-3,
        )
    return solved
