import numpy as np
import pandas as pd
import pytest
import textbook
from mixed_cases import DISTRIBUTIONS, law_of
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize
from scipy.special import logsumexp
from support import ignore_given_bins, load, reference, table

from dynhaz import MultilevelAFT, MultilevelHazard, make_target
from dynhaz.datasets import make_multilevel_cohort
from dynhaz.inputs.validation import check_followup
from dynhaz.plotting import ClusterEffectDisplay

REFERENCE = reference("other_models")


def data_of(case):
    data = table(case["data"]).query(case.get("rows", "stop > 0"))
    return data[case["columns"] + case.get("levels", [])], make_target(
        data.stop, data.event, data.start, data.id
    )


@ignore_given_bins
@pytest.mark.parametrize(
    "case", REFERENCE["multilevel_hazard"], ids=lambda c: f"{c['data']}-{c['n_nodes']}"
)
def test_hazard_models_agree_with_lme4(case):
    model = MultilevelHazard(
        case["levels"], link=case["link"], bins=case["bin_edges"], n_nodes=case["n_nodes"]
    )
    model, expected = model.fit(*data_of(case)), case["expected"]
    for name in ("baseline", "coef", "variances"):
        assert_allclose(getattr(model, f"{name}_"), expected[name], rtol=0, atol=2e-3, err_msg=name)
    assert_allclose(model.coef_se_, expected["se"], rtol=0.02)


@pytest.mark.parametrize("case", REFERENCE["aft"], ids=lambda c: f"{c['data']}-{c['distribution']}")
def test_duration_models_agree_with_r(case):
    model = MultilevelAFT(case.get("levels"), distribution=case["distribution"]).fit(*data_of(case))
    for name, expected in case["expected"].items():
        ours = model.coef_se_ if name == "se" else getattr(model, f"{name}_")
        assert_allclose(ours, expected, rtol=2e-3 if "levels" in case else 1e-6, err_msg=name)


