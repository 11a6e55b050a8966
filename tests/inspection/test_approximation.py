"""The check of the Gaussian approximation, against quadrature and a Markov chain."""

import warnings

import numpy as np
import pandas as pd
import pytest
import textbook
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import digamma, polygamma
from scipy.stats import betaprime
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import Probit, errors, terms

from dynhaz import CoxPoisson, DynamicHazard, make_target
from dynhaz.datasets import load_veteran, make_dynamic_hazard
from dynhaz.exceptions import BreakdownError
from dynhaz.filters import EKF
from dynhaz.followup.binning import Bins
from dynhaz.inspection import check_approximation


def fit(X, y, weight=None, **options):
    with warnings.catch_warnings(action="ignore"):
        return DynamicHazard(**options).fit(X, y, weight)


def corrected(check):
    return np.c_[check.intercept, check.coef], np.c_[check.intercept_se, check.coef_se]


def tiny():
    """Return two groups of 20, with 2 events in the first of two bins and 11 in the second."""
    x = np.repeat([0.0, 1.0], 20)
    time = np.full(40, 2.0)
    time[[0, 20]], time[1:10], time[21:23] = [0.3, 0.8], np.linspace(1.1, 1.9, 9), [1.2, 1.7]
    return x[:, None], make_target(time, time < 2)


def by_quadrature(model, X, y, Q):
    """Return the log marginal likelihood, and the laws of both intercepts and the effect."""
    grids = [np.linspace(*ends, 111) for ends in [(-11, 0.5), (-5, 2), (-6.5, 2.5)]]
    first, second, effect = np.ix_(*grids)
    log_density = 0.0
    for t, intercept in enumerate([first, second]):
        rows, outcome, exposure = textbook.risk_set(y, t, t + 1, model.link)
        eta = intercept[..., None] + effect[..., None] * X[rows, 0]
        eta = eta.clip(max=3)  # far beyond any mass, a chance would round to 1
        own = textbook.log_likelihood(model.link, eta, outcome, exposure).sum(axis=-1)
        log_density = log_density + own
    cov = model.Q0_ + np.diag([Q, 0])
    a, b, precision = first - model.a0_[0], effect - model.a0_[1], np.linalg.inv(cov)
    log_density = log_density - (second - first) ** 2 / (2 * Q)
    log_density -= (
        precision[0, 0] * a**2 + 2 * precision[0, 1] * a * b + precision[1, 1] * b**2
    ) / 2
    cell = np.prod([grid[1] - grid[0] for grid in grids])
    mass = np.exp(np.maximum(log_density, -300))
    marginal = np.log(mass.sum() * cell / np.sqrt((2 * np.pi) ** 3 * Q * np.linalg.det(cov)))
    mass /= mass.sum()
    return marginal, np.array(grids), np.array([mass.sum(axis=k) for k in [(1, 2), (0, 2), (0, 1)]])


@pytest.mark.parametrize(
    ("link", "options"),
    [
        ("exponential", {}),
        ("logit", {}),
        ("cloglog", {"Q0": 4.0, "Q": 1.5, "Q_structure": "fixed", "filter": EKF(max_steps=1)}),
    ],
)
def test_against_quadrature(link, options):
    X, y = tiny()
    model = fit(X, y, link=link, bins=[0, 1, 2], fixed=[0], **options)
    check = check_approximation(model, X, y, level=0.9, n_draws=8000)
    marginal, grids, mass = by_quadrature(model, X, y, model.Q_.item())
    mean = (grids * mass).sum(axis=1)
    mixture = np.mean(
        [by_quadrature(model, X, y, Q.item())[2] for Q in model._paths.plausible_Qs], 0
    )
    se = np.sqrt(((grids - mean[:, None]) ** 2 * mixture).sum(axis=1))
    below = mixture.cumsum(axis=1) - mixture / 2
    band = np.array([np.interp([0.05, 0.95], *each) for each in zip(below, grids, strict=True)])

    def three(values):
        return values[[0, 1, 1], [0, 0, 1]]

    estimate, error = map(three, corrected(check))
    assert_allclose((estimate - mean) / se, 0, atol=0.02)
    assert_allclose(error, se, rtol=0.02)
    assert_allclose(
        (np.c_[three(check.lower), three(check.upper)] - band) / se[:, None], 0, atol=0.06
    )
    assert abs(check.log_likelihood - marginal) < 3 * check.log_likelihood_se < 0.015
    # The fit itself is much further off than that.
    assert np.abs((three(terms(model)) - mean) / se).max() > 0.15
    assert abs(model.log_likelihood_ - marginal) > 5 * check.log_likelihood_se
    assert_allclose(check.shift[:, 1:], (check.coef - model.coef_) / model.coef_se_)


