"""Progress of long fits: ``verbose``, and scikit-learn's callbacks where it has them.

The callback API is experimental, so this is the only module that touches it.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:

    class CallbackSupportMixin:  # type: ignore[no-redef]
        """Stands in where scikit-learn has no callbacks."""

    def with_callbacks(method: Any) -> Any:
        return method


class Progress:
    """Reports the iterations of one fit."""

    def __init__(self, estimator: Any, context: Any, data: dict[str, Any]) -> None:
        self._estimator, self._context, self._data = estimator, context, data
        self._began = time.perf_counter()
        self.stopped = False

    def say(self, message: str) -> None:
        """Print a line, if the estimator is verbose."""
        if getattr(self._estimator, "verbose", 0) > 0:
            elapsed = time.perf_counter() - self._began
            print(f"[{type(self._estimator).__name__}] {message}, {elapsed:.2f} s", flush=True)

    def step(self, message: str, attributes: Callable[[], dict[str, Any]] | None = None) -> bool:
        """Report an iteration, and return whether a callback asks to stop.

        ``attributes`` gives the fitted attributes so far, if a callback wants to predict.
        """
        self.say(message)
        if self._context is None:
            return False
        task = self._context.subcontext(task_name="iteration")
        task.call_on_fit_task_begin(estimator=self._estimator, **self._data)
        self.stopped |= bool(
            task.call_on_fit_task_end(
                estimator=self._estimator, reconstruction_attributes=attributes, **self._data
            )
        )
        return self.stopped


@contextmanager
def track(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Iterator[Progress]:
    """Open and close the task of one fit."""
    data = {"X": X, "y": y, "metadata": {}}
    if sample_weight is not None:
        data["metadata"] = {"sample_weight": sample_weight}
    if not hasattr(estimator, "_init_callback_context"):
        yield Progress(estimator, None, data)
        return
    context = estimator._init_callback_context(max_subtasks=None)
    context.call_on_fit_task_begin(estimator=estimator, **data)
    yield Progress(estimator, context, data)
    context.call_on_fit_task_end(estimator=estimator, reconstruction_attributes={}, **data)
