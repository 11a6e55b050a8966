"""Times at which a stratum's risk set empties, or nearly, before others enter.

A step baseline has no hazard while nobody is at risk, and a step of 1 when the only one at risk
fails. Either spoils every curve that passes through that time.
"""

from typing import NamedTuple

import numpy as np

from dynhaz.inputs.validation import Followup
from dynhaz.support.arrays import Bools, Floats, Ints

# A stratum with fewer rows, or never so many at risk, has no better time to start from.
_FEWEST_ROWS, _LEAST_PEAK = 20, 5
# A risk set is thin with at most so many in it, and at most this share of its peak.
_THIN, _THIN_SHARE = 5, 0.2
# The hazard that matters, of events in thin risk sets and of a wait in an empty one.
_THIN_HAZARD, _MISSED_HAZARD = 0.5, 0.25
# The hazard of a wait is judged by the rate of so many events after it.
_EVENTS_FOR_A_RATE = 10
# Curves start after a lapse that most rows follow. One that only stragglers follow is the end.
_MOST, _STRAGGLERS = 0.5, 0.1


class Lapses(NamedTuple):
    """A stratum has at most one early lapse and one late. The fields are the saved format."""

    stratum: Ints
    begin: Floats
    """Curves are sound before this time."""
    end: Floats
    """They are sound again from this one."""
    restart: Floats
    """The first entry from ``end`` on."""
    is_early: Bools
    """Whether most rows follow it."""


def find_lapses(data: Followup, stratum: Ints, *, are_counts: bool) -> Lapses | None:
    """Return those of strata that are numbered from 0, if there are any."""
    first, last = data.span()
    if data.start.max() <= first + data.tolerance or len(stratum) < _FEWEST_ROWS:
        return None
    # Sampling weights say nothing of how many were seen.
    is_whole = are_counts and (data.weight != 1).any() and (data.weight % 1 == 0).all()
    shift = 2 * (last - first) * stratum
    line = _Line(data, stratum, shift, data.weight if is_whole else None)
    pairs = zip(line.thin_starts(), line.waits(), strict=True)
    which, begin, end = (np.concatenate(pair) for pair in pairs)
    share = line.share_entering(which, end)
    if not (kept := share > _STRAGGLERS).any():
        return None
    found = []
    for is_early in (True, False):
        own = kept & ((share >= _MOST) == is_early)
        lowest, highest = np.full((2, len(line.sizes)), np.inf) * [[1], [-1]]
        np.minimum.at(lowest, which[own], begin[own])
        np.maximum.at(highest, which[own], end[own])
        at = np.unique(which[own])
        restart = np.full(len(line.sizes), np.inf)
        is_later = data.start + shift >= highest[stratum] - data.tolerance
        np.minimum.at(restart, stratum[is_later], data.start[is_later])
        # The times themselves are sound, and the shift may have rounded them.
        inner = lowest + data.tolerance, highest - data.tolerance
        times = (each[at] - 2 * (last - first) * at for each in inner)
        found.append((at, *times, restart[at], np.full(len(at), is_early)))
    return Lapses(*map(np.concatenate, zip(*found, strict=True)))


class _Times:
    """Sorted times, with the running total of their counts."""

    def __init__(self, times: Floats, counts: Floats | None) -> None:
        if counts is None:
            self.at, self.totals = np.sort(times), np.arange(len(times) + 1.0)
        else:
            order = np.argsort(times)
            self.at, self.totals = times[order], np.append(0.0, np.cumsum(counts[order]))

    def before(self, times: Floats) -> Floats:
        return self.totals[np.searchsorted(self.at, times)]

    def time_since(self, times: Floats) -> Floats:
        """Return the total time that has passed, from each earlier one to some times."""
        gains = np.diff(self.at) * self.totals[1:-1]
        index = np.maximum(np.searchsorted(self.at, times) - 1, 0)
        passed = np.append(0.0, np.cumsum(gains))[index]
        return passed + self.totals[index + 1] * np.maximum(times - self.at[index], 0.0)


