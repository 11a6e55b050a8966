"""Warnings that point at the user's own line."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parents[1]) + os.sep
_SUPPRESSED: ContextVar[tuple[type[Warning], ...]] = ContextVar("suppressed", default=())


@contextmanager
def suppress_warnings(*categories: type[Warning]) -> Iterator[None]:
    """Hold back our warnings of some classes. Unlike Python's filters, it is thread-safe."""
    token = _SUPPRESSED.set(_SUPPRESSED.get() + categories)
    try:
        yield
    finally:
        _SUPPRESSED.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the first frame outside this package and scikit-learn's wrappers.

    The category is one of `dynhaz.exceptions`.
    """
    if issubclass(category, _SUPPRESSED.get()):
        return
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__", "").startswith("sklearn.")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
