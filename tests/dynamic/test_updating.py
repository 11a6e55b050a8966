import copy
import pickle
from itertools import pairwise
from pathlib import Path

import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from dynamic.fleets import months_of, outcomes, wander
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from dynhaz import DynamicHazard, make_target
from dynhaz.datasets import make_frailty_cohort
from dynhaz.distributed import partial_fit_dask
from dynhaz.dynamic.update import updating
from dynhaz.dynamic.update.previous_fit import PreviousFit
from dynhaz.dynamic.update.surrogate import SurrogateLikelihood
from dynhaz.exceptions import BreakdownError
from dynhaz.statespace.evidence import Evidence

START, STEPS = np.array([-3.5, 0.5, -0.3]), np.array([0.08, 0.06, 0.0])


def fleet(n_months, n_machines=600, seed=0, **options):
    rng = np.random.default_rng(seed)
    return months_of(rng, wander(rng, n_months, START, STEPS), n_machines, **options)


def updated(model, X, y, month, first, weight=None):
    def rows(chosen):
        return X[chosen], y[chosen], None if weight is None else weight[chosen]

    model.fit(*rows(month < first))
    for now in range(first, month.max() + 1):
        model.partial_fit(*rows(month == now))
    return model


def assert_like_refit(model, X, y, weight=None, within=0.2):
    refit = clone(model).set_params(bins=model.bins_).fit(X, y, weight)
    order = [model.term_names_.index(name) for name in refit.term_names_]
    se = np.where(refit.coef_se_ > 0, refit.coef_se_, 1e-9)
    assert_allclose((model.coef_[:, order] - refit.coef_) / se, 0, atol=within)
    assert_allclose((model.intercept_ - refit.intercept_) / refit.intercept_se_, 0, atol=within)
    assert_allclose(model.coef_se_[:, order], refit.coef_se_, rtol=within / 2)
    ours, theirs = model.summary(), refit.summary()
    gap = ours["coef"][1:][order] - theirs["coef"][1:]
    assert_allclose(np.nan_to_num(gap / theirs["se"][1:]), 0, atol=within)
    assert model.log_likelihood_ == pytest.approx(refit.log_likelihood_, abs=0.5)
    assert_array_equal([model.n_at_risk_, model.n_events_], [refit.n_at_risk_, refit.n_events_])
    assert (model.follow_up_, model.future_width_) == (refit.follow_up_, refit.future_width_)
    return refit


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bins": "auto"},
        {"bins": "auto", "link": "cloglog", "filter": "laplace"},
        {"link": "logit", "standardize": False},
        {"order": 2, "fixed": [1]},
        # The UKF's evidence depends on Q, and cannot be taken again under a later estimate.
        {"filter": "ukf", "Q": 0.004, "Q0": 0.1, "Q_structure": "fixed"},
        {"half_life": 6, "fixed": "intercept"},
        {"Q": 0.004, "Q0": 1.0, "Q_structure": "fixed"},
    ],
    ids=str,
)
def test_twenty_updates_equal_a_refit(options):
    X, y, month = fleet(30)
    model = updated(DynamicHazard(**{"bins": np.arange(11)} | options), X, y, month, 10)
    refit = assert_like_refit(model, X, y)
    ours, theirs = model.static_coefficients(), refit.static_coefficients()
    assert_allclose((ours.coef - theirs.coef) / theirs.coef_se, 0, atol=0.2)
    assert_array_equal(model.bin_edges_[-21:], np.arange(10, 31))


@pytest.mark.parametrize("options", [{"half_life": "auto"}, {"Q_structure": "full"}], ids=str)
def test_an_update_estimates_the_walk_again(options):
    X, y, month = fleet(24)
    model = DynamicHazard(bins=np.arange(7), **options).fit(X[month < 6], y[month < 6])
    model.partial_fit(X[month >= 6], y[month >= 6], bins=18)
    assert_like_refit(model, X, y)


