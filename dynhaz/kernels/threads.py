"""Run a kernel on several threads, within the limits that joblib sets."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, Self

import joblib
import numpy as np

from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_number


def check_threads(n_threads: Any) -> None:
    """Refuse an ``n_threads`` argument that is neither None nor a count."""
    if n_threads is not None:
        check_number("n_threads", n_threads, 1, whole=True)


def available_threads() -> int:
    """Return the number of threads that a fit may use without oversubscribing."""
    limits = [
        int(value)
        for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")
        if (value := os.environ.get(name, "")).isdigit() and int(value) > 0
    ]
    backend, _ = joblib.parallel.get_active_backend()
    # joblib gives its processes a limit, and they work in their main thread. Its threads are
    # told nothing, and a limit that they see is meant for all of them together.
    in_a_thread = threading.current_thread() is not threading.main_thread()
    if backend.nesting_level and (in_a_thread or not limits):
        return 1
    return min([joblib.cpu_count(), *limits])


class Workers:
    """The threads of one fit. They start on first use, so small fits never pay for them.

    A pool of plain threads, unlike numba's threading layers, survives fork and
    concurrent fits.
    """

    def __init__(self, n_threads: int | None = None) -> None:
        self._requested = n_threads
        self._pool: ThreadPoolExecutor | None = None

    @cached_property
    def n_threads(self) -> int:
        return self._requested or available_threads()

    def _start(self) -> ThreadPoolExecutor:
        if self._pool is None:
            self._pool = ThreadPoolExecutor(self.n_threads - 1, thread_name_prefix="dynhaz")
        return self._pool

    def run(
        self, kernel: Callable[..., None], args: tuple[Any, ...], out: Floats, n_wanted: int
    ) -> None:
        """Call ``kernel(*args, tickets, out)`` on up to ``n_wanted`` threads, this one included.

        The kernel claims chunks by ticket and writes each to its own slot of ``out``, so
        the result does not depend on which thread did what.
        """
        args = (*args, np.zeros(1, dtype=np.intp), out)
        n_helpers = min(n_wanted, self.n_threads) - 1 if n_wanted > 1 else 0
        helpers = [self._start().submit(kernel, *args) for _ in range(n_helpers)]
        kernel(*args)
        for helper in helpers:
            if not helper.cancel():
                helper.result()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
            self._pool = None
