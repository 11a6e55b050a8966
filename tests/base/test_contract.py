"""What every regression estimator promises, as predictions and inside scikit-learn."""

import pickle
import tracemalloc

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import trapezoid
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.inspection import permutation_importance
from sklearn.model_selection import GridSearchCV, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from support import ESTIMATORS, cohort

from dynhaz import make_target
from dynhaz.base.saving import FORMAT_VERSION
from dynhaz.metrics import make_scorer
from dynhaz.metrics.scorers import METRICS
from dynhaz.model_selection import SubjectKFold

X, TIME, EVENT = cohort()
Y = make_target(TIME, EVENT)
TIMES = np.array([5.0, 20.0, 33.5, 60.0])


@pytest.fixture(scope="module", params=ESTIMATORS)
def model(request):
    return clone(ESTIMATORS[request.param]).fit(X, Y)


def test_curves_are_consistent(model):
    survival = model.predict_survival_function(X, TIMES)
    assert survival.shape == (len(X), 4)
    assert (np.diff(survival) < 0).all()
    assert_allclose(survival, np.exp(-model.predict_cumulative_hazard_function(X, TIMES)))
    assert_array_equal(model.predict_survival_function(X, [-1, 0]), 1)
    assert_array_equal(
        model.predict_survival_function(X), model.predict_survival_function(X, model.times_)
    )
    assert_allclose(model.predict_survival_function(X, TIMES[::-1]), survival[:, ::-1])
    assert pd.Series(model.predict(X)).corr(pd.Series(-survival[:, 2]), method="spearman") > 0.95


def test_hazards_add_up_to_the_cumulative_hazard(model):
    grid = np.linspace(0, 80, 4001)
    area = trapezoid(model.predict_hazard_function(X[:5], grid), grid)
    assert_allclose(area, model.predict_cumulative_hazard_function(X[:5], [80])[:, 0], rtol=0.06)


def test_survival_given_time_survived(model):
    survival = model.predict_survival_function(X[:2], TIMES)
    expected = np.minimum(survival / survival[[0, 1], [1, 2], None], 1)
    assert_allclose(model.predict_survival_function(X[:2], TIMES, given=TIMES[1:3]), expected)
    assert_allclose(model.predict_survival_function(X[:1], TIMES, given=20), expected[:1])


def test_survival_along_changing_covariates(model):
    first, second = model.predict_survival_function(X[:2], TIMES)
    expected = np.r_[first[:2], first[1] * second[2:] / second[1]]
    assert_allclose(model.predict_survival_along(X[:2], [0, 20], TIMES), expected)
    assert_allclose(
        model.predict_survival_along(X[:1], [20], TIMES), np.minimum(first / first[1], 1)
    )
    with pytest.raises(ValueError, match="increasing"):
        model.predict_survival_along(X[:2], [20, 0])


@pytest.mark.parametrize("given", [None, 15.5])
def test_medians_and_restricted_means_match_a_fine_grid(model, given):
    grid = np.linspace(given or 0, 50, 5001)
    survival = model.predict_survival_function(X[:30], grid, given)
    assert_allclose(
        model.predict_restricted_mean(X[:30], 50, given), trapezoid(survival, grid), atol=0.01
    )
    expected = np.where(survival[:, -1] <= 0.5, grid[(survival <= 0.5).argmax(axis=1)], np.inf)
    assert 0 < np.isinf(expected).sum() < 30
    assert_allclose(model.predict_median(X[:30], 50, given), expected, atol=0.011)


@pytest.mark.parametrize("given", [None, 4])
def test_intervals_surround_the_curve(model, given):
    survival = model.predict_survival_function(X[:3], TIMES[1:], given)
    wide, narrow = (
        model.predict_survival_interval(X[:3], TIMES[1:], given, level=level, n_draws=200)
        for level in (0.95, 0.6)
    )
    assert (np.diff([wide[0], narrow[0], survival, narrow[1], wide[1]], axis=0) > 0).all()


@pytest.mark.filterwarnings("ignore:In row 3, `given` is at or past")
@pytest.mark.parametrize("given", [None, [15.5, 0, 4, 70, 2, 30]])
def test_limits_of_medians_are_where_those_of_survival_cross_one_half(model, given):
    grid, options = np.linspace(0, 60, 1201), {"given": given, "level": 0.9, "n_draws": 20}
    bands = np.array(model.predict_survival_interval(X[:6], grid, **options)) <= 0.5
    expected = np.where(bands.any(axis=2), grid[bands.argmax(axis=2)], np.inf)
    lower, upper = model.predict_median_interval(X[:6], 60, **options)
    assert_allclose([lower, upper], expected, atol=0.051)
    assert (lower < upper).sum() >= 3


def test_limits_surround_the_median_at_the_default_horizon(model):
    lower, upper = model.predict_median_interval(X[:20], n_draws=40)
    median = model.predict_median(X[:20])
    assert ((lower <= median) & (median <= upper)).all()
    with pytest.raises(ValueError, match="level"):
        model.predict_median_interval(X[:1], level=95)


def test_score_counts_pairs_by_the_hazard_at_the_event(model):
    time, event = TIME[:80], EVENT[:80]
    risk = model.predict_hazard_function(X[:80], np.minimum(time, model.times_[-1]))
    later = (time[:, None] > time) | ((time[:, None] == time) & ~event[:, None])
    sign = np.sign(np.round(np.diag(risk) / risk - 1, 12))[later & event]
    assert model.score(X[:80], Y[:80]) == pytest.approx((sign.mean() + 1) / 2)


