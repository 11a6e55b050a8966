"""HazardGAM's monotone constraints: the guarantee, the optimum, and how they are asked for."""

import pickle
from itertools import product

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from support import censored

from dynhaz import CauseSpecific, HazardGAM, Landmark, make_competing_target, make_target
from dynhaz.datasets import load_pbc_visits
from dynhaz.distributed import fit_dask
from dynhaz.exceptions import DataWarning, ExtrapolationWarning
from dynhaz.gam.variances import Pooling
from dynhaz.inspection import standardize
from dynhaz.plotting import CoefficientDisplay, EffectDisplay

GRADES = ["D", "C", "B", "A", "AA"]
TIMES = np.r_[np.linspace(0.01, 2, 25), 5, 50]
ROUNDING = 1e-10


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def grades(codes):
    return pd.Categorical.from_codes(codes, GRADES, ordered=True)


def unruly(rng, n=400):
    """Return a table whose effects bend, reverse over time and reverse with other columns."""
    x, z, arm, grade = (
        *rng.normal(size=(2, n)),
        rng.integers(3, size=n),
        rng.choice([0, 1, 3, 4], n),
    )
    site, flag, a = rng.integers(20, size=n), rng.random(n) < 0.4, rng.normal(size=8)
    early = a[0] * np.sin(2 * x) + a[1] * x * z + a[2] * x * (arm - 1) + a[3] * (grade % 2) * z
    early = early / 2 + rng.normal(size=20)[site] + a[4] * flag + arm
    first, second = rng.exponential(np.exp([-early, -early * a[5] - a[6] * x]))
    dose = np.where(rng.random(n) < 0.1, np.nan, np.exp(a[7] * x) / a[7])
    rows = pd.DataFrame({"dose": np.r_[9e9, dose[1:]], "z": np.where(z > 1.5, np.nan, z)})
    rows = rows.assign(arm=np.array(list("abc"))[arm], grade=grades(grade), flag=flag)
    time = np.where(first < 0.5, first, 0.5 + second)
    return rows.assign(site=[f"s{k}" for k in site]), censored(time, 2)


def along(rows, column, values):
    """Return each row at each of some values."""
    each = pd.Series(values).iloc[np.tile(np.arange(len(values)), len(rows))]
    return rows.iloc[np.repeat(np.arange(len(rows)), len(values))].assign(**{column: each.array})


def assert_rising(values, n_values, sign=1):
    values = sign * np.reshape(values, (-1, n_values, *np.shape(values)[1:]))
    lower, higher = values[:, :-1], values[:, 1:]
    assert (np.isclose(lower, higher, rtol=ROUNDING, atol=1e-13) | (lower < higher)).all()


def assert_monotone(model, rows, column, values, sign):
    new, n = along(rows, column, values), len(values)
    assert_rising(model.predict_hazard_function(new, TIMES), n, sign)
    assert_rising(model.predict_survival_function(new, TIMES), n, -sign)
    assert_rising(model.predict_survival_function(new, TIMES[12:], given=0.7), n, -sign)
    assert_rising(model.predict(new), n, sign)
    assert_rising(model.predict_median(new), n, -sign)


