"""Gaps with an early risk, skewed columns that fade, and wild values."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dynhaz import HazardGAM, make_target
from dynhaz.exceptions import DataWarning
from dynhaz.gam.wild import NO_LIMITS, tame_limits


def test_the_effect_of_being_missing_moves():
    rng = np.random.default_rng(0)
    X, gap = rng.normal(size=(5000, 2)), rng.random(5000) < 0.15
    rate = 0.2 * np.exp(0.5 * X[:, 0])
    early = np.where(gap & (rng.random(5000) < 0.3), rng.exponential(0.1, 5000), np.inf)
    time = np.minimum(rng.exponential(1 / rate), early)
    X[gap, 0] = np.nan
    model = HazardGAM().fit(X, make_target(np.minimum(time, 5), time < 5))
    truth = np.exp(-0.3 * rate).mean() * (0.7 + 0.3 * np.exp(-3))
    assert model.predict_survival_function([[np.nan, 0]], [0.3]).item() == pytest.approx(
        truth, abs=0.04
    )
    lab, noise = model.summary().remarks
    assert "linear, gaps have" in lab
    assert lab.endswith("the effect of gaps changes")
    assert noise.endswith("unclear")


def test_a_skewed_effect_fades_in_its_tail():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.minimum(rng.lognormal(size=12000), 12), rng.normal(size=12000)])
    first = rng.exponential(1 / (0.1 * np.exp(0.25 * X[:, 0])))
    time = np.where(first < 1, first, 1 + rng.exponential(10, 12000))
    model = HazardGAM().fit(X, make_target(np.minimum(time, 4), time < 4))
    hazards = np.log(model.predict_hazard_function([[1, 0], [9, 0]], [0.4, 3]))
    assert_allclose(hazards[1] - hazards[0], [2, 0], atol=0.5)


@pytest.mark.parametrize(("code", "count"), [(9999.0, 1), (-999.0, 40)])
def test_wild_values_are_named_and_leave_other_rows_alone(code, count):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 2))
    time = rng.exponential(np.exp(-0.8 * X[:, 0]))
    y, rows = make_target(np.minimum(time, 0.25), time < 0.25), [[-3.0, 0], [3.0, 0]]
    clean = HazardGAM().fit(X, y).predict_survival_function(rows, [0.12])
    X[:count, 0] = code
    with pytest.warns(DataWarning, match=f"'x0' has {code:g}"):
        model = HazardGAM().fit(X, y)
    assert_allclose(model.predict_survival_function(rows, [0.12]), clean, atol=0.02)
    assert_allclose(*model.predict([[code, 0], [np.nan, 0]]))


def test_a_run_of_nines_need_not_be_so_far():
    ages, weight = np.arange(50.0, 101), np.ones(52)
    assert -99 < tame_limits(np.r_[-99, ages], weight)[0] < 0
    assert tame_limits(np.r_[-98, ages], weight) == NO_LIMITS
    assert tame_limits(np.r_[ages - 20, 99], weight) == NO_LIMITS  # a true age


def test_a_common_code_is_wild_too():
    values = np.r_[np.linspace(0, 12, 200), 9999]
    assert tame_limits(values, np.r_[np.ones(200), 150])[1] < 9999
    assert tame_limits(np.array([0.0, 1, 2, 100]), np.ones(4)) == NO_LIMITS  # doses


@given(st.integers(0, 1000), st.sampled_from(["normal", "exponential", "lognormal"]))
def test_ordinary_columns_have_no_wild_values(seed, name):
    values = np.sort(getattr(np.random.default_rng(seed), name)(size=500))
    assert tame_limits(values, np.ones(500)) == NO_LIMITS
