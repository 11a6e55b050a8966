"""How far one model's cumulative hazard rises between times, which rows share or have their own."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dynhaz.base.contract import Curve
from dynhaz.incidence.delta_method import hazard_draws
from dynhaz.dynamic.results.model import DynamicModel
from dynhaz.dynamic.results.paths import Paths
from dynhaz.followup.binning import are_equal
from dynhaz.followup.curves import find_bins
from dynhaz.multilevel.curves import CLUSTER, EFFECT, ERROR, N_KNOWN, MixedCurves
from dynhaz.support.arrays import Floats, Ints

_MOST_CELLS = 2**22


def rises_under(curve: Curve, design: Floats, times: Floats, batches: list[Ints]) -> Floats:
    """Return shape (n_rows, n_steps)."""
    parts = (curve(design[rows], times if len(times) == 1 else times[rows]) for rows in batches)
    return np.concatenate([np.diff(part) for part in parts])


def drawn_rises(
    model: Any,
    design: Floats,
    times: Floats,
    batches: list[Ints],
    n_draws: int,
    size: int,
    rng: np.random.Generator,
) -> Iterator[Floats]:
    """Yield the rises under ``size`` draws at a time, shape (size, n_rows, n_steps)."""
    blocks = [slice(at, at + size) for at in range(0, n_draws, size)]
    if isinstance(model, DynamicModel) and _bins_are_alike(paths := model._paths):
        n_future = paths.n_future_bins(times)
        edges = paths.extended_edges(n_future)
        first, last = find_bins(edges, np.array([times.min(), times.max()]))
        if max(times.size, len(design) * size) * (last + 1 - first) <= _MOST_CELLS:
            draws = paths.draw(n_future, n_draws, rng)[:, first : last + 1]
            used = edges[first : last + 2, None]
            exposure = np.diff(np.clip(times[:, None], used[:-1], used[1:]))
            for block in blocks:
                yield (_hazards(paths, design, draws[block]) @ exposure).swapaxes(0, 1)
            return
    curves, design = hazard_draws(model, design, times.max(), n_draws, rng)
    designs = _designs_by_draw(model, design, rng)
    for block in blocks:
        yield np.array([rises_under(f, next(designs), times, batches) for f in curves[block]])


def _bins_are_alike(paths: Paths) -> bool:
    """Say if coefficients give the same hazard in any bin. Then only the bins in use are needed."""
    return not paths.link.discrete or are_equal(np.diff(paths.edges))


def _hazards(paths: Paths, design: Floats, draws: Floats) -> Floats:
    """Return shape (n_rows, n_draws, n_bins), by taking the draws as one long path."""
    coef = draws.reshape(-1, draws.shape[2])
    edges = paths.extended_edges(len(coef))[: len(coef) + 1]
    return paths.hazards(design, edges, coef).reshape(len(design), *draws.shape[:2])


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
