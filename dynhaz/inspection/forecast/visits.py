"""A forecast from each subject's latest visit."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.exceptions import PastFollowUpWarning
from dynhaz.inputs.tables import select_rows
from dynhaz.inputs.target import RELATIVE_TOLERANCE, rows_where
from dynhaz.inspection.forecast.schedule import Schedule, check_schedule
from dynhaz.interface.capabilities import Capabilities
from dynhaz.support.arrays import Ints
from dynhaz.support.warning import warn


class LatestVisits(NamedTuple):
    """A model whose rows stand alone, and a row of its table for each subject."""

    model: Capabilities
    table: Any
    rows: Ints
    """The positions of those visits in X."""
    schedule: Schedule
    """As the user gave it, on the clock of y."""
    since_visits: Schedule


def latest_visits(
    model: Capabilities, X: ArrayLike, given: Any, times: Any, until: Any, ahead: bool | None
) -> LatestVisits:
    assert model.visits is not None
    visits = model.visits.read(model.rows(X))
    rows, seen = visits.order[visits.is_last], visits.time[visits.is_last]
    own = visits.unsorted(visits.time)
    if given is None:
        given, ahead = own, True if ahead is None else ahead
    schedule = check_schedule(given, times, until, ahead, len(own)).take(rows)
    if not schedule.ahead and np.ptp(schedule.given):
        raise ValueError("With a Landmark, subjects whose `given` differs need ahead=True.")
    waited = schedule.given - seen
    if (early := waited < -RELATIVE_TOLERANCE * np.abs(seen)).any():
        raise ValueError(
            f"`given` is before a subject's last visit, in "
            f"{rows_where(np.isin(np.arange(len(own)), rows[early]))}. Give it on the clock of "
            "the column `time`, and leave out later rows."
        )
    edges = schedule.edges - schedule.edges[0]
    since = Schedule(edges, True, np.maximum(waited, 0.0), schedule.until - seen)
    if since.end() > (horizon := model.reach.horizon) * (1 + RELATIVE_TOLERANCE):
        warn(
            f"This forecast runs to {since.end():g} after a subject's last visit, but the "
            f"Landmark looks only {horizon:g} ahead. Past that, the hazard just runs on. Fit with "
            "a longer `horizon`. Leave out subjects who have gone, since all in X count as at risk.",
            PastFollowUpWarning,
        )
    inner, table = model.on_features(X)
    return LatestVisits(inner, select_rows(table, rows), rows, schedule, since)
