"""Areas under Kaplan-Meier curves."""

from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from support import load, mgus, reference, table

from dynhaz import make_competing_target, make_target
from dynhaz.model_selection import split_rows
from dynhaz.nonparametric import aalen_johansen, kaplan_meier, nelson_aalen, rank_test

X, Y = load("veteran")


@pytest.mark.parametrize("case", reference("nonparametric")["restricted_means"])
def test_means_and_errors_agree_with_r(case):
    data = table("mgus2_causes")
    entry = np.minimum(data.id % 7 * 6, data.stop - 1) * (data.id % 4 > 0) * case["late"]
    curves = kaplan_meier(
        make_target(data.stop, data.cause > 0, entry),
        np.digitize(data.age, [60, 70, 80]),
        1 + data.id % 3 * case["weighted"],
    )
    is_past = case["horizon"] > data.stop.max()
    with pytest.warns(UserWarning, match="ends before the horizon") if is_past else nullcontext():
        means = curves.restricted_mean(case["horizon"])
    assert_allclose([means.estimate, means.se], [case["estimate"], case["se"]], rtol=1e-9)


def test_without_censoring_it_is_the_mean_of_the_capped_times():
    time, group = np.r_[0.0, np.random.default_rng(0).exponential(size=59)], np.arange(60) % 3
    means = kaplan_meier(make_target(time, np.ones(60)), group).restricted_mean(1.5, level=0.9)
    capped = np.minimum(time, 1.5).reshape(20, 3)
    mean, variance = capped.mean(axis=0), capped.var(axis=0) / 20
    assert_allclose([means.estimate, means.se**2], [mean, variance])
    assert_allclose([means.lower, means.upper], stats.norm.interval(0.9, mean, variance**0.5))
    found = means.difference(reference=2)
    gap, se = mean[:2] - mean[2], np.sqrt(variance[:2] + variance[2])
    assert found.index == ["0 - 2", "1 - 2"]
    assert_allclose([found["lower"], found["upper"]], stats.norm.interval(0.9, gap, se))
    assert_allclose(found["p_value"], stats.chi2.sf((gap / se) ** 2, 1))
    assert "2 - 0" in repr(means)
    assert "2 - 0" in means._repr_html_()


def test_robust_errors_are_the_subjects_influences():
    weight = np.random.default_rng(0).uniform(0.5, 3, 40)
    subject, y, _ = split_rows(np.arange(40), Y[:40], [20, 100])

    def mean(weight):
        return kaplan_meier(y, None, weight[subject], robust=True).restricted_mean(250)

    moved = np.array([mean(weight * (1 + 1e-6 * unit)).estimate for unit in np.eye(40)])
    influence = (moved - mean(weight).estimate) / 1e-6
    assert mean(weight).se[0] == pytest.approx(np.linalg.norm(influence), rel=1e-5)


@given(st.floats(-100, 100), st.sampled_from([1e-6, 1, 1e6]), st.floats(5, 500))
def test_the_mean_counts_from_the_origin_in_the_unit_of_time(shift, unit, horizon):
    y = make_target(unit * (Y["stop"] + shift), Y["event"], np.full(len(Y), unit * shift))
    ours = kaplan_meier(y, X.trt).at([0]).restricted_mean(unit * (horizon + shift))
    usual = kaplan_meier(Y, X.trt).restricted_mean(horizon)
    assert_allclose([ours.estimate / unit, ours.se / unit], [usual.estimate, usual.se], rtol=1e-7)


def test_areas_before_and_after_a_given_time_add_up():
    whole = kaplan_meier(Y)
    later = kaplan_meier(Y, given=100).restricted_mean(400).estimate * whole.at(100).estimate[0]
    assert_allclose(
        whole.restricted_mean(100).estimate + later, whole.restricted_mean(400).estimate
    )


def test_the_advice_on_a_late_horizon_works():
    curves = kaplan_meier(make_target([1, 2.5, 3, 9], [1, 0, 1, 0]), list("aabb"))
    with pytest.warns(UserWarning, match=r"group 'a' ends before .* at most 2\.5"):
        assert_allclose(curves.restricted_mean(5).estimate, [3, 4])
    assert_allclose(curves.restricted_mean(2.5).estimate, [1.75, 2.5])
    assert curves.restricted_mean(0.5).difference().remarks == ["no variance, so no test"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nelson_aalen(Y).restricted_mean(5), "A cumulative hazard has no"),
        (lambda: kaplan_meier(Y, given=50).restricted_mean(50), "`horizon` .* above 50"),
        (lambda: kaplan_meier(Y).restricted_mean(np.inf), "`horizon`"),
        (lambda: kaplan_meier(Y).restricted_mean(5).difference(), "needs two groups"),
        (lambda: kaplan_meier(Y, X.trt).restricted_mean(5).difference(7), "one of the groups"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_time_lost_to_a_cause_agrees_with_survfit():
    rows, y = mgus()
    curves = aalen_johansen(y, rows.male)
    lost = curves.restricted_mean(200, cause=1)
    # R's rmean of the state, and the errors from its influence.pstate.
    assert_allclose(lost.estimate, [11.84623930558, 9.19764226288], rtol=1e-9)
    assert_allclose(lost.se, [1.6180833603, 1.2894369127], rtol=1e-9)
    assert "Differences in time lost to cause 1 from 0 to 200" in repr(lost)
    with pytest.raises(ValueError, match="`cause` must be one of 1, 2, but is None"):
        curves.restricted_mean(200)


def test_with_one_cause_time_lost_is_the_rest_of_the_restricted_mean():
    start = Y["stop"] * (np.arange(len(Y)) % 3 == 0) / 2
    causes = make_competing_target(Y["stop"], 1 * Y["event"], start=start)
    lost = aalen_johansen(causes, given=20).restricted_mean(2000, cause=1)
    mean = kaplan_meier(make_target(Y["stop"], Y["event"], start), given=20).restricted_mean(2000)
    assert_allclose([1980 - lost.estimate, lost.se], [mean.estimate, mean.se], rtol=1e-7)


def test_clusters_that_span_the_groups_agree_with_survfit():
    rats = table("rats")
    y = make_target(rats.stop, rats.event)
    curves = kaplan_meier(y, rats.rx, robust=rats.litter)
    # survfit(cluster = litter), the areas under its influence.surv, and coxph's robust score test.
    expected = [[0.018824030477, 0.026958902590], [0.031246389918, 0.046208693671]]
    assert_allclose(curves.at([80, 100]).se, expected, rtol=1e-9)
    means = curves.restricted_mean(100)
    assert_allclose(means.se, [0.77806696072, 1.25969493060], rtol=1e-9)
    assert_allclose(means.difference()["se"], 1.2174904414, rtol=1e-9)
    assert rank_test(y, rats.rx, robust=rats.litter).statistic == pytest.approx(5.8777309304)
    with pytest.raises(ValueError, match="`robust` has 9 labels, but y has 300 rows"):
        nelson_aalen(y, robust=rats.litter[:9])
