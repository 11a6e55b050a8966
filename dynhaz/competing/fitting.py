"""Fit the clustered competing-risks model: without latent effects first, then with them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dynhaz.base.separation import maximize_finite, warn_separating, weak_ridge
from dynhaz.competing.likelihood import Likelihood
from dynhaz.numerics.linalg import solve_scaled
from dynhaz.numerics.newton import Sums
from dynhaz.numerics.quasinewton import (
    information_by_differences,
    made_positive,
    maximize_bfgs,
    positive_inverse,
)
from dynhaz.support.arrays import Bools, Floats

_FIRST_DEVIATION = 0.6
# A standard error, in working units, that no estimable coefficient has.
_WILD = 300.0


class ClusteredFit(NamedTuple):
    """Packed parameters in working units, and their covariance."""

    x: Floats
    cov: Floats
    log_likelihood: float
    n_iter: int
    converged: bool
    ridge: Floats
    """The precision of each parameter's prior, which only separating columns have."""


def _start(likelihood: Likelihood, causes: list[Any]) -> Floats:
    """Return each cause's share of the members, and the mean and spread of its timing."""
    members, p = likelihood.members, likelihood.members.design.shape[1]
    risk, timing = np.zeros((len(causes), p)), np.zeros((len(causes), p + 1))
    for k, cause in enumerate(causes):
        warp, weight = (column[members.status == k] for column in (members.warp, members.weight))
        if len(warp) < 2 or np.ptp(warp) < 1e-9:
            raise ValueError(
                f"Cause {cause!r} has fewer than two distinct event times before the "
                "horizon, so its "
                "timing cannot be estimated. Merge it with another cause, or censor it."
            )
        mean = np.average(warp, weights=weight)
        timing[k, -1] = np.average((warp - mean) ** 2, weights=weight) ** -0.5
        timing[k, 0] = mean * timing[k, -1]
        risk[k, 0] = np.log(
            weight.sum() / (members.weight[members.status < 0].sum() + weight.mean())
        )
    return np.append(risk, timing)


def fit_clustered(
    likelihood: Likelihood,
    names: list[str],
    causes: list[Any],
    separating: Bools,
    max_iter: int,
    tol: float,
    report: Callable[[float], bool],
) -> ClusteredFit:
    """Return the maximum likelihood fit."""

    def independent(fixed: Floats) -> Sums:
        score, information, value = likelihood.independent(fixed)
        return score, made_positive(information), value

    start, K, mask = _start(likelihood, causes), len(causes), likelihood.mask
    ranges = np.append(1.0, np.ptp(likelihood.members.design[:, 1:], axis=0))
    ranges = np.append(np.tile(ranges, K), np.tile(np.append(ranges, 0.0), K))
    labels = ["intercept", *names] * K + ["intercept", *names, "time slope"] * K
    known = np.append(
        np.tile(np.r_[False, separating], K), np.tile(np.r_[False, separating, False], K)
    )
    best, ridge = maximize_finite(
        independent,
        start,
        independent(start),
        labels,
        lambda: ranges,
        ranges > 0,
        known=known,
        tol=1e-12,
    )
    if not mask.any():
        report(best.value)
        cov = solve_scaled(best.information, np.eye(len(start)))
        return ClusteredFit(
            best.coef,
            cov,
            best.value + ridge @ best.coef**2 / 2,
            max(best.n_steps, 1),
            best.converged,
            ridge,
        )

    # Latent timing effects spread the times, so the timing given them must be sharper.
    x = np.append(best.coef, _FIRST_DEVIATION * np.eye(2 * K)[mask])
    x[K * (1 + len(names)) : len(start)] *= np.hypot(1, _FIRST_DEVIATION)
    ridge = np.append(ridge, np.zeros(mask.sum()))

    def objective(x: Floats) -> tuple[float, Floats]:
        value, gradient = likelihood(x)
        return value - float(ridge @ x**2) / 2, gradient - ridge * x

    scores = likelihood.by_cluster(x)[1]
    inverse = np.linalg.inv(scores.T @ scores + np.diag(ridge + 1.0))
    n_iter = 0
    while True:
        peak = maximize_bfgs(objective, x, inverse, tol=tol, max_steps=max_iter, report=report)
        cov = positive_inverse(information_by_differences(objective, peak.x, peak.gradient))
        n_iter += peak.n_steps
        # Latent effects can set free a coefficient that the first fit held, as when all fail.
        is_wild = (cov.diagonal()[: len(start)] > _WILD**2) & (np.abs(peak.x[: len(start)]) > 3)
        runaway = np.flatnonzero(is_wild & (ranges > 0) & (ridge[: len(start)] == 0))
        if not len(runaway):
            value = peak.value + float(ridge @ peak.x**2) / 2
            return ClusteredFit(peak.x, cov, value, max(n_iter, 1), peak.converged, ridge)
        ridge[runaway] = weak_ridge(ranges[runaway])
        warn_separating(np.array(labels)[runaway])
