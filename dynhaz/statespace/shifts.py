"""What evidence says of a lasting shift of the coefficients, which the walk did not foresee."""

from typing import NamedTuple

import numpy as np

from dynhaz.numerics.linalg import solve, symmetric
from dynhaz.statespace.evidence import Evidence, score_at
from dynhaz.statespace.walk import Parameters, RandomWalk
from dynhaz.support.arrays import Floats


class Shift(NamedTuple):
    """The marginal log-likelihood near no shift, in all bins alike."""

    score: Floats
    information: Floats
    """Without a shift, this is also the covariance of the score."""
    response: Floats
    """Shape (n_bins, n_coef, n_coef): how the posterior mean follows a shift."""


def shift_likelihood(evidence: Evidence, walk: RandomWalk, parameters: Parameters) -> Shift:
    """Run the Kalman filter and smoother on the evidence, and on a unit shift beside it."""
    p, (mean, cov, Q) = walk.n_coef, parameters
    score, information, moved, trail = np.zeros(p), np.zeros((p, p)), np.zeros((len(mean), p)), []
    for t, own in enumerate(map(Evidence._make, zip(*evidence, strict=True))):
        (mean, cov), moved = walk.predict(t, mean, cov, Q), walk.transition(t) @ moved
        blur = np.eye(p) + own.information @ cov[:p, :p]
        innovation, precision = solve(blur, score_at(own, mean[:p])), solve(blur, own.information)
        unabsorbed, with_coef = np.eye(p) + moved[:p], cov[:, :p]
        score += unabsorbed.T @ innovation
        information += unabsorbed.T @ precision @ unabsorbed
        trail.append((unabsorbed, with_coef, precision))
        mean, moved = mean + with_coef @ innovation, moved - with_coef @ precision @ unabsorbed
        cov = symmetric(cov - with_coef @ precision @ with_coef.T)

    response, pull = np.empty((len(trail), p, p)), np.zeros((len(mean), p))
    for t, (unabsorbed, with_coef, precision) in reversed(list(enumerate(trail))):
        pull[:p] -= precision @ (unabsorbed + with_coef.T @ pull)
        response[t] = unabsorbed + with_coef.T @ pull
        pull = walk.transition(t).T @ pull
    return Shift(score, symmetric(information), response)
