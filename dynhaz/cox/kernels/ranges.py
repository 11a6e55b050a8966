"""Sums between rows and the ranges of event times at which they are at risk.

Nothing is ever subtracted, so risks that differ by many orders of magnitude lose no digits.
A row at risk from its stratum's first time has ``first == -1`` and goes into running sums. A
row that enters late goes into a segment tree, whose leaves are the second half of ``tree``.
"""

import numpy as np

from dynhaz.kernels.compiler import exact_kernel, exact_scalar
from dynhaz.support.arrays import Bools, Floats, Ints


@exact_scalar
def _add_row(out: Floats, node: int, weight: float, values: Floats, row: int) -> None:
    out[node, 0] += weight
    for j in range(values.shape[1]):
        out[node, j + 1] += weight * values[row, j]


@exact_kernel
def add_rows(
    first: Ints, last: Ints, weight: Floats, values: Floats, tails: Floats, tree: Floats
) -> None:
    """Add each row's weight, and its weighted values, to its range of times."""
    for row in range(len(last)):
        if first[row] < 0:
            _add_row(tails, last[row], weight[row], values, row)
            continue
        low, high = first[row] + len(tails), last[row] + len(tails) + 1
        # Adding 0 to a single number costs less than a branch that cannot be predicted.
        while low < high and not values.shape[1]:
            tree[np.uintp(low), 0] += weight[row] * (low & 1)
            tree[np.uintp(high - 1), 0] += weight[row] * (high & 1)
            low, high = (low + 1) >> 1, high >> 1
        while low < high:
            if low & 1:
                _add_row(tree, low, weight[row], values, row)
            if high & 1:
                _add_row(tree, high - 1, weight[row], values, row)
            low, high = (low + 1) >> 1, high >> 1


@exact_kernel
def settle(opens_stratum: Bools, tails: Floats, tree: Floats) -> None:
    """Turn what `add_rows` left into each time's total, in ``tails``."""
    n_times, width = tails.shape
    for h in range(n_times - 1, 0, -1):
        if not opens_stratum[h]:
            for j in range(width):
                tails[h - 1, j] += tails[h, j]
    for node in range(1, len(tree)):  # node 0 is unused, and holds zeros
        for j in range(width):
            tree[node, j] += tree[node >> 1, j]
            if node >= n_times:
                tails[node - n_times, j] += tree[node, j]


@exact_kernel
def index_times(opens_stratum: Bools, running: Floats, tree: Floats) -> None:
    """Turn values at each time, in ``running``, into the partial sums that `sum_ranges` reads."""
    n_times, width = running.shape
    for node in range(len(tree) - 1, 0, -1):
        for j in range(width):
            if node >= n_times:
                tree[node, j] = running[node - n_times, j]
            else:
                tree[node, j] = tree[2 * node, j] + tree[2 * node + 1, j]
    for h in range(1, n_times):
        if not opens_stratum[h]:
            for j in range(width):
                running[h, j] += running[h - 1, j]


@exact_kernel
def sum_ranges(first: Ints, last: Ints, running: Floats, tree: Floats, out: Floats) -> None:
    """Add to each row of ``out`` the sum of the values over that row's range of times."""
    n_times, width = running.shape
    for row in range(len(last)):
        if first[row] < 0:
            for j in range(width):
                out[row, j] += running[last[row], j]
            continue
        low, high = first[row] + n_times, last[row] + n_times + 1
        if width == 1:  # reads the zero in node 0, in place of a branch
            total = 0.0
            while low < high:
                total += (
                    tree[np.uintp(low * (low & 1)), 0] + tree[np.uintp((high - 1) * (high & 1)), 0]
                )
                low, high = (low + 1) >> 1, high >> 1
            out[row, 0] += total
        while low < high:
            for j in range(width):
                if low & 1:
                    out[row, j] += tree[low, j]
                if high & 1:
                    out[row, j] += tree[high - 1, j]
            low, high = (low + 1) >> 1, high >> 1


@exact_kernel
def add_at(totals: Floats, places: Ints, values: Floats) -> None:
    """Do as ``np.add.at`` does with whole rows, for which it is slow."""
    for i in range(len(places)):
        for j in range(values.shape[1]):
            totals[places[i], j] += values[i, j]
