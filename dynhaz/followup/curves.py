"""Arithmetic on cumulative hazards that are linear between knots."""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from dynhaz.inputs.target import RELATIVE_TOLERANCE
from dynhaz.support.arrays import Floats, Ints

# A search cuts its range of knots in this many pieces, so many times.
_PIECES, _ROUNDS = 8, 4


def accumulate(hazards: Floats, edges: Floats, times: Floats) -> Floats:
    """Integrate piecewise constant hazards up to ``times``; the last piece has no end."""
    before = np.zeros_like(hazards)
    np.cumsum(hazards[:, :-1] * np.diff(edges[:-1]), axis=1, out=before[:, 1:])
    index = np.searchsorted(edges[1:-1], times)
    inside = np.maximum(times - edges[index], 0.0)
    return pick(before, index) + pick(hazards, index) * inside


def find_bins(edges: Floats, times: Floats) -> Ints:
    """Return each time's bin, or the nearest. A time on an edge is in the bin that it ends."""
    return np.searchsorted(edges[1:-1], times - RELATIVE_TOLERANCE * np.abs(edges).max())


def pick(values: Floats, index: np.ndarray) -> Floats:
    """Take columns by an index of one row for all, or of one row for each."""
    return values[:, index[0]] if len(index) == 1 else np.take_along_axis(values, index, axis=1)


def crossing(knots: Floats, hazard: Floats, level: float) -> Floats:
    """Return when each row's cumulative hazard reaches a level, or infinity."""
    knots = np.broadcast_to(knots, hazard.shape)
    after = np.maximum((hazard >= level).argmax(axis=1), 1)[:, None]
    (t0, t1), (h0, h1) = ([pick(v, i)[:, 0] for i in (after - 1, after)] for v in (knots, hazard))
    reached = hazard[:, -1] >= level
    return np.where(
        reached, t0 + (t1 - t0) * (level - h0) / np.where(reached, h1 - h0, 1.0), np.inf
    )


def search_crossings(
    limits: Callable[[Floats], Floats], knots: Floats, since: Floats, level: float
) -> Floats:
    """Return when two rising curves of each row reach a level, or infinity; shape (2, n_rows).

    ``limits(times)`` gives both curves at each row's own times, and is too dear to call at every
    knot. Its last time is always the last knot. Curves are 0 at the first, and up to ``since``.
    """
    n_rows, inner = len(since), np.arange(1, _PIECES) / _PIECES

    def times_at(places: Floats) -> Floats:
        return np.maximum(np.interp(places, np.arange(len(knots)), knots), since)

    low, width, ends = np.zeros((2, n_rows, 1)), len(knots) - 1.0, np.zeros((2, n_rows, 2))
    for k in range(_ROUNDS):
        times = times_at(low + width * inner)
        found = limits(np.hstack([*times[: 2 if k else 1], np.maximum(knots[-1], since)]))
        if not k:
            ends[..., 1] = found[..., -1]
        own = np.stack([found[0, :, : len(inner)], found[1, :, -1 - len(inner) : -1]])
        heights = np.concatenate([ends[..., :1], own, ends[..., 1:]], axis=2)
        piece = (own < level).sum(axis=2, keepdims=True)
        ends, width = np.take_along_axis(heights, piece + np.arange(2), axis=2), width / _PIECES
        low += piece * width
    times = times_at(low + width * np.arange(2))
    return crossing(times.reshape(-1, 2), ends.reshape(-1, 2), level).reshape(2, n_rows)


def area_under_survival(knots: Floats, hazard: Floats) -> Floats:
    """Return the exact integral of exp(-hazard) over the knots."""
    rise = np.maximum(np.diff(hazard, axis=1), 1e-300)
    return (np.diff(knots, axis=1) * np.exp(-hazard[:, :-1]) * (-np.expm1(-rise) / rise)).sum(
        axis=1
    )


def log_mean_cumulative_hazard(curve: Callable[[Floats], Floats], edges: Floats) -> Floats:
    """Return a risk score in which early hazards count most: the log of the curve's mean."""
    middles = (edges[None, 1:] + edges[None, :-1]) / 2
    return np.log(np.maximum(curve(middles) @ (np.diff(edges) / np.ptp(edges)), 1e-300))


def hazard_of_mean_survival(hazards: Floats, weights: Floats) -> Floats:
    """Return minus the log of survival averaged over the first axis, precise at both ends."""
    failed = (weights * -np.expm1(-hazards)).sum(axis=0)
    return np.where(
        failed < 0.5,
        -np.log1p(-np.minimum(failed, 0.5)),
        -logsumexp(np.log(weights) - hazards, axis=0),
    )


def log_hazard_of_mean_survival(curve: Callable[[Floats], Floats], edges: Floats) -> Floats:
    """Return a risk score in which each bin counts alike, however wide or late it is."""
    hazards = curve((edges[None, 1:] + edges[None, :-1]) / 2).T
    mean = hazard_of_mean_survival(hazards, np.full((len(hazards), 1), 1 / len(hazards)))
    return np.log(np.maximum(mean, 1e-300))
