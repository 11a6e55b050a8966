"""Estimators written from docs/architecture.md alone, against closed forms in every workflow."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.stats import norm
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dynhaz import CauseSpecific, make_competing_target, make_target
from dynhaz import plotting as plots
from dynhaz.base.contract import HazardEstimator
from dynhaz.base.effects import EncodedEffects, cluster_effects
from dynhaz.base.inference import WaldMixin
from dynhaz.distributed import fit_dask, predict_dask
from dynhaz.exceptions import ExtrapolationWarning, InferenceWarning
from dynhaz.inputs.validation import check_followup
from dynhaz.inspection import check_approximation, explain, forecast_events, standardize
from dynhaz.interface.effects import Contrast, EffectPaths
from dynhaz.interface.hazards import Draws
from dynhaz.metrics import make_scorer
from dynhaz.model_selection import bootstrap, compare, validate
from dynhaz.summary import Summary


def with_ones(design):
    return np.column_stack([np.ones(len(design)), design])


def newton(design, events, exposure):
    A, theta = with_ones(design), np.zeros(design.shape[1] + 1)
    theta[0] = np.log(events.sum() / exposure.sum())
    for _ in range(12):
        mean = exposure * np.exp(A @ theta)
        cov = np.linalg.inv(A.T * mean @ A)
        theta = theta + cov @ A.T @ (events - mean)
    return theta, cov


class Minimal(HazardEstimator):
    """Exponential regression, with only what an estimator must write."""

    def _fit(self, X, y, sample_weight, progress):
        columns = self._columns(X, reset=True)
        followup = check_followup(y, sample_weight, len(columns.values))
        self.names_ = ["intercept", *columns.names]
        self.follow_up_, self.converged_ = followup.span(), True
        self.times_ = np.linspace(*self.follow_up_, 11)[1:]
        self._solve(columns.values[followup.rows], followup)

    def _solve(self, design, f):
        self.theta_, self.cov_ = newton(design, f.weight * f.event, f.weight * (f.stop - f.start))

    def _curve(self, theta, design, times):
        rate = np.exp(with_ones(design) @ theta)[:, None]
        return rate * np.maximum(times - self.follow_up_[0], 0)

    def _cumulative_hazard(self, design, times):
        return self._curve(self.theta_, design, times)

    def _hazard(self, design, times):
        return np.exp(with_ones(design) @ self.theta_)[:, None] * (times >= self.follow_up_[0])

    def _knots(self, end):
        return np.array([self.follow_up_[0], max(end, self.follow_up_[1])])

    def _risk(self, design):
        return design @ self.theta_[1:]

    def summary(self):
        return Summary("Exponential regression", self.names_, {"coef": self.theta_})


class NormalDraws(Draws):
    def __init__(self, model):
        self.model = model

    def curves(self, end, n_draws, rng):
        thetas = rng.multivariate_normal(self.model.theta_, self.model.cov_, n_draws)
        return [lambda design, times, b=b: self.model._curve(b, design, times) for b in thetas]


class Full(WaldMixin, Minimal):
    """Adds draws, forecasts and constant coefficients."""

    _can_forecast = True

    def _solve(self, design, f):
        super()._solve(design, f)
        self.coef_, self.coef_cov_ = self.theta_[1:], self.cov_[1:, 1:]
        self.coef_names_ = self.names_[1:]

    def _draws(self):
        return NormalDraws(self)


class PeriodEffects(EncodedEffects):
    ratio_name, change_over_time = "hazard_ratio", True

    def contrast(self, X, time):
        if time is None:
            raise ValueError("The effects of TwoPeriods change, so give a time.")
        design, k = with_ones(self._model._design(X)), int(time > self._model.cut)
        d = design[1:] - design[0]
        variance = (d @ self._model.cov_[k] * d).sum(axis=1)
        return Contrast(d @ self._model.theta_[k], np.sqrt(variance))

    def over_time(self, terms, level, *, simultaneous, names):
        if simultaneous:
            raise ValueError("TwoPeriods has pointwise bands only.")
        model = self._model
        terms, chosen = self.panels(terms, names)
        path = model.theta_[:, chosen]
        half = norm.ppf(0.5 + level / 2) * np.sqrt(np.einsum("kii->ki", model.cov_))[:, chosen]
        edges = model._knots(model.follow_up_[1])
        return EffectPaths(edges, path, path - half, path + half, terms, path.mean(0), "Hazard")


class TwoPeriods(Minimal):
    """One exponential regression before `cut`, and another after it."""

    def __init__(self, cut=1.0):
        self.cut = cut

    def _solve(self, design, f):
        early = np.minimum(f.stop, self.cut) - np.minimum(f.start, self.cut)
        periods = (f.stop <= self.cut, early), (f.stop > self.cut, f.stop - f.start - early)
        fits = [newton(design, f.weight * f.event * ends, f.weight * t) for ends, t in periods]
        self.theta_, self.cov_ = map(np.array, zip(*fits, strict=True))

    def _cumulative_hazard(self, design, times):
        early, late = (lambda t, b=b: self._curve(b, design, t) for b in self.theta_)
        return early(np.minimum(times, self.cut)) + np.maximum(late(times) - late(self.cut), 0)

    def _hazard(self, design, times):
        rates = np.exp(with_ones(design) @ self.theta_.T)
        return np.where(times <= self.cut, rates[:, :1], rates[:, 1:])

    def _knots(self, end):
        return np.insert(super()._knots(end), 1, self.cut)

    def _risk(self, design):
        return design @ self.theta_[0, 1:]

    def summary(self):
        return Summary("Periods", self.names_, {"early": self.theta_[0], "late": self.theta_[1]})

    def _effects(self):
        return PeriodEffects(self)


class Clustered(Minimal):
    """Reports the log of each arm's crude rate, over that of all rows."""

    def _fit(self, X, y, sample_weight, progress):
        super()._fit(X, y, sample_weight, progress)
        labels, codes = np.unique(X["arm"], return_inverse=True)
        events, exposure = np.bincount(codes, y["event"]), np.bincount(codes, y["stop"])
        effects = np.log(events / exposure * exposure.sum() / events.sum())
        self.random_effects_ = [cluster_effects("arm", [labels], effects, events**-0.5, neutral=0)]

    def _resampling_column(self):
        return "arm"


