"""Times that count from `given`, a horizon for each row, and quantiles."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from support import ESTIMATORS, cohort

from dynhaz import CoxPoisson, DynamicHazard, HazardGAM, MultilevelAFT, make_target
from dynhaz.covariates import CovariateTable
from dynhaz.exceptions import DataWarning, ExtrapolationWarning

X, TIME, EVENT = cohort()
POLLUTION = {
    "site": np.repeat(np.arange(12.0), 3),
    "start": [0, 15, 40] * 12,
    "stop": [15, 40, 200] * 12,
    "pm": np.sin(np.arange(36)),
}
MODELS = ESTIMATORS | {
    "strata": CoxPoisson(strata="half"),
    "secondary": CoxPoisson(secondary=CovariateTable(POLLUTION, "site", on="site")),
    "new clusters": ESTIMATORS["frailty"],
    "age as time": HazardGAM(),
}
SHARES = np.array([0.01, 0.25, 0.5, 0.9])
AGES, HORIZONS = np.array([0.0, 3.0, 10.0, 17.5, 30.0]), np.array([60.0, 2.0, 25.0, 40.5, 0.0])


@cache
def fitted(name):
    """Return the model, five rows, and the time at which its follow-up begins."""
    rows = X.assign(half=X.site % 2) if name == "strata" else X
    origin = 50.0 * (name == "age as time")
    entry = np.floor(TIME * (np.arange(240) % 3) / 4)
    y = make_target(TIME + origin, EVENT, entry + origin if origin else None)
    new = rows[:5].assign(site=rows.site + 100 * (name == "new clusters"))
    return clone(MODELS[name]).fit(rows, y), new, origin


every_model = pytest.mark.parametrize("name", MODELS)


@every_model
def test_curves_ahead_are_ratios_of_survival(name):
    model, rows, origin = fitted(name)
    ages, times = AGES + origin, np.array([7.0, 0.0, 21.5])
    found = model.predict_survival_function(rows, times, ages, ahead=True)
    for i, age in enumerate(ages):
        curve = model.predict_survival_function(rows[i : i + 1], np.append(age, age + times))[0]
        assert_allclose(found[i], curve[1:] / curve[0], rtol=1e-10)


@every_model
def test_rows_together_get_what_each_gets_alone_on_the_clock(name):
    model, rows, origin = fitted(name)
    ages, few = AGES + origin, {"n_draws": 20}
    limits = np.array(model.predict_survival_interval(rows, [5, 20], ages, ahead=True, **few))
    means = model.predict_restricted_mean(rows, HORIZONS, ages, ahead=True)
    quantiles = model.predict_quantiles(rows, SHARES, HORIZONS, ages, ahead=True)
    for i, (age, end) in enumerate(zip(ages[:4], ages + HORIZONS, strict=False)):
        row = rows[i : i + 1]
        alone = model.predict_survival_interval(row, [age + 5, age + 20], age, **few)
        assert_allclose(limits[:, [i]], alone, rtol=1e-9)
        assert means[i] == pytest.approx(model.predict_restricted_mean(row, end, age)[0], rel=1e-9)
        assert_allclose(quantiles[i] + age, model.predict_quantiles(row, SHARES, end, age)[0])
    assert means[4] == 0
    assert np.isinf(quantiles[4]).all()


@every_model
def test_a_horizon_for_each_row_needs_no_given(name):
    model, rows, origin = fitted(name)
    ends = HORIZONS + origin
    means, medians = model.predict_restricted_mean(rows, ends), model.predict_median(rows, ends)
    assert_allclose(means, [model.predict_restricted_mean(rows, t)[i] for i, t in enumerate(ends)])
    assert_allclose(medians, [model.predict_median(rows, t)[i] for i, t in enumerate(ends)])


@every_model
def test_limits_of_medians_count_from_given_and_end_at_each_horizon(name):
    model, rows, origin = fitted(name)
    ages, few = AGES + origin, {"n_draws": 20}
    whole = np.array(model.predict_median_interval(rows, origin + 60, ages, **few)) - ages
    found = model.predict_median_interval(rows, HORIZONS, ages, ahead=True, **few)
    assert_allclose(found, np.where(whole <= HORIZONS, whole, np.inf))
    assert 0 < np.isfinite(found).sum() < np.isfinite(whole).sum()


@every_model
@given(st.lists(st.floats(0.001, 0.999), min_size=1, max_size=4), st.sampled_from([None, 4, 12.5]))
def test_survival_falls_through_each_quantile(name, shares, age):
    model, rows, origin = fitted(name)
    age = age and age + origin
    found = model.predict_quantiles(rows, [*shares, 0.5], origin + 70, age)
    assert_array_equal(found[:, -1], model.predict_median(rows, origin + 70, age))
    for i, times in enumerate(found[:, :-1]):
        at = np.minimum(times, origin + 70)
        before, after = (
            model.predict_survival_function(rows[i : i + 1], [*(at + gap), origin + 70], age)[
                0, :-1
            ]
            for gap in (-0.01, 0.01)
        )
        assert (before > 1 - np.array(shares)).all()
        assert (after <= 1 - np.array(shares))[np.isfinite(times)].all()


def test_a_constant_hazard_has_no_memory():
    model = DynamicHazard(bins=1).fit(X, make_target(TIME, EVENT))
    rows, ages = X[:5], np.array([0, 1, 50, 500, 5000])
    rate = model.predict_hazard_function(rows, [1.0])
    found = model.predict_quantiles(rows, SHARES, 1000, ages, ahead=True)
    assert_allclose(found, -np.log(1 - SHARES) / rate)
    means = model.predict_restricted_mean(rows, HORIZONS, ages, ahead=True)
    assert_allclose(means, -np.expm1(-rate[:, 0] * HORIZONS) / rate[:, 0])


@pytest.mark.parametrize("model", [CoxPoisson(), HazardGAM(), MultilevelAFT()], ids=repr)
def test_quantiles_of_the_time_left_cover_new_subjects(model):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(8000, 1))
    life = rng.weibull(2, 8000) * np.exp(0.3 * x[:, 0])
    model.fit(x[:4000], make_target(life[:4000], np.ones(4000)))
    age = rng.uniform(0, 1, 8000)
    new = (np.arange(8000) >= 4000) & (life > age)
    found = model.predict_quantiles(x[new], [0.05, 0.5, 0.95], given=age[new], ahead=True)
    assert_allclose(((life - age)[new, None] <= found).mean(axis=0), [0.05, 0.5, 0.95], atol=0.025)


def test_quantiles_of_three_events_by_hand():
    model = CoxPoisson().fit(np.ones((4, 0)), make_target([1, 2, 2, 5], [1, 1, 1, 0]))
    row = np.ones((1, 0))  # survival is exp(-1/4) = 0.78, and then exp(-1/4 - 2/3) = 0.40
    assert_array_equal(model.predict_quantiles(row, [0.2, 0.25, 0.7]), [[1, 2, np.inf]])
    assert_array_equal(model.predict_quantiles(row, [0.2, 0.5], given=1, ahead=True), [[1, np.inf]])
    assert model.predict_quantiles(row, 0.2).shape == (1, 1)


def test_life_expectancy_counts_from_given_anyway():
    model, rows, _ = fitted("aft")
    found = model.predict_life_expectancy(rows, AGES, ahead=True)
    assert_array_equal(found, model.predict_life_expectancy(rows, AGES))


CALLS = {
    "survival": lambda m, *a, **k: m.predict_survival_function(*a, **k),
    "limits": lambda m, *a, **k: m.predict_survival_interval(*a, n_draws=5, **k),
    "median": lambda m, *a, **k: m.predict_median(*a, **k),
    "median limits": lambda m, *a, **k: m.predict_median_interval(*a, n_draws=5, **k),
    "quantiles": lambda m, rows, *a, **k: m.predict_quantiles(rows, [0.1], *a, **k),
    "mean": lambda m, *a, **k: m.predict_restricted_mean(*a, **k),
}


@pytest.mark.parametrize("name", ["cox", "gam"])
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_row_past_every_time_is_warned_of_and_the_advice_works(name, call):
    model, rows, _ = fitted(name)
    with pytest.warns(DataWarning, match="In rows 3, 4, `given`.*17.5.*pass ahead=True") as caught:
        call(model, rows, 17.5, AGES)
    assert [warning.filename for warning in caught] == [__file__]
    call(model, rows, 17.5, AGES, ahead=True)
    with pytest.raises(ValueError, match="ahead=True counts time from `given`"):
        call(model, rows, 17.5, ahead=True)
    with pytest.raises(ValueError, match="must be 0 or more, as time from `given`, but has -1"):
        call(model, rows, -1, AGES, ahead=True)
    with pytest.raises(ValueError, match="`ahead` must be one of True, False"):
        call(model, rows, 5, AGES, ahead="yes")


def test_the_default_horizon_may_be_past_too():
    (gam, rows, _), cox = fitted("gam"), fitted("cox")[0]
    today = gam.follow_up_[1]
    with pytest.warns(DataWarning, match="all rows.*default `horizon`.*Pass `horizon` as time"):
        gam.predict_median(rows, given=today, ahead=True)
    assert np.isfinite(gam.predict_median(rows, 1000, today, ahead=True)).all()
    with pytest.warns(DataWarning, match="leave those rows out"):
        cox.predict_restricted_mean(rows, given=today)
    with pytest.warns(ExtrapolationWarning, match="asked about time 130"):
        cox.predict_survival_function(rows, [100], AGES, ahead=True)


def test_advice_on_a_stratum_that_ends_early_counts_from_given():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=600), "site": ["brief", "long"] * 300})
    life, end = rng.exponential(20, 600), np.tile([5.0, 40.0], 300)
    model = CoxPoisson(strata="site").fit(rows, make_target(np.minimum(life, end), life <= end))
    ages = np.array([1.0, 2.0])
    for method in (model.predict_restricted_mean, model.predict_median):
        with pytest.warns(ExtrapolationWarning, match=re.escape("5.0 - given")):
            method(rows[:2], given=ages, ahead=True)
        method(rows[:2], 5.0 - ages, ages, ahead=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, rows: m.predict_quantiles(rows, [5, 50]), "between 0 and 1.*has 5.0, 50.0"),
        (lambda m, rows: m.predict_quantiles(rows, [0.5, 1]), "strictly between"),
        (lambda m, rows: m.predict_quantiles(rows, [np.nan]), "quantiles"),
        (lambda m, rows: m.predict_quantiles(rows, [[0.1, 0.2]] * 5), "quantiles"),
        (lambda m, rows: m.predict_quantiles(rows, []), "`quantiles` is empty"),
        (lambda m, rows: m.predict_median(rows, [1, 2]), "`horizon` must be one time.*5 rows"),
        (lambda m, rows: m.predict_survival_function(rows, given=1, ahead=True), "pass `times`"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(*fitted("gam")[:2])
