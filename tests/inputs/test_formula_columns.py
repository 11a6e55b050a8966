"""A formula gives the columns that formulaic gives on the user's own table."""

import pickle
from pathlib import Path
from types import SimpleNamespace

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dynhaz import CoxPoisson, DynamicHazard, make_target
from dynhaz.exceptions import ExtrapolationWarning
from dynhaz.inputs.design import read_design
from dynhaz.inputs.terms import reference_levels
from dynhaz.plotting import EffectDisplay, ForestDisplay

N, RNG, STAGES = 150, np.random.default_rng(0), ["low", "middle", "high"]
X = pd.DataFrame(
    {
        "x": RNG.normal(size=N),
        "age": RNG.integers(40, 80, N),
        "grade": RNG.integers(1, 4, N),
        "a": RNG.random(N) < 0.4,
        "b": RNG.random(N) < 0.5,
        "site": RNG.choice(["north", "south", "west"], N),
        "stage": pd.Categorical.from_codes(RNG.integers(0, 3, N), STAGES, ordered=True),
    }
)
Y = make_target(RNG.exponential(size=N), np.ones(N))
EXPRESSIONS = [
    *X.columns,
    *("C(grade)", "C(grade, Sum)", "C(grade, contr.treatment(2))", "C(grade, levels=[3, 1, 2])"),
    *("np.log(grade)", "I(grade**2)", "C(grade > 1)", "C(age // 10)", "C(age // 10, Helmert)"),
    *("C(a)", "I(a | b)", "I(a & ~b)", "I(a ^ b)", "I(a + b)", "I(-a)", "I(2 * a + b)", "C(a + b)"),
    *("I(a & (x > 0))", "I(a * x)", "np.where(a, x, age)", "I(age & 1)", "hashed(age, 3)"),
    *("I(stage >= 'middle')", "C(stage < 'high')", "C(stage, Poly)", "I(stage.cat.codes)"),
    *("I(site == 'west')", "I(site > 'north')", "site.isin(['west'])", "C(site + 's')"),
    "site.map({'north': 1.0, 'south': 3.0, 'west': 4.0})",
    *("bs(age, df=4)", "cr(x, df=3)", "cc(x, df=3)", "poly(age, 2)", "scale(grade)", "center(a)"),
    *("x.clip(-1, 1)", "I(np.array([1, 2, 4])[grade - 1])", "bs(x, knots=np.quantile(x, [0.5]))"),
]
TERMS = st.builds(
    str.join,
    st.sampled_from([":", " * "]),
    st.lists(st.sampled_from(EXPRESSIONS), min_size=1, max_size=3),
)


def fitted(formula, table=X):
    """Return a model that has read the table, and its columns, which may be collinear."""
    model = CoxPoisson(formula=formula)
    return model, read_design(model, table, {}, reset=True)


def columns(model, table):
    return read_design(model, table, {}, reset=False).values


def assert_equals_formulaic(formula):
    expected = formulaic.model_matrix(formula, X).drop(columns="Intercept")
    model, found = fitted(formula)
    assert_allclose(found.values, expected.to_numpy(dtype=float), rtol=1e-12, atol=1e-12)
    assert found.names == [name.replace("[T.", "[") for name in expected.columns]
    assert_allclose(columns(model, X[7:8]), found.values[7:8], rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_each_expression_equals_formulaic(expression):
    assert_equals_formulaic(f"C(grade) + {expression}")


@seed(0)
@settings(max_examples=60, deadline=None, database=None)
@given(st.lists(TERMS, min_size=1, max_size=3).map(" + ".join))
def test_generated_formulas_equal_formulaic(formula):
    assert_equals_formulaic(formula)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("I(a - b)", 1.0 * X.a - X.b),
        ("I(1 * a + b)", 1.0 * X.a + X.b),
        ("np.exp(a)", np.exp(1.0 * X.a)),
        ("I(age**-1)", 1 / X.age),
        ("C(np.char.mod('%s', grade) == '3')", X.grade == 3),
        ("I(age**12)", (1.0 * X.age) ** 12),
        ("np.where(x > 0, 'high', 'low')", X.x <= 0),
        ("I(center(x) * center(x))", (X.x - X.x.mean()) ** 2),
    ],
)
def test_what_formulaic_refuses_or_rounds_is_exact(formula, expected):
    model, found = fitted(formula)
    assert_allclose(found.values[:, 0], expected, rtol=1e-13)
    assert_allclose(columns(model, X[:1]), found.values[:1], rtol=1e-13)


