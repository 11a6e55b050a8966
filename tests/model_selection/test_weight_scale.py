"""Only the ratios of sampling weights matter to a score."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from support import cohort, competing_cohort

from dynhaz import CauseSpecific, CoxPoisson, MultilevelAFT, make_target
from dynhaz.metrics import make_scorer
from dynhaz.metrics.scorers import METRICS, default_times
from dynhaz.model_selection import ForwardSplit, compare

X, TIME, EVENT = cohort()
Y, WEIGHT = make_target(TIME, EVENT), 1.0 + 3 * (np.arange(240) % 3)
COX = CoxPoisson(weights="sampling")
SCALES = 1e-9, 1 / WEIGHT.sum(), 1e6


@pytest.mark.parametrize("cv", [3, ForwardSplit([15, 30, 45])], ids=["subjects", "forward"])
def test_comparisons(cv):
    first = COX if cv == 3 else MultilevelAFT(distribution="lognormal", weights="sampling")
    models = {"first": first, "weibull": make_pipeline(MultilevelAFT(weights="sampling"))}
    expected = compare(models, X, Y, cv=cv, scoring=METRICS, sample_weight=WEIGHT)
    for scale in SCALES:
        found = compare(models, X, Y, cv=cv, scoring=METRICS, sample_weight=scale * WEIGHT)
        for metric in METRICS:
            ours, theirs = found[metric].summary(), expected[metric].summary()
            unit = scale if metric == "log_likelihood" else 1
            assert_allclose(ours["score"], unit * theirs["score"], rtol=1e-6)
            assert_allclose(ours["p_value"], theirs["p_value"], rtol=1e-5)


@pytest.mark.parametrize("metric", METRICS)
def test_equal_weights_give_the_unweighted_score(metric):
    fit, scorer = CoxPoisson(weights="sampling").fit(X, Y), make_scorer(metric)
    for scale in SCALES:
        unit = scale if metric == "log_likelihood" else 1
        found = scorer(fit, X[:50], Y[:50], np.full(50, scale))
        assert_allclose(found, unit * scorer(fit, X[:50], Y[:50]), rtol=1e-9)


@pytest.mark.parametrize(
    ("metric", "cause"), [("concordance", None), ("concordance", 1), ("auc", 1), ("neg_brier", 2)]
)
def test_competing_causes(metric, cause):
    (rows, y), model = competing_cohort(240), CauseSpecific(COX)
    scorer, fit = make_scorer(metric, cause=cause), CauseSpecific(COX).fit(rows, y, WEIGHT)

    def scores(weight):
        folds = compare({"cox": model}, rows, y, cv=2, scoring=scorer, sample_weight=weight)
        return np.r_[scorer(fit, rows, y, weight), folds.scores["cox"]]

    for scale in SCALES:
        assert_allclose(scores(scale * WEIGHT), scores(WEIGHT), rtol=1e-6)


def test_the_times_follow_the_effective_number_of_events():
    y, weight = make_target(np.arange(1, 41), np.ones(40)), np.tile([0.001, 0.003], 20)
    # 80 ** 2 / 200 = 32 events fill six intervals.
    assert len(default_times("log_likelihood", y, weight, is_sample=True)) == 7
