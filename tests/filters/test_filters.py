import numpy as np
import pytest
import textbook
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.special import logsumexp
from support import Probit, errors, ignore_convergence, ignore_given_bins, load, terms

from dynhaz import DynamicHazard
from dynhaz.datasets import make_dynamic_hazard
from dynhaz.filters import EKF, UKF, Evidence, Filter, Laplace

LINKS = ["exponential", "logit", "cloglog"]
EDGES = np.arange(6.0)
A0, Q0, Q = np.array([-2.0, 0.3, 0.0]), 0.05, 0.02


def small(link, n=150):
    X, y, _ = make_dynamic_hazard(n, 2, 5, link=link, n_visits=2, random_state=3)
    design = np.column_stack([np.ones(len(X)), X])
    bins = [textbook.risk_set(y, t, t + 1, link) for t in range(5)]
    return X, y, [(design[rows], outcome, exposure) for rows, outcome, exposure in bins]


def one_pass(link, filter, X, y, order=1, **changes):
    settings = {
        "a0": A0,
        "Q": Q,
        "Q0": Q0,
        "standardize": False,
        "accelerate": False,
        "max_iter": 1,
    }
    return DynamicHazard(link, order, filter, EDGES, **(settings | changes)).fit(X, y)


def check_against_rts(model, correct, order=1):
    prior = np.tile(A0, order), Q0 * np.eye(3 * order), Q * np.eye(3)
    mean, cov, _ = textbook.rts(*textbook.walk(3, 3, order, np.ones(5)), *prior, correct)
    assert_allclose(terms(model), mean[1:, :3], atol=1e-9)
    assert_allclose(model.coef_cov_, cov[1:, 1:3, 1:3], atol=1e-9)


@ignore_convergence
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("hyper", [(1, 0, 0), (1, 2, 1), (0.8, 2, 0), (1, 0, -0.5)])
def test_woodbury_ukf_equals_the_textbook_ukf(link, order, hyper):
    X, y, bins = small(link)
    model = one_pass(link, UKF(*hyper), X, y, order)
    check_against_rts(
        model, lambda t, a, V: textbook.unscented_update(link, *bins[t], a, V, *hyper), order
    )


@ignore_convergence
def test_min_variance_clips_the_linear_predictor():
    X, y, bins = small("logit")
    model = one_pass("logit", UKF(kappa=1, min_variance=0.09), X, y)
    limit = np.log(0.9 / 0.1)
    check_against_rts(
        model, lambda t, a, V: textbook.unscented_update("logit", *bins[t], a, V, 1, 0, 1, limit)
    )


@ignore_convergence
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(("rate", "steps"), [(1, 1), (0.6, 1), (0.6, 3), (1, 2), (0.5, 60)])
def test_ekf_takes_the_textbook_steps(link, rate, steps):
    X, y, bins = small(link)

    def correct(t, mean, cov):
        precision, b = np.linalg.inv(cov), mean
        for _ in range(steps):
            u, U, _ = textbook.fisher_sums(link, bins[t][0], b, *bins[t][1:])
            V = np.linalg.inv(precision + U)
            b = b + rate * V @ (u - precision @ (b - mean))
        return b, V

    check_against_rts(one_pass(link, EKF(rate, steps, tol=0), X, y), correct)


@ignore_convergence
@pytest.mark.parametrize("rate", [1.0, 2.5])
def test_safeguarded_steps_reach_the_mode_from_far_away(rate):
    X, y, _ = small("exponential")
    far = {"a0": [-12, 0, 0], "Q0": 1e6}
    model = one_pass("exponential", EKF(rate, 200, tol=1e-8), X, y, **far)
    near = one_pass("exponential", EKF(tol=1e-8), X, y, Q0=1e6)
    assert_allclose(terms(model), terms(near), atol=1e-4)


@ignore_convergence
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("order", [1, 2])
def test_laplace_equals_a_dense_newton_solve(link, order):
    X, y, bins = small(link)
    prior = np.tile(A0, order), Q0 * np.eye(3 * order), Q * np.eye(3)
    mean, cov = textbook.joint_prior(*textbook.walk(3, 3, order, np.ones(5)), *prior)
    pick = np.kron(np.eye(6)[1:], np.eye(3, 3 * order))
    mean, cov = pick @ mean, pick @ cov @ pick.T
    precision, path = np.linalg.inv(cov), mean.copy()
    for _ in range(60):
        sums = [
            textbook.fisher_sums(link, d, b, *rest)
            for (d, *rest), b in zip(bins, path.reshape(5, 3), strict=True)
        ]
        u, U, value = zip(*sums, strict=True)
        hessian = precision + block_diag(*U)
        path += np.linalg.solve(hessian, np.concatenate(u) - precision @ (path - mean))
    penalty = (path - mean) @ precision @ (path - mean) + np.linalg.slogdet(cov @ hessian)[1]

    model = one_pass(link, Laplace(tol=1e-10), X, y, order)
    assert_allclose(terms(model).ravel(), path, atol=1e-8)
    assert_allclose(errors(model).ravel() ** 2, np.diag(np.linalg.inv(hessian)), rtol=1e-8)
    assert model.log_likelihood_ == pytest.approx(sum(value) - penalty / 2, abs=1e-7)