def rows(X):
    return with_ones(np.column_stack([X["x"], X["noise"], X["arm"] == "b", X["arm"] == "c"]))


rng = np.random.default_rng(0)
N, Z, T = 500, norm.ppf(0.975), np.array([0.5, 1.5, 2.5])
X = pd.DataFrame({"x": rng.normal(size=N), "noise": rng.normal(size=N)})
X["arm"] = rng.choice(["a", "b", "c"], N)
A, TRUTH = rows(X), np.array([[-1.2, 0.6, 0, 0.5, -0.5], [-1.6, -0.4, 0, 0, 0.3]])
latent = rng.exponential(np.exp(-A @ TRUTH.T))
stop = np.minimum(latent.min(axis=1), 3)
cause = np.where(stop < 3, latent.argmin(axis=1) + 1, 0)
event = cause == 1
y, causes = make_target(stop, event), make_competing_target(stop, cause)
frame = dd.from_pandas(X.assign(stop=stop, event=event), npartitions=2)
FITS = [newton(A[:, 1:], 1.0 * (cause == k), stop) for k in (1, 2)]
(B, V), BOTH = FITS[0], np.concatenate([fit[0] for fit in FITS])
RATE, SE, V_BOTH = np.exp(A @ B), np.sqrt(np.diag(V)), block_diag(V, FITS[1][1])
layers = pytest.mark.parametrize("Model", [Minimal, Full])


def survival(theta, A, times=T):
    return np.exp(-np.exp(A @ theta)[:, None] * times)


def incidence(thetas, A, times=T):
    rates = np.exp(A @ thetas.reshape(2, -1).T)[..., None]
    total = rates.sum(axis=1, keepdims=True)
    return rates / total * -np.expm1(-total * times)


