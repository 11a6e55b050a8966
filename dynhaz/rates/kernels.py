"""Draw from risk sets in one sweep over time."""

import numpy as np

from dynhaz.kernels.compiler import helper, kernel
from dynhaz.support.arrays import Floats, Ints


@helper
def _move(pool: Ints, place: Ints, row: int, to: int) -> None:
    """Swap a row with the one at another place in the pool."""
    other, origin = pool[to], place[row]
    pool[origin], place[other] = other, origin
    pool[to], place[row] = row, to


@kernel
def draw_from_sets(
    entering: Ints,
    n_entered: Ints,
    leaving: Ints,
    n_left: Ints,
    barred: Ints,
    n_wanted: Ints,
    uniforms: Floats,
    drawn: Ints,
) -> None:
    """Fill ``drawn`` with each set's rows in turn, taken without replacement.

    Set s draws among the first ``n_entered[s]`` rows of ``entering``, less the first ``n_left[s]``
    of ``leaving``, and less the row ``barred[s]`` unless that is -1. Those at risk are kept at the
    front of a pool, so that each entry, exit and draw is one swap.
    """
    pool, place = np.arange(len(entering)), np.arange(len(entering))
    entered = left = done = 0
    for s in range(len(n_wanted)):
        while entered < n_entered[s]:
            _move(pool, place, entering[entered], entered - left)
            entered += 1
        while left < n_left[s]:
            left += 1
            _move(pool, place, leaving[left - 1], entered - left)
        size = entered - left
        if barred[s] >= 0:
            size -= 1
            _move(pool, place, barred[s], size)
        for _ in range(n_wanted[s]):
            drawn[done] = pool[int(uniforms[done] * size)]
            size -= 1
            _move(pool, place, drawn[done], size)
            done += 1
