"""The data that people bring, and the invariances, for every estimator."""

import warnings
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone
from support import ESTIMATORS, LINEAR, cohort

from dynhaz import make_target
from dynhaz.nonparametric import kaplan_meier

X, TIME, EVENT = cohort()
Y, N = make_target(TIME, EVENT), len(TIME)
TIMES = np.array([5.0, 20.0, 33.5, 60.0])
seeds = st.integers(0, 10**6)
few = settings(max_examples=3)
pytestmark = pytest.mark.parametrize("name", ESTIMATORS)


def fit(name, X=X, y=Y, weight=None):
    return clone(ESTIMATORS[name]).fit(X, y, weight)


usual = cache(fit)


def assert_same_fit(name, model, rows=X, times=TIMES, expected=None):
    expected = expected or usual(name)
    ours = model.predict_survival_function(rows, times)
    assert_allclose(ours, expected.predict_survival_function(X, TIMES), atol=1e-6)


def effects(model, rows):
    """Return the coefficients and their errors, or else what stands for them."""
    if hasattr(model, "coef_"):
        return model.coef_, model.coef_se_
    return model.predict_terms(rows, return_se=True)


def errors(model):
    return effects(model, X)[1]


def only_linear(name):
    if name not in LINEAR:
        pytest.skip("Shrinkage keeps every effect finite, and tests/gam has these cases.")


def with_column(values, label="extra"):
    return pd.concat([pd.DataFrame({label: values}), X], axis=1)


def read_only(array):
    array = np.array(array)
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        lambda X: X.set_axis(np.random.default_rng(0).permutation(N)),
        lambda X: X.astype("Int64"),
        lambda X: X.astype("Float32"),
        lambda X: X.astype(object),
        lambda X: pl.DataFrame(X.to_dict("list")),
        lambda X: X.to_numpy().tolist(),
        lambda X: X.to_numpy(np.float32),
        lambda X: X.to_numpy(np.int16),
        read_only,
        np.asfortranarray,
    ],
)
def test_any_container_gives_the_same_fit(name, convert):
    assert_same_fit(name, fit(name, convert(X), read_only(Y), read_only(np.ones(N))), convert(X))


def test_scikit_survival_targets(name):
    y = np.array(list(zip(EVENT, TIME, strict=True)), dtype=[("Status", "?"), ("Days", "<i8")])
    assert_same_fit(name, fit(name, y=y))


def test_all_rows_may_be_events(name):
    assert fit(name, y=make_target(TIME, np.ones(N))).score(X, Y) > 0.6


