"""Robust errors of DynamicHazard: against Cox's, plain numpy, copied rows and simulation."""

import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import textbook
from numpy.testing import assert_allclose, assert_array_equal

from dynhaz import CauseSpecific, CoxPoisson, DynamicHazard, make_competing_target, make_target
from dynhaz.datasets import load_veteran
from dynhaz.dynamic.fit import cluster_scores
from dynhaz.exceptions import InferenceWarning
from dynhaz.inspection import check_approximation, forecast_events, standardize
from dynhaz.model_selection import bootstrap, compare
from dynhaz.plotting import CoefficientDisplay, EffectDisplay, SurvivalCurveDisplay


def clinics(seed=0, n_clinics=50, size=20):
    """Under this Clayton copula, each subject's own hazard is exp(0.7 x). z is a clinic's."""
    rng, clinic = np.random.default_rng(seed), np.repeat(np.arange(n_clinics), size)
    x, frailty = rng.integers(2, size=len(clinic)), rng.exponential(size=n_clinics)[clinic]
    time = np.log1p(rng.exponential(size=len(x)) / frailty) / np.exp(0.7 * x)
    X = pd.DataFrame({"clinic": clinic, "x": x, "z": rng.normal(size=n_clinics)[clinic]})
    return X, make_target(np.minimum(time, 1.5), time < 1.5)


def recurrent(seed=0, n=200):
    rng = np.random.default_rng(seed)
    x, rows = rng.normal(size=n), []
    for i, count in enumerate(rng.poisson(2 * rng.exponential(size=n) * np.exp(0.3 * x))):
        ends = np.r_[0, np.sort(rng.uniform(size=count)), 1]
        rows += [(i, *ends[k : k + 2], k < count) for k in range(count + 1)]
    subject, start, stop, event = map(np.array, zip(*rows, strict=True))
    return pd.DataFrame({"x": x[subject]}), make_target(stop, event, start=start, subject=subject)


@pytest.fixture(scope="module")
def fit():
    X, y = clinics()
    return DynamicHazard(robust="clinic").fit(X, y), X, y


def assert_same_fit(found, expected):
    assert_allclose(found.bin_edges_, expected.bin_edges_)
    assert_allclose(found.coef_, expected.coef_, atol=1e-6)
    assert_allclose(found.bands(), expected.bands(), atol=1e-6)
    for column in ("se", "mean_se", "p_value", "p_change"):
        assert_allclose(found.summary()[column], expected.summary()[column], rtol=1e-4)


@pytest.mark.parametrize("k", [2, 15])
@pytest.mark.parametrize("options", [{}, {"order": 2}, {"link": "logit"}])
def test_copies_within_a_cluster_change_nothing(k, options):
    X, y = load_veteran(return_X_y=True, as_frame=True)
    rows = np.repeat(np.arange(len(y)), k)
    copied = DynamicHazard(robust="id", **options).fit(X.iloc[rows].assign(id=rows), y[rows])
    assert_same_fit(copied, DynamicHazard(robust=True, **options).fit(X, y))
    plain = DynamicHazard(**options).fit(X, y)
    assert (np.abs(copied.coef_ - plain.coef_) < 0.2 * plain.coef_se_).all()
    assert_allclose(np.median(copied.coef_se_ / plain.coef_se_, axis=0), 1, atol=0.12)


def test_copies_at_slightly_different_times_invent_no_changes():
    X, y = clinics(n_clinics=300, size=1)
    rows = np.repeat(np.arange(len(y)), 10)
    time = y["stop"][rows] * np.random.default_rng(0).uniform(0.999, 1, len(rows))
    copied = DynamicHazard(robust="clinic", bins=15)
    copied.fit(X.iloc[rows], make_target(time, y["event"][rows]))
    plain = DynamicHazard(bins=15).fit(X[["x", "z"]], y)
    assert (np.abs(copied.coef_ - plain.coef_) < 0.3 * plain.coef_se_).all()
    assert_allclose(copied.coef_se_, plain.coef_se_, rtol=0.2)
    assert_allclose(copied.summary()["p_change"], plain.summary()["p_change"], atol=0.1)


