"""Forecasts of counts, against formulas that are written out and against simulated fleets."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dynhaz import (
    CauseSpecific,
    CoxPoisson,
    DynamicHazard,
    FineGray,
    HazardGAM,
    MultilevelAFT,
    MultilevelHazard,
    make_competing_target,
    make_target,
)
from dynhaz.datasets import make_dynamic_hazard
from dynhaz.inspection import forecast_events
from dynhaz.inspection.forecast import simulation
from dynhaz.inspection.forecast.chances import UnitsAtRisk
from dynhaz.inspection.forecast.result import count_limits
from dynhaz.inspection.forecast.schedule import check_schedule

NOW = 10
# The chance of outlasting a whole bin.
OUTLASTING = {
    "exponential": lambda eta: np.exp(-np.exp(eta)),
    "cloglog": lambda eta: np.exp(-np.exp(eta)),
    "logit": lambda eta: expit(-eta),
}


def fit(link="exponential", n_features=2, **arguments):
    X, y, _ = make_dynamic_hazard(2000, n_features, NOW, link=link, Q=0.02, random_state=0)
    return DynamicHazard(link=link, bins=np.arange(NOW + 1), **arguments).fit(X, y), X, y


@pytest.fixture(scope="module")
def fitted():
    return fit()


def surviving(paths, link, X, start, stop):
    """Return each row's chance of lasting from its start to its stop, on each path."""
    bins = np.arange(paths.shape[1])
    inside = np.clip(stop[:, None], bins, bins + 1) - np.clip(start[:, None], bins, bins + 1)
    eta = paths[:, None, :, 0] + np.einsum("np,dbp->dnb", X, paths[..., 1:])
    return (OUTLASTING[link](eta) ** np.maximum(inside, 0)).prod(axis=2)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("link", list(OUTLASTING))
@pytest.mark.parametrize("clock", ["calendar", "age", "joining"])
def test_expected_counts_are_means_over_the_paths(link, order, clock):
    (model, X, _), rng = fit(link, order=order), np.random.default_rng(1)
    X, weight = X[:30], rng.integers(0, 5, 30)
    start, edges = {
        "calendar": (np.full(30, 10.0), np.array([10, 11, 12.5, 14])),
        "age": (np.linspace(10, 0, 30), np.array([0, 1, 2.5, 4])),
        "joining": (np.linspace(10, 13, 30), np.array([10, 11, 12.5, 14])),
    }[clock]
    until = np.where(np.arange(30) % 2, start + rng.uniform(0, 4, 30), np.inf)
    weight[0] = 1
    forecast = forecast_events(
        model,
        X,
        10 if clock == "calendar" else start,
        edges[1:],
        until=until,
        sample_weight=weight,
        ahead=False if clock == "joining" else None,
        n_draws=40,
        random_state=5,
    )
    paths = model.sample_paths(40, 5, n_future=4)
    ends = [np.minimum(edge + start * (clock == "age"), until) for edge in edges]
    left = np.array([surviving(paths, link, X, start, end).mean(axis=0) @ weight for end in ends])
    np.testing.assert_allclose(forecast.by_period.expected, -np.diff(left), rtol=1e-9)
    np.testing.assert_allclose(forecast.total.expected, left[0] - left[-1], rtol=1e-9)
    assert forecast.n_units == weight.sum()


@pytest.mark.parametrize("link", list(OUTLASTING))
def test_counts_follow_the_binomial_mixed_over_a_normal(link):
    model = fit(link, Q=0.2, Q0=1.0, Q_structure="fixed")[0]
    forecast = forecast_events(model, [[0, 0]], NOW, NOW + 1, sample_weight=[300], n_draws=3000)
    at, (nodes, weights) = model.coefficients_at(NOW + 1), np.polynomial.hermite_e.hermegauss(150)
    chance = 1 - OUTLASTING[link](at.intercept + at.intercept_se * nodes)
    law = stats.binom.pmf(np.arange(301)[:, None], 300, chance) @ (weights / weights.sum())
    seen = np.bincount(forecast.draws[:, 0], minlength=301) / 3000
    assert np.abs(np.cumsum(seen - law)).max() < 1.63 / np.sqrt(3000)  # Kolmogorov's test at 1%
    mean, error = law @ np.arange(301), forecast.draws.std() / np.sqrt(3000)
    assert forecast.total.expected == pytest.approx(mean, abs=3 * error)
    assert 300 * (1 - OUTLASTING[link](at.intercept)) < mean - 6 * error
    assert law[forecast.total.lower : forecast.total.upper + 1].sum() == pytest.approx(
        0.9, abs=0.02
    )


