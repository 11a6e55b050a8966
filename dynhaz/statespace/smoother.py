"""The Rauch-Tung-Striebel smoother in information form, and the likelihood of the evidence.

It gathers evidence backwards and then runs forwards. The result is that of the textbook
recursion, but a vague prior loses no digits and a variance may be exactly zero.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dynhaz.numerics.linalg import is_diagonal, solve, solve_scaled, square_root, symmetric
from dynhaz.statespace.evidence import BinBreakdown, Evidence, score_at
from dynhaz.statespace.kernels import (
    backward_pass,
    forward_covariances,
    forward_means,
    shift_form,
)
from dynhaz.statespace.walk import Parameters, RandomWalk
from dynhaz.support.arrays import Floats, Ints


class _Chain(NamedTuple):
    """How each state follows from the one before, as `backward_pass` describes it."""

    transitions: Floats
    moving: Ints
    gains: Floats
    shrunk: Floats


class _First(NamedTuple):
    """The state before the first bin."""

    a0: Floats
    mean: Floats
    cov: Floats
    cov_from_a0: Floats | float
    """What ``cov`` would gain from the error of a0, where that is estimated."""
    log_likelihood: float


@dataclass(frozen=True)
class Posterior:
    """The state given all evidence. Index 0 is the prior's time, and index t is bin t.

    Whatever needs the covariances is worked out when it is first asked for.
    """

    parameters: Parameters
    mean: Floats
    """Shape (n_bins + 1, n_states)."""
    log_likelihood: float
    """The log of the evidence, averaged over the prior of the paths."""
    step_score: Floats
    """Shape (n_bins, n_varying): its derivative in the mean of each step of the walk."""
    _steps: Floats
    _chain: _Chain
    _pull: Floats
    _first: _First

    @cached_property
    def cov(self) -> Floats:
        """Shape (n_bins + 1, n_states, n_states)."""
        return self._forwards(len(self.mean), explained=np.empty((0, 0)))

    def _forwards(self, n_kept: int, explained: Floats) -> Floats:
        n = self.mean.shape[1]
        cov = np.empty((n_kept, n + 1, n + 1))
        cov[0] = 0.0
        cov[0, :n, :n] = self._first.cov
        forward_covariances(*self._chain, self._pull, cov, explained)
        return cov[:, :n, :n]

    @cached_property
    def gains(self) -> Floats:
        """Shape (n_bins, n_states, n_states): a state's error is this times the last one's..."""
        transitions, moving, own, _ = self._chain
        gains = np.tile(np.eye(own.shape[2]), (len(own), 1, 1))
        gains[:, moving] = own
        return (gains @ transitions if len(transitions) else gains)[:, :-1, :-1]

    @cached_property
    def noise(self) -> Floats:
        """Shape (n_bins, n_varying, n_varying): ...plus noise of this covariance."""
        _, moving, _, shrunk = self._chain
        noise = np.zeros((*self.step_score.shape, self.step_score.shape[1]))
        noise[:, moving[:, None], moving] = shrunk.swapaxes(1, 2) @ shrunk
        return noise

    def _pull_on_errors(self) -> tuple[Floats, Floats]:
        """Return the map from the last state to minus the step's score, and that times its cov."""
        transitions = self._chain.transitions
        pull = (self._pull @ transitions if len(transitions) else self._pull)[..., :-1]
        return pull, pull @ self.cov[:-1]

    @cached_property
    def step_score_variance(self) -> Floats:
        """The variance of ``step_score`` under the model."""
        # One covariance at a time stays in the processor's cache.
        self._forwards(1, explained := np.empty(self.step_score.shape))
        return self._pull.diagonal(axis1=1, axis2=2) - explained

    @cached_property
    def Q_gradient(self) -> Floats:
        """The derivative of the log-likelihood in Q."""
        pull, spread = self._pull_on_errors()
        cov = self._pull[..., : pull.shape[1]] - spread @ pull.swapaxes(1, 2)
        observed = (self.step_score.T * self._steps) @ self.step_score
        return symmetric(observed - np.einsum("t,tij->ij", self._steps, cov)) / 2

    def variance_scores(self) -> tuple[Floats, Floats]:
        """Return the two terms, observed less expected, of the diagonal of ``Q_gradient``."""
        return self._steps @ self.step_score**2 / 2, self._steps @ self.step_score_variance / 2

    def average_information(self, which: Ints) -> Floats:
        """Return the mean of the observed and the expected information about some variances.

        Their costly terms cancel, and leave the information about a drift of the steps' means
        along their own scores.
        """
        shifts = np.ascontiguousarray(self._steps[:, None] * self.step_score[:, which])
        cross, own = np.zeros((len(which), self._pull.shape[2])), np.zeros((len(which), len(which)))
        shift_form(*self._chain, self._pull, np.array(which, dtype=np.intp), shifts, cross, own)
        first_cov = self._first.cov + self._first.cov_from_a0
        return symmetric(own - cross[:, :-1] @ first_cov @ cross[:, :-1].T) / 2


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
    slope = score_at(evidence, typical)
    borders = np.zeros((len(weights), walk.n_states + 1))
    borders[:, : walk.n_coef] = -slope
    borders[:, -1] = ((evidence.score + slope) * (evidence.point - typical)).sum(axis=1)
    information = np.require(evidence.information, np.float64, ["C", "W"])
    return partial(_smooth, information, borders, walk.at_rest @ typical, walk)