def test_updates_allow_for_heavy_ties_and_scale_weights_as_the_fit_did():
    rng = np.random.default_rng(0)
    X, y, month = months_of(rng, wander(rng, 9, np.array([-1.2, 0.0]), 0.0), 800, whole=True)
    weight = np.full(len(y), 250.5)
    with pytest.warns(UserWarning, match="survey weights"):
        model = updated(DynamicHazard(), X, y, month, 6, weight)
    assert (model.bins_.tie_factors < 0.95).all()
    assert_like_refit(model, X, y)
    with pytest.warns(UserWarning, match="same scale"):
        model.partial_fit(X[:50], outcomes(rng, np.zeros(50), np.full(50, 9), whole=True))


def test_added_bins_drift_by_the_calendar():
    X, y, month = fleet(40, 30)
    model = updated(DynamicHazard(), X, y, month, 39)
    clock = model._paths.walk.widths
    assert clock[0] > 2
    assert clock[-1] == model.future_width_ == 1


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.lists(st.integers(5, 11), max_size=3, unique=True))
def test_how_the_months_are_batched_does_not_matter(seed, cuts):
    X, y, month = fleet(12, 400, seed)
    options = {"Q": 0.01, "Q_structure": "fixed", "filter": "laplace"}
    model, ends = DynamicHazard(**options), [0, 4, *sorted(cuts), 12]
    for low, high in pairwise(ends):
        rows = (low <= month) & (month < high)
        model.partial_fit(X[rows], y[rows], bins=np.arange(high + 1))
    assert model.bins == "auto"
    assert_like_refit(model, X, y, within=0.1)


def with_makes(share, effect, seed=0):
    """Make 'a2' arrives in month 8. One column is constant until then, and one collinear."""
    rng = np.random.default_rng(seed)
    X, _, month = months_of(rng, np.zeros((16, 3)), 800)
    later = month >= 8
    make = np.where(later & (rng.random(len(X)) < share), "a2", rng.choice(["a", "b"], len(X)))
    table = pd.DataFrame({"make": make, "u": 1000 + 10 * X[:, 0], "v": X[:, 1]})
    table["flag"] = 2.0 + later * (rng.random(len(X)) < 0.3)
    table["w"] = np.where(later, rng.normal(size=len(X)), 2 * table.v + 1)
    log_hazard = -4 + X @ START[1:] + 0.4 * (make == "b") + effect * (make == "a2")
    return table, outcomes(rng, log_hazard + 0.5 * (table.flag.to_numpy() - 2), month), month


@pytest.mark.parametrize("formula", [None, "np.log(u) + make * v", "C(make, Treatment('b')) + v"])
def test_a_new_level_gets_its_own_path(formula):
    X, y, month = with_makes(0.2, 0.8)
    X = X[["make", "u", "v"]]
    model = updated(DynamicHazard(bins=np.arange(9), formula=formula), X, y, month, 8)
    refit = assert_like_refit(model, X, y)
    unseen = X[:1].assign(make="z")
    with pytest.warns(UserWarning, match="has not seen"):
        curves = [each.predict_survival_function(unseen, [9]) for each in (model, refit)]
    assert_allclose(*curves, rtol=0.01)


@pytest.mark.filterwarnings("ignore:Column 'make.a2.' of X separates")
@pytest.mark.parametrize("effect", [-0.5, -20])
def test_a_rare_level_keeps_its_months_without_events(effect):
    X, y, month = with_makes(0.02, effect, seed=1)
    X, events = X[["make", "v"]], np.bincount(month[y["event"] & (X.make == "a2")], minlength=16)
    assert not events[:9].any()
    assert events.any() == (effect > -20)
    model = updated(DynamicHazard(bins=np.arange(9)), X, y, month, 8)
    assert_like_refit(model, X, y)
    assert ("separates" in model.summary().remarks) == (effect == -20)


def test_columns_that_were_constant_or_collinear_are_estimated_once_they_vary():
    X, y, month = with_makes(0.0, 0.0)
    with pytest.warns(UserWarning, match="constant|collinear"):
        model = DynamicHazard(bins=np.arange(9)).fit(X[month < 8], y[month < 8])
    model.partial_fit(X[month >= 8], y[month >= 8], bins=8)
    assert model.surprise_.remarks[-2:] == ["new", "new"]
    assert_like_refit(model, X, y)


