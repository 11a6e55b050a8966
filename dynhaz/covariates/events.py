"""Which rows of a table of events are events, and where they cut follow-up."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from dynhaz.covariates.records import Records, Subjects
from dynhaz.covariates.series import Series, is_present
from dynhaz.covariates.timeline import SubjectTimeKeys
from dynhaz.exceptions import DataWarning
from dynhaz.inputs.target import first_few
from dynhaz.support.arrays import Bools, Ints
from dynhaz.support.warning import warn

_NUMBER = int | float | np.bool_ | numbers.Number
# These only choose an error over a warning. No text is ever read as a flag.
_NEGATIVES = {"", "-", "0", "0.0", "n", "no", "f", "false", "none", "neg", "negative", "absent"}
_NEGATIVES |= {"not", "alive", "censored"}


class Events(NamedTuple):
    """A table of events, with the name of its flag, if any, and which rows are events."""

    records: Records
    flag: str | None
    happened: Bools
    time: str
    """The name of the column of times."""


class EventKeys(NamedTuple):
    """The sorted keys of the events, and those of all rows: as in tmerge, a flag of 0 cuts too."""

    events: Ints
    cuts: Ints


def read_events(people: Subjects, table: Any, time: str, name: str) -> Events:
    """Read a table of events. A column of the event's own name says whether each happened."""
    records = people.records(table, time, f"events[{name!r}]")
    flags = None
    if name in records.frame.columns and name not in (people.subject, time):
        flags = _read_flags(people, records, records.frame.get_column(name))
    happened = np.ones(len(records.owner), dtype=bool) if flags is None else flags
    # What never happened needs no time.
    people.require_times(records, time, happened)
    return Events(records, None if flags is None else name, happened, time)


def _read_flags(people: Subjects, records: Records, column: Series) -> Bools | None:
    """Return the flags, or None if the column describes events, as a grade or a site does."""
    known = is_present(column)
    values = column[np.flatnonzero(known)].to_list()
    where = f"Column {column.name!r} of `{records.name}`"
    if all(isinstance(value, _NUMBER) and value in (0, 1) for value in values):
        people.refuse(
            records.owner[~known],
            f"{where} is missing",
            "Fill in 1 if the event happened and 0 if not, or remove those rows.",
        )
        return np.array(values, dtype=bool)
    seen = list(dict.fromkeys(v for v in values if isinstance(v, _NUMBER | str)))
    if set(seen) == {1, 2} or any(map(_is_negative, seen)):
        raise ValueError(
            f"{where} holds {first_few(seen)}, not booleans or 0 and 1. Replace it with True "
            "where the event happened and False elsewhere, or drop it if every row is an event."
        )
    return None


def _is_negative(value: Any) -> bool:
    if isinstance(value, str):
        return value.strip().lower().partition(" ")[0] in _NEGATIVES
    return bool(value <= 0)


def warn_of_unused_columns(
    tables: dict[str, Events], measured: list[Records], keys: tuple[str, str]
) -> None:
    """Name the columns that nothing reads. One table may serve several events, or measurements."""
    read = [(records, records.frame.columns) for records in measured]
    read += [(each.records, [each.flag]) for each in tables.values() if each.flag is not None]
    for name, (records, flag, *_) in tables.items():
        used = {column for other, names in read if _same_rows(records, other) for column in names}
        unused = [column for column in records.frame.columns if column not in {*keys, *used}]
        if not unused or not len(records.owner):
            continue
        advice = f"Only column {name!r} says which rows are events. Drop the others."
        if flag is None:
            advice = (
                "Every row counts as an event. If that is right, keep only the columns "
                f"{keys[0]!r} and {keys[1]!r}. If not, say which rows are events in a column "
                f"{name!r} of booleans or 0 and 1, and drop the others."
            )
        warn(
            f"Column {first_few(unused, len(unused))} of `{records.name}` is not used. {advice}",
            DataWarning,
        )


def _same_rows(first: Records, second: Records) -> bool:
    return np.array_equal(first.owner, second.owner) and np.array_equal(
        first.time, second.time, equal_nan=True
    )


def event_keys(people: Subjects, line: SubjectTimeKeys, table: Events) -> EventKeys:
    records, is_dated = table.records, ~np.isnan(table.records.time)
    cuts = line.keys(records.owner[is_dated], records.time[is_dated])
    happened = table.happened[is_dated]
    keys = np.sort(cuts[happened])
    owner = line.owner(keys)
    early, late = keys <= line.entry[owner], keys > line.exit[owner]
    people.refuse(
        owner[(np.diff(keys, prepend=-1) == 0) & ~early & ~late],
        f"`{records.name}` has several events at one time",
        "A row ends in one event at most: remove duplicates, or move them a small time apart.",
    )
    people.refuse(
        owner[np.isin(keys, cuts[~happened]) & ~early & ~late],
        f"Column {table.flag!r} of `{records.name}` has different values at one time",
        "Keep the row that is right. If both are, combine them, as pandas does with "
        f"groupby({[people.subject, table.time]}, as_index=False).max().",
    )
    for rows, when, fate in (
        (early, "at or before entry", "They count as earlier events, but no row ends in them."),
        (late, "after the end of follow-up", "They are left out."),
    ):
        if rows.any():
            warn(
                f"`{records.name}` has {rows.sum():,} event(s) {when}, for "
                f"{people.named(owner[rows])}. {fate}",
                DataWarning,
            )
    return EventKeys(keys, cuts)
