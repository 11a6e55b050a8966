"""The errors of paths when clusters, and not rows, are independent.

Two things change. Each bin's evidence gets further noise, for terms whose changes vary more than
the information says, so that the walk does not follow them. And the scores' sums over a few
periods get the covariance that the clusters show, in place of the model's.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynhaz.numerics.linalg import square_root, symmetric
from dynhaz.statespace.evidence import Evidence
from dynhaz.statespace.smoother import Posterior
from dynhaz.support.arrays import Floats, Ints

# A period with this share of the largest information, in some direction, has none there.
_NO_INFORMATION = 1e-11


def with_noise(evidence: Evidence, noise: Floats) -> Evidence:
    """Return the evidence of bins whose own estimates also have errors of these covariances."""
    point, score, information = evidence
    keep = np.linalg.inv(np.eye(point.shape[1]) + information @ noise)
    return Evidence(point, (keep @ score[..., None])[..., 0], symmetric(keep @ information))


@dataclass(frozen=True)
class Sandwich:
    """The *sums* are the scores of each period, scaled so that the model gives them variance I."""

    information: Floats
    """That of each bin's evidence, with its noise."""
    noise: Floats
    periods: Ints
    """The period of each bin, in order."""
    meat: Floats
    """The covariance of the rows' scores in all periods, from the sums within clusters."""

    @cached_property
    def kept(self) -> Floats:
        """The share of each bin's score that its evidence keeps."""
        return np.eye(self.noise.shape[1]) - self.information @ self.noise

    @cached_property
    def _scaled(self) -> tuple[Floats, Floats]:
        own = symmetric(np.linalg.solve(self.kept, self.information))
        variance, p = sum_periods(own + own @ self.noise @ own, self.periods), own.shape[1]
        values, vectors = np.linalg.eigh(variance)
        values[values <= _NO_INFORMATION * values.max(axis=1, keepdims=True).clip(0)] = np.inf
        roots = vectors / np.sqrt(values)[:, None]
        meat = self.meat.reshape(len(roots), p, len(roots), p).swapaxes(1, 2)
        cov = roots.swapaxes(1, 2)[:, None] @ meat @ roots
        return own @ roots[self.periods], symmetric(cov.swapaxes(1, 2).reshape(self.meat.shape))

    @cached_property
    def loadings(self) -> Floats:
        """Shape (n_bins, n_coef, n_sums): the covariance of each bin's evidence with the sums."""
        n_bins, p, _ = self.information.shape
        loadings = np.zeros((n_bins, p, len(self.meat) // p, p))
        loadings[np.arange(n_bins), :, self.periods] = self._scaled[0]
        return loadings.reshape(n_bins, p, -1)

    @property
    def excess(self) -> Floats:
        """The covariance of the sums, less the model's."""
        return self._scaled[1] - np.eye(len(self.meat))

    def response(self, posterior: Posterior) -> Floats:
        """Return how far each sum moves each state, shape (n_bins + 1, n_states, n_sums)."""
        (n_bins, p, n_sums), cov, gains = self.loadings.shape, posterior.cov, posterior.gains
        response = np.zeros((n_bins + 1, cov.shape[1], n_sums))
        for t in range(n_bins):
            response[t + 1] = gains[t] @ response[t] + cov[t + 1, :, :p] @ self.loadings[t]
        later = np.zeros(response.shape[1:])
        for t in reversed(range(n_bins)):
            later[:p] += self.loadings[t]
            later = gains[t].T @ later
            response[t] += cov[t] @ later
        return response

    def added(self, response: Floats) -> Floats:
        """Return what the clusters add to the covariance of anything with this response."""
        return symmetric(response @ self.excess @ response.swapaxes(-1, -2))

    def cov(self, posterior: Posterior) -> Floats:
        """Return the covariance of each state's error."""
        return posterior.cov + self.added(self.response(posterior))

    def corrections(self, posterior: Posterior, errors: Floats, rng: np.random.Generator) -> Floats:
        """Return what turns the model's draws of the coefficients' errors into the sandwich's.

        The sums that go with each draw are taken out, and others put in. The result is for the
        states, with shape (n_draws, n_bins, n_states).
        """
        response, (_, p, n_sums) = self.response(posterior)[1:], self.loadings.shape
        loadings = self.loadings.reshape(-1, n_sums)
        left = np.eye(n_sums) - loadings.T @ response[:, :p].reshape(-1, n_sums)
        change = rng.standard_normal((len(errors), n_sums))
        change = change @ square_root(self._scaled[1] + symmetric(left)).T
        change -= errors.reshape(len(errors), len(loadings)) @ loadings
        return np.tensordot(change, response, (1, 2))


def sum_periods(values: Floats, periods: Ints) -> Floats:
    """Add up the bins of each period."""
    return np.add.reduceat(values, np.flatnonzero(np.diff(periods, prepend=-1)))
