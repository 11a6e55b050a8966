"""Columns that a formula uses, and that also hold strata, offsets, clusters or keys."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dynhaz import CoxPoisson, FineGray, FrailtyCox, make_competing_target, make_target
from dynhaz.covariates import CovariateTable
from dynhaz.plotting import EffectDisplay, ForestDisplay

pytest.importorskip("formulaic")

rng = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "x": rng.normal(size=800),
        "g": rng.choice(["a", "b"], 800),
        "dose": rng.normal(size=800),
        "site": rng.integers(0, 40, 800),
    }
)
TIME = rng.exponential(size=800) / np.exp(0.5 * X["x"] + 0.7 * X["dose"] + (X["g"] == "b"))
Y = make_target(np.minimum(TIME, 1), TIME <= 1)
CAUSES = make_competing_target(Y["stop"], Y["event"] * rng.integers(1, 3, 800))


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (CoxPoisson(formula="x + x:g", strata="g"), Y),
        (CoxPoisson(formula="x + x:g", strata=["site", "g"]), Y),
        (FineGray(1, formula="x + x:g", strata="g"), CAUSES),
    ],
)
def test_a_stratum_has_no_ratio_but_may_change_another(model, y):
    with pytest.raises(ValueError, match="holds strata"):
        EffectDisplay.from_estimator(model.fit(X, y), X, "g")
    drawn = EffectDisplay.from_estimator(model, X, "x", reference=0, values=[1], at={"g": "b"})
    assert_allclose(drawn.estimate, np.exp(model.coef_.sum()))
    assert_allclose(ForestDisplay.from_estimator(model).estimate[0], np.exp(model.coef_[0]))


@pytest.mark.filterwarnings("ignore::dynhaz.exceptions.DataWarning")
@pytest.mark.parametrize("alpha", [0.0, 1.0])
def test_a_forest_draws_nothing_for_a_stratum(alpha):
    model = CoxPoisson(formula="x * g", strata="g", alpha=alpha).fit(X, Y)
    forest = ForestDisplay.from_estimator(model)
    assert forest.notes == ["", "strata, no ratio", "", ""]
    assert np.isnan(forest.estimate).tolist() == [False, True, True, False]  # with a heading


def test_the_ratio_of_an_offset_that_is_a_term_too_is_that_of_the_plain_model():
    plain = CoxPoisson(formula="x + dose").fit(X, Y)
    model = CoxPoisson(formula="x + dose", offset="dose").fit(X, Y)
    found, right = (EffectDisplay.from_estimator(each, X, "dose") for each in (model, plain))
    assert_allclose([found.estimate, found.upper], [right.estimate, right.upper], rtol=1e-6)
    assert ForestDisplay.from_estimator(model).labels == ["x", "dose (besides the offset)"]


def test_clusters_of_robust_errors_keep_their_ratio():
    model = CoxPoisson(formula="x + site", robust="site").fit(X, Y)
    drawn = EffectDisplay.from_estimator(model, X, "site", reference=0, values=[1])
    assert_allclose(drawn.estimate, np.exp(model.coef_[1]))


def test_clusters_with_frailties_have_no_ratio():
    model = FrailtyCox("site", formula="x + site").fit(X, Y)
    with pytest.raises(ValueError, match="holds clusters"):
        EffectDisplay.from_estimator(model, X, "site", reference=0, values=[1])
    assert "besides the clusters" in ForestDisplay.from_estimator(model).labels[1]


def test_keys_of_a_secondary_table_have_no_ratio():
    sites = pd.DataFrame({"site": np.arange(40), "start": 0.0, "stop": 2.0, "z": X["x"][:40]})
    model = CoxPoisson(formula="x + site", secondary=CovariateTable(sites, "site")).fit(X, Y)
    with pytest.raises(ValueError, match="holds keys"):
        EffectDisplay.from_estimator(model, X, "site", reference=0, values=[1])
    assert "besides the secondary" in ForestDisplay.from_estimator(model).labels[1]
