"""How the sums over blocks get a link's moments.

Any link can be called by its address. The canonical ones, logit and exponential, are also
written into the sums, where their slope is their variance and nothing goes through memory.
"""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils

from dynhaz.kernels.compiler import kernel
from dynhaz.kernels.tiles import BLOCK
from dynhaz.kernels.vectors import Code, Pointer, Value, callable_from_kernels
from dynhaz.support.arrays import Floats

LOGIT_LIMITS = (-600.0, 600.0)
# These leave room to square the mean and to sum it over rows.
EXPONENTIAL_LIMITS = (-500.0, 250.0)

VECTOR = types.float64[::1]
LINK_SIGNATURE = types.void(*[VECTOR] * 5)
LINK_WITH_STATE = types.void(*[VECTOR] * 6)


class LinkLines(NamedTuple):
    """The arguments of a link."""

    eta: Pointer
    exposure: Pointer
    mean: Pointer
    slope: Pointer
    variance: Pointer

    @classmethod
    def within(cls, room: Pointer) -> "LinkLines":
        return cls(*(room + k * BLOCK for k in range(len(cls._fields))))


def call_link(code: Code, link: Any, lines: LinkLines, length: Value) -> None:
    """Call a compiled link, given as its address and its state, which a built-in one leaves empty.

    To a kernel all links have that one type, so one cached kernel serves them all.
    """
    from numba.np.arrayobj import populate_array  # slow to import, and only a compile needs it

    context, builder = code.context, code.builder

    def as_array(line: Pointer) -> Any:
        array, itemsize = context.make_array(VECTOR)(context, builder), code.constant(8).raw
        shape, strides = (cgutils.pack_array(builder, [n]) for n in (length.raw, itemsize))
        populate_array(array, line.raw, shape, strides, itemsize, meminfo=None)
        return array._getvalue()

    address, state = (builder.extract_value(link, k) for k in range(2))
    vectors = [as_array(line) for line in lines]
    for built_in in code.either(code.argument(VECTOR, state).shape[0].equals(0)):
        arguments = vectors if built_in else [*vectors, state]
        function = ir.FunctionType(context.get_value_type(types.void), [a.type for a in arguments])
        builder.call(builder.inttoptr(address, function.as_pointer()), arguments)


@callable_from_kernels
def _call_on_arrays(
    code: Code,
    link: Any,
    eta: Pointer,
    exposure: Pointer,
    mean: Pointer,
    slope: Pointer,
    variance: Pointer,
) -> None:
    call_link(code, link, LinkLines(eta, exposure, mean, slope, variance), eta.shape[0])


@kernel
def apply_link(
    link: tuple[int, Floats],
    eta: Floats,
    exposure: Floats,
    mean: Floats,
    slope: Floats,
    variance: Floats,
) -> None:
    """Evaluate a link outside the sums."""
    _call_on_arrays(link, eta, exposure, mean, slope, variance)