def test_every_kind_of_table_keeps_its_types():
    formula = "I(a | b) + I(a + b):x + I(stage >= 'middle') + C(grade) + grade:age + I(age & 1)"
    model, expected = fitted(formula)
    plain = X.astype({"stage": str}).to_dict("list")
    polars = pl.DataFrame(plain, schema_overrides={"stage": pl.Enum(STAGES)})
    for table in (polars, pa.table(X), X.convert_dtypes(), X.astype({"a": object, "b": object})):
        assert_allclose(fitted(formula, table)[1].values, expected.values)
    # The types are those of the fit, whatever a later table has.
    assert_allclose(columns(model, pd.DataFrame(plain).astype({"a": float})), expected.values)
    for cells in (X[["a", "b"]].to_numpy(), X[["a", "b", "site"]].to_numpy().tolist()):
        assert_allclose(fitted("I(x0 + x1)", cells)[1].values[:, 0], X.a | X.b)


def test_a_boolean_may_be_a_share_later_unless_it_is_in_logic():
    half = X[:1].assign(a=0.5, x=3.0)
    assert columns(fitted("a + I(a * x + 1)")[0], half).tolist() == [[0.5, 2.5]]
    with pytest.raises(ValueError, match=r"'a' was boolean in the fit.*0\.5"):
        columns(fitted("I(a | b)")[0], half)


def test_a_category_without_training_rows_keeps_its_place_in_the_order():
    model, _ = fitted("I(stage >= 'middle') + I(stage > 'middle')", X[X.stage != "middle"])
    assert columns(model, X[:3].assign(stage=STAGES)).tolist() == [[0, 0], [1, 0], [1, 1]]


@pytest.mark.parametrize("level", ["lot_x1_a", "_x1_", "_x99_", "a:_x0_[T.b]", "T.cell", "it's"])
def test_a_level_keeps_its_name(level):
    rows = X.assign(site=np.where(X.a, level, "A"))
    assert fitted("site", rows)[1].names == [f"site[{level}]"]
    assert fitted("x:site", rows)[1].names == ["x:site[A]", f"x:site[{level}]"]
    model, found = fitted(f"I(site == {level!r})", rows)
    assert found.names == [f"I(site == {level!r})"]
    assert model._encoding["used"] == [5]


def test_a_column_that_is_also_a_number_stays_a_factor_in_c():
    model = CoxPoisson(formula="C(grade) + grade:age").fit(X, Y)
    assert model.term_names_ == ["C(grade)[2]", "C(grade)[3]", "grade:age"]
    assert reference_levels(model) == {"C(grade)": 1}
    assert model.wald_test("C(grade)").df == 2
    assert ForestDisplay.from_estimator(model).labels[:4] == ["grade", "1", "2", "3"]
    effect = EffectDisplay.from_estimator(model, X, "grade", at={"age": 50})
    slopes = model.coef_[2] * np.array([50, 100])
    assert_allclose(np.log(effect.estimate), np.r_[0, model.coef_[:2] + slopes])
    walk = DynamicHazard(formula="C(grade) + grade:age + x", fixed="grade").fit(X, Y)
    assert walk.Q_.shape == (2, 2)


def test_a_number_with_two_values_has_no_reference_level():
    model = CoxPoisson(formula="a + C(a):x").fit(X, Y)
    assert reference_levels(model) == {}


def test_an_encoding_holds_only_plain_containers():
    def leaves(value):
        if type(value) in (dict, list, tuple):
            for each in [*value, *value.values()] if type(value) is dict else value:
                yield from leaves(each)
        else:
            yield value

    for leaf in leaves(fitted(" + ".join(EXPRESSIONS))[0]._encoding):
        if isinstance(leaf, np.ndarray):
            assert leaf.dtype != object
            assert leaf.size < 10
        else:
            assert type(leaf) in (str, int, float, bool, type(None))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_formulas_of_format_6_keep_their_meaning():
    path = Path(__file__).parents[1] / "data" / "formulas_format_6.pickle"
    saved = SimpleNamespace(**pickle.loads(path.read_bytes()))
    rows = pd.DataFrame(saved.X)
    for model, names, risks in zip(saved.models, saved.names, saved.risks, strict=True):
        assert model.term_names_ == names
        if "I(a + b)" in names:
            found = model.predict(rows)
        else:
            with pytest.warns(ExtrapolationWarning):
                found = model.predict(rows)
        assert_allclose(found, risks, rtol=0, atol=1e-12)
    assert reference_levels(saved.models[0]) == {"C(grade)": 1}


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(x | a)", "take booleans"),
        ("I(a^2)", "powers"),
        ("a | b", r"write I\(a \| b\)"),
        ("I(x > 0 and a)", "Write &"),
        ("I((a | b) - a)", "multiply it by 1"),
        ("I(stage > 'top')", "its own levels"),
        ("I(kind > 'north')", "ordered category"),
        ("np.log(site)", "needs numbers"),
        ("np.log(kind)", "needs numbers"),
        ("bs(site, df=4)", "needs numbers"),
        ("bs(np.log(-age), df=4)", "NaN or infinite in 150 row"),
        ("C(np.floor(np.log(x)))", "NaN or infinite in rows"),
        ("C(site, levels=['west', 'south'])", "`levels` lacks 'north'"),
        ("C(site, contr.treatment('east'))", "cannot be evaluated.*east"),
        ("C(2 * x)", "identifier"),
        ("I(x * 1j)", "neither real numbers nor labels"),
        ("I(np.mean)", "cannot be evaluated"),
        ("scale", "'scale' is not a column"),
        ("_x0_", "names '_x0_'"),
        ("x.abs().round()", r"inside I\(\)"),
        ("x +", "cannot be evaluated"),
        ("I(x +)", "cannot be evaluated"),
        ("pd.qcut(x, 3)", "np.digitize"),
    ],
)
def test_an_error_names_its_cause(formula, message):
    with pytest.raises(ValueError, match=message):
        fitted(formula, X.assign(kind=X.site.astype("category")))