def test_chance_has_the_moments_of_units_that_fail_once(fitted):
    X, y = fitted[1:]
    model = DynamicHazard(bins=1, fixed=["intercept", 0, 1]).fit(X, y, np.full(len(y), 1e5))
    rows, weight, times = X[:6] * 2, np.array([1, 1, 5, 20, 3, 9]), [14, 20, 40]
    forecast = forecast_events(model, rows, NOW, times, sample_weight=weight, n_draws=4000)
    chances = -np.diff(model.predict_survival_function(rows, [NOW, *times], given=NOW))
    cov = np.diag(weight @ chances) - chances.T * weight @ chances
    np.testing.assert_allclose(forecast.by_period.expected, weight @ chances, rtol=1e-3)
    np.testing.assert_allclose(np.cov(forecast.draws.T), cov, atol=0.07 * cov.max())
    assert "no drift" in repr(forecast)


@pytest.mark.slow
def test_intervals_cover_simulated_futures():
    """Chance alone would cover about half of these."""
    covered = []
    for seed in range(60):
        X, y, _ = make_dynamic_hazard(
            4000, 1, 23, a0=[-4, 0.5], Q=[0.03, 0], censoring=0, random_state=seed
        )
        alive = y["stop"] > 20
        past = make_target(np.minimum(y["stop"], 20), y["event"] & ~alive)
        model = DynamicHazard(bins=20, fixed=[0]).fit(X, past)
        forecast = forecast_events(
            model, X[alive], 20, [21, 22, 23], n_draws=100, random_state=seed
        )
        actual = np.histogram(y["stop"][y["event"]], [20, 21, 22, 23])[0].cumsum()
        covered.append(
            (forecast.cumulative.lower <= actual) & (actual <= forecast.cumulative.upper)
        )
    assert 0.82 <= np.mean(covered) <= 0.96


def fleet_of(model, X, start, times, until=None):
    return UnitsAtRisk(
        [model._as_hazard()], [model._design(X)], check_schedule(start, times, until, True, len(X))
    )


@pytest.mark.parametrize("case", ["plain", "maturing", "outliers", "wide", "doomed"])
def test_stand_ins_respond_to_draws_as_all_rows_do(fitted, case):
    model, rng = fit(n_features=25)[0] if case == "wide" else fitted[0], np.random.default_rng(2)
    X, counts = rng.standard_normal((12_000, model.n_features_in_)), rng.integers(1, 9, 12_000)
    start, until, times = NOW, None, np.arange(1.0, 7) * (12 if case == "doomed" else 1)
    if case == "maturing":
        start = rng.uniform(0, NOW, len(X))
        until = start + rng.exponential(0.7, len(X))
    if case == "outliers":
        X, counts[:3] = rng.standard_t(2, X.shape), 5000
    fleet = fleet_of(model, X, start, times, until)
    chosen = simulation.group_representatives(fleet, counts, rng)
    assert chosen.counts.sum() == counts.sum()
    assert len(chosen.fleet) < 3000 or case == "wide"
    whole, part = (
        np.vstack([n @ f.chances(r, k) for r in f.drawn_increments(25, np.random.default_rng(3))])
        for f, n, k in [(fleet, counts, None), (chosen.fleet, chosen.counts, chosen.factors)]
    )
    error = np.sqrt(np.mean((part - whole) ** 2, axis=0))
    assert (error < 0.15 * np.sqrt(whole.var(axis=0) + whole.mean(axis=0))).all()


def test_memory_does_not_grow_with_rows_times_draws_or_periods(fitted):
    X = np.random.default_rng(0).standard_normal((100_000, 2))
    tracemalloc.start()
    forecast_events(fitted[0], X, NOW, NOW + np.arange(1, 61) / 10, n_draws=60)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(X) * 60 / 2


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    n_rows=st.sampled_from([1, 7, 1500]),
    spread=st.sampled_from([0.0, 1.0, 30.0, 1e4]),
    stay=st.sampled_from([0.0, 0.5, 3.0, 1e9]),
    width=st.sampled_from([1e-6, 1.0, 30.0]),
    most=st.sampled_from([1, 10**9]),
)
def test_counts_are_possible_ones(fitted, n_rows, spread, stay, width, most):
    rng = np.random.default_rng(n_rows)
    X, ages = spread * rng.standard_normal((n_rows, 2)), rng.uniform(0, 12, n_rows)
    forecast = forecast_events(
        fitted[0],
        X,
        ages,
        width * np.arange(1, 4),
        until=ages + stay * rng.random(n_rows),
        sample_weight=rng.integers(1, most + 1, n_rows),
        ahead=True,
        n_draws=10,
    )
    assert forecast.draws.min() >= 0
    assert forecast.draws.sum(axis=1).max() <= forecast.n_units * (stay > 0)
    assert 0 <= forecast.total.expected <= forecast.n_units * (stay > 0) * (1 + 1e-12)
    assert (np.diff(forecast.cumulative) >= 0).all()


