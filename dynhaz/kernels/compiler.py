"""The numba settings that every kernel shares."""

from collections.abc import Callable
from typing import Any

import numba

# The full fastmath set would delete NaN checks, so only fused multiply-adds are on.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}


def _cached_if_possible(compile_with: Callable[[bool], Any]) -> Any:
    try:
        return compile_with(True)
    except RuntimeError:
        # numba found no writable directory: compile in each process instead.
        return compile_with(False)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point that releases the GIL and is cached on disk."""
    return _cached_if_possible(
        lambda cache: numba.njit(nogil=True, cache=cache, no_cfunc_wrapper=True, **_OPTIONS)(
            function
        )
    )


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, and that is cached inside them."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def summing_helper(function: Callable[..., Any]) -> Any:
    """Compile a helper whose sums may be reordered, so that they vectorise."""
    options = _OPTIONS | {"fastmath": {"contract", "reassoc"}}
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)(function)


def scalar(function: Callable[..., Any]) -> Any:
    """Compile a function of numbers that must be inlined for its loop to vectorise."""
    return numba.njit(forceinline=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def callback(function: Callable[..., Any], signature: Any, *, cache: bool) -> Any:
    """Compile a function that kernels call by its address."""
    return _cached_if_possible(
        lambda possible: numba.cfunc(signature, cache=cache and possible, **_OPTIONS)(function)
    )
