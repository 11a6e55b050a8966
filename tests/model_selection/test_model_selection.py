import joblib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import load

from dynhaz import DynamicHazard, make_target
from dynhaz.datasets import make_dynamic_hazard
from dynhaz.metrics import make_scorer
from dynhaz.model_selection import ForwardSplit, SubjectKFold, bootstrap, compare, split_rows

X, Y = load("pbcseq")
STATIC = DynamicHazard(filter="laplace", fixed=["intercept", 0, 1, 2, 3, 4], bins=3)


@given(st.integers(2, 9), st.integers(0, 99))
def test_folds_keep_subjects_whole_and_share_the_events(n_splits, seed):
    y = Y[np.random.default_rng(seed).permutation(len(Y))]
    folds = list(SubjectKFold(n_splits, shuffle=True, random_state=seed).split(X, y))
    assert_array_equal(np.sort(np.concatenate([test for _, test in folds])), np.arange(len(y)))
    assert np.ptp([y["event"][test].sum() for _, test in folds]) <= 1
    for train, test in folds:
        assert not set(y["subject"][train]) & set(y["subject"][test])


def test_folds_keep_groups_whole():
    groups = Y["subject"] % 7
    for train, test in SubjectKFold(3).split(X, Y, groups):
        assert not set(groups[train]) & set(groups[test])
    with pytest.raises(ValueError, match="more than one of `groups`"):
        next(SubjectKFold(3).split(X, Y, np.arange(len(Y))))
    with pytest.raises(ValueError, match="8 folds from 7"):
        next(SubjectKFold(8).split(X, Y, groups))


def test_split_rows_by_hand():
    rows, y, origin = split_rows([[1], [2], [3]], make_target([5, 2, 1], [1, 1, 0]), [2, 4])
    assert (rows, origin.tolist()) == ([[1], [1], [1], [2], [3]], [0, 0, 0, 1, 2])
    assert_array_equal(y, make_target([2, 4, 5, 2, 1], [0, 0, 1, 1, 0], [0, 2, 4, 0, 0], origin))


@pytest.mark.parametrize("cuts", [[1000, 2500], 2])
def test_forward_split_censors_the_training_data(cuts):
    cv = ForwardSplit(cuts)
    with pytest.raises(ValueError, match=r"cv\.prepare"):
        next(cv.split(X, Y))
    rows, y, _ = cv.prepare(X, Y)
    for train, test in cv.split(rows, y):
        cut = y["stop"][train].max()
        assert y["start"][test].min() == cut
        assert y["event"][train].sum() == (Y["event"] & (Y["stop"] <= cut)).sum()
        exposure = np.minimum(Y["stop"], cut) - np.minimum(Y["start"], cut)
        assert np.sum(y["stop"][train] - y["start"][train]) == exposure.sum()
    assert cross_val_score(DynamicHazard(), rows, y, cv=cv).min() > 0.8


@pytest.mark.parametrize("cv", [4, ForwardSplit([10, 13, 16])], ids=["subjects", "forward"])
def test_compare_finds_that_effects_move(cv):
    rows, y, _ = make_dynamic_hazard(5000, 2, 20, Q=[0, 0.1, 0.1], random_state=0)
    models = {
        "constant": DynamicHazard(fixed=[0, 1]),
        "moving": make_pipeline(StandardScaler(), DynamicHazard()),
    }
    result = compare(models, rows, y, cv=cv, sample_weight=np.ones(5000))
    assert result.summary()["difference"][1] > 0
    assert_allclose(
        result.summary("moving")["difference"], result.summary()["difference"][::-1] * -1
    )
    assert "moving" in repr(result)


def test_compare_gives_corrected_paired_t_tests():
    models, scorer = {"a": STATIC, "b": DynamicHazard()}, make_scorer("concordance")
    result = compare(models, X, Y, cv=4, scoring=scorer)
    assert_allclose(result.scores["b"], cross_val_score(models["b"], X, Y, cv=SubjectKFold(4)))
    t = stats.ttest_rel(result.scores["b"], result.scores["a"]).statistic / np.sqrt(1 + 4 / 3)
    assert result.summary()["p_value"][1] == pytest.approx(2 * stats.t.sf(abs(t), 3), rel=0.01)


def test_compare_names_the_estimator_that_failed():
    with pytest.raises(ValueError, match="estimator 'bad'"):
        compare({"bad": DynamicHazard(order=3)}, X, Y)


def test_bootstrap_errors_match_the_model_errors():
    rows, y, _ = make_dynamic_hazard(1500, 5, 6, Q=0, n_visits=3, random_state=0)
    result = bootstrap(STATIC, rows, y, n_resamples=150, random_state=0)
    assert result.n_failed == 0
    assert_allclose(result.se, STATIC.fit(rows, y).coef_se_, rtol=0.2)
    lower, upper = result.interval(0.9)
    assert ((lower < result.estimate) & (result.estimate < upper)).all()


def test_bootstrap_is_reproducible_and_keeps_the_bins():
    pipeline = make_pipeline(StandardScaler(), DynamicHazard(link="logit"))
    serial = bootstrap(pipeline, X, Y, n_resamples=4, random_state=1)
    with joblib.parallel_config("threading"):
        parallel = bootstrap(pipeline, X, Y, n_resamples=4, random_state=1, n_jobs=2)
    assert_array_equal(serial.replicates, parallel.replicates)
    assert serial.replicates.shape == (4, *serial.estimate.shape)


def test_bootstrap_counts_failures():
    y = make_target(np.arange(1, 21), np.arange(20) == 10)
    model = DynamicHazard(filter="laplace", fixed=["intercept", 0], bins=1)
    with pytest.warns(FitFailedWarning, match=r"of 20 bootstrap replicates failed.*no events"):
        result = bootstrap(model, np.arange(20)[:, None], y, n_resamples=20, random_state=0)
    assert 0 < result.n_failed == 20 - len(result.replicates)
