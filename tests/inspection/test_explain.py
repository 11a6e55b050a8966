"""Shares of a risk, against closed forms and against their definitions by brute force."""

import itertools
import math
import pickle
import tracemalloc
from functools import cache
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures, StandardScaler
from support import ESTIMATORS, cohort

from dynhaz import (
    CauseSpecific,
    CoxPoisson,
    DynamicHazard,
    FineGray,
    FrailtyCox,
    HazardGAM,
    Landmark,
    MultilevelAFT,
    MultilevelHazard,
    make_competing_target,
    make_target,
)
from dynhaz.covariates import CovariateTable
from dynhaz.datasets import load_pbc_visits
from dynhaz.exceptions import ExtrapolationWarning, PerformanceWarning
from dynhaz.frailty import Nested, Shared
from dynhaz.inputs.reference_rows import typical_values
from dynhaz.inspection import explain
from dynhaz.inspection.explanation import api
from dynhaz.inspection.explanation.weights import incidence_weights

rng = np.random.default_rng(0)
N, TIME = 600, 1.5
X = pd.DataFrame(
    {
        "age": rng.integers(40, 80, N),
        "dose": rng.lognormal(size=N),
        "noise": rng.normal(size=N),
        "arm": rng.choice(["a", "b", "c"], N, p=[0.25, 0.5, 0.25]),
        "site": rng.integers(0, 14, N),
    }
)
NUMBERS, z = X[["age", "dose", "noise"]], (X.age - 60) / 12
early = 0.9 * z + 0.5 * np.log(X.dose) * (1 + z) + 0.6 * (X.arm == "c")
early += rng.normal(0, 0.5, 14)[X.site]
first = rng.exponential(2 * np.exp(-early))
latent = np.where(first < 0.6, first, 0.6 + rng.exponential(2 * np.exp(0.4 * z)))
other, leaves = rng.exponential(5 * np.exp(-0.5 * z)), rng.uniform(1, 4, N)
stop = np.minimum(latent, leaves)
y = make_target(stop, latent <= leaves)
times = np.c_[leaves, latent, other]
causes = make_competing_target(times.min(axis=1), times.argmin(axis=1))


@cache
def cox():
    return CoxPoisson().fit(X, y)


@cache
def gam():
    gaps = X.assign(dose=X.dose.mask(X.index % 7 == 0))
    return HazardGAM(interactions=[("age", "dose")], categorical="site").fit(gaps, y), gaps


def risk_of(model, table, time=TIME, **options):
    return 1 - model.predict_survival_function(table, [time], **options)[:, 0]


def assert_adds_up(why, predict, table):
    assert_allclose(why.risk, predict(table), rtol=0, atol=1e-13)
    assert_allclose(why.typical_risk, predict(why.typical_row)[0], rtol=0, atol=1e-13)
    assert_allclose(why.shares.sum(axis=1), why.risk - why.typical_risk, rtol=0, atol=1e-13)


def brute_shapley(value, row, typical):
    """Average each column's step over all orders. ``value`` may give a vector for each row."""
    p = row.shape[1]
    sets = list(itertools.product([False, True], repeat=p))
    both = pd.concat([typical, row], ignore_index=True)
    table = pd.DataFrame(
        {name: both[name].array.take([int(s[j]) for s in sets]) for j, name in enumerate(row)}
    )
    values = dict(zip(sets, value(table), strict=True))
    shares = [0.0] * p
    for order in itertools.permutations(range(p)):
        on = [False] * p
        for j in order:
            before, on[j] = values[tuple(on)], True
            shares[j] = shares[j] + (values[tuple(on)] - before) / math.factorial(p)
    return np.array(shares)


def integrated_gradients(model, row, typical, edges, since=None):
    """Integrate the risk's gradient along the line on which every bin's log hazard moves.

    The result is the risk's gap, in proportion to the shares of the cumulative hazard's.
    """
    ends = np.append(edges[(edges < TIME) & (edges > (since or edges[0]))], TIME)

    def log_hazards(table):
        total = model.predict_cumulative_hazard_function(table, np.append(since or edges[0], ends))
        return np.log(np.diff(total))

    terms, start = brute_shapley(log_hazards, row, typical), log_hazards(typical)[0]
    nodes, weights = np.polynomial.legendre.leggauss(30)
    along = np.exp(start + (nodes[:, None] + 1) / 2 * terms.sum(axis=0))
    of_hazard = terms @ (weights / 2 @ along)
    gap = np.diff([risk_of(model, each, given=since)[0] for each in (typical, row)])
    return gap * of_hazard / of_hazard.sum()


