"""Medians and areas of many curves that share a baseline, without visiting every step of each.

The steps of a stratum are cut in two, by hazard, until few are left. Within a node of this tree,
survival is a power series in the hazard that is still to come, so the node's area follows from
moments that all rows share. Every term is positive, and nothing is subtracted.

A row's survival after a hazard x is (1 + ratio x) ** (-1 / ratio), as under a gamma frailty. At a
ratio of 0, that is exp(-x). Nodes are stored depth first, so a node's left child follows it.
"""

import math

import numpy as np

from dynhaz.kernels.compiler import kernel, scalar
from dynhaz.support.arrays import Floats, Ints

LOW, HIGH, RIGHT, NEXT, N_LINKS = range(5)
"""A node's range of steps, its right child or 0, and the node after all of its own."""
SMALLEST_LEAF, _LARGEST_LEAF = 8, 32
# With this many terms, a series that `add_areas` accepts leaves out less than 1e-14 of its sum.
N_TERMS, _MOST_HAZARD, _MOST_BEND = 32, 5.5, 0.2
_NEGLIGIBLE = 1e-16


@kernel
def grow_trees(steps: Floats, running: Floats, begins: Ints, links: Ints, totals: Floats) -> int:
    """Grow a tree between each pair of ``begins``, and return the number of nodes."""
    # A range on the stack ends where the one below begins. Only a right child names its parent.
    lows, parents = np.empty(len(links), dtype=np.intp), np.empty(len(links), dtype=np.intp)
    n_nodes = 0
    for tree in range(len(begins) - 1):
        lows[0], lows[1], parents[1] = begins[tree + 1], begins[tree], -1
        top = 1
        while top:
            low, high = lows[top], lows[top - 1]
            links[n_nodes, LOW], links[n_nodes, HIGH], links[n_nodes, RIGHT] = low, high, 0
            if parents[top] >= 0:
                links[parents[top], RIGHT] = n_nodes
            if high - low > _LARGEST_LEAF:
                lows[top], parents[top] = _halfway(running, low, high), n_nodes
                top += 1
                lows[top], parents[top] = low, -1
            else:
                top -= 1
            n_nodes += 1
    for node in range(n_nodes - 1, -1, -1):
        right = links[node, RIGHT]
        if right > 0:
            totals[node], links[node, NEXT] = totals[node + 1] + totals[right], links[right, NEXT]
        else:
            totals[node], links[node, NEXT] = 0.0, node + 1
            for k in range(links[node, LOW], links[node, HIGH]):
                totals[node] += steps[k]
    return n_nodes


