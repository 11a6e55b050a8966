"""The numba settings that every kernel shares."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numba
from numba.core.ccallback import CFunc

from dynhaz.kernels.cache import disk_cache

# The full fastmath set would delete NaN checks, so only fused multiply-adds are on.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_JIT_IS_OFF = (
    "NUMBA_DISABLE_JIT is set, but this part of dynhaz runs only when numba compiles it. "
    "Unset NUMBA_DISABLE_JIT, and start Python again."
)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point that releases the GIL and is cached on disk."""
    if numba.config.DISABLE_JIT:
        return _interpreted(function)
    compiled = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    compiled._cache = disk_cache(function)
    return compiled


def _interpreted(function: Callable[..., Any]) -> Any:
    """Run a kernel as plain Python, which works only for those with no machine operations."""

    @wraps(function)
    def run(*args: Any) -> Any:
        try:
            return function(*args)
        except (NotImplementedError, AttributeError, TypeError) as error:
            raise RuntimeError(_JIT_IS_OFF) from error

    return run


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


def callback(function: Callable[..., Any], signature: Any, cache: Any = None) -> Any:
    """Compile a function that kernels call by its address. ``cache`` is its `disk_cache`."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError(_JIT_IS_OFF)
    compiled: Any = CFunc(function, (signature.args, signature.return_type), {}, dict(_OPTIONS))
    if cache is not None:
        compiled._cache = cache
    compiled.compile()
    return compiled