def test_a_group_with_one_event_against_the_closed_form():
    """Under a flat prior each group's rate has a gamma law, whose log has a long left tail."""
    y = tiny()[1]
    group = np.isin(np.arange(40), [1, 12, 13, 14, 15])
    X, ratio = 1.0 * group[:, None], y["stop"][~group].sum() / y["stop"][group].sum()
    check = check_approximation(fit(X, y, bins=1, fixed=["intercept", 0]), X, y)
    se = np.sqrt(polygamma(1, [1, 12]).sum())
    assert check.verdict == "corrected"
    assert check.coef.item() == pytest.approx(
        digamma(1) - digamma(12) + np.log(ratio), abs=0.03 * se
    )
    assert check.coef_se.item() == pytest.approx(se, rel=0.04)
    band = np.log(ratio * betaprime.ppf([0.025, 0.975], 1, 12))
    assert_allclose([check.lower[0, 1], check.upper[0, 1]], band, atol=0.1 * se)


def by_markov_chain(model, X, y, weight, prior_mean, prior_cov):
    """Return draws of the coefficients by Hamiltonian Monte Carlo, on dense matrices."""
    design, parts = np.c_[np.ones(len(X)), X], []
    n_bins, p = len(model.times_), design.shape[1]
    for t in range(n_bins):
        rows, outcome, exposure = textbook.risk_set(y, *model.bin_edges_[t : t + 2], "exponential")
        wide = np.kron(np.eye(n_bins)[t], design[rows])
        parts.append((wide, weight[rows] * outcome, weight[rows] * exposure))
    wide, outcome, exposure = map(np.concatenate, zip(*parts, strict=True))
    values, vectors = np.linalg.eigh(prior_cov)
    root = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-12 * values.max()]
    wide, offset = wide @ root, wide @ prior_mean
    mode, identity = np.zeros(root.shape[1]), np.eye(root.shape[1])
    for _ in range(30):
        mean = exposure * np.exp(offset + wide @ mode)
        curvature = identity + (wide.T * mean) @ wide
        mode += np.linalg.solve(curvature, (outcome - mean) @ wide - mode) / 2
    scale, rng = np.linalg.cholesky(np.linalg.inv(curvature)), np.random.default_rng(0)

    def log_density(z):
        eta = offset + z @ wide.T
        mean = exposure * np.exp(eta)
        slope = ((outcome - mean) @ wide - z) @ scale
        return eta @ outcome - mean.sum(axis=1) - (z**2).sum(axis=1) / 2, slope

    here, draws = np.tile(mode, (100, 1)), []
    value, slope = log_density(here)
    for _ in range(170):
        there, new_slope, speed = here, slope, rng.standard_normal(here.shape)
        energy, step = value - (speed**2).sum(axis=1) / 2, rng.uniform(0.2, 0.45, (len(here), 1))
        for _ in range(4):
            speed = speed + step / 2 * new_slope
            there = there + step * speed @ scale.T
            new_value, new_slope = log_density(there)
            speed = speed + step / 2 * new_slope
        moves = -rng.exponential(size=len(here)) < new_value - (speed**2).sum(axis=1) / 2 - energy
        here[moves], value[moves], slope[moves] = there[moves], new_value[moves], new_slope[moves]
        draws.append(prior_mean + here @ root.T)
    return np.reshape(draws[20:], (-1, n_bins, p))


