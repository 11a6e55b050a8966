"""Defaults, acceleration, arguments and failures of DynamicHazard."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from support import censored, errors, ignore_convergence, ignore_given_bins, load, reference, terms
from textbook import risk_set

from dynhaz import DynamicHazard, make_target
from dynhaz.datasets import make_dynamic_hazard
from dynhaz.exceptions import BreakdownError
from dynhaz.filters import EKF, UKF, Evidence, Filter, Laplace

PUBLIC = ["pbc", "pbcseq", "veteran", "rotterdam", "colon", "trace"]


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.parametrize("link", ["exponential", "logit", "cloglog"])
@pytest.mark.parametrize("filter", ["ekf", "ukf", "laplace"])
@pytest.mark.parametrize("order", [1, 2])
def test_defaults_converge_on_raw_public_data(name, link, filter, order):
    X, y = load(name)
    model = DynamicHazard(link, order, filter).fit(X, y)
    assert model.converged_
    assert np.abs(model.intercept_ + X.to_numpy() @ model.coef_.T).max() < 30
    assert model.score(X, y) > 0.6


@ignore_given_bins
@pytest.mark.parametrize("automatic", [False, True])
def test_held_out_likelihood_beats_spline_coefficients(automatic):
    gains = []
    for name in PUBLIC:
        X, y = load(name)
        edges = np.linspace(0, np.quantile(y["stop"][y["event"]], 0.98), 31)
        gains.append(-reference("held_out_likelihood")[name]["spline_coefficients"])
        for test in (y["subject"] % 5 == fold for fold in range(5)):
            model = DynamicHazard(bins="auto" if automatic else edges).fit(X[~test], y[~test])
            eta = np.log(
                np.diff(model.predict_cumulative_hazard_function(X[test], edges)) / edges[1]
            )
            for t in range(30):
                rows, outcome, exposure = risk_set(y[test], *edges[t : t + 2], "exponential")
                gains[-1] += outcome @ eta[rows, t] - exposure @ np.exp(eta[rows, t])
    assert np.sum(np.array(gains) > 0) >= 4
    assert sum(gains) > 41


@pytest.mark.slow
def test_bands_cover_the_truth_and_Q_is_recovered():
    covered, ratios = [], []
    for seed in range(100):
        X, y, truth = make_dynamic_hazard(2000, 3, 20, random_state=seed)
        model = DynamicHazard(bins=truth.bin_edges).fit(X, y)
        lower, upper = model.bands()
        path = np.c_[truth.intercept, truth.coef]
        covered.append((lower < path) & (path < upper))
        ratios.append(np.diag(model.Q_) / np.diag(truth.Q))
    assert 0.92 < np.mean(covered) < 0.97
    assert 0.92 < np.mean(covered, axis=(0, 2))[:2].mean() < 0.97
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    "settings",
    [
        {"filter": "ekf"},
        {"filter": "laplace"},
        {"filter": "ukf"},
        {"Q_structure": "full"},
        {"Q0": 1.0, "link": "logit"},
        {"order": 2, "fixed": [1]},
    ],
    ids=str,
)
def test_acceleration_reaches_the_fixed_point_of_plain_em(settings):
    X, y, truth = make_dynamic_hazard(20_000, 2, 12, Q=0.05, random_state=1)
    fast, plain = (
        DynamicHazard(
            bins=truth.bin_edges, accelerate=accelerate, tol=1e-11, max_iter=3000, **settings
        ).fit(X, y)
        for accelerate in (True, False)
    )
    assert fast.n_iter_ < plain.n_iter_
    assert_allclose(fast.Q_, plain.Q_, rtol=1e-3, atol=1e-6)
    assert_allclose(fast.a0_, plain.a0_, atol=1e-4)
    assert_allclose(terms(fast), terms(plain), atol=1e-4)
    assert_allclose(errors(fast), errors(plain), rtol=1e-3)


def test_a_variance_of_zero_is_an_ordinary_result():
    X, y, truth = make_dynamic_hazard(5000, 2, 10, Q=[0.05, 0.05, 0], random_state=0)
    model = DynamicHazard(bins=truth.bin_edges).fit(X, y)
    assert model.n_iter_ < 10
    assert model.Q_[2, 2] == 0 < model.Q_[1, 1]
    assert np.ptp(model.coef_[:, 1]) < 1e-12


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("standardize", [True, False])
def test_fitted_parameters_are_in_the_units_that_arguments_take(order, standardize):
    X, y = load("veteran")
    shared = {"order": order, "filter": "laplace", "fixed": ["age"], "standardize": standardize}
    first = DynamicHazard(**shared).fit(X, y)
    again = DynamicHazard(
        a0=first.a0_, Q=first.Q_, Q0=first.Q0_, Q_structure="fixed", max_iter=1, **shared
    )
    with pytest.warns(ConvergenceWarning):
        again.fit(X, y)
    assert_allclose(again.Q_, first.Q_, rtol=1e-8, atol=1e-16)
    assert np.abs((terms(again) - terms(first)) / errors(first)).max() < 1e-3
    assert again.log_likelihood_ == pytest.approx(first.log_likelihood_, abs=1e-3)


@ignore_convergence
@pytest.mark.parametrize("order", [1, 2])
def test_given_priors_mean_the_same_with_and_without_centring(order):
    X, y = load("veteran")
    given = {
        "a0": [-3, -0.03, 0, 0, 0],
        "Q0": [1, 1e-4, 1e-4, 0.1, 0.1],
        "Q": [1e-4, 1e-8, 1e-6, 1e-6],
    }
    centred, raw = (
        DynamicHazard(
            order=order,
            filter=EKF(tol=1e-9),
            fixed=["age"],
            Q_structure="full",
            accelerate=False,
            max_iter=3,
            standardize=standardize,
            **given,
        ).fit(X, y)
        for standardize in (True, False)
    )
    assert_allclose(terms(centred), terms(raw), atol=1e-7)
    assert_allclose(centred.Q0_, raw.Q0_, atol=1e-10)


@pytest.mark.parametrize("fixed", [["intercept"], ["karno", 2], "age", ["intercept", "age"]])
@pytest.mark.parametrize("filter", ["ekf", "ukf", "laplace"])
def test_fixed_terms_are_constant(fixed, filter):
    X, y = load("veteran")
    model = DynamicHazard(fixed=fixed, filter=filter).fit(X, y)
    names = ["intercept", *X.columns]
    index = [
        names.index(f) if isinstance(f, str) else f + 1
        for f in np.atleast_1d(np.array(fixed, object))
    ]
    assert np.ptp(terms(model)[:, index], axis=0).max() < 1e-10
    assert model.Q_.shape == (5 - len(index),) * 2


def test_the_estimate_of_Q0_vanishes():
    X, y = load("veteran")
    model = DynamicHazard(estimate_Q0=True).fit(X, y)
    assert (np.diag(model.Q0_) < 1e-4 * errors(model)[-1] ** 2).all()


@pytest.mark.parametrize("filter", ["ekf", "ukf", "laplace"])
@pytest.mark.parametrize("order", [1, 2])
def test_the_state_is_carried_through_empty_bins(filter, order):
    X, y, _ = make_dynamic_hazard(4000, 1, 20, Q=0.03, n_visits=4, random_state=0)
    y["event"][y["stop"] > 18] = False
    kept = y["start"] != 5
    model = DynamicHazard(filter=filter, order=order, bins=np.arange(-1, 21)).fit(X[kept], y[kept])
    assert not model.n_at_risk_[[0, 6, 7, 8, 9, 10]].any()
    assert not model.n_events_[19:].any()
    assert model.coef_se_[0, 0] > model.coef_se_[1, 0]
    # Errors peak inside a gap only if the path wanders, and an estimated Q may be 0.
    model.set_params(Q=0.01, Q_structure="fixed").fit(X[kept], y[kept])
    assert model.coef_se_[8, 0] > model.coef_se_[[5, 11], 0].max()


@ignore_given_bins
@pytest.mark.parametrize("bins", [1, 2, [0, 3, 10, 50, 400]])
def test_few_or_unequal_bins(bins):
    X, y = load("veteran")
    assert DynamicHazard(bins=bins).fit(X, y).score(X, y) > 0.65


def test_no_convergence_warns():
    with pytest.warns(ConvergenceWarning, match="did not converge in 3 iterations"):
        model = DynamicHazard(accelerate=False, max_iter=3).fit(*load("veteran"))
    assert (model.n_iter_, model.converged_) == (3, False)


@ignore_given_bins
@pytest.mark.parametrize("filter", [EKF(max_steps=1), UKF()], ids=repr)
@pytest.mark.parametrize("link", ["exponential", "logit"])
def test_a_breakdown_names_the_bin_and_keeps_the_earlier_fit(filter, link):
    X, y = load("rotterdam")
    model = DynamicHazard(link, bins=np.arange(0, 3001, 100)).fit(X, y)
    before = model.coef_.copy()
    model.set_params(filter=filter, a0=[-14] + [0] * 7, Q0=100.0, Q=1.0, accelerate=False)
    with pytest.raises(BreakdownError, match=r"bin \d+ of 30, \(\d+, \d+\].*at their defaults"):
        model.fit(X, y)
    assert_array_equal(model.coef_, before)


def test_a_filter_that_returns_nan_is_caught():
    class Broken(Filter):
        def correct(self, risk_set, prediction):
            return Evidence(prediction.mean, prediction.mean * np.nan, prediction.cov)

    with pytest.raises(BreakdownError, match=r"bin 1 of .*not finite"):
        DynamicHazard(filter=Broken()).fit(*load("veteran"))


def test_a_default_fit_recovers_and_says_so():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 1))
    # The hazard jumps by a factor of thousands, which no single linear step can follow.
    y = make_target(
        np.minimum(rng.exponential(3000, 3000), 9 + rng.exponential(0.3, 3000)), np.ones(3000)
    )
    with pytest.warns(UserWarning, match="this is the fit of filter='laplace'"):
        model = DynamicHazard(filter=EKF(max_steps=1), bins=np.arange(12)).fit(
            X, censored(y["stop"], 11)
        )
    assert isinstance(model.filter_, Laplace)
    assert model.intercept_[-1] == pytest.approx(np.log(1 / 0.3), abs=0.3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"link": "probit"}, "`link` must be one of"),
        ({"order": 3}, "`order`"),
        ({"filter": EKF}, "`filter`"),
        ({"filter": EKF(learning_rate=0)}, "`learning_rate`"),
        ({"filter": UKF(kappa=-9)}, "`kappa`"),
        ({"bins": 0}, "`bins`"),
        ({"bins": 2.5}, "`bins`"),
        ({"bins": [0, 5, 5]}, "increasing"),
        ({"bins": [2000, 3000]}, "No event falls in the bins"),
        ({"bins": 10**9}, r"would need .* GiB"),
        ({"bins": 1, "link": "logit", "fixed": ["weight"]}, "'weight'"),
        ({"a0": [0, 0]}, "`a0` must hold 5 values"),
        ({"Q": [1, 2]}, "`Q` must be a scalar, or a diagonal or matrix of size 5"),
        ({"Q0": -1}, "negative variance"),
        ({"Q": np.nan}, "finite"),
        ({"Q_structure": "fixed"}, "`Q` must be given"),
        ({"max_iter": 0}, "`max_iter`"),
        ({"n_threads": 0}, "`n_threads`"),
    ],
    ids=str,
)
def test_bad_arguments_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        DynamicHazard(**settings).fit(*load("veteran"))


def test_too_many_features_is_a_quick_error():
    with pytest.raises(ValueError, match=r"3,001 states would need [\d.]+ GiB"):
        DynamicHazard().fit(np.zeros((3, 3000)), make_target([1, 2, 3], [1, 1, 0]))


def test_a_discrete_link_warns_of_rows_without_subjects():
    X, y = load("pbcseq")
    with pytest.warns(UserWarning, match="each row counts as one subject"):
        DynamicHazard("logit").fit(X, make_target(y["stop"], y["event"], y["start"]))