def test_cox_shares_are_coefficients_times_differences():
    model, why = cox(), explain(cox(), X, TIME)
    typical = why.typical_row.iloc[0]
    assert typical.tolist() == [*NUMBERS.quantile(0.5, interpolation="lower"), "b", typical.site]
    coef = dict(zip(model.term_names_, model.coef_, strict=True)) | {"arm[a]": 0.0}
    expected = np.column_stack(
        [
            X.arm.map(lambda a: coef[f"arm[{a}]"]) - coef["arm[b]"]
            if name == "arm"
            else coef[name] * (X[name] - typical[name])
            for name in X
        ]
    )
    assert_allclose(why.log_ratios, expected, atol=1e-12)
    gap = why.risk - why.typical_risk
    assert_allclose(why.shares, expected * (gap / expected.sum(axis=1))[:, None], atol=1e-11)
    assert_array_equal(why.shares == 0, X.eq(typical))
    assert why.is_additive.all()
    assert not why.is_sampled.any()
    assert not why.se.any()


def test_shares_that_cancel_keep_their_size():
    model = CoxPoisson().fit(NUMBERS, y)
    typical = explain(model, NUMBERS[:1], TIME).typical_row
    why = explain(model, typical + np.array([1, -1, 0]) / model.coef_, TIME)
    hazard = -np.log1p(-why.typical_risk)
    assert_allclose(why.shares, hazard * np.exp(-hazard) * np.array([[1, -1, 0]]), atol=1e-12)


