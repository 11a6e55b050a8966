"""Covariates with a baseline of their own."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import ignore_given_bins, load, reference

from dynhaz import MultilevelHazard, make_target
from dynhaz.plotting import ForestDisplay

pytestmark = ignore_given_bins
X, Y = load("veteran")
X, EDGES, TIMES = X[["karno", "trt", "age"]], [0, 20, 50, 100, 200, 999], [10, 30, 70, 150, 500]


@pytest.mark.parametrize(
    ("baseline", "last"), [("step", "trt:(200, 999]"), ("polynomial", "trt:log(t)^2")]
)
def test_they_agree_with_glm(baseline, last):
    model = MultilevelHazard(
        baseline=baseline,
        bins=EDGES,
        degree=2,
        time_interactions="age",
        baseline_interactions=["karno", "trt"],
    ).fit(X, Y)
    expected, new = reference("multilevel")[baseline], X[:1].assign(karno=35, trt=1, age=60)
    assert_allclose([model.coef_, model.coef_se_], [expected["coef"], expected["se"]], rtol=1e-5)
    assert_allclose(model.predict_hazard_function(new, TIMES)[0], expected["hazard"], rtol=1e-6)
    assert model.wald_test("karno:baseline").statistic == pytest.approx(expected["wald"], rel=1e-5)
    assert "Wald test of karno:baseline" in model.summary().facts
    assert model.term_names_[-1] == last
    # What a display of effects reads.
    change = np.array([[10.0, -1, 0]])
    ratios = model.predict_hazard_function(new + change, TIMES) / model.predict_hazard_function(
        new, TIMES
    )
    terms = np.vstack([model._effects()._with_time(change, t) for t in TIMES])
    assert_allclose(terms @ model.coef_, np.log(ratios[0]))


@pytest.mark.parametrize("link", ["exponential", "logit", "cloglog"])
@pytest.mark.parametrize("baseline", ["step", "weibull"])
def test_each_level_of_a_factor_gets_the_fit_that_it_would_alone(link, baseline):
    rng = np.random.default_rng(0)
    arm = pd.DataFrame({"arm": np.repeat(list("abc"), 200)})
    time = np.ceil(3 * rng.weibull(np.repeat([0.7, 1, 2], 200)))
    y, options = make_target(np.minimum(time, 4), time <= 4), {"link": link, "baseline": baseline}
    model = MultilevelHazard(bins=range(5), baseline_interactions="arm", **options).fit(arm, y)
    for rows in np.split(np.arange(600), 3):
        alone = MultilevelHazard(bins=range(5), **options).fit(np.empty((200, 0)), y[rows])
        assert_allclose(
            model.predict_survival_function(arm.iloc[rows[:1]]),
            alone.predict_survival_function(np.empty((1, 0))),
            rtol=1e-6,
        )
    assert model.wald_test("arm:baseline").df == (6 if baseline == "step" else 2)
    assert model.score(arm, y) > MultilevelHazard(bins=range(5), **options).fit(arm, y).score(
        arm, y
    )


@settings(max_examples=10)
@given(st.floats(-1e3, 1e3), st.sampled_from([1e-4, 1e4]), st.sampled_from(["step", "polynomial"]))
def test_units_change_no_prediction_or_test(shift, unit, baseline):
    def fit(X, unit):
        edges, y = unit * np.array(EDGES), make_target(unit * Y["stop"], Y["event"])
        model = MultilevelHazard(baseline=baseline, bins=edges, degree=2, baseline_interactions=[0])
        return model.fit(X, y).predict_survival_function(X[:3]), model.wald_test("karno:baseline")

    ours, usual = fit(X * unit + shift, unit), fit(X, 1)
    assert_allclose(ours[0], usual[0], rtol=1e-5, atol=1e-12)
    assert ours[1] == pytest.approx(usual[1], rel=1e-4)


def test_a_step_in_which_one_group_has_no_events_is_named():
    y = make_target(Y["stop"], Y["event"] & ~((X.trt == 1) & (Y["stop"] > 200)))
    with pytest.warns(UserWarning, match=r"'trt:\(200, 999\]' of X separates"):
        model = MultilevelHazard(bins=EDGES, baseline_interactions="trt").fit(X, y)
    assert model.converged_
    assert model.summary().remarks[-1] == "separates"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"baseline": "constant"}, "a single value"),
        ({"time_interactions": "trt"}, "in both"),
        ({"levels": "trt"}, "`baseline_interactions`"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        MultilevelHazard(baseline_interactions="trt", **arguments).fit(X, Y)


@pytest.mark.parametrize(("baseline", "when"), [("step", "in (0, 30]"), ("weibull", "at time 1")])
def test_a_covariates_own_row_says_when_it_holds(baseline, when):
    rows, y = load("veteran")
    model = MultilevelHazard(bins=[0, 30, 100, 999], baseline=baseline, baseline_interactions="trt")
    assert f"The row of trt holds {when} only" in repr(model.fit(rows, y).summary())
    assert f"trt ({when})" in ForestDisplay.from_estimator(model).labels
