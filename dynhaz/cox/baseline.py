"""Step-function baselines, one for each stratum."""

from typing import Any, NamedTuple

import numpy as np

from dynhaz.cox.cohort import Cohort, RangeSums
from dynhaz.cox.kernels.ranges import index_times
from dynhaz.followup.search import count_up_to
from dynhaz.support.arrays import Bools, Floats, Ints

HAZARD, VARIANCE, MOMENTS = 0, 1, slice(2, None)
# A difference that is this share of a running sum keeps ten digits.
_SAFE_SHARE = 1e-6
# The fields of a `Baseline`, as the saved format names them.
_SAVED_NAMES = ("event_times", "codes", "running", "hazard", "relief", "tolerance")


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
    efron_correction: Floats
    """For each row of ``running``, the part of the step that Efron's rule spares an event."""
    tolerance: float

    @classmethod
    def of(
        cls, cohort: Cohort, steps: Floats, efron_correction: Floats, tolerance: float
    ) -> "Baseline":
        running = np.empty((1 + len(steps), steps.shape[1]))
        running[0], running[1:] = 0.0, steps
        index_times(cohort.opens_stratum, running[1:], np.empty((0, 0)))
        rank = count_up_to(cohort.event_times, cohort.times)
        return cls(
            cohort.event_times,
            cohort.stratum * (len(cohort.event_times) + 1) + rank,
            running,
            steps[:, HAZARD].copy(),
            np.append(0.0, efron_correction),
            tolerance,
        )

    def as_fields(self) -> dict[str, Any]:
        return dict(zip(_SAVED_NAMES, self, strict=True))

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "Baseline":
        return cls._make(fields[name] for name in _SAVED_NAMES)

    def pooled(self) -> "Baseline":
        """Return a baseline of one stratum, whose steps are the sums of all strata's."""
        size = len(self.event_times) + 1
        steps = np.bincount(self.codes % size, self.hazard, size)
        running = np.cumsum(steps)[:, None]
        return self._replace(codes=np.arange(1, size), running=running, hazard=steps[1:])

    def slots_until(self, stratum: Ints, times: Floats) -> Ints:
        """Return how many slots lie in earlier strata, or in a row's own up to each time."""
        size = len(self.event_times) + 1
        passed = count_up_to(self.event_times, times + self.tolerance)
        if not stratum.any() and len(self.codes) == size - 1 == self.codes[-1]:
            return passed + stratum[:, None]
        return count_up_to(self.codes, stratum[:, None] * size + passed)

    def locate(self, stratum: Ints, times: Floats) -> Ints:
        """Return the row of ``running`` that holds at each time, shape (n_rows, n_times)."""
        found = self.slots_until(stratum, times)
        found *= found > self.slots_until(stratum, np.full((1, 1), -np.inf))
        return found

    @property
    def opens_stratum(self) -> Bools:
        return np.diff(self.codes // (len(self.event_times) + 1), prepend=-1) > 0

    @property
    def has_late_entry(self) -> bool:
        return True

    def between(self, after: Ints, until: Ints) -> Floats:
        """Return the hazard between two rows of ``running``, which a difference could lose."""
        out = self.running[until, HAZARD]
        if not after.any():
            return out
        before = self.running[after, HAZARD]
        out = out - before
        if (lost := (after < until) & (out < _SAFE_SHARE * before)).any():
            after, until = (np.broadcast_to(end, out.shape)[lost] for end in (after, until))
            out[lost] = RangeSums(self, self.hazard).over(after, until - 1)
        return out
