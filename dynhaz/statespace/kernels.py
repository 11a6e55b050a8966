"""The passes of the smoother, on quadratic forms in the state and a constant 1.

A form M stands for the log-likelihood -x'Mx/2, with x the state followed by 1. Noise enters only
the k states listed in ``moving``, so a bin costs k n^2 and the other states ride along. No
covariance is inverted. An empty stack of ``transitions`` stands for the identity.
"""

import math

import numpy as np

from dynhaz.kernels.compiler import helper, kernel
from dynhaz.support.arrays import Floats, Ints

# Explicit loops stand in for array expressions, which are slow to compile. Unsigned indices
# cannot count from the end, which lets the loops over them vectorise.
_index = np.uint64


@helper
def _add(target: Floats, factor: float, term: Floats) -> None:
    """Add ``factor * term`` to ``target``, over their common top left corner."""
    for i in range(min(target.shape[0], term.shape[0])):
        for j in range(min(target.shape[1], term.shape[1])):
            target[i, j] += factor * term[i, j]


@helper
def _copy(target: Floats, source: Floats) -> None:
    """Fill ``target`` from the first rows of ``source``."""
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j] = source[i, j]


@helper
def _take_rows(target: Floats, source: Floats, rows: Ints) -> None:
    for i in range(len(rows)):
        row = _index(rows[i])
        for j in range(target.shape[1]):
            target[i, j] = source[row, j]


@helper
def _symmetrize(matrix: Floats) -> None:
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = matrix[j, i] = (matrix[i, j] + matrix[j, i]) / 2


@helper
def _invert_root(work: Floats) -> float:
    """Turn [S, I] into [L', inv(L)], where S = L L', and return log det L.

    Each row is one run of memory, less four earlier rows at a time. At the sizes of a state, that
    is faster than LAPACK's two calls.
    """
    k, log_det = len(work), 0.0
    for i in range(k):
        for r in range(0, i - 3, 4):
            a, b, c, d = _index(r), _index(r + 1), _index(r + 2), _index(r + 3)
            fa, fb, fc, fd = work[a, i], work[b, i], work[c, i], work[d, i]
            row, first, second, third, fourth = work[i], work[a], work[b], work[c], work[d]
            for j in range(_index(i), _index(k + r + 4)):
                row[j] -= fa * first[j] + fb * second[j] + fc * third[j] + fd * fourth[j]
        for r in range(i - i % 4, i):
            factor, row, first = work[r, i], work[i], work[r]
            for j in range(_index(i), _index(k + r + 1)):
                row[j] -= factor * first[j]
        scale = 1.0 / math.sqrt(work[i, i]) if work[i, i] > 0.0 else math.nan
        log_det -= math.log(scale)
        for j in range(_index(i), _index(k + i + 1)):
            work[i, j] *= scale
    return log_det


@helper
def _shrink_root(
    rows: Floats, moving: Ints, root: Floats, diagonal: bool, step: float, out: Floats
) -> float:
    """Set ``out`` to K with K'K = inv(inv(W) + J), and return log det(I + W J) / 2.

    W is ``step * root root'``, and J is the ``moving`` columns of ``rows``.
    """
    k = len(moving)
    work, scale = np.zeros((k, 2 * k)), np.ones(k)
    for i in range(k):
        scale[i] = math.sqrt(step) * (root[i, i] if diagonal else 1.0)
    for i in range(k):
        for j in range(k):
            out[i, j] = scale[i] * scale[j] * rows[i, _index(moving[j])]
    _add(work, 1.0, out if diagonal else np.dot(root.T, np.dot(out, root)))
    for i in range(k):
        work[i, i] += 1.0
        work[i, k + i] = 1.0
    log_det = _invert_root(work)
    for i in range(k):
        for j in range(k):
            out[i, j] = work[i, _index(k + j)] * scale[j]
    if not diagonal:
        _copy(out, np.dot(out, root.T))
    return log_det


