"""Numeric columns that give away the time, such as the total that a customer was charged.

An honest predictor tells who fails next. One that was measured at the end tells who is censored
next too, in the same direction and about as well. The date of entry tells only the latter.

Where most are censored together at the end, a noisy total cannot rank them. It shows instead in
the first to leave, whose totals are far below those of all who stay.
"""

from functools import partial
from typing import Any

import numpy as np

from dynhaz.followup.rows import Packs
from dynhaz.gam.fitting import AdditiveFit
from dynhaz.gam.rows import EncodedRows
from dynhaz.gam.terms import importance
from dynhaz.support.arrays import Floats

# Only a column with a part of this variance is worth a pass over the rows.
_LEAST_VARIANCE = 0.25
# Concordances less a half: enough alone, enough beside a huge effect, and the most they may differ.
_STRONG, _CLEAR, _MOST_GAP = 0.28, 0.15, 0.15
# The importance at which a column all but fixes the time; and at which it may be named for that.
_HUGE, _BEYOND_BELIEF = 3.0, 6.0
_LEAST_EVENTS, _LEAST_CENSORED = 30, 15
# The share of events that are early; and concordances less a half among those: enough if they
# fade later, by how much, enough in any case, and the most that the censored may differ.
_EARLY, _STRONG_EARLY, _FADED, _NEAR_PERFECT, _MOST_EARLY_GAP = 0.25, 0.36, 0.15, 0.47, 0.08
_LEAST_CENSORED_EARLY = 8
# A column that explains this share of the variance of the starts is the time of entry.
_IS_ENTRY = 0.8


def _tabulate(sizes: dict[int, int], are_split: bool, rows: EncodedRows) -> dict[Any, Any]:
    """Return sums by the nearest knot of some columns and by bin."""
    spells, found = rows.spells, {}
    edges, weight, n_bins = spells.edges, spells.weight, len(spells.edges) - 1
    first, last = spells.first.astype(np.intp), spells.last.astype(np.intp)
    start, widths = spells.start - edges[0], np.diff(edges)
    # Those who stay to the end leave in no order. A row that goes on from another undoes its exit.
    leaving = weight * (~spells.event & (spells.stop < edges[-1]))
    resuming = weight * (are_split & (start > 0))
    before = np.maximum(first - (spells.start <= edges[first]), 0)
    for j, size in sizes.items():
        knot = (rows.places[:, j] + 0.5).astype(np.intp)

        def table(bins: Any, values: Floats, knot: Any = knot, size: int = size) -> Floats:
            return np.bincount(knot * n_bins + bins, values, size * n_bins).reshape(size, n_bins)

        ending = table(last, weight)
        whole = np.cumsum(table(first, weight) - ending, axis=1) + ending
        unused = table(first, weight * (spells.start - edges[first]))
        unused += table(last, weight * (edges[last + 1] - spells.stop))
        found[j, "exposure"] = np.maximum(whole * widths - unused, 0.0)
        found[j, "events"] = table(last, weight * spells.event)
        found[j, "censored"] = table(last, leaving) - table(before, resuming)
        found[j, "starts"] = np.array(
            [np.bincount(knot, weight * start**k, size) for k in range(3)]
        )
    return found


def _is_entry(count: Floats, total: Floats, squares: Floats) -> bool:
    between = (total**2 / np.where(count > 0, count, 1.0)).sum()
    at_mean = total.sum() ** 2 / count.sum()
    spread = squares.sum() - at_mean
    return bool(spread > 1e-9 * at_mean and between - at_mean > _IS_ENTRY * spread)


def _shows_early(
    size: float, ranks: Floats, events: Floats, censored: Floats, *, may_wear: bool
) -> bool:
    """Judge a column by the first to leave. High ``ranks`` go with events."""
    counts = events.sum(axis=0)
    passed = (np.cumsum(counts) - counts / 2) / counts.sum()
    early, late = passed < _EARLY, passed > 0.5
    if not (counts[early].any() and counts[late].any()):
        return False
    at_first, at_last = ((ranks * events)[:, b].sum() / counts[b].sum() for b in (early, late))
    fades, censored = at_first - at_last > _FADED, censored[:, early]
    if np.abs(censored).sum() < _LEAST_CENSORED_EARLY:  # the events alone must tell
        is_huge = size > (_HUGE if fades else _BEYOND_BELIEF)
        return bool(is_huge and at_first > _NEAR_PERFECT and not may_wear)
    if censored.sum() < 0.9 * np.abs(censored).sum():  # readings that change
        return False
    of_censored = (ranks[:, early] * censored).sum() / censored.sum()
    # A cause that competes can share a strong predictor too, but that one lasts.
    least = _STRONG_EARLY if fades else _NEAR_PERFECT
    return bool(
        min(at_first, of_censored) > least and abs(at_first - of_censored) < _MOST_EARLY_GAP
    )


def _gives_away(
    size: float, exposure: Floats, events: Floats, censored: Floats, *, may_wear: bool
) -> bool:
    """Judge a column, whose importance is ``size``, by its ranks among those at risk."""
    shares = exposure / np.maximum(exposure.sum(axis=0), 1e-300)
    ranks = (np.cumsum(shares, axis=0) - shares / 2 - 0.5) * shares.any(axis=0)
    if events.sum() < _LEAST_EVENTS:
        return False
    of_events = (ranks * events).sum() / events.sum()
    sign, of_events = np.sign(of_events), abs(of_events)
    if _shows_early(size, sign * ranks, events, censored, may_wear=may_wear):
        return True
    if abs(censored.sum()) < _LEAST_CENSORED:
        is_fixed = np.abs(censored).sum() < _LEAST_CENSORED  # unlike readings that change
        return bool(is_fixed and not may_wear and size > _BEYOND_BELIEF and of_events > _CLEAR)
    of_censored = sign * (ranks * censored).sum() / censored.sum()
    least = _CLEAR if size > _HUGE else _STRONG
    is_alike = censored.sum() > 0 and abs(of_events - of_censored) < _MOST_GAP
    return bool(is_alike and min(of_events, of_censored) > least)


def find_leaks(
    source: Packs, fit: AdditiveFit, counts: dict[str, int], *, is_robust: bool
) -> list[int]:
    """Return the positions among the covariates of those that seem to give away the time.

    The rows of a robust fit may be visits, at which a reading of wear honestly foretells the end.
    """
    layout, found = fit.layout, []
    parts = (layout.parts[k] for k in np.flatnonzero(fit.variances > _LEAST_VARIANCE))
    suspects = sorted({part.columns[0] for part in parts if part.kind in ("linear", "curve")})
    sizes = {j: n + 2 for j in suspects if (n := len(layout.bases[j].knots)) > 2}
    if not sizes:
        return []
    sums = source.total(partial(_tabulate, sizes, counts["rows"] > counts["subjects"]))
    for j in sizes:
        tables = (sums[j, name][:-2] for name in ("exposure", "events", "censored"))
        size = importance(layout, fit.posterior.mean, (j,))
        if not _is_entry(*sums[j, "starts"]) and _gives_away(size, *tables, may_wear=is_robust):
            found.append(j)
    return found
