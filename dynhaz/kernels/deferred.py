"""Kernels that Python runs for as long as that is quicker than to compile them."""

import time
from collections.abc import Callable
from functools import cached_property
from types import FunctionType
from typing import Any

import numpy as np

from dynhaz.kernels.intrinsics import take_ticket
from dynhaz.kernels.pipeline import Callee, Entry

# Python takes about as long over so many numbers as a compile does.
_MOST_NUMBERS = 200_000


def _take_ticket_alone(counter: Any) -> int:
    counter[0] += 1
    return int(counter[0]) - 1


def _plain(function: Any) -> Callable[..., Any]:
    """Return a copy of a function that calls no compiled code."""
    scope = dict(function.__globals__)
    for name in function.__code__.co_names:
        if isinstance(value := scope.get(name), Callee):
            scope[name] = _plain(value.py_func)
        elif value is take_ticket:
            scope[name] = _take_ticket_alone
    return FunctionType(function.__code__, scope, closure=function.__closure__)


class Deferred(Entry):
    """A kernel that is compiled once a call is large, or its calls have taken long enough."""

    patience = 0.2
    """The seconds that each may spend in Python."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, options)
        self.seconds_spent = 0.0
        self._not_cached: set[Any] = set()

    def _compile_for_args(self, *args: Any, **keywords: Any) -> Any:
        """Return what to call. numba asks only if it has no machine code for the arguments."""
        began = time.perf_counter()
        size = sum(each.size for each in args if isinstance(each, np.ndarray))
        if self.seconds_spent < self.patience and size <= _MOST_NUMBERS and not keywords:
            signature = tuple(map(self.typeof_pyval, args))
            if signature in self._not_cached or not self._cache.holds(signature, self.targetctx):
                self._not_cached.add(signature)
                self.seconds_spent += time.perf_counter() - began
                return self._interpret
        return super()._compile_for_args(*args, **keywords)

    @cached_property
    def _in_python(self) -> Callable[..., Any]:
        return _plain(self.py_func)

    def _interpret(self, *args: Any) -> Any:
        began = time.perf_counter()
        with np.errstate(all="ignore"):
            result = self._in_python(*args)
        self.seconds_spent += time.perf_counter() - began
        return result


def insist_on_compiling(kernel: Any) -> None:
    if isinstance(kernel, Deferred):
        kernel.patience = 0.0
