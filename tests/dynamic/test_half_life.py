import numpy as np
import pytest
from dynamic.fleets import months_of, wander
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

from dynhaz import DynamicHazard
from dynhaz.datasets import load_veteran
from dynhaz.statespace.evidence import Evidence
from dynhaz.statespace.smoother import smooth
from dynhaz.statespace.walk import Parameters, RandomWalk


def dense_prior(order, widths, half_life):
    """Return one coefficient's covariance over bins for a unit Q, and the effect of a first slope.

    Order 1 is a stationary Ornstein-Uhlenbeck process. Order 2 sums the steps of a fading slope.
    """
    rate, t = np.log(2) / half_life, np.arange(len(widths))
    if order == 1:
        ends = np.cumsum(widths)
        return np.exp(-rate * np.abs(ends[:, None] - ends)) / (2 * rate), 0 * ends
    keep = np.exp(-rate * widths[0])
    effects = np.tril((1 - keep ** (np.abs(t[:, None] - t) + 1)) / (1 - keep))
    steps = widths / np.where(t == 0, 1 - keep**2, 1.0)
    return effects * steps @ effects.T, keep * effects[:, 0]


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from([1, 2]), st.floats(0.2, 50))
def test_paths_and_forecasts_equal_the_dense_gaussian_posterior(seed, order, half_life):
    rng, T, future, width = np.random.default_rng(seed), 5, 9, 0.7
    widths = rng.uniform(0.5, 2, T) if order == 1 else np.full(T, width)
    roots = rng.normal(size=(T + 2, 3, 3))
    *information, level, Q = roots @ roots.swapaxes(1, 2)
    evidence = Evidence(*rng.normal(size=(2, T, 3)), np.array(information))
    Q[2], Q[:, 2] = 0.0, 0.0  # the last coefficient is fixed
    walk, a0 = RandomWalk(3, 2, order, widths, half_life), rng.normal(size=3)
    slopes = 0.3 * np.diag([0, 0, 0, 1, 1]) * (order == 2)
    prior = walk.at_rest @ a0, walk.at_rest @ level @ walk.at_rest.T + slopes
    posterior = smooth(evidence, walk, Parameters(*prior, Q[:2, :2]))

    of_steps, of_slope = dense_prior(order, np.r_[widths, [width] * future], half_life)
    cov = np.kron(of_steps, Q) + np.kron(np.ones_like(of_steps), level)
    cov += np.kron(np.outer(of_slope, of_slope), np.diag([0.3, 0.3, 0]))
    precision = block_diag(*information, np.zeros((3 * future, 3 * future)))
    gap = (a0 - evidence.point).ravel()
    gradient = np.r_[evidence.score.ravel(), [0] * 3 * future] - precision[:, : 3 * T] @ gap
    system = np.eye(len(cov)) + cov @ precision
    dense = np.linalg.solve(system, cov)
    mean, variance = a0 + (dense @ gradient).reshape(-1, 3), dense.diagonal().reshape(-1, 3)
    at_prior = evidence.score.ravel() @ gap - gap @ precision[: 3 * T, : 3 * T] @ gap / 2

    assert_allclose(posterior.mean[1:, :3], mean[:T], atol=1e-7)
    assert_allclose(posterior.cov[1:].diagonal(0, 1, 2)[:, :3], variance[:T], atol=1e-7)
    assert posterior.log_likelihood == pytest.approx(
        at_prior + (gradient @ dense @ gradient - np.linalg.slogdet(system)[1]) / 2, abs=1e-6
    )
    maps, added = walk.ahead(np.arange(1.0, future + 1), width)
    assert_allclose(maps @ posterior.mean[-1], mean[T:], atol=1e-7)
    assert_allclose(walk.forecast(posterior.mean[-1], future, width), mean[T:], atol=1e-7)
    ours = (maps @ posterior.cov[-1] * maps).sum(axis=2) + np.outer(added, Q.diagonal())
    assert_allclose(ours, variance[T:], rtol=1e-6)


