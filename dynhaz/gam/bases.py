"""What each column of X contributes, as a small table of features at its knots or levels.

Every part is scaled so that the variance of its coefficients is the variance that it adds to the
log hazard. A row's features are read off the table, between two knots by interpolation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynhaz.gam.kernels import find_places
from dynhaz.gam.wild import NO_LIMITS, tame_limits, without_wild
from dynhaz.support.arrays import Floats, Ints

MAX_DENSE_LEVELS = 100
"""A factor with more is kept as codes."""
_MAX_MOVING_LEVELS = 12
_CROWD = 0.5
# A column is skewed if its rank leaves this share of its variance unexplained.
_SKEWED = 0.2
_N_KNOTS, _N_COSINES, _N_TIME_SHAPES = 40, 8, 6
# A free curve makes up for its few features by small ripples, which a constraint forbids. So a
# constrained column gets more cosines, and its own shape moves and interacts beside its rank.
_N_MONOTONE_COSINES, _LEAST_NEW = 20, 1e-3
_BENDS = (2, 3)
# The decay of a curve's cosines. A first-order random walk has 1, and a second-order one 2.
_SMOOTHNESS = 1.5
# A quantile that falls exactly between two values must not be decided by rounding.
_NUDGE = 1e-9 * np.pi


class Basis(NamedTuple):
    """Its tables have a row for each knot or level, one for missing values, and one of zeros."""

    knots: Floats
    """Empty for a factor."""
    shares: Floats
    """Of the follow-up, at each row of the tables."""
    parts: dict[str, Floats]
    """The features of constant effects, by their kind."""
    scores: Floats
    """The features that moving effects multiply. One for missing values comes last."""
    limits: tuple[float, float] = NO_LIMITS
    """Values beyond them count as missing."""
    n_ranked: int = 1
    """How many of a number's first scores interact: its rank, or all but that of gaps."""

    @property
    def n_paired(self) -> int:
        """How many of the first scores can interact."""
        return self.n_ranked * (len(self.knots) > 1) if len(self.knots) else self.scores.shape[1]

    @property
    def n_for_missing(self) -> int:
        """How many scores a number has for being missing."""
        return int(len(self.knots) and self.scores[len(self.knots)].any())

    def places(self, values: Floats) -> Floats:
        return positions(without_wild(values, self.limits), self.knots)

    @property
    def is_constant(self) -> bool:
        return bool(np.count_nonzero(self.shares) == 1)

    @property
    def is_sparse(self) -> bool:
        """Whether it is a factor with too many levels for a table of features."""
        return self.is_large and not self.parts

    @property
    def is_large(self) -> bool:
        """Whether it is a factor with too many levels to move or interact."""
        return not len(self.knots) and bool(np.count_nonzero(self.shares) > _MAX_MOVING_LEVELS)


def positions(values: Floats, knots: Floats) -> Floats:
    """Return the places of values in the tables. A factor's codes are places already."""
    if not len(knots):
        return values
    places = np.empty(len(values))
    find_places(np.require(values, np.float64, ["C", "W"]), knots.copy(), places)
    return places


def _without_crowds(weight: Floats) -> Floats:
    """Cap the weight of a value that most rows share, such as a dose of 0.

    It would otherwise take up the ranks, and leave the other values no room for a curve.
    """
    is_crowd = weight > (_CROWD + _NUDGE) * weight.sum()
    rest = weight[~is_crowd].sum()
    return np.where(is_crowd, _CROWD * rest, weight) if rest else weight


def _ranks(weight: Floats) -> Floats:
    return ((np.cumsum(weight) - weight / 2) / weight.sum())[:, None]


class ColumnSketch(NamedTuple):
    """What the knots need to know of some rows of a numeric column."""

    values: Floats
    """All its distinct values if they are few, or else its two ends."""
    are_few: bool
    sample: Floats
    weight: Floats

    @classmethod
    def of(cls, values: Floats, weight: Floats, sampled: Ints) -> "ColumnSketch":
        sampled = sampled[~np.isnan(values[sampled])]
        sample, seen = (values[sampled], weight[sampled]), values[~np.isnan(values)]
        if len(np.unique(seen[:1000])) <= _N_KNOTS >= len(distinct := np.unique(seen)):
            return cls(distinct, True, *sample)
        return cls(np.array([seen.min(), seen.max()]), False, *sample)


