"""Algebra on matrices so small that a call to LAPACK from Python would cost more."""

import math

import numpy as np

from dynhaz.kernels.compiler import helper
from dynhaz.support.arrays import Floats

# Unsigned indices cannot count from the end, which lets the loops over them vectorise.
_index = np.uint64


@helper
def product(left: Floats, right: Floats) -> Floats:
    """Multiply, over as many of the columns of ``left`` as ``right`` has rows."""
    out = np.zeros((left.shape[0], right.shape[1]))
    for i in range(left.shape[0]):
        for k in range(right.shape[0]):
            factor = left[i, k]
            for j in range(right.shape[1]):
                out[i, j] += factor * right[k, j]
    return out


@helper
def transposed(matrix: Floats, n_columns: int) -> Floats:
    """Return the transpose of the first columns."""
    out = np.zeros((n_columns, matrix.shape[0]))
    for i in range(matrix.shape[0]):
        for j in range(n_columns):
            out[j, i] = matrix[i, j]
    return out


@helper
def solved(system: Floats) -> Floats:
    """Return inv(A) B, and destroy ``system``, which is [A, B]. A singular A gives NaN."""
    n, width = system.shape
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            best = i if abs(system[i, k]) > abs(system[best, k]) else best
        scale = 1.0 / system[best, k]
        for j in range(k, width):
            system[best, j], system[k, j] = system[k, j], system[best, j] * scale
        for i in range(k + 1, n):
            factor = system[i, k]
            for j in range(_index(k), _index(width)):
                system[i, j] -= factor * system[k, j]
    out = np.zeros((n, width - n))
    for i in range(n - 1, -1, -1):
        for j in range(width - n):
            out[i, j] = system[i, n + j]
        for k in range(i + 1, n):
            factor = system[i, k]
            for j in range(width - n):
                out[i, j] -= factor * out[k, j]
    return out


@helper
def upper_root(cov: Floats, factor: float, out: Floats) -> bool:
    """Set ``out`` to the Cholesky factor of a scaled corner of ``cov``. Say if it is clear."""
    for i in range(len(out)):
        for j in range(i, len(out)):
            total = factor * cov[i, j]
            for k in range(i):
                total -= out[k, i] * out[k, j]
            if i == j and not total > max(1e-14 * factor * cov[i, i], 0.0):
                return False
            out[i, j] = math.sqrt(total) if i == j else total / out[i, i]
    return True
