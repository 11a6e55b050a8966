"""The errors of incidences over smooth hazards, by draws of the parameters.

The causes' likelihoods are separate factors, so their fits are taken as independent.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dynhaz.exceptions import InferenceWarning
from dynhaz.incidence.grids import COARSE, Grid, smooth_grid
from dynhaz.incidence.integration import (
    fitted_increments,
    in_batches,
    incidences_in,
    increments_of,
)
from dynhaz.incidence.windows import windows
from dynhaz.interface.hazards import Curve, Hazard
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.warning import warn

_DRAWN_CELLS = 2**23


class DrawnHazard(NamedTuple):
    """One cause's cumulative hazard under each draw, and the design that those curves take."""

    curves: list[Curve]
    design: Floats


def draw_hazards(
    hazards: list[Hazard], designs: list[Floats], end: float, n_draws: int, rng: np.random.Generator
) -> list[DrawnHazard]:
    each = [hazard.require_draws() for hazard in hazards]
    if len(each) > 1 and any(draws.lacks_joint_errors for draws in each):
        warn(
            "This model's robust errors take the causes as independent within a cluster, so these "
            "intervals may be too narrow or too wide. For errors that link the causes, use "
            "CoxPoisson as the estimator, or dynhaz.model_selection.bootstrap.",
            InferenceWarning,
        )
    return [
        DrawnHazard(draws.curves(end, n_draws, rng), draws.extend(design))
        for draws, design in zip(each, designs, strict=True)
    ]


def drawn_increments(drawn: list[DrawnHazard], rows: Ints | slice, grid: Grid) -> Iterator[Floats]:
    """Yield the increments of all causes' hazards, under one joint draw after another."""
    designs, times = [each.design[rows] for each in drawn], grid.times[None]
    for curves in zip(*(each.curves for each in drawn), strict=True):
        yield increments_of([f(design, times) for f, design in zip(curves, designs, strict=True)])


def drawn_margins(
    hazards: list[Hazard],
    designs: list[Floats],
    wanted: Floats,
    edges: Floats | None,
    level: float,
    n_draws: int,
    rng: np.random.Generator,
    since: Floats | None = None,
) -> Floats:
    """Return how far the lower and the upper limits lie above the `incidences`, stacked."""
    n_rows, n_times = len(designs[0]), wanted.shape[-1]
    end = max(wanted.max(), -np.inf if since is None else since.max())
    drawn = draw_hazards(hazards, designs, end, n_draws, rng)
    margins = np.empty((2, n_rows, len(hazards), n_times))
    for window in windows(hazards, n_rows, wanted, since):
        grid = smooth_grid(hazards, window.times, edges, COARSE, window.first)
        cells = len(hazards) * n_draws * n_times + hazards[0].cells_per_row(grid.times[None])
        for part in map(window.take, in_batches(np.arange(len(window.rows)), cells, _DRAWN_CELLS)):
            each = [incidences_in(part, v, grid) for v in drawn_increments(drawn, part.rows, grid)]
            limits = np.quantile(each, [(1 - level) / 2, (1 + level) / 2], axis=0)
            # The estimate on the same grid has the same error of integration.
            fitted = fitted_increments(hazards, [design[part.rows] for design in designs], grid)
            margins[:, part.rows] = limits - incidences_in(part, fitted, grid)
    return margins
