"""Write loops over LLVM vectors in Python's own notation.

numba's vectoriser spills or reduces the loops over a block too early, and is slow to compile
them. A function that takes a `Code` runs once, while a kernel is compiled, and its arithmetic on
`Value` objects writes the instructions. So a plain ``for`` or ``if`` is unrolled or decided then;
`Code.range` and `Code.when` loop and branch when the kernel runs.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_INT32, _INT64, _FLOAT = ir.IntType(32), ir.IntType(64), ir.DoubleType()
_ALIGNMENT = 1024


def _operator(on_floats: str, on_integers: str, *, reflected: bool = False) -> Any:
    def apply(self: "Value", other: Any) -> "Value":
        operands = self.matched(other)[:: -1 if reflected else 1]
        if self.is_float:
            raw = getattr(self.builder, on_floats)(*operands, flags=("contract",))
        else:
            raw = getattr(self.builder, on_integers)(*operands)
        return Value(self.builder, raw)

    return apply


def _comparison(sign: str) -> Any:
    def apply(self: "Value", other: Any) -> "Value":
        compare = self.builder.fcmp_ordered if self.is_float else self.builder.icmp_signed
        return Value(self.builder, compare(sign, *self.matched(other)))

    return apply


class Value:
    """A float, an integer or a truth value, or a vector of them. Scalars broadcast."""

    def __init__(self, builder: Any, raw: Any) -> None:
        self.builder, self.raw = builder, raw
        self.width = raw.type.count if isinstance(raw.type, ir.VectorType) else 0
        self._element = raw.type.element if self.width else raw.type
        self.is_float = self._element == _FLOAT

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", reflected=True)
    __truediv__, __rtruediv__ = _operator("fdiv", ""), _operator("fdiv", "", reflected=True)
    __floordiv__, __mod__ = _operator("", "udiv"), _operator("", "urem")
    __and__, __or__ = _operator("", "and_"), _operator("", "or_")
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "lshr")
    __lt__, __le__, __gt__, equals = map(_comparison, ("<", "<=", ">", "=="))

    def plus_unfused(self, other: "Value") -> "Value":
        """Add a product that is needed anyway, without taking a multiplier's turn again."""
        return Value(self.builder, self.builder.fadd(*self.matched(other)))

    def __invert__(self) -> "Value":
        return Value(self.builder, self.builder.not_(self.raw))

    def __bool__(self) -> bool:
        raise TypeError("A Value is known only when the kernel runs: use Code.when or where.")

    def matched(self, other: Any) -> tuple[Any, Any]:
        """Return this and another value or a number, at one width."""
        if not isinstance(other, Value):
            other = Value(self.builder, self._element(float(other) if self.is_float else other))
        width = max(self.width, other.width)
        return self.spread(width).raw, other.spread(width).raw

    def spread(self, width: int) -> "Value":
        """Return a scalar in every lane of a vector."""
        if width == self.width:
            return self
        empty = ir.VectorType(self._element, width)(None)
        first = self.builder.insert_element(empty, self.raw, _INT32(0))
        everywhere = ir.VectorType(_INT32, width)(None)
        return Value(self.builder, self.builder.shuffle_vector(first, first, everywhere))

    def reinterpreted(self) -> "Value":
        """Read the bits of floats as integers, or the reverse."""
        kind = _INT64 if self.is_float else _FLOAT
        kind = ir.VectorType(kind, self.width) if self.width else kind
        return Value(self.builder, self.builder.bitcast(self.raw, kind))

    def folded(self, width: int = 0) -> "Value":
        """Add a vector's halves until ``width`` lanes are left, or a scalar."""
        if self.width == width:
            return self
        if self.width == 1:
            return Value(self.builder, self.builder.extract_element(self.raw, _INT32(0)))
        half = self.width // 2
        masks = (ir.VectorType(_INT32, half)(list(range(at, at + half))) for at in (0, half))
        low, high = (self.builder.shuffle_vector(self.raw, self.raw, mask) for mask in masks)
        total: Value = Value(self.builder, low) + Value(self.builder, high)
        return total.folded(width)


def where(condition: Value, chosen: Value, otherwise: Any) -> Value:
    """Choose lane by lane."""
    branches = chosen.spread(max(chosen.width, condition.width)).matched(otherwise)
    return Value(chosen.builder, chosen.builder.select(condition.raw, *branches))


def at_least(value: Value, low: Any) -> Value:
    """Return the larger; a ``value`` of NaN stays NaN."""
    low = Value(value.builder, value.matched(low)[1])
    return where(value < low, low, value)


def at_most(value: Value, high: Any) -> Value:
    """Return the smaller; a ``value`` of NaN stays NaN."""
    high = Value(value.builder, value.matched(high)[1])
    return where(value > high, high, value)


def _raw(index: Any) -> Any:
    return index.raw if isinstance(index, Value) else _INT64(index)


class Pointer:
    """A place in a C-contiguous array, which is indexed as if flat. Nothing checks bounds."""

    def __init__(self, builder: Any, raw: Any, shape: tuple[Value, ...] = ()) -> None:
        self.builder, self.raw, self.shape = builder, raw, shape

    def __add__(self, offset: Any) -> "Pointer":
        return Pointer(self.builder, self.builder.gep(self.raw, [_raw(offset)]))

    def __getitem__(self, index: Any) -> Value:
        return Value(self.builder, self.builder.load((self + index).raw))

    def __setitem__(self, index: Any, value: Value) -> None:
        target = self.builder.bitcast((self + index).raw, value.raw.type.as_pointer())
        self.builder.store(value.raw, target, align=8)

    def load(self, index: Any, width: int) -> Value:
        """Return the vector of floats that starts at an index."""
        source = self.builder.bitcast((self + index).raw, ir.VectorType(_FLOAT, width).as_pointer())
        return Value(self.builder, self.builder.load(source, align=8))


