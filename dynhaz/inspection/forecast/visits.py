"""A forecast from each subject's latest visit."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.exceptions import PastFollowUpWarning
from dynhaz.inputs.tables import select_rows
from dynhaz.inputs.target import RELATIVE_TOLERANCE, rows_where
from dynhaz.inspection.forecast.chances import UnitsAtRisk
from dynhaz.inspection.forecast.schedule import Schedule, check_schedule
from dynhaz.interface.capabilities import Capabilities
from dynhaz.support.arrays import Ints
from dynhaz.support.warning import warn

VISITS_NOTE = "Each subject is forecast from its last visit, and its readings may change."


def units_at_last_visits(
    model: Capabilities, X: ArrayLike, periods: tuple[Any, Any, Any, Any], counted: int
) -> tuple[UnitsAtRisk, Schedule, Ints]:
    """Return a unit for each subject, the schedule on the clock of y, and those visits' rows."""
    given, times, until, ahead = periods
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
    since = Schedule(
        schedule.edges - schedule.edges[0], True, np.maximum(waited, 0.0), schedule.until - seen
    )
    if since.end() > (horizon := model.reach.horizon) * (1 + RELATIVE_TOLERANCE):
        warn(
            f"This forecast runs to {since.end():g} after a subject's last visit, but the "
            f"Landmark looks only {horizon:g} ahead. Past that, the hazard just runs on. Fit with "
            "a longer `horizon`. All subjects in X count as at risk, so leave out any who left.",
            PastFollowUpWarning,
        )
    inner, table = model.on_features(X)
    hazards, table = inner.causes.hazards(), inner.rows(select_rows(table, rows))
    designs, edges = [each.design(table) for each in hazards], inner.causes.discrete_bin_edges()
    return UnitsAtRisk(hazards, designs, since, counted, edges), schedule, rows
