"""Intervals and tests for variances, from the profile likelihood."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, ndtri

from dynhaz.multilevel.engine import Engine, pack_roots, unpack_roots
from dynhaz.multilevel.fitting import MultilevelFit, restricted
from dynhaz.numerics.linalg import lower_root
from dynhaz.numerics.quasinewton import maximize_bfgs

_LARGEST_DEVIATION = 20.0
# A search that ends this far below the maximum gets a second start.
_FAR_BELOW = 100.0


class Profile(NamedTuple):
    """One variance in working units, its interval, and the test that it is zero."""

    variance: float
    lower: float
    upper: float
    statistic: float
    p_value: float


def profile_variance(
    engine: Engine, fit: MultilevelFit, depth: int, term: int, level: float
) -> Profile:
    """Profile the variance of one term at one level."""
    dims, d = engine.tree.dims, engine.tree.dims[depth]
    # With the term first, its standard deviation is one entry of the square root.
    order = np.append(term, np.delete(np.arange(d), term))
    designs, roots = list(engine.designs), unpack_roots(fit.parameters[engine.n_fixed :], dims)
    designs[depth], roots[depth] = (
        designs[depth][:, order],
        lower_root(roots[depth][order] @ roots[depth][order].T),
    )
    engine = Engine(engine.whole, engine.tree, designs, engine.n_nodes, engine.cluster_weight)
    best = np.append(fit.parameters[: engine.n_fixed], pack_roots(roots))
    index = engine.n_fixed + sum(k * (k + 1) // 2 for k in dims[:depth])
    free, estimate = fit.free & (np.arange(len(best)) != index), best[index]
    highest = restricted(engine, best, free, fit.ridge)(best[free])[0]
    start, inverse = best.copy(), fit.cov[np.ix_(free, free)]
    # Another variance that was estimated as zero must be free to grow, and zero is a saddle.
    at_zero = np.append(
        np.zeros(engine.n_fixed, dtype=bool),
        pack_roots([np.diag(r.diagonal() == 0) for r in roots]) > 0,
    )
    start[at_zero] = 0.1

    def drop(deviation: float) -> float:
        start[index] = deviation
        objective = restricted(engine, start, free, fit.ridge)
        peak = maximize_bfgs(objective, start[free], inverse, tol=1e-6, max_steps=200)
        value = peak.value
        if engine.outcomes.n_extra and not (peak.converged and highest - value < _FAR_BELOW):
            # Without this variance, the fitted scale can be far too small to climb from.
            wide = np.append(engine.outcomes.start(), start[engine.n_fixed :])[free]
            guess = np.eye(len(wide)) / len(engine.outcomes.rows)
            value = max(value, maximize_bfgs(objective, wide, guess, tol=1e-6, max_steps=200).value)
        return max(2 * (highest - value), 0.0)

    z = ndtri((1 + level) / 2)
    statistic = drop(0.0) if estimate else 0.0

    def limit(low: float, high: float) -> float:
        return float(
            brentq(
                lambda deviation: np.sqrt(min(drop(deviation), 1e4)) - z,
                low,
                high,
                xtol=1e-5,
                rtol=1e-3,
            )
        )

    near, far = estimate, estimate + min(2.5 * np.sqrt(fit.cov[index, index]), 1.0)
    while far < _LARGEST_DEVIATION and drop(far) < z**2:
        near, far = far, estimate + 2 * (far - estimate)
    upper = limit(near, far) if far < _LARGEST_DEVIATION else np.inf
    lower = limit(0.0, estimate) if statistic > z**2 else 0.0
    # On the boundary, the null law is an even mixture of chi-squares with d - 1 and d degrees.
    p_value = (chdtrc(d, statistic) + (chdtrc(d - 1, statistic) if d > 1 else statistic == 0)) / 2
    return Profile(estimate**2, lower**2, upper**2, statistic, float(p_value))
