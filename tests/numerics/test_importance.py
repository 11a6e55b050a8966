"""Pareto smoothing and weighted quantiles, on weights whose law is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from scipy.stats import genpareto, norm

from dynhaz.numerics.importance import (
    effective_size,
    fit_pareto,
    highest_shape,
    pareto_smooth,
    weighted_quantiles,
)


@pytest.mark.parametrize("shape", [-0.4, 0.0, 0.5, 1.2])
def test_the_tail_is_close_to_the_likeliest(shape):
    excess = np.sort(genpareto.rvs(shape, scale=3.0, size=3000, random_state=0))
    likeliest, _, scale = genpareto.fit(excess, floc=0)
    assert_allclose(fit_pareto(excess), (likeliest, scale), atol=0.01, rtol=0.005)


@pytest.mark.parametrize("rate", [1.25, 2.0, 10.0])
def test_k_for_an_exponential_proposal_that_is_too_narrow(rate):
    # For a target of rate 1, the weights follow a Pareto law with k = 1 - 1 / rate.
    draws = np.random.default_rng(0).exponential(1 / rate, (40, 20_000))
    shapes = [pareto_smooth((rate - 1) * each)[1] for each in draws]
    assert np.mean(shapes) == pytest.approx(1 - 1 / rate, abs=0.03)


def test_smoothing_lowers_the_error():
    raw = 1.5 * np.random.default_rng(0).exponential(1 / 2.5, (300, 1000)) + np.log(1 / 2.5)
    smoothed = np.array([pareto_smooth(each)[0] for each in raw])
    before, after = (np.mean((np.exp(each).mean(axis=1) - 1) ** 2) for each in (raw, smoothed))
    assert after < 0.6 * before


@given(st.integers(0, 1000), st.floats(0.01, 300), st.floats(-1e4, 1e4))
def test_smoothing_keeps_the_order_and_ignores_the_scale(seed, spread, level):
    raw = np.sort(spread * np.random.default_rng(seed).normal(size=400))
    (smoothed, k), (moved, same_k) = pareto_smooth(raw), pareto_smooth(raw + level)
    assert (np.diff(smoothed) >= 0).all()
    assert smoothed.max() <= raw.max()
    assert_array_equal(smoothed[:-60], raw[:-60])
    assert_allclose(np.r_[moved - level, same_k], np.r_[smoothed, k], atol=1e-6)


def test_weights_without_a_tail_to_fit():
    assert pareto_smooth(np.zeros(200))[1] == -np.inf
    assert pareto_smooth(np.r_[0.0, np.full(199, -np.inf)])[1] == np.inf
    assert pareto_smooth(-1000.0 * np.arange(200))[1] == np.inf


def test_few_draws_bear_a_lighter_tail():
    assert_allclose([highest_shape(n) for n in (100, 1000, 10**6)], [0.5, 2 / 3, 0.7])


def test_weights_turn_one_normal_law_into_another():
    values = np.random.default_rng(0).permutation(norm.ppf((np.arange(20_000) + 0.5) / 20_000))
    weights = np.array([softmax(0 * values), softmax(0.5 * values)])
    found = weighted_quantiles(np.c_[values, -values], weights, [0.1, 0.7])
    expected = norm.ppf([0.1, 0.7])[:, None] + np.array([[[0, 0]], [[0.5, -0.5]]])
    assert_allclose(found, expected, atol=1e-3)
    assert effective_size(3 * weights[1]) == pytest.approx(20_000 * np.exp(-0.25), rel=1e-3)
