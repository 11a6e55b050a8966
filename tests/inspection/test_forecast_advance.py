"""Forecasts with columns that advance with time, and what they say of those held still."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dynhaz import (
    CauseSpecific,
    DynamicHazard,
    HazardGAM,
    MultilevelHazard,
    make_competing_target,
    make_target,
)
from dynhaz.base.wrappers import capabilities
from dynhaz.distributed import fit_dask, sample
from dynhaz.exceptions import DataWarning, ExtrapolationWarning, InferenceWarning
from dynhaz.inspection import forecast_events
from dynhaz.inspection.forecast.advance import time_to_add

TODAY, PREPAYMENT = 12, 0.02
MONTHS = TODAY + np.arange(1, 13)
BINS = {"bins": np.arange(TODAY + 1)}


def default_rate(age, score):
    return np.exp(-6 + 0.1 * age + 0.5 * score)


@cache
def loans(n=2500):
    """Return monthly rows on the calendar's clock, and the loans that are still running."""
    rng, logs = np.random.default_rng(0), []
    book = pd.DataFrame({"age": rng.integers(0, 24, n), "score": rng.normal(size=n)})
    for month in range(TODAY):
        waits = rng.exponential(size=(len(book), 2))
        waits /= np.c_[default_rate(book.age, book.score), np.full(len(book), PREPAYMENT)]
        wait = waits.min(axis=1)
        cause = (wait < 1) * (1 + waits.argmin(axis=1))
        logs.append(book.assign(start=month, stop=month + np.minimum(wait, 1), cause=cause))
        book = book[cause == 0].assign(age=lambda rows: rows.age + 1)
    return pd.concat(logs).rename_axis("loan").reset_index(), book


LOG, BOOK = loans()
X = LOG[["age", "score"]]
Y = make_target(LOG.stop, LOG.cause == 1, LOG.start, LOG.loan)


@cache
def dynamic():
    return DynamicHazard(**BINS).fit(X, Y)


def forecast(model, rows=BOOK[:30], **options):
    options = {"given": TODAY, "times": MONTHS, "n_draws": 20} | options
    return forecast_events(model, rows, **options)


def true_defaults(prepayment):
    rates = np.array([default_rate(BOOK.age + k, BOOK.score) for k in range(12)])
    total = rates + prepayment
    return (np.exp(total - np.cumsum(total, axis=0)) * -np.expm1(-total) * rates / total).sum()


@pytest.mark.parametrize(
    "model",
    [
        DynamicHazard(fixed=["intercept", "age", "score"], **BINS),
        MultilevelHazard(bins=1),
        make_pipeline(StandardScaler(), DynamicHazard(fixed=["intercept", 0, 1], **BINS)),
    ],
    ids=["dynamic", "multilevel", "pipeline"],
)
def test_an_age_that_advances_finds_the_truth_and_one_held_still_does_not(model):
    model.fit(X, Y)
    expected, lower, upper = forecast(model, BOOK, advance="age", n_draws=60).total
    assert lower < true_defaults(0) < upper < 1.5 * lower
    with pytest.warns(InferenceWarning, match="advanced with time in the fit"):
        assert forecast(model, BOOK).total.expected < 0.7 * expected


def test_prepayment_competes_while_age_advances():
    y = make_competing_target(LOG.stop, LOG.cause, LOG.start, LOG.loan)
    model = CauseSpecific(DynamicHazard(fixed=["intercept", "age", "score"], **BINS)).fit(X, y)
    calendar = forecast(model, BOOK, advance="age", cause=1, n_draws=60).total
    assert calendar.lower < true_defaults(PREPAYMENT) < calendar.upper
    clock, ahead = (
        forecast(model, advance="age", cause=1, **times).by_period.expected
        for times in ({}, {"times": MONTHS - TODAY, "ahead": True})
    )
    assert_allclose(clock, ahead)
    with pytest.warns(InferenceWarning, match="Pass advance={'age': 1}"):
        forecast(model, cause=1)


