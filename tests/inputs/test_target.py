import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from dynhaz import make_target

TIME = [3, 1, 2]


def test_fields_come_in_order():
    assert make_target(TIME, [1, 0, 1]).dtype.names == ("event", "stop")
    y = make_target(TIME, [1, 0, 1], [0, 0, 0], ["a", "b", "c"])
    assert y.dtype.names == ("event", "stop", "start", "subject")


@pytest.mark.parametrize(
    "event",
    [
        [True, False, True],
        [1, 0, 1],
        np.array([1.0, 0.0, 1.0]),
        np.array([[1], [0], [1]]),
        pd.Series([1, 0, 1], index=[7, 2, 5], dtype="Int64"),
        pd.Series([True, False, True], dtype="boolean"),
        pd.Series([1, 0, 1], dtype="category"),
        pl.Series([True, False, True]),
    ],
)
def test_event_codings_that_need_no_guess(event):
    assert_array_equal(make_target(TIME, event), make_target(TIME, [True, False, True]))


@pytest.mark.parametrize(
    ("event", "value"),
    [
        ([2, 1, 2], 2),
        (["dead", "alive", "dead"], "dead"),
        ([1, 0, 2], [1, 2]),
        (pd.Categorical(["dead", "alive", "dead"]), "dead"),
        (pl.Series(["y", "n", "y"]), "y"),
    ],
)
def test_other_codings_need_event_value(event, value):
    with pytest.raises(ValueError, match="event_value"):
        make_target(TIME, event)
    assert make_target(TIME, event, event_value=value)["event"].tolist() == [True, False, True]


@pytest.mark.parametrize(
    "time",
    [
        pd.to_timedelta(TIME, unit="D"),
        pd.Series(pd.to_datetime(TIME, unit="D", utc=True)),
        np.array(TIME, dtype="timedelta64[ns]"),
        [datetime.date(2020, 1, day) for day in TIME],
        pl.Series([datetime.timedelta(days=day) for day in TIME]),
    ],
)
def test_dates_and_durations_are_refused_with_a_recipe(time):
    with pytest.raises(ValueError, match=r"timedelta64\(1, 'D'\)"):
        make_target(time, [1, 0, 1])


@pytest.mark.parametrize(
    "labels",
    [
        [2**53, 2**53 + 1, 2**53 + 2],
        [2**64 + 1, 2**64 + 2, -1],
        pd.Series([2**62, 2**62 + 1, 3], dtype="Int64"),
        pl.Series([2**63, 2**63 + 1, 3], dtype=pl.UInt64),
        pd.Categorical(["b", "a", "c"]),
        [1, "a", 2.5],
    ],
)
def test_subjects_stay_distinct(labels):
    assert len(set(make_target(TIME, [1, 0, 1], subject=labels)["subject"])) == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": [3, np.nan, 2]}, "`time` is missing, NaN or infinite in row 1"),
        ({"time": np.array([3, 1, np.inf])}, "`time` .* row 2"),
        ({"time": ["3", "1", "2"]}, "`time` must hold numbers"),
        ({"time": [3, -1, 2]}, "negative in row 1"),
        ({"time": [3, 1]}, "one length"),
        ({"time": np.ones((3, 2))}, "one column"),
        ({"event": pd.Series([1, None, 1], dtype="Int64")}, "`event` is missing"),
        ({"event": pd.Series([True, None, True], dtype="boolean")}, "`event` is missing"),
        ({"event": ["dead", np.nan, "x"], "event_value": "dead"}, "`event` is missing"),
        ({"event": ["Dead", "Alive", "Dead"], "event_value": "dead"}, "not among the values"),
        ({"start": [0, None, 0]}, "`start` is missing"),
        ({"start": [0, 2, 0]}, "before the start in row 1"),
        ({"start": [3, 0, 0]}, "event with stop == start in row 0.*Add a small time"),
        ({"start": [1.5, 0, 1], "subject": ["ann", "bo", "ann"]}, "subject 'ann' overlap"),
        ({"subject": [4, 5, 4]}, "subject 4 overlap"),
        ({"subject": ["a", None, "b"]}, "`subject` is missing"),
    ],
)
def test_bad_targets_name_the_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        make_target(**({"time": TIME, "event": [1, 0, 1]} | arguments))
