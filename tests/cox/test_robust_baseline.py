"""The sandwich variance of a Cox baseline, which adjusted curves and incidences use."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import competing_cohort, load

from dynhaz import CauseSpecific, CoxPoisson, make_target
from dynhaz.inspection import standardize
from dynhaz.nonparametric import nelson_aalen

X, CAUSES = competing_cohort(300)
X, Y = X[["x", "treated"]], make_target(CAUSES["stop"], CAUSES["event"])


def errors(model, rows, y, weight=None):
    model.fit(rows, y, weight)
    adjusted = standardize(model, rows, "treated", [0, 1], [0.5, 1.5], sample_weight=weight)
    return np.r_[adjusted.curves.se.ravel(), adjusted.risk_difference.se[1].ravel()]


def test_without_covariates_it_is_that_of_the_robust_mean_count():
    rows, y = load("cgd")
    weight = 1 + y["subject"] % 3 / 2
    model = CoxPoisson(robust=True, formula="1").fit(rows, y, weight)
    expected = nelson_aalen(y, sample_weight=weight, robust=True).at(model.times_).se[0] ** 2
    found = model._fields["robust_variance"][1:]
    assert np.isclose(found, expected, rtol=1e-9, atol=0).sum() >= 12  # the checkpoints
    assert_allclose(np.sqrt(found / expected)[10:], 1, atol=0.08)


@pytest.mark.parametrize("strata", [None, "treated"])
def test_neither_the_scale_of_the_weights_nor_copies_in_a_cluster_change_the_errors(strata):
    model = CoxPoisson(strata=strata, robust=True)
    expected = errors(model, X, Y)
    assert_allclose(expected, errors(CoxPoisson(strata=strata), X, Y), rtol=0.1)
    assert_allclose(errors(model, X, Y, np.full(300, 100.0)), expected, rtol=1e-6)
    copies = pd.concat([X.assign(id=np.arange(300))] * 4, ignore_index=True)
    assert_allclose(errors(model.set_params(robust="id"), copies, np.tile(Y, 4)), expected, 1e-6)


def test_incidences_have_robust_limits_too():
    model = CauseSpecific(CoxPoisson(robust=True))
    limits = [
        model.fit(X, CAUSES, np.full(300, weight)).predict_incidence_interval(X[:3], [1])
        for weight in (1.0, 100.0)
    ]
    assert_allclose(*limits, rtol=1e-6)
