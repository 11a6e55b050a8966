"""The survival target: one structured array that passes through scikit-learn whole."""

import datetime
import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynhaz.exceptions import DataWarning
from dynhaz.support.arrays import Bools, Floats, Ints
from dynhaz.support.warning import warn

# Times closer than this fraction of the largest time are the same time.
RELATIVE_TOLERANCE = 1e-12
TO_DAYS = (
    "for example to days: (np.asarray(end, 'M8[us]') - np.asarray(origin, 'M8[us]')) / "
    "np.timedelta64(1, 'D'), or np.asarray(duration, 'm8[us]') / np.timedelta64(1, 'D'). Before "
    "that, drop any time zone, so that days stay whole, and turn periods into timestamps."
)
_FIRST_ROW = ContextVar("first_row", default=0)


def make_target(
    time: ArrayLike,
    event: ArrayLike,
    start: ArrayLike | None = None,
    subject: ArrayLike | None = None,
    event_value: object = None,
) -> NDArray[np.void]:
    """Build ``y`` from right-censored or start-stop data.

    A row is at risk in the interval (start, time]. Arguments are matched by position.

    Parameters
    ----------
    time : array-like of shape (n_rows,)
        When the row ends, as a number.
    event : array-like of shape (n_rows,)
        Whether it ends in an event: booleans, or 0 and 1.
    start : array-like of shape (n_rows,), optional
        When the row begins. The default is 0.
    subject : array-like of shape (n_rows,), optional
        Whose row it is, when subjects have several. Labels may be numbers or text.
    event_value : scalar or list, optional
        The value, or values, of ``event`` that mean an event. All others are censored.

    Returns
    -------
    y : structured array of shape (n_rows,)
        Fields ``event`` and ``stop``, then ``start`` and ``subject`` when given.

    Examples
    --------
    >>> from dynhaz import make_target
    >>> y = make_target([5, 8], ["dead", "alive"], event_value="dead")
    >>> y["event"], y["stop"]
    (array([ True, False]), array([5., 8.]))
    """
    warn_if_misaligned(time=time, event=event, start=start, subject=subject)
    fields: dict[str, Any] = {
        "event": as_events(event, event_value),
        "stop": as_times(time, "time"),
    }
    if start is not None:
        fields["start"] = as_times(start, "start")
    if subject is not None:
        fields["subject"] = as_labels(subject, "subject")
    lengths = {("time" if name == "stop" else name): len(v) for name, v in fields.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The arguments must have one length, but have lengths {lengths}.")
    tolerance = time_tolerance(fields.get("start"), fields["stop"])
    check_intervals(
        fields.get("start"), fields["stop"], fields["event"], fields.get("subject"), tolerance
    )
    y = np.empty(lengths["time"], dtype=[(name, v.dtype) for name, v in fields.items()])
    for name, values in fields.items():
        y[name] = values
    return y


def make_competing_target(
    time: ArrayLike,
    cause: ArrayLike,
    start: ArrayLike | None = None,
    subject: ArrayLike | None = None,
    censored: object = None,
) -> NDArray[np.void]:
    """Build ``y`` for competing risks.

    Parameters
    ----------
    time, start, subject : array-like of shape (n_rows,)
        As in `make_target`.
    cause : array-like of shape (n_rows,)
        How each row ends: 0 is censored, and other labels are causes.
    censored : label, optional
        The label that means censored, if not 0. It is needed for text.

    Returns
    -------
    y : structured array of shape (n_rows,)
        The fields of `make_target`, whose ``event`` is true for any cause, and then ``cause``.

    Examples
    --------
    >>> make_competing_target([5, 8], ["relapse", "alive"], censored="alive")["event"]
    array([ True, False])
    """
    warn_if_misaligned(time=time, cause=cause)
    labels = as_labels(cause, "cause")
    is_text = labels.dtype.kind == "U"
    if is_text and censored is None:
        raise ValueError(
            f"`cause` holds {first_few(_distinct(labels))}. Name the label that means "
            "censored with `censored=`."
        )
    if labels.dtype.kind == "f" and not (labels % 1).any():
        labels = labels.astype(np.int64)
    event = labels.astype(object) != (
        str(censored) if is_text else 0 if censored is None else censored
    )
    if censored is not None and event.all() and len(_distinct(labels)) > 2:
        raise ValueError(
            f"censored={censored!r} is not among the values of `cause`: "
            f"{first_few(_distinct(labels))}."
        )
    return with_fields(make_target(time, event, start, subject), cause=labels)


def with_fields(y: NDArray[np.void], **changes: Any) -> NDArray[np.void]:
    """Return a copy of y with some fields replaced or added, or with None removed."""
    merged = {name: y[name] for name in y.dtype.names or ()} | changes
    fields = {name: values for name, values in merged.items() if values is not None}
    out = np.empty(len(y), dtype=[(name, values.dtype) for name, values in fields.items()])
    for name, values in fields.items():
        out[name] = values
    return out


def target_of_pieces(
    y: Any, origin: Ints, start: Floats, stop: Floats, is_last: Bools
) -> NDArray[np.void]:
    """Return the target of rows cut into pieces. Without subjects, each old row is one."""
    old = np.asarray(y)[origin]
    names = list(old.dtype.names or ())
    event = as_events(old["event" if "event" in names else names[0]]) & is_last
    pieces = make_target(stop, event, start, old["subject"] if "subject" in names else origin)
    return with_fields(pieces, cause=old["cause"]) if "cause" in names else pieces


def first_few(items: Any, limit: int = 5, total: int | None = None) -> str:
    """List the first few items, for an error message."""
    shown = ", ".join(repr(item) for item in np.asarray(items[:limit], dtype=object).tolist())
    more = (len(items) if total is None else total) - limit
    return f"{shown} and {more:,} more" if more > 0 else shown


@contextmanager
def numbering_rows_from(first: int) -> Iterator[None]:
    """Make errors about a partition name its rows by their place in the whole table."""
    token = _FIRST_ROW.set(first)
    try:
        yield
    finally:
        _FIRST_ROW.reset(token)


def rows_where(bad: Any) -> str:
    """Name the positions at which a check failed."""
    rows = np.flatnonzero(bad) + _FIRST_ROW.get()
    return f"row{'s' if len(rows) > 1 else ''} {first_few(rows)}"


def with_missing_mask(values: Any, name: str) -> tuple[NDArray[Any], Bools]:
    """Return one column as an array, and where it is missing or infinite."""
    if getattr(values, "num_columns", 0) == 1:  # an Arrow table of one column
        values = values.column(0)
    # numpy would turn a list's missing values into text, and its huge integers into floats.
    array = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"`{name}` must be one column, but has shape {array.shape}.")
    if array.dtype.kind == "f":
        missing = ~np.isfinite(array)
    elif array.dtype.kind == "O":
        missing = np.fromiter(map(_is_missing, array), dtype=bool, count=len(array))
    else:
        missing = np.zeros(len(array), dtype=bool)
    if np.ma.isMaskedArray(values):
        missing |= np.ma.getmaskarray(values).ravel()
    if array.dtype.kind in "mM":
        missing |= np.isnat(array)
    if isinstance(n_nulls := getattr(values, "null_count", 0), int) and n_nulls:
        # Arrow converts a null in a dictionary column to one of its labels.
        missing |= np.asarray(values.is_null(), dtype=bool).ravel()
    return array, missing


