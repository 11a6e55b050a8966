"""A sweep in which only the intercept differs between bins, under the exponential link.

The hazards are then proportional: a block whose rows outlast several bins adds the same sums to
each, but for a factor. So it is read once for all of those, and again only where rows come or go.
"""

from collections.abc import Callable

import numpy as np

from dynhaz.kernels.blocks import FIRST_START, FIRST_STOP, LAST_START, LAST_STOP
from dynhaz.kernels.tiles import BLOCK
from dynhaz.support.arrays import Floats, Ints

Sums = tuple[Floats, Floats, Floats]

# In multiply-adds: a call of the kernel, and a value's way from memory. A plain sweep fetches each
# block only once.
_CALL_WORK, _FETCH_WORK = 1e6, 20
_MAX_ENTRIES = 2**24


def proportional_sums(
    take: Callable[[Ints, Floats, Floats], Sums],
    bounds: Floats,
    edges: Floats,
    path: Floats,
    *,
    information: bool,
) -> Sums | None:
    """Return each bin's sums, or None if reading the blocks for each bin is as cheap.

    ``take(blocks, edges, path)`` gives the sums of some blocks in one interval.
    """
    n_bins, p = path.shape
    # A block's rows outlast the bins from `low` up to `high`, and some are in `first` up to `last`.
    low = np.searchsorted(edges, bounds[LAST_START])
    high = np.searchsorted(edges, bounds[FIRST_STOP]) - 1
    first = np.searchsorted(edges, bounds[FIRST_START], side="right") - 1
    last = np.searchsorted(edges, bounds[LAST_STOP])
    lasting = np.flatnonzero(low < high)
    spans, group = np.unique(low[lasting] * (n_bins + 1) + high[lasting], return_inverse=True)
    each = p * p * information + p
    spared = float((high - low - 1)[lasting].sum()) * BLOCK * (each / 2 + 2 * p + 30)
    cost = (len(spans) + n_bins) * _CALL_WORK + len(spans) * n_bins * each
    cost += float((last - first - np.maximum(high - low, 0)).sum()) * BLOCK * p * _FETCH_WORK
    if spared < cost or len(spans) * (n_bins + each) > _MAX_ENTRIES:
        return None

    def at_the_ends(t: int) -> Sums:
        partly = (first <= t) & (t < last) & ~((low <= t) & (t < high))
        return take(np.flatnonzero(partly), edges[t : t + 2], path[t : t + 1])

    shares, pooled = np.zeros((n_bins, len(spans))), []
    for k, span in enumerate(spans):
        begin, end = divmod(int(span), n_bins + 1)
        peak = begin + int(path[begin:end, 0].argmax())  # so that no factor overflows
        pooled.append(take(lasting[group == k], edges[[begin, end]], path[peak : peak + 1]))
        widths = np.diff(edges[begin : end + 1]) / (edges[end] - edges[begin])
        shares[begin:end, k] = widths * np.exp(path[begin:end, 0] - path[peak, 0])
    parts = zip(_stacked(list(map(at_the_ends, range(n_bins)))), _stacked(pooled), strict=True)
    score, matrices, log_likelihood = (own + np.tensordot(shares, rest, 1) for own, rest in parts)
    return score, matrices, log_likelihood


def _stacked(parts: list[Sums]) -> list[Floats]:
    return [np.concatenate(each) for each in zip(*parts, strict=True)]
