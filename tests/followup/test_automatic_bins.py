"""Default bins use every event and follow Kaplan-Meier, for times of any shape."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import lognorm
from sklearn.base import clone
from support import SHAPES, censored, shaped, terms

from dynhaz import CoxPoisson, DynamicHazard, MultilevelHazard, make_target
from dynhaz.followup.binning import make_bins
from dynhaz.inputs.validation import check_followup
from dynhaz.model_selection import split_rows
from dynhaz.nonparametric import interval_hazards, kaplan_meier

BINNED = {
    "dynamic": DynamicHazard(),
    "dynamic-2": DynamicHazard(order=2),
    "dynamic-logit": DynamicHazard("logit"),
    "dynamic-cloglog": DynamicHazard("cloglog", filter="laplace"),
    "multilevel": MultilevelHazard(),
    "multilevel-logit": MultilevelHazard(link="logit"),
}
seeds, shapes = st.integers(0, 10**6), st.sampled_from(list(SHAPES))
# The warning is about coefficients, and these tests are about curves.
ignore_ties = pytest.mark.filterwarnings("ignore:Times are heavily tied")


def bins_of(y, weight=None, discrete=False):
    return make_bins("auto", check_followup(y, weight), discrete=discrete)


@pytest.mark.parametrize("name", BINNED)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("n", [60, 2000])
@ignore_ties
def test_the_default_curve_follows_kaplan_meier(name, shape, n):
    X, y = shaped(shape, n)
    model = clone(BINNED[name]).fit(X, y)
    assert np.sum(model.n_events_) == y["event"].sum()
    assert model.bin_edges_[[0, -1]].tolist() == [0, y["stop"].max()]
    times = np.unique(y["stop"][y["event"] & (y["stop"] > 0)])
    expected = kaplan_meier(y).at(times)
    gap = np.abs(model.predict_survival_function([[0]], times) - expected.estimate)
    # This is the largest of many errors. Greenwood's vanishes where the curve reaches 0.
    se = np.where(expected.se > 0, expected.se, expected.se[:, -2:-1])
    assert (gap < 3 * (se + 1 / n)).all()
    assert gap.max() < 1.36 / np.sqrt(n) or shape == "exponential"  # whose tail is censored


@pytest.mark.parametrize("name", BINNED)
@ignore_ties
def test_nothing_happens_long_before_the_first_event(name):
    model = clone(BINNED[name]).fit(*shaped("five weeks", 500))
    assert model.predict_survival_function([[0]], [36])[0, 0] > 0.998


@settings(max_examples=60)
@given(seeds, shapes, st.integers(5, 600), st.booleans())
def test_splits_order_weights_and_units_leave_the_bins_alone(seed, shape, n, discrete):
    (X, y), rng = shaped(shape, n, seed), np.random.default_rng(seed)
    y["event"][y["stop"].argmax()] = True
    weight, unit = rng.integers(1, 4, n), 10 ** rng.uniform(-9, 9)
    expected = bins_of(y, weight, discrete)
    _, pieces, origin = split_rows(X, y, rng.choice(y["stop"], 3) * [1, 0.5, 0.77])
    rows = rng.permutation(np.repeat(np.arange(n), weight))
    scaled = make_target(y["stop"][rows] * unit, y["event"][rows])
    for bins, factor in [
        (bins_of(pieces, weight[origin], discrete), 1),
        (bins_of(scaled, None, discrete), unit),
    ]:
        assert_allclose(bins.edges / factor, expected.edges, rtol=1e-9)
        assert (bins.tie_factors is None) == (expected.tie_factors is None)
        if bins.tie_factors is not None:
            assert_allclose(bins.tie_factors, expected.tie_factors, rtol=1e-5)


@given(seeds, st.sampled_from([3, 12, 400, 10**8]), st.integers(2, 3000), st.booleans())
def test_whole_times_get_whole_edges(seed, longest, n, discrete):
    time = np.random.default_rng(seed).integers(1, longest, n, endpoint=True)
    edges = bins_of(make_target(time, np.ones(n)), discrete=discrete).edges
    assert_array_equal(edges, np.round(edges))
    assert (edges[0], edges[-1]) == (0, time.max())
    assert len(edges) <= 101


def test_bins_are_narrow_where_events_crowd():
    X, y = shaped("lognormal", 1000)
    model = DynamicHazard().fit(X, y)
    assert model.n_events_.max() < 30
    assert len(bins_of(y[:40]).edges) < len(model.bin_edges_)
    assert interval_hazards(y)["events"].sum() == 1000
    # A Cox model's rate is its average between the same quantiles.
    times, law = np.geomspace(0.1, 10, 30), lognorm(3)
    ratio = (
        CoxPoisson().fit(X, y).predict_hazard_function([[0]], times)
        * law.sf(times)
        / law.pdf(times)
    )
    assert np.median(ratio) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("name", ["dynamic", "dynamic-logit", "multilevel", "multilevel-logit"])
@pytest.mark.parametrize("shape", ["heavy ties", "a due date"])
@ignore_ties
def test_the_bins_of_a_fit_repeat_it(name, shape):
    X, y = shaped(shape, 400)
    model = clone(BINNED[name]).fit(X, y)
    again = clone(model).set_params(bins=model.bins_).fit(X, y)
    assert_array_equal(again.predict_survival_function(X), model.predict_survival_function(X))
    assert abs(model.residuals(X, y).sum()) < np.sqrt(y["event"].sum()) / 4


@ignore_ties
def test_heavy_ties_leave_a_constant_hazard_at_its_closed_form():
    X, y = shaped("heavy ties", 2000)
    rate = y["event"].sum() / y["stop"].sum()
    for model in (DynamicHazard(fixed=["intercept", 0]), MultilevelHazard(baseline="constant")):
        hazard = model.fit(X, y).predict_hazard_function(X, [1, 5])
        assert_allclose(hazard.mean(axis=0), rate, rtol=1e-3)


def test_an_early_effect_is_found_beside_a_long_tail():
    rng = np.random.default_rng(0)
    x, budget = rng.normal(size=3000), rng.exponential(size=3000)
    # The log hazard ratio is 1 until time 0.5 and then 0, on a clock that then slows sharply.
    early = 0.5 * np.exp(x)
    time = np.where(budget < early, 0.5 * budget / early, 0.5 * np.exp(3 * (budget - early)))
    model = DynamicHazard().fit(x[:, None], censored(time, np.inf))
    found = model.coefficients_at([0.2, 10, 1000])
    assert_allclose(found.coef[:, 0], [1, 0, 0], atol=0.25)
    assert found.coef_se.max() < 0.4


def test_a_column_that_all_but_fixes_the_time_is_no_breakdown():
    rng = np.random.default_rng(0)
    months, price = rng.integers(1, 73, 3000), rng.uniform(20, 110, 3000)
    X = np.column_stack([price, price * months * rng.normal(1, 0.03, 3000)])
    y = make_target(months, rng.random(3000) < np.exp(-months / 25))
    model = DynamicHazard(filter="laplace").fit(X, y)
    assert np.isfinite(terms(model)).all()
    assert model.score(X, y) > 0.95


@pytest.mark.parametrize("name", BINNED)
@ignore_ties
def test_events_at_the_ends_of_periods_with_censoring_between(name):
    rng = np.random.default_rng(0)
    y = censored(np.ceil(rng.exponential(2, 5000)), rng.uniform(0, 8, 5000))
    X, times = rng.normal(size=(5000, 1)), np.arange(1, 8)
    expected = kaplan_meier(y).at(times)
    models = [BINNED[name], *[DynamicHazard("logit", bins=np.arange(9))] * ("logit" in name)]
    for model in models:
        survival = clone(model).fit(X, y).predict_survival_function([[0]], times)
        assert (np.abs(survival - expected.estimate) < 2 * expected.se).all()


@pytest.mark.filterwarnings("ignore:Hardly anyone is at risk")
@pytest.mark.parametrize("link", ["exponential", "cloglog"])
def test_the_first_hazard_holds_when_entry_builds_up_slowly(link):
    ratios = []
    for rng in map(np.random.default_rng, range(12)):
        start = np.floor(3000 * rng.random(2000) ** 0.25)
        time = start + np.ceil(rng.exponential(400, 2000))
        y = make_target(np.minimum(time, 3001), time <= 3001, start, np.arange(2000))
        model = DynamicHazard(link).fit(rng.normal(size=(2000, 1)), y)
        ratios.append(np.diff(model.predict_cumulative_hazard_function([[0]], [700, 1100])).item())
    assert 0.5 < min(ratios) < max(ratios) < 2


@pytest.mark.parametrize("name", BINNED)
@pytest.mark.parametrize("early", [1, 0.001], ids=["one early entrant", "a gap"])
def test_a_stretch_with_hardly_anyone_at_risk_warns_and_the_advice_works(name, early):
    rng = np.random.default_rng(0)
    start = np.r_[0, rng.uniform(50, 60, 1999)]
    time = np.r_[51 * early, start[1:] + rng.exponential(10, 1999)]
    y = make_target(np.minimum(time, 65), np.r_[False, time[1:] < 65], start, np.arange(2000))
    with pytest.warns(UserWarning, match="Hardly anyone is at risk from 0 to") as caught:
        model = clone(BINNED[name]).fit(rng.normal(size=(2000, 1)), y)
    given = float(str(caught[0].message).rpartition("given=")[2][:-1])
    assert 49 < given < 51
    survival = model.predict_survival_function([[0]], [60], given)
    assert survival == pytest.approx(np.exp((given - 60) / 10), abs=0.06)
