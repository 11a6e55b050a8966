"""The index of a pandas table is no covariate, although Arrow stores it as a column."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from dynhaz import CoxPoisson, DynamicHazard, HazardGAM, make_target
from dynhaz.exceptions import DataWarning
from dynhaz.plotting import EffectDisplay

N, RNG, INDEX = 120, np.random.default_rng(0), "__index_level_0__"
X = pd.DataFrame(
    {"x": RNG.normal(size=N), "site": RNG.choice(["a", "b"], N), "z": RNG.normal(size=N) / 9},
    index=RNG.integers(0, 4, N),
)
Y = make_target(RNG.exponential(np.exp(-X.x)), np.ones(N))
MODELS = [
    CoxPoisson(),
    CoxPoisson(formula="."),
    DynamicHazard(filter="laplace", bins=3),
    HazardGAM(bins=3, offset="z"),
]
ARROW = pa.table(X)
INSIDE = ARROW.select(["x", INDEX, "site", "z"])


@pytest.mark.parametrize("model", MODELS)
def test_an_unnamed_index_is_left_out(model):
    expected = clone(model).fit(X, Y)
    two_levels = pa.table(X.set_index(X.index + 1, append=True))
    for table in (ARROW, ARROW.replace_schema_metadata(), pl.from_arrow(ARROW), two_levels):
        found = clone(model).fit(table, Y)
        assert found.feature_names_in_.tolist() == ["x", "site", "z"]
        assert_allclose(found.predict(X), expected.predict(X))
        assert_allclose(expected.predict(table), expected.predict(X))
    drawn = [EffectDisplay.from_estimator(expected, t, "x", time=0.5).estimate for t in (X, ARROW)]
    assert_allclose(*drawn)


def test_an_index_before_other_columns_is_left_out_or_warned_of():
    assert_allclose(CoxPoisson().fit(INSIDE, Y).coef_, CoxPoisson().fit(X, Y).coef_)
    with pytest.warns(DataWarning, match="index of a pandas table"):
        HazardGAM(bins=3).fit(INSIDE, Y)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("table", [ARROW, INSIDE])
def test_a_model_that_has_the_column_keeps_it(model, table):
    rows = pd.DataFrame(table.to_pydict())
    model = clone(model).fit(rows, Y)
    assert INDEX in model.feature_names_in_
    assert_allclose(model.predict(table), model.predict(rows))


def test_an_index_that_an_argument_names_is_kept():
    expected = CoxPoisson(strata="ward").fit(X.assign(ward=X.index), Y).coef_
    assert_allclose(CoxPoisson(strata=INDEX).fit(ARROW, Y).coef_, expected)
    named = pa.table(X.rename_axis("ward"))
    assert_allclose(CoxPoisson(strata="ward").fit(named, Y).coef_, expected)


def test_prediction_leaves_out_a_named_index_that_the_fit_did_not_have():
    model = CoxPoisson().fit(X, Y)
    assert_allclose(model.predict(pa.table(X.rename_axis("ward"))), model.predict(X))
    with pytest.raises(ValueError, match="unseen"):
        model.predict(pa.table(X.assign(ward=1)))
