"""Order 2 on bins of unequal width, and forecasts from a very wide or narrow last bin."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import SHAPES, censored, errors, ignore_given_bins, shaped, terms

from dynhaz import DynamicHazard, make_target
from dynhaz.datasets import make_dynamic_hazard

MONTHS = np.cumsum([0, *[31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31] * 2])


def ageing(n=20_000):
    """The log hazard is a straight line in time: -7 + t / 400."""
    rng = np.random.default_rng(0)
    time = 400 * np.log1p(rng.exponential(size=n) * np.exp(7) / 400)
    return rng.normal(size=(n, 1)), censored(time, 730)


@pytest.mark.parametrize("filter", ["ekf", "ukf", "laplace"])
@pytest.mark.parametrize("edges", [MONTHS, [0, 10, 20, 100, 110, 300, 400, 405, 600, 730]], ids=len)
def test_a_trend_is_straight_in_time_and_goes_on(filter, edges):
    model = DynamicHazard(order=2, filter=filter, bins=edges, Q=0, Q_structure="fixed")
    model.fit(*ageing())
    future = edges[-1] + model.future_width_ * np.arange(1, 4)
    ends = np.r_[edges, future]
    path = np.r_[model.intercept_, model.coefficients_at(future).intercept]
    slopes = np.diff(path) / np.diff((ends[1:] + ends[:-1]) / 2)
    assert_allclose(slopes, slopes[0], rtol=1e-6)
    assert slopes[0] == pytest.approx(1 / 400, rel=0.04)


def test_nearly_equal_bins_give_nearly_the_equal_fit():
    X, y, truth = make_dynamic_hazard(3000, 2, 12, order=2, random_state=0)
    nudged = truth.bin_edges + 1e-4 * (np.arange(13) % 2)
    equal, other = (DynamicHazard(order=2, bins=b).fit(X, y) for b in (truth.bin_edges, nudged))
    assert_allclose(terms(other), terms(equal), atol=1e-3)
    assert_allclose(errors(other), errors(equal), rtol=1e-2)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("link", ["exponential", "cloglog"])
@pytest.mark.parametrize(
    "edges", [np.r_[0:730:30, 729.999, 730], np.r_[0:301:30, 730]], ids=["narrow", "wide"]
)
def test_forecasts_do_not_hang_on_the_last_width(order, link, edges):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(8000, 1)), censored(rng.exponential(1000, 8000), 730)
    Q = {1: 1e-5, 2: 1e-8}[order]
    model = DynamicHazard(link, order, bins=edges, Q=Q, Q_structure="fixed").fit(X, y)
    assert 15 <= model.future_width_ <= 60
    survival = model.predict_survival_function([[0]], [1095], given=730).item()
    lower, upper = np.ravel(model.predict_survival_interval([[0]], [1095], given=730))
    assert survival == pytest.approx(np.exp(-0.365), abs=0.04)
    assert 0.6 < lower < np.exp(-0.365) < upper < 0.78

    future = 730 + model.future_width_ * np.arange(1, 6)
    draws, ahead = model.sample_paths(20_000, 0, n_future=5)[:, -5:], model.coefficients_at(future)
    assert_allclose(draws[..., 0].mean(axis=0), ahead.intercept, atol=0.01)
    assert_allclose(draws[..., 1].std(axis=0), ahead.coef_se[:, 0], rtol=0.03)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.filterwarnings("ignore:Times are heavily tied")
def test_default_forecasts_go_on_from_the_last_hazard(order, shape):
    model = DynamicHazard(order=order).fit(*shaped(shape, 500))
    end = model.follow_up_[1]
    edges, now = model.bin_edges_, model.intercept_[-1]
    soon = np.log(model.predict_hazard_function([[0]], [1.001 * end]).item())
    assert model.future_width_ >= (edges[-1] - edges[-3]) / 2 * (1 - 1e-9)  # no faster than of late
    assert abs(soon - now) <= (order - 1) * np.abs(np.diff(model.intercept_[-3:])).sum() + 1e-9
    lower, upper = model.predict_survival_interval([[0]], [2 * end], end, n_draws=100)
    assert 0 <= lower <= upper <= 1


def test_the_newest_failures_set_the_forecast():
    """In calendar time, a fleet's hazard triples for the last 15 of 730 days."""
    rng = np.random.default_rng(0)
    bought, budget = rng.uniform(0, 700, 40_000), rng.exponential(size=40_000) / 2e-4
    time = bought + np.where(bought + budget < 715, budget, (budget + 2 * (715 - bought)) / 3)
    y = make_target(np.minimum(time, 730), time <= 730, bought)
    model = DynamicHazard().fit(rng.normal(size=(40_000, 1)), y)
    assert model.predict_hazard_function([[0]], [760]) == pytest.approx(6e-4, rel=0.2)


@ignore_given_bins
@pytest.mark.parametrize("order", [1, 2])
def test_a_logit_forecast_takes_future_bins_as_periods(order):
    model = DynamicHazard("logit", order, bins=[*range(0, 701, 100), 700.01]).fit(*ageing(2000))
    eta = model.coefficients_at([710]).intercept
    assert model.predict_hazard_function([[0]], [710])[0] == pytest.approx(
        np.logaddexp(0, eta) / 50
    )