def families(n=72, seed=3):
    """Censored times with late entry, in homes within towns."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {"x": rng.normal(size=n), "town": np.arange(n) // 12, "home": np.arange(n) // 3}
    )
    eta = (
        0.5 * X.x
        + rng.normal(0, 0.7, n)[X.town]
        + rng.normal(0, 0.6, n)[X.home]
        + rng.normal(0, 0.5, n)[X.town] * X.x
    )
    time = np.exp(eta) * rng.weibull(2, n)
    stop = np.minimum(time, 1.6)
    return X, make_target(stop, time < 1.6, np.where(np.arange(n) % 4, 0, stop / 3), np.arange(n))


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_the_likelihood_equals_brute_force_integration(distribution):
    X, y = families()
    model = MultilevelAFT(["town", "home"], distribution=distribution, n_nodes=21).fit(X, y)
    assert model.variances_.min() > 0.02
    z = np.linspace(-6, 6, 121)
    log_weight, (towns, homes) = stats.norm.logpdf(z) + np.log(0.1), np.sqrt(model.variances_)
    eta = (
        (model.intercept_ + model.coef_[0] * X.x.to_numpy())[:, None, None]
        + towns * z[:, None]
        + homes * z
    )
    law, (start, stop, event) = (
        law_of(distribution, eta, model.scale_),
        (y[f][:, None, None] for f in ("start", "stop", "event")),
    )
    with np.errstate(all="ignore"):
        rows = np.nan_to_num(
            np.where(event, law.logpdf(stop), law.logsf(stop)) - law.logsf(start),
            nan=-1e9,
            posinf=-1e9,
            neginf=-1e9,
        )
    by_home = logsumexp(rows.reshape(24, 3, 121, 121).sum(axis=1) + log_weight, axis=2)
    assert model.log_likelihood_ == pytest.approx(
        logsumexp(by_home.reshape(6, 4, 121).sum(axis=1) + log_weight, axis=1).sum(), abs=2e-5
    )


@pytest.mark.parametrize("n_nodes", [1, 3])
def test_random_slopes_equal_a_dense_linear_mixed_model(n_nodes):
    X, y = families(120)
    y = make_target(y["stop"] * np.random.default_rng(0).uniform(1, 1.5, 120), np.ones(120))
    model = MultilevelAFT(["town", "home"], {"town": ["x"]}, "lognormal", n_nodes).fit(
        X.assign(x=3 * X.x + 2), y
    )
    design, log_time = np.c_[np.ones(120), 3 * X.x + 2], np.log(y["stop"])
    same_town, same_home = (X[c].to_numpy()[:, None] == X[c].to_numpy() for c in ("town", "home"))

    def covariance(p):
        root = np.array([[p[2], 0], [p[3], p[4]]])
        return (
            same_town * (design @ root @ root.T @ design.T)
            + p[5] ** 2 * same_home
            + p[6] ** 2 * np.eye(120)
        )

    best = minimize(
        lambda p: -stats.multivariate_normal.logpdf(log_time, design @ p[:2], covariance(p)),
        np.full(7, 0.3),
    )
    assert model.log_likelihood_ == pytest.approx(-best.fun - log_time.sum(), abs=1e-6)
    root = np.array([[best.x[2], 0], [best.x[3], best.x[4]]])
    assert_allclose(model.covariances_[0], root @ root.T, atol=1e-4)
    weights = np.linalg.solve(covariance(best.x), log_time - design @ best.x[:2])
    slopes = [(root @ root.T @ design[X.town == k].T @ weights[X.town == k])[1] for k in range(10)]
    assert_allclose(model.random_effects_[0].slopes[:, 0], slopes, atol=1e-4)


MODELS = (
    [MultilevelAFT(distribution=law) for law in DISTRIBUTIONS]
    + [
        MultilevelHazard(
            link=link, baseline="polynomial", degree=2, bins=5, time_interactions=["x"]
        )
        for link in ("exponential", "logit", "cloglog")
    ]
    + [MultilevelHazard(bins=3, baseline_interactions=["x"])]
)


@ignore_given_bins
@pytest.mark.parametrize("model", MODELS, ids=lambda m: getattr(m, "distribution", None) or m.link)
@pytest.mark.parametrize("n_nodes", [1, 3])
def test_gradients_equal_numerical_ones(model, n_nodes):
    X, y = families()
    model = model.set_params(levels=["town", "home"], slopes={"town": ["x"]}, n_nodes=1).fit(X, y)
    columns = model._columns(X, reset=False)
    followup = model._by_cluster(columns, check_followup(y, 1 + np.arange(72) % 2))[1]
    engine = model._engine(
        model._outcomes(model._scaled(columns.values), followup), columns, followup, n_nodes
    )[0]
    x = np.random.default_rng(0).uniform(0.1, 0.4, engine.n_fixed + 4)
    if engine.outcomes.n_extra:
        x[engine.n_fixed - 1] += engine.outcomes.start()[-1]  # 0 would be the floor of the scale
    gradient = engine(x)[1]
    engine.off_centre = np.inf  # the gradient is that of the rule as it now stands
    numerical = [
        (engine(x + step)[0] - engine(x - step)[0]) / 2e-5 for step in 1e-5 * np.eye(len(x))
    ]
    assert_allclose(gradient, numerical, atol=1e-6)


@ignore_given_bins
@pytest.mark.parametrize("link", ["exponential", "logit", "cloglog"])
@pytest.mark.parametrize(
    ("baseline", "degree"), [("constant", 0), ("weibull", 1), ("polynomial", 3)]
)
def test_without_levels_it_is_a_glm_in_log_time(link, baseline, degree):
    X, y = load("veteran")
    edges = np.arange(0, 301, 25)
    bins = [textbook.risk_set(y, low, low + 25, link) for low in edges[:-1]]
    rows, outcome, exposure = (np.concatenate(part) for part in zip(*bins, strict=True))
    log_time = np.repeat(np.log(edges[1:] - 12.5), [len(b[0]) for b in bins])
    design = np.column_stack(
        [np.vander(log_time, degree + 1), X.iloc[rows], X.karno.iloc[rows] * log_time]
    )
    coef = np.where(
        np.arange(design.shape[1]) == degree, -4.0 if link == "exponential" else -1.5, 0
    )
    for _ in range(80):
        u, U, value = textbook.fisher_sums(link, design, coef, outcome, exposure)
        coef += np.linalg.solve(U, u) / 2
    model = MultilevelHazard(
        link=link, baseline=baseline, bins=edges, time_interactions="karno"
    ).fit(X, y)
    assert model.coef_names_[-1] == "karno:log(t)"
    assert_allclose(model.coef_, coef[-5:], atol=1e-6)
    assert_allclose(model.baseline_, np.polyval(coef[:-5], np.log(edges[1:] - 12.5)), atol=1e-5)
    assert model.log_likelihood_ == pytest.approx(value)
    expected = textbook.moments(link, design @ coef, exposure)[0]
    assert_allclose(model.residuals(X, y), np.bincount(rows, outcome - expected, len(y)), atol=1e-5)


def test_a_bin_without_events_shares_its_predecessors_rate():
    model = MultilevelHazard(bins=[0, 100, 600, 900, 1000, 2000]).fit(*load("veteran"))
    assert model.baseline_[1] == model.baseline_[2] != model.baseline_[3] == model.baseline_[4]


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_curves_for_known_and_new_clusters(distribution):
    X, y = families()
    model = MultilevelAFT(["town", "home"], distribution=distribution).fit(X, y)
    rows = pd.DataFrame({"x": 0.5, "town": [1, 1, 99], "home": [4, 99, 4]})
    (towns, homes), times = model.random_effects_, np.array([0.3, 1, 2.5])
    base = model.intercept_ + 0.5 * model.coef_[0]
    own = law_of(distribution, base + towns.estimate[1] + homes.estimate[4], model.scale_)
    z = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
    new_home = law_of(
        distribution, base + towns.estimate[1] + np.sqrt(model.variances_[1]) * z, model.scale_
    )
    new_town = law_of(distribution, base + np.sqrt(model.variances_.sum()) * z, model.scale_)
    expected = [own.sf(times), new_home.sf(times).mean(axis=0), new_town.sf(times).mean(axis=0)]
    assert_allclose(model.predict_survival_function(rows, times), expected, atol=2e-3)
    assert_allclose(
        model.population().predict_survival_function(rows, times), [expected[2]] * 3, atol=2e-3
    )
    assert_allclose(
        model.predict_hazard_function(rows, times)[2],
        new_town.pdf(times).mean(axis=0) / expected[2],
        rtol=0.02,
    )
    assert model.predict_median(rows)[0] == pytest.approx(own.median(), rel=1e-4)
    assert model.predict_life_expectancy(rows, given=1)[0] == pytest.approx(
        own.expect(lb=1, conditional=True) - 1, rel=1e-3
    )


def test_a_heavy_tail_has_no_life_expectancy():
    time = stats.fisk(0.7).rvs(500, random_state=0)
    model = MultilevelAFT(distribution="loglogistic").fit(
        np.arange(500)[:, None] % 2, make_target(time, np.ones(500))
    )
    assert model.predict_life_expectancy([[0]]) == np.inf


def test_variance_intervals_and_tests_respect_the_boundary():
    case = REFERENCE["multilevel_hazard"][-1]
    X, y = data_of(case)
    settings = {"bins": case["bin_edges"], "n_nodes": 1}
    model = MultilevelHazard(["center", "id"], **settings).fit(X, y)
    found = model.variance_intervals(X, y).to_pandas()
    assert found.loc["center", ["variance", "lower", "statistic", "p_value"]].tolist() == [
        0,
        0,
        0,
        1,
    ]
    assert 0 < found.lower["id"] < model.variances_[1] < found.upper["id"]
    without = MultilevelHazard("center", **settings).fit(X.drop(columns="id"), y)
    statistic = 2 * (model.log_likelihood_ - without.log_likelihood_)
    assert found.p_value["id"] == pytest.approx(stats.chi2.sf(statistic, 1) / 2, rel=1e-3)
    assert_allclose(
        model.variance_shares_,
        np.r_[model.variances_, np.pi**2 / 6] / (model.variances_.sum() + np.pi**2 / 6),
    )
    with pytest.raises(ValueError, match="those of the fit"):
        model.variance_intervals(X[5:], y[5:])


def test_profile_limits_equal_those_of_a_dense_model():
    X, y = families(120)
    log_time = np.log(y["stop"]) + np.random.default_rng(0).normal(0, 0.1, 120)
    y, X = make_target(np.exp(log_time), np.ones(120)), X[["x", "town"]]
    model = MultilevelAFT("town", ["x"], "lognormal", 1).fit(X, y)
    design, same = np.c_[X.x, np.ones(120)], X.town.to_numpy()[:, None] == X.town.to_numpy()

    def loss(p, variance):
        loadings = design @ np.array([[np.sqrt(variance), 0], p[2:4]])
        return -stats.multivariate_normal.logpdf(
            log_time, design @ p[:2], same * (loadings @ loadings.T) + p[4] ** 2 * np.eye(120)
        )

    limit = model.variance_intervals(X, y).to_pandas().upper["town: x"]
    drop = (
        model.log_likelihood_ + log_time.sum() + minimize(loss, np.full(5, 0.4), args=(limit,)).fun
    )
    assert 2 * drop == pytest.approx(3.8415, abs=0.02)


@pytest.mark.parametrize("censoring", [0.054, 0.7])
def test_a_three_level_cohort_is_recovered(censoring):
    X, y, truth = make_multilevel_cohort(censoring=censoring, random_state=0)
    model = MultilevelAFT([3, 4]).fit(X, y)
    assert np.abs((model.coef_ + truth.coef / 2) / model.coef_se_).max() < 3
    assert_allclose(4 * model.variances_, truth.variances, rtol=0.5)
    assert abs(model.random_effects_[0].estimate.mean()) < 0.005
    assert model.scale_ == pytest.approx(0.5, rel=0.05)
    assert len(ClusterEffectDisplay.from_estimator(model).ax_.get_xticklabels()) == 21


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (MultilevelAFT(slopes=["x"]), "needs `levels`"),
        (MultilevelAFT(["town", "town"]), "twice"),
        (MultilevelAFT("town", slopes=["town"]), "`slopes` names 'town'"),
        (MultilevelAFT(["town", "home"], n_nodes=[1, 5]), "`n_nodes`"),
        (MultilevelAFT(["town", "home"], ["x"], n_nodes=100), "would need"),
        (MultilevelAFT(distribution="normal"), "`distribution`"),
        (MultilevelHazard(baseline="spline"), "`baseline`"),
        (MultilevelHazard(bins=10**7), "would need"),
        (MultilevelHazard(baseline="weibull", bins=[-1, 1, 2]), "negative time"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_arguments_are_explained(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*families())
