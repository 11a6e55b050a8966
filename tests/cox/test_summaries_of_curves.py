"""Medians, their limits and restricted means, against R and against every step of the curves."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import reference, table

from dynhaz import CoxPoisson, FrailtyCox, make_target
from dynhaz.covariates import CovariateTable

pytestmark = pytest.mark.filterwarnings("ignore:.* was asked about time")


@pytest.mark.parametrize("case", reference("cox_medians"), ids=lambda case: case["name"])
def test_agrees_with_r_survfit(case):
    data = table(case["data"])
    X = data[case["columns"]]
    y = make_target(data.stop, data.event, data.start)
    model = CoxPoisson(case["ties"], case.get("strata")).fit(X, y)
    rows, since = X.iloc[case["rows"]], case.get("given")
    limits = model.predict_median_interval(rows, given=since, level=case["level"])
    expected = np.array([case[name] for name in ("median", "lower", "upper")], dtype=float)
    found = [model.predict_median(rows, given=since), *limits]
    assert_allclose(found, np.nan_to_num(expected, nan=np.inf), rtol=1e-12)


@cache
def fitted(kind, n):
    """Return a model of untied times with a long tail, and rows with a wide range of risks."""
    rng = np.random.default_rng(n)
    X = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n)})
    X = X.assign(ward=rng.integers(0, 3, n), site=rng.integers(0, 20, n))
    frailty = rng.gamma(0.5, 2, 20)[X.site] + 0.01
    time = np.minimum(rng.exponential(size=n) * np.exp(-X.x) / frailty, 900)
    time[0] = 0.0
    periods = {"site": np.repeat(np.arange(20), 3), "air": 3 * rng.normal(size=60)}
    periods |= {"start": [0, 0.3, 2] * 20, "stop": [0.3, 2, 1000] * 20}
    model = {
        "plain": CoxPoisson(),
        "strata": CoxPoisson("efron", "ward"),
        "frailty": FrailtyCox("site", "ward"),
        "secondary": CoxPoisson(strata="ward", secondary=CovariateTable(periods, "site")),
    }[kind].fit(X, make_target(time, (rng.random(n) < 0.8) | (time == 0)))
    rows = X[:30].assign(x=np.linspace(-9, 9, 30), z=lambda rows: 4 * rows.z)
    return model, rows.assign(site=rows.site + 10 * (kind == "frailty"))


@pytest.mark.filterwarnings("ignore:.*`given` is at or past")
@settings(max_examples=60)
@given(
    st.sampled_from(["plain", "strata", "frailty", "secondary"]),
    st.sampled_from([60, 1200]),
    st.sampled_from([None, -1.0, 0.0, 0.01, 1.5, 2000.0]),
    st.sampled_from([None, -2.0, 0.0, 0.2, "each", "events"]),
    st.sampled_from([0.5, 0.95, 0.9999]),
)
def test_summaries_are_those_of_the_whole_curves(kind, n, horizon, since, level):
    model, rows = fitted(kind, n)
    if isinstance(since, str):
        since = np.random.default_rng(0).choice(model.times_, len(rows)) + 0.01 * (since == "each")
    end = model.follow_up_[1] if horizon is None else horizon
    times = np.append(-3.0, model.times_[model.times_ <= end])
    survival = model.predict_survival_function(rows, times, since)
    curves = np.array([survival, *model.predict_survival_interval(rows, times, since, level=level)])
    expected = np.where((curves <= 0.5).any(axis=2), times[(curves <= 0.5).argmax(axis=2)], np.inf)
    assert_array_equal(model.predict_median(rows, horizon, since), expected[0])
    limits = model.predict_median_interval(rows, horizon, since, level=level)
    assert_array_equal(limits, expected[1:])

    edges = np.maximum(np.append(times, end), np.reshape(0.0 if since is None else since, (-1, 1)))
    area = (survival * np.diff(edges)).sum(axis=1)
    assert_allclose(model.predict_restricted_mean(rows, horizon, since), area, rtol=1e-9)


def test_a_limit_that_turns_back_is_taken_at_its_first_crossing():
    time = np.r_[1.0 + np.arange(30), 31, 32]
    weight = np.r_[np.ones(30), 1e-3, 1e-3]
    model = CoxPoisson().fit(np.ones((32, 0)), make_target(time, np.ones(32)), weight)
    row = np.ones((1, 0))
    upper = model.predict_survival_interval(row)[1][0]
    assert upper[-1] > 0.5 > upper.min()
    assert model.predict_median_interval(row)[1] == time[(upper <= 0.5).argmax()]


def test_a_stratum_with_no_event_never_reaches_its_median():
    X = np.column_stack([np.sin(np.arange(60)), np.arange(60) % 3])
    model = CoxPoisson(strata=1).fit(X, make_target(1.0 + np.arange(60), X[:, 1] == 1))
    assert_array_equal(np.isinf(model.predict_median(X[:3])), [True, False, True])
    assert_array_equal(model.predict_restricted_mean(X[[0, 2]]), 60)
    assert_array_equal(model.predict_median_interval(X[[0, 2]]), np.inf)
