"""Rows that can share a grid of time, though each has survived to a time of its own.

A grid holds every time that its rows ask about, so one for all rows would cost their square. Rows
are taken in order of the time survived, a few distinct times at once.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dynhaz.incidence.grids import Grid
from dynhaz.interface.hazards import Hazard
from dynhaz.support.arrays import Floats, Ints

_FEWEST_TIMES = 128


class Window(NamedTuple):
    """``wanted`` and ``since`` have one row for all, or one for each of the ``rows``."""

    rows: Ints
    wanted: Floats
    since: Floats

    @property
    def first(self) -> float:
        """No hazard before this time matters."""
        return float(self.since.min())

    @property
    def times(self) -> Floats:
        """Those that the grid must hold."""
        return np.union1d(self.wanted, self.since[np.isfinite(self.since)])

    def take(self, part: Ints) -> "Window":
        wanted, since = (v if len(v) == 1 else v[part] for v in (self.wanted, self.since))
        return Window(self.rows[part], wanted, since)

    def of_survivors(self, increments: Floats, grid: Grid) -> Floats:
        """Return the increments without those that each row has already survived."""
        if self.first == -np.inf:
            return increments
        return np.where((grid.times > self.since)[:, None], increments, 0.0)

    def read(self, values: Floats, grid: Grid) -> Floats:
        """Take each row's wanted times from shape (n_rows, n_causes, n_steps, ...)."""
        if len(at := grid.steps_at(self.wanted)) == 1:
            return values[:, :, at[0]]
        return values[np.arange(len(at))[:, None], :, at].swapaxes(1, 2)


def windows(
    hazards: list[Hazard], n_rows: int, wanted: Floats, since: Floats | None
) -> Iterator[Window]:
    """Yield all rows. Those with the same ``since`` must want the same times."""
    since = np.full((1, 1), -np.inf) if since is None else since
    whole = Window(np.arange(n_rows), np.atleast_2d(wanted), since)
    if len(since) == 1:
        yield whole
        return
    # A grid costs a pass over the knots, and each of its times a pass over its rows.
    n_knots = sum(len(hazard.knots(wanted.max())) for hazard in hazards)
    own_times = 1 if len(whole.wanted) == 1 else 1 + wanted.shape[1]
    size = max(1, int(max(_FEWEST_TIMES, 2 * np.sqrt(n_knots)) / own_times))
    order = np.argsort(since[:, 0], kind="stable")
    changes = np.flatnonzero(np.diff(since[order, 0])) + 1
    yield from map(whole.take, np.split(order, changes[size - 1 :: size]))