@pytest.mark.parametrize("link", LINKS)
def test_laplace_with_every_term_fixed_is_the_static_glm(link):
    X, y, bins = small(link)
    design, *rest = (np.concatenate(part) for part in zip(*bins, strict=True))
    coef = A0.copy()
    for _ in range(60):
        u, U, _ = textbook.fisher_sums(link, design, coef, *rest)
        coef += np.linalg.solve(U, u)
    se = np.sqrt(np.diag(np.linalg.inv(U)))
    model = DynamicHazard(link, filter="laplace", bins=EDGES, fixed=["intercept", 0, 1]).fit(X, y)
    assert_allclose(terms(model), np.tile(coef, (5, 1)), atol=1e-7)
    assert_allclose(errors(model), np.tile(se, (5, 1)), rtol=1e-5)
    assert_allclose(np.hstack(model.static_coefficients()), np.r_[coef, se], rtol=1e-5)
    assert model.Q_.shape == (0, 0)


@ignore_convergence
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("filter", ["laplace", "ekf"])
def test_log_likelihood_is_close_to_numerical_integration(link, filter):
    """Two intercepts and a fixed slope: three dimensions, on a fine grid."""
    X, y, _ = make_dynamic_hazard(400, 1, 2, link=link, random_state=0)
    model = DynamicHazard(
        link,
        1,
        filter,
        [0, 1, 2],
        fixed=[0],
        a0=[-1, 0.5],
        Q=0.1,
        Q0=0.2,
        standardize=False,
        accelerate=False,
        max_iter=1,
    ).fit(X, y)
    level, slope = np.linspace(-2.5, 0.5, 121), np.linspace(-0.3, 1.7, 81)

    def normal(x, variance):
        return -(x**2 / variance + np.log(2 * np.pi * variance)) / 2

    by_bin = []
    for t in (0, 1):
        rows, outcome, exposure = textbook.risk_set(y, t, t + 1, link)
        eta = np.minimum(level[:, None, None] + slope[:, None] * X[rows, 0], 3.5)
        by_bin.append(textbook.log_likelihood(link, eta, outcome, exposure).sum(axis=-1))
    joint = (by_bin[0] + normal(level + 1, 0.3)[:, None] + normal(slope - 0.5, 0.2))[:, None]
    joint = joint + by_bin[1] + normal(level - level[:, None], 0.1)[..., None]
    assert model.log_likelihood_ == pytest.approx(logsumexp(joint) + 3 * np.log(0.025), abs=0.03)


class QuasiNewtonFilter(Filter):
    """Finds each bin's mode with SciPy, and reports moments rather than evidence."""

    def __init__(self, gtol=1e-7):
        self.gtol = gtol

    def correct(self, risk_set, prediction):
        precision = np.linalg.inv(prediction.cov)

        def loss(b):
            sums, pull = risk_set.fisher_sums(b), precision @ (b - prediction.mean)
            return pull @ (b - prediction.mean) / 2 - sums.log_likelihood, pull - sums.score

        mode = minimize(loss, prediction.mean, jac=True, options={"gtol": self.gtol}).x
        cov = np.linalg.inv(precision + risk_set.fisher_sums(mode).information)
        return Evidence.from_moments(prediction.mean, prediction.cov, mode, cov)


@ignore_given_bins
@pytest.mark.parametrize("link", ["exponential", Probit()], ids=str)
def test_a_filter_from_outside_the_package(link):
    X, y = load("veteran")
    own = DynamicHazard(link, filter=QuasiNewtonFilter(), bins=np.arange(0, 301, 30))
    own.set_params(filter__gtol=1e-8).fit(X, y)
    ekf = DynamicHazard(link, bins=own.bins).fit(X, y)
    assert repr(own.filter_) == "QuasiNewtonFilter(gtol=1e-08)"
    assert np.abs((terms(own) - terms(ekf)) / errors(ekf)).max() < 0.01
