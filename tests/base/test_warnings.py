"""Warnings that a model's intervals would miss, and advice that fits the case."""

from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from support import censored, load

from dynhaz import CoxPoisson, DynamicHazard, FrailtyCox, MultilevelAFT, MultilevelHazard
from dynhaz.base.estimator import warn_unconverged

ADVICE = [
    (CoxPoisson(), CoxPoisson("efron")),
    (FrailtyCox(1), MultilevelHazard(1, link="cloglog")),
    (MultilevelHazard(1), MultilevelHazard(1, link="cloglog")),
    (MultilevelAFT(1), MultilevelHazard(1, link="cloglog")),
    (DynamicHazard(), DynamicHazard("cloglog")),
]


@pytest.mark.parametrize(("model", "advised"), ADVICE, ids=repr)
def test_heavy_ties_warn_and_the_advice_works(model, advised):
    rng = np.random.default_rng(0)
    X = np.c_[rng.integers(2, size=3000), np.arange(3000) % 20]
    time = rng.exponential(3 * np.exp(-0.7 * X[:, 0]))
    clone(model).fit(X, censored(time, 6))
    with pytest.warns(UserWarning, match="heavily tied.*(efron|cloglog)"):
        biased = clone(model).fit(X, censored(np.ceil(time), 6))
    mended = clone(advised).fit(X, censored(np.ceil(time), 6))
    assert abs(biased.coef_[..., 0].mean()) < 0.63
    assert mended.coef_[..., 0].mean() == pytest.approx(0.7, abs=0.06)


def test_max_iter_is_advised_only_if_it_was_reached():
    with pytest.warns(ConvergenceWarning, match="Raise `max_iter`"):
        CoxPoisson(max_iter=1).fit(*load("veteran"))
    stalled = SimpleNamespace(converged_=False, n_iter_=7, max_iter=100)
    with pytest.warns(ConvergenceWarning, match="No further step") as caught:
        warn_unconverged(stalled, SimpleNamespace(stopped=False))
    assert "max_iter" not in str(caught[0].message)


def test_whole_weights_in_the_thousands_fit():
    X, y = load("veteran")
    weight = np.random.default_rng(0).integers(500, 1500, len(y))
    with pytest.warns(UserWarning, match="divide them by their mean|this is the fit of") as caught:
        model = DynamicHazard().fit(X, y, weight)
    assert "survey weights" in str(caught[-1].message)
    assert np.isfinite(model.predict_survival_function(X)).all()
    assert np.abs(model.fit(X, y, weight / weight.mean()).coef_ * X.std().to_numpy()).max() < 1.5


@pytest.mark.parametrize("seed", range(4))
def test_ties_that_shrink_an_effect_out_of_sight_are_named(seed):
    rng = np.random.default_rng(seed)
    x, pair = rng.integers(2, size=600), np.arange(600) // 2
    time = rng.exponential(size=600) / rng.gamma(1, 1, 300)[pair] / np.exp(0.7 * x)
    y = censored(np.ceil(time / 1.5), 4)
    with pytest.warns(UserWarning, match="heavily tied.*or more"):
        model = FrailtyCox(1).fit(np.c_[x, pair], y)
    assert model.coef_[0] < 3 * model.coef_se_[0]
