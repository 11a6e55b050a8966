"""Threads over chunks of rows, with the linear algebra inside each on one thread."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from dynhaz.kernels.threads import available_threads

_FEWEST_CHUNKS = 4
_lock = threading.Lock()
# The limit is the whole process's, so the last fit to end lifts the one that the first set.
_limits: list[Any] = []


@cache
def _controller() -> Any:
    return ThreadpoolController()


@contextmanager
def _serial_algebra() -> Iterator[None]:
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


@contextmanager
def ordered_map(n_threads: int | None) -> Iterator[Callable[..., Iterator[Any]]]:
    """Yield a ``map`` whose results, and so their sums, do not depend on the threads."""
    n_threads = n_threads or available_threads()

    def apply(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        if n_threads == 1 or len(items) < _FEWEST_CHUNKS:
            yield from map(function, items)
            return
        waiting: deque[Future[Any]] = deque()
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > 2 * n_threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()

    with _serial_algebra(), ThreadPoolExecutor(n_threads, "dynhaz") as pool:
        yield apply
