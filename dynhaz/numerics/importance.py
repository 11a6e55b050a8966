"""Importance weights: Pareto smoothing, their effective number, and weighted quantiles.

The smoothing is that of Vehtari, Simpson, Gelman, Yao and Gabry, "Pareto smoothed importance
sampling", with Zhang and Stephens's estimate of the tail.
"""

import math

import numpy as np
from scipy.special import exprel, softmax

from dynhaz.support.arrays import Floats

# A weak prior pulls the shape towards 0.5, with the weight of this many draws.
_PRIOR_DRAWS = 10
# Weights that differ by less than this share differ only by rounding.
_ROUNDING = 1e-9


def fit_pareto(excess: Floats) -> tuple[float, float]:
    """Return the shape and scale of a generalised Pareto law for sorted, positive values."""
    n, n_grid = len(excess), 30 + math.isqrt(len(excess))
    quartile = excess[int(n / 4 + 0.5) - 1]
    # Given theta = -shape / scale, the likeliest shape is known. Average theta over a grid.
    spread = 1 - np.sqrt(n_grid / (np.arange(n_grid) + 0.5))
    thetas = 1 / excess[-1] + spread / (3 * quartile)
    shapes = np.log1p(-np.outer(thetas, excess)).mean(axis=1)
    theta = softmax(n * (np.log(-thetas / shapes) - shapes - 1)) @ thetas
    shape = np.log1p(-theta * excess).mean()
    return float((n * shape + _PRIOR_DRAWS / 2) / (n + _PRIOR_DRAWS)), float(-shape / theta)


def pareto_smooth(log_weights: Floats) -> tuple[Floats, float]:
    """Return log weights whose largest are quantiles of a Pareto law, and that law's shape k.

    The weights have a variance if k is below 0.5, and a mean if it is below 1.
    """
    n_tail = math.ceil(min(len(log_weights) / 5, 3 * math.sqrt(len(log_weights))))
    order, top = np.argsort(log_weights)[-n_tail - 1 :], log_weights.max()
    cutoff, *tail = np.exp(log_weights[order] - top)
    excess = np.array(tail) - cutoff
    if excess[-1] < _ROUNDING:
        return log_weights, -np.inf
    if excess[n_tail // 4 - 1] < 1e-100:  # a few draws dwarf even the rest of the tail
        return log_weights, np.inf if cutoff < 0.5 else -np.inf
    shape, scale = fit_pareto(excess)
    depth = -np.log1p(-(np.arange(n_tail) + 0.5) / n_tail)
    smoothed = log_weights.copy()
    quantiles = cutoff + scale * depth * exprel(shape * depth)
    smoothed[order[1:]] = top + np.log(np.minimum(quantiles, 1.0))
    return smoothed, shape


def highest_shape(n_draws: int) -> float:
    """Return the k above which so many draws cannot be relied on."""
    return min(1 - 1 / math.log10(n_draws), 0.7)


def effective_size(weights: Floats) -> float:
    """Return the number of equal weights that would be as precise."""
    return float(weights.sum() ** 2 / (weights @ weights))


def weighted_quantiles(values: Floats, weights: Floats, chances: list[float]) -> Floats:
    """Return quantiles of each column under each row of weights, which sums to 1.

    The result has shape (len(weights), len(chances), n_columns).
    """
    found = np.empty((len(weights), len(chances), values.shape[1]))
    for j, column in enumerate(np.ascontiguousarray(values.T)):
        order = np.argsort(column)
        ranked = column[order]
        for i, mass in enumerate(weights[:, order]):
            found[i, :, j] = np.interp(chances, np.cumsum(mass) - mass / 2, ranked)
    return found
