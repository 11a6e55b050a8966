"""The rows of R's tmerge, on the three studies of its manual."""

import numpy as np
import pandas as pd
import pytest
from support import DATA

from dynhaz import CoxPoisson, make_target
from dynhaz.covariates import make_start_stop


def assert_same(rows, expected):
    expected = expected.rename(columns={"tstart": "start", "tstop": "stop"})
    for name in expected:
        np.testing.assert_array_equal(rows[name].astype(float), expected[name], err_msg=name)


def test_repeated_infections_in_cgd0():
    wide = pd.read_csv(DATA / "cgd0.csv")
    infections = wide.melt("id", [f"etime{k}" for k in range(1, 8)], value_name="time").dropna()
    rows = make_start_stop(
        wide[["id", "treat", "futime"]],
        subject="id",
        stop="futime",
        events={"infection": infections[["id", "time"]]},
    )
    assert_same(rows, pd.read_csv(DATA / "tmerge_cgd0.csv"))


@pytest.mark.parametrize("origin", ["accept.dt", "birth.dt"])
def test_dated_transplants_in_jasa(origin):
    dates = ["birth.dt", "accept.dt", "tx.date", "fu.date"]
    patients = pd.read_csv(DATA / "jasa.csv", parse_dates=dates)
    arguments = {
        "subject": "id",
        "start": "accept.dt",
        "stop": "fu.date",
        "event": "fustat",
        "events": {"transplant": patients[["id", "tx.date"]].dropna()},
        "time": "tx.date",
        "origin": origin,
        "unit": "days",
    }
    with pytest.raises(ValueError, match=r"no time at risk, for subject 15\. Add a small time"):
        make_start_stop(patients, **arguments)
    patients.loc[patients["id"] == 15, "fu.date"] += pd.Timedelta(hours=12)
    with pytest.warns(UserWarning, match=r"2 event\(s\) at or before entry, for subject 3, 45"):
        rows = make_start_stop(patients, **arguments)
    expected = pd.read_csv(DATA / "tmerge_jasa.csv")
    assert_same(rows, expected[expected.pop("origin") == origin])


def test_flags_of_ascites_in_pbcseq():
    visits = pd.read_csv(DATA / "pbcseq_raw.csv").query("id <= 40 and day > 0")
    rows = make_start_stop(
        visits[["id", "futime"]].drop_duplicates(),
        subject="id",
        stop="futime",
        events={"ascites": visits[["id", "day", "ascites"]].dropna()},
        time="day",
    )
    assert_same(rows, pd.read_csv(DATA / "tmerge_pbcseq_flags.csv"))


def test_laboratory_values_with_gaps_in_pbcseq():
    visits = pd.read_csv(DATA / "pbcseq_raw.csv")
    rows = make_start_stop(
        visits[["id", "futime", "status"]].drop_duplicates(),
        subject="id",
        stop="futime",
        event="status",
        measurements=[visits[["id", "day", "bili"]], visits[["id", "day", "chol", "ascites"]]],
        time="day",
    )
    assert_same(rows, pd.read_csv(DATA / "tmerge_pbcseq.csv"))
    y = make_target(rows["stop"], rows["status"], rows["start"], rows["id"], event_value=2)
    assert CoxPoisson().fit(np.log(rows[["bili"]]), y).coef_[0] == pytest.approx(
        1.28862274033, rel=1e-8
    )
