"""Step-function baselines, one for each stratum."""

from typing import NamedTuple

import numpy as np

from dynhaz.cox.cohort import Cohort, RangeSums
from dynhaz.support.arrays import Bools, Floats, Ints

HAZARD, VARIANCE, MOMENTS = 0, 1, slice(2, None)


class Baseline(NamedTuple):
    """Running sums over each stratum's event times, for a row at the centre of the covariates."""

    event_times: Floats
    codes: Ints
    """For each slot, a number that sorts by stratum and then by time."""
    running: Floats
    """A row of zeros, then for each slot the cumulative hazard, its variance at known
    coefficients, and minus its derivative in them."""
    hazard: Floats
    """Each slot's own step."""
    relief: Floats
    """For each row of ``running``, the part of the step that Efron's rule spares an event."""
    tolerance: float

    @classmethod
    def of(cls, cohort: Cohort, steps: Floats, relief: Floats, tolerance: float) -> "Baseline":
        slots = np.arange(len(steps))
        running = RangeSums(cohort, steps).over(np.full(len(slots), -1), slots)
        rank = np.searchsorted(cohort.event_times, cohort.times, side="right")
        return cls(
            cohort.event_times,
            cohort.stratum * (len(cohort.event_times) + 1) + rank,
            np.vstack([np.zeros(steps.shape[1]), running]),
            steps[:, HAZARD].copy(),
            np.append(0.0, relief),
            tolerance,
        )

    def locate(self, stratum: Ints, times: Floats) -> Ints:
        """Return the row of ``running`` that holds at each time, shape (n_rows, n_times)."""
        size = len(self.event_times) + 1
        passed = np.searchsorted(self.event_times, times + self.tolerance, side="right")
        found = np.searchsorted(self.codes, stratum[:, None] * size + passed, side="right")
        return found * (found > np.searchsorted(self.codes, stratum * size)[:, None])

    @property
    def opens_stratum(self) -> Bools:
        return np.diff(self.codes // (len(self.event_times) + 1), prepend=-1) > 0

    @property
    def has_late_entry(self) -> bool:
        return True

    def between(self, after: Ints, until: Ints) -> Floats:
        """Return the hazard between two rows of ``running``, which a difference could lose."""
        if not after.any():
            return self.running[until, HAZARD]
        out, some = np.zeros(np.broadcast_shapes(after.shape, until.shape)), after < until
        after, until = (np.broadcast_to(end, out.shape)[some] for end in (after, until))
        out[some] = RangeSums(self, self.hazard).over(np.where(after > 0, after, -1), until - 1)
        return out
