"""Loops over rows that numpy would make several passes for."""

from numba import uintp

from dynhaz.kernels.compiler import exact_kernel, kernel
from dynhaz.support.arrays import Floats, Ints


@kernel
def look_up(places: Floats, table: Floats, segments: Ints, products: Ints, out: Floats) -> None:
    """Fill in each row's features.

    A segment is a column of X and a range of features; a product is a feature and two others.
    """
    # Unsigned indexes need no check for negative values, so the inner loops vectorise.
    for i in range(uintp(len(places))):
        for s in range(len(segments)):
            place = places[i, segments[s, 0]]
            below = uintp(place)
            above, share = below + uintp(1), place - below
            for f in range(uintp(segments[s, 1]), uintp(segments[s, 2])):
                out[i, f] = table[below, f] + share * (table[above, f] - table[below, f])
        for p in range(len(products)):
            out[i, products[p, 0]] = out[i, products[p, 1]] * out[i, products[p, 2]]


@kernel
def outer_rows(left: Floats, right: Floats, out: Floats) -> None:
    """Fill in each row's products of a column of ``left`` and one of ``right``."""
    width = right.shape[1]
    for i in range(len(left)):
        for a in range(left.shape[1]):
            value = left[i, a]
            for b in range(width):
                out[i, a * width + b] = value * right[i, b]


@kernel
def triangle_rows(values: Floats, out: Floats) -> None:
    """Fill in each row's products of two columns, in the order of a lower triangle."""
    for i in range(len(values)):
        for a in range(values.shape[1]):
            value, at = values[i, a], a * (a + 1) // 2
            for b in range(a + 1):
                out[i, at + b] = value * values[i, b]


@kernel
def fill_exposure(edges: Floats, start: Floats, stop: Floats, out: Floats) -> None:
    for i in range(len(start)):
        for t in range(len(edges) - 1):
            out[i, t] = max(min(stop[i], edges[t + 1]) - max(start[i], edges[t]), 0.0)


@exact_kernel
def find_places(values: Floats, knots: Floats, out: Floats) -> None:
    """Fill in each value's place among the knots, held at their ends; for NaN, one past them."""
    last = len(knots) - 1
    for i in range(len(values)):
        value, below = values[i], 0
        for k in range(1, last):  # with so few knots, counting is faster than a search
            below += knots[k] <= value
        if value != value:
            out[i] = last + 1
        elif value <= knots[0] or value >= knots[last]:
            out[i] = 0 if value <= knots[0] else last
        else:
            out[i] = below + (value - knots[below]) / (knots[below + 1] - knots[below])