@pytest.mark.filterwarnings("ignore::dynhaz.exceptions.DynhazWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@settings(max_examples=6)
@given(
    seed=st.integers(0, 1000),
    signs=st.lists(st.sampled_from([-1, 1]), min_size=4, max_size=4),
    link=st.sampled_from(["exponential", "logit", "cloglog"]),
    interactions=st.sampled_from(
        [[("dose", "z"), ("dose", "arm"), ("grade", "z"), ("flag", "grade")], "auto"]
    ),
    robust=st.booleans(),
    max_iter=st.sampled_from([200, 2]),
)
def test_the_constraints_always_hold(seed, signs, link, interactions, robust, max_iter):
    rows, y = unruly(rng := np.random.default_rng(seed))
    signs = dict(zip(["dose", "z", "grade", "flag"], signs, strict=True))
    model = HazardGAM(link, 6, interactions=interactions, robust=robust, max_iter=max_iter)
    model.set_params(monotonic_cst=signs).fit(rows, y, rng.integers(1, 3, len(rows)))
    model = pickle.loads(pickle.dumps(model))
    others = rows[:8].assign(
        z=[-99, 99, np.nan, -99, 99, 0.1, 1, -1],
        arm=["a", "b", "c", "new", None, "c", "a", "new"],
        site=["s1", "s2", "s3", "s4", "s5", "new", None, "s6"],
        grade=grades([0, 4, -1, 2, 1, 3, 0, -1]),
    )
    far = [-1e300, -1e12, -1e4, 1e4, 9e9, 1e12, 1e300]
    for column in ("dose", "z"):
        values = np.sort(np.r_[rows[column].quantile(np.linspace(0, 1, 25)), far])
        assert_monotone(model, others, column, values, signs[column])
    assert_monotone(model, others, "grade", grades(range(5)), signs["grade"])
    assert_monotone(model, others, "flag", [False, True], signs["flag"])


@pytest.mark.parametrize("is_old_scipy", [False, True])
def test_the_fit_is_the_constrained_maximum_of_the_penalised_likelihood(
    rng, monkeypatch, is_old_scipy
):
    if is_old_scipy:
        monkeypatch.setattr("dynhaz.gam.steps._HAS_SOUND_NNLS", False)
    n, edges = 500, np.array([0, 0.3, 0.8, 2])
    X = np.c_[rng.integers(5, size=n), rng.integers(3, size=n)]
    eta = np.array([0, 0.8, 0.3, 1, 1.2])[X[:, 0]] * (X[:, 1] - 0.5)
    y = censored(rng.exponential(np.exp(-eta)), 2)
    model = HazardGAM(bins=edges, interactions=[(0, 1)], tol=1e-12, monotonic_cst=[1, 0]).fit(X, y)
    prior, ours = Pooling(model._layout).prior(model._fields["variances"]), model._posterior.mean

    def linear_map(rows):
        base = model._predictors(design := model._design(rows), 0 * ours)
        return base, np.stack([model._predictors(design, e) - base for e in np.eye(len(ours))], 2)

    (base, slopes), grid = linear_map(X), list(product(range(5), range(3)))
    steps = np.diff(linear_map(grid)[1].reshape(5, -1, len(ours)), axis=0).reshape(-1, len(ours))
    exposure = np.clip(y["stop"][:, None] - edges[:-1], 0, np.diff(edges))
    events = y["event"][:, None] * (np.digitize(y["stop"], edges)[:, None] == [1, 2, 3])

    def loss(coef):
        eta = base + slopes @ coef
        value = np.sum(exposure * np.exp(eta) - events * eta) + coef**2 @ (0.5 / prior)
        return value / n, (np.tensordot(exposure * np.exp(eta) - events, slopes) + coef / prior) / n

    rising = {"type": "ineq", "fun": lambda coef: steps @ coef, "jac": lambda _: steps}
    options = {"ftol": 1e-14, "maxiter": 1000}
    best = minimize(loss, 0 * ours, jac=True, method="SLSQP", constraints=rising, options=options)
    assert (np.abs(steps @ ours) < 1e-9).any()
    assert_allclose(ours, best.x, atol=1e-5)


def test_partitions_give_the_same_fit(rng):
    rows, y = unruly(rng)
    rows = rows.drop(columns="site").assign(dose=rows.dose.clip(upper=20))
    model = HazardGAM(bins=5, n_threads=1, monotonic_cst={"z": 1, "grade": -1, "flag": 1})
    frame = dd.from_pandas(rows.assign(stop=y["stop"], event=y["event"]), npartitions=3)
    ours = fit_dask(model, frame, time="stop", event="event")
    assert_allclose(ours.predict(rows), model.fit(rows, y).predict(rows), atol=1e-6)
    assert_monotone(ours, rows[:5], "z", np.linspace(-4, 4, 50), 1)


def simple(rng, effect, n=1500):
    rows = pd.DataFrame(rng.normal(size=(n, 2)), columns=["dose", "other"])
    return rows, censored(rng.exponential(np.exp(-effect(rows.dose) - 0.4 * rows.other)), 2)


def test_no_constraint_changes_nothing(rng):
    rows, y = simple(rng, np.sin, 300)
    plain = HazardGAM().fit(rows, y)
    for nothing in ({}, {"dose": 0}, np.zeros(2)):
        model = HazardGAM(monotonic_cst=nothing).fit(rows, y)
        assert_array_equal(model.predict(rows), plain.predict(rows))
        assert str(model.summary()) == str(plain.summary())


def test_names_positions_and_arrays_agree(rng):
    rows, y = simple(rng, np.sin, 300)
    ways = {"other": -1}, {1: -1}, {-1: -1.0}, [0, -1], pd.Series({"other": -1, "dose": 0})
    first, *others = (HazardGAM(monotonic_cst=way).fit(rows, y).predict(rows) for way in ways)
    assert_array_equal(others, [first] * 4)


@pytest.mark.filterwarnings("ignore:The curves are the same")
def test_a_constraint_against_the_data_gives_a_flat_effect(rng):
    rows, y = simple(rng, lambda x: -0.6 * x)
    model = HazardGAM(monotonic_cst={"dose": 1}).fit(rows, y)
    summary = model.summary()
    assert summary.remarks[0].endswith(": unclear, constrained up, in places against the data")
    assert summary["importance"][0] == 0
    free = HazardGAM().fit(rows, y).summary()
    assert summary["lower_95"][0] == 1 == pytest.approx(summary["hazard_ratio"][0])
    assert 1 < summary["upper_95"][0] < free["upper_95"][0] / free["lower_95"][0]
    drawn = EffectDisplay.from_estimator(model, rows, "dose")
    assert_allclose(drawn.estimate, 1)
    assert_allclose(np.where(drawn.values > drawn.reference, drawn.lower, drawn.upper), 1)
    paths = CoefficientDisplay.from_estimator(model, "dose")
    assert (paths.lower == 0).all()
    without = HazardGAM().fit(rows[["other"]], y)
    assert_allclose(model.predict(rows), without.predict(rows[["other"]]), atol=0.05)
    adjusted = standardize(model, rows, "dose", [-1, 1], [1], n_draws=50).summary().to_pandas()
    difference = adjusted.filter(like="risk difference", axis=0).iloc[0]
    assert -1e-12 < difference.estimate < 0.005 < difference.se


def test_a_true_constraint_leaves_a_clear_effect(rng):
    rows, y = simple(rng, lambda x: -np.minimum(x, 0))
    model = HazardGAM(monotonic_cst={"dose": -1}).fit(rows, y)
    assert model.summary().remarks[0].endswith("curved, constrained down")
    new = along(rows[:2], "dose", np.linspace(-4, 4, 30))
    lower, upper = model.predict_survival_interval(new, [0.2, 1], n_draws=100)
    estimate = model.predict_survival_function(new, [0.2, 1])
    assert ((lower < estimate) & (estimate < upper)).all()
    assert model.summary()["upper_95"][0] < 1


@pytest.mark.parametrize("shape", ["step", "step that fades", "in half the rows"])
def test_a_true_constraint_costs_no_accuracy_where_it_binds(rng, shape):
    def hazards(X):
        x, z = X.T
        effect = 0.6 * x * (z > 0) if shape == "in half the rows" else 1.2 * (x > 0.5)
        return np.exp([effect, effect * (shape != "step that fades")]).T

    X, new = rng.normal(size=(2, 10_000, 2))
    first, second = rng.exponential(1 / hazards(X)).T
    y = censored(np.where(first < 0.3, first, 0.3 + second), 1)
    fits = (
        HazardGAM(bins=[0, 0.1, 0.3, 1], monotonic_cst=each).fit(X, y) for each in (None, [1, 0])
    )
    errors = [np.log(fit.predict_hazard_function(new, [0.2, 0.6]) / hazards(new)) for fit in fits]
    assert np.mean(errors[1] ** 2) < np.mean(errors[0] ** 2)


def test_a_constraint_does_not_make_noise_clear(rng):
    clear, apart = [], []
    for _ in range(8):
        X = np.c_[rng.normal(size=(600, 3)), rng.integers(2, size=(600, 2))]
        model = HazardGAM(monotonic_cst=[1, -1, 1, 1, 1])
        summary = model.fit(X, censored(rng.exponential(size=600), 2)).summary()
        clear += ["unclear" not in words or "against" in words for words in summary.remarks]
        apart += list((summary["lower_95"] > 1) | (summary["upper_95"] < 1))
    assert sum(clear) <= 1
    assert sum(apart) <= 2


def test_terms_add_up_to_the_log_hazard(rng):
    rows, y = simple(rng, np.cos, 400)
    model = HazardGAM(interactions=[(0, 1)], monotonic_cst=[1, 0]).fit(rows, y)
    for time in (0.1, 1.5):
        log_hazard = np.log(model.predict_hazard_function(rows, [time]))[:, 0]
        assert np.ptp(log_hazard - model.predict_terms(rows, time).sum(axis=1)) < 1e-12
        assert_rising(model.predict_terms(rows.sort_values("dose"), time)[:, 0], len(rows))


def test_a_treatment_is_freed_of_shrinkage_within_its_constraint(rng):
    X = rng.normal(size=(800, 30))
    X[:, 0] = X[:, 1:].sum(axis=1) / 3 + rng.normal(size=800) > 0
    y = censored(rng.exponential(np.exp(-0.3 * X[:, 0] - 0.06 * X[:, 1:].sum(axis=1))), 2)
    tables = [np.c_[np.full(800, value), X[:, 1:]] for value in (0, 1)]
    ratios = {}
    for sign in (0, 1, -1):
        model = HazardGAM(bins=4, interactions=None, monotonic_cst={0: sign}).fit(X, y)
        focused = model._focused(tables)
        assert not np.allclose(focused._posterior.mean, model._posterior.mean)
        hazards = focused.predict_hazard_function([table[0] for table in tables])
        ratios[sign] = np.log(hazards[1] / hazards[0])
    assert_allclose(ratios[1], ratios[0], atol=0.02)
    assert_allclose(ratios[-1], 0, atol=1e-9)


def test_wild_values_keep_their_order_and_missing_ones_are_free(rng):
    rows, y = simple(rng, lambda x: np.where(x < -1, 1.5, 0.5 * x))
    dose = rows.dose.where(rows.dose >= -1)
    rows = rows.assign(dose=np.r_[9999, dose[1:]])
    with pytest.warns(
        DataWarning, match="'dose' has 9999. Under `monotonic_cst` they count as true"
    ):
        model = HazardGAM(monotonic_cst={"dose": 1}).fit(rows, y)
    low, high, wild, missing = model.predict_terms(along(rows[:1], "dose", [-1, 1, 9999, np.nan]))[
        :, 0
    ]
    assert high - low == pytest.approx(1, abs=0.25)
    assert missing - low == pytest.approx(2, abs=0.3)
    assert high < wild < high + 2


def test_a_new_level_is_averaged_over_much_as_without_a_constraint(rng):
    rows, site = pd.DataFrame({"dose": rng.normal(size=1500)}), rng.integers(30, size=1500)
    y = censored(rng.exponential(np.exp(-0.5 * rows.dose - rng.normal(0, 0.5, 30)[site])), 2)
    model = HazardGAM(categorical="site", monotonic_cst={"dose": 1}).fit(rows.assign(site=site), y)
    exact = pickle.loads(pickle.dumps(model))
    exact._fields["signs"] = {}
    new = pd.DataFrame({"dose": [-1.5, 0, 1.5], "site": -1})
    with pytest.warns(ExtrapolationWarning):
        ours, theirs = (each.predict_survival_function(new) for each in (model, exact))
    assert_allclose(ours, theirs, atol=0.04)
    assert_allclose(ours[1], theirs[1], atol=0.005)


@pytest.mark.parametrize(
    "column",
    [
        lambda on: on,
        lambda on: 3 + 2 * on,
        lambda on: pd.Categorical(on, [True, False]),
        lambda on: np.where(on, "Yes", "No"),
        lambda on: np.where(on, "high", "low"),
        lambda on: pd.Categorical(np.where(on, "a", "b"), ["b", "a"], ordered=True),
    ],
)
def test_two_values_go_from_low_to_high(rng, column):
    on = rng.random(400) < 0.5
    rows, y = pd.DataFrame({"on": column(on)}), censored(rng.exponential(np.exp(-1.0 * on)), 2)
    for sign, expected in [(1, 1), (-1, 0)]:
        model = HazardGAM(monotonic_cst=[sign]).fit(rows, y)
        terms = model.predict_terms(rows)
        assert terms[on][0] - terms[~on][0] == pytest.approx(expected, abs=0.25)
        assert np.log(model.summary()["hazard_ratio"][0]) == pytest.approx(expected, abs=0.25)


def test_an_ordered_level_with_no_rows_keeps_its_place(rng):
    labels = [f"g{k}" for k in range(20)]
    codes = rng.choice([k for k in range(20) if k not in (0, 7)], 4000)
    y = censored(rng.exponential(np.exp(codes / 10)), 5)
    rows = pl.DataFrame({"grade": pl.Series(np.array(labels)[codes], dtype=pl.Enum(labels))})
    model = HazardGAM(monotonic_cst={"grade": -1}).fit(rows, y)
    with pytest.warns(ExtrapolationWarning, match="2 row.* next lower level"):
        risk = model.predict(pl.DataFrame({"grade": labels}))
    assert_rising(risk, 20, -1)
    assert_allclose(risk[[0, 7]], risk[[1, 6]])
    assert risk[1] - risk[-1] == pytest.approx(1.8, abs=0.3)
    assert "g7" not in model.random_effects_[0].labels


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"monotonic_cst": {"doze": 1}}, "names 'doze', which is neither"),
        ({"monotonic_cst": {"doze": 0}}, "names 'doze', which is neither"),
        ({"monotonic_cst": {"dose": 2}}, "has 2 for column 'dose'"),
        ({"monotonic_cst": {"dose": "up"}}, "has 'up' for column"),
        ({"monotonic_cst": [1, np.nan, 0, 0]}, "has nan for column 1"),
        ({"monotonic_cst": {"dose": 1, 0: -1}}, "names 'dose' twice"),
        ({"monotonic_cst": [1, 0]}, "length 2, but X has 4"),
        ({"monotonic_cst": "dose"}, "must be a dict"),
        ({"monotonic_cst": 1}, "must be a dict"),
        ({"monotonic_cst": {"sex": 1}}, "'sex', whose levels have no order"),
        ({"monotonic_cst": {"site": 1}, "categorical": "site"}, "'site', whose levels have no"),
        ({"monotonic_cst": {"other": 1}, "offset": "other"}, "names the offset"),
        ({"monotonic_cst": {"site": 1}, "robust": "site"}, "which `robust` takes out"),
    ],
)
def test_bad_constraints_are_refused(rng, options, message):
    rows, y = simple(rng, np.sin, 100)
    rows = rows.assign(sex=rng.choice(["F", "M"], 100), site=rng.integers(5, size=100))
    with pytest.raises(ValueError, match=message):
        HazardGAM(**options).fit(rows, y)


