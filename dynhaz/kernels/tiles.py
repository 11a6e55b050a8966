"""Register tiles over a block of rows.

A block is an array (n_columns, BLOCK): the rows of the data run along its last axis.
Sums are kept lane by lane, in an array (n_columns + 1, n_columns, LANES).
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from dynhaz.kernels.processor import LANES
from dynhaz.kernels.vectors import Code, Pointer, Value, Variable

__all__ = ["BLOCK", "LANES", "combine", "diagonal_tile", "panel_tile", "residual_tile"]

BLOCK = 128
_LINE = 8


def combine(
    code: Code, rows: Pointer, coef: Pointer, first: Any, stop: Value, start: Value
) -> Value:
    """Return a vector ``start`` plus ``coef[j]`` times column j, for ``first <= j < stop``."""
    total = Variable(start)
    for j in code.range(first, stop):
        total.value += coef[j] * rows.load(j * BLOCK, start.width)
    return total.value


@contextmanager
def _in_registers(cells: dict[Any, Pointer]) -> Iterator[dict[Any, Variable]]:
    registers = {key: Variable(cell.load(0, LANES)) for key, cell in cells.items()}
    yield registers
    for key, cell in cells.items():
        cell[0] = registers[key].value


def diagonal_tile(
    code: Code,
    columns: Pointer,
    weight: Pointer,
    residual: Pointer,
    panel: Pointer,
    cell: Callable[[int | None, int], Pointer],
    height: int,
    totals: Pointer | None,
    each_step: Callable[[], None],
) -> None:
    """Open a panel of ``height`` columns.

    Store the weighted columns in ``panel``. Add their products with each other to ``cell(i, j)``,
    and the columns' products with ``residual`` to ``cell(None, j)``. Add the weighted columns
    themselves to ``totals``, if there are any.
    """
    cells: dict[Any, Pointer] = {
        (i, j): cell(i, j) for j in range(height) for i in (None, *range(j, height))
    }
    if totals is not None:
        cells |= {i: totals + i * LANES for i in range(height)}
    with _in_registers(cells) as sums:
        for r in code.range(0, BLOCK, LANES):
            each_step()
            values = [(columns + r).load(i * BLOCK, LANES) for i in range(height)]
            residuals, weights = residual.load(r, LANES), weight.load(r, LANES)
            for i in range(height):
                sums[None, i].value += values[i] * residuals
            for i in reversed(range(height)):  # which frees a register each time
                (panel + r)[i * BLOCK] = weighted = values[i] * weights
                if totals is not None:
                    sums[i].value = sums[i].value.plus_unfused(weighted)
                for j in range(i + 1):
                    sums[i, j].value += weighted * values[j]


def panel_tile(
    code: Code,
    columns: Pointer,
    panel: Pointer,
    cell: Callable[[int, int], Pointer],
    height: int,
    width: int,
    each_step: Callable[[], None],
) -> None:
    """Add the products of a panel's column i with column j to ``cell(i, j)``."""
    with _in_registers({(i, j): cell(i, j) for i in range(height) for j in range(width)}) as sums:
        for r in code.range(0, BLOCK, LANES):
            each_step()
            weighted = [(panel + r).load(i * BLOCK, LANES) for i in range(height)]
            for j in range(width):
                values = (columns + r).load(j * BLOCK, LANES)
                for i in range(height):
                    sums[i, j].value += weighted[i] * values


def residual_tile(
    code: Code, block: Pointer, size: Value, residual: Pointer, sums: Pointer, ahead: Value
) -> None:
    """Add each column's products with ``residual`` to a row of sums, and prefetch a block."""
    width = 8 * LANES
    for r in code.range(0, BLOCK, width):
        residuals = [residual.load(r + k, LANES) for k in range(0, width, LANES)]
        for j in code.range(0, size):
            at = j * BLOCK + r
            for k in range(0, width, _LINE):
                code.prefetch(ahead + 8 * (at + k))
            halves = [sums.load(j * LANES, LANES), code.constant(-0.0, LANES)]
            for k, values in enumerate(residuals):
                halves[k % 2] += values * (block + at).load(k * LANES, LANES)
            sums[j * LANES] = halves[0] + halves[1]
