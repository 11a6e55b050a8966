"""A table of covariates by key and interval, and how rows of follow-up find theirs."""

from typing import Any, NamedTuple

import numpy as np

from dynhaz.covariates.frames import as_columns
from dynhaz.inputs.labels import Labels, find_labels
from dynhaz.inputs.target import (
    as_labels,
    as_numbers,
    as_times,
    first_few,
    rows_where,
    time_tolerance,
)
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.params import Configurable


class CovariateTable(Configurable):
    """Covariates by key and interval (start, stop].

    Parameters
    ----------
    table : DataFrame or dict of columns
        All columns but the next three are covariates. A key's intervals must not overlap, and
        must cover the follow-up of its rows.
    key : str
    start, stop : str, default="start" and "stop"
    on : str or int, optional
        The column of X that holds the key. The default is ``key``.
    """

    def __init__(
        self,
        table: Any,
        key: str,
        start: str = "start",
        stop: str = "stop",
        on: str | int | None = None,
    ) -> None:
        self.table, self.key, self.start, self.stop, self.on = table, key, start, stop, on

    def __repr__(self) -> str:
        return f"CovariateTable(..., key={self.key!r})"

    def _key_in_X(self) -> str | int:
        return self.key if self.on is None else self.on

    def _parse(self) -> "Intervals":
        columns = as_columns(self.table, "table")
        if missing := [name for name in (self.key, self.start, self.stop) if name not in columns]:
            raise ValueError(f"The table of covariates has no column {first_few(missing)}.")
        keys, codes = np.unique(as_labels(columns.pop(self.key), self.key), return_inverse=True)
        start, stop = (as_times(columns.pop(name), name) for name in (self.start, self.stop))
        values = [as_numbers(column, str(name)) for name, column in columns.items()]
        if not values or {len(column) for column in (start, stop, *values)} != {len(codes)}:
            raise ValueError("The table needs at least one covariate, and columns of one length.")
        tolerance = time_tolerance(start, stop)
        if (bad := stop <= start + tolerance).any():
            raise ValueError(f"The table of covariates has stop <= start in {rows_where(bad)}.")
        order = np.lexsort((start, codes))
        codes, start, stop = codes[order], start[order], stop[order]
        if (bad := (codes[1:] == codes[:-1]) & (start[1:] < stop[:-1] - tolerance)).any():
            raise ValueError(
                f"The intervals of key {first_few(keys[np.unique(codes[1:][bad])])} overlap."
            )
        return Intervals(
            keys, codes, start, stop, np.column_stack(values)[order], [str(n) for n in columns]
        )


class Intervals(NamedTuple):
    """A checked table, in order of key and time."""

    keys: Labels
    codes: Ints
    start: Floats
    stop: Floats
    values: Floats
    names: list[str]

    def find_keys(self, labels: Labels) -> Ints:
        codes = find_labels(self.keys, labels)
        if (codes < 0).any():
            raise ValueError(
                f"The table of covariates has no key {first_few(np.unique(labels[codes < 0]))}."
            )
        return codes

    def at(self, codes: Ints, times: Floats) -> Ints:
        """Return each key's last interval that starts before its time, or else its first."""
        starts, rank = np.unique(self.start, return_inverse=True)
        size = len(starts) + 1
        found = (
            np.searchsorted(self.codes * size + rank, codes * size + np.searchsorted(starts, times))
            - 1
        )
        return np.maximum(found, np.searchsorted(self.codes, codes))

    def spanned(
        self, codes: Ints, start: Floats, stop: Floats, tolerance: float
    ) -> tuple[Ints, Ints]:
        """Return the first and last interval of each row, which they must cover."""
        low = self.at(codes, start + tolerance)
        high = np.maximum(self.at(codes, stop - tolerance), low)
        gaps = np.cumsum(np.append(False, self.start[1:] > self.stop[:-1] + tolerance))
        bad = (start < self.start[low] - tolerance) | (stop > self.stop[high] + tolerance)
        if (bad := bad | (gaps[low] != gaps[high])).any():
            k = bad.argmax()
            raise ValueError(
                f"The table of covariates does not cover the follow-up of key "
                f"{first_few(self.keys[np.unique(codes[bad])])}, such as ({start[k]:g}, "
                f"{stop[k]:g}]. "
                "Extend the table, or censor those rows."
            )
        return low, high

    def cut(self, low: Ints, high: Ints, start: Floats, stop: Floats) -> "Pieces":
        """Cut rows at the starts of their intervals."""
        counts = high - low + 1
        origin = np.repeat(np.arange(len(low)), counts)
        interval = np.arange(len(origin)) + (high + 1 - np.cumsum(counts))[origin]
        is_last = interval == high[origin]
        return Pieces(
            origin,
            interval,
            np.where(interval == low[origin], start[origin], self.start[interval]),
            np.where(is_last, stop[origin], self.start[interval + ~is_last]),
            is_last,
        )


class Pieces(NamedTuple):
    """Rows cut into the intervals of a table."""

    origin: Ints
    interval: Ints
    start: Floats
    stop: Floats
    is_last: Any
