"""Forecasts, draws, bands, tests and diagnostics of a fitted DynamicHazard."""

import numpy as np
import pytest
import textbook
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from support import errors, ignore_convergence, ignore_given_bins, load, terms

from dynhaz import CoxPoisson, DynamicHazard
from dynhaz.datasets import make_dynamic_hazard

pytestmark = ignore_given_bins


@pytest.fixture(scope="module", params=[("exponential", 1), ("logit", 2)], ids=str)
def fit(request):
    X, y = load("veteran")
    return (
        DynamicHazard(*request.param, "laplace", np.arange(0, 301, 30)).fit(X, y),
        X.to_numpy(),
        X,
        y,
    )


def test_curves_follow_from_the_coefficients(fit):
    model, values, X, _ = fit
    future = model.coefficients_at([330, 360])
    eta = np.r_[model.intercept_, future.intercept] + values @ np.r_[model.coef_, future.coef].T
    hazard = np.exp(eta) if model.link == "exponential" else np.logaddexp(0, eta) / 30
    edges = np.arange(30, 361, 30)
    assert_allclose(model.predict_hazard_function(X, edges), hazard)
    assert_allclose(
        model.predict_cumulative_hazard_function(X, edges - 10), 30 * hazard.cumsum(1) - 10 * hazard
    )


def test_forecast_uncertainty_grows_and_matches_draws(fit):
    model = fit[0]
    forecast = model.coefficients_at(np.arange(30, 451, 30))
    assert_allclose(forecast.coef[:10], model.coef_)
    assert_allclose(forecast.coef_se[:10], model.coef_se_)
    assert (np.diff(forecast.coef_se[9:], axis=0) > 0).all()
    assert_allclose(np.diff(forecast.coef[9:], model.order, axis=0), 0, atol=1e-12)

    draws = model.sample_paths(40_000, random_state=0, n_future=5)
    se = np.c_[forecast.intercept_se, forecast.coef_se]
    errors = draws - np.c_[forecast.intercept, forecast.coef]
    assert_allclose(np.sqrt((errors**2).mean(axis=0)), se, rtol=0.03)
    of_mean = np.sqrt((errors[:, :10].mean(axis=1) ** 2).mean(axis=0))
    assert_allclose(of_mean, model.summary()["mean_se"], rtol=0.03)
    quantiles = np.quantile(draws[:, :10], [0.025, 0.975], axis=0)
    assert np.abs((quantiles - model.bands()) / se[:10]).max() < 0.07


def test_survival_interval_is_that_of_whole_paths(fit):
    model, values, X, _ = fit
    draws = model.sample_paths(8000, random_state=1)
    eta = draws[..., 0] + draws[..., 1:] @ values[0]
    hazard = 30 * np.exp(eta) if model.link == "exponential" else np.logaddexp(0, eta)
    expected = np.quantile(np.exp(-hazard.cumsum(axis=1)), [0.1, 0.9], axis=0)
    assert_allclose(
        np.vstack(model.predict_survival_interval(X[:1], level=0.8, n_draws=4000)),
        expected,
        atol=0.015,
    )


def test_simultaneous_bands_hold_whole_paths(fit):
    model = fit[0]
    lower, upper = model.bands(0.9, simultaneous=True)
    draws = model.sample_paths(10_000, random_state=1)
    assert_allclose(((lower < draws) & (draws < upper)).all(axis=1).mean(axis=0), 0.9, atol=0.02)
    assert (lower < model.bands(0.9)[0]).all()


def test_residuals_follow_the_risk_sets(fit):
    model, values, X, y = fit
    entries = model.residuals_by_bin(X, y)
    gap, spread = np.zeros(len(y)), np.zeros(len(y))
    for t in range(10):
        rows, outcome, exposure = textbook.risk_set(y, 30 * t, 30 * t + 30, model.link)
        eta = model.intercept_[t] + values[rows] @ model.coef_[t]
        mean, _, variance = textbook.moments(model.link, eta, exposure)
        assert_array_equal(entries.row[entries.bin == t], rows)
        assert_allclose(entries.pearson[entries.bin == t], (outcome - mean) / np.sqrt(variance))
        gap[rows] += outcome - mean
        spread[rows] += variance
    assert_allclose(model.residuals(X, y), gap)
    assert_allclose(model.residuals(X, y, "pearson") * np.sqrt(spread), gap)
    assert gap.sum() == pytest.approx(0, abs=1e-3)


