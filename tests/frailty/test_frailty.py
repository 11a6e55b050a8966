import numpy as np
import pandas as pd
import pytest
import textbook
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import gamma
from sklearn.base import clone
from support import cohort, load, reference, table

from dynhaz import CoxPoisson, FrailtyCox, make_target
from dynhaz.datasets import make_frailty_cohort
from dynhaz.frailty import DistanceDecay, MovingAverage, Nested, Shared
from dynhaz.plotting import ClusterEffectDisplay

REFERENCE = reference("other_models")


def fit_case(case, variance=None, method="gamma"):
    data = table(case["data"])
    X, y = data[[*case["columns"], case["cluster"]]], make_target(data.stop, data.event, data.start)
    return FrailtyCox(Shared(case["cluster"], variance), method=method).fit(X, y)


@pytest.mark.parametrize("case", REFERENCE["gamma_frailty_fixed_variance"], ids=lambda c: c["data"])
@pytest.mark.parametrize("method", ["blup", "gamma"])
def test_a_fixed_variance_agrees_with_r(case, method):
    model = fit_case(case, case["variance"], method)
    assert_allclose(model.coef_, case["expected"]["coef"], atol=1e-5)
    assert_allclose(
        model.random_effects_[0].estimate, case["expected"]["frailty_by_sorted_label"], atol=1e-5
    )


@pytest.mark.parametrize(
    "case", REFERENCE["gamma_frailty_maximum_likelihood"], ids=lambda c: c["data"]
)
def test_maximum_likelihood_agrees_with_r(case):
    model, expected = fit_case(case), case["expected"]
    assert_allclose(
        np.r_[model.coef_, model.variances_], [*expected["coef"], expected["variance"]], rtol=2e-3
    )
    assert all(
        fit_case(case, model.variances_[0] * k).log_likelihood_ < model.log_likelihood_
        for k in (0.99, 1.01)
    )


def test_gamma_errors_are_the_curvature_of_the_profile_likelihood():
    X, y = load("kidney")
    model = FrailtyCox(Shared("patient", 0.4), method="gamma").fit(X, y)

    def profile(step):
        held = X.assign(female=X.female * (model.coef_[1] + step))
        return clone(model).set_params(offset="female").fit(held, y).log_likelihood_

    assert (2 * profile(0) - profile(0.01) - profile(-0.01)) / 1e-4 == pytest.approx(
        model.coef_se_[1] ** -2, rel=1e-3
    )
    none = FrailtyCox(Shared("patient", 0), method="gamma").fit(X, y)
    assert none.log_likelihood_ == pytest.approx(CoxPoisson().fit(X.iloc[:, :2], y).log_likelihood_)