def test_an_array_counts_the_offset_and_a_constant_column_needs_nothing(rng):
    rows, y = simple(rng, np.sin, 300)
    rows = rows.assign(same=1.0)[["other", "same", "dose"]]
    with pytest.warns(DataWarning, match="'same' of X is constant"):
        model = HazardGAM(offset="other", monotonic_cst=[0, 1, -1]).fit(rows, y)
    assert_monotone(model, rows[:2], "dose", np.linspace(-4, 4, 40), -1)
    assert model.summary().remarks[0] == "not estimated"


def test_each_cause_is_constrained(rng):
    x = rng.normal(size=(400, 1))
    times = rng.exponential(np.exp(np.c_[-x, x]))
    y = make_competing_target(times.min(axis=1), 1 + times.argmin(axis=1))
    model = CauseSpecific(HazardGAM(monotonic_cst=[1])).fit(x, y)
    for own in model.estimators_:
        assert_rising(own.predict_hazard_function(np.sort(x, axis=0)), 400)
    assert_rising(model.predict_survival_function(np.sort(x, axis=0)), 400, -1)


@pytest.mark.parametrize("has_names", [True, False])
def test_landmark_passes_constraints_on_to_histories(has_names):
    X, y = load_pbc_visits(return_X_y=True, as_frame=True)
    X = X[["age"]].assign(bili=np.exp(X.log_bili), albumin=np.exp(X.log_albumin))
    X = X.assign(id=y["subject"], day=y["start"])[:700]
    signs = {"age": -1, "bili": 1, "log_bili_slope": 0} if has_names else [-1, 1, 0, 0, 0]
    X = X if has_names else X.to_numpy()
    model = Landmark(HazardGAM(monotonic_cst=signs), subject=3, time=4, horizon=730).fit(X, y[:700])
    assert model.estimator.monotonic_cst is signs
    age, bili = ("age", "log_bili") if has_names else ("x0", "log_x1")
    expected = {age: -1, bili: 1, f"{bili}_level": 1, f"{bili}_change": 1}
    expected |= {} if has_names else {f"{bili}_slope": 1}
    table = pd.DataFrame(model.features(X), columns=model.feature_names_)
    found = zip(model.feature_names_, model.estimator_.monotonic_cst, strict=True)
    assert {name: sign for name, sign in found if sign} == expected
    for name, sign in expected.items():
        new = along(table[:3], name, table[name].quantile(np.linspace(0, 1, 20)))
        hazard = model.estimator_.predict_hazard_function(new if has_names else new.to_numpy())
        assert_rising(hazard, 20, sign)


def test_a_category_whose_place_the_fit_never_saw_is_refused():
    rng = np.random.default_rng(0)
    stage = rng.integers(1, 4, 300)
    y = make_target(rng.exponential(1 / stage), np.ones(300))
    X, new = (pd.DataFrame({"s": pd.Categorical(s, ordered=True)}) for s in (stage, [3, 4]))
    model = HazardGAM(monotonic_cst={"s": 1}).fit(X, y)
    with pytest.warns(ExtrapolationWarning), pytest.raises(ValueError, match="categories declared"):
        model.predict(new)
