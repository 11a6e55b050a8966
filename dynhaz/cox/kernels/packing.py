"""Copy a cohort's rows into the order of their slots. Threads claim ``step`` rows at a time."""

import numpy as np

from dynhaz.kernels.compiler import exact_kernel
from dynhaz.kernels.intrinsics import take_ticket
from dynhaz.support.arrays import Floats, Ints

_CELLS_IN_PAGE = 512


@exact_kernel
def claim_pages(step: int, tickets: Ints, out: Floats) -> None:
    """Write to each page of a fresh vector, for which threads that scatter would all wait."""
    top = step * take_ticket(tickets)
    while top < len(out):
        for cell in range(top, min(top + step, len(out)), _CELLS_IN_PAGE):
            out[cell] = 0.0
        top = step * take_ticket(tickets)


@exact_kernel
def place_rows(
    X: Floats, rows: Ints, center: Floats, places: Ints, step: int, tickets: Ints, out: Floats
) -> None:
    """Copy centred rows of X to their places in ``out``, unless a place is negative.

    X is read in its own order, since a row of it may be scattered over its columns.
    """
    top = step * take_ticket(tickets)
    while top < len(rows):
        for k in range(top, min(top + step, len(rows))):
            if places[k] >= 0:
                row, place = np.uintp(rows[k]), np.uintp(places[k])
                for j in range(len(center)):
                    out[place, j] = X[row, j] - center[j]
        top = step * take_ticket(tickets)