def test_ties_by_chance_are_not_taken_for_copies():
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(8000, 2)), np.arange(8000) % 40]
    time = np.ceil(4 * rng.exponential(size=8000) / np.exp(0.5 * X[:, 0]))
    y = make_target(np.minimum(time, 6), time <= 6)
    robust = DynamicHazard("cloglog", robust=2).fit(X, y)
    plain = DynamicHazard("cloglog").fit(X[:, :2], y)
    assert robust._weight_factor > 0.8
    assert (np.abs(robust.coef_ - plain.coef_) < 0.5 * plain.coef_se_).all()


@pytest.mark.parametrize(("data", "robust"), [(clinics, "clinic"), (recurrent, True)])
@pytest.mark.parametrize("weighted", [False, True])
def test_overall_errors_are_those_of_cox(data, robust, weighted):
    X, y = data()
    weight = 100 + 50.5 * (X["x"] > 0) if weighted else None
    model, cox = (kind(robust=robust).fit(X, y, weight) for kind in (DynamicHazard, CoxPoisson))
    assert_allclose(model.summary()["se"][1:], cox.coef_se_, rtol=0.01)
    assert (np.abs(model.summary()["coef"][1:] - cox.coef_) < 0.05 * cox.coef_se_).all()


@pytest.mark.parametrize("link", ["exponential", "logit", "cloglog"])
def test_a_static_fit_has_the_textbook_sandwich(link, monkeypatch):
    monkeypatch.setattr(cluster_scores, "_CELLS_AT_ONCE", 1)  # so that clusters span chunks
    (X, y), edges = clinics(), np.linspace(0, 1.5, 6)
    model = DynamicHazard(link, 1, "laplace", edges, fixed=["intercept", "x", "z"], robust="clinic")
    static = model.fit(X, y).static_coefficients()
    design, coef = np.c_[np.ones(len(y)), X[["x", "z"]]], np.r_[static.intercept, static.coef]
    scores, information = np.zeros((50, 3)), np.zeros((3, 3))
    for low, high in pairwise(edges):
        rows, outcome, exposure = textbook.risk_set(y, low, high, link)
        for clinic in range(50):
            own = X["clinic"].to_numpy()[rows] == clinic
            sums = textbook.fisher_sums(link, design[rows[own]], coef, outcome[own], exposure[own])
            scores[clinic] += sums[0]
            information += sums[1]
    expected = np.linalg.norm(np.linalg.solve(information, scores.T), axis=1)
    assert_allclose(np.r_[static.intercept_se, static.coef_se], expected, rtol=1e-6)
    assert_allclose(model.coef_se_[0], expected[1:], rtol=1e-3)
    assert_allclose(model.summary()["mean_se"], expected, rtol=1e-3)


@pytest.mark.slow
def test_bands_cover_and_dependence_invents_no_change():
    found = []
    for seed in range(30):
        X, y = clinics(seed)
        for model in (DynamicHazard(bins=15, formula="x + z"), DynamicHazard(bins=15, robust=0)):
            lower, upper = model.fit(X, y).bands()
            covers = ((lower < 0) & (upper > 0))[:, 2].mean()
            found.append([covers, model.summary()["p_change"][2] < 0.05, np.ptp(model.coef_[:, 1])])
    plain, robust = np.reshape(found, (-1, 2, 3)).mean(axis=0)
    assert plain[0] < 0.8 < 0.9 < robust[0]
    assert robust[1] < 0.15 < plain[1]
    assert robust[2] < 0.6 * plain[2]


def test_draws_have_the_errors_of_the_bands(fit):
    model = fit[0]
    draws, (lower, upper) = model.sample_paths(20_000, 0), model.bands()
    assert_allclose(((lower < draws) & (draws < upper)).mean(axis=0), 0.95, atol=0.008)
    errors = np.sqrt(((draws[..., 1:] - model.coef_) ** 2).mean(axis=0))
    assert_allclose(errors, model.coef_se_, rtol=0.03)


