"""The numba settings that every kernel shares."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numba
from numba.core.ccallback import CFunc
from numba.core.compiler import Compiler

from dynhaz.kernels.cache import disk_cache
from dynhaz.kernels.deferred import Deferred
from dynhaz.kernels.pipeline import Callee, Entry, EntryCompiler
from dynhaz.kernels.progress import compiling
from dynhaz.kernels.vectors import callable_from_kernels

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
    compiled = Entry(function, _OPTIONS | {"nogil": True})
    compiled._cache = disk_cache(function)
    return compiled


def vector_kernel(write: Callable[..., None]) -> Any:
    """Make a kernel of ``write(code, *arguments)``, which is quick to compile: see `vectors`."""
    body = callable_from_kernels(write)

    def entry(*arguments: Any) -> None:
        body(*arguments)

    # The names set it apart in the cache, and among the symbols of the machine code.
    entry.__module__, entry.__qualname__ = write.__module__, write.__qualname__
    entry.__name__, entry.__doc__ = write.__name__, write.__doc__
    entry.__code__ = entry.__code__.replace(co_name=write.__name__)  # for profilers
    return kernel(entry)


def exact_kernel(function: Callable[..., Any]) -> Any:
    """Make a kernel that Python runs until its work is worth a compile, unless it is cached.

    Both must give the same bits. So it may use only plain arithmetic, which is not fused, and its
    work must be about in proportion to the size of its arrays.
    """
    if numba.config.DISABLE_JIT:
        return _interpreted(function)
    compiled = Deferred(function, _OPTIONS | {"nogil": True, "fastmath": False})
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
    return function if numba.config.DISABLE_JIT else Callee(function, _OPTIONS)


def users_helper(function: Callable[..., Any]) -> Any:
    """Compile a helper in numba's own way, since it may use anything that numba supports."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def summing_helper(function: Callable[..., Any]) -> Any:
    """Compile a helper whose sums may be reordered, so that they vectorise."""
    options = _OPTIONS | {"fastmath": {"contract", "reassoc"}}
    return function if numba.config.DISABLE_JIT else Callee(function, options)


def scalar(function: Callable[..., Any]) -> Any:
    """Compile a function of numbers that must be inlined for its loop to vectorise."""
    options = _OPTIONS | {"forceinline": True}
    return function if numba.config.DISABLE_JIT else Entry(function, options)


def exact_scalar(function: Callable[..., Any]) -> Any:
    """Compile a `scalar` for an `exact_kernel` to call."""
    options = _OPTIONS | {"forceinline": True, "fastmath": False}
    return function if numba.config.DISABLE_JIT else Callee(function, options)


def callback(function: Callable[..., Any], signature: Any, cache: Any = None) -> Any:
    """Compile a function that kernels call by its address. One of ours has a `disk_cache`."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError(_JIT_IS_OFF)
    types = signature.args, signature.return_type
    pipeline = Compiler if cache is None else EntryCompiler
    compiled: Any = CFunc(function, types, {}, dict(_OPTIONS), pipeline_class=pipeline)
    if cache is not None:
        compiled._cache = cache
    with compiling():
        compiled.compile()
    return compiled