def test_residuals_are_observed_less_expected(model):
    martingale = model.residuals(X, Y)
    assert abs(martingale.sum()) < np.sqrt(EVENT.sum())  # one standard deviation
    assert set(np.round(martingale + model.residuals(X, Y, "cox_snell"), 9)) == {0, 1}
    for kind in ("pearson", "deviance"):
        assert_array_equal(np.sign(model.residuals(X, Y, kind)), np.sign(martingale))


def test_summary_prints_and_converts(model):
    summary = model.summary()
    assert "age" in str(summary)
    assert "<th>dose</th>" in summary._repr_html_()
    assert np.isfinite(summary.to_pandas().loc["age"]).all()


def test_clone_and_pickle(model, tmp_path):
    with pytest.raises(NotFittedError):
        clone(model).predict(X)
    joblib.dump(model, tmp_path / "model")
    for copy in (pickle.loads(pickle.dumps(model)), joblib.load(tmp_path / "model", mmap_mode="r")):
        assert_array_equal(copy.predict_survival_function(X), model.predict_survival_function(X))
        assert str(copy.summary()) == str(model.summary())


def test_a_newer_format_is_refused(model):
    state = model.__getstate__() | {"_dynhaz_format": FORMAT_VERSION + 1}
    with pytest.raises(ValueError, match="Upgrade dynhaz"):
        clone(model).__setstate__(state)


def test_no_training_rows_are_kept(model):
    more_X, time, event = cohort(6000)
    big = clone(model).fit(more_X, make_target(time, event))
    sizes = [
        np.size(v)
        for v in (vars(big) | getattr(big, "_fields", {})).values()
        if isinstance(v, np.ndarray)
    ]
    assert not {6000, 12_000, 18_000} & set(sizes)
    assert b"numba" not in pickle.dumps(big)


def test_prediction_memory_follows_the_output(model):
    many = pd.DataFrame(np.tile(X.to_numpy(), (2000, 1)), columns=X.columns)
    tracemalloc.start()
    out = model.predict_survival_function(many, [30])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12 * out.nbytes + 80e6


@pytest.mark.parametrize(
    "change", [lambda X: X.iloc[:, ::-1], lambda X: X.rename(columns={"age": "years"})]
)
def test_other_column_names_are_refused(model, change):
    assert list(model.feature_names_in_) == list(X.columns)
    with pytest.raises(ValueError, match="feature names should match"):
        model.predict(change(X))


@pytest.mark.parametrize("metric", METRICS)
def test_metrics_work_when_test_follow_up_is_longer(model, metric):
    short = clone(model).fit(X, make_target(np.minimum(TIME, 30), EVENT & (TIME <= 30)))
    assert np.isfinite(make_scorer(metric)(short, X, Y))


@pytest.mark.parametrize("routing", [False, True])
def test_pipelines_with_weights(model, routing):
    frame = X.assign(dose=np.where(X.dose > 4, "high", "low"))
    weight = 1.0 + np.arange(len(X)) % 3
    with sklearn.config_context(enable_metadata_routing=routing):
        scaler, last, scorer = StandardScaler(), clone(model), make_scorer("log_likelihood")
        if routing:
            scaler.set_fit_request(sample_weight=False)
            last.set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
            scorer.set_score_request(sample_weight=True)
        encode = make_column_transformer(
            (scaler, ["age"]), (OneHotEncoder(drop="first"), ["dose"]), remainder="passthrough"
        )
        pipeline = make_pipeline(encode, last)
        params = {"sample_weight" if routing else f"{pipeline.steps[-1][0]}__sample_weight": weight}
        plain = X.assign(dose=(X.dose <= 4) * 1.0)
        direct = clone(model).fit(plain, Y, weight)
        assert pipeline.fit(frame, Y, **params).score(frame, Y) == pytest.approx(
            direct.score(plain, Y), abs=1e-3
        )
        result = cross_validate(
            pipeline,
            frame,
            Y,
            cv=SubjectKFold(2),
            scoring=scorer,
            params=params,
            return_estimator=True,
        )
        test = next(SubjectKFold(2).split(X, Y))[1]
        expected = scorer(
            result["estimator"][0], frame.iloc[test], Y[test], weight[test] if routing else None
        )
        assert result["test_score"][0] == expected


def test_permutation_importance(model):
    importance = permutation_importance(model, X, Y, n_repeats=3, random_state=0).importances_mean
    assert (importance[:2] > 0.01).all()


@pytest.mark.xdist_group("loky")
@pytest.mark.parametrize("backend", ["loky", "threading"])
@pytest.mark.slow
def test_joblib_back_ends_give_the_same_scores(model, backend):
    with joblib.parallel_config(backend):
        parallel = cross_val_score(model, X, Y, cv=SubjectKFold(2), n_jobs=2)
    assert_allclose(parallel, cross_val_score(model, X, Y, cv=SubjectKFold(2)))


def test_all_estimators_compete_in_one_grid_search():
    pipeline = sklearn.pipeline.Pipeline([("model", ESTIMATORS["dynamic"])])
    scoring = {metric: make_scorer(metric) for metric in METRICS}
    search = GridSearchCV(
        pipeline,
        {"model": list(ESTIMATORS.values())},
        cv=SubjectKFold(2),
        scoring=scoring,
        refit="auc",
    )
    results = search.fit(X, Y).cv_results_
    assert results["mean_test_concordance"].min() > 0.55
    assert np.ptp(results["mean_test_log_likelihood"]) < 25
    assert scoring["auc"](search, X, Y) > 0.6
