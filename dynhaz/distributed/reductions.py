"""Apply a function to each partition, and gather, add up or keep the results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dynhaz.distributed.storage import opened, stored
from dynhaz.followup.rows import add_dicts
from dynhaz.inputs.target import numbering_rows_from
from dynhaz.support.extras import require

# A wide table's sums are large, so the workers add them up, this many at a time.
_FAN_IN = 8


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


def gather_checked(function: Callable[[Any], Any], parts: Sequence[Any]) -> list[tuple[int, Any]]:
    """Return each partition's number of rows and result, or raise the first one's ValueError."""
    found = gather(partial(_guarded, function, 0), parts)
    for k, (_, result) in enumerate(found):
        if isinstance(result, ValueError):
            # Only now is it known where the partition begins, for the error to name its rows.
            first_row = sum(size for size, _ in found[:k])
            raise gather(partial(_guarded, function, first_row), [parts[k]])[0][1]
    return found


def _guarded(function: Callable[[Any], Any], first_row: int, part: Any) -> tuple[int, Any]:
    try:
        with numbering_rows_from(first_row):
            return len(part), function(part)
    except ValueError as error:
        return len(part), error


@dataclass
class PartitionedPacks:
    """`Packs` that stay on the workers. None stands for a partition with no one at risk."""

    parts: list[Any]
    persist: bool
    on_disk: bool

    def gather(self, function: Callable[[Any], Any]) -> list[Any]:
        return gather(partial(_apply, function), self.parts)

    def total(self, function: Callable[[Any], dict[Any, Any]]) -> dict[Any, Any]:
        sums = lazily(partial(_apply, function), self.parts)
        add = require("dask", "fit_dask").delayed(_add, pure=False)
        while len(sums) > 1:
            sums = [add(*sums[at : at + _FAN_IN]) for at in range(0, len(sums), _FAN_IN)]
        return sums[0].compute()

    def update(self, function: Callable[[Any], Any]) -> None:
        parts = lazily(partial(stored, partial(_apply, function), self.on_disk), self.parts)
        self.parts = hold(parts) if self.persist else parts


def _apply(function: Callable[[Any], Any], packed: Any) -> Any:
    return None if packed is None else function(opened(packed))


def _add(*sums: dict[Any, Any] | None) -> dict[Any, Any]:
    with np.errstate(over="ignore", invalid="ignore"):
        return add_dicts(each for each in sums if each is not None)
