"""Given edges say what they leave out, and discrete links have no bias by default."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from support import censored, ignore_given_bins, load

from dynhaz import (
    CauseSpecific,
    DynamicHazard,
    MultilevelHazard,
    make_competing_target,
    make_target,
)
from dynhaz.distributed import fit_dask
from dynhaz.followup.spells import life_table_spells
from dynhaz.inputs.validation import check_followup
from dynhaz.model_selection import bootstrap
from dynhaz.nonparametric import interval_hazards

X, Y = load("veteran")
each_model = pytest.mark.parametrize("kind", [DynamicHazard, MultilevelHazard])
each_link = pytest.mark.parametrize("link", ["exponential", "logit", "cloglog"])


@each_model
@each_link
def test_a_warning_and_the_summary_count_the_events_left_out(kind, link):
    count = (Y["event"] & ((Y["stop"] <= 7) | (Y["stop"] > 300))).sum()
    with pytest.warns(UserWarning, match=f"leave out {count} of 128 events: {count} outside") as w:
        model = kind(link=link, bins=[7, 30, 60, 90, 120, 200, 300]).fit(X, Y)
    assert w[0].filename == __file__
    facts = model.summary().facts
    assert (facts["events in the bins"], facts["events left out"]) == (128 - count, count)
    assert "events left out" not in model.set_params(bins="auto").fit(X, Y).summary().facts


def test_other_users_of_bins_count_them_too():
    edges, count = [0, 100, 300], (Y["event"] & (Y["stop"] > 300)).sum()
    frame = dd.from_pandas(X.assign(t=Y["stop"], e=Y["event"]), 3)
    causes = make_competing_target(Y["stop"], Y["event"] * 1)
    model = DynamicHazard(filter="laplace", bins=edges)
    for call in [
        lambda: interval_hazards(Y, edges).facts["events left out"],
        lambda: fit_dask(model, frame, "t", "e").summary().facts["events left out"],
        lambda: CauseSpecific(model).fit(X, causes).summary().facts["1: events left out"],
        lambda: count + bootstrap(model, X, Y, n_resamples=3, random_state=0).n_failed,
    ]:
        with pytest.warns(UserWarning, match=f"leave out {count} of 128") as caught:
            assert call() == count
        assert len(caught) == 1


def briefly_seen(periods_in_a_year, n=12_000):
    """People enter at ages 20 to 90, are seen for up to 3 years, and have a hazard of 3%."""
    rng = np.random.default_rng(1)
    times = [rng.uniform(20, 90, n), rng.exponential(1 / 0.03, n), rng.uniform(0, 3, n)]
    if periods_in_a_year:
        times = np.ceil(np.multiply(times, periods_in_a_year)) / periods_in_a_year
    entry, wait, seen = times
    y = make_target(entry + np.minimum(wait, seen), wait <= seen, entry, np.arange(n))
    return rng.normal(size=(n, 1)), y


@pytest.mark.parametrize(
    "model",
    [DynamicHazard(), MultilevelHazard(), MultilevelHazard(baseline="weibull")],
    ids=repr,
)
@each_link
@pytest.mark.parametrize("periods_in_a_year", [1, 12, None])
def test_default_bins_have_no_bias_under_brief_follow_up(model, link, periods_in_a_year):
    x, y = briefly_seen(periods_in_a_year)
    fit = clone(model).set_params(link=link).fit(x, y)
    assert np.sum(fit.n_events_) == y["event"].sum()
    # The sample's own rate takes away the sampling error, which would hide a bias.
    rate = y["event"].sum() / (y["stop"] - y["start"]).sum()
    ours = np.diff(fit.predict_cumulative_hazard_function([[0]], [22, 90])).item() / 68
    assert ours == pytest.approx(rate, rel=0.04)


@each_model
@pytest.mark.parametrize("bins", [np.arange(21, 95, 3), 24], ids=["edges", "count"])
def test_edges_that_merge_periods_get_warnings(kind, bins):
    x, y = briefly_seen(1)
    with pytest.warns(UserWarning, match="overstate the hazard|entered late") as caught:
        kind(link="logit", bins=bins).fit(x, y)
    assert len(caught) == 2
    kind(link="logit", bins=np.arange(21, 95)).fit(x, y)  # the advice works


def test_life_table_trials():
    rows = [  # stop, event, start, subject
        (0.5, 0, 0.0, "a"),
        (2.0, 0, 0.5, "a"),
        (3.0, 1, 2.0, "a"),  # one trial for all of a's time in the second bin
        (4.0, 0, 3.0, "a"),  # at risk again for a quarter of it
        (0.8, 1, 0.6, "b"),  # entered late, and still counts
        (2.0, 0, 0.5, "c"),
    ]
    followup = check_followup(make_target(*zip(*rows, strict=True)))
    events, trials = life_table_spells(followup, np.array([0.0, 1, 5])).totals()
    assert events.tolist() == [1, 1]
    assert_allclose(trials, [1 + 1 + 0.5, 1 + 0.25 + 0.25])


@ignore_given_bins
@pytest.mark.parametrize(
    "model",
    [
        MultilevelHazard(baseline="constant"),
        MultilevelHazard(baseline="weibull"),
        MultilevelHazard(baseline="polynomial"),
        DynamicHazard(fixed=["intercept"]),
        DynamicHazard(),
        DynamicHazard(order=2),
    ],
    ids=repr,
)
def test_cloglog_allows_for_the_width_of_a_bin(model):
    time = np.repeat(-np.log1p(-(np.arange(2000) + 0.5) / 2000), 2)
    x, edges = np.tile([0.0, 1.0], 2000)[:, None], np.array([0, 0.1, 0.2, 0.4, 0.8, 1.4, 2])
    fit = clone(model).set_params(link="cloglog", bins=edges).fit(x, censored(time, 2))
    assert_allclose(fit.predict_hazard_function(x[:2], [0.05, 0.5, 1.9, 7]), 1, rtol=0.01)
    baseline = fit.intercept_ if hasattr(fit, "intercept_") else fit.baseline_
    assert_allclose(np.exp(baseline), np.diff(edges), rtol=0.01)
    assert getattr(fit, "shape_", 1) == pytest.approx(1, abs=0.01)


@ignore_given_bins
def test_a_rigid_logit_baseline_on_unequal_bins_warns():
    for model in (MultilevelHazard(baseline="weibull"), DynamicHazard(fixed="intercept")):
        with pytest.warns(UserWarning, match="10 to 90 wide.*link='cloglog'"):
            model.set_params(link="logit", bins=[0, 10, 100]).fit(X, Y)


def by_period(counts):
    """Return X and y from counts by group, period and outcome: censored, cause 1, cause 2."""
    table = pd.DataFrame(np.repeat(np.argwhere(np.ones(np.shape(counts))), np.ravel(counts), 0))
    return table[[0]].to_numpy(float), make_competing_target(table[1] + 1, table[2])


@pytest.mark.parametrize("link", ["logit", "cloglog"])
@pytest.mark.parametrize("bins", ["auto", [0, 1, 2]], ids=str)
@pytest.mark.parametrize("early", [0, 0.4], ids=["on the edge", "inside the bin"])
def test_saturated_incidences_are_the_observed_shares(link, bins, early):
    x, y = by_period([[[0, 50, 30], [10, 4, 6]]] * 2)
    if bins != "auto":
        y["stop"] -= early * y["event"]
    free = {"Q": [1e4, 0], "Q_structure": "fixed", "filter": "laplace"}
    for model in (MultilevelHazard(link=link, bins=bins), DynamicHazard(link, bins=bins, **free)):
        fit = CauseSpecific(model).fit(x, y)
        incidence = fit.predict_cumulative_incidence([[0]], [0.5, 1, 2])[0]
        assert_allclose(incidence[:, 1:], [[0.5, 0.54], [0.3, 0.36]], atol=1e-4)
        assert_allclose(incidence[:, 0], (1 - 0.2**0.5) * np.array([5, 3]) / 8, atol=1e-4)


def test_shares_hold_for_each_group_and_for_a_cause_that_skips_a_period():
    x, y = by_period([[[20, 50, 30]], [[70, 10, 20]]])
    fit = CauseSpecific(MultilevelHazard(link="logit")).fit(x, y)
    assert_allclose(
        fit.predict_cumulative_incidence([[0], [1]], [1])[..., 0], [[0.5, 0.3], [0.1, 0.2]]
    )
    x, y = by_period([[[0, 300, 200], [0, 200, 0], [0, 100, 200]]] * 2)
    fit = CauseSpecific(MultilevelHazard(link="logit")).fit(x, y)
    expected = [[0.3, 0.5, 0.6], [0.2, 0.2, 0.4]]
    assert_allclose(fit.predict_cumulative_incidence([[0]], [1, 2, 3])[0], expected, atol=1e-3)
