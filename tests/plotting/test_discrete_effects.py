"""An effect is found only at values that its column can take."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dynhaz as dh
from dynhaz.plotting import EffectDisplay

N, RNG = 600, np.random.default_rng(0)
X = pd.DataFrame(
    {
        "nodes": RNG.geometric(0.2, N),
        "grade": RNG.integers(1, 4, N),
        "dose": RNG.integers(1, 4, N) / 2,
        "x": RNG.normal(size=N),
        "count": 2 * np.arange(N) + 1,
        "treated": np.arange(N) % 3 == 0,
    }
)
Y = dh.make_target(RNG.exponential(size=N), np.ones(N))


@pytest.mark.parametrize(
    ("formula", "column", "is_factor"),
    [
        ("C(np.minimum(nodes, 4))", "nodes", False),
        ("grade.astype('category')", "grade", True),
        ("C(grade.map({1: 'a', 2: 'a', 3: 'b'}))", "grade", True),
        ("C(grade.astype(str))", "grade", True),
        ("dose.astype('category')", "dose", True),
        ("dose.map({0.5: 1, 1: 4, 1.5: 2})", "dose", True),
        ("C(x > 0)", "x", False),
        ("I(nodes & 1)", "nodes", False),
        ("np.log(count)", "count", False),
    ],
)
def test_ratios_are_those_of_observed_values(formula, column, is_factor):
    model = dh.CoxPoisson(formula=formula).fit(X, Y)
    display = EffectDisplay.from_estimator(model, X, column)
    assert display.is_factor == is_factor
    assert display.values[[0, -1]].tolist() == [X[column].min(), X[column].max()]
    risks = dict(zip(X[column], model.predict(X), strict=True))
    expected = [risks[value] - risks[display.reference] for value in display.values]
    assert_allclose(np.log(display.estimate), expected, atol=1e-12)


def test_each_cause_keeps_to_observed_values():
    y = dh.make_competing_target(Y["stop"], 1 + np.arange(N) % 2)
    model = dh.CauseSpecific(dh.CoxPoisson(formula="dose.astype('category')")).fit(X, y)
    assert EffectDisplay.from_estimator(model, X, "dose", cause=1).values.tolist() == [0.5, 1, 1.5]


def test_chosen_values_and_references_need_not_be_observed():
    model = dh.CoxPoisson(formula="C(grade > 2) + nodes").fit(X, Y)
    display = EffectDisplay.from_estimator(model, X, "nodes", values=[1.5], reference=0.5)
    assert_allclose(np.log(display.estimate), model.coef_[1])
    display = EffectDisplay.from_estimator(model, X, "grade", reference=0)
    assert_allclose(np.log(display.estimate), [0, 0, model.coef_[0]])


def test_a_column_that_is_only_in_an_interaction_points_to_at():
    model = dh.CoxPoisson(formula="grade:treated").fit(X, Y)
    with pytest.raises(ValueError, match=r"interaction.* at=\{"):
        EffectDisplay.from_estimator(model, X, "grade")
    display = EffectDisplay.from_estimator(model, X, "grade", at={"treated": 1})
    assert_allclose(np.log(display.estimate), model.coef_ * [-1, 0, 1])
