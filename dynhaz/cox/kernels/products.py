"""Products of a tall, thin table whose rows are contiguous.

A threaded BLAS gains nothing at this shape, and stalls when the cores are busy.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dynhaz.kernels.blocks import aligned_zeros
from dynhaz.kernels.compiler import kernel
from dynhaz.kernels.elementary import clip
from dynhaz.kernels.gram import PANEL, add_gram, drain_gram
from dynhaz.kernels.tiles import BLOCK, LANES
from dynhaz.kernels.vectors import Code, Pointer, Value, Variable, callable_from_kernels
from dynhaz.support.arrays import Floats

# From here on, the tiles' sums outgrow the cache, and BLAS takes over.
WIDE = 200
# Rows are read in vectors of this many columns, which leave few over, and so many rows at once.
_ACROSS, _DOWN = 4, 4


def _across(code: Code, width: Value) -> Iterator[tuple[Value, int]]:
    """Yield the first column and the size of each vector in a row: whole ones, then single ones."""
    whole = width - width % _ACROSS
    for j in code.range(0, whole, _ACROSS):
        yield j, _ACROSS
    for j in code.range(whole, width):
        yield j, 1


def _down(code: Code, low: Any, high: Value) -> Iterator[list[Value]]:
    """Yield groups of rows, whose sums do not wait for each other, and then single ones."""
    whole = high - (high - low) % _DOWN
    for row in code.range(low, whole, _DOWN):
        yield [row + k for k in range(_DOWN)]
    for row in code.range(whole, high):
        yield [row]


@callable_from_kernels
def _rows_times(code: Code, values: Pointer, coef: Pointer, out: Pointer) -> None:
    n_rows, width = values.shape
    for rows in _down(code, 0, n_rows):
        totals = {size: [Variable(code.constant(0.0, size)) for _ in rows] for size in (_ACROSS, 1)}
        for j, size in _across(code, width):
            for row, total in zip(rows, totals[size], strict=True):
                total.value += values.load(row * width + j, size) * coef.load(j, size)
        for row, whole, rest in zip(rows, totals[_ACROSS], totals[1], strict=True):
            out[row] = whole.value.folded() + rest.value.folded()


@kernel
def clipped_predictor(
    values: Floats, coef: Floats, offset: Floats, limit: float, out: Floats
) -> None:
    """Set ``out`` to values coef + offset, within plus and minus ``limit``."""
    _rows_times(np.ascontiguousarray(values), np.ascontiguousarray(coef), out)
    for row in range(len(out)):
        out[row] = clip(out[row] + offset[row], -limit, limit)


@callable_from_kernels
def add_weighted_rows(
    code: Code, values: Pointer, weight: Pointer, low: Value, high: Value, out: Pointer
) -> None:
    """Add a range of rows, each times its weight. ``high`` must not be below ``low``."""
    width = values.shape[1]
    for rows in _down(code, low, high):
        weights = [weight[row] for row in rows]
        for j, size in _across(code, width):
            terms = [
                values.load(row * width + j, size) * w for row, w in zip(rows, weights, strict=True)
            ]
            out[j] = out.load(j, size) + sum(terms[1:], terms[0])


@kernel
def fill_products(values: Floats, weight: Floats, residual: Floats, out: Floats) -> None:
    """Set ``out`` to values' diag(weight) values, with values' residual as a last row."""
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
    if values.shape[1] >= WIDE:
        return residual @ values, values.T @ (weight[:, None] * values)
    out = np.zeros((values.shape[1] + 1, values.shape[1]))
    fill_products(values, weight, residual, out)
    return out[-1], out[:-1]
