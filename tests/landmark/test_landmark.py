"""Landmark predicts the truth from the past alone, with any estimator and any table."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from visit_tables import fleet, patients

import dynhaz as dh
from dynhaz import Landmark
from dynhaz.exceptions import DataWarning, ExtrapolationWarning
from dynhaz.frailty import Shared

X, Y = patients(0)


def of_patients(estimator=None, **options):
    return Landmark(estimator, **{"subject": "id", "time": "day", "horizon": 3} | options)


@pytest.fixture(scope="module")
def model():
    return of_patients().fit(X, Y)


def test_remaining_life_is_near_the_truth_and_its_intervals_cover():
    fitted = Landmark(subject="unit", time="age", horizon=25).fit(*fleet(0, 120, end=90)[:2])
    rows, _, left = fleet(1, 200)
    errors = fitted.predict_restricted_mean(rows) - np.minimum(left, 25)
    assert np.sqrt(np.mean(errors**2)) < 2.2
    assert abs(errors.mean()) < 0.4
    lower, upper = fitted.predict_quantiles(rows, [0.05, 0.95]).T
    near = fitted.predict_median(rows) < 18
    assert 0.85 <= np.mean(((lower <= left) & (left <= upper))[near]) <= 0.97
    assert fitted.history_ == ["sensor", "noise"]


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.floats(0.1, 8))
def test_no_prediction_depends_on_later_rows_other_subjects_or_the_order(model, seed, now):
    rng, past = np.random.default_rng(seed), (X["day"] <= now).to_numpy()
    expected = model.predict_survival_function(X, [1, 3])
    changed = X.assign(lab=X["lab"].where(past, rng.lognormal(size=len(X))))
    changed["ward"] = X["ward"].where(past, "b")
    assert_allclose(model.predict_survival_function(changed, [1, 3])[past], expected[past], 1e-12)
    some = X["id"].isin(rng.choice(X["id"], 30)).to_numpy()
    rows = rng.permutation(np.flatnonzero(past & some))
    assert_allclose(model.predict_survival_function(X.iloc[rows], [1, 3]), expected[rows], 1e-12)


def test_the_order_of_rows_and_the_unit_of_time_change_nothing(model):
    order = np.random.default_rng(0).permutation(len(X))
    y = dh.make_target(7 * Y["stop"], Y["event"], 7 * Y["start"], Y["subject"])
    days = X.assign(day=7 * X["day"])
    other = of_patients(horizon=21).fit(days.iloc[order], y[order])
    expected = model.predict_survival_function(X, [2])
    assert_allclose(other.predict_survival_function(days, [14]), expected, atol=1e-3)


def test_bands_cover_and_noise_stays_unclear():
    covered, clear = [], []
    for seed in range(15):
        rows, y = patients(seed)
        fitted = of_patients().fit(rows, y)
        lower, upper = np.array(fitted.predict_survival_interval(rows[:200], [2], n_draws=200))
        truth = np.exp(-2 / 6 * np.exp(0.7 * rows[["x"]][:200].to_numpy()))
        covered.append(np.mean((lower <= truth) & (truth <= upper)))
        words = dict(zip((summary := fitted.summary()).index, summary.remarks, strict=True))
        assert "unclear" not in words.pop("x")
        clear += ["unclear" not in each for each in words.values()]
    assert np.mean(covered) >= 0.93
    assert np.mean(clear) <= 0.05


@pytest.mark.parametrize(
    "estimator",
    [
        dh.CoxPoisson(),
        dh.CoxPoisson(formula="x + lab + log_lab_slope", strata="ward"),
        dh.CoxPoisson(formula="x + lab_change"),
        dh.DynamicHazard(),
        dh.HazardGAM(link="cloglog", fixed=["lab"]),
        dh.MultilevelHazard(),
        dh.MultilevelAFT(),
        dh.FrailtyCox("ward"),
        make_pipeline(StandardScaler(), dh.CoxPoisson()),
    ],
    ids=repr,
)
def test_every_estimator_finds_the_truth(estimator):
    rows, y = patients(1, 500)
    rows = rows.drop(columns="ward") if hasattr(estimator, "steps") else rows
    fitted = of_patients(estimator).fit(rows, y)
    truth = np.exp(-2 / 6 * np.exp(0.7 * rows["x"]))
    assert np.abs(fitted.predict_survival_function(rows, [2])[:, 0] - truth).mean() < 0.045
    assert fitted.predict_restricted_mean(rows).max() <= 3
    assert fitted.summary().facts["subjects"] == 500
    assert 0.6 < fitted.score(rows, y) < 0.75
    assert repr(fitted.estimator) == repr(clone(estimator))


def test_without_history_it_is_a_robust_fit_to_the_stacked_rows():
    rows = X[["id", "day", "x"]]
    left = pd.Series(Y["stop"]).groupby(Y["subject"]).transform("max") - Y["start"]
    died = pd.Series(Y["event"]).groupby(Y["subject"]).transform("any") & (left <= 3)
    stacked = dh.CoxPoisson(robust="id").fit(rows, dh.make_target(np.minimum(left, 3), died))
    fitted = of_patients(dh.CoxPoisson(), history=None).fit(rows, Y).estimator_
    assert_allclose(fitted.coef_, stacked.coef_)
    assert_allclose(fitted.coef_cov_, stacked.coef_cov_)


@pytest.mark.parametrize("estimator", [dh.HazardGAM(), dh.CoxPoisson()], ids=repr)
def test_competing_causes_share_the_risk(estimator):
    rows, y = patients(2, 500)
    cause = y["event"] * np.random.default_rng(0).choice([1, 2], len(y), p=[0.7, 0.3])
    y = dh.make_competing_target(y["stop"], cause, y["start"], y["subject"])
    fitted = of_patients(dh.CauseSpecific(estimator)).fit(rows, y)
    risks = fitted.predict_cumulative_incidence(rows, [2])[..., 0]
    truth = -np.expm1(-2 / 6 * np.exp(0.7 * rows[["x"]].to_numpy())) * [0.7, 0.3]
    assert np.abs(risks - truth).mean() < 0.04
    assert_allclose(risks.sum(axis=1), 1 - fitted.predict_survival_function(rows, [2])[:, 0])
    assert fitted.causes_.tolist() == [1, 2]
    assert not hasattr(fitted, "predict_median")


@pytest.mark.parametrize("kind", ["polars", "arrow", "array", "index"])
def test_every_container_gives_the_same_model(model, kind):
    if kind == "array":
        table, other = X.to_numpy(), of_patients(subject=0, time=1)
    elif kind == "index":
        table, other = X.set_axis(np.arange(len(X))[::-1] // 2), of_patients()
    else:
        table, other = pytest.importorskip("pyarrow").table(X), of_patients()
        table = pytest.importorskip("polars").from_arrow(table) if kind == "polars" else table
    found = other.fit(table, Y).predict_survival_function(table, [2])
    assert_allclose(found, model.predict_survival_function(X, [2]), rtol=1e-6)


def test_features_carry_labels_forward_and_leave_gaps_beside_a_level(model):
    table = model.features(X)
    assert list(table) == model.feature_names_
    assert model.feature_names_[4:] == ["log_lab", "ward", "log_lab_level"]  # the lab has no trend
    assert table["ward"].tolist() == X.groupby("id")["ward"].ffill().tolist()
    assert_allclose(table["log_lab"], np.log(X["lab"]))
    assert table["log_lab_level"].notna().all()


def test_a_column_that_follows_the_clock_has_no_history():
    assert of_patients().fit(X.assign(age=50 + X["x"] ** 3 + X["day"] / 12), Y).history_ == ["lab"]


def test_one_row_for_each_subject_is_an_ordinary_fit():
    time = np.random.default_rng(0).exponential(np.exp(-(x := np.linspace(-1, 1, 400))))
    rows = pd.DataFrame({"id": np.arange(400), "day": 0.0, "x": x})
    with pytest.warns(DataWarning, match="'day' of X is constant"):
        fitted = of_patients().fit(rows, dh.make_target(time, np.ones(400)))
    assert (
        np.abs(fitted.predict_survival_function(rows, [1])[:, 0] - np.exp(-np.exp(x))).max() < 0.1
    )


def test_a_wild_reading_is_named_and_skipped():
    rows, y, _ = fleet(0, 40)
    wild, blank = (rows.assign(sensor=rows["sensor"].mask(rows.index == 9, v)) for v in (999, None))
    with pytest.warns(DataWarning, match="'sensor' has 999"):
        fitted = Landmark(subject="unit", time="age", horizon=20).fit(wild, y)
    assert_allclose(fitted.features(wild), fitted.features(blank))


@pytest.mark.parametrize("code", [9999.0, -9.0])
def test_a_code_in_a_new_history_is_named_and_skipped(model, code):
    wild, blank = (X.assign(lab=X["lab"].mask(X.index == 5, v)) for v in (code, None))
    with pytest.warns(DataWarning, match=f"'lab' has {code:g}"):
        assert_allclose(model.predict(wild), model.predict(blank))


def test_values_that_are_carried_forward_are_no_new_readings():
    rows, y, _ = fleet(0, 60)
    measured = (200 * rows["sensor"]).round().where(rows["age"] % 3 == 0)
    tables = [rows.assign(sensor=each) for each in (measured, measured.ffill())]
    sparse, carried = (
        Landmark(subject="unit", time="age", horizon=20).fit(each, y).features(each)["sensor_level"]
        for each in tables
    )
    assert np.abs(sparse - carried).mean() < 0.01 * sparse.std()


@pytest.mark.filterwarnings("ignore:.*separates the events")
@pytest.mark.parametrize("column", [Y["stop"], Y["event"], np.where(Y["event"], "dead", "alive")])
def test_an_outcome_that_is_left_in_X_is_named(column):
    with pytest.warns(DataWarning, match="'end' of X tells how or when"):
        of_patients().fit(X.assign(end=column), Y)


def test_it_is_saved_without_its_rows(model):
    saved = pickle.dumps(model)
    assert_array_equal(pickle.loads(saved).predict(X), model.predict(X))
    assert b"p199" not in saved


def test_times_past_the_horizon_warn(model):
    with pytest.warns(ExtrapolationWarning, match="looked only 3 ahead"):
        model.predict_survival_function(X, [4])
    assert np.isinf(model.predict_quantiles(X, [0.999])).any()


@pytest.mark.parametrize(
    ("options", "rows", "message"),
    [
        ({"subject": "who"}, X, "`subject` names 'who'"),
        ({"horizon": 0}, X, "horizon"),
        ({"horizon": 1e-9}, X, "No event comes within the horizon"),
        ({"history": ["ward"]}, X, "only numbers have a history"),
        ({"history": "all"}, X, "history"),
        ({"estimator": Ridge()}, X, "must be one of dynhaz"),
        ({}, X.assign(day=Y["stop"]), "differs from the start of y"),
        ({}, X.assign(day=0.0), "two rows at the same 'day'"),
        ({}, X.assign(day=X["day"].mask(X.index == 3)), "NaN"),
        ({}, X.assign(log_lab_level=1.0), "also the name of a history's feature"),
        ({}, X[:50], "inconsistent numbers"),
    ],
)
def test_bad_input_names_its_cause(options, rows, message):
    with pytest.raises(ValueError, match=message):
        of_patients(**options).fit(rows, Y)


@pytest.mark.parametrize("method", ["predict", "features", "predict_median"])
def test_an_unfitted_model_says_so(method):
    with pytest.raises(NotFittedError):
        getattr(of_patients(), method)(X)


def test_a_skipped_reading_is_not_taken_for_one_never_measured():
    """In the fit, only those about to die have no reading yet. Later ones are carried forward."""
    rng, n = np.random.default_rng(0), 600
    is_sick = rng.random(n) < 0.3
    death = rng.exponential(np.where(is_sick, 2.0, 12.0))
    who, day = np.nonzero(np.arange(4) < death[:, None])
    lab = np.where(is_sick[who], np.nan, rng.normal(size=n)[who] + rng.normal(size=len(who)))
    rows = pd.DataFrame({"id": who, "day": day, "lab": lab})
    y = dh.make_target(np.minimum(day + 1, death[who]), death[who] <= day + 1, day, who)
    fitted = of_patients(horizon=2).fit(rows, y)
    new = pd.DataFrame({"id": [0, 0, 1, 1, 2], "day": [0, 1, 0, 1, 0]})
    risk = 1 - fitted.predict_survival_function(new.assign(lab=[0, 0, 0, np.nan, np.nan]), [2])
    assert_allclose(risk[[1, 3, 4], 0], 1 - np.exp([-2 / 12, -2 / 12, -1]), atol=0.07)


def test_counts_narrow_the_intervals_and_sampling_weights_do_not():
    def width(weights, size):
        fitted = of_patients(dh.CoxPoisson(), history=None, weights=weights)
        fitted.fit(X, Y, np.full(len(Y), size))
        return fitted.estimator_.coef_se_

    assert_allclose(width("counts", 100), width("counts", 4) / 5, rtol=1e-6)
    assert_allclose(width("sampling", 100), width("sampling", 4), rtol=1e-6)


@pytest.mark.parametrize(
    "estimator",
    [
        dh.FrailtyCox("id"),
        dh.FrailtyCox(Shared("id")),
        dh.MultilevelHazard(levels="id"),
        dh.HazardGAM(categorical="id"),
    ],
    ids=repr,
)
def test_a_subjects_own_effect_is_refused(estimator):
    with pytest.raises(ValueError, match="leak it into earlier visits"):
        of_patients(estimator).fit(X, Y)


def test_advice_on_causes_and_on_a_horizon_past_follow_up():
    causes = dh.make_competing_target(Y["stop"], Y["event"], Y["start"], Y["subject"])
    with pytest.raises(ValueError, match=r"Landmark\(CauseSpecific"):
        of_patients().fit(X, causes)
    fitted = of_patients(history=None, horizon=1000).fit(X, Y)
    assert f"{fitted.follow_up_[1]:g} ahead" in fitted.summary().title
    with pytest.warns(ExtrapolationWarning, match="no one was followed for longer"):
        fitted.predict_restricted_mean(X[:1], 1000)
