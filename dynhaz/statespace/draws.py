"""Draws of whole paths from the posterior."""

from collections.abc import Iterable

import numpy as np

from dynhaz.numerics.linalg import square_root
from dynhaz.statespace.sandwich import Sandwich
from dynhaz.statespace.smoother import Posterior
from dynhaz.statespace.walk import RandomWalk
from dynhaz.support.arrays import Floats


def draw_paths(
    posteriors: Iterable[Posterior],
    n_posteriors: int,
    walk: RandomWalk,
    n_draws: int,
    rng: np.random.Generator,
    sandwich: Sandwich | None = None,
) -> Floats:
    """Return coefficients of shape (n_draws, n_bins, n_coef), the walk's future bins included.

    Each draw picks one of the posteriors.
    """
    n_future, p, m = walk.n_future, walk.n_coef, walk.n_varying
    n_bins = len(walk.widths) - n_future
    paths = np.empty((n_draws, n_bins + n_future, p))
    choice = rng.integers(n_posteriors, size=n_draws)
    for k, posterior in enumerate(posteriors):
        mine = np.flatnonzero(choice == k)
        error = _normal(rng, posterior.cov[0], len(mine))
        for t in range(n_bins):
            error = error @ posterior.gains[t].T
            error[:, :m] += _normal(rng, posterior.noise[t], len(mine))
            state = posterior.mean[t + 1] + error
            paths[mine, t] = state[:, :p]
        if sandwich is not None:
            errors = paths[mine, :n_bins] - posterior.mean[1:, :p]
            change = sandwich.corrections(posterior, errors, rng)
            paths[mine, :n_bins] += change[..., :p]
            state += change[:, -1]
        for t in range(n_bins, n_bins + n_future):
            state = state @ walk.transition(t).T
            state[:, :m] += _normal(rng, walk.steps[t] * posterior.parameters.Q, len(mine))
            paths[mine, t] = state[:, :p]
    return paths


def _normal(rng: np.random.Generator, cov: Floats, n_draws: int) -> Floats:
    return rng.standard_normal((n_draws, len(cov))) @ square_root(cov).T
