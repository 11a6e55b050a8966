"""HazardGAM against dense formulas, mgcv and coxme."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigvalsh
from scipy.special import polygamma
from support import Probit, load, reference

from dynhaz import HazardGAM, make_target
from dynhaz.base.wrappers import capabilities
from dynhaz.gam import bases, likelihood, rows
from dynhaz.links import as_link
from dynhaz.links.base import evaluate

EDGES = np.linspace(0, 2, 6)


def hard_table(n=300):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "a": np.where(rng.random(n) < 0.1, np.nan, rng.lognormal(size=n)),
            "b": rng.normal(size=n),
            "arm": rng.choice(["x", "y", "z"], n),
            "ward": rng.integers(14, size=n),
            "home": rng.integers(20, size=n),
            "known": rng.normal(0, 0.2, n),
        }
    )
    X = X.assign(room=2 * X.home + rng.integers(2, size=n))
    X = X.assign(bed=2 * X.room + rng.integers(2, size=n))
    time = rng.exponential(np.exp(-0.5 * X.b - rng.normal(0, 0.5, 20)[X.home]))
    start = np.where(rng.random(n) < 0.3, 0.4, 0.0)
    y = make_target(np.minimum(start + time, 2), start + time < 2, start, np.arange(n))
    return X, y, rng.integers(1, 4, n)


def long_form(model, X, y):
    """Return a dense row for each subject and bin, with its offset, exposure and outcome."""
    layout, design = model._layout, model._design(X)
    features = layout.features(design)
    columns = [layout.predictors(unit, design, features).ravel() for unit in np.eye(layout.size)]
    offset = (design[:, -1:] + model._fields["bin_offsets"]).ravel()
    edges, stop = model.bin_edges_, y["stop"][:, None]
    start = y["start"][:, None] if "start" in y.dtype.names else 0.0
    event = y["event"][:, None] & (edges[:-1] < stop) & (stop <= edges[1:])
    exposure = np.diff(np.clip(edges, start, stop))
    return np.transpose(columns), offset, exposure.ravel(), event.ravel()


def prior_of(model):
    sizes = [part.at.stop - part.at.start for part in model._layout.parts]
    return np.repeat(model._fields["variances"], sizes)


@pytest.mark.parametrize("link", ["exponential", "logit", "cloglog", Probit()], ids=str)
def test_a_dense_newton_solve_agrees(link, monkeypatch):
    monkeypatch.setattr(bases, "MAX_DENSE_LEVELS", 12)  # so that the factors are sparse
    X, y, weight = hard_table()
    options = {"interactions": [("b", "arm")], "offset": "known", "tol": 1e-14}
    factors = ["ward", "home", "room", "bed"]
    model = HazardGAM(link, EDGES, categorical=factors, **options).fit(X, y, weight)
    assert [model.term_names_[part.columns[0]] for part in model._layout.sparse] == factors
    assert len(model._layout.nested) == 3
    design, offset, exposure, event = long_form(model, X, y)
    exposure = 1.0 * (exposure > 1e-9) if as_link(link).discrete else exposure
    coef, prior, weight = np.zeros(design.shape[1]), prior_of(model), np.repeat(weight, 5)
    for _ in range(40):
        mean, slope, variance = evaluate(as_link(link), design @ coef + offset)
        score = design.T @ (weight * slope / variance * (event - exposure * mean)) - coef / prior
        precision = design.T * (weight * exposure * slope**2 / variance) @ design
        cov = np.linalg.inv(precision + np.diag(1 / prior))
        coef += cov @ score
    assert_allclose(model._posterior.mean, coef, atol=1e-6)
    assert_allclose(model._posterior.without_correction().variances(), cov.diagonal(), rtol=1e-5)
    target = np.linalg.solve(cov, coef)
    for part, used in list(zip(model._layout.parts, model._fields["parameters"], strict=True))[1:]:
        # How the estimates move with one log variance, which is that of a chi-squared.
        step, moved = 1e-4 * np.isin(np.arange(len(coef)), np.r_[part.at]), []
        for sign in (1, -1):
            moved.append(np.linalg.solve(precision + np.diag(np.exp(sign * step) / prior), target))
        slope = (moved[1] - moved[0]) / 2e-4
        cov = cov + np.outer(slope, slope) * polygamma(1, (used + 3) / 2)
    assert_allclose(model._posterior.variances(), cov.diagonal(), rtol=1e-5)
    change = design[5 * np.arange(1, 9) + 2] - design[2]
    expected = change @ coef, np.sqrt((change @ cov * change).sum(axis=1))
    assert_allclose(capabilities(model).effects.contrast(X[:9], 1.0)[:2], expected, atol=1e-5)
    draws = model._posterior.draw(20_000, np.random.default_rng(0))
    assert_allclose((draws @ change.T).std(axis=0), expected[1], rtol=0.03)


def test_terms_add_up_to_the_log_hazard():
    X, y, _ = hard_table()
    X = X.drop(columns=["room", "bed"])
    model = HazardGAM(categorical=["home"], interactions=[("a", "b")], offset="known").fit(X, y)
    for time in (0.1, 1.5):
        terms = model.predict_terms(X, time).sum(axis=1)
        rest = np.log(model.predict_hazard_function(X, [time])[:, 0]) - terms - X.known
        assert np.ptp(rest) < 1e-10
    assert model.term_names_ == ["a", "b", "arm", "ward", "home", "a:b"]


def veteran_fit():
    X, y = load("veteran")
    return HazardGAM(bins=[0, 20, 50, 100, 200, 1000], tol=1e-14, interactions=None).fit(X, y)


def test_mgcv_agrees_at_the_same_smoothing():
    """mgcv had this model's features in `long_form`, with its variances as fixed penalties."""
    model, expected = veteran_fit(), reference("hazard_gam")["mgcv"]
    assert_allclose(model._fields["variances"], expected["variances"], rtol=1e-5)
    assert_allclose(model._posterior.mean, expected["coef"], atol=1e-6)
    assert_allclose(
        np.sqrt(model._posterior.without_correction().variances()), expected["se"], atol=1e-6
    )
    assert model._fields["parameters"].sum() == pytest.approx(expected["parameters"], abs=1e-4)


