"""Weighted sums of squares and products over blocks of rows."""

from typing import Any

from dynhaz.kernels.processor import LANES, PANEL
from dynhaz.kernels.tiles import BLOCK, diagonal_tile, panel_tile
from dynhaz.kernels.vectors import Code, Pointer, Value, Variable, at_most, callable_from_kernels

__all__ = ["PANEL", "add_gram", "drain_gram", "take_total", "write_drain", "write_gram"]

_LINE_BYTES = 64
# Enough for the few tiles of ten columns to fetch a whole block.
_PREFETCHES_PER_STEP = max(1, LANES * PANEL // 10)


def write_gram(
    code: Code,
    block: Pointer,
    size: Value,
    weight: Pointer,
    residual: Pointer,
    panel: Pointer,
    sums: Pointer,
    ahead: Value,
    n_ahead: Value,
    totals: Pointer | None = None,
) -> None:
    """Add ``block W block'`` (lower triangle) and ``block residual`` (last row) to ``sums``.

    ``totals`` gains ``block weight``: the products with a column of ones, by additions alone.
    The tiles also prefetch ``n_ahead`` columns from the address ``ahead``, at an even pace,
    so that the next block arrives from memory while this one is multiplied.
    """
    n_panels, odd = (size + (PANEL - 1)) // PANEL, size % PANEL
    n_prefetches = n_panels * (n_panels + 1) // 2 * (BLOCK // LANES * _PREFETCHES_PER_STEP)
    pace = at_most(n_ahead * (8 * BLOCK) // (n_prefetches + 1) + 1, _LINE_BYTES)
    cursor = Variable(ahead)

    def prefetch() -> None:
        for _ in range(_PREFETCHES_PER_STEP):
            code.prefetch(cursor.value)
            cursor.value += pace

    def cells(top: Any, left: Any) -> Any:
        return lambda i, j: (
            sums + ((size if i is None else top + i) * size + left) * LANES + j * LANES
        )

    def diagonal(top: Any, height: int) -> None:
        columns = block + top * BLOCK
        own = None if totals is None else totals + top * LANES
        diagonal_tile(
            code, columns, weight, residual, panel, cells(top, top), height, own, prefetch
        )

    def beside(top: Value, left: Any, width: int) -> None:
        panel_tile(code, block + left * BLOCK, panel, cells(top, left), PANEL, width, prefetch)

    # The columns that fill no panel come first, where they meet the fewest others.
    for count in range(1, PANEL):
        with code.when(odd.equals(count)):
            diagonal(0, count)
    for top in code.range(odd, size, PANEL):
        diagonal(top, PANEL)
        for count in range(1, PANEL):
            with code.when(odd.equals(count)):
                beside(top, 0, count)
        for left in code.range(odd, top, PANEL):
            beside(top, left, PANEL)


def take_total(code: Code, cell: Pointer) -> Value:
    """Return the total of a cell's lanes, and zero them."""
    total = cell.load(0, LANES).folded()
    cell[0] = code.constant(0.0, LANES)
    return total


def write_drain(
    code: Code, sums: Pointer, size: Value, out: Pointer, stride: Value, *, add: bool
) -> None:
    """Move or ``add`` the lanes' totals to ``out``, as a full matrix and a last row."""
    for i in code.range(0, size + 1):
        for j in code.range(0, at_most(i + 1, size)):
            total = take_total(code, sums + (i * size + j) * LANES)
            out[i * stride + j] = total = total + out[i * stride + j] if add else total
            with code.when(i < size):
                out[j * stride + i] = total


@callable_from_kernels
def add_gram(
    code: Code,
    block: Pointer,
    weight: Pointer,
    residual: Pointer,
    panel: Pointer,
    sums: Pointer,
    ahead: Value,
    n_ahead: Value,
) -> None:
    """`write_gram`, for a kernel in numba's Python. ``panel`` is room for PANEL columns."""
    write_gram(code, block, sums.shape[1], weight, residual, panel, sums, ahead, n_ahead)


@callable_from_kernels
def drain_gram(code: Code, sums: Pointer, out: Pointer) -> None:
    """Move the lanes' totals to ``out``, as a full matrix and a last row, and zero them."""
    write_drain(code, sums, sums.shape[1], out, sums.shape[1], add=False)
