"""Sums over partitions that stand in for the local objects of a fit."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dynhaz.distributed.partitions import call
from dynhaz.links import Link
from dynhaz.support.arrays import Floats
from dynhaz.support.extras import require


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


def add_up(results: Sequence[Any]) -> tuple[Any, ...]:
    """Add the partitions' tuples, field by field."""
    return tuple(sum(terms) for terms in zip(*results, strict=True))


class PartitionedRows:
    """The sums that the static fit and the Laplace filter use, added over partitions."""

    def __init__(self, parts: list[Any], link: Link) -> None:
        self._parts, self.link = parts, link
        self.n_at_risk, self.n_events = self._total("counts")
        self.n_bins = len(self.n_events)

    def _total(self, method: str, *args: Any) -> Any:
        return add_up(gather(call, self._parts, method, *args))

    def pooled(self, coef: Floats, information: bool = True) -> tuple[Floats, Floats, float]:
        return self._total("pooled", coef, information)

    def sweep(self, path: Floats, information: bool = True) -> tuple[Floats, Floats, Floats]:
        return self._total("sweep", path, information)

    def scores(self, paths: Floats) -> Floats:
        return np.sum(gather(call, self._parts, "scores", paths), axis=0)

    def limits(self) -> Floats:
        lowest, highest = np.array(gather(call, self._parts, "limits")).swapaxes(0, 1)
        return np.array([lowest.min(axis=0), highest.max(axis=0)])
