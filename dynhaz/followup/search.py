"""Search and sort many rows in time that is linear, and not set by mispredicted branches."""

from typing import NamedTuple

import numpy as np

from dynhaz.kernels.compiler import exact_kernel, exact_scalar
from dynhaz.support.arrays import Floats, Ints

_BLOCK, _FEWEST_LIMITS = 256, 2000


class SortedIndex(NamedTuple):
    """Sorted values under an even grid, which leaves few steps to a binary search."""

    values: Floats
    """Padded with NaN, so that no step runs off the end."""
    before: Ints
    """How many values lie before each cell of the grid."""
    low: float
    scale: float
    n_steps: int

    @classmethod
    def of(cls, values: Floats | Ints) -> "SortedIndex":
        """Index at least one value."""
        values = np.array(values, dtype=np.float64)
        low, span = float(values[0]), float(values[-1]) - float(values[0])
        scale = len(values) / span if span > 0 else 0.0
        before = np.zeros(len(values) + 1, dtype=np.intp)
        n_steps = int(_fill_cells(values, before, low, scale)).bit_length()
        return cls(np.append(values, np.full(2**n_steps, np.nan)), before, low, scale, n_steps)

    def count_up_to(self, limits: Floats | Ints) -> Ints:
        """Return how many values are at most each limit, as ``searchsorted`` from the right."""
        out = np.empty(np.shape(limits), dtype=np.intp)
        count_each(*self, np.require(limits, np.float64, ["C", "W"]).ravel(), out.ravel())
        return out


@exact_scalar
def _cell(x: float, low: float, scale: float, n_cells: int) -> np.uintp:
    place = (x - low) * scale
    place = place if place > 0.0 else 0.0  # also NaN, from infinity times 0
    return np.uintp(np.intp(place if place < n_cells - 1 else n_cells - 1))


@exact_kernel
def _fill_cells(values: Floats, before: Ints, low: float, scale: float) -> int:
    """Fill in ``before``, and return the size of the fullest cell."""
    for x in values:
        before[_cell(x, low, scale, len(before))] += 1
    total = fullest = 0
    for cell in range(len(before)):
        size = before[cell]
        before[cell], total, fullest = total, total + size, max(fullest, size)
    return fullest


@exact_kernel
def count_each(
    values: Floats, before: Ints, low: float, scale: float, n_steps: int, limits: Floats, out: Ints
) -> None:
    """Search the fields of a `SortedIndex`.

    A block of limits takes each step together, so that their waits for memory overlap.
    """
    for top in range(0, len(out), _BLOCK):
        counts, own = out[top : top + _BLOCK], limits[top : top + _BLOCK]
        for i in range(len(own)):
            counts[i] = before[_cell(own[i], low, scale, len(before))]
        for step in range(n_steps - 1, -1, -1):
            for i in range(len(own)):
                counts[i] += (
                    np.intp(values[np.uintp(counts[i] + (1 << step) - 1)] <= own[i]) << step
                )


def count_up_to(values: Floats | Ints, limits: Floats | Ints) -> Ints:
    """Return ``searchsorted`` from the right, through an index if the limits are worth one."""
    if not len(values) or limits.size < _FEWEST_LIMITS + len(values) // 16:
        return np.searchsorted(values, limits, side="right")
    return SortedIndex.of(values).count_up_to(limits)


def count_below(values: Floats, limits: Floats) -> Ints:
    """Return ``searchsorted`` from the left, as `count_up_to` does from the right."""
    return count_up_to(np.nextafter(values, np.inf), limits)


@exact_kernel
def _place_by_key(keys: Ints, ends: Ints, order: Ints) -> None:
    for row in range(len(keys) - 1, -1, -1):
        ends[keys[row]] -= 1
        order[ends[keys[row]]] = row


def counting_order(keys: Ints) -> Ints:
    """Return the stable ``argsort`` of whole numbers from 0 to about their count."""
    order = np.empty(len(keys), dtype=np.intp)
    _place_by_key(keys, np.cumsum(np.bincount(keys)), order)
    return order
