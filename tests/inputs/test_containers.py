"""One table gives one model and one prediction, whatever holds it."""

import datetime
import decimal
import io

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone

from dynhaz import CoxPoisson, DynamicHazard, HazardGAM, make_target
from dynhaz.distributed import fit_dask, predict_dask
from dynhaz.inspection import standardize
from dynhaz.model_selection import bootstrap, compare
from dynhaz.plotting import EffectDisplay

N, TIMES, DOSES = 150, [0.3, 1.0], ["low", "mid", "high"]
MODELS = {
    "cox": CoxPoisson(),
    "dynamic": DynamicHazard(filter="laplace", bins=3),
    "gam": HazardGAM(bins=3, tol=1e-12),
}
# For each kind of column: how a code from 0 to 2 becomes a cell, and the type in Arrow.
KINDS = {
    "float": (lambda k: k / 3, pa.float64()),
    "single": (lambda k: k / 4, pa.float32()),
    "integer": (lambda k: 7 * k, pa.int16()),
    "decimal": (lambda k: decimal.Decimal(k) / 4, pa.decimal128(5, 2)),
    "boolean": (lambda k: k == 1, pa.bool_()),
    "text": (lambda k: "cab"[k], pa.string()),
    "large_text": (lambda k: "zxy"[k], pa.large_string()),
    "category": (lambda k: "pqr"[k], "unordered"),
    "ordered": (lambda k: DOSES[k], "ordered"),
}


def arrow_column(kind, codes, is_missing):
    cell, dtype = KINDS[kind]
    if isinstance(dtype, str):
        index, labels = pa.array(codes, pa.int32(), mask=is_missing), [cell(k) for k in range(3)]
        return pa.DictionaryArray.from_arrays(index, labels, ordered=dtype == "ordered")
    return pa.array([cell(k) for k in codes.tolist()], dtype, mask=is_missing)


def sample(kinds, missing=0.0, seed=0):
    """Return an Arrow table and y. Only the first column has an effect."""
    rng = np.random.default_rng(seed)
    codes = rng.integers(3, size=(len(kinds), N))
    columns = [
        arrow_column(*each, rng.random(N) < missing) for each in zip(kinds, codes, strict=True)
    ]
    time = rng.exponential(np.exp(-(codes[0] == 1).astype(float)))
    return pa.table(columns, names=list(kinds)), make_target(np.minimum(time, 1.5), time < 1.5)


def to_polars(table):
    enums = {"ordered": pl.Enum(DOSES)} if "ordered" in table.column_names else {}
    return pl.from_arrow(table).cast(enums)


def to_dask(table):
    # Dask would make text of Python's decimals, as it does of any objects.
    frame = table.to_pandas()
    frame = frame.astype({"decimal": float}) if "decimal" in frame else frame
    return dd.from_pandas(frame, npartitions=3)


NULLABLE = {
    pa.int16(): pd.Int16Dtype(),
    pa.float64(): pd.Float64Dtype(),
    pa.bool_(): pd.BooleanDtype(),
    pa.string(): pd.StringDtype(),
}
CONTAINERS = {
    "pandas": lambda table: table.to_pandas(),
    "pandas, nullable": lambda table: table.to_pandas(types_mapper=NULLABLE.get),
    "pandas, Arrow": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": to_polars,
    "Arrow table": lambda table: table,
    "Arrow chunks": lambda table: pa.concat_tables([table[:40], table[40:]]),
    "Arrow batch": lambda table: table.to_batches()[0],
    "Arrow structs": lambda table: table.to_batches()[0].to_struct_array(),
    "Dask": to_dask,
    "Dask, Arrow": lambda table: dd.from_pandas(
        table.to_pandas(types_mapper=pd.ArrowDtype), npartitions=2
    ),
}


def fit(model, X, y):
    if not isinstance(X, dd.DataFrame):
        return clone(model).fit(X, y)
    target = dd.from_pandas(pd.DataFrame({"t": y["stop"], "e": y["event"]}), X.npartitions)
    return fit_dask(model, X.assign(t=target.t, e=target.e), "t", "e")