@pytest.mark.parametrize("mean", [0.01, 0.7, 3, 40, 1e5])
@pytest.mark.parametrize("level", [0.01, 0.5, 0.9, 0.9999])
def test_limits_hold_the_level_and_little_more(mean, level):
    draws = np.random.default_rng(0).poisson(mean, (1000, 30))
    lower, upper = count_limits(draws, level)
    assert (((lower <= draws) & (draws <= upper)).mean(axis=0) >= level).all()
    assert (((lower < draws) & (draws < upper)).mean(axis=0) < level).all()
    if mean == 3 and level == 0.9:  # plain quantiles give 0 to 6 about half the time
        assert ((lower <= draws) & (draws <= upper)).mean() < 0.93


def test_a_pipeline_forecasts_as_its_last_step(fitted):
    X, y = pd.DataFrame(5 + 3 * fitted[1], columns=["load", "heat"]), fitted[2]
    pipeline = make_pipeline(StandardScaler(), DynamicHazard(bins=NOW)).fit(X, y)
    whole, last = (
        forecast_events(model, rows[:50], NOW, [11, 12], n_draws=20)
        for model, rows in [(pipeline, X), (pipeline[-1], pipeline[0].transform(X))]
    )
    np.testing.assert_array_equal(whole.draws, last.draws)


@pytest.mark.parametrize("estimator", [HazardGAM(), MultilevelHazard(), MultilevelAFT()], ids=repr)
def test_models_without_drift_agree_with_their_curves(fitted, estimator):
    X, y = fitted[1:]
    model = estimator.fit(X, y, np.full(len(y), 20))
    forecast = forecast_events(model, X[:200], 6, [8, 12], n_draws=100)
    risks = 1 - model.predict_survival_function(X[:200], [8, 12], given=6)
    np.testing.assert_allclose(forecast.cumulative.expected, risks.sum(axis=0), rtol=0.01)
    assert "no drift" in repr(forecast)


@pytest.fixture(scope="module")
def clustered():
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(100), 20)
    X = pd.DataFrame({"x": rng.standard_normal(2000), "site": [f"s{k}" for k in site]})
    time = rng.exponential(10 * np.exp(0.7 * rng.standard_normal(100))[site])
    return X, make_target(np.minimum(time, 5), time < 5)


def test_the_errors_of_clusters_cancel_in_a_sum(clustered):
    X, y = clustered
    model, fleet = MultilevelHazard(levels="site", bins=1).fit(X, y), X[::20]
    one, every = (
        forecast_events(model, rows, 5, 5.1, sample_weight=10**6, n_draws=300).draws
        for rows in (fleet[:1], fleet)
    )
    assert one.std() / one.mean() > 0.2
    # The fit knows the overall rate about as well as its count of events allows.
    assert every.std() / every.mean() == pytest.approx(y["event"].sum() ** -0.5, rel=0.3)


@pytest.mark.filterwarnings("ignore:30 row.s. have a level")
@pytest.mark.parametrize("estimator", [HazardGAM(), MultilevelHazard(levels="site", bins=1)])
def test_new_clusters_get_a_warning(clustered, estimator):
    X, y = clustered
    with pytest.warns(UserWarning, match="30 units are in clusters or levels"):
        forecast_events(estimator.fit(X, y), X[:30].assign(site="new"), 5, 6, n_draws=5)


@pytest.mark.parametrize("link", ["exponential", "logit"])
def test_other_causes_remove_units(link):
    X, y, _ = make_dynamic_hazard(1500, 2, NOW, link=link, a0=[-2, 0.5, 0], random_state=0)
    is_default = np.random.default_rng(0).random(1500) < expit(X[:, 1] - y["stop"] / 5)
    y = make_competing_target(y["stop"], y["event"] * (2 - is_default))
    model = CauseSpecific(DynamicHazard(link=link, bins=NOW)).fit(X, y, np.full(1500, 10**4))
    rows, ages = X[:40], np.arange(40) % 5
    curves = model.predict_cumulative_incidence(rows, np.arange(NOW + 1))
    for cause, start in [(1, 3), (2, 3), (1, ages)]:
        forecast = forecast_events(model, rows, start, [2, 5], ahead=True, cause=cause, n_draws=20)
        now, later = (curves[np.arange(40), :, start + step] for step in (0, 5))
        wanted = ((later - now)[:, cause - 1] / (1 - now.sum(axis=1))).sum()
        assert forecast.total.expected == pytest.approx(wanted, rel=2e-3)
    calendar = forecast_events(model, rows, 3, [5, 8], cause=2, n_draws=20)
    now, later = curves[..., 3], curves[..., 8]
    wanted = ((later - now)[:, 1] / (1 - now.sum(axis=1))).sum()
    assert calendar.total.expected == pytest.approx(wanted, rel=2e-3)
    assert "events of cause 2" in repr(calendar)
    with pytest.raises(ValueError, match="must name the one to count, of 1, 2"):
        forecast_events(model, rows, 3, [5])