@pytest.mark.parametrize("ahead", [False, True])
def test_expected_counts_are_those_of_the_paths_month_by_month(ahead):
    model, rows = dynamic(), BOOK[:4]
    now, until, weight = np.array([12, 14, 12, 13]), np.array([99, 99, 15, 99]), [1, 2, 3, 4]
    edges = np.array([0, 3, 6]) + (now[:, None] if ahead else np.full((4, 1), TODAY))
    options = {"given": now, "times": [3, 6] if ahead else [15, 18], "until": until}
    found = forecast(model, rows, advance="age", ahead=ahead, sample_weight=weight, **options)
    paths = model.sample_paths(20, 0, n_future=int(edges.max()) - TODAY)
    month, expected = np.arange(paths.shape[1]), 0
    for i, (age, score) in enumerate(rows.to_numpy()):
        rates = np.exp(
            paths[..., 0] + paths[..., 1] * (age + month - now[i]) + paths[..., 2] * score
        )
        passed = (month >= now[i]) & (month < np.minimum(edges[i], until[i])[:, None])
        expected -= weight[i] * np.diff(np.exp(-rates @ passed.T)).mean(axis=0)
    assert_allclose(found.by_period.expected, expected)


@given(st.lists(st.integers(0, 60), min_size=2, max_size=5), st.sampled_from([0.25, 1, 3]))
def test_values_hold_for_the_length_of_a_training_row(quarters, length):
    edges = np.sort(quarters) / 4
    for a, b, found in zip(edges, edges[1:], time_to_add(edges[None], length)[0], strict=False):
        within = np.arange(a, b, 0.25) if a < b else a
        assert found == pytest.approx(np.mean(within // length * length))


@pytest.mark.parametrize("container", [np.asarray, pl.from_pandas, pa.table])
def test_any_table_can_advance(container):
    rows = BOOK[:30].reset_index(drop=True)
    model = DynamicHazard(**BINS).fit(container(X), Y)
    with pytest.warns(InferenceWarning, match="Pass advance={('age'|0): 1}"):
        forecast(model, container(rows))
    found = forecast(model, container(rows), advance={0: 1})
    assert_allclose(
        found.by_period.expected, forecast(dynamic(), advance=["age"]).by_period.expected
    )


def test_a_rate_gives_other_units_and_a_wrong_one_is_warned_of():
    scaled = make_column_transformer((StandardScaler(), ["score", "left"]))
    train, rows = (each.assign(left=30 - each.age / 12) for each in (X, BOOK[:30]))
    model = make_pipeline(scaled, DynamicHazard(**BINS)).fit(train, Y)
    found, expected = forecast(model, rows, advance={"left": -1 / 12}), dynamic()
    assert found.total.expected == pytest.approx(
        forecast(expected, advance="age").total.expected, rel=0.1
    )
    with pytest.warns(DataWarning, match="Pass advance={'left': -0.08333}"):
        forecast(model, rows, advance="left")
    with pytest.warns(DataWarning, match="'score', but the fit saw no change"):
        forecast(expected, advance=["age", "score"])


def test_a_rate_of_zero_holds_a_column_without_a_warning():
    with pytest.warns(InferenceWarning):
        held = forecast(dynamic())
    assert_allclose(forecast(dynamic(), advance={"age": 0}).total.expected, held.total.expected)


def test_readings_that_changed_are_named_unless_the_forecast_is_short():
    rng = np.random.default_rng(0)
    order = rng.permutation(len(X))
    noisy = X.assign(
        score=X.score.where(LOG.loan % 7 > 0),
        grade=np.where((LOG.loan % 3 == 0) & (LOG.start > 5), "b", "a"),
        balance=rng.normal(size=len(X)),
    ).iloc[order]
    model = HazardGAM().fit(noisy, Y[order])
    with pytest.warns(InferenceWarning, match="'grade', 'balance' changed.*Landmark") as caught:
        result = forecast(model, noisy[:9], advance="age")
    assert [warning.filename for warning in caught] == [__file__]
    assert "'age'" not in str(result)
    assert "holds it still" in str(result.with_level(0.5))
    assert "dynhaz.Landmark" in str(forecast(model, noisy[:9], times=[13]))


def test_columns_that_stay_or_are_not_used_say_nothing():
    model = DynamicHazard(formula="score", **BINS).fit(X, Y)
    assert "still" not in str(result := forecast(model))
    assert "stay" not in str(result)


def test_a_spline_warns_once_of_ages_beyond_its_knots():
    model = DynamicHazard(formula="bs(age, df=4) + score", **BINS).fit(X, Y)
    with pytest.warns(ExtrapolationWarning) as caught:
        forecast(model, advance="age")
    assert len(caught) == 1


def test_without_a_record_the_table_still_says_that_covariates_stay():
    state = dynamic().__getstate__() | {"_dynhaz_format": 6}
    del state["_changes"]
    (earlier := DynamicHazard()).__setstate__(state)
    unnamed = DynamicHazard(**BINS).fit(X, make_target(LOG.stop, LOG.cause == 1, LOG.start))
    for model in (earlier, unnamed):
        assert "Covariates stay as they are" in str(forecast(model))
    exact = forecast(dynamic(), advance="age")
    assert_array_equal(forecast(unnamed, advance="age").draws, exact.draws)
    # It takes ages at the middle of each step, where the rows had those of the start.
    assert 1 < forecast(earlier, advance="age").total.expected / exact.total.expected < np.exp(0.1)


def test_updates_keep_the_record_and_add_to_it():
    early, noisy = (LOG.start < 9).to_numpy(), X.assign(score=X.score + LOG.start % 2 / 10)
    model = DynamicHazard(bins=np.arange(10)).fit(X[early], Y[early])
    for months, rows, names in [([9], X, ["age"]), ([10, 11], noisy, ["age", "score"])]:
        new = LOG.start.isin(months).to_numpy()
        model = pickle.loads(pickle.dumps(model.partial_fit(rows[new], Y[new], bins=len(months))))
        assert [
            each.name for each in capabilities(model).training.changing_columns().values()
        ] == names
    assert capabilities(model.fit(X[early][["score"]], Y[early])).training.changing_columns() == {}


def test_partitions_of_months_give_the_same_record(monkeypatch):
    dd = pytest.importorskip("dask.dataframe")
    monkeypatch.setattr(sample, "_ROWS", 2000)
    frame = dd.from_pandas(LOG.assign(cause=LOG.cause == 1), npartitions=12)
    model = fit_dask(
        DynamicHazard(filter="laplace", **BINS), frame, "stop", "cause", "start", "loan"
    )
    ours, local = capabilities(model).training, capabilities(dynamic()).training
    assert ours.changing_columns() == local.changing_columns() == {0: ("age", "age", 1.0)}
    assert ours.row_length == local.row_length == 1


@pytest.mark.parametrize(
    ("advance", "message"),
    [
        ("agee", "`advance` names 'agee', which is neither"),
        (True, "`advance` names True"),
        ({"age": np.nan}, r"advance\['age'\]` must be a number"),
        ({"age": [1, 2]}, "must be a number"),
        ("grade", "'grade', which holds no numbers"),
    ],
)
def test_a_bad_advance_is_named(advance, message):
    with pytest.raises(ValueError, match=message):
        forecast(dynamic(), BOOK.assign(grade="a"), advance=advance)


def test_one_row_for_each_subject_says_when_nothing_advances():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"age": rng.uniform(50, 80, 2000)})
    time = rng.exponential(30 * np.exp((65 - rows["age"]) / 10))
    y = make_target(np.minimum(time, 7), time < 7, np.zeros(2000), rows.index)
    model = DynamicHazard(bins=4).fit(rows, y)

    def ahead(length, **options):
        return forecast_events(model, rows[:100], 7, [7 + length], n_draws=50, **options)

    with pytest.warns(DataWarning, match=r"for about 7, .* changes nothing\. Leave it out"):
        idle = ahead(5, advance={"age": 12})
    assert idle.total.expected == pytest.approx(ahead(5).total.expected)
    assert "`advance` changes nothing" in repr(idle)
    with pytest.warns(DataWarning, match="counts twice"):
        moved = ahead(14, advance="age")
    assert moved.total.expected > 1.1 * ahead(14).total.expected
    assert "changes nothing" not in repr(moved)
