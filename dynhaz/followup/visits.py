"""Rows as visits: their order within subjects, and the time from each to the next event."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynhaz.inputs.labels import native_column, number_labels
from dynhaz.inputs.tables import numbers_in
from dynhaz.inputs.target import rows_where, time_tolerance, with_fields
from dynhaz.inputs.validation import split_target
from dynhaz.support.arrays import Bools, Floats, Ints


class Visits(NamedTuple):
    """The rows of X, sorted by subject and then by time."""

    order: Ints
    """Their positions in X."""
    subject: Ints
    """Numbered from 0."""
    time: Floats

    @classmethod
    def of(cls, X: Any, names: list[str], subject: int, time: int) -> "Visits":
        """Read two columns of X, by their positions."""
        codes = number_labels(native_column(X, subject), names[subject])[1]
        times = numbers_in(X, [time], names)[:, 0].astype(np.float64)
        order = np.lexsort((times, codes))
        visits = cls(order, codes[order], times[order])
        if (twice := ~visits.is_first & (np.diff(visits.time, prepend=0.0) == 0)).any():
            raise ValueError(
                f"A subject has two rows at the same {names[time]!r}, in "
                f"{rows_where(visits.unsorted(twice))}. Merge them into one visit."
            )
        return visits

    @property
    def is_first(self) -> Bools:
        return np.diff(self.subject, prepend=-1) > 0

    @property
    def is_last(self) -> Bools:
        return np.append(self.is_first[1:], True)

    @property
    def elapsed(self) -> Floats:
        """The time since the subject's first visit."""
        return self.time - self.time[self.is_first][self.subject]

    def unsorted(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return one value for each visit in the order of X."""
        out = np.empty_like(values)
        out[self.order] = values
        return out

    def latest(self, is_known: Bools) -> Ints:
        """Return for each visit the subject's latest one that is known, or else its first."""
        return np.maximum.accumulate(np.arange(len(is_known)) * (is_known | self.is_first))


def time_left(visits: Visits, y: Any, horizon: float, margin: float = 0.0) -> Any:
    """Return the target of the time from each row's start to the next event, cut at a horizon.

    A gap in a subject's follow-up censors it, since an event there would not have been seen.
    Those who outlast the horizon are censored up to ``margin`` after it.
    """
    start, stop, event = _in_order(visits, y)
    tolerance, n_rows = time_tolerance(start, stop), len(stop)
    wait = np.where(visits.is_last, np.inf, np.roll(start, -1) - stop)
    if (overlaps := wait < -tolerance).any():
        raise ValueError(
            f"A row of y runs past the subject's next visit, in "
            f"{rows_where(visits.unsorted(overlaps))}. Each row must stop at the next visit, as "
            "those of make_start_stop do."
        )
    ends = np.where(event | (wait > tolerance), np.arange(n_rows), n_rows)
    end = np.minimum.accumulate(ends[::-1])[::-1]
    left = stop[end] - start
    event = visits.unsorted(event[end] & (left <= horizon + tolerance))
    fields = {"event": event, "stop": visits.unsorted(np.clip(left, 0.0, horizon + margin))}
    y = np.asarray(y)
    if "cause" in (y.dtype.names or ()):
        fields["cause"] = y["cause"][visits.unsorted(visits.order[end])]
    return with_fields(np.empty(n_rows, [("event", "?"), ("stop", "f8")]), **fields)


def _in_order(visits: Visits, y: Any) -> tuple[Floats, Floats, Bools]:
    """Return the starts, stops and events, if y agrees with the columns of X."""
    start, stop, event, subject = split_target(y)
    if len(stop) != len(visits.order):
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {len(visits.order)} and {len(stop)}."
        )
    start = np.zeros(len(stop)) if start is None else start
    # X may hold its times in single precision.
    slack = time_tolerance(start, stop) + 1e-7 * np.abs(start)
    if (differ := np.abs(visits.unsorted(visits.time) - start) > slack).any():
        raise ValueError(
            f"The column `time` differs from the start of y in {rows_where(differ)}. Both are "
            "when the readings were taken. Build y with make_target(stop, event, start, subject)."
        )
    if subject is not None:
        labels = subject[visits.order]
        if (differ := ~visits.is_first & (labels != np.roll(labels, 1))).any():
            raise ValueError(
                "The column `subject` joins rows that belong to different subjects of y, as in "
                f"{rows_where(visits.unsorted(differ))}. Give both the same labels."
            )
    return start[visits.order], stop[visits.order], event[visits.order]
