"""Build start-stop rows from subjects and their dated measurements and events."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from dynhaz.covariates.events import event_keys, read_events, warn_of_unused_columns
from dynhaz.covariates.records import Records, Subjects
from dynhaz.covariates.series import Series, is_present, stack, take
from dynhaz.covariates.timeline import SubjectTimeKeys
from dynhaz.exceptions import DataWarning
from dynhaz.inputs.target import first_few
from dynhaz.support.arrays import Bools, Ints
from dynhaz.support.warning import warn


def make_start_stop(
    subjects: Any,
    *,
    subject: str,
    stop: str,
    start: str | None = None,
    event: str | None = None,
    censored: object = None,
    measurements: Any = None,
    events: Mapping[str, Any] | None = None,
    time: str = "time",
    origin: Any = None,
    unit: str | None = None,
    open_until: Any = None,
) -> Any:
    """Build start-stop rows from subjects and their dated measurements and events.

    Follow-up is cut at each measurement and event. A row covers (start, stop] and holds what was
    known at its start, so a measurement on the day of an event applies only afterwards.

    Parameters
    ----------
    subjects : DataFrame
        A pandas, polars or Arrow table with one row for each subject. The other tables must be
        from the same library.
    subject : str
        The column, in every table, that says whose row it is.
    stop : str
        The column of ``subjects`` with the end of follow-up.
    start : str, optional
        The column of ``subjects`` with the time of entry. The default is time 0.
    event : str, optional
        The column of ``subjects`` that says how follow-up ends. Its value goes to the subject's
        last row, and earlier rows are censored.
    censored : label, optional
        The value of ``event`` that means censored, if not 0 or False.
    measurements : DataFrame or list of DataFrames, optional
        Every column but ``subject`` and ``time`` is a covariate, whose value holds until the next
        one that is not missing. Before the first, it is that of the column of the same name in
        ``subjects``, or else missing.
    events : dict of DataFrames, optional
        For each name, the ``subject`` and ``time`` of events that do not end follow-up. It gives
        the columns ``name``, whether the row ends in one, and ``name_count``, how many came before.
        If the table has a column ``name`` of booleans or 0 and 1, it says which rows are events.
        Other columns are not used, with a warning.
    time : str, default="time"
        The column of times in ``measurements`` and ``events``.
    origin : str, date or number, optional
        When time is 0: a column of ``subjects``, or one value for all. Dates need it.
    unit : {"seconds", "minutes", "hours", "days", "weeks", "months", "years"}, optional
        The unit of the result. Dates and durations need it. A year is 365.25 days, or 12 months.
        In a time zone, days and longer units follow local clocks; shorter ones are elapsed time.
    open_until : str, date or number, optional
        When subjects whose ``stop`` is missing are censored: a column, or one value for all.

    Returns
    -------
    rows : DataFrame
        A table of the same library, in the order of ``subjects`` and then of time. The columns
        ``"start"`` and ``"stop"`` replace the given ones, and the other columns are repeated.

    Examples
    --------
    >>> import pandas as pd
    >>> people = pd.DataFrame({"id": [1, 2], "end": [9, 4], "died": [1, 0], "dose": [10, 20]})
    >>> changes = pd.DataFrame({"id": [1], "time": [5], "dose": [15]})
    >>> make_start_stop(people, subject="id", stop="end", event="died", measurements=changes)
       id  start  stop  died  dose
    0   1    0.0   5.0     0    10
    1   1    5.0   9.0     1    15
    2   2    0.0   4.0     0    20
    """
    people = Subjects(subjects, subject, start, stop, origin, unit, open_until)
    measured = [
        _measured(people, table, time, name) for name, table in _named(measurements).items()
    ]
    if not isinstance(events, Mapping | None):
        raise ValueError("`events` must name each table, as in events={'infection': table}.")
    happened = {
        name: read_events(people, table, time, name) for name, table in (events or {}).items()
    }
    varying = [
        (r, name) for r in measured for name in r.frame.columns if name not in (subject, time)
    ]
    names = [name for _, name in varying]
    kept = [name for name in people.frame.columns if name not in (subject, start, stop)]
    fixed = [name for name in kept if name not in names or name == event]
    counts = [f"{name}_count" for name in happened]
    _check_names([subject, "start", "stop", *fixed, *names, *happened, *counts])

    dated = [*measured, *(each.records for each in happened.values())]
    line = SubjectTimeKeys(people.start, people.stop, [records.time for records in dated])
    people.refuse(
        line.exit < line.entry,
        "Follow-up ends before it starts",
        f"Correct {stop!r}, `start`, `origin` or `open_until`, or remove them.",
    )
    outcome = None if event is None else _outcome(people, line, event, censored)
    for records in measured:
        _warn_of_late_measurements(people, line, records)
    changes = [_changes(people, line, records, name) for records, name in varying]
    moments = {name: event_keys(people, line, table) for name, table in happened.items()}
    warn_of_unused_columns(happened, measured, (subject, time))
    cuts = [each.keys for each in changes] + [each.cuts for each in moments.values()]
    starts, stops, is_last = line.cut(cuts)

    owner = line.owner(starts)
    rows = nw.maybe_reset_index(people.frame[:, [subject, *fixed]][owner])
    added = [_carried(people, line, each, starts, each.values.name in kept) for each in changes]
    if outcome is not None:
        added.append(take(outcome.values, np.where(is_last, outcome.row[owner], outcome.censored)))
    arrays: dict[str, Any] = {"start": line.time(starts), "stop": line.time(stops)}
    for name, (keys, _) in moments.items():
        earlier = line.history(keys, starts)[0]
        arrays |= {name: line.history(keys, stops)[0] > earlier, f"{name}_count": earlier}
    added += [nw.new_series(k, v, backend=rows.implementation) for k, v in arrays.items()]
    order = dict.fromkeys([subject, "start", "stop", *kept, *names, *arrays])
    return rows.with_columns(*added)[:, list(order)].to_native()


class Changes(NamedTuple):
    """One covariate's measurements, in order of subject and time."""

    keys: Ints
    values: Series


