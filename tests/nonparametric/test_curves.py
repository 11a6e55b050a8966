"""Curves at chosen times, and where they are censored."""

import pickle
from dataclasses import fields

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import load

from dynhaz import make_competing_target, make_target
from dynhaz.nonparametric import Curves, aalen_johansen, kaplan_meier, nelson_aalen

X, Y = load("veteran")
CAUSES = make_competing_target(Y["stop"], Y["event"] * (1 + np.arange(len(Y)) % 2))


@pytest.mark.parametrize("times", [[12, 24, 60], [60, 12], [100.125]])
@pytest.mark.parametrize(
    ("estimator", "y"), [(kaplan_meier, Y), (nelson_aalen, Y), (aalen_johansen, CAUSES)]
)
def test_curves_at_some_times_print_those_times(estimator, y, times):
    whole = estimator(y, X["trt"])
    some, expected = whole.at(times), whole.summary(times)
    rows = np.array([line.split()[-6:] for line in repr(some).split("\n\n")[1].splitlines()[1:]])
    assert_array_equal(rows[:, 0].astype(float), np.tile(times, len(whole.labels)))
    assert list(rows[:, 2]) == [f"{value:.4g}" for value in expected["estimate"]]
    assert f"<td>{times[0]}</td>" in some._repr_html_()
    assert some.summary().facts == expected.facts
    assert_array_equal(some.summary()["at_risk"], expected["at_risk"])
    assert_array_equal(some.at([5, 300]).estimate, whole.at([5, 300]).estimate)


def test_the_median_is_that_of_the_whole_curve():
    assert_array_equal(kaplan_meier(Y).at([12, 24, 60]).median(), kaplan_meier(Y).median())


def test_a_row_that_continues_is_not_censored():
    # Subject 1 changes group and is censored at 5; 2 leaves at 3 and comes back; 3 fails.
    y = make_target(
        [5, 0.3, 3, 6, 4, 1],
        [0, 0, 0, 1, 1, 0],
        start=[0.1 + 0.2, 0, 0, 3.5, 1, 0],
        subject=[1, 1, 2, 2, 3, 3],
    )
    curves = kaplan_meier(y, list("baabaa"))
    assert [list(curves.times[each > 0]) for each in curves.censored] == [[3], [5]]
    marks = curves.plot(show_limits=False).ax_.collections
    assert_allclose([each.get_offsets()[0] for each in marks], [[3, 1], [5, 1]])
    assert not curves.plot(show_limits=False, show_censored=False).ax_.collections


def test_another_cause_is_no_censoring():
    assert_array_equal(aalen_johansen(CAUSES).censored.sum(axis=1), (~Y["event"]).sum())


def test_many_censoring_marks_are_thinned():
    time = np.linspace(1, 100, 20_000)
    curves = kaplan_meier(make_target(time, np.arange(len(time)) % 2))
    marks = curves.plot(show_limits=False).ax_.collections[0].get_offsets()[:, 0]
    assert 90 < len(marks) <= 100
    assert np.isin(marks, time[::2]).all()


def test_curves_pickled_without_censoring_print_and_plot():
    curves = Curves(**{each.name: getattr(kaplan_meier(Y), each.name) for each in fields(Curves)})
    del vars(curves)["censored"], vars(curves)["_whole"]
    old = pickle.loads(pickle.dumps(curves))
    assert repr(old.at([12])) == repr(kaplan_meier(Y).at([12]))
    assert repr(old.restricted_mean(200)) == repr(kaplan_meier(Y).restricted_mean(200))
    old.plot().figure_.canvas.draw()


def test_a_summary_marks_times_past_follow_up():
    curves = kaplan_meier(make_target([1, 2, 3, 9], [1, 0, 1, 0]), list("aabb"))
    assert curves.summary([2, 5]).remarks == ["", "past follow-up", "", ""]