def _as_vector(values: Any, name: str) -> NDArray[Any]:
    array, missing = with_missing_mask(values, name)
    if missing.any():
        raise ValueError(
            f"`{name}` is missing, NaN or infinite in {rows_where(missing)}. "
            "Fill in or remove those rows."
        )
    return array


def _is_missing(value: Any) -> bool:
    try:
        return value is None or bool(value != value) or value in (np.inf, -np.inf)
    except TypeError:  # pandas.NA has no truth value
        return True


def as_numbers(values: Any, name: str) -> Floats:
    """Return one column of finite numbers."""
    array = _as_vector(values, name)
    is_text = array.dtype.kind == "O" and any(isinstance(value, str) for value in array)
    if array.dtype.kind in "biufO" and not is_text:
        try:
            return array.astype(np.float64, copy=False)
        except (TypeError, ValueError):
            pass
    raise ValueError(f"`{name}` must hold numbers, but holds {first_few(array, 3)}. Convert it.")


def as_times(values: Any, name: str) -> Floats:
    """Return one column of times. Dates and durations are refused, as they have no unit."""
    array = np.asarray(values)
    temporal = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
    if array.size and isinstance(array.flat[0], temporal):
        raise ValueError(
            f"`{name}` holds dates or durations, which have no unit as numbers. Convert it first, "
            + TO_DAYS
        )
    return as_numbers(
        array if array.dtype.kind in "iuf" and isinstance(values, list) else values, name
    )


def as_events(
    values: Any, event_value: object = None, *, how: str = "make_target(..., event_value=...)"
) -> Bools:
    """Return which rows end in an event. Codes get an error that says ``how`` to name one."""
    array = _as_vector(values, "event")
    if event_value is None:
        if array.dtype.kind == "b":
            return array
        if array.dtype.kind in "iufO" and ((array == 0) | (array == 1)).all():
            return array == 1
        raise ValueError(
            f"`event` holds {first_few(_distinct(array))}, not booleans or 0 and 1. Say which "
            f"value is the event with {how}."
        )
    labels = array.astype(object)
    events = np.zeros(len(array), dtype=bool)
    for value in event_value if isinstance(event_value, list | tuple | set) else [event_value]:
        events |= labels == value
    # One kind of label and no match is a batch without events; more kinds suggest a typo.
    if not events.any() and len(_distinct(array)) > 1:
        raise ValueError(
            f"event_value={event_value!r} is not among the values of `event`: "
            f"{first_few(_distinct(array))}."
        )
    return events


