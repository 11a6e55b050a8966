"""Number the event times of all strata, so that a row is at risk in one range of numbers."""

import numpy as np

from dynhaz.followup.search import SortedIndex
from dynhaz.inputs.validation import Followup, distinct_times
from dynhaz.support.arrays import Floats, Ints


class EventSlots:
    """A slot is one event time in one stratum. Slots sort by stratum, and then by time."""

    def __init__(self, followup: Followup, strata: Ints) -> None:
        """``strata`` numbers the rows of ``followup``, which must have an event."""
        failed = np.flatnonzero(followup.event)
        stops = followup.stop[failed]
        self.event_times = distinct_times(np.unique(stops), followup.tolerance)
        self._by_time, self._tolerance = SortedIndex.of(self.event_times), followup.tolerance
        self._by_code = None
        self.times, self.stratum = self.event_times, np.zeros(len(self.event_times), dtype=np.intp)
        if strata.any():
            codes = np.unique(self._codes(strata[failed], stops))
            self._by_code = SortedIndex.of(codes)
            self.stratum, passed = np.divmod(codes.astype(np.intp), len(self.event_times) + 1)
            self.times = self.event_times[passed - 1]
        self.stratum_begins = np.append(
            0, np.cumsum(np.bincount(self.stratum, minlength=strata.max() + 1))[:-1]
        )

    def _codes(self, stratum: Ints, times: Floats) -> Floats:
        passed = self._by_time.count_up_to(times + self._tolerance)
        return stratum * (len(self.event_times) + 1.0) + passed

    def until(self, stratum: Ints, times: Floats) -> Ints:
        """Return how many slots lie in earlier strata, or in this one up to each time."""
        if self._by_code is None:
            return self._by_time.count_up_to(times + self._tolerance)
        return self._by_code.count_up_to(self._codes(stratum, times))
