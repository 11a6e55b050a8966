"""Threads over chunks of rows, with the linear algebra inside each on one thread."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from dynhaz.kernels.threads import available_threads
from dynhaz.numerics.blas import serial_algebra

_FEWEST_CHUNKS = 4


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

    with serial_algebra(), ThreadPoolExecutor(n_threads, "dynhaz") as pool:
        yield apply