def y_with(field, value):
    y = Y.copy()
    y[field][7] = value
    return y


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": make_target(TIME, np.zeros(N))}, "no events"),
        ({"y": TIME}, "make_target"),
        ({"y": Y[1:]}, "inconsistent numbers of samples"),
        ({"y": y_with("stop", np.nan)}, "`time` .* row 7"),
        ({"y": y_with("stop", -1)}, "negative in row 7"),
        (
            {"X": X.assign(dose=X.dose.mask(X.index == 3))},
            "NaN or infinity in column 'dose', row 3",
        ),
        ({"X": X.assign(dose=X.dose.astype("Int64").mask(X.index == 3))}, "column 'dose', row 3"),
        ({"X": X.assign(age=np.inf).to_numpy()}, "column 'x0'"),
        ({"X": with_column(pd.to_datetime(TIME), "seen")}, "'seen' .*dates"),
        ({"weight": np.r_[np.nan, np.ones(N - 1)]}, "`sample_weight` .* row 0"),
        ({"weight": -np.ones(N)}, "`sample_weight` is negative"),
        ({"weight": 1.0 * ~EVENT}, "no events"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(name, arguments, message):
    if "column 'dose'" in message and name not in LINEAR:
        pytest.skip("It takes missing covariates.")
    model = clone(ESTIMATORS[name])
    model.__dict__.update(vars(usual(name)))
    given = {"X": X, "y": Y, "weight": None} | arguments
    before = given["y"].tobytes()
    with pytest.raises(ValueError, match=message):
        model.fit(*given.values())
    assert given["y"].tobytes() == before
    assert_same_fit(name, model)


def test_death_on_the_day_of_entry(name):
    y = make_target(np.where(np.arange(N) < 8, 0, TIME), EVENT)
    if name == "aft":
        with pytest.raises(ValueError, match=r"time of 0.*[Aa]dd"):
            fit(name, y=y)
        return
    with_them, without = fit(name, y=y), fit(name, X[8:], y[8:])
    early = [
        model.predict_cumulative_hazard_function(X, [5]).mean() for model in (with_them, without)
    ]
    assert early[0] > early[1]
    assert (with_them.residuals(X, y)[:8][EVENT[:8]] > 0.5).all()


def test_censored_rows_of_no_length_are_left_out_and_counted(name):
    y = make_target(
        np.r_[TIME, 4, 9], np.r_[EVENT, 0, 0], np.r_[np.zeros(N), 4, 9], np.arange(N + 2)
    )
    with pytest.warns(UserWarning, match="Left out 2 censored"):
        assert_same_fit(name, fit(name, pd.concat([X, X[:2]]), y))


def split_in_two(cut, second_start=None, labels=None):
    rows = np.flatnonzero(cut < TIME)
    start = (cut if second_start is None else second_start)[rows]
    subject = np.r_[np.arange(N), rows]
    y = make_target(
        np.r_[np.minimum(cut, TIME), TIME[rows]],
        np.r_[EVENT & (cut >= TIME), EVENT[rows]],
        np.r_[np.zeros(N), start],
        subject if labels is None else labels[subject],
    )
    return X.iloc[subject], y


@few
@given(seeds)
def test_splitting_rows_changes_nothing(name, seed):
    rng = np.random.default_rng(seed)
    cut = np.where(rng.random(N) < 0.5, rng.integers(1, 60, N), rng.uniform(0.1, 60, N))
    labels = [np.arange(N) + 2**60, np.array([f"p{i}" for i in range(N)])][seed % 2]
    model = fit(name, *split_in_two(cut, labels=labels))
    assert_same_fit(name, model)
    assert_allclose(errors(model), errors(usual(name)), rtol=1e-4)
    assert model.score(*split_in_two(cut)) == pytest.approx(usual(name).score(X, Y), abs=1e-4)


@pytest.mark.parametrize("direction", [-np.inf, np.inf])
def test_a_start_within_rounding_of_the_last_stop(name, direction):
    cut = np.full(N, 12.0)
    assert_same_fit(name, fit(name, *split_in_two(cut, np.nextafter(cut, direction))))


@pytest.mark.parametrize("unit", [1e-10, 1e10, 1 / 365.25])
def test_the_unit_of_time_changes_nothing(name, unit):
    assert_same_fit(name, fit(name, y=make_target(TIME * unit, EVENT)), times=TIMES * unit)


def test_negative_times_are_only_a_shift(name):
    y = make_target(TIME - 50, EVENT, np.full(N, -50), np.arange(N))
    if name == "aft":
        with pytest.raises(ValueError, match="negative"):
            fit(name, y=y)
        return
    assert_same_fit(name, fit(name, y=y), times=TIMES - 50)


@pytest.mark.filterwarnings("ignore:.* have several events")
def test_late_entry_gaps_and_repeated_events_count_time_at_risk(name):
    """Each machine fails at the same constant rate, and is watched in two windows."""
    rng = np.random.default_rng(0)
    rows = []
    for machine in range(N):
        for low, high in np.sort(rng.choice(12, 4, replace=False)).reshape(2, 2) * 10.0:
            failures = np.sort(rng.uniform(low, high, rng.poisson(0.01 * (high - low))))
            edges = np.r_[low, failures, high]
            rows += [(b, b < high, a, machine) for a, b in pairwise(edges)]
    y = make_target(*zip(*rows, strict=True))
    hazard = fit(name, X.iloc[y["subject"]], y).predict_cumulative_hazard_function(X, [20, 90])
    assert np.diff(hazard).mean() / 70 == pytest.approx(0.01, rel=0.25)


@few
@given(seeds)
def test_the_order_of_rows_changes_nothing(name, seed):
    order = np.random.default_rng(seed).permutation(N)
    model = fit(name, X.iloc[order], Y[order])
    assert_same_fit(name, model)
    assert_allclose(
        model.residuals(X.iloc[order], Y[order]), usual(name).residuals(X, Y)[order], atol=1e-5
    )


@few
@given(seeds)
def test_whole_weights_repeat_or_remove_rows(name, seed):
    weight = np.random.default_rng(seed).integers(0, 4, N)
    rows = np.repeat(np.arange(N), weight)
    weighted, repeated = fit(name, weight=weight), fit(name, X.iloc[rows], Y[rows])
    assert_same_fit(name, weighted, expected=repeated)
    assert_allclose(errors(weighted), errors(repeated), rtol=1e-4)
    assert weighted.score(X, Y, weight) == pytest.approx(
        repeated.score(X.iloc[rows], Y[rows]), abs=1e-4
    )


@few
@given(st.integers(-9, 9), st.sampled_from([-1, 1]))
def test_the_units_of_columns_change_nothing(name, power, sign):
    other = X.assign(age=1.7e9 + 3600 * X.age, dose=sign * 10.0**power * (X.dose + 5))
    assert_same_fit(name, fit(name, other), other)


def test_a_constant_column_is_named_and_harmless(name):
    wider = with_column(np.full(N, 0.1))
    with pytest.warns(UserWarning, match="'extra' of X is constant"):
        model = fit(name, wider)
    assert_same_fit(name, model, wider)
    assert not effects(model, wider)[0][..., 0].any()
    assert "extra" in str(model.summary())


def test_all_levels_of_a_one_hot_code(name):
    only_linear(name)
    codes = pd.get_dummies(np.arange(N) % 3, prefix="arm")
    full, reduced = (pd.concat([part, X], axis=1) for part in (codes, codes.iloc[:, :2]))
    with pytest.warns(UserWarning, match="'arm_0', 'arm_1', 'arm_2' are collinear"):
        model = fit(name, full)
    assert_allclose(model.predict(full), fit(name, reduced).predict(reduced), atol=1e-5)


@pytest.mark.parametrize("flag", [~EVENT & (np.arange(N) % 2 == 0), EVENT], ids=["never", "always"])
def test_a_separating_column_is_named_and_finite(name, flag):
    only_linear(name)
    with pytest.warns(UserWarning, match="'extra' of X separates|this is the fit of") as caught:
        model = fit(name, with_column(flag))
    assert any("'extra' of X separates" in str(warning.message) for warning in caught)
    assert 1.5 < np.abs(model.coef_[..., 0]).max() < 15
    assert np.isfinite(model.coef_se_).all()


@pytest.mark.parametrize("row", [np.argmin(TIME), np.argmax(TIME), np.argmin(EVENT)])
@pytest.mark.parametrize("value", [-1e7, 1e7])
def test_a_wild_outlier_gives_a_finite_fit(name, row, value):
    wild = X.assign(age=X.age.mask(X.index == row, value))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        model = fit(name, wild)
    assert np.isfinite(effects(model, wild)).all()
    assert np.isfinite(model.predict_survival_function(wild)).all()
    assert model.score(wild, Y) > 0.53


def test_names_are_shown_as_typed(name):
    html = fit(name, X.rename(columns={"age": "a<b & $c$"})).summary()._repr_html_()
    assert "<th>a&lt;b &amp; $c$</th>" in html


@pytest.mark.filterwarnings("ignore:.*this is the fit of", "ignore:The model fits the event times")
@pytest.mark.parametrize("width", [1, 25])
def test_a_column_that_orders_the_events_or_too_many_columns(name, width):
    only_linear(name)
    rng, time = np.random.default_rng(0), np.arange(1.0, 31)
    columns = rng.normal(size=(30, width)) if width > 1 else -time[:, None]
    rows = np.column_stack([columns, np.arange(30) % 3])
    with pytest.warns(UserWarning, match="'x0'.* separates the events"):
        model = fit(name, rows, make_target(time, np.arange(30) % 5 > 0))
    assert model.converged_
    assert np.abs(model.coef_[..., :width] * np.ptp(columns, axis=0)).max() < 25


def test_survey_weights_are_named_and_fit(name):
    weight = np.random.default_rng(0).uniform(500, 5000, N)
    with pytest.warns(UserWarning, match="looks like survey weights.*(bootstrap|robust=True)"):
        model = fit(name, weight=weight)
    survival = model.predict_survival_function(X, TIMES)
    expected = kaplan_meier(Y, sample_weight=weight, robust=True).at(TIMES).estimate[0]
    assert_allclose(np.average(survival, axis=0, weights=weight), expected, atol=0.05)
    if name.startswith("dynamic"):
        assert_allclose(model.coef_se_.mean(axis=0), usual(name).coef_se_.mean(axis=0), rtol=0.5)