def assert_agrees_with(check, draws):
    (estimate, error), se = corrected(check), draws.std(axis=0)
    assert_allclose((estimate - draws.mean(axis=0)) / se, 0, atol=0.05)
    assert_allclose(error, se, rtol=0.05)
    band = np.quantile(draws, [0.025, 0.975], axis=0)
    assert_allclose(([check.lower, check.upper] - band) / se, 0, atol=0.2)


@pytest.mark.parametrize(("order", "Q"), [(1, 0.1), (2, 0.004)])
def test_twenty_bins_with_one_event_each_against_a_markov_chain(order, Q):
    X, y, _ = make_dynamic_hazard(36, 2, 20, a0=[-3, 0.5, -0.5], random_state=1)
    X, weight = X * [1, 2] + [0.5, 0], 1.0 + (np.arange(36) % 4 == 0)
    options = {"Q0": 2.0, "Q": Q, "Q_structure": "fixed", "standardize": False}
    model = fit(X, y, weight, order=order, bins=range(21), **options)
    model_mean, n = (
        model._paths.a0.reshape(order, 3) @ model._paths.coordinates.to_user.T,
        3 * order,
    )
    walk = textbook.walk(3, 3, order, np.ones(20))
    mean, cov = textbook.joint_prior(*walk, model_mean.ravel(), model.Q0_, model.Q_)
    index = (n * np.arange(1, 21)[:, None] + np.arange(3)).ravel()
    draws = by_markov_chain(model, X, y, weight, mean[index], cov[np.ix_(index, index)])
    check = check_approximation(model, X, y, weight, n_draws=24_000)
    assert_agrees_with(check, draws)
    assert check.verdict == "corrected"
    assert np.abs((terms(model) - draws.mean(axis=0)) / errors(model)).max() > 0.4


def test_a_half_life_against_a_markov_chain():
    X, y, _ = make_dynamic_hazard(36, 1, 10, a0=[-2.5, 0.5], random_state=1)
    options = {"Q0": 2.0, "Q": 0.2, "Q_structure": "fixed", "standardize": False}
    model, rate, t = (
        fit(X, y, bins=range(11), half_life=3.0, **options),
        np.log(2) / 3,
        np.arange(10),
    )
    cov = np.kron(2.0 + 0.2 * np.exp(-rate * np.abs(t[:, None] - t)) / (2 * rate), np.eye(2))
    draws = by_markov_chain(model, X, y, np.ones(36), np.tile(model.a0_, 10), cov)
    assert_agrees_with(check_approximation(model, X, y), draws)


def test_the_error_of_the_likelihood_is_its_spread_over_seeds():
    X, y = tiny()
    model = fit(X, y, bins=[0, 1, 2], Q0=9.0, Q=1.0, Q_structure="fixed")
    with warnings.catch_warnings(action="ignore"):
        checks = [check_approximation(model, X, y, n_draws=400, random_state=s) for s in range(30)]
    spread = np.std([each.log_likelihood for each in checks], ddof=1)
    assert 0.7 < spread / np.mean([each.log_likelihood_se for each in checks]) < 1.4


