"""Strata that enter or end at different times are compared over the time that they share."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from dynhaz import CauseSpecific, CoxPoisson, FineGray, make_competing_target, make_target
from dynhaz.exceptions import ExtrapolationWarning
from dynhaz.inspection import standardize
from dynhaz.metrics import make_scorer
from dynhaz.plotting import SurvivalCurveDisplay

rng = np.random.default_rng(0)
X = pd.DataFrame({"x": rng.normal(size=3000), "g": rng.choice(["a", "b"], 3000)})
ROWS = pd.DataFrame({"x": [0.0, 0.0], "g": ["a", "b"]})
TIME, CAUSE = rng.exponential(20, 3000), rng.integers(1, 3, 3000)
ENTRY = np.where(X["g"] == "a", 50.0, 65.0) + rng.integers(0, 5, 3000)
END = np.where(X["g"] == "a", 60.0, 10.0)
LATE = make_target(np.minimum(ENTRY + TIME, 90), ENTRY + TIME <= 90, ENTRY)
SHORT = make_target(np.minimum(TIME, END), TIME <= END)


def with_causes(y):
    start = y["start"] if "start" in y.dtype.names else None
    return make_competing_target(y["stop"], y["event"] * CAUSE, start=start)


def true_mean(length):
    return 20 * (1 - np.exp(-length / 20))


@pytest.fixture(scope="module")
def late():
    return CoxPoisson(strata="g").fit(X, LATE)


@pytest.fixture(scope="module")
def short():
    return CoxPoisson(strata="g").fit(X, SHORT)


def test_means_and_medians_start_at_the_shared_entry(late):
    with pytest.warns(ExtrapolationWarning, match=r"share: given=65\.0"):
        means = late.predict_restricted_mean(ROWS)
    assert_allclose(means, true_mean(25), rtol=0.05)
    assert_allclose(means, late.predict_restricted_mean(ROWS, given=65.0))
    with pytest.warns(ExtrapolationWarning, match=r"share: given=65\.0"):
        medians = late.predict_median(ROWS)
    assert_allclose(medians, 65 + 20 * np.log(2), rtol=0.02)
    with pytest.warns(ExtrapolationWarning, match=r"share: given=65\.0"):
        limits = late.predict_median_interval(ROWS)
    assert_allclose(limits, late.predict_median_interval(ROWS, given=65.0))


def test_means_end_at_the_shared_horizon(short):
    with pytest.warns(ExtrapolationWarning, match=r"share: horizon=10\.0"):
        means = short.predict_restricted_mean(ROWS)
    assert_allclose(means, true_mean(10), rtol=0.03)
    assert_allclose(means, short.predict_restricted_mean(ROWS, horizon=10.0))


def test_rows_of_a_complete_stratum_keep_the_whole_span(late, short):
    assert_allclose(late.predict_restricted_mean(ROWS[:1]), true_mean(40), rtol=0.05)
    assert_allclose(short.predict_restricted_mean(ROWS[:1]), true_mean(60), rtol=0.05)


def test_a_median_past_a_short_stratum_warns_unless_it_is_reached(short):
    with pytest.warns(ExtrapolationWarning, match="ends early"):
        assert short.predict_median(ROWS)[1] == np.inf
    quick = CoxPoisson(strata="g").fit(X, make_target(np.minimum(TIME, 2 * END), TIME <= 2 * END))
    assert_allclose(quick.predict_median(ROWS), pd.Series(TIME).groupby(X["g"]).median(), rtol=0.01)


@pytest.mark.parametrize(
    "method",
    ["survival_function", "survival_interval", "cumulative_hazard_function", "hazard_function"],
)
def test_curves_warn_of_time_that_a_stratum_lacks(late, short, method):
    with pytest.warns(ExtrapolationWarning, match=r"enters later.*given=65\.0"):
        getattr(late, f"predict_{method}")(ROWS, [60, 80])
    with pytest.warns(ExtrapolationWarning, match=r"ends early.*at most 10\.0"):
        getattr(short, f"predict_{method}")(ROWS)
    assert np.isfinite(getattr(short, f"predict_{method}")(ROWS, [10.0])).all()


def test_curves_from_each_rows_own_entry_are_right(late):
    found = late.predict_survival_function(ROWS, [80], given=[50, 65])[:, 0]
    assert_allclose(found, np.exp([-30 / 20, -15 / 20]), atol=0.04)
    assert_allclose(late.predict_survival_along(ROWS, [50, 70], [80]), found[0], atol=0.04)
    with pytest.warns(ExtrapolationWarning, match="enters later"):
        late.predict_survival_along(ROWS, [50, 55], [80])


def test_the_likelihood_needs_no_shared_time(late):
    assert np.isfinite(make_scorer("log_likelihood")(late, X, LATE))


def test_default_plots_cover_the_shared_time(late, short):
    assert SurvivalCurveDisplay.from_estimator(late, ROWS).times[0] == 65
    assert SurvivalCurveDisplay.from_estimator(short, ROWS).times[-1] == 10


@pytest.mark.parametrize(
    ("model", "y", "span"),
    [
        (CoxPoisson(strata="g"), LATE, (65, 90)),
        (CoxPoisson(strata="g"), SHORT, (0, 10)),
        (make_pipeline(FunctionTransformer(), CoxPoisson(strata="g")), SHORT, (0, 10)),
        (CauseSpecific(CoxPoisson(strata="g")), with_causes(LATE), (65, 90)),
        (CauseSpecific(CoxPoisson(strata="g")), with_causes(SHORT), (0, 10)),
        (FineGray(1, strata="g"), with_causes(SHORT), (0, 10)),
    ],
)
def test_standardize_finds_the_true_means_over_the_shared_time(model, y, span):
    result = standardize(model.fit(X, y), X[:200], "g", ["a", "b"])
    assert_allclose([result.origin, result.horizon], span, atol=0.1)
    length, found = result.horizon - result.origin, result.restricted_mean
    right = true_mean(length) if result.causes is None else (length - true_mean(length)) / 2
    assert (np.abs(found.estimate - right) < 3 * found.se).all()
    assert "Stratum" in repr(result)


@pytest.mark.parametrize(
    "asked", [{"given": 50}, {"times": [60]}, {"times": [60, 80]}, {"horizon": 60}]
)
def test_standardize_warns_of_time_before_a_stratum_enters(late, asked):
    with pytest.warns(ExtrapolationWarning, match="enters later|all strata have entered"):
        standardize(late, X[:50], "g", ["a", "b"], **asked)


def test_standardize_looks_only_at_the_strata_that_it_averages(short):
    cohort, values = X[:200], [0.0, 1.0]
    assert standardize(short, cohort, "x", values).horizon == 10
    weight = 1.0 * (cohort["g"] == "a")
    assert standardize(short, cohort, "x", values, sample_weight=weight).horizon > 55


def test_incidences_warn_of_time_that_a_stratum_lacks():
    specific = CauseSpecific(CoxPoisson(strata="g"))
    with pytest.warns(ExtrapolationWarning, match="enters later"):
        specific.fit(X, with_causes(LATE)).predict_cumulative_incidence(ROWS, [80])
    for model in (specific, FineGray(1, strata="g")):
        model.fit(X, with_causes(SHORT))
        with pytest.warns(ExtrapolationWarning, match="ends early"):
            model.predict_cumulative_incidence(ROWS)
