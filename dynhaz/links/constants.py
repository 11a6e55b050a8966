"""The values that a user's function reads from outside, which numba compiles in as constants.

They are its globals, the attributes of modules that it names, and the same for the numba
functions that it calls. Each is known by a path, such as ``helper.K``.
"""

import copy
from collections.abc import Hashable, Iterator
from numbers import Number
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core.registry import cpu_target
from numba.extending import is_jitted
from numba.np.ufunc.dufunc import DUFunc

# Nobody changes what these packages hold.
_SETTLED = {"cmath", "dynhaz", "math", "numba", "numpy", "operator", "random", "scipy"}


def _is_data(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_data, value))
    return isinstance(value, Number | np.generic | np.ndarray | str | bytes | None)


def _names_in(code: CodeType) -> set[str]:
    inner = [_names_in(each) for each in code.co_consts if isinstance(each, CodeType)]
    return set(code.co_names).union(*inner)


def _python_function(value: Any) -> Any:
    """Return the function behind one of numba's decorators, or None."""
    if isinstance(value, FunctionType):
        return value  # `register_jitable` leaves a function as it is
    if is_jitted(value):
        return value.py_func
    return value._dispatcher.py_func if isinstance(value, DUFunc) else None


def _opens(value: Any) -> bool:
    """Say if a value is a module or a numba function of the user's."""
    if isinstance(value, ModuleType):
        return value.__name__.partition(".")[0] not in _SETTLED
    function = _python_function(value)
    return function is not None and str(function.__module__).partition(".")[0] not in _SETTLED


def _scope(function: Any) -> dict[str, Any]:
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return function.__globals__ | {name: cell.cell_contents for name, cell in cells}


def _reads(function: Any) -> set[str]:
    return _names_in(function.__code__) | set(function.__code__.co_freevars)


class _Read(NamedTuple):
    path: str
    value: Any
    in_closure: bool


def _walk(owner: Any, names: set[str], prefix: str, callers: tuple[int, ...]) -> Iterator[_Read]:
    """Yield all that some names reach, from a function or in a module."""
    is_module = isinstance(owner, ModuleType)
    scope = vars(owner) if is_module else _scope(owner)
    for name in sorted(names & scope.keys()):
        value, path = scope[name], prefix + name
        yield _Read(path, value, not is_module and name in owner.__code__.co_freevars)
        if _opens(value) and id(value) not in callers:
            inner = _python_function(value)
            inside, wanted = (value, names) if inner is None else (inner, _reads(inner))
            yield from _walk(inside, wanted, f"{path}.", (*callers, id(value)))


def constants_of(function: Any) -> dict[str, Any]:
    """Return copies of the global numbers, arrays and the like that a function would read now.

    A closure is left out: it travels with its function, or is made from the link's parameters.
    """
    return {
        path: copy.deepcopy(value)
        for path, value, in_closure in _walk(function, _reads(function), "", ())
        if _is_data(value) and not in_closure
    }


def fingerprint(function: Any, constants: dict[str, Any]) -> Hashable:
    """Return a key that is equal for functions that compile alike, as a pickled copy does."""

    def describe(value: Any) -> Hashable:
        if isinstance(value, tuple):
            return getattr(value, "_fields", None), *map(describe, value)
        if isinstance(value, np.ndarray | np.generic):
            return value.dtype, value.shape, value.tobytes()
        if _is_data(value):
            return repr(value)
        if isinstance(value, ModuleType):
            return value.__name__
        if _opens(value):
            inner = _python_function(value)
            return (
                inner.__code__,
                repr(inner.__defaults__),
                repr(getattr(value, "targetoptions", "")),
            )
        return value if isinstance(value, Hashable) else id(value)

    found = _walk(function, _reads(function), "", ())
    described = ((path, describe(constants.get(path, value))) for path, value, _ in found)
    return function.__code__, repr(function.__defaults__), *described


def with_constants(function: Any, constants: dict[str, Any]) -> Any:
    """Return a copy of a function that reads these constants, whatever its module holds now."""
    blank = _blank(function)
    _fill(blank, _replaced(_scope(function), _reads(function), constants, {}))
    return blank


def _blank(function: Any) -> Any:
    code = function.__code__
    cells = tuple(CellType() for _ in code.co_freevars)
    return FunctionType(code, dict(function.__globals__), None, function.__defaults__, cells)


def _fill(blank: Any, scope: dict[str, Any]) -> None:
    for name, cell in zip(blank.__code__.co_freevars, blank.__closure__ or (), strict=True):
        cell.cell_contents = scope.pop(name)
    blank.__globals__.update(scope)


def _is_unknown(value: Any) -> bool:
    """Say if numba cannot call a user's function: a registration does not survive a pickle."""
    if not isinstance(value, FunctionType) or not _opens(value):
        return False
    context = cpu_target.typing_context
    context.refresh()
    try:
        context.resolve_value_type(value)
    except ValueError:
        return True
    return False


def _replaced(
    scope: dict[str, Any], names: set[str], constants: dict[str, Any], copies: dict[int, Any]
) -> dict[str, Any]:
    """Return a scope that holds the constants, and copies of whatever reads them."""
    scope = scope | {path: value for path, value in constants.items() if "." not in path}
    for name in names & scope.keys():
        value, prefix = scope[name], f"{name}."
        own = {k.removeprefix(prefix): v for k, v in constants.items() if k.startswith(prefix)}
        if id(value) in copies:
            scope[name] = copies[id(value)]
        elif own and isinstance(value, ModuleType):
            scope[name] = ModuleType(value.__name__)
            vars(scope[name]).update(_replaced(vars(value), names, own, copies))
        elif (own or _is_unknown(value)) and (inner := _python_function(value)) is not None:
            # The original may have been compiled already, with earlier values.
            blank = _blank(inner)
            options = value.targetoptions if is_jitted(value) else {"error_model": "numpy"}
            wrap = numba.vectorize if isinstance(value, DUFunc) else numba.jit(**options)
            scope[name] = copies[id(value)] = wrap(blank)
            _fill(blank, _replaced(_scope(inner), _reads(inner), own, copies))
    return scope
