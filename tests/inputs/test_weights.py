"""The `weights` argument means the same in every estimator."""

import dask.dataframe as dd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone
from support import ESTIMATORS, censored, cohort, competing_cohort

from dynhaz import (
    CauseSpecific,
    ClusteredCompetingRisks,
    CoxPoisson,
    DynamicHazard,
    FineGray,
    FrailtyCox,
    HazardGAM,
    MultilevelAFT,
    MultilevelHazard,
    make_target,
)
from dynhaz.datasets import make_clustered_competing_risks
from dynhaz.distributed import fit_dask
from dynhaz.inspection import check_approximation, standardize
from dynhaz.model_selection import bootstrap

X, TIME, EVENT = cohort()
Y, WHOLE = make_target(TIME, EVENT), 1.0 + 3 * (np.arange(240) % 3)
BY_SITE = 1.0 + 3 * (X.site.to_numpy() % 3)
COMPETING = {
    "causes-gam": CauseSpecific(HazardGAM()),
    "causes-multilevel": CauseSpecific(MultilevelHazard()),
    "fine-gray": FineGray(1),
    "clustered": ClusteredCompetingRisks(1, covariance="none"),
}
every_model = pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.xdist_group("competing")] * (name == "clustered"))
        for name in ESTIMATORS | COMPETING
    ],
)


def results(name, kind, weight):
    """Return predictions and their uncertainty. Any warning is an error."""
    rows, y = competing_cohort(240) if name in COMPETING else (X, Y)
    if name == "clustered":  # whose risks are those by the horizon, so some must outlast it
        rows, y, _ = make_clustered_competing_risks(120, 2, random_state=0)
    model = clone((ESTIMATORS | COMPETING)[name]).set_params(weights=kind).fit(rows, y, weight)
    if name == "clustered":
        return np.r_[model.predict(rows), model.risk_coef_se_.ravel()]
    limits = (
        model.predict_incidence_interval if name in COMPETING else model.predict_survival_interval
    )
    return np.r_[model.predict(rows), np.ravel(limits(rows[:2], [np.median(y["stop"])]))]


@every_model
def test_only_the_ratios_of_sampling_weights_matter(name):
    weight = BY_SITE if name in ("frailty", "multilevel", "aft") else WHOLE
    expected = results(name, "sampling", weight)
    for scale in (1e-4, 1234.5):
        assert_allclose(results(name, "sampling", scale * weight), expected, atol=1e-5)


@every_model
def test_counts_are_what_auto_makes_of_whole_numbers(name):
    weight = 1.0 + (np.arange(240) % 3 == 0)
    assert_allclose(results(name, "counts", weight), results(name, "auto", weight), atol=1e-12)


@every_model
def test_equal_sampling_weights_are_no_weights(name):
    # Cox models then have robust errors, so only the predictions are the same.
    size = 240 if name in ("cox", "fine-gray") else None
    found, expected = results(name, "sampling", np.full(240, 49)), results(name, "auto", None)
    assert_allclose(found[:size], expected[:size], atol=1e-5)


@every_model
def test_another_word_is_refused(name):
    with pytest.raises(ValueError, match=r"`weights`.*'counts'.*'sampling'"):
        results(name, "survey", WHOLE)


@pytest.mark.parametrize("model", [HazardGAM(), DynamicHazard(), MultilevelAFT(), CoxPoisson()])
def test_fractional_counts_are_taken_as_given(model):
    model, twice = clone(model).set_params(weights="counts"), np.tile(np.arange(240), 2)
    parts = clone(model).fit(X.iloc[twice], Y[twice], np.repeat([0.25, 1.75], 240))
    assert_allclose(parts.predict(X), model.fit(X, Y, np.full(240, 2)).predict(X), atol=1e-5)


def test_sampling_weights_give_cox_the_sandwich():
    sampled, robust = CoxPoisson(weights="sampling"), CoxPoisson(robust=True)
    assert_allclose(sampled.fit(X, Y, WHOLE).coef_cov_, robust.fit(X, Y, WHOLE).coef_cov_)
    assert_allclose(*(m.residuals(X, Y, "dfbeta", WHOLE) for m in (sampled, robust)), atol=1e-12)
    assert_allclose(sampled.fit(X, Y).coef_cov_, CoxPoisson().fit(X, Y).coef_cov_)


