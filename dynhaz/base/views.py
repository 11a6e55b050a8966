"""Working objects that are built from a model's saved fields, kept between predictions.

Building one can cost more than a row's prediction. They are kept apart from the model, which holds
plain arrays only, and which predicting must not change.
"""

from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

View = TypeVar("View")

_VIEWS: WeakKeyDictionary[Any, tuple[object, Any]] = WeakKeyDictionary()


def cached_view(model: object, source: object, build: Callable[[], View]) -> View:
    """Return a model's one view. It is built anew when a fit has replaced its ``source``."""
    known, view = _VIEWS.get(model, (None, None))
    if view is None or known is not source:
        _VIEWS[model] = source, (view := build())
    return view
