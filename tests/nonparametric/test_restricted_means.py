"""Areas under Kaplan-Meier curves."""

from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from support import load, reference, table

from dynhaz import make_target
from dynhaz.model_selection import split_rows
from dynhaz.nonparametric import kaplan_meier, nelson_aalen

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
        (lambda: nelson_aalen(Y).restricted_mean(5), "Only a survival curve"),
        (lambda: kaplan_meier(Y, given=50).restricted_mean(50), "`horizon` .* above 50"),
        (lambda: kaplan_meier(Y).restricted_mean(np.inf), "`horizon`"),
        (lambda: kaplan_meier(Y).restricted_mean(5).difference(), "needs two groups"),
        (lambda: kaplan_meier(Y, X.trt).restricted_mean(5).difference(7), "one of the groups"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
