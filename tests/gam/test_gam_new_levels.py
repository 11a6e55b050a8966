"""A level that HazardGAM has not seen gets the mean risk of the levels' distribution."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from support import censored

from dynhaz import HazardGAM

pytestmark = pytest.mark.filterwarnings("ignore::dynhaz.exceptions.ExtrapolationWarning")


def risk(model, time=2.0, **row):
    return 1 - model.predict_survival_function(pd.DataFrame([row]), [time])[0, 0]


def fit(sizes, effects, rng):
    level = np.repeat(np.arange(len(sizes)), sizes)
    rows = pd.DataFrame({"site": [f"s{k}" for k in level], "noise": rng.normal(size=len(level))})
    y = censored(rng.exponential(10 * np.exp(-effects[level])), 2)
    return HazardGAM(bins=4, n_threads=1).fit(rows, y)


@pytest.mark.parametrize(
    ("n_levels", "uneven"), [(3, False), (12, True), (13, False), (60, True), (150, True)]
)
def test_the_risk_is_the_mean_over_levels(n_levels, uneven):
    rng, effects = np.random.default_rng(0), norm.ppf((np.arange(n_levels) + 0.5) / n_levels)
    shares = np.resize([1, 8, 1], n_levels) if uneven else np.ones(n_levels)
    model = fit((15_000 * shares / shares.sum()).astype(int), effects, rng)
    truth = np.mean(1 - np.exp(-0.2 * np.exp(effects)))
    assert risk(model, site="new", noise=0.0) == pytest.approx(truth, rel=0.08)
    new = pd.DataFrame({"site": ["new"], "noise": 0.0})
    lower, upper = np.ravel(model.predict_survival_interval(new, [2], n_draws=40, random_state=0))
    # These levels are a sample, so the mean of their distribution is known only so well.
    error = np.std(np.exp(-0.2 * np.exp(effects))) / np.sqrt(n_levels)
    assert lower < 1 - truth < upper
    assert 2 * error < upper - lower < 8 * error


def test_a_missing_value_is_one_of_the_rows_and_a_new_level_one_of_the_levels():
    effects = np.array([0.0, 2.0])
    model, risks = (
        fit([9000, 1000], effects, np.random.default_rng(0)),
        -np.expm1(-0.2 * np.exp(effects)),
    )
    assert risk(model, site=None, noise=0.0) == pytest.approx(risks @ [0.9, 0.1], rel=0.05)
    assert risk(model, site="new", noise=0.0) == pytest.approx(risks.mean(), rel=0.05)


def test_movement_and_interactions_are_averaged_too():
    rng, n = np.random.default_rng(0), 8000
    site, x = rng.choice(3, n, p=[0.6, 0.2, 0.2]), rng.integers(2, size=n)
    shapes, rates = np.array([0.6, 1, 2]), np.array([[0.2, 0.2], [0.1, 0.8], [0.3, 0.05]])
    time = (rng.exponential(size=n) / rates[site, x]) ** (1 / shapes[site])
    rows = pd.DataFrame({"site": site, "x": x, "noise": rng.normal(size=n)})
    model = HazardGAM(categorical="site", n_threads=1).fit(rows, censored(time, 2))
    for value, at in [(0, 0.5), (0, 2.0), (1, 0.5), (1, 2.0)]:
        truth = np.mean(1 - np.exp(-rates[:, value] * at**shapes))
        assert risk(model, at, site=9, x=value, noise=0.0) == pytest.approx(truth, abs=0.02)
    new, grid = rows[:1].assign(site=9), np.linspace(0, 2, 4001)
    hazard = model.predict_hazard_function(new, grid).mean() * 2
    assert hazard == pytest.approx(
        -np.log(model.predict_survival_function(new, [2])[0, 0]), rel=0.01
    )


def test_many_unseen_levels_in_a_row():
    rng, n = np.random.default_rng(0), 5000
    rows = pd.DataFrame(rng.integers(3, size=(n, 6)), columns=list("abcdef"))
    y = censored(rng.exponential(20 * np.exp(-0.4 * rows[list("abcde")].sum(axis=1))), 2)
    model = HazardGAM(categorical=list("abcdef"), bins=4, n_threads=1).fit(rows, y)
    mixed = pd.concat([rows[:1] * 0 + 7, rows[:1], rows[:1].assign(a=7)])
    found = model.predict_survival_function(mixed, [2.0])[:, 0]
    assert 1 - found[0] == pytest.approx(y["event"].mean(), abs=0.02)
    assert_allclose(
        found, [model.predict_survival_function(mixed[k : k + 1], [2.0])[0, 0] for k in range(3)]
    )
