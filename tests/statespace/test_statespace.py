import numpy as np
import pytest
import textbook
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.stats import chi2

from dynhaz.statespace.constancy import chi_square_sum_tail
from dynhaz.statespace.evidence import Evidence
from dynhaz.statespace.mstep import FreeParameters, em_step
from dynhaz.statespace.smoother import smooth
from dynhaz.statespace.walk import Parameters, RandomWalk

seeds, orders = st.integers(0, 10**6), st.sampled_from([1, 2])


def covariance(rng, n, rank=None):
    root = rng.normal(size=(n, n + 2 if rank is None else rank))
    return root @ root.T / 4


def problem(seed, order, m=2, Q_rank=None):
    rng, T, p = np.random.default_rng(seed), 5, 3
    walk = RandomWalk(p, m, order, rng.uniform(0.5, 2, T))
    # Some bins have no information, and some have it in only a few directions.
    information = np.array([covariance(rng, p, rng.integers(5)) for _ in range(T)])
    score = (information @ rng.normal(size=(T, p, 1)))[..., 0]
    n = walk.n_states
    parameters = Parameters(rng.normal(size=n), covariance(rng, n), covariance(rng, m, Q_rank))
    return Evidence(rng.normal(size=(T, p)), score, information), walk, parameters


@settings(max_examples=40)
@given(seeds, orders, st.integers(0, 3), st.sampled_from([0, 1, None]))
def test_smoother_equals_the_dense_gaussian_posterior(seed, order, m, Q_rank):
    evidence, walk, parameters = problem(seed, order, m, Q_rank)
    n = walk.n_states
    mean, cov = textbook.joint_prior(*textbook.walk(3, m, order, walk.widths), *parameters)
    pick = np.kron(np.eye(6)[1:], np.eye(3, n))
    information, gap = block_diag(*evidence.information), pick @ mean - evidence.point.ravel()
    gradient = pick.T @ (evidence.score.ravel() - information @ gap)
    system = np.eye(len(mean)) + cov @ pick.T @ information @ pick
    dense = np.linalg.solve(system, cov)
    at_mean = evidence.score.ravel() @ gap - gap @ information @ gap / 2

    posterior = smooth(evidence, walk, parameters)
    assert_allclose(posterior.mean.ravel(), mean + dense @ gradient, atol=1e-8)
    blocks = dense.reshape(6, n, 6, n)
    assert_allclose(posterior.cov, [blocks[t, :, t] for t in range(6)], atol=1e-8)
    assert_allclose(
        posterior.gains @ posterior.cov[:-1], [blocks[t + 1, :, t] for t in range(5)], atol=1e-8
    )
    expected = at_mean + (gradient @ dense @ gradient - np.linalg.slogdet(system)[1]) / 2
    assert posterior.log_likelihood == pytest.approx(expected, abs=1e-7)


@given(seeds, orders)
def test_smoother_and_m_step_equal_the_textbook_recursions(seed, order):
    evidence, walk, parameters = problem(seed, order)
    (Fs, steps), pick = textbook.walk(3, 2, order, walk.widths), np.eye(3, walk.n_states)

    def correct(t, mean, cov):
        point, score, information = (part[t] for part in evidence)
        cov = np.linalg.inv(np.linalg.inv(cov) + pick.T @ information @ pick)
        return mean + cov @ pick.T @ (score - information @ (pick @ mean - point)), cov

    a, V, B = textbook.rts(Fs, steps, *parameters, correct)
    Q = 0
    for t, (F, width) in enumerate(zip(Fs, steps, strict=True)):
        e, C = a[t + 1] - F @ a[t], F @ B[t] @ V[t + 1]
        Q += (np.outer(e, e) + V[t + 1] - C - C.T + F @ V[t] @ F.T)[:2, :2] / width / 5

    posterior = smooth(evidence, walk, parameters)
    assert_allclose(posterior.mean, a, atol=1e-8)
    ones = np.ones(2)
    for structure, expected in {
        "full": Q,
        "diagonal": Q * np.eye(2),
        "fixed": parameters.Q,
    }.items():
        unknowns = FreeParameters(
            np.eye(walk.n_states), structure, ones > 0, ones, ones, np.inf * ones, True
        )
        for ours, theirs in zip(
            em_step(posterior, walk, unknowns), (a[0], V[0], expected), strict=True
        ):
            assert_allclose(ours, theirs, atol=1e-8)


@given(seeds, orders)
def test_gradient_in_Q_is_the_numerical_one(seed, order):
    evidence, walk, parameters = problem(seed, order)
    step = 1e-6 * covariance(np.random.default_rng(seed + 1), 2)
    above, below = (
        smooth(evidence, walk, parameters._replace(Q=parameters.Q + sign * step)).log_likelihood
        for sign in (1, -1)
    )
    gradient = smooth(evidence, walk, parameters).Q_gradient
    assert np.sum(gradient * step) == pytest.approx((above - below) / 2, rel=1e-4, abs=1e-11)


@pytest.mark.parametrize("df", [1, 3, 20])
@pytest.mark.parametrize("x", [1e-6, 0.5, 1.0, 6.0, 50.0])
def test_tail_of_equal_weights_is_the_chi_square(df, x):
    assert chi_square_sum_tail(np.full(df, 1 / df), x) == pytest.approx(
        chi2.sf(df * x, df), rel=1e-6
    )


@given(seeds, orders)
def test_forecasts_equal_the_dense_prior_of_further_bins(seed, order):
    _, walk, (a0, Q0, Q) = problem(seed, order)
    Fs, steps = textbook.walk(3, 2, order, np.r_[walk.widths, [0.3] * 6], walk.widths.mean())
    mean, cov = textbook.joint_prior(Fs[5:], steps[5:], a0, Q0, Q)
    mean, cov = mean.reshape(7, -1)[:, :3], np.diag(cov).reshape(7, -1)[:, :3]
    maps, added = walk.ahead(np.arange(7.0), 0.3)
    assert_allclose(maps @ a0, mean, atol=1e-10)
    assert_allclose(walk.forecast(a0, 6, 0.3), mean[1:], atol=1e-10)
    ours = (maps @ Q0 * maps).sum(axis=2) + np.outer(added, [*np.diag(Q), 0])
    assert_allclose(ours, cov, rtol=1e-9)
    assert_allclose(walk.extended(6, 0.3).steps, steps)
