"""Every display stays legible: with long names, many groups, on any axes and at any limits."""

import importlib
import io
import pickle
import pkgutil

import matplotlib.pyplot as plt
import numpy as np
import pytest
from displays import DRAWERS, forest, long_names, short_names, survival, survival_in_groups
from hypothesis import given
from hypothesis import strategies as st
from legibility import assert_legible, drawn_texts, faults
from numpy.testing import assert_allclose
from support import load

from dynhaz import plotting
from dynhaz.nonparametric import kaplan_meier
from dynhaz.plotting.wrapping import ruler_for

X, Y = load("veteran")
EVERY = pytest.mark.parametrize(
    "drawer", [each for drawers in DRAWERS.values() for each in drawers], ids=lambda f: f.__name__
)
# These draw a panel for each name, which is slow.
PANELLED = {"approximation", "coefficients", "history"}


def draw(drawer, names, ax=None):
    return drawer(names, np.random.default_rng(0), ax)


def squeezed(text):
    return "".join(text.split())


def page(figure):
    return squeezed(" ".join(text.get_text() for text in drawn_texts(figure)))


def test_no_display_is_left_out():
    modules = pkgutil.iter_modules(plotting.__path__, "dynhaz.plotting.")
    names = {name for module in modules for name in vars(importlib.import_module(module.name))}
    displays = {name for name in names if name.endswith("Display")} | set(plotting.__all__)
    assert displays == set(DRAWERS), "Add a function that draws it to displays.py."


@EVERY
def test_many_long_names_and_then_other_limits(drawer):
    names = long_names(2 if drawer.__name__ in PANELLED else 11)
    display = draw(drawer, names)
    assert type(display).__name__ in [name for name in DRAWERS if drawer in DRAWERS[name]]
    shown = squeezed(" ".join(assert_legible(display.figure_)))
    assert squeezed(names[0 if drawer.__name__ == "forecast" else 1]) in shown
    figure = pickle.loads(pickle.dumps(display.figure_))
    ax = figure.axes[0]
    for limits, set_limits in ((ax.get_xlim(), ax.set_xlim), (ax.get_ylim(), ax.set_ylim)):
        set_limits(np.interp([0.1, 0.55], [0, 1], limits))
    assert_legible(figure)


@pytest.mark.parametrize("drawer", [each[0] for each in DRAWERS.values()], ids=list(DRAWERS))
def test_axes_without_a_layout_engine(drawer):
    figure, ax = plt.subplots()
    names = long_names(2 if drawer.__name__ in PANELLED else 5)
    draw(drawer, names, ax)
    shown = squeezed(" ".join(assert_legible(figure)))
    if drawer.__name__ != "forecast":  # which has one name
        assert all(squeezed(name) in shown for name in names[1:])
    assert figure.get_size_inches().tolist() == [6.4, 4.8]
    assert figure.get_layout_engine() is None


@EVERY
def test_short_names_need_no_more_room(drawer):
    width, height = draw(drawer, short_names(2)).figure_.get_size_inches()
    assert width <= 7
    assert height <= (6 if drawer.__name__ == "history" else 4.5)


def test_the_checker_sees_each_fault():
    _, ax = plt.subplots()
    ax.fill_between([0, 1], 0, 1)
    for _ in range(2):
        ax.plot([0, 2], [0, 1], color="C0", clip_on=False, label="twin")
        ax.text(0.1, 0.1, "here")
    ax.set(xlim=(0, 1), title=200 * "x")
    ax.legend(loc="center")
    found = "\n".join(faults(ax.figure))
    for fault in ("outside the figure", "collide", "unclipped", "on the data", "look alike"):
        assert fault in found


def counts_by_time(ax):
    drawn_texts(ax.figure)
    found = {}
    for text in (each for each in ax.texts if each.get_text().isdigit()):
        center = text.get_window_extent().get_points().mean(axis=0)
        time = round(ax.transData.inverted().transform(center)[0])
        found.setdefault(time, []).append(int(text.get_text()))
    return found


