"""Products of a tall, thin table whose rows are contiguous.

A threaded BLAS gains nothing at this shape, and stalls when the cores are busy.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dynhaz.kernels.blocks import aligned_zeros
from dynhaz.kernels.compiler import kernel
from dynhaz.kernels.dense import ACROSS, across
from dynhaz.kernels.elementary import clip
from dynhaz.kernels.gram import PANEL, add_gram, drain_gram
from dynhaz.kernels.tiles import BLOCK, LANES
from dynhaz.kernels.vectors import Code, Pointer, Value, Variable, callable_from_kernels
from dynhaz.support.arrays import Floats

# From here on, the tiles' sums outgrow the cache, and BLAS takes over.
WIDE = 200
# Up to here, a table is too small for BLAS to start threads, or for a kernel to repay its compile.
FEW_CELLS = 20_000
# So many rows are read at once.
_DOWN = 4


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
        totals = {size: [Variable(code.constant(0.0, size)) for _ in rows] for size in (ACROSS, 1)}
        for j, size in across(code, width):
            for row, total in zip(rows, totals[size], strict=True):
                total.value += values.load(row * width + j, size) * coef.load(j, size)
        for row, whole, rest in zip(rows, totals[ACROSS], totals[1], strict=True):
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
        for j, size in across(code, width):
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


def bounded_predictor(values: Floats, coef: Floats, offset: Floats, limit: float) -> Floats:
    """Return what `clipped_predictor` finds."""
    if values.size <= FEW_CELLS:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.clip(values @ coef + offset, -limit, limit)
    out = np.empty(len(values))
    clipped_predictor(values, coef, offset, limit, out)
    return out


def weighted_products(values: Floats, weight: Floats, residual: Floats) -> tuple[Floats, Floats]:
    """Return values' residual, and values' diag(weight) values."""
    if values.shape[1] >= WIDE or values.size <= FEW_CELLS:
        return residual @ values, values.T @ (weight[:, None] * values)
    out = np.zeros((values.shape[1] + 1, values.shape[1]))
    fill_products(values, weight, residual, out)
    return out[-1], out[:-1]
