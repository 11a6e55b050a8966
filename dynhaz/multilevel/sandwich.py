"""Errors that allow for sampling weights, from the scores of independent units."""

import numpy as np

from dynhaz.inputs.validation import Followup
from dynhaz.inputs.weights import FEWEST_FOR_A_SANDWICH
from dynhaz.multilevel.engine import Engine
from dynhaz.multilevel.fitting import MultilevelFit, restricted
from dynhaz.multilevel.outcomes import Outcomes, sum_by
from dynhaz.numerics.quasinewton import information_by_differences, positive_inverse
from dynhaz.support.arrays import Floats


def static_scores(outcomes: Outcomes, followup: Followup, parameters: Floats) -> Floats:
    """Return the score of each subject, or else of each row, without random effects."""
    unit = np.zeros(followup.rows.max() + 1, dtype=np.intp)
    labels = followup.rows if followup.subject is None else followup.subject
    unit[followup.rows] = np.unique(labels, return_inverse=True)[1]
    unit = unit[outcomes.rows]
    coef, extra = np.split(parameters, [len(parameters) - outcomes.n_extra])
    eta = outcomes.predictors(coef)[0][:, None]
    terms = outcomes.terms(eta, extra, slice(None), 1)
    scores = outcomes.scores(coef, outcomes.weight * terms[1][:, 0], unit)
    if not len(extra):
        return scores
    by_extra = outcomes.weighted(outcomes.extra_slopes(eta, extra, slice(None), terms))[0]
    return np.hstack([scores, sum_by(unit, by_extra)])


def with_sandwich(fit: MultilevelFit, scores: Floats, n_fixed: int) -> MultilevelFit:
    """Return the fit with the sandwich covariance, if there are enough units for one."""
    if len(scores) < FEWEST_FOR_A_SANDWICH:
        return fit
    influence = scores @ fit.cov
    # The scores vanish for a column that separates, and at a variance of zero. Neither is certain.
    at_zero = (np.arange(len(fit.cov)) >= n_fixed) & (fit.parameters == 0)
    rest = (fit.cov * fit.ridge) @ fit.cov + fit.cov * np.outer(at_zero, at_zero)
    return fit._replace(cov=influence.T @ influence * len(scores) / (len(scores) - 1) + rest)


def without_sandwich(fit: MultilevelFit, engine: Engine) -> MultilevelFit:
    """Return the fit with the inverse of its curvature, which scales a search."""
    objective, x = restricted(engine, fit.parameters, fit.free, fit.ridge), fit.parameters[fit.free]
    cov = np.zeros_like(fit.cov)
    information = information_by_differences(objective, x, objective(x)[1])
    cov[np.ix_(fit.free, fit.free)] = positive_inverse(information)
    return fit._replace(cov=cov)