def test_numbers_at_risk_follow_the_ticks_and_gather_from_several_calls():
    ax = kaplan_meier(Y[X.trt == 0]).plot(label="standard").ax_
    kaplan_meier(Y[X.trt == 1]).plot(ax, label="test")
    for change in ({"xlim": (0, 365)}, {"xticks": [30, 90, 180]}, {"xlim": (200, 50)}):
        ax.set(**change)
        found, (low, high) = counts_by_time(ax), sorted(ax.get_xlim())
        ticks = [tick for tick in ax.get_xticks() if low <= tick <= high]
        assert found == {t: [sum(Y["stop"][X.trt == k] >= t) for k in (0, 1)] for t in ticks}
    assert {"standard", "test"} <= set(assert_legible(ax.figure))


def test_a_legend_leaves_the_axes_when_they_fill_and_comes_back():
    ax = draw(survival, short_names(2)).ax_
    legend = ax.get_legend()
    legend.set_title("Arm")
    for limits, is_inside in (((0, 1), True), ((0.8, 0.81), False), ((0, 1), True)):
        ax.set(xlim=(0, 10) if is_inside else (6, 8), ylim=limits)
        assert "Arm" in assert_legible(ax.figure)
        assert ax.get_legend().get_window_extent().overlaps(ax.bbox) == is_inside


@pytest.mark.parametrize("names", [short_names(2), long_names(3)], ids=["inside", "above"])
def test_a_legend_that_the_user_moves_stays_there(names):
    ax = draw(survival, names).ax_
    ax.get_legend().set_loc("center")
    drawn_texts(ax.figure)
    centers = [
        box.get_points().mean(axis=0) for box in (ax.get_legend().get_window_extent(), ax.bbox)
    ]
    assert_allclose(*centers, atol=1)
    ax.get_legend().remove()
    drawn_texts(ax.figure)
    assert ax.get_legend() is None


def test_a_forest_follows_its_limits():
    display = draw(forest, short_names(4))
    ax = display.ax_
    ax.set(xlim=(0.9, 1.1), ylim=(2.5, 0.5))
    shown = assert_legible(ax.figure)
    assert [text for text in shown if text.startswith("arm")] == ["arm 0", "arm 1"]
    assert [line.get_ydata().tolist() for line in ax.lines if line.get_marker() == "<"] == [[1, 2]]
    ax.set(xlim=(0.01, 100), ylim=(4.6, -0.6))
    assert_legible(ax.figure)
    assert [line.get_marker() for line in ax.lines if line.get_marker() in "<>"] == [">"]
    assert_allclose(
        ax.collections[0].get_paths()[1].vertices[:, 0], [display.lower[1], display.upper[1]]
    )


def test_a_figure_that_the_user_makes_smaller():
    figure = draw(forest, long_names(8)).figure_
    figure.set_size_inches(6, 4)
    assert_legible(figure)
    assert figure.get_size_inches().tolist() == [6, 4]


def test_saving_leaves_the_figure_in_order():
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 5))
    right.set_ylabel("The user's own")
    place = right.get_position().bounds
    draw(survival_in_groups, long_names(2), left)
    figure.savefig(io.BytesIO(), format="svg", bbox_inches="tight")
    assert_legible(figure)
    assert right.get_position().bounds == place
    left.clear()
    assert "risk" not in page(figure)


@given(st.text("abW _[(),$", max_size=80), st.floats(25, 300))
def test_wrapping_loses_nothing_and_fits(text, width):
    ruler, text = ruler_for(10), text.replace("$", r"\$")
    wrapped = ruler.wrap(text, width)
    assert squeezed(wrapped) == squeezed(text)
    assert ruler.width(wrapped) <= width + 1e-9
    assert "\\\n" not in wrapped


def test_wrapping_keeps_words_levels_and_mathematics_whole():
    wrap = ruler_for(10).wrap
    assert wrap("PaymentMethod[Bank transfer (automatic)]", 170).startswith("PaymentMethod\n[Bank")
    assert wrap("weekly_dose_of_methotrexate", 90) == "weekly_dose_of_\nmethotrexate"
    assert "$a + b + c$" in wrap("The sum $a + b + c$ of all", 40)
