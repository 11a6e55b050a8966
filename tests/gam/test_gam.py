"""HazardGAM on simulated truth and on awkward tables."""

from pathlib import Path

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from support import censored, cohort

from dynhaz import CoxPoisson, HazardGAM, make_target
from dynhaz.base.wrappers import capabilities
from dynhaz.model_selection import bootstrap
from dynhaz.nonparametric import kaplan_meier
from dynhaz.plotting import ClusterEffectDisplay, CoefficientDisplay, EffectDisplay, ForestDisplay

X, TIME, EVENT = cohort()
Y = make_target(TIME, EVENT)
LEVELS = np.array([-0.4, 0.0, 0.4])


def fading(time):
    return np.exp(-time)


def simulate(n, seed, product=0.0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.uniform(-2, 2, (n, 3)), columns=["line", "curve", "noise"])
    rows = rows.assign(fades=rng.integers(2, size=n), arm=(arm := rng.integers(3, size=n)))
    eta = 0.3 * rows.line + 0.5 * np.cos(1.5 * rows.curve) + LEVELS[arm] - 1
    eta += product * rows.line * rows.noise
    grid = np.arange(0.005, 3, 0.01)
    hazard = np.exp(eta.to_numpy()[:, None] + np.outer(rows.fades, fading(grid)))
    steps = (np.cumsum(hazard, axis=1) / 100 < rng.exponential(size=(n, 1))).sum(axis=1)
    return rows.assign(arm=np.array(list("abc"))[arm]), censored((steps + rng.random(n)) / 100, 3)


def test_bands_cover_curves_paths_and_levels():
    grid, covered = np.linspace(-1.9, 1.9, 12), {}
    truths = {"line": 0.3 * grid, "curve": 0.5 * np.cos(1.5 * grid) - 0.5, "noise": 0 * grid}
    for seed in range(40):
        rows, y = simulate(1000, seed)
        model = HazardGAM().fit(rows, y)
        for name, truth in (truths | {"arm": LEVELS[1:] - LEVELS[0]}).items():
            values = list("abc") if name == "arm" else np.r_[0, grid]
            new = rows.iloc[[0] * len(values)].assign(**{name: values})
            mean, se, *_ = capabilities(model).effects.contrast(new, None)
            covered.setdefault(name, []).append(np.abs(mean - truth) < 1.96 * se)
        for time in (0.1, 0.5, 1, 2):
            mean, se, *_ = capabilities(model).effects.contrast(
                rows.iloc[[0, 0]].assign(fades=[0, 1]), time
            )
            covered.setdefault("fades", []).append(np.abs(mean - fading(time)) < 1.96 * se)
    shares = {name: np.mean(each) for name, each in covered.items()}
    # 40 cohorts judge the whole; benchmarks/gam.py has enough for each kind of band.
    assert np.mean(list(shares.values())) >= 0.92, shares


@pytest.fixture(scope="module")
def large():
    rows, y = simulate(10_000, 0)
    return HazardGAM().fit(rows, y), rows


def test_the_summary_names_each_shape(large):
    summary = large[0].summary()
    words = [remark.split(": ")[-1] for remark in summary.remarks]
    assert words == ["linear", "curved", "unclear", "levels differ, changes", "levels differ"]
    expected = [0.3 * 4 / np.sqrt(12), 0.345, 0, 0.29, LEVELS.std()]
    assert_allclose(summary["importance"], expected, atol=0.05)
    assert_allclose(summary["hazard_ratio"][[0, 4]], np.exp([0.6, 0.8]), rtol=0.1)
    assert summary.remarks[4].startswith("c vs a")


def test_an_interaction_is_found_and_fitted():
    rows, y = simulate(3000, 0, product=0.25)
    model = HazardGAM().fit(rows, y)
    assert model.term_names_[5:] == ["line:noise"]
    slope = np.polyfit(rows.line * rows.noise, model.predict_terms(rows)[:, 5], 1)[0]
    assert slope == pytest.approx(0.25, abs=0.05)
    assert len(HazardGAM(interactions=None).fit(rows, y).term_names_) == 5


def test_linear_and_fixed_hold(large):
    rows, y = simulate(1000, 0)
    model = HazardGAM(linear="curve", fixed=["fades", "curve"]).fit(rows, y)
    early, late = (model.predict_terms(rows, time) for time in (0.1, 2.5))
    assert_array_equal(early[:, [1, 3]], late[:, [1, 3]])
    assert abs(np.corrcoef(early[:, 1], rows.curve)[0, 1]) == pytest.approx(1)


def test_threads_change_nothing(large):
    rows, y = simulate(30_000, 1)
    one, two = (HazardGAM(n_threads=n).fit(rows, y).predict(rows[:50]) for n in (1, 2))
    assert_array_equal(one, two)


