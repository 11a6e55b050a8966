"""Metrics that sum over time at risk, and so work for any start-stop data."""

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.exceptions import ZeroHazardWarning
from dynhaz.followup.binning import check_edges
from dynhaz.followup.concordance import concordance
from dynhaz.followup.curves import accumulate
from dynhaz.followup.spells import make_spells
from dynhaz.inputs.target import as_numbers
from dynhaz.inputs.validation import check_followup
from dynhaz.metrics.inputs import check_predictions
from dynhaz.support.warning import warn


def concordance_index(
    y: ArrayLike, risk: ArrayLike, sample_weight: ArrayLike | None = None
) -> float:
    """Return Harrell's C of risks that do not change over time, in O(n log n).

    Each event is compared with the rows at risk at its time, except other events at that time.
    Tied risks count half, and a pair's weight is the product of its rows' weights.

    Examples
    --------
    >>> from dynhaz import make_target
    >>> concordance_index(make_target([1, 2, 3], [1, 1, 0]), risk=[3, 1, 1])
    0.8333333333333334
    """
    values = as_numbers(risk, "risk")
    followup = check_followup(y, sample_weight, len(values))
    return concordance(followup, lambda rows, _: values[rows], np.empty(0))


def log_likelihood(
    y: ArrayLike,
    cumulative_hazard: ArrayLike,
    times: ArrayLike,
    sample_weight: ArrayLike | None = None,
) -> float:
    """Return the log-likelihood of y when hazards are constant between common times.

    Any model's cumulative hazard can be read off at the same times, so Cox, discrete and dynamic
    models compare. It is the sum of event x log(hazard) - hazard x exposure; higher is better.

    Parameters
    ----------
    y : structured array of shape (n_rows,)
    cumulative_hazard : array-like of shape (n_rows, n_times)
    times : array-like of shape (n_times,)
        The edges of the intervals. Follow-up outside them is not scored. If the first is the
        origin of time, make the first column zero, so that events at the origin count.
    sample_weight : array-like of shape (n_rows,), optional
    """
    edges = check_edges(times, "times")
    followup = check_followup(y, sample_weight, needs_events=False)
    cumulative = check_predictions(cumulative_hazard, "cumulative_hazard", np.size(y), len(edges))
    spells = make_spells(followup, edges, discrete=False)
    hazards = np.diff(cumulative[spells.rows], axis=1) / np.diff(edges)
    if hazards.min(initial=0) < -1e-9 * hazards.max(initial=0):
        raise ValueError("`cumulative_hazard` falls over time. Is it a survival function?")
    before, after = accumulate(hazards, edges, np.column_stack([spells.start, spells.stop])).T
    at_events = hazards[spells.event, spells.last[spells.event]]
    if (impossible := at_events <= 0).any():
        index = spells.last[spells.event][impossible][0]
        warn(
            f"An event falls in ({edges[index]:g}, {edges[index + 1]:g}], where the model has no "
            "hazard, so the log-likelihood is minus infinity. Use fewer `times`, within the range "
            "of the training events. A Cox model needs some in every interval of every stratum.",
            ZeroHazardWarning,
        )
        return -np.inf
    return float(spells.weight[spells.event] @ np.log(at_events) - spells.weight @ (after - before))
