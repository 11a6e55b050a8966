"""scikit-learn's wrappers and selectors around our estimators."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.feature_selection import RFE, RFECV, SelectFromModel
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dynhaz import (
    CoxPoisson,
    DynamicHazard,
    FrailtyCox,
    HazardGAM,
    MultilevelAFT,
    MultilevelHazard,
    make_target,
)
from dynhaz.frailty import Shared
from dynhaz.metrics import make_scorer
from dynhaz.metrics.scorers import METRICS
from dynhaz.model_selection import compare
from dynhaz.plotting import ForestDisplay

RNG = np.random.default_rng(0)
X = pd.DataFrame({"site": RNG.integers(0, 8, 200)} | {k: RNG.normal(size=200) for k in "ab"})
Y = make_target(RNG.exponential(size=200) * np.exp(-X.a), np.ones(200))


def rfe():
    return RFE(CoxPoisson(), n_features_to_select=1)


WRAPPED = {
    "rfe": rfe().fit,
    "rfecv": RFECV(CoxPoisson(), cv=2, step=2, scoring=make_scorer("log_likelihood")).fit,
    "nested": make_pipeline(make_pipeline(StandardScaler()), make_pipeline(rfe())).fit,
    "frozen": lambda X, y: FrozenEstimator(make_pipeline(StandardScaler(), rfe()).fit(X, y)),
    "frozen last": lambda X, y: make_pipeline(FrozenEstimator(rfe().fit(X, y))),
    "search": GridSearchCV(rfe(), {"step": [1]}, cv=2).fit,
}


@pytest.mark.parametrize("name", WRAPPED)
def test_scorers_and_displays_reach_the_model(name):
    wrapped, bare = WRAPPED[name](X, Y), CoxPoisson().fit(X[["a"]], Y)
    for scorer in map(make_scorer, METRICS):
        assert scorer(wrapped, X, Y) == pytest.approx(scorer(bare, X[["a"]], Y))
    assert ForestDisplay.from_estimator(wrapped).labels == ["a"]


def test_compare_weights_a_selector_and_leaves_a_frozen_model_alone():
    weight, frozen = 1 + np.arange(200) % 2, FrozenEstimator(CoxPoisson().fit(X, Y))
    models = {"rfe": make_pipeline(rfe()), "a": CoxPoisson(formula="a"), "frozen": frozen}
    before = frozen.coef_.copy()
    with pytest.warns(UserWarning, match="not fitted anew in each fold: 'frozen'. If"):
        result = compare(models, X, Y, cv=2, sample_weight=weight)
    scores = result.scores
    assert "its scores are too good" in repr(result)
    assert_allclose(scores["rfe"], scores["a"])
    assert_allclose(frozen.coef_, before)


def test_an_unfitted_search_is_named():
    with pytest.raises(ValueError, match="Fit this GridSearchCV first"):
        make_scorer("auc")(GridSearchCV(CoxPoisson(), {"alpha": [1]}), X, Y)


@pytest.mark.parametrize(
    "model", [CoxPoisson(), DynamicHazard(), MultilevelHazard(), MultilevelAFT()], ids=repr
)
def test_selectors_choose_rightly(model):
    assert list(RFE(model, n_features_to_select=1).fit(X, Y).get_feature_names_out()) == ["a"]
    # Two levels make one column, which lines up.
    rows = X.assign(site=np.where(X.site > 3, "north", "south"))
    selector = SelectFromModel(model, max_features=1).fit(rows, Y)
    assert list(selector.get_feature_names_out()) == ["a"]


@pytest.mark.parametrize(
    ("model", "rows"),
    [
        (CoxPoisson(strata=0), X),
        (CoxPoisson(offset=2), X),
        (CoxPoisson(robust=0), X.assign(site=np.arange(200))),
        (CoxPoisson(formula="b + site + a"), X),
        (CoxPoisson(formula="a * b"), X),
        (CoxPoisson(), X.astype({"site": "category"})),
        (DynamicHazard(), X.assign(site=(X.site % 3).astype(str))),
        (FrailtyCox(Shared(0)), X),
        (MultilevelHazard(levels=0), X),
        (MultilevelHazard(time_interactions=[1]), X),
        (MultilevelAFT(levels=0), X),
    ],
    ids=lambda each: "" if isinstance(each, pd.DataFrame) else repr(each),
)
def test_selectors_refuse_coefficients_that_do_not_line_up(model, rows):
    fitted = clone(model).fit(rows, Y)
    for selector in (
        SelectFromModel(fitted, prefit=True),
        SelectFromModel(FrozenEstimator(fitted)).fit(rows, Y),
        SelectFromModel(
            make_pipeline(fitted), prefit=True, importance_getter="_final_estimator.coef_"
        ),
    ):
        with pytest.raises(ValueError, match="one coefficient for each column"):
            selector.get_support()
    assert FrozenEstimator(fitted).coef_ is fitted.coef_


def test_rfe_refuses_too_but_a_getter_of_ones_own_is_trusted():
    with pytest.raises(ValueError, match="one coefficient for each column"):
        RFE(CoxPoisson(strata=0)).fit(X, Y)
    with pytest.raises(ValueError, match="HazardGAM has none"):
        RFE(HazardGAM()).fit(X, Y)
    selector = RFE(
        CoxPoisson(strata=0), n_features_to_select=2, importance_getter=lambda m: np.r_[9, m.coef_]
    )
    assert list(selector.fit(X, Y).get_feature_names_out()) == ["site", "a"]
