"""An effect that moves over time is compared only while its values are at risk."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from dynhaz import (
    CauseSpecific,
    CoxPoisson,
    DynamicHazard,
    HazardGAM,
    make_competing_target,
    make_target,
)
from dynhaz.exceptions import ExtrapolationWarning
from dynhaz.inspection import standardize

N = 1500
rng = np.random.default_rng(0)
X = pd.DataFrame({"x": rng.normal(size=N), "g": rng.choice(["a", "b"], N)})
TIME, IS_A = rng.exponential(20, N), (X["g"] == "a").to_numpy()
ENTRY = np.where(IS_A, 50.0, 68.0) + rng.integers(0, 10, N)
LATE = make_target(np.minimum(ENTRY + TIME, 90), ENTRY + TIME <= 90, ENTRY)
END = np.where(IS_A, 40.0, 10.0)
SHORT = make_target(np.minimum(TIME, END), TIME <= END)


def adjusted(model, column="g", values=("a", "b"), rows=X, **options):
    return standardize(model, rows[:60], column, list(values), n_draws=50, **options)


def assert_true_means(result, span):
    assert (result.origin, result.horizon) == pytest.approx(span)
    length, found = span[1] - span[0], result.restricted_mean
    right = 20 * (1 - np.exp(-length / 20))
    right = right if result.causes is None else (length - right) / 2
    assert (np.abs(found.estimate - right) < 3.5 * found.se).all()


def one_hot(model):
    steps = (OneHotEncoder(drop="first", sparse_output=False), ["g"])
    return make_pipeline(make_column_transformer(steps, remainder="passthrough"), model)


@pytest.mark.parametrize("model", [HazardGAM(), DynamicHazard(), one_hot(DynamicHazard())])
def test_a_late_group_is_compared_from_its_entry(model):
    result = adjusted(model.fit(X, LATE), times=[90])
    assert_true_means(result, (68, 90))
    assert "Value 'b' of 'g' enters only by 68" in repr(result)
    with pytest.warns(ExtrapolationWarning, match=r"'b' of 'g' enters later.*given=68\.0"):
        adjusted(model, times=[90], given=50)
    assert adjusted(model, times=[90], given=68.0).origin == 68
    assert adjusted(model, values=["b"], times=[90]).origin == 68
    assert adjusted(model, values=["a"], times=[90]).origin == 50
    assert adjusted(model, "x", [0.0, 1.0], times=[90]).origin == 50


@pytest.mark.parametrize("model", [HazardGAM(), DynamicHazard()])
def test_a_short_group_is_compared_until_its_end(model):
    assert_true_means(adjusted(model.fit(X, SHORT)), (0, 10))
    with pytest.warns(ExtrapolationWarning, match=r"'b' of 'g' ends early.*at most 10\.0"):
        adjusted(model, times=[30])
    assert_true_means(adjusted(model, times=[10.0]), (0, 10))


def test_competing_causes_share_the_time_too():
    y = make_competing_target(LATE["stop"], LATE["event"] * (1 + np.arange(N) % 2), start=ENTRY)
    model = CauseSpecific(one_hot(DynamicHazard())).fit(X, y)
    assert_true_means(adjusted(model, times=[90]), (68, 90))


def test_ranges_of_a_number_enter_late():
    rows = X[["x"]].assign(dose=~IS_A + np.random.default_rng(1).random(N))
    model = DynamicHazard().fit(rows, LATE)
    assert_true_means(adjusted(model, "dose", [0.2, 1.8], rows, times=[90]), (68, 90))
    assert adjusted(model, "dose", [0.2, 0.6], rows, times=[90]).origin == 50


@pytest.mark.parametrize("model", [CoxPoisson(), HazardGAM(fixed="g"), DynamicHazard(fixed=[1])])
def test_a_constant_effect_holds_at_all_times(model):
    assert_true_means(adjusted(model.fit(X, LATE), times=[90]), (50, 90))


def test_an_update_may_follow_a_short_group_again():
    model = DynamicHazard().fit(X, SHORT)
    model.partial_fit(X, make_target(40 + np.minimum(TIME, 5), TIME < 5, np.full(N, 40.0)))
    assert adjusted(model).horizon == 45


def test_a_large_table_is_sampled():
    rows, y = pd.concat([X] * 8, ignore_index=True), np.tile(LATE, 8)
    assert adjusted(DynamicHazard(bins=8).fit(rows, y), times=[90]).origin == 68