@pytest.mark.filterwarnings("ignore::dynhaz.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_explains_a_row_by_itself(name):
    table, time, event = cohort()
    model = clone(ESTIMATORS[name]).fit(table, make_target(time, event))
    why = explain(model, table, 30)
    assert_adds_up(why, lambda rows: risk_of(model, rows, 30), table)
    assert why.is_additive.all()
    ratios = np.log(np.log1p(-why.risk) / np.log1p(-why.typical_risk))
    assert_allclose(why.log_ratios.sum(axis=1), ratios, atol=1e-10)
    older = table.age > why.typical_row.age[0]
    assert (why.shares[older, 0] > 0).mean() > 0.9
    alone = explain(pickle.loads(pickle.dumps(model)), table.iloc[[7]], 30)
    assert_allclose(alone.shares[0], why.shares[7], atol=1e-13)
    assert alone.shares.any()


@pytest.mark.parametrize("since", [None, 0.4])
@pytest.mark.parametrize("name", ["gam", "dynamic", "multilevel"])
def test_effects_that_change_follow_integrated_gradients(name, since):
    if name == "gam":
        model, table = gam()
    elif name == "dynamic":
        table = X.drop(columns="site")
        model = DynamicHazard(formula="age * np.log(dose) * arm + noise", bins=6).fit(table, y)
    else:
        table = X[["age", "dose", "site"]]
        model = MultilevelHazard("site", bins=5, time_interactions=["age"]).fit(table, y)
    why = explain(model, table[:3], TIME, given=since)
    assert_adds_up(why, lambda rows: risk_of(model, rows, given=since), table[:3])
    assert why.is_additive.all()
    for i in range(3):
        expected = integrated_gradients(
            model, table[i : i + 1], why.typical_row, model.bin_edges_, since
        )
        assert_allclose(why.shares[i], expected, atol=1e-10)


def test_forecasts_use_the_coefficients_of_later_bins():
    model = DynamicHazard(order=2, bins=np.linspace(0, 1, 6))
    model.fit(NUMBERS, make_target(np.minimum(stop, 1), y["event"] & (stop < 1)))
    why, edges = explain(model, NUMBERS[:1], TIME), np.arange(9) * model.future_width_
    expected = integrated_gradients(model, NUMBERS[:1], why.typical_row, edges)
    assert_allclose(why.shares[0], expected, atol=1e-10)


def test_odds_and_times_are_shared_as_their_predictors_are():
    table = X[["age", "dose", "site"]]
    for model in (
        MultilevelHazard("site", link="logit"),
        MultilevelAFT("site", distribution="lognormal"),
    ):
        why = explain(model.fit(table, y), table[:20], TIME)
        rows = table[:20].assign(site=why.typical_row.site[0])
        why = explain(model, rows, TIME)
        terms = (rows - why.typical_row.iloc[0]).to_numpy() * np.append(model.coef_, 0)
        gaps = (why.risk - why.typical_risk)[:, None]
        assert_allclose(why.shares, gaps * terms / terms.sum(axis=1, keepdims=True), atol=1e-11)


AIR = {"site": np.repeat(range(14), 2), "start": [0, 1] * 14, "stop": [1, 4] * 14}
AIR["pm"] = np.sin(range(28))
LABELLED = {
    "formula": CoxPoisson(formula="bs(age, df=4) + np.log(dose) * arm + age:dose:noise"),
    "wide term": CoxPoisson(formula="dose + I(age + dose + noise + site + ward + exposure)"),
    "strata": CoxPoisson(strata="arm", offset="exposure", formula="age + dose + dose:arm"),
    "robust": CoxPoisson(robust="ward"),
    "secondary": CoxPoisson(secondary=CovariateTable(AIR, "site")),
    "frailty": FrailtyCox(Shared("site"), formula="age + dose"),
    "slopes": MultilevelHazard("site", slopes=["age"], bins=4, formula="age + dose"),
    "gam": HazardGAM(
        offset="exposure",
        categorical="ward",
        interactions=[("age", "arm")],
        fixed=["age", "dose", "noise", "arm", "site"],
    ),
}


@pytest.mark.filterwarnings("ignore::dynhaz.exceptions.DynhazWarning")
@pytest.mark.parametrize("name", LABELLED)
def test_terms_and_labels_are_credited_to_columns(name):
    table = X.assign(exposure=np.sin(X.index), ward=X.index % 120)
    model = clone(LABELLED[name]).fit(table, y)
    why = explain(model, table[:2], TIME)
    assert_adds_up(why, lambda rows: risk_of(model, rows), table[:2])

    def log_hazard(rows):
        return np.log(model.predict_cumulative_hazard_function(rows, [TIME])[:, 0])

    for i in range(2):
        expected = brute_shapley(log_hazard, table[i : i + 1], why.typical_row)
        assert_allclose(why.log_ratios[i], expected, atol=1e-10)
        assert_array_equal(why.shares[i] == 0, np.abs(expected) < 1e-13)


def test_the_typical_cluster_is_average_and_a_new_one_gets_the_rest():
    model = FrailtyCox(Shared("site")).fit(X, y)
    (level,), rows = model.random_effects_, X[:5]
    known, new = explain(model, rows, TIME), explain(model, rows.assign(site=99), TIME)
    assert known.typical_row.site[0] == level.labels[np.abs(level.estimate - 1).argmin()]
    assert_adds_up(new, lambda each: risk_of(model, each), rows.assign(site=99))
    assert_allclose(new.log_ratios[:, :4], known.log_ratios[:, :4], atol=1e-12)


def test_strata_and_nested_clusters_move_together():
    # The commonest arm and the commonest side never meet.
    table = NUMBERS.assign(arm=X.arm, side=np.where(X.arm == "b", X.index % 3, 3))
    model = CoxPoisson(strata=["arm", "side"]).fit(table, y)
    why = explain(model, table, TIME)
    assert_adds_up(why, lambda rows: risk_of(model, rows), table)
    both = (table[["arm", "side"]] != why.typical_row[["arm", "side"]].iloc[0]).to_numpy()
    assert_array_equal(why.shares[:, 3:] != 0, both)
    assert_array_equal(*why.shares[both.all(axis=1), 3:].T)

    table = NUMBERS.assign(site=X.site, ward=X.site * 10 + X.index % 3)
    model = FrailtyCox(Nested("site", "ward")).fit(table, y)
    why = explain(model, table, TIME)
    assert why.typical_row.ward[0] // 10 == why.typical_row.site[0]
    assert_adds_up(why, lambda rows: risk_of(model, rows), table)


def test_missing_values_and_unseen_levels():
    model, table = gam()
    rows = table[:2].assign(arm=["new", table.arm[1]])
    with pytest.warns(ExtrapolationWarning, match="'arm'") as caught:
        why = explain(model, rows, TIME)
    assert len(caught) == 1
    with pytest.warns(ExtrapolationWarning):
        assert_adds_up(why, lambda each: risk_of(model, each), rows)
    as_typical = explain(model, table[:2].assign(arm="b"), TIME)
    assert_allclose(np.delete(why.log_ratios[0], 3), np.delete(as_typical.log_ratios[0], 3))
    assert why.shares[0, 1] != 0
    assert why.summary(0).to_pandas().loc["dose", "value"] == "missing"


def incidence(model, cause, **options):
    return lambda rows: model.predict_cumulative_incidence(rows, [TIME], **options)[:, cause, 0]


@pytest.mark.parametrize("since", [None, 0.4])
@pytest.mark.parametrize(
    "inner", [CoxPoisson(strata="arm"), DynamicHazard(bins=5), HazardGAM(link="logit")], ids=str
)
def test_cause_specific_shares_are_near_shapley_values(inner, since, monkeypatch):
    table = X.drop(columns="site")
    model = CauseSpecific(inner).fit(table, causes)
    for k, cause in enumerate(model.causes_):
        why, predict = (
            explain(model, table[:4], TIME, cause=cause, given=since),
            incidence(model, k, given=since),
        )
        assert_adds_up(why, predict, table[:4])
        assert why.is_additive.all()
        assert np.isnan(why.log_ratios).all()
        for i in range(4):
            expected = brute_shapley(predict, table[i : i + 1], why.typical_row)
            assert_allclose(why.shares[i], expected, atol=0.15 * np.abs(expected).max())
    # The closed form itself leaves next to nothing over.
    monkeypatch.setattr(api, "_close_gaps", lambda shares, gaps: None)
    why = explain(model, table, TIME, cause=1, given=since)
    slack = 1e-3 if isinstance(inner, CoxPoisson) else 1e-7
    assert_allclose(why.shares.sum(axis=1), why.risk - why.typical_risk, atol=slack)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(2, 4), st.integers(1, 6), st.floats(0.01, 4))
