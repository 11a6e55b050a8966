"""The time axis of a fit: its bins, the walk's clock in them, and the bins of its forecasts."""

from typing import NamedTuple

import numpy as np

from dynhaz.dynamic.fit.coordinates import Coordinates
from dynhaz.followup.bin_totals import BinTotals
from dynhaz.followup.binning import Bins, are_equal
from dynhaz.followup.offsets import jump_offsets, width_offsets
from dynhaz.links import Link
from dynhaz.statespace.walk import RandomWalk
from dynhaz.support.arrays import Floats


class Axis(NamedTuple):
    """Its fields are part of the saved format."""

    edges: Floats
    automatic: bool
    tie_factors: Floats | None
    offsets: Floats
    """What each bin adds to the state's intercept."""
    future_width: float
    n_left_out: int | None
    period: float | None
    n_added: int = 0

    @classmethod
    def of(cls, bins: Bins, usage: BinTotals, link: Link, *, baseline_moves: bool) -> "Axis":
        offsets = width_offsets(link, bins, rigid=not baseline_moves)
        if bins.automatic and baseline_moves:
            first = slice(len(offsets) - bins.n_added)
            own = usage._replace(events=usage.events[first], time=usage.time[first])
            offsets[first] += jump_offsets(link, own, bins.edges[: first.stop + 1])
        return cls.with_offsets(bins, offsets, usage.n_left_out)

    @classmethod
    def with_offsets(cls, bins: Bins, offsets: Floats, n_left_out: int | None) -> "Axis":
        widths = np.diff(bins.edges)
        if bins.n_added:
            width = _future_width(widths[-bins.n_added :], automatic=False)
        else:
            width = _future_width(widths, automatic=bins.automatic)
        counting = bins.automatic, bins.tie_factors
        return cls(bins.edges, *counting, offsets, width, n_left_out, bins.period, bins.n_added)

    @property
    def bins(self) -> Bins:
        return Bins(self.edges, self.automatic, self.tie_factors, self.period, self.n_added)

    @property
    def clock(self) -> Floats:
        """The bins' widths for the walk.

        Automatic bins count alike. By the calendar, one wide bin of a long tail would hold
        nearly all of the drift, and the bins with most of the events none. Added bins go by the
        calendar, so that a month does not count for as much as a year.
        """
        widths = np.diff(self.edges)
        if self.automatic or are_equal(widths):
            alike = slice(len(widths) - self.automatic * self.n_added)
            widths[alike] = widths[alike].mean()
        return widths

    @property
    def future_clock(self) -> float:
        """The width of a future bin, for the walk."""
        is_even = not self.n_added if self.automatic else are_equal(np.diff(self.edges))
        return float(self.clock[-1]) if is_even else self.future_width

    def walk(self, coordinates: Coordinates, order: int, half_life: float) -> RandomWalk:
        """Return the walk of these coefficients in these bins."""
        n_coef, pace = len(coordinates.terms), self.future_width / self.future_clock
        return RandomWalk(n_coef, coordinates.n_varying, order, self.clock, half_life, pace)


def _future_width(widths: Floats, *, automatic: bool) -> float:
    """Return the last width, unless that would make forecasts too coarse or too quick."""
    if are_equal(widths):
        return float(widths[-1])
    if automatic:
        # Each future bin takes a whole step, and so must not be shorter than the last step was.
        return float(max(widths.mean(), widths[-2:].mean()))
    usual = max(np.median(widths), widths.mean() / 4)
    return float(np.clip(widths[-1], usual / 2, 2 * usual))
