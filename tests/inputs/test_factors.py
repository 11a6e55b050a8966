"""Text, categories, sparse matrices and empty tables, as covariates."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse import csr_array
from sklearn.base import clone
from support import ESTIMATORS, LINEAR, cohort

from dynhaz import CoxPoisson, MultilevelHazard, make_competing_target, make_target
from dynhaz.nonparametric import kaplan_meier, nelson_aalen

X, TIME, EVENT = cohort()
Y, N, TIMES = make_target(TIME, EVENT), len(TIME), [5.0, 20.0, 60.0]
DOSE = np.array(["high", "low", "medium"])[X.dose.astype(int) // 3]
TEXT = X.assign(dose=DOSE)
DUMMIES = pd.DataFrame(
    {"age": X.age, "low": 1.0 * (DOSE == "low"), "medium": 1.0 * (DOSE == "medium"), "site": X.site}
)
TABLES = [
    TEXT,
    TEXT.astype({"dose": object}),
    TEXT.astype({"dose": "category"}),
    pl.DataFrame(TEXT.to_dict("list")),
    pl.DataFrame(TEXT.to_dict("list")).cast({"dose": pl.Categorical}),
    pa.table(TEXT.to_dict("list")),
    pa.Table.from_pandas(TEXT.astype({"dose": "category"})),
    TEXT.to_numpy(),
    csr_array(DUMMIES.to_numpy()),
]


@pytest.mark.parametrize("name", LINEAR)
def test_factors_and_sparse_matrices_give_the_fit_of_dummies(name):
    expected = clone(ESTIMATORS[name]).fit(DUMMIES, Y).predict_survival_function(DUMMIES, TIMES)
    for rows in TABLES if name == "cox" else (TABLES[0], TABLES[4], TABLES[-1]):
        model = clone(ESTIMATORS[name]).fit(rows, Y)
        assert_allclose(model.predict_survival_function(rows, TIMES), expected, atol=1e-8)
        assert len(model.term_names_) == model.coef_.shape[-1]


@settings(max_examples=6)
@given(st.permutations(["high", "low", "medium"]))
def test_the_first_category_is_the_reference_and_changes_no_prediction(order):
    for rows in (
        TEXT.assign(dose=pd.Categorical(DOSE, order)),
        pl.DataFrame(TEXT.to_dict("list")).cast({"dose": pl.Enum(order)}),
    ):
        model = CoxPoisson().fit(rows, Y)
        assert model.term_names_[1:3] == [f"dose[{level}]" for level in order[1:]]
        expected = CoxPoisson().fit(DUMMIES, Y).predict_survival_function(DUMMIES, TIMES)
        assert_allclose(model.predict_survival_function(rows, TIMES), expected, atol=1e-7)


@pytest.mark.parametrize("formula", [None, "dose * age"])
def test_a_new_level_gets_the_average_effect(formula):
    model = CoxPoisson(formula=formula).fit(TEXT, Y)
    with pytest.warns(UserWarning, match=r"1 row\(s\).*'dose'.*'none'"):
        risk = model.predict(TEXT.iloc[[0] * 4].assign(dose=["high", "low", "medium", "none"]))
    assert risk[3] == pytest.approx(np.unique(DOSE, return_counts=True)[1] @ risk[:3] / N)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.r_[["?"], X.age[1:].astype(str)], r"numbers as text, beside '\?'"),
        ([f"p{k}" for k in range(N)], "looks like an identifier"),
        ([None, *DOSE[1:]], "row 0"),
    ],
)
def test_what_only_looks_like_a_factor_is_named(values, message):
    with pytest.raises(ValueError, match=f"extra.*{message}"):
        CoxPoisson().fit(X.assign(extra=values), Y)


def test_spellings_are_shown():
    with pytest.warns(UserWarning, match="letter case.*'Low ', 'low'"):
        CoxPoisson().fit(
            TEXT.assign(dose=np.where((DOSE == "low") & (X.age > 60), "Low ", DOSE)), Y
        )


@pytest.mark.parametrize("chunked", [False, True])
def test_a_null_in_a_dictionary_is_never_a_label(chunked):
    column = pa.array(["alive", "dead"] * (N // 2 - 1) + ["dead", None]).dictionary_encode()
    column = pa.chunked_array([column[:9], column[9:]]) if chunked else column
    rows = pa.table({"age": X.age, "group": column})
    for call in (
        lambda: make_target(TIME, column, event_value="dead"),
        lambda: make_target(TIME, EVENT, subject=column),
        lambda: make_competing_target(TIME, column, censored="alive"),
        lambda: kaplan_meier(Y, column),
        lambda: CoxPoisson().fit(rows, Y),
        lambda: CoxPoisson(strata="group").fit(rows, Y),
        lambda: MultilevelHazard("group").fit(rows, Y),
    ):
        with pytest.raises(ValueError, match=f"row {N - 1}"):
            call()


def test_dates_as_labels():
    wave = pd.Series(pd.to_datetime(np.where(X.age > 60, "2021-03-01", "2020-01-15")))
    model = CoxPoisson().fit(pd.DataFrame({"wave": wave.astype("category")}), Y)
    assert model.term_names_ == ["wave[2021-03-01]"]
    with pytest.raises(ValueError, match="row 3"):
        kaplan_meier(Y, wave.mask(wave.index == 3))


def test_groups_keep_the_order_of_their_categories():
    order = ["low", "medium", "high"]
    assert list(kaplan_meier(Y, pd.Categorical(DOSE, order, ordered=True)).labels) == order


def test_indexes_in_another_order_are_named():
    with pytest.warns(UserWarning, match="matched by position"):
        make_target(pd.Series(TIME), pd.Series(EVENT)[::-1])


@pytest.mark.parametrize("name", ESTIMATORS)
def test_no_covariates(name):
    rows = X[[]] if name.startswith(("dynamic", "cox", "gam")) else X[["site"]]
    model = clone(ESTIMATORS[name]).fit(rows, Y)
    curve = model.predict_survival_function(rows, TIMES).mean(axis=0)
    assert_allclose(curve, kaplan_meier(Y).at(TIMES).estimate[0], atol=0.05)
    assert model.term_names_ == []
    assert "240" in str(model.summary())
    if name == "cox":
        assert_allclose(-np.log(curve), nelson_aalen(Y).at(TIMES).estimate[0])


def test_blank_text_is_named():
    with pytest.warns(UserWarning, match="'dose'.*blank text"):
        CoxPoisson().fit(TEXT.assign(dose=np.where(DOSE == "low", "", DOSE)), Y)
