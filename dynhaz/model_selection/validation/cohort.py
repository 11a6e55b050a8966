"""The rows on which a model is validated: their outcomes, and the clock of the predictions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from dynhaz.followup.visits import Visits, time_left
from dynhaz.inputs.validation import Followup, check_followup, split_target
from dynhaz.interface.visits import VisitColumns
from dynhaz.metrics.censoring import check_cohort
from dynhaz.metrics.influence.status import Status
from dynhaz.metrics.inputs import event_name, split_cause
from dynhaz.model_selection.splitters import unit_codes
from dynhaz.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class ValidationCohort:
    """``subject`` and ``now`` have an entry for each row of X; ``data`` leaves out empty rows."""

    target: Any
    """y, on the clock of ``time``."""
    weight: Floats | None
    time: float
    cause: Any
    data: Followup
    of_cause: Bools
    subject: Ints
    now: Floats | None
    """Each row's start, if times count from there."""

    @classmethod
    def of(
        cls,
        X: Any,
        y: Any,
        time: float,
        cause: Any,
        weight: Floats | None,
        columns: VisitColumns | None,
        *,
        ahead: bool,
    ) -> Self:
        start, subject, now = split_target(y)[0], unit_codes(y), None
        if columns is not None:
            if time > columns.horizon:
                raise ValueError(
                    f"`time` is {time:g}, but Landmark looks only {columns.horizon:g} ahead of "
                    "each visit. Use an earlier time, or fit it with a longer horizon."
                )
            visits = columns.read(X)
            subject, now = visits.unsorted(visits.subject), visits.unsorted(visits.time)
            y = columns.target(X, y)
        elif ahead and start is not None:
            order = np.lexsort((start, subject))
            visits, now = Visits(order, subject[order], start[order]), start
            y = time_left(visits, y, time, margin=1e-4 * time)
        any_event, of_cause = split_cause(y, cause)
        if start is not None and now is None:
            _check_common_start(check_followup(any_event, weight, needs_events=False))
        data = check_cohort(any_event, weight)
        cohort = cls(y, weight, time, cause, data, of_cause[data.rows], subject, now)
        _check_time(cohort)
        return cohort

    @cached_property
    def status(self) -> Status:
        return Status.at(self.time, self.data, self.of_cause)

    def status_of(self, members: Bools) -> Status:
        if members.all():
            return self.status
        return Status.at(self.time, self.data.take(members), self.of_cause[members])

    def event_times(self) -> Floats:
        """Return those of the cause, up to the time."""
        return self.data.stop[self.of_cause & (self.data.stop <= self.time + self.data.tolerance)]


def _check_time(cohort: ValidationCohort) -> None:
    status, stops, event = cohort.status, cohort.data.stop, event_name(cohort.cause)
    if not cohort.of_cause.any():
        raise ValueError(f"y has no {event}, so nothing can be validated.")
    if not status.case.any():
        raise ValueError(
            f"y has no {event} by time {cohort.time:g}; the first is at "
            f"{stops[cohort.of_cause].min():g}. Use a later time, in the units of y."
        )
    if not status.is_known or (status.case | status.censored).all():
        raise ValueError(
            f"Nobody in y is followed until time {cohort.time:g} without an event. Use a time "
            f"below {stops.max():g}, in the units of y."
        )


def _check_common_start(data: Followup) -> None:
    if np.ptp(data.start) > data.tolerance:
        raise ValueError(
            "y has start-stop rows or late entry, so its rows have no common start. Pass "
            "ahead=True to count `time` from each row's start, as for a five-year risk with age "
            "as time."
        )
