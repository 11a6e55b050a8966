"""The periods of a forecast, and when each row is at risk in them."""

from typing import Any, NamedTuple

import numpy as np

from dynhaz.exceptions import DataWarning
from dynhaz.inputs.prediction_times import times_of_rows
from dynhaz.inputs.target import RELATIVE_TOLERANCE, rows_where
from dynhaz.inputs.validation import check_times
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.params import check_choice
from dynhaz.support.warning import warn

_MOST_PERIODS = 2000


class Schedule(NamedTuple):
    """``given`` and ``until`` are on the model's clock: one time for all rows, or one for each."""

    edges: Floats
    ahead: bool
    """Whether the edges count from each row's ``given``."""
    given: Floats
    until: Floats

    def take(self, rows: Ints) -> "Schedule":
        given, until = (v if len(v) == 1 else v[rows] for v in (self.given, self.until))
        return self._replace(given=given, until=until)

    def on_clock(self, edges: Floats) -> Floats:
        """Return edges on the model's clock, cut to the time at risk: (1 or n_rows, n_edges)."""
        given = self.given[:, None]
        return np.clip(edges + self.ahead * given, given, self.until[:, None])

    def lengths(self) -> Floats:
        """Return how long the rows are at risk: one time for all, or one for each."""
        return self.on_clock(self.edges[-1:])[:, 0] - self.given

    def end(self) -> float:
        """Return the last time on the model's clock that is needed."""
        return float(self.on_clock(self.edges[-1:]).max())


def check_schedule(given: Any, times: Any, until: Any, ahead: Any, n_rows: int) -> Schedule:
    check_choice("ahead", ahead, (None, True, False))
    if given is None or times is None:
        raise ValueError("A forecast needs `given`, the time now, and `times`, the periods' ends.")
    is_ahead = bool(np.ndim(given) if ahead is None else ahead)
    given, times = times_of_rows(given, "given", n_rows), check_times(times)
    start = 0.0 if is_ahead else float(given.min())
    edges = _check_edges(start, times, is_ahead=is_ahead)
    if ahead is None and is_ahead and 0 < np.median(given) <= times[0]:
        warn(
            f"`given` has a time for each row, so `times` count from it: the first period ends "
            f"{edges[1]:g} after each row's `given`. If `times` are on the model's own clock, pass "
            "ahead=False. If not, ahead=True silences this.",
            DataWarning,
        )
    return Schedule(edges, is_ahead, given, _check_until(until, given, n_rows))


def _check_edges(start: float, times: Floats, *, is_ahead: bool) -> Floats:
    if (np.diff(times) <= 0).any():
        raise ValueError("`times` are the ends of the periods, and must increase.")
    if len(times) > 1 and abs(times[0] - start) <= RELATIVE_TOLERANCE * abs(start):
        times = times[1:]
    if not 0 < len(times) <= _MOST_PERIODS:
        raise ValueError(
            f"`times` must end 1 to {_MOST_PERIODS:,} periods, but has {len(times):,}."
        )
    if times[0] <= start and is_ahead:
        raise ValueError(f"`times` count from `given`, so must be positive, but has {times[0]:g}.")
    if times[0] <= start:
        raise ValueError(
            f"`times` must be later than `given`, {start:g}, but has {times[0]:g}. To count them "
            "from `given`, pass ahead=True."
        )
    return np.r_[start, times]


def _check_until(until: Any, given: Floats, n_rows: int) -> Floats:
    if until is None:
        return np.array([np.inf])
    values = np.atleast_1d(until)
    if values.dtype.kind == "f":
        if (missing := np.isnan(values)).any():
            raise ValueError(
                f"`until` is missing in {rows_where(missing)}. Use np.inf for a row that stays."
            )
        values = np.minimum(values.astype(np.float64), np.finfo(np.float64).max)
    values = times_of_rows(values, "until", n_rows)
    if (early := values < given).any():
        raise ValueError(
            f"`until` is before `given` in {rows_where(early)}. It is the time of leaving on the "
            "model's clock, and not the time that is left. Leave out rows that have gone."
        )
    return values