def small_cohort():
    X, y, truth = make_frailty_cohort(
        420, 2, 12, 36, variances=(0.4, 0.6), rho=(0.5, 0.5), n_times=3, random_state=1
    )
    frame = pd.DataFrame(X, columns=["a", "b", "city", "area"]).astype({"city": int, "area": int})
    # City 0 is not divided, nor is every fifth area.
    frame["district"] = np.where(frame.city == 0, -1, frame.area // 12)
    frame["street"] = np.where(frame.area % 5 == 0, -1, frame.index % 2)
    return frame.assign(sex=frame.index // 2 % 2), y, *truth.distances


FRAME, Y, BETWEEN, WITHIN = small_cohort()
SIZES = np.linspace(0.7, 1.3, 12)
NEAR = 1.0 * (BETWEEN < 2.5) - np.eye(12)
AVERAGES = np.where(
    NEAR.any(axis=1)[:, None], NEAR / np.maximum(NEAR.sum(axis=1), 1)[:, None], np.eye(12)
)


def independent(labels, rho):
    return np.eye(len(labels))


def moving_average(labels, rho):
    P = (1 - rho) * np.eye(12) + rho * AVERAGES
    return P @ P.T


def between_cities(labels, rho):
    return np.outer(SIZES, SIZES) * rho**BETWEEN


def with_cutoff(labels, cutoff):
    return np.maximum(1 - BETWEEN / cutoff, 0) ** 2


def within_cities(labels, rho):
    city, area = np.array(labels).T
    return (city[:, None] == city) * rho ** WITHIN[np.ix_(area, area)]


MODELS = {
    "shared": (Shared("area"), [independent]),
    "nested": (Nested("city", "area"), [independent] * 2),
    "unbalanced": (
        Nested("city", "district", Shared("street", 0.1), undivided=-1),
        [independent] * 3,
    ),
    "decay": (DistanceDecay("city", BETWEEN, SIZES), [between_cities]),
    "cut-off": (DistanceDecay("city", BETWEEN, decay="quadratic"), [with_cutoff]),
    "average": (MovingAverage("city", NEAR), [moving_average]),
    "two-level decay": (
        Nested(DistanceDecay("city", BETWEEN, SIZES), DistanceDecay("area", WITHIN)),
        [between_cities, within_cities],
    ),
}


@pytest.mark.filterwarnings("ignore:The innermost clusters hold")
@pytest.mark.parametrize("name", MODELS)
def test_equals_the_dense_formulas_on_the_expanded_table(name):
    frailty, shapes = MODELS[name]
    levels = [
        Shared(level) if isinstance(level, str) else level
        for level in getattr(frailty, "levels", [frailty])
    ]
    columns = [level.column for level in levels]
    model = FrailtyCox(frailty, strata="sex", method="blup").fit(
        FRAME[["a", "b", "sex", *columns]], Y
    )
    rows, slots, outcome, times = textbook.expand(Y, FRAME.sex.to_numpy())
    design = np.column_stack([np.eye(len(times))[slots], FRAME[["a", "b"]].to_numpy()[rows]])
    steps = np.diff(model.baseline_cumulative_hazard([0, 1, 2, 3])).ravel()
    mu = np.exp(design @ np.r_[np.log(steps), model.coef_])

    # Each level adds its clusters' deviations from their parents.
    paths = [
        np.reshape(effects.labels, (len(effects.labels), -1)) for effects in model.random_effects_
    ]
    members = [
        (FRAME[columns[: k + 1]].to_numpy()[rows, None] == path).all(axis=2)
        for k, path in enumerate(paths)
    ]
    decays = model.cutoff_ if name == "cut-off" else model.rho_
    covs = [
        v * shape(e.labels, rho)
        for v, shape, e, rho in zip(
            model.variances_, shapes, model.random_effects_, decays, strict=True
        )
    ]
    loadings = [mu[:, None] * member @ cov for member, cov in zip(members, covs, strict=True)]
    var_y = np.diag(mu) + sum(
        load @ member.T * mu for load, member in zip(loadings, members, strict=True)
    )
    precision = np.linalg.inv(var_y)
    assert_allclose(design.T * mu @ precision @ (outcome - mu), 0, atol=1e-5)
    shared = sum(member @ cov @ member.T for member, cov in zip(members, covs, strict=True))

    def equations(shift):
        mean = mu * np.exp(design @ shift)
        return design.T @ np.linalg.solve(np.eye(len(mu)) + mean[:, None] * shared, outcome - mean)

    slopes = [equations(-step) - equations(step) for step in 1e-5 * np.eye(design.shape[1])]
    schur = np.linalg.inv(np.linalg.inv(np.transpose(slopes) / 2e-5)[-2:, -2:])
    assert_allclose(model.coef_cov_, np.linalg.inv((schur + schur.T) / 2), rtol=1e-6)

    for k, (effects, level) in enumerate(zip(model.random_effects_, levels, strict=True)):
        ancestors = [(paths[k][:, None, : j + 1] == paths[j]).all(axis=2) for j in range(k + 1)]
        with_y = sum(a @ load.T for a, load in zip(ancestors, loadings, strict=False))
        prior = sum(a @ cov @ a.T for a, cov in zip(ancestors, covs, strict=False))
        assert_allclose(effects.estimate, 1 + with_y @ precision @ (outcome - mu), atol=1e-6)
        assert_allclose(effects.se**2, np.diag(prior - with_y @ precision @ with_y.T), atol=1e-8)
        if level.variance is not None:
            continue
        deviation = loadings[k].T @ precision @ (outcome - mu)
        K = np.outer(deviation, deviation) + covs[k] - loadings[k].T @ precision @ loadings[k]
        assert model.variances_[k] > 0.01
        variance, near = model.variances_[k], decays[k] + np.array([0, -1e-3, 1e-3])
        grid = [
            shapes[k](effects.labels, r) for r in near.clip(0, 0.5 if name == "average" else None)
        ]
        if name in ("average", "cut-off"):  # maximises the expected normal likelihood
            best = np.trace(np.linalg.solve(grid[0], K)) / len(K)
            fits = [
                np.linalg.slogdet(S)[1] + np.trace(np.linalg.solve(variance * S, K)) for S in grid
            ]
        else:
            unit = np.diag(grid[0])
            best = unit @ np.diag(K) / (unit @ unit)
            fits = [np.sum(np.triu(K - variance * S, 1) ** 2) for S in grid]
        assert variance == pytest.approx(best, rel=1e-5)
        assert shapes[k] is independent or np.argmin(fits) == 0


def simulate(name, seed):
    """Return a model, data from it, and its true variances and rho."""
    variances, rho = (
        [0.08, 0.2 * (name in ("nested", "two-level decay"))],
        [0.5 * ("decay" in name), 0.4 * (name == "two-level decay")],
    )
    X, y, truth = make_frailty_cohort(
        16_000, 8, 80, 640, variances=variances, rho=rho, n_times=8, random_state=seed
    )
    between, within = (
        DistanceDecay(column, d) for column, d in zip((8, 9), truth.distances, strict=True)
    )
    near = 1.0 * (truth.distances[0] < 2) - np.eye(80)
    if name == "average":
        rng, rho[0], variances[0] = np.random.default_rng(seed), 0.3, 0.16
        own = rng.gamma(1 / 0.16, 0.16, 80)
        frailty = 0.7 * own + 0.3 * np.where(
            near.any(axis=1), near @ own / np.maximum(near.sum(axis=1), 1), own
        )
        time = rng.exponential(size=len(y)) / (
            0.3 * frailty[X[:, 8].astype(int)] * np.exp(X[:, :8] @ truth.coef)
        )
        y = make_target(np.minimum(time, 1), time < 1)
    frailty = {
        "shared": 8,
        "nested": Nested(8, 9),
        "decay": between,
        "average": MovingAverage(8, near),
        "two-level decay": Nested(between, within),
    }[name]
    depth = 1 + isinstance(frailty, Nested)
    return (
        FrailtyCox(frailty, tol=1e-3).fit(X[:, : 8 + depth], y),
        truth.coef,
        variances[:depth],
        rho[:depth],
    )


@pytest.mark.parametrize("name", ["shared", "nested", "decay", "average", "two-level decay"])
@pytest.mark.slow
def test_parameters_are_recovered_and_intervals_cover(name):
    fits = [simulate(name, seed) for seed in range(12)]
    _, coef, variances, rho = fits[0]
    z = np.array([(fit.coef_ - coef) / fit.coef_se_ for fit, *_ in fits])
    assert np.sqrt(np.mean(z**2)) == pytest.approx(1, abs=0.2)
    assert_allclose(np.mean([fit.variances_ for fit, *_ in fits], axis=0), variances, rtol=0.25)
    assert_allclose(np.mean([fit.rho_ for fit, *_ in fits], axis=0), rho, atol=0.15)


@pytest.mark.parametrize(
    "frailty",
    [Shared("pair"), Nested("pair", "half"), DistanceDecay("pair", 1 - np.eye(4))],
    ids=repr,
)
def test_a_variance_of_zero_is_reached_at_once(frailty):
    X, y = load("veteran")
    copies = pd.concat([X.assign(pair=k // 2, half=k % 2) for k in range(8)])
    copies, y = (
        copies if isinstance(frailty, Nested) else copies.drop(columns="half"),
        np.tile(make_target(y["stop"], y["event"]), 8),
    )
    model, plain = FrailtyCox(frailty).fit(copies, y), CoxPoisson().fit(copies[X.columns], y)
    assert not model.variances_.any()
    assert model.n_iter_ <= 3
    assert_allclose([model.coef_, model.coef_se_], [plain.coef_, plain.coef_se_], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The innermost clusters hold")
@pytest.mark.parametrize("method", ["auto", "blup"])
def test_predictions_for_known_and_new_clusters(method):
    X = FRAME[["a", "b", "city", "area"]]
    model = FrailtyCox(Nested("city", "area"), method=method).fit(X, Y)
    rows = pd.DataFrame({"a": 0, "b": 0, "city": [3, 3, 99], "area": [15, 99, 15]})
    unit, (cities, areas) = model.baseline_cumulative_hazard([3])[0, 0], model.random_effects_

    def averaged(mean, variance):
        return quad(
            lambda u: np.exp(-u * unit) * gamma.pdf(u, mean**2 / variance, scale=variance / mean),
            0,
            np.inf,
        )[0]

    (outer, inner), city = model.variances_, cities.estimate[3]
    expected = [
        np.exp(-unit * areas.estimate[areas.labels.index((3, 15))]),
        averaged(city, inner * (city if method == "blup" else city**2 / (1 + outer))),
        averaged(1, model.variances_.sum()),
    ]
    assert_allclose(model.predict_survival_function(rows, [3])[:, 0], expected)


def test_a_city_without_rows_borrows_from_its_neighbours():
    names = [f"city {k}" for k in range(13)]
    twin = np.r_[np.arange(12), 4]  # the last city lies where city 4 does
    distances = pd.DataFrame(BETWEEN[np.ix_(twin, twin)], index=names, columns=names)
    X = FRAME[["a", "b"]].assign(city="city " + FRAME.city.astype(str))
    model = FrailtyCox(DistanceDecay("city", distances, dict.fromkeys(names, 1.0))).fit(X, Y)
    plain = FrailtyCox(DistanceDecay("city", 1000 * BETWEEN)).fit(FRAME[["a", "b", "city"]], Y)
    assert_allclose([*model.coef_, *model.rho_], [*plain.coef_, *plain.rho_**1000], rtol=1e-5)
    risks = model.predict(pd.DataFrame({"a": 0, "b": 0, "city": ["city 4", "city 12"]}))
    assert risks[0] == pytest.approx(risks[1])


def test_neighbours_as_a_dict():
    X = FRAME[["a", "b", "city"]]
    lists = {city: np.flatnonzero(NEAR[city]).tolist() for city in reversed(range(12))}
    assert_allclose(
        *(FrailtyCox(MovingAverage("city", near)).fit(X, Y).coef_ for near in (lists, NEAR))
    )


def test_a_negative_prediction_is_guarded_and_reported():
    rng, city = np.random.default_rng(0), np.repeat([0, 1, 2], [300, 300, 3])
    time = rng.exponential(np.array([50, 1, 50])[city])
    # The third city's large weight exaggerates the low frailty of its neighbour.
    frailty = DistanceDecay(
        1, [[0, 9, 0.1], [9, 0, 9], [0.1, 9, 0]], [1, 1, 3], variance=1, rho=0.5
    )
    with pytest.warns(UserWarning, match=r"frailty of 1 cluster\(s\) was negative"):
        model = FrailtyCox(frailty).fit(
            np.c_[rng.normal(size=603), city], make_target(np.minimum(time, 1), time < 1)
        )
    assert model.random_effects_[0].estimate.min() == 1e-3


@pytest.mark.parametrize(
    "convert", [lambda s: "s" + s.astype(str), pd.Categorical, lambda s: s + 2**60]
)
def test_cluster_labels_of_any_kind(convert):
    X, time, event = cohort()
    y, other = make_target(time, event), X.assign(site=convert(X.site.astype(int)))
    assert_allclose(
        FrailtyCox("site").fit(other, y).predict(other),
        FrailtyCox("site").fit(X, y).predict(X),
        atol=1e-6,
    )


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (FrailtyCox(DistanceDecay("city", BETWEEN), method="gamma"), "Shared frailties only"),
        (FrailtyCox(Shared("town")), "'town'"),
        (FrailtyCox(Shared("city", -1)), "`variance`"),
        (FrailtyCox(None), "`frailty` must be"),
        (FrailtyCox(Nested("city", "city")), "column of its own"),
        (FrailtyCox(DistanceDecay("city", BETWEEN[:5, :5])), "no cluster 5"),
        (FrailtyCox(DistanceDecay("city", np.triu(BETWEEN))), "symmetric"),
        (FrailtyCox(DistanceDecay("city", BETWEEN, [1, 2])), "`weights`"),
        (
            FrailtyCox(DistanceDecay("city", np.where(NEAR + np.eye(12), NEAR, np.inf), rho=0.95)),
            "no valid covariance",
        ),
        (FrailtyCox(MovingAverage("city", NEAR, rho=0.7)), "`rho`"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_models_are_explained(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(FRAME[["a", "city", "area"]], Y)


def test_the_ranked_plot():
    model = clone(FrailtyCox(Nested("city", Shared("area")))).fit(
        FRAME[["a", "b", "city", "area"]], Y
    )
    display = ClusterEffectDisplay.from_estimator(model, "area")
    display.figure_.canvas.draw()
    assert_allclose(display.ax_.lines[0].get_ydata(), np.sort(model.random_effects_[1].estimate))
    assert (
        (display.lower > 0)
        & (display.lower < display.estimate)
        & (display.estimate < display.upper)
    ).all()
