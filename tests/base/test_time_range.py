"""Where time starts and ends, for every estimator."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid
from sklearn.base import clone
from sklearn.exceptions import FitFailedWarning
from support import ESTIMATORS, cohort

from dynhaz import (
    CauseSpecific,
    CoxPoisson,
    DynamicHazard,
    MultilevelAFT,
    make_competing_target,
    make_target,
)
from dynhaz.metrics import make_scorer
from dynhaz.model_selection import ForwardSplit, compare
from dynhaz.nonparametric import kaplan_meier

X, TIME, EVENT = cohort()
Y, END = make_target(TIME, EVENT), TIME.max()
LATE = make_target(TIME + 50, EVENT, 50 + (TIME > 9) * (np.arange(240) % 9), np.arange(240))
AREA = kaplan_meier(LATE).at(np.arange(50, 100)).estimate.sum()
MORE = {"early edges": DynamicHazard(bins=np.arange(0, 180, 10))}
BEYOND = f"asked about time 200, but the training follow-up ends at {END:g}"
PAST_THE_END = {
    "survival": lambda model, t: model.predict_survival_function(X, [5, t], given=3),
    "interval": lambda model, t: model.predict_survival_interval(X[:2], [t], n_draws=10),
    "hazard": lambda model, t: model.predict_hazard_function(X, [t]),
    "cumulative": lambda model, t: model.predict_cumulative_hazard_function(X, [t]),
    "along": lambda model, t: model.predict_survival_along(X[:2], [0, 9], [t]),
    "median": lambda model, t: model.predict_median(X, t),
    "median given": lambda model, t: model.predict_median(X[:2], given=[1, t]),
    "mean": lambda model, t: model.predict_restricted_mean(X, t),
}


@pytest.mark.filterwarnings("ignore:Hardly anyone is at risk from 0 to 50")
@pytest.mark.parametrize("name", ESTIMATORS | MORE)
def test_restricted_means_start_at_the_first_entry(name):
    model = clone((ESTIMATORS | MORE)[name]).fit(X, LATE)
    grid = np.linspace(50, 100, 5001)
    expected = trapezoid(model.predict_survival_function(X[:9], grid, given=50), grid)
    assert_allclose(model.predict_restricted_mean(X[:9], 100), expected, atol=0.01)
    assert_allclose(model.predict_restricted_mean(X), model.predict_restricted_mean(X, given=50))
    assert model.predict_restricted_mean(X, 100).mean() == pytest.approx(AREA, rel=0.05)
    assert not model.predict_restricted_mean(X, 40).any()
    if hasattr(model, "predict_life_expectancy"):
        assert_allclose(*(model.predict_life_expectancy(X[:3], given) for given in (None, 50)))


def test_an_event_at_time_0_shortens_the_restricted_mean():
    model = CoxPoisson().fit([[0], [1]] * 2, make_target([0, 0, 2, 2], [1, 1, 0, 0]))
    assert model.predict_restricted_mean([[0]]) == pytest.approx(2 * np.exp(-0.5))


@pytest.mark.filterwarnings("ignore:.*`given` is at or past the default")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_only_models_that_cannot_forecast_warn(name):
    model = clone(ESTIMATORS[name]).fit(X, Y)
    for call in PAST_THE_END.values():
        call(model, END if name in ("cox", "frailty") else 200)
        if name in ("cox", "frailty"):
            with pytest.warns(UserWarning, match=BEYOND) as caught:
                call(model, 200)
            assert [warning.filename for warning in caught] == [__file__]


def test_baselines_causes_and_strata_warn_too():
    with pytest.warns(UserWarning, match=BEYOND):
        CoxPoisson().fit(X, Y).baseline_cumulative_hazard([200])
    causes = make_competing_target(TIME, EVENT * (1 + np.arange(240) % 2))
    with pytest.warns(UserWarning, match=BEYOND):
        CauseSpecific(CoxPoisson()).fit(X, causes).predict_cumulative_incidence(X, [200])
    rows = X.assign(site=np.where(TIME < 20, "brief", "long"))
    model = CoxPoisson(strata="site").fit(rows, Y)
    for predict in (model.predict_survival_function, model.predict_restricted_mean):
        with pytest.warns(UserWarning, match="'brief'"):  # the default times run past its end
            predict(rows)
    model.predict_survival_function(rows[TIME >= 20], [50])
    with pytest.warns(UserWarning, match="of stratum 'brief' ends at 19"):
        model.predict_survival_function(rows, [50])


@pytest.mark.parametrize("scoring", ["log_likelihood", make_scorer("neg_brier", [35])], ids=str)
def test_compare_names_a_model_that_cannot_be_scored_and_reports_the_rest(scoring):
    models = {"cox": CoxPoisson(), "dynamic": DynamicHazard(), "weibull": MultilevelAFT()}
    cv = (
        ForwardSplit([20, 30])
        if scoring == "log_likelihood"
        else [(np.flatnonzero(cut > TIME), np.flatnonzero(TIME > 9)) for cut in (20, 30)]
    )
    with pytest.warns(FitFailedWarning, match="'cox' could not be scored.*follow-up ends at"):
        result = compare(models, X, Y, cv=cv, scoring=scoring)
    assert list(result.scores) == list(result.summary().index) == ["dynamic", "weibull"]
    assert np.isfinite(result.summary()["se"]).all()
    assert "cox could not be scored: In 2 of 2 folds" in repr(result)
    assert len(result.plot().names) == 2
    with pytest.raises(ValueError, match="'cox' could not be scored"):
        result.summary("cox")
