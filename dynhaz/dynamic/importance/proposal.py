"""A law to draw paths from that is close to their exact posterior.

The fit's own Gaussian sits at the mode, where a skewed posterior has little of its mass. Over
many bins that adds up, and one draw takes all the weight. So the evidence is taken again, averaged
over the posterior that it gives: that is the Gaussian with the highest variational bound.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from dynhaz.followup.risksets import Rows
from dynhaz.numerics.linalg import square_root
from dynhaz.statespace.draws import draw_paths
from dynhaz.statespace.evidence import BinBreakdown, Evidence, score_at, value_at
from dynhaz.statespace.smoother import smooth
from dynhaz.statespace.walk import Parameters, RandomWalk
from dynhaz.support.arrays import Floats

_FEWEST_PAIRS, _MOST_ROUNDS = 12, 40
# A gain in the bound that would save only a few percent of the draws.
_SMALL_GAIN = 0.02
# Where a hazard falls, the likelihood flattens, so its tail is heavier than any Gaussian's that
# fits. Some draws therefore heed only a share of the information. The first share must be 1.
_SHARES = (1.0, 1.0, 1.0, 1.0, 0.75, 0.75, 0.45, 0.12)


class WeightedPaths(NamedTuple):
    """Paths in mirrored pairs, which are neighbours, and their log weights."""

    paths: Floats
    """Shape (n_draws, n_bins, n_coef), without the bins' offsets."""
    exact: Floats
    """For the exact posterior. The weights' mean is the marginal likelihood."""
    gaussian: Floats
    """For the Gaussian of the evidence, whose moments are known. The weights' mean is 1."""


class Proposal:
    """A mixture of Gaussian posteriors with one mean. All have the model's prior, so it cancels."""

    def __init__(self, evidence: Evidence, walk: RandomWalk, parameters: Parameters) -> None:
        self.walk = walk
        self.mean = smooth(evidence, walk, parameters).mean[1:, : walk.n_coef]
        self.evidence = Evidence(self.mean, score_at(evidence, self.mean), evidence.information)
        self._posteriors = {
            share: smooth(self._weakened(share), walk, parameters) for share in set(_SHARES)
        }

    def _weakened(self, share: float) -> Evidence:
        return self.evidence._replace(information=share * self.evidence.information)

    @property
    def cov(self) -> Floats:
        """Each bin's, under the whole information."""
        return self._posteriors[1.0].cov[1:, : self.walk.n_coef, : self.walk.n_coef]

    def draw(self, rows: Rows, n_pairs: int, rng: np.random.Generator) -> WeightedPaths:
        posteriors = [self._posteriors[share] for share in _SHARES]
        errors = draw_paths(posteriors, len(posteriors), self.walk, n_pairs, rng) - self.mean
        paths = np.repeat(self.mean[None], 2 * n_pairs, axis=0)
        paths[::2] += errors
        paths[1::2] -= errors
        by_bin = errors.swapaxes(0, 1)
        linear = np.outer(np.einsum("ntj,tj->n", errors, self.evidence.score), [1, -1]).ravel()
        square = np.einsum("tnj,tnj->n", by_bin @ self.evidence.information, by_bin).repeat(2)
        # Each part's log density, less that of the prior.
        parts = np.array(
            [
                linear - share * square / 2 - posterior.log_likelihood
                for share, posterior in zip(_SHARES, posteriors, strict=True)
            ]
        )
        density = logsumexp(parts, axis=0) - np.log(len(parts))
        exact = np.array([rows.sweep(path, information=False)[2].sum() for path in paths])
        # A user's link may give no valid mean so far out, and such a path is impossible.
        exact[np.isnan(exact)] = -np.inf
        return WeightedPaths(paths, exact - density, parts[0] - density)


def adapt(
    rows: Rows,
    evidence: Evidence,
    walk: RandomWalk,
    parameters: Parameters,
    rng: np.random.Generator,
) -> Evidence:
    """Return evidence that is the rows' own, on average over the posterior that it gives."""
    p = walk.n_coef
    # The same points serve every round, and have exactly the mean and covariance that they should.
    n_pairs = max(_FEWEST_PAIRS, p)
    points = np.sqrt(n_pairs) * np.linalg.qr(rng.standard_normal((rows.n_bins, n_pairs, p)))[0]
    points = np.concatenate([points, -points], axis=1)

    def visit(trial: Evidence) -> tuple[float, Evidence]:
        """Return the bound under some evidence, and the average that would replace it."""
        posterior = smooth(trial, walk, parameters)
        mean = posterior.mean[1:, :p]
        roots = np.array([square_root(cov).T for cov in posterior.cov[1:, :p, :p]])
        score, information, gap = np.zeros_like(mean), np.zeros_like(roots), 0.0
        for path in mean + (points @ roots).swapaxes(0, 1):
            sums = rows.sweep(path)
            score += sums[0] / (2 * n_pairs)
            information += sums[1] / (2 * n_pairs)
            gap += (sums[2] - value_at(trial, path)).sum() / (2 * n_pairs)
        bound = posterior.log_likelihood + gap
        return bound if np.isfinite(bound) else -np.inf, Evidence(mean, score, information)

    (bound, average), size = visit(evidence), 1.0
    for _ in range(_MOST_ROUNDS):
        trial = _between(evidence, average, size)
        try:
            reached, following = visit(trial)
        except BinBreakdown:
            reached = -np.inf
        gain = reached - bound
        if gain > 0:
            evidence, bound, average, size = trial, reached, following, min(1.5 * size, 1.0)
        else:
            size /= 2
        if abs(gain) < _SMALL_GAIN:
            break
    return evidence


def _between(old: Evidence, new: Evidence, size: float) -> Evidence:
    return Evidence(
        new.point,
        size * new.score + (1 - size) * score_at(old, new.point),
        size * new.information + (1 - size) * old.information,
    )