class Knots(NamedTuple):
    values: Floats
    limits: tuple[float, float] = NO_LIMITS
    wild: Floats = np.empty(0)
    """The values that were seen beyond the limits."""
    line: Floats | None = None
    """What the column's line takes each knot for, if not its value."""

    def keeping_wild(self) -> "Knots":
        """Return knots at which wild values keep their order, as a constraint needs.

        The line takes each for one ordinary step further out, so that they do not set its slope.
        """
        if not len(self.wild):
            return self._replace(limits=NO_LIMITS)
        tame, n_below = self.values, np.count_nonzero(self.wild < self.values[0])
        step = np.ptp(tame) / (len(tame) - 1) if len(tame) > 1 else abs(tame[0]) + 1
        below = tame[0] - step * np.arange(n_below, 0, -1)
        above = tame[-1] + step * np.arange(1, len(self.wild) - n_below + 1)
        return Knots(np.union1d(tame, self.wild), NO_LIMITS, self.wild, np.r_[below, tame, above])


def choose_knots(sketches: Sequence[ColumnSketch]) -> Knots:
    """Return the distinct values if they are few, or else the ends and weighted quantiles."""
    values, are_few, sample, weight = (np.hstack(each) for each in zip(*sketches, strict=True))
    if not len(values):
        return Knots(np.zeros(1))
    if not (keeps_all := are_few.all() and len(np.unique(values)) <= _N_KNOTS):
        values = np.array([values.min(), values.max()])  # as if the rows were in one piece
    values, index = np.unique(np.r_[sample, values], return_inverse=True)
    weight = np.bincount(index[: len(sample)], weight, len(values))
    limits = tame_limits(values, weight)
    is_wild = np.isnan(without_wild(values, limits))
    wild, values, weight = values[is_wild], values[~is_wild], weight[~is_wild]
    if not keeps_all and weight.any():
        cumulative = np.cumsum(_without_crowds(weight))
        shares = np.arange(1, _N_KNOTS) / _N_KNOTS + _NUDGE
        inner = values[np.searchsorted(cumulative, shares * cumulative[-1])]
        values = np.unique(np.r_[values[0], inner, values[-1]])
    return Knots(values, limits, wild)


def second_moments(places: Floats, weight: Floats, size: int) -> Floats:
    """Return G, such that the weighted sum of the product of features f and g is f' G g."""
    below = places.astype(np.intp)
    up = (places - below) * weight
    squares = np.bincount(below, up * (places - below), size)
    both = np.bincount(below, up, size) - squares
    diagonal = np.bincount(below, weight, size) - 2 * both - squares + np.roll(squares, 1)
    return np.diag(diagonal) + np.diag(both[:-1], 1) + np.diag(both[:-1], -1)


def _unit(features: Floats, moments: Floats) -> Floats:
    return features / np.sqrt(np.trace(features.T @ moments @ features))


def _without(features: Floats, other: Floats, moments: Floats) -> Floats:
    return features - other @ (other.T @ moments @ features) / (other.T @ moments @ other)


