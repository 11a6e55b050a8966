"""What validate takes, what it finds in simulations, and what it refuses."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import KFold, LeaveOneOut, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dynhaz import (
    CauseSpecific,
    CoxPoisson,
    DynamicHazard,
    FineGray,
    HazardGAM,
    Landmark,
    MultilevelAFT,
    MultilevelHazard,
    make_competing_target,
    make_target,
)
from dynhaz.datasets import load_pbc_visits
from dynhaz.exceptions import DataWarning, ExtrapolationWarning, InferenceWarning
from dynhaz.metrics import brier_score, make_scorer
from dynhaz.model_selection import ForwardSplit, SubjectKFold, validate

TIME = 2.0


def cohort(n=600, seed=0, effect=0.7):
    """Return X, y and the true risks. The column "noise" has no effect."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(size=n), "noise": rng.normal(size=n)})
    rate = 0.2 * np.exp(effect * X["x"].to_numpy())
    time, end = rng.exponential(1 / rate), rng.exponential(4, n)
    return X, make_target(np.minimum(time, end), time < end), -np.expm1(-TIME * rate)


@cache
def cox():
    return CoxPoisson().fit(*cohort(seed=1)[:2])


def table(*args, **options):
    return validate(*args, **options).summary().to_pandas()


def covers(found, name, truth):
    return found.loc[name, "lower"] <= truth <= found.loc[name, "upper"]


@pytest.mark.parametrize(
    "model",
    [
        CoxPoisson(),
        HazardGAM(),
        DynamicHazard(),
        MultilevelAFT(),
        MultilevelHazard(),
        make_pipeline(StandardScaler(), CoxPoisson()),
    ],
    ids=repr,
)
def test_a_model_gets_the_scores_of_the_scorers(model):
    model.fit(*cohort(seed=1)[:2])
    X, y, _ = cohort()
    found = table(model, X, y, TIME)
    assert_allclose(found.loc["auc", "estimate"], make_scorer("auc", [TIME])(model, X, y))
    assert_allclose(-found.loc["brier", "estimate"], make_scorer("neg_brier", [TIME])(model, X, y))
    assert (found["lower"] <= found["estimate"]).all()
    assert (found["estimate"] < found["upper"]).all()


def test_models_of_other_libraries():
    lifelines, sksurv = pytest.importorskip("lifelines"), pytest.importorskip("sksurv.linear_model")
    svm = pytest.importorskip("sksurv.svm").FastSurvivalSVM(random_state=0)
    (X, y, _), (new, outcome, _) = cohort(seed=1), cohort()
    frame = X.assign(stop=y["stop"], event=y["event"])
    models = {
        "ours": cox(),
        "lifelines": lifelines.CoxPHFitter().fit(frame, "stop", "event"),
        "sksurv": sksurv.CoxPHSurvivalAnalysis().fit(X, y[["event", "stop"]]),
        "svm": svm.fit(X, y[["event", "stop"]]),
    }
    result = validate(models, new, outcome, TIME)
    ours = result.summary("ours")["estimate"]
    assert_allclose(result.summary("sksurv")["estimate"], ours, atol=1e-6)
    assert_allclose(result.summary("lifelines")["estimate"], ours, atol=5e-3)  # it interpolates
    assert_allclose(result.summary("svm")["estimate"][:3], ours[:3], atol=0.01)
    assert result.summary("svm").remarks[3:] == ["the model only ranks"] * 5
    refitted = validate({"ours": cox(), "theirs": models["sksurv"]}, X, y, TIME, cv=3)
    assert_allclose(refitted.differences()["estimate"], 0, atol=1e-6)


def test_each_model_takes_its_own_columns_from_any_table():
    X, y, _ = cohort()
    small = CoxPoisson().fit(X[["x"]], y)
    expected = table({"both": cox(), "x": small}, X, y, TIME)
    wider = pl.from_pandas(X.assign(other="text")[["other", "noise", "x"]])
    assert_allclose(table({"both": cox(), "x": small}, wider, y, TIME), expected)
    assert_allclose(expected.loc["x: calibration_slope", "estimate"], 1.0, atol=0.15)