def _distinct(array: NDArray[Any]) -> list[Any]:
    return list(dict.fromkeys(array.tolist()))


def as_labels(values: Any, name: str) -> NDArray[Any]:
    """Return labels as sortable numbers or text, without ever rounding an integer."""
    array = _as_vector(values, name)
    if array.dtype.kind in "mM":
        # In these units, numpy gives Python's dates and durations rather than bare integers.
        kind = array.dtype.kind
        is_date = kind == "M" and (array.astype("M8[D]") == array).all()
        return array.astype("M8[D]" if is_date else f"{kind}8[us]")
    if array.dtype.kind not in "OT":
        return array
    labels = array.tolist()
    if labels and all(isinstance(label, bool | np.bool_) for label in labels):
        return np.array(labels)
    if all(isinstance(label, numbers.Integral) for label in labels):
        try:
            return np.array([int(label) for label in labels], dtype=np.int64)
        except OverflowError:
            pass
    elif all(isinstance(label, float) for label in labels):
        return np.array(labels)
    return np.array([str(label) for label in labels], dtype=str)


def warn_if_misaligned(**columns: Any) -> None:
    """Warn if pandas objects hold the same index labels in different orders."""
    indexes: list[tuple[str, Any]] = [
        (name, index)
        for name, column in columns.items()
        if hasattr(index := getattr(column, "index", None), "equals")
    ]
    for (first, one), (second, other) in pairwise(indexes):
        if len(one) == len(other) and not one.equals(other) and one.isin(other).all():
            warn(
                f"`{first}` and `{second}` have the same index labels in different orders, but "
                "rows are matched by position. If the labels should match, use reindex first.",
                DataWarning,
            )
            return


def time_tolerance(start: Floats | None, stop: Floats) -> float:
    """Return the distance below which two of these times are equal."""
    columns = [stop] if start is None else [start, stop]
    return RELATIVE_TOLERANCE * max(
        float(max(-times.min(initial=0), times.max(initial=0))) for times in columns
    )


def subject_order(subject: NDArray[Any], start: Floats) -> Ints | slice:
    """Return an index that groups rows by subject, each in order of time."""
    later = subject[1:] > subject[:-1]
    if (later | ((subject[1:] == subject[:-1]) & (start[1:] >= start[:-1]))).all():
        return slice(None)
    return np.lexsort((start, subject))


def check_intervals(
    start: Floats | None, stop: Floats, event: Bools, subject: NDArray[Any] | None, tolerance: float
) -> Bools:
    """Refuse impossible intervals, and return which rows are censored with no length."""
    if start is None:
        if (bad := stop < -tolerance).any():
            raise ValueError(
                f"The time is negative in {rows_where(bad)}, and follow-up starts at 0. "
                "Correct the times, or give `start`."
            )
        start, empty = np.zeros(len(stop)), np.zeros(len(stop), dtype=bool)
    else:
        length = stop - start
        if (bad := length < -tolerance).any():
            raise ValueError(
                f"The stop time is before the start in {rows_where(bad)}. Correct those rows, "
                "and check the order of make_target(time, event, start)."
            )
        empty = length <= tolerance
        if (bad := empty & event).any():
            raise ValueError(
                f"There is an event with stop == start in {rows_where(bad)}, so no time at risk. "
                "Add a small time to the stop, or move the event to the subject's previous row."
            )
    if subject is not None:
        kept = ~empty if empty.any() else slice(None)
        _check_overlap(start[kept], stop[kept], subject[kept], tolerance)
    return empty


def _check_overlap(start: Floats, stop: Floats, subject: NDArray[Any], tolerance: float) -> None:
    order = subject_order(subject, start)
    start, stop, subject = start[order], stop[order], subject[order]
    early = (start[1:] < stop[:-1] - tolerance) | (start[1:] == start[:-1])
    if (bad := (subject[1:] == subject[:-1]) & early).any():
        raise ValueError(
            f"The rows of subject {first_few(np.unique(subject[1:][bad]))} overlap in time. Each "
            "of a subject's rows must have a `start` at or after the stop of the one before. "
            "Correct the times, or remove duplicated rows. Rows that run side by side, as two eyes "
            "do, are a cluster: leave out `subject`, and give their label to `robust`. To "
            "predict from each visit, give Landmark rows that each stop at the next visit."
        )
