"""Numbers, dates or durations as time since each subject's origin."""

import datetime
import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynhaz.covariates.series import Series, is_present
from dynhaz.covariates.zones import DAY, HOUR, MINUTE, SECOND, is_fixed, local_time, utc_offset
from dynhaz.exceptions import DataWarning
from dynhaz.inputs.target import first_few
from dynhaz.support.arrays import Bools, Floats, Ints
from dynhaz.support.warning import warn

MICROSECONDS = {
    "seconds": SECOND,
    "minutes": MINUTE,
    "hours": HOUR,
    "days": DAY,
    "weeks": 7 * DAY,
    "months": 365.25 / 12 * DAY,
    "years": 365.25 * DAY,
}
_ZONED = "dates with a time zone"


class Zones(NamedTuple):
    """Some time zones, and the position of each row's among them, or -1 for none."""

    distinct: list[datetime.tzinfo]
    codes: Ints


class Times(NamedTuple):
    """Times as given. Dates and durations are whole microseconds, so equal ones stay equal."""

    values: NDArray[Any]
    known: Bools
    kind: str
    name: str
    zones: Zones


def read_times(column: Series, name: str) -> Times:
    known = is_present(column)
    column = column[np.flatnonzero(known)]
    array = column.to_numpy()
    # A column of Python objects may have a zone for each row; any other has one for all.
    zones = _zones(array if array.dtype.kind == "O" else column.head(1).to_list())
    values, kind = _convert(array, zones, name)
    filled, codes = np.zeros(len(known), dtype=values.dtype), np.full(len(known), -1)
    filled[known], codes[known] = values, zones.codes
    return Times(filled, known, kind, name, Zones(zones.distinct, codes))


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
    zones = _zones([value])
    values, kind = _convert(np.array([value]), zones, name)
    zones = Zones(zones.distinct, np.repeat(zones.codes, n_rows))
    return Times(np.repeat(values, n_rows), np.ones(n_rows, dtype=bool), kind, name, zones)


def _zones(values: Iterable[Any]) -> Zones:
    zones: list[Any] = [getattr(value, "tzinfo", None) for value in values]
    # dateutil's zones cannot be hashed, and each parsed date has an offset object of its own.
    objects = {id(zone): zone for zone in zones if zone is not None}
    distinct = {repr(zone): zone for zone in objects.values()}
    position = {key: k for k, key in enumerate(distinct)}
    code = {key: position[repr(zone)] for key, zone in objects.items()}
    codes = np.array([code.get(id(zone), -1) for zone in zones], dtype=np.intp)
    return Zones(list(distinct.values()), codes)


def _convert(array: NDArray[Any], zones: Zones, name: str) -> tuple[NDArray[Any], str]:
    if not len(array):
        return np.zeros(0, dtype=np.int64), ""
    if array.dtype.kind == "O":
        types = set(map(type, array))
        if all(issubclass(each, datetime.date) for each in types):
            if zones.distinct and (zones.codes < 0).any():
                raise ValueError(
                    f"{name} holds dates with a time zone and dates without, such as "
                    f"{first_few(array[zones.codes < 0], 3)}. Give a zone to all, or to none."
                )
            if zones.distinct:
                array = np.array([v.astimezone(datetime.UTC).replace(tzinfo=None) for v in array])
            if not any(value != value for value in array):  # pandas' NaT counts as a date
                array = array.astype("M8[us]")
        elif all(issubclass(each, datetime.timedelta) for each in types):
            array = array.astype("m8[us]")
        elif all(issubclass(each, numbers.Number) for each in types):
            array = array.astype(np.float64)
    kind = array.dtype.kind
    if kind in "mM" and not np.isnat(array).any():
        label = "durations" if kind == "m" else _ZONED if zones.distinct else "dates"
        return array.astype(f"{kind}8[us]").view(np.int64), label
    if kind in "iuf" and np.isfinite(array).all():
        return array.astype(np.float64), "numbers"
    odd = array[~np.isfinite(array)] if kind == "f" else array
    raise ValueError(
        f"{name} must hold finite numbers, dates or durations, but holds {first_few(odd, 3)}. "
        "Correct or convert it: for dates as text, use pandas.to_datetime or polars' str.to_date."
    )


