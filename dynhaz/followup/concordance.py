"""Concordance over risk sets, for risks that may change at given times.

Only the events' risks are sorted. A row is looked up among them once in each period at risk.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dynhaz.followup.kernels import dense_ranks, grade_in_period, weight_above
from dynhaz.followup.search import SortedIndex, counting_order
from dynhaz.followup.slots import EventSlots
from dynhaz.inputs.validation import Followup
from dynhaz.support.arrays import Floats, Ints

# Equal rows can differ by rounding in a matrix product, and must still tie.
_RISK_TOLERANCE = 1e-11
_ROWS_AT_ONCE, _MOST_CELLS = 2**14, 2**21

Risks = Callable[[Ints, slice], Floats]


class _Grades(NamedTuple):
    """The risks of one period's events."""

    limits: SortedIndex
    """The two ends of each range of risks that tie."""
    lowest: int
    """Grades are numbered on from one period to the next."""
    above: Floats
    """The events' weight above each grade, with half of that at it."""


def concordance(
    followup: Followup, risks_in: Risks, changes: Floats, strata: Floats | Ints | None = None
) -> float:
    """Return the share of pairs, in the events' risk sets, that the risks put in order.

    ``risks_in(rows, periods)`` gives the risks of some rows of X, with a column for each period
    in a slice; for one period, a vector will do. Period k ends at ``changes[k]``, and the last
    has no end. If there are no changes, pairs may be kept within ``strata``, which are numbered
    by row of X.
    """
    data = followup
    stratum = np.zeros(len(data.rows), np.intp) if strata is None else strata[data.rows]
    stratum = stratum.astype(np.intp, copy=False)
    slots = EventSlots(data, stratum)
    # A row pairs with the events of the slots from `since` up to `until`, and so not its own.
    until = slots.until(stratum, data.stop) - data.event
    since = slots.until(stratum, data.start) if data.has_start else slots.stratum_begins[stratum]
    order, is_paired = counting_order(until), since < until
    events = order[data.event[order]]
    paired = order if is_paired.all() else order[is_paired[order]]
    if not len(paired):
        raise ValueError(
            "Concordance is not defined, because no event has another row at risk beside it"
            + (
                " in its stratum. Score more rows, and keep each matched set in one fold."
                if stratum.any()
                else ". Score more rows, or use fewer folds."
            )
        )
    event_slot, event_weight = until[events], data.weight[events]
    since, until, weight = since[paired], until[paired], data.weight[paired]
    if not len(changes) and 3 * len(events) > len(order):
        # With so many events, it is quicker to sort all rows than to look the others up.
        grade = tied_ranks(np.ravel(risks_in(data.rows, slice(0, 1))))
        event_grade, n_grades, outranked = grade[events], grade.max() + 1, np.zeros(len(paired))
        first_grade = last_grade = grade[paired]
    else:
        period = np.searchsorted(changes, slots.times - data.tolerance)
        grades, event_grade = _grade_events(
            risks_in, data.rows[events], period[event_slot], event_weight
        )
        n_grades = event_grade.max() + 2
        outranked, first_grade, last_grade = _grade_rows(
            risks_in, data.rows[paired], period[since], period[until - 1], grades
        )
    earlier = event_slot, event_grade, event_weight, n_grades
    outranked += weight_above(*earlier, until, last_grade)
    passed = np.append(0.0, np.cumsum(np.bincount(event_slot, event_weight, len(slots.times))))
    compared = passed[until]
    if since.any():
        order = counting_order(since)
        outranked[order] -= weight_above(*earlier, since[order], first_grade[order])
        compared -= passed[since]
    share = np.einsum("i,i", weight, outranked) / np.einsum("i,i", weight, compared)
    return float(np.clip(share, 0.0, 1.0))


def _in_batches(
    risks_in: Risks, rows: Ints, first: Ints, last: Ints
) -> Iterator[tuple[slice, int, Floats]]:
    """Yield some rows, their earliest period, and a line of their risks for each from there."""
    size = int(np.clip(_MOST_CELLS // (last[-1] + 1), 256, _ROWS_AT_ONCE))
    for part in (slice(at, at + size) for at in range(0, len(rows), size)):
        earliest = int(first[part].min())
        risks = risks_in(rows[part], slice(earliest, int(last[part][-1]) + 1))
        yield part, earliest, np.ascontiguousarray(np.atleast_2d(risks.T), dtype=np.float64)


def _grade_events(
    risks_in: Risks, rows: Ints, period: Ints, weight: Floats
) -> tuple[dict[int, _Grades], Ints]:
    """Return the grades of each period that has events, and each event's own."""
    risk, grade = np.empty(len(rows)), np.empty(len(rows), dtype=np.intp)
    for part, earliest, risks in _in_batches(risks_in, rows, period, period):
        risk[part] = risks[period[part] - earliest, np.arange(risks.shape[1])]
    grades, lowest = {}, 0
    begins = np.flatnonzero(np.diff(period, prepend=-1))
    for begin, end in zip(begins, [*begins[1:], len(rows)], strict=True):
        own = 2 * tied_ranks(risk[begin:end]) + 1
        low, high = np.full((2, own.max() // 2 + 1), [[np.inf], [-np.inf]])
        np.minimum.at(low, own // 2, risk[begin:end])
        np.maximum.at(high, own // 2, risk[begin:end])
        limits = np.empty(2 * len(low))
        limits[::2] = low - _RISK_TOLERANCE * np.abs(low)
        limits[1::2] = high + np.maximum(_RISK_TOLERANCE * np.abs(high), 5e-324)
        at = np.bincount(own, weight[begin:end], len(limits) + 1)
        grades[int(period[begin])] = _Grades(
            SortedIndex.of(np.maximum.accumulate(limits, out=limits)),
            lowest,
            np.cumsum(at[::-1])[::-1] - at / 2,
        )
        grade[begin:end], lowest = lowest + own, lowest + len(at)
    return grades, grade


def _grade_rows(
    risks_in: Risks, rows: Ints, first: Ints, last: Ints, grades: dict[int, _Grades]
) -> tuple[Floats, Ints, Ints]:
    """Return the weight above each row before its last period, and its grades at each end."""
    outranked, ends = np.zeros(len(rows)), np.empty((2, len(rows)), dtype=np.intp)
    for part, earliest, risks in _in_batches(risks_in, rows, first, last):
        own = first[part], last[part], ends[0, part], ends[1, part], outranked[part]
        for period, risk in enumerate(risks, earliest):
            if period in grades:
                limits, lowest, above = grades[period]
                grade_in_period(*limits, lowest, above, period, risk, *own)
    return outranked, ends[0], ends[1]


def tied_ranks(risk: Floats) -> Ints:
    """Return dense ranks from 0, equal for risks that differ only by rounding."""
    risk = np.require(risk, np.float64, ["C", "W"])
    return dense_ranks(risk, np.argsort(risk), _RISK_TOLERANCE)
