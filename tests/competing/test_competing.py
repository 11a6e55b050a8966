import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import softmax
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import ESTIMATORS, cohort, reference, table

from dynhaz import (
    CauseSpecific,
    ClusteredCompetingRisks,
    CoxPoisson,
    DynamicHazard,
    make_competing_target,
    make_target,
)
from dynhaz.competing.likelihood import Likelihood, root_mask
from dynhaz.datasets import make_clustered_competing_risks
from dynhaz.kernels.elementary import mills_ratio
from dynhaz.kernels.threads import Workers
from dynhaz.model_selection import SubjectKFold, compare, split_rows
from dynhaz.nonparametric import aalen_johansen, kaplan_meier
from dynhaz.plotting import IncidenceDisplay

# One worker runs them all, so that the kernels compile once.
pytestmark = pytest.mark.xdist_group("competing")

REFERENCE = {name: np.ravel(entry)[0] for name, entry in reference("other_models").items()}
X, Y, TRUTH = make_clustered_competing_risks(
    400, 1 + np.arange(400) % 4, covariance=[1, 0.8, 0.6, 0.7], random_state=0
)
MODEL = ClusteredCompetingRisks(1, 80, n_nodes=3, covariance="diagonal")
TIMES = np.array([30.0, 45, 60, 90])


@pytest.fixture(scope="module")
def pairs():
    data = table("simulated_pairs")
    rows, y = data[["x", "pair"]], make_competing_target(data.stop, data.cause)
    return ClusteredCompetingRisks("pair", 80).fit(rows, y), rows, y


@pytest.fixture(scope="module")
def usual():
    return clone(MODEL).fit(X, Y)


def test_agrees_with_mmcif(pairs):
    model, expected = pairs[0], REFERENCE["clustered_competing_risks"]["expected"]
    assert model.log_likelihood_ == pytest.approx(expected["log_likelihood"], abs=0.05)
    assert_allclose(
        np.c_[model.risk_intercept_, model.risk_coef_],
        expected["risk_intercept_and_coef"],
        atol=0.02,
    )
    assert_allclose(
        np.c_[model.timing_intercept_, model.timing_coef_],
        expected["timing_intercept_and_coef"],
        atol=0.02,
    )
    assert_allclose(model.time_slope_, expected["time_slope"], atol=0.02)
    assert_allclose(model.covariance_, expected["covariance"], atol=0.02)
    assert len(model.summary().to_pandas()) == 20


def test_the_mills_ratio():
    x = np.geomspace(1e-3, 30, 200)
    assert_allclose([mills_ratio(v) for v in x], stats.norm.sf(x) / stats.norm.pdf(x), rtol=1e-12)


@pytest.mark.parametrize("n_causes", [1, 2, 3])
@pytest.mark.parametrize("is_laplace", [True, False])
def test_gradients_equal_numerical_ones(n_causes, is_laplace):
    rng = np.random.default_rng(0)
    shape = (n_causes, 2)
    rows, y, _ = make_clustered_competing_risks(
        20,
        np.r_[12, np.arange(19) % 3 + 1],
        risk=np.zeros(shape),
        timing=np.zeros(shape),
        time_slope=np.ones(n_causes),
        covariance=0.5,
        random_state=1,
    )
    y = make_competing_target(y["stop"], y["cause"], y["stop"] * (rng.random(len(y)) < 0.3) / 2)
    model = ClusteredCompetingRisks(1, 80, covariance="none").fit(rows, y)
    members = model._evaluate(rows, y, rng.integers(1, 3, len(y)))[1].members
    mask, n_nodes = root_mask("full", n_causes), 1 if is_laplace else 15 - 3 * n_causes
    likelihood = Likelihood(members, mask, (n_nodes, n_nodes), Workers(1))
    x = np.append(model._fields["x"], rng.uniform(-0.3, 0.3, mask.sum()))
    directions = rng.normal(size=(4, len(x)))
    numerical = [
        (likelihood(x + 1e-5 * d)[0] - likelihood(x - 1e-5 * d)[0]) / 2e-5 for d in directions
    ]
    assert_allclose(directions @ likelihood(x)[1], numerical, atol=1e-6 if is_laplace else 1e-3)