def test_contrasts_that_a_new_level_would_redefine_are_refused():
    X, y, month = with_makes(0.2, 0.0)
    with pytest.raises(ValueError, match="new level, which would change"):
        updated(DynamicHazard(formula="C(make, Sum)"), X, y, month, 8)


@pytest.mark.parametrize("link", ["exponential", "logit"])
def test_months_without_events_are_ordinary(link):
    X, y, month = fleet(10, 100)
    y["event"][month >= 8], y["stop"][month >= 8] = False, month[month >= 8] + 1
    model = updated(DynamicHazard(link, bins=np.arange(9)), X, y, month, 8)
    assert_like_refit(model, X, y)
    assert model.surprise_["z"][0] < 0


@given(st.integers(0, 10**6), st.booleans())
def test_past_bins_give_back_their_evidence_and_their_own_derivatives(seed, exponential):
    rng = np.random.default_rng(seed)
    design = np.c_[np.ones(40), np.arange(40) < 4, np.arange(40) % 8 == 0, rng.normal(size=40)]
    rates, (point, score, move) = rng.exponential(size=40), rng.normal(size=(3, 1, 4)) / 2
    evidence = Evidence(point, score, (design.T * rates @ design)[None])
    past = SurrogateLikelihood.of(evidence, np.eye(4)[:, 1:3], 0, np.array([exponential]))
    for ours, given_ in zip(past.sweep(point), (score, evidence.information, 0), strict=True):
        assert_allclose(ours, given_, atol=1e-10)
    slope, curvature, _ = past.sweep(point + move)
    for j, step in enumerate(1e-5 * np.eye(4)):
        up, down = past.sweep(point + move + step), past.sweep(point + move - step)
        assert_allclose((up[2] - down[2]) / 2e-5, slope[:, j], rtol=1e-5, atol=1e-6)
        assert_allclose((down[0] - up[0]) / 2e-5, curvature[:, j], rtol=1e-5, atol=1e-6)
    if exponential:  # where no levels overlap, a shift of the baseline is exact
        past = SurrogateLikelihood.of(evidence, np.eye(4)[:, 1:2], 0, np.array([True]))
        shifted = past.sweep(point + np.eye(4)[0])[1][0]
        assert_allclose(shifted, np.e * evidence.information[0], atol=1e-9)


@pytest.mark.parametrize("name", ["dynamic", "dynamic_laplace", "dynamic_ukf"])
@pytest.mark.filterwarnings("ignore:The bins leave out|Times are heavily tied|These bins overst")
def test_a_model_of_format_1_is_updated_as_a_new_one_is(name):
    saved = joblib.load(Path(__file__).parents[1] / "saved" / "format_1" / f"{name}.joblib")
    X, y, _ = make_frailty_cohort(1500, 2, 8, 24, variances=(0.3, 0.3), n_times=12, random_state=0)
    edges, rng = saved.bin_edges_, np.random.default_rng(0)
    width, new = saved.future_width_, rng.normal(size=(500, 2))
    start, failed = np.full(500, edges[-1]), rng.random(500) < 0.08
    new = new, make_target(start + width, failed, start, np.arange(500))
    ours = saved.partial_fit(*new)
    fresh = clone(saved).set_params(bins=edges).fit(X[:, :2], y).partial_fit(*new)
    assert_allclose((ours.coef_ - fresh.coef_) / fresh.coef_se_, 0, atol=0.2)
    assert_array_equal(pickle.loads(pickle.dumps(ours)).surprise_["z"], ours.surprise_["z"])
    assert len(ours.summary().index) == 3


