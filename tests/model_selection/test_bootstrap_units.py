"""The bootstrap redraws what is independent: clusters, or the subjects behind a count."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import cohort, load

from dynhaz import (
    CauseSpecific,
    CoxPoisson,
    DynamicHazard,
    FrailtyCox,
    MultilevelAFT,
    MultilevelHazard,
    make_competing_target,
    make_target,
)
from dynhaz.frailty import DistanceDecay
from dynhaz.model_selection import bootstrap

X, TIME, EVENT = cohort()
Y, TEXT = make_target(TIME, EVENT), X.assign(site="site " + X.site.astype(int).astype(str))
SIZES = np.bincount(X.site.astype(int))
MOVED = make_column_transformer(("passthrough", ["site"]), (StandardScaler(), ["age", "dose"]))


def cluster_sizes(fitted, rows, y):
    sizes = np.unique(np.asarray(rows)[:, -1].astype(str), return_counts=True)[1]
    assert set(sizes) <= set(SIZES)
    assert len(y) == sizes.sum()
    return len(sizes)


@pytest.mark.parametrize(
    ("model", "rows"),
    [
        (FrailtyCox("site"), X),
        (FrailtyCox("site"), TEXT),
        (FrailtyCox("site"), TEXT.astype({"site": "category"})),
        (FrailtyCox("site"), pl.DataFrame(TEXT.to_dict("list"))),
        (FrailtyCox(-1), X.to_numpy(np.int8)),
        (FrailtyCox(-1), TEXT.to_numpy().tolist()),
        (CoxPoisson(robust="site"), X),
        (MultilevelHazard("site"), X),
        (MultilevelAFT("site"), X),
        (make_pipeline(MOVED, FrailtyCox(0)), X),
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.filterwarnings("ignore:The robust errors rest on")
def test_clusters_are_redrawn_whole_under_labels_of_their_own(model, rows):
    result = bootstrap(model, rows, Y, cluster_sizes, n_resamples=3, random_state=0)
    assert result.replicates.tolist() == [12] * 3


def test_clusters_can_be_named_or_lie_inside_a_model_for_each_cause():
    causes = make_competing_target(TIME, EVENT * (1 + np.arange(240) % 2))
    for model, y, cluster in [
        (CoxPoisson(strata="site"), Y, "site"),
        (CauseSpecific(FrailtyCox("site")), causes, None),
    ]:
        result = bootstrap(
            model, X, y, cluster_sizes, n_resamples=2, random_state=0, cluster=cluster
        )
        assert result.replicates.tolist() == [12] * 2
    with pytest.warns(UserWarning, match="Correlated clusters cannot be redrawn"):
        bootstrap(FrailtyCox(DistanceDecay("site", 1 - np.eye(12), rho=0.1)), X, Y, n_resamples=2)


@pytest.mark.slow
def test_replicates_of_a_variance_centre_on_the_estimate():
    rows, y = load("cgd")
    rows = rows[["treated"]].assign(id=y["subject"])
    model = FrailtyCox("id", tol=1e-3)
    result = bootstrap(model, rows, y, lambda m: m.variances_, n_resamples=60, random_state=0)
    assert result.replicates.mean() == pytest.approx(result.estimate, abs=0.2)


@pytest.mark.filterwarnings("ignore:Times are heavily tied")
@pytest.mark.slow
def test_a_count_stands_for_that_many_subjects():
    table = pd.DataFrame({"old": X.age > 60, "time": np.ceil(TIME / 10), "event": EVENT})
    table = table.value_counts().reset_index()
    data = MultilevelAFT(), table[["old"]], make_target(table.time, table.event)
    options = {"sample_weight": table["count"], "n_resamples": 150, "random_state": 0}

    def statistic(fitted, rows, y, sample_weight):
        return [fitted.coef_[0], sample_weight.sum()]

    result = bootstrap(*data, statistic, **options)
    assert_allclose(result.se, [data[0].fit(*data[1:], table["count"]).coef_se_[0], 0], rtol=0.2)
    assert bootstrap(*data, **options, weights="sampling").se > 2 * result.se[0]
    with pytest.raises(ValueError, match="whole numbers"):
        bootstrap(*data, sample_weight=table["count"] / 2, weights="counts")


@pytest.mark.parametrize("model", [MultilevelAFT(), DynamicHazard(fixed=[0, 1])], ids=repr)
def test_the_advice_for_survey_weights_works(model):
    weight, rows = np.random.default_rng(0).uniform(500, 5000, 240), X[["age", "dose"]]
    scaled = weight / weight.mean()
    with pytest.warns(UserWarning, match="divided by their mean"):
        raw = bootstrap(model, rows, Y, sample_weight=weight, n_resamples=2)
    result = bootstrap(model, rows, Y, sample_weight=scaled, n_resamples=80, random_state=0)
    assert_allclose(raw.estimate, model.fit(rows, Y, scaled).coef_, rtol=1e-6)
    assert_allclose(result.estimate, raw.estimate, rtol=1e-6)
    robust = CoxPoisson(robust=True).fit(rows, Y, weight)
    z = np.abs(result.estimate / result.se).reshape(-1, 2)[0]
    assert_allclose(z, np.abs(robust.coef_ / robust.coef_se_), rtol=0.25)


def test_matched_sets_are_named_and_the_advice_works():
    rows = X[["dose"]].assign(pair=np.arange(240) // 2)
    model = CoxPoisson(strata="pair").fit(rows, Y)
    with pytest.warns(UserWarning, match="matched sets.*cluster='pair'"):
        bootstrap(model, rows, Y, n_resamples=2, random_state=0)
    result = bootstrap(model, rows, Y, cluster="pair", n_resamples=100, random_state=0)
    assert_allclose(result.se, model.coef_se_, rtol=0.3)


def test_few_clusters_are_named():
    rows = X[["dose"]].assign(ward=np.arange(240) % 3)
    with pytest.warns(UserWarning, match="only 3 clusters"):
        bootstrap(CoxPoisson(strata="ward"), rows, Y, cluster="ward", n_resamples=2)
