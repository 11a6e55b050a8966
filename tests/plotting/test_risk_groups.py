"""Calibration's groups never merge risks that could stand apart."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dynhaz import CoxPoisson, make_target
from dynhaz.plotting import CalibrationDisplay
from dynhaz.plotting.risk_groups import risk_groups


@settings(max_examples=200)
@given(st.lists(st.sampled_from([1, 2, 3, 10, 200]), min_size=1, max_size=14), st.integers(1, 8))
def test_there_are_as_many_groups_as_can_be(counts, n_groups):
    levels = np.linspace(0, 1, len(counts))
    group = risk_groups(levels, np.array(counts, dtype=float), n_groups)
    assert_array_equal(np.unique(group), np.arange(min(n_groups, len(counts))))
    assert (np.diff(group) >= 0).all()
    repeated = np.repeat(levels, counts)[::-1]
    assert_array_equal(
        risk_groups(repeated, np.ones(len(repeated)), n_groups), np.repeat(group, counts)[::-1]
    )


@pytest.mark.parametrize(
    ("below", "tied", "above", "sizes"),
    [
        (0, 1, 99, [20] * 5),
        (0, 60, 40, [60, 10, 10, 10, 10]),
        (20, 80, 0, [5, 5, 5, 5, 80]),
        (4, 66, 30, [4, 66, 10, 10, 10]),
    ],
)
def test_a_heavy_tie_stands_alone_and_the_rest_is_cut_evenly(below, tied, above, sizes):
    risk = np.r_[np.linspace(0.1, 0.2, below), np.full(tied, 0.3), np.linspace(0.4, 0.9, above)]
    assert np.bincount(risk_groups(risk, np.ones(100), 5)).tolist() == sizes


def test_rounding_ties_and_small_risks_do_not():
    risk = np.array([0, 1e-16, 1e-11, 2e-11, 0.3, 0.1 + 0.2, 0.3 + 1e-12, 0.300001])
    assert risk_groups(risk, np.ones(8), 8).tolist() == [0, 0, 1, 2, 3, 3, 3, 4]


@pytest.mark.parametrize("weights", [(1, 1, 1), (1, 1, 50), (50, 1, 1)], ids=str)
def test_each_of_a_few_risks_gets_its_point(weights):
    level = np.repeat([0, 1, 2], [30, 30, 540])
    time = np.random.default_rng(0).exponential(np.exp(-0.5 * level))
    X, y = level[:, None].astype(float), make_target(time, np.ones(600))
    display = CalibrationDisplay.from_estimator(
        CoxPoisson().fit(X, y), X, y, 0.5, n_groups=3, sample_weight=np.array(weights)[level]
    )
    assert_allclose(display.observed, [np.mean(time[level == k] <= 0.5) for k in range(3)])
