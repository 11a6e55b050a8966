"""Register tiles over a block of rows, written as LLVM vectors.

A block is an array (n_columns, BLOCK): the rows of the data run along its last axis.
numba's own vectoriser spills or reduces these loops too early, so they are spelled out.
LLVM lowers the vectors to whatever the processor has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

BLOCK = 128
LANES = 4

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FUSE = ("contract",)


class _Emitter:
    """Vector loads, stores and multiply-adds at offsets into float64 arrays."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        self.builder = builder
        # Each array argument becomes a pointer to its data.
        self.args = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else context.cast(builder, value, kind, types.int64)
            for kind, value in zip(signature.args, args, strict=True)
        ]

    def at(self, pointer: Any, index: Any, stride: int = 1) -> Any:
        index = _INT64(index) if isinstance(index, int) else index
        return self.builder.gep(pointer, [self.builder.mul(index, _INT64(stride))])

    def load(self, pointer: Any) -> Any:
        return self.builder.load(self.builder.bitcast(pointer, _VECTOR.as_pointer()), align=8)

    def store(self, value: Any, pointer: Any) -> None:
        self.builder.store(value, self.builder.bitcast(pointer, _VECTOR.as_pointer()), align=8)

    def broadcast(self, pointer: Any) -> Any:
        first = self.builder.insert_element(_VECTOR(None), self.builder.load(pointer), _INT32(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(_INT32, LANES)(None))

    def register(self, value: Any) -> Any:
        return cgutils.alloca_once_value(self.builder, value)

    def add_product(self, register: Any, left: Any, right: Any) -> None:
        product = self.builder.fmul(left, right, flags=_FUSE)
        total = self.builder.fadd(self.builder.load(register), product, flags=_FUSE)
        self.builder.store(total, register)

    def prefetch(self, address: Any, step: Any) -> None:
        byte = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        target = self.at(self.builder.inttoptr(address, byte), step, 8 * LANES)
        self.builder.call(function, [target, _INT32(0), _INT32(2), _INT32(1)])


@intrinsic
def combine(typing_context: Any, block: Any, coef: Any, first: Any, stop: Any, out: Any) -> Any:
    """Set ``out`` to the sum of ``coef[j] * block[j]`` for ``first <= j < stop``."""
    n_registers = 8

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        e = _Emitter(context, builder, signature, args)
        block, coef, first, stop, out = e.args
        with cgutils.for_range(builder, _INT64(BLOCK // (n_registers * LANES))) as strip:
            source = e.at(block, strip.index, n_registers * LANES)
            target = e.at(out, strip.index, n_registers * LANES)
            sums = [e.register(_VECTOR(None)) for _ in range(n_registers)]
            with cgutils.for_range(builder, stop, start=first) as column:
                factor = e.broadcast(e.at(coef, column.index))
                values = e.at(source, column.index, BLOCK)
                for k, total in enumerate(sums):
                    e.add_product(total, factor, e.load(e.at(values, k * LANES)))
            for k, total in enumerate(sums):
                e.store(builder.load(total), e.at(target, k * LANES))
        return context.get_dummy_value()

    return types.void(block, coef, first, stop, out), emit


def _open_sums(e: _Emitter, sums: Any, size: Any, cells: dict[Any, Any]) -> dict[Any, Any]:
    """Load cells (row, column) of ``sums`` (size + 1, size, LANES) into registers."""
    opened = {}
    for key, (row, column) in cells.items():
        pointer = e.at(sums, e.builder.add(e.builder.mul(row, size), column), LANES)
        opened[key] = (e.register(e.load(pointer)), pointer)
    return opened


def _close_sums(e: _Emitter, opened: dict[Any, Any]) -> None:
    for register, pointer in opened.values():
        e.store(e.builder.load(register), pointer)


def diagonal_tile(height: int) -> Any:
    """Build the tile that opens a panel of ``height`` columns, from column ``top``.

    It stores the weighted columns in ``panel``, and adds to ``sums`` their products
    with each other and, in the last row, the columns' products with ``residual``.
    """

    @intrinsic
    def tile(
        typing_context: Any,
        block: Any,
        weight: Any,
        residual: Any,
        panel: Any,
        sums: Any,
        size: Any,
        top: Any,
        ahead: Any,
    ) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            e = _Emitter(context, builder, signature, args)
            block, weight, residual, panel, sums, size, top, ahead = e.args
            index = [builder.add(top, _INT64(i)) for i in range(height)]
            cells: dict[Any, Any] = {i: (size, index[i]) for i in range(height)}
            cells |= {(i, j): (index[i], index[j]) for i in range(height) for j in range(i + 1)}
            opened = _open_sums(e, sums, size, cells)
            with cgutils.for_range(builder, _INT64(BLOCK // LANES)) as step:
                e.prefetch(ahead, step.index)
                rows = e.at(block, step.index, LANES)
                values = [e.load(e.at(rows, i, BLOCK)) for i in index]
                residuals = e.load(e.at(residual, step.index, LANES))
                weights = e.load(e.at(weight, step.index, LANES))
                for i in range(height):
                    e.add_product(opened[i][0], values[i], residuals)
                    weighted = builder.fmul(values[i], weights)
                    e.store(weighted, e.at(e.at(panel, step.index, LANES), i * BLOCK))
                    for j in range(i + 1):
                        e.add_product(opened[i, j][0], weighted, values[j])
            _close_sums(e, opened)
            return context.get_dummy_value()

        return types.void(block, weight, residual, panel, sums, size, top, ahead), emit

    return tile


def panel_tile(height: int, width: int) -> Any:
    """Build the tile that adds a panel's products with ``width`` columns from ``left``."""

    @intrinsic
    def tile(
        typing_context: Any,
        block: Any,
        panel: Any,
        sums: Any,
        size: Any,
        top: Any,
        left: Any,
        ahead: Any,
    ) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            e = _Emitter(context, builder, signature, args)
            block, panel, sums, size, top, left, ahead = e.args
            cells = {
                (i, j): (builder.add(top, _INT64(i)), builder.add(left, _INT64(j)))
                for i in range(height)
                for j in range(width)
            }
            opened = _open_sums(e, sums, size, cells)
            columns = e.at(block, left, BLOCK)
            with cgutils.for_range(builder, _INT64(BLOCK // LANES)) as step:
                e.prefetch(ahead, step.index)
                rows = e.at(panel, step.index, LANES)
                weighted = [e.load(e.at(rows, i * BLOCK)) for i in range(height)]
                for j in range(width):
                    values = e.load(e.at(e.at(columns, step.index, LANES), j * BLOCK))
                    for i in range(height):
                        e.add_product(opened[i, j][0], weighted[i], values)
            _close_sums(e, opened)
            return context.get_dummy_value()

        return types.void(block, panel, sums, size, top, left, ahead), emit

    return tile
