"""The search for a diagonal Q, against dense formulas and a general optimiser."""

import numpy as np
import pytest
import textbook
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.optimize import minimize

from dynhaz.statespace.evidence import BinBreakdown, Evidence
from dynhaz.statespace.mstep import FreeParameters, maximize
from dynhaz.statespace.smoother import smooth, smoother_for
from dynhaz.statespace.walk import Parameters, RandomWalk

seeds, orders = st.integers(0, 10**6), st.sampled_from([1, 2])
T, P, M = 6, 11, 10


def noisy_path(seed, order, n_bins=T):
    """Observe a path in which about half of the varying coefficients move."""
    rng = np.random.default_rng(seed)
    walk = RandomWalk(P, M, order, rng.uniform(0.5, 2, n_bins))
    q = rng.exponential(0.1, M) * rng.integers(2, size=M)
    steps = rng.normal(size=(n_bins, P)) * np.sqrt(np.append(q, 0))
    roots = rng.normal(size=(n_bins, P, 2 * P))
    score = (roots @ rng.normal(size=(n_bins, 2 * P, 1)))[..., 0]
    evidence = Evidence(steps.cumsum(axis=0), score, roots @ roots.swapaxes(1, 2))
    n = walk.n_states
    return evidence, walk, Parameters(rng.normal(size=n), 0.5 * np.eye(n), np.diag(q))


@settings(max_examples=15)
@given(seeds, orders, st.booleans())
def test_scores_and_average_information_are_those_of_a_dense_mixed_model(seed, order, profiled):
    evidence, walk, (a0, Q0, Q) = noisy_path(seed, order)
    pick = np.kron(np.eye(T + 1)[1:], np.eye(P, walk.n_states))

    def prior(*parameters):
        mean, cov = textbook.joint_prior(*textbook.walk(P, M, order, walk.widths), *parameters)
        return pick @ mean, pick @ cov @ pick.T

    errors = block_diag(*np.linalg.inv(evidence.information))
    mean, cov = prior(a0, Q0, Q)
    residual = evidence.point.ravel() + errors @ evidence.score.ravel() - mean
    precision = projection = np.linalg.inv(cov + errors)
    moves = np.eye(walk.n_states, 3) if profiled else None
    if profiled:
        design = np.array([prior(move, Q0, Q)[0] for move in moves.T]).T
        pulled = precision @ design
        projection = precision - pulled @ np.linalg.solve(design.T @ pulled, pulled.T)
    slopes = np.array([prior(a0, 0 * Q0, np.diag(unit))[1] for unit in np.eye(M)])
    working = slopes @ projection @ residual

    posterior = smoother_for(evidence, walk)(Parameters(a0, Q0, Q), moves)
    observed, expected = posterior.variance_scores()
    assert_allclose(observed, working @ projection @ residual / 2, rtol=1e-7)
    assert_allclose(expected, (slopes * precision).sum(axis=(1, 2)) / 2, rtol=1e-7)
    which = np.array([0, 3, 4, 9])
    dense = (working @ projection @ working.T / 2)[np.ix_(which, which)]
    assert_allclose(posterior.average_information(which), dense, atol=1e-8 * dense.max())


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("seed", range(4))
def test_repeated_searches_end_where_a_general_optimiser_gains_nothing(seed, order):
    evidence, walk, parameters = noisy_path(seed, order, 30)
    resolution, ceiling = np.full(M, 1e-4), np.r_[1e-3, np.full(M - 1, 100.0)]
    noisy, no_moves = np.arange(M) != 1, np.zeros_like(parameters.Q0)
    unknowns = FreeParameters(no_moves, "diagonal", noisy, resolution, resolution, ceiling, False)
    parameters = parameters._replace(Q=np.diag(0.01 * noisy))
    for _ in range(4):
        best = maximize(evidence, walk, parameters, unknowns, 1e-9, np.full(M, np.inf))
        parameters = best.parameters

    def loss(level):
        Q = np.diag(resolution * np.expm1(level))
        return -smooth(evidence, walk, parameters._replace(Q=Q)).log_likelihood

    highest = np.log1p(ceiling / resolution) * noisy
    levels = unknowns.Q_level(parameters.Q)
    other = minimize(loss, levels, method="L-BFGS-B", bounds=np.c_[np.zeros(M), highest])
    assert best.log_likelihood > -other.fun - 1e-8
    assert (levels <= highest + 1e-12).all()
    assert (levels[2:] == 0).any()


def test_negative_information_names_its_bin():
    evidence, walk, parameters = noisy_path(0, 1)
    evidence.information[3] *= -100
    with pytest.raises(BinBreakdown) as caught:
        smooth(evidence, walk, parameters._replace(Q=np.eye(M)))
    assert caught.value.index == 3
