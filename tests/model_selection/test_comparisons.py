"""Several metrics at once, matched sets, and strata with few events."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import GroupKFold, cross_val_score
from support import cohort, load

from dynhaz import CoxPoisson, MultilevelAFT, make_target
from dynhaz.metrics import make_scorer
from dynhaz.metrics.scorers import METRICS, default_times
from dynhaz.model_selection import SubjectKFold, compare

X, TIME, EVENT = cohort()
Y = make_target(TIME, EVENT)
MODELS = {"cox": CoxPoisson("efron"), "weibull": MultilevelAFT()}


def test_several_metrics_come_from_the_same_fits(monkeypatch):
    singles = {metric: compare(MODELS, X, Y, cv=3, scoring=metric) for metric in METRICS}
    fits, fit = [], CoxPoisson._fit
    monkeypatch.setattr(CoxPoisson, "_fit", lambda *given: fits.append(fit(*given)))
    results = pickle.loads(pickle.dumps(compare(MODELS, X, Y, cv=3, scoring=METRICS)))
    assert len(fits) == 3
    for metric, single in singles.items():
        assert repr(results[metric]) == repr(single)
        assert repr(single) in repr(results)
        assert_allclose(results.summary()[metric], single.summary()["score"])
    assert len({display.figure_ for display in results.plot("weibull").values()}) == 1


def test_a_dict_names_the_metrics():
    scoring = {f"day {day}": make_scorer("neg_brier", day) for day in (10, 40)}
    results = compare(MODELS, X, Y, cv=2, scoring=scoring)
    assert [each.metric for each in results.values()] == ["day 10", "day 40"]
    for bad, message in [(list(scoring.values()), "Give a dict"), ([], "at least"), ([3], "has 3")]:
        with pytest.raises(ValueError, match=message):
            compare(MODELS, X, Y, scoring=bad)


def test_a_metric_that_fails_for_all_costs_no_other():
    with pytest.warns(FitFailedWarning, match="scored by auc.*one row for each subject"):
        results = compare({"a": MODELS["cox"]}, *load("pbcseq"), cv=2, scoring=["auc", None])
    assert list(results) == ["score"]


@pytest.mark.parametrize("cv", [SubjectKFold(4, cluster=1), GroupKFold(4)], ids=["ours", "theirs"])
def test_held_out_matched_sets_are_ranked_within_each(cv):
    rng = np.random.default_rng(0)
    x, sets = rng.normal(size=(100, 3)), np.repeat(np.arange(100), 3)
    chosen = x + rng.gumbel(size=x.shape)
    case = chosen == chosen.max(axis=1, keepdims=True)
    rows, y = np.c_[x.ravel(), sets], make_target(np.ones(300), case.ravel())
    models = {"matched": CoxPoisson("exact", strata=1)}
    result = compare(models, rows, y, cv=cv, groups=sets, scoring="concordance")
    in_order = (x[case][:, None] > x).sum(axis=1) / 2
    expected = [in_order[sets[test]].mean() for _, test in cv.split(rows, y, sets)]
    assert_allclose(result.scores["matched"], expected)
    with pytest.raises(ValueError, match="concordance"):
        compare(models, rows, y, cv=cv, groups=sets)


def test_concordances_over_different_pairs_are_noted():
    models = {"all": CoxPoisson("efron"), "within": CoxPoisson("efron", strata="site")}
    assert "count different pairs" in repr(compare(models, X, Y, cv=2, scoring="concordance"))


def small_stratum(times):
    """Return the cohort with one more stratum, of events at these times and a few survivors."""
    time, n = np.r_[times, np.full(12, TIME.max())], len(times) + 12
    rows = np.c_[np.r_[X.age, np.full(n, 60.0)], np.arange(len(Y) + n) >= len(Y)]
    return rows, make_target(np.r_[TIME, time], np.r_[EVENT, time < TIME.max()])


STRATIFIED = {"plain": CoxPoisson("efron", formula="x0"), "strata": CoxPoisson("efron", strata=1)}


def test_intervals_are_joined_for_all_when_a_stratum_has_no_training_event_in_one():
    edges = default_times("log_likelihood", Y, None)
    # The lone event in the last interval is held out once, and then looks impossible.
    rows, y = small_stratum(np.r_[np.repeat(edges[1:-1] - 0.5, 4), edges[-1] - 3])
    result = compare(STRATIFIED, rows, y, cv=4)
    assert "on 9 intervals instead of 10, because strata had no hazard" in repr(result)
    scorer = make_scorer("log_likelihood", np.delete(default_times("log_likelihood", y, None), -2))
    for name, model in STRATIFIED.items():
        expected = cross_val_score(model, rows, y, cv=SubjectKFold(4), scoring=scorer)
        assert_allclose(result.scores[name], expected)


def test_a_stratum_with_next_to_no_events_is_explained_and_costs_the_others_nothing():
    rows, y = small_stratum([5.0])
    with pytest.warns(FitFailedWarning, match="'strata' could not.*no training event"):
        result = compare(STRATIFIED, rows, y, cv=4)
    alone = compare({"plain": STRATIFIED["plain"]}, rows, y, cv=4)
    assert_allclose(result.scores["plain"], alone.scores["plain"])


def test_the_table_of_all_metrics_keeps_failures_and_notes():
    rows, y = load("veteran")
    y = make_target(y["stop"], y["event"], y["stop"] * (np.arange(len(y)) % 2) / 2)
    fitter = pytest.importorskip("lifelines").CoxPHFitter()
    models = {"cox": CoxPoisson(), "theirs": fitter, "broken": CoxPoisson(strata="absent")}
    with warnings.catch_warnings(action="ignore"):
        results = compare(models, rows, y, cv=2, scoring=["log_likelihood", "concordance"])
    assert "'absent'" in results.summary().facts["broken lacks a score"]
    assert "baseline of 'theirs' ignores late entry" in results.summary().note
    assert "late entry" not in results["concordance"].note
    assert results["log_likelihood"].summary().facts["times"].startswith("from 0 to ")
