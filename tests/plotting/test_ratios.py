"""Forest plots, and the effect of one covariate."""

from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler
from support import cohort, load

import dynhaz as dh
from dynhaz.frailty import Shared
from dynhaz.plotting import ClusterEffectDisplay, EffectDisplay, ForestDisplay

X, Y = load("veteran")
Z = ndtri(0.975)
GRADES = ["low", r"$\mid$ <&", "_high"]
ROWS = np.arange(len(X))
TABLE = X[["karno", "age"]].assign(grade=pd.Categorical.from_codes(ROWS % 3, GRADES))
SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture(scope="module")
def cox():
    return dh.CoxPoisson().fit(TABLE, Y)


def log_and_error(display):
    return np.log(display.estimate), np.log(display.upper / display.lower) / (2 * Z)


def test_a_forest_groups_levels_under_their_reference(cox):
    display, table = ForestDisplay.from_estimator(cox), cox.summary()
    assert display.labels == ["karno", "age", "grade", *GRADES]
    assert display.notes == ["", "", "", "reference", "", ""]
    for name, column in {
        "estimate": "hazard_ratio",
        "lower": "lower_95",
        "upper": "upper_95",
    }.items():
        assert_allclose(getattr(display, name)[[0, 1, 4, 5]], table[column])
    display.figure_.canvas.draw()
    assert display.ax_.get_xscale() == "log"
    numbers = f"{display.estimate[5]:.2f} ({display.lower[5]:.2f} to {display.upper[5]:.2f})"
    assert numbers in [text.get_text() for text in display.ax_.texts]
    for text in display.ax_.texts:
        assert all(display.figure_.bbox.contains(*at) for at in text.get_window_extent().corners())
    assert ForestDisplay.from_estimator(cox, ["grade", 0]).labels == ["grade", *GRADES, "karno"]


def test_splines_chosen_references_and_inestimable_columns():
    formula, rows = (
        "bs(karno, df=4) + C(grade, contr.treatment('_high')) + one",
        TABLE.assign(one=1),
    )
    with pytest.warns(UserWarning, match="constant"):
        model = dh.CoxPoisson(formula=formula).fit(rows, Y)
    display = ForestDisplay.from_estimator(model)
    assert display.labels == ["bs(karno, df=4)", "grade", "_high", *GRADES[:2], "one"]
    assert display.notes == ["curve, p < 0.001", "", "reference", "", "", "not estimable"]
    assert EffectDisplay.from_estimator(model, rows, "grade").reference == "_high"
    with pytest.raises(ValueError, match="gives 'one' no effect"):
        EffectDisplay.from_estimator(model, rows, "one")


def test_a_level_that_is_not_estimable_is_marked():
    rows = pd.DataFrame({"copy": ROWS % 3 == 2, "grade": TABLE["grade"].array})
    with pytest.warns(UserWarning, match="collinear"):
        model = dh.CoxPoisson().fit(rows, Y)
    display = EffectDisplay.from_estimator(model, rows, "grade")
    assert np.isnan(display.estimate).tolist() == [False, False, True]
    assert [text.get_text() for text in display.ax_.texts] == ["not estimable"]


