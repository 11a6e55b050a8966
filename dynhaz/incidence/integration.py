"""From the causes' hazards to their incidences. Arrays have shape (n_rows, n_causes, n_steps)."""

from collections.abc import Iterable, Iterator

import numpy as np

from dynhaz.incidence.grids import FINE, Grid, smooth_grid, step_grids
from dynhaz.incidence.windows import Window, windows
from dynhaz.interface.hazards import Hazard, step_baselines
from dynhaz.support.arrays import Floats, Ints

_CELLS_AT_ONCE = 2**16


def in_batches(rows: Ints, cells_per_row: int, cells: int = _CELLS_AT_ONCE) -> Iterator[Ints]:
    size = max(1, cells // max(cells_per_row, 1))
    return (rows[at : at + size] for at in range(0, len(rows), size))


def increments_of(hazards: list[Floats]) -> Floats:
    """Return the increment in each step, from each cause's cumulative hazards."""
    return np.maximum(np.diff(np.stack(hazards, axis=1), prepend=0.0), 0.0)


def fitted_increments(hazards: list[Hazard], designs: list[Floats], grid: Grid) -> Floats:
    pairs = zip(hazards, designs, strict=True)
    return increments_of([hazard.cumulative(design, grid.times[None]) for hazard, design in pairs])


def increments_by_batch(
    hazards: list[Hazard],
    designs: list[Floats],
    wanted: Floats,
    edges: Floats | None,
    most_knots: int | None = None,
    first: float = -np.inf,
) -> Iterator[tuple[Ints, Grid, Floats]]:
    """Yield some rows, a grid that holds the wanted times, and the increments of their hazards."""
    grids: Iterable[tuple[Ints, Grid]] = (
        step_grids(hazards, designs, wanted, FINE, first)
        if step_baselines(hazards)
        else [(np.arange(len(designs[0])), smooth_grid(hazards, wanted, edges, most_knots, first))]
    )
    for group, grid in grids:
        for rows in in_batches(group, len(grid.times) * len(hazards)):
            yield rows, grid, fitted_increments(hazards, [design[rows] for design in designs], grid)


def incidences(
    hazards: list[Hazard],
    designs: list[Floats],
    wanted: Floats,
    edges: Floats | None,
    since: Floats | None = None,
) -> Floats:
    """Return shape (n_rows, n_causes, n_times), for those who are free of events at ``since``.

    That is a column. With one time for each row, ``wanted`` may have a row for each too.
    """
    out = np.empty((len(designs[0]), len(designs), wanted.shape[-1]))
    if not out.size:
        return out
    for window in windows(hazards, len(out), wanted, since):
        own = [design[window.rows] for design in designs]
        batches = increments_by_batch(hazards, own, window.times, edges, first=window.first)
        for rows, grid, increments in batches:
            part = window.take(rows)
            out[part.rows] = incidences_in(part, increments, grid)
    return out


def incidences_in(window: Window, increments: Floats, grid: Grid) -> Floats:
    """Return those of a window's rows, at their own times."""
    chances = chances_in_steps(window.of_survivors(increments, grid), grid)
    return window.read(np.cumsum(chances, axis=2), grid)


def chances_in_steps(increments: Floats, grid: Grid) -> Floats:
    """Return the chance of each cause's event in each step. Their running sum is the incidence."""
    if grid.edges is not None:
        increments = _with_chances_added(increments, grid.times, grid.edges)
    total = increments.sum(axis=1, keepdims=True)
    shares = (
        increments if grid.place is None else increments * _head_starts(increments, total, grid)
    )
    leaving = alive_before(total) * -np.expm1(-total)
    return leaving * (shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300))


def alive_before(total: Floats) -> Floats:
    """Return the chance of reaching each step, from the increments of all causes together."""
    before = np.zeros_like(total)
    np.cumsum(total[..., :-1], axis=-1, out=before[..., 1:])
    return np.exp(np.negative(before, out=before), out=before)


def _head_starts(increments: Floats, total: Floats, grid: Grid) -> Floats:
    """Return the mean chance, within a merged step, of being alive at each cause's jumps."""
    assert grid.place is not None
    # A merged step rises by more than this only when nobody is left.
    small = np.ascontiguousarray((increments / np.maximum(total, 1.0)).T)
    logs = -(grid.place @ small)
    if grid.spread is not None:
        logs += np.einsum("gkcn,gcn->gkn", grid.spread @ small[:, None], small) / 2
    return np.exp(logs).T


def time_left(increments: Floats, grid: Grid, span: tuple[float, float]) -> Floats:
    """Return the part of a span that follows an event in each step. The grid must hold its ends."""
    when = grid.when
    if when is None:
        total = np.clip(increments.sum(axis=1, keepdims=True), 1e-6, 700.0)
        widths = np.diff(grid.times, prepend=grid.times[0])
        when = grid.times - widths * (1 - 1 / total + 1 / np.expm1(total))
    return span[1] - np.clip(when, *span)


def _with_chances_added(increments: Floats, grid: Floats, edges: Floats) -> Floats:
    """Return the increments of the causes' hazards under which each takes its own chance of a bin.

    No step of the grid may span an edge.
    """
    widths = np.diff(edges)[np.searchsorted(edges[1:-1], grid)]
    share = np.maximum(np.diff(grid, prepend=grid[0]) / widths, 1e-300)
    chances = -np.expm1(-increments / share)
    total = chances.sum(axis=1, keepdims=True)
    # Separate models can promise more than certainty. Then nobody outlasts the bin.
    whole_bin = -np.log1p(-np.minimum(total, 1 - 1e-15))
    return share * whole_bin * chances / np.maximum(total, 1e-300)
