"""Start-stop rows from subjects, measurements and events."""

import warnings
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dynhaz import CoxPoisson, make_competing_target, make_target
from dynhaz.covariates import make_start_stop


def nullable(columns):
    with np.errstate(invalid="ignore"):  # older pandas tries infinity as an integer
        return pd.DataFrame(columns).convert_dtypes()


TABLES = {
    "pandas": lambda columns: pd.DataFrame(columns).rename(index=lambda k: -k),
    "nullable": nullable,
    "pandas_on_arrow": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "arrow": pa.table,
}
PEOPLE = {"id": ["b", "a"], "end": [9, 4], "died": [1, 0]}
LEVELS = ["low", "mid", "high"]


@pytest.fixture(params=TABLES)
def table(request):
    return TABLES[request.param]


def lists(rows):
    columns = nw.from_native(rows).to_dict(as_series=False)
    return {name: [None if pd.isna(v) else v for v in each] for name, each in columns.items()}


def build(people, **arguments):
    return make_start_stop(people, **{"subject": "id", "stop": "end", "event": "died"} | arguments)


def by_loop(people, visits, falls):
    for who, (entry, length, died, baseline) in enumerate(people):
        seen = sorted((t, v) for (i, t), v in visits.items() if i == who and v is not None)
        fell = [t for i, t in falls if i == who]
        end = entry + length
        cuts = sorted({t for t in [*dict(seen), *fell] if entry < t < end})
        for start, stop in zip([entry, *cuts], [*cuts, end], strict=True):
            value = [baseline, *(v for t, v in seen if t <= start)][-1]
            ends, count = start < stop and stop in fell, sum(t <= start for t in fell)
            yield who, start, stop, died and length > 0 and stop == end, value, ends, count