@pytest.mark.parametrize("link", ["exponential", "cloglog", Probit()], ids=str)
def test_with_many_events_nothing_moves(link):
    """Automatic bins bring offsets: for the bins' widths, and for the burst of early events."""
    rng = np.random.default_rng(0)
    X = rng.normal([5, 0], [2, 1], size=(200, 2))
    time = rng.exponential(np.exp(-0.1 * X[:, 0])) * np.where(rng.random(200) < 0.3, 0.003, 1)
    y, weight = make_target(np.minimum(time, 2), time < 2), np.full(200, 300.0)
    bins = Bins(np.array([0, 0.01, 0.2, 0.5, 1, 2]), automatic=True)
    model = fit(X, y, weight, link=link, fixed=[0, 1], bins=bins)
    assert np.ptp(model._paths.offsets) > 0.5
    check = check_approximation(model, X, y, weight, n_draws=1000)
    assert (check.verdict, check.trusted) == ("holds", True)
    assert "The approximation holds" in str(check)
    estimate, error = corrected(check)
    assert_allclose((estimate - terms(model)) / errors(model), 0, atol=0.2)
    assert_allclose(error, errors(model), rtol=0.05)
    assert_allclose((np.array([check.lower, check.upper]) - model.bands()) / error, 0, atol=0.4)
    assert check.log_likelihood == pytest.approx(model.log_likelihood_, abs=0.2)


def test_fifty_sparse_bins_and_several_columns_can_be_corrected():
    X, y, _ = make_dynamic_hazard(250, 5, 50, a0=[-5.2, *[0.4] * 5], Q=0.02, random_state=0)
    model = fit(X, y, bins=50)
    assert np.median(model.n_events_) <= 2
    check = check_approximation(model, X, y, n_draws=2000)
    assert check.verdict == "corrected"
    assert check.effective_sample_size > 500


@pytest.fixture(scope="module")
def veteran():
    X, y = load_veteran(return_X_y=True, as_frame=True)
    model = DynamicHazard().fit(X, y)
    return model, X, y, check_approximation(model, X, y, n_draws=1000)


def assert_same(check, other):
    for name in ("coef", "coef_se", "lower", "upper", "log_likelihood"):
        assert_allclose(getattr(check, name), getattr(other, name), rtol=1e-5, atol=1e-7)


def test_hopeless_weights_are_flagged_and_the_advice_works():
    X, y, _ = make_dynamic_hazard(40, 4, 30, random_state=0)
    options = {"bins": 30, "Q0": 4.0, "Q": 2.0, "Q_structure": "fixed", "filter": "laplace"}
    with pytest.warns(UserWarning, match=r"cannot be trusted.*Pareto k.*constant with `fixed`"):
        check = check_approximation(fit(X, y, **options), X, y, n_draws=2000)
    assert (check.verdict, check.trusted) == ("unknown", False)
    assert check.pareto_k > 1
    assert check.effective_sample_size < 20
    assert np.isfinite([*corrected(check), check.lower, check.upper]).all()
    assert "moves" not in str(check)
    assert "not trusted" in check.plot().figure_.legends[0].get_texts()[2].get_text()
    simpler = fit(X, y, fixed=[0, 1, 2, 3], **options)
    assert check_approximation(simpler, X, y, n_draws=2000).trusted


def test_a_posterior_too_wide_to_draw_from(veteran):
    _, X, y, _ = veteran
    weight = np.full(len(y), 1e-6)
    with warnings.catch_warnings(action="error"), pytest.raises((BreakdownError, UserWarning)) as e:
        check_approximation(fit(X, y, weight), X, y, weight, n_draws=100)
    e.match("hazards overflow|cannot be trusted")  # rounding decides which


def test_too_few_draws_are_flagged(veteran):
    with pytest.warns(UserWarning, match=r"cannot be trusted.*Raise `n_draws`"):
        assert not check_approximation(*veteran[:3], n_draws=100).trusted


def test_a_separating_column_is_named():
    X, y = tiny()
    X = pd.DataFrame({"x": X[:, 0], "spared": (np.arange(40) % 20 > 14).astype(float)})
    with pytest.warns(UserWarning, match=r"cannot be trusted.*Drop or merge 'spared'"):
        check_approximation(fit(X, y, bins=2), X, y, n_draws=2000)
    assert check_approximation(fit(X[["x"]], y, bins=2), X[["x"]], y, n_draws=2000).trusted


