"""Each row's chance of the event in each period, under the fit and under draws of it.

*Increments* are those of the cumulative hazards, with shape (n_rows, n_causes, n_steps). A step is
a period, or with competing causes a part of one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dynhaz.followup.curves import find_bins
from dynhaz.incidence.grids import smooth_grid
from dynhaz.incidence.integration import alive_before, in_batches
from dynhaz.inspection.forecast.increments import drawn_increments, increments_under
from dynhaz.inspection.forecast.schedule import Schedule
from dynhaz.interface.hazards import Hazard
from dynhaz.support.arrays import Floats, Ints

_CELLS_AT_ONCE, _DRAWN_CELLS = 2**18, 2**15
# The causes share each step in proportion to their increments, which is exact between knots.
_MOST_KNOTS, _STEPS_AHEAD, _FEWEST_PARTS = 150, 48, 2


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

    def take(self, rows: Ints) -> "UnitsAtRisk":
        designs = [design[rows] for design in self.designs]
        return replace(self, designs=designs, schedule=self.schedule.take(rows))

    @cached_property
    def steps(self) -> Floats:
        """The steps' edges, which hold those of the periods."""
        edges = self.schedule.edges
        if len(self.hazards) == 1:
            return edges
        if not self.schedule.ahead:
            times = smooth_grid(self.hazards, edges, self.discrete_bin_edges, _MOST_KNOTS).times
            return times[times >= edges[0]]
        parts = max(_FEWEST_PARTS, _STEPS_AHEAD // (len(edges) - 1))
        inner = edges[:-1, None] + np.diff(edges)[:, None] * np.arange(parts) / parts
        return np.append(inner, edges[-1])

    @cached_property
    def _first_steps(self) -> Ints:
        return np.searchsorted(self.steps, self.schedule.edges)

    @cached_property
    def times(self) -> Floats:
        return self.schedule.on_clock(self.steps)

    def batches(self) -> Iterator[Ints]:
        times = np.full((1, len(self.steps)), self.schedule.end())
        cells = sum(hazard.cells_per_row(times) for hazard in self.hazards)
        return in_batches(np.arange(len(self)), cells, _CELLS_AT_ONCE)

    def fitted_increments(self) -> Floats:
        batches, pairs = list(self.batches()), zip(self.hazards, self.designs, strict=True)
        return _joined([increments_under(h.cumulative, d, self.times, batches) for h, d in pairs])

    def drawn_increments(self, n_draws: int, rng: np.random.Generator) -> Iterator[Floats]:
        """Yield those under a few draws at a time, on a new first axis. All rows share them."""
        batches = list(self.batches())
        size = max(1, _DRAWN_CELLS // (len(self) * len(self.steps) * len(self.hazards)))
        each = [
            drawn_increments(
                hazard.require_draws(), design, self.times, batches, n_draws, size, rng
            )
            for hazard, design in zip(self.hazards, self.designs, strict=True)
        ]
        return map(_joined, zip(*each, strict=True))

    def chances(self, increments: Floats, factors: Floats | None = None) -> Floats:
        """Return shape (..., n_rows, n_periods). ``factors`` scale each period's counted hazard."""
        if self.discrete_bin_edges is not None:
            increments = _with_chances_added(increments, self.times, self.discrete_bin_edges)
        own = increments[..., self.cause, :]
        if factors is not None:
            own = own * np.repeat(factors, np.diff(self._first_steps))
        if len(self.hazards) == 1:
            return alive_before(own) * -np.expm1(-own)
        total = own + np.delete(increments, self.cause, axis=-2).sum(axis=-2)
        chances = alive_before(total) * -np.expm1(-total) * own / np.maximum(total, 1e-300)
        return np.add.reduceat(chances, self._first_steps[:-1], axis=-1)


def _joined(causes: Sequence[Floats]) -> Floats:
    increments = np.stack(causes, axis=-2)
    if not np.isfinite(increments).all():
        raise ValueError(
            "The hazard overflows in this forecast. Check X for extreme values, or use earlier "
            "`times`."
        )
    return np.maximum(increments, 0.0, out=increments)


def _with_chances_added(increments: Floats, times: Floats, edges: Floats) -> Floats:
    """Return those under which each cause takes its own chance of a bin, at rows' own times."""
    widths = np.diff(edges)[find_bins(edges, (times[:, 1:] + times[:, :-1]) / 2)]
    share = np.maximum(np.diff(times) / widths, 1e-300)[:, None]
    chances = -np.expm1(-increments / share)
    total = chances.sum(axis=-2, keepdims=True)
    whole_bin = -np.log1p(-np.minimum(total, 1 - 1e-15))
    return share * whole_bin * chances / np.maximum(total, 1e-300)
