"""Packed partitions that do not fit in the workers' memory.

Dask would read each back from disk in every sweep, and write it out again to make room for the
next. They never change, so they are written once, and mapped for as long as a task uses them.
"""

import mmap
import os
import pickle
import tempfile
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from dynhaz.support.extras import require

# Dask starts to spill at 0.6 of a worker's memory, and tasks need room to work in.
_SHARE_OF_MEMORY = 0.3
_ALIGNMENT = 64


class OnDisk:
    """A value whose arrays lie in a file, in the worker's own folder, until Dask forgets it."""

    def __init__(self, value: Any) -> None:
        buffers: list[pickle.PickleBuffer] = []
        self._head, self._spans = pickle.dumps(value, 5, buffer_callback=buffers.append), []
        handle, self._path = tempfile.mkstemp(prefix="dynhaz-", dir=_folder())
        weakref.finalize(self, _remove, self._path)
        with open(handle, "wb") as file:
            for buffer in buffers:
                self._spans.append(slice(file.tell(), file.tell() + buffer.raw().nbytes))
                file.write(buffer.raw())
                file.write(bytes(_ALIGNMENT - file.tell() % _ALIGNMENT))

    def load(self) -> Any:
        with open(self._path, "rb") as file:
            view = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
        return pickle.loads(self._head, buffers=[view[span] for span in self._spans])

    def __reduce__(self) -> tuple[Any, ...]:
        # Another worker needs the contents, and not the path.
        return OnDisk, (self.load(),)


def _folder() -> str | None:
    try:
        return require("distributed", "A cluster").get_worker().local_directory
    except ValueError:
        return None


def _remove(path: str) -> None:
    with suppress(OSError):
        os.remove(path)


def needs_disk(client: Any, n_rows: int, n_columns: int) -> bool:
    """Say if a cluster's workers lack the memory for the packed rows."""
    if client is None:
        return False
    # Newer versions of Dask describe only the first few workers.
    limits = [worker["memory_limit"] for worker in client.scheduler_info()["workers"].values()]
    if not limits or not all(limits):
        return False
    room = _SHARE_OF_MEMORY * min(limits) * len(client.nthreads())
    return bool(8 * n_rows * (n_columns + 5) > room)


def stored(pack: Callable[..., Any], on_disk: bool, *args: Any) -> Any:
    """Pack a partition. None stands for one without rows."""
    packed = pack(*args)
    return OnDisk(packed) if on_disk and packed is not None else packed


def opened(packed: Any) -> Any:
    return packed.load() if isinstance(packed, OnDisk) else packed