def test_rows_may_come_in_any_order_and_split(veteran):
    model, X, y, check = veteran
    n, cut = len(y), 0.4 * y["stop"]
    order = np.random.default_rng(0).permutation(2 * n)
    stop, event = np.r_[cut, y["stop"]], np.r_[np.zeros(n, dtype=bool), y["event"]]
    split = make_target(stop, event, np.r_[0 * cut, cut], np.tile(np.arange(n), 2))
    twice = pd.concat([X, X], ignore_index=True).iloc[order]
    assert_same(check_approximation(model, twice, split[order], n_draws=1000), check)


def test_other_rows_are_refused(veteran):
    model, X, y, _ = veteran
    with pytest.raises(ValueError, match=r"not the training rows: bin \d+ of 17.*event\(s\)"):
        check_approximation(model, X[:100], y[:100])
    kept = np.arange(len(y)) != np.flatnonzero(~y["event"])[0]
    with pytest.raises(ValueError, match=r"bin 1 of 17.*136 row\(s\) at risk.*had 137"):
        check_approximation(model, X[kept], y[kept])
    for others in [(X, y[::-1]), (X.assign(age=X["age"] / 10), y), (X, y, np.full(len(y), 2))]:
        with pytest.raises(ValueError, match="the values of X, the times or the weights differ"):
            check_approximation(model, *others)


def window(y, low, high):
    """Return the rows at risk between two times, and their follow-up there."""
    rows = np.flatnonzero(y["stop"] > low)
    stop, event = y["stop"][rows], y["event"][rows]
    return rows, make_target(np.minimum(stop, high), event & (stop <= high), 0 * stop + low, rows)


def updated(X, y, weight, **options):
    """Return a model fitted up to time 4 and updated to 10, and the rows that it was given."""
    model, parts = DynamicHazard(**options), [window(y, t, t + 2) for t in range(4, 10, 2)]
    parts.insert(0, window(y, 0, 4))
    with warnings.catch_warnings(action="ignore"):
        for k, (rows, part) in enumerate(parts):
            model.partial_fit(X.iloc[rows], part, weight[rows], bins=2 if k else None)
    return model, *map(np.concatenate, zip(*parts, strict=True))


@pytest.fixture(scope="module")
def cohort():
    X, y, _ = make_dynamic_hazard(150, 2, 10, random_state=0)
    return pd.DataFrame(X, columns=["a", "b"]), y, np.random.default_rng(0).uniform(20, 90, 150)


def test_after_updates_the_exact_posterior_is_that_of_one_fit(cohort):
    options = {"Q0": 4.0, "Q": 0.05, "Q_structure": "fixed", "standardize": False}
    X, y, weight = cohort[0], cohort[1], np.ones(150)
    model = updated(X, y, weight, bins=4, half_life=6.0, **options)[0]
    once = fit(X, y, bins=model.bins_, half_life=6.0, **options)
    check, expected = (check_approximation(each, X, y, n_draws=2000) for each in (model, once))
    assert_allclose((check.coef - expected.coef) / expected.coef_se, 0, atol=0.02)
    assert_allclose(check.coef_se, expected.coef_se, rtol=0.02)
    assert check.log_likelihood == pytest.approx(expected.log_likelihood, abs=0.02)


@pytest.mark.parametrize("options", [{}, {"link": "logit", "bins": 4, "filter": "ukf"}])
def test_after_updates_it_takes_all_follow_up_in_any_split(cohort, options):
    X, y, weight = cohort
    model, rows, pieces = updated(X, y, weight, **options)
    check = check_approximation(model, X, y, weight, n_draws=500)
    assert_same(check_approximation(model, X.iloc[rows], pieces, weight[rows], n_draws=500), check)
    assert np.abs(check.shift).max() < 1

    last, kept = pieces["start"] == 8, pieces["event"] | (pieces["subject"] % 5 > 0)
    for some, what in [(last, "event"), (~last, "event"), (kept, "row")]:
        with pytest.raises(ValueError, match=rf"{what}\(s\).*all the follow-up so far"):
            check_approximation(model, X.iloc[rows[some]], pieces[some], weight[rows[some]])
    for columns, scale in [(["b", "a"], 1), (["a", "b"], 2)]:
        other = X[columns].set_axis(["a", "b"], axis=1).iloc[rows]
        with pytest.raises(ValueError, match="the values of X, the times or the weights differ"):
            check_approximation(model, other, pieces, scale * weight[rows])


