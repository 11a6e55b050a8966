import copy

import numpy as np
import pytest
import textbook
from dynamic.fleets import months_of, outcomes, wander
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.special import xlogy

from dynhaz import DynamicHazard, make_target
from dynhaz.statespace.evidence import Evidence
from dynhaz.statespace.shifts import shift_likelihood
from dynhaz.statespace.walk import Parameters, RandomWalk


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from([1, 2]))
def test_a_shift_has_the_dense_gaussian_likelihood(seed, order):
    rng, T = np.random.default_rng(seed), 4
    widths = rng.uniform(0.5, 2, 3 + T)
    walk = RandomWalk(3, 2, order, widths).after(3)
    n, roots = walk.n_states, rng.normal(size=(T + 1, 5, 5))
    *squares, Q0 = roots @ roots.swapaxes(1, 2)
    evidence = Evidence(*rng.normal(size=(2, T, 3)), np.array(squares)[:, :3, :3])
    parameters = Parameters(rng.normal(size=n), Q0[:n, :n], np.diag([0.3, 0.1]))
    Fs, steps = textbook.walk(3, 2, order, widths)
    mean, cov = textbook.joint_prior(Fs[3:], steps[3:], *parameters)
    pick, each = np.kron(np.eye(T + 1)[1:], np.eye(3, n)), np.tile(np.eye(3), (T, 1))
    noise = np.linalg.inv(block_diag(*evidence.information))
    seen = evidence.point.ravel() + noise @ evidence.score.ravel()
    precision = np.linalg.inv(pick @ cov @ pick.T + noise)

    shift = shift_likelihood(evidence, walk, parameters)
    assert_allclose(shift.score, each.T @ precision @ (seen - pick @ mean), atol=1e-7)
    assert_allclose(shift.information, each.T @ precision @ each, atol=1e-7)
    assert_allclose(shift.response.reshape(-1, 3), noise @ precision @ each, atol=1e-7)


@pytest.mark.parametrize("n_events", [0, 1, 2, 9])
def test_a_few_events_are_judged_as_a_poisson_count(n_events):
    rng = np.random.default_rng(0)
    X, y, _ = months_of(rng, np.tile([-1.0, 0.0], (2, 1)), 20_000)
    model = DynamicHazard(bins=2, fixed=["intercept", 0]).fit(X, y)
    expected = 10 * 0.1 * np.exp(model.intercept_[-1])
    y = make_target(np.full(10, 2.1), np.arange(10) < n_events, start=np.full(10, 2))
    surprise = model.partial_fit(np.zeros((10, 1)), y).surprise_
    deviance = 2 * (xlogy(n_events, n_events / expected) - n_events + expected)
    assert surprise.statistic == pytest.approx(deviance, rel=0.02)
    assert (surprise.df, surprise.remarks[1]) == (1, "not tested")
    assert f"{n_events} ({expected:.1f} at" in repr(surprise)


@pytest.fixture(scope="module", params=["exponential", "cloglog"])
def fitted(request):
    rng = np.random.default_rng(0)
    path = wander(rng, 40, np.array([-2.5, 0.5, -0.3]), np.array([0.1, 0.05, 0.0]))
    X, y, _ = months_of(rng, path, 1500, whole=request.param == "cloglog")
    return DynamicHazard(request.param, bins=40).fit(X, y)


def next_month(model, rng, n, shift=0.0):
    """Update a copy with a month that is drawn from the model's own forecast."""
    coef = model.sample_paths(1, rng, n_future=1)[0, -1] + shift
    X = rng.normal(size=(n, 2)) + [2, 0]  # noqa: RUF005
    y = outcomes(rng, coef[0] + X @ coef[1:], np.full(n, 40), whole=model.link == "cloglog")
    return copy.copy(model).partial_fit(X, y, bins=[41]).surprise_


@pytest.mark.slow
def test_false_alarms_are_as_rare_as_the_p_values_say(fitted):
    rng = np.random.default_rng(1)
    reports = [next_month(fitted, rng, n) for n in [30, 1500] * 75]
    assert np.mean([each["z"] ** 2 for each in reports]) == pytest.approx(1, abs=0.2)
    assert 0.04 < np.mean([each.p_value < 0.1 for each in reports]) < 0.16
    assert 0.025 < np.mean([each["p_value"] < 0.05 for each in reports]) < 0.08


@pytest.mark.parametrize(
    ("shift", "remarks"), [([-1.0, 0, 0], ["fell", "", ""]), ([0, 0, 0.4], ["", "", "rose"])]
)
def test_a_shift_is_noticed_at_once_and_in_its_own_term(fitted, shift, remarks):
    surprise = next_month(fitted, np.random.default_rng(2), 1500, np.array(shift))
    assert surprise.p_value < 1e-3
    assert surprise.remarks == remarks
