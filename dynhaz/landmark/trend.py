"""The level and slope of a noisy reading, by a Kalman filter in continuous time.

The level drifts at random and moves with the slope, which drifts too: a local linear trend.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from dynhaz.kernels.compiler import kernel
from dynhaz.support.arrays import Floats

_N_VARIANCES, _STEP = 5, 1e-5
# Few readings cannot part noise from drift, so each log variance has a wide normal prior.
_GUESS, _PRIOR_SD, _LIMIT = np.log([0.2, 0.1, 0.3, 0.5, 0.3]), 4.0, 14.0


class Trend(NamedTuple):
    """Variances and the distribution at the first visit, in standardized readings and time."""

    noise: float
    level_drift: float
    slope_drift: float
    first_level_variance: float
    first_slope_variance: float
    first_level: float
    first_slope: float


@kernel
def _run(gaps: Floats, values: Floats, trend: Floats, states: Floats) -> float:
    """Fill in each visit's level and slope, and return minus twice the log-likelihood."""
    noise, level_drift, slope_drift = trend[0], trend[1], trend[2]
    level = slope = of_level = between = of_slope = total = 0.0
    product = 1.0
    for i in range(len(gaps)):
        gap = gaps[i]
        if gap == 0:
            of_level, between, of_slope = trend[3], 0.0, trend[4]
            level, slope = trend[5], trend[6]
        else:
            level += gap * slope
            drift = gap * slope_drift
            of_level += gap * (2 * between + gap * (of_slope + drift / 3) + level_drift)
            between += gap * (of_slope + drift / 2)
            of_slope += drift
        if not math.isnan(values[i]):
            variance, error = of_level + noise, values[i] - level
            precision = 1 / variance
            level += of_level * precision * error
            slope += between * precision * error
            of_slope = max(of_slope - between * between * precision, 0.0)
            of_level, between = of_level * noise * precision, between * noise * precision
            total += error * error * precision
            product *= variance  # a logarithm for each reading would double the time
            if not 1e-100 < product < 1e100:
                total, product = total + math.log(product), 1.0
        states[i, 0], states[i, 1] = level, slope
    return total + math.log(product)


def filter_readings(gaps: Floats, values: Floats, trend: Trend) -> tuple[Floats, float]:
    """Return each visit's level and slope, from that and earlier readings; and the deviance.

    ``gaps`` are the times since the last visit, and 0 at a subject's first. NaN is no reading.
    """
    states = np.empty((len(gaps), 2))
    return states, _run(gaps, values, np.array(trend, dtype=np.float64), states)


def fit_trend(gaps: Floats, values: Floats) -> Trend:
    """Maximise the likelihood of the readings."""
    states, n = np.empty((len(gaps), 2)), 1 + int((~np.isnan(values)).sum())
    steps = np.vstack([np.zeros(len(Trend._fields)), _STEP * np.eye(len(Trend._fields))])

    def objective(free: Floats) -> tuple[float, Floats]:
        points = free + steps
        prior = (((points[:, :_N_VARIANCES] - _GUESS) / _PRIOR_SD) ** 2).sum(axis=1)
        points[:, :_N_VARIANCES] = np.exp(points[:, :_N_VARIANCES])
        found = (prior + [_run(gaps, values, point, states) for point in points]) / np.sqrt(n)
        return found[0], (found[1:] - found[0]) / _STEP

    start, bounds = np.r_[_GUESS, 0.0, 0.0], [(-_LIMIT, _LIMIT)] * len(Trend._fields)
    options = {"ftol": 0.0, "gtol": 0.5 / np.sqrt(n), "maxiter": 40}
    free = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    return Trend(*np.exp(free[:_N_VARIANCES]).tolist(), *free[_N_VARIANCES:].tolist())