@pytest.mark.parametrize("design", ["survey", "case-cohort"])
@pytest.mark.parametrize("model", [CoxPoisson(), MultilevelHazard(), MultilevelAFT()], ids=repr)
def test_intervals_cover_under_sampling(model, design):
    model, covered = clone(model).set_params(weights="sampling"), []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        rows = rng.normal(size=(3000, 2))  # the second has no effect
        y = censored(
            rng.exponential(np.exp(-0.5 * rows[:, 0])), 0.6 if design == "survey" else 0.06
        )
        weight = rng.choice([4, 10, 30], 3000) if design == "survey" else np.where(y["event"], 1, 8)
        seen = rng.random(3000) < 1 / weight
        model.fit(rows[seen], y[seen], weight[seen])
        truth = [-0.5 if isinstance(model, MultilevelAFT) else 0.5, 0]
        covered.append(np.abs(model.coef_ - truth) < 1.96 * model.coef_se_)
    assert 0.91 <= np.mean(covered) <= 0.985


@given(st.floats(0.05, 0.95), st.integers(0, 1000))
def test_splitting_rows_leaves_the_design_effect(share, seed):
    weight, twice = np.random.default_rng(seed).uniform(1, 9, 240), np.tile(np.arange(240), 2)
    stop, start = np.r_[share * TIME, TIME], np.r_[0 * TIME, share * TIME]
    split = make_target(stop, np.r_[EVENT & False, EVENT], start, twice)
    model = MultilevelAFT(weights="sampling")
    expected = model.fit(X, Y, weight).coef_se_
    assert_allclose(model.fit(X.iloc[twice], split, weight[twice]).coef_se_, expected, rtol=1e-4)


@pytest.mark.parametrize("model", [HazardGAM(tol=1e-12), DynamicHazard(filter="laplace")], ids=repr)
@pytest.mark.parametrize("kind", ["sampling", "counts"])
def test_dask_applies_the_same_rule(model, kind):
    model, weight = clone(model).set_params(weights=kind), WHOLE / 3.5
    frame = dd.from_pandas(X.assign(t=TIME, e=EVENT, w=weight), npartitions=3)
    lazy = fit_dask(model, frame, "t", "e", weight="w")
    assert_allclose(lazy.predict(X), model.fit(X, Y, weight).predict(X), atol=1e-6)


def test_later_calls_scale_the_training_weights_as_the_fit_did():
    def diagnostics(weight):
        def fit(model):
            return model.set_params(weights="sampling").fit(X, Y, weight)

        dynamic, frailty, mixed = map(fit, [DynamicHazard(), FrailtyCox(2), MultilevelHazard(2)])
        return np.r_[
            dynamic.hat_values(X, Y, weight),
            check_approximation(dynamic, X, Y, weight, n_draws=600).coef.ravel(),
            frailty.test_proportional_hazards(X, Y, sample_weight=weight)["statistic"],
            mixed.variance_intervals(X, Y, weight)["upper"],
            standardize(dynamic, X, "dose", [0], [20], sample_weight=weight).curves.se.ravel(),
        ]

    assert_allclose(diagnostics(500 * BY_SITE), diagnostics(BY_SITE), rtol=1e-3, atol=1e-6)


def test_an_update_keeps_the_scale_of_the_first_fit():
    def updated(weight):
        model = DynamicHazard(weights="sampling", bins=3).fit(X, censored(TIME, 30), weight)
        stays = TIME > 30
        later = make_target(TIME[stays], EVENT[stays], np.full(stays.sum(), 30))
        return model.partial_fit(X[stays], later, weight[stays]).coef_se_

    assert_allclose(updated(500 * WHOLE), updated(WHOLE), rtol=1e-4)


def test_the_bootstrap_follows_the_estimator():
    def errors(model, **options):
        options |= {"n_resamples": 5, "sample_weight": WHOLE, "random_state": 0}
        return bootstrap(model, X, Y, **options).se

    expected = errors(CoxPoisson(), weights="sampling")
    assert_allclose(errors(CoxPoisson(weights="sampling")), expected)
    assert_allclose(errors(CoxPoisson(weights="counts")), errors(CoxPoisson()))
    with pytest.raises(ValueError, match="but the estimator has weights='sampling'"):
        errors(CoxPoisson(weights="sampling"), weights="counts")
