"""The passes of the smoother, on quadratic forms in the state and a constant 1.

A form M stands for the log-likelihood -x'Mx/2, with x the state followed by 1. Noise enters only
the k states listed in ``moving``, so a bin costs k n^2 and the other states ride along. No
covariance is inverted. An empty stack of ``transitions`` stands for the identity.
"""

import math
from collections.abc import Iterator

from dynhaz.kernels.compiler import vector_kernel
from dynhaz.kernels.dense import Dense, across, copy, dot, multiply, symmetrize, zero_matrices
from dynhaz.kernels.vectors import Code, Pointer, Value, Variable, where

# A row of the Cholesky factor is worked out in vectors of this length, which may overrun it.
_RUN = 16


def _transition(code: Code, transitions: Pointer, t: Value) -> Iterator[Dense]:
    """Yield bin t's transition, for code that runs unless that is the identity."""
    with code.when(transitions.shape[0] > 0):
        yield Dense.of(transitions, t % transitions.shape[0])


def _take_rows(code: Code, target: Dense, source: Dense, rows: Pointer) -> None:
    for i in code.range(0, target.height):
        copy(code, target.row(i), source.row(rows[i]), target.width)


def _invert_root(code: Code, work: Dense) -> Value:
    """Turn [S, I, 0] into [L', inv(L), 0], where S = L L', and return log det L.

    At the sizes of a state, this is faster than LAPACK's two calls.
    """
    k, log_det = work.height, Variable(code.constant(0.0))
    for i in code.range(0, k):
        row = work.row(i)
        for j in code.range(i, k + i + 1, _RUN):
            rest = Variable(row.load(j, _RUN))
            for r in code.range(0, i):
                rest.value -= work.row(r)[i] * work.row(r).load(j, _RUN)
            row[j] = rest.value
        scale = where(row[i] > 0.0, 1.0 / code.math("sqrt", row[i]), math.nan)
        log_det.value -= code.math("log", scale)
        for j in code.range(i, k + i + 1, _RUN):
            row[j] = row.load(j, _RUN) * scale
    return log_det.value


def _shrink_root(
    code: Code,
    rows: Dense,
    moving: Pointer,
    root: Dense,
    diagonal: Value,
    step: Value,
    out: Dense,
    room: list[Dense],
) -> Value:
    """Set ``out`` to K with K'K = inv(inv(W) + J), and return log det(I + W J) / 2.

    W is ``step * root root'``, and J is the ``moving`` columns of ``rows``.
    """
    (work, spare, scales), k, zero = room, out.height, code.constant(0.0)
    scale = scales.data
    for i in code.range(0, k):
        scale[i] = code.math("sqrt", step) * where(diagonal, root.row(i)[i], 1.0)
    for i in code.range(0, k):
        for j in code.range(0, k):
            out.row(i)[j] = scale[i] * scale[j] * rows.row(i)[moving[j]]
    with code.when(~diagonal):
        multiply(code, out, root, spare)
        multiply(code, root.T, spare, out)
    for i in code.range(0, k):
        copy(code, work.row(i), out.row(i), k)
        for j in code.range(k, 2 * k + 1, _RUN):
            work.row(i)[j] = zero.spread(_RUN)
        work.row(i)[i] += 1.0
        work.row(i)[k + i] = code.constant(1.0)
    log_det = _invert_root(code, work)
    for i in code.range(0, k):
        for j, size in across(code, k):
            out.row(i)[j] = work.row(i).load(k + j, size) * scale.load(j, size)
    with code.when(~diagonal):
        multiply(code, out, root.T, spare)
        copy(code, out.data, spare.data, k * k)
    return log_det


@vector_kernel
def backward_pass(
    code: Code,
    information: Pointer,
    borders: Pointer,
    transitions: Pointer,
    moving: Pointer,
    root: Pointer,
    diagonal: Value,
    steps: Pointer,
    gains: Pointer,
    shrunk: Pointer,
    pull: Pointer,
    out: Pointer,
) -> None:
    """Turn ``out`` from zeros into the form of all evidence in the state before the first bin.

    A bin's own form has ``information`` in its corner, and ``borders`` in its last row and column.
    The other outputs describe each bin given its prediction x and all evidence from it on: the
    moving states are ``gains x`` plus noise of covariance ``shrunk' shrunk``, and the
    log-likelihood has the gradient ``-pull x`` in a shift of the varying states.
    """
    (n_bins, k, size), form = gains.shape, Dense.of(out)
    shapes = (size, size), (k, size), (k, size), (k, 2 * k + _RUN), (k, k), (code.constant(1), k)
    with zero_matrices(code, *shapes) as (square, rows, whitened, *room):
        for back in code.range(0, n_bins):
            t, last = n_bins - 1 - back, form.row(size - 1)
            own, gain, K = (Dense.of(stack, t) for stack in (information, gains, shrunk))
            for i in code.range(0, own.height):
                for j, width in across(code, own.width):
                    form.row(i)[j] = form.row(i).load(j, width) + own.row(i).load(j, width)
            for j in code.range(0, size):
                form.row(j)[size - 1] = last[j] = last[j] + borders[t * size + j]
            with code.when(k > 0):
                _take_rows(code, rows, form, moving)
                noise = Dense.of(root), diagonal, steps[t]
                log_det = _shrink_root(code, rows, moving, *noise, K, room)
                multiply(code, K, rows, whitened)
                multiply(code, whitened.T, whitened, form, -1.0, add=True)
                last[size - 1] += 2.0 * log_det
                multiply(code, K.T, whitened, gain, -1.0)
                for i in code.range(0, k):
                    gain.row(i)[moving[i]] += 1.0
            copy(code, Dense.of(pull, t).data, form.data, pull.shape[1] * size)
            for F in _transition(code, transitions, t):
                multiply(code, form, F, square)
                multiply(code, F.T, square, form)
                symmetrize(code, form)


