"""Concordance and the AUC: the share of pairs of rows that the risks put in order."""

from typing import NamedTuple

import numpy as np

from dynhaz.followup.concordance import tied_ranks
from dynhaz.followup.kernels import weight_above
from dynhaz.followup.search import counting_order
from dynhaz.metrics.influence.status import Linearized, Status
from dynhaz.support.arrays import Bools, Floats, Ints


class _Side(NamedTuple):
    """One member of the pairs. A pair counts if the first member's key is below the second's."""

    rows: Ints
    key: Ints
    weight: Floats

    def take(self, index: Ints) -> "_Side":
        return _Side(self.rows[index], self.key[index], self.weight[index])

    def mirrored(self) -> "_Side":
        return _Side(self.rows[::-1], -self.key[::-1], self.weight[::-1])


class Ranking:
    """Compares rows by their scores; with ``fold``, only rows of the same fold."""

    def __init__(self, status: Status, score: Floats, fold: Ints | None = None) -> None:
        self._status, self._grade, self._fold = status, tied_ranks(score), fold
        # At a tie, the cases come first.
        self._key = 2 * status.slot + ~status.case
        self._in_order = counting_order(self._key)

    def _side(self, members: Bools, key: Ints, weight: Floats) -> _Side:
        """Return some rows in order of time, by which ``key`` must not fall."""
        rows = self._in_order[members[self._in_order]]
        return _Side(rows, key[rows], weight[rows])

    def concordance(self, *, uno: bool) -> Linearized | None:
        """Return Harrell's C, or Uno's, whose censoring weights count as known, as in R.

        Someone whom another cause struck will never have this one, and so pairs with every case.
        """
        status, key = self._status, self._key
        chance = status.uncensored if uno else 1.0
        sums = self._sums(
            self._side(status.case, key, status.weight / chance**2),
            self._side(np.ones(len(key), dtype=bool), key, status.weight),
        )
        others = status.ended & ~status.case
        if others.any():  # those that were struck before the case
            weight = status.weight / chance
            sides = (self._side(each, key, weight) for each in (status.case, others))
            sums += self._sums(*(side.mirrored() for side in sides))
        if (share := _share(sums)) is None:
            return None
        return Linearized(share.value, share.influence / status.weight)

    def auc(self) -> Linearized | None:
        """Return the chance that a case outranks someone who is known not to be one."""
        status = self._status
        weight, key = status.weight * status.inverse_chance, (~status.case).astype(np.intp)
        sides = status.case, ~status.case & ~status.censored
        share = _share(self._sums(*(self._side(each, key, weight) for each in sides)))
        if share is None:
            return None
        terms = share.influence
        return Linearized(share.value, terms / status.weight + status.through_censoring(terms))

    def _sums(self, first: _Side, second: _Side) -> Floats:
        """Return the weight of each row's pairs that are in order, and of all its pairs."""
        sums, grade = np.zeros((2, len(self._grade))), self._grade
        for ones, others in zip(self._by_fold(first), self._by_fold(second), strict=True):
            _add_pairs(sums, ones, others, grade)
            _add_pairs(sums, others.mirrored(), ones.mirrored(), grade.max() - grade)
        return sums

    def _by_fold(self, side: _Side) -> list[_Side]:
        if self._fold is None:
            return [side]
        fold = self._fold[side.rows]
        return [side.take(np.flatnonzero(fold == k)) for k in np.unique(self._fold)]


def _add_pairs(sums: Floats, first: _Side, second: _Side, grade: Ints) -> None:
    """Credit the pairs to their second members. Both sides are sorted by key."""
    own = first.key, grade[first.rows], np.ascontiguousarray(first.weight), grade.max() + 1
    sums[0][second.rows] += second.weight * weight_above(*own, second.key, grade[second.rows])
    paired = np.append(0.0, np.cumsum(first.weight))[np.searchsorted(first.key, second.key)]
    sums[1][second.rows] += second.weight * paired


def _share(sums: Floats) -> Linearized | None:
    """Return the share in order, and its derivatives in the logarithms of the rows' weights."""
    in_order, paired = sums
    if not paired.any():
        return None
    value = float(np.clip(in_order.sum() / paired.sum(), 0.0, 1.0))
    # Each pair is counted at both of its rows.
    return Linearized(value, 2 * (in_order - value * paired) / paired.sum())
