import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import load, reference, table

from dynhaz import DynamicHazard, make_target
from dynhaz.metrics import (
    brier_score,
    concordance_index,
    integrated_brier_score,
    log_likelihood,
    make_scorer,
    time_dependent_auc,
)
from dynhaz.metrics.scorers import METRICS
from dynhaz.model_selection import split_rows
from dynhaz.nonparametric import kaplan_meier

PEER, VETERAN = reference("metrics"), table("veteran")
Y, TIMES = make_target(VETERAN.stop, VETERAN.event), np.array(PEER["times"])
TEST, RISK = (VETERAN.id % 2 == 1).to_numpy(), -VETERAN.karno.to_numpy() / 30


class Weibull:
    """A model with known curves. X holds the log rate and the shape."""

    def predict_cumulative_hazard_function(self, X, times):
        return np.outer(np.exp(X[:, 0]), times) ** X[:, 1:]

    def predict_survival_function(self, X, times, given=None):
        return np.exp(-self.predict_cumulative_hazard_function(X, times))

    def score(self, X, y, sample_weight=None):
        return concordance_index(y, X[:, 0], sample_weight)


X = np.column_stack([RISK + 2 - np.log(120), 1 + VETERAN.squamous])
SURVIVAL = Weibull().predict_survival_function(X, TIMES)


@pytest.mark.parametrize("source", ["own", "train"])
def test_values_agree_with_scikit_survival(source):
    """It weights an event by the chance of being uncensored just after it, not before."""
    y, survival, expected = Y[TEST], SURVIVAL[TEST], PEER[source]
    options = {"y_train": Y if source == "train" else y}
    y, times = make_target(y["stop"] + 1e-6 * y["event"], y["event"]), TIMES + 1e-6
    assert_allclose(brier_score(y, survival, times, **options), expected["brier"])
    assert_allclose(
        integrated_brier_score(y, survival, times, **options), expected["integrated_brier"]
    )
    assert_allclose(
        time_dependent_auc(y, RISK[TEST], times, **options), expected["auc_constant_risk"]
    )
    assert_allclose(time_dependent_auc(y, 1 - survival, times, **options), expected["auc"])
    assert_allclose(concordance_index(Y, RISK), PEER["concordance"])


def test_scorers_give_the_metrics():
    y, survival = Y[TEST], SURVIVAL[TEST]
    events = -np.diff(kaplan_meier(y).at(TIMES).estimate[0], prepend=1)
    for metric, times, value in [
        ("auc", TIMES, np.average(time_dependent_auc(y, 1 - survival, TIMES), weights=events)),
        ("neg_brier", TIMES, -integrated_brier_score(y, survival, TIMES)),
        ("neg_brier", TIMES[1], -brier_score(y, survival, TIMES)[1]),
    ]:
        assert make_scorer(metric, times)(Weibull(), X[TEST], y) == pytest.approx(value)


def test_events_that_tie_with_censoring_are_weighted_as_in_r():
    """R's rttright gives the 20 events at time 1 a weight of 1, and the 40 survivors one of 2."""
    counts = [20, 40, 20, 20]
    y = make_target(np.repeat([1, 1, 2, 2], counts), np.repeat([1, 0, 1, 0], counts))
    for s in (0.5, 0.8):
        assert brier_score(y, np.full(100, s), [1.5]) == pytest.approx(
            0.2 * s**2 + 0.8 * (1 - s) ** 2
        )
    # Kaplan-Meier's drops, 0.2 and 0.4, weight the cases; only the first are ranked rightly.
    y = np.r_[y[:80], make_target(np.full(20, 3), np.zeros(20))]
    assert time_dependent_auc(y, np.repeat([1, 0, -1, 0], counts), [2.5]) == pytest.approx(1 / 3)


@settings(max_examples=50)
@given(st.integers(0, 10**6))
def test_concordance_equals_a_count_of_all_pairs(seed):
    rng = np.random.default_rng(seed)
    start, risk, weight = rng.integers(-2, 5, 40), rng.integers(0, 6, 40), rng.random(40)
    stop, event = start + rng.integers(1, 6, 40), rng.random(40) < 0.6
    at_risk = (
        (start[:, None] < stop)
        & (stop <= stop[:, None])
        & ~(event[:, None] & (stop[:, None] == stop))
    )
    pairs = at_risk * event * np.outer(weight, weight)
    expected = np.sum(pairs * (1 + np.sign(risk - risk[:, None])) / 2) / pairs.sum()
    blur = 1 + 1e-15 * rng.integers(-1, 2, 40)
    assert concordance_index(make_target(stop * blur, event, start), risk, weight) == pytest.approx(
        expected
    )


