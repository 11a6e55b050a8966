"""The Rauch-Tung-Striebel smoother in information form, and the likelihood of the evidence.

It gathers evidence backwards and then runs forwards. The result is that of the textbook
recursion, but a vague prior loses no digits and a variance may be exactly zero.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dynhaz.numerics.linalg import solve, solve_scaled, square_root, symmetric
from dynhaz.statespace.evidence import BinBreakdown, Evidence, score_at, value_at
from dynhaz.statespace.kernels import backward_pass, forward_pass
from dynhaz.statespace.walk import Parameters, RandomWalk
from dynhaz.support.arrays import Floats


class Posterior(NamedTuple):
    """The state given all evidence. Index 0 is the prior's time, and index t is bin t."""

    parameters: Parameters
    mean: Floats
    """Shape (n_bins + 1, n_states)."""
    cov: Floats
    """Shape (n_bins + 1, n_states, n_states)."""
    gains: Floats
    """Shape (n_bins, n_states, n_states): a state's error is this times the last one's..."""
    noise: Floats
    """Shape (n_bins, n_varying, n_varying): ...plus noise of this covariance."""
    log_likelihood: float
    """The log of the evidence, averaged over the prior of the paths."""
    Q_gradient: Floats
    """Its derivative in Q."""
    step_score: Floats
    """Shape (n_bins, n_varying): its derivative in the mean of each step of the walk."""
    step_score_cov: Floats
    """Shape (n_bins, n_varying, n_varying): the covariance of that under the model."""


def smooth(evidence: Evidence, walk: RandomWalk, parameters: Parameters) -> Posterior:
    """Return the posterior of the state."""
    return smoother_for(evidence, walk)(parameters, None)


def smoother_for(
    evidence: Evidence, walk: RandomWalk
) -> Callable[[Parameters, Floats | None], Posterior]:
    """Return a function that smooths this evidence under any parameters.

    Its second argument may hold, as columns, directions in which a0 first moves to its
    maximum likelihood.
    """
    # Measured from a typical state, the quadratic forms hold no large terms that cancel.
    weights = np.abs(np.trace(evidence.information, axis1=1, axis2=2)) + 1e-300
    typical = weights @ evidence.point / weights.sum()
    forms = _quadratic_forms(evidence, typical, walk.n_states)
    return partial(_smooth, forms, walk.at_rest @ typical, walk)


def _smooth(
    forms: Floats, origin: Floats, walk: RandomWalk, parameters: Parameters, a0_moves: Floats | None
) -> Posterior:
    n_bins, n, m = len(walk.widths), walk.n_states, walk.n_varying
    gains, noise = np.zeros((n_bins, n + 1, n + 1)), np.zeros((n_bins, m, m))
    pull, curvature = np.zeros((n_bins, m, n + 1)), np.zeros((n_bins, m, m))
    root = np.ascontiguousarray(square_root(parameters.Q))
    form = backward_pass(forms, walk.transitions, root, walk.steps, gains, noise, pull, curvature)
    if not np.isfinite(form).all():
        bad = np.flatnonzero(~np.isfinite(gains).all(axis=(1, 2)))
        raise BinBreakdown(int(bad[-1]) if len(bad) else 0, "the smoothed variance is not positive")

    mean, cov = np.zeros((n_bins + 1, n + 1)), np.zeros((n_bins + 1, n + 1, n + 1))
    a0, mean[0, :n], cov[0, :n, :n], log_likelihood = _join_prior(
        form, parameters.a0 - origin, parameters.Q0, a0_moves
    )
    mean[0, n] = 1.0
    forward_pass(gains, noise, mean, cov)

    step_score = -(pull @ mean[:-1, :, None])[..., 0]
    step_score_cov = curvature - pull @ cov[:-1] @ pull.swapaxes(1, 2)
    observed = (step_score.T * walk.steps) @ step_score
    gradient = (observed - np.einsum("t,tij->ij", walk.steps, step_score_cov)) / 2
    if a0_moves is not None:
        parameters = parameters._replace(a0=a0 + origin)
    return Posterior(
        parameters,
        mean[:, :n] + origin,
        cov[:, :n, :n],
        gains[:, :n, :n],
        noise,
        log_likelihood,
        symmetric(gradient),
        step_score,
        step_score_cov,
    )


def _quadratic_forms(evidence: Evidence, origin: Floats, n_states: int) -> Floats:
    n_bins, n_coef = evidence.point.shape
    forms = np.zeros((n_bins, n_states + 1, n_states + 1))
    forms[:, :n_coef, :n_coef] = evidence.information
    forms[:, :n_coef, -1] = forms[:, -1, :n_coef] = -score_at(evidence, origin)
    forms[:, -1, -1] = -2 * value_at(evidence, origin)
    return forms


def _join_prior(
    form: Floats, a0: Floats, Q0: Floats, a0_moves: Floats | None
) -> tuple[Floats, Floats, Floats, float]:
    """Return a0, the first state's posterior mean and covariance, and the log-likelihood."""
    information, score = form[:-1, :-1], -form[:-1, -1]
    identity, root = np.eye(len(a0)), square_root(Q0)
    lower, failed = lapack.dpotrf(identity + root.T @ information @ root, lower=True)
    if failed:
        raise BinBreakdown(0, "the smoothed variance is not positive")
    half = solve(lower, root.T)
    if a0_moves is not None and a0_moves.size:
        # The evidence about a0 is that about the first state, blurred by Q0.
        blurred = a0_moves.T @ solve(identity + information @ Q0, form[:-1])
        a0 = a0 - a0_moves @ solve_scaled(
            symmetric(blurred[:, :-1] @ a0_moves), blurred[:, -1] + blurred[:, :-1] @ a0
        )
    slope = score - information @ a0
    whitened = half @ slope
    at_a0 = ((score + slope) @ a0 - form[-1, -1]) / 2
    log_likelihood = at_a0 + whitened @ whitened / 2 - np.log(np.diagonal(lower)).sum()
    return a0, a0 + half.T @ whitened, half.T @ half, float(log_likelihood)