def test_a_level_that_arrived_in_an_update(cohort):
    X, y, _ = cohort
    is_late = (np.arange(150) % 2 == 0) & (y["stop"] > 6)
    X = X.assign(make=np.where(is_late, "new", np.where(X["b"] > 0, "old", "older")))
    rows, first = window(y[~is_late], 0, 6)
    model = fit(X[~is_late].iloc[rows], first, bins=3)
    later, second = window(y, 6, 10)
    with warnings.catch_warnings(action="ignore"):
        model.partial_fit(X.iloc[later], second, bins=2)
    y = make_target(y["stop"], y["event"], start=6.0 * is_late)
    check = check_approximation(model, X, y, n_draws=1000)
    assert any("new" in name for name in check.term_names)
    assert check.trusted
    assert np.abs(check.shift).max() < 1


def test_survey_weights_are_scaled_as_in_the_fit(veteran):
    _, X, y, check = veteran
    weight = np.full(len(y), 123.4)
    assert_same(check_approximation(fit(X, y, weight), X, y, weight, n_draws=1000), check)


def test_a_pipeline(veteran):
    _, X, y, check = veteran
    pipeline = make_pipeline(StandardScaler(), DynamicHazard()).fit(X, y)
    scaled = check_approximation(pipeline, X, y, n_draws=1000)
    assert scaled.term_names == check.term_names == list(X)
    assert_allclose(scaled.coef / pipeline[0].scale_, check.coef, atol=1e-5)
    assert_allclose(scaled.shift, check.shift, atol=1e-4)


@pytest.mark.parametrize("options", [{"filter": "ukf"}, {"fixed": ["intercept", "age", "cell"]}])
def test_factors_and_columns_that_were_not_estimated(veteran, options):
    _, X, y, _ = veteran
    X = X[["age"]].assign(one=1.0, cell=np.where(X["squamous"] > 0, "squamous", "other"))
    model = fit(X, y, **options)
    check = check_approximation(model, X, y, n_draws=1000)
    assert check.term_names == model.term_names_
    assert_array_equal([check.coef[:, 1], check.coef_se[:, 1], check.shift[:, 2]], 0)
    assert check.summary().remarks[2] == "not estimated"
    assert np.abs(check.shift).max() < 1
    assert len(check.plot().axes_) == 3


def test_the_plot_shows_the_fit_and_its_correction(veteran):
    model, _, _, check = veteran
    fitted, exact, lower, upper, _ = check.plot(terms=["trt"]).axes_[0].lines
    assert_allclose(fitted.get_ydata()[:-1], model.coef_[:, 2])
    assert_allclose(exact.get_ydata()[:-1], check.coef[:, 2])
    assert_allclose(lower.get_ydata()[:-1], check.lower[:, 3])
    assert_allclose(upper.get_ydata()[:-1], check.upper[:, 3])
    with pytest.raises(ValueError, match=r"`terms` must name.*'karno'"):
        check.plot(terms=["weight"])


def test_bad_arguments(veteran):
    model, X, y, _ = veteran
    with pytest.raises(ValueError, match=r"DynamicHazard.*ends in CoxPoisson"):
        check_approximation(CoxPoisson(), X, y)
    with pytest.raises(NotFittedError):
        check_approximation(DynamicHazard(), X, y)
    for name, value in [("level", 1), ("n_draws", 10), ("n_draws", 500.5), ("n_draws", 10**12)]:
        with pytest.raises(ValueError, match=f"`{name}`"):
            check_approximation(model, X, y, **{name: value})
