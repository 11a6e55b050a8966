"""Which groups enter late or end early, and the time that all of them share.

First entries and last times always differ a little. A group counts only if chance does not explain
its gap, and if the gap is large enough to matter.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gammainccinv, gammaln

from dynhaz.inputs.validation import Followup, merge_ties
from dynhaz.support.arrays import Bools, Floats, Ints

FALSE_ALARMS = 5e-4
"""The chance at which a group's gap counts as real, shared among all groups."""
# A gap this wide, in hazard or as a share of time, needs so many times less evidence.
_WIDE_ENTRY, _WIDE_END, _LENIENCE = 0.25, 2 / 3, 10.0
# From so many rows, a quick look at the last times decides whether to sort them.
_MANY_ROWS, _WORTH_A_LOOK = 100_000, 0.1
# So few early entrants, followed by a wait of so much hazard, do not open a group's follow-up.
_MOST_STRAYS, _SHARE_OF_STRAYS, _LONG_WAIT = 5, 0.1, 0.1
# Missed hazard matters from this many standard errors, and a missed end from this share of time.
_ERRORS_MISSED, _TIME_MISSED = 0.25, 0.02
# Once small groups are known to differ, a surprise of this size picks out those that do.
_AMONG_MANY = 2.0


class Overlap(NamedTuple):
    """Each group's follow-up, where it falls short of the others'."""

    entry: Floats
    """When a late group enters; minus infinity for the others."""
    earliest: Floats
    """The earliest start from which a group misses too little hazard to matter."""
    last: Floats
    is_short: Bools

    @classmethod
    def complete(cls, last: Floats) -> "Overlap":
        """Return that of groups of which none is late or short."""
        never = np.full(len(last), -np.inf)
        return cls(never, never.copy(), last, np.zeros(len(last), dtype=bool))

    def take(self, groups: Ints) -> "Overlap":
        return Overlap(
            self.entry[groups], self.earliest[groups], self.last[groups], self.is_short[groups]
        )

    @property
    def start(self) -> float:
        """The entry of the last late group, or minus infinity."""
        return float(self.entry.max(initial=-np.inf))

    @property
    def end(self) -> float:
        """The last time of the first short group, or infinity."""
        return float(self.last[self.is_short].min(initial=np.inf))

    @property
    def is_shared(self) -> bool:
        """Whether every group is still followed when the last one enters."""
        return bool((self.last > self.start).all())

    def late_at(self, since: Floats | float | None) -> Bools:
        """Say which groups miss hazard after a time, by default the first entry of all."""
        return self.earliest > (-np.inf if since is None else since)


def find_overlap(
    data: Followup, group: Ints, *, are_counts: bool = True, chance: float = FALSE_ALARMS
) -> Overlap:
    """Compare the follow-up of groups, which are numbered from 0 with a number for each row."""
    last = np.full(int(group.max()) + 1, -np.inf)
    np.maximum.at(last, group, data.stop)
    first, end = data.span()
    found = Overlap.complete(last)
    if len(last) == 1 or end == first:
        return found
    is_early, missed = data.start <= first + data.tolerance, (end - last) / (end - first)
    may_be_late = not is_early.all() and bool(
        (np.bincount(group, is_early, len(last)) <= _MOST_STRAYS).any()
    )
    may_be_short = missed > _TIME_MISSED
    if len(group) >= _MANY_ROWS and may_be_short.any():
        may_be_short &= _last_times_differ(data.stop, group, last)
    if not (may_be_late or may_be_short.any()):
        return found
    rows = _Rows(data, group, are_counts=are_counts)
    if may_be_late:
        entry, earliest = rows.late_entries(chance)
        found = found._replace(entry=entry, earliest=earliest)
    if may_be_short.any():
        is_rare = _too_rare(rows.surprise_of_ends(), chance, missed > _WIDE_END)
        found = found._replace(is_short=may_be_short & is_rare)
    return found