def test_displays(large):
    model, rows = large
    effect = EffectDisplay.from_estimator(model, rows, "curve", reference=0)
    assert_allclose(np.log(effect.estimate), 0.5 * np.cos(1.5 * effect.values) - 0.5, atol=0.15)
    assert EffectDisplay.from_estimator(model, rows, "arm").values.tolist() == list("abc")
    paths = CoefficientDisplay.from_estimator(model, ["fades", "arm"], scale="ratio")
    assert paths.names == ["fades: 1 vs 0", "arm: b vs a", "arm: c vs a"]
    middles = (paths.bin_edges[1:] + paths.bin_edges[:-1]) / 2
    assert_allclose(paths.estimate[:, 0], fading(middles), atol=0.15)
    whole = CoefficientDisplay.from_estimator(model, "fades", simultaneous=True)
    assert (whole.upper[:, 0] > paths.upper[:, 0]).all()
    ranked = ClusterEffectDisplay.from_estimator(model, "arm")
    assert_allclose(np.diff(ranked.estimate), np.diff(LEVELS), atol=0.07)
    with pytest.raises(ValueError, match="CoefficientDisplay"):
        ForestDisplay.from_estimator(model)
    plt.close("all")


def test_gaps_have_an_effect_of_their_own_in_any_table():
    rng = np.random.default_rng(0)
    gap, blank = rng.random((2, 3000)) < 0.3
    columns = {
        "x": np.where(gap, None, rng.normal(size=3000)).tolist(),
        "arm": np.where(blank, None, rng.choice(["a", "b"], 3000)).tolist(),
    }
    y = censored(rng.exponential(np.exp(-1.0 * gap + blank)), 2)
    frame = pd.DataFrame(columns)
    terms = HazardGAM().fit(frame, y).predict_terms(frame)
    assert terms[gap, 0].mean() - terms[~gap, 0].mean() == pytest.approx(1, abs=0.12)
    assert terms[blank, 1].mean() - terms[~blank, 1].mean() == pytest.approx(-1, abs=0.12)
    for rows in (
        frame.astype({"x": "Float64", "arm": "category"}),
        pl.DataFrame(columns),
        pa.Table.from_pandas(frame.astype({"arm": "category"})),
    ):
        assert_allclose(HazardGAM().fit(rows, y).predict_terms(rows), terms, atol=1e-8)


def test_what_the_fit_has_not_seen_is_average_and_counted():
    model = HazardGAM(categorical="site").fit(X, Y)
    with pytest.warns(UserWarning, match=r"2 row\(s\) have a level of 'site'"):
        assert not model.predict_terms(X[:2].assign(site=99))[:, 2].any()
    with pytest.warns(UserWarning, match=r"2 row\(s\) lack 'age'"):
        assert not model.predict_terms(X[:2].assign(age=None))[:, 0].any()
    assert_array_equal(*(model.predict(X[:2].assign(age=age)) for age in (79, 500)))


def test_more_columns_than_events():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(1144, 76)) + 0.5 * rng.normal(size=(1144, 1))
    y = censored(rng.exponential(np.exp(-rows[:, :10].sum(axis=1) / 5)), 0.3)
    model = HazardGAM().fit(rows[:144], y[:144])
    assert y[:144]["event"].sum() < 76
    lines = [part.kind == "linear" for part in model._layout.parts]
    assert 0.5 / 3 < model._fields["variances"][lines].sum() < 0.5 * 3  # 10 x 1.25 / 5**2
    ridge = CoxPoisson(alpha=10).fit(rows[:144], y[:144])
    assert model.score(rows[144:], y[144:]) > ridge.score(rows[144:], y[144:])


@pytest.mark.parametrize("link", ["exponential", "logit"])
def test_separating_and_collinear_columns_are_named_and_finite(link):
    rows = X.assign(never=~EVENT, twice=2 * X.age)
    with pytest.warns(UserWarning, match="'never' of X separates|'twice' of X is coll") as caught:
        model = HazardGAM(link).fit(rows, Y)
    assert len(caught) == 2
    terms = model.predict_terms(rows)
    assert 1.5 < np.ptp(terms[:, 3]) < 15
    assert_allclose(terms[:, 0], terms[:, 4], atol=1e-6)


@pytest.mark.parametrize("n_events", [1, 3])
def test_few_events(n_events):
    model = HazardGAM().fit(X, make_target(TIME, np.arange(240) < n_events))
    assert model.residuals(X, make_target(TIME, np.arange(240) < n_events)).sum() == pytest.approx(
        0, abs=0.01
    )


@pytest.mark.parametrize(("size", "sd"), [(2, 0.7), (20, 0.3), (20, 1.5)])
def test_the_spread_of_many_levels(size, sd):
    rng, home = np.random.default_rng(0), np.arange(8000) // size
    y = censored(rng.exponential(np.exp(rng.normal(0, sd, 8000)[home])), 2)
    model = HazardGAM(categorical=0).fit(home[:, None], y)
    assert model.term_sd_["x0"] == pytest.approx(sd, rel=0.15)