def test_log_likelihood_by_hand():
    y = make_target([1.5, 5, 3], [1, 1, 0], start=[0, 0.5, 2])
    cumulative = [[0, 0.1, 0.5], [0, 0.2, 1.0], [0, 0.3, 0.9]]
    expected = (np.log(0.2) - 0.1 - 0.1) + 2 * (-0.1 - 0.8) - 0.3
    assert log_likelihood(y, cumulative, [0, 1, 3], [1, 2, 1]) == pytest.approx(expected)


def test_an_impossible_event_is_explained():
    with pytest.warns(UserWarning, match=r"\(1, 3\], where the model has no hazard"):
        assert log_likelihood(make_target([2], [1]), [[0, 1, 1]], [0, 1, 3]) == -np.inf


@pytest.mark.parametrize("metric", METRICS)
def test_the_true_model_wins(metric):
    rng = np.random.default_rng(0)
    truth = np.column_stack([rng.normal(size=5000), np.full(5000, 1.5)])
    failure, leaves = rng.weibull(1.5, 5000) / np.exp(truth[:, 0]), rng.uniform(0, 4, 5000)
    y = make_target(np.minimum(failure, leaves), failure < leaves)
    noisy = truth + np.column_stack([rng.normal(0, 0.3, 5000), np.zeros(5000)])
    assert make_scorer(metric)(Weibull(), truth, y) > make_scorer(metric)(Weibull(), noisy, y)


@pytest.mark.parametrize("metric", METRICS)
def test_whole_weights_repeat_rows(metric):
    weight = np.arange(len(Y)) % 3
    rows, scorer = np.repeat(np.arange(len(Y)), weight), make_scorer(metric)
    assert scorer(Weibull(), X, Y, weight) == pytest.approx(scorer(Weibull(), X[rows], Y[rows]))


@pytest.mark.parametrize("metric", METRICS)
def test_start_stop_rows_work_or_are_refused(metric):
    frame, y = load("veteran")
    model, scorer = DynamicHazard().fit(frame, y), make_scorer(metric)
    pieces = split_rows(frame, y, [10.5, 52, 100])[:2]
    if metric in ("concordance", "log_likelihood"):
        assert scorer(model, *pieces) == pytest.approx(scorer(model, frame, y))
    else:
        with pytest.raises(ValueError, match="one row for each subject"):
            scorer(model, *pieces)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: brier_score(Y, SURVIVAL, TIMES[::-1]), "increasing"),
        (lambda: brier_score(Y, SURVIVAL, TIMES * 10), "Use times below 999"),
        (lambda: brier_score(Y, SURVIVAL.T, TIMES), "must have shape"),
        (lambda: brier_score(Y, SURVIVAL * 2, TIMES), "probabilities"),
        (
            lambda: brier_score(Y, SURVIVAL, TIMES, y_train=make_target([5, 9], [1, 0])),
            "censored by time 9",
        ),
        (lambda: time_dependent_auc(Y, RISK, [0.5]), "no event by time 0.5"),
        (lambda: time_dependent_auc(Y, RISK * np.nan, [5]), "NaN"),
        (lambda: log_likelihood(Y, SURVIVAL, TIMES), "survival function"),
        (lambda: concordance_index(make_target([1, 2], [0, 1]), [1, 2]), "not defined"),
        (lambda: make_scorer("brier"), "'neg_brier'"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@given(st.integers(0, 10**6), st.sampled_from([1e-200, 1.0, 1e200]))
def test_auc_without_censoring_equals_a_count_of_all_pairs(seed, scale):
    rng = np.random.default_rng(seed)
    stop, risk, weight = rng.permutation(60), rng.integers(-2, 4, 60), rng.random(60)
    pairs = np.outer(weight * (stop <= 20), weight * (stop > 20))
    expected = np.sum(pairs * (1 + np.sign(risk[:, None] - risk)) / 2) / pairs.sum()
    blurred = scale * risk * (1 + 1e-15 * rng.integers(-1, 2, 60))
    y = make_target(stop, np.ones(60))
    assert time_dependent_auc(y, blurred, 20, sample_weight=weight) == pytest.approx(expected)
