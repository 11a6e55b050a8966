"""Many numeric columns at once, each as one standardised line."""

from typing import Any, NamedTuple

import numpy as np

from dynhaz.exceptions import ExtrapolationWarning
from dynhaz.followup.bin_totals import BinTotals
from dynhaz.followup.spells import Spells
from dynhaz.gam.prepare import row_weights
from dynhaz.gam.wild import tame_limits
from dynhaz.inputs.tables import numbers_in
from dynhaz.inputs.target import first_few
from dynhaz.support.arrays import Bools, Floats, Ints
from dynhaz.support.warning import warn

_CELLS_AT_ONCE = 2**17
# A line is flat beyond so many standard deviations, lest a few rows of a long tail set its slope.
_REACH, _N_CLIPS = 3.0, 2
# Only a column with a jump of this share of its range can have wild values; with many values, less.
_JUMP, _JUMP_AMONG_MANY = 0.55, 0.3
# A column is skewed if its standard deviation is this share of the way from its mean to an end.
_SKEWED = 0.9
FEW_VALUES = 10


class Lines(NamedTuple):
    """The fields are part of the saved format. The last axis of each runs over the columns."""

    columns: Ints
    """Their positions in X."""
    limits: Floats
    """Values beyond these two count as missing."""
    origin: Floats
    bend: Floats
    """A skewed column is replaced by log(1 + bend * (x - origin)). Others have a bend of 0."""
    ends: Floats
    """After that, values beyond these two count as them."""
    mean: Floats
    scale: Floats
    """One over the standard deviation, or 0 for a constant."""
    quartiles: Floats
    """The two values that a summary compares."""
    n_values: Ints
    has_gaps: Bools

    def take(self, index: Any) -> "Lines":
        return Lines._make(field[..., index] for field in self)

    def read(self, X: Any, names: list[str]) -> Floats:
        return numbers_in(X, self.columns.tolist(), names, allow_missing=True)

    def gaps(self, values: Floats) -> Bools:
        return ~((values >= self.limits[0]) & (values <= self.limits[1]))

    def between_quartiles(self) -> Floats:
        """Return how many standard deviations lie between each column's `quartiles`."""
        return np.diff(self.standardized(self.quartiles), axis=0)[0]

    def warn_of_new_gaps(self, values: Floats, names: list[str]) -> None:
        lacking = self.gaps(values) & ~self.has_gaps
        if lacking.any():
            columns = [names[j] for j in self.columns[lacking.any(axis=0)]]
            warn(
                f"{lacking.any(axis=1).sum():,} row(s) lack {first_few(columns)}, which no "
                "training row did. They get its average effect.",
                ExtrapolationWarning,
            )

    def standardized(self, values: Floats) -> Floats:
        """Return the columns with mean 0 and variance 1. A missing value gets the mean."""
        out = np.clip(_unskewed(values, self.origin, self.bend), self.ends[0], self.ends[1])
        out -= self.mean
        out *= self.scale
        out[self.gaps(values)] = 0.0
        return out


def _unskewed(values: Floats, origin: Floats, bend: Floats) -> Floats:
    if not len(at := np.flatnonzero(bend)):
        return values
    out = values.astype(np.float64)
    out[:, at] = np.log1p(np.maximum((out[:, at] - origin[at]) * bend[at], 0.0))
    return out


def _bends(
    values: Floats, weight: Floats, ends: Floats, mean: Floats, sd: Floats, may_bend: Bools
) -> tuple[Floats, Floats]:
    """Return an origin at the end of the short tail, and a bend that about evens the two tails."""
    low, high = ends
    origin, bend = np.where(mean - low < high - mean, low, high), np.zeros(len(mean))
    at = np.flatnonzero(may_bend & (sd > _SKEWED * np.abs(mean - origin)))
    roots = np.sqrt(np.abs(values[at] - origin[at, None]))
    usual = (np.nan_to_num(roots) @ weight / (~np.isnan(roots) @ weight)) ** 2
    bend[at] = 2 * np.sign(mean - origin)[at] / usual
    return origin, bend