@pytest.mark.parametrize(
    "options", [{}, {"link": "logit"}, {"formula": "make + center(v)"}], ids=str
)
def test_an_update_from_dask_equals_the_local_one(options):
    X, y, month = with_makes(0.2, 0.8)
    X = X[["make", "v"]]
    local = DynamicHazard(bins=np.arange(9), **options).fit(X[month < 8], y[month < 8])
    ours, roles = copy.copy(local), {"time": "stop", "event": "event", "start": "start"}
    y["event"][month == 9], y["stop"][month == 9] = False, 10
    for now in (8, 9):
        rows = month == now
        frame = pd.DataFrame(y[rows]).join(X[rows].reset_index(drop=True)).assign(other=1)
        frame = dd.from_pandas(frame, npartitions=3)
        assert partial_fit_dask(ours, frame, **roles, subject="subject") is ours
        local.partial_fit(X[rows], y[rows])
    assert (ours.term_names_, ours._counts) == (local.term_names_, local._counts)
    assert_allclose((ours.coef_ - local.coef_) / local.coef_se_, 0, atol=0.01)
    assert_allclose(ours.surprise_["z"], local.surprise_["z"], atol=0.01)
    with pytest.raises(ValueError, match="already seen"):
        partial_fit_dask(ours, frame, **roles, subject="subject")
    with pytest.raises(ValueError, match="no fit to update"):
        partial_fit_dask(DynamicHazard(), frame, **roles)


@pytest.fixture(scope="module")
def monthly():
    X, y, month = with_makes(0.2, 0.0)
    X = X[["make", "v"]]
    model = DynamicHazard(bins=np.arange(9)).fit(X[month < 8], y[month < 8])
    return model, lambda low, high: (X[rows := (low <= month) & (month < high)], y[rows])


def without_start(X, y):
    return X, make_target(y["stop"], y["event"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda months: months(7, 8), "already seen.*up to 8.*none of it is new"),
        (lambda months: months(7, 9), r"already seen.*np\.maximum\(start, 8\.0\)"),
        (lambda months: without_start(*months(8, 9)), "no start times"),
        (lambda months: (*months(8, 10), None, [9]), "past the last edge"),
        (lambda months: (*months(8, 9), None, [7.5, 9]), "edge 7.5"),
        (lambda months: (*months(8, 9), None, "monthly"), "must be None"),
        (lambda months: (*months(8, 9), 0.0), "zero in all rows"),
        (lambda months: (months(8, 9)[0].assign(v=np.nan), months(8, 9)[1]), "NaN"),
        (lambda months: (months(8, 9)[0][["v"]], months(8, 9)[1]), "feature names"),
        (
            lambda months: (
                months(8, 9)[0].assign(make=np.arange(800).astype(str)),
                months(8, 9)[1],
            ),
            "identifier",
        ),
    ],
)
def test_a_bad_update_is_refused_and_changes_nothing(monthly, arguments, message):
    model, months = monthly
    before = joblib.hash(model)
    with pytest.raises(ValueError, match=message):
        model.partial_fit(*arguments(months))
    assert joblib.hash(model) == before


