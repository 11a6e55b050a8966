"""Bins whose rows are gone: their likelihood, rebuilt from their evidence.

The evidence alone is a parabola, which is wrong far from where it was taken. That matters for a
rare level, whose coefficient moves far with its first events. But the information also gives the
expected events of each such level, and their mean columns; and those events grow exponentially.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dynhaz.followup.risksets import PackedRows
from dynhaz.numerics.newton import Sums
from dynhaz.statespace.evidence import Evidence
from dynhaz.support.arrays import Bools, Floats

# A level with a smaller share of the events gets a group of its own.
_SMALL_SHARE = 0.25
# For a column of zeros and ones, the sum of squares is the sum, to within this share.
_NEARLY = 0.1
_ROUNDING = 1e-9


def rare_levels(information: Floats, columns: Floats, intercept: int) -> Floats:
    """Return those of some columns, given as mixes of the scaled ones, that mark few events."""
    products = information @ columns
    squares, sums = (products * columns).sum(axis=0), products[intercept]
    is_rare = sums < _SMALL_SHARE * information[intercept, intercept]
    return columns[:, is_rare & (np.abs(squares - sums) < _NEARLY * sums)]


class SurrogateLikelihood(NamedTuple):
    """Each bin's expected events, as a few groups of like rows and a normal cloud of the rest.

    At the evidence's point, it gives back the evidence.
    """

    evidence: Evidence
    value: Floats
    """Each bin's log-likelihood at that point."""
    counts: Floats
    """Shape (n_bins, n_groups + 1), with the cloud last. If that has none, it is a parabola."""
    means: Floats
    """Shape (n_bins, n_groups + 1, n_coef)."""
    spread: Floats
    """The cloud's covariance, times its count."""

    @classmethod
    def of(
        cls, evidence: Evidence, levels: Floats, intercept: int, exponential: Bools
    ) -> "SurrogateLikelihood":
        """Take the groups out of the information, in bins where events are ``exponential``."""
        spread, (n_bins, p) = evidence.information.copy(), evidence.point.shape
        columns = np.column_stack([levels, np.eye(p)[intercept]]).T
        counts, means = np.zeros((n_bins, len(columns))), np.zeros((n_bins, len(columns), p))
        floor = _ROUNDING * np.abs(spread[:, intercept, intercept])
        for g, column in enumerate(columns):
            sums = spread @ column
            has_some = exponential & (sums @ column > floor)
            counts[has_some, g] = sums[has_some] @ column
            means[has_some, g] = sums[has_some] / counts[has_some, g, None]
            spread -= sums[:, :, None] * means[:, g, None, :]
        return cls(evidence, np.zeros(n_bins), counts, means, spread)

    @property
    def fewest_events(self) -> float:
        """The expected events of the rarest level."""
        return float(self.counts[:, :-1].sum(axis=0).min(initial=np.inf))

    def sweep(self, path: Floats, information: bool = True) -> tuple[Floats, Floats, Floats]:
        """Return every bin's score, information and log-likelihood along a path."""
        move = path - self.evidence.point
        pull = (self.spread @ move[..., None])[..., 0]
        bend, is_cloud = (pull * move).sum(axis=1) / 2, self.counts[:, -1] > 0
        per_event = is_cloud / np.where(is_cloud, self.counts[:, -1], 1.0)
        lifts, means = (self.means @ move[..., None])[..., 0], self.means.copy()
        lifts[:, -1] += per_event * bend
        means[:, -1] += per_event[:, None] * pull
        slope = self.evidence.score + np.einsum("tg,tgj->tj", self.counts, self.means)
        with np.errstate(over="ignore", invalid="ignore"):
            growth = np.exp(lifts)
            sums = (self.counts * growth)[..., None] * means
            score = slope - sums.sum(axis=1) - ~is_cloud[:, None] * pull
            fall = (self.counts * np.expm1(lifts)).sum(axis=1) + ~is_cloud * bend
            matrices = np.empty((len(path), 0, 0))
            if information:
                matrices = sums.swapaxes(1, 2) @ means + growth[:, -1, None, None] * self.spread
        return score, matrices, self.value + (slope * move).sum(axis=1) - fall


@dataclass
class JoinedRows:
    """Past bins, and then the rows of new ones, standing in for the rows of all."""

    past: SurrogateLikelihood
    static: SurrogateLikelihood
    """All past bins as one, under constant coefficients."""
    average: Floats
    """The scaled columns of an average past row."""
    new: PackedRows
    n_at_risk: Any
    n_events: Any

    def __post_init__(self) -> None:
        self.link, self.n_past = self.new.link, len(self.past.value)
        self.n_bins = self.n_past + self.new.n_bins

    def pooled(self, coef: Floats, information: bool = True) -> Sums:
        old, new = self.static.sweep(coef[None], information), self.new.pooled(coef, information)
        return old[0][0] + new[0], old[1][0] + new[1], float(old[2][0] + new[2])

    def sweep(self, path: Floats, information: bool = True) -> tuple[Floats, Floats, Floats]:
        old = self.past.sweep(path[: self.n_past], information)
        new = self.new.sweep(path[self.n_past :], information)
        score, matrices, value = map(np.concatenate, zip(old, new, strict=True))
        return score, matrices, value

    def limits(self) -> Floats:
        lowest, highest = self.new.limits()
        return np.array([np.minimum(lowest, self.average), np.maximum(highest, self.average)])