@ignore_convergence
def test_hat_values_are_the_pull_of_a_row_on_its_own_fit():
    X, y = load("veteran")
    model = DynamicHazard(filter="laplace", bins=np.arange(0, 301, 30)).fit(X, y)
    entries = model.residuals_by_bin(X, y)
    row = np.flatnonzero(y["stop"] < 30)[0]
    weight = np.where(np.arange(len(y)) == row, 1.001, 1.0)
    frozen = clone(model).set_params(
        a0=model.a0_, Q=model.Q_, Q0=model.Q0_, max_iter=1, accelerate=False
    )
    before, after = (terms(frozen.fit(X, y, w))[0] @ np.r_[1, X.iloc[row]] for w in (None, weight))
    k = np.flatnonzero(entries.row == row).item()
    pull = (
        (after - before) / 0.001 * entries.variance[k] / (entries.observed[k] - entries.expected[k])
    )
    assert model.hat_values(X, y)[row] == pytest.approx(pull, rel=0.01)

    static = DynamicHazard(filter="laplace", fixed=["intercept", *X]).fit(X, y)
    assert static.hat_values(X, y).sum() == pytest.approx(5, abs=1e-3)


def test_state_residuals_are_standard_and_find_a_jump():
    residuals = []
    for seed in range(10):
        X, y, truth = make_dynamic_hazard(5000, 2, 20, Q=0.03, random_state=seed)
        residuals.append(DynamicHazard(bins=truth.bin_edges).fit(X, y).state_residuals()[1:])
    assert np.std(residuals) == pytest.approx(1, abs=0.1)

    X, y, truth = make_dynamic_hazard(8000, 2, 20, Q=0, n_visits=2, random_state=0)
    X[y["start"] == 10, 0] *= -1
    residuals = DynamicHazard(bins=truth.bin_edges, fixed=[1]).fit(X, y).state_residuals()
    assert residuals[:, 1].argmin() == 10
    assert not residuals[:, 2].any()


@pytest.mark.parametrize(("order", "n_subjects"), [(1, 400), (2, 1500)])
@pytest.mark.slow
def test_the_constancy_test_has_its_size(order, n_subjects):
    """The intercept and the first column drift, while four columns are constant."""
    p_values = []
    for seed in range(60):
        X, y, truth = make_dynamic_hazard(
            n_subjects, 5, 10, Q=[0.03, 0.1, 0, 0, 0, 0], random_state=seed
        )
        model = DynamicHazard(order=order, filter="laplace", bins=truth.bin_edges).fit(X, y)
        p_values.append(model.test_constant_effects()["p_value"])
    drifting, constant = np.array(p_values)[:, 1], np.array(p_values)[:, 2:]
    assert 0.025 < np.mean(constant < 0.05) < 0.08
    assert 0.42 < np.mean(constant < 0.5) < 0.58
    assert np.mean(drifting < 0.05) > 0.5


def test_the_karnofsky_effect_fades(fit):
    model = fit[0]
    assert model.test_constant_effects().to_pandas().p_value["karno"] < 0.01
    assert model.coef_[0, 0] < -4 * errors(model)[0, 1]
    assert abs(model.coef_[5, 0]) < errors(model)[5, 1]


@pytest.mark.slow
def test_bands_of_a_constant_effect_are_not_much_wider_than_cox_intervals():
    ratios = []
    for seed in range(20):
        X, y, _ = make_dynamic_hazard(1500, 2, 10, Q=0, random_state=seed)
        default, flat = (
            DynamicHazard(Q_prior=prior).fit(X, y) for prior in ("half-cauchy", "flat")
        )
        assert_array_equal(default.coef_, flat.coef_)
        widths = [np.ptp(model.bands(), axis=0).mean(axis=0)[1:] for model in (default, flat)]
        ratios.append(widths / (3.92 * CoxPoisson().fit(X, y).coef_se_))
    default, flat = np.mean(ratios, axis=(0, 2))
    assert default < 1.8 < 2 < flat


def test_bands_lean_the_way_that_the_data_pull():
    X, y = load("veteran")
    model = DynamicHazard(fixed=["karno"]).fit(X, y)
    lower, upper = model.bands()
    assert np.abs(((upper + lower) / 2 - terms(model)) / errors(model)).max() > 0.2
    known = DynamicHazard(fixed=["karno"], Q=model.Q_, Q_structure="fixed").fit(X, y)
    assert_allclose(known.bands()[1], terms(known) + 1.959964 * errors(known), atol=1e-5)