def delta_se(f, theta, cov):
    slopes = np.stack([f(theta + h) - f(theta - h) for h in 1e-5 * np.eye(len(theta))], -1) / 2e-5
    return np.sqrt((slopes @ cov * slopes).sum(axis=-1))


def assert_ratios(display, log_ratio, se, at=slice(None)):
    for name, z in ("estimate", 0), ("lower", -Z), ("upper", Z):
        assert_allclose(getattr(display, name)[at], np.exp(log_ratio + z * se))


@layers
def test_curves_survive_pickling_and_dask(Model):
    model, expected = pickle.loads(pickle.dumps(Model().fit(X, y))), survival(B, A)
    assert_allclose(model.predict_survival_function(X, T), expected)
    median = np.log(2) / RATE
    assert_allclose(model.predict_median(X), np.where(median <= 3, median, np.inf))
    assert_allclose(model.predict_restricted_mean(X, horizon=2.5), (1 - expected[:, 2]) / RATE)
    assert_allclose(model.residuals(X, y), event - RATE * stop)
    assert_allclose(predict_dask(model, frame, T).compute(scheduler="sync"), expected)
    curves = plots.SurvivalCurveDisplay.from_estimator(model, X[:2], T)
    assert_allclose(curves.survival, expected[:2])
    assert (curves.lower is None) == (Model is not Full)
    checked = validate(model, X, y, 1.5).summary().to_pandas()
    assert checked.loc["observed_expected", "lower"] < 1 < checked.loc["observed_expected", "upper"]
    groups = plots.CalibrationDisplay.from_estimator(model, X, y, 1.5)
    assert_allclose(groups.predicted, np.sort(1 - expected[:, 1]).reshape(5, -1).mean(axis=1))


def test_weights_and_late_entry():
    start, weight = 1 + stop / 3, np.arange(N) % 3
    model = Full().fit(X[["arm"]], make_target(1 + stop, event, start), sample_weight=weight)
    own = weight * (X["arm"] == X["arm"][0])
    rate, entry = own @ event / (own @ (1 + stop - start)), start[weight > 0].min()
    expected = np.exp(-rate * np.maximum(T - entry, 0))
    assert_allclose(model.predict_survival_function(X[["arm"]][:1], T)[0], expected)


@layers
def test_scorers(Model):
    model, higher = Model().fit(X, y), RATE[:, None] > RATE
    failed, free = event & (stop <= 1.5), stop > 1.5
    followed = (stop[:, None] <= stop).sum(axis=1)
    censored = (stop[:, None] > stop) & (cause == 2)
    uncensored = np.where(censored, 1 - 1 / followed, 1).prod(axis=1)
    inverse = failed / uncensored + free / np.prod(1 - 1 / followed[~free & ~event])
    pairs = np.outer(failed * inverse, free)
    for metric, times, expected in [
        ("concordance", None, higher[event[:, None] & (stop[:, None] < stop)].mean()),
        ("log_likelihood", [0, 1, 3], np.sum(event * np.log(RATE) - RATE * stop)),
        ("neg_brier", [1.5], -np.mean(inverse * (free - np.exp(-1.5 * RATE)) ** 2)),
        ("auc", [1.5], np.average(higher, weights=pairs)),
    ]:
        assert_allclose(make_scorer(metric, times)(model, X, y), expected, err_msg=metric)


def test_compare_pipeline_and_search():
    scorer, cv, expected = make_scorer("log_likelihood", [0, 3]), KFold(2), []
    for train, test in cv.split(X):
        eta = A[test] @ newton(A[train, 1:], 1.0 * event[train], stop[train])[0]
        expected.append(np.sum(event[test] * eta - np.exp(eta) * stop[test]))
    result = compare({"a": Minimal(), "b": Full()}, X, y, cv=cv, scoring=scorer)
    assert_allclose(list(result.scores.values()), [expected] * 2)
    pipeline = make_pipeline(StandardScaler(), Minimal())
    search = GridSearchCV(pipeline, {"minimal": [Full()]}, cv=cv, scoring=scorer).fit(A[:, 1:], y)
    assert_allclose(search.best_score_, np.mean(expected))
    scale = A[:, 1:].std(axis=0)
    assert_ratios(plots.ForestDisplay.from_estimator(search), B[1:] * scale, SE[1:] * scale)


