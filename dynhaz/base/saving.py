"""Pickles that later releases open, and that earlier ones refuse with a clear error."""

import importlib
import operator
from collections.abc import Iterator
from typing import Any

from sklearn.base import BaseEstimator

from dynhaz.support.params import Configurable

# Raise this when what an estimator stores changes, and convert older states in its `_migrate`.
FORMAT_VERSION = 7
_ADVICE = "Upgrade dynhaz to open it."


class Persistent:
    """The head of an estimator's pickle, read before any class that this release might lack."""

    # Every release, the first included, has a class by this path that refuses a newer format.
    __module__ = "dynhaz.base"

    def __init__(self, name: str, classes: list[tuple[str, str]]) -> None:
        self._dynhaz_format, self.name, self.classes = FORMAT_VERSION, name, classes

    def __setstate__(self, state: dict[str, Any]) -> None:
        _check_format(state["_dynhaz_format"], state["name"])
        for module, name in state["classes"]:
            try:
                operator.attrgetter(name)(importlib.import_module(module))
            except (ModuleNotFoundError, AttributeError):
                raise ValueError(
                    f"This model was saved by a newer dynhaz, and needs {name}, which this one "
                    f"lacks. {_ADVICE}"
                ) from None
        vars(self).update(state)

    def __call__(self, kind: Any) -> Any:
        return kind.__new__(kind)


class Saved(BaseEstimator):
    """An estimator whose pickles carry a format version."""

    def __reduce__(self) -> tuple[Any, ...]:
        head = Persistent(type(self).__name__, sorted(set(_classes_in(self))))
        # Arguments are read in order, and the function must exist in every release.
        return operator.call, (head, type(self)), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_dynhaz_format": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        _check_format(version := state.pop("_dynhaz_format"), type(self).__name__)
        self._migrate(state, version)
        super().__setstate__(state)

    def _migrate(self, state: dict[str, Any], version: int) -> None:
        """Bring the state of an older format up to date, so that it predicts as it did."""


def _check_format(version: int, name: str) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This {name} was saved in format {version} by a newer dynhaz, and this one reads up "
            f"to format {FORMAT_VERSION}. {_ADVICE}"
        )


def _classes_in(value: Any, outermost: bool = True) -> Iterator[tuple[str, str]]:
    """Yield the classes of dynhaz in an estimator. One inside it has a head of its own."""
    if isinstance(value, Configurable) or outermost:
        for kind in type(value).__mro__:
            # A user's subclass may be saved whole, and then names its bases.
            if kind.__module__.startswith("dynhaz."):
                yield kind.__module__, kind.__qualname__
                break
        value = vars(value)
    if isinstance(value, dict | list | tuple):
        for part in value.values() if isinstance(value, dict) else value:
            if isinstance(part, Configurable | dict | list | tuple):
                yield from _classes_in(part, outermost=False)
