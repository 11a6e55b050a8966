"""Carry the uncertainty of Q into the bands.

Bands that take an estimated Q as known are too narrow, most of all when it is estimated as zero.
So the posterior is averaged over a few equally likely values of Q.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from dynhaz.numerics.linalg import is_diagonal
from dynhaz.statespace.evidence import Evidence
from dynhaz.statespace.mstep import FreeParameters
from dynhaz.statespace.smoother import Posterior, smoother_for
from dynhaz.statespace.walk import Parameters, RandomWalk
from dynhaz.support.arrays import Bools, Floats

_N_VALUES = 8
_WORTH_A_THREAD = 3e6  # bins times the cube of the states
# The half-Cauchy prior's scale for a term's drift over follow-up, in standard errors of its
# constant effect. A fixed scale would be too narrow for small samples, or too wide for large ones.
_CAUCHY_SCALE = 10.0
# Where the likelihood's slope is probed, as changes of each variance's level.
_PROBES = np.array([-np.inf, -4.0, -2.0, -0.8, 0.0, 0.8, 2.0, 3.5, 5.0, 7.5])
_FINE_GRID = np.linspace(0.0, 1.0, 2001)


def plausible_Qs(
    evidence: Evidence,
    walk: RandomWalk,
    parameters: Parameters,
    unknowns: FreeParameters,
    half_cauchy: Bools,
    n_threads: int = 1,
) -> Floats:
    """Return values of Q, stacked, whose variances lie at even quantiles of their posteriors.

    A standard deviation has a half-Cauchy prior, or else its variance has one that is flat up to
    its typical size, with a Cauchy tail. The likelihood is taken to be a sum over the variances,
    so moving all at once gives every one's profile in a few runs of the smoother.
    """
    smooth, resolution = smoother_for(evidence, walk), unknowns.Q_resolution
    best = unknowns.Q_level(parameters.Q)
    highest = np.maximum(unknowns.Q_level(np.diag(unknowns.Q_ceiling)), best) * unknowns.noisy
    levels = np.clip(best + _PROBES[:, None], 0.0, highest)

    def slopes_at(level: Floats) -> Floats:
        Q = _with_variances(parameters.Q, resolution * np.expm1(level))
        posterior = smooth(parameters._replace(Q=Q), None)
        return _slopes(posterior, (level < best) & (level > 0)) * resolution * np.exp(level)

    slopes = np.array(list(_for_each(slopes_at, levels, walk, n_threads)))

    variances = np.zeros((_N_VALUES, len(best)))
    for j in np.flatnonzero(unknowns.noisy):
        scale = np.sqrt(unknowns.Q_typical[j] / resolution[j])
        variances[:, j] = (
            resolution[j] * _quantiles(levels[:, j], slopes[:, j], scale, half_cauchy[j]) ** 2
        )
    variances = np.maximum(variances, unknowns.Q_floor)
    return np.array([_with_variances(parameters.Q, row) for row in variances])


def _for_each(
    run: Callable[[Floats], Any], inputs: Floats, walk: RandomWalk, n_threads: int
) -> Iterator[Any]:
    """Yield the results of some runs of the smoother in order; long ones share two threads."""
    if n_threads < 2 or len(walk.widths) * walk.n_states**3 < _WORTH_A_THREAD:
        yield from map(run, inputs)
        return
    # Each run holds several matrices for every bin, so more at once would add to a fit's peak.
    with ThreadPoolExecutor(2, "dynhaz") as pool:
        yield from pool.map(run, inputs)


def _slopes(posterior: Posterior, shrunk: Bools) -> Floats:
    """Return the slope in each variance. A shrunk one takes its covariances along."""
    Q = posterior.parameters.Q
    if is_diagonal(Q):
        return np.subtract(*posterior.variance_scores())
    along = (posterior.Q_gradient * Q).sum(axis=1) / np.where(shrunk, Q.diagonal(), 1.0)
    return np.where(shrunk, along, posterior.Q_gradient.diagonal())


def _quantiles(levels: Floats, slopes: Floats, prior_scale: float, half_cauchy: bool) -> Floats:
    """Return posterior quantiles of one standard deviation, in units of the resolution."""
    angle = np.arccosh(np.exp(levels[-1] / 2)) * _FINE_GRID
    deviation, level = np.sinh(angle), 2 * np.log(np.cosh(angle))
    log_likelihood = _integral(np.interp(level, levels, slopes), level)
    if half_cauchy:
        prior = np.cosh(angle) / (1 + (deviation / _CAUCHY_SCALE) ** 2)
    else:
        prior = np.cosh(angle) * deviation / (1 + (deviation / prior_scale) ** 2) ** 1.5
    mass = _integral(np.exp(log_likelihood - log_likelihood.max()) * prior, angle)
    return np.interp((np.arange(_N_VALUES) + 0.5) / _N_VALUES * mass[-1], mass, deviation)


def _integral(values: Floats, grid: Floats) -> Floats:
    return np.concatenate([[0.0], np.cumsum((values[1:] + values[:-1]) / 2 * np.diff(grid))])


def _with_variances(Q: Floats, variances: Floats) -> Floats:
    """Change the variances: lower ones keep their correlations, higher ones their covariances."""
    old = Q.diagonal()
    factor = np.sqrt(np.minimum(variances, old) / np.where(old > 0, old, 1.0))
    return Q * np.outer(factor, factor) + np.diag(np.maximum(variances - old, 0.0))


def posteriors_under(
    Qs: Floats, evidence: Evidence, walk: RandomWalk, parameters: Parameters
) -> Iterator[Posterior]:
    """Yield the posterior under each Q."""
    smooth = smoother_for(evidence, walk)
    return (smooth(parameters._replace(Q=Q), None) for Q in Qs)


def cov_about(
    mean: Floats,
    Qs: Floats,
    evidence: Evidence,
    walk: RandomWalk,
    parameters: Parameters,
    n_threads: int = 1,
) -> Floats:
    """Return the states' expected squared error about ``mean``, over equally likely values of Q."""
    smooth = smoother_for(evidence, walk)

    def moments(Q: Floats) -> tuple[Floats, Floats]:
        posterior = smooth(parameters._replace(Q=Q), None)
        return posterior.mean - mean, posterior.cov

    total, offsets = np.zeros((*mean.shape, mean.shape[1])), []
    for offset, cov in _for_each(moments, Qs, walk, n_threads):
        total += cov
        offsets.append(offset)
    stacked = np.stack(offsets, axis=1)
    total += stacked.swapaxes(1, 2) @ stacked
    return total / len(offsets)


def mixture_quantile(means: Floats, deviations: Floats, chance: float) -> Floats:
    """Return a quantile of equal mixtures of normal laws, which the first axis lists."""
    own = means + ndtri(chance) * deviations
    low, high = own.min(axis=0), own.max(axis=0)
    for _ in range(45):
        middle = (low + high) / 2
        is_below = ndtr((middle - means) / np.maximum(deviations, 1e-150)).mean(axis=0) < chance
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return (low + high) / 2