def test_bootstrap():
    result = bootstrap(Full(), X, y, n_resamples=100, random_state=0)
    assert_allclose(result.se, SE[1:], rtol=0.25)
    few = bootstrap(Minimal(), X, y, lambda fit: fit.theta_[1:], n_resamples=3, random_state=0)
    assert_allclose(few.replicates, result.replicates[:3])


def test_sampling_weights():
    model = Full()
    model.weights = "sampling"
    assert_allclose(model.fit(X, y, np.full(N, 700)).coef_cov_, V[1:, 1:])


def test_intervals_and_constant_effects():
    model, se = Full().fit(X, y), delta_se(lambda b: A[:3] @ b, B, V)[:, None]
    limits = [survival(B, A[:3]) ** np.exp(z * se) for z in (Z, -Z)]
    assert_allclose(model.predict_survival_interval(X[:3], T), limits, atol=0.015)
    medians = np.log(2) / RATE[:3] * np.exp([-Z * se[:, 0], Z * se[:, 0]])
    assert_allclose(model.predict_median_interval(X[:3], horizon=100), medians, rtol=0.05)
    forest = plots.ForestDisplay.from_estimator(model)
    assert forest.labels == ["x", "noise", "arm", "a", "b", "c"]
    assert_ratios(forest, B[1:], SE[1:], [0, 1, 4, 5])
    assert_ratios(plots.EffectDisplay.from_estimator(model, X, "arm"), B[3:], SE[3:], [1, 2])
    noise = plots.EffectDisplay.from_estimator(model, X, "noise", reference=0, values=T)
    assert_ratios(noise, B[2] * T, SE[2] * T)
    assert_allclose(model.wald_test("noise").p_value, 2 * norm.sf(abs(B[2]) / SE[2]))


@pytest.mark.parametrize(("column", "values"), [("arm", ["a", "b"]), ("noise", [0, 1])])
@pytest.mark.parametrize("competing", [False, True])
def test_standardize(column, values, competing):
    model = CauseSpecific(Full()).fit(X, causes) if competing else Full().fit(X, y)
    curve, theta, cov = (incidence, BOTH, V_BOTH) if competing else (survival, B, V)
    first, second = (rows(X[:50].assign(**{column: value})) for value in values)
    result = standardize(model, X[:50], column, values, T)
    each = curve(theta, second) - curve(theta, first)
    assert_allclose(result.curves.estimate[0], curve(theta, first).mean(axis=0))
    assert_allclose(result.risk_difference.estimate[1], each.mean(0) * (1 if competing else -1))
    se = delta_se(lambda b: (curve(b, second) - curve(b, first)).mean(axis=0), theta, cov)
    assert_allclose(result.risk_difference.se[1], np.hypot(se, each.std(0) / 50**0.5), rtol=0.12)


@pytest.mark.parametrize("label", [None, 1])
def test_forecast_events(label):
    model = CauseSpecific(Full()).fit(X, causes) if label else Full().fit(X, y)

    def risk(b):
        return incidence(b, A)[:, 0] if label else 1 - survival(b[:5], A)

    forecast, p = forecast_events(model, X, 3, 3 + T, cause=label), risk(BOTH)
    assert_allclose(forecast.cumulative.expected, p.sum(axis=0), rtol=0.02)
    variance = (p * (1 - p)).sum(axis=0) + delta_se(lambda b: risk(b).sum(0), BOTH, V_BOTH) ** 2
    assert_allclose(forecast.draws.cumsum(axis=1).std(axis=0), np.sqrt(variance), rtol=0.1)


