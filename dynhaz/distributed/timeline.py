"""What automatic bins ask of the follow-up, answered without collecting it."""

from typing import Any

import numpy as np

from dynhaz.distributed.partitions import Roles, read
from dynhaz.distributed.reductions import gather, hold, lazily
from dynhaz.followup.rows import add_tuples
from dynhaz.followup.timeline import Cells, EventTimes, count_cells
from dynhaz.support.arrays import Floats

_PROBES_IN_A_ROUND = 2**14


class PartitionedTimeline:
    """The `Timeline` of a frame's partitions, which hold only times, events and weights."""

    def __init__(
        self, parts: list[Any], roles: Roles, tolerance: float, span: tuple[float, float]
    ) -> None:
        self._parts, self._reading, self.span = parts, (roles, tolerance), span
        self._events = hold(lazily(_event_times, parts, roles, tolerance))
        weights, firsts, lasts = zip(*gather(_extent, self._events), strict=True)
        self.total, self._range = float(sum(weights)), (min(firsts), max(lasts))

    def reaching(self, weights: Floats) -> Floats:
        """Close in on each answer from both sides, with event times as the bounds."""
        low, high = (np.full(len(weights), end) for end in self._range)
        while (open_ := low < high).any():
            spans = np.unique(np.column_stack([low, high])[open_], axis=0)
            n_cuts = max(3, _PROBES_IN_A_ROUND // len(spans))
            cuts = np.unique(np.linspace(spans[:, 0], spans[:, 1], n_cuts))
            sums, lasts, nexts = np.array(gather(_probe, self._events, cuts)).swapaxes(0, 1)
            reached = np.searchsorted(sums.sum(axis=0)[:-1], weights[open_])
            high[open_] = np.minimum(high[open_], lasts.max(axis=0)[reached])
            low[open_] = np.maximum(low[open_], np.append(-np.inf, nexts.min(axis=0))[reached])
        return high

    def first_off(self, origin: float, tick: float, tolerance: float) -> float | None:
        return min(gather(_first_off, self._events, origin, tick, tolerance), default=None)

    def cells(self, grid: Floats, period: float | None) -> Cells:
        return Cells(*add_tuples(gather(_cells, self._parts, *self._reading, grid, period)))


def _event_times(part: Any, roles: Roles, tolerance: float) -> EventTimes | None:
    rows = read(part, roles, tolerance)[0]
    return EventTimes(rows.stop[rows.event], rows.weight[rows.event]) if rows.event.any() else None


def _extent(events: EventTimes | None) -> tuple[float, float, float] | None:
    return None if events is None else (events.total, events.times[0], events.times[-1])


def _probe(events: EventTimes | None, cuts: Floats) -> Floats | None:
    """Return the weight up to each cut, the last event time up to it, and the next."""
    if events is None:
        return None
    passed = np.searchsorted(events.times, cuts, side="right")
    last, following = np.maximum(passed - 1, 0), np.minimum(passed, len(events.times) - 1)
    return np.array(
        [
            np.where(passed > 0, events.cumulative[last], 0.0),
            np.where(passed > 0, events.times[last], -np.inf),
            np.where(passed < len(events.times), events.times[following], np.inf),
        ]
    )


def _first_off(events: EventTimes | None, *grid: float) -> float | None:
    return None if events is None else events.first_off(*grid)


def _cells(
    part: Any, roles: Roles, tolerance: float, grid: Floats, period: float | None
) -> Cells | None:
    followup = read(part, roles, tolerance)[0]
    return count_cells(followup, grid, period) if len(followup.rows) else None
