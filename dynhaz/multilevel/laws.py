"""The error laws of log time: log density and log survival, with three derivatives of each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammaincc, gammaln, log_expit, log_ndtr, polygamma

from dynhaz.support.arrays import Floats

Jet = tuple[Floats, Floats, Floats, Floats]
"""A function and its first three derivatives."""


class Law(NamedTuple):
    """Functions of the standardised error z and of the model's scale."""

    log_density: Callable[[Floats, float], Jet]
    log_survival: Callable[[Floats, float], Jet]
    variance: Callable[[float], float]
    """That of log time."""
    has_shape: bool = False
    """Whether the scale changes the law's shape, beyond stretching it."""


def _survival_from(log_survival: Floats, density: Jet) -> Jet:
    hazard = np.exp(density[0] - log_survival)
    second = -hazard * (density[1] + hazard)
    return log_survival, -hazard, second, second * (density[1] + 2 * hazard) - hazard * density[2]


def _normal(z: Floats, scale: float) -> Jet:
    return -(z**2 + np.log(2 * np.pi)) / 2, -z, np.full_like(z, -1.0), np.zeros_like(z)


def _extreme_tail(z: Floats, scale: float) -> Jet:
    value = -np.exp(np.minimum(z, 300.0))
    return value, value, value, value


def _extreme(z: Floats, scale: float) -> Jet:
    tail = _extreme_tail(z, scale)[0]
    return z + tail, 1 + tail, tail, tail


def _logistic_tail(z: Floats, scale: float) -> Jet:
    failed, alive = expit(z), expit(-z)
    return log_expit(-z), -failed, -failed * alive, failed * alive * (failed - alive)


def _logistic(z: Floats, scale: float) -> Jet:
    value, first, second, third = _logistic_tail(z, scale)
    return z + 2 * value, 1 + 2 * first, 2 * second, 2 * third


def _gamma(z: Floats, scale: float) -> Jet:
    """exp(scale * z) is a gamma variable with mean 1 and shape scale ** -2."""
    shape, ratio = scale**-2, np.exp(np.minimum(scale * z, 300.0))
    constant = (shape - 0.5) * np.log(shape) - gammaln(shape)
    return shape * (scale * z - ratio) + constant, (1 - ratio) / scale, -ratio, -scale * ratio


def _gamma_tail(z: Floats, scale: float) -> Jet:
    shape, density = scale**-2, _gamma(z, scale)
    x = -shape * density[2]
    survival = gammaincc(shape, x)
    value = np.log(np.maximum(survival, 1e-300))
    if (far := survival < 1e-280).any():
        # The first terms of the continued fraction, where the tail underflows.
        gap = x[far] + 1 - shape
        value[far] = density[0][far] - np.log(scale * (gap + (shape - 1) / (gap + 2)))
    return _survival_from(value, density)


LAWS = {
    "weibull": Law(_extreme, _extreme_tail, lambda scale: (np.pi * scale) ** 2 / 6),
    "lognormal": Law(
        _normal,
        lambda z, scale: _survival_from(log_ndtr(-z), _normal(z, scale)),
        lambda scale: scale**2,
    ),
    "loglogistic": Law(_logistic, _logistic_tail, lambda scale: (np.pi * scale) ** 2 / 3),
    "gamma": Law(_gamma, _gamma_tail, lambda scale: float(polygamma(1, scale**-2)), has_shape=True),
}
