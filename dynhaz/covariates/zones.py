"""Instants as the clocks of a time zone show them, in whole microseconds since 1970."""

import datetime
from bisect import bisect_left
from itertools import pairwise

import numpy as np

from dynhaz.support.arrays import Ints

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_MICROSECOND = datetime.timedelta(microseconds=1)
_FIRST_DAY, _LAST_DAY = -719_160, 2_932_894  # just inside Python's years 1 to 9999


def is_fixed(zone: datetime.tzinfo) -> bool:
    """Return whether a zone is only an offset, as UTC is, and so knows no changes of clocks."""
    return zone.utcoffset(None) is not None


def utc_offset(zone: datetime.tzinfo, instant: int) -> int:
    offset = (_EPOCH + instant * _MICROSECOND).astimezone(zone).utcoffset()
    return (offset or datetime.timedelta()) // _MICROSECOND


def local_time(zone: datetime.tzinfo, instants: Ints) -> Ints:
    """Return what local clocks show, except that it never goes back."""
    if not len(instants):
        return instants
    since, offsets = _offsets(zone, instants)
    period = np.maximum(np.searchsorted(since, instants, side="right") - 1, 0)
    local = instants + offsets[period]
    for change, before, after in zip(since[1:], offsets[:-1], offsets[1:], strict=True):
        shown, jump = change + before, after - before
        if jump < 0:
            # The repeated hour shares the minute before it, so that events keep their order.
            rows = np.flatnonzero((instants > change - MINUTE) & (instants < change - jump))
            share = (instants[rows] - change + MINUTE) / (MINUTE - jump)
            local[rows] = shown - MINUTE + np.rint(share * MINUTE).astype(np.int64)
        elif shown % DAY == 0 and jump < DAY:
            # Where clocks skip midnight, the first moment of the day stands for it.
            local[instants == change] = shown
    return local


def _offsets(zone: datetime.tzinfo, instants: Ints) -> tuple[Ints, Ints]:
    """Return the offsets that hold around these instants, and when each starts to."""
    near = np.unique(instants // DAY)[:, None] + np.arange(-1, 3)
    days = (np.unique(np.clip(near, _FIRST_DAY, _LAST_DAY)) * DAY).tolist()
    since, offsets = [days[0]], [utc_offset(zone, days[0])]
    for before, after in pairwise(days):
        if (offset := utc_offset(zone, after)) != offsets[-1]:
            since.append(_change(zone, before, after))
            offsets.append(offset)
    return np.array(since), np.array(offsets)


def _change(zone: datetime.tzinfo, before: int, after: int) -> int:
    """Find by bisection when the later offset starts, as Python does not list a zone's changes."""
    seconds, offset = range(before, after + 1, SECOND), utc_offset(zone, after)
    return seconds[bisect_left(seconds, True, key=lambda t: utc_offset(zone, t) == offset)]
