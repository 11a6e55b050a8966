"""How much more memory this process could hold."""

import mmap
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

_ALWAYS_FITS = 2**26
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def _installed_bytes() -> float:
    """Return the memory of the machine, or of the container if that has less."""
    limits = [np.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def fits_in_memory(n_bytes: int) -> bool:
    """Say if this process could hold so much more."""
    if n_bytes <= _ALWAYS_FITS:
        return True
    # A system may promise memory that it lacks, so asking for it shows only a cap on the process.
    with suppress(MemoryError, OSError):
        if n_bytes < _installed_bytes():
            # With room to work in. A profiler would count an array as used, but not a mapping.
            mmap.mmap(-1, int(n_bytes) + 4 * _ALWAYS_FITS, access=mmap.ACCESS_COPY).close()
            return True
    return False


def room_in_memory(most_bytes: int) -> int:
    """Return about how many more bytes this process could hold, up to ``most_bytes``."""
    if fits_in_memory(most_bytes):
        return most_bytes
    low, high = _ALWAYS_FITS, most_bytes
    while high - low > low // 100:
        middle = (low + high) // 2
        low, high = (middle, high) if fits_in_memory(middle) else (low, middle)
    return low