def simulated_incidence(model, x, times, n=2**17):
    """Return incidences and densities, shape (draws, causes, times), at quasi-random effects."""
    effects = stats.qmc.MultivariateNormalQMC(np.zeros(4), model.covariance_, seed=0).random(n)
    risk = softmax(
        np.c_[model.risk_intercept_ + model.risk_coef_[:, 0] * x + effects[:, :2], np.zeros(n)],
        axis=1,
    )[:, :2, None]
    slope, times = model.time_slope_[:, None], np.asarray(times, dtype=float)
    z = (
        slope * np.arctanh(times / 40 - 1)
        - (model.timing_intercept_ + model.timing_coef_[:, 0] * x + effects[:, 2:])[..., None]
    )
    return risk * stats.norm.cdf(z), risk * stats.norm.pdf(z) * slope * 40 / (times * (80 - times))


def test_likelihood_and_incidences_equal_brute_force_integrals(pairs):
    model = pairs[0]
    F, f = simulated_incidence(model, 0.5, [30, 45, 60])
    alive, rows = 1 - F.sum(axis=1), pd.DataFrame({"x": 0.5, "pair": [7, 7, 7]})
    # One dies of cause 2 at 45, one is censored at 60, and one enters at 30 and is censored at 45.
    y = make_competing_target([45, 60, 45], [2, 0, 0], start=[0, 0, 30])
    assert model.score(rows, y) == pytest.approx(
        np.log(np.mean(f[:, 1, 1] * alive[:, 2] * alive[:, 1]) / alive[:, 0].mean()), abs=2e-3
    )

    strangers = pd.DataFrame({"x": 0.5, "pair": [7, 8]})
    assert_allclose(
        model.predict_cumulative_incidence(strangers, [30, 45, 60]), [F.mean(axis=0)] * 2, atol=2e-4
    )
    given = model.predict_cumulative_incidence(strangers, [30, 45, 60], relatives=(rows[:1], y[:1]))
    assert_allclose(given, [np.average(F, axis=0, weights=f[:, 1, 1]), F.mean(axis=0)], atol=5e-4)


def test_cluster_effects_and_their_curves(usual):
    effects = usual.predict_effects(X, Y)
    assert all(
        np.corrcoef(effects[:, k], TRUTH.effects[X[:, 1].astype(int), k])[0, 1] > 0.35
        for k in range(4)
    )
    odds = np.exp(usual.risk_intercept_ + X[:, :1] * usual.risk_coef_.T + effects[:, :2])
    curves = usual.predict_cumulative_incidence(X, [0, 80, 99], effects=effects)
    assert_allclose(curves, (odds / (1 + odds.sum(axis=1, keepdims=True)))[..., None] * [0, 1, 1])


def test_parameters_are_recovered_within_their_errors(usual):
    pairs = [
        (usual.risk_coef_[:, 0] - TRUTH.risk[:, 1], usual.risk_coef_se_[:, 0]),
        (usual.timing_intercept_ - TRUTH.timing[:, 0], usual.timing_intercept_se_),
        (usual.time_slope_ - TRUTH.time_slope, usual.time_slope_se_),
        (np.diag(usual.covariance_ - TRUTH.covariance), np.diag(usual.covariance_se_)),
    ]
    z = np.concatenate([error / se for error, se in pairs])
    assert 0.3 < np.sqrt(np.mean(z**2)) < 1.8


def test_structures_are_nested(pairs):
    full, rows, y = pairs
    fits = [
        ClusteredCompetingRisks("pair", 80, covariance=c).fit(rows, y)
        for c in (None, "diagonal", "block")
    ] + [full]
    assert (np.diff([fit.log_likelihood_ for fit in fits]) > 0).all()
    assert [np.count_nonzero(fit.covariance_) for fit in fits] == [0, 4, 8, 16]


