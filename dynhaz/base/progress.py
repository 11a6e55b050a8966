"""Progress of long fits: ``verbose``, and scikit-learn's callbacks where it has them.

The callback API is experimental, so this is the only module that touches it.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import process_routing

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:

    class CallbackSupportMixin:  # type: ignore[no-redef]
        """Stands in where scikit-learn has no callbacks."""

    def with_callbacks(method: Any) -> Any:
        return method


class Progress:
    """Reports the iterations of one fit."""

    def __init__(
        self, estimator: BaseEstimator, context: Any, begin: dict[str, Any], end: dict[str, Any]
    ) -> None:
        """``begin`` and ``end`` are the arguments of the callbacks' two hooks."""
        self._estimator, self._context, self._begin, self._end = estimator, context, begin, end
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
        task.call_on_fit_task_begin(estimator=self._estimator, **self._begin)
        self.stopped |= bool(
            task.call_on_fit_task_end(
                estimator=self._estimator, reconstruction_attributes=attributes, **self._end
            )
        )
        return self.stopped


@contextmanager
def track(estimator: BaseEstimator, X: Any, y: Any, sample_weight: Any) -> Iterator[Progress]:
    """Open and close the task of one fit."""
    if not hasattr(estimator, "_init_callback_context"):
        yield Progress(estimator, None, {}, {})
        return
    begin, end = ({"X": X, "y": y, "metadata": own} for own in _metadata(estimator, sample_weight))
    context = estimator._init_callback_context(max_subtasks=None)
    context.call_on_fit_task_begin(estimator=estimator, **begin)
    yield Progress(estimator, context, begin, end)
    context.call_on_fit_task_end(estimator=estimator, reconstruction_attributes={}, **end)


def _metadata(estimator: BaseEstimator, sample_weight: Any) -> list[dict[str, Any]]:
    """Return what the hooks at the beginning and at the end of a task get."""
    weights = {} if sample_weight is None else {"sample_weight": sample_weight}
    # From scikit-learn 1.10, routing refuses weights that no callback has asked for.
    is_routed = get_config()["enable_metadata_routing"] and hasattr(
        estimator, "_add_callback_routing"
    )
    if not (weights and is_routed):
        return [weights, weights]
    routed = process_routing(estimator, "fit", **weights).callback
    return [routed.on_fit_task_begin, routed.on_fit_task_end]
