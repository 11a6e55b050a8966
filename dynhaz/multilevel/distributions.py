"""The error laws of log time: log density and log survival, with three derivatives of each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammaincc, gammaln, log_expit, log_ndtr, ndtr, polygamma

from dynhaz.support.arrays import Floats

# Polynomials, highest power first.
_EXCESS_SERIES = [1 / 40320, 1 / 5040, 1 / 720, 1 / 120, 1 / 24, 1 / 6, 1 / 2]
_TEMME_SERIES = (
    [-139 / 777600, 1 / 2835, 1 / 864, -2 / 135, 1 / 12, -1 / 3],
    [1 / 378, -1 / 288, -1 / 540],
)

Jet = tuple[Floats, Floats, Floats, Floats]
"""A function and its first three derivatives."""


class ErrorDistribution(NamedTuple):
    """Functions of the standardised error z and of the model's scale."""

    log_density: Callable[[Floats, float], Jet]
    log_survival: Callable[[Floats, float], Jet]
    variance: Callable[[float], float]
    """That of log time."""
    has_shape: bool = False
    """Whether the scale changes the law's shape, beyond stretching it."""

    def sharpness(self, scale: float) -> float:
        """Return how many times faster than in a unit of z the density can fall away."""
        return max(1.0, scale) if self.has_shape else 1.0


def _survival_from(log_survival: Floats, density: Jet) -> Jet:
    hazard = np.exp(density[0] - log_survival)
    second = -hazard * (density[1] + hazard)
    return log_survival, -hazard, second, second * (density[1] + 2 * hazard) - hazard * density[2]


def _normal(z: Floats, scale: float) -> Jet:
    return -(z**2 + np.log(2 * np.pi)) / 2, -z, np.full_like(z, -1.0), np.zeros_like(z)


def _extreme_tail(z: Floats, scale: float) -> Jet:
    slope = -np.exp(np.minimum(z, 300.0))
    # It must keep falling past the cap, or survival to a late entry would cancel it.
    return slope * np.maximum(z - 299.0, 1.0), slope, slope, slope


def _extreme(z: Floats, scale: float) -> Jet:
    value, slope, *_ = _extreme_tail(z, scale)
    return z + value, 1 + slope, slope, slope


def _logistic_tail(z: Floats, scale: float) -> Jet:
    failed, alive = expit(z), expit(-z)
    return log_expit(-z), -failed, -failed * alive, failed * alive * (failed - alive)


def _logistic(z: Floats, scale: float) -> Jet:
    value, first, second, third = _logistic_tail(z, scale)
    return z + 2 * value, 1 + 2 * first, 2 * second, 2 * third


def _excess(x: Floats) -> Floats:
    """Return exp(x) - 1 - x, which cancels near 0."""
    excess, near = np.expm1(x) - x, np.abs(x) < 0.03
    excess[near] = x[near] ** 2 * np.polyval(_EXCESS_SERIES, x[near])
    return excess


def _gamma(z: Floats, scale: float) -> Jet:
    """exp(scale * z) is a gamma variable with mean 1 and shape scale ** -2."""
    shape, x = scale**-2, np.minimum(scale * z, 300.0)
    if shape < 30:
        constant = (shape - 0.5) * np.log(shape) - gammaln(shape) - shape
    else:  # Stirling's series, since those terms cancel
        series = np.polyval([-1 / 1680, 1 / 1260, -1 / 360, 1 / 12], scale**4)
        constant = -np.log(2 * np.pi) / 2 - series / shape
    ratio = np.exp(x)
    return constant - shape * _excess(x), -np.expm1(x) / scale, -ratio, -scale * ratio


def _narrow_gamma_survival(z: Floats, scale: float) -> Floats:
    """Temme's expansion about the normal law. SciPy's function is rough at so large a shape."""
    x = np.minimum(scale * z, 1.0)  # survival has long underflowed there
    root = np.sign(x) * np.sqrt(2 * _excess(x))
    near = np.abs(root) < 0.05
    a, b = 1 / np.where(near, 1.0, np.expm1(x)), 1 / np.where(near, 1.0, root)
    first = np.where(near, np.polyval(_TEMME_SERIES[0], root), a - b)
    second = np.where(near, np.polyval(_TEMME_SERIES[1], root), b**3 - a**3 - a**2 - a / 12)
    normal = root / scale
    return ndtr(-normal) + np.exp(_normal(normal, 1.0)[0]) * scale * (first + scale**2 * second)


def _gamma_tail(z: Floats, scale: float) -> Jet:
    shape, density = scale**-2, _gamma(z, scale)
    x = -shape * density[2]
    survival = gammaincc(shape, x) if shape < 1e4 else _narrow_gamma_survival(z, scale)
    value = np.log(np.maximum(survival, 1e-300))
    if (far := survival < 1e-280).any():
        # The first terms of the continued fraction, where the tail underflows.
        gap = x[far] + 1 - shape
        value[far] = density[0][far] - np.log(scale * (gap + (shape - 1) / (gap + 2)))
    return _survival_from(value, density)


DISTRIBUTIONS = {
    "weibull": ErrorDistribution(_extreme, _extreme_tail, lambda scale: (np.pi * scale) ** 2 / 6),
    "lognormal": ErrorDistribution(
        _normal,
        lambda z, scale: _survival_from(log_ndtr(-z), _normal(z, scale)),
        lambda scale: scale**2,
    ),
    "loglogistic": ErrorDistribution(
        _logistic, _logistic_tail, lambda scale: (np.pi * scale) ** 2 / 3
    ),
    "gamma": ErrorDistribution(
        _gamma, _gamma_tail, lambda scale: float(polygamma(1, scale**-2)), has_shape=True
    ),
}
