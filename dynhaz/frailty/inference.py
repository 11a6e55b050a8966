"""Errors, residuals and tests of a frailty fit."""

import numpy as np

from dynhaz.cox.cohort import RangeSums
from dynhaz.cox.likelihood import log_risk
from dynhaz.exceptions import InferenceWarning
from dynhaz.frailty.dispersion import MAX_VARIANCE, gamma_slopes
from dynhaz.frailty.equations import Equations, PoissonInformation
from dynhaz.frailty.fitting import solve_coefficients
from dynhaz.frailty.gamma import GammaPosterior
from dynhaz.inputs.validation import Followup
from dynhaz.numerics.linalg import symmetric
from dynhaz.numerics.quasinewton import positive_inverse
from dynhaz.support.arrays import Bools, Floats, Ints
from dynhaz.support.warning import warn

# The moment estimate of a variance is too low by about this share, or more, when it warns.
_TOLERATED_BIAS = 0.08


def marginal_log_likelihood(fit: Equations, posterior: GammaPosterior) -> float:
    cohort = fit.problem.cohort
    events = cohort.event_weight
    at_events = sum(
        (b.weight * b.event) @ (b.values @ fit.coef + b.offset) for b in cohort.batches()
    )
    poisson = at_events + events @ np.log(fit.hazard) + posterior.log_likelihood
    # The last term turns a Poisson log-likelihood into a partial one.
    return float(poisson - events @ (np.log(events) - 1))


def cov_from_variances(fit: Equations, free: Bools) -> Floats:
    """Return what the errors of gamma frailties' variances add to the coefficients' covariance."""
    variances = fit.dispersions[:, 0]
    inside = np.flatnonzero(free & (variances > 0) & (variances < MAX_VARIANCE)).tolist()
    if not len(inside):
        return np.zeros((len(fit.coef),) * 2)

    def profiled(dispersions: Floats) -> Floats:
        there = solve_coefficients(Equations(fit.problem, fit.unknowns, dispersions), 1e-8)[0]
        counts = there.expected, fit.problem.observed
        scores = [
            gamma_slopes(fit.problem.levels, dispersions[:, 0], d, *counts)[0] for d in inside
        ]
        return np.append(scores, there.coef)

    here, slopes = profiled(fit.dispersions), []
    for depth in inside:
        step, moved = 1e-2 * (variances[depth] + 0.01), fit.dispersions.copy()
        moved[depth, 0] += step
        slopes.append((profiled(moved) - here) / step)
    of_scores, of_coef = np.split(np.array(slopes), [len(inside)], axis=1)
    return of_coef.T @ positive_inverse(-symmetric(of_scores)) @ of_coef


def score_residuals(fit: Equations, n_rows: int) -> Floats:
    """Return each row's score residuals at the predicted frailties, without its weight."""
    cohort, usable = fit.problem.cohort, fit.problem.usable
    means = fit.at_fit.cross / fit.at_fit.slots[:, None]
    exposure = RangeSums(
        cohort, fit.hazard[:, None] * np.column_stack([np.ones(len(means)), means])
    )
    scores, done = np.zeros((n_rows, usable.sum())), 0
    for batch in cohort.batches():
        node, values = (
            fit.problem.node[done : (done := done + len(batch.rows))],
            batch.values[:, usable],
        )
        risk = fit.frailty[node] * np.exp(log_risk(batch, fit.coef))
        sums = risk[:, None] * exposure.over(batch.first, batch.last)
        own = batch.event[:, None] * (values - means[batch.last])
        np.add.at(scores, batch.rows, own - sums[:, :1] * values + sums[:, 1:])
    return scores @ np.eye(len(usable))[usable]


def drift_scores(fit: Equations, drift: Floats) -> tuple[Floats, Floats]:
    """Return the score of each covariate times a value for each slot, and its covariance.

    The covariance allows for the baseline, the constant effects and the frailties.
    """
    plain, once, twice = fit.at_fit, fit.information(drift), fit.information(drift**2)
    joint = PoissonInformation(
        plain.slots,
        np.hstack([plain.cross, once.cross]),
        np.block([[plain.coef, once.coef], [once.coef, twice.coef]]),
        np.hstack([plain.by_cluster, once.by_cluster]),
        np.append(plain.coef_score, once.coef_score),
    )
    schur, p = fit.profile_information(joint)[0], len(plain.coef)
    cov = schur[p:, p:] - schur[p:, :p] @ np.linalg.solve(schur[:p, :p], schur[:p, p:])
    embed = np.eye(len(fit.coef))[:, fit.problem.usable]
    return embed @ once.coef_score, embed @ cov @ embed.T


def warn_if_moments_are_biased(followup: Followup, node: Ints, *, is_correlated: bool) -> None:
    """Warn if clusters are so small that an event shortens their follow-up noticeably."""
    ends = np.ones(len(node), dtype=bool)
    if followup.subject is not None:
        order = np.lexsort((followup.stop, followup.subject))
        ends[order[:-1]] = followup.subject[order][1:] != followup.subject[order][:-1]
    sizes, events = np.bincount(node, followup.weight * ends), followup.weight * followup.event
    if (events * ends) @ (1 / np.maximum(sizes[node], 1.0)) > _TOLERATED_BIAS * events.sum():
        remedy = (
            "Fix the variance, pool clusters, or use independent (Shared) frailties with "
            if is_correlated
            else "Use "
        )
        size = f"{np.average(sizes[node], weights=events):.2g}"
        # The direction is known only where an event ends a subject's follow-up.
        harm = (
            "can be biased, in either direction"
            if followup.n_repeaters()
            else "put the variance too low and the coefficients too near 0"
        )
        warn(
            f"The innermost clusters hold about {size} subject{'s' * (size != '1')}. In clusters "
            f"so small, estimates by moments {harm}. {remedy}method='auto'.",
            InferenceWarning,
        )
