"""How far one model's cumulative hazard rises between times, which rows share or have their own."""

from collections.abc import Iterator

import numpy as np

from dynhaz.interface.hazards import Curve, Draws
from dynhaz.support.arrays import Floats, Ints


def increments_under(curve: Curve, design: Floats, times: Floats, batches: list[Ints]) -> Floats:
    """Return shape (n_rows, n_steps)."""
    parts = (curve(design[rows], times if len(times) == 1 else times[rows]) for rows in batches)
    return np.concatenate([np.diff(part) for part in parts])


def drawn_increments(
    draws: Draws,
    design: Floats,
    times: Floats,
    batches: list[Ints],
    n_draws: int,
    size: int,
    rng: np.random.Generator,
) -> Iterator[Floats]:
    """Yield the increments under ``size`` draws at a time, shape (size, n_rows, n_steps)."""
    if (quicker := draws.increments(design, times, n_draws, size, rng)) is not None:
        yield from quicker
        return
    curves = draws.curves(times.max(), n_draws, rng)
    designs = draws.designs_for_totals(draws.extend(design), rng)
    for at in range(0, n_draws, size):
        block = curves[at : at + size]
        yield np.array([increments_under(f, next(designs), times, batches) for f in block])
