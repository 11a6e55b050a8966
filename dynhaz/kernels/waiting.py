"""Wait for another thread without sleeping, as waking takes longer than a small bin does."""

import ctypes
import sys
from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dynhaz.kernels.compiler import kernel
from dynhaz.support.arrays import Ints

# Together about a millisecond, which covers the work between two bins.
_ROUNDS, _PAUSES = 1000, 32


@cache
def yield_address() -> int:
    """Return the address of the system call that offers this core to other threads."""
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


@intrinsic
def add(typing_context: Any, counter: Any, amount: Any) -> Any:
    """Add to ``counter[0]``, after all that this thread has written."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(counter)(context, builder, args[0]).data
        return builder.atomic_rmw("add", data, args[1], "release")

    return types.int64(counter, types.int64), emit


@intrinsic
def _pause_and_read(typing_context: Any, counter: Any) -> Any:
    """Return ``counter[0]``, and see all that was written before it changed."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if builder.module.triple.startswith("x86_64"):  # the core's other thread gets its units
            kind = ir.FunctionType(ir.VoidType(), [])
            pause = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse2.pause")
            builder.call(pause, [])
        data = context.make_array(counter)(context, builder, args[0]).data
        return builder.load_atomic(data, "acquire", 8)

    return types.int64(counter), emit


@intrinsic
def _call(typing_context: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(32), []).as_pointer()
        return builder.call(builder.inttoptr(args[0], kind), [])

    return types.int32(types.intp), emit


@kernel
def add_and_wait(
    told: Ints, amount: int, watched: Ints, target: int, then: Ints, give_way: int
) -> bool:
    """Add to ``told[0]``. Wait until ``watched[0]`` reaches a target and any ``then[0]`` is not 0.

    Return false if that takes long. ``give_way`` is the `yield_address`.
    """
    if amount:
        add(told, amount)
    for _ in range(_ROUNDS):
        for _ in range(_PAUSES):
            if _pause_and_read(watched) >= target and (not len(then) or _pause_and_read(then)):
                return True
        _call(give_way)
    return False