def same_fit(model, usual, rows=X, times=TIMES):
    assert_allclose(
        model.predict_cumulative_incidence(rows[:9], times),
        usual.predict_cumulative_incidence(X[:9], TIMES),
        atol=1e-5,
    )


def test_order_splitting_weights_units_and_threads_change_nothing(usual):
    rng = np.random.default_rng(0)
    order, weight = rng.permutation(len(Y)), rng.integers(0, 3, len(Y))
    same_fit(clone(MODEL).fit(*split_rows(X[order], Y[order], [20, 50.5])[:2]), usual)
    rows = np.repeat(np.arange(len(Y)), weight)
    same_fit(clone(MODEL).fit(X, Y, weight), clone(MODEL).fit(X[rows], Y[rows]))
    other = pd.DataFrame({"x": 1.7e9 + 1e4 * X[:, 0], "family": [f"f{k}" for k in X[:, 1]]})
    scaled = make_competing_target(
        1e10 * Y["stop"], np.array(["alive", "a", "b"])[Y["cause"]], censored="alive"
    )
    same_fit(clone(MODEL).set_params(horizon=8e11).fit(other, scaled), usual, other, 1e10 * TIMES)
    assert_array_equal(
        clone(MODEL).set_params(n_threads=1).fit(X, Y).covariance_, usual.covariance_
    )
    same_fit(pickle.loads(pickle.dumps(usual)), usual)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (np.ones(len(X)), "constant"),
        (2 * X[:, 0], "collinear"),
        (~Y["event"] & (X[:, 0] > 0), "separates"),
    ],
)
def test_columns_that_cannot_be_estimated(column, message):
    with pytest.warns(UserWarning, match=message):
        model = ClusteredCompetingRisks(1, 80, covariance="none").fit(np.c_[X, column], Y)
    assert np.abs(np.c_[model.risk_coef_, model.timing_coef_, model.risk_coef_se_]).max() < 15


def test_singletons_and_late_events_are_reported():
    with pytest.warns(UserWarning, match="not identified: every cluster has a single member"):
        clone(MODEL).set_params(n_nodes=1).fit(np.c_[X[:, 0], np.arange(len(X))], Y)
    n_late = np.sum(Y["event"] & (Y["stop"] >= 60))
    with pytest.warns(UserWarning, match=f"{n_late} event.* horizon of 60"):
        late = ClusteredCompetingRisks(1, 60, covariance="none").fit(X, Y)
    censored = make_competing_target(np.minimum(Y["stop"], 60), Y["cause"] * (Y["stop"] < 60))
    assert late.log_likelihood_ == pytest.approx(clone(late).fit(X, censored).log_likelihood_)


