"""Dense matrices in vector code. numba takes seconds to compile its own ``np.dot``."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from typing import Any, NamedTuple

from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import get_cython_function_address

from dynhaz.kernels.vectors import Code, Pointer, Value, Variable, at_least

# Cached code finds a function by its name, wherever this process has loaded it.
_GEMM = "dynhaz_dgemm"
binding.add_symbol(_GEMM, get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))
# Rows are read in vectors of this many columns, which leave few over.
ACROSS = 4


class Dense(NamedTuple):
    """Rows that follow each other in memory."""

    data: Pointer
    height: Value
    width: Value

    @classmethod
    def of(cls, array: Pointer, index: Any = 0) -> "Dense":
        """Return a matrix, or one from a stack."""
        height, width = array.shape[-2:]
        return cls(array + height * width * index, height, width)

    def row(self, i: Any) -> Pointer:
        return self.data + self.width * i

    @property
    def T(self) -> "Transposed":
        return Transposed(self)


class Transposed(NamedTuple):
    """A factor of `multiply`."""

    matrix: Dense


@contextmanager
def zero_matrices(code: Code, *shapes: tuple[Value, Value]) -> Iterator[list[Dense]]:
    """Yield matrices that last until the context ends."""
    *starts, total = accumulate((height * width for height, width in shapes), initial=0)
    with code.zeros(total) as room:
        yield [Dense(room + start, *shape) for start, shape in zip(starts, shapes, strict=True)]


def across(code: Code, width: Value) -> Iterator[tuple[Value, int]]:
    """Yield the first column and the size of each vector in a row: whole ones, then single ones."""
    whole = width - width % ACROSS
    for j in code.range(0, whole, ACROSS):
        yield j, ACROSS
    for j in code.range(whole, width):
        yield j, 1


def copy(code: Code, target: Pointer, source: Pointer, count: Value) -> None:
    cgutils.raw_memcpy(code.builder, target.raw, source.raw, count.raw, 8, align=8)


def dot(code: Code, left: Pointer, right: Pointer, count: Value) -> Value:
    totals = {size: Variable(code.constant(0.0, size)) for size in (ACROSS, 1)}
    for j, size in across(code, count):
        totals[size].value += left.load(j, size) * right.load(j, size)
    total: Value = totals[ACROSS].value.folded() + totals[1].value.folded()
    return total


def symmetrize(code: Code, matrix: Dense) -> None:
    for i in code.range(0, matrix.height):
        for j in code.range(0, i):
            matrix.row(i)[j] = matrix.row(j)[i] = (matrix.row(i)[j] + matrix.row(j)[i]) * 0.5


def multiply(
    code: Code,
    left: Dense | Transposed,
    right: Dense | Transposed,
    out: Dense,
    factor: float = 1.0,
    *,
    add: bool = False,
) -> None:
    """Set ``out`` to a multiple of the product, or ``add`` that to it."""
    builder, byte = code.builder, ir.IntType(8)

    def address(value: Any) -> Any:
        if isinstance(value, str):
            return cgutils.alloca_once_value(builder, byte(ord(value)))
        if isinstance(value, float):
            return cgutils.alloca_once_value(builder, code.constant(value).raw)
        # SciPy may be built for integers of 32 bits or 64. Where the low bytes come first, one
        # of 64 serves both.
        raw = value.raw if sys.byteorder == "little" else builder.trunc(value.raw, ir.IntType(32))
        return cgutils.alloca_once_value(builder, raw)

    def operand(matrix: Dense | Transposed) -> list[Any]:
        stored = matrix.matrix if isinstance(matrix, Transposed) else matrix
        return [stored.data.raw, address(at_least(stored.width, 1))]

    # BLAS reads by columns, so it is asked for the transpose of the product.
    flags = ["T" if isinstance(each, Transposed) else "N" for each in (right, left)]
    inner = left.matrix.height if isinstance(left, Transposed) else left.width
    arguments = [
        *map(address, (*flags, out.width, out.height, inner, factor)),
        *operand(right),
        *operand(left),
        address(float(add)),
        *operand(out),
    ]
    kind = ir.FunctionType(ir.VoidType(), [each.type for each in arguments])
    builder.call(cgutils.get_or_insert_function(builder.module, kind, _GEMM), arguments)
