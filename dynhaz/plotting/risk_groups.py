"""Groups of rows with like risks, in which ties stay together and swallow no other risk."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from dynhaz.support.arrays import Floats

# A risk is 1 less a survival, so its rounding error has a part that does not shrink with it.
_RELATIVE_ROUNDING, _ABSOLUTE_ROUNDING = 1e-8, 1e-14


def risk_groups(risk: Floats, weight: Floats, n_groups: int) -> NDArray[np.intp]:
    """Return each row's group, numbered from the lowest risk.

    There are ``n_groups`` of about equal weight, or one for each distinct risk if those are fewer.
    """
    order = np.argsort(risk)
    ranked = risk[order]
    rounding = _RELATIVE_ROUNDING * np.abs(np.minimum(ranked, 1 - ranked)) + _ABSOLUTE_ROUNDING
    distinct = np.r_[0, np.cumsum(np.diff(ranked) > rounding[1:])]
    ends = _ends(np.bincount(distinct, weight[order]), n_groups)
    group = np.empty(len(risk), dtype=np.intp)
    group[order] = np.searchsorted(ends, distinct, side="right")
    return group


def _ends(weights: Floats, n_groups: int) -> list[int]:
    """Cut distinct risks with these weights into groups, and return where each ends."""
    if len(weights) <= n_groups:
        return list(range(1, len(weights) + 1))
    cumulative = np.r_[0, np.cumsum(weights)]
    heavy = np.flatnonzero(weights >= (1 - 1e-9) * cumulative[-1] / n_groups)
    if n_groups == 1 or not len(heavy):
        quantiles = cumulative[-1] * np.arange(1, n_groups) / n_groups
        return [*np.searchsorted(cumulative, quantiles).tolist(), len(weights)]
    # A risk that fills a group stands alone. The stretches between share the other groups.
    edges = np.unique(np.r_[0, heavy, heavy + 1, len(weights)])
    while len(edges) - 1 > n_groups:  # too few to go round: join the lightest neighbours
        edges = np.delete(edges, 1 + np.argmin(cumulative[edges[2:]] - cumulative[edges[:-2]]))
    totals, counts = np.diff(cumulative[edges]), np.ones(len(edges) - 1, dtype=int)
    for _ in range(n_groups - len(counts)):
        counts[np.argmax(np.where(counts < np.diff(edges), totals / counts, -1))] += 1
    stretches = zip(pairwise(edges.tolist()), counts.tolist(), strict=True)
    return [a + end for (a, b), count in stretches for end in _ends(weights[a:b], count)]
