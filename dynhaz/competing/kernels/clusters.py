"""Integrate each cluster of the competing-risks model over its latent effects.

Members have t = base + root z, with z standard normal and ``root`` lower triangular.
"""

import math

import numpy as np

from dynhaz.competing.kernels.members import (
    CENSORED,
    N_WORK,
    add_curvature_slope,
    add_member,
    add_member_on_grid,
)
from dynhaz.kernels.compiler import helper, kernel, summing_helper
from dynhaz.kernels.elementary import clip, exp
from dynhaz.kernels.intrinsics import take_ticket
from dynhaz.support.arrays import Floats, Ints

_CLUSTERS_IN_TICKET = 32
# Larger clusters work their members out twice rather than keep their gradients on the grid.
_KEPT_MEMBERS = 8


@helper
def _clear(values: Floats) -> None:
    for i in range(values.size):
        values.flat[i] = 0.0


@helper
def _apply(matrix: Floats, vector: Floats, transposed: bool, start: Floats, out: Floats) -> None:
    """Set ``out`` to start + matrix vector."""
    for i in range(len(out)):
        total = start[i]
        for j in range(len(out)):
            total += (matrix[j, i] if transposed else matrix[i, j]) * vector[j]
        out[i] = total


@helper
def _multiply(left: Floats, right: Floats, transposed: bool, out: Floats) -> None:
    """Set ``out`` to left right, or to left right'."""
    for i in range(len(out)):
        for j in range(len(out)):
            total = 0.0
            for k in range(len(out)):
                total += left[i, k] * (right[j, k] if transposed else right[k, j])
            out[i, j] = total


@helper
def _posterior_root(
    hessian: Floats, root: Floats, ridge: float, upper: Floats, out: Floats
) -> bool:
    """Set ``out`` to the Cholesky factor of inv(ridge I - root' hessian root), if it exists."""
    D = len(root)
    _multiply(hessian, root, False, out)
    for j in range(D - 1, -1, -1):
        for i in range(j, -1, -1):
            total = ridge * (i == j)
            for k in range(D):
                total -= root[k, i] * out[k, j] + (upper[i, k] * upper[j, k] if k > j else 0.0)
            if i == j and not total > 0.0:
                return False
            upper[i, j] = math.sqrt(total) if i == j else total / upper[j, j]
    for i in range(D):
        for j in range(D):
            total = 1.0 * (i == j)
            for k in range(j, i):
                total -= upper[k, i] * out[k, j]
            out[i, j] = total / upper[i, i]
    return True


@helper
def _find_mode(
    base: Floats,
    status: Ints,
    weight: Floats,
    root: Floats,
    z: Floats,
    spread: Floats,
    vectors: Floats,
    squares: Floats,
    work: Floats,
) -> float:
    """Move z to the mode, set ``spread`` to the covariance's root there, and return the value."""
    zero, t, gradient, slope, step, trial = (
        vectors[0],
        vectors[1],
        vectors[2],
        vectors[3],
        vectors[4],
        vectors[5],
    )
    hessian, best, size, promised = squares[0], -np.inf, 1.0, 0.0
    _clear(step)
    for _ in range(200):
        value = 0.0
        for i in range(len(z)):
            trial[i] = z[i] + size * step[i]
            value -= trial[i] ** 2 / 2
        _clear(gradient)
        _clear(hessian)
        for member in range(len(base)):
            _apply(root, trial, False, base[member], t)
            value += add_member(t, status[member], weight[member], gradient, hessian, work)
        if not value >= best + 0.1 * size * promised - 1e-11 * (1.0 + abs(value)):
            size /= 2
            continue
        ridge = 1.0
        while not _posterior_root(hessian, root, ridge, squares[1], spread) and ridge < 1e30:
            ridge *= 4.0  # a censored member's likelihood is not concave everywhere
        for i in range(len(z)):
            z[i], t[i] = trial[i], -trial[i]
        _apply(root, gradient, True, t, slope)
        _apply(spread, slope, True, zero, t)
        _apply(spread, t, False, zero, step)
        best, size, promised = value, 1.0, _dot(t, t, len(t))
        if promised < 1e-22:
            break
    return best