@given(seed=st.integers(0, 50), calibration=st.sampled_from(["cox", "binomial"]))
def test_counts_are_repeated_rows_in_any_order(seed, calibration):
    _, y, risk = cohort(300, seed)
    rng = np.random.default_rng(seed)
    counts = rng.integers(0, 4, len(y))
    rows = rng.permutation(np.repeat(np.arange(len(y)), counts))
    weighted = validate(risk, None, y, TIME, sample_weight=counts, calibration=calibration)
    repeated = validate(risk[rows], None, y[rows], TIME, calibration=calibration)
    assert_allclose(weighted.summary().to_pandas(), repeated.summary().to_pandas(), atol=1e-6)
    assert weighted.summary().facts == repeated.summary().facts


def test_only_the_ratios_of_sampling_weights_matter():
    X, y, _ = cohort()
    weight = np.where(X["x"] > 0, 1, 3)
    small = table(cox(), X, y, TIME, sample_weight=weight / 7)
    assert_allclose(table(cox(), X, y, TIME, sample_weight=900 * weight, weights="sampling"), small)
    says_so = CoxPoisson(weights="sampling").fit(*cohort(seed=1)[:2])
    assert_allclose(table(says_so, X, y, TIME, sample_weight=weight), small)


def test_copies_within_a_cluster_add_nothing():
    _, y, risk = cohort()
    rows = np.repeat(np.arange(len(y)), 3)
    copied = table(risk[rows], None, y[rows], TIME, cluster=rows)
    assert_allclose(copied["se"][:-1], table(risk, None, y, TIME)["se"][:-1], rtol=1e-6)


def test_a_models_own_clusters_count_if_there_are_enough():
    X, y, _ = cohort()
    X = X.assign(site=np.arange(len(y)) % 40)
    model = CoxPoisson(robust="site").fit(X, y)
    assert_allclose(table(model, X, y, TIME), table(model, X, y, TIME, cluster="site"))
    assert validate(model, X, y, TIME).summary().facts["clusters"] == 40
    few = validate(model, X.assign(site=X["site"] % 2), y, TIME).summary()
    assert "these 2 alone" in few.note
    with pytest.warns(InferenceWarning, match="only 5 clusters"):
        validate(model, X, y, TIME, cluster=X["site"] % 5)


def test_a_subgroup_is_validated_as_if_alone():
    X, y, _ = cohort(1000)
    X = X.assign(sex=np.where(X["noise"] > 0, "women", "men"))
    result = validate(cox(), X, y, TIME, groups="sex")
    women = (X["sex"] == "women").to_numpy()
    alone = table(cox(), X[women], y[women], TIME)
    assert_allclose(result.summary(group="women").to_pandas(), alone)
    assert_allclose(result.summary().to_pandas().loc["women: auc"], alone.loc["auc"])
    assert_allclose(result.summary().to_pandas()[:8], table(cox(), X, y, TIME))
    assert result.groups == ["men", "women"]
    assert "in group women" in repr(pickle.loads(pickle.dumps(result)))


def test_groups_without_events_or_follow_up_say_so():
    _, y, risk = cohort()
    groups = np.where(y["stop"] < 1, "short", np.where(y["stop"] > 5, "quiet", "usual"))
    y["event"][np.flatnonzero(groups == "short")[np.argmax(y["stop"][groups == "short"])]] = False
    with pytest.warns(InferenceWarning, match="few data in group .*quiet"):
        result = validate({"a": risk, "b": risk**2}, None, y, TIME, groups=groups)
    assert set(result.summary(group="quiet").remarks) == {"no events"}
    assert set(result.differences(group="short").remarks) == {"no one followed this long"}
    assert "Group quiet has only 0 with the event" in result.summary().note
    assert list(result.plot("a").curves) == ["usual"]


def test_equal_models_do_not_differ():
    X, y, _ = cohort()
    differences = validate({"a": cox(), "b": cox()}, X, y, TIME).differences()
    assert_allclose(differences["estimate"], 0, atol=1e-12)
    assert_allclose(differences["p_value"], 1, atol=1e-3)


