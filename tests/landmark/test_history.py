"""The filter against the dense Gaussian formulas, and the time left from each visit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal
from visit_tables import fleet

from dynhaz import make_competing_target, make_target
from dynhaz.followup.visits import Visits
from dynhaz.interface.visits import VisitColumns
from dynhaz.landmark.history import learn_history
from dynhaz.landmark.stacking import choose_rows
from dynhaz.landmark.trend import Trend, filter_readings, fit_trend

TREND = Trend(0.3, 0.2, 0.5, 0.8, 0.4, 0.1, -0.6)


def dense(t, trend):
    """Return the levels' means and covariance, and their covariance with the last slope."""
    low, high = np.minimum.outer(t, t), np.maximum.outer(t, t)
    cov = trend.first_level_variance + trend.first_slope_variance * low * high
    cov += trend.level_drift * low + trend.slope_drift * low**2 * (3 * high - low) / 6
    with_slope = trend.first_slope_variance * t + trend.slope_drift * t**2 / 2
    return trend.first_level + trend.first_slope * t, cov, with_slope


def test_the_filter_is_the_conditional_mean():
    rng = np.random.default_rng(0)
    t, values = np.cumsum(np.r_[0, rng.exponential(0.4, 9)]), rng.normal(size=10)
    values[[0, 4, 9]] = np.nan
    gaps = np.diff(t, prepend=0)
    states, deviance = filter_readings(np.tile(gaps, 2), np.tile(values, 2), TREND)
    assert_array_equal(states[:10], states[10:])
    for k in range(10):
        mean, cov, with_slope = dense(t[: k + 1], TREND)
        seen = np.flatnonzero(~np.isnan(values[: k + 1]))
        noisy = cov[np.ix_(seen, seen)] + TREND.noise * np.eye(len(seen))
        pull = np.linalg.solve(noisy, values[seen] - mean[seen])
        expected = mean[k] + cov[k, seen] @ pull, TREND.first_slope + with_slope[seen] @ pull
        assert_allclose(states[k], expected)
    density = multivariate_normal(mean[seen], noisy).logpdf(values[seen])
    assert deviance / 2 == pytest.approx(-2 * density - len(seen) * np.log(2 * np.pi))


def test_the_variances_are_recovered():
    rng = np.random.default_rng(0)
    t = np.cumsum(np.r_[0, rng.exponential(0.2, 19)])
    mean, cov, _ = dense(t, TREND)
    values = rng.multivariate_normal(mean, cov + TREND.noise * np.eye(20), 2000)
    found = fit_trend(np.tile(np.diff(t, prepend=0), 2000), values.ravel())
    assert_allclose(found, TREND, rtol=0.15, atol=0.04)


def test_the_time_left_ends_at_the_next_event_a_gap_or_the_horizon():
    X = pd.DataFrame({"id": list("aaaabbc"), "t": [0.0, 1, 3, 4, 0, 5, 2]})
    stop, event = [1, 3, 4, 9, 2, 6, 6], [0, 1, 0, 1, 0, 1, 1]
    order = [3, 6, 0, 5, 2, 4, 1]
    y = make_target(stop, event, X["t"], X["id"])
    found = VisitColumns("id", "t", 4.0).target(X.iloc[order], y[order])
    assert_allclose(found["stop"], np.array([3, 2, 4.0004, 4.0004, 2, 1, 4])[order])
    assert_array_equal(found["event"], np.array([1, 1, 0, 0, 0, 1, 1])[order])
    y = make_competing_target(stop, [0, 1, 0, 2, 0, 2, 1], X["t"], X["id"])
    found = VisitColumns("id", "t", 9.0).target(X, y)
    assert found["cause"][found["event"]].tolist() == [1, 1, 2, 2, 2, 1]


def test_thinning_keeps_rare_events_and_the_weighted_rate():
    n = 100_000
    visits = Visits(np.arange(n), np.arange(n) // 50, 1.0 * (np.arange(n) % 50))
    counts = (visits.subject % 20 == 0) & (visits.time >= 45)
    rows, weight = choose_rows(visits, counts, 100)
    assert counts[rows].sum() == counts.sum()
    assert len(rows) == pytest.approx(6000, rel=0.05)
    assert np.average(counts[rows], weights=weight) == pytest.approx(counts.mean(), rel=0.01)


def test_wear_gets_every_feature_and_noise_seldom_any():
    n_of_noise = 0
    for seed in range(20):
        X = fleet(seed, 60)[0]
        visits = Visits.of(X, list(X), 0, 1)
        assert learn_history(visits, X["sensor"].to_numpy()).kinds == ("level", "slope", "change")
        n_of_noise += bool(learn_history(visits, X["noise"].to_numpy()).kinds)
    assert n_of_noise <= 1
