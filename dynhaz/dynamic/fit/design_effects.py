"""How much more each term's changes vary between clusters than the information says."""

import numpy as np

from dynhaz.numerics.linalg import solve_scaled
from dynhaz.statespace.sandwich import sum_periods
from dynhaz.support.arrays import Floats, Ints

# Dependence shows in slow changes. More periods would cost their square, and add only noise.
_MOST_PERIODS, _MOST_SUMS = 8, 800
_N_WAVES = 3
# The share of an average bin's information that each is lent, so that all can be inverted.
_LENT = 0.02
# Independent rows give design effects below this by chance.
_BY_CHANCE = 1.25


def choose_periods(information: Floats, intercept: int) -> Ints:
    """Join the bins into periods with about equal numbers of events."""
    events = np.maximum(information[:, intercept, intercept], 0.0)
    count = int(np.clip(_MOST_SUMS // information.shape[1], 2, _MOST_PERIODS))
    middles = (np.cumsum(events) - events / 2) / events.sum()
    return np.unique((count * middles).astype(np.intp).clip(0, count - 1), return_inverse=True)[1]


def design_effects(information: Floats, periods: Ints, meat: Floats, intercept: int) -> Floats:
    """Return each coefficient's ratio of the sandwich's variance to the model's, for changes.

    The changes are the slowest waves, each weighted by its share in a random walk.
    """
    own, p = sum_periods(information, periods), information.shape[1]
    if (n_waves := min(_N_WAVES, len(own) - 1)) == 0:
        return np.ones(p)
    shares = own[:, intercept, intercept] / own[:, intercept, intercept].sum()
    waves = np.cos(np.pi * np.outer(np.cumsum(shares) - shares / 2, np.arange(n_waves + 1)))
    size = p * (n_waves + 1)
    model, lent = (
        np.einsum("ka,kb,kij->aibj", waves, waves, each).reshape(size, size)
        for each in (own, _lent(own, intercept))
    )
    spread = np.kron(waves, np.eye(p))
    bread = solve_scaled(model + lent, np.eye(size))
    robust, expected = (
        ((bread @ each) * bread).sum(axis=1).reshape(-1, p)[1:]
        for each in (spread.T @ meat @ spread, model)
    )
    # Of a coefficient that is seen in one period, only rounding is left.
    is_seen = expected > 1e-6 * bread.diagonal().reshape(-1, p)[1:]
    ratios = np.divide(robust, expected, out=np.ones_like(robust), where=is_seen)
    return np.average(ratios, axis=0, weights=1 / np.arange(1, n_waves + 1) ** 2)


def clear_effects(effects: Floats) -> Floats:
    """Return the design effects, with 1 for those that chance explains."""
    return np.where(effects > _BY_CHANCE, effects, 1.0)


def noise_for(effects: Floats, information: Floats, intercept: int) -> Floats:
    """Return the covariances that raise the variance of each bin's own estimate by the effects."""
    own = information + _lent(information, intercept)
    cov = np.array([solve_scaled(each, np.eye(len(each))) for each in own])
    return cov * np.outer(np.sqrt(effects - 1), np.sqrt(effects - 1))


def _lent(information: Floats, intercept: int) -> Floats:
    events = np.maximum(information[:, intercept, intercept], 0.0)
    shares = np.maximum(events / events.sum(), 1e-4 / len(events))
    return _LENT * shares[:, None, None] * information.sum(axis=0)
