"""Where follow-up ends without an event."""

import numpy as np

from dynhaz.followup.search import count_below
from dynhaz.inputs.target import subject_order
from dynhaz.inputs.validation import Followup
from dynhaz.support.arrays import Bools, Floats


def censored_rows(data: Followup, n_rows: int) -> Bools:
    """Say which rows of y have no event, nor a next row of the subject that starts as they stop.

    Ties must have been merged.
    """
    censored = np.zeros(n_rows, dtype=bool)
    censored[data.rows] = ~data.event
    if data.subject is not None and data.has_start:
        order = subject_order(data.subject, data.start)
        subject, start, stop = data.subject[order], data.start[order], data.stop[order]
        goes_on = (subject[1:] == subject[:-1]) & (start[1:] <= stop[:-1])
        censored[data.rows[order][:-1][goes_on]] = False
    return censored


def weight_ending(data: Followup, chosen: Bools, times: Floats) -> Floats:
    """Return the weight of the chosen rows of y that stops at each time."""
    place = count_below(times, data.stop)
    return np.bincount(place, data.weight * chosen[data.rows], len(times)).astype(np.float64)
