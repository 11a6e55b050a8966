"""Each row's chance of the event in each period, under the fit and under draws of it.

*Increments* are those of the cumulative hazards, with shape (n_rows, n_causes, n_steps). A step is
a period, or a part of one if causes compete or columns advance.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dynhaz.followup.curves import find_bins
from dynhaz.incidence.grids import smooth_grid
from dynhaz.incidence.integration import alive_before, in_batches
from dynhaz.inspection.forecast.increments import drawn_increments, increments_under
from dynhaz.inspection.forecast.schedule import Schedule
from dynhaz.interface.hazards import Hazard
from dynhaz.support.arrays import Floats, Ints

CELLS_AT_ONCE, _DRAWN_CELLS = 2**18, 2**15
# The causes share each step in proportion to their increments, which is exact between knots.
_MOST_KNOTS, _STEPS_AHEAD, _FEWEST_PARTS = 150, 48, 2


class CurveInputs(NamedTuple):
    """What the causes' curves take. Their increments, in order, are those of the units' steps."""

    designs: list[Floats]
    times: Floats
    batches: list[Ints]


@dataclass(frozen=True)
class UnitsAtRisk:
    """Some rows, as the model of each cause sees them."""

    hazards: list[Hazard]
    designs: list[Floats]
    schedule: Schedule
    cause: int = 0
    """The one that is counted."""
    discrete_bin_edges: Floats | None = None
    """The bins of a discrete link, if the causes' chances add in each."""

    def __len__(self) -> int:
        return len(self.designs[0])

    def take(self, rows: Ints) -> Self:
        designs = [design[rows] for design in self.designs]
        return replace(self, designs=designs, schedule=self.schedule.take(rows))

    def steps_in_periods(self) -> Ints:
        """Return how many equal steps each period needs."""
        n_periods = len(self.schedule.edges) - 1
        has_own_knots = len(self.hazards) > 1 and self.schedule.ahead
        return np.full(
            n_periods, max(_FEWEST_PARTS, _STEPS_AHEAD // n_periods) if has_own_knots else 1
        )

    @cached_property
    def steps(self) -> Floats:
        """The steps' edges, which hold those of the periods."""
        edges = _cut_periods(self.schedule.edges, self.steps_in_periods())
        if len(self.hazards) == 1 or self.schedule.ahead:
            return edges
        times = smooth_grid(self.hazards, edges, self.discrete_bin_edges, _MOST_KNOTS).times
        return times[times >= edges[0]]

    @cached_property
    def _first_steps(self) -> Ints:
        return np.searchsorted(self.steps, self.schedule.edges)

    @cached_property
    def times(self) -> Floats:
        return self.schedule.on_clock(self.steps)

    def batches(self) -> Iterator[Ints]:
        times = np.full((1, len(self.steps)), self.schedule.end())
        cells = sum(hazard.cells_per_row(times) for hazard in self.hazards)
        return in_batches(np.arange(len(self)), cells, CELLS_AT_ONCE)

    @cached_property
    def _inputs(self) -> CurveInputs:
        return CurveInputs(self.designs, self.times, list(self.batches()))

    def fitted_increments(self) -> Floats:
        designs, times, batches = self._inputs
        pairs = zip(self.hazards, designs, strict=True)
        return self._joined([increments_under(h.cumulative, d, times, batches) for h, d in pairs])

    def drawn_increments(self, n_draws: int, rng: np.random.Generator) -> Iterator[Floats]:
        """Yield those under a few draws at a time, on a new first axis. All rows share them."""
        designs, times, batches = self._inputs
        size = max(1, _DRAWN_CELLS // (len(self) * len(self.steps) * len(self.hazards)))
        each = [
            drawn_increments(hazard.require_draws(), design, times, batches, n_draws, size, rng)
            for hazard, design in zip(self.hazards, designs, strict=True)
        ]
        return map(self._joined, zip(*each, strict=True))

    def _joined(self, causes: Sequence[Floats]) -> Floats:
        shape = *causes[0].shape[:-2], len(self), len(self.steps) - 1
        increments = np.stack([each.reshape(shape) for each in causes], axis=-2)
        if not np.isfinite(increments).all():
            raise ValueError(
                "The hazard overflows in this forecast. Check X for extreme values, or use earlier "
                "`times`."
            )
        return np.maximum(increments, 0.0, out=increments)

    def chances(self, increments: Floats, factors: Floats | None = None) -> Floats:
        """Return shape (..., n_rows, n_periods). ``factors`` scale each period's counted hazard."""
        if self.discrete_bin_edges is not None:
            increments = _with_chances_added(increments, self.times, self.discrete_bin_edges)
        own = increments[..., self.cause, :]
        if factors is not None:
            own = own * np.repeat(factors, np.diff(self._first_steps))
        if len(self.hazards) == 1:
            chances = alive_before(own) * -np.expm1(-own)
        else:
            total = own + np.delete(increments, self.cause, axis=-2).sum(axis=-2)
            chances = alive_before(total) * -np.expm1(-total) * own / np.maximum(total, 1e-300)
        if len(self.steps) == len(self.schedule.edges):
            return chances
        return np.add.reduceat(chances, self._first_steps[:-1], axis=-1)


def _cut_periods(edges: Floats, parts: Ints) -> Floats:
    period = np.repeat(np.arange(len(parts)), parts)
    place = np.arange(len(period)) - (np.cumsum(parts) - parts)[period]
    return np.append(edges[period] + np.diff(edges)[period] * place / parts[period], edges[-1])


def _with_chances_added(increments: Floats, times: Floats, edges: Floats) -> Floats:
    """Return those under which each cause takes its own chance of a bin, at rows' own times."""
    widths = np.diff(edges)[find_bins(edges, (times[:, 1:] + times[:, :-1]) / 2)]
    share = np.maximum(np.diff(times) / widths, 1e-300)[:, None]
    chances = -np.expm1(-increments / share)
    total = chances.sum(axis=-2, keepdims=True)
    whole_bin = -np.log1p(-np.minimum(total, 1 - 1e-15))
    return share * whole_bin * chances / np.maximum(total, 1e-300)