def fading(n, seed):
    rng = np.random.default_rng(seed)
    x, needed, end = rng.normal(size=n), rng.exponential(size=n), rng.exponential(4, n)
    early = 0.2 * np.exp(1.5 * x)
    time = np.where(needed < 0.5 * early, needed / early, 0.5 + (needed - 0.5 * early) / 0.2)
    return x[:, None], make_target(np.minimum(time, end), time < end), -np.expm1(-0.5 * early - 0.3)


def test_a_true_model_whose_effect_fades_is_calibrated():
    """Cox's slope would call it too timid."""
    draws = [fading(10_000, seed) for seed in range(20)]
    slopes = [table(risk, None, y, TIME).loc["calibration_slope"] for _, y, risk in draws]
    assert_allclose(np.mean([each["estimate"] for each in slopes]), 1, atol=0.02)
    X, y, risk = draws[0]
    assert table(risk, None, y, TIME, calibration="cox").loc["calibration_slope", "lower"] > 1.1
    model = DynamicHazard().fit(X[:3000], y[:3000])
    assert validate(model, X[3000:], y[3000:], TIME).calibration == "binomial"


def test_cox_regression_is_for_proportional_hazards_without_heavy_ties():
    X, y, _ = cohort()
    assert validate(cox(), X, y, TIME).calibration == "cox"
    yearly = make_target(np.ceil(y["stop"]), y["event"])
    assert validate(cox(), X, yearly, TIME).calibration == "binomial"


@pytest.mark.parametrize("power", [1.0, 1.6])
def test_intervals_of_calibration_cover(power):
    def miscalibrated(risk):
        return -np.expm1(-0.4 * (-np.log1p(-risk) / 0.4) ** power)

    risk = cohort(100_000)[2]
    truth = {
        "calibration_slope": 1 / power,
        "observed_expected": risk.mean() / miscalibrated(risk).mean(),
        "ici": np.abs(miscalibrated(risk) - risk).mean().round(12),
    }
    draws = (cohort(500, seed)[1:] for seed in range(100))
    found = [table(miscalibrated(risk), None, y, TIME, calibration="cox") for y, risk in draws]
    for name, value in truth.items():
        assert 90 <= sum(covers(each, name, value) for each in found) <= 99, name


def test_a_study_that_closes_at_the_time():
    _, y, risk = cohort()
    closed = make_target(np.minimum(y["stop"], TIME), y["event"] & (y["stop"] <= TIME))
    assert_allclose(table(risk, None, closed, TIME), table(risk, None, y, TIME))


def test_few_distinct_risks():
    X, y, _ = cohort()
    constant = validate(np.full(len(y), 0.3), None, y, TIME)
    found = constant.summary().to_pandas()
    assert_allclose(found["estimate"][:3], 0.5)
    assert constant.summary().remarks[6] == "all risks are equal"
    observed = 0.3 * found.loc["observed_expected", "estimate"]
    assert_allclose(found.loc["ici", "estimate"], abs(observed - 0.3))
    rare = np.where(X["x"] > 1.5, 0.7, np.where(X["x"] < -1.5, 0.1, 0.3))
    drawn = validate(rare, None, y, TIME).plot().curves["the predictions"].calibration
    assert_allclose(drawn.predicted, [0.1, 0.3, 0.7])


def test_risks_of_zero_and_one_give_finite_measures():
    _, y, risk = cohort()
    result = validate(np.clip(2 * risk - 0.3, 0, 1), None, y, TIME).summary()
    assert np.isfinite(result.to_pandas().to_numpy()).all()
    assert "are 0 or 1" in result.note


def competing(n, seed):
    X, y, _ = cohort(n, seed)
    other = np.random.default_rng(seed + 100).exponential(4, n)
    cause = np.where(other < y["stop"], "death", np.where(y["event"], "relapse", "none"))
    return X, make_competing_target(np.minimum(other, y["stop"]), cause, censored="none")


