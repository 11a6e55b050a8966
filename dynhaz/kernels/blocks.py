"""What a block of rows means for one bin: who is at risk, for how long, with what outcome.

Below its covariates, a block holds four more lines: weight, start, stop and event.
"""

import numpy as np

from dynhaz.kernels.compiler import helper, kernel
from dynhaz.kernels.tiles import BLOCK
from dynhaz.support.arrays import Floats, Ints

WEIGHT, START, STOP, EVENT = range(-4, 0)
N_EXTRA = 4
TINY = 1e-300


@kernel
def pack_columns(X: Floats, columns: Ints, center: Floats, scale: Floats, blocks: Floats) -> None:
    """Copy the scaled ``columns`` of X into blocks. Column -1 is the intercept."""
    for top in range(0, len(X), BLOCK):
        for j in range(len(columns)):
            column, shift, factor = columns[j], center[j], 1.0 / scale[j]
            for r in range(min(BLOCK, len(X) - top)):
                value = 1.0 if column < 0 else X[top + r, column]
                blocks[top // BLOCK, j, r] = (value - shift) * factor


@helper
def open_block(
    block: Floats,
    covers: bool,
    discrete: bool,
    low: float,
    high: float,
    weight: Floats,
    outcome: Floats,
    exposure: Floats,
) -> None:
    """Fill in the rows' weights, outcomes and exposures for the interval (low, high].

    Rows that are not at risk get weight zero. ``covers`` promises that all rows outlast
    the interval. Discrete rows count time in bins: several bins pool into one binomial.
    """
    size = block.shape[0]
    if covers:
        trials = high - low if discrete else 1.0
        length = 1.0 if discrete else high - low
        for r in range(BLOCK):
            weight[r] = block[size + WEIGHT, r] * trials
        for r in range(BLOCK):
            outcome[r] = 0.0
            exposure[r] = length
        return
    for r in range(BLOCK):
        start, stop = block[size + START, r], block[size + STOP, r]
        exposure[r] = (stop if stop < high else high) - (start if start > low else low)
    for r in range(BLOCK):
        outcome[r] = block[size + EVENT, r] * (block[size + STOP, r] <= high)
    for r in range(BLOCK):
        at_risk = exposure[r] > 0.0
        weight[r] = block[size + WEIGHT, r] * at_risk
        exposure[r] = exposure[r] if at_risk else 1.0
    if discrete:
        for r in range(BLOCK):
            weight[r] *= exposure[r]
            outcome[r] /= exposure[r]
            exposure[r] = 1.0


@helper
def silence(eta: Floats, weight: Floats) -> None:
    """Zero the linear predictor of rows not at risk, so that a link cannot overflow on them."""
    for r in range(BLOCK):
        eta[r] = eta[r] if weight[r] > 0.0 else 0.0


@helper
def aligned_zeros(size: int) -> Floats:
    """Return zeros that are aligned like a block's columns, so that no vector straddles a line."""
    room = np.zeros(size + 128)
    skip = np.intp(-np.intp(room.ctypes.data) % 1024 // 8)
    return room[skip : skip + size]