def test_an_interrupted_update_changes_nothing(monthly, monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    model, months = monthly
    before = joblib.hash(model)
    monkeypatch.setattr(updating, "as_fields", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.partial_fit(*months(8, 9))
    assert joblib.hash(model) == before
    assert not hasattr(model, "surprise_")


@pytest.mark.parametrize(
    "change", [{"link": "logit"}, {"order": 2}, {"fixed": "v"}, {"formula": "v"}], ids=str
)
def test_another_model_cannot_take_over_the_evidence(monthly, change):
    model, months = monthly
    with pytest.raises(ValueError, match=f"`{next(iter(change))}` has changed"):
        copy.copy(model).set_params(**change).partial_fit(*months(8, 9))


def test_a_half_life_can_be_set_between_updates(monthly):
    model, months = monthly
    model = copy.copy(model).set_params(half_life=4).partial_fit(*months(8, 10), bins=2)
    assert_like_refit(model, *months(0, 10))


def test_a_missed_month_and_bins_beyond_the_follow_up_are_noticed(monthly):
    model, months = monthly
    with pytest.warns(UserWarning, match=r"missed.*bins=\[9\.0, 10\.0\]"):
        copy.copy(model).partial_fit(*months(9, 10))
    assert copy.copy(model).partial_fit(*months(9, 10), bins=[9.0, 10.0]).n_at_risk_[-2] == 0
    with pytest.raises(ValueError, match=r"already run to 12.*end at 8"):
        DynamicHazard(bins=np.arange(13)).fit(*months(0, 8)).partial_fit(*months(8, 9))
    with pytest.warns(UserWarning, match="counts each as one period"):
        DynamicHazard("logit", bins=8).fit(*months(0, 8)).partial_fit(
            months(8, 9)[0],
            make_target(np.full(800, 10), np.arange(800) < 30, np.full(800, 8), np.arange(800)),
        )


@pytest.mark.parametrize("link", ["exponential", "logit"])
def test_bins_that_ended_before_the_follow_up_did_are_no_missed_month(monthly, link):
    _, months = monthly
    with pytest.warns(UserWarning, match="leave out"):
        model = DynamicHazard(link, bins=np.arange(8)).fit(*months(0, 8))
    model.partial_fit(*months(8, 9))
    assert (model.bin_edges_[-1], model.n_events_[-1]) == (9, months(8, 9)[1]["event"].sum())


@pytest.mark.parametrize("factor", [12.0, 1e3])
def test_a_changed_unit_is_named(monthly, factor):
    model, months = monthly
    X, y = months(8, 9)
    with pytest.warns(UserWarning, match="Column 'v' of X lies far"):
        model = copy.copy(model).partial_fit(X.assign(v=X.v * factor), y)
    assert np.isfinite(model.coef_se_).all()


@pytest.mark.filterwarnings("ignore:Column 'v' of X lies far")
def test_an_absurd_unit_breaks_the_update_and_not_the_model(monthly):
    model, months = monthly
    (X, y), before, copies = months(8, 9), joblib.hash(model), []

    def update_until_one_breaks():
        # At this size a variance is lost in rounding, which makes it negative about half the time.
        for factor in 1e9 * np.linspace(1, 2, 21):
            copies.append(copy.copy(model))
            copies[-1].partial_fit(X.assign(v=X.v * factor), y)

    with pytest.raises(BreakdownError, match="same units"):
        update_until_one_breaks()
    assert joblib.hash(copies[-1]) == joblib.hash(model) == before


def test_one_wild_reading_does_not_break_an_update(monthly):
    model, months = monthly
    X, y = months(0, 9)
    X.loc[X.index[-1], "v"] = -5000.0
    with pytest.warns(UserWarning, match="largest values"):
        model = copy.copy(model).partial_fit(X[-800:], y[-800:])
    assert model.converged_
    assert "over 1e12" in repr(model.surprise_)


def test_periods_that_shorten_warn_once_and_set_the_width_of_forecasts():
    X, y, month = fleet(15, whole=True)
    y["start"][month < 12], y["stop"][month < 12] = (month[month < 12] // 3 * 3 + k for k in (0, 3))
    model = DynamicHazard("logit", bins=4).fit(X[month < 12], y[month < 12])
    with pytest.warns(UserWarning, match="passes for a shift"):
        model.partial_fit(X[month == 12], y[month == 12], bins=[13])
    assert model.partial_fit(X[month == 13], y[month == 13]).future_width_ == 1


def test_an_edge_given_as_a_count_and_a_recoded_factor_are_noticed(monthly):
    model, months = monthly
    X, y = months(8, 9)
    with pytest.warns(UserWarning, match=r"give bins=\[9\]"):
        copy.copy(model).partial_fit(X, y, bins=9)
    with pytest.warns(UserWarning, match="No new row has an earlier level of 'make'"):
        copy.copy(model).partial_fit(X.assign(make="type " + X.make), y)


def test_an_older_model_recovers_the_spread_of_columns_that_it_did_not_centre():
    X, y, month = fleet(7, 2000)
    X = 50 + 10 * X
    model = DynamicHazard(bins=6, standardize=False).fit(X[month < 6], y[month < 6])
    kept = model._fields.pop("tally")
    recovered = PreviousFit.of(model).tally
    assert_allclose(recovered.mean, kept["mean"], rtol=0.02)
    assert_allclose(recovered.deviation, kept["deviation"], rtol=0.15)
    assert_like_refit(model.partial_fit(X[month == 6], y[month == 6]), X, y)
