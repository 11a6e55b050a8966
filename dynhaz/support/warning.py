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
_QUIET: ContextVar[tuple[str, ...]] = ContextVar("quiet", default=())


@contextmanager
def quietly(phrase: str) -> Iterator[None]:
    """Hold back our warnings that contain a phrase. Unlike Python's filters, it is thread-safe."""
    token = _QUIET.set((*_QUIET.get(), phrase))
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the first frame outside this package and scikit-learn's wrappers."""
    if any(phrase in message for phrase in _QUIET.get()):
        return
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__", "").startswith("sklearn.")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