class _Line:
    """All strata on one line of time, each after the other, so that one sort serves them all.

    Its methods return strata, and the times on that line at which their lapses begin and end.
    """

    def __init__(self, data: Followup, stratum: Ints, shift: Floats, counts: Floats | None) -> None:
        event, self.tolerance = data.any_event, data.tolerance
        self.starts, self.stops = (_Times(each + shift, counts) for each in (data.start, data.stop))
        self.events = _Times((data.stop + shift)[event], None if counts is None else counts[event])
        self.sizes = np.bincount(stratum)
        # Where each stratum's rows begin, among the sorted ones.
        self.bounds = np.append(0, np.cumsum(self.sizes))
        numbers = np.arange(len(self.sizes))
        self.of_starts = np.repeat(numbers, self.sizes)
        self.of_events = np.repeat(numbers, np.bincount(stratum[event], minlength=len(numbers)))
        self.on_entry = self.starts.totals[1:] - self.stops.before(self.starts.at + self.tolerance)
        self.peak = np.zeros(len(numbers))
        np.maximum.at(self.peak, self.of_starts, self.on_entry)
        self.is_large = (self.sizes >= _FEWEST_ROWS) & (self.peak >= _LEAST_PEAK)

    def share_entering(self, strata: Ints, times: Floats) -> Floats:
        """Return the share of each stratum's rows that enter from a time on."""
        low, high = (self.starts.totals[self.bounds[strata + k]] for k in (0, 1))
        return (high - self.starts.before(times - self.tolerance)) / (high - low)

    def thin_starts(self) -> tuple[Ints, Floats, Floats]:
        """Find events among the first few to enter, if they add up to much hazard."""
        filled = np.full(len(self.peak), np.inf)
        is_filled = self.on_entry >= self.peak[self.of_starts] / 2
        np.minimum.at(filled, self.of_starts[is_filled], self.starts.at[is_filled])
        is_early = self.events.at <= filled[self.of_events] + self.tolerance
        which, times = self.of_events[is_early], self.events.at[is_early]
        just_before = times - self.tolerance
        at_risk = np.maximum(self.starts.before(just_before) - self.stops.before(just_before), 1)
        is_thin = at_risk <= np.minimum(_THIN, _THIN_SHARE * self.peak)[which]
        steps = is_thin * np.diff(self.events.totals)[is_early] / at_risk
        matters = self.is_large & (np.bincount(which, steps, len(self.peak)) >= _THIN_HAZARD)
        kept = is_thin & matters[which]
        return which[kept], times[kept] - 2 * self.tolerance, times[kept]

    def waits(self) -> tuple[Ints, Floats, Floats]:
        """Find times with nobody at risk, if they are long enough to hide much hazard."""
        # The risk set is empty when as many rows have ended as have begun.
        emptied, entry, which = self.stops.at[:-1], self.starts.at[1:], self.of_starts[1:]
        is_wait = (emptied + self.tolerance < entry) & (which == self.of_starts[:-1])
        is_wait &= self.is_large[which]
        emptied, entry, which = emptied[is_wait], entry[is_wait], which[is_wait]
        if not len(which):
            return which, emptied, entry
        events, seen = self.events, self.events.before(entry)
        enough = np.searchsorted(events.totals[1:], seen + _EVENTS_FOR_A_RATE)
        until = np.minimum(
            np.append(events.at, np.inf)[enough], self.stops.at[self.bounds[which + 1] - 1]
        )
        ends = np.array([entry, until])
        exposure = np.diff(self.starts.time_since(ends) - self.stops.time_since(ends), axis=0)[0]
        count = events.before(until + self.tolerance) - seen
        kept = count * (entry - emptied) > _MISSED_HAZARD * exposure
        return which[kept], emptied[kept], entry[kept]
