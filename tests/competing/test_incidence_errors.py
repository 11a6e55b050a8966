"""The merged steps of Cox models, the intervals of incidences, and what is too large."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from support import ESTIMATORS, competing_cohort, mgus, reference, variance_by_differences

from dynhaz import (
    CauseSpecific,
    ClusteredCompetingRisks,
    CoxPoisson,
    FineGray,
    FrailtyCox,
    make_competing_target,
    make_target,
)
from dynhaz.base.wrappers import capabilities
from dynhaz.competing.incidence import incidence_over, population_incidence
from dynhaz.competing.likelihood import IncidenceParameters
from dynhaz.covariates import CovariateTable
from dynhaz.frailty import Shared
from dynhaz.incidence.delta_method import incidence_errors
from dynhaz.incidence.grids import FINE, step_grids
from dynhaz.numerics.quadrature import normal_grid

R = reference("competing_risks")


def hazards_and_designs(model, rows):
    hazards = capabilities(model).causes.hazards()
    return hazards, [hazard.design(rows) for hazard in hazards]


def jump_by_jump(model, X, times):
    grid = np.union1d(model.times_, times)
    hazards = [each.predict_cumulative_hazard_function(X, grid) for each in model.estimators_]
    rises = np.diff(np.stack(hazards, axis=1), prepend=0.0)
    total = rises.sum(axis=1, keepdims=True)
    leaving = np.exp(total - np.cumsum(total, axis=2)) * -np.expm1(-total)
    steps = leaving * rises / np.maximum(total, 1e-300)
    return np.cumsum(steps, axis=2)[..., np.searchsorted(grid, times)]


@pytest.mark.parametrize("case", ["plain", "ties", "strata", "five", "ten", "apart", "frailty"])
def test_merged_steps_equal_the_sum_over_all_jumps(case):
    X, y = competing_cohort(4000, period=0.002 if case == "ties" else None)
    X["site"] %= 3
    cause = {
        "five": y["event"] * (1 + np.arange(len(y)) % 5),
        "ten": y["event"] * (1 + np.arange(len(y)) % 10),
        "apart": y["event"] * (1 + (y["stop"] > 0.7)),
    }.get(case, y["cause"])
    inner = {"strata": CoxPoisson(strata="site"), "frailty": FrailtyCox(Shared("site", 0.5))}
    model = CauseSpecific(inner.get(case, CoxPoisson()))
    model.fit(X, make_competing_target(y["stop"], cause))
    rows, times = X[:30].assign(x=np.linspace(-9, 9, 30)), np.array([3.5, 0.01, 0.0, 1.0, 1.0])
    rows["site"] += case == "frailty"  # some clusters are new
    # An average over a new cluster's frailty also bends within a step.
    assert_allclose(
        model.predict_cumulative_incidence(rows, times),
        jump_by_jump(model, rows, times),
        atol={"frailty": 3e-7, "ten": 1e-5}.get(case, 1e-7),
    )
    grids = step_grids(*hazards_and_designs(model, rows), times, FINE)
    assert max(len(grid.times) for _, grid in grids) < 1.2 * FINE


def test_a_secondary_table_gives_the_incidence_and_limits_of_its_columns():
    X, y = competing_cohort(1000)
    values = np.linspace(-1, 1, 12)
    halves = {"site": np.r_[0:12, 0:12], "z": np.r_[values, values]}
    halves |= {"start": np.repeat([0, 0.7], 12), "stop": np.repeat([0.7, 9], 12)}
    merged = X.drop(columns="site").assign(z=values[X.site])
    one = CauseSpecific(CoxPoisson(secondary=CovariateTable(halves, "site"))).fit(X, y)
    other = CauseSpecific(CoxPoisson()).fit(merged, y)
    assert_allclose(
        one.predict_incidence_interval(X[:5], [0.5, 2]),
        other.predict_incidence_interval(merged[:5], [0.5, 2]),
        atol=1e-5,
    )


@pytest.mark.parametrize("cause", [1, 2])
def test_cox_incidence_and_limits_agree_with_r(cause):
    model, expected = CauseSpecific(CoxPoisson()).fit(*mgus(untied=True)), R[f"csc_{cause}"]
    new, times = pd.DataFrame({"age": [55, 70, 82], "male": [0, 1, 1]}), [24, 60, 120, 240]
    incidence = model.predict_cumulative_incidence(new, times)
    assert_allclose(incidence, R["multistate"], atol=1e-7)
    # riskRegression's errors are sums of squared residuals, and ours follow from the model.
    limits = model.predict_incidence_interval(new, times)
    for ours, side in zip(limits, ("lower", "upper"), strict=True):
        theirs = np.subtract(expected[side], expected["incidence"])
        ratio = (ours - incidence)[:, cause - 1] / theirs
        assert np.median(np.abs(ratio - 1)) < 0.05
        assert_allclose(ratio, 1, atol=0.2)


@pytest.mark.parametrize("inner", [CoxPoisson("efron", "site"), FrailtyCox(Shared("site", 0.5))])
@pytest.mark.filterwarnings("ignore:Times are heavily tied")
def test_incidence_errors_equal_the_delta_method_by_differences(inner):
    X, y = competing_cohort(200, period=0.4)
    X["site"] %= 2
    model, times = CauseSpecific(inner).fit(X, y), np.array([0.4, 2.1])
    rows = X[:4].assign(site=X.site[:4] + 9 * isinstance(inner, FrailtyCox))
    variance = variance_by_differences(model, lambda m: m.predict_cumulative_incidence(rows, times))
    errors = incidence_errors(*hazards_and_designs(model, rows), times)
    assert_allclose(errors, np.sqrt(variance), rtol=1e-5)


@pytest.mark.parametrize("name", [n for n in ESTIMATORS if n not in ("cox", "frailty")])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_with_one_cause_drawn_limits_are_those_of_survival(name):
    X, y = competing_cohort(period=0.25)
    alone = clone(ESTIMATORS[name]).fit(X.iloc[:, [0, 2]], make_target(y["stop"], y["event"]))
    model = CauseSpecific(ESTIMATORS[name])
    model.fit(X.iloc[:, [0, 2]], make_competing_target(y["stop"], 1 * y["event"]))
    lower, upper = model.predict_incidence_interval(X.iloc[:3, [0, 2]], [0.5, 2], n_draws=40)
    expected = alone.predict_survival_interval(X.iloc[:3, [0, 2]], [0.5, 2], n_draws=40)
    assert_allclose([1 - upper[:, 0], 1 - lower[:, 0]], expected, atol=1e-3)


def test_drawn_limits_agree_with_the_delta_method():
    X, y = competing_cohort(1500)
    X, inner = X[["x", "treated"]], clone(ESTIMATORS["multilevel"]).set_params(levels=None)
    drawn, delta = (
        np.ptp(CauseSpecific(each).fit(X, y).predict_incidence_interval(X[:4], [1, 2]), axis=0)
        for each in (inner, CoxPoisson())
    )
    assert_allclose(drawn, delta, rtol=0.15)


def test_limits_hold_for_extreme_rows_and_before_any_event():
    X, y = competing_cohort()
    model, rows = CauseSpecific(CoxPoisson()).fit(X, y), X[:4].assign(x=[-1e3, -40, 40, 1e3])
    incidence = model.predict_cumulative_incidence(rows, [0, 1])
    lower, upper = model.predict_incidence_interval(rows, [0, 1])
    assert ((lower >= 0) & (lower <= incidence) & (incidence <= upper + 1e-12) & (upper <= 1)).all()
    assert not upper[..., 0].any()
    assert model.predict_incidence_interval(rows, [])[0].shape == (4, 2, 0)


@pytest.mark.parametrize("model", [CauseSpecific(CoxPoisson()), FineGray(1)])
@pytest.mark.parametrize("method", ["predict_cumulative_incidence", "predict_incidence_interval"])
def test_too_many_incidences_are_refused_with_their_size(model, method):
    X, y = competing_cohort()
    model.fit(X.to_numpy(), y)
    with pytest.raises(ValueError, match=r"200,000 curves.*GiB"):
        getattr(model, method)(np.zeros((200_000, 3)), np.linspace(0, 1, 10**6))


@pytest.mark.parametrize(
    "model", [CauseSpecific(CoxPoisson()), FineGray(1), ClusteredCompetingRisks("site")]
)
def test_an_identifier_is_no_cause(model):
    X, y = competing_cohort()
    with pytest.raises(ValueError, match="299 causes among 299 events"):
        model.fit(X, make_competing_target(y["stop"], np.arange(300)))


def test_too_many_columns_for_clustered_causes_are_refused():
    _, y = competing_cohort()
    X = np.random.default_rng(0).integers(30, size=(len(y), 2001))
    with pytest.raises(ValueError, match=r"2,000 columns and 2 causes make 8,006 coef.*3\.8 GiB"):
        ClusteredCompetingRisks(-1).fit(X, y)


def test_thirty_clustered_causes_are_refused():
    X, y = competing_cohort()
    with pytest.raises(ValueError, match="30 causes have 60 latent effects"):
        ClusteredCompetingRisks("site").fit(
            X, make_competing_target(y["stop"], np.arange(300) % 31)
        )


@pytest.mark.parametrize("size", [0, 1e-4, 0.05, 0.5, 3])
def test_few_shifts_of_timing_stand_for_all_nodes(size):
    rng = np.random.default_rng(0)
    root, design = np.tril(rng.normal(size=(4, 4))), rng.normal(size=(5, 2))
    root[2:, :2] *= size
    parameters = IncidenceParameters(*rng.normal(size=(2, 2, 2)), np.array([1.5, 3.0]), root)
    warp, (nodes, weights) = np.r_[-np.inf, -3:3:25j, np.inf], normal_grid(20, 2)
    blur = np.sqrt(1 + (root[2:, 2:] ** 2).sum(axis=1))
    scaled = parameters._replace(
        timing=parameters.timing / blur[:, None], slope=parameters.slope / blur
    )
    effects = nodes @ root[:, :2].T / np.r_[1, 1, blur]
    assert_allclose(
        population_incidence(parameters, design, warp),
        incidence_over(scaled, design, warp, effects[None], weights),
        atol=1e-12,
    )
