"""The steps of time over which the causes' hazards are integrated.

A Cox baseline jumps at every event, so a step for each jump would cost rows times events. Jumps
are merged instead while every cumulative hazard grows by a small share of itself, which suits rows
of any risk. A few moments keep the order in which the causes jump within a merged step.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dynhaz.inputs.labels import factorize_keys
from dynhaz.inputs.validation import distinct_times
from dynhaz.interface.hazards import Hazard, step_baselines
from dynhaz.support.arrays import Bools, Floats, Ints

# With so many merged steps, incidences are right to about seven decimals.
FINE = 400
# Standard errors need only three.
COARSE = 100
# The second moments cost the cube of the causes, and add only the last two decimals.
_MOST_CAUSES_FOR_SPREAD = 8


class Grid(NamedTuple):
    """Step g ends at ``times[g]``, and the first has no beginning."""

    times: Floats
    edges: Floats | None = None
    """The bins of a discrete link, in which the causes' chances add."""
    when: Floats | None = None
    """For Cox models, the mean time of each cause's jumps, shape (n_causes, n_steps)."""
    place: Floats | None = None
    """If jumps are merged: at those of cause k in step g, the mean share of cause c's increment
    that has passed, indexed [g, k, c]."""
    spread: Floats | None = None
    """The covariance of those shares, indexed [g, k, c, d], unless the causes are many."""

    def steps_at(self, times: Floats) -> Ints:
        return np.searchsorted(self.times, times)


def thinned(times: Floats, most: int | None) -> Floats:
    """Return evenly counted times, the first and the last among them."""
    if most is None or len(times) <= most:
        return times
    return times[np.linspace(0, len(times) - 1, most).round().astype(np.intp)]


def smooth_grid(
    hazards: list[Hazard],
    wanted: Floats,
    edges: Floats | None,
    most: int | None,
    first: float = -np.inf,
) -> Grid:
    """Return a grid for cumulative hazards that are linear between knots, good after ``first``."""
    end = wanted.max(initial=hazards[0].origin)
    knots = np.unique(np.concatenate([hazard.knots(end) for hazard in hazards]))
    knots = thinned(knots[(first < knots) & (knots < end)], most)
    if edges is not None:
        knots = np.append(knots, edges[(first < edges) & (edges < end)])
    return Grid(np.union1d(knots, wanted), edges)


def step_grids(
    hazards: list[Hazard], designs: list[Floats], wanted: Floats, most: int, first: float = -np.inf
) -> Iterator[tuple[Ints, Grid]]:
    """Yield the rows of each stratum, and a grid with about ``most`` steps beside the wanted.

    It is good after the time ``first``.
    """
    baselines = step_baselines(hazards)
    keys = [steps.strata(design) for steps, design in zip(baselines, designs, strict=True)]
    codes, strata = factorize_keys(keys, len(designs[0]))
    order = np.argsort(codes, kind="stable")
    tolerance = baselines[0].tolerance
    end = wanted.max(initial=hazards[0].origin) + tolerance
    if (changes := baselines[0].covariate_changes) is not None:
        # A merged step takes a row's covariates as constant.
        wanted = np.union1d(wanted, thinned(changes[(first < changes) & (changes < end)], most))
    for k, rows in enumerate(np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)):
        each = [steps.jumps(own[k], end) for steps, own in zip(baselines, strata, strict=True)]
        each = [(own[own > first], sizes[own > first]) for own, sizes in each]
        at = distinct_times(np.unique(np.concatenate([own for own, _ in each])), tolerance)
        jumps = np.zeros((len(at), len(hazards)))
        for c, (own, sizes) in enumerate(each):
            np.add.at(jumps[:, c], np.searchsorted(at, own, side="right") - 1, sizes)
        times = np.union1d(at[_ends_a_step(jumps, most)], wanted)
        yield rows, _merged(times, np.searchsorted(times + tolerance, at), at, jumps)


def _ends_a_step(jumps: Floats, most: int) -> Bools:
    if len(jumps) <= most:
        return np.ones(len(jumps), dtype=bool)
    growth = (jumps / np.maximum(np.cumsum(jumps, axis=0), 1e-300)).sum(axis=1)
    # A jump that is larger than a step is one by itself, which leaves more for the others.
    width = growth.sum() / most
    for _ in range(10):
        width = np.minimum(growth, width).sum() / most
    step, is_large = np.cumsum(np.minimum(growth / width, 1.0)) // 1, growth >= width
    return is_large | np.append((np.diff(step) > 0) | is_large[1:], True)


def _merged(times: Floats, step: Ints, at: Floats, jumps: Floats) -> Grid:
    """Return the grid in which the jumps at times ``at`` fall in the given steps."""
    n_steps, n_causes = len(times), jumps.shape[1]

    def by_step(values: Floats, chosen: Any = slice(None)) -> Floats:
        out = np.zeros((n_steps, *values.shape[1:]))
        used, begins = np.unique(step[chosen], return_index=True)
        out[used] = np.add.reduceat(values, begins) if len(used) else 0.0
        return out

    share = jumps / np.maximum(by_step(jumps)[step], 1e-300)
    when = times + by_step(share * (at - times[step])[:, None]).T
    if n_causes == 1 or np.diff(step).all():
        return Grid(times, when=when)
    passed = np.cumsum(share, axis=0)
    passed = passed - (passed - share)[np.searchsorted(step, step)] - share / 2
    owns = list(enumerate(jumps.T > 0))
    place = np.stack([by_step(share[own, k, None] * passed[own], own) for k, own in owns], axis=1)
    if n_causes > _MOST_CAUSES_FOR_SPREAD:
        return Grid(times, None, when, place)
    spread = np.empty((n_steps, n_causes, n_causes, n_causes))
    for k, own in owns:
        # Causes that are tied rise together, evenly through their jump.
        parts = np.stack([passed[own] - place[step[own], k], share[own] / np.sqrt(12)], axis=1)
        spread[:, k] = by_step(share[own, k, None, None] * (parts.swapaxes(1, 2) @ parts), own)
    return Grid(times, None, when, place, spread)