@scalar
def _halfway(running: Floats, low: int, high: int) -> int:
    middle = (running[low] + running[high - 1]) / 2
    if not running[low] < middle:  # rounding has hidden these steps
        return (low + high) // 2
    low, high = low + SMALLEST_LEAF, high - SMALLEST_LEAF
    while low < high:
        if running[(low + high) // 2] < middle:
            low = (low + high) // 2 + 1
        else:
            high = (low + high) // 2
    return low


@kernel
def find_crossings(
    steps: Floats, links: Ints, totals: Floats, root: Ints, after: Ints, until: Ints, left: Floats
) -> Ints:
    """Return the step in each row's range at which the hazard reaches ``left``, or -1.

    ``left`` loses the hazard that was passed.
    """
    found = np.full(len(root), -1)
    for row in range(len(root)):
        first, last, node = after[row], until[row], root[row]
        while first < last:
            low, high = links[node, LOW], links[node, HIGH]
            if high <= first:
                node = links[node, NEXT]
            elif low == first and high <= last and totals[node] < left[row]:
                left[row] -= totals[node]
                first, node = high, links[node, NEXT]
            elif links[node, RIGHT]:
                node += 1
            else:
                for k in range(first, min(high, last)):
                    left[row] -= steps[k]
                    if left[row] <= 0.0:
                        found[row], last = k, 0
                        break
                first, node = high, node + 1
    return found


@kernel
def find_moments(steps: Floats, widths: Floats, links: Ints, totals: Floats, out: Floats) -> None:
    """Set ``out[node, j]`` to the sum of width x share**j / j! over a node's steps.

    The share is that of the node's hazard which comes after the step.
    """
    over_factorial, shift = np.ones(N_TERMS), np.empty(N_TERMS)
    for j in range(1, N_TERMS):
        over_factorial[j] = over_factorial[j - 1] / j
    shares, terms = np.empty(_LARGEST_LEAF), np.empty(_LARGEST_LEAF)
    for node in range(len(links) - 1, -1, -1):
        right, total = links[node, RIGHT], max(totals[node], 1e-300)
        if not right:
            size, later = links[node, HIGH] - links[node, LOW], 0.0
            for k in range(size):
                step = links[node, HIGH] - 1 - k
                shares[k], terms[k], later = later / total, widths[step], later + steps[step]
            for j in range(N_TERMS):
                moment = 0.0
                for k in range(size):
                    moment, terms[k] = moment + terms[k], terms[k] * shares[k]
                out[node, j] = moment * over_factorial[j]
            continue
        # In the left child, a share is the right child's whole, and part of its own.
        of_left, of_right, power = totals[node + 1] / total, totals[right] / total, 1.0
        for j in range(N_TERMS):
            out[node, j], shift[j] = power * out[right, j], power * over_factorial[j]
            power *= of_right
        power = 1.0
        for i in range(N_TERMS):
            moment = power * out[node + 1, i]
            for j in range(N_TERMS - i):
                out[node, np.uintp(i + j)] += moment * shift[j]
            power *= of_left


@scalar
def _survival(hazard: float, ratio: float) -> float:
    return math.exp(-math.log1p(ratio * hazard) / ratio if ratio > 0.0 else -hazard)


@kernel
def add_areas(
    steps: Floats,
    times: Floats,
    ends: Floats,
    links: Ints,
    totals: Floats,
    moments: Floats,
    root: Ints,
    after: Ints,
    until: Ints,
    start: Floats,
    stop: Floats,
    risk: Floats,
    ratio: Floats,
    passed: Floats,
    areas: Floats,
) -> None:
    """Add the area from ``start`` to ``stop``, between which lie a row's range of steps.

    Step k holds from ``times[k]`` to ``ends[k]``. ``passed`` is the hazard so far, and grows.
    """
    for row in range(len(root)):
        first, last, node, hazard = after[row], until[row], root[row], passed[row]
        alive = _survival(hazard, ratio[row])
        flat_until = min(times[first], stop[row]) if first < last else stop[row]
        area = areas[row] + alive * max(flat_until - start[row], 0.0)
        while first < last:
            low, high = links[node, LOW], links[node, HIGH]
            if high <= first:
                node = links[node, NEXT]
                continue
            if low == first and high <= last and ends[high - 1] <= stop[row]:
                if alive * (stop[row] - times[low]) <= _NEGLIGIBLE * area:
                    hazard += risk[row] * totals[node]
                    first, node = high, links[node, NEXT]
                    continue
                rise = risk[row] * totals[node]
                slope = rise / (1.0 + ratio[row] * (hazard + rise))
                bend = ratio[row] * slope
                if slope / _MOST_HAZARD + bend / _MOST_BEND <= 1.0:
                    series = 0.0
                    for j in range(N_TERMS - 1, -1, -1):
                        series = moments[node, j] + (slope + j * bend) * series
                    hazard += rise
                    alive = _survival(hazard, ratio[row])
                    area += alive * series
                    first, node = high, links[node, NEXT]
                    continue
            if not links[node, RIGHT]:
                for k in range(first, min(high, last)):
                    hazard += risk[row] * steps[k]
                    alive = _survival(hazard, ratio[row])
                    area += alive * max(min(ends[k], stop[row]) - times[k], 0.0)
                first = high
            node += 1
        areas[row], passed[row] = area, hazard
