import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import competing_cohort, mgus, reference

from dynhaz import CauseSpecific, CoxPoisson, FineGray, make_competing_target, make_target
from dynhaz.model_selection import split_rows
from dynhaz.plotting import EffectDisplay, ForestDisplay, IncidenceDisplay

R = reference("competing_risks")
X, Y = mgus()
UNTIED = mgus(untied=True)[1]
YEARS = make_competing_target(np.ceil(Y["stop"] / 12), Y["cause"])
NEW, TIMES = pd.DataFrame({"age": [55, 70, 82], "male": [0, 1, 1]}), [24, 60, 120, 240]


@pytest.mark.parametrize(
    ("name", "cause", "y"),
    [("crr_1", 1, Y), ("crr_2", 2, Y), ("crr_years", 1, YEARS), ("crr_untied", 1, UNTIED)],
)
def test_equals_crr(name, cause, y):
    model, expected = FineGray(cause).fit(X, y), R[name]
    assert_allclose(model.coef_, expected["coef"], rtol=1e-7)
    assert_allclose(model.coef_cov_, expected["cov"], rtol=1e-7)
    assert model.log_likelihood_ == pytest.approx(expected["loglik"], abs=1e-7)
    assert model.null_log_likelihood_ == pytest.approx(expected["null"], abs=1e-7)


@pytest.mark.parametrize("cause", [1, 2])
def test_incidence_equals_crr_and_its_limits_are_near_survfit(cause):
    model, expected = FineGray(cause).fit(X, Y), R[f"crr_{cause}"]
    incidence = model.predict_cumulative_incidence(NEW, TIMES)
    assert_allclose(incidence, np.array(expected["incidence"])[:, None], rtol=1e-8)
    # survival's finegray breaks ties with censoring in another way, and takes its weights as known.
    limits = model.predict_incidence_interval(NEW, TIMES)
    for ours, side in zip(limits, ("lower", "upper"), strict=True):
        assert_allclose((ours - incidence)[:, 0], expected[side] - incidence[:, 0], rtol=0.04)


def test_strata_have_their_own_censoring_as_in_finegray():
    model = FineGray(1, strata="male").fit(X, UNTIED)
    assert model.coef_[0] == pytest.approx(R["finegray_strata"]["coef"], rel=1e-7)
    assert model.coef_se_[0] == pytest.approx(R["finegray_strata"]["se"], rel=0.01)


def test_two_copies_as_strata_halve_the_variance():
    twice = pd.concat([X.assign(copy=0), X.assign(copy=1)])
    model = FineGray(1, strata="copy").fit(twice, np.r_[Y, Y])
    assert_allclose(2 * model.coef_cov_, R["crr_1"]["cov"], rtol=1e-7)


def test_copies_in_one_cluster_add_nothing():
    rows = X.assign(person=np.arange(len(X)))
    model = FineGray(1, robust="person").fit(pd.concat([rows, rows]), np.r_[Y, Y])
    assert_allclose(model.coef_cov_, R["crr_1"]["cov"], rtol=1e-7)
    assert model.summary().facts["independent clusters"] == len(X)


def test_sampling_weights_need_robust_errors_and_then_have_no_scale():
    with pytest.warns(UserWarning, match="robust=True"):
        FineGray(1).fit(X, Y, np.full(len(Y), 50.5))
    model = FineGray(1, robust=True).fit(X, Y, np.full(len(Y), 50.5))
    assert_allclose(model.coef_cov_, R["crr_1"]["cov"], rtol=1e-7)
    plain = FineGray(1).fit(X, Y).predict_incidence_interval(NEW, TIMES)
    assert_allclose(model.predict_incidence_interval(NEW, TIMES), plain)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([None, 0.5]))
@pytest.mark.filterwarnings("ignore:Times are heavily tied")
def test_weights_are_copies_in_any_order(seed, period):
    (rows, y), rng = competing_cohort(120, seed, period), np.random.default_rng(seed)
    rows["site"] %= 2
    weight = rng.integers(0, 4, len(y))
    copies = rng.permutation(np.repeat(np.arange(len(y)), weight))
    one = FineGray(1, strata="site").fit(rows, y, weight)
    other = FineGray(1, strata="site").fit(rows.iloc[copies], y[copies])
    assert_allclose(one.coef_, other.coef_, atol=1e-7)
    assert_allclose(one.coef_cov_, other.coef_cov_, atol=1e-7)
    assert_allclose(*(m.predict_incidence_interval(rows, [1]) for m in (one, other)), atol=1e-7)


