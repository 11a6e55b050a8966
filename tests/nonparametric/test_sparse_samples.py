"""Curves of samples with no events, empty risk sets, or nobody left."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import load

from dynhaz import CoxPoisson, make_competing_target, make_target
from dynhaz.nonparametric import (
    aalen_johansen,
    interval_hazards,
    kaplan_meier,
    nelson_aalen,
    rank_test,
)
from dynhaz.plotting import CalibrationDisplay

each_curve = pytest.mark.parametrize("curve", [kaplan_meier, nelson_aalen, aalen_johansen])


def target(curve, *columns):
    return (make_competing_target if curve is aalen_johansen else make_target)(*columns)


@each_curve
def test_no_events_give_a_flat_curve(curve):
    found = curve(target(curve, [2, 4, 6], [0, 0, 0]), ["a", "a", "b"])
    assert_array_equal(found.at([1, 5]).estimate, np.full((2, 2), curve is kaplan_meier))
    assert "nan" not in repr(found)
    found.plot().figure_.canvas.draw()


def test_no_events_give_no_hazard_and_no_evidence():
    y = make_target([2, 4, 6], [0, 0, 0])
    table = interval_hazards(y)
    assert_allclose([table["hazard"], table["upper"]], [[0], [-np.log(0.025) / 12]])
    assert rank_test(y, [0, 0, 1])[:3] == (0, 0, 1)
    assert np.isinf(kaplan_meier(y).median()).all()


@each_curve
@pytest.mark.parametrize("first_fails", [0, 1])
def test_a_risk_set_that_empties_warns_and_its_advice_works(curve, first_fails):
    stop, event = [1, 6, 7, 8, 9, 10], [first_fails, 1, 0, 1, 0, 1]
    start = np.array([0, 3, 3, 4, 4, 5]) * 1.1
    y = target(curve, stop, event, start)
    with pytest.warns(
        UserWarning, match="risk set of group 7 empties.* last at time 1\\."
    ) as caught:
        curve(y, [7] * 6)
    given = float(re.search(r"given=(.*)\.$", str(caught[0].message))[1])
    assert_array_equal(curve(y, given=given).at([6, 8]).estimate, curve(y[1:]).at([6, 8]).estimate)


def test_a_product_is_lost_even_if_others_enter_at_that_very_time():
    y = make_target([1, 5, 6], [1, 1, 0], [0, 1, 1])
    with pytest.warns(UserWarning, match="given=1.0"):
        kaplan_meier(y)
    assert nelson_aalen(y).at([5]).estimate == 1.5


def test_given_conditions_on_a_later_start():
    X, y = load("veteran")
    whole, later = (kaplan_meier(y, X.trt, given=given) for given in (None, 100))
    expected = whole.at([100, 150, 300]).estimate
    assert_allclose(later.at([100, 150, 300]).estimate, expected / expected[:, :1])
    assert (later.origin, later.at([100]).at_risk.sum()) == (100, (y["stop"] > 100).sum())
    with pytest.warns(UserWarning, match="Left out group 0"):
        assert kaplan_meier(y, X.trt, given=600).labels == [1]


def test_a_curve_that_has_run_out_claims_no_certainty():
    curve = kaplan_meier(make_target([2, 5, 9], [1, 1, 1]))
    assert (curve.lower[0, -1], curve.upper[0, -1]) == (0, curve.upper[0, -2])
    assert np.ravel(curve.median()).tolist() == [5, 2, np.inf]  # as R's survfit, log-log
    assert np.ravel(kaplan_meier(make_target([118], [1])).median()).tolist() == [118, 0, np.inf]
    incidence = aalen_johansen(make_competing_target([2, 5, 9], [1, 1, 1]))
    assert 0 < incidence.lower[0, -1] == incidence.lower[0, -2] < 0.5

    X, y = np.c_[[0, 1, 0, 1.0]], make_target([2, 3, 5, 9], [1, 1, 1, 1])
    display = CalibrationDisplay.from_estimator(CoxPoisson().fit(X, y), X, y, 9, n_groups=1)
    assert display.lower < 0.5 < display.observed == 1


def test_one_huge_time_does_not_chain_the_others_into_one():
    time = np.r_[np.random.default_rng(0).exponential(size=3000), 1e10]
    curve = kaplan_meier(make_target(time, np.ones(3001))).at([0.5, 1, 2])
    assert_allclose(curve.estimate[0], np.exp(-curve.times), atol=0.04)


def test_a_gap_in_the_tail_is_no_reason_to_start_later():
    y = make_target([5, 6, 7, 8, 20], [1, 0, 1, 0, 1], [0, 1, 2, 3, 15])
    with pytest.warns(UserWarning, match="most rows have ended.* only up to 8"):
        kaplan_meier(y)
