"""Intervals draw the parameters and a cluster's effects together."""

import numpy as np
import pytest
from mixed_cases import DISTRIBUTIONS, LINKS, clusters, law_of
from numpy.testing import assert_allclose
from scipy import stats
from support import ignore_given_bins

from dynhaz import MultilevelAFT, MultilevelHazard, make_target
from dynhaz.inputs.validation import check_followup
from dynhaz.multilevel.clusters import effect_tables

MODELS = [MultilevelAFT(distribution=law) for law in DISTRIBUTIONS] + [
    MultilevelHazard(link=link, bins=[0, 0.5, 1, 2]) for link in LINKS
]
each_model = pytest.mark.parametrize(
    "model", MODELS, ids=lambda m: getattr(m, "distribution", None) or m.link
)


def width(model, rows, time):
    lower, upper = model.predict_survival_interval(rows, [time])
    return np.log(np.log(lower) / np.log(upper))[:, 0]


@pytest.mark.parametrize("model", [MultilevelHazard(1, baseline="constant"), MultilevelAFT(1)])
def test_a_large_cluster_is_as_precise_as_its_events(model):
    X, y, _ = clusters("weibull", 6, 1000, 1.0, 0.7, censored=0.2)
    rows, events = np.c_[np.zeros(6), np.arange(6)], y["event"].reshape(6, -1).sum(axis=1)
    assert_allclose(width(model.fit(X, y), rows, 1.0), 3.92 / np.sqrt(events), rtol=0.1)


def towns(size, seed=0):
    rng, home = np.random.default_rng(seed), np.arange(24 * size) // size
    x, town = rng.normal(size=len(home)), home // 4
    slope = 0.5 + rng.normal(0, 0.4, 24)[home]
    eta = slope * x + rng.normal(0, 0.7, 6)[town] + rng.normal(0, 0.6, 24)[home]
    time = rng.exponential(np.exp(eta))
    return np.c_[x, town, home], make_target(np.minimum(time, 2), time < 2)


@ignore_given_bins
@each_model
def test_drifts_equal_differences_of_the_effects(model):
    X, y = towns(8)
    model = model.set_params(levels=[1, 2], slopes=[0], n_nodes=1).fit(X, y)
    columns = model._columns(X, reset=False)
    followup = model._by_cluster(columns, check_followup(y))[1]
    outcomes = model._outcomes(model._scaled(columns.values), followup)
    engine, paths = model._engine(outcomes, columns, followup, 1)
    x = np.append(model._fixed, [0.5, 0.2, 0.3, 0.4, -0.1, 0.3])
    direction = np.random.default_rng(0).normal(size=len(x))

    def effects(x):
        outer, inner = effect_tables(engine, x, paths)
        return np.c_[inner["mean"][:, :2] @ outer["root"].T, inner["mean"][:, 2:] @ inner["root"].T]

    numerical = (effects(x + 1e-5 * direction) - effects(x - 1e-5 * direction)) / 2e-5
    assert_allclose(effect_tables(engine, x, paths)[1]["drift"] @ direction, numerical, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Times are heavily tied")
def test_nested_slopes_equal_hendersons_equations():
    X, y = towns(100)
    y = make_target(y["stop"], np.ones(len(y)))
    model = MultilevelAFT([1, 2], {2: [0]}, "lognormal", 1).fit(X, y)
    root = np.linalg.cholesky(model.covariances_[1])

    def design(X):
        line, town, home = np.c_[np.ones(len(X)), X[:, 0]], *X[:, 1:].T.astype(int)
        own = (np.eye(24)[home][:, :, None] * (line @ root)[:, None]).reshape(len(X), -1)
        return np.c_[line, np.sqrt(model.variances_[0]) * np.eye(6)[town], own]

    precision = design(X).T @ design(X) / model.scale_**2 + np.diag(np.arange(56) >= 2)
    for row in np.array([[[0, 0, 1]], [[2, 3, 13]], [[-1, 5, 20]]]):
        error = np.sqrt(design(row) @ np.linalg.solve(precision, design(row).T)).item()
        limits = model.predict_survival_interval(row, model.predict_median(row), n_draws=2000)
        found = np.ptp(stats.norm.ppf(limits)) * model.scale_ / 3.92
        assert found == pytest.approx(error, rel=0.06)


def test_a_population_interval_allows_for_the_variance():
    X, y, _ = clusters("lognormal", 200, 3, 0.02, 1.0)
    model = MultilevelAFT(1, distribution="lognormal").fit(X, y)
    z = np.array([0, 1, 2])
    times = np.exp(model.intercept_ + np.sqrt(model.variances_[0]) * z)
    limits = stats.norm.ppf(model.predict_survival_interval([[0, -1]], times))
    # The effects are all but observed, so this is the error of a normal sample's z-score.
    assert_allclose(np.ptp(limits, axis=0)[0] / 3.92, np.sqrt((1 + z**2 / 2) / 200), rtol=0.08)


@pytest.mark.parametrize(("n_clusters", "size", "repeats"), [(200, 2, 6), (40, 30, 8)])
def test_intervals_cover_the_true_conditional_curve(n_clusters, size, repeats):
    rows, covered = np.c_[np.zeros(n_clusters), np.arange(n_clusters)], []
    for seed in range(repeats):
        X, y, effects = clusters("weibull", n_clusters, size, 0.7, 0.8, 0.2, seed)
        model, true = MultilevelAFT(1).fit(X, y), law_of("weibull", effects, 0.7).sf(1)
        lower, upper = model.predict_survival_interval(rows, [1], n_draws=400, random_state=seed)
        covered.append((lower[:, 0] < true) & (true < upper[:, 0]))
    assert 0.92 < np.mean(covered) < 0.975


def test_a_model_of_an_earlier_format_keeps_its_wider_intervals():
    X, y, _ = clusters("weibull", 6, 100, 1.0, 1.0)
    model, older = MultilevelHazard(1).fit(X, y), MultilevelHazard()
    older.__setstate__(model.__getstate__() | {"_dynhaz_format": 3})
    assert_allclose(older.predict_survival_function(X[:1]), model.predict_survival_function(X[:1]))
    assert width(older, X[:1], 1.0) > 2 * width(model, X[:1], 1.0)
