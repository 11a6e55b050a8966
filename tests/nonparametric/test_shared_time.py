"""Groups that enter or end at different times are compared over the time that they share."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dynhaz import make_competing_target, make_target
from dynhaz.exceptions import ExtrapolationWarning
from dynhaz.nonparametric import aalen_johansen, gray_test, kaplan_meier, nelson_aalen

rng = np.random.default_rng(0)
GROUP = rng.choice(["a", "b"], 3000)
ENTRY = np.where(GROUP == "a", 50.0, 65.0) + rng.integers(0, 5, 3000)
AGE = ENTRY + rng.exponential(20, 3000)
STOP, CAUSE = np.minimum(AGE, 90), (AGE <= 90) * rng.integers(1, 3, 3000)
Y, CAUSES = make_target(STOP, CAUSE > 0, ENTRY), make_competing_target(STOP, CAUSE, start=ENTRY)
ESTIMATORS = [(kaplan_meier, Y), (nelson_aalen, Y), (aalen_johansen, CAUSES)]


def test_means_and_medians_are_those_of_the_true_law_from_the_shared_entry():
    curves = kaplan_meier(Y, GROUP)
    means = curves.restricted_mean(85)
    assert means.origin == 65
    assert (np.abs(means.estimate - 20 * (1 - np.exp(-1))) < 3 * means.se).all()
    _, lower, upper = curves.median()
    assert (lower < 65 + 20 * np.log(2)).all()
    assert (upper > 65 + 20 * np.log(2)).all()
    for shown in (curves, means, means.difference(), pickle.loads(pickle.dumps(curves))):
        assert "enters late, so all start free of events at 65" in repr(shown)
    with pytest.raises(ValueError, match="before the curves start"):
        curves.restricted_mean(60)


@pytest.mark.parametrize(("estimator", "y"), ESTIMATORS)
def test_curves_are_those_of_the_rows_cut_at_the_shared_entry(estimator, y):
    cut = y[STOP > 65].copy()
    cut["start"] = np.maximum(cut["start"], 65)
    found, right = estimator(y, GROUP), estimator(cut, GROUP[STOP > 65])
    assert_allclose(found.at([70, 85]).estimate, right.at([70, 85]).estimate)
    assert_allclose(found.at([70, 85]).se, right.at([70, 85]).se)
    with pytest.warns(ExtrapolationWarning, match="before the curves start"):
        found.at([55, 70])


@pytest.mark.parametrize(("estimator", "y"), ESTIMATORS)
def test_an_earlier_start_is_kept_with_a_warning_whose_advice_works(estimator, y):
    with pytest.warns(ExtrapolationWarning, match=r"enters later.*given=65\.0"):
        early = estimator(y, GROUP, given=50)
    alone = estimator(y[GROUP == "a"])
    assert_allclose(early.at([60, 80]).estimate[0], alone.at([60, 80]).estimate[0])
    assert "enters late" not in repr(estimator(y, GROUP, given=65.0))


def test_groups_that_share_no_time_keep_their_own_curves_with_a_warning():
    end = np.where(GROUP == "a", 60, 90)
    y = make_target(np.minimum(AGE, end), end >= AGE, ENTRY)
    with pytest.warns(ExtrapolationWarning, match="No time is shared"):
        curves = kaplan_meier(y, GROUP)
    assert (curves.labels, curves.origin) == (["a", "b"], 50)


def test_a_short_group_sets_the_default_times_and_later_ones_warn():
    time, end = AGE - ENTRY, np.where(GROUP == "a", 40, 6)
    curves = kaplan_meier(make_target(np.minimum(time, end), time <= end), GROUP)
    assert_allclose(curves.summary()["time"], [1, 2, 3, 4, 5] * 2)
    with pytest.warns(ExtrapolationWarning, match=r"ends early.*up to 6\.0"):
        curves.at([20])
    assert_allclose(curves.at([6.0]).estimate, np.exp(-6 / 20), atol=0.03)
    assert curves.plot().ax_.lines[1].get_xdata().max() == 6


@pytest.mark.parametrize("n_strata", [1, 3])
def test_grays_test_is_that_of_the_rows_cut_at_the_shared_entry(n_strata):
    strata, kept = np.arange(3000) % n_strata, STOP > 65
    cut = make_competing_target(STOP[kept], CAUSE[kept], start=np.maximum(ENTRY[kept], 65))
    found = gray_test(CAUSES, GROUP, 1, strata=strata)
    right = gray_test(cut, GROUP[kept], 1, strata=strata[kept])
    assert_allclose(found.statistic, right.statistic)
    assert found.p_value > 0.01
    assert pickle.loads(pickle.dumps(found)).starts == dict.fromkeys(range(n_strata), 65)
    assert (len(found), right.starts) == (6, {})
    assert "all groups have entered" in repr(found)


def test_grays_test_warns_once_of_an_earlier_start():
    strata = np.arange(3000) % 3
    with pytest.warns(ExtrapolationWarning, match=r"given=65\.0") as caught:
        assert gray_test(CAUSES, GROUP, 1, strata=strata, given=50).p_value < 1e-4
    assert len(caught) == 1
    assert gray_test(CAUSES, GROUP, 1, strata=strata, given=65.0).p_value > 0.01
    with pytest.raises(ValueError, match="Nobody is followed"):
        gray_test(CAUSES, GROUP, 1, given=90)