def _home_zones(origins: Ints, ends: Ints, sources: list[Times]) -> Zones:
    """Choose each subject's zone among those of their dates, some of which may be converted.

    The best makes follow-up whole days, and better still from midnight. Among equals, named zones
    come before offsets, and then the order of ``sources`` decides.
    """
    candidates = []
    for times in sources:
        distinct, own = times.zones
        # A column's only zone also holds for those who have no date in it.
        candidates += [
            (zone, np.flatnonzero((own == k) | (len(distinct) == 1)))
            for k, zone in enumerate(distinct)
        ]
    candidates.sort(key=lambda pair: is_fixed(pair[0]))
    codes, best = np.full(len(ends), -1), np.full(len(ends), -1)
    for k, (zone, rows) in enumerate(candidates):
        first, last = np.split(local_time(zone, np.append(origins[rows], ends[rows])) % DAY, 2)
        score = (first == last) * (1 + (first == 0))
        is_better = score > best[rows]
        # An offset shifts all times alike, so they need no conversion.
        codes[rows[is_better]] = -1 if is_fixed(zone) else k
        best[rows[is_better]] = score[is_better]
    return Zones([zone for zone, _ in candidates], codes)


def _fixed_offsets(times: Times) -> Floats:
    """Return each row's offset from UTC, or NaN unless that is all there is to its zone."""
    offsets = [utc_offset(zone, 0) if is_fixed(zone) else np.nan for zone in times.zones.distinct]
    return np.array([*offsets, np.nan])[times.zones.codes]


class Clock:
    """The time scale of the result. All times that it reads must be of one kind.

    Days and longer units follow the local calendar. All of a subject's times are read in one zone,
    taken from ``sources``, so that an instant is the same number in every table.
    """

    def __init__(
        self, first: Times, origin: Times | None, unit: str | None, sources: list[Times]
    ) -> None:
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
        self.unit = 1.0 if unit is None else float(MICROSECONDS[unit])
        self.home = None
        if origin is not None and first.kind == _ZONED and self.unit >= DAY:
            self.home = _home_zones(origin.values, first.values, sources)
        self.zero = None if origin is None else self._local(origin, slice(None))

    def _check_kind(self, times: Times) -> None:
        if times.kind not in ("", self.first.kind):
            raise ValueError(
                f"{times.name} holds {times.kind}, but {self.first.name} holds "
                f"{self.first.kind}. Convert one of them, so that all times are of one kind."
            )

    def since_origin(self, times: Times, owner: Ints | slice = slice(None)) -> Floats:
        """Return times in the unit, with NaN for the unknown ones."""
        self._check_kind(times)
        elapsed = self._local(times, owner) - (0 if self.zero is None else self.zero[owner])
        self._warn_of_bare_offsets(times, owner, elapsed)
        return np.where(times.known, elapsed / self.unit, np.nan)

    def _local(self, times: Times, owner: Ints | slice) -> NDArray[Any]:
        if self.home is None:
            return times.values
        values, codes = times.values.copy(), self.home.codes[owner]
        for k, zone in enumerate(self.home.distinct):
            rows = times.known & (codes == k)
            values[rows] = local_time(zone, values[rows])
        return values

    def _warn_of_bare_offsets(self, times: Times, owner: Ints | slice, elapsed: Ints) -> None:
        """Offsets do not say when clocks changed, or whether they did: it may be another place."""
        if self.home is None or self.origin is None:
            return
        shift = _fixed_offsets(times) - _fixed_offsets(self.origin)[owner]
        rows = times.known & (self.home.codes[owner] < 0) & (shift != 0) & (abs(shift) <= HOUR)
        if count := np.sum((elapsed[rows] + shift[rows].astype(np.int64)) % DAY == 0):
            warn(
                f"{times.name} has {count:,} date(s) at the origin's time of day but at another "
                "offset from UTC, so the days between are not whole. If clocks changed, convert "
                "the dates of `subjects` to a named zone, such as 'America/New_York'. If not, "
                "convert all dates to UTC.",
                DataWarning,
            )