@layers
def test_cause_specific(Model):
    model = pickle.loads(pickle.dumps(CauseSpecific(Model()).fit(X, causes)))
    expected = incidence(BOTH, A)
    assert_allclose(model.predict_cumulative_incidence(X, T), expected)
    assert_allclose(plots.IncidenceDisplay.from_estimator(model, X, T).incidence, expected.mean(0))
    brier = np.mean((((cause == 2) & (stop <= 1.5)) - expected[:, 1, 1]) ** 2)
    assert_allclose(make_scorer("neg_brier", [1.5], cause=2)(model, X, causes), -brier)
    if Model is Full:
        lower, upper = model.predict_incidence_interval(X[:3], T)
        se = delta_se(lambda b: incidence(b, A[:3]), BOTH, V_BOTH)
        assert_allclose(upper - lower, 2 * Z * se, rtol=0.1)
        assert_allclose((lower + upper) / 2, expected[:3], atol=0.015)
        forest = plots.ForestDisplay.from_estimator(model, ["x"])
        assert_ratios(forest, BOTH[[1, 6]], np.sqrt(np.diag(V_BOTH))[[1, 6]], [1, 3])


@layers
def test_explain(Model):
    why = explain(Model().fit(X, y), X[:1], 1.5)
    typical = rows(why.typical_row)
    terms = ((A[0] - typical[0]) * B)[1:] @ np.eye(3)[[0, 1, 2, 2]]
    gap = survival(B, typical)[0, 1] - survival(B, A)[0, 1]
    assert_allclose(why.log_ratios[0], terms, atol=1e-12)
    assert_allclose(why.shares[0], gap * terms / terms.sum(), atol=1e-12)


def test_explain_effects_that_change():
    model = TwoPeriods().fit(X, y)
    why = explain(model, X[:1], 1.5)
    own, typical = A[:1], rows(why.typical_row)
    terms = ((own - typical) * model.theta_)[:, 1:] @ np.eye(3)[[0, 1, 2, 2]]
    gained = (np.exp(own @ model.theta_.T) - np.exp(typical @ model.theta_.T))[0] * [1, 0.5]
    of_hazard = gained / terms.sum(axis=1) @ terms
    gap = why.risk[0] - why.typical_risk
    assert_allclose(why.shares[0], gap * of_hazard / of_hazard.sum(), atol=1e-12)


def test_effects_that_change():
    model = TwoPeriods().fit(X, y)
    early, _ = newton(A[:, 1:], 1.0 * (event & (stop <= 1)), np.minimum(stop, 1))
    late, cov = newton(A[:, 1:], 1.0 * (event & (stop > 1)), np.maximum(stop - 1, 0))
    expected = survival(early, A, np.minimum(T, 1)) * survival(late, A, np.maximum(T - 1, 0))
    assert_allclose(model.predict_survival_function(X, T), expected)
    paths, se = plots.CoefficientDisplay.from_estimator(model), np.sqrt(np.diag(cov))
    assert_allclose(paths.estimate, [early, late])
    assert_allclose(paths.upper[1], late + Z * se)
    effect = plots.EffectDisplay.from_estimator(model, X, "arm", time=2)
    assert_ratios(effect, late[3:], se[3:], [1, 2])


@pytest.mark.parametrize(("terms", "n_panels"), [(["noise"], 1), ("noise", 1), (["arm"], 2)])
def test_paths_of_chosen_terms(terms, n_panels):
    display = plots.CoefficientDisplay.from_estimator(TwoPeriods().fit(X, y), terms)
    assert len(display.names) == n_panels


def test_paths_keep_their_names_in_a_pipeline():
    model = make_pipeline(StandardScaler(), TwoPeriods()).fit(X[["x", "noise"]], y)
    assert plots.CoefficientDisplay.from_estimator(model).names == ["intercept", "x", "noise"]


def test_paths_of_one_cause():
    model = CauseSpecific(TwoPeriods()).fit(X, causes)
    paths = plots.CoefficientDisplay.from_estimator(model, cause=2)
    late, _ = newton(A[:, 1:], 1.0 * ((cause == 2) & (stop > 1)), np.maximum(stop - 1, 0))
    assert_allclose(paths.estimate[1], late)


