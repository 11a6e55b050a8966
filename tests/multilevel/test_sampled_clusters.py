"""Sampling weights in models with random effects, and the sandwich."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from support import censored

from dynhaz import CoxPoisson, FrailtyCox, MultilevelAFT, MultilevelHazard, make_target
from dynhaz.exceptions import InferenceWarning
from dynhaz.frailty import Nested, Shared

EDGES = [0, 0.3, 0.8, 2]


def families(n, size, seed=0, *, gamma=False):
    """Return X and y. The effects of families have variance 0.8, and x has coefficient 0.5."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(size=n * size), "family": np.repeat(np.arange(n), size)})
    effect = np.log(rng.gamma(1.25, 0.8, n)) if gamma else rng.normal(0, 0.8**0.5, n)
    return X, censored(rng.exponential(np.exp(-0.5 * X.x - effect[X.family])), 2)


def sampled(model):
    return clone(model).set_params(weights="sampling")


@pytest.mark.parametrize(
    "model",
    [
        FrailtyCox("family"),
        FrailtyCox(Nested(Shared("family"), Shared("half"))),
        MultilevelHazard("family", bins=EDGES, n_nodes=9),
        MultilevelHazard("family", bins=EDGES, n_nodes=1, slopes=["x"]),
        MultilevelHazard("family", bins=EDGES, n_nodes=5, link="logit"),
        MultilevelHazard("family", bins=EDGES, n_nodes=7, extra_poisson=True),
        MultilevelAFT("family", n_nodes=1),
        MultilevelAFT(["family", "half"], n_nodes=5),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore:(The|These) bins (leave out|overstate)")
def test_a_weight_is_so_many_copies_of_its_cluster(model):
    X, y = families(40, 6)
    X = X.assign(half=np.arange(240) % 2) if "half" in repr(model) else X
    copies = 1 + 2 * (X.family.to_numpy() % 2)
    rows = np.repeat(np.arange(240), copies)
    whole = X.iloc[rows].assign(
        family=3 * X.family.to_numpy()[rows] + np.concatenate(list(map(np.arange, copies)))
    )
    expected, found = clone(model).fit(whole, y[rows]), sampled(model).fit(X, y, 0.37 * copies)
    assert_allclose(found.coef_, expected.coef_, atol=1e-4)
    assert_allclose(found.variances_, expected.variances_, atol=1e-4)
    assert_allclose(
        found.predict_survival_function(X.assign(family=3 * X.family)[:6], [1]),
        expected.predict_survival_function(whole[:6], [1]),
        atol=1e-4,
    )


@pytest.mark.parametrize("model", [FrailtyCox("family"), MultilevelHazard("family")], ids=repr)
def test_clusters_sampled_by_their_outcomes_give_the_true_variance(model):
    X, y = families(6000, 3, gamma=isinstance(model, FrailtyCox))
    weight = np.where(np.bincount(X.family, y["event"]) == 3, 5.0, 1.0)
    seen = (np.random.default_rng(1).random(6000) < 1 / weight)[X.family]
    fit = sampled(model).fit(X[seen], y[seen], weight[X.family][seen])
    assert fit.variances_[0] == pytest.approx(0.8, abs=0.1)
    assert fit.coef_[0] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    "model",
    [
        MultilevelAFT(),
        MultilevelAFT("family", n_nodes=7),
        MultilevelHazard(bins=EDGES, time_interactions=["x"]),
        MultilevelHazard(bins=EDGES, link="cloglog"),
        MultilevelHazard("family", bins=EDGES, n_nodes=1),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore:(The|These) bins (leave out|overstate)")
def test_the_sandwich_is_the_infinitesimal_jackknife(model):
    """Each unit's influence is found by refitting. Without levels, a family is a subject."""
    X, y = families(32, 4)
    unit = X.family.to_numpy()
    if model.levels is None:
        X, y = X[["x"]][::4], y[::4]
        X, unit = pd.concat([X, X]), np.tile(np.arange(32), 2)
        start, stop = np.r_[0 * y["stop"], y["stop"] / 2], np.r_[y["stop"] / 2, y["stop"]]
        y = make_target(stop, np.r_[y["event"] & False, y["event"]], start, unit)
    weight = 1.0 + unit % 3

    def estimates(weight):
        fit = sampled(model).fit(X, y, weight)
        return np.r_[fit.coef_, fit.variances_]

    influence = [
        (estimates(weight * (1 + step)) - estimates(weight * (1 - step))) / 0.02
        for step in 0.01 * (unit == np.arange(32)[:, None])
    ]
    fit = sampled(model).fit(X, y, weight)
    expected = np.sqrt(np.square(influence).sum(axis=0) * 32 / 31)
    assert_allclose(np.r_[fit.coef_se_, fit.variances_se_], expected, rtol=2e-3)


def test_frailties_of_sampled_clusters_have_robust_errors():
    X, y = families(60, 3)
    weight, model = 1.0 + X.family % 4, FrailtyCox("family", weights="sampling")
    robust = clone(model).set_params(robust=True).fit(X, y, weight)
    assert_allclose(model.fit(X, y, weight).coef_se_, robust.coef_se_)
    assert_allclose(model.residuals(X, y, "dfbeta", weight).sum(axis=0), 0, atol=1e-6)


@pytest.mark.parametrize("has_variance", [True, False])
def test_a_variance_of_sampled_clusters_has_a_profile(has_variance):
    X, y = families(60, 3)
    if not has_variance:  # each family gets an early, a middle and a late time
        X["family"] = np.argsort(np.argsort(y["stop"])) % 60
    weight = 1.0 + X.family % 4
    fit = MultilevelHazard("family", weights="sampling").fit(X, y, weight)
    limits = fit.variance_intervals(X, y, weight)
    assert limits["lower"][0] <= fit.variances_[0] < limits["upper"][0] < 5
    assert (fit.variances_[0] > 0) == has_variance


@pytest.mark.parametrize("kind", [FrailtyCox, MultilevelHazard, MultilevelAFT])
def test_weights_that_differ_within_clusters_warn(kind):
    X, y = families(60, 3)
    weight = 1.0 + np.arange(180) % 2
    advised = CoxPoisson(weights="sampling", robust="family")
    with pytest.warns(InferenceWarning, match="differs within clusters of 'family'") as caught:
        kind("family", weights="sampling").fit(X, y, weight)
    assert "CoxPoisson(weights='sampling', robust='family')" in str(caught[0].message)
    advised.fit(X, y, weight)
    kind("family", weights="counts").fit(X, y, weight)


@pytest.mark.parametrize("kind", [FrailtyCox, MultilevelAFT])
def test_the_advice_works_for_an_array(kind):
    X, y = families(60, 3)
    data = X.to_numpy(), y, 1.0 + np.arange(180) % 2
    with pytest.warns(InferenceWarning, match="robust='x1'"):
        kind(-1, weights="sampling").fit(*data)
    assert len(CoxPoisson(weights="sampling", robust="x1").fit(*data).coef_) == 1


def test_frailties_by_moments_warn():
    X, y = families(30, 30)
    with pytest.warns(InferenceWarning, match="by moments.*method='auto'"):
        FrailtyCox("family", method="blup", weights="sampling").fit(X, y, 1.0 + X.family % 2)


def test_extra_poisson_refuses_a_weight_that_changes():
    y = make_target([1, 2, 1, 3], [1, 0, 1, 1], [0, 1, 0, 1], [0, 0, 1, 1])
    with pytest.raises(ValueError, match="same in all of a subject's rows"):
        MultilevelHazard(extra_poisson=True, weights="sampling").fit(np.eye(4, 1), y, [1, 2, 1, 1])
