"""Ranking needs no baseline, and so takes strata that the fit has not seen."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GroupKFold, cross_val_score
from support import cohort

from dynhaz import CoxPoisson, FrailtyCox, make_target
from dynhaz.covariates import CovariateTable


@pytest.mark.parametrize("ties", ["efron", "exact"])
def test_matched_sets_are_cross_validated(ties):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(90, 3))
    utility = x + rng.gumbel(size=x.shape)
    case = utility == utility.max(axis=1, keepdims=True)
    sets = np.repeat(np.arange(90), 3)
    X = pd.DataFrame({"x": x.ravel(), "set": [f"set {k}" for k in sets]})
    y, in_order = make_target(np.ones(270), case.ravel()), (x[case][:, None] > x).sum(axis=1) / 2
    folds = list(GroupKFold(3).split(X, groups=sets))
    scores = cross_val_score(CoxPoisson(ties, strata="set"), X, y, cv=folds, error_score="raise")
    assert_allclose(scores, [in_order[sets[test]].mean() for _, test in folds])
    with pytest.raises(ValueError, match="keep each matched set in one fold"):
        CoxPoisson(ties, strata="set").fit(X, y).score(X[::3], y[::3])


def with_secondary(strata):
    levels = np.random.default_rng(0).normal(size=24)
    table = {"site": np.repeat(np.arange(12), 2), "start": [0, 30] * 12, "stop": [30, 200] * 12}
    return CoxPoisson("efron", strata, secondary=CovariateTable(table | {"air": levels}, "site"))


STRATA = ["ward", "sex"]
MODELS = [CoxPoisson("efron", STRATA), FrailtyCox("site", STRATA), with_secondary(STRATA)]


@pytest.mark.parametrize("model", MODELS)
def test_renaming_strata_changes_no_score(model):
    X, time, event = cohort()
    X, y = X.assign(ward=np.arange(240) % 3, sex=np.arange(240) % 2), make_target(time, event)
    model.fit(X, y)
    renamed = X.assign(ward=X.ward * 10)
    assert model.score(renamed, y) == model.score(X, y)
    kept = X.ward == 0 if model.secondary else slice(None)
    assert_allclose(model.predict(renamed)[kept], model.predict(X)[kept])
    with pytest.raises(ValueError, match=r"no baseline hazard.*'concordance'"):
        model.predict_survival_function(renamed)


def test_a_changing_risk_in_a_new_stratum_is_averaged_over_all_baselines():
    X, time, event = cohort()
    X = X.assign(ward=np.arange(240) % 3)
    model = with_secondary("ward").fit(X, make_target(time, event))
    weights = model.baseline_cumulative_hazard()[:, -1]
    known = np.exp([model.predict(X.assign(ward=k)) for k in range(3)])
    assert_allclose(np.exp(model.predict(X.assign(ward=7))), np.average(known, 0, weights))