def test_an_offset_is_added_as_it_is():
    rows = X[["age"]].assign(known=0.1 * X.dose + 500)
    model, cox = HazardGAM(offset="known").fit(rows, Y), CoxPoisson(offset="known").fit(rows, Y)
    hazard = model.predict_hazard_function(rows[:1].assign(known=501), [9])
    assert_allclose(hazard, np.e * model.predict_hazard_function(rows[:1].assign(known=500), [9]))
    assert np.corrcoef(model.predict(rows), cox.predict(rows))[0, 1] > 0.95


@pytest.mark.parametrize(
    ("options", "rows", "message"),
    [
        ({"screen": False}, np.random.default_rng(0).normal(size=(240, 400)), "5,000.*`linear`"),
        ({"screen": "yes"}, X, "`screen` must be"),
        ({"screen": False}, np.zeros((240, 20_000)), "at least 20,000 coefficients"),
        ({}, X.assign(name=[f"p{k}" for k in range(240)]), "identifier"),
        ({}, X.assign(age=np.r_[["?"], X.age[1:].astype(str)]), "numbers as text"),
        ({"interactions": ["age", "dose"]}, X, "must hold pairs"),
        ({"interactions": 5}, X, "interactions"),
        ({"interactions": "all"}, X, "interactions"),
        ({"linear": "weight"}, X, "`linear` names 'weight'"),
        ({"offset": "age", "fixed": "age"}, X, "names the offset"),
        ({"categorical": "age", "interactions": [("age", "dose")]}, X, "over 12 levels"),
    ],
)
def test_bad_arguments_are_named(options, rows, message):
    with pytest.raises(ValueError, match=message):
        HazardGAM(**options).fit(rows, Y)


def test_too_few_iterations_warn():
    with pytest.warns(ConvergenceWarning, match="Raise `max_iter`"):
        HazardGAM(max_iter=1).fit(X, Y)


def test_the_advice_for_repeated_events_works():
    subject = np.arange(240) // 2
    start = np.where(np.arange(240) % 2, np.roll(TIME, 1), 0)
    y = make_target(start + TIME, EVENT, start, subject)
    with pytest.warns(UserWarning, match="several events.*`categorical`"):
        HazardGAM().fit(X, y)
    assert HazardGAM(categorical="id").fit(X.assign(id=subject), y).term_sd_["id"] > 0


def test_the_bootstrap_needs_a_statistic():
    with pytest.raises(ValueError, match="give a `statistic`"):
        bootstrap(HazardGAM(), X, Y)
    result = bootstrap(HazardGAM(), X, Y, lambda fit: fit.predict(X[:1]), n_resamples=5)
    assert 0 < result.se[0] < 1


@pytest.mark.parametrize("size", [2, 20])
def test_a_new_cluster_gets_the_population_curve(size):
    rng, home = np.random.default_rng(1), np.arange(4000) // size
    y = censored(rng.exponential(np.exp(-rng.normal(0, 1.2, 4000)[home])), 2)
    model, grid = HazardGAM(categorical=0).fit(home[:, None], y), np.linspace(0, 1.9, 2001)
    with pytest.warns(UserWarning, match="unknown effect.*for that mean over levels"):  # noqa: PT031
        survival = model.predict_survival_function([[-1]], grid)[0]
        hazard = model.predict_hazard_function([[-1]], grid)[0]
        lower, upper = model.predict_survival_interval([[-1], [0]], [1.9], n_draws=100)
    assert_allclose(survival, kaplan_meier(y).at(grid).estimate[0], atol=0.05)
    assert hazard.mean() * 1.9 == pytest.approx(-np.log(survival[-1]), rel=0.01)
    assert lower[0, 0] < survival[-1] < upper[0, 0]


def test_a_column_that_is_mostly_zero_gets_a_curve():
    rng = np.random.default_rng(0)
    dose = np.where(rng.random(10_000) < 0.05, rng.uniform(1, 10, 10_000), 0)
    y = censored(rng.exponential(np.exp(-1.5 * (dose > 0) * (dose < 4))), 2)
    terms = HazardGAM().fit(dose[:, None], y).predict_terms([[0], [2], [8]])[:, 0]
    assert_allclose(terms[1:] - terms[0], [1.5, 0], atol=0.25)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_sparse_factor_of_format_5_predicts_as_it_did():
    saved = joblib.load(Path(__file__).parents[1] / "data" / "sparse_gam_format_5.joblib")
    model, rows = saved["model"], saved["X"]
    with pytest.warns(UserWarning, match="has not seen"):
        found = {
            "survival": model.predict_survival_function(rows, [0.3, 1]),
            "terms": model.predict_terms(rows, 0.5, return_se=True),
            "interval": model.predict_survival_interval(rows, [1.0], n_draws=50, random_state=0),
        }
    for name, values in found.items():
        assert_allclose(values, saved[name], atol=1e-12)
    assert model.summary().remarks[1].startswith("200 levels")
    assert np.isinf(CoefficientDisplay.from_estimator(model).spans).all()
    plt.close("all")
