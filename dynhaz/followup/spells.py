"""The bins in which each row is at risk, and for how long."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynhaz.followup.search import count_below, count_up_to
from dynhaz.inputs.target import RELATIVE_TOLERANCE, subject_order
from dynhaz.inputs.validation import Followup
from dynhaz.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Spells:
    """The rows that are at risk in some bin, cut to the bins' range.

    For a discrete link, time is counted in bins: ``edges`` are 0, 1, 2 and so on.
    """

    edges: Floats
    rows: Ints
    """Positions in X."""
    start: Floats
    stop: Floats
    event: Bools
    """Whether the row's last bin has an event."""
    weight: Floats
    first: NDArray[np.int16]
    last: NDArray[np.int16]
    dropped: Floats | None = None
    """For each bin, the time at risk of those who were dropped from it for leaving early."""
    cluster: Ints | None = None
    """In a robust fit, each row's cluster. A partition holds whole ones, and numbers its own."""

    def counts(self) -> tuple[Ints, Ints]:
        """Return the numbers of rows at risk and of events in each bin, unweighted."""
        n_bins = len(self.edges) - 1
        entered = np.cumsum(np.bincount(self.first, minlength=n_bins))
        ending = np.bincount(self.last, minlength=n_bins)
        n_events = np.bincount(self.last[self.event], minlength=n_bins)
        return entered - np.cumsum(ending) + ending, n_events

    def totals(self) -> tuple[Floats, Floats]:
        """Return the weighted events and time at risk in each bin."""
        edges, n_bins = self.edges, len(self.edges) - 1
        first, last = self.first.astype(np.intp), self.last.astype(np.intp)  # once, not at each use
        events = np.bincount(last, self.weight * self.event, n_bins)
        # Sums within bins stay exact where differences of running sums of time would not.
        opening = np.minimum(self.stop, edges[1:][first]) - self.start
        exposure = np.bincount(first, self.weight * opening, n_bins)
        longer = self.weight * (first < last)
        exposure += np.bincount(last, longer * (self.stop - edges[last]), n_bins)
        ending = np.bincount(last, longer, n_bins)
        change = np.bincount(first, longer, n_bins) - ending
        through = np.append(0.0, np.cumsum(change)[:-1]) - ending
        through[through < 1e-12 * longer.sum()] = 0.0
        return events.astype(np.float64), exposure + through * np.diff(edges)


def subjects_at_risk(followup: Followup, spells: Spells) -> Ints:
    """Return how many subjects are at risk in each bin, however many rows each has in it."""
    if followup.subject is None or not len(spells.rows):
        return spells.counts()[0]
    position = np.zeros(followup.rows.max() + 1, dtype=np.intp)
    position[followup.rows] = np.arange(len(followup.rows))
    inside = position[spells.rows]
    subject = followup.subject[inside]
    order = subject_order(subject, followup.start[inside])
    subject, first, last = subject[order], spells.first[order], spells.last[order]
    # A subject's rows do not overlap, so a row can share only its first bin with the one before.
    again = (subject[1:] == subject[:-1]) & (first[1:] == last[:-1])
    return spells.counts()[0] - np.bincount(first[1:][again], minlength=len(spells.edges) - 1)


class _Placed(NamedTuple):
    """A row is in the bins from ``entry`` to ``leave``, before either is cut to the range."""

    entry: NDArray[np.int16]
    leave: NDArray[np.int16]
    tolerance: float


def _place(followup: Followup, edges: Floats) -> _Placed:
    tolerance = max(followup.tolerance, RELATIVE_TOLERANCE * float(np.abs(edges).max()))
    start = followup.start if followup.has_start else followup.start[:1]
    entry = count_up_to(edges, start + tolerance).astype(np.int16) - 1
    leave = count_below(edges, followup.stop - tolerance).astype(np.int16) - 1
    if abs(edges[0]) <= tolerance and not followup.has_start:
        leave[leave < 0] = 0  # a time of 0 belongs to the first bin
    return _Placed(np.minimum(entry, leave), leave, tolerance)


def in_whole_periods(followup: Followup, origin: float, period: float | None) -> Followup:
    """Count a period for those at risk at its end, when events are recorded only at such ends.

    Someone who leaves sooner could not have been seen to fail in it. Rows may lose all length.
    """
    if period is None:
        return followup

    def moved(times: Floats, *, up: Any) -> Floats:
        count = (times - origin) / period
        is_whole = (
            np.abs(count - np.round(count)) <= 8 * followup.tolerance / period + 1e-11 * count
        )
        whole = np.where(up, np.ceil(count), np.floor(count))
        return times if is_whole.all() else np.where(is_whole, times, origin + period * whole)

    start = moved(followup.start, up=False) if followup.has_start else followup.start
    stop = moved(followup.stop, up=followup.any_event)
    if start is followup.start and stop is followup.stop:
        return followup
    followup = replace(followup, start=start, stop=stop)
    return followup.take(followup.any_event | (stop > start + followup.tolerance))


def make_spells(followup: Followup, edges: Floats, *, discrete: bool) -> Spells:
    """Find the bins of each row. With a discrete link, a subject counts wholly or not at all."""
    return (_whole_spells if discrete else _continuous_spells)(followup, edges)


