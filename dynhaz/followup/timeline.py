"""What automatic bins ask of the follow-up. Dask answers the same questions from partitions."""

from fractions import Fraction
from typing import Any, NamedTuple, Protocol

import numpy as np

from dynhaz.followup.spells import in_whole_periods, make_spells
from dynhaz.inputs.validation import Followup
from dynhaz.support.arrays import Floats

_MAX_TICKS = 1_000_000


class Cells(NamedTuple):
    """Weighted sums on a fine grid of times. They add over partitions of the rows."""

    events: Floats
    exposure: Floats
    tied: Floats
    """The events on each point of the grid, the first included."""
    at_risk: Floats
    """Those at risk on each point."""


class Timeline(Protocol):
    """No answer changes when a row is split in two, or rows change places."""

    span: tuple[float, float]
    total: float

    def reaching(self, weights: Floats) -> Floats: ...

    def first_off(self, origin: float, tick: float, tolerance: float) -> float | None: ...

    def cells(self, grid: Floats, period: float | None) -> Cells: ...


class EventTimes:
    """Event times in order, with their weights."""

    def __init__(self, times: Floats, weights: Floats) -> None:
        order = np.argsort(times)
        self.times, self.cumulative = times[order], np.cumsum(weights[order])
        self.total = float(weights.sum())

    def reaching(self, weights: Any) -> Any:
        """Return the first time by which the events have each weight."""
        return self.times[np.searchsorted(self.cumulative[:-1], weights)]

    def first_off(self, origin: float, tick: float, tolerance: float) -> float | None:
        """Return the first time off a grid of ticks, by more than a tolerance in ticks."""
        ticks = (self.times - origin) / tick
        off = np.abs(ticks - np.round(ticks)) > tolerance
        return float(self.times[off.argmax()]) if off.any() else None


class LocalTimeline(EventTimes):
    """The `Timeline` of follow-up in memory."""

    def __init__(self, followup: Followup) -> None:
        super().__init__(followup.stop[followup.event], followup.weight[followup.event])
        self._followup, self.span = followup, followup.span()

    def cells(self, grid: Floats, period: float | None) -> Cells:
        return count_cells(self._followup, grid, period)


def count_cells(followup: Followup, grid: Floats, period: float | None) -> Cells:
    """Return the sums on a grid that spans the follow-up."""
    followup = in_whole_periods(followup, grid[0], period)
    spells, size = make_spells(followup, grid, discrete=False), len(grid)
    on_point = spells.stop >= grid[1:][spells.last] - followup.tolerance
    # `split_rows` gives a time of 0 a length of four tolerances.
    at_origin = followup.stop <= grid[0] + 5 * followup.tolerance
    # The first and the last point at which each row is at risk.
    first, last = spells.first + 1, spells.last + on_point
    entered = np.bincount(first, spells.weight, size + 1)
    at_risk = np.cumsum(entered - np.bincount(last + 1, spells.weight, size + 1))[:-1]
    at_risk[0] = entered[1]
    tied = np.bincount(last, spells.weight * (spells.event & on_point), size)
    tied[0] = followup.weight[at_origin & followup.event].sum()
    return Cells(*spells.totals(), tied, at_risk)


def find_period(timeline: Timeline, last_event: float, tolerance: float) -> float | None:
    """Return the longest period of which all event times are whole multiples, unless it is tiny.

    This finds the days, months or cycles that times were recorded in, whatever their unit.
    """
    origin, n_ticks = timeline.span[0], 1
    length = last_event - origin
    slack = max(1e-11, tolerance / length)
    while (off := timeline.first_off(origin, length / n_ticks, slack * n_ticks)) is not None:
        tick = Fraction((off - origin) / length * n_ticks).limit_denominator(_MAX_TICKS // n_ticks)
        if tick.denominator == 1:
            return None
        n_ticks *= tick.denominator
    return length / n_ticks