def test_held_out_likelihood_prefers_latent_effects():
    cv = SubjectKFold(3, cluster=1)
    assert not any(set(X[train, 1]) & set(X[test, 1]) for train, test in cv.split(X, Y))
    result = compare(
        {"none": clone(MODEL).set_params(covariance="none"), "diagonal": MODEL},
        X,
        Y,
        cv=cv,
        scoring=None,
    )
    assert result.summary()["difference"][1] > 0
    assert_allclose(cross_val_score(MODEL, X, Y, cv=cv), result.scores["diagonal"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: make_competing_target([1, 2], ["a", "b"]), "`censored=`"),
        (
            lambda: make_competing_target([1, 2, 3], ["a", "b", "Alive"], censored="alive"),
            "not among",
        ),
        (lambda: make_competing_target([1, 2], [1, np.nan]), "`cause` is missing"),
        (lambda: MODEL.fit(X, make_target(Y["stop"], Y["event"])), "make_competing_target"),
        (lambda: CoxPoisson().fit(X, Y), "CauseSpecific"),
        (
            lambda: MODEL.fit(
                X,
                make_competing_target(
                    Y["stop"],
                    np.r_[3, Y["cause"][1:]] * (Y["stop"] < 80)
                    + 4 * (Y["stop"] == Y["stop"].min()),
                ),
            ),
            "fewer than two",
        ),
        (lambda: MODEL.fit(X[:2], make_competing_target([0, 1], [1, 1])), "time of 0"),
        (
            lambda: MODEL.fit(X[:2], make_competing_target([1, 2], [0, 1], [0, 1], [5, 5])),
            "Subject 5 has",
        ),
        (lambda: clone(MODEL).set_params(n_nodes=99).fit(X, Y), "would need"),
        (lambda: MODEL.fit(X * [np.nan, 1], Y), "column 'x0'"),
        (lambda: CauseSpecific(StandardScaler()).fit(X, Y), "hazard estimator"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_aalen_johansen_agrees_with_r():
    case, data = REFERENCE["aalen_johansen"], table("mgus2_causes")
    curves = aalen_johansen(make_competing_target(data.stop, data.cause))
    shown = curves.at(case["times"])
    assert_allclose(
        [shown.estimate, shown.se],
        [case["expected"]["incidence_by_cause"], case["expected"]["se_by_cause"]],
        rtol=1e-6,
    )
    assert_allclose(
        curves.estimate.sum(axis=0)
        + kaplan_meier(make_target(data.stop, data.cause > 0)).estimate[0],
        1,
    )
    assert aalen_johansen(make_competing_target(data.stop, data.cause), data.male).labels == [
        (0, 1),
        (0, 2),
        (1, 1),
        (1, 2),
    ]


@pytest.mark.parametrize("name", ESTIMATORS)
def test_cause_specific_fits_of_every_estimator(name):
    rows, time, event = cohort(500)
    y = make_competing_target(time, event * np.where(np.arange(500) % 3, 1, 2))
    model = CauseSpecific(ESTIMATORS[name]).fit(rows, y)
    incidence = model.predict_cumulative_incidence(rows, TIMES[:3])
    hazard = sum(
        fit.predict_cumulative_hazard_function(rows, TIMES[:3]) for fit in model.estimators_
    )
    if getattr(model.estimator, "link", "exponential") == "exponential":
        assert_allclose(incidence.sum(axis=1) + np.exp(-hazard), 1)
    else:  # the causes' chances of each bin add up
        edges = model.estimators_[0].bin_edges_[:8]
        each = np.array([fit.predict_survival_function(rows, edges) for fit in model.estimators_])
        leaving = (1 - each[..., 1:] / each[..., :-1]).sum(axis=0)
        assert_allclose(model.predict_survival_function(rows, edges[1:]), (1 - leaving).cumprod(1))
    assert_allclose(incidence.mean(axis=0), aalen_johansen(y).at(TIMES[:3]).estimate, atol=0.05)
    assert_array_equal(*(getattr(fit, "bin_edges_", 0) for fit in model.estimators_))
    assert model.score(rows, y) > 0.6
    assert "2: age" in model.summary().index


def test_constant_hazards_give_the_closed_form():
    pipeline = make_pipeline(StandardScaler(), DynamicHazard(fixed=["intercept", 0]))
    model = CauseSpecific(pipeline).fit(X[:, :1], Y, np.ones(len(Y)))
    rates = np.ravel(
        [
            fit[-1].predict_hazard_function(fit[0].transform(X[:1, :1]), [1])
            for fit in model.estimators_
        ]
    )
    assert_allclose(
        model.predict_cumulative_incidence(X[:1, :1], TIMES)[0],
        np.outer(rates / rates.sum(), 1 - np.exp(-rates.sum() * TIMES)),
    )


def test_incidence_is_drawn_over_aalen_johansen(usual):
    ax = aalen_johansen(Y).plot().ax_
    display = IncidenceDisplay.from_estimator(usual, X[:200], TIMES, ax=ax)
    display.figure_.canvas.draw()
    assert [line.get_color() for line in ax.lines[2:]] == [
        line.get_color() for line in ax.lines[:2]
    ]
    assert_allclose(display.incidence, aalen_johansen(Y).at(TIMES).estimate, atol=0.04)
