"""Cut each subject's follow-up at given times, and find what came before each piece."""

import numpy as np

from dynhaz.inputs.target import time_tolerance
from dynhaz.support.arrays import Bools, Floats, Ints


class SubjectTimeKeys:
    """Moments of subjects as integer keys that sort by subject, then by time.

    Times that differ only by rounding get one key, so that no row is a sliver.
    """

    def __init__(self, start: Floats, stop: Floats, others: list[Floats]) -> None:
        times = np.unique(np.concatenate([start, stop, *others]))
        times = times[~np.isnan(times)]
        self.times = times[np.diff(times, prepend=-np.inf) > time_tolerance(start, stop)]
        everyone = np.arange(len(start))
        self.entry, self.exit = self.keys(everyone, start), self.keys(everyone, stop)

    def keys(self, owner: Ints, times: Floats) -> Ints:
        return owner * len(self.times) + np.searchsorted(self.times, times, side="right") - 1

    def owner(self, keys: Ints) -> Ints:
        return keys // len(self.times)

    def time(self, keys: Ints) -> Floats:
        return self.times[keys % len(self.times)]

    def cut(self, cuts: list[Ints]) -> tuple[Ints, Ints, Bools]:
        """Return the keys of each piece's start and stop, and which pieces end follow-up."""
        keys = np.sort(np.concatenate([self.entry, *cuts]))
        owner = self.owner(keys)
        is_inside = (keys > self.entry[owner]) & (keys < self.exit[owner])
        is_new = np.diff(keys, prepend=-1) > 0
        is_kept = is_new & (is_inside | (keys == self.entry[owner]))
        starts, owner = keys[is_kept], owner[is_kept]
        is_last = np.diff(owner, append=-1) != 0
        return starts, np.where(is_last, self.exit[owner], np.roll(starts, -1)), is_last

    def history(self, keys: Ints, starts: Ints) -> tuple[Ints, Ints]:
        """Return how many sorted keys of its subject are at or before each start, and the last."""
        end = np.searchsorted(keys, starts, side="right")
        return end - np.searchsorted(keys, self.owner(starts) * len(self.times)), end - 1