@pytest.mark.parametrize(
    "formula",
    [
        "I((grade.astype(str) == '3') | (age > 60))",
        "C(grade.astype(str), contr.treatment(base='2'))",
        "C(grade.astype('string'))",
        "C(grade.map(str))",
        "C(grade.map('G{}'.format))",
        "C(grade.map(lambda k: 'G' + str(k)))",
        "C((age // 10 * 10).astype(str) + site)",
        "I(a.astype(str) == 'True')",
        "I(center(x) * (grade.astype(str) == '3'))",
    ],
)
def test_integers_and_booleans_become_the_text_that_formulaic_gives(formula):
    assert_equals_formulaic(formula)
    model, expected = fitted(formula)
    for table in (pl.from_pandas(X), pa.table(X), X.convert_dtypes()):
        found = fitted(formula, table)[1]
        assert found.names == expected.names
        assert_allclose(found.values, expected.values)
    assert_allclose(columns(model, X[:1].astype({"grade": float})), expected.values[:1])


def test_only_the_column_that_becomes_text_stays_an_integer():
    model, found = fitted("I((grade.astype(str) == '3') * age**12)")
    assert_allclose(found.values[:, 0], (X.grade == 3) * (1.0 * X.age) ** 12)
    assert_allclose(columns(model, X[:1].assign(grade=3, age=1.5)), [[1.5**12]])
    with pytest.raises(ValueError, match="'grade' was integer in the fit"):
        columns(model, X[:1].assign(grade=2.5))
    for formula in ("C((age > 60).astype(str))", "C(np.digitize(age, [61]).astype(str))"):
        assert columns(fitted(formula)[0], X[:1].assign(age=61.5)).tolist() == [[1]]


@pytest.mark.parametrize("power", ["{}**12", "np.power({}, 12)"])
def test_integers_that_become_text_do_not_overflow(power):
    formula = f"I((age.astype(str) != '60') * {power})"
    with pytest.raises(ValueError, match=r"overflow.*1\.0 \* x"):
        fitted(formula.format("age"))
    found = fitted(formula.format("(1.0 * age)"))[1]
    assert_allclose(found.values[:, 0], (X.age != 60) * (1.0 * X.age) ** 12)


def test_integers_that_cannot_become_their_own_text_are_refused():
    with pytest.raises(ValueError, match="too many digits"):
        fitted("C(grade.astype(str))", X.assign(grade=X.grade + 2**60))
    with pytest.raises(ValueError, match="NaN or infinity in column 'grade'"):
        fitted("C(grade.astype(str))", X.assign(grade=X.grade.astype("Int64").shift()))


@pytest.mark.parametrize(
    ("term", "levels"),
    [
        ("C(np.minimum(age // 10, 6))", [4, 5, 6]),
        ("C(grade / 2)", [0.5, 1.0, 1.5]),
        ("C(age > 60)", [False, True]),
        ("C(grade + 1, contr.treatment(3))", [3, 2, 4]),
        ("C(grade, levels=[3, 1, 2])", [3, 1, 2]),
    ],
)
def test_a_derived_factor_has_a_reference_level(term, levels):
    model = CoxPoisson(formula=term).fit(X, Y)
    assert model.term_names_ == [f"{term}[{level}]" for level in levels[1:]]
    assert f"{term} = {levels[0]}" in " ".join(str(model.summary()).split())
    forest = ForestDisplay.from_estimator(model)
    assert (forest.labels[1:], forest.notes[1]) == (list(map(str, levels)), "reference")


@pytest.mark.parametrize("term", ["C(grade + 1, Sum)", "C(grade + 1, Helmert)", "0 + C(grade + 1)"])
def test_other_codings_have_no_reference_level(term):
    assert reference_levels(fitted(term)[0]) == {}