def test_incidence_weights_are_chords_with_the_right_signs(seed, n_causes, n_steps, spread):
    draw = np.random.default_rng(seed)
    typical = draw.normal(-2, 1, (1, n_causes, n_steps))
    own = typical + spread * draw.normal(size=(5, n_causes, n_steps))

    def of_first(logs):
        total = np.exp(logs).sum(axis=1)
        alive = np.exp(-np.cumsum(np.c_[0 * total[:, 0], total], axis=1))
        return (-np.diff(alive) * np.exp(logs[:, 0]) / total).sum(axis=1)

    weights = incidence_weights(typical, own, 0)
    found = (weights * (own - typical)).sum(axis=(1, 2))
    assert_allclose(found, of_first(own) - of_first(typical), atol=1e-11)
    assert (weights[:, 0] >= 0).all()
    assert (weights[:, 1:] <= 1e-15).all()


def test_a_pipeline_for_each_cause_keeps_the_users_columns():
    scaled = make_column_transformer((StandardScaler(), list(NUMBERS)))
    model = CauseSpecific(make_pipeline(scaled, CoxPoisson())).fit(X, causes)
    why = explain(model, X.iloc[:1, ::-1], TIME, cause=2)
    expected = explain(CauseSpecific(CoxPoisson()).fit(NUMBERS, causes), NUMBERS[:1], TIME, cause=2)
    assert_allclose(why.shares[:, ::-1], np.c_[expected.shares, 0, 0], atol=1e-7)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas], ids=["pandas", "polars"])