def test_competing_risks():
    (X, y), new = competing(3000, 1), competing(1000, 2)
    models = {"hazards": CauseSpecific(CoxPoisson()).fit(X, y), "fg": FineGray("relapse").fit(X, y)}
    result = validate(models, *new, TIME)
    assert result.cause == "relapse"
    for name, model in models.items():
        found = result.summary(name).to_pandas()
        score = make_scorer("neg_brier", [TIME], cause="relapse")(model, *new)
        assert_allclose(-found.loc["brier", "estimate"], score)
        assert covers(found, "observed_expected", 1)
    with pytest.raises(ValueError, match="Name one with `cause`"):
        validate(models["hazards"], *new, TIME)
    with pytest.raises(ValueError, match="needs one kind of event"):
        validate(models, *new, TIME, calibration="cox")
    assert validate(CauseSpecific(CoxPoisson()), *new, TIME, "death", cv=2).cause == "death"


def test_age_as_time():
    rng, n = np.random.default_rng(0), 4000
    X, entry = rng.normal(size=(n, 2)), rng.uniform(50, 80, n)
    level = 1e-4 * np.exp(0.5 * X[:, 0])
    death = np.log(np.exp(0.08 * entry) + 0.08 * rng.exponential(size=n) / level) / 0.08
    end = entry + rng.uniform(2, 15, n)
    y = make_target(np.minimum(death, end), death < end, entry)
    model = CoxPoisson().fit(X[::2], y[::2])
    with pytest.raises(ValueError, match="ahead=True"):
        validate(model, X[1::2], y[1::2], 5)
    risk = 1 - model.predict_survival_function(X[1::2], [5], given=entry[1::2], ahead=True)[:, 0]
    since_entry = make_target(y["stop"] - entry, y["event"])[1::2]
    found = table(model, X[1::2], y[1::2], 5, ahead=True)
    assert_allclose(found, table(risk, None, since_entry, 5), atol=1e-9)
    assert covers(found, "calibration_slope", 1)


def test_a_landmark_is_validated_from_each_visit():
    X, y = load_pbc_visits(return_X_y=True, as_frame=True)
    visits, new = X.assign(id=y["subject"], day=y["start"]), y["subject"] % 2 == 0
    landmark = Landmark(CoxPoisson(), subject="id", time="day", horizon=730)
    models = {
        "landmark": landmark.fit(visits[~new], y[~new]),
        "still": CoxPoisson().fit(X[~new], y[~new]),
    }
    result = validate(models, visits[new], y[new], 730)
    assert result.summary().facts["subjects"] == 156
    found = result.summary("landmark").to_pandas()
    score = make_scorer("neg_brier", [730])(landmark, visits[new], y[new])
    assert_allclose(-found.loc["brier", "estimate"], score)
    alone = table(models["still"], X[new], y[new], 730, ahead=True)
    assert_allclose(result.summary("still").to_pandas(), alone)
    assert validate(models, visits, y, 730, cv=2).summary().facts["subjects"] == 312
    with pytest.raises(ValueError, match="looks only 730 ahead"):
        validate(landmark, visits, y, 1000)


def test_cross_validation_predicts_each_row_from_the_other_folds():
    X, y, _ = cohort()
    risk = np.empty(len(y))
    for train, test in SubjectKFold(3).split(X, y):
        fitted = CoxPoisson().fit(X.iloc[train], y[train])
        risk[test] = 1 - fitted.predict_survival_function(X.iloc[test], [TIME])[:, 0]
    result = validate(CoxPoisson(), X, y, TIME, cv=3)
    assert_allclose(result.risks["CoxPoisson"], risk)
    assert_allclose(result.summary()["estimate"][3], brier_score(y, 1 - risk, [TIME]))
    assert result.summary().index == validate(cox(), X, y, TIME).summary().index


def test_cross_validation_keeps_a_fitted_model_to_its_columns():
    X, y, _ = cohort()
    noise = CoxPoisson().fit(X[["noise"]], y)
    assert_allclose(
        table(noise, X, y, TIME, cv=3), table(CoxPoisson(), X[["noise"]], y, TIME, cv=3)
    )


