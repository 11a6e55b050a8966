"""Scores, forecasts and displays count time from each visit."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from visit_tables import fleet, patients

import dynhaz as dh
from dynhaz import Landmark, plotting
from dynhaz.exceptions import ExtrapolationWarning
from dynhaz.inspection import forecast_events, standardize
from dynhaz.metrics import brier_score, make_scorer
from dynhaz.model_selection import SubjectKFold, bootstrap, compare

X, Y, LEFT = fleet(0, 60)
CUT = dh.make_target(np.minimum(LEFT, 20), LEFT <= 20)


def of_fleet(estimator=None, **options):
    return Landmark(estimator, **{"subject": "unit", "time": "age", "horizon": 20} | options)


@pytest.fixture(scope="module")
def model():
    return of_fleet().fit(X, Y)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_scorer_takes_the_time_from_each_visit(model):
    expected = brier_score(CUT, model.predict_survival_function(X, [10]), [10])[0]
    assert make_scorer("neg_brier", [10])(model, X, Y) == pytest.approx(-expected)


def test_compare_scores_a_model_that_holds_readings_still_from_the_same_visits():
    models = {"still": dh.HazardGAM(), "landmark": of_fleet()}
    metrics = {name: name for name in ("log_likelihood", "concordance", "auc")} | {"own": None}
    found = compare(models, X, Y, cv=2, scoring=metrics | {"brier": make_scorer("neg_brier", [10])})
    for each in found.values():
        assert (each.scores["landmark"] > each.scores["still"]).all()
    assert "from each visit" in str(found["brier"])
    train, test = next(SubjectKFold(2).split(X, Y))
    readings = X[["sensor", "noise"]]
    still = dh.HazardGAM().fit(readings.iloc[train], Y[train])
    curves = still.predict_survival_function(
        readings.iloc[test], [10], Y["start"][test], ahead=True
    )
    assert found["brier"].scores["still"][0] == pytest.approx(
        -brier_score(CUT[test], curves, [10])[0]
    )


def test_compare_takes_competing_causes():
    rows, y = patients(0, 300)
    cause = y["event"] * np.random.default_rng(0).choice([1, 2], len(y))
    y = dh.make_competing_target(y["stop"], cause, y["start"], y["subject"])
    both = dh.CauseSpecific(dh.CoxPoisson())
    models = {"still": both, "landmark": Landmark(both, subject="id", time="day", horizon=3)}
    found = compare(models, rows[["id", "day", "x"]], y, cv=2, scoring="neg_brier", cause=1)
    assert_allclose(found.scores["still"], found.scores["landmark"], rtol=0.05)  # x is constant


@pytest.mark.parametrize(
    ("options", "other", "message"),
    [
        ({"cv": KFold(2, shuffle=True)}, {}, "both sides"),
        ({}, {"horizon": 9}, "the same `subject`"),
    ],
)
def test_compare_refuses_what_would_mislead(options, other, message):
    with pytest.raises(ValueError, match=message):
        compare({"a": of_fleet(), "b": of_fleet(**other)}, X, Y, **options)


def test_searches_pipelines_and_the_bootstrap():
    cox = Landmark(dh.CoxPoisson(), subject="id", time="day", horizon=3)
    rows, y = patients(0)
    steps = make_pipeline(FunctionTransformer(lambda X: X.drop(columns="ward")), cox)
    grid = {"landmark__history": ["auto", None]}
    search = GridSearchCV(steps, grid, scoring=make_scorer("auc"), cv=SubjectKFold(2)).fit(rows, y)
    assert 0.6 < search.best_score_ < 0.8
    assert len(plotting.HistoryDisplay.from_estimator(search, rows, "p3").risk) == sum(
        rows.id == "p3"
    )
    found = bootstrap(cox, rows, y, lambda fit: fit.estimator_.coef_[1], n_resamples=40)
    assert found.se == pytest.approx(cox.fit(rows, y).estimator_.coef_se_[1], rel=0.3)


def test_a_forecast_holds_the_failures_to_come(model):
    rows, _, left = fleet(1, 400)
    now = np.random.default_rng(0).integers(3, 40, 400)[rows["unit"]]
    is_last = (rows["age"] == now).to_numpy()
    seen = rows[(rows["age"] <= now) & rows["unit"].isin(rows["unit"][is_last])]
    found = forecast_events(model, seen, None, [5, 15], level=0.95)
    assert found.total.lower <= (left[is_last] <= 15).sum() <= found.total.upper
    risks = 1 - model.predict_survival_function(rows, [15])[is_last]
    assert found.total.expected == pytest.approx(risks.sum(), rel=0.03)


def test_a_forecast_starts_from_a_time_after_the_last_visit(model):
    seen = X[X["age"] <= 15]
    found = forecast_events(model, seen, 18, [25, 30], until=28)
    curves = model.predict_survival_function(seen, [10, 13], given=3)[seen["age"] == 15]
    assert_allclose(np.cumsum(found.by_period.expected), (1 - curves).sum(axis=0), rtol=0.15)
    with pytest.warns(ExtrapolationWarning, match="looks only 20 ahead"):
        forecast_events(model, seen, 18, [40], n_draws=10)
    with pytest.raises(ValueError, match="before a subject's last visit"):
        forecast_events(model, seen, 12, [20])


def test_a_history_shows_the_readings_and_the_risk(model):
    own = X[X["unit"] == 4]
    display = plotting.HistoryDisplay.from_estimator(model, X[::-1], 4, time=10)
    assert list(display.readings) == ["sensor", "noise"]
    assert_allclose(display.readings["sensor"], own["sensor"])
    assert_allclose(display.levels["sensor"], model.features(own)["sensor_level"])
    assert_allclose(display.risk, 1 - model.predict_survival_function(own, [10])[:, 0])
    assert (display.lower <= display.risk).all() & (display.risk <= display.upper).all()
    with pytest.raises(ValueError, match="no rows of subject 99"):
        plotting.HistoryDisplay.from_estimator(model, X, 99)


def test_the_other_displays_take_it(model):
    calibration = plotting.CalibrationDisplay.from_estimator(model, X, Y, 10)
    assert_allclose(calibration.observed, calibration.predicted, atol=0.06)
    effect = plotting.EffectDisplay.from_estimator(model, X, "sensor_level")
    assert effect.estimate[-1] > 1 > effect.estimate[0]
    assert plotting.SurvivalCurveDisplay.from_estimator(model, X[:3]).times[-1] == 20
    assert plotting.CoefficientDisplay.from_estimator(model, "sensor_level").estimate.min() > 0


def test_standardize_is_refused(model):
    with pytest.raises(ValueError, match="cannot say what the treatment does"):
        standardize(model, X, "noise", [0, 1])
