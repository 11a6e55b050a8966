"""Bin edges, and the bins in which each row is at risk."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dynhaz.inputs.target import RELATIVE_TOLERANCE, first_few, subject_order
from dynhaz.inputs.validation import Followup, check_times
from dynhaz.support.arrays import Bools, Floats, Ints
from dynhaz.support.warning import warn

MAX_BINS = 10_000
_AUTO_BINS_RANGE = (4, 50)
# Automatic bins end here, since the last few events say little about each bin.
_AUTO_EVENT_SHARE = 0.98
_MAX_TICKS = 1_000_000


def check_bins(bins: Any) -> None:
    """Refuse a ``bins`` argument that is not "auto", a count, or a sequence."""
    is_count = isinstance(bins, numbers.Integral) and int(bins) > 0
    if np.ndim(bins) == 0 and bins != "auto" and not is_count:
        raise ValueError(f"`bins` must be 'auto', a positive count, or edges, but is {bins!r}.")


def count_bins(bins: Any) -> int:
    """Return the most bins that the ``bins`` argument can give, without making them."""
    if isinstance(bins, str):
        return _AUTO_BINS_RANGE[1]
    return int(bins) if isinstance(bins, numbers.Integral) else len(bins) - 1


class EventTimes:
    """What automatic bins ask of the event times."""

    def __init__(self, times: Floats, weights: Floats) -> None:
        order = np.argsort(times)
        self._times, self._cumulative = times[order], np.cumsum(weights[order])
        self.total = float(weights.sum())

    def reaching(self, weight: Any) -> Any:
        """Return the first time by which the events have this much weight."""
        return self._times[np.searchsorted(self._cumulative, weight)]

    def first_off(self, origin: float, tick: float, tolerance: float) -> float | None:
        """Return the first time off a grid of ticks, by more than a tolerance in ticks."""
        ticks = (self._times - origin) / tick
        off = np.abs(ticks - np.round(ticks)) > tolerance
        return float(self._times[off.argmax()]) if off.any() else None


def event_times(followup: Followup) -> EventTimes:
    return EventTimes(followup.stop[followup.event], followup.weight[followup.event])


def make_edges(bins: Any, followup: Followup) -> Floats:
    """Return the edges for ``bins``: "auto", a count, or the edges themselves."""
    return edges_between(bins, *followup.span(), lambda: event_times(followup))


def edges_between(bins: Any, origin: float, end: float, events: Callable[[], Any]) -> Floats:
    """Return `make_edges` from the range of follow-up, and something like `EventTimes`."""
    if not isinstance(bins, str | numbers.Integral):
        return check_edges(bins)
    if end <= origin:
        raise ValueError("All times are 0, so there is no follow-up to cut into bins.")
    return (
        _auto_edges(origin, end, events())
        if isinstance(bins, str)
        else np.linspace(origin, end, int(bins) + 1)
    )


def check_edges(bins: Any, name: str = "bins") -> Floats:
    """Return a copy of edges given by the user."""
    edges = check_times(bins, name).copy()
    if not 2 <= len(edges) <= MAX_BINS + 1:
        raise ValueError(
            f"`{name}` must hold 2 to {MAX_BINS + 1:,} edges, but holds {len(edges):,}."
        )
    if (np.diff(edges) <= 4 * RELATIVE_TOLERANCE * np.abs(edges).max()).any():
        raise ValueError(f"`{name}` must be increasing edges, but is {first_few(edges)}.")
    return edges


def _auto_edges(origin: float, end: float, events: EventTimes) -> Floats:
    """Return equal bins that follow the number of events, and end where those thin out.

    Only the events and the range of follow-up are used, so splitting rows changes nothing.
    """
    span = events.reaching((_AUTO_EVENT_SHARE - 1e-9) * events.total) - origin
    if span <= RELATIVE_TOLERANCE * max(abs(origin), abs(end)):
        span = end - origin
    n_bins = int(np.clip(round(1.5 * math.sqrt(events.total) + 1e-6), *_AUTO_BINS_RANGE))
    n_ticks = _count_ticks(events, origin, span)
    if n_ticks is None:
        if origin % 1 or span < n_bins or events.first_off(0.0, 1.0, 0.0) is not None:
            return np.linspace(origin, origin + span, n_bins + 1)
        n_ticks = int(span)
    ticks_per_bin = -(-n_ticks // n_bins)
    n_bins = -(-n_ticks // ticks_per_bin)
    edges = origin + np.arange(n_bins + 1) * ticks_per_bin * span / n_ticks
    # A last bin that nobody outlasts would, for a discrete link, hold events alone.
    overshoots = edges[-1] > end + RELATIVE_TOLERANCE * max(abs(origin), abs(end))
    return edges[:-1] if overshoots and n_bins > 1 else edges


def _count_ticks(events: EventTimes, origin: float, span: float) -> int | None:
    """Return the fewest ticks in ``span`` on which all events lie, if that is not huge.

    This finds the days, months or cycles that times were recorded in, whatever their unit.
    """
    n_ticks = 1
    while (off := events.first_off(origin, span / n_ticks, 1e-11 * n_ticks)) is not None:
        tick = Fraction((off - origin) / span * n_ticks).limit_denominator(_MAX_TICKS // n_ticks)
        if tick.denominator == 1:
            return None
        n_ticks *= tick.denominator
    return n_ticks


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

    def counts(self) -> tuple[Ints, Ints]:
        """Return the numbers of rows at risk and of events in each bin, unweighted."""
        n_bins = len(self.edges) - 1
        entered = np.cumsum(np.bincount(self.first, minlength=n_bins))
        ending = np.bincount(self.last, minlength=n_bins)
        n_events = np.bincount(self.last[self.event], minlength=n_bins)
        return entered - np.cumsum(ending) + ending, n_events


def make_spells(followup: Followup, edges: Floats, *, discrete: bool) -> Spells:
    """Find the bins of each row."""
    tolerance = max(followup.tolerance, RELATIVE_TOLERANCE * float(np.abs(edges).max()))
    # A row is in the bins from `entry` to `leave`, before either is cut to the range.
    entry = (np.searchsorted(edges, followup.start + tolerance, side="right") - 1).astype(np.int16)
    leave = (np.searchsorted(edges, followup.stop - tolerance, side="left") - 1).astype(np.int16)
    if abs(edges[0]) <= tolerance and not followup.has_start:
        leave[leave < 0] = 0  # a time of 0 belongs to the first bin
    entry = np.minimum(entry, leave)
    find = _discrete_spells if discrete else _continuous_spells
    return find(followup, edges, entry, leave, tolerance)


def _continuous_spells(
    followup: Followup, edges: Floats, entry: Any, leave: Any, tolerance: float
) -> Spells:
    n_bins = len(edges) - 1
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


def _discrete_spells(
    followup: Followup, edges: Floats, entry: Any, leave: Any, tolerance: float
) -> Spells:
    n_bins = len(edges) - 1
    # A row stands for its subject in the bins at whose lower edge it is at risk.
    first = np.where(entry < 0, 0, entry + (followup.start > edges[entry] + tolerance))
    last = np.minimum(leave, n_bins - 1)
    event, end = _subject_outcomes(followup, leave)
    event = event & (leave < n_bins)
    last = last - (~event & (end < edges[last + 1] - tolerance))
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
    )


def _subject_outcomes(followup: Followup, leave: Any) -> tuple[Bools, Floats]:
    """Say if each row's subject has an event in the row's last bin, and when follow-up ends."""
    if followup.subject is None:
        return followup.event, followup.stop
    order = subject_order(followup.subject, followup.start)
    subject, leave = followup.subject[order], leave[order]
    new_subject = np.r_[True, subject[1:] != subject[:-1]]
    group = np.cumsum(new_subject | np.r_[True, leave[1:] != leave[:-1]]) - 1
    event, end = np.empty(len(leave), dtype=bool), np.empty(len(leave))
    event[order] = (np.bincount(group, weights=followup.event[order]) > 0)[group]
    end[order] = followup.stop[order][np.r_[new_subject[1:], True]][np.cumsum(new_subject) - 1]
    return event, end


def warn_if_subjects_are_unknown(has_start: bool, has_subject: bool) -> None:
    """Warn that a discrete link cannot join a subject's rows without their labels."""
    if has_start and not has_subject:
        warn(
            "y has start times but no subjects, so with a discrete link each row counts as one "
            "subject. Pass `subject` to make_target, or use link='exponential'."
        )


