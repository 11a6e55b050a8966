"""Keep BLAS on one thread. On small matrices its threads only fight ours, and each other."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
# The limit is the whole process's, so the last fit to end lifts the one that the first set.
_limits: list[Any] = []


@cache
def _controller() -> Any:
    return ThreadpoolController()


@contextmanager
def serial_algebra() -> Iterator[None]:
    """Run the block with one BLAS thread."""
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()
