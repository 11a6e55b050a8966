"""A score test that one coefficient is constant, against the random walk."""

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq

from dynhaz.statespace.evidence import Evidence, score_at
from dynhaz.statespace.sandwich import Sandwich
from dynhaz.statespace.smoother import Posterior, smooth
from dynhaz.statespace.walk import Parameters, RandomWalk
from dynhaz.support.arrays import Floats


def constancy_test(
    evidence: Evidence,
    walk: RandomWalk,
    parameters: Parameters,
    j: int,
    sandwich: Sandwich | None = None,
) -> tuple[float, float]:
    """Return the statistic, scaled to a null mean of 1, and its p-value for coefficient j.

    The coefficient is held constant while the others move as fitted. The statistic is the sum of
    squares of its cumulated score residuals, whose null law is a weighted sum of chi-squares.
    """
    posterior = smooth(evidence, walk, _hold_constant(walk, parameters, j))
    residuals = score_at(evidence, posterior.mean[1:, : walk.n_coef])[:, j]
    loadings = np.zeros((len(residuals), walk.n_states))
    loadings[:, : walk.n_coef] = evidence.information[:, j]
    cov = np.diag(evidence.information[:, j, j]) - _joint_cov(posterior, loadings)
    if sandwich is not None:
        fitted = (loadings[:, None] @ sandwich.response(posterior)[1:])[:, 0]
        cov += sandwich.added(sandwich.loadings[:, j] - fitted)

    root = np.sqrt(walk.widths[1:])
    sums = root * np.cumsum(residuals)[:-1]
    weights = np.linalg.eigvalsh(np.outer(root, root) * cov.cumsum(axis=0).cumsum(axis=1)[:-1, :-1])
    total = weights.sum()
    if not total > 1e-9 * evidence.information[:, j, j].sum() * walk.widths.sum():
        return 0.0, 1.0  # all the information is in one bin
    statistic = float(sums @ sums / total)
    return statistic, chi_square_sum_tail(np.maximum(weights, 0.0) / total, statistic)


def _hold_constant(walk: RandomWalk, parameters: Parameters, j: int) -> Parameters:
    """Take away the coefficient's noise and first slope, and make its level's prior vague."""
    Q = parameters.Q.copy()
    Q[j], Q[:, j] = 0.0, 0.0
    own = walk.at_rest[:, j]
    others = 1.0 - own
    Q0 = parameters.Q0 * np.outer(others, others) + max(parameters.Q0[j, j], 1e4) * np.outer(
        own, own
    )
    return Parameters(parameters.a0 * others + parameters.a0[j] * own, Q0, Q)


def _joint_cov(posterior: Posterior, loadings: Floats) -> Floats:
    """Return the posterior covariance, across bins, of ``loadings[t] @ state[t]``."""
    n_bins = len(loadings)
    cov, with_state = np.zeros((n_bins, n_bins)), np.zeros_like(loadings)
    for t, loading in enumerate(loadings):
        with_state[:t] = with_state[:t] @ posterior.gains[t].T
        with_state[t] = posterior.cov[t + 1] @ loading
        cov[t, : t + 1] = cov[: t + 1, t] = with_state[: t + 1] @ loading
    return cov


def chi_square_sum_tail(weights: Floats, x: float) -> float:
    """Return P(sum of weights x chi-square(1) > x), by inverting the moment generating function.

    The path of integration leaves the saddlepoint at a slant, so that the integrand dies away
    without oscillating and far tails keep their relative precision.
    """
    if x <= 1e-12 * weights.sum():
        return 1.0

    def log_integrand(s: complex) -> complex:
        return -np.log(1 - 2 * s * weights).sum() / 2 - s * x - np.log(s)

    pole = 1 / (2 * weights.max())
    saddle = brentq(
        lambda s: (weights / (1 - 2 * s * weights)).sum() - x - 1 / s,
        1e-12 * pole,
        (1 - 1e-12) * pole,
    )
    curvature = 2 * ((weights / (1 - 2 * saddle * weights)) ** 2).sum() + saddle**-2
    step, peak = np.exp(1j * np.pi / 3) / np.sqrt(curvature), log_integrand(saddle).real

    def along(u: float) -> float:
        # A small x decays slowly, so distance grows exponentially with u.
        return (np.exp(log_integrand(saddle + step * np.expm1(u)) - peak + u) * step).imag

    return min(1.0, float(np.exp(peak) * quad(along, 0, 40, limit=200)[0] / np.pi))
