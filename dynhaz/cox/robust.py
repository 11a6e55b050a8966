"""Each row's influence on the coefficients, and the sandwich errors that follow from it."""

from functools import partial
from typing import Any

import numpy as np

from dynhaz.base.baseline_sandwich import sandwich_steps
from dynhaz.base.inference import ChiSquareTest, quadratic_test
from dynhaz.base.robust import warn_if_few_clusters
from dynhaz.cox.baseline import VARIANCE, Baseline
from dynhaz.cox.cohort import RangeSums
from dynhaz.cox.kernels.ranges import add_at
from dynhaz.cox.likelihood import PartialLikelihood, log_risk
from dynhaz.inputs.validation import Followup
from dynhaz.support.arrays import Floats


def dfbeta(scores: Floats, followup: Followup, cov: Floats) -> Floats:
    """Return the change in the coefficients that each row of X makes, from its score residuals."""
    return np.bincount(followup.rows, followup.weight, len(scores))[:, None] * scores @ cov


def sandwich(influence: Floats, groups: Any) -> Floats:
    """Return the covariance when groups of rows, or else single rows, are independent."""
    if groups is not None:
        distinct, codes = np.unique(groups, return_inverse=True)
        if len(distinct) < 2:
            raise ValueError("Robust errors need at least two clusters or subjects.")
        totals = np.zeros((len(distinct), influence.shape[1]))
        add_at(totals, codes, np.ascontiguousarray(influence))
        influence = totals
    return influence.T @ influence


def hazard_influence(fit: PartialLikelihood, followup: Followup, chosen: Floats) -> Floats:
    """Return what each row adds to sums of baseline steps, which columns of 0 and 1 choose."""
    cohort = fit.cohort
    per_event = chosen * (fit.hazard / cohort.event_weight)[:, None]
    exposure = RangeSums(cohort, per_event * fit.hazard[:, None])
    out = np.zeros((followup.rows.max() + 1, chosen.shape[1]))
    for batch in cohort.batches():
        own = exposure.over(batch.first, batch.last)
        own -= (batch.event * fit.efron_correction[batch.last])[:, None] * per_event[batch.last]
        own *= -np.exp(log_risk(batch, fit.coef))[:, None]
        own += batch.event[:, None] * per_event[batch.last]
        add_at(out, batch.rows, batch.weight[:, None] * own)
    return out[followup.rows]


def baseline_variance(fit: PartialLikelihood, followup: Followup, groups: Any) -> Floats:
    """Return the sandwich's counterpart of the variances among a `Baseline`'s running sums."""
    cohort, steps = fit.cohort, fit.steps()[:, : VARIANCE + 1]
    influence = partial(hazard_influence, fit, followup)
    steps[:, VARIANCE] = sandwich_steps(
        steps[:, VARIANCE], cohort.stratum, influence, cohort.row_strata, groups
    )
    return Baseline.of(cohort, steps, fit.efron_correction, 0.0).running[:, VARIANCE].copy()


def count_clusters(followup: Followup, groups: Any) -> int:
    """Return how many independent units a sandwich rests on, and warn if they are few."""
    n_clusters = len(followup.rows if groups is None else np.unique(groups))
    warn_if_few_clusters(n_clusters, "strata, a factor or a frailty")
    return n_clusters


def robust_score_test(scores: Floats, followup: Followup, groups: Any) -> ChiSquareTest:
    """Test that all coefficients are zero, from the rows' score residuals there."""
    weighted = followup.weight[:, None] * scores[followup.rows]
    return quadratic_test(weighted.sum(axis=0), sandwich(weighted, groups))
