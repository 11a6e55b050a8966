"""The bins that an update adds after a fit's, counted by the same rules."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from dynhaz.followup.automatic import tie_factors
from dynhaz.followup.binning import MAX_BINS, Bins, check_edges
from dynhaz.followup.timeline import Timeline
from dynhaz.inputs.target import RELATIVE_TOLERANCE
from dynhaz.inputs.validation import check_times
from dynhaz.support.arrays import Floats


def _tolerance(previous: Bins, span: tuple[float, float]) -> float:
    return 4 * RELATIVE_TOLERANCE * float(np.abs([*previous.edges[[0, -1]], *span]).max())


def refuse_seen(
    previous: Bins, seen_to: float, span: tuple[float, float], *, has_start: bool
) -> None:
    """Refuse follow-up that begins before the last edge."""
    edge, tolerance = float(previous.edges[-1]), _tolerance(previous, span)
    if span[0] >= edge - tolerance:
        return
    if span[0] >= seen_to - tolerance:
        raise ValueError(
            f"The new follow-up starts at {span[0]:g}, but the model's bins already run to "
            f"{edge:g}, past its own follow-up. Fit it again with `bins` that end at {seen_to:g}."
        )
    keep = f"Keep the rows that stop after {edge!r}, and"
    if span[1] <= edge + tolerance:
        remedy = f"It ends at {span[1]:g}, so none of it is new. To replace it, fit all rows again."
    elif has_start:
        remedy = f"{keep} start them at np.maximum(start, {edge!r})."
    else:
        remedy = f"{keep} give `start`: that time, or a row's own entry if it is later."
    begins = f"starts at {span[0]:g}" if has_start else "has no start times, so it starts at 0"
    raise ValueError(
        f"The model has already seen the follow-up up to {edge:g}, but the new one {begins}. "
        + remedy
    )


def later_edges(previous: Bins, bins: Any, span: tuple[float, float], *, discrete: bool) -> Floats:
    """Return the new edges, from the last old one on, for the ``bins`` argument of an update."""
    edge, tolerance = float(previous.edges[-1]), _tolerance(previous, span)
    if bins is None or (isinstance(bins, numbers.Integral) and int(bins) > 0):
        edges = np.linspace(edge, span[1], int(bins or 1) + 1)
        if discrete and not previous.automatic and span[0] > edge + tolerance:
            # Only those at risk at a bin's start would count, so the gap gets a bin of its own.
            edges = np.append(edge, np.linspace(*span, len(edges)))
        return check_edges(edges)
    if np.ndim(bins) != 1:
        raise ValueError(f"`bins` must be None, a positive count, or edges, but is {bins!r}.")
    edges = check_times(bins, "bins")
    earlier = edges[edges <= edge + tolerance]
    if (odd := np.abs(earlier[:, None] - previous.edges).min(axis=1) > tolerance).any():
        raise ValueError(
            f"`bins` has the edge {earlier[odd][0]:g}, but the model's bins are set up to "
            f"{edge:g}. Give later edges."
        )
    edges = np.append(edge, edges[edges > edge + tolerance])
    if edges[-1] < span[1] - tolerance:
        raise ValueError(
            f"The follow-up runs to {span[1]:g}, past the last edge of `bins`, {edges[-1]:g}. "
            "Add an edge, or censor the rows there and keep the rest for the next update."
        )
    return check_edges(edges)


def later_bins(previous: Bins, edges: Floats, timeline: Callable[[], Timeline] | None) -> Bins:
    """Return the new bins alone. The ``timeline`` is None if there are no events."""
    period, factors = previous.period, None
    if period is not None:
        slack = _tolerance(previous, (edges[0], edges[-1])) / period
        ticks = (edges - previous.edges[0]) / period
        events = timeline() if timeline else None
        is_off = events is not None and events.first_off(edges[0], period, slack) is not None
        if is_off or np.abs(ticks - np.round(ticks)).max() > slack:
            period = None
        elif (
            events is not None
            and previous.tie_factors is not None
            and ticks[-1] - ticks[0] < MAX_BINS
        ):
            cuts = np.round(ticks - ticks[0]).astype(np.intp)
            grid = edges[0] + period * np.arange(cuts[-1] + 1)
            factors = tie_factors(cuts, events.cells(grid, period), np.diff(grid))
    return Bins(edges, previous.automatic, factors, period)


def joined_bins(previous: Bins, later: Bins) -> Bins:
    """Return both as one."""
    edges, factors = check_edges(np.r_[previous.edges, later.edges[1:]]), None
    if previous.tie_factors is not None:
        own = np.ones(len(later.edges) - 1) if later.tie_factors is None else later.tie_factors
        factors = np.r_[previous.tie_factors, own]
    return Bins(
        edges, previous.automatic, factors, later.period, previous.n_added + len(later.edges) - 1
    )