def test_cluster_effects():
    display = plots.ClusterEffectDisplay.from_estimator(Clustered().fit(X, y))
    own = np.array([X["arm"] == label for label in display.labels], dtype=float)
    expected = np.log(own @ event / (own @ stop) / (event.sum() / stop.sum()))
    assert_allclose([display.estimate, display.upper], expected + [[0], [Z]] / np.sqrt(own @ event))


@pytest.mark.parametrize("cluster", ["arm", None])
def test_bootstrap_redraws_clusters(cluster):
    options = {"cluster": cluster, "n_resamples": 10, "random_state": 0}
    with pytest.warns(InferenceWarning, match="3 clusters"):
        bootstrap(Clustered(), X, y, lambda fit: fit.theta_[1], **options)


def test_times_after_follow_up():
    assert_allclose(Full().fit(X, y).predict_survival_function(X, [9]), survival(B, A, 9))
    with pytest.warns(ExtrapolationWarning, match="Minimal"):
        Minimal().fit(X, y).predict_survival_function(X, [9])


def test_effects_after_follow_up_warn():
    with pytest.warns(ExtrapolationWarning, match="TwoPeriods"):
        plots.EffectDisplay.from_estimator(TwoPeriods().fit(X, y), X, "x", time=9)


def test_an_intercept_among_the_coefficients_is_refused():
    model = Full().fit(X, y)
    model.coef_, model.coef_cov_, model.coef_names_ = B, V, model.names_
    with pytest.raises(ValueError, match="coef_"):
        plots.EffectDisplay.from_estimator(model, X, "arm")


REFUSALS = {
    "survival interval": (Minimal, lambda m: m.predict_survival_interval(X, T), "Minimal.*draws"),
    "median interval": (Minimal, lambda m: m.predict_median_interval(X), "Minimal.*draws"),
    "standardize": (Minimal, lambda m: standardize(m, X, "x", [0, 1]), "Minimal.*draws"),
    "forecast": (Minimal, lambda m: forecast_events(m, X, 3, [4]), "draws.*Minimal"),
    "forest": (Minimal, plots.ForestDisplay.from_estimator, "Minimal"),
    "effect": (Minimal, lambda m: plots.EffectDisplay.from_estimator(m, X, "x"), "Minimal"),
    "paths": (Full, plots.CoefficientDisplay.from_estimator, "Full"),
    "forest of paths": (TwoPeriods, plots.ForestDisplay.from_estimator, "TwoPeriods change"),
    "clusters": (Full, plots.ClusterEffectDisplay.from_estimator, "clusters"),
    "approximation": (Full, lambda m: check_approximation(m, X, y), "Full"),
    "fit_dask": (Full, lambda m: fit_dask(m, frame, "stop", "event"), "Full"),
    "bootstrap": (Minimal, lambda m: bootstrap(m, X, y), "Minimal.*statistic"),
    "incidence": (Full, lambda m: plots.IncidenceDisplay.from_estimator(m, X), "competing"),
}
CAUSE_REFUSALS = {
    "interval": (Minimal, lambda m: m.predict_incidence_interval(X, T), "Minimal.*draws"),
    "forecast": (Minimal, lambda m: forecast_events(m, X, 3, [4], cause=1), "draws.*Minimal"),
    "standardize": REFUSALS["standardize"],
    "forest": REFUSALS["forest"],
    "paths": (TwoPeriods, plots.CoefficientDisplay.from_estimator, "Give `cause`, one of 1, 2"),
}


@pytest.mark.parametrize(("Model", "call", "words"), REFUSALS.values(), ids=REFUSALS)
def test_refusals(Model, call, words):
    with pytest.raises(ValueError, match=words):
        call(Model().fit(X, y))


@pytest.mark.parametrize(("Model", "call", "words"), CAUSE_REFUSALS.values(), ids=CAUSE_REFUSALS)
def test_refusals_of_cause_specific(Model, call, words):
    with pytest.raises(ValueError, match=words):
        call(CauseSpecific(Model()).fit(X, causes))