def test_a_trend_fades_at_one_rate_whatever_the_bins():
    widths = np.array([1.0, 0.2, 3.0, 0.5, 7.0])
    path = RandomWalk(1, 1, 2, widths, 4.0).prior_path(np.array([1.0, 0.0]))[:, 0]
    left = 2 ** (-(np.cumsum(widths) - widths / 2) / 4)
    slopes = np.diff(path) / np.diff(left)
    assert_allclose(slopes, slopes[0])


@pytest.fixture(scope="module")
def reverting():
    rng = np.random.default_rng(0)
    return months_of(rng, wander(rng, 120, np.array([-2.5, 0.5, -0.3]), 0.2, 3.0), 600)[:2]


@pytest.mark.parametrize("filter", ["ekf", "ukf", "laplace"])
def test_auto_finds_the_half_life_and_beats_its_neighbours(reverting, filter):
    model = DynamicHazard(bins=np.arange(121), filter=filter, half_life="auto").fit(*reverting)
    assert 2 < model.half_life_ < 4.5
    assert f"half-life: {model.half_life_:.3g} (estimated)" in repr(model.summary())
    if filter == "laplace":
        for other in (None, 0.7 * model.half_life_, 1.4 * model.half_life_):
            rival = DynamicHazard(bins=np.arange(121), filter=filter, half_life=other)
            assert rival.fit(*reverting).log_likelihood_ < model.log_likelihood_


def test_auto_keeps_a_steady_trend_among_terms_that_have_none():
    rng = np.random.default_rng(1)
    X, y, _ = months_of(
        rng, np.r_[-4.0, [0.3] * 4] + np.outer(np.arange(30), [0.08, 0, 0, 0, 0]), 2000
    )
    model = DynamicHazard(order=2, bins=np.arange(31), half_life="auto").fit(X, y)
    assert model.half_life_ > 30


@pytest.mark.parametrize("bins", ["auto", 12])
@pytest.mark.parametrize("order", [1, 2])
def test_a_forecast_goes_half_of_its_way_in_each_half_life(bins, order):
    X, y = load_veteran(return_X_y=True)
    half_life = 3 * DynamicHazard(bins=bins).fit(X, y).future_width_
    model = DynamicHazard(order=order, bins=bins, half_life=half_life).fit(X, y)
    ahead = model.coefficients_at(999 + half_life * np.array([1, 2, 3, 1e3, 1e9]))
    karno = ahead.coef[:, 0] - ahead.coef[-1, 0]
    assert abs(karno[0]) > 1e-5
    assert_allclose(karno[1:4], [karno[0] / 2, karno[0] / 4, 0], atol=1e-12)
    if order == 1:
        assert_allclose(ahead.coef_se[-1], ahead.coef_se[-2])
    draws = model.sample_paths(8000, 0, n_future=9)[:, -1, 1:]
    assert_allclose(np.mean((draws - ahead.coef[2]) ** 2, axis=0), ahead.coef_se[2] ** 2, rtol=0.1)
    hazard = model.predict_hazard_function(X[:2], [999 + 2.99 * half_life])[:, 0]
    assert_allclose(np.log(hazard), ahead.intercept[2] + X[:2] @ ahead.coef[2])


@pytest.mark.parametrize("order", [1, 2])
def test_an_endless_half_life_is_the_plain_walk(order):
    X, y = load_veteran(return_X_y=True)
    plain = DynamicHazard(order=order).fit(X, y)
    assert plain.half_life_ == np.inf
    assert_array_equal(DynamicHazard(order=order, half_life=1e30).fit(X, y).coef_, plain.coef_)


def test_a_long_half_life_is_nearly_the_plain_walk():
    X, y = load_veteran(return_X_y=True)
    plain, long = (DynamicHazard(filter="laplace", half_life=h).fit(X, y) for h in (None, 9e4))
    assert_allclose((long.coef_ - plain.coef_) / plain.coef_se_, 0, atol=0.01)
    assert_allclose(long.coef_se_, plain.coef_se_, rtol=0.02)


@pytest.mark.parametrize("value", [0, -1.0, np.nan, "long", True, [3], 1e-6])
def test_a_bad_half_life_is_refused(value):
    with pytest.raises(ValueError, match=r"`half_life`.*unit of y"):
        DynamicHazard(half_life=value).fit(*load_veteran(return_X_y=True))