def crossed_table(n=4000):
    rng = np.random.default_rng(1)
    X = pd.DataFrame(
        {"x": rng.normal(size=n), "a": rng.integers(200, size=n), "b": rng.integers(40, size=n)}
    )
    eta = 0.5 * X.x + rng.normal(0, 0.6, 200)[X.a] + rng.normal(0, 0.3, 40)[X.b]
    time = rng.exponential(np.exp(-eta))
    return X, make_target(np.minimum(time, 1.5), time < 1.5)


def test_crossed_frailties_agree_with_coxme():
    (X, y), expected = crossed_table(), reference("hazard_gam")["coxme"]
    model = HazardGAM(linear="x", fixed="x", categorical=["a", "b"]).fit(X, y)
    assert_allclose(list(model.term_sd_.values()), expected["sd"], rtol=0.03)
    terms = model.predict_terms(X.iloc[[0, 0]].assign(x=[0.0, 1.0]))
    assert np.diff(terms[:, 0]) == pytest.approx(expected["coef"], rel=0.01)
    effects = model.predict_terms(X.iloc[[0] * 200].assign(a=range(200)))[:, 1]
    assert_allclose(effects, expected["effects"], atol=0.03)


def nested_table(n=6000):
    rng = np.random.default_rng(2)
    X = pd.DataFrame({"x": rng.normal(size=n), "ward": rng.integers(450, size=n)})
    X = X.assign(hospital=X.ward // 3)
    eta = 0.5 * X.x + rng.normal(0, 0.5, 450)[X.ward] + rng.normal(0, 0.7, 150)[X.hospital]
    time = rng.exponential(np.exp(-eta))
    return X, make_target(np.minimum(time, 1.5), time < 1.5)


def test_nested_frailties_agree_with_coxme():
    (X, y), expected = nested_table(), reference("hazard_gam")["coxme_nested"]
    model = HazardGAM(linear="x", fixed="x", categorical=["ward", "hospital"]).fit(X, y)
    assert model._layout.n_dense < 50
    assert_allclose(list(model.term_sd_.values()), expected["sd"], rtol=0.03)
    terms = model.predict_terms(X.iloc[[0, 0]].assign(x=[0.0, 1.0]))
    assert np.diff(terms[:, 0]) == pytest.approx(expected["coef"], rel=0.01)
    hospitals = model.random_effects_[1]
    assert (hospitals.level, hospitals.labels) == ("hospital", list(range(150)))
    assert_allclose(hospitals.estimate, expected["effects"], atol=0.03)


@pytest.mark.parametrize("factors", [None, ["a", "b"]])
def test_the_short_cuts_for_many_rows_change_little(factors, monkeypatch):
    (X, y), model = crossed_table(), HazardGAM(categorical=factors)
    monkeypatch.setattr(rows, "_CELLS_AT_ONCE", 2**10)
    exact = model.fit(X, y).predict_terms(X, 0.5, return_se=True)
    monkeypatch.setattr(likelihood, "_MANY_ROWS", 0)
    terms, se = model.fit(X, y).predict_terms(X, 0.5, return_se=True)
    assert (np.abs(terms - exact[0]) < 0.05 * se).all()
    assert_allclose(se, exact[1], rtol=0.02)


@pytest.mark.parametrize("late_entry", [False, True])
def test_the_sampled_information_covers_every_bin(late_entry, monkeypatch):
    rng = np.random.default_rng(0)
    X, time = rng.normal(size=(20_000, 2)), rng.exponential(size=20_000)
    y = make_target(time, time < 3, start=np.maximum(time - 0.5, 0) if late_entry else None)
    monkeypatch.setattr(rows, "_CELLS_AT_ONCE", 2**16)
    ratios = []

    def compare(data, layout, **_):
        sampled, exact = (
            likelihood.evaluate_sums(data, layout, np.zeros(layout.size), every=n).information.dense
            for n in (8, 1)
        )
        n = layout.n_bins
        ratios.extend(eigvalsh(sampled[:n, :n], exact[:n, :n]))
        raise StopIteration

    monkeypatch.setattr("dynhaz.gam.estimator.fit_parts", compare)
    with pytest.raises(StopIteration):
        HazardGAM().fit(X, y)
    assert_allclose(ratios, 1, atol=0.35)
    assert np.ptp(ratios) > 0.01


def test_a_fit_of_minutes_says_so_at_its_start():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(8000, 320)), make_target(rng.exponential(size=8000), np.ones(8000))
    # The suite turns the warning into an error, which ends the fit.
    with pytest.raises(UserWarning, match=r"about 3 minutes.*8,000 rows.*`linear` and `fixed`"):
        HazardGAM(screen=False).fit(X, y)
    assert (
        HazardGAM(linear=list(range(320)), fixed=list(range(320)), interactions=None, screen=False)
        .fit(X, y)
        .converged_
    )


def test_a_fit_that_single_precision_cannot_hold_is_made_in_double(monkeypatch):
    rng = np.random.default_rng(0)
    X = np.repeat(rng.normal(size=(3000, 1)), 2, axis=1) + 1e-4 * rng.normal(size=(3000, 2))
    y, weight = make_target(rng.exponential(np.exp(-X[:, 0])), np.ones(3000)), np.full(3000, 10**5)
    with warnings.catch_warnings(action="ignore"):
        expected = HazardGAM(bins=5).fit(X, y, weight).predict(X)
        monkeypatch.setattr("dynhaz.gam.likelihood._MANY_PRODUCTS", 0)
        monkeypatch.setattr("dynhaz.gam.likelihood._MOST_EVENTS_IN_SINGLE", np.inf)
        assert_allclose(HazardGAM(bins=5).fit(X, y, weight).predict(X), expected, atol=0.01)
