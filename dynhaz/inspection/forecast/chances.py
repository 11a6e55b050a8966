"""Each row's chance of the event in each period, under the fit and under draws of it.

*Rises* are those of the cumulative hazards, with shape (n_rows, n_causes, n_steps). A step is a
period, or with competing causes a part of one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dynhaz.base.contract import Curve
from dynhaz.competing.errors import Draws, hazard_draws
from dynhaz.competing.grids import smooth_grid
from dynhaz.competing.integration import alive_before, in_batches
from dynhaz.dynamic.results import FittedPaths
from dynhaz.followup.binning import are_equal
from dynhaz.followup.curves import accumulate, find_bins
from dynhaz.inspection.forecast.schedule import Schedule
from dynhaz.multilevel.curves import CLUSTER, EFFECT, ERROR, N_KNOWN, MixedCurves
from dynhaz.support.arrays import Floats, Ints

_CELLS_AT_ONCE = 2**18
# The causes share each step in proportion to their rises, which is exact between knots.
_MOST_KNOTS, _STEPS_AHEAD, _FEWEST_PARTS = 150, 48, 2


@dataclass(frozen=True)
class Fleet:
    """Some rows, as the model of each cause sees them."""

    models: list[Any]
    designs: list[Floats]
    schedule: Schedule
    cause: int = 0
    """The one that is counted."""
    trial_edges: Floats | None = None
    """The bins of a discrete link, if the causes' chances add in each."""

    def __len__(self) -> int:
        return len(self.designs[0])

    def take(self, rows: Ints) -> "Fleet":
        designs = [design[rows] for design in self.designs]
        return replace(self, designs=designs, schedule=self.schedule.take(rows))

    @cached_property
    def steps(self) -> Floats:
        """The steps' edges, which hold those of the periods."""
        edges = self.schedule.edges
        if len(self.models) == 1:
            return edges
        if not self.schedule.ahead:
            times = smooth_grid(self.models, edges, self.trial_edges, _MOST_KNOTS).times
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
        cells = sum(model._cells_per_row(times) for model in self.models)
        return in_batches(np.arange(len(self)), cells, _CELLS_AT_ONCE)

    def fitted_rises(self) -> Floats:
        curves = [model._cumulative_hazard for model in self.models]
        return self._rises(curves, self.designs, list(self.batches()))

    def drawn_rises(self, n_draws: int, rng: np.random.Generator) -> Iterator[Floats]:
        """Yield the rises under one draw after another, which all rows share."""
        span, batches = (self.times.min(), self.times.max()), list(self.batches())
        draws = [
            _draws(model, design, span, n_draws, rng)
            for model, design in zip(self.models, self.designs, strict=True)
        ]
        designs = [
            _designs_by_draw(model, each.design, rng)
            for model, each in zip(self.models, draws, strict=True)
        ]
        for curves in zip(*(each.curves for each in draws), strict=True):
            yield self._rises(curves, list(map(next, designs)), batches)

    def _rises(self, curves: Sequence[Curve], designs: list[Floats], batches: list[Ints]) -> Floats:
        out = np.empty((len(self), len(curves), len(self.steps) - 1))
        for rows in (slice(batch[0], batch[-1] + 1) for batch in batches):
            times = self.times if len(self.times) == 1 else self.times[rows]
            for k, (curve, design) in enumerate(zip(curves, designs, strict=True)):
                out[rows, k] = np.diff(curve(design[rows], times))
        if not np.isfinite(out).all():
            raise ValueError(
                "The hazard overflows in this forecast. Check X for extreme values, or use "
                "earlier `times`."
            )
        return np.maximum(out, 0.0, out=out)

    def chances(self, rises: Floats, factors: Floats | None = None) -> Floats:
        """Return shape (n_rows, n_periods). ``factors`` scale the counted hazard in each period."""
        if self.trial_edges is not None:
            rises = _with_chances_added(rises, self.times, self.trial_edges)
        own = rises[:, self.cause]
        if factors is not None:
            own = own * np.repeat(factors, np.diff(self._first_steps))
        if len(self.models) == 1:
            return alive_before(own) * -np.expm1(-own)
        total = own + np.delete(rises, self.cause, axis=1).sum(axis=1)
        chances = alive_before(total) * -np.expm1(-total) * own / np.maximum(total, 1e-300)
        return np.add.reduceat(chances, self._first_steps[:-1], axis=1)


def _draws(
    model: Any, design: Floats, span: tuple[float, float], n_draws: int, rng: np.random.Generator
) -> Draws:
    """Return draws of the cumulative hazard, whose rises are right within a span of time."""
    if not isinstance(model, FittedPaths):
        return hazard_draws(model, design, span[1], n_draws, rng)
    paths = model._paths
    n_future = paths.n_future_bins(np.array(span))
    edges, draws = paths.extended_edges(n_future), paths.draw(n_future, n_draws, rng)
    first, last = find_bins(edges, np.array(span))
    # A long history costs nothing, unless a bin's place is needed to tell its width.
    if paths.link.discrete and not are_equal(np.diff(paths.edges)):
        first = 0
    edges = edges[first : last + 2]

    def curve(coef: Floats, rows: Floats, times: Floats) -> Floats:
        return accumulate(paths.hazards(rows, edges, coef), edges, times)

    return Draws([partial(curve, coef) for coef in draws[:, first : last + 1]], design)


def _designs_by_draw(model: Any, design: Floats, rng: np.random.Generator) -> Iterator[Floats]:
    """Yield the design for ever, with an error of its own for each known cluster.

    A multilevel model's draws move all clusters' effects in step. That is right for one row at a
    time, but in a sum their errors would never cancel.
    """
    while not isinstance(model, MixedCurves):
        yield design
    clusters, own = np.unique(design[:, [N_KNOWN, CLUSTER]], axis=0, return_inverse=True)
    while True:
        moved = design.copy()
        moved[:, EFFECT] += design[:, ERROR] * rng.standard_normal(len(clusters))[own.ravel()]
        moved[:, ERROR] = 0.0
        yield moved


def _with_chances_added(rises: Floats, times: Floats, edges: Floats) -> Floats:
    """Return the rises under which each cause takes its own chance of a bin, at rows' own times."""
    widths = np.diff(edges)[find_bins(edges, (times[:, 1:] + times[:, :-1]) / 2)]
    share = np.maximum(np.diff(times) / widths, 1e-300)[:, None]
    chances = -np.expm1(-rises / share)
    total = chances.sum(axis=1, keepdims=True)
    whole_bin = -np.log1p(-np.minimum(total, 1 - 1e-15))
    return share * whole_bin * chances / np.maximum(total, 1e-300)
