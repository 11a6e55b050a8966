"""Sums over partitions that stand in for the local objects of a fit."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dynhaz.distributed.partitions import call
from dynhaz.followup.binning import EventTimes
from dynhaz.links import Link
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.extras import require

_BUCKETS = 1024


def active_client() -> Any:
    """Return the active ``distributed`` client, or None for Dask's local scheduler."""
    try:
        return require("distributed", "A cluster").get_client()
    except (ImportError, ValueError):
        return None


def lazily(function: Callable[..., Any], parts: Sequence[Any], *args: Any) -> list[Any]:
    delayed = require("dask", "fit_dask").delayed(function, pure=False)
    return [delayed(part, *args) for part in parts]


def gather(function: Callable[..., Any], parts: Sequence[Any], *args: Any) -> list[Any]:
    """Apply a function to each partition, and return the results that are not None, in order."""
    results = require("dask", "fit_dask").compute(*lazily(function, parts, *args))
    return [result for result in results if result is not None]


def hold(parts: list[Any]) -> list[Any]:
    """Keep results on the workers. Dask spills them to disk, and rebuilds those that it loses."""
    return list(require("dask", "fit_dask").persist(*parts))


class PartitionedRows:
    """The sums that the static fit and the Laplace filter use, added over partitions."""

    def __init__(self, parts: list[Any], link: Link) -> None:
        self._parts, self.link = parts, link
        self.n_at_risk, self.n_events = self._total("counts")
        self.n_bins = len(self.n_events)

    def _total(self, method: str, *args: Any) -> Any:
        return tuple(
            sum(terms) for terms in zip(*gather(call, self._parts, method, *args), strict=True)
        )

    def pooled(self, coef: Floats) -> tuple[Floats, Floats, float]:
        return self._total("pooled", coef)

    def sweep(self, path: Floats) -> tuple[Floats, Floats, Floats]:
        return self._total("sweep", path)

    def limits(self) -> Floats:
        lowest, highest = np.array(gather(call, self._parts, "limits")).swapaxes(0, 1)
        return np.array([lowest.min(axis=0), highest.max(axis=0)])


class PartitionedEventTimes:
    """What automatic bins ask of the event times, answered without collecting them."""

    def __init__(self, parts: list[Any]) -> None:
        self._parts = hold(parts)
        weights, firsts, lasts = zip(*gather(_extent, self._parts), strict=True)
        self.total, self._range = float(sum(weights)), (min(firsts), max(lasts))

    def reaching(self, weight: float) -> float:
        """Narrow a histogram down to the time at which the running weight reaches ``weight``."""
        low, high = self._range
        while low < high:
            sums, lows, highs = np.array(gather(_histogram, self._parts, low, high)).swapaxes(0, 1)
            cumulative = np.cumsum(sums.sum(axis=0))
            bucket = min(int(np.searchsorted(cumulative, weight)), _BUCKETS - 1)
            weight -= cumulative[bucket - 1] if bucket else 0.0
            low, high = lows[:, bucket].min(), highs[:, bucket].max()
        return float(low)

    def first_off(self, origin: float, tick: float, tolerance: float) -> float | None:
        return min(gather(_first_off, self._parts, origin, tick, tolerance), default=None)


def _extent(events: tuple[Floats, Floats]) -> tuple[float, float, float] | None:
    times, weights = events
    return (weights.sum(), times.min(), times.max()) if len(times) else None


def _histogram(events: tuple[Floats, Floats], low: float, high: float) -> Floats:
    times, weights = (column[(low <= events[0]) & (events[0] <= high)] for column in events)
    bucket: Ints = np.minimum((times - low) / (high - low) * _BUCKETS, _BUCKETS - 1).astype(np.intp)
    lows, highs = np.full(_BUCKETS, np.inf), np.full(_BUCKETS, -np.inf)
    np.minimum.at(lows, bucket, times)
    np.maximum.at(highs, bucket, times)
    return np.array([np.bincount(bucket, weights, _BUCKETS), lows, highs])


def _first_off(
    events: tuple[Floats, Floats], origin: float, tick: float, tolerance: float
) -> float | None:
    return EventTimes(*events).first_off(origin, tick, tolerance)