def test_the_table_and_the_seed(fitted):
    model, X = fitted[0], fitted[1][:100]
    forecast = forecast_events(model, X, NOW, [10, 11, 13], level=0.8, n_draws=50)
    table = forecast.summary().to_pandas()
    assert list(table.index) == ["10 to 11", "11 to 13", "total"]
    assert tuple(table.loc["total"][:3]) == forecast.total
    np.testing.assert_array_equal(table["cumulative_upper"][:2], forecast.cumulative.upper)
    assert "80% prediction" in repr(forecast)
    assert "future drift" in forecast._repr_html_()
    assert repr(pickle.loads(pickle.dumps(forecast))) == repr(forecast)
    again = forecast_events(model, X, NOW, [11, 13], level=0.5, n_draws=50)
    assert repr(forecast.with_level(0.5)) == repr(again)
    other = forecast_events(model, X, NOW, [1, 3], ahead=True, n_draws=50, random_state=1)
    assert other.summary().index[1] == "1 to 3 ahead"
    assert (other.draws != forecast.draws).any()


def test_times_that_look_like_dates_get_a_warning(fitted):
    with pytest.warns(UserWarning, match="ends 11 after each row's `given`.*ahead=False"):
        forecast_events(fitted[0], fitted[1][:3], [10, 10, 10], [11, 12], n_draws=2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [1, 2]}, "later than `given`, 10, but has 1.*ahead=True"),
        ({"times": [10]}, "later than `given`"),
        ({"times": [12, 11]}, "must increase"),
        ({"times": []}, "1 to 2,000 periods"),
        ({"times": [11, np.inf]}, "times"),
        ({"times": [1e9]}, "Check its unit"),
        ({"times": [-1, 1], "ahead": True}, "must be positive"),
        ({"given": None}, "needs `given`"),
        ({"given": [1, 2]}, "one for each of the 3 rows"),
        ({"given": np.datetime64("2020-01-01")}, "dates"),
        ({"until": [12, 3, 12]}, "before `given` in row 1"),
        ({"until": [12, np.nan, 12]}, "missing in row 1. Use np.inf"),
        ({"until": [12, 12]}, "one for each of the 3 rows"),
        ({"sample_weight": [1, 2.5, 1]}, "not whole in row 1"),
        ({"sample_weight": [1, -1, 1]}, "negative"),
        ({"sample_weight": [0, 0, 0]}, "must sum to"),
        ({"sample_weight": [1, 1]}, "2 values for 3 rows"),
        ({"cause": 1}, "one kind of event"),
        ({"ahead": "yes"}, "`ahead` must be"),
        ({"level": 90}, "`level` must be"),
        ({"n_draws": 1}, "`n_draws` must be"),
        ({"n_draws": 10**13}, "Lower `n_draws`"),
    ],
)
def test_bad_arguments(fitted, arguments, message):
    with pytest.raises(ValueError, match=message):
        forecast_events(fitted[0], fitted[1][:3], **({"given": NOW, "times": [11]} | arguments))


def test_models_without_draws_are_refused(fitted):
    X, y = fitted[1][:200], fitted[2][:200]
    causes = make_competing_target(y["stop"], y["event"] * (1 + np.arange(200) % 2))
    for model, name in [
        (CoxPoisson().fit(X, y), "CoxPoisson"),
        (CauseSpecific(CoxPoisson()).fit(X, causes), "CoxPoisson"),
        (FineGray(1), "FineGray"),
        (LinearRegression(), "LinearRegression"),
    ]:
        with pytest.raises(ValueError, match=f"{name} gives none. Use DynamicHazard"):
            forecast_events(model, X, NOW, [11])
    with pytest.raises(NotFittedError):
        forecast_events(DynamicHazard(), X, NOW, [11])


@pytest.mark.filterwarnings("ignore:.*(bin|width)")
@pytest.mark.parametrize("link", list(OUTLASTING))
@pytest.mark.parametrize("bins", ["auto", [0, 1, 2, 5, 6, 10], [0, 3, 6, 9, 9.5, 10]], ids=str)
def test_uneven_bins_give_the_curves_of_the_intervals(link, bins):
    X, y, _ = make_dynamic_hazard(500, 1, NOW, link=link, random_state=0)
    model, times = DynamicHazard(link=link, bins=bins).fit(X, y), [8, 10, 17]
    forecast = forecast_events(model, X[:1], 5.5, times, n_draws=2)
    # The widest limits of two draws are those draws.
    survival = model.predict_survival_interval(X[:1], times, 5.5, level=1 - 1e-12, n_draws=2)
    np.testing.assert_allclose(forecast.cumulative.expected, 1 - np.mean(survival, axis=0)[0])