def check_bin_count(bins: Any, limit: int, n_rows: int) -> None:
    """Refuse too many bins, for a method that works on every row in every bin."""
    if (n_bins := count_bins(bins)) > limit:
        raise ValueError(
            f"{n_bins:,} bins for {n_rows:,} rows would need "
            f"{8 * n_bins * (n_rows + n_bins) / 2**30:.3g} "
            f"GiB, and the limit is {limit:,} bins."
        )


def check_rate(spells: Spells, *, discrete: bool) -> float:
    """Return the events per unit of exposure, refusing spells that cannot give a finite one."""
    return crude_rate(
        np.dot(spells.weight, spells.event),
        np.dot(spells.weight, spells.stop - spells.start),
        discrete=discrete,
    )


def crude_rate(events: float, exposure: float, *, discrete: bool) -> float:
    """Return events over exposure, if both allow a finite linear predictor."""
    if not events:
        raise ValueError(
            "No event falls in the bins"
            + " for a subject who was at risk when its bin began" * discrete
            + ". Give `bins` that cover the event times, in the unit of y."
        )
    if discrete and events >= exposure:
        raise ValueError(
            "Every sample at risk has its event in its first bin, so nobody survives one. "
            "Use narrower bins, or link='exponential'."
        )
    return float(events / exposure)
