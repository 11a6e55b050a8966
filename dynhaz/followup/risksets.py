"""Rows packed in blocks, and the sums over those at risk in a bin.

No table of rows by bins is ever built. Rows with similar first and last bins share a block,
so a risk set is a list of blocks, nearly all of them wholly at risk.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np

from dynhaz.followup.spells import Spells
from dynhaz.inputs.columns import take_rows
from dynhaz.kernels.blocks import EVENT, N_EXTRA, START, STOP, WEIGHT, pack_columns
from dynhaz.kernels.fisher import fisher_sums
from dynhaz.kernels.threads import Workers
from dynhaz.kernels.tiles import BLOCK
from dynhaz.kernels.unscented import unscented_sums
from dynhaz.links.base import Link
from dynhaz.links.compiled import CompiledLink, compile_link
from dynhaz.support.arrays import Bools, Floats, Ints

# Chunks depend on the data alone, so that sums are the same on any number of threads.
_MAX_CHUNKS = 32
# Multiply-adds that repay a chunk's bookkeeping, and the waking of a thread.
_CHUNK_WORK, _THREAD_WORK = 200_000, 600_000
_MAX_PARTIAL_SUMS = 2**22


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
    _covers: Bools
    _shift: Floats | float = 0.0
    """The bin's offset, as a change of the coefficients."""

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
        sums = self._reduce(
            fisher_sums,
            size,
            coef + self._shift,
            float(variance_ridge),
            bool(log_likelihood),
            bool(information),
        )
        return FisherSums(
            sums[size], sums[:size] if information else sums[:0, :0], float(sums[-1, 0])
        )

    def _unscented_sums(
        self,
        center: Floats,
        offsets: Floats,
        mean_weights: Floats,
        cov_weights: Floats,
        variance_ridge: float,
        min_variance: float,
    ) -> tuple[Floats, Floats, int]:
        """Return dY' inv(H) dY, dY' inv(H) (y - mean), and how many H are not positive."""
        if self._rows.link.discrete:
            lowest = 2 * min_variance / (1 + math.sqrt(1 - 4 * min_variance))
            limits = np.array([lowest, 1 - lowest, min_variance])
        else:
            limits = np.array([min_variance, np.inf, min_variance])
        size = len(mean_weights)
        sums = self._reduce(
            unscented_sums,
            size,
            center + self._shift,
            np.ascontiguousarray(offsets),
            mean_weights,
            cov_weights,
            float(variance_ridge),
            limits,
        )
        return sums[:size], sums[size], int(sums[-1, 0])

    def _reduce(self, kernel: Any, size: int, *args: Any) -> Floats:
        rows = self._rows
        work = len(self._active) * BLOCK * (size * size // 2 + 3 * size + 40)
        most = min(_MAX_CHUNKS, len(self._active), _MAX_PARTIAL_SUMS // size**2)
        out = np.zeros((max(1, min(work // _CHUNK_WORK, most)), size + 2, size))
        where = (rows.blocks, self._active, self._covers, rows.link.discrete, self._low, self._high)
        with rows.compiled_link.calling() as link:
            rows.workers.run(kernel, (*where, link, *args), out, work // _THREAD_WORK)
        return out[0] if len(out) == 1 else out.sum(axis=0)


class Rows(Protocol):
    """Sums over all bins at once. They add over partitions, which is what lets a fit distribute."""

    link: Link
    n_bins: int
    n_at_risk: Ints
    n_events: Ints

    def pooled(self, coef: Floats, information: bool = True) -> tuple[Floats, Floats, float]: ...

    def sweep(self, path: Floats, information: bool = True) -> tuple[Floats, Floats, Floats]: ...

    def limits(self) -> Floats: ...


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
        self._edges = spells.edges
        self._shifts = np.outer(np.zeros(self.n_bins) if offsets is None else offsets, columns < 0)
        self.n_at_risk, self.n_events = spells.counts()
        order = _block_order(spells.first, spells.last)
        self.blocks = _aligned_zeros((-(-len(order) // BLOCK), self.n_coef + N_EXTRA, BLOCK))
        self._pack_covariates(X, spells.rows[order], columns, center, scale)
        lines = {WEIGHT: spells.weight, START: spells.start, STOP: spells.stop, EVENT: spells.event}
        for line, values in lines.items():
            self._pack_line(line, values, order)
        starts, stops = self.blocks[:, START], self.blocks[:, STOP]
        self._first_start, self._last_start = starts.min(axis=1), starts.max(axis=1)
        self._first_stop, self._last_stop = stops.min(axis=1), stops.max(axis=1)

    def _pack_covariates(
        self, X: Floats, rows: Ints, columns: Ints, center: Floats, scale: Floats
    ) -> None:
        # Gathering a slice at a time gives the kernel one type of array, whatever X is.
        step = 32 * BLOCK
        for at in range(0, len(rows), step):
            values = np.ascontiguousarray(take_rows(X, rows[at : at + step]), dtype=np.float64)
            pack_columns(values, columns, center, scale, self.blocks[at // BLOCK :])

    def _pack_line(self, line: int, values: Any, order: Ints) -> None:
        padded = np.empty(len(self.blocks) * BLOCK)
        padded[: len(order)] = values[order]
        # Padding copies the last row's times, and has neither weight nor event.
        padded[len(order) :] = values[order[-1]] if line in (START, STOP) and len(order) else 0.0
        self.blocks[:, line] = padded.reshape(-1, BLOCK)

    def _between(self, low: float, high: float, shift: Floats | float = 0.0) -> RiskSet:
        active = np.flatnonzero((self._first_start < high) & (self._last_stop > low))
        covers = (self._last_start <= low) & (self._first_stop > high)
        covers[-1:] = False  # the padding must be silenced
        return RiskSet(self, low, high, active, covers, shift)

    @cached_property
    def compiled_link(self) -> CompiledLink:
        return compile_link(self.link)

    def __getstate__(self) -> dict[str, Any]:
        # An address means nothing in another process.
        return {name: value for name, value in vars(self).items() if name != "compiled_link"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if not self.blocks.flags.writeable:  # numba would compile again for a read-only array
            self.blocks = self.blocks.copy()

    def __getitem__(self, index: int) -> RiskSet:
        return self._between(self._edges[index], self._edges[index + 1], self._shifts[index])

    def pooled(self, coef: Floats, information: bool = True) -> FisherSums:
        """Return the sums over all bins at constant coefficients, in a pass for each offset."""
        changes = np.abs(np.diff(self._shifts, axis=0)).sum(axis=1) > 1e-12
        ends = np.flatnonzero(np.r_[True, changes, True])
        sums = [
            self._between(self._edges[low], self._edges[high], self._shifts[low]).fisher_sums(
                coef, information=information
            )
            for low, high in pairwise(ends)
        ]
        return FisherSums(*(np.sum(part, axis=0) for part in zip(*sums, strict=True)))

    def __sizeof__(self) -> int:
        """Tell Dask's workers how much there is to spill."""
        return self.blocks.nbytes

    def counts(self) -> tuple[Ints, Ints]:
        return self.n_at_risk, self.n_events

    def limits(self) -> Floats:
        """Return the lowest and the highest value of each scaled column."""
        values, filled = self.blocks[:, : self.n_coef], self.blocks[:, None, WEIGHT] > 0
        highest = values.max(axis=(0, 2), where=filled, initial=-np.inf)
        return np.array([values.min(axis=(0, 2), where=filled, initial=np.inf), highest])

    def sweep(self, path: Floats, information: bool = True) -> tuple[Floats, Floats, Floats]:
        """Return every bin's score, information and log-likelihood along a path."""
        sums = [self[t].fisher_sums(coef, information=information) for t, coef in enumerate(path)]
        score, matrices, log_likelihood = map(np.array, zip(*sums, strict=True))
        return score, matrices, log_likelihood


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