def _continuous_spells(followup: Followup, edges: Floats) -> Spells:
    (entry, leave, tolerance), n_bins = _place(followup, edges), len(edges) - 1
    if not (inside := (leave >= 0) & (entry < n_bins)).all():
        followup, entry, leave = followup.take(inside), entry[inside], leave[inside]
    first, last = np.maximum(entry, 0), np.minimum(leave, n_bins - 1)
    start = np.maximum(followup.start, edges[first])
    stop = np.minimum(followup.stop, edges[last + 1])
    # Rows of no length get the least time that can be told from none.
    if (instant := stop <= start).any():
        start[instant] = np.minimum(start, edges[last + 1] - tolerance)[instant]
        stop[instant] = np.minimum(start + tolerance, edges[last + 1])[instant]
    event = followup.event & (leave < n_bins)
    return Spells(edges, followup.rows, start, stop, event, followup.weight, first, last)


def rescaled(spells: Spells, lengths: Floats) -> Spells:
    """Return the spells on a clock by which the bins have other lengths."""
    edges, widths = np.append(0.0, np.cumsum(lengths)), np.diff(spells.edges)

    def convert(times: Floats, index: Any) -> Floats:
        share = (times - spells.edges[index]) / widths[index]
        return edges[index] * (1 - share) + edges[index + 1] * share

    start, stop = convert(spells.start, spells.first), convert(spells.stop, spells.last)
    return replace(spells, edges=edges, start=np.minimum(start, np.nextafter(stop, -1)), stop=stop)


def _whole_spells(followup: Followup, edges: Floats) -> Spells:
    (entry, leave, tolerance), n_bins = _place(followup, edges), len(edges) - 1
    # A row stands for its subject in the bins at whose lower edge it is at risk.
    first = np.where(entry < 0, 0, entry + (followup.start > edges[entry] + tolerance))
    last = np.minimum(leave, n_bins - 1)
    event, decided, end = _subject_outcomes(followup, leave)
    event, decided = (flag & (leave < n_bins) for flag in (event, decided))
    leaves_early = ~decided & (end < edges[last + 1] - tolerance)
    lost = np.flatnonzero(leaves_early & (first <= last))
    seen = (end[lost] - edges[last[lost]]) / np.diff(edges)[last[lost]]
    dropped = np.bincount(last[lost], followup.weight[lost] * seen, n_bins)
    last = last - leaves_early
    kept = np.flatnonzero(first <= last)
    first, last = first[kept].astype(np.int16), last[kept].astype(np.int16)
    return Spells(
        np.arange(n_bins + 1.0),
        followup.rows[kept],
        first.astype(np.float64),
        last + 1.0,
        event[kept],
        followup.weight[kept],
        first,
        last,
        dropped,
    )


def _subject_outcomes(followup: Followup, leave: Any) -> tuple[Bools, Bools, Floats]:
    """Say if each row's subject has the event, or any event, in the row's last bin.

    Also return when the subject's follow-up ends.
    """
    if followup.subject is None:
        return followup.event, followup.any_event, followup.stop
    order = subject_order(followup.subject, followup.start)
    subject, leave = followup.subject[order], leave[order]
    new_subject = np.r_[True, subject[1:] != subject[:-1]]
    group = np.cumsum(new_subject | np.r_[True, leave[1:] != leave[:-1]]) - 1
    flags, end = np.empty((2, len(leave)), dtype=bool), np.empty(len(leave))
    for flag, own in zip(flags, (followup.event, followup.any_event), strict=True):
        flag[order] = (np.bincount(group, weights=own[order]) > 0)[group]
    end[order] = followup.stop[order][np.r_[new_subject[1:], True]][np.cumsum(new_subject) - 1]
    return flags[0], flags[1], end


def life_table_spells(followup: Followup, edges: Floats) -> Spells:
    """Return spells for a discrete link that keep every event and all time at risk.

    An event is one whole trial, which stands for its subject's time in the bin up to the event.
    Other time is the share of a trial that it is of the bin: under a hazard that is constant
    within the bin, the chance of surviving it is then exact.
    """
    spells = rescaled(_continuous_spells(followup, edges), np.ones(len(edges) - 1))
    inside = np.zeros(followup.rows.max(initial=0) + 1, dtype=np.intp)
    inside[followup.rows] = np.arange(len(followup.rows))
    data = followup.take(inside[spells.rows])
    ends_in_event = data.any_event & (_place(data, edges).leave < len(edges) - 1)
    start = np.where(ends_in_event, np.minimum(spells.start, spells.last), spells.start)
    stop, last = np.where(ends_in_event, spells.last + 1.0, spells.stop), spells.last
    if data.subject is not None:
        replaced = _precedes_event(data, ends_in_event, last)
        stop, last = np.where(replaced, last, stop), last - replaced.astype(np.int16)
    kept = np.flatnonzero(spells.first <= last)
    columns: tuple[Any, ...] = (
        spells.rows,
        start,
        stop,
        spells.event,
        spells.weight,
        spells.first,
        last,
    )
    return Spells(spells.edges, *(column[kept] for column in columns))


def _precedes_event(data: Followup, event: Bools, last: Any) -> Bools:
    """Say which rows have no event, but end in a bin where their subject later has one."""
    assert data.subject is not None
    order = subject_order(data.subject, data.start)
    subject, event, last = data.subject[order], event[order], last[order]
    n_rows = len(subject)
    following = np.minimum.accumulate(np.where(event, np.arange(n_rows), n_rows - 1)[::-1])[::-1]
    out = np.empty(n_rows, dtype=bool)
    out[order] = ~event & event[following] & (subject == subject[following])
    out[order] &= last == last[following]
    return out