def test_with_one_cause_it_is_a_robust_cox_model():
    rows = X.assign(shift=0.3 * X.male)
    model = FineGray(1, offset="shift").fit(rows, make_competing_target(Y["stop"], 1 * Y["event"]))
    cox = CoxPoisson(offset="shift", robust=True).fit(rows, make_target(Y["stop"], Y["event"]))
    assert_allclose(model.coef_, cox.coef_)
    assert_allclose(model.coef_cov_, cox.coef_cov_)


def test_split_rows_change_nothing():
    model = FineGray(1).fit(*split_rows(X, Y, [30, 100])[:2])
    assert_allclose(model.coef_cov_, R["crr_1"]["cov"], rtol=1e-7)
    assert_allclose(model.predict_cumulative_incidence(NEW, TIMES)[:, 0], R["crr_1"]["incidence"])


def test_score_is_wolbers_concordance():
    rows, y = competing_cohort(150)
    model = FineGray(1).fit(rows, y)
    risk, stop, cause = model.predict(rows), y["stop"], y["cause"]
    pairs = (cause == 1)[:, None] & ((stop[:, None] < stop) | (cause == 2))
    assert model.score(rows, y) == pytest.approx((risk[:, None] > risk)[pairs].mean())
    assert cross_val_score(make_pipeline(StandardScaler(), FineGray(1)), rows, y, cv=2).min() > 0.55


def test_factors_formulas_summary_displays_and_pickles():
    rows = X.assign(male=np.where(X.male, "M", "F"))
    labels = np.array(["alive", "cancer", "death"])[Y["cause"]]
    y = make_competing_target(Y["stop"], labels, censored="alive")
    model = FineGray("cancer").fit(pl.DataFrame(rows.to_dict("list")), y)
    assert model.term_names_ == ["age", "male[M]"]
    assert_allclose(model.summary()["subdistribution_hazard_ratio"], np.exp(R["crr_1"]["coef"]))
    assert model.summary().facts["events"] == (labels == "cancer").sum()
    assert model.summary().facts["competing events"] == (labels == "death").sum()
    forest = ForestDisplay.from_estimator(model)
    assert forest.ratio_label == "Subdistribution hazard ratio\nfor cause cancer"
    assert forest.estimate[-1] == pytest.approx(np.exp(model.coef_[1]))
    assert IncidenceDisplay.from_estimator(model, rows).labels == ["cancer"]
    curved = FineGray("cancer", formula="bs(age, df=4) + male").fit(rows, y)
    assert curved.wald_test("bs(age, df=4)").df == 4
    EffectDisplay.from_estimator(curved, rows, "age")
    assert_array_equal(pickle.loads(pickle.dumps(curved)).predict(rows), curved.predict(rows))
    assert not hasattr(clone(curved), "coef_")


def test_columns_that_cannot_be_estimated_are_named():
    with pytest.warns(UserWarning, match="'same' of X is constant"):
        assert FineGray(1).fit(X.assign(same=3.0), Y).summary().remarks[-1] == "not estimated"
    spared = (Y["cause"] != 1) & (np.arange(len(Y)) % 9 == 0)
    with pytest.warns(UserWarning, match="'spared' of X separates"):
        model = FineGray(1).fit(X.assign(spared=1.0 * spared), Y)
    assert model.summary().remarks[-1] == "separates"
    assert model.coef_se_[-1] > 1
    with pytest.warns(UserWarning, match="rest on only 6 event"):
        FineGray(3).fit(X, make_competing_target(Y["stop"], np.r_[[3] * 6, Y["cause"][6:]]))
    with pytest.warns(ConvergenceWarning, match="FineGray did not"):
        FineGray(2, max_iter=1).fit(X, Y)
    with pytest.warns(UserWarning, match="FineGray was asked about time 999"):
        model.predict_cumulative_incidence(X.assign(spared=0.0), [999])


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (FineGray(3), Y, "causes in y are 1, 2"),
        (FineGray(0), Y, "causes in y are 1, 2"),
        (FineGray([1, 2]), Y, "one label"),
        (FineGray(1), make_target(Y["stop"], Y["event"]), "make_competing_target"),
        (FineGray(1), make_competing_target(Y["stop"], Y["cause"], Y["stop"] / 2), "one origin"),
        (CauseSpecific(FineGray(1)), Y, "hazard estimator"),
    ],
)
def test_what_it_cannot_take(model, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)
    with pytest.raises(NotFittedError):
        model.predict_cumulative_incidence(X)


def test_covariates_that_change_are_refused():
    rows, y, _ = split_rows(X, Y, [30])
    with pytest.raises(ValueError, match="covariates that change"):
        FineGray(1).fit(rows.assign(age=rows.age + y["start"] / 12), y)
