"""What a block of rows means for one bin: who is at risk, for how long, with what outcome.

Below its covariates, a block holds four more lines: weight, start, stop and event.
Its bounds are the first and the last start of its rows, then the first and the last stop.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dynhaz.kernels.compiler import helper
from dynhaz.kernels.processor import STRIP
from dynhaz.kernels.tiles import BLOCK, combine
from dynhaz.kernels.vectors import Code, Pointer, Value, Variable, at_least, at_most, where
from dynhaz.support.arrays import Floats

WEIGHT, START, STOP, EVENT = range(-4, 0)
N_EXTRA = 4
FIRST_START, LAST_START, FIRST_STOP, LAST_STOP = range(4)
TINY = 1e-300


class Block(NamedTuple):
    """A block, seen from the interval (low, high]."""

    columns: Pointer
    size: Value
    n_ones: Value
    low: Value
    high: Value
    discrete: Value
    overlaps: Value
    """Whether any row may be at risk."""
    covers: Value
    """Whether all rows outlast the interval."""
    ahead: Value
    """The address of the next block's first column to read."""

    def predictor(self, code: Code, coef: Pointer, r: Value) -> Value:
        """Return the linear predictor of a strip of rows."""
        intercept = where(self.n_ones > 0, coef[0], 0.0).spread(STRIP)
        return combine(code, self.columns + r, coef, self.n_ones, self.size, intercept)

    def rows(self, code: Code, r: Value, width: int) -> tuple[Value, Value, Value]:
        """Return the weights, outcomes and exposures of some rows.

        Rows that are not at risk get weight zero. Discrete rows count time in bins:
        several bins pool into one binomial.
        """

        def line(index: int) -> Value:
            return self.columns.load((self.size + (N_EXTRA + index)) * BLOCK + r, width)

        one, length = code.constant(1.0), self.high - self.low
        weight, outcome = Variable(line(WEIGHT)), Variable(code.constant(0.0, width))
        exposure = Variable(where(self.discrete, one, length).spread(width))
        for covers in code.either(self.covers):
            if covers:
                weight.value *= where(self.discrete, length, one)
                continue
            time = at_most(line(STOP), self.high) - at_least(line(START), self.low)
            weight.value = where(time > 0.0, weight.value, 0.0)
            outcome.value = where(line(STOP) <= self.high, line(EVENT), 0.0)
            exposure.value = where(time > 0.0, time, 1.0)
            with code.when(self.discrete):
                weight.value *= exposure.value
                outcome.value /= exposure.value
                exposure.value = one.spread(width)
        return weight.value, outcome.value, exposure.value


class BlockTable(NamedTuple):
    """The blocks of all rows, and the list of those to visit."""

    blocks: Pointer
    bounds: Pointer
    n_ones: Value
    """1 if the first column is all ones, and need not be read. Otherwise 0."""
    discrete: Value
    active: Pointer

    @property
    def size(self) -> Value:
        size: Value = self.blocks.shape[1] - N_EXTRA
        return size

    def block(self, code: Code, k: Value, low: Value, high: Value) -> Block:
        """Return the k-th active block."""
        index, following = self.active[k], self.active[at_most(k + 1, self.active.shape[0] - 1)]
        first_start, last_start, first_stop, last_stop = (
            self.bounds[self.bounds.shape[1] * which + index] for which in range(4)
        )
        length = self.blocks.shape[1] * BLOCK
        return Block(
            self.blocks + index * length,
            self.size,
            self.n_ones,
            low,
            high,
            self.discrete,
            overlaps=(first_start < high) & (last_stop > low),
            covers=(last_start <= low) & (first_stop > high),
            ahead=code.address(self.blocks + (following * length + self.n_ones * BLOCK)),
        )

    def chunks(
        self, code: Code, tickets: Pointer, n_chunks: Value
    ) -> Iterator[tuple[Value, Value, Value]]:
        """Loop over the chunks that this thread claims, with their ranges of active blocks."""
        chunk, n_active = Variable(n_chunks), self.active.shape[0]

        def claim() -> Value:
            one = code.constant(1).raw
            chunk.value = Value(
                code.builder, code.builder.atomic_rmw("add", tickets.raw, one, "acq_rel")
            )
            claimed: Value = chunk.value < n_chunks
            return claimed

        def begin(index: Value) -> Value:
            # Chunks shrink towards the last, so that the threads finish together.
            left = n_chunks - index
            at: Value = n_active - n_active * left * (left + 1) // (n_chunks * (n_chunks + 1))
            return at

        for _ in code.repeat(claim):
            yield chunk.value, begin(chunk.value), begin(chunk.value + 1)


@helper
def aligned_zeros(size: int) -> Floats:
    """Return zeros that are aligned like a block's columns, so that no vector straddles a line."""
    room = np.zeros(size + 128)
    skip = np.intp(-np.intp(room.ctypes.data) % 1024 // 8)
    return room[skip : skip + size]
