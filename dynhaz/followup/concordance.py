"""Concordance over risk sets, for risks that may change at given times."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dynhaz.followup.kernels import count_pairs
from dynhaz.inputs.validation import Followup, merge_ties
from dynhaz.support.arrays import Floats, Ints

# Equal rows can differ by rounding in a matrix product, and must still tie.
_RISK_TOLERANCE = 1e-11


def concordance(
    followup: Followup,
    risk_in: Callable[[Ints, int], Floats],
    changes: Floats,
    strata: Floats | None = None,
) -> float:
    """Return the share of pairs, in the events' risk sets, that the risks put in order.

    ``risk_in(rows, k)`` gives the risk of some rows of X in period k, which ends at
    ``changes[k]``. The last period has no end. Pairs lie within ``strata``, which are
    numbered by row of X.
    """
    data = merge_ties(followup)
    data = data.take(np.lexsort((data.event, -data.stop)))
    first = np.searchsorted(changes, data.start + data.tolerance, side="right")
    last = np.searchsorted(changes, data.stop - data.tolerance, side="left")
    if strata is not None and strata.any():
        # Give each stratum a stretch of time to itself.
        ranks = np.unique([data.start, data.stop], return_inverse=True)[1].reshape(2, -1)
        start, stop = ranks + strata[data.rows] * (ranks.max() + 1.0)
        order = np.lexsort((data.event, -stop))
        data, first, last = (
            replace(data, start=start, stop=stop).take(order),
            first[order],
            last[order],
        )
    concordant = total = 0.0
    for period in np.unique(last[data.event]):
        inside = np.flatnonzero((np.minimum(first, last) <= period) & (last >= period))
        part = data.take(inside)
        counts = count_pairs(
            part.start,
            part.stop,
            part.event & (last[inside] == period),
            part.weight,
            tied_ranks(risk_in(part.rows, int(period))),
            np.argsort(-part.start),
        )
        concordant, total = concordant + counts[0], total + counts[1]
    if not total:
        raise ValueError(
            "Concordance is not defined, because no event has another row at risk beside it. "
            "Score more rows, or use fewer folds."
        )
    return concordant / total


def tied_ranks(risk: Floats) -> Ints:
    """Return dense ranks from 0, equal for risks that differ only by rounding."""
    order = np.argsort(risk)
    ordered = risk[order]
    rises = np.diff(ordered) > _RISK_TOLERANCE * np.maximum(
        np.abs(ordered[1:]), np.abs(ordered[:-1])
    )
    ranks = np.empty(len(risk), dtype=np.intp)
    ranks[order] = np.r_[0, np.cumsum(rises)]
    return ranks
