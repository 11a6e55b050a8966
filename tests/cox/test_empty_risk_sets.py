"""Curves do not rest on a few early entrants, nor pass in silence a time with nobody at risk."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dynhaz import CauseSpecific, CoxPoisson, FrailtyCox, make_competing_target, make_target
from dynhaz.exceptions import ExtrapolationWarning
from dynhaz.followup.lapses import find_lapses
from dynhaz.inputs.validation import check_followup
from dynhaz.inspection import standardize
from dynhaz.metrics import make_scorer

N = 1200
ROWS = pd.DataFrame({"x": 0.0, "sex": ["f", "m"], "home": 0})


def retirement_home():
    """Everyone has a hazard of 0.1. Two men die before the others enter, from 65."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=N), "sex": np.tile(["m", "f"], N // 2)})
    entry = 65.0 + rng.integers(0, 8, N)
    entry[1:20:2] = 61.0  # too few women for the men to count as a late stratum
    age = entry + rng.exponential(10, N)
    entry[[0, 2]], age[[0, 2]] = [62.0, 63.0], [64.5, 64.9]
    return X.assign(home=rng.integers(30, size=N)), make_target(
        np.minimum(age, 95), age < 95, entry
    )


X, Y = retirement_home()
MEN = (X["sex"] == "m").to_numpy()
TRUE_MEAN, TRUE_MEDIAN = 10 * (1 - np.exp(-2.5)), 65 + 10 * np.log(2)


@pytest.mark.parametrize("is_stratified", [True, False])
@pytest.mark.parametrize("kind", [CoxPoisson, FrailtyCox])
def test_medians_and_means_start_after_the_risk_set_empties(kind, is_stratified):
    rows, options = (slice(None), {"strata": "sex"}) if is_stratified else (MEN, {})
    clusters = ["home"] if kind is FrailtyCox else []
    columns = ["x", *options.values(), *clusters]
    model = pickle.loads(pickle.dumps(kind(*clusters, **options).fit(X[columns][rows], Y[rows])))
    new = ROWS[columns]
    with pytest.warns(ExtrapolationWarning, match=r"empties.*given=65\.0"):
        assert_allclose(model.predict_median(new), TRUE_MEDIAN, atol=1)
    with pytest.warns(ExtrapolationWarning, match=r"empties.*given=65\.0"):
        assert_allclose(model.predict_restricted_mean(new, 90), TRUE_MEAN, rtol=0.1)
    with pytest.warns(ExtrapolationWarning, match=r"empties.*Start later, with given=65\.0"):
        model.predict_survival_interval(new, [75])
    with pytest.warns(ExtrapolationWarning, match="empties"):
        model.predict_median(new, given=63)
    assert_allclose(model.predict_survival_function(new, [75], given=65.0), np.exp(-1), atol=0.06)
    assert model.predict_survival_function(new, [64])[1, 0] == 1


def test_other_strata_and_the_likelihood_are_left_alone():
    model = CoxPoisson(strata="sex").fit(X, Y)
    assert model.predict_median(ROWS[:1]) == model.predict_median(ROWS[:1], given=61)
    assert np.isfinite(make_scorer("log_likelihood")(model, X, Y))


@pytest.mark.parametrize("has_causes", [False, True])
def test_standardize_finds_no_effect_of_two_early_deaths(has_causes):
    model, y = CoxPoisson(strata="sex"), Y
    if has_causes:  # the early deaths are of the second cause only
        cause = Y["event"] * (2 - np.arange(N) // 4 % 2)
        model, y = CauseSpecific(model), make_competing_target(Y["stop"], cause, start=Y["start"])
    result = standardize(model.fit(X, y), X[:100], "sex", ["f", "m"], horizon=90)
    right = (25 - TRUE_MEAN) / 2 if has_causes else TRUE_MEAN
    assert result.origin == 65
    assert (np.abs(result.restricted_mean.estimate - right) < 3 * result.restricted_mean.se).all()
    assert "risk set of stratum 'm' empties" in repr(result)
    with pytest.warns(ExtrapolationWarning, match=r"empties.*given=65\.0"):
        standardize(model, X[:100], "sex", ["f", "m"], horizon=90, given=62)


def test_a_wait_between_two_cohorts_is_named():
    rng = np.random.default_rng(0)
    entry, time = np.where(np.arange(N) < 0.7 * N, 0.0, 20.0), rng.exponential(10, N)
    model = CoxPoisson().fit(X[["x"]], make_target(entry + np.minimum(time, 10), time < 10, entry))
    new = ROWS[["x"]][:1]
    with pytest.warns(ExtrapolationWarning, match=r"between 10 and 20.*given=20\.0.*before 10"):
        model.predict_survival_function(new, [25])
    assert_allclose(model.predict_median(new), 10 * np.log(2), rtol=0.1)
    for start in (0, 20):
        found = model.predict_survival_function(new, [10], given=start, ahead=True)
        assert_allclose(found, np.exp(-1), atol=0.06)


def test_counts_are_repeated_rows():
    data = check_followup(Y[MEN], np.where(Y["start"][MEN] < 65, 50, 1))
    one = np.zeros(len(data.rows), dtype=np.intp)
    assert find_lapses(data, one, are_counts=True) is None
    assert find_lapses(data, one, are_counts=False).restart == [65]


def test_ordinary_late_entry_rarely_lapses():
    rng, n_found = np.random.default_rng(0), 0
    for _ in range(100):
        entry = rng.normal(62, 9, 300)
        age = 10 * np.log(np.exp(entry / 10) + 4000 * rng.exponential(size=300))
        end = entry + rng.uniform(2, 15, 300)
        data = check_followup(make_target(np.minimum(age, end), age < end, entry), None)
        n_found += find_lapses(data, np.zeros(300, dtype=np.intp), are_counts=True) is not None
    assert n_found <= 2


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_each_stratum_lapses_as_it_would_alone(seed):
    rng = np.random.default_rng(seed)
    entry, stratum = np.round(rng.normal(0, 2, 240), 1), np.arange(240) % 4
    y = make_target(entry + rng.exponential(1.5, 240), rng.random(240) < 0.8, entry)

    def lapses(rows, codes):
        found = find_lapses(check_followup(y[rows], None), codes, are_counts=True)
        return np.column_stack(found) if found else np.empty((0, 5))

    together = lapses(slice(None), stratum)
    for k in range(4):
        alone = lapses(stratum == k, np.zeros(60, dtype=np.intp))
        assert_allclose(together[together[:, 0] == k, 1:], alone[:, 1:], atol=1e-5)
