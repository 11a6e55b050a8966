"""Maximum likelihood that stays finite when a column separates the events."""

from collections.abc import Callable

import numpy as np

from dynhaz.exceptions import DataWarning
from dynhaz.inputs.target import first_few
from dynhaz.inputs.validation import Followup
from dynhaz.numerics.newton import Maximum, Sums, maximize_concave
from dynhaz.support.arrays import Bools, Floats
from dynhaz.support.warning import warn

# The prior standard deviation of a separating column's effect, across its whole range.
_SPREAD = 4.0
# A search that has not ended with an effect of this size across a range is running away.
_RUNAWAY = 50.0
# This many columns for each subject let some mix of them all but order the events.
_CROWDED, _FEWEST_COLUMNS = 0.7, 5
# Fewer events are often in order by chance.
_FEWEST_EVENTS, _ROWS_FOR_A_GLANCE = 6, 500


def with_ridge(sums: Sums, coef: Floats, ridge: Floats) -> Sums:
    """Add the log of a normal prior, with the given precisions, to a log-likelihood."""
    score, information, value = sums
    return score - ridge * coef, information + np.diag(ridge), value - float(ridge @ coef**2) / 2


def separating_columns(X: Floats, followup: Followup) -> Bools:
    """Return the columns that put the events in order, alone or by their sheer number.

    A Cox likelihood then has no maximum. With a smoother baseline it has one, but that is set by
    the bins or the law of time, and not by the data.
    """
    n_subjects = len(followup.rows if followup.subject is None else np.unique(followup.subject))
    if X.shape[1] >= max(_FEWEST_COLUMNS, _CROWDED * max(n_subjects, followup.weight.sum())):
        return np.ones(X.shape[1], dtype=bool)
    found = np.ones(X.shape[1], dtype=bool)
    # What is out of order in some rows is so in all, and nearly always a glance settles it.
    for data in (
        followup.take(slice(None, None, len(followup.rows) // _ROWS_FOR_A_GLANCE + 1)),
        followup,
    ):
        if found.any():
            values = X[np.ix_(data.rows, np.flatnonzero(found))]
            found[found] = _leads(values, data) | _leads(-values, data)
    for j in np.flatnonzero(found):
        at_events = X[followup.rows[followup.event], j], followup.stop[followup.event]
        found[j] = min(len(np.unique(each)) for each in at_events) >= _FEWEST_EVENTS
    return found


def _leads(values: Floats, data: Followup) -> Bools:
    """Say for each column if no event has a lower value than a row that outlasts it."""
    order = np.lexsort((data.event, -data.stop))
    stop, event = data.stop[order], data.event[order]
    new_tie = np.r_[True, (stop[1:] != stop[:-1]) | (event[1:] != event[:-1])]
    n_later = np.maximum.accumulate(np.arange(len(stop)) * new_tie)[event]
    highest = np.maximum.accumulate(values[order], axis=0)
    return (values[order][event] >= highest[n_later - 1])[n_later > 0].all(axis=0)


def maximize_finite(
    evaluate: Callable[[Floats], Sums],
    start: Floats,
    at_start: Sums,
    names: list[str],
    ranges: Callable[[], Floats],
    eligible: Bools,
    *,
    tol: float,
    known: Bools | bool = False,
    max_steps: int = 100,
    report: Callable[[int, float], bool] | None = None,
) -> tuple[Maximum, Floats]:
    """Return the maximum, and the prior precision given to each column that has none.

    ``ranges`` gives the columns' ranges. Only the ``eligible`` ones get a prior, and those
    ``known`` to separate get it at once.
    """
    ridge, best = np.zeros(len(start)), None
    separating = eligible & known
    while best is None or separating.any():
        if separating.any():
            ridge[separating] = weak_ridge(ranges()[separating])
        best = maximize_concave(
            lambda coef: with_ridge(evaluate(coef), coef, ridge),
            start,
            with_ridge(at_start, start, ridge),
            tol=tol,
            max_steps=max_steps,
            report=report,
        )
        separating = best.unbounded
        if not best.converged:  # overflow can stop a runaway before its information is gone
            size = np.abs(best.coef) * ranges()
            separating = separating | (size > 0.1 * size.max()) & (size.max() > _RUNAWAY)
        separating = separating & eligible & (ridge == 0)
    warn_separating(np.array(names)[ridge > 0])
    return best, ridge


def weak_ridge(ranges: Floats) -> Floats:
    """Return the prior precisions for separating columns with these ranges."""
    return (ranges / _SPREAD) ** 2


def range_of_ridge(ridge: Floats) -> Floats:
    """Undo `weak_ridge`."""
    return _SPREAD * np.sqrt(ridge)


def warn_separating(names: np.ndarray) -> None:
    if len(names):
        distinct = list(dict.fromkeys(names.tolist()))
        advice = (
            "Use fewer columns, or merge rare categories."
            if len(distinct) < _FEWEST_COLUMNS
            else "There are too many columns for these events: use fewer."
        )
        warn(
            f"Column {first_few(distinct, 20)} of X separates the events from the rest, "
            "alone or with the others, so the data put no real limit on its coefficient. A weak "
            f"prior keeps it finite: read its sign, not its size. {advice}",
            DataWarning,
        )