@pytest.mark.parametrize(
    ("model", "label"),
    [
        (dh.FrailtyCox(Shared("site")), "Hazard ratio"),
        (dh.MultilevelHazard("site", link="logit"), "Odds ratio"),
        (dh.MultilevelAFT("site"), "Time ratio"),
    ],
)
def test_axes_name_the_ratio(model, label):
    rows = X[["age", "trt"]].assign(site=X["karno"] // 20)
    model.fit(rows, Y)
    assert ForestDisplay.from_estimator(model).ax_.get_xlabel() == label
    assert ClusterEffectDisplay.from_estimator(model).ax_.get_ylabel() == label
    display = EffectDisplay.from_estimator(model, rows, "trt")
    assert (display.ax_.get_ylabel(), display.is_factor) == (label, True)
    assert_allclose(log_and_error(display), [[0, model.coef_[1]], [0, model.coef_se_[1]]])


def test_a_spline_and_its_band_agree_with_r():
    # coxph(Surv(time, status) ~ bs(karno, df = 4) + age * I(trt - 1), veteran): differences
    # between rows of its model.matrix, times coef and vcov.
    model = dh.CoxPoisson("efron", formula="bs(karno, df=4) + age * trt").fit(X, Y)
    display = EffectDisplay.from_estimator(model, X, "karno", values=[10, 35, 60, 75, 99])
    expected = [
        [1.74376486, 1.3229327, 0, 0.0335832703, -3.21922027],
        [0.711603024, 0.262770483, 0, 0.218843642, 1.20524262],
    ]
    assert_allclose(log_and_error(display), expected, rtol=1e-6, atol=1e-12)
    assert_allclose(display.ax_.lines[0].get_ydata(), display.estimate)


def test_other_columns_are_typical_or_as_given():
    model = dh.CoxPoisson(formula="age * grade").fit(TABLE, Y)
    for at, age in [(None, TABLE["age"].median()), ({"age": 40.5}, 40.5)]:
        display = EffectDisplay.from_estimator(model, TABLE, "grade", at=at)
        weights = np.array([[0, 0, 0, 0, 0], [0, 1, 0, age, 0], [0, 0, 1, 0, age]])
        se = np.sqrt(np.diag(weights @ model.coef_cov_ @ weights.T))
        assert_allclose(log_and_error(display), [weights @ model.coef_, se])
    display = EffectDisplay.from_estimator(model, TABLE, "age", reference=50, at={"grade": "_high"})
    slope = model.coef_[0] + model.coef_[4]
    assert_allclose(np.log(display.estimate), slope * (display.values - 50), atol=1e-12)


@pytest.mark.parametrize(
    "convert",
    [
        lambda table: table.set_axis(ROWS[::-1] // 2),
        lambda table: table.set_axis([0, 1, 2], axis=1),
        lambda table: table.convert_dtypes(),
        lambda table: pl.DataFrame(table.to_dict("list")),
        lambda table: table.to_numpy(),
        lambda table: table.to_numpy().tolist(),
    ],
)
def test_any_kind_of_table(cox, convert):
    rows = convert(TABLE)
    model = dh.CoxPoisson().fit(rows, Y)
    for j, options in [(0, {}), (2, {"reference": "low", "values": GRADES})]:
        found = EffectDisplay.from_estimator(model, rows, j, **options)
        assert_allclose(found.upper, EffectDisplay.from_estimator(cox, TABLE, j).upper)


def test_a_pipeline_is_drawn_in_the_units_of_x():
    rows = TABLE.assign(age=TABLE["age"].mask(ROWS < 5))
    encode = make_column_transformer(
        (SplineTransformer(3, include_bias=False), ["karno"]),
        (SimpleImputer(), ["age"]),
        (OneHotEncoder(drop="first"), ["grade"]),
    )
    pipeline = make_pipeline(encode, StandardScaler(), dh.CoxPoisson())
    search = GridSearchCV(pipeline, {"coxpoisson__ties": ["efron"]}, cv=2).fit(rows, Y)
    assert "simpleimputer__age" in ForestDisplay.from_estimator(search).labels
    for column, values in {"karno": [30, 80], "age": [40, 70], "grade": GRADES[1:]}.items():
        found = EffectDisplay.from_estimator(
            search, rows, column, values=values, reference=values[0]
        )
        risk = search.predict(rows.iloc[[9, 9]].assign(**{column: values}))
        assert_allclose(np.log(found.estimate), risk - risk[0], atol=1e-12)


def test_effects_that_change_over_time():
    model = dh.DynamicHazard().fit(X, Y)
    with pytest.raises(ValueError, match="CoefficientDisplay"):
        ForestDisplay.from_estimator(model)
    with pytest.raises(ValueError, match="Give `time`"):
        EffectDisplay.from_estimator(model, X, "karno")
    display = EffectDisplay.from_estimator(model, X, "karno", values=[61], time=30)
    then = model.coefficients_at([30])
    assert_allclose(log_and_error(display), [then.coef[:, 0], then.coef_se[:, 0]])
    assert display.ratio_label == "Hazard ratio"

    model = dh.MultilevelHazard(time_interactions=["karno"]).fit(X, Y)
    with pytest.raises(ValueError, match="positive `time`"):
        EffectDisplay.from_estimator(model, X, "karno")
    display = EffectDisplay.from_estimator(model, X, "karno", values=[61], time=30)
    assert_allclose(np.log(display.estimate), model.coef_[0] + np.log(30) * model.coef_[-1])
    EffectDisplay.from_estimator(model, X, "age")


def test_each_cause():
    y = dh.make_competing_target(Y["stop"], Y["event"] * (1 + ROWS % 2))
    model = dh.CauseSpecific(dh.CoxPoisson()).fit(TABLE, y)
    assert ForestDisplay.from_estimator(model, "age").labels == [
        "Cause: 1",
        "age",
        "Cause: 2",
        "age",
    ]
    assert_allclose(
        EffectDisplay.from_estimator(model, TABLE, "grade", cause=2).estimate,
        ForestDisplay.from_estimator(model, "grade", cause=2).estimate[2:],
    )
    with pytest.raises(ValueError, match="Give `cause`, one of 1, 2"):
        EffectDisplay.from_estimator(model, TABLE, "age")


@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        ("weight", {}, "`column` names 'weight'"),
        ("grade", {"reference": "none"}, "`reference` has .*none"),
        ("age", {"reference": "old"}, "finite numbers"),
        ("age", {"at": {"grade": "none"}}, "`at` has .*none"),
        ("age", {"at": {"age": 1}}, "Use `reference`"),
        ("age", {"cause": 1}, "for CauseSpecific"),
        ("age", {"level": 95}, "level"),
    ],
)
def test_errors_name_the_argument(cox, column, options, message):
    with pytest.raises(ValueError, match=message):
        EffectDisplay.from_estimator(cox, TABLE, column, **options)


def test_a_model_must_be_fitted():
    with pytest.raises(NotFittedError):
        ForestDisplay.from_estimator(dh.CoxPoisson())


@pytest.mark.parametrize(
    "name", ["cox", "cox_secondary", "frailty_gamma", "multilevel_hazard", "dynamic"]
)
def test_models_of_earlier_formats(name):
    for path in SAVED.glob(f"format_*/{name}.joblib"):
        model, rows = joblib.load(path), np.load(path.with_suffix(".npz"))["X"]
        assert np.isfinite(EffectDisplay.from_estimator(model, rows, 0, time=3).upper).all()
        if name != "dynamic":
            assert_allclose(ForestDisplay.from_estimator(model).estimate, np.exp(model.coef_))


def test_a_frailty_far_below_its_error_stays_within_its_limits():
    rows, time, event = cohort()
    model = dh.FrailtyCox("site").fit(rows, dh.make_target(time, event))
    effects = model.random_effects_[0]
    effects.estimate[0], effects.se[0] = 0.0024, 0.3
    display = ClusterEffectDisplay.from_estimator(model)
    assert display.lower[0] < 0.0024 < 0.5 < display.upper[0]