def test_dates_as_strata_and_booleans(convert):
    table = NUMBERS.assign(wave=X.index % 3, smokes=X.index % 4 == 0)
    dated = convert(table.assign(wave=pd.Timestamp(2020, 1, 1) + pd.to_timedelta(table.wave, "D")))
    why = explain(CoxPoisson(strata="wave").fit(dated, y), dated[4:5], TIME)
    expected = explain(CoxPoisson(strata="wave").fit(table, y), table[4:5], TIME)
    assert_allclose(why.shares, expected.shares)
    assert why.summary().to_pandas().loc["smokes", "typical"] == "False"


def test_fine_gray():
    model = FineGray(1).fit(NUMBERS, causes)
    why = explain(model, NUMBERS, TIME)
    assert_adds_up(why, incidence(model, 0), NUMBERS)
    assert_allclose(why.log_ratios, (NUMBERS - why.typical_row.iloc[0]) * model.coef_, atol=1e-12)
    assert why.cause == 1
    with pytest.raises(ValueError, match="FineGray takes no `given`"):
        explain(model, NUMBERS, TIME, given=1)


def test_landmark_credits_histories_to_their_columns():
    table, target = load_pbc_visits(return_X_y=True, as_frame=True)
    table = table.assign(id=target["subject"], day=target["start"])
    model = Landmark(CoxPoisson(), subject="id", time="day", horizon=730).fit(table, target)
    why = explain(model, table, 365)
    assert_adds_up(why, lambda rows: risk_of(model, rows, 365), table)
    inner = model.estimator_
    changes = model.features(table) - model.features(why.typical_row).iloc[0]
    terms = changes[inner.term_names_] * inner.coef_
    assert any(name.endswith("_slope") for name in terms)
    for j, name in enumerate(table):
        own = terms.filter(regex=f"^(log_)?{name}(_level|_slope|_change)?$")
        assert_allclose(why.log_ratios[:, j], own.sum(axis=1), atol=1e-10)
    one = (table.id == table.id[100]).to_numpy()
    assert_allclose(explain(model, table[one], 365).shares, why.shares[one], atol=1e-13)
    assert "with history" in repr(why)
    with pytest.warns(ExtrapolationWarning, match="after a visit") as caught:
        explain(model, table[one], 1000)
    assert len(caught) == 1


def test_a_pipeline_that_rescales_needs_no_reference():
    plain = CoxPoisson(formula="x0 * x1 + x2")
    model = make_pipeline(SimpleImputer(), StandardScaler(), plain).fit(NUMBERS, y)
    expected = explain(CoxPoisson(formula="age * dose + noise").fit(NUMBERS, y), NUMBERS[:1], TIME)
    why = explain(model, NUMBERS[:1], TIME)
    assert why.columns == list(NUMBERS)
    assert_allclose(why.shares, expected.shares, atol=1e-7)
    assert_allclose(why.typical_row, expected.typical_row, rtol=1e-11)


def test_a_pipeline_that_encodes_or_mixes_columns():
    encoder = make_column_transformer(
        (OneHotEncoder(drop="first"), ["arm"]), remainder="passthrough"
    )
    model, expected = make_pipeline(encoder, CoxPoisson()).fit(X, y), explain(cox(), X, TIME)
    assert_allclose(explain(model, X[:1], TIME, reference=X).shares, expected.shares[:1], atol=1e-8)
    why = explain(model, X, TIME)
    assert_allclose(why.shares, expected.shares, atol=1e-8)
    assert "the 600 rows of X" in repr(why)
    with pytest.raises(ValueError, match=r"pipeline does not know.*reference=X_train"):
        explain(model, X[:1], TIME)

    rotated = explain(make_pipeline(PCA(), CoxPoisson()).fit(NUMBERS, y), NUMBERS, TIME)
    assert rotated.is_additive.all()
    expected = explain(CoxPoisson().fit(NUMBERS, y), NUMBERS, TIME)
    assert_allclose(rotated.shares, expected.shares, atol=1e-7)


