"""Quantiles, limits of medians, and means of step curves, in time that follows the rows."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from dynhaz.cox.baseline import HAZARD, MOMENTS, VARIANCE, Baseline
from dynhaz.cox.kernels import areas, bands
from dynhaz.cox.kernels.ranges import index_times
from dynhaz.followup.search import counting_order
from dynhaz.numerics.linalg import square_root
from dynhaz.support.arrays import Floats, Ints


class CovariatePeriod(NamedTuple):
    """A stretch of time, for each row, in which its covariates hold."""

    values: Floats
    risk: Floats
    start: Floats
    stop: Floats
    after: Ints
    until: Ints
    """The period has the slots from ``after`` up to ``until``."""


class StepCurves:
    """A baseline between two times, as trees. Methods take the periods of some rows, in order.

    Each row has a gamma frailty with a ``mean``, and a variance of ``ratio`` times that.
    """

    def __init__(self, baseline: Baseline, since: Floats | None, end: float) -> None:
        self._end = end
        stratum, passed = np.divmod(baseline.codes, len(baseline.event_times) + 1)
        times = baseline.event_times[passed - 1]
        # Rows that span all the kept slots need the fewest nodes.
        first = -np.inf if since is None else since.min()
        kept = (times > first + baseline.tolerance) & (times <= end + baseline.tolerance)
        self._place = np.append(0, np.cumsum(kept))
        self._steps, self._times = baseline.hazard[kept], times[kept]
        opens = np.diff(stratum[kept], prepend=-1) > 0
        self._begins = np.append(np.flatnonzero(opens), len(opens))
        most = len(self._begins) + 2 * len(opens) // areas.SMALLEST_LEAF
        links, totals = np.empty((most, areas.N_LINKS), dtype=np.intp), np.empty(most)
        running = baseline.running[1:, HAZARD][kept]
        n_nodes = areas.grow_trees(self._steps, running, self._begins, links, totals)
        self._tree = links[:n_nodes], totals[:n_nodes]
        roots = np.searchsorted(links[:n_nodes, areas.LOW], self._begins)
        self._root = roots[np.append(np.cumsum(opens) - 1, -1)]

    def _ranges(self, period: CovariatePeriod) -> tuple[Ints, Ints, Ints]:
        after, until = self._place[period.after], self._place[period.until]
        return self._root[after], after, until

    def quantiles(
        self, periods: Iterable[CovariatePeriod], mean: Floats, ratio: Floats, levels: Floats
    ) -> Floats:
        """Return when minus the log of survival reaches each level, shape (n_rows, n_levels)."""
        left = _hazard_at(levels[:, None], mean, ratio)
        out = np.full(left.shape, np.inf)
        times = np.append(self._times, np.inf)
        for period in periods:
            risk = np.maximum(period.risk, 1e-300)
            with np.errstate(over="ignore"):
                scaled = left / risk
            ranges = self._ranges(period)
            found = np.array(
                [areas.find_crossings(self._steps, *self._tree, *ranges, each) for each in scaled]
            )
            out, left = np.minimum(out, times[found]), np.maximum(scaled * risk, 0.0)
        return out.T

    def areas(self, periods: Iterable[CovariatePeriod], mean: Floats, ratio: Floats) -> Floats:
        ends = np.roll(self._times, -1)
        ends[self._begins[1:] - 1] = self._end
        ends = np.minimum(ends, self._end)
        moments = np.empty((len(self._tree[0]), areas.N_TERMS))
        areas.find_moments(self._steps, np.maximum(ends - self._times, 0.0), *self._tree, moments)
        out, passed = np.zeros((2, len(mean)))
        for period in periods:
            of_rows = period.start, period.stop, mean * period.risk, ratio / mean, passed, out
            shared = self._steps, self._times, ends, *self._tree, moments
            areas.add_areas(*shared, *self._ranges(period), *of_rows)
        return out


def median_limits(
    baseline: Baseline,
    cov: Floats,
    periods: Iterable[CovariatePeriod],
    frailty: tuple[Floats, Floats, Floats],
    z: float,
) -> Floats:
    """Return the first times at which the two limits of survival reach one half, stacked.

    ``frailty`` has each row's mean, ratio, and squared error of the mean's logarithm.
    """
    root, opens = square_root(np.array(cov)), np.append(baseline.opens_stratum, True)
    running = np.empty((len(opens), bands.N_SCALARS + len(cov)))
    running[:, [bands.HAZARD, bands.VARIANCE]] = baseline.running[:, [HAZARD, VARIANCE]]
    moments = running[:, bands.N_SCALARS :] = baseline.running[:, MOMENTS] @ root
    moves = np.diff(moments, axis=0)
    moves[opens[:-1]] = moments[1:][opens[:-1]]
    length = np.sqrt(np.einsum("ij,ij->i", moves, moves))[:, None].copy()
    index_times(opens[:-1], length, np.empty((0, 0)))
    running[:, bands.LENGTH] = np.append(0.0, length)
    passed = baseline.codes % (len(baseline.event_times) + 1)
    times = np.r_[np.nan, baseline.event_times[passed - 1], np.inf]

    mean, ratio, error = frailty
    out, level = np.full((2, len(mean)), np.inf), _hazard_at(np.log(2), mean, ratio)
    earlier, last = np.zeros((len(mean), running.shape[1])), None
    for period in periods:
        if last is not None:
            _add_period(earlier, running, *last)
        values, is_first = period.values @ root, opens[period.after]
        after = np.where(is_first, -1 - period.after, period.after)
        order = _alike_together(period)
        first, *of_rows, sums = (
            np.take(each, order, axis=0)
            for each in (after, period.risk, values, error, level, earlier)
        )
        for limit, sign in zip(out, (1, -1), strict=True):
            until = np.where(np.isinf(limit), period.until, 0)[order]
            found = bands.find_band_crossings(running, first, until, *of_rows, sign * z, sums)
            limit[order] = np.minimum(limit[order], times[found])
        last = np.maximum(after, 0), period, values
    return out


def _alike_together(period: CovariatePeriod) -> Ints:
    """Order rows so that neighbours read the same steps, which are then in the cache."""
    order = np.argsort(period.risk)
    return order[counting_order(period.after[order])]


def _add_period(
    totals: Floats, running: Floats, base: Ints, period: CovariatePeriod, values: Floats
) -> None:
    risk = period.risk * (period.after < period.until)
    sums = risk[:, None] * (running[period.until] - running[base])
    sums[:, bands.VARIANCE] *= risk
    sums[:, bands.N_SCALARS :] = sums[:, [bands.HAZARD]] * values - sums[:, bands.N_SCALARS :]
    totals += sums


def _hazard_at(level: Floats | float, mean: Floats, ratio: Floats) -> Floats:
    """Return the hazard, at a frailty of 1, that leaves a share exp(-level) alive."""
    return level / mean * exprel(np.minimum(level * ratio / mean, 600.0))
