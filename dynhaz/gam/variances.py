"""The variance of each part, by a fixed-point step on the marginal likelihood."""

import copy
from typing import Self

import numpy as np
from scipy.special import polygamma

from dynhaz.gam.layout import Layout
from dynhaz.gam.posterior import AdditivePosterior
from dynhaz.support.arrays import Floats

_FLAT, _LEAST = 1e4, 1e-10
LOOSE = 10.0
"""A variance of the baseline that leaves its trend unshrunk."""
# Parts of a kind lean on their common variance with the weight of this many parameters.
_POOLING, _REWEIGHTINGS = 3.0, 8
# A common variance leans in turn on a guess, with a weight that only small samples notice.
_GUESS_AND_WEIGHT = {
    "linear": (0.02, 3.0),
    "curve": (0.005, 3.0),
    "time": (0.005, 3.0),
    "missing in time": (0.005, 3.0),
    "pair": (0.01, 3.0),
    "baseline": (0.25, 3.0),
    "levels": (0.05, 0.5),
    "pool": (1.0, 1.0),
}
# A wide table is not expected to explain more in all, so its parts share the guess of this many.
_USUAL_PARTS = 10
# A factor with this many levels can set its variance by itself.
_OWN_FAMILY_LEVELS = 20
# Moves are halved after so many that undo the last.
_SWINGS = 3


class Pooling:
    """Which parts lean on which."""

    def __init__(self, layout: Layout, *, loose_baseline: bool = False) -> None:
        self.n_bins = layout.n_bins
        self.least = np.array(
            [LOOSE if loose_baseline and p.kind == "baseline" else _LEAST for p in layout.parts]
        )
        self._is_held = np.array([part.kind == "pool" for part in layout.parts])
        self._held = layout.pool_variance
        self.design_effects = self._holding(np.ones(len(layout.parts)))
        """How many times over the likelihood counts each part's evidence, in a robust fit."""
        self.starts = np.array([part.at.start for part in layout.parts])
        self.sizes = np.diff(self.starts, append=layout.size)
        families = []
        for k, (part, size) in enumerate(zip(layout.parts, self.sizes, strict=True)):
            if part.kind == "levels" or (part.kind == "factor" and size >= _OWN_FAMILY_LEVELS):
                families.append(("levels", k))
            else:
                group = layout.groups[part.columns[0]] if len(part.columns) == 1 else 0
                kind = part.kind if part.kind in _GUESS_AND_WEIGHT else "linear"
                families.append((kind, -1 - group))
        families[0] = ("baseline", 0)  # the intercept, which is not shrunk
        numbers = {family: k for k, family in enumerate(dict.fromkeys(families))}
        self.family = np.array([numbers[family] for family in families])
        self.guess, self.trust = np.transpose([_GUESS_AND_WEIGHT[kind] for kind, _ in numbers])

        self.has_peers = np.bincount(self.family)[self.family] > 1
        # The columns that a screen left out showed less, and so speak for a small variance.
        crowds = np.array([layout.crowds.get(-1 - key, 1.0) for _, key in numbers])
        self.guess *= np.minimum(1, _USUAL_PARTS / (crowds * np.bincount(self.family)))
        self.trust *= crowds

    def _holding(self, values: Floats) -> Floats:
        """The screen has learned the pool's variance and design effect, and they stay."""
        return np.where(self._is_held, self._held, values)

    def counting(self, design_effects: Floats) -> Self:
        other = copy.copy(self)
        other.design_effects = self._holding(design_effects)
        return other

    def start(self) -> Floats:
        return self._holding(np.r_[_FLAT, self.guess[self.family][1:]])

    def prior(self, variances: Floats) -> Floats:
        """Return the variances whose penalty the likelihood needs, for each coefficient."""
        return np.repeat(variances / self.design_effects, self.sizes)

    def parameters(self, posterior: AdditivePosterior, variances: Floats) -> Floats:
        left = np.add.reduceat(posterior.variances(), self.starts) / variances
        left *= self.design_effects
        return np.maximum(self.sizes - left, 0.0)

    def update(self, posterior: AdditivePosterior, variances: Floats) -> Floats:
        squares = np.add.reduceat(posterior.mean**2, self.starts)
        used = self.parameters(posterior, variances)
        weight = np.ones(len(squares))
        # Parts that stand out count for less, as in the scale of a t distribution. A plain mean
        # would let them raise the common variance, and it them, without end in a wide table.
        for _ in range(_REWEIGHTINGS):
            total = np.bincount(self.family, weight * squares) + self.trust * self.guess
            common = total / (np.bincount(self.family, weight * used) + self.trust)
            weight = _POOLING / (_POOLING + squares / common[self.family] * self.has_peers)
        pooled = (squares + _POOLING * common[self.family]) / (used + _POOLING)
        return self._holding(np.r_[_FLAT, np.clip(pooled, self.least, _FLAT)[1:]])

    def variance_correction(
        self, posterior: AdditivePosterior, variances: Floats, used: Floats
    ) -> Floats:
        """Return how far the estimates move with a standard error of each part's log variance.

        This is Kass and Steffey's correction. Without it, bands miss the effects that were shrunk
        by a variance which happened to come out low.
        """
        owner = np.repeat(np.arange(len(variances)), self.sizes)
        pulls = (owner == np.arange(1, len(variances))[:, None]) * posterior.mean
        pulls /= self.prior(variances)
        errors = np.sqrt(polygamma(1, (used[1:] + _POOLING) / 2))  # of a log chi-squared
        return posterior.times(pulls * errors[:, None])


class Damping:
    """Shorter moves of the variances, once they swing to and fro.

    Where a column all but fixes the time, the information moves much with the fit, and two sets of
    variances can each lead to the other for ever.
    """

    def __init__(self) -> None:
        self._share, self._n_swings, self._last = 1.0, 0, np.empty(0)

    def share(self, move: Floats) -> float:
        """Return how much to take of a move of the log variances."""
        last, self._last = self._last, move
        if len(last) == len(move) and move @ last < -0.5 * (last @ last):
            self._n_swings += 1
            if self._n_swings % _SWINGS == 0:
                self._share /= 2
        return self._share
