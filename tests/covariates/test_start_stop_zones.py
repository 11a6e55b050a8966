"""Dates with a time zone, across changes of clocks."""

from datetime import UTC, date, datetime, timedelta
from itertools import permutations
from zoneinfo import ZoneInfo

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from hypothesis import given, settings
from hypothesis import strategies as st
from table_libraries import TABLES

from dynhaz.covariates import make_start_stop
from dynhaz.exceptions import DataWarning

NEW_YORK, LONDON = ZoneInfo("America/New_York"), ZoneInfo("Europe/London")
CHANGES = [
    ("America/New_York", date(2024, 3, 10)),
    ("America/New_York", date(2024, 11, 3)),
    ("Europe/London", date(1968, 2, 18)),
    ("Europe/Dublin", date(2024, 10, 27)),
    ("Australia/Lord_Howe", date(2024, 4, 7)),  # by half an hour
    ("America/Sao_Paulo", date(2018, 11, 4)),  # skips midnight
    ("America/Sao_Paulo", date(2018, 2, 18)),
    ("America/Havana", date(2024, 11, 3)),  # repeats midnight
]


@pytest.fixture(params=TABLES)
def table(request):
    return TABLES[request.param]


def build(people, **arguments):
    defaults = {"subject": "id", "stop": "left", "origin": "came", "unit": "days"}
    rows = nw.from_native(make_start_stop(people, **defaults | arguments))
    return rows.drop("came", strict=False).to_dict(as_series=False)


def week(zone=NEW_YORK):
    came, left = datetime(2024, 10, 30, tzinfo=zone), datetime(2024, 11, 6, tzinfo=zone)
    return {"id": [1], "came": [came], "left": [left]}


@settings(max_examples=100, derandomize=True)
@given(
    st.sampled_from(CHANGES),
    st.sampled_from(list(TABLES)),
    st.sampled_from(["days", "weeks", "months", "years"]),
    st.sampled_from([0, 9]),
    # Mostly earlier days: databases of zones can differ on recent ones.
    st.sets(st.integers(-3, 3) | st.integers(-800, 0), min_size=3, max_size=6),
)
def test_local_dates_give_the_rows_of_dates_with_no_zone(change, library, unit, hour, days):
    table, day = TABLES[library], datetime(*change[1].timetuple()[:3], hour)

    def rows(zone, other):
        times = [day + timedelta(k) for k in sorted(days)]
        if zone:
            times = [t.replace(tzinfo=zone).astimezone(UTC).astimezone(zone) for t in times]
        falls = [t.astimezone(other) if other else t for t in times[1:]]
        return build(
            table({"id": [1], "came": times[:1], "left": times[-1:]}),
            events={"fall": table({"id": [1] * len(falls), "time": falls})},
            unit=unit,
        )

    assert rows(ZoneInfo(change[0]), ZoneInfo("Asia/Tokyo")) == rows(None, None)


@pytest.mark.parametrize(("zone", "day"), CHANGES)
@pytest.mark.parametrize("unit", ["minutes", "days", "years"])
def test_times_keep_their_order_through_a_change(table, zone, day, unit):
    first = datetime(*day.timetuple()[:3], tzinfo=UTC) - timedelta(hours=12)
    times = [(first + timedelta(minutes=5 * k)).astimezone(ZoneInfo(zone)) for k in range(300)]
    rows = build(
        table({"id": [1], "came": times[:1], "left": times[-1:]}),
        events={"fall": table({"id": [1] * 299, "time": times[1:]})},
        unit=unit,
    )
    assert rows["fall_count"] == list(range(299))
    assert (np.diff([0, *rows["stop"]]) > 0).all()
    if unit == "minutes":
        assert rows["stop"] == list(range(5, 1500, 5))


@pytest.mark.parametrize(
    ("unit", "stop"), [("weeks", 1), ("days", 7), ("hours", 169), ("seconds", 169 * 3600)]
)
def test_days_are_local_and_hours_are_elapsed(table, unit, stop):
    assert build(table(week()), unit=unit)["stop"] == [stop]


@pytest.mark.parametrize("column", ["came", "left"])
@pytest.mark.parametrize(("home", "other"), list(permutations([NEW_YORK, LONDON, UTC], 2)))
def test_a_column_may_be_converted_to_another_zone(table, column, home, other):
    people = week(home)
    people[column] = [people[column][0].astimezone(other)]
    assert build(table(people))["stop"] == [7]


@pytest.mark.parametrize(
    "origin",
    [
        week()["came"][0],
        week()["came"][0].astimezone(LONDON),
        "2024-10-30T00:00-04:00",
        pd.Timestamp("2024-10-30", tz="America/New_York"),
    ],
)
def test_one_origin_and_one_end_for_all(table, origin):
    people = table({"id": [1, 2], "left": [*week()["left"], None]})
    assert build(people, origin=origin, open_until="2024-11-07T05:00Z")["stop"] == [7, 8]


def test_zones_of_dateutil():
    assert build(TABLES["objects"](week(tz.gettz("America/New_York"))))["stop"] == [7]


def test_each_subject_may_have_a_zone():
    came = [datetime(2024, 10, 20, tzinfo=zone) for zone in (NEW_YORK, LONDON, UTC)]
    people = pd.DataFrame(
        {"id": [1, 2, 3], "came": came, "left": [t + timedelta(10) for t in came]}
    )
    assert build(people)["stop"] == [10, 10, 10]


def test_another_table_does_not_change_the_zone(table):
    falls = table({"id": [1], "time": [datetime(2024, 11, 5, tzinfo=UTC).astimezone(NEW_YORK)]})
    assert build(table(week(UTC)), events={"fall": falls})["stop"] == [6, 7]


def test_offsets_alone_get_advice_that_works(table):
    texts = {"came": "2024-10-30T00:00-04:00", "left": "2024-11-06T00:00-05:00"}
    dates = {name: datetime.fromisoformat(text) for name, text in texts.items()}

    def stop(zone, read=table):
        columns = {name: [t.astimezone(zone) if zone else t] for name, t in dates.items()}
        return build(read({"id": [1]} | columns))["stop"]

    with pytest.warns(DataWarning, match="'left' .* another offset from UTC"):
        assert stop(None, TABLES["objects"]) == [169 / 24]
    assert (stop(NEW_YORK), stop(UTC)) == ([7], [169 / 24])


def test_a_column_with_and_without_zones_is_refused():
    people = {"id": [1, 2], "came": week()["came"] * 2, "left": [*week()["left"], datetime.max]}
    with pytest.raises(ValueError, match=r"'left' .* Give a zone to all"):
        build(pd.DataFrame(people))
