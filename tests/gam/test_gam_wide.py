"""Wide tables: the pool of lines, the screen, and all that a fit offers."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dynhaz import (
    CauseSpecific,
    CoxPoisson,
    HazardGAM,
    Landmark,
    make_competing_target,
    make_target,
)
from dynhaz.base.wrappers import capabilities
from dynhaz.exceptions import DataWarning, ExtrapolationWarning
from dynhaz.gam import screening
from dynhaz.inputs.reference_rows import ColumnTable
from dynhaz.inspection import explain, standardize
from dynhaz.model_selection import validate
from dynhaz.plotting import CoefficientDisplay, EffectDisplay


def genes(n_rows, n_columns, seed=0, correlation=0.0):
    rng = np.random.default_rng(seed)
    shared = np.repeat(rng.normal(size=(n_rows, n_columns // 20 + 1)), 20, axis=1)[:, :n_columns]
    values = (1 - correlation) ** 0.5 * rng.normal(size=shared.shape) + correlation**0.5 * shared
    return pd.DataFrame(values, columns=[f"g{j}" for j in range(n_columns)]), rng


def outcome(rng, eta):
    time = rng.exponential(size=len(eta)) * np.exp(-np.asarray(eta))
    end = rng.exponential(2.5, size=len(eta))
    return make_target(np.minimum(time, end), time < end)


def words(model):
    """Return what the summary says of each term that it calls clear."""
    summary = model.summary()
    said = zip(summary.index, (each.split(": ")[-1] for each in summary.remarks), strict=True)
    return {name: w for name, w in said if w not in ("pooled", "unclear", "not estimated")}


@pytest.fixture(scope="module")
def study():
    """Genes, among which are a factor, a binary column and an age."""
    X, rng = genes(160, 400, correlation=0.4)
    X.insert(7, "stage", rng.choice(["I", "II", "III"], 160))
    X = X.assign(treated=rng.integers(2, size=160), age=rng.normal(60, 10, 160))
    y = outcome(rng, X.g30 + (X.age - 60) / 10 + 1.2 * (X.stage == "III"))
    return X, y, HazardGAM().fit(X, y)


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_five_strong_columns_among_thousands_are_named(correlation):
    X, rng = genes(750, 5000, 1, correlation)
    strong = ["g0", "g1000", "g2000", "g3000", "g4000"]
    y = outcome(rng, eta := X[strong] @ [0.8, -0.8, 0.8, -0.8, 0.8])
    model = HazardGAM().fit(X[:250], y[:250])
    assert list(words(model)) == strong
    assert np.corrcoef(model.predict(X[250:]), eta[250:])[0, 1] > 0.96


@pytest.mark.parametrize("seed", range(3))
def test_noise_names_nothing(seed):
    X, rng = genes(100, 1500, seed, 0.3)
    X.iloc[:, :300] = np.exp(X.iloc[:, :300])
    X.iloc[:, 300:900] = 1.0 * (X.iloc[:, 300:900] > 1.3)
    X = X.mask(rng.random(X.shape) < 0.02)
    with pytest.warns(DataWarning, match="constant|far from"):
        model = HazardGAM().fit(X.assign(same=1.0), outcome(rng, np.zeros(100)))
    assert words(model) == {}


@pytest.mark.parametrize("shape", [(300, 400), (60, 400), (450, 380)])
def test_the_pool_is_a_penalised_poisson_regression_on_all_its_columns(shape):
    X, rng = genes(*shape, correlation=0.3)
    y = outcome(rng, X.mean(axis=1))
    model = HazardGAM(bins=1, tol=1e-10, interactions=None).fit(X, y)
    pool = model._pool
    assert len(pool.sd) == shape[1]
    design = np.c_[np.ones(len(X)), pool.lines.standardized(X.to_numpy())]
    penalty, coef = np.diag(np.r_[1e-4, pool.sd**-2]), np.zeros(shape[1] + 1)
    for _ in range(20):
        expected = y["stop"] * np.exp(design @ coef)
        hessian = design.T * expected @ design + penalty
        coef += np.linalg.solve(hessian, design.T @ (y["event"] - expected) - penalty @ coef)
    new = genes(20, shape[1], 5)[0]
    lines = pool.lines.standardized(new.to_numpy())
    hazard = model.predict_hazard_function(new, [0.1])[:, 0]
    assert_allclose(np.log(hazard), coef[0] + lines @ coef[1:], atol=1e-4)
    # Errors hold what lies outside the span of the training rows.
    cov, at = np.linalg.inv(hessian)[1:, 1:], np.r_[model._layout.pooled]
    ours = model._posterior.without_correction().covariance(at)
    assert_allclose(pool.errors(ours), np.sqrt(cov.diagonal()), rtol=1e-3)
    features = pool.features(new.to_numpy())
    variances = (features @ ours * features).sum(axis=1), (lines @ cov * lines).sum(axis=1)
    assert_allclose(*np.sqrt(variances), rtol=0.2)


def test_curves_movement_gaps_and_pairs_are_found():
    X, rng = genes(1500, 360)
    lacking = rng.random(1500) < 0.2
    eta = 0.5 * np.minimum(X.g1**2, 4) + 0.5 * X.g2 * X.g3 + 0.9 * lacking - 1
    early = rng.exponential(size=1500) * np.exp(-eta - 0.7 * X.g0)
    time = np.where(early < 0.5, early, 0.5 + rng.exponential(size=1500) * np.exp(0.4 * X.g0 - eta))
    X.loc[lacking, "g4"] = np.nan
    found = words(HazardGAM().fit(X, make_target(np.minimum(time, 3), time < 3)))
    assert "changes" in found["g0"]
    assert "curved" in found["g1"]
    assert found["g2:g3"] == "interaction"
    assert "gaps have a ratio" in found["g4"]
    # Once something is found, the screen allows a few percent of false finds.
    assert len(set(found) - {"g0", "g1", "g2", "g3", "g4", "g2:g3"}) <= 1


@pytest.mark.parametrize("sign", [1, -1])
def test_long_tails_cost_little(sign):
    X, rng = genes(600, 400, correlation=0.4)
    y = outcome(rng, eta := 0.8 * X.g0 + X.iloc[:, 20:60].mean(axis=1))
    skewed = sign * np.exp(1.5 * X)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # of a few wild values
        model = HazardGAM().fit(skewed[:150], y[:150])
    plain = HazardGAM().fit(X[:150], y[:150])
    ours, best = np.corrcoef([eta[150:], model.predict(skewed[150:]), plain.predict(X[150:])])[
        0, 1:
    ]
    assert ours > best - 0.06


def test_a_table_of_constants_gets_the_baseline(study):
    y = study[1]
    with pytest.warns(DataWarning, match="constant"):
        model = HazardGAM().fit(np.ones((len(y), 400)), y)
    assert np.ptp(model.predict(np.eye(400))) == 0


def test_the_screen_starts_above_fifty_columns_and_changes_little():
    X, rng = genes(900, 51, correlation=0.2)
    y = outcome(rng, X @ rng.normal(0, 0.07, 51) + 0.5 * X.g0)
    fits = [HazardGAM(screen=s).fit(X.iloc[:300, :50], y[:300]) for s in ("auto", False)]
    assert_array_equal(*(each.predict(X.iloc[:, :50]) for each in fits))
    wider = HazardGAM().fit(X[:300], y[:300])
    assert "pooled columns" in wider.summary().facts
    assert abs(wider.score(X[300:], y[300:]) - fits[0].score(X.iloc[300:, :50], y[300:])) < 0.015


def test_terms_follow_the_columns_and_add_up(study):
    X, _, model = study
    assert model.term_names_ == list(X)
    terms, se = model.predict_terms(X, time=0.3, return_se=True)
    log_hazard = np.log(model.predict_hazard_function(X, [0.3])[:, 0])
    assert np.ptp(log_hazard - terms.sum(axis=1)) < 1e-9
    assert (se[:, 0] > 0).all()
    changed = model.predict_terms(X.assign(g9=0.0), time=0.3) != terms
    assert X.columns[changed.any(axis=0)].tolist() == ["g9"]
    assert list(model.term_sd_) == [model.random_effects_[0].level] == ["stage"]


def test_the_summary_prints_what_matters_and_holds_the_rest(study):
    X, _, model = study
    summary = pickle.loads(pickle.dumps(model.summary()))
    assert {"g30", "age", "stage"} == set(words(model))
    assert len(str(summary).splitlines()) < 30
    assert "of 403 terms" in str(summary)
    assert summary._repr_html_().count("<tr>") < 15
    table = summary.to_pandas()
    assert table.index.tolist() == list(X)
    # A pooled row's ratio is that of the two values which it names.
    two = X.iloc[[0, 0]].assign(g5=model._pool.lines.quartiles[:, 5])
    (log_ratio,) = capabilities(model).effects.contrast(two, None).log_ratio
    assert_allclose(np.log(table.loc["g5", "hazard_ratio"]), log_ratio, atol=1e-5)
    assert np.isnan(table.loc["g5", "lower_95"])


def test_a_pooled_row_has_an_interval_if_the_data_set_it():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 75))
    time = rng.exponential(np.exp(-X @ rng.normal(0, 0.1, 75)))
    model = HazardGAM().fit(X, make_target(time, time > 0))
    j, two = model._pool.lines.columns[0], X[[0, 0]]
    two[:, j] = model._pool.lines.quartiles[:, 0]
    (log_ratio,), (se,) = capabilities(model).effects.contrast(two, None)[:2]
    limits = model.summary().to_pandas().iloc[j][["hazard_ratio", "lower_95", "upper_95"]]
    assert_allclose(np.log(limits), log_ratio + np.array([0, -1.96, 1.96]) * se, atol=1e-5)


@pytest.mark.parametrize("n_flags", [200, 1000])
def test_an_effect_that_is_shrunk_with_the_noise_is_not_ruled_out(n_flags):
    rng = np.random.default_rng(0)
    X = 1.0 * (rng.random((200, n_flags)) < 0.05)
    X[:, 0] = rng.random(200) < 0.5
    time = rng.exponential(np.exp(-0.5 * X[:, 0]))
    y = make_target(np.minimum(time, 0.5), time < 0.5)
    assert not HazardGAM().fit(X, y).summary()["upper_95"][0] < np.exp(0.5)
    named = HazardGAM(groups=[[0]]).fit(X, y).summary()
    assert named["lower_95"][0] < np.exp(0.5) < named["upper_95"][0]


def test_displays_show_what_matters_and_any_column_by_name(study):
    X, _, model = study
    paths = capabilities(model).effects.over_time(None, 0.95, simultaneous=True, names=None)
    assert {name.split(":")[0] for name in paths.names[1:5]} == {"g30", "age", "stage"}
    assert "of 403 columns" in paths.note
    paths = capabilities(model).effects.over_time(["g9", 31], 0.95, simultaneous=False, names=None)
    assert [name.split(":")[0] for name in paths.names] == ["g9", "g30"]
    assert_allclose(np.exp(paths.estimate[:, 0]), model.summary()["hazard_ratio"][10])
    CoefficientDisplay.from_estimator(model, ["g9"])
    EffectDisplay.from_estimator(model, X, "g9")


def test_a_typical_row_of_many_columns_is_that_of_few(study):
    X = study[0].assign(g1=np.r_[np.nan, np.inf, study[0].g1[2:]], g2=np.nan)[::-1]
    few = ["g0", "g1", "g2", "g3", "stage", "treated"]
    rows = ColumnTable(X).build({3: [1.0, 2.0]}, 2)
    assert list(rows) == list(X)
    pd.testing.assert_frame_equal(rows[few], ColumnTable(X[few]).build({3: [1.0, 2.0]}, 2))


def test_workflows_take_a_wide_fit(study):
    X, y, model = study
    lower, upper = model.predict_survival_interval(X[:5], [0.5])
    assert (lower < (survival := model.predict_survival_function(X[:5], [0.5]))).all()
    assert (survival < upper).all()
    found = explain(model, X[:5], 0.5)
    assert found.is_additive.all()
    assert_allclose(found.shares.sum(axis=1), found.risk - found.typical_risk, atol=1e-9)
    assert np.count_nonzero(found.shares[0]) > 350
    assert validate(model, X, y, 0.5, cv=2).summary().to_pandas().estimate["concordance"] > 0.65


def test_a_pickle_predicts_alike_and_holds_no_row(study):
    X, _, model = study
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))
    pool = model._pool
    rows = model._pooled_lines(pool, X) * pool.sd
    assert np.abs(rows @ pool.loadings / np.linalg.norm(rows, axis=1)[:, None]).max() < 0.9


@pytest.mark.parametrize("shape", [(1200, 360), (250, 400)])
def test_standardize_frees_a_pooled_treatment_of_shrinkage(shape):
    X, rng = genes(*shape)
    y = outcome(rng, (size := 2.2 / np.sqrt(shape[0])) * X.g3)
    model = HazardGAM().fit(X, y)
    assert model.summary().remarks[3].endswith("pooled")
    tables = [X[:1].assign(g3=value) for value in (0.0, 1.0)]
    (log_ratio,), (se,) = capabilities(model._focused(tables)).effects.contrast(
        pd.concat(tables), None
    )[:2]
    alone = CoxPoisson().fit(X[["g3"]], y).summary()
    (expected,), (least,) = alone["coef"], alone["se"]
    assert abs(log_ratio - expected) < least
    assert 0.95 * least < se < 1.5 * least
    assert abs(log_ratio - size) < 2.5 * se
    assert np.isfinite(standardize(model, X, "g3", [0, 1], [1], n_draws=20).curves.se).all()


def test_arguments_hold_in_a_wide_fit(study):
    X, y, _ = study
    X = X.assign(known=np.linspace(0, 1, len(X)))
    options = {"linear": "g30", "fixed": "g30", "interactions": [("g1", "age")], "offset": "known"}
    model = HazardGAM(monotonic_cst={"g2": 1, "age": 1}, **options).fit(X, y)
    assert model.term_names_ == [*X.columns[:-1], "g1:age"]
    assert words(model)["g30"] == "linear"
    grid = X.iloc[[0] * 30].assign(g2=np.linspace(-4, 4, 30))
    assert np.diff(model.predict_hazard_function(grid, [0.1, 1]), axis=0).min() > -1e-12
    hazards = [model.predict_hazard_function(X[:1].assign(known=v), [1]) for v in (0, 1)]
    assert_allclose(hazards[1], np.e * hazards[0])
    assert np.isfinite(standardize(model, X, "g8", [0, 1], [1], n_draws=20).curves.se).all()


def test_a_group_learns_its_own_variance():
    X, rng = genes(250, 600)
    y = outcome(rng, X.iloc[:, :40] @ rng.normal(0, 0.2, 40))
    importance = HazardGAM(groups=[list(X.columns[40:])]).fit(X, y).summary()["importance"]
    assert np.median(importance[:40]) > 15 * np.median(importance[40:])


@settings(max_examples=4)
@given(st.integers(0, 100))
def test_counts_split_rows_and_units_change_nothing(seed):
    X, rng = genes(50, 80, seed, 0.3)
    y, counts = outcome(rng, X.g0), rng.integers(1, 3, 50)
    model = HazardGAM(bins=[0, 0.2, 0.6, 20], tol=1e-6)
    expected = model.fit(X, y, counts).predict(X)
    rows = np.repeat(np.arange(50), counts)
    stop, zeros = y["stop"][rows], np.zeros(len(rows))
    halves = make_target(
        np.r_[stop / 2, stop], np.r_[zeros, y["event"][rows]], start=np.r_[zeros, stop / 2]
    )
    scaled = 1000 - X * np.logspace(-3, 6, 80)
    model.fit(scaled.iloc[np.r_[rows, rows]], halves)
    assert_allclose(model.predict(scaled), expected, atol=0.02)


def test_copies_of_a_row_in_a_cluster_add_no_evidence():
    X, rng = genes(80, 300)
    y, rows = outcome(rng, np.zeros(80)), np.repeat(np.arange(80), 5)
    model = HazardGAM(robust="patient").fit(X.iloc[rows].assign(patient=rows), y[rows])
    assert words(model) == {}
    new = genes(200, 300, 1)[0]
    spread = model.predict(new.assign(patient=0)).std()
    assert 0.5 < spread / HazardGAM().fit(X, y).predict(new).std() < 2


def test_hard_columns_are_named_and_do_no_harm(study):
    X, y, model = study
    hard = X.assign(twin=X.g30, same=3.0, empty=np.nan, g4=np.r_[9999, X.g4[1:]], huge=X.g6 * 1e200)
    with (
        pytest.warns(DataWarning, match="'same', 'empty' of X are constant"),
        pytest.warns(DataWarning, match="'g4' has 9999"),
    ):
        other = HazardGAM().fit(hard, y)
    assert np.corrcoef(other.predict(hard), model.predict(X))[0, 1] > 0.99
    assert_array_equal(other.predict(hard[:1]), other.predict(hard[:1].assign(g4=np.nan)))
    with pytest.warns(ExtrapolationWarning, match="2 row.*lack 'g8', 'g9'"):
        other.predict(hard[:2].assign(g8=np.nan, g9=np.nan))
    with pytest.raises(ValueError, match="infinity in column 'g8'"):
        HazardGAM().fit(X.assign(g8=np.inf), y)


@pytest.mark.parametrize("n_numbers", [0, 80])
def test_many_factors_and_many_levels(n_numbers):
    X, rng = genes(600, n_numbers)
    factors = {f"f{k}": rng.choice(["a", "b"], 600) for k in range(52)}
    X = pd.concat([X, pd.DataFrame(factors | {"site": rng.integers(120, size=600)})], axis=1)
    y = outcome(rng, 1.0 * (X.f3 == "a") + rng.normal(0, 0.7, 120)[X.site])
    model = HazardGAM(categorical="site").fit(X, y)
    assert words(model)["f3"] == "levels differ"
    assert 0.45 < model.term_sd_["site"] < 0.9
    assert np.isfinite(model.predict_survival_interval(X[:2], [1])).all()


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_discrete_links(study, link):
    X, y, _ = study
    weeks = make_target(np.minimum(np.ceil(5 * y["stop"]), 12), y["event"] & (y["stop"] < 2.4))
    assert {"g30", "age"} <= set(words(HazardGAM(link=link).fit(X, weeks)))


def test_wrappers_take_wide_tables(study):
    X, y, _ = study
    causes = make_competing_target(y["stop"], y["event"] * (1 + (np.arange(len(y)) % 4 == 0)))
    model = CauseSpecific(HazardGAM()).fit(X, causes)
    assert model.term_names_ == list(X)
    assert explain(model, X[:2], 0.5, cause=1).is_additive.all()
    rows, stop = np.repeat(np.arange(len(X)), 2), y["stop"]
    start, event = np.outer(stop, [0, 0.5]).ravel(), np.outer(y["event"], [0, 1]).ravel()
    visits = X.iloc[rows].reset_index(drop=True).assign(id=rows, day=start)
    target = make_target(np.outer(stop, [0.5, 1]).ravel(), event, start=start, subject=rows)
    landmark = Landmark(subject="id", time="day", horizon=0.5).fit(visits, target)
    assert np.corrcoef(landmark.predict(visits), visits.g30)[0, 1] > 0.4
    assert "pooled columns" in str(landmark.summary())


def test_memory_grows_with_the_table():
    X, rng = genes(100, 10_000)
    X, y = X.to_numpy(), outcome(rng, X.g0)
    HazardGAM().fit(X[:, :60], y)
    tracemalloc.start()
    HazardGAM().fit(X, y).summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * X.nbytes


@pytest.mark.parametrize("shape", [(20_000, 30_000), (5000, 5000), (10**6, 400)])
def test_what_is_too_long_and_too_wide_is_refused_with_advice_that_works(shape):
    X, y = np.broadcast_to(0.0, shape), make_target(np.ones(shape[0]), np.ones(shape[0]))
    with pytest.raises(ValueError, match="{:,} rows of {:,} columns.*GiB".format(*shape)) as info:
        HazardGAM().fit(X, y)
    n_rows, n_columns = (
        int(each.split()[0].replace(",", "")) for each in str(info.value).split("at most ")[1:]
    )
    screening.check_size(n_rows, shape[1])
    screening.check_size(shape[0], n_columns)


def test_the_summaries_of_causes_and_of_shares_count_the_rest():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 500))
    y = make_competing_target(rng.exponential(np.exp(-X[:, 3])), rng.integers(1, 3, 120))
    model = CauseSpecific(HazardGAM()).fit(X, y)
    for summary in (model.summary(), explain(model, X[:1], 0.5, cause=1).summary()):
        assert len(summary.index) >= 500
        assert len(repr(summary).splitlines()) < 60
        assert "x3 " in repr(summary)