def test_only_the_ratios_of_weights_and_not_the_order_of_rows_matter(fit):
    model, X, y = fit
    order = np.random.default_rng(0).permutation(len(y))
    again = DynamicHazard(robust=0).fit(X.to_numpy()[order], y[order], np.full(len(y), 321.5))
    assert_same_fit(again, model)


def test_the_column_is_no_covariate(fit):
    model, X, y = fit
    assert model.term_names_ == ["x", "z"]
    assert_array_equal(model.predict(X.assign(clinic=None)), model.predict(X))
    assert_same_fit(DynamicHazard(robust="clinic", formula=".").fit(X, y), model)
    assert not np.ptp(DynamicHazard(robust="clinic", fixed=[2]).fit(X, y).coef_[:, 1])
    assert_same_fit(pickle.loads(pickle.dumps(model)), model)
    text = str(model.summary())
    assert "robust errors" in text
    assert "independent clusters: 50" in text


@pytest.mark.slow
def test_workflows(fit):
    model, X, y = fit

    def statistic(refit, X, y):
        return refit.predict_survival_function(X.assign(x=0), [1.0]).mean()

    drawn = bootstrap(model, X, y, statistic, n_resamples=60, random_state=0)
    adjusted = standardize(model, X, "x", [0, 1], times=[1.0])
    assert_allclose(adjusted.summary()["se"][0], drawn.se, rtol=0.2)
    compare({"dynamic": model, "cox": CoxPoisson(robust=0)}, X, y, cv=3, groups=X["clinic"])
    forecast_events(model, X, 1.5, [0.5], ahead=True, n_draws=100)
    CoefficientDisplay.from_estimator(model, show_static=True)
    SurvivalCurveDisplay.from_estimator(model, X[:2])
    EffectDisplay.from_estimator(model, X, "z", time=1.0)


def test_intervals_over_causes_say_what_they_leave_out(fit):
    _, X, y = fit
    causes = make_competing_target(y["stop"], y["event"] * (1 + np.arange(len(y)) % 2))
    model = CauseSpecific(DynamicHazard(robust="clinic")).fit(X, causes)
    model.predict_cumulative_incidence(X[:1], [1.0])
    with pytest.warns(InferenceWarning, match="causes as independent"):
        model.predict_incidence_interval(X[:1], [1.0], n_draws=100)


@pytest.mark.parametrize("by_subject", [False, True])
def test_partitions_give_the_local_fit(by_subject):
    dd = pytest.importorskip("dask.dataframe")
    from dynhaz.distributed import fit_dask, partial_fit_dask

    X, y = recurrent() if by_subject else clinics()
    if not by_subject:
        X, y = X.iloc[np.arange(2000) // 2], y[np.arange(2000) // 2]
    frame = X.assign(**{name: y[name] for name in y.dtype.names}).sample(frac=1, random_state=0)
    frame = dd.from_pandas(frame.reset_index(drop=True), npartitions=3)
    roles = ("stop", "event", "start", "subject")[: 2 + 2 * by_subject]
    model = DynamicHazard(filter="laplace", bins=8, robust=by_subject or "clinic")
    assert_same_fit(fit_dask(model, frame, *roles, persist=True), model.fit(X, y))
    with pytest.raises(ValueError, match="`robust` cannot be updated"):
        partial_fit_dask(model, frame, *roles)


def test_refusals_and_few_clusters(fit):
    model, X, y = fit
    for each in (model, DynamicHazard(robust=0)):
        with pytest.raises(ValueError, match="`robust` cannot be updated"):
            each.partial_fit(X, y)
    with pytest.raises(ValueError, match="likelihood of independent rows"):
        check_approximation(model, X, y)
    with pytest.raises(ValueError, match="at least two clusters"):
        DynamicHazard(robust="clinic").fit(X.assign(clinic="a"), y)
    with pytest.warns(InferenceWarning, match="only 10 clusters"):
        DynamicHazard(robust="clinic").fit(X.assign(clinic=X["clinic"] // 5), y)


def test_a_refit_without_it_forgets_the_clusters():
    X, y = clinics()
    model = DynamicHazard(robust="clinic").fit(X, y).set_params(robust=False).fit(X, y)
    assert_same_fit(model, DynamicHazard().fit(X, y))