def test_a_model_that_is_not_additive_gets_exact_shapley_values():
    products = PolynomialFeatures(interaction_only=True, include_bias=False)
    keep = make_column_transformer((products, ["age", "dose", "site"]))
    model, table = make_pipeline(keep, CoxPoisson()).fit(X, y), X[:3]

    def predict(rows):
        return risk_of(model[-1], model[:-1].transform(rows))

    why = explain(model, table, TIME, reference=X)
    assert_adds_up(why, predict, table)
    for i in range(3):
        expected = brute_shapley(predict, table[i : i + 1], why.typical_row)
        assert_allclose(why.shares[i], expected, atol=1e-13)
    assert not why.shares[:, 2:4].any()
    assert not (why.is_additive | why.is_sampled).any()
    assert "exact Shapley values" in repr(why)


class Cubic:
    """A stranger whose risk is a polynomial, with known Shapley values."""

    def predict_survival_function(self, X, times, given=None):
        return (
            0.9
            - (
                0.01 * X[:, :-1].sum(axis=1)
                + 0.1 * X[:, 0] * X[:, 1]
                + 0.3 * X[:, 2:5].prod(axis=1)
            )[:, None]
        )


def test_many_columns_are_sampled_and_still_add_up(monkeypatch):
    table, zero = np.random.default_rng(1).uniform(0.5, 1, (4, 14)), np.zeros((1, 14))
    why = explain(Cubic(), table, 1, reference=zero)
    expected = 0.01 * table * (np.arange(14) < 13)
    expected[:, :2] += 0.1 * table[:, :2].prod(axis=1, keepdims=True) / 2
    expected[:, 2:5] += 0.3 * table[:, 2:5].prod(axis=1, keepdims=True) / 3
    assert_adds_up(why, lambda rows: risk_of(Cubic(), rows), table)
    # An order and its reverse part a pair exactly, so only the triple has an error.
    assert (np.abs(why.shares - expected) <= 3 * why.se + 1e-14).all()
    assert_array_equal(why.se > 1e-12, np.tile(np.isin(np.arange(14), [2, 3, 4]), (4, 1)))
    assert not why.shares[:, -1].any()
    assert why.is_sampled.all()
    assert "sampled" in repr(why)
    assert_allclose(explain(Cubic(), table[2:3], 1, reference=zero).shares[0], why.shares[2])
    monkeypatch.setattr(api, "_MANY_PREDICTIONS", 1000)
    with pytest.warns(PerformanceWarning, match="3,840 predictions"):
        explain(Cubic(), table, 1, reference=zero)


def test_cox_models_of_other_libraries_agree_with_ours():
    lifelines, linear = pytest.importorskip("lifelines"), pytest.importorskip("sksurv.linear_model")
    table = NUMBERS.join(pd.DataFrame(np.sin(np.outer(X.index, range(1, 10)))).add_prefix("z"))
    expected = explain(CoxPoisson().fit(table, y), table, TIME)
    theirs = [
        lifelines.CoxPHFitter().fit(table.assign(t=stop, e=y["event"]), "t", "e"),
        linear.CoxPHSurvivalAnalysis().fit(table, y),
    ]
    for model in theirs:
        why = explain(model, table, TIME)
        assert why.is_additive.all()
        assert_allclose(why.log_ratios, expected.log_ratios, atol=1e-4)
        assert_allclose(why.shares, expected.shares, atol=1e-3)


def test_a_forest_of_scikit_survival():
    ensemble = pytest.importorskip("sksurv.ensemble")
    model = ensemble.RandomSurvivalForest(5, min_samples_leaf=20, random_state=0).fit(NUMBERS, y)

    def predict(rows):
        return 1 - np.array([curve(TIME) for curve in model.predict_survival_function(rows)])

    why = explain(model, NUMBERS[:3], TIME, reference=NUMBERS)
    assert_adds_up(why, predict, NUMBERS[:3])
    for i in range(3):
        expected = brute_shapley(predict, NUMBERS[i : i + 1], why.typical_row)
        assert_allclose(why.shares[i], expected, atol=1e-13)