def numeric_basis(
    knots: Floats,
    moments: Floats,
    *,
    linear: bool,
    monotone: bool = False,
    shape: Floats | None = None,
) -> Basis:
    """Return a line, a curve in the rank about that line, and an effect of being missing.

    ``shape`` is a ``monotone`` column's effect at the knots, from a first fit.
    """
    n, nothing, moments = len(knots), np.empty((len(knots) + 2, 0)), moments / moments.sum()
    shares, present = moments.sum(axis=0), (np.arange(n + 2.0) < n)[:, None] * 1.0
    parts, scores = {}, nothing

    def centred(features: Floats) -> Floats:
        return _without(np.vstack([features, np.zeros((2, features.shape[1]))]), present, moments)

    if n > 1:
        line = centred((knots[:, None] - knots[shares.argmax() % n]) / np.ptp(knots))
        parts["linear"] = scores = _unit(line, moments)
    if n > 2 and not linear:
        rank, spread = _ranks(shares[:n]), _ranks(_without_crowds(shares[:n]))
        k = np.arange(1, min(_N_MONOTONE_COSINES if monotone else _N_COSINES, n - 1) + 1)
        curve = _without(centred(np.cos(np.pi * spread * k) / k**_SMOOTHNESS), scores, moments)
        parts["curve"], scores = _unit(curve, moments), _unit(centred(rank), moments)
        # The rank hardly rises in a long tail, so alone it could not let an effect fade there.
        beyond = _without(parts["linear"], scores, moments)
        if np.trace(beyond.T @ moments @ beyond) > _SKEWED:
            scores = np.hstack([scores, beyond])
        if shape is not None:
            rest = _unit(centred(shape[:, None]), moments)
            for score in scores.T:
                rest = _without(rest, score[:, None], moments)
            if np.trace(rest.T @ moments @ rest) > _LEAST_NEW:
                scores = np.hstack([scores, rest])
    n_ranked = max(scores.shape[1], 1) if monotone else 1
    if shares[n] and shares[:n].any():
        gap = np.r_[np.full(n, -shares[n]), 1 - shares[n], 0.0]
        parts["missing"] = _unit(gap[:, None], moments)
        scores = np.hstack([scores, parts["missing"]])
    return Basis(knots, shares, parts, scores, n_ranked=n_ranked)


def with_bends(basis: Basis) -> Basis:
    """Return a number's basis with more scores, to interact with a constrained column.

    An effect that only high values of this one switch on would, as a product of ranks, have to
    turn negative at the low ones.
    """
    if "curve" not in basis.parts:
        return basis
    n, n_kept = len(basis.knots), basis.scores.shape[1] - basis.n_for_missing
    moments, scores = np.diag(basis.shares), basis.scores[:, :n_kept]
    present = (np.arange(n + 2) < n)[:, None] * 1.0
    for k in _BENDS:
        bend = np.vstack([np.cos(np.pi * k * _ranks(basis.shares[:n])), [[0], [0]]]) * 2**0.5 / k**2
        for other in np.hstack([present, scores]).T:
            bend = _without(bend, other[:, None], moments)
        if np.trace(bend.T @ moments @ bend) > _LEAST_NEW:
            scores = np.hstack([scores, bend])
    return basis._replace(
        scores=np.hstack([scores, basis.scores[:, n_kept:]]), n_ranked=scores.shape[1]
    )


def factor_basis(weights: Floats) -> Basis:
    """Return an effect for each level, missing values included, about their average."""
    shares = weights / weights.sum()
    used, nothing = np.flatnonzero(shares), np.empty((len(shares), 0))
    if not 1 < len(used) <= MAX_DENSE_LEVELS:
        return Basis(np.empty(0), shares, {}, nothing)
    own = shares[used]
    # Along these directions the features are uncorrelated, and the one of no effect is dropped.
    directions = np.linalg.eigh(np.diag(own) - np.outer(own, own))[1][:, 1:]
    features = np.zeros((len(shares), len(used) - 1))
    features[used] = (directions - own @ directions) / np.sqrt(1 - own @ own)
    scores = features if len(used) <= _MAX_MOVING_LEVELS else nothing
    return Basis(np.empty(0), shares, {"factor": features}, scores)


def walk_basis(n_bins: int, n_shapes: int | None = None) -> Floats:
    """Return the main shapes of a random walk over the bins about its mean, of total variance 1."""
    k = np.arange(1, n_bins)[:n_shapes]
    angles = np.pi * k / n_bins
    shapes = np.cos(np.outer(np.arange(n_bins) + 0.5, angles)) / np.sin(angles / 2)
    return shapes / np.sqrt((shapes**2).sum() / n_bins or 1.0)


def time_basis(n_bins: int) -> Floats:
    return walk_basis(n_bins, _N_TIME_SHAPES)
