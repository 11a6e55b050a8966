"""What a formula makes of rows that its fit has not seen."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from dynhaz import CoxPoisson, DynamicHazard, make_target
from dynhaz.exceptions import ExtrapolationWarning

N, RNG = 400, np.random.default_rng(0)


def with_made_columns(rows):
    return rows.assign(decade=rows.age // 10, whole=np.floor(rows.x))


X = with_made_columns(
    pd.DataFrame(
        {
            "age": RNG.integers(40, 80, N),
            "x": RNG.uniform(0, 3, N),
            "grade": RNG.integers(1, 4, N),
            "a": RNG.random(N) < 0.4,
            "site": RNG.choice(["north", "south"], N),
        }
    )
)
Y = make_target(RNG.exponential(size=N) / np.exp(0.03 * (X.age - 60)), np.ones(N))
NEW = with_made_columns(
    X[:4].assign(age=[45, 85, 85, 25], x=[0.5, 1.5, 7, 7], site=["north", "north", "east", "east"])
)


def predict_with_warnings(model, rows):
    with pytest.warns(ExtrapolationWarning) as caught:
        risk = model.predict(rows)
    assert all(issubclass(each.category, ExtrapolationWarning) for each in caught)
    return risk, [str(each.message) for each in caught]


@pytest.mark.parametrize(
    "formula",
    [
        "C({decade})",
        "C({decade}, Sum) * x",
        "C({decade}, contr.poly) + C({whole}, contr.treatment(1))",
        "C({decade}, Helmert) * C({whole}) + site",
        "C({decade}):x + C({whole}) * site",
    ],
)
def test_a_new_level_of_an_expression_is_like_that_of_a_column(formula):
    derived = CoxPoisson(formula=formula.format(decade="age // 10", whole="np.floor(x)")).fit(X, Y)
    made = CoxPoisson(formula=formula.format(decade="decade", whole="whole")).fit(X, Y)
    expected, _ = predict_with_warnings(made, NEW)
    for rows in (NEW, pl.DataFrame(NEW.to_dict("list")), pa.table(NEW)):
        risk, said = predict_with_warnings(derived, rows)
        assert_allclose(risk, expected, atol=1e-10)
        assert sum(text.startswith("3 row(s) have a level of 'C(age //") for text in said) == 1
    assert_allclose(predict_with_warnings(derived, NEW[2:3])[0], expected[2:3], atol=1e-10)


def test_labels_made_without_c_get_the_average_too():
    model = CoxPoisson(formula="np.where(age > 80, 'oldest', np.where(a, 'yes', 'no'))").fit(X, Y)
    risk, said = predict_with_warnings(model, NEW[1:2])
    assert risk[0] == pytest.approx(model.predict(X).mean())
    assert "'oldest'" in said[0]


def test_a_new_level_is_still_a_number_outside_c():
    model = CoxPoisson(formula="C(grade) + grade:x").fit(X, Y)
    risk, said = predict_with_warnings(model, X[:2].assign(grade=[1, 5], x=[0.0, 2.0]))
    average = model.coef_[:2] @ [(X.grade == 2).mean(), (X.grade == 3).mean()]
    assert risk[1] - risk[0] == pytest.approx(average + 10 * model.coef_[2])
    assert len(said) == 1


@pytest.mark.parametrize(
    "term",
    [
        "I((x > np.quantile(x, 1/3)) & (x < np.quantile(x, 2/3)))",
        "I(x > x.mean() + 10 * x.std())",
        "np.clip(x, None, np.quantile(x, 0.999))",
        "C(np.digitize(x, np.quantile(x, [0.3, 0.6])))",
        "np.where(x > np.median(x), 'high', 'low')",
        "bs(x - np.mean(x), df=4)",
        "scale(x, center=age)",
        *("x.rank()", "np.argsort(x)", "np.sort(x)", "sorted(x)", "I(x[::-1].to_numpy())"),
        *("np.cumsum(x)", "np.cumsum(a)", "np.maximum.accumulate(x)", "x.duplicated()"),
        *("lag(x)", "lag(site)", "np.roll(a, 1)", "np.diff(x)", "np.gradient(x)", "I(x @ x * x)"),
        *("I(x / len(x))", "I(x / x.size)", "np.arange(len(x))", "I(x + np.arange(400))"),
        *("I(a - np.mean(a))", "I(a & a.any())", "I(site == site.mode()[0])", "I(x - x[0])"),
        *("site.map(site.value_counts())", "I(x.groupby(site).transform('mean'))"),
        *("np.unique(site, return_inverse=True)[1]", "np.isin(grade, age - 39)"),
        *("I([v - max(x) for v in x])", "C(grade, contr.treatment(age.min() // 20))"),
    ],
)
def test_a_term_that_depends_on_other_rows_is_refused(term):
    # Sorted rows hide a sort.
    with pytest.raises(ValueError, match="depends on other rows"):
        CoxPoisson(formula=f"age + {term}").fit(X.sort_values("x", ignore_index=True), Y)


@pytest.mark.parametrize(
    "term",
    [
        "bs(x, knots=np.quantile(x, [0.3, 0.6]))",
        "scale(x, center=np.median(x))",
        "C(grade, levels=np.unique(grade)[::-1])",
        "np.where(a, x, np.zeros(len(x)))",
        "np.mean([x, age], axis=0)",
        "np.column_stack([x, age])",
        "np.select([age < 50, age < 60], ['young', 'middle'], 'old')",
        "C(np.digitize(age, [50, 60]))",
        "site.str.startswith('n')",
        "site.map({'north': 1.0, 'south': 3.0})",
        "I([max(v, 1) for v in x])",
        "x.apply(lambda v: v**2)",
    ],
)
def test_a_term_that_keeps_rows_apart_predicts_the_same_alone(term):
    model = CoxPoisson(formula=term).fit(X, Y)
    alone = [model.predict(X[k : k + 1])[0] for k in range(5)]
    assert_allclose(alone, model.predict(X)[:5], atol=1e-12)


@pytest.mark.parametrize(
    "spline",
    [
        "bs(age, df=4{})",
        "bs(age, df=4{}) * site",
        "cr(age, df=3, constraints='center'{})",
        "cs(age, df=3, constraints='center'{})",
    ],
)
def test_a_spline_warns_beyond_its_knots_and_the_advice_works(spline):
    def fit(options):
        return CoxPoisson(formula=spline.format(options)).fit(X, Y)

    _, said = predict_with_warnings(fit(""), NEW)
    (text,) = (text for text in said if "knots" in text)
    assert text.startswith(f"3 row(s) are beyond the knots of the spline {spline[:6]}")
    assert "from 40 to 79" in text
    rows = NEW.assign(site="north")
    ends = fit("").predict(rows.assign(age=[45, 79, 79, 40]))
    assert_allclose(fit(", extrapolation='clip'").predict(rows), ends)
    assert np.isfinite(fit(", lower_bound=20, upper_bound=90").predict(rows)).all()
    with pytest.raises(ValueError, match="beyond upper"):
        fit(", extrapolation='raise'").predict(rows)


def test_a_cyclic_spline_warns_unless_it_knows_its_period():
    model = CoxPoisson(formula="cc(x, df=3, constraints='center')").fit(X, Y)
    assert "wraps around" in predict_with_warnings(model, NEW)[1][0]
    model.set_params(formula="cc(x, df=3, constraints='center', lower_bound=0, upper_bound=3)")
    assert_allclose(model.fit(X, Y).predict(NEW), model.predict(NEW.assign(x=NEW.x % 3)))


def test_rounding_is_not_beyond_the_knots():
    model = CoxPoisson(formula="bs(np.log1p(x), df=4)").fit(X, Y)
    assert_allclose(model.predict(X.astype({"x": np.float32})), model.predict(X), atol=1e-5)


def updated(formula, earlier, later):
    """Fit on one table for two periods, and update with another for the third."""
    time, event = RNG.uniform(0.01, 1, N), RNG.random(N) < 0.5
    model = DynamicHazard(bins=[0, 1, 2], formula=formula)
    model.fit(earlier, make_target(2 * time, event))
    return model.partial_fit(later, make_target(2 + time, event, np.full(N, 2)), bins=[2, 3])


def test_an_update_adds_a_level_of_a_column_that_is_also_a_number():
    later = X.assign(grade=X.grade.mask(X.a, 4))
    model = updated("C(grade) + grade:x", X, later)
    assert model.term_names_ == ["C(grade)[2]", "C(grade)[3]", "C(grade)[4]", "grade:x"]
    assert model._columns(later[X.a][:1].assign(x=2.0), reset=False).values.tolist() == [
        [0, 0, 1, 8]
    ]


def test_an_update_places_a_new_level_in_the_order():
    def staged(grade, order):
        return X.assign(grade=pd.Categorical(grade, order, ordered=True))

    formula, grades = "I(grade >= 2):x + grade", X.grade.mask(X.a, 0)
    earlier, later = staged(X.grade, [1, 2, 3]), staged(grades, [1, 2, 0, 3])
    model = updated(formula, earlier, later)
    found = model._columns(later, reset=False)
    assert found.names[:3] == ["grade[2]", "grade[3]", "grade[0]"]
    assert_allclose(found.values[:, 3], X.x * (grades != 1))
    with pytest.raises(ValueError, match="needs its place in the order"):
        updated(formula, earlier, X.assign(grade=grades))


def test_an_update_gives_a_new_level_of_an_expression_the_average():
    with pytest.warns(ExtrapolationWarning, match=r"'C\(age // 10\)'.*8\.0.*average"):
        model = updated("C(age // 10)", X, X.assign(age=X.age + 5))
    assert len(model.term_names_) == 3
