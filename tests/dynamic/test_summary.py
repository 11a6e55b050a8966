"""The overall effects of a DynamicHazard, and the table that leads with them."""

from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import load

from dynhaz import CoxPoisson, DynamicHazard, make_target
from dynhaz.dynamic.results import report

X, Y = load("veteran")
SAVED = sorted((Path(__file__).parents[1] / "saved").glob("format_[1-4]/dynamic*.joblib"))


def assert_near_cox(model, X, y):
    summary, cox = model.fit(X, y).summary(), CoxPoisson().fit(X, y)
    assert np.abs((summary["coef"][1:] - cox.coef_) / cox.coef_se_).max() < 0.3
    assert_allclose(summary["se"][1:], cox.coef_se_, rtol=0.05)


@pytest.mark.parametrize("name", ["veteran", "pbc", "trace"])
@pytest.mark.parametrize(
    "options", [{}, {"order": 2}, {"standardize": False}, {"fixed": ["intercept"]}], ids=str
)
def test_overall_effects_are_near_those_of_cox(name, options):
    assert_near_cox(DynamicHazard(**options), *load(name))


def test_crossing_hazards_have_the_overall_effect_of_cox():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, 3000)
    time = np.where(x, rng.weibull(0.6, 3000), rng.weibull(2, 3000))
    model = DynamicHazard()
    assert_near_cox(model, x[:, None], make_target(np.minimum(time, 3), time < 3))
    summary = model.summary()
    assert summary["early"][1] > 1 > summary["late"][1]
    assert summary["p_change"][1] < 1e-6


def test_overall_intervals_cover_the_truth_under_a_steep_baseline():
    truth, errors = np.array([0.7, -0.4, 0.0]), []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        rows = rng.normal(size=(400, 3))
        time = (rng.exponential(size=400) / np.exp(rows @ truth)) ** (1 / 3)
        model = DynamicHazard().fit(rows, make_target(np.minimum(time, 1.2), time < 1.2))
        summary = model.summary()
        errors.append((summary["coef"][1:] - truth) / summary["se"][1:])
    assert np.abs(np.mean(errors, axis=0)).max() < 0.4
    assert np.std(errors) == pytest.approx(1, abs=0.15)


def test_the_table_leads_with_ratios_and_keeps_its_columns():
    model = DynamicHazard().fit(X, Y)
    summary = model.summary()
    frame = summary.to_pandas()
    old = ["first", "first_se", "last", "last_se", "mean", "mean_se", "step_sd"]
    assert list(frame.columns[:7]) == old
    assert summary.shown[0] == "hazard_ratio"
    karno = frame.loc["karno"]
    assert karno.early < karno.lower_95 < karno.hazard_ratio < karno.upper_95 < karno.late
    assert_array_equal(frame.p_change, model.test_constant_effects()["p_value"])
    assert [summary.facts[name] for name in ("rows", "subjects", "events")] == [137, 137, 128]
    assert summary.remarks == ["", "changes", "", "", ""]
    assert max(map(len, str(summary).splitlines())) < 100
    assert DynamicHazard("logit").fit(X, Y).summary().shown[0] == "odds_ratio"


def test_with_all_columns_fixed_the_overall_effects_are_the_fit():
    model = DynamicHazard(fixed=list(X)).fit(X, Y)
    summary = model.summary()
    assert_allclose(summary["coef"][1:], model.coef_[0])
    assert_allclose(summary["se"][1:], model.coef_se_[0])
    assert np.isnan(summary["p_change"][1:]).all()


def test_a_column_that_was_not_estimated_says_so():
    with pytest.warns(UserWarning, match="constant|collinear"):
        summary = DynamicHazard().fit(X.assign(one=1.0, twice=2 * X.age), Y).summary()
    assert summary.remarks[-2:] == ["not estimated"] * 2
    assert summary.to_pandas().loc[["one", "twice"], summary.shown].isna().all(axis=None)


def test_a_separating_column_keeps_its_prior():
    with pytest.warns(UserWarning, match="separates"):
        summary = DynamicHazard().fit(X.assign(safe=~Y["event"]), Y).summary()
    assert -8 < summary["coef"][-1] < 0
    assert summary["se"][-1] < 4
    assert summary.remarks[-1] == "separates"


def test_a_factor_is_tested_as_a_whole():
    rows = X.assign(karno=pd.cut(X.karno, [0, 40, 70, 100], labels=["poor", "fair", "good"]))
    model = DynamicHazard().fit(rows, Y)
    test, cox = model.wald_test("karno"), CoxPoisson().fit(rows, Y).wald_test("karno")
    assert test.df == 2
    assert test.statistic == pytest.approx(cox.statistic, rel=0.1)
    assert test.describe() in str(model.summary())
    assert model.wald_test().df == 5
    assert model.wald_test("age").p_value == pytest.approx(model.summary()["p_value"][3])


def test_a_large_model_leaves_out_the_slow_tests(monkeypatch):
    monkeypatch.setattr(report, "_MOST_WORK", 0)
    summary = DynamicHazard().fit(X, Y).summary()
    assert np.isnan(summary["p_change"]).all()
    assert "test_constant_effects()" in summary.note


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_older_models_have_approximate_overall_effects(path):
    model = joblib.load(path)
    summary = model.summary()
    assert "approximate" in summary.note
    assert (np.abs(summary["coef"] - summary["mean"]) < 2 * summary["mean_se"])[1:].all()


@pytest.mark.parametrize("of_cases", [1.0, 1000.0])
def test_fractional_weights_of_controls_alone_mark_survey_weights(of_cases):
    weight = np.where(Y["event"], 1.0, 200.0005) * of_cases
    with pytest.warns(UserWarning, match="looks like survey weights") as caught:
        model = DynamicHazard().fit(X, Y, weight)
    assert ("divided by 1000" if of_cases > 1 else "used as given") in str(caught[0].message)
    whole = DynamicHazard().fit(X, Y, np.where(Y["event"], 1, 200))
    assert_allclose(model.coef_, whole.coef_, atol=1e-3)
    assert np.isfinite(model.hat_values(X[~Y["event"]], Y[~Y["event"]], weight[~Y["event"]])).all()


def test_a_lull_in_the_baseline_is_a_change():
    rng = np.random.default_rng(0)
    time = np.where(
        rng.random(700) < 0.004, rng.uniform(0, 0.1, 700), 0.1 + rng.exponential(1, 700)
    )
    model = DynamicHazard().fit(rng.normal(size=(700, 1)), make_target(time, time < 9))
    assert model.summary().remarks[0] == "changes"