CONTAINERS = {
    "categories of one row": lambda t: t.astype({"arm": "category", "site": "category"}),
    "nullable": lambda t: t.convert_dtypes(),
    "objects": lambda t: t.astype(object),
    "polars": pl.from_pandas,
    "polars categories": lambda t: pl.from_pandas(t).cast({"arm": pl.Categorical}),
    "polars enum": lambda t: pl.from_pandas(t).cast({"arm": pl.Enum(t.arm.unique().tolist())}),
    "arrow": lambda t: pa.Table.from_pandas(t, preserve_index=False),
}


@pytest.mark.parametrize("convert", CONTAINERS.values(), ids=CONTAINERS)
def test_any_container_gives_the_same_shares(convert):
    model, table = gam()
    row = table[table.dose.isna() & (table.arm != "b")][:1]
    why = explain(model, convert(row), TIME)
    assert_allclose(why.shares, explain(model, row, TIME).shares, atol=1e-13)
    assert type(why.typical_row) is type(convert(row))
    assert repr(why) == repr(explain(model, row, TIME))


@pytest.mark.parametrize("table", [X, NUMBERS], ids=["objects", "numbers"])
def test_arrays(table):
    why = explain(CoxPoisson().fit(table.to_numpy(), y), table.to_numpy()[:2], TIME)
    assert_allclose(why.shares, explain(CoxPoisson().fit(table, y), table[:2], TIME).shares)
    assert why.columns[:2] == ["x0", "x1"]


def test_a_reference_of_one_row_is_the_typical_row():
    forth, back = (explain(cox(), X[i : i + 1], TIME, reference=X[1 - i : 2 - i]) for i in (0, 1))
    assert_allclose(forth.typical_risk, back.risk)
    assert_allclose(forth.shares, -back.shares, atol=1e-14)
    shuffled = X[1:2].iloc[:, ::-1].assign(more=1)
    assert_array_equal(explain(cox(), X[:1], TIME, reference=shuffled).shares, forth.shares)
    assert not explain(cox(), X[:1], TIME, reference=X[:1]).shares.any()


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 12))
def test_weights_count_as_repeated_rows(seed, n_rows):
    draw = np.random.default_rng(seed)
    table = pd.DataFrame({"x": draw.normal(size=n_rows), "k": draw.choice(["a", "b"], n_rows)})
    table.loc[1:, "x"] = table.x[1:].mask(draw.random(n_rows - 1) < 0.3)
    counts = np.append(1, draw.integers(0, 4, n_rows - 1))
    repeated = table.loc[table.index.repeat(counts)]
    expected = {0: repeated.x.quantile(0.5, interpolation="lower"), 1: repeated.k.mode()[0]}
    assert typical_values(table, 1.0 * counts, labelled=[1]) == expected
    assert typical_values(repeated, labelled=[1]) == expected


def test_a_large_table_is_sampled_by_its_weights(monkeypatch):
    monkeypatch.setattr("dynhaz.base.typical._MOST_ROWS", 400)
    weight = 1.0 * (X.age >= 60) * np.where(X.arm == "a", 5, 1)
    typical = explain(CoxPoisson().fit(X, y, weight), X[:1], TIME).typical_row.iloc[0]
    assert typical.arm == "a"
    assert abs(typical.age - X.age.repeat(weight.astype(int)).median()) <= 1


def test_a_fit_keeps_no_label_that_it_does_not_read():
    table = X.assign(name=[f"patient {i}" for i in X.index], seen=pd.Timestamp("2020-01-01"))
    model = CoxPoisson(formula="age + arm").fit(table, y)
    assert b"patient" not in pickle.dumps(model)
    why = explain(model, table[:2], TIME)
    assert not why.shares[:, [1, 2, 4, 5, 6]].any()
    assert why.summary(1).to_pandas().loc["name", ["value", "typical"]].tolist() == [
        "patient 1",
        "",
    ]


def test_a_model_of_an_earlier_release_asks_for_a_reference():
    old = joblib.load(Path(__file__).parents[1] / "saved" / "format_1" / "cox.joblib")
    table = np.c_[X.noise, z, X.site % 8]
    with pytest.raises(ValueError, match="reference=X_train"):
        explain(old, table[:1], 6)
    why = explain(old, table[:1], 6, reference=table)
    assert_adds_up(why, lambda rows: risk_of(old, rows, 6), table[:1])
    assert_allclose(why.log_ratios[:, :2], (table[:1] - why.typical_row)[:, :2] * old.coef_)


