"""Columns of a table of events: the flag, and those that are not used."""

from decimal import Decimal

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from table_libraries import TABLES

from dynhaz.covariates import make_start_stop
from dynhaz.exceptions import DataWarning

VISITS = {"id": [1, 1, 2, 2], "time": [2, 5, 3, 8]}


@pytest.fixture(params=TABLES)
def table(request):
    return TABLES[request.param]


def build(table, events, **arguments):
    people = table({"id": [1, 2], "end": [10, 8]})
    events = {name: table(columns) for name, columns in events.items()}
    rows = make_start_stop(people, subject="id", stop="end", events=events, **arguments)
    return nw.from_native(rows).to_dict(as_series=False)


@pytest.mark.parametrize("kind", [int, bool, float, Decimal])
def test_a_flag_says_which_rows_are_events(table, kind):
    rows = build(table, {"flu": VISITS | {"flu": [kind(k) for k in (0, 1, 0, 1)]}})
    assert rows["stop"] == [2, 5, 10, 3, 8]
    assert rows["flu"] == [False, True, False, False, True]
    assert rows["flu_count"] == [0, 0, 1, 0, 0]


def test_a_flag_may_be_categorical():
    rows = build(pd.DataFrame, {"flu": VISITS | {"flu": pd.Categorical([0, 1, 0, 0], [1, 0])}})
    assert rows["flu"] == [False, True, False, False, False]


@settings(max_examples=40, derandomize=True)
@given(st.dictionaries(st.tuples(st.integers(1, 2), st.integers(1, 8)), st.booleans(), min_size=1))
def test_a_flag_of_zero_only_splits_a_row(flags):
    visits = pd.DataFrame([(*key, flag) for key, flag in flags.items()], columns=[*VISITS, "flu"])
    rows = pd.DataFrame(build(pd.DataFrame, {"flu": visits}))
    joined = rows.groupby(["id", "flu_count"], as_index=False).agg(
        {"start": "min", "stop": "max", "flu": "last"}
    )
    expected = build(pd.DataFrame, {"flu": visits.loc[visits["flu"], list(VISITS)]})
    assert joined.to_dict("list") == expected


def test_rows_that_are_not_events_may_be_undated_repeated_or_outside_follow_up(table):
    visits = {"id": [1] * 5 + [2], "time": [0, 4, 4, 6, 12, None], "flu": [0, 0, 0, 1, 0, 0]}
    rows = build(table, {"flu": visits})
    assert (rows["stop"], rows["flu_count"]) == ([4, 6, 10, 8], [0, 0, 1, 0])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"flu": [0, 1, None, 0]}, "'flu' .* is missing for subject 2"),
        ({"flu": [True, None, True, True]}, "'flu' .* is missing for subject 1"),
        ({"flu": [0.0, 1.0, np.nan, 0.0]}, "'flu' .* is missing for subject 2"),
        ({"flu": [0, 1, 2, 0]}, "'flu' .* holds 0, 1, 2, not booleans"),
        ({"flu": [1, 2, 1, 1]}, "holds 1, 2, not booleans"),
        ({"flu": [-1, 1, 1, 1]}, "holds -1, 1, not booleans"),
        ({"flu": ["No", "Yes", "No", "?"]}, "holds 'No', 'Yes', '.', not booleans"),
        ({"flu": ["0", "1", "0", "0"]}, "holds '0', '1', not booleans"),
        ({"flu": [0, 1, 0, 0], "time": [2, 2, 3, 4]}, "different values at one time for subject 1"),
        ({"flu": [0, 1, 0, 0], "time": [2, None, 3, 4]}, "'time' .* is missing for subject 1"),
    ],
)
def test_an_unclear_flag_is_refused(table, columns, message):
    with pytest.raises(ValueError, match=message):
        build(table, {"flu": VISITS | columns})


@pytest.mark.parametrize(
    ("name", "values"),
    [("positive", [0, 1, 0, 0]), ("site", list("abcd")), ("flu", list("ABAB")), ("flu", [3] * 4)],
)
def test_any_other_column_is_named(table, name, values):
    with pytest.warns(DataWarning, match=f"'{name}' .* not used. Every row counts as an event"):
        rows = build(table, {"flu": VISITS | {name: values}})
    assert rows == build(table, {"flu": VISITS})


def test_one_table_may_serve_several_purposes(table):
    visits = {"id": [1, 2], "time": [2, 3], "flu": [1, 0], "fall": [0, 1], "dose": [5, 6]}
    doses = table({name: visits[name] for name in ("id", "time", "dose")})
    rows = build(table, {"flu": visits, "fall": visits}, measurements=doses)
    assert (rows["flu_count"], rows["fall_count"]) == ([0, 1, 0, 0], [0, 0, 0, 1])
    with pytest.warns(DataWarning, match="'fall', 'dose' .* not used. Only column 'flu'"):
        build(table, {"flu": visits}, measurements=table({"id": [1], "time": [1], "dose": [4]}))


def test_a_time_column_of_the_events_name_is_not_a_flag(table):
    rows = build(table, {"flu": {"id": [1, 2], "flu": [1, 2]}}, time="flu")
    assert rows["flu"] == [True, False, True, False]


def test_measurements_of_nothing_are_named(table):
    with pytest.warns(DataWarning, match="`measurements` is not used"):
        assert build(table, {}, measurements=table({"id": [1], "time": [2]}))["stop"] == [10, 8]


def test_the_advice_on_two_flags_at_one_time_works():
    visits = pd.DataFrame({"id": [1, 1, 2], "day": [2, 2, 3], "flu": [0, 1, 0]})
    with pytest.raises(ValueError, match="combine them") as caught:
        build(pd.DataFrame, {"flu": visits}, time="day")
    combined = eval("visits." + str(caught.value).partition("does with ")[2].rstrip("."))
    rows = build(pd.DataFrame, {"flu": combined}, time="day")
    assert (rows["stop"], rows["flu"]) == ([2, 10, 3, 8], [True, False, False, False])
