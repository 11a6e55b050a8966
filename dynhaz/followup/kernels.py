"""Count concordant pairs in O(n log n), with a Fenwick tree over the ranks of the risks."""

import numpy as np

from dynhaz.kernels.compiler import helper, kernel
from dynhaz.support.arrays import Bools, Floats, Ints


@helper
def _add(tree: Floats, rank: int, weight: float) -> None:
    node = rank + 1
    while node < len(tree):
        tree[node] += weight
        node += node & -node


@helper
def _weight_below(tree: Floats, rank: int) -> float:
    total = 0.0
    while rank > 0:
        total += tree[rank]
        rank -= rank & -rank
    return total


@kernel
def count_pairs(
    start: Floats, stop: Floats, event: Bools, weight: Floats, rank: Ints, by_start: Ints
) -> tuple[float, float]:
    """Return the weight of concordant pairs, a tie counting half, and of all pairs.

    A pair is an event and a row that is at risk then and has no event at the same time.
    Rows come by falling stop, with censored rows first among ties; ``by_start`` orders
    them by falling start.
    """
    n = len(stop)
    tree = np.zeros(n + 1)
    concordant, total = 0.0, 0.0
    added = removed = 0
    for i in range(n):
        if not event[i]:
            continue
        while added < n and (
            stop[added] > stop[i] or (stop[added] == stop[i] and not event[added])
        ):
            _add(tree, rank[added], weight[added])
            added += 1
        while removed < n and start[by_start[removed]] >= stop[i]:
            _add(tree, rank[by_start[removed]], -weight[by_start[removed]])
            removed += 1
        if added > removed:
            lower, not_higher = _weight_below(tree, rank[i]), _weight_below(tree, rank[i] + 1)
            concordant += weight[i] * (lower + not_higher) / 2
            total += weight[i] * _weight_below(tree, n)
    return concordant, total
