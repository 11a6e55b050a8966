"""CauseSpecific from a time already survived, and its updates."""

import pickle
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtri
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import competing_cohort, competing_rates, variance_by_differences

from dynhaz import (
    CauseSpecific,
    CoxPoisson,
    DynamicHazard,
    FrailtyCox,
    HazardGAM,
    MultilevelAFT,
    make_competing_target,
)
from dynhaz.exceptions import DataWarning, ExtrapolationWarning
from dynhaz.frailty import Shared
from dynhaz.incidence import delta_method, windows
from dynhaz.incidence.delta_method import chance_limits
from dynhaz.plotting import SurvivalCurveDisplay

# The estimator, the period to which times are rounded, and the decimals of its integration.
MODELS = {
    "cox": (CoxPoisson(), None, 1e-9),
    "cox with ties and strata": (CoxPoisson("efron", strata="treated"), 0.1, 1e-9),
    "robust cox": (CoxPoisson(robust=True), None, 1e-9),
    "frailty": (FrailtyCox(Shared("site")), None, 1e-9),
    "gam": (HazardGAM(), None, 1e-9),
    "logit": (DynamicHazard("logit", bins=np.arange(0, 4.1, 0.25)), 0.25, 1e-9),
    "pipeline": (make_pipeline(StandardScaler(), DynamicHazard()), None, 1e-9),
    "aft": (MultilevelAFT(), None, 1e-5),
}
AGES, TIMES = np.array([0.9, 0.0, 0.25, 0.9, 0.4, 1.3]), np.array([0.5, 0.0, 0.1, 1.0])


@cache
def fitted(name):
    estimator, period, _ = MODELS[name]
    X, y = competing_cohort(period=period)
    return CauseSpecific(estimator).fit(X, y), X[:6]


def by_ratio(model, rows, ages, times):
    """Condition each row's whole curves on having had no event."""
    curves = np.array(
        [
            model.predict_cumulative_incidence(rows[i : i + 1], np.r_[age, np.maximum(own, age)])[0]
            for i, (age, own) in enumerate(zip(ages, times, strict=True))
        ]
    )
    return (curves[..., 1:] - curves[..., :1]) / (1 - curves[..., :1].sum(axis=1, keepdims=True))


@pytest.mark.parametrize("name", MODELS)
@given(st.lists(st.sampled_from([0, 0.1, 0.25, 0.33, 0.9]), min_size=6, max_size=6), st.booleans())
def test_incidences_are_those_of_the_survivors(name, ages, ahead):
    (model, rows), ages = fitted(name), np.array(ages)
    found = model.predict_cumulative_incidence(rows, TIMES, ages, ahead=ahead)
    expected = by_ratio(model, rows, ages, TIMES + ahead * ages[:, None])
    assert_allclose(found, expected, atol=MODELS[name][2])
    survival = model.predict_survival_function(rows, TIMES, ages, ahead=ahead)
    assert_allclose(survival + found.sum(axis=1), 1)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "aft"])
def test_limits_do_not_depend_on_the_rows_that_share_a_grid(name, monkeypatch):
    (model, rows), few = fitted(name), {"n_draws": 20}
    monkeypatch.setattr(delta_method, "COARSE", 1000)  # no jumps are merged
    limits = np.array(model.predict_incidence_interval(rows, TIMES, AGES, ahead=True, **few))
    for i, age in enumerate(AGES):
        alone = model.predict_incidence_interval(rows[i : i + 1], TIMES + age, age, **few)
        assert_allclose(limits[:, [i]], alone, atol=1e-9)
    incidence = model.predict_cumulative_incidence(rows, TIMES, AGES, ahead=True)
    assert ((limits[0] <= incidence) & (incidence <= limits[1])).all()
    assert not limits[..., 1].any()
    monkeypatch.setattr(windows, "_FEWEST_TIMES", 1)
    apart = model.predict_incidence_interval(rows, TIMES, AGES, ahead=True, **few)
    assert_allclose(apart, limits, atol=1e-9)


def test_standard_errors_over_merged_jumps_have_three_decimals(monkeypatch):
    model, rows = fitted("cox")
    hazards, ages = model._causes().hazards(), AGES[:, None]
    arguments = hazards, [hazard.design(rows) for hazard in hazards], TIMES + ages, ages
    merged = delta_method.incidence_errors(*arguments)
    monkeypatch.setattr(delta_method, "COARSE", 1000)
    assert_allclose(merged, delta_method.incidence_errors(*arguments), atol=5e-4)


def test_limits_over_cox_are_the_delta_method_by_differences():
    X, y = competing_cohort(60)
    model = CauseSpecific(CoxPoisson()).fit(X, y)

    def incidence(model):
        return model.predict_cumulative_incidence(X[:3], [0.3, 0.8], AGES[:3], ahead=True)

    expected = chance_limits(
        incidence(model), variance_by_differences(model, incidence) ** 0.5, 0.9
    )
    found = model.predict_incidence_interval(X[:3], [0.3, 0.8], AGES[:3], ahead=True, level=0.9)
    assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("estimator", [CoxPoisson(), DynamicHazard()], ids=repr)
