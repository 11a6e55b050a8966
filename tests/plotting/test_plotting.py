import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import ESTIMATORS, cohort, load, shaped

from dynhaz import DynamicHazard, make_target
from dynhaz.datasets import make_dynamic_hazard
from dynhaz.model_selection import Comparison, SubjectKFold
from dynhaz.plotting import CalibrationDisplay, CoefficientDisplay, SurvivalCurveDisplay

X, Y = load("veteran")
AWKWARD = r"cost in $ & \bad <$"


@pytest.fixture(scope="module")
def model():
    return DynamicHazard().fit(X, Y)


@pytest.mark.parametrize(("scale", "shown"), [("log", np.asarray), ("ratio", np.exp)])
def test_a_panel_for_each_coefficient(model, scale, shown):
    display = CoefficientDisplay.from_estimator(
        model, scale=scale, show_static=True, show_at_risk=True
    )
    display.figure_.canvas.draw()
    titles = [ax.get_title() for ax in display.axes_]
    assert titles == ["Baseline (average row)", *X.columns, "Subjects at risk"]
    karno = display.axes_[1]
    assert karno.get_yscale() == {"log": "linear", "ratio": "log"}[scale]
    assert_allclose(karno.lines[0].get_ydata()[:-1], shown(model.coef_[:, 0]))
    assert_allclose(karno.lines[1].get_ydata(), shown(display.static[1]))
    lowest = karno.collections[0].get_paths()[0].vertices[:, 1].min()
    assert_allclose(lowest, shown(model.bands()[0][:, 1].min()), rtol=1e-6)


def test_given_axes_are_used_or_divided(model):
    figure, axes = plt.subplots(3)
    assert list(CoefficientDisplay.from_estimator(model, ["age", 0], ax=axes[:2]).axes_) == list(
        axes[:2]
    )
    assert CoefficientDisplay.from_estimator(model, ax=axes[2], simultaneous=True).figure_ is figure
    with pytest.raises(ValueError, match="one axes, or 5"):
        CoefficientDisplay.from_estimator(model, ax=axes)


def test_names_come_through_searches_and_pipelines_as_typed():
    pipeline = make_pipeline(StandardScaler(), DynamicHazard())
    search = GridSearchCV(pipeline, {"dynamichazard__order": [1]}, cv=SubjectKFold(2))
    display = CoefficientDisplay.from_estimator(
        search.fit(X.rename(columns={"age": AWKWARD}), Y), AWKWARD
    )
    display.figure_.canvas.draw()  # read as mathematics, the name would not parse
    assert display.axes_[0].get_title().replace(r"\$", "$") == AWKWARD


@pytest.mark.parametrize("name", ESTIMATORS)
def test_curves_and_calibration_of_every_estimator(name):
    rows, time, event = cohort()
    y, (_, axes) = make_target(time, event), plt.subplots(2)
    pipeline = make_pipeline("passthrough", clone(ESTIMATORS[name])).fit(rows, y)
    curves = SurvivalCurveDisplay.from_estimator(
        pipeline, rows[:2], labels=[AWKWARD, "_b"], ax=axes[0]
    )
    assert_allclose(
        axes[0].lines[1].get_ydata(),
        pipeline[-1].predict_survival_function(rows[1:2], curves.times)[0],
    )
    assert len(axes[0].get_legend().get_texts()) == len(axes[0].collections) == 2
    calibration = CalibrationDisplay.from_estimator(
        pipeline, rows, y, 30, n_groups=3, name=name, ax=axes[1]
    )
    calibration.figure_.canvas.draw()
    assert_allclose(calibration.predicted, calibration.observed, atol=0.12)


def test_calibration_without_censoring_is_the_share_that_failed():
    rows, y, _ = make_dynamic_hazard(3000, censoring=0, random_state=0)
    display = CalibrationDisplay.from_estimator(
        DynamicHazard().fit(rows, y), rows, y, 10, n_groups=1
    )
    share = np.mean(y["stop"] <= 10)
    assert display.observed == pytest.approx(share)
    assert display.upper - display.lower == pytest.approx(
        3.92 * np.sqrt(share * (1 - share) / 3000), rel=0.01
    )


def test_comparison_shows_paired_differences():
    result = Comparison({"a": np.array([1.0, 5, 3]), AWKWARD: np.array([2.0, 7, 6])}, "score", 0.5)
    display = result.plot()
    display.figure_.canvas.draw()
    assert_allclose(display.ax_.lines[-1].get_xdata(), [0, 2])


@pytest.mark.parametrize("shape", ["lognormal", "far from 0", "surge"])
def test_crowded_bins_stay_visible(shape):
    fit = DynamicHazard().fit(*shaped(shape, 500))
    ax = CoefficientDisplay.from_estimator(fit).axes_[0]
    ax.figure.canvas.draw()
    edges, ticks = (
        ax.transData.transform(np.c_[times, 0 * times])[:, 0]
        for times in (fit.bin_edges_, ax.get_xticks())
    )
    assert_allclose(np.diff(edges), ax.bbox.width / len(fit.coef_), rtol=1e-6)
    assert np.diff(ticks).min() > ax.bbox.width / 8
    assert_allclose([float(label.get_text()) for label in ax.get_xticklabels()], ax.get_xticks())
    assert ax.get_xlabel() == "Time (uneven scale)"
    linear = CoefficientDisplay.from_estimator(fit, time_scale="linear")
    assert linear.axes_[0].get_xscale() == "linear"


@pytest.mark.parametrize("shape", ["lognormal", "far from 0"])
def test_a_survival_curve_shows_where_it_falls(shape):
    rows, y = shaped(shape, 500)
    display = SurvivalCurveDisplay.from_estimator(DynamicHazard().fit(rows, y), [[0]], level=None)
    low, high = display.ax_.get_xlim()
    assert ((low < y["stop"]) & (y["stop"] < high)).mean() > 0.9
    assert high - low < y["stop"].max() / 10
    assert np.abs(np.diff(display.survival)).max() < 0.05
