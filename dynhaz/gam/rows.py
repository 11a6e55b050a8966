"""A pack of training rows, and their derivatives a chunk at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dynhaz.followup.spells import Spells
from dynhaz.gam.kernels import fill_exposure
from dynhaz.gam.layout import Layout
from dynhaz.links import Exponential, Link
from dynhaz.links.base import evaluate
from dynhaz.support.arrays import Floats, Ints

_CELLS_AT_ONCE, _TINY = 2**19, 1e-300


class Chunk(NamedTuple):
    """Some rows in the bins where any of them is at risk, with their derivatives in eta."""

    places: Floats
    features: Floats
    bins: slice
    value: float
    residual: Floats
    weight: Floats


@dataclass(frozen=True)
class EncodedRows:
    """Sorted by their last bin, a chunk's rows skip the bins after it."""

    places: Floats
    """In the bases, or the values themselves until there are bases."""
    offset: Floats
    bin_offsets: Floats
    spells: Spells
    link: Link
    map: Callable[..., Iterator[Any]]
    """Applies a function to chunks, perhaps on threads, and keeps their order."""

    def chunks(self, layout: Layout) -> list[slice]:
        width = layout.n_features + layout.n_moving * (layout.n_moving + 13) // 2 + layout.n_bins
        size = max(_CELLS_AT_ONCE // width, min(512, 16 * _CELLS_AT_ONCE // width))
        return [slice(at, at + size) for at in range(0, len(self.places), size)]

    def chunk(self, layout: Layout, coef: Floats, rows: slice | Ints) -> Chunk:
        spells, places = self.spells, self.places[rows]
        bins = slice(int(spells.first[rows].min()), int(spells.last[rows].max()) + 1)
        features = layout.features(places)
        eta = layout.predictors(coef, places, features, bins)
        eta += self.bin_offsets[bins]
        eta += self.offset[rows, None]
        exposure, weight = np.empty_like(eta), spells.weight[rows]
        edges = spells.edges[bins.start : bins.stop + 1].copy()
        fill_exposure(edges, spells.start[rows], spells.stop[rows], exposure)
        failed = np.flatnonzero(spells.event[rows])
        events = failed, spells.last[rows][failed] - bins.start
        return Chunk(places, features, bins, *_terms(self.link, eta, exposure, events, weight))


def _terms(
    link: Link, eta: Floats, exposure: Floats, events: Any, weight: Floats
) -> tuple[float, Floats, Floats]:
    """Return the log-likelihood, and each cell's score and expected information."""
    counts = weight[events[0]]
    if type(link) is Exponential:
        expected = np.exp(np.minimum(eta, 250.0))
        expected *= exposure
        expected *= weight[:, None]
        residual = -expected
        residual[events] += counts
        return counts @ eta[events] - expected.sum(), residual, expected
    trials = weight[:, None] * (exposure if link.discrete else exposure > 0)
    mean, slope, variance = evaluate(link, eta, 1.0 if link.discrete else exposure + (trials == 0))
    ratio, residual = slope / np.maximum(variance, _TINY), -mean * trials
    value = counts @ np.log(np.maximum(mean[events], _TINY))
    if link.discrete:
        # Near a mean of 1, only the variance still knows 1 - mean.
        survival = np.where(mean > 0.5, variance / np.maximum(mean, 0.5), 1 - mean)
        log_survival = np.log(np.maximum(survival, _TINY))
        value += np.vdot(trials, log_survival) - counts @ log_survival[events]
        residual[events] = (counts - trials[events]) + trials[events] * survival[events]
    else:
        value += residual.sum()
        residual[events] += counts
    return value, residual * ratio, trials * slope * ratio