def test_constant_hazards_are_found_from_any_age(estimator):
    X, y = competing_cohort(6000)
    entry = 60 + y["stop"] * np.tile([0, 0, 0, 1e-3], 1500)
    model = CauseSpecific(estimator).fit(
        X, make_competing_target(60 + y["stop"], y["cause"], entry)
    )
    rows, ages = X[:200], np.linspace(60, 61, 200)
    total = (rates := competing_rates(rows)).sum(axis=1, keepdims=True)
    found = model.predict_cumulative_incidence(rows, [0.5], ages, ahead=True)[..., 0]
    limits = model.predict_incidence_interval(rows, [0.5], ages, ahead=True, n_draws=100)
    se = np.diff(limits, axis=0)[0, ..., 0] / (2 * ndtri(0.975))
    assert (np.abs(found - rates / total * -np.expm1(-total / 2)) < 3.5 * se).all()
    assert np.median(se) < 0.012
    some = slice(None, None, 40)
    assert_allclose(
        found[some], by_ratio(model, rows[some], ages[some], ages[some] + 0.5)[..., 0], atol=1e-6
    )


def test_an_age_that_hardly_anyone_reaches_loses_no_precision():
    X, y = competing_cohort()
    model = CauseSpecific(DynamicHazard(bins=1)).fit(X, y)
    rates = np.hstack([each.predict_hazard_function(X[:2], [1]) for each in model.estimators_])
    total = rates.sum(axis=1, keepdims=True)
    found = model.predict_cumulative_incidence(X[:2], [1], [0, 2000], ahead=True)
    assert_allclose(found[..., 0], rates / total * -np.expm1(-total))


def test_times_that_are_past_or_out_of_reach_are_warned_of():
    model, rows = fitted("cox")
    with pytest.warns(DataWarning, match="In row 5, `given`.*pass ahead=True"):
        assert not model.predict_cumulative_incidence(rows, [1], AGES)[5].any()
    with pytest.warns(ExtrapolationWarning, match="asked about time 4.3"):
        model.predict_incidence_interval(rows, [3], AGES, ahead=True)
    with pytest.raises(ValueError, match="`given` must be one time"):
        model.predict_survival_function(rows, [1], [0, 0])
    assert model.predict_incidence_interval(rows, [], AGES, ahead=True)[0].shape == (6, 2, 0)


def test_survival_is_drawn_from_given():
    model, rows = fitted("gam")
    display = SurvivalCurveDisplay.from_estimator(model, rows, [1, 2], given=0.5)
    assert_array_equal(display.survival, model.predict_survival_function(rows, [1, 2], 0.5))


def periods(X, y, start, stop):
    """Return the follow-up between two times, with causes as text."""
    kept = y["stop"] > start
    cause = np.array(["none", "default", "prepaid"])[y["cause"] * (y["stop"] <= stop)]
    time, starts = np.minimum(y["stop"], stop), np.full(kept.sum(), start)
    return X[kept], make_competing_target(time[kept], cause[kept], starts, X.index[kept], "none")


@pytest.mark.parametrize("link", ["exponential", "logit"])
def test_updates_come_out_as_a_fit_of_all_rows(link):
    (X, y), edges = competing_cohort(4000, period=0.25), np.arange(0, 2.1, 0.25)
    model = CauseSpecific(DynamicHazard(link)).partial_fit(*periods(X, y, 0, 1.5), bins=edges[:7])
    assert model.estimator.bins == "auto"
    model.partial_fit(*periods(X, y, 1.5, 1.75))
    model = pickle.loads(pickle.dumps(model)).partial_fit(*periods(X, y, 1.75, 2), bins=[2])
    whole = CauseSpecific(DynamicHazard(link, bins=edges)).fit(*periods(X, y, 0, 2))
    ours, theirs = (each.predict_cumulative_incidence(X[:20], given=1) for each in (model, whole))
    assert_allclose(ours, theirs, atol=2e-3)
    for ours, theirs in zip(model.estimators_, whole.estimators_, strict=True):
        assert_array_equal(ours.n_events_, theirs.n_events_)
        assert_array_equal(ours.n_at_risk_, theirs.n_at_risk_)
    assert model.follow_up_ == (0, 2)
    assert model.summary().facts["events"] == whole.summary().facts["events"]
    assert "subjects" not in model.summary().facts


def test_an_update_may_lack_a_cause_but_not_add_one():
    X, y = competing_cohort(600)
    model = CauseSpecific(DynamicHazard(bins=4)).fit(*periods(X, y, 0, 1))
    before, start = model.predict_cumulative_incidence(X[:3]), np.ones(40)

    def month(label):
        return make_competing_target(start + 0.25, [label] + ["no"] * 39, start, censored="no")

    with pytest.raises(ValueError, match="cause 'sold', but the model's causes are 'default', "):
        model.partial_fit(X[:40], month("sold"))
    broken = pickle.loads(pickle.dumps(model))
    broken.estimators_[1].set_params(order=2)
    with pytest.raises(ValueError, match="`order` has changed"):
        broken.partial_fit(X[:40], month("default"))
    assert_array_equal(broken.predict_cumulative_incidence(X[:3]), before)
    assert broken.estimators_[0].bin_edges_[-1] == 1
    model.partial_fit(X[:40], month("prepaid"))
    assert [each.n_events_[-1] for each in model.estimators_] == [0, 1]


def test_only_an_estimator_that_updates_gives_partial_fit():
    assert hasattr(clone(CauseSpecific(DynamicHazard())), "partial_fit")
    assert not hasattr(CauseSpecific(CoxPoisson()), "partial_fit")
