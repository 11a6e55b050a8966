"""Robust errors of incidences, when a cluster's events of different causes are related."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dynhaz import CauseSpecific, CoxPoisson, make_competing_target
from dynhaz.base.wrappers import capabilities
from dynhaz.competing import joint_errors
from dynhaz.covariates import CovariateTable
from dynhaz.exceptions import InferenceWarning
from dynhaz.incidence.delta_method import incidence_errors
from dynhaz.inspection import standardize

TIMES = np.array([0.1, 0.4, 1.2])


def clustered(n_clusters, size, sign=-1):
    """A cluster's frailty raises the first cause, and raises or lowers the second."""
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(n_clusters), size)
    n = len(cluster)
    x, frailty = rng.normal(size=n), 1.2 * rng.normal(size=n_clusters)[cluster]
    arm = np.arange(n) % 2
    rates = np.exp([frailty + 0.3 * x + 0.4 * arm, sign * frailty - 0.2 * x])
    waits = np.vstack([rng.uniform(0, 4, n), rng.exponential(size=(2, n)) / rates])
    X = pd.DataFrame({"x": x, "arm": arm, "cluster": cluster})
    return X, make_competing_target(waits.min(axis=0), waits.argmin(axis=0))


def errors(model, rows):
    hazards = capabilities(model).causes.hazards()
    return incidence_errors(hazards, [hazard.design(rows) for hazard in hazards], TIMES)


def of_first_rows(X):
    rows = X[["x", "arm"]].to_numpy()[:3]
    return lambda model: model.predict_cumulative_incidence(rows, TIMES)


def jackknife(X, y, estimate, weight=1.0, **settings):
    """Return the infinitesimal jackknife's errors, from refits that raise one cluster's weight."""
    model, step = CauseSpecific(CoxPoisson(weights="counts", **settings)), 1e-4
    rows, clusters = X[["x", "arm"]].to_numpy(), X.cluster.to_numpy()
    each = [
        estimate(model.fit(rows, y, weight * (1 + step * (clusters == cluster))))
        for cluster in [-1, *np.unique(clusters)]
    ]
    return np.linalg.norm(np.subtract(each[1:], each[0]), axis=0) / step


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("shape", [(60, 2), (30, 30)])
def test_errors_of_rows_are_those_of_the_cluster_jackknife(shape, sign):
    X, y = clustered(*shape, sign)
    model = CauseSpecific(CoxPoisson(robust="cluster")).fit(X, y)
    expected = jackknife(X, y, of_first_rows(X))
    assert_allclose(errors(model, X[:3]), expected, rtol=0.06)


@pytest.mark.filterwarnings("ignore:Times are heavily tied")
def test_errors_of_averages_are_the_jackknifes_when_clusters_span_strata():
    X, y = clustered(30, 30)
    # With so few times each step is a piece of its own, and the two agree exactly.
    y = make_competing_target(np.ceil(10 * y["stop"].clip(max=1.3)) / 10, y["cause"])
    weight, row = np.random.default_rng(1).uniform(0.5, 2, len(X)), X[:1]
    inner = CoxPoisson(strata="arm", robust="cluster", weights="sampling")
    found = standardize(CauseSpecific(inner).fit(X, y, weight), row, "arm", [0, 1], TIMES)

    def outcomes(model):
        curves = model.predict_cumulative_incidence([[X.x[0], 0], [X.x[0], 1]], TIMES)
        return [*curves, curves[1] - curves[0]]

    expected = jackknife(X, y, outcomes, weight, strata=1)
    assert_allclose([*found.curves.se, found.risk_difference.se[1]], expected, rtol=1e-3)


def test_errors_with_sampling_weights_are_those_of_the_jackknife():
    X, y = clustered(80, 1)
    weight = np.where(y["cause"] == 1, 1.0, 5.0)
    model = CauseSpecific(CoxPoisson(formula="x + arm"), weights="sampling").fit(X, y, weight)
    expected = jackknife(X, y, of_first_rows(X), weight)
    assert_allclose(errors(model, X[:3]), expected, rtol=0.06)


