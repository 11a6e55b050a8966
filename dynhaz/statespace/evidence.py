"""Evidence: what a bin's rows say about the coefficients, in Gaussian form."""

from typing import NamedTuple

import numpy as np

from dynhaz.numerics.linalg import symmetric
from dynhaz.support.arrays import Floats


class Evidence(NamedTuple):
    """A quadratic approximation to a bin's log-likelihood.

    With d = coefficients - point, it is ``score @ d - d @ information @ d / 2``.

    Attributes
    ----------
    point : ndarray of shape (n_coef,)
    score : ndarray of shape (n_coef,)
    information : ndarray of shape (n_coef, n_coef)
    """

    point: Floats
    score: Floats
    information: Floats

    @classmethod
    def from_moments(
        cls, predicted_mean: Floats, predicted_cov: Floats, mean: Floats, cov: Floats
    ) -> "Evidence":
        """Return the evidence that turns a predicted mean and covariance into corrected ones."""
        precision = np.linalg.inv(cov)
        information = symmetric(precision - np.linalg.inv(predicted_cov))
        return cls(predicted_mean, precision @ (mean - predicted_mean), information)


# The functions below take one bin's evidence, or that of all bins stacked on a first axis.


def score_at(evidence: Evidence, coef: Floats) -> Floats:
    """Return the gradient of the approximation at ``coef``."""
    return evidence.score - (evidence.information @ (coef - evidence.point)[..., None])[..., 0]


def value_at(evidence: Evidence, coef: Floats) -> Floats:
    """Return the value of the approximation at ``coef``."""
    return ((evidence.score + score_at(evidence, coef)) * (coef - evidence.point)).sum(axis=-1) / 2


def in_bins(evidence: Evidence, bins: slice) -> Evidence:
    """Return the part of stacked evidence that is about some bins."""
    return Evidence(*(part[bins] for part in evidence))


def stacked(first: Evidence, second: Evidence) -> Evidence:
    """Return the evidence of some bins, and then of others."""
    return Evidence(*map(np.concatenate, zip(first, second, strict=True)))


class BinBreakdown(Exception):
    """The numbers stopped making sense in one bin; the estimator words it for the user."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(index, cause)
        self.index, self.cause = index, cause
