"""Metrics of status at a time, weighted by the inverse chance of not being censored."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import trapezoid

from dynhaz.followup.lifetable import censoring_table, step_at
from dynhaz.followup.search import SortedIndex, count_up_to
from dynhaz.inputs.target import first_few
from dynhaz.inputs.validation import Followup, check_followup, merge_ties
from dynhaz.metrics.inputs import (
    check_cause,
    check_chances,
    check_grid,
    check_predictions,
    event_name,
    split_cause,
)
from dynhaz.support.arrays import Bools, Floats, Ints

# The risks of equal rows can differ by this share, and must still tie.
_ROUNDING = 1e-11


def check_cohort(y: Any, sample_weight: Any = None) -> Followup:
    """Check that y has one row for each subject, all from the same start."""
    data = check_followup(y, sample_weight, needs_events=False)
    several = data.subject is not None and len(np.unique(data.subject)) < len(data.subject)
    if several or np.ptp(data.start) > data.tolerance:
        raise ValueError(
            "This measure needs one row for each subject, all followed from the same start, but y "
            "has start-stop rows or late entry. Use the log-likelihood or concordance, or keep "
            "each subject's covariates at one landmark time."
        )
    return merge_ties(data)


class _Status(NamedTuple):
    """Who is known to have had the event by a time, and who not to have had it."""

    rows: Ints
    failed: Bools
    weight: Floats
    """Zero for those censored before the time."""
    total: float


def _statuses(
    y: Any, times: Floats, y_train: Any, sample_weight: Any, cause: Any = None
) -> Iterator[_Status]:
    y, counts = split_cause(y, cause)
    data = check_cohort(y, sample_weight)
    source = data if y_train is None else check_cohort(split_cause(y_train, cause)[0])
    if (late := times >= data.stop.max() - data.tolerance).any():
        raise ValueError(
            f"Nobody in y is followed beyond time {first_few(times[late])}. "
            f"Use times below {data.stop.max():g}."
        )
    table = censoring_table(source.stop, source.event, source.weight)[0]
    every, uncensored = table.times, table.survival()
    # An event was seen if it was not censored before its own time.
    at_stop = np.append(1.0, uncensored)[count_up_to(every, data.stop - data.tolerance - 1e-300)]
    at_times = step_at(every, uncensored, times, 1.0, data.tolerance)
    if (at_times == 0).any():
        raise ValueError(
            f"All of y_train is censored by time {every[-1]:g}, so later times have no censoring "
            "weights. Use earlier times, or leave out `y_train`."
        )
    counts = counts[data.rows]
    for time, at_time in zip(times, at_times, strict=True):
        ended = data.stop <= time + data.tolerance
        weight = data.weight * (data.event | ~ended) / np.where(ended, at_stop, at_time)
        yield _Status(data.rows, ended & counts, weight, float(data.weight.sum()))


def squared_errors(
    y: Any, risk: Floats, times: Floats, y_train: Any, sample_weight: Any, cause: Any = None
) -> Floats:
    """Return the Brier score of checked chances of an event by each time."""
    statuses = _statuses(y, times, y_train, sample_weight, cause)
    return np.array(
        [
            status.weight @ (column[status.rows] - status.failed) ** 2 / status.total
            for status, column in zip(statuses, risk.T, strict=True)
        ]
    )


def brier_score(
    y: ArrayLike,
    survival: ArrayLike,
    times: ArrayLike,
    *,
    y_train: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> Floats:
    """Return the mean squared error of predicted survival at each time; lower is better.

    Parameters
    ----------
    y : structured array of shape (n_samples,)
        One row for each subject, all from the same start.
    survival : array-like of shape (n_samples, n_times)
    times : array-like of shape (n_times,)
        Increasing, and before the end of follow-up.
    y_train : structured array, optional
        The data from which the chance of censoring is estimated. The default is y.
    sample_weight : array-like of shape (n_samples,), optional

    Returns
    -------
    ndarray of shape (n_times,)
    """
    grid = check_grid(times)
    risk = 1 - check_chances(survival, "survival", np.size(y), len(grid))
    return squared_errors(y, risk, grid, y_train, sample_weight)


def incidence_brier_score(
    y: ArrayLike,
    incidence: ArrayLike,
    times: ArrayLike,
    *,
    cause: Any,
    y_train: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> Floats:
    """Return the mean squared error of one cause's predicted incidence at each time.

    y comes from `dynhaz.make_competing_target`, and ``incidence`` has shape (n_samples, n_times).
    Someone whom another cause struck is known not to have had this one. The other arguments and
    the result are those of `brier_score`.

    Examples
    --------
    >>> from dynhaz import make_competing_target
    >>> y = make_competing_target([1, 2, 5, 6], [1, 2, 0, 1])
    >>> incidence_brier_score(y, [0.8, 0.2, 0.2, 0.2], times=3, cause=1).round(2)
    array([0.04])
    """
    grid = check_grid(times)
    check_cause(y, cause)
    risk = check_chances(incidence, "incidence", np.size(y), len(grid))
    return squared_errors(y, risk, grid, y_train, sample_weight, cause)


def integrated_brier_score(
    y: ArrayLike,
    survival: ArrayLike,
    times: ArrayLike,
    *,
    y_train: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> float:
    """Return the average of `brier_score` over the range of ``times``, by the trapezoid rule."""
    grid = check_grid(times, at_least=2)
    scores = brier_score(y, survival, grid, y_train=y_train, sample_weight=sample_weight)
    return float(trapezoid(scores, grid) / np.ptp(grid))


def time_dependent_auc(
    y: ArrayLike,
    risk: ArrayLike,
    times: ArrayLike,
    *,
    y_train: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    cause: Any = None,
) -> Floats:
    """Return the chance that an event by each time had a higher risk than a survivor of it.

    ``risk`` has shape (n_samples,), or (n_samples, n_times) as a cumulative hazard has. The
    other arguments and the result are those of `brier_score`.

    With competing risks, name a ``cause`` and give its predicted incidence as ``risk``. Its events
    are ranked against everyone else: the survivors, and those whom another cause struck.
    """
    grid = check_grid(times)
    if cause is not None:
        check_cause(y, cause)
    statuses = _statuses(y, grid, y_train, sample_weight, cause)
    risks = check_predictions(risk, "risk", np.size(y), 1 if np.ndim(risk) == 1 else len(grid))
    areas = np.empty(len(grid))
    for k, status in enumerate(statuses):
        if not (status.weight * status.failed).any():
            raise ValueError(
                f"y has no {event_name(cause)} by time {grid[k]:g}, so there is no AUC. "
                "Use later times."
            )
        areas[k] = _area(risks[:, k % risks.shape[1]], status)
    return areas


def _area(risk: Floats, status: _Status) -> float:
    """Sort only the cases, and look each control up among them. A tie counts half."""
    known = status.weight > 0
    cases, controls = (np.flatnonzero(known & side) for side in (status.failed, ~status.failed))
    higher, lower = risk[status.rows[cases]], risk[status.rows[controls]]
    order, weight = np.argsort(higher), status.weight[controls]
    above = np.append(np.cumsum(status.weight[cases[order]][::-1])[::-1], 0.0)
    index, margin = SortedIndex.of(higher[order]), _ROUNDING * np.abs(lower) + 1e-300
    beaten = above[index.count_up_to(lower + margin)] + above[index.count_up_to(lower - margin)]
    return weight @ beaten / (2 * above[0] * weight.sum())