def survival(model, X):
    if isinstance(X, dd.DataFrame):
        return predict_dask(model, X, TIMES).compute().to_numpy()
    return model.predict_survival_function(X, TIMES)


def assert_same_model(name, table, y, fitted_from, asked_from):
    expected = clone(MODELS[name]).fit(table.to_pandas(), y)
    is_local = name == "cox" and fitted_from.startswith("Dask")  # fit_dask takes no Cox model
    with dask.config.set(scheduler="synchronous"):
        model = fit(MODELS[name], CONTAINERS["pandas" if is_local else fitted_from](table), y)
        found = survival(model, CONTAINERS[asked_from](table))
    assert list(model.feature_names_in_) == table.column_names
    assert model.term_names_ == expected.term_names_
    assert list(model.summary().remarks) == list(expected.summary().remarks)
    assert_allclose(found, survival(expected, table.to_pandas()), atol=1e-6)


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("name", MODELS)
def test_every_container_with_every_kind_of_column(name, container):
    table, y = sample(list(KINDS), missing=0.1 * (name == "gam"))
    assert_same_model(name, table, y, container, "pandas")
    assert_same_model(name, table, y, "pandas", container)


@settings(max_examples=25)
@given(
    st.sampled_from(list(MODELS)),
    st.lists(st.sampled_from(list(KINDS)), min_size=1, max_size=3, unique=True),
    st.sampled_from(list(CONTAINERS)),
    st.sampled_from(list(CONTAINERS)),
    st.booleans(),
    st.integers(0, 1000),
)
def test_fitted_from_one_and_asked_from_another(name, kinds, first, second, has_missing, seed):
    table, y = sample(kinds, 0.15 * (has_missing and name == "gam"), seed)
    assert_same_model(name, table, y, first, second)


@pytest.mark.parametrize("container", [name for name in CONTAINERS if "Dask" not in name])
def test_one_row_gets_what_it_gets_among_others(container):
    table, y = sample(list(KINDS), missing=0.3)
    model = HazardGAM(bins=3).fit(table, y)
    alone = [survival(model, CONTAINERS[container](table[i : i + 1]))[0] for i in range(8)]
    assert_allclose(alone, survival(model, table)[:8])


@pytest.mark.parametrize("container", [name for name in CONTAINERS if "Dask" not in name])
def test_order_is_kept_in_strata_formulas_and_workflows(container):
    table, y = sample(["ordered", "float", "boolean"])
    X, frame = CONTAINERS[container](table), table.to_pandas()
    assert CoxPoisson(strata="ordered").fit(X, y).strata_ == DOSES
    logic = CoxPoisson(formula="I(ordered >= 'mid') + I(~boolean)")
    assert_allclose(clone(logic).fit(X, y).coef_, logic.fit(frame, y).coef_)
    model = CoxPoisson().fit(X, y)
    assert model.term_names_[:2] == ["ordered[mid]", "ordered[high]"]
    assert EffectDisplay.from_estimator(model, X, "ordered").values.tolist() == DOSES
    for workflow in (
        lambda rows: standardize(model, rows, "ordered", DOSES, TIMES).curves.estimate,
        lambda rows: compare({0: CoxPoisson()}, rows, y, cv=2).scores[0],
        lambda rows: bootstrap(CoxPoisson(), rows, y, n_resamples=2, random_state=0).replicates,
    ):
        assert_allclose(workflow(X), workflow(frame))
    with pytest.raises(ValueError, match="same order"):
        model.predict(CONTAINERS[container](table.select([2, 1, 0])))


def test_booleans_with_blanks_in_a_csv_file(tmp_path):
    table, y = sample(["boolean", "float"], missing=0.1)
    path = tmp_path / "rows.csv"
    table.to_pandas().assign(t=y["stop"], e=y["event"]).to_csv(path, index=False)
    local = pd.read_csv(io.StringIO(path.read_text())).drop(columns=["t", "e"])
    for model in (MODELS["gam"], clone(MODELS["gam"]).set_params(categorical=["boolean"])):
        lazy, eager = fit_dask(model, dd.read_csv(path), "t", "e"), clone(model).fit(local, y)
        assert_allclose(survival(lazy, local), survival(eager, local), atol=1e-6)
        assert_allclose(survival(eager, dd.read_csv(path)), survival(eager, local))