@settings(max_examples=60)
@given(st.data(), st.sampled_from(list(TABLES)), st.sampled_from(["xyz", (1, 2), (True, False)]))
def test_the_rows_are_those_of_a_loop(data, library, labels):
    table, value = TABLES[library], st.sampled_from([*labels, None])
    person = st.tuples(st.integers(-2, 3), st.integers(0, 6), st.booleans(), value)
    people = data.draw(st.lists(person, min_size=1, max_size=4))
    moment = st.tuples(st.integers(0, len(people) - 1), st.integers(-3, 9))
    visits = data.draw(st.dictionaries(moment, value, max_size=12))
    falls = data.draw(st.lists(moment, unique=True, max_size=8))

    def dated(moments, **more):
        return table({"id": [i for i, _ in moments], "time": [t for _, t in moments], **more})

    columns = {
        "id": list(range(len(people))),
        "entry": [p[0] for p in people],
        "end": [p[0] + p[1] for p in people],
        "died": [p[2] and p[1] > 0 for p in people],
        "x": [p[3] for p in people],
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(end of follow-up|before entry)")
        rows = build(
            table(columns),
            start="entry",
            measurements=dated(visits, x=list(visits.values())),
            events={"fall": dated(falls)},
        )
    assert list(zip(*lists(rows).values(), strict=True)) == list(by_loop(people, visits, falls))


def test_several_tables_of_text_and_numbers(table):
    people = table(PEOPLE | {"died": ["yes", "no"], "dose": [1, 2]})
    doses = table({"id": ["b", "b", "b"], "time": [6, 2, 6], "dose": [1.5, np.nan, 1.5]})
    wards = table({"id": ["b", "a"], "time": [3, -1], "ward": ["east", "west"]})
    rows = build(people, censored="no", measurements=[doses, wards])
    assert type(rows) is type(people)
    assert lists(rows) == {
        "id": ["b", "b", "b", "a"],
        "start": [0, 3, 6, 0],
        "stop": [3, 6, 9, 4],
        "died": ["no", "no", "yes", "no"],
        "dose": [1, 1, 1.5, 2],
        "ward": [None, "east", "east", "west"],
    }
    y = make_competing_target(rows["stop"], rows["died"], rows["start"], rows["id"], censored="no")
    assert y["event"].tolist() == [False, False, True, False]


def categories(library, values):
    if library == "polars":
        return pl.Series(values, dtype=pl.Enum(LEVELS))
    column = pd.Categorical(values, LEVELS, ordered=library == "arrow")
    return pa.array(column) if library == "arrow" else column


@pytest.mark.parametrize("library", ["pandas", "polars", "arrow"])
@pytest.mark.parametrize("coded", ["baseline", "measured", "baseline measured"])
def test_an_estimator_sees_the_order_of_categories(library, coded):
    table, rng, n = TABLES[library], np.random.default_rng(0), 60
    baseline, measured = rng.choice(LEVELS, (2, n)).tolist()
    people = {
        "id": np.arange(n) + 2**53,
        "end": rng.uniform(2, 9, n),
        "died": rng.random(n) < 0.8,
        "group": categories(library, baseline),
        "risk": categories(library, baseline) if "baseline" in coded else baseline,
    }
    visits = {
        "id": people["id"],
        "time": rng.uniform(0, 2, n),
        "risk": categories(library, measured) if "measured" in coded else measured,
        "later": categories(library, measured),
    }
    rows = build(table(people), measurements=table(visits))
    assert lists(rows)["risk"] == np.column_stack([baseline, measured]).ravel().tolist()
    assert lists(rows)["later"] == [v for each in measured for v in (None, each)]
    y = make_target(rows["stop"], rows["died"], rows["start"], rows["id"])
    names = (
        CoxPoisson().fit(nw.from_native(rows).select("group", "risk").to_native(), y).term_names_
    )
    assert all(level in name for level, name in zip(LEVELS[1:] * 2, names, strict=True))


@pytest.mark.parametrize("library", ["pandas", "polars", "arrow"])
def test_a_value_outside_the_categories_is_kept(library):
    table = TABLES[library]
    people = PEOPLE | {name: categories(library, ["mid", "mid"]) for name in ("x", "died")}
    visits = table({"id": ["b"], "time": [1], "x": ["extreme"]})
    rows = lists(build(table(people), censored="alive", measurements=visits))
    assert (rows["x"], rows["died"]) == (["mid", "extreme", "mid"], ["alive", "mid", "mid"])


@pytest.mark.parametrize("kind", [date, datetime])
@pytest.mark.parametrize("until", ["2020-01-29", date(2020, 1, 29), np.datetime64("2020-01-29")])
def test_dates_with_late_entry_and_an_open_end(table, kind, until):
    people = {
        "id": [1, 2],
        "entry": [kind(2020, 1, 8), kind(2020, 1, 1)],
        "end": [None, kind(2020, 1, 15)],
        "died": [None, 1],
    }
    rows = build(
        table(people),
        start="entry",
        events={"fall": table({"id": [1], "time": [kind(2020, 1, 22)]})},
        origin="2020-01-01",
        unit="weeks",
        open_until=until,
    )
    assert [lists(rows)[name] for name in ("start", "stop", "died")] == [
        [1, 3, 0],
        [3, 4, 2],
        [0, 0, 1],
    ]


def test_durations_time_zones_and_ends_that_are_all_open(table):
    rows = build(table(PEOPLE | {"end": [timedelta(hours=36), timedelta(2)]}), unit="days")
    assert lists(rows)["stop"] == [1.5, 2]
    zoned = table(PEOPLE | {"end": [datetime(2020, 1, 1, 9, tzinfo=ZoneInfo("Asia/Tokyo"))] * 2})
    rows = build(zoned, origin=datetime(2019, 12, 31, tzinfo=UTC), unit="hours")
    assert lists(rows)["stop"] == [24, 24]
    with pytest.raises(ValueError, match=r"holds dates, but .* with a time zone"):
        build(zoned, origin="2019-12-31", unit="hours")
    people = table({"id": [1, 2], "end": [None] * 2, "died": [None] * 2, "last": [3, 5]})
    rows = lists(build(people, open_until="last"))
    assert (rows["stop"], rows["died"]) == ([3, 5], [0, 0])


@pytest.mark.parametrize("scale", [1e-10, 1, 1e10])
def test_times_that_differ_by_rounding_are_equal(scale):
    rows = build(
        pd.DataFrame({"id": [1], "end": [scale], "died": [1], "x": [0]}),
        measurements=pd.DataFrame({"id": [1], "time": [0.3 * scale], "x": [1]}),
        events={"fall": pd.DataFrame({"id": [1], "time": [(0.1 + 0.2) * scale]})},
    )
    assert (rows["x"].tolist(), rows["fall"].tolist()) == ([0, 1], [True, False])


def test_what_is_not_used_is_counted():
    people, late = pd.DataFrame(PEOPLE), pd.DataFrame({"id": "a", "time": [4, 5], "x": 1})
    with pytest.warns(UserWarning, match=r"2 row\(s\) at or after the end .* subject 'a'"):
        assert build(people, measurements=late)["x"].isna().all()
    with pytest.warns(UserWarning, match=r"1 event\(s\) after the end .* subject 'a'"):
        assert build(people, events={"fall": late[["id", "time"]]})["fall"].tolist() == [
            False,
            True,
        ]
    with pytest.warns(UserWarning, match="censored='No' is not among"):
        build(people.assign(died=["yes", "no"]), censored="No")


DATES = {"end": [date(2020, 1, 1)] * 2}


@pytest.mark.parametrize(
    ("people", "visits", "arguments", "message"),
    [
        ({"id": ["a", "a"]}, {}, {}, "several rows for subject 'a'"),
        ({"id": ["a", None]}, {}, {}, "'id' of `subjects` is missing in row 1"),
        ({"end": [9, None]}, {}, {}, "missing for subject 'a'.*open_until"),
        ({"end": [None, 4]}, {}, {"open_until": 9}, "has an event.*subject 'b'"),
        ({"end": [9, -1]}, {}, {}, "ends before it starts for subject 'a'"),
        ({"end": [9.5, np.inf]}, {}, {}, "'end' of `subjects` must hold finite"),
        ({"end": ["2020-01-01"] * 2}, {}, {}, "'end' .*to_datetime"),
        ({"in": [0, None]}, {}, {"start": "in"}, "'in' .* missing for subject 'a'"),
        ({"died": [1, None]}, {}, {}, "'died' .* missing for subject 'a'"),
        ({"died": [1, 2]}, {}, {}, "censored="),
        ({"died": ["yes", "no"]}, {}, {}, "censored="),
        ({"x": ["1", "?"]}, {}, {}, "'x' has values of different types"),
        ({"start": [0, 0]}, {}, {}, "more than one column 'start'"),
        ({}, {"died": [0, 0]}, {}, "more than one column 'died'"),
        ({}, {"id": ["a", "c"]}, {}, "subject 'c', not in `subjects`"),
        ({}, {"time": [1, None]}, {}, "'time' of `measurements` is missing for subject 'a'"),
        ({}, {"time": [1, 1]}, {}, "'x' .* different values at one time for subject 'a'"),
        ({}, {}, {"time": "day"}, "`measurements` has no column 'day'"),
        ({}, {}, {"unit": "days"}, "Leave `unit` out"),
        ({}, {}, {"origin": "birth"}, "neither a column"),
        ({}, {}, {"events": []}, "must name each table"),
        ({}, {}, {"measurements": {"id": []}}, "must be a pandas, polars or Arrow table"),
        (DATES, {}, {"origin": "2019-01-01"}, "`unit` must be one of"),
        (DATES, {}, {"unit": "days"}, "with `origin`"),
        (DATES, {}, {"unit": "days", "origin": "2019-01-01"}, "'time' .* holds numbers, but"),
    ],
)
def test_bad_input(table, people, visits, arguments, message):
    visits = table({"id": ["a", "a"], "time": [1, 2], "x": [1, 2]} | visits)
    with pytest.raises(ValueError, match=message):
        build(table(PEOPLE | people), **{"measurements": visits} | arguments)


def test_tied_events_and_mixed_libraries_are_refused():
    falls = {"id": ["a", "a"], "time": [1, 1]}
    with pytest.raises(ValueError, match="several events at one time for subject 'a'"):
        build(pd.DataFrame(PEOPLE), events={"fall": pd.DataFrame(falls)})
    with pytest.raises(ValueError, match="is a polars table, but `subjects` is a pandas table"):
        build(pd.DataFrame(PEOPLE), events={"fall": pl.DataFrame(falls)})


@pytest.mark.parametrize(
    ("table", "encode"),
    [
        (pd.DataFrame, lambda values: pd.Categorical(values, ordered=True)),
        (pd.DataFrame, lambda values: pd.Series(values, dtype=object)),
        (TABLES["pandas_on_arrow"], lambda values: pa.array(values).dictionary_encode()),
        (pl.DataFrame, lambda values: pl.Series(values, dtype=pl.Categorical)),
        (pa.table, lambda values: pa.array(values).dictionary_encode()),
        (pa.table, lambda values: pa.array(values, pa.large_string())),
    ],
)
def test_other_codings_of_text(table, encode):
    people = {"id": ["b", "a"], "died": ["yes", "no"], "x": ["p", None]}
    visits = {"id": ["b", "b", "b", "a"], "x": ["q", "q", None, "r"]}
    people, visits = ({k: encode(v) for k, v in each.items()} for each in (people, visits))
    rows = build(
        table(people | {"end": [9, 4]}),
        censored="no",
        measurements=table(visits | {"time": [1, 1, 2, 3]}),
    )
    assert lists(rows)["x"] == ["p", "q", None, "r"]
    assert lists(rows)["died"] == ["no", "yes", "no", "no"]


@pytest.mark.parametrize("died", [True, 1, 1.0])
def test_all_subjects_may_die_and_a_table_may_be_empty(table, died):
    people = table({"id": ["a"], "end": [date(2020, 1, 9)], "died": [died]})
    visits = table({"id": ["a"], "time": [date(2020, 1, 3)], "x": [1]})
    before = lists(people), lists(visits)
    none = nw.from_native(visits).head(0).to_native()
    rows = build(
        people, measurements=visits, events={"fall": none}, origin="2020-01-01", unit="days"
    )
    assert make_target(rows["stop"], rows["died"], rows["start"]).tolist() == [(0, 2, 0), (1, 8, 2)]
    assert lists(rows)["fall_count"] == [0, 0]
    assert (lists(people), lists(visits)) == before