def test_the_same_clusters_give_the_same_errors_however_they_come():
    X, y = clustered(100, 2)
    inner = CoxPoisson(robust="cluster")
    expected = errors(CauseSpecific(inner).fit(X, y), X[:3])
    scale = make_column_transformer(
        (StandardScaler(), ["x"]), remainder="passthrough", verbose_feature_names_out=False
    ).set_output(transform="pandas")
    twice, half = pd.concat([X, X], ignore_index=True), y["stop"] / 2
    split = make_competing_target(
        np.r_[half, y["stop"]], np.r_[0 * y["cause"], y["cause"]], np.r_[0 * half, half]
    )
    table = {"id": X.index, "z": X.x, "start": 0 * half, "stop": 0 * half + 9}
    keyed = X.drop(columns="x").assign(id=X.index)
    for estimator, rows, target, weight in [
        (make_pipeline(scale, inner), X, y, None),
        (inner, twice, np.tile(y, 2), None),
        (inner, twice, np.tile(y, 2), np.repeat([0, 1], len(y))),
        (inner, twice, split, None),
        (CoxPoisson(robust="cluster", secondary=CovariateTable(table, "id")), keyed, y, None),
    ]:
        model = CauseSpecific(estimator).fit(rows, target, weight)
        assert_allclose(errors(model, rows[:3]), expected, rtol=1e-5)


def test_the_joint_covariance_does_not_grow_with_the_clusters():
    models = [CauseSpecific(CoxPoisson(robust="cluster")).fit(*clustered(n, 2)) for n in (200, 900)]
    assert all(len(model._joint_errors["values"]) <= (2 * (2 + 32)) ** 2 for model in models)
    X, _ = clustered(2, 2)
    assert_allclose(errors(pickle.loads(pickle.dumps(models[0])), X), errors(models[0], X))


def test_strata_that_share_no_cluster_are_stored_apart():
    X, y = clustered(400, 4)
    X["site"] = X.cluster // 10
    model = CauseSpecific(CoxPoisson(strata="site", robust="cluster")).fit(X, y)
    assert len(model._joint_errors["values"]) < 40 * (2 * (2 + 32)) ** 2
    # Without covariates, the other strata say nothing of this one.
    X = X[["site", "cluster"]].assign(x=0.0)
    with pytest.warns(UserWarning, match="constant|rest on only"):
        among, alone = (
            CauseSpecific(model.estimator).fit(X[rows], y[rows])
            for rows in (slice(None), slice(80, 120))
        )
    assert_allclose(errors(among, X[80:81]), errors(alone, X[80:81]), rtol=1e-8)


def test_a_model_of_an_earlier_format_warns_until_it_is_fitted_again():
    X, y = clustered(100, 2)
    state = CauseSpecific(CoxPoisson(robust="cluster")).fit(X, y).__getstate__()
    del state["_joint_errors"]
    old = CauseSpecific.__new__(CauseSpecific)
    old.__setstate__(state | {"_dynhaz_format": 6})
    with pytest.warns(InferenceWarning, match="causes as independent"):
        old.predict_incidence_interval(X[:1], TIMES)
    with pytest.warns(InferenceWarning, match="causes as independent"):
        standardize(old, X, "arm", [0, 1], TIMES)
    old.fit(X, y).predict_incidence_interval(X[:1], TIMES)


def test_too_many_linked_strata_warn_until_they_are_merged(monkeypatch):
    monkeypatch.setattr(joint_errors, "_CELLS", 100)
    monkeypatch.setattr(joint_errors, "_CELLS_FOR_STEP", 0)
    X, y = clustered(30, 30)
    X["site"] = X.index // 2 % 15
    model = CauseSpecific(CoxPoisson(strata="site", robust="cluster"))
    with pytest.warns(InferenceWarning, match="merge strata"):
        model.fit(X, y).predict_incidence_interval(X[:1], [0.4])
    model.fit(X.assign(site=X.site // 5), y).predict_incidence_interval(X[:1], TIMES)