class Variable:
    """A value that changes in a loop or a branch. LLVM keeps it in a register."""

    def __init__(self, first: Value) -> None:
        self._builder = first.builder
        self._slot = cgutils.alloca_once(first.builder, first.raw.type)
        self.value = first

    @property
    def value(self) -> Value:
        return Value(self._builder, self._builder.load(self._slot))

    @value.setter
    def value(self, value: Value) -> None:
        self._builder.store(value.raw, self._slot)


class Code:
    """The function that is being written: its constants, loops and branches."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder = context, builder

    def constant(self, number: float, width: int = 0) -> Value:
        kind = _FLOAT if isinstance(number, float) else _INT64
        return Value(self.builder, kind(number)).spread(width)

    def when(self, condition: Value) -> Any:
        """Return a context whose body runs only if the condition holds."""
        return self.builder.if_then(condition.raw)

    def either(self, condition: Value) -> Iterator[bool]:
        """Yield True and then False, to write the two sides of a branch."""
        with self.builder.if_else(condition.raw) as sides:
            for holds, side in zip((True, False), sides, strict=True):
                with side:
                    yield holds

    def range(self, start: Any, stop: Any, step: Any = 1) -> Iterator[Value]:
        """Yield once, for the body of a loop."""
        index = Variable(Value(self.builder, _raw(start)))
        for _ in self.repeat(lambda: index.value < stop):
            yield (now := index.value)
            index.value = now + step

    def repeat(self, condition: Callable[[], Value]) -> Iterator[None]:
        """Yield once, for the body of a loop that runs while the condition holds."""
        builder = self.builder
        test, body, end = (builder.append_basic_block(name) for name in ("test", "body", "end"))
        builder.branch(test)
        builder.position_at_end(test)
        builder.cbranch(condition().raw, body, end)
        builder.position_at_end(body)
        yield
        builder.branch(test).set_metadata("llvm.loop", self._as_written())
        builder.position_at_end(end)

    def _as_written(self) -> Any:
        """Return a note that keeps LLVM from copying a loop, which only slows the compile."""
        module = self.builder.module
        hints = [
            module.add_metadata([f"llvm.loop.{name}", *values])
            for name, *values in (
                ("unroll.disable",),
                ("isvectorized", _INT32(1)),
                ("unswitch.partial.disable",),
            )
        ]
        note = ir.MDValue(module, hints, name=str(len(module.metadata)))
        note.operands = (note, *hints)  # LLVM wants it to name itself first
        return note

    @contextmanager
    def zeros(self, count: Any) -> Iterator[Pointer]:
        """Yield floats that are aligned like a block's columns, and free them afterwards."""
        builder, kind = self.builder, _FLOAT.as_pointer()
        room = self._call("calloc", cgutils.voidptr_t, _raw(count + _ALIGNMENT // 8), _INT64(8))
        with builder.if_then(cgutils.is_null(builder, room), likely=False):
            self.context.call_conv.return_user_exc(builder, MemoryError, ())
        floats = Pointer(builder, builder.bitcast(room, kind))
        yield floats + (0 - self.address(floats)) % _ALIGNMENT // 8
        self._call("free", ir.VoidType(), room)

    def _call(self, name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [each.type for each in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(function, arguments)

    def math(self, name: str, x: Value) -> Value:
        """Return one of LLVM's functions of a scalar, such as "sqrt" or "log"."""
        return Value(self.builder, self._call(f"llvm.{name}.f64", _FLOAT, x.raw))

    def prefetch(self, address: Value) -> None:
        """Ask for the line at an address, which need not be valid, in the second-level cache."""
        byte = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        target = self.builder.inttoptr(address.raw, byte)
        self.builder.call(function, [target, _INT32(0), _INT32(2), _INT32(1)])

    def address(self, pointer: Pointer) -> Value:
        return Value(self.builder, self.builder.ptrtoint(pointer.raw, _INT64))

    def argument(self, kind: Any, raw: Any) -> Any:
        """Return a kernel's array as a `Pointer`, a number as a `Value`, and the rest as it is."""
        if isinstance(kind, types.Array):
            if kind.layout != "C":
                raise TypeError("Vector code takes only C-contiguous arrays.")
            array = self.context.make_array(kind)(self.context, self.builder, raw)
            lengths = cgutils.unpack_tuple(self.builder, array.shape)
            return Pointer(self.builder, array.data, tuple(Value(self.builder, n) for n in lengths))
        if isinstance(kind, types.Integer):
            raw = self.context.cast(self.builder, raw, kind, types.int64)
        return Value(self.builder, raw) if isinstance(kind, types.Number | types.Boolean) else raw


def callable_from_kernels(write: Callable[..., None]) -> Any:
    """Turn ``write(code, *arguments)`` into a function of those arguments for numba's code."""

    @wraps(write)
    def typed(typing_context: Any, *kinds: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            code = Code(context, builder)
            write(code, *map(code.argument, signature.args, args))
            return context.get_dummy_value()

        return types.void(*kinds), emit

    return intrinsic(typed)
