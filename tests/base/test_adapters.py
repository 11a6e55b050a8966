"""The models of scikit-survival and lifelines, held to those libraries' own answers."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import FitFailedWarning
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from support import cohort, load

from dynhaz import CoxPoisson, MultilevelAFT, make_target
from dynhaz.base.wrappers import fit_copy, unwrap
from dynhaz.metrics import make_scorer
from dynhaz.metrics.scorers import METRICS
from dynhaz.model_selection import SubjectKFold, compare
from dynhaz.plotting import CalibrationDisplay, EffectDisplay, ForestDisplay, SurvivalCurveDisplay

lifelines = pytest.importorskip("lifelines")
ensemble, linear, svm, their_metrics = (
    pytest.importorskip(f"sksurv.{name}") for name in ("ensemble", "linear_model", "svm", "metrics")
)

X, TIME, EVENT = cohort(150)
TIME = TIME + np.random.default_rng(0).random(150)  # the libraries treat ties in their own ways
X = X.assign(site=X.site % 3)
Y, TIMES, DF = make_target(TIME, EVENT), np.array([10, 25.5, 40]), X.assign(T=TIME, E=EVENT)
THEIR_Y = Y.astype([("dead", bool), ("days", float)])
TEXT = X.assign(site=X.site.map({0: "north", 1: "south", 2: "west"})).set_index(X.index[::-1] // 2)


def forest():
    return ensemble.RandomSurvivalForest(8, min_samples_leaf=15, random_state=0)


def assert_same_scores(models, rows=X, y=Y, scoring=METRICS, rtol=1e-5, **options):
    results = compare(dict(enumerate(models)), rows, y, cv=2, scoring=scoring, **options)
    assert list(results) == list(scoring)
    for result in results.values():
        for k in range(1, len(models)):
            assert_allclose(result.scores[k], result.scores[0], rtol, err_msg=result.metric)


@pytest.mark.parametrize(
    "model",
    [
        linear.CoxPHSurvivalAnalysis(),
        linear.CoxnetSurvivalAnalysis(n_alphas=5, fit_baseline_model=True),
        ensemble.GradientBoostingSurvivalAnalysis(n_estimators=5),
        ensemble.ComponentwiseGradientBoostingSurvivalAnalysis(n_estimators=5),
        forest(),
    ],
    ids=lambda model: type(model).__name__,
)
def test_scikit_survivals_curves_and_scores_are_its_own(model, monkeypatch):
    monkeypatch.setattr("dynhaz.base.adapters.contract._CELLS_AT_ONCE", 8000)
    view = unwrap(model.fit(X, THEIR_Y))[0]
    times = np.sort(np.r_[TIMES, TIME[:3]])
    survival = np.array([curve(times) for curve in model.predict_survival_function(X)])
    hazard = np.array([curve(times) for curve in model.predict_cumulative_hazard_function(X)])
    assert_allclose(view.predict_survival_function(X, times), survival)
    assert_allclose(view.predict_cumulative_hazard_function(X, times), hazard)
    assert make_scorer("concordance")(model, X, THEIR_Y) == pytest.approx(model.score(X, THEIR_Y))
    assert make_scorer("neg_brier", times)(model, X, THEIR_Y) == pytest.approx(
        -their_metrics.integrated_brier_score(THEIR_Y, THEIR_Y, survival, times)
    )
    with pytest.warns(UserWarning, match="flat from there"):
        outside = view.predict_survival_function(X, [-1, 0, TIME.max(), 1e4])
    assert (outside[:, :2] == 1).all()
    assert_allclose(outside[:, 2], outside[:, 3])


@pytest.mark.parametrize(
    "model",
    [
        svm.FastSurvivalSVM(random_state=0, tol=1e-2),
        svm.FastSurvivalSVM(rank_ratio=0, fit_intercept=True, random_state=0, tol=1e-2),
        linear.IPCRidge(),
        linear.CoxnetSurvivalAnalysis(n_alphas=5),
        ensemble.GradientBoostingSurvivalAnalysis(loss="ipcwls", n_estimators=5),
    ],
    ids=["ranks", "times", "ridge", "no baseline", "boosted times"],
)
def test_a_model_without_curves_is_ranked_the_right_way_round(model):
    assert make_scorer("concordance")(model.fit(X, Y), X, Y) == pytest.approx(model.score(X, Y))
    with pytest.warns(FitFailedWarning, match="by auc.*only be scored by 'concordance'"):
        results = compare(
            {"cox": CoxPoisson(), "other": model}, X, Y, cv=2, scoring=["concordance", "auc"]
        )
    assert np.isnan(results.summary()["auc"]).tolist() == [False, True]


@pytest.mark.parametrize(
    ("rows", "y"),
    [
        (X.to_numpy(), THEIR_Y),
        (TEXT, make_target(TIME, EVENT, np.zeros(150), np.arange(150))),
        (pl.from_pandas(TEXT), Y),
        (X.astype({"site": "category"}), Y),
    ],
    ids=["array", "text", "polars", "category"],
)
def test_the_same_model_scores_the_same_in_any_library(rows, y):
    assert_same_scores([CoxPoisson(), linear.CoxPHSurvivalAnalysis()], rows, y)
    # lifelines draws lines between the steps of its baseline, which leaves the ranks alone.
    assert_same_scores([CoxPoisson(), lifelines.CoxPHFitter()], rows, y, ["concordance", "auc"])


def test_pipelines_and_searches():
    theirs, lines = linear.CoxPHSurvivalAnalysis(), lifelines.CoxPHFitter()
    search = {"cv": SubjectKFold(2), "scoring": make_scorer("neg_brier")}
    models = [
        CoxPoisson(),
        make_pipeline(StandardScaler(), theirs),
        make_pipeline(StandardScaler(), lines),
        GridSearchCV(theirs, {"alpha": [1e-9]}, **search),
        GridSearchCV(their_metrics.as_concordance_index_ipcw_scorer(theirs, tau=20), {}, cv=2),
        GridSearchCV(Pipeline([("last", CoxPoisson())]), {"last": [theirs, lines]}, **search),
    ]
    y = make_target(TIME, EVENT, subject=np.arange(150))
    assert_same_scores(models, X, y, ["concordance", "auc"])
    tuned = fit_copy(GridSearchCV(lines, {"penalizer": [1e3, 0.01]}, **search), X, Y, None)
    assert unwrap(tuned)[0].penalizer == tuned.best_params_["penalizer"] == 0.01
    assert not hasattr(lines, "params_")


@pytest.mark.filterwarnings("ignore:Starting with pandas")  # which pytest.warns passes on
def test_lifelines_gets_late_entry_weights_and_strata():
    rows, y = (each[:500] for each in load("pbcseq"))
    y = make_target(y["stop"] + 1e-5 * np.arange(500) * y["event"], y["event"], y["start"])
    rows, weight = rows.iloc[:, :3], 1.0 * (np.arange(500) % 3)
    ours = CoxPoisson().fit(rows, y, weight).coef_
    for fitter in (lifelines.CoxPHFitter(), lifelines.CoxTimeVaryingFitter()):
        assert_allclose(fit_copy(fitter, rows, y, weight).coef_, ours, rtol=1e-3)
    assert_same_scores([CoxPoisson(), lifelines.CoxTimeVaryingFitter()], rows, y, METRICS[:2], 1e-3)
    with pytest.warns(UserWarning, match="not in its baseline"):
        scores = compare({0: CoxPoisson(), 1: lifelines.CoxPHFitter()}, rows, y, cv=2).scores
    assert scores[1].sum() < scores[0].sum() - 10  # or else lifelines has mended that
    late = make_target(TIME, EVENT, start=(TIME > 8) * np.arange(150) % 9)
    parametric = [MultilevelAFT(), lifelines.WeibullAFTFitter()]
    assert_same_scores(parametric, (X - X.mean()) / X.std(), late, METRICS[:2], 1e-3)
    stratified = [CoxPoisson(strata="site"), lifelines.CoxPHFitter(strata="site")]
    assert_same_scores(stratified, TEXT, Y, ["concordance"], groups=X.site)
    with pytest.raises(ValueError, match=r"Stratum .* 'concordance'"):
        compare({"a": stratified[1]}, TEXT, Y, cv=2, groups=X.site)


def test_a_fitted_lifelines_model_is_fitted_again_with_its_terms():
    rows, formula = TEXT.rename(columns={"age": "the age"}), "`the age` * site + np.sqrt(dose)"
    frame = rows.assign(T=TIME, E=EVENT).reset_index(drop=True)
    for model, options, ours in [
        (lifelines.CoxPHFitter(), {"formula": formula}, CoxPoisson(formula=formula)),
        (lifelines.WeibullAFTFitter(), {"formula": formula}, MultilevelAFT(formula=formula)),
        (lifelines.WeibullAFTFitter(), {"formula": "dose", "ancillary": "site"}, None),
        (lifelines.CoxPHFitter(), {"formula": "dose", "strata": ["site"]}, None),
    ]:
        again = fit_copy(model.fit(frame, "T", "E", **options), rows, Y, None)
        assert_allclose(again.params_, model.params_)
        assert again.model is not model
        if ours is not None:
            assert again.score(rows, Y) == pytest.approx(ours.fit(rows, Y).score(rows, Y), 1e-3)
    narrow = lifelines.CoxPHFitter().fit(DF[["age", "T", "E"]], "T", "E")
    assert_same_scores([CoxPoisson(formula="age"), narrow], scoring=["auc"])
    with pytest.warns(UserWarning, match="not fitted anew"):
        assert compare({"a": FrozenEstimator(narrow)}, X, Y, cv=2).scores
    with pytest.raises(ValueError, match="needs the column 'age'"):
        make_scorer("auc")(narrow, X.to_numpy(), Y)


@pytest.mark.filterwarnings("ignore:Approximating using")
@pytest.mark.parametrize(
    "model",
    [
        lifelines.CoxPHFitter(),
        lifelines.CoxPHFitter(strata="site"),
        lifelines.CoxPHFitter(baseline_estimation_method="piecewise", breakpoints=[20]),
        lifelines.LogNormalAFTFitter(),
        lifelines.PiecewiseExponentialRegressionFitter([20]),
    ],
    ids=["cox", "strata", "piecewise cox", "aft", "piecewise"],
)
def test_lifelines_curves_and_scores_are_its_own(model):
    model.fit(DF, "T", "E")
    rows = X.set_index(TEXT.index)[["site", "dose", "age"]]
    view = unwrap(model)[0]
    expected = model.predict_survival_function(X, times=TIMES)[X.index].to_numpy().T
    assert_allclose(view.predict_survival_function(rows, [0, *TIMES[::-1]])[:, :0:-1], expected)
    assert (view.predict_survival_function(rows, [0]) == 1).all()
    if (view._is_cox or view._is_aft) and not view._has_smooth_baseline:
        assert view.score(rows, Y) == pytest.approx(model.concordance_index_)
    assert np.isfinite([make_scorer(metric, TIMES)(model, rows, Y) for metric in METRICS]).all()


def test_lifelines_additive_model_and_models_without_covariates():
    models = {
        "null": lifelines.KaplanMeierFitter(),
        "nelson": lifelines.NelsonAalenFitter(),
        "weibull": lifelines.WeibullFitter(),
        "additive": lifelines.AalenAdditiveFitter(coef_penalizer=1),
    }
    table = compare(models, X, Y, cv=2, scoring=["concordance", "neg_brier"]).summary()
    assert_allclose(table["concordance"][:3], 0.5)
    assert_allclose(table["neg_brier"][1:3], table["neg_brier"][0], rtol=0.03)
    assert table["concordance"][3] > 0.55


def test_displays():
    ours, theirs = CoxPoisson().fit(X, Y), linear.CoxPHSurvivalAnalysis().fit(X, Y)
    lines = lifelines.CoxPHFitter().fit(DF, "T", "E")
    for draw, fields in [
        (lambda m: CalibrationDisplay.from_estimator(m, X, Y, TIME[0]), ["predicted", "observed"]),
        (lambda m: SurvivalCurveDisplay.from_estimator(m, X[:2], TIME[:5]), ["survival"]),
        (lambda m: ForestDisplay.from_estimator(m, ["dose", "age"]), ["estimate", "upper"]),
        (lambda m: EffectDisplay.from_estimator(m, X, "age"), ["estimate", "upper"]),
    ]:
        expected = vars(draw(ours))
        for model in (theirs, lines):
            drawn = vars(draw(model))
            for name in set(fields) - ({"upper"} if model is theirs else set()):
                assert_allclose(drawn[name], expected[name], rtol=1e-4)
    aft = lifelines.WeibullAFTFitter().fit(DF, "T", "E", robust=True)
    display, table = ForestDisplay.from_estimator(aft), aft.summary.loc["lambda_"]
    assert display.ratio_label == "Time ratio"
    assert_allclose(display.upper, table["exp(coef) upper 95%"][display.labels])
    trees = forest().fit(X, Y)
    assert SurvivalCurveDisplay.from_estimator(trees, X[:2]).times[-1] == TIME.max()
    with pytest.raises(ValueError, match="no constant ratios"):
        ForestDisplay.from_estimator(trees)


def test_what_a_library_cannot_do_is_named():
    late, cox = make_target(TIME, EVENT, TIME / 2), linear.CoxPHSurvivalAnalysis()
    for model, y, options, message in [
        (forest(), late, {}, "late entry, which scikit-survival cannot"),
        (lifelines.AalenAdditiveFitter(), late, {}, "late entry, which AalenAdditiveFitter"),
        (cox, Y, {"sample_weight": np.ones(150)}, "cannot be fitted with `sample_weight`"),
        (cox, Y, {"scoring": make_scorer("log_likelihood", [0, 900])}, "follow-up ends at"),
    ]:
        with pytest.raises(ValueError, match=message):
            compare({"a": model}, X, y, cv=2, **options)
    for model in (cox, lifelines.CoxPHFitter(), lifelines.WeibullAFTFitter()):
        with pytest.raises(ValueError, match="not fitted"):
            make_scorer("auc")(model, X, Y)


@pytest.mark.parametrize("weight", [np.full(150, 3.0), 1.0 + 4 * (X.age > 60)], ids=["3", "1, 5"])
def test_weighted_curves_of_lifelines_are_those_of_ours(weight):
    models = [CoxPoisson(), lifelines.CoxTimeVaryingFitter()]
    assert_same_scores(models, scoring=METRICS[1:3], sample_weight=np.array(weight))


@pytest.mark.filterwarnings("ignore:Starting with pandas")
def test_a_time_varying_fit_with_weights_is_corrected_or_warns():
    def survival(weight):
        fitter = lifelines.CoxTimeVaryingFitter().fit(
            DF.assign(start=0.0, w=weight), "E", "start", "T", weights_col="w"
        )
        return unwrap(fitter)[0].predict_survival_function(X[:3], TIMES)

    assert_allclose(survival(3.0), survival(1.0), 1e-5)
    with pytest.warns(UserWarning, match="weights out of its baseline"):
        survival(1.0 + (X.age > 60))


def test_an_ensemble_with_folds_of_its_own_is_no_search():
    meta = pytest.importorskip("sksurv.meta")
    members = [(str(alpha), linear.CoxPHSurvivalAnalysis(alpha)) for alpha in (1, 10, 100)]
    model = meta.EnsembleSelection(
        members, scorer=lambda fit, X, y: fit.score(X, y), n_estimators=2, cv=KFold(2)
    )
    models = {"cox": CoxPoisson(), "ensemble": model}
    with pytest.warns(FitFailedWarning, match="only be scored by 'concordance'"):
        found = compare(models, X.to_numpy(), Y, cv=2, scoring=["concordance", "neg_brier"])
    assert_allclose(*found["concordance"].scores.values(), atol=0.02)