DAYS = pd.Series(pd.date_range("2020-01-01", periods=N))
UNREADABLE = {
    "dates or durations": [
        *(DAYS, DAYS.dt.date, DAYS.dt.time, DAYS.dt.to_period("M"), DAYS - DAYS[0]),
        *(DAYS.dt.tz_localize("UTC"), DAYS.astype(object), [datetime.timedelta(1), None] * 75),
        DAYS.dt.date.astype(pd.ArrowDtype(pa.date32())),
    ],
    "neither numbers nor labels": [[[1, 2]] * N, [{"a": 1}] * N, np.full(N, 1j)],
}


@pytest.mark.parametrize(
    ("column", "words"), [(each, words) for words, own in UNREADABLE.items() for each in own]
)
@pytest.mark.parametrize("name", MODELS)
def test_a_column_that_cannot_be_read_is_named(name, column, words):
    table, y = sample(["float", "integer"])
    fitted = clone(MODELS[name]).fit(table, y)
    X = table.to_pandas().assign(integer=column)
    for call in (fitted.predict, lambda rows: clone(fitted).fit(rows, y)):
        with pytest.raises(ValueError, match=f"'integer' of X holds {words}. Convert"):
            call(X)


@pytest.mark.parametrize("cells", [DAYS.dt.date.tolist(), DAYS.dt.time.tolist(), [[1]] * N])
@pytest.mark.parametrize("container", ["polars", "Arrow table", "pandas, Arrow"])
def test_nor_can_it_in_other_containers(container, cells):
    table, y = sample(["float"])
    X = CONTAINERS[container](table.append_column("odd", pa.array(cells)))
    for model in MODELS.values():
        with pytest.raises(ValueError, match=r"'odd' of X holds .* Convert"):
            clone(model).fit(X, y)


@pytest.mark.parametrize(
    ("make_lazy", "method"),
    [
        (lambda table: pl.from_arrow(table).lazy(), "collect"),
        (to_dask, "compute"),
        (lambda table: table.to_reader(), "read_all"),
    ],
)
def test_a_lazy_table_is_refused_with_advice_that_works(make_lazy, method):
    table, y = sample(["float", "text"])
    model = CoxPoisson().fit(table, y)
    for call in (
        model.predict,
        lambda X: HazardGAM().fit(X, y),
        lambda X: compare({0: model}, X, y),
        lambda X: standardize(model, X, "float", [0]),
    ):
        with pytest.raises(ValueError, match=rf"lazy table. Call its \.{method}\(\)"):
            call(make_lazy(table))
    assert_allclose(model.predict(getattr(make_lazy(table), method)()), model.predict(table))


def test_a_refit_does_not_predict_with_the_earlier_layout():
    (first, y), (second, _) = sample(["float", "text"]), sample(["ordered"], seed=1)
    model = HazardGAM()
    model.fit(first, y).predict(first)
    assert_allclose(
        model.fit(second, y).predict(second), HazardGAM().fit(second, y).predict(second)
    )


@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("first", [datetime.date(2020, 1, 1), datetime.datetime(2020, 1, 1, 6)])
def test_the_advice_on_dates_and_durations_works(container, first):
    spans = [datetime.timedelta(days=days) for days in (1, 40, 400)]
    table = container({"origin": [first] * 3, "end": [first + s for s in spans], "duration": spans})
    with pytest.raises(ValueError, match="dates or durations") as caught:
        CoxPoisson().fit(table, make_target([1, 2, 3], [1, 1, 1]))
    recipes = str(caught.value).partition("to days: ")[2].partition(". Before")[0].split(", or ")
    scope = {"np": np} | {name: table[name] for name in ("origin", "end", "duration")}
    assert [eval(recipe, scope).tolist() for recipe in recipes] == [[1, 40, 400]] * 2
    assert eval(recipes[0], scope | {"origin": first}).tolist() == [1, 40, 400]