class EventColumn(NamedTuple):
    """The values of the event column, with the position of each subject's and of censoring."""

    values: Series
    row: Ints
    censored: int


def _named(measurements: Any) -> dict[str, Any]:
    if isinstance(measurements, list | tuple):
        return {f"measurements[{k}]": table for k, table in enumerate(measurements)}
    return {} if measurements is None else {"measurements": measurements}


def _measured(people: Subjects, table: Any, time: str, name: str) -> Records:
    records = people.records(table, time, name)
    people.require_times(records, time)
    if len(records.owner) and set(records.frame.columns) <= {people.subject, time}:
        warn(
            f"`{name}` is not used, as it has no column but {people.subject!r} and {time!r}. "
            "Add what was measured, or give it in `events`.",
            DataWarning,
        )
    return records


def _check_names(names: list[str]) -> None:
    if clash := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(
            f"The result would have more than one column {first_few(clash)}. Rename or drop it "
            "in one table, or join the tables that measure the same thing."
        )


def _positions(known: Bools, otherwise: int) -> Ints:
    """Return where each value is once the unknown ones are left out."""
    return np.where(known, np.cumsum(known) - 1, otherwise)


def _outcome(people: Subjects, line: SubjectTimeKeys, event: str, censored: object) -> EventColumn:
    column = people.column(event)
    known = is_present(column)
    people.refuse(
        ~known & ~people.is_open,
        f"Column {event!r} of `subjects` is missing",
        "Fill in how their follow-up ended.",
    )
    column = column[np.flatnonzero(known)]
    seen = column.unique(maintain_order=True).to_list()
    if censored is None:
        if 0 not in seen and any(value != 1 for value in seen):
            raise ValueError(
                f"Column {event!r} of `subjects` holds {first_few(seen)}. Name the value that "
                "means censored with `censored=`."
            )
        censored = False if column.dtype == nw.Boolean else 0
    elif censored not in seen and len(seen) > 1:
        warn(
            f"censored={censored!r} is not among the values of column {event!r}, "
            f"{first_few(seen)}, so each of these counts as an event.",
            DataWarning,
        )
    is_event = known.copy()
    is_event[known] = np.asarray(column.to_numpy(), dtype=object) != censored
    people.refuse(
        is_event & people.is_open,
        f"Column {event!r} has an event, but the end of follow-up is missing,",
        "Fill in when it happened: `open_until` is only for the censored.",
    )
    people.refuse(
        is_event & (line.exit == line.entry),
        "There is an event at entry, so with no time at risk,",
        "Add a small time, such as half a day, to the end of their follow-up.",
    )
    if len(examples := np.flatnonzero(~is_event[known])):  # which keeps the column's very type
        return EventColumn(column, _positions(known, examples[0]), examples[0])
    label = nw.new_series(event, [censored], backend=column.implementation)
    values = stack(column, label, "`subjects` and `censored`")
    return EventColumn(values, _positions(known, len(column)), len(column))


def _warn_of_late_measurements(people: Subjects, line: SubjectTimeKeys, records: Records) -> None:
    keys, owner = line.keys(records.owner, records.time), records.owner
    if (late := (keys >= line.exit[owner]) & (keys > line.entry[owner])).any():
        warn(
            f"`{records.name}` has {late.sum():,} row(s) at or after the end of follow-up, for "
            f"{people.named(owner[late])}. They are not used: a value applies only after its time.",
            DataWarning,
        )


def _changes(people: Subjects, line: SubjectTimeKeys, records: Records, name: str) -> Changes:
    column = records.frame.get_column(name)
    rows = np.flatnonzero(is_present(column))
    keys = line.keys(records.owner[rows], records.time[rows])
    order = np.argsort(keys, kind="stable")
    keys, values = keys[order], column[rows[order]]
    if len(tied := np.flatnonzero(keys[1:] == keys[:-1])):
        people.refuse(
            line.owner(keys[tied])[values[tied].to_numpy() != values[tied + 1].to_numpy()],
            f"Column {name!r} of `{records.name}` has different values at one time",
            "Keep one of them, or their mean.",
        )
    return Changes(keys, values)


def _carried(
    people: Subjects, line: SubjectTimeKeys, changes: Changes, starts: Ints, has_baseline: bool
) -> Series:
    """Return the value that holds from each start."""
    count, last = line.history(changes.keys, starts)
    if not has_baseline:
        return take(changes.values, np.where(count > 0, last, -1))
    baseline = people.column(changes.values.name)
    known = is_present(baseline)
    values = stack(baseline[np.flatnonzero(known)], changes.values, "`subjects` and `measurements`")
    before = _positions(known, -1)[line.owner(starts)]
    return take(values, np.where(count > 0, known.sum() + last, before))
