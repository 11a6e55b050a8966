"""Compile a link once in each process, and report what a user's link raises."""

import inspect
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.core.errors import NumbaError, UnsupportedBytecodeError

from dynhaz.kernels.cache import disk_cache
from dynhaz.kernels.compiler import callback, users_helper
from dynhaz.kernels.linking import LINK_SIGNATURE, LINK_WITH_STATE
from dynhaz.links.constants import constants_of, fingerprint, with_constants
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_number

# The state of a user's link says if it has raised and where, then holds its parameters.
_RAISED, _ETA, _EXPOSURE, _N_LEADING = range(4)
_N_VECTORS = 5
_BUILT_IN: dict[Callable[..., None], Any] = {}
_COMPILED: dict[Hashable, tuple[Any, Any]] = {}
_LOCK = threading.RLock()


def built_in(moments: Callable[..., None]) -> Callable[..., None]:
    """Mark one of our own links, which is cached on disk and never raises."""
    _BUILT_IN[moments] = disk_cache(moments)
    return moments


def _function_of(link: Any) -> Any:
    return getattr(link.moments, "py_func", link.moments)


def frozen_constants(link: Any) -> dict[str, Any]:
    """Return what a link reads from outside: as it was frozen, or else as it is now."""
    function = _function_of(link)
    if function in _BUILT_IN or not inspect.isfunction(function):
        return {}
    return constants_of(function) | getattr(link, "_constants", {})


class CompiledLink(NamedTuple):
    """A link in machine code, with the values of its parameters."""

    link: Any
    address: int
    state: Floats
    function: Any = None
    """A user's function, which raises again if it is called from Python."""

    @contextmanager
    def calling(self) -> Iterator[tuple[int, Floats]]:
        """Yield what kernels take as ``link``, and then raise if the link did."""
        state = self.state.copy()
        yield self.address, state
        if len(state) and state[_RAISED]:
            self._raise(state)

    def _raise(self, state: Floats) -> None:
        eta, exposure = np.full(1, state[_ETA]), np.full(1, state[_EXPOSURE])
        cause = None
        try:
            numba.njit(error_model="numpy")(self.function)(
                eta, exposure, *np.empty((3, 1)), *state[_N_LEADING:]
            )
        except Exception as error:
            cause = error
        what = "an error" if cause is None else f"{cause!r} at eta={eta[0]:g}"
        raise ValueError(
            f"The link {self.link!r} raised {what}. Its `moments` must fill in finite values for "
            "any eta, since a search may try extreme ones: clip eta rather than raise."
        ) from cause


def compile_link(link: Any) -> CompiledLink:
    """Return a link's machine code. Equal code with equal constants is compiled only once."""
    function = _function_of(link)
    with _LOCK:
        if function in _BUILT_IN:
            return CompiledLink(link, _compile_built_in(function).address, np.empty(0))
        parameters, constants = _parameters(link, function), frozen_constants(link)
        if (key := fingerprint(function, constants)) not in _COMPILED:
            frozen = with_constants(function, constants)
            try:
                _COMPILED[key] = (
                    callback(_guarded(frozen, len(parameters)), LINK_WITH_STATE),
                    frozen,
                )
            except (NumbaError, UnsupportedBytecodeError, TypeError) as error:
                raise _not_compilable(link) from error
    compiled, frozen = _COMPILED[key]
    return CompiledLink(link, compiled.address, np.r_[np.zeros(_N_LEADING), parameters], frozen)


@cache
def _compile_built_in(function: Callable[..., None]) -> Any:
    return callback(function, LINK_SIGNATURE, _BUILT_IN[function])


def _not_compilable(link: Any) -> ValueError:
    return ValueError(
        f"numba cannot compile {type(link).__qualname__}.moments; the error above says why. It "
        "must be a static method of five float64 vectors, then any parameters as ordinary "
        "arguments. It must fill in the last three vectors and return nothing, and use only what "
        "numba's nopython mode supports."
    )


def _parameters(link: Any, function: Any) -> list[float]:
    """Return the values of the arguments that follow the five vectors."""
    if not inspect.isfunction(function):
        raise _not_compilable(link)
    names = function.__code__.co_varnames[_N_VECTORS : function.__code__.co_argcount]
    for name in names:
        if not hasattr(link, name):
            raise ValueError(
                f"{type(link).__name__}.moments takes `{name}`, but the link has no such "
                f"attribute. Store it in __init__, as self.{name} = {name}."
            )
        if not isinstance(value := getattr(link, name), bool):
            check_number(name, value)
    return [float(getattr(link, name)) for name in names]


def _guarded(function: Any, n_parameters: int) -> Callable[..., None]:
    """Wrap a function to note an error in the state: called by address, it would only print it."""
    from numba.np.unsafe.ndarray import to_fixed_tuple  # slow to import

    moments, size = users_helper(function), _N_LEADING + n_parameters
    moments.compile(types.void(*LINK_SIGNATURE.args, *[types.float64] * n_parameters))

    @users_helper
    def succeeds(
        eta: Floats, exposure: Floats, mean: Floats, slope: Floats, variance: Floats, state: Floats
    ) -> bool:
        vectors = (eta, exposure, mean, slope, variance)
        arguments = vectors + to_fixed_tuple(state, size)[_N_LEADING:]
        try:
            moments(*arguments)
        except Exception:
            return False
        return True

    def guarded(
        eta: Floats, exposure: Floats, mean: Floats, slope: Floats, variance: Floats, state: Floats
    ) -> None:
        if state[_RAISED] or succeeds(eta, exposure, mean, slope, variance, state):
            return
        state[_RAISED] = 1.0
        for i in range(len(eta)):
            one = slice(i, i + 1)
            if not succeeds(eta[one], exposure[one], mean[one], slope[one], variance[one], state):
                state[_ETA], state[_EXPOSURE] = eta[i], exposure[i]
                return

    return guarded