@vector_kernel
def forward_means(
    code: Code, transitions: Pointer, moving: Pointer, gains: Pointer, mean: Pointer
) -> None:
    """Fill in the means, from the first on."""
    (n_bins, k, size), means = gains.shape, Dense.of(mean)
    with code.zeros(size) as predicted:
        for t in code.range(0, n_bins):
            copy(code, predicted, means.row(t), size)
            for F in _transition(code, transitions, t):
                for i in code.range(0, size):
                    predicted[i] = dot(code, F.row(i), means.row(t), size)
            copy(code, means.row(t + 1), predicted, size)
            for i in code.range(0, k):
                means.row(t + 1)[moving[i]] = dot(code, Dense.of(gains, t).row(i), predicted, size)


@vector_kernel
def forward_covariances(
    code: Code,
    transitions: Pointer,
    moving: Pointer,
    gains: Pointer,
    shrunk: Pointer,
    pull: Pointer,
    cov: Pointer,
    explained: Pointer,
) -> None:
    """Fill in the covariances, from the first on. A stack of one is overwritten in each bin.

    Unless ``explained`` is empty, it gets the variances of ``pull`` times each prediction.
    """
    (n_bins, k, size), n_varying, keeps = gains.shape, pull.shape[1], cov.shape[0] > 1
    shapes = (size, size), (k, size), (k, k), (n_varying, size)
    with zero_matrices(code, *shapes) as (square, rows, corner, spread):
        for t in code.range(0, n_bins):
            now = Dense.of(cov, where(keeps, t + 1, 0))
            gain, K, pulls = (Dense.of(stack, t) for stack in (gains, shrunk, pull))
            with code.when(keeps):
                copy(code, now.data, Dense.of(cov, t).data, size * size)
            for F in _transition(code, transitions, t):
                multiply(code, F, now, square)
                multiply(code, square, F.T, now)
                symmetrize(code, now)
            with code.when(explained.shape[0] > 0):
                multiply(code, pulls, now, spread)
                for i in code.range(0, n_varying):
                    explained[t * n_varying + i] = dot(code, pulls.row(i), spread.row(i), size)
            with code.when(k > 0):
                multiply(code, gain, now, rows)
                multiply(code, rows, gain.T, corner)
                multiply(code, K.T, K, corner, add=True)
                for i in code.range(0, k):
                    for j in code.range(0, k):
                        rows.row(i)[moving[j]] = (corner.row(i)[j] + corner.row(j)[i]) * 0.5
                    copy(code, now.row(moving[i]), rows.row(i), size)
                for j in code.range(0, size):
                    for i in code.range(0, k):
                        now.row(j)[moving[i]] = rows.row(i)[j]


@vector_kernel
def shift_form(
    code: Code,
    transitions: Pointer,
    moving: Pointer,
    gains: Pointer,
    shrunk: Pointer,
    pull: Pointer,
    shifted: Pointer,
    shifts: Pointer,
    with_state: Pointer,
    of_factors: Pointer,
) -> None:
    """Extend the form of `backward_pass` to factors on shifts of the steps' means.

    Factor j moves state ``shifted[j]`` by ``shifts[t, j]`` in bin t. The last two are zeros that
    become the block between the factors and the state, and that of the factors, whose symmetric
    part is meant.
    """
    (n_bins, k, size), count = gains.shape, shifted.shape[0]
    cross, own = Dense.of(with_state), Dense.of(of_factors)
    with zero_matrices(code, (count, k), (count, k), (count, size)) as (columns, whitened, passed):
        for back in code.range(0, n_bins):
            t = n_bins - 1 - back
            gain, K, pulls = (Dense.of(stack, t) for stack in (gains, shrunk, pull))
            with code.when(k > 0):
                for j in code.range(0, count):
                    for i in code.range(0, k):
                        columns.row(j)[i] = cross.row(j)[moving[i]]
                        cross.row(j)[moving[i]] = code.constant(0.0)
                multiply(code, columns, K.T, whitened)
                multiply(code, whitened, whitened.T, own, -1.0, add=True)
                multiply(code, columns, gain, cross, add=True)
            shift = shifts + t * count
            for j in code.range(0, count):
                row, source = cross.row(j), pulls.row(shifted[j])
                # The row before its change and after gives both cross terms, and the square.
                for i in code.range(0, count):
                    both = 2.0 * row[shifted[i]] + shift[j] * source[shifted[i]]
                    own.row(j)[i] += shift[i] * both
                for i, width in across(code, size):
                    row[i] = row.load(i, width) + shift[j] * source.load(i, width)
            for F in _transition(code, transitions, t):
                multiply(code, cross, F, passed)
                copy(code, cross.data, passed.data, count * size)
