"""The sandwich's recursions, against dense matrices."""

import numpy as np
import pytest
import textbook
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from dynhaz.statespace.constancy import constancy_test
from dynhaz.statespace.draws import draw_paths
from dynhaz.statespace.evidence import Evidence
from dynhaz.statespace.sandwich import Sandwich, with_noise
from dynhaz.statespace.smoother import smooth
from dynhaz.statespace.walk import Parameters, RandomWalk

T, P, MOVING = 6, 3, 2


def covariances(rng, *shape):
    roots = rng.normal(size=(*shape, 2 * shape[-1]))
    return roots @ roots.swapaxes(-1, -2) / shape[-1]


def setting(order, periods):
    rng, walk = np.random.default_rng(0), RandomWalk(P, MOVING, order, np.ones(T))
    own = Evidence(rng.normal(size=(T, P)), rng.normal(size=(T, P)), covariances(rng, T, P))
    noise, meat = covariances(rng, T, P) / 4, 5 * covariances(rng, P * (periods[-1] + 1))
    evidence, n = with_noise(own, noise), walk.n_states
    parameters = Parameters(np.zeros(n), 2 * np.eye(n), np.diag([0.3, 0.1]))
    return own, evidence, walk, parameters, Sandwich(evidence.information, noise, periods, meat)


def dense(own, sandwich, walk, parameters):
    """Return the covariance of all coefficients' errors, and that of the evidence's residuals."""
    Fs, steps = textbook.walk(P, MOVING, walk.order, walk.widths)
    chosen = (walk.n_states * np.arange(1, T + 1)[:, None] + np.arange(P)).ravel()
    prior = textbook.joint_prior(Fs, steps, *parameters)[1][np.ix_(chosen, chosen)]
    H, N, periods = block_diag(*own.information), block_diag(*sandwich.noise), sandwich.periods
    working = H + H @ N @ H
    # The scores' sums have the meat's covariance, and what they leave keeps the model's.
    add = np.kron(periods == np.unique(periods)[:, None], np.eye(P))
    slopes = working @ add.T @ np.linalg.inv(add @ working @ add.T)
    scores = working + slopes @ (sandwich.meat - add @ working @ add.T) @ slopes.T
    information = np.linalg.inv(np.linalg.inv(H) + N)
    estimates = np.linalg.solve(H, np.linalg.solve(H, scores).T)
    gain = prior @ np.linalg.inv(prior + np.linalg.inv(information))
    left = np.eye(T * P) - gain
    residuals = information @ left @ (estimates + prior) @ left.T @ information
    return gain @ estimates @ gain.T + left @ prior @ left.T, residuals


def test_noise_adds_to_the_covariance_of_each_bins_estimate():
    own, evidence, *_, sandwich = setting(1, np.arange(T))
    covs = [np.linalg.inv(each.information) for each in (own, evidence)]
    assert_allclose(covs[1], covs[0] + sandwich.noise)
    assert_allclose(covs[1] @ evidence.score[..., None], covs[0] @ own.score[..., None])


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("periods", [np.arange(T), np.array([0, 0, 0, 1, 2, 2])])
def test_covariances_and_draws(order, periods):
    own, evidence, walk, parameters, sandwich = setting(order, periods)
    expected, posterior = (
        dense(own, sandwich, walk, parameters)[0],
        smooth(evidence, walk, parameters),
    )
    blocks = expected.reshape(T, P, T, P)[np.arange(T), :, np.arange(T)]
    assert_allclose(sandwich.cov(posterior)[1:, :P, :P], blocks, atol=1e-9)

    rng, scale = np.random.default_rng(1), np.sqrt(expected.diagonal())
    draws = draw_paths([posterior], 1, walk.extended(1, 1.0), 100_000, rng, sandwich)
    found = np.cov(draws[:, :T].reshape(len(draws), -1).T)
    assert_allclose((found - expected) / np.outer(scale, scale), 0, atol=0.02)
    ahead = walk.predict(T - 1, posterior.mean[-1], sandwich.cov(posterior)[-1], parameters.Q)[1]
    assert_allclose(draws[:, T].var(axis=0), ahead.diagonal()[:P], rtol=0.02)


def test_the_constancy_statistic_is_scaled_by_the_sandwich():
    own, evidence, walk, parameters, sandwich = setting(1, np.array([0, 0, 1, 1, 2, 2]))
    held = parameters._replace(Q0=np.diag([1e4, 2, 2]), Q=np.diag([0.0, 0.1]))
    cov = dense(own, sandwich, walk, held)[1][::P, ::P]
    shift = smooth(evidence, walk, held).mean[1:] - evidence.point
    residuals = evidence.score[:, 0] - (evidence.information[:, 0] * shift).sum(axis=1)
    sums = np.tril(np.ones((T - 1, T)))
    expected = ((sums @ residuals) ** 2).sum() / np.trace(sums @ cov @ sums.T)
    assert_allclose(constancy_test(evidence, walk, parameters, 0, sandwich)[0], expected, rtol=1e-6)