@summing_helper
def _dot(left: Floats, right: Floats, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += left[i] * right[i]
    return total


@helper
def _laplace_gradients(
    base: Floats,
    status: Ints,
    weight: Floats,
    root: Floats,
    z: Floats,
    spread: Floats,
    by_base: Floats,
    by_root: Floats,
    vectors: Floats,
    squares: Floats,
    work: Floats,
) -> None:
    """Add the gradients, allowing for the mode and the curvature moving."""
    zero, t, gradient, total, adjoint, moved = (
        vectors[0],
        vectors[1],
        vectors[2],
        vectors[3],
        vectors[4],
        vectors[5],
    )
    hessian, reach, cov, D = squares[0], squares[1], squares[2], len(z)
    _multiply(root, spread, False, reach)
    _multiply(reach, reach, True, cov)
    _multiply(reach, spread, True, squares[3])
    _multiply(hessian, squares[3], False, by_root)
    _clear(total)
    for member in range(len(base)):
        _apply(root, z, False, base[member], t)
        add_curvature_slope(t, status[member], weight[member], cov, by_base[member], work)
        for i in range(D):
            total[i] += by_base[member, i]
    _apply(squares[3], total, True, zero, adjoint)
    _apply(root, adjoint, False, zero, moved)
    for member in range(len(base)):
        _apply(root, z, False, base[member], t)
        _clear(gradient)
        _clear(hessian)
        add_member(t, status[member], weight[member], gradient, hessian, work)
        _apply(hessian, moved, False, gradient, t)
        for i in range(D):
            by_base[member, i] += t[i]
            for j in range(D):
                by_root[i, j] += by_base[member, i] * z[j] + gradient[i] * adjoint[j]


@helper
def _transform(matrix: Floats, start: Floats, nodes: Floats, n: int, out: Floats) -> None:
    for j in range(len(matrix)):
        for i in range(n):
            out[j, i] = start[j]
        for k in range(j + 1):
            factor = matrix[j, k]
            for i in range(n):
                out[j, i] += factor * nodes[k, i]


@helper
def _on_grid(
    base: Floats,
    status: Ints,
    weight: Floats,
    root: Floats,
    z: Floats,
    spread: Floats,
    grid: Floats,
    by_base: Floats,
    by_root: Floats,
    zero: Floats,
    room: Floats,
) -> float:
    """Return the log of the quadrature sum, and add the posterior means of the gradients.

    ``grid`` holds the nodes, and in its last row the log weights over the normal density.
    """
    D, n = len(z), grid.shape[1]
    points, effects, totals, slopes = room[0], room[1], room[2], room[4:]
    chance, spare = room[3, 0], room[3, 1]
    _transform(spread, z, grid, n, points)
    _transform(root, zero, points, n, effects)
    for i in range(n):
        chance[i] = grid[D, i]
    for j in range(D):
        for i in range(n):
            chance[i] -= points[j, i] ** 2 / 2
    keeps = len(base) <= _KEPT_MEMBERS
    for member in range(len(base)):
        add_member_on_grid(
            base[member],
            status[member],
            weight[member],
            effects,
            n,
            chance,
            slopes[member * keeps],
            totals,
        )
    highest = -np.inf
    for i in range(n):
        highest = max(highest, chance[i])
    for i in range(n):
        chance[i], spare[i] = exp(clip(chance[i] - highest, -700.0, 0.0)), 1.0
    total = _dot(chance, spare, n)
    for member in range(len(base)):
        if not keeps:
            add_member_on_grid(
                base[member], status[member], weight[member], effects, n, spare, slopes[0], totals
            )
        for j in range(D):
            slope = slopes[member * keeps, j]
            by_base[member, j] = _dot(slope, chance, n) / total
            for i in range(n):
                slope[i] *= chance[i]
            for k in range(j + 1):
                by_root[j, k] += _dot(slope, points[k], n) / total
    return highest + math.log(total)


@kernel
def integrate_clusters(
    base: Floats,
    status: Ints,
    weight: Floats,
    begins: Ints,
    root: Floats,
    grids: tuple[Floats, Floats] | None,
    laplace: bool | None,
    modes: Floats,
    spreads: Floats,
    by_base: Floats,
    by_root: Floats,
    tickets: Ints,
    out: Floats,
) -> None:
    """Fill in each cluster's log-likelihood, zeroed gradients, and mode (from the one given).

    Without a censored member, timing effects are exactly normal given the risk effects, and
    the second, coarser of the ``grids`` serves. Either they or ``laplace`` are None, which spares
    the compile of that method.
    """
    D = len(root)
    # numba would compile `zeros` again for each plain number in a shape.
    vectors, squares = np.zeros((np.intp(6), D)), np.zeros((np.intp(4), D, D))
    work = np.zeros((np.intp(N_WORK), D // 2))
    if grids is not None:
        room = np.zeros((4 + _KEPT_MEMBERS, D + 2, grids[0].shape[1]))
    first = take_ticket(tickets) * _CLUSTERS_IN_TICKET
    while first < len(out):
        for c in range(first, min(first + _CLUSTERS_IN_TICKET, len(out))):
            low, high = begins[c], begins[c + 1]
            bases, statuses, weights, z, spread = (
                base[low:high],
                status[low:high],
                weight[low:high],
                modes[c],
                spreads[c],
            )
            out[c] = _find_mode(bases, statuses, weights, root, z, spread, vectors, squares, work)
            if laplace is not None:
                _laplace_gradients(
                    bases,
                    statuses,
                    weights,
                    root,
                    z,
                    spread,
                    by_base[low:high],
                    by_root[c],
                    vectors,
                    squares,
                    work,
                )
            if grids is not None:
                fine, grid = grids
                for member in range(high - low):
                    grid = fine if statuses[member] == CENSORED else grid
                out[c] = _on_grid(
                    bases,
                    statuses,
                    weights,
                    root,
                    z,
                    spread,
                    grid,
                    by_base[low:high],
                    by_root[c],
                    vectors[0],
                    room,
                )
            for j in range(D):
                out[c] += math.log(spread[j, j])
        first = take_ticket(tickets) * _CLUSTERS_IN_TICKET
