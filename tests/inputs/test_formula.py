"""Formulas. The values are those of R survival 3.5-3, on the colon data."""

import pickle
import pickletools
from contextlib import nullcontext

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from support import ESTIMATORS, LINEAR, cohort, reference, table

from dynhaz import CoxPoisson, DynamicHazard, make_target
from dynhaz.exceptions import ExtrapolationWarning

DATA = table("colon")
EXTENT = ["submucosa", "muscle", "serosa", "beyond"]
X = DATA[["age", "sex", "nodes"]].assign(
    treatment=np.where(DATA.lev5fu, "lev5fu", "other"),
    extent=pd.Categorical.from_codes(DATA.extent - 1, EXTENT),
)
Y = make_target(DATA.stop, DATA.event)
FORMULAS = {
    "factors": "treatment + age + extent",
    "interaction": "treatment * extent + age:treatment + age",
    "spline": "bs(age, df=4) + np.log(nodes + 1) + treatment * C(sex)",
    "spline by factor": "bs(age, df=4) * treatment + I(nodes**2)",
}


def assert_equals_r(model, X, name):
    expected = reference("formulas")[name]
    # R orders and names the columns in its own way.
    ours, theirs = np.argsort(model.coef_), np.argsort(expected["coef"])
    assert_allclose(model.coef_[ours], np.array(expected["coef"])[theirs], rtol=0, atol=1e-6)
    assert_allclose(model.coef_se_[ours], np.array(expected["se"])[theirs], rtol=0, atol=1e-6)
    beyond = pytest.warns(ExtrapolationWarning, match=r"2 row\(s\) are beyond the knots")
    with beyond if "spline" in name else nullcontext():
        risk = model.predict(X[:3].assign(age=[10, 61.5, 95]))
    assert_allclose(risk[1:] - risk[0], expected["contrasts"], rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", FORMULAS)
def test_cox_equals_r(name):
    model = CoxPoisson("efron", formula=FORMULAS[name]).fit(X, Y)
    assert_equals_r(pickle.loads(pickle.dumps(model)), X, name)


def test_factors_need_no_formula():
    rows = X[["treatment", "age", "extent"]]
    model = CoxPoisson("efron").fit(rows, Y)
    assert_equals_r(model, rows, "factors")
    assert model.term_names_ == ["treatment[other]", "age", *(f"extent[{e}]" for e in EXTENT[1:])]


@pytest.mark.parametrize("name", LINEAR)
def test_a_formula_gives_the_fit_of_its_columns(name):
    rows, time, event = cohort()
    made = pd.DataFrame({"a": np.log(rows.age), "b": rows.dose**2, "site": rows.site})
    formula = "np.log(age) + I(dose**2)" + " + site" * name.startswith(("dynamic", "cox"))
    model = clone(ESTIMATORS[name]).set_params(formula=formula).fit(rows, make_target(time, event))
    plain = clone(ESTIMATORS[name]).fit(made, make_target(time, event))
    assert_allclose(model.coef_, plain.coef_, rtol=1e-6)
    assert_allclose(model.predict(rows), plain.predict(made), rtol=1e-6)


def test_a_row_predicts_the_same_alone():
    model = CoxPoisson(formula="bs(age, df=5) * treatment + center(nodes) + extent").fit(X, Y)
    assert_allclose(model.predict(X[7:8]), model.predict(X)[7:8])
    frame = pl.DataFrame(X.astype({"extent": str}).to_dict("list"))
    assert_allclose(model.predict(frame), model.predict(X))


def test_a_saved_model_names_neither_library():
    saved = pickle.dumps(CoxPoisson(formula=FORMULAS["spline"]).fit(X, Y))
    texts = [text for _, text, _ in pickletools.genops(saved) if isinstance(text, str)]
    assert "bs(_x0_, df=4)" in texts
    assert not [text for text in texts if text.startswith(("formulaic", "pandas"))]


def test_a_name_is_never_run(tmp_path):
    odd = f"open({str(tmp_path / 'ran')!r}, 'w')"
    rows = X[["age", "treatment"]].set_axis([odd, "a b"], axis=1)
    for formula in (".", f"`{odd}` + `a b`"):
        assert CoxPoisson(formula=formula).fit(rows, Y).term_names_ == [odd, "a b[other]"]
    assert not list(tmp_path.iterdir())


def test_gaps_matter_only_in_columns_that_are_used():
    rows = X.assign(nodes=X.nodes.mask(X.index == 4))
    assert CoxPoisson(formula="age").fit(rows, Y).term_names_ == ["age"]
    with pytest.raises(ValueError, match="'nodes', row 4"):
        CoxPoisson(formula="age + nodes").fit(rows, Y)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("np.log(nodes)", r"np.log\(nodes\).* NaN or infinite in row"),
        ("age + weight", "cannot be evaluated.*weight"),
        ("Surv(time, event) ~ age", "only the terms"),
        ("I(nodes - np.mean(nodes))", "depends on other rows.*center"),
        ("I(age > np.median(age))", "depends on other rows"),
        ("ns(age, 3)", "natural spline"),
        ("factor(sex)", r"write C\(x\)"),
        ("age + strata(sex)", "own arguments"),
        ("I(age^2)", "powers"),
        ("I(age - age.mean())", "methods cannot"),
        (["age"], "must be text"),
    ],
)
def test_a_bad_formula_is_named(formula, message):
    with pytest.raises(ValueError, match=message):
        CoxPoisson(formula=formula).fit(X, Y)


def test_fixed_takes_a_whole_term():
    model = DynamicHazard(formula="bs(age, df=3) + extent + nodes", fixed=["age", "extent"])
    each = [name for name in model.fit(X, Y).term_names_ if name != "nodes"]
    assert len(each) == 6
    assert model.Q_.shape == (2, 2)
    assert_allclose(model.coef_, clone(model).set_params(fixed=each).fit(X, Y).coef_)


def test_the_advised_natural_spline_has_full_rank():
    assert CoxPoisson(formula="cr(age, df=4, constraints='center')").fit(X, Y).coef_se_.all()


def test_proportional_hazards_of_a_whole_term():
    model = CoxPoisson("efron", formula=FORMULAS["factors"]).fit(X, Y)
    row = model.test_proportional_hazards(X, Y).to_pandas().loc["extent"]
    assert_allclose([row.statistic, row.df], [6.170689, 3], rtol=1e-5)  # R's cox.zph


@pytest.mark.parametrize("kind", [CoxPoisson, DynamicHazard])
def test_a_summary_says_what_an_interaction_does_to_main_effects(kind):
    said = [
        "its partner is 0" in str(kind(formula=formula).fit(X, Y).summary())
        for formula in ("age * sex", "age + sex")
    ]
    assert said == [True, False]
