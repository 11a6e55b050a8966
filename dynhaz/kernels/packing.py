"""Copy rows into blocks."""

import numpy as np

from dynhaz.kernels.compiler import exact_kernel
from dynhaz.kernels.intrinsics import take_ticket
from dynhaz.kernels.tiles import BLOCK
from dynhaz.support.arrays import Floats, Ints


@exact_kernel
def pack_lines(
    values: Floats,
    rows: Ints,
    row_step: int,
    starts: Ints,
    center: Floats,
    scale: Floats,
    first_line: int,
    tasks: Ints,
    tickets: Ints,
    blocks: Floats,
) -> None:
    """Fill line ``first_line + j`` with ``values[starts[j] + row_step * rows]``, scaled.

    A negative start stands for ones. Threads claim ``tasks``: ranges of blocks and of j.
    """
    task = take_ticket(tickets)
    while task < len(tasks):
        for block in range(tasks[task, 0], tasks[task, 1]):
            top = block * BLOCK
            for j in range(tasks[task, 2], tasks[task, 3]):
                start, shift, factor = starts[j], center[j], 1.0 / scale[j]
                for r in range(min(BLOCK, len(rows) - top)):
                    at = np.uintp(start + row_step * rows[np.uintp(top + r)])
                    value = 1.0 if start < 0 else values[at]
                    blocks[block, first_line + j, r] = (value - shift) * factor
        task = take_ticket(tickets)
