"""Numbers, dates or durations as time since each subject's origin."""

import datetime
import numbers
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynhaz.covariates.series import Series, is_present
from dynhaz.inputs.target import first_few
from dynhaz.support.arrays import Bools, Floats, Ints

_DAY = 86_400e6
MICROSECONDS = {
    "seconds": 1e6,
    "minutes": 60e6,
    "hours": 3_600e6,
    "days": _DAY,
    "weeks": 7 * _DAY,
    "months": 365.25 / 12 * _DAY,
    "years": 365.25 * _DAY,
}


class Times(NamedTuple):
    """Times as given. Dates and durations are whole microseconds, so equal ones stay equal."""

    values: NDArray[Any]
    known: Bools
    kind: str
    name: str


def read_times(column: Series, name: str) -> Times:
    known = is_present(column)
    values, kind = _convert(column[np.flatnonzero(known)].to_numpy(), name)
    if getattr(column.dtype, "time_zone", None):
        kind = "dates with a time zone"
    filled = np.zeros(len(known), dtype=values.dtype)
    filled[known] = values
    return Times(filled, known, kind, name)


def read_time(value: Any, name: str, n_rows: int) -> Times:
    """Return one stated time for every row."""
    if isinstance(value, str):
        try:
            value = datetime.datetime.fromisoformat(value)
        except ValueError:
            raise ValueError(
                f"{name} is {value!r}, which is neither a column of `subjects` nor a date. "
                "Name a column, or give a number or a date such as '2024-12-31'."
            ) from None
    values, kind = _convert(np.array([value]), name)
    return Times(np.repeat(values, n_rows), np.ones(n_rows, dtype=bool), kind, name)


def _convert(array: NDArray[Any], name: str) -> tuple[NDArray[Any], str]:
    if not len(array):
        return np.zeros(0, dtype=np.int64), ""
    is_zoned = False
    if array.dtype.kind == "O":
        types = set(map(type, array))
        if all(issubclass(each, datetime.date) for each in types):
            if is_zoned := all(getattr(value, "tzinfo", None) for value in array):
                array = np.array([v.astimezone(datetime.UTC).replace(tzinfo=None) for v in array])
            if not any(value != value for value in array):  # pandas' NaT counts as a date
                array = array.astype("M8[us]")
        elif all(issubclass(each, datetime.timedelta) for each in types):
            array = array.astype("m8[us]")
        elif all(issubclass(each, numbers.Number) for each in types):
            array = array.astype(np.float64)
    kind = array.dtype.kind
    if kind in "mM" and not np.isnat(array).any():
        label = "durations" if kind == "m" else "dates with a time zone" if is_zoned else "dates"
        return array.astype(f"{kind}8[us]").view(np.int64), label
    if kind in "iuf" and np.isfinite(array).all():
        return array.astype(np.float64), "numbers"
    odd = array[~np.isfinite(array)] if kind == "f" else array
    raise ValueError(
        f"{name} must hold finite numbers, dates or durations, but holds {first_few(odd, 3)}. "
        "Correct or convert it: for dates as text, use pandas.to_datetime or polars' str.to_date."
    )


class Clock:
    """The time scale of the result. All times that it reads must be of one kind."""

    def __init__(self, first: Times, origin: Times | None, unit: str | None) -> None:
        self.first, self.origin = first, origin
        if first.kind == "numbers" and unit is not None:
            raise ValueError(
                f"{first.name} holds numbers, which keep their own unit. Leave `unit` out."
            )
        if first.kind != "numbers" and unit not in MICROSECONDS:
            raise ValueError(
                f"{first.name} holds {first.kind}, so `unit` must be one of "
                f"{first_few(list(MICROSECONDS), 7)}, not {unit!r}."
            )
        if origin is not None:
            self._check_kind(origin)
        elif first.kind.startswith("dates"):
            raise ValueError(
                f"{first.name} holds dates, so say when time is 0 with `origin`: a column of "
                "`subjects`, such as the date of entry or of birth, or one date for all."
            )
        self.unit = 1.0 if unit is None else MICROSECONDS[unit]

    def _check_kind(self, times: Times) -> None:
        if times.kind not in ("", self.first.kind):
            raise ValueError(
                f"{times.name} holds {times.kind}, but {self.first.name} holds "
                f"{self.first.kind}. Convert one of them, so that all times are of one kind."
            )

    def since_origin(self, times: Times, owner: Ints | slice = slice(None)) -> Floats:
        """Return times in the unit, with NaN for the unknown ones."""
        self._check_kind(times)
        elapsed = times.values - (0 if self.origin is None else self.origin.values[owner])
        return np.where(times.known, elapsed / self.unit, np.nan)