def test_age_as_time():
    model = CoxPoisson().fit(X[["dose", "arm"]], make_target(X.age + 10 * stop, y["event"], X.age))
    why = explain(model, X[["dose", "arm"]], 65, given=60)
    assert_adds_up(why, lambda rows: risk_of(model, rows, 65, given=60), X[["dose", "arm"]])
    assert "by time 65, if event-free at 60" in repr(why)
    with pytest.raises(ValueError, match="pass time=65"):
        explain(model, X[["dose", "arm"]], 5, given=60)
    with pytest.raises(ValueError, match="follow-up starts at 40"):
        explain(model, X[["dose", "arm"]], 5)


def test_risks_of_nothing_and_of_certainty():
    why = explain(cox(), X, stop[y["event"]].min() / 2)
    assert not why.shares.any()
    assert np.isnan(why.log_ratios).all()
    extreme = X[:2].assign(age=[10**6, -(10**6)])
    why = explain(cox(), extreme, TIME)
    assert_adds_up(why, lambda rows: risk_of(cox(), rows), extreme)
    assert_allclose(why.shares[:, 0], [1 - why.typical_risk, -why.typical_risk], atol=1e-3)


def test_a_late_time_warns_once():
    with pytest.warns(ExtrapolationWarning, match="follow-up ends") as caught:
        explain(cox(), X, 99)
    assert len(caught) == 1


def test_memory_grows_only_with_the_result(monkeypatch):
    monkeypatch.setattr("dynhaz.inspection.explanation.rows._CELLS_AT_ONCE", 2**19)
    model, table = gam()
    peaks = []
    for copies in (10, 30):
        rows = pd.concat([table] * copies)
        tracemalloc.start()
        explain(model, rows, TIME)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 10 * 8 * table.size * 20


def test_summaries():
    why = explain(cox(), X, TIME)
    one = why.summary(row=-1).to_pandas()
    assert one.index.tolist() == X.columns[np.argsort(-np.abs(why.shares[-1]))].tolist()
    assert_allclose(one.loc[X.columns, "hazard_ratio"], np.exp(why.log_ratios[-1]))
    assert one.loc["arm", ["value", "typical"]].tolist() == [X.arm.iloc[-1], "b"]
    whole = why.summary().to_pandas()
    assert_allclose(whole.loc[X.columns, "mean_abs_share"], np.abs(why.shares).mean(axis=0))
    assert "not causes" in repr(why)
    assert "<table>" in why._repr_html_()
    assert repr(pickle.loads(pickle.dumps(why))) == repr(why)


REFUSALS = {
    "times": (lambda: explain(cox(), X, [1, 2]), "`time` must be a number"),
    "no time": (lambda: explain(cox(), X, np.nan), "`time` must be a number"),
    "given": (lambda: explain(cox(), X, 2, given=X.age), "`given` must be a number"),
    "cause": (lambda: explain(cox(), X, 1, cause=1), "one kind of event"),
    "no cause": (lambda: explain(CauseSpecific(cox()).fit(X, causes), X, 1), "one of 1, 2"),
    "other cause": (lambda: explain(FineGray(1).fit(X, causes), X, 1, cause=2), "causes are 1"),
    "unfitted": (lambda: explain(CoxPoisson(), X, 1), "not fitted"),
    "columns": (lambda: explain(cox(), NUMBERS, 1), "arm"),
    "series": (lambda: explain(cox(), X.iloc[0], 1), r"X.iloc\[\[0\]\]"),
    "reference": (lambda: explain(cox(), X, 1, reference=NUMBERS), "`reference` lacks.*'arm'"),
    "no reference": (lambda: explain(cox(), X, 1, reference=X[:0]), "`reference` must be"),
    "gap": (lambda: explain(cox(), X, 1, reference=X.assign(dose=np.nan)), "typical row.*dose"),
    "row": (lambda: explain(cox(), X[:2], 1).summary(2), "position in X, from 0 to 1"),
}


@pytest.mark.parametrize(("call", "words"), REFUSALS.values(), ids=REFUSALS)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()