def test_cross_validation_holds_out_whole_clusters_and_fits_no_label():
    X, y, _ = cohort()
    pairs = X.assign(pair=np.argsort(np.argsort(y["stop"])) // 2)  # it would give away the time
    expected = table(CoxPoisson(), X, y, TIME, cv=3, cluster=pairs["pair"])
    assert_allclose(table(CoxPoisson(), pairs, y, TIME, cv=3, cluster="pair"), expected)
    assert_allclose(table(CoxPoisson(robust="pair"), pairs, y, TIME, cv=3), expected)
    by_sign = validate(CoxPoisson(), X.assign(high=X["noise"] > 0), y, TIME, None, "high", cv=3)
    assert "The fits got 'high' too" in by_sign.summary().note


def test_risks_in_another_order_and_past_follow_up_are_noted():
    X, y, risk = cohort()
    with pytest.warns(DataWarning, match="different orders"):
        validate(pd.Series(risk)[::-1], X, y, TIME)
    short = make_target(np.minimum(y["stop"], 1), y["event"] & (y["stop"] < 1))
    with pytest.warns(ExtrapolationWarning):
        assert "look past" in validate(CoxPoisson().fit(X, short), X, y, TIME).summary().note


def test_cross_validation_invents_no_ranking_from_the_folds_levels():
    X, y, _ = cohort()
    result = validate(CoxPoisson(), X[[]], y, TIME, cv=KFold(5)).summary()
    assert_allclose(result["estimate"][:3], 0.5)
    assert result.remarks[6] == "all risks are equal"


@pytest.mark.parametrize(("time", "words"), [(0.1, "with the event"), (8, "left at the time")])
def test_few_events_or_few_left(time, words):
    X, y, _ = cohort()
    with pytest.warns(InferenceWarning, match=f"only \\d+ {words}"):
        assert words in validate(cox(), X, y, time).summary().note


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"time": 100}, "Nobody in y is followed until time 100"),
        ({"time": 0}, "no event by time 0"),
        ({"time": [1, 2]}, "`time`"),
        ({"X": None}, "X is None"),
        ({"X": np.zeros((3, 2))}, "inconsistent numbers"),
        ({"model": {}}, "empty dict"),
        ({"model": "cox"}, "fitted model, an array"),
        ({"model": np.full(600, 2.0)}, "between 0 and 1"),
        ({"model": np.full(600, np.nan)}, "NaN"),
        ({"model": np.full(600, 0.5), "cv": 5}, "only risks"),
        ({"cause": 1}, "make_competing_target"),
        ({"groups": np.arange(600)}, "pass it as `cluster`"),
        ({"groups": "sex"}, "'sex'"),
        ({"cluster": np.zeros(600)}, "only one label"),
        ({"cluster": [1, 2]}, "has 2 values"),
        ({"cv": ShuffleSplit(random_state=0)}, "exactly once"),
        ({"cv": ForwardSplit()}, "whole subjects"),
        ({"cv": LeaveOneOut()}, "within folds"),
        ({"cv": KFold(3), "cluster": np.arange(600) % 50}, "both sides"),
    ],
)
def test_refusals(changes, words):
    X, y, _ = cohort()
    with pytest.raises(ValueError, match=words):
        validate(**{"model": cox(), "X": X, "y": y, "time": TIME} | changes)


def test_unfitted_and_frozen_models():
    X, y, _ = cohort()
    with pytest.raises(NotFittedError, match="cv=5"):
        validate(CoxPoisson(), X, y, TIME)
    with pytest.raises(ValueError, match="is frozen"):
        validate(FrozenEstimator(cox()), X, y, TIME, cv=5)


def test_the_decision_curve_starts_at_the_observed_risk_and_ends_at_zero():
    X, y, _ = cohort()
    result = validate(cox(), X, y, TIME)
    benefit = result.net_benefit([0.0, 0.999])
    assert_allclose(benefit["CoxPoisson"], [benefit["treat all"][0], 0.0], atol=1e-12)
    display = result.plot()
    drawn = display.axes_[2].lines[0].get_ydata()
    assert_allclose(drawn, result.net_benefit(display.thresholds)["CoxPoisson"])