def _smooth(
    information: Floats,
    borders: Floats,
    origin: Floats,
    walk: RandomWalk,
    parameters: Parameters,
    a0_moves: Floats | None,
) -> Posterior:
    (n_bins, size), transitions = borders.shape, walk.transitions
    moving = np.flatnonzero(parameters.Q.diagonal())
    root = np.ascontiguousarray(square_root(parameters.Q[moving][:, moving]))
    gains, shrunk = np.empty((n_bins, len(moving), size)), np.empty((n_bins, *root.shape))
    pull = np.empty((n_bins, walk.n_varying, size))
    noise = (moving, root, is_diagonal(root), walk.steps)
    form = np.zeros((size, size))
    backward_pass(information, borders, transitions, *noise, gains, shrunk, pull, form)
    if not np.isfinite(form).all():
        bad = np.flatnonzero(~np.isfinite(pull).all(axis=(1, 2)))
        raise BinBreakdown(int(bad[-1]) if len(bad) else 0, "the smoothed variance is not positive")

    first = _join_prior(symmetric(form), parameters.a0 - origin, parameters.Q0, a0_moves)
    mean = np.ones((n_bins + 1, size))
    mean[0, :-1] = first.mean
    forward_means(transitions, moving, gains, mean)
    predicted = transitions @ mean[:-1, :, None] if len(transitions) else mean[:-1, :, None]
    return Posterior(
        parameters if a0_moves is None else parameters._replace(a0=first.a0 + origin),
        mean[:, :-1] + origin,
        first.log_likelihood,
        -(pull @ predicted)[..., 0],
        walk.steps,
        _Chain(transitions, moving, gains, shrunk),
        pull,
        first,
    )


def _join_prior(form: Floats, a0: Floats, Q0: Floats, a0_moves: Floats | None) -> _First:
    information, score = form[:-1, :-1], -form[:-1, -1]
    identity, root = np.eye(len(a0)), square_root(Q0)
    lower, failed = lapack.dpotrf(identity + root.T @ information @ root, lower=True)
    if failed:
        raise BinBreakdown(0, "the smoothed variance is not positive")
    half = lapack.dtrtrs(lower, root.T, lower=True)[0]
    cov_from_a0: Floats | float = 0.0
    if a0_moves is not None and a0_moves.size:
        # The evidence about a0 is that about the first state, blurred by Q0.
        reach = solve(identity + Q0 @ information, a0_moves).T
        blurred = reach @ form[:-1]
        solved = solve_scaled(
            symmetric(blurred[:, :-1] @ a0_moves),
            np.column_stack([reach, blurred[:, -1] + blurred[:, :-1] @ a0]),
        )
        a0, cov_from_a0 = a0 - a0_moves @ solved[:, -1], reach.T @ solved[:, :-1]
    slope = score - information @ a0
    whitened = half @ slope
    at_a0 = ((score + slope) @ a0 - form[-1, -1]) / 2
    log_likelihood = at_a0 + whitened @ whitened / 2 - np.log(np.diagonal(lower)).sum()
    return _First(a0, a0 + half.T @ whitened, half.T @ half, cov_from_a0, float(log_likelihood))