def _wild_limits(values: Floats, weight: Floats, ordered: Floats, n_values: Ints) -> Floats:
    """Return each column's limits. Here columns lie along the first axis."""
    limits = np.repeat([[-np.inf], [np.inf]], len(values), axis=1)
    jumps = np.fmax.reduce(np.diff(ordered, axis=1), axis=1, initial=0.0)
    spans = np.fmax.reduce(ordered, axis=1) - ordered[:, 0]
    least = np.where(n_values > FEW_VALUES, _JUMP_AMONG_MANY, _JUMP)
    for j in np.flatnonzero((n_values > 2) & (jumps > least * spans)):
        seen = ~np.isnan(values[j])
        distinct, index = np.unique(values[j, seen], return_inverse=True)
        limits[:, j] = tame_limits(distinct, np.bincount(index, weight[seen]))
    return limits


def _moments(values: Floats, is_seen: Bools, weight: Floats, ends: Floats) -> tuple[Floats, Floats]:
    """Return the means and standard deviations of values that are held within their ends."""
    low, span = ends[0], np.where(ends[1] > ends[0], ends[1] - ends[0], 1.0)
    # In shares of the range, the squares neither overflow nor cancel.
    shares = np.fmin(np.fmax(values, low[:, None]), ends[1][:, None])
    shares -= low[:, None]
    shares /= span[:, None]
    shares *= is_seen
    total = np.maximum(is_seen @ weight, 1e-300)
    mean = shares @ weight / total
    variance = np.maximum(shares**2 @ weight / total - mean**2, 0.0)
    return low + span * mean, span * np.sqrt(variance)


def _learn_block(values: Floats, weight: Floats, may_bend: Bools) -> tuple[Any, ...]:
    def in_order() -> tuple[Floats, Ints]:
        ordered = np.sort(values, axis=1)  # missing values go last
        rises = np.count_nonzero(ordered[:, 1:] > ordered[:, :-1], axis=1)
        return ordered, rises + ~np.isnan(ordered[:, 0])

    ordered, n_values = in_order()
    limits = _wild_limits(values, weight, ordered, n_values)
    if np.isfinite(limits).any():
        values[(values < limits[0][:, None]) | (values > limits[1][:, None])] = np.nan
        ordered, n_values = in_order()
    is_seen = ~np.isnan(values)
    last = np.maximum(np.count_nonzero(is_seen, axis=1) - 1, 0)
    places = np.rint(np.outer([0, 0.25, 0.75, 1], last)).astype(np.intp)
    points = np.nan_to_num(ordered[np.arange(len(values)), places])
    ends, quartiles = points[[0, 3]], points[[1, 2]]
    mean, sd = _moments(values, is_seen, weight, ends)
    origin, bend = _bends(values, weight, ends, mean, sd, may_bend & (n_values > FEW_VALUES))
    if bend.any():
        values, ends = _unskewed(values.T, origin, bend).T, _unskewed(ends, origin, bend)
        mean, sd = _moments(values, is_seen, weight, ends := np.sort(ends, axis=0))
    for _ in range(_N_CLIPS):
        reach = np.array([mean - _REACH * sd, mean + _REACH * sd])
        ends = np.where(n_values > FEW_VALUES, np.clip(reach, ends[0], ends[1]), ends)
        mean, sd = _moments(values, is_seen, weight, ends)
    scale = np.divide(1.0, sd, out=np.zeros(len(sd)), where=sd > 0)
    are_apart = (n_values > FEW_VALUES) & (quartiles[1] > quartiles[0])
    quartiles = np.where(are_apart, quartiles, points[[0, 3]])
    return limits, origin, bend, ends, mean, scale, quartiles, n_values, ~is_seen.all(axis=1)


def read_lines(
    X: Any, names: list[str], columns: Ints, linear: list[int], spells: Spells, usage: BinTotals
) -> tuple[Lines, Floats]:
    """Return the lines of some columns, and their values in the rows, as a fit orders those."""
    order = np.argsort(spells.last, kind="stable")
    values = numbers_in(X, columns.tolist(), names, allow_missing=True)[spells.rows[order]]
    weight, size = row_weights(spells, usage)[order], max(1, _CELLS_AT_ONCE // len(values))
    may_bend = ~np.isin(columns, linear)
    blocks = [
        _learn_block(np.array(values[:, at].T, np.float64, order="C"), weight, may_bend[at])
        for at in (slice(first, first + size) for first in range(0, max(len(columns), 1), size))
    ]
    fields = (np.concatenate(each, axis=-1) for each in zip(*blocks, strict=True))
    return Lines(columns, *fields), values