@kernel
def backward_pass(
    information: Floats,
    borders: Floats,
    transitions: Floats,
    moving: Ints,
    root: Floats,
    diagonal: bool,
    steps: Floats,
    gains: Floats,
    shrunk: Floats,
    pull: Floats,
) -> Floats:
    """Return the form of all evidence in the state before the first bin.

    A bin's own form has ``information`` in its corner, and ``borders`` in its last row and column.
    The three outputs describe each bin given its prediction x and all evidence from it on: the
    moving states are ``gains x`` plus noise of covariance ``shrunk' shrunk``, and the
    log-likelihood has the gradient ``-pull x`` in a shift of the varying states.
    """
    k, size = len(moving), borders.shape[1]
    form, square = np.zeros((size, size)), np.empty((size, size))
    rows, whitened = np.empty((k, size)), np.empty((k, size))
    for t in range(len(steps) - 1, -1, -1):
        _add(form, 1.0, information[t])
        for j in range(size):
            form[j, size - 1] = form[size - 1, j] = form[size - 1, j] + borders[t, j]
        if k:
            _take_rows(rows, form, moving)
            log_det = _shrink_root(rows, moving, root, diagonal, steps[t], shrunk[t])
            np.dot(shrunk[t], rows, whitened)
            np.dot(whitened.T, whitened, square)
            _add(form, -1.0, square)
            form[size - 1, size - 1] += 2.0 * log_det
            np.dot(shrunk[t].T, whitened, rows)
            for i in range(k):
                for j in range(size):
                    gains[t, i, j] = -rows[i, j]
                gains[t, i, moving[i]] += 1.0
        _copy(pull[t], form)
        if len(transitions):
            F = transitions[t % len(transitions)]
            np.dot(form, F, square)
            np.dot(F.T, square, form)
            _symmetrize(form)
    return form


@kernel
def forward_means(transitions: Floats, moving: Ints, gains: Floats, mean: Floats) -> None:
    """Fill in the means, from the first on."""
    for t in range(len(gains)):
        before = mean[t]
        if len(transitions):
            before = np.dot(transitions[t % len(transitions)], before)
        for j in range(len(before)):
            mean[t + 1, j] = before[j]
        if len(moving):
            moved = np.dot(gains[t], before)
            for i in range(len(moving)):
                mean[t + 1, moving[i]] = moved[i]


@kernel
def forward_covariances(
    transitions: Floats, moving: Ints, gains: Floats, shrunk: Floats, cov: Floats
) -> None:
    """Fill in the covariances, from the first on."""
    k, size = len(moving), cov.shape[1]
    rows, corner, noise = np.empty((k, size)), np.empty((k, k)), np.empty((k, k))
    for t in range(len(gains)):
        now = cov[t + 1]
        if len(transitions):
            F = transitions[t % len(transitions)]
            np.dot(np.dot(F, cov[t]), F.T, now)
            _symmetrize(now)
        else:
            _copy(now, cov[t])
        if not k:
            continue
        np.dot(gains[t], now, rows)
        np.dot(rows, gains[t].T, corner)
        np.dot(shrunk[t].T, shrunk[t], noise)
        _add(corner, 1.0, noise)
        for i in range(k):
            for j in range(k):
                rows[i, _index(moving[j])] = (corner[i, j] + corner[j, i]) / 2
        for i in range(k):
            state = _index(moving[i])
            for j in range(size):
                now[state, j] = now[j, state] = rows[i, j]


@kernel
def shift_form(
    transitions: Floats,
    moving: Ints,
    gains: Floats,
    shrunk: Floats,
    pull: Floats,
    shifted: Ints,
    shifts: Floats,
) -> tuple[Floats, Floats]:
    """Extend the form of `backward_pass` to factors on shifts of the steps' means.

    Factor j moves state ``shifted[j]`` by ``shifts[t, j]`` in bin t. Return the block between the
    state and the factors, and that of the factors.
    """
    k, size, count = len(moving), gains.shape[2], len(shifted)
    cross, own = np.zeros((size, count)), np.zeros((count, count))
    rows, whitened = np.empty((k, count)), np.empty((k, count))
    passed, square = np.empty((size, count)), np.empty((count, count))
    for t in range(len(gains) - 1, -1, -1):
        if k:
            _take_rows(rows, cross, moving)
            np.dot(shrunk[t], rows, whitened)
            np.dot(whitened.T, whitened, square)
            _add(own, -1.0, square)
            for i in range(k):
                for j in range(count):
                    cross[_index(moving[i]), j] = 0.0
            np.dot(gains[t].T, rows, passed)
            _add(cross, 1.0, passed)
        # Adding the shifted rows before and after their change gives both cross terms and the
        # square, once `own` is made symmetric.
        for side in range(2):
            for i in range(count):
                state, shift = _index(shifted[i]), shifts[t, i]
                for j in range(count):
                    own[i, j] += shift * cross[state, j]
            for j in range(count * (1 - side)):
                state, shift = _index(shifted[j]), shifts[t, j]
                for i in range(size):
                    cross[i, j] += shift * pull[t, state, i]
        if len(transitions):
            np.dot(transitions[t % len(transitions)].T, cross, passed)
            _copy(cross, passed)
    _symmetrize(own)
    return cross, own
