"""Weighted sums of squares and products over blocks of rows."""

from dynhaz.kernels.compiler import helper
from dynhaz.kernels.tiles import BLOCK, LANES, diagonal_tile, panel_tile
from dynhaz.support.arrays import Floats

# Nine sums, three weighted columns and one plain column fit in sixteen vector registers.
PANEL = 3
_COLUMN_BYTES = 8 * BLOCK

_diagonal_1, _diagonal_2, _diagonal_3 = (diagonal_tile(height) for height in (1, 2, 3))
_panel_1, _panel_2, _panel_3 = (panel_tile(PANEL, width) for width in (1, 2, 3))


@helper
def add_gram(
    block: Floats,
    weight: Floats,
    residual: Floats,
    panel: Floats,
    sums: Floats,
    ahead: int,
    n_ahead: int,
) -> None:
    """Add ``block W block'`` (lower triangle) and ``block residual`` (last row) to ``sums``.

    Each tile also prefetches one of the ``n_ahead`` columns at the address ``ahead``,
    so that the next block arrives from memory while this one is multiplied.
    """
    size = sums.shape[1]
    last = ahead + (n_ahead - 1) * _COLUMN_BYTES
    odd = size % PANEL
    if odd == 1:
        _diagonal_1(block, weight, residual, panel, sums, size, 0, ahead)
    elif odd == 2:
        _diagonal_2(block, weight, residual, panel, sums, size, 0, ahead)
    if odd:
        ahead = min(ahead + _COLUMN_BYTES, last)
    for top in range(odd, size, PANEL):
        _diagonal_3(block, weight, residual, panel, sums, size, top, ahead)
        ahead = min(ahead + _COLUMN_BYTES, last)
        if odd == 1:
            _panel_1(block, panel, sums, size, top, 0, ahead)
        elif odd == 2:
            _panel_2(block, panel, sums, size, top, 0, ahead)
        if odd:
            ahead = min(ahead + _COLUMN_BYTES, last)
        for left in range(odd, top, PANEL):
            _panel_3(block, panel, sums, size, top, left, ahead)
            ahead = min(ahead + _COLUMN_BYTES, last)


@helper
def drain_gram(sums: Floats, out: Floats) -> None:
    """Move the lanes' totals to ``out``, as a full matrix and a last row, and zero them."""
    size = sums.shape[1]
    for i in range(size + 1):
        for j in range(min(i + 1, size)):
            total = 0.0
            for lane in range(LANES):
                total += sums[i, j, lane]
                sums[i, j, lane] = 0.0
            out[i, j] = total
            if i < size:
                out[j, i] = total
