"""Influences against numerical derivatives, and pair counts against their definition."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dynhaz import make_target
from dynhaz.metrics.censoring import check_cohort
from dynhaz.metrics.influence.calibration import SortedScores, cloglog, fit_curve, fit_line
from dynhaz.metrics.influence.ranking import Ranking
from dynhaz.metrics.influence.status import Status

TIME = 8.0


def tied_cohort(seed, n=150):
    """Events, other causes and censoring all tie, with each other and with the time."""
    rng = np.random.default_rng(seed)
    risk = rng.integers(1, 15, n) / 16
    time, end = np.ceil(rng.exponential(4 / risk)), np.ceil(rng.exponential(20, n))
    data = check_cohort(make_target(np.minimum(time, end), time <= end), rng.uniform(0.5, 2, n))
    return data, rng.random(n) < 0.7, risk


def ici(status, risk, method):
    score = cloglog(risk)
    scores = SortedScores(score, np.ones(len(risk)))
    fit = fit_curve(status, score, method, fit_line(status, score, method), scores, 100)
    assert len(fit.knots) == 3
    return fit.mean_distance(status, score, risk)[0]


MEASURES = {
    "observed": lambda s, risk: s.mean(1.0 * s.case),
    "brier": lambda s, risk: s.mean((s.case - risk) ** 2),
    "harrell": lambda s, risk: Ranking(s, risk).concordance(uno=False),
    "auc": lambda s, risk: Ranking(s, risk).auc(),
    "auc in folds": lambda s, risk: Ranking(s, risk, np.arange(len(risk)) % 3).auc(),
    "cox slope": lambda s, risk: fit_line(s, cloglog(risk), "cox").slope(),
    "binomial slope": lambda s, risk: fit_line(s, cloglog(risk), "binomial").slope(),
    "cox ici": lambda s, risk: ici(s, risk, "cox"),
    "binomial ici": lambda s, risk: ici(s, risk, "binomial"),
}


@pytest.mark.parametrize("name", MEASURES)
@given(seed=st.integers(0, 100))
def test_an_influence_is_the_derivative_in_the_weight(name, seed):
    data, of_cause, risk = tied_cohort(seed)

    def measure(weight):
        return MEASURES[name](Status.at(TIME, replace(data, weight=weight), of_cause), risk)

    step = 1e-5 * np.random.default_rng(seed).normal(size=len(risk))
    moved = (measure(data.weight + step).value - measure(data.weight - step).value) / 2
    assert_allclose(measure(data.weight).influence @ step, moved, rtol=1e-4, atol=1e-12)


@given(seed=st.integers(0, 100), uno=st.booleans(), n_folds=st.integers(1, 3))
def test_concordance_counts_the_pairs_of_its_definition(seed, uno, n_folds):
    data, of_cause, risk = tied_cohort(seed)
    stop, weight, fold = data.stop, data.weight, np.arange(len(risk)) % n_folds
    uncensored = np.ones(len(stop))
    for time in np.unique(stop) if uno else ():
        lost = weight[(stop == time) & ~data.event].sum()
        uncensored[stop > time] *= 1 - lost / max(lost + weight[stop > time].sum(), 1e-300)
    case, struck = data.event & of_cause, data.event & ~of_cause
    in_order = total = 0.0
    for i in np.flatnonzero(case & (stop <= TIME)):
        later = (stop > stop[i]) | ((stop == stop[i]) & ~case)
        pairs = later / uncensored[i] + (struck & (stop < stop[i])) / uncensored
        pairs *= weight[i] / uncensored[i] * weight * (fold == fold[i])
        in_order += pairs @ (np.sign(risk[i] - risk) + 1) / 2
        total += pairs.sum()
    found = Ranking(Status.at(TIME, data, of_cause), risk, fold).concordance(uno=uno)
    assert_allclose(found.value, in_order / total)


@given(seed=st.integers(0, 100))
def test_quantiles_are_those_of_repeated_values(seed):
    rng = np.random.default_rng(seed)
    values, counts, shares = rng.normal(size=20), rng.integers(1, 5, 20), rng.random(5)
    expected = np.quantile(np.repeat(values, counts), shares)
    assert_allclose(SortedScores(values, 1.0 * counts).quantiles(shares), expected)
