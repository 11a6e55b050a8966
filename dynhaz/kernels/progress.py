"""While a kernel compiles: let Ctrl-C stop it, and say so if the wait is long."""

import gc
import logging
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, ClassVar

from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

_LONG_SECONDS = 3.0
_NOTICE = (
    "dynhaz is compiling code for this processor, which takes some seconds. It is kept on disk, "
    "so later runs need not wait. `python -m dynhaz compile` does it all ahead of time."
)


class _Watch(event.Listener):
    """Acts between the compiler's passes, where an exception is safe."""

    current: ClassVar["_Watch | None"] = None
    seconds_so_far: ClassVar[float] = 0.0
    has_spoken: ClassVar[bool] = False

    def __init__(self) -> None:
        self._last_pass: float | None = None
        self._handler: Any = None
        self._interrupted = False

    @contextmanager
    def holding_interrupts(self) -> Iterator[None]:
        # LLVM calls back into Python, and an exception that is raised there is lost.
        self._handler = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or not callable(self._handler):
            yield
            return
        signal.signal(signal.SIGINT, self._hold)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, self._handler)
            self._deliver()

    def _hold(self, number: int, frame: Any) -> None:
        self._interrupted = True

    def _deliver(self) -> None:
        if self._interrupted:
            self._interrupted = False
            self._handler(signal.SIGINT, None)

    def on_start(self, _: Any) -> None:
        self._deliver()
        self._count_time()
        if _Watch.seconds_so_far > _LONG_SECONDS and not _Watch.has_spoken:
            _Watch.has_spoken = True
            # Nothing is wrong, so this is no Python warning, which a user may have made an error.
            logging.getLogger("dynhaz").warning(_NOTICE)

    def on_end(self, _: Any) -> None:
        self._count_time()

    def _count_time(self) -> None:
        now = time.perf_counter()
        _Watch.seconds_so_far += now - (self._last_pass or now)
        self._last_pass = now


def expect_long_compile() -> None:
    """Leave out the notice, for a caller who has asked for the compile."""
    _Watch.has_spoken = True


@contextmanager
def compiling() -> Iterator[None]:
    """Surround a compile, or a load from the cache."""
    with global_compiler_lock, ExitStack() as stack:
        if _Watch.current is None:
            stack.callback(setattr, _Watch, "current", None)
            _Watch.current = watch = _Watch()
            stack.enter_context(watch.holding_interrupts())
            stack.enter_context(event.install_listener("numba:run_pass", watch))
            # The compiler's many small objects would set off one collection after another.
            if gc.isenabled():
                stack.callback(gc.enable)
                gc.disable()
        yield
