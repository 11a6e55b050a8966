"""Read and check a table of subjects, and the tables of their dated records."""

from typing import Any, NamedTuple

import numpy as np

from dynhaz.covariates.clock import Clock, Times, read_time, read_times
from dynhaz.covariates.frames import Frame, as_frame
from dynhaz.covariates.series import Series, is_present
from dynhaz.inputs.labels import Labels, find_labels
from dynhaz.inputs.target import as_labels, first_few, rows_where
from dynhaz.support.arrays import Bools, Floats, Ints


class Records(NamedTuple):
    """A table of measurements or events, with the subject's row and the time of each, or NaN."""

    frame: Frame
    owner: Ints
    time: Floats
    name: str


class Subjects:
    """A table with a row for each subject, followed in (start, stop]."""

    def __init__(
        self,
        table: Any,
        subject: str,
        start: str | None,
        stop: str,
        origin: Any,
        unit: str | None,
        open_until: Any,
    ) -> None:
        self.frame, self.subject = as_frame(table, "subjects"), subject
        self.labels = _labels(self.frame, subject, "subjects")
        if not len(self.labels):
            raise ValueError("`subjects` has no rows. Give a row for each subject.")
        distinct, counts = np.unique(self.labels, return_counts=True)
        if (counts > 1).any():
            raise ValueError(
                f"`subjects` has several rows for subject {first_few(distinct[counts > 1])}. Keep "
                "one, and give what changes as `measurements` or `events`."
            )
        ends = read_times(self.column(stop), f"Column {stop!r} of `subjects`")
        self.is_open = ~ends.known
        if open_until is None:
            self.refuse(
                self.is_open,
                f"Column {stop!r} of `subjects` is missing",
                "If they are still followed, say until when with `open_until`.",
            )
        closing = ends if open_until is None else self._times(open_until, "open_until")
        self.refuse(
            self.is_open & ~closing.known, f"{closing.name} is missing", "Fill it in for them."
        )
        zero = None if origin is None else self._known(self._times(origin, "origin"))
        entries = None
        if start is not None:
            entries = self._known(read_times(self.column(start), f"Column {start!r} of `subjects`"))
        closing = closing._replace(known=self.is_open)
        first = ends if ends.kind else closing
        if closing.kind == ends.kind:
            first = ends._replace(values=np.where(self.is_open, closing.values, ends.values))
        # A subject's own dates say more about their zone than one date for all does.
        has_own_origin = isinstance(origin, str) and origin in self.frame.columns
        sources = [zero if has_own_origin else None, first, entries, zero]
        self.clock = clock = Clock(first, zero, unit, [s for s in sources if s is not None])
        self.stop = np.where(self.is_open, clock.since_origin(closing), clock.since_origin(ends))
        self.start = np.zeros(len(self.stop)) if entries is None else clock.since_origin(entries)

    def column(self, name: str) -> Series:
        return _column(self.frame, name, "subjects")

    def _times(self, value: Any, argument: str) -> Times:
        if isinstance(value, str) and value in self.frame.columns:
            return read_times(self.column(value), f"Column {value!r} of `subjects`")
        return read_time(value, f"`{argument}`", len(self.labels))

    def _known(self, times: Times) -> Times:
        self.refuse(~times.known, f"{times.name} is missing", "Fill it in, or remove them.")
        return times

    def named(self, rows: Ints | Bools) -> str:
        return f"subject {first_few(np.unique(self.labels[rows]))}"

    def refuse(self, rows: Ints | Bools, problem: str, remedy: str) -> None:
        """Raise an error that names the subjects in these rows, if there are any."""
        if len(self.labels[rows]):
            raise ValueError(f"{problem} for {self.named(rows)}. {remedy}")

    def records(self, table: Any, time: str, name: str) -> Records:
        frame = as_frame(table, name)
        if frame.implementation != self.frame.implementation:
            raise ValueError(
                f"`{name}` is a {frame.implementation} table, but `subjects` is a "
                f"{self.frame.implementation} table. Convert one of them."
            )
        labels = _labels(frame, self.subject, name)
        owner = find_labels(self.labels, labels)
        if (owner < 0).any():
            raise ValueError(
                f"`{name}` has rows for subject {first_few(np.unique(labels[owner < 0]))}, not in "
                "`subjects`. Correct the labels, add those subjects, or remove those rows."
            )
        times = read_times(_column(frame, time, name), f"Column {time!r} of `{name}`")
        return Records(frame, owner, self.clock.since_origin(times, owner), name)

    def require_times(self, records: Records, time: str, rows: Bools | bool = True) -> None:
        self.refuse(
            records.owner[np.isnan(records.time) & rows],
            f"Column {time!r} of `{records.name}` is missing",
            "Fill in or remove those rows.",
        )


def _column(frame: Frame, column: str, name: str) -> Series:
    if column not in frame.columns:
        raise ValueError(
            f"`{name}` has no column {column!r}. Name or rename one of "
            f"{first_few(frame.columns, 20)}."
        )
    return frame.get_column(column)


def _labels(frame: Frame, subject: str, name: str) -> Labels:
    column = _column(frame, subject, name)
    if not (known := is_present(column)).all():
        raise ValueError(
            f"Column {subject!r} of `{name}` is missing in {rows_where(~known)}. "
            "Fill in or remove those rows."
        )
    return as_labels(column.to_native(), subject)
