"""Labels show as a reader would write them."""

import numpy as np
import pandas as pd
import pytest
from support import load

from dynhaz import CoxPoisson, make_competing_target
from dynhaz.nonparametric import aalen_johansen, kaplan_meier
from dynhaz.plotting import ForestDisplay, SurvivalCurveDisplay

Y = load("veteran")[1]
HALF = np.arange(len(Y)) % 2


def entries(display):
    display.figure_.canvas.draw()
    return [text.get_text().replace(r"\$", "$") for text in display.ax_.get_legend().get_texts()]


@pytest.mark.parametrize(
    "names", [["_adults", "_children"], ["_child1", "_nolegend_"], [r"$\a$", "<&"]]
)
def test_groups_show_as_typed(names):
    assert entries(kaplan_meier(Y, np.array(names)[HALF]).plot()) == names


def test_dates_and_pairs():
    dates = pd.to_datetime(["2020-01-01", "2021-06-01"])
    curves = aalen_johansen(make_competing_target(Y["stop"], Y["event"] * 1), dates[HALF])
    assert entries(curves.plot()) == ["2020-01-01, 1", "2021-06-01, 1"]
    assert "(" not in repr(curves)
    labels = [(dates[0], "a"), dates.to_numpy()[1]]
    display = SurvivalCurveDisplay(times=np.arange(2), survival=np.ones((2, 2)), labels=labels)
    assert entries(display.plot()) == ["2020-01-01, a", "2021-06-01"]


def test_a_forest_plot_says_where_a_term_of_an_interaction_holds():
    X, y = load("veteran")
    X = X.assign(trt=X.trt.map({0: "standard", 1: "test"}))
    model = CoxPoisson(formula="karno + age * trt + age:squamous").fit(X, y)
    labels = ForestDisplay.from_estimator(model).labels
    assert labels[:3] == ["karno", "age (at trt = standard, squamous = 0)", "trt (at age = 0)"]
    assert not any("(at" in label for label in labels[3:])


def test_the_legend_of_step_curves_names_the_column_of_groups():
    X, y = load("veteran")
    for groups, title in ((X.trt, "trt"), (X.trt.to_numpy(), "")):
        assert kaplan_meier(y, groups).plot().ax_.get_legend().get_title().get_text() == title
