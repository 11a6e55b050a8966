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
LINK_SIGNATURE = types.void(*[VECTOR] * 5)
LINK_WITH_STATE = types.void(*[VECTOR] * 6)


@intrinsic
def call_link(
    typing_context: Any, link: Any, eta: Any, exposure: Any, mean: Any, slope: Any, variance: Any
) -> Any:
    """Call a compiled link, given as its address and its state, which a built-in one leaves empty.

    To a kernel all links have that one type, so one cached kernel serves them all.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, state = (builder.extract_value(args[0], k) for k in range(2))
        size = context.make_array(VECTOR)(context, builder, state).nitems
        with builder.if_else(builder.icmp_signed("==", size, size.type(0))) as branches:
            for branch, vectors in zip(branches, (args[1:], (*args[1:], state)), strict=True):
                function = ir.FunctionType(
                    context.get_value_type(types.void), [vector.type for vector in vectors]
                )
                with branch:
                    builder.call(builder.inttoptr(address, function.as_pointer()), vectors)
        return context.get_dummy_value()

    return types.void(types.Tuple([types.intp, VECTOR]), *LINK_SIGNATURE.args), emit
