"""The level and slope of a noisy reading, by a Kalman filter in continuous time.

The level drifts at random and moves with the slope, which drifts too: a local linear trend.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from dynhaz.kernels.compiler import kernel
from dynhaz.support.arrays import Floats

_N_VARIANCES, _STEP, _IN_A_PRODUCT = 5, 1e-5, 16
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
def _run(gaps: Floats, values: Floats, trends: Floats, states: Floats, deviances: Floats) -> None:
    """Add up each trend's deviance, and fill in each visit's level and slope under the first.

    ``trends`` has a column for each. One filter waits on its own divisions, so they run abreast.
    """
    n, n_seen = trends.shape[1], 0
    level, slope, product = np.zeros(n), np.zeros(n), np.ones(n)
    of_level, between, of_slope = np.zeros(n), np.zeros(n), np.zeros(n)
    for i in range(len(gaps)):
        gap, value = gaps[i], values[i]
        if gap == 0:
            for k in range(n):
                of_level[k], between[k], of_slope[k] = trends[3, k], 0.0, trends[4, k]
                level[k], slope[k] = trends[5, k], trends[6, k]
        for k in range(n):
            drift = gap * trends[2, k]
            level[k] += gap * slope[k]
            of_level[k] += gap * (2 * between[k] + gap * (of_slope[k] + drift / 3) + trends[1, k])
            between[k] += gap * (of_slope[k] + drift / 2)
            of_slope[k] += drift
        if not math.isnan(value):
            for k in range(n):
                variance, error = of_level[k] + trends[0, k], value - level[k]
                precision = 1 / variance
                level[k] += of_level[k] * precision * error
                slope[k] += between[k] * precision * error
                of_slope[k] = max(of_slope[k] - between[k] ** 2 * precision, 0.0)
                of_level[k] *= trends[0, k] * precision
                between[k] *= trends[0, k] * precision
                deviances[k] += error * error * precision
                product[k] *= variance
            n_seen += 1
        # A logarithm for each reading would double the time.
        if n_seen == _IN_A_PRODUCT or i == len(gaps) - 1:
            for k in range(n):
                deviances[k] += math.log(product[k])
                product[k], n_seen = 1.0, 0
        states[i, 0], states[i, 1] = level[0], slope[0]


def filter_readings(gaps: Floats, values: Floats, trend: Trend) -> tuple[Floats, float]:
    """Return each visit's level and slope, from that and earlier readings; and the deviance.

    ``gaps`` are the times since the last visit, and 0 at a subject's first. NaN is no reading.
    """
    states, deviances = np.empty((len(gaps), 2)), np.zeros(1)
    _run(gaps, values, np.array(trend, dtype=np.float64)[:, None].copy(), states, deviances)
    return states, float(deviances[0])


def fit_trend(gaps: Floats, values: Floats) -> Trend:
    """Maximise the likelihood of the readings."""
    states, n = np.empty((len(gaps), 2)), 1 + int((~np.isnan(values)).sum())
    steps = np.vstack([np.zeros(len(Trend._fields)), _STEP * np.eye(len(Trend._fields))])

    def objective(free: Floats) -> tuple[float, Floats]:
        points = free + steps
        found = (((points[:, :_N_VARIANCES] - _GUESS) / _PRIOR_SD) ** 2).sum(axis=1)
        points[:, :_N_VARIANCES] = np.exp(points[:, :_N_VARIANCES])
        _run(gaps, values, points.T.copy(), states, found)
        found /= np.sqrt(n)
        return found[0], (found[1:] - found[0]) / _STEP

    start, bounds = np.r_[_GUESS, 0.0, 0.0], [(-_LIMIT, _LIMIT)] * len(Trend._fields)
    options = {"ftol": 0.0, "gtol": 2 / np.sqrt(n), "maxiter": 40}
    free = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    return Trend(*np.exp(free[:_N_VARIANCES]).tolist(), *free[_N_VARIANCES:].tolist())