def may_differ(data: Followup) -> Callable[[Ints], bool]:
    """Return a quick look at any grouping of the rows, for whether `find_overlap` is worth it."""
    first, end = data.span()
    may_be_late = data.start.max() > first + data.tolerance
    order = np.argsort(data.start, kind="stable") if may_be_late else np.empty(0, dtype=np.intp)
    starts, stops = data.start[order], np.sort(data.stop)

    def look(group: Ints) -> bool:
        sizes, last = np.bincount(group), np.full(group.max() + 1, -np.inf)
        np.maximum.at(last, group, data.stop)
        outlasting = len(stops) - np.searchsorted(stops, last, side="right")
        gaps = [outlasting * (end - last > _TIME_MISSED * (end - first))]
        if may_be_late:
            rank = np.full(len(sizes), len(order))
            np.minimum.at(rank, group[order], np.arange(len(order)))
            gaps.append(np.searchsorted(starts, starts[rank]))
            # A few early entrants would hide a late group, so look at the first tenth too.
            few = np.searchsorted(starts, starts[len(order) // 10], side="right")
            early = np.bincount(group[order[:few]], minlength=len(sizes))
            if ((early <= _MOST_STRAYS) & (2 * early + 1 < sizes * few / len(order))).any():
                return True
        surprise = _surprise(sizes * 1.0, np.array(gaps) * 1.0, np.array(float(len(stops))))
        is_wide = np.zeros(len(sizes), dtype=bool)
        return any(_too_rare(each, _WORTH_A_LOOK, is_wide).any() for each in surprise)

    return look


def _last_times_differ(stop: Floats, group: Ints, last: Floats) -> bool:
    """Say if so many rows outlast some groups that their censoring is worth comparing."""
    later = np.sort(stop[stop > last.min()])
    outlasting = len(later) - np.searchsorted(later, last, side="right")
    surprise = _surprise(np.bincount(group) * 1.0, outlasting * 1.0, np.array(float(len(stop))))
    return bool(_too_rare(surprise, _WORTH_A_LOOK, np.zeros(len(last), dtype=bool)).any())


class _Rows:
    """Rows on one grid of times, with the hazard of all groups together."""

    def __init__(self, data: Followup, group: Ints, *, are_counts: bool) -> None:
        data, n_rows = merge_ties(data), len(group)
        self.times, places = np.unique(np.r_[data.start, data.stop], return_inverse=True)
        self.start, self.stop = places[:n_rows], places[n_rows:]
        self.group, self.n_groups, self.event = group, int(group.max()) + 1, data.any_event
        # Chance depends on how many were seen, of which sampling weights say nothing.
        is_whole = are_counts and (data.weight % 1 == 0).all()
        self.count = np.asarray(data.weight) if is_whole else np.ones(n_rows)
        opens, closes = _first_and_last_rows(data, group)
        self.entering, self.leaving = self.count * opens, self.count * closes
        self.censored = self.leaving * ~self.event
        size = len(self.times)
        self.hazard = _cumulative_hazard(self.start, self.stop, self.event, self.count, size)
        self.entries = np.bincount(self.start, self.entering, size)
        self.exits = np.bincount(self.stop, self.leaving, size)
        if data.subject is None:
            # A row that starts where another is censored may be the same subject's.
            continued = np.minimum(self.entries, np.bincount(self.stop, self.censored, size))
            self.entries, self.exits = self.entries - continued, self.exits - continued

    def _by_group(self, values: Floats) -> Floats:
        return np.bincount(self.group, values, self.n_groups)

    def late_entries(self, chance: float) -> tuple[Floats, Floats]:
        """Return the first two fields of `Overlap`."""
        codes, of_row = np.unique(self.group * len(self.times) + self.start, return_inverse=True)
        entering = np.bincount(of_row, self.entering)
        group, at = np.divmod(codes[entering > 0], len(self.times))
        entering, sizes = entering[entering > 0], self._by_group(self.entering)
        size, is_first = sizes[group], np.diff(group, prepend=-1) > 0
        strays = np.cumsum(entering) - entering - (np.cumsum(sizes) - sizes)[group]
        kept = is_first | (
            (strays <= np.minimum(_MOST_STRAYS, _SHARE_OF_STRAYS * size))
            & (np.diff(self.hazard[at], prepend=0.0) > _LONG_WAIT)
        )
        group, at, size, strays, is_first = (v[kept] for v in (group, at, size, strays, is_first))
        # If labels were dealt at random, how rarely would so many enter before all but the strays?
        others = np.maximum((np.cumsum(self.entries) - self.entries)[at] - strays, 0.0)
        surprise = _surprise(size - strays, others, sizes.sum() - strays)
        surprise -= _log_choose(size, strays)
        is_late = surprise > np.log(self.n_groups / chance)
        is_late[is_first] = _too_rare(
            surprise[is_first], chance, self.hazard[at[is_first]] > _WIDE_ENTRY
        )
        n_events = max(self.count @ self.event, 1.0)
        negligible = min(self.hazard[-1], 1.0) * _ERRORS_MISSED / np.sqrt(n_events)
        is_late &= self.hazard[at] > negligible
        entry, earliest = np.full((2, self.n_groups), -np.inf)
        group, at = group[is_late], at[is_late]
        np.maximum.at(entry, group, self.times[at])
        since = np.searchsorted(self.hazard, self.hazard[at] - negligible)
        np.maximum.at(earliest, group, self.times[since])
        return entry, earliest

    def surprise_of_ends(self) -> Floats:
        """Return how unlikely each group's last time is, if all groups are censored alike.

        Of all who would be free of events then, some are still followed, and none is in the group.
        So a group that ends early because its members have had their events is no surprise.
        """
        size, last = len(self.times), np.zeros(self.n_groups, dtype=np.intp)
        np.maximum.at(last, self.group, self.stop)
        codes = np.tile(self.group * size, 2) + np.r_[self.start, self.stop]
        codes, places = np.unique(codes, return_inverse=True)
        start, stop = np.split(places, 2)
        own = _cumulative_hazard(start, stop, self.event, self.count, len(codes))
        at_end = own[np.searchsorted(codes, np.arange(self.n_groups) * size + last)]
        alive = self._by_group(self.censored * np.exp(own[stop] - at_end[self.group]))
        with np.errstate(divide="ignore"):
            logs = np.log(np.bincount(self.stop, self.censored, size)) + self.hazard
        lost = np.exp(np.logaddexp.accumulate(logs) - self.hazard)[last]
        since = self.hazard[self.stop] - self.hazard[last][self.group]
        lost = np.maximum(lost - self._by_group(self.censored * np.exp(since)), 0.0)
        followed = self.exits.sum() - np.cumsum(self.exits)[last]
        return _surprise(alive, followed, alive + followed + lost)


def _first_and_last_rows(data: Followup, group: Ints) -> tuple[Bools, Bools]:
    """Say which rows open a subject's time in a group, and which close it."""
    opens, closes = np.ones((2, len(group)), dtype=bool)
    if data.subject is not None:
        subject = np.unique(data.subject, return_inverse=True)[1] * (group.max() + 1) + group
        order = np.lexsort((data.start, subject))
        opens[order[1:]] = closes[order[:-1]] = np.diff(subject[order]) != 0
    return opens, closes


def _cumulative_hazard(start: Ints, stop: Ints, event: Bools, count: Floats, size: int) -> Floats:
    """Return Nelson and Aalen's sum at each place on a grid, with tied events taken in turn."""
    change = np.bincount(start, count, size) - np.bincount(stop, count, size)
    at_risk, events = np.cumsum(change) - change, np.bincount(stop, count * event, size)
    steps, at = np.zeros(size), np.flatnonzero(events)
    steps[at] = digamma(at_risk[at] + 1) - digamma(at_risk[at] - events[at] + 1)
    return np.cumsum(steps)


def _log_choose(n: Floats, k: Floats) -> Floats:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def _surprise(members: Floats, drawn: Floats, total: Floats) -> Floats:
    """Return minus the log of the chance that a draw from the total has none of some members."""
    return _log_choose(total, drawn) - _log_choose(np.maximum(total - members, drawn), drawn)


def _too_rare(surprise: Floats, chance: float, is_wide: Bools) -> Bools:
    """Say which groups chance does not explain, alone or as many small ones together."""
    # By chance, each is at most exponential. Those that stand out alone do not speak for the rest.
    alone = np.log(len(surprise) / chance)
    together = surprise[surprise <= alone].sum() > gammainccinv((surprise <= alone).sum(), chance)
    return surprise > (_AMONG_MANY if together else alone - np.log(_LENIENCE) * is_wide)
