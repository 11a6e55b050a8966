"""Rows packed in blocks, and the sums over those at risk in a bin.

No table of rows by bins is ever built. Rows with similar first and last bins share a block,
so a risk set is a list of blocks, nearly all of them wholly at risk.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from dynhaz.followup.proportional import proportional_sums
from dynhaz.followup.spells import Spells
from dynhaz.inputs.columns import take_rows
from dynhaz.kernels.blocks import EVENT, FIRST_START, LAST_STOP, N_EXTRA, START, STOP, WEIGHT
from dynhaz.kernels.fisher import fisher_sums
from dynhaz.kernels.packing import pack_lines
from dynhaz.kernels.threads import Workers
from dynhaz.kernels.tiles import BLOCK
from dynhaz.kernels.unscented import unscented_sums
from dynhaz.links import is_canonical
from dynhaz.links.base import Link
from dynhaz.links.compiled import CompiledLink, compile_link
from dynhaz.support.arrays import Floats, Ints

# Chunks depend on the data alone, so that sums are the same on any number of threads.
_MAX_CHUNKS, _MIN_CHUNK_BLOCKS = 48, 3
# In multiply-adds: n chunks are worth their bookkeeping from n**2 times the first, and a thread
# is worth the hand-off from the second.
_CHUNK_WORK, _THREAD_WORK = 60_000, 400_000
_MAX_PARTIAL_SUMS = 2**22
# The blocks that are packed at a time, and the values that repay a thread for it.
_PACKED_BLOCKS, _THREAD_VALUES = 32, 200_000


class FisherSums(NamedTuple):
    """Sums over a risk set at one value of the coefficients."""

    score: Floats
    """Shape (n_coef,)."""
    information: Floats
    """Shape (n_coef, n_coef), or (0, 0) if it was not asked for."""
    log_likelihood: float


@dataclass(frozen=True)
class RiskSet:
    """The rows at risk in one bin, as a filter sees them."""

    _rows: "RiskSets"
    _low: float
    _high: float
    _active: Ints
    _covers: None = None
    """The kernels find this themselves. It keeps its place among the released arguments."""
    _shift: Floats | float = 0.0
    """The bin's offset, as a change of the coefficients."""

    @property
    def _edges(self) -> Floats:
        return np.array([self._low, self._high])

    def fisher_sums(
        self,
        coef: Floats,
        variance_ridge: float = 0.0,
        *,
        log_likelihood: bool = True,
        information: bool = True,
    ) -> FisherSums:
        """Return the score, the expected information and the log-likelihood at ``coef``.

        ``variance_ridge`` is added to each outcome's variance. With ``log_likelihood=False``
        that sum is skipped, and reported as 0. With ``information=False`` the costliest sum is
        skipped, and reported as an empty matrix.
        """
        size = self._rows.n_coef
        coef = np.array(coef, dtype=np.float64)
        if coef.shape != (size,):
            raise ValueError(f"Expected {size} coefficients, but got shape {coef.shape}.")
        path = (coef + self._shift)[None]
        score, matrix, value = self._rows._fisher_sums(
            self._active, self._edges, path, variance_ridge, log_likelihood, information
        )
        return FisherSums(score[0], matrix[0], float(value[0]))

    def _sampled_information(self, coef: Floats, step: int) -> Floats:
        """Estimate the information from every ``step``-th block."""
        sample = replace(self, _active=self._active[step // 2 :: step].copy())
        share = len(sample._active) / max(len(self._active), 1)
        return sample.fisher_sums(coef, log_likelihood=False).information / (share or 1.0)

    def _unscented_sums(
        self, center: Floats, offsets: Floats, settings: Floats
    ) -> tuple[Floats, Floats, int]:
        """Return the three sums of `unscented_sums`."""
        points = (center + self._shift, np.ascontiguousarray(offsets), settings)
        size = 2 * len(center)
        (sums,) = self._rows._reduce(unscented_sums, self._active, self._edges, points, size, size)
        return sums[:size], sums[size], int(sums[-1, 0])


class Rows(Protocol):
    """Sums over all bins at once. They add over partitions, which is what lets a fit distribute."""

    link: Link
    n_bins: int
    n_at_risk: Ints
    n_events: Ints

    def pooled(self, coef: Floats, information: bool = True) -> tuple[Floats, Floats, float]: ...

    def sweep(self, path: Floats, information: bool = True) -> tuple[Floats, Floats, Floats]: ...

    def limits(self) -> Floats: ...


class PackedRows(Rows, Protocol):
    """Rows that are really held, in memory or in partitions, and not stood in for."""

    def scores(self, paths: Floats) -> Floats: ...


class RiskSets:
    """The risk sets of all bins.

    Coefficient j multiplies ``(X[:, columns[j]] - center[j]) / scale[j]``, where column -1
    is a column of ones. Each bin adds its offset to the linear predictor.
    """

    def __init__(
        self,
        X: Floats,
        spells: Spells,
        columns: Ints,
        center: Floats,
        scale: Floats,
        link: Link,
        workers: Workers,
        offsets: Floats | None = None,
    ) -> None:
        self.link, self.workers = link, workers
        self.n_coef, self.n_bins = len(columns), len(spells.edges) - 1
        self._n_ones = int(columns[0] < 0 and 1 - center[0] == scale[0] == 1)
        self._edges = np.array(spells.edges, dtype=np.float64)
        self._shifts = np.outer(np.zeros(self.n_bins) if offsets is None else offsets, columns < 0)
        self.n_at_risk, self.n_events = spells.counts()
        order = _block_order(spells.first, spells.last)
        self.blocks = _aligned_zeros((-(-len(order) // BLOCK), self.n_coef + N_EXTRA, BLOCK))
        self._pack_covariates(X, spells.rows[order], columns, center, scale)
        lines = {WEIGHT: spells.weight, START: spells.start, STOP: spells.stop, EVENT: spells.event}
        for line, values in lines.items():
            self._pack_line(line, values, order)
        starts, stops = self.blocks[:, START], self.blocks[:, STOP]
        self._bounds = np.array([starts.min(1), starts.max(1), stops.min(1), stops.max(1)])

    def _pack_covariates(
        self, X: Floats, rows: Ints, columns: Ints, center: Floats, scale: Floats
    ) -> None:
        if X.dtype == np.float64 and X.flags.forc and X.flags.aligned:
            _pack(X, rows, columns, center, scale, self.blocks, 0, self.workers)
            return
        # Gathering a slice at a time gives the kernel one type of array, whatever X is.
        step = _PACKED_BLOCKS * BLOCK
        for at in range(0, len(rows), step):
            values = np.ascontiguousarray(take_rows(X, rows[at : at + step]), dtype=np.float64)
            blocks = self.blocks[at // BLOCK :][:_PACKED_BLOCKS]
            _pack(values, np.arange(len(values)), columns, center, scale, blocks, 0, self.workers)

    def _pack_line(self, line: int, values: Any, order: Ints) -> None:
        column = np.ascontiguousarray(values, dtype=np.float64)[:, None]
        as_it_is = (np.zeros(1, dtype=np.intp), np.zeros(1), np.ones(1))
        _pack(column, order, *as_it_is, self.blocks, self.blocks.shape[1] + line, self.workers)
        # Padding copies the last row's times, and has neither weight nor event.
        if line in (START, STOP) and (filled := len(order) % BLOCK):
            self.blocks[-1, line, filled:] = values[order[-1]]

    @property
    def _table(self) -> tuple[Floats, Floats, int, bool, bool]:
        """The arguments that every kernel over the blocks opens with."""
        link = self.link
        return self.blocks, self._bounds, self._n_ones, bool(link.discrete), is_canonical(link)

    def _active(self, edges: Floats) -> Ints:
        """Return the blocks that may have a row at risk between the first edge and the last."""
        bounds = self._bounds
        return ((bounds[FIRST_START] < edges[-1]) & (bounds[LAST_STOP] > edges[0])).nonzero()[0]

    @staticmethod
    def _plan(n_rows: int, shape: tuple[int, int, int]) -> tuple[int, int]:
        """Return how many chunks and threads suit a kernel whose sums have this shape."""
        n_intervals, height, size = shape
        work = int(n_rows) * (size * height // 2 + 2 * size + 30)
        most = min(
            int(n_rows) // (_MIN_CHUNK_BLOCKS * BLOCK), _MAX_PARTIAL_SUMS // math.prod(shape)
        )
        n_chunks = max(1, min(math.isqrt(work // _CHUNK_WORK), most, _MAX_CHUNKS))
        return n_chunks, min(n_chunks, work * n_intervals // _THREAD_WORK)

    def _reduce(
        self, kernel: Any, active: Ints, edges: Floats, args: Any, size: int, n_products: int
    ) -> Floats:
        """Return a kernel's sums for each interval: ``n_products`` rows, and then two more."""
        shape = (len(edges) - 1, n_products + 2, size)
        n_chunks, n_threads = self._plan(len(active) * BLOCK, shape)
        out = np.zeros((n_chunks, *shape))
        with self.compiled_link.calling() as link:
            self.workers.run(kernel, (*self._table, link, active, edges, *args), out, n_threads)
        return out[0] if len(out) == 1 else out.sum(axis=0)

    def _fisher_sums(
        self,
        active: Ints,
        edges: Floats,
        path: Floats,
        ridge: float,
        log_likelihood: bool,
        information: bool,
    ) -> tuple[Floats, Floats, Floats]:
        n = self.n_coef if information else 0
        args = (path, float(ridge), bool(log_likelihood))
        sums = self._reduce(fisher_sums, active, edges, args, self.n_coef, n)
        return sums[:, n], sums[:, :n, :n], sums[:, -1, 0]

    def _along(
        self, edges: Floats, path: Floats, information: bool
    ) -> tuple[Floats, Floats, Floats]:
        """Return the sums in consecutive intervals. Rows are read once for many of those."""
        if path.shape != (len(edges) - 1, self.n_coef):
            raise ValueError(f"Expected {self.n_coef} coefficients, but got shape {path.shape}.")
        path = np.ascontiguousarray(path, dtype=np.float64)
        if self._is_proportional(path):
            take = partial(
                self._fisher_sums, ridge=0.0, log_likelihood=True, information=information
            )
            if sums := proportional_sums(take, self._bounds, edges, path, information=information):
                return sums
        each = self.n_coef * (self.n_coef + 2 if information else 2)
        step, parts = max(1, _MAX_PARTIAL_SUMS // (4 * _MAX_CHUNKS * each)), []
        for at in range(0, len(path), step):
            some, coef = edges[at : at + step + 1], path[at : at + step]
            parts.append(self._fisher_sums(self._active(some), some, coef, 0.0, True, information))
        score, matrices, log_likelihood = map(np.concatenate, zip(*parts, strict=True))
        return score, matrices, log_likelihood

    def _is_proportional(self, path: Floats) -> bool:
        """Say if the hazards in several intervals differ only by a factor."""
        is_exponential = is_canonical(self.link) and not self.link.discrete
        is_constant = bool((path[:, 1:] == path[0, 1:]).all() and np.isfinite(path).all())
        return len(path) > 1 and self._n_ones == 1 and is_exponential and is_constant

    @cached_property
    def compiled_link(self) -> CompiledLink:
        return compile_link(self.link)

    def __getstate__(self) -> dict[str, Any]:
        # An address means nothing in another process.
        return {name: value for name, value in vars(self).items() if name != "compiled_link"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        # numba would compile again for read-only arrays, and vectors load faster if aligned.
        self._bounds, self._edges = self._bounds.copy(), self._edges.copy()
        if not self.blocks.flags.writeable or self.blocks.ctypes.data % 64:
            self.blocks = _aligned_zeros(self.blocks.shape)
            self.blocks[:] = state["blocks"]

    def __getitem__(self, index: int) -> RiskSet:
        edges = self._edges[index : index + 2]
        if len(edges) < 2:
            raise IndexError(f"Bins run from 0 to {self.n_bins - 1}, but got {index}.")
        return RiskSet(self, edges[0], edges[1], self._active(edges), _shift=self._shifts[index])

    def pooled(self, coef: Floats, information: bool = True) -> FisherSums:
        """Return the sums over all bins at constant coefficients."""
        changes = np.abs(np.diff(self._shifts, axis=0)).sum(axis=1) > 1e-12
        ends = np.flatnonzero(np.r_[True, changes, True])
        sums = self._along(self._edges[ends], coef + self._shifts[ends[:-1]], information)
        return FisherSums._make(part.sum(axis=0) for part in sums)

    def __sizeof__(self) -> int:
        """Tell Dask's workers how much there is to spill."""
        return self.blocks.nbytes

    def counts(self) -> tuple[Ints, Ints]:
        return self.n_at_risk, self.n_events

    def limits(self) -> Floats:
        """Return the lowest and the highest value of each scaled column."""
        lowest, highest = np.full((2, self.n_coef, BLOCK), np.inf) * [[[1]], [[-1]]]
        for at in range(0, len(self.blocks), _PACKED_BLOCKS):
            some = self.blocks[at : at + _PACKED_BLOCKS]
            values, filled = some[:, : self.n_coef], some[:, None, WEIGHT] > 0
            where: Any = True if filled.all() else filled  # a mask is many times slower
            np.minimum(lowest, values.min(axis=0, where=where, initial=np.inf), out=lowest)
            np.maximum(highest, values.max(axis=0, where=where, initial=-np.inf), out=highest)
        return np.array([lowest.min(axis=1), highest.max(axis=1)])

    def sweep(self, path: Floats, information: bool = True) -> tuple[Floats, Floats, Floats]:
        """Return every bin's score, information and log-likelihood along a path."""
        return self._along(self._edges, path + self._shifts, information)

    def scores(self, paths: Floats) -> Floats:
        """Return every bin's score along each of some paths."""
        return np.reshape([self.sweep(path, False)[0] for path in paths], paths.shape)


def _pack(
    X: Floats,
    rows: Ints,
    columns: Ints,
    center: Floats,
    scale: Floats,
    blocks: Floats,
    first_line: int,
    workers: Workers,
) -> None:
    """Copy scaled columns of a contiguous X to consecutive lines of the blocks."""
    n_blocks, n_lines, values = len(blocks), len(columns), X.ravel(order="K")
    values.flags.writeable = False  # one type for the kernel, whatever X allows
    if X.flags.c_contiguous:
        row_step, starts = X.shape[1], columns
        firsts = range(0, n_blocks, _PACKED_BLOCKS)
        tasks = [(at, min(at + _PACKED_BLOCKS, n_blocks), 0, n_lines) for at in firsts]
    else:  # one column at a time stays in the processor's cache
        row_step, starts = 1, columns.astype(np.intp) * len(X)
        tasks = [(0, n_blocks, j, j + 1) for j in range(n_lines)]
    work = np.array(tasks, dtype=np.intp).reshape(-1, 4)
    args = (values, rows, row_step, starts, center, scale, first_line, work)
    workers.run(pack_lines, args, blocks, len(rows) * n_lines // _THREAD_VALUES)


def _block_order(first: Any, last: Any) -> Ints:
    """Order rows so that a bin cuts through about sqrt(n_blocks) blocks at most.

    Rows are cut into slabs by first bin, and each slab is sorted by last bin.
    """
    order = np.argsort(-last, kind="stable")
    if len(first) and first.min() < first.max():
        order = order[np.argsort(first[order], kind="stable")]
        slab = BLOCK * math.isqrt(len(order) // BLOCK + 1)
        for at in range(0, len(order), slab):
            part = order[at : at + slab]
            part[:] = part[np.argsort(-last[part], kind="stable")]
    return order


def _aligned_zeros(shape: tuple[int, ...]) -> Floats:
    size = math.prod(shape)
    room = np.zeros(size + 128)
    skip = -room.ctypes.data % 1024 // 8
    return room[skip : skip + size].reshape(shape)
