"""Single machine operations that numba does not expose."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


def _emit_bitcast(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.bitcast(args[0], context.get_value_type(signature.return_type))


@intrinsic
def bits_of(typing_context: Any, value: Any) -> Any:
    """Read a float64 as a uint64."""
    return types.uint64(types.float64), _emit_bitcast


@intrinsic
def from_bits(typing_context: Any, value: Any) -> Any:
    """Read a uint64 as a float64."""
    return types.float64(types.uint64), _emit_bitcast


@intrinsic
def take_ticket(typing_context: Any, counter: Any) -> Any:
    """Return ``counter[0]`` and add one to it, atomically."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(counter)(context, builder, args[0]).data
        return builder.atomic_rmw("add", data, ir.IntType(64)(1), "monotonic")

    return types.int64(counter), emit


VECTOR = types.float64[::1]
LINK_SIGNATURE = types.void(VECTOR, VECTOR, VECTOR, VECTOR, VECTOR)


@intrinsic
def call_link(
    typing_context: Any, address: Any, eta: Any, exposure: Any, mean: Any, slope: Any, variance: Any
) -> Any:
    """Call a link's compiled ``moments``.

    To a kernel the link is only an integer, so one cached kernel serves all links.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function = ir.FunctionType(
            context.get_value_type(types.void), [context.get_value_type(VECTOR)] * 5
        )
        builder.call(builder.inttoptr(args[0], function.as_pointer()), args[1:])
        return context.get_dummy_value()

    return types.void(types.intp, *LINK_SIGNATURE.args), emit
