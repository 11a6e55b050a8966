"""Solve for the dispersions, with each cluster's expected and observed events held fixed."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import brentq

from dynhaz.exceptions import InferenceWarning
from dynhaz.frailty.blup import Predictor
from dynhaz.frailty.covariances import Covariance
from dynhaz.frailty.gamma import GammaPosterior
from dynhaz.frailty.shapes import CovarianceShape, CutDecay
from dynhaz.frailty.tree import Level
from dynhaz.support.arrays import Bools, Floats
from dynhaz.support.warning import warn

MAX_VARIANCE = 100.0
# A weaker correlation counts as none.
LEAST_STRENGTH = 1e-4
_FIRST_STRENGTH, _MAX_STEPS = 0.25, 30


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
            is_lost = not solved[depth, 0] and free[depth, 1]
            if shape and is_lost and solved[depth, 1] > _FIRST_STRENGTH * shape.highest:
                # A correlation that ran away can hide a variance, and none would bring it back.
                solved[depth, 1] = LEAST_STRENGTH
                if equation(0.0) > 0:
                    shape.by_least_squares = False
                    solved[depth, 0] = falling_root(equation, 0.0, 0.0, MAX_VARIANCE, 1e-3)
        elif shape is not None and solved[depth, 0] > 0:
            solved[depth, 1] = falling_root(
                equation, start, min(LEAST_STRENGTH, shape.highest), shape.highest, shape.first_step
            )
    return solved


def gamma_slopes(
    levels: list[Level], variances: Floats, depth: int, expected: Floats, observed: Floats
) -> tuple[float, float]:
    """Return the first two derivatives of the gamma log-likelihood in one level's variance."""
    step = 3e-4 * (variances[depth] + 0.01)
    middle, values = max(variances[depth], 1.001 * step), []
    for shift in (-step, 0.0, step):
        moved = np.where(np.arange(len(levels)) == depth, middle + shift, variances)
        values.append(GammaPosterior(levels, moved, expected, observed).log_likelihood)
    second = (values[2] - 2 * values[1] + values[0]) / step**2
    return (values[2] - values[0]) / (2 * step) + second * (variances[depth] - middle), second


def solve_gamma(
    levels: list[Level], dispersions: Floats, free: Bools, expected: Floats, observed: Floats
) -> Floats:
    """Move each free variance towards its maximum likelihood, innermost first."""
    solved = dispersions.copy()
    for depth in np.flatnonzero(free[:, 0])[::-1]:
        for _ in range(_MAX_STEPS):
            now = solved[depth, 0]
            slope, curvature = gamma_slopes(levels, solved[:, 0], depth, expected, observed)
            step = -slope / curvature if curvature < 0 else np.sign(slope) * np.inf
            step = np.clip(step, -0.7 * now - 1e-3, 2 * now + 0.05) if slope else 0.0
            solved[depth, 0] = np.clip(now + step, 0.0, MAX_VARIANCE)
            # The coefficients move next, so there is no need to finish here.
            if abs(solved[depth, 0] - now) <= 0.1 * now:
                break
    return solved


def first_dispersions(models: list[Covariance], levels: list[Level]) -> tuple[Floats, Any]:
    """Return the starting variance and strength of each level, and which are estimated."""
    dispersions, free = np.zeros((len(levels), 2)), np.zeros((len(levels), 2), dtype=bool)
    for depth, (model, level) in enumerate(zip(models, levels, strict=True)):
        free[depth, 0], dispersions[depth, 0] = model.variance is None, model.variance or 0.0
        if level.shape is None:
            continue
        shape = level.shape
        fixed = getattr(model, shape.parameter)
        free[depth, 1] = fixed is None
        dispersions[depth, 1] = (
            _FIRST_STRENGTH * shape.highest if fixed is None else shape.from_parameter(fixed)
        )
        check_covariance(model, shape, dispersions[depth, 1])
    return dispersions, free


def check_covariance(model: Covariance, shape: CovarianceShape, strength: float) -> None:
    """Refuse a strength at which some sum of frailties would have a negative variance."""
    if shape.is_valid(strength):
        return
    # Rounding must not spoil the advice.
    limit = shape.to_parameter(min(shape.highest, 0.99 * strength))
    shown = (float(f"{limit:.{digits}g}") for digits in range(3, 18))
    valid = next((value for value in shown if shape.is_valid(shape.from_parameter(value))), None)
    remedy = "Use other distances" if valid is None else f"Use {shape.parameter}={valid}"
    raise ValueError(
        f"{shape.parameter}={shape.to_parameter(strength):.10g} gives no valid covariance for "
        f"{model.column!r} at these distances. {remedy}{_other_decay(model)}."
    )


def _other_decay(model: Covariance) -> str:
    safer = {"linear": "quadratic", "gaussian": "exponential"}.get(model.decay)
    return f", or try decay={safer!r}" if safer else ""


def fitted_decay(model: Covariance, level: Level, dispersion: Floats) -> tuple[float, float]:
    """Return a level's rho and cut-off. Warn if an estimate is held at the last valid one."""
    shape, (variance, strength) = level.shape, dispersion
    if shape is None:
        return 0.0, np.inf
    if (value := getattr(model, shape.parameter)) is None:
        value = shape.to_parameter(strength) * bool(variance and strength > 1.001 * LEAST_STRENGTH)
        if value:
            check_covariance(model, shape, strength)
        if value and shape.is_limited and strength >= shape.highest:
            warn(
                f"The estimate of `{shape.parameter}` for {model.column!r} stopped at {value:.4g}, "
                "beyond which these distances give no valid covariance. The data ask for more "
                "correlation, so errors may be too small. Check the distances"
                f"{_other_decay(model)}.",
                InferenceWarning,
            )
    if not isinstance(shape, CutDecay):
        return value, np.inf
    return float(shape.correlation(strength, np.ones(1))[0]) if value else 0.0, value
