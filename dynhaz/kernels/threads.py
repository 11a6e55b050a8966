"""Run a kernel on several threads, within the limits that joblib sets."""

import os
import threading
import time
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import joblib
import numpy as np

from dynhaz.kernels.deferred import insist_on_compiling
from dynhaz.kernels.waiting import add_and_wait, yield_address
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_number

_NO_MORE_TICKETS = 2**62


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


@dataclass
class _Job:
    kernel: Callable[..., None]
    args: tuple[Any, ...]
    places: int
    """How many more helpers may join."""
    error: BaseException | None = None


class _Crew:
    """Helper threads that stay awake for a moment after a job, in case another follows.

    A thread that finds the GIL taken goes to sleep. So helpers wait in compiled code, until the
    first ticket shows that the caller is inside the kernel, and has let go of the GIL.
    """

    def __init__(self, n_helpers: int) -> None:
        # Each counter has a cache line of its own.
        counters = np.zeros((3, 16), dtype=np.int64)
        self._tickets, self._n_posted, self._n_finished = counters
        self._job: _Job | None = None
        self._n_joined, self._closed = 0, False
        self._changed = threading.Condition()
        self._wait_for_helpers()  # compiles here, where an error can be raised
        self._threads = [
            threading.Thread(target=self._serve, name=f"dynhaz_{k}", daemon=True)
            for k in range(n_helpers)
        ]
        for thread in self._threads:
            thread.start()

    def run(
        self, kernel: Callable[..., None], args: tuple[Any, ...], out: Any, n_helpers: int
    ) -> None:
        job = _Job(kernel, (*args, self._tickets, out), n_helpers)
        self._wait_for_helpers()  # an interrupt may have left one at work
        try:
            with self._changed:
                self._tickets[0], self._job = 0, job
                self._n_posted[0] += 1
                self._changed.notify(n_helpers)
            kernel(*job.args)
        finally:
            with self._changed:
                self._job = None
            self._wait_for_helpers()
        if job.error is not None:
            raise job.error

    def _wait_for_helpers(self) -> None:
        finished = self._n_finished
        while not add_and_wait(
            finished, 0, finished, self._n_joined, finished[:0], yield_address()
        ):
            time.sleep(1e-4)

    def _serve(self) -> None:
        seen, helped, posted = 0, False, self._n_posted
        while True:
            add_and_wait(
                self._n_finished, int(helped), posted, seen + 1, self._tickets, yield_address()
            )
            with self._changed:
                while posted[0] == seen and not self._closed:
                    self._changed.wait()
                if self._closed:
                    return
                seen, job = int(posted[0]), self._job
                if not (helped := job is not None and job.places > 0):
                    continue
                assert job is not None
                job.places -= 1
                self._n_joined += 1
            try:
                job.kernel(*job.args)
            except BaseException as error:
                job.error = error
            del job  # its arrays may be large

    def dismiss(self) -> None:
        with self._changed:
            self._closed, self._tickets[0] = True, _NO_MORE_TICKETS
            self._n_posted[0] += 1
            self._changed.notify_all()

    def close(self) -> None:
        self.dismiss()
        for thread in self._threads:
            thread.join()


class Workers:
    """The threads of one fit. They start on first use, so small fits never pay for them.

    Plain threads, unlike numba's threading layers, survive fork and concurrent fits.
    """

    def __init__(self, n_threads: int | None = None) -> None:
        self._requested = n_threads
        self._crew: _Crew | None = None
        self._busy = threading.Lock()

    @cached_property
    def n_threads(self) -> int:
        return self._requested or available_threads()

    def _start(self) -> _Crew:
        if self._crew is None:
            self._crew = _Crew(self.n_threads - 1)
            weakref.finalize(self, self._crew.dismiss)
        return self._crew

    def run(
        self, kernel: Callable[..., None], args: tuple[Any, ...], out: Floats, n_wanted: int
    ) -> None:
        """Call ``kernel(*args, tickets, out)`` on up to ``n_wanted`` threads, this one included.

        The kernel claims chunks by ticket and writes each to its own slot of ``out``, so
        the result does not depend on which thread did what.
        """
        # A user's filter may call from several threads at once: one gets the helpers.
        if n_wanted > 1 and self.n_threads > 1 and self._busy.acquire(blocking=False):
            try:
                insist_on_compiling(kernel)  # Python takes no tickets atomically
                self._start().run(kernel, args, out, min(n_wanted, self.n_threads) - 1)
            finally:
                self._busy.release()
        else:
            kernel(*args, np.zeros(1, dtype=np.intp), out)

    def __reduce__(self) -> tuple[Any, ...]:
        return Workers, (self._requested,)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._crew is not None:
            self._crew.close()
            self._crew = None
