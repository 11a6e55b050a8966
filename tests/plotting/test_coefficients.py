"""What CoefficientDisplay draws."""

from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import ignore_given_bins, load

from dynhaz import DynamicHazard, make_target
from dynhaz.plotting import CoefficientDisplay

X, Y = load("veteran")
SAVED = sorted((Path(__file__).parents[1] / "saved").glob("format_[1-4]/dynamic.joblib"))
draw = CoefficientDisplay.from_estimator


def test_the_constant_effect_is_the_overall_one():
    model = DynamicHazard().fit(X, Y)
    display = draw(model, scale="ratio", show_static=True)
    lines = [ax.lines[1].get_ydata()[0] for ax in display.axes_[1:]]
    assert_allclose(lines, model.summary()["hazard_ratio"][1:])
    assert len(display.axes_[0].lines) == 1
    assert display.figure_.legends[0].get_texts()[-1].get_text() == "constant effect"


@pytest.mark.parametrize("options", [{}, {"standardize": False}, {"fixed": "intercept"}], ids=str)
def test_the_baseline_is_that_of_an_average_row(options):
    model = DynamicHazard(bins=5, **options).fit(X, Y)
    display = draw(model, "intercept")
    average = np.average(X, axis=0, weights=Y["stop"])
    assert_allclose(display.estimate[:, 0], model.intercept_ + model.coef_ @ average)
    assert ((display.lower < display.estimate) & (display.estimate < display.upper)).all()


def test_a_discrete_baseline_does_not_follow_the_widths_of_the_bins():
    model = DynamicHazard("cloglog", fixed=["intercept", *X]).fit(X, Y)
    assert np.ptp(model.intercept_) > 2
    assert np.ptp(draw(model, "intercept").estimate) < 1e-9


@pytest.mark.parametrize(
    ("link", "scale", "labels"),
    [
        ("exponential", "ratio", ["Hazard", "Hazard ratio"]),
        ("exponential", "log", ["Log hazard", "Log hazard ratio"]),
        ("logit", "ratio", ["Odds in a typical bin", "Odds ratio"]),
    ],
)
def test_axes_say_what_they_show(link, scale, labels):
    display = draw(DynamicHazard(link).fit(X, Y), ["intercept", "age"], scale=scale)
    assert [ax.get_ylabel() for ax in display.axes_] == labels


def test_subjects_are_counted_once_in_a_bin():
    rows, y = load("pbcseq")
    order = np.random.default_rng(0).permutation(len(y))
    rows, y = rows.iloc[order], y[order]
    model = DynamicHazard().fit(rows, y, np.arange(len(y)) % 5 > 0)
    display, edges = draw(model, "age", show_at_risk=True), model.bin_edges_
    used = y[np.arange(len(y)) % 5 > 0]
    inside = (used["start"] < edges[1:, None]) & (used["stop"] > edges[:-1, None])
    assert_array_equal(display.n_at_risk, [len(set(used["subject"][k])) for k in inside])
    assert display.axes_[-1].get_title() == "Subjects at risk"

    model.fit(rows, make_target(y["stop"], y["event"], y["start"]))
    assert draw(model, "age", show_at_risk=True).axes_[-1].get_title() == "Rows at risk"


@ignore_given_bins
def test_a_discrete_link_has_one_row_for_each_subject():
    model = DynamicHazard("logit", bins=8).fit(*load("pbcseq"))
    assert_array_equal(draw(model, "age", show_at_risk=True).n_at_risk, model.n_at_risk_)


def test_a_factor_gives_all_its_levels_and_an_unused_column_no_line():
    rows = X.assign(age=pd.cut(X.age, [0, 55, 65, 99], labels=["young", "mid", "old"]), one=1.0)
    with pytest.warns(UserWarning, match="constant"):
        model = DynamicHazard().fit(rows, Y)
    display = draw(model, ["age", "one"], scale="ratio", show_static=True)
    display.figure_.canvas.draw()
    assert display.names == ["age[mid]", "age[old]", "one"]
    assert not display.axes_[-1].lines
    assert display.axes_[-1].texts[0].get_text() == "not estimated"
    with pytest.raises(ValueError, match="agee"):
        draw(model, "agee")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.parent.name)
def test_older_models_are_drawn(path):
    display = draw(joblib.load(path), show_static=True, show_at_risk=True)
    assert np.isfinite([display.lower, display.estimate, display.upper]).all()
    assert display.axes_[-1].get_title() == "Rows at risk"
