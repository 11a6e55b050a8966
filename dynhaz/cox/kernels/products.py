"""Products of a tall, thin table whose rows are contiguous.

A threaded BLAS gains nothing at this shape, and stalls when the cores are busy.
"""

import numpy as np

from dynhaz.kernels.blocks import aligned_zeros
from dynhaz.kernels.compiler import kernel, summing_helper
from dynhaz.kernels.elementary import clip
from dynhaz.kernels.gram import PANEL, add_gram, drain_gram
from dynhaz.kernels.tiles import BLOCK, LANES
from dynhaz.support.arrays import Floats, Ints

# From here on, the tiles' sums outgrow the cache, and BLAS is quicker.
_WIDE = 100


@summing_helper
def _row_times(values: Floats, row: int, coef: Floats) -> float:
    total = 0.0
    for j in range(len(coef)):
        total += values[row, j] * coef[j]
    return total


@kernel
def clipped_predictor(
    values: Floats, coef: Floats, offset: Floats, limit: float, out: Floats
) -> None:
    """Set ``out`` to values coef + offset, within plus and minus ``limit``."""
    for row in range(len(out)):
        out[row] = clip(_row_times(values, row, coef) + offset[row], -limit, limit)


@kernel
def place_rows(X: Floats, rows: Ints, center: Floats, places: Ints, out: Floats) -> None:
    """Copy centred rows of X to their places in ``out``, unless a place is negative."""
    for k in range(len(rows)):
        if places[k] >= 0:
            row, place = np.uintp(rows[k]), np.uintp(places[k])
            for j in range(len(center)):
                out[place, j] = X[row, j] - center[j]


@kernel
def _products(values: Floats, weight: Floats, residual: Floats, out: Floats) -> None:
    n_rows, size = values.shape
    scratch = aligned_zeros((size + 2 + PANEL) * BLOCK)
    weights, residuals = scratch[size * BLOCK :], scratch[(size + 1) * BLOCK :]
    panel, sums = (
        scratch[(size + 2) * BLOCK :],
        aligned_zeros((size + 1) * size * LANES).reshape(size + 1, size, LANES),
    )
    block = scratch[: size * BLOCK].reshape(size, BLOCK)
    for top in range(0, n_rows, BLOCK):
        filled = min(BLOCK, n_rows - top)
        for j in range(size):
            for r in range(filled):
                block[j, r] = values[np.uintp(top + r), j]
        for r in range(BLOCK):
            weights[r] = weight[top + r] if r < filled else 0.0
            residuals[r] = residual[top + r] if r < filled else 0.0
        add_gram(block, weights, residuals, panel, sums, values[top + filled :].ctypes.data, size)
    drain_gram(sums, out)


def weighted_products(values: Floats, weight: Floats, residual: Floats) -> tuple[Floats, Floats]:
    """Return values' residual, and values' diag(weight) values."""
    if values.shape[1] >= _WIDE:
        return residual @ values, values.T @ (weight[:, None] * values)
    out = np.zeros((values.shape[1] + 1, values.shape[1]))
    _products(values, weight, residual, out)
    return out[-1], out[:-1]
