"""The data of a Cox model: its event times, and its rows in batches.

A *slot* is one event time in one stratum. A row is at risk in a range of slots, so every sum
over risk sets costs time in rows plus slots, never in their product.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np

from dynhaz.covariates.table import Intervals
from dynhaz.cox.kernels import ranges
from dynhaz.cox.kernels.packing import claim_pages, place_rows
from dynhaz.followup.search import counting_order
from dynhaz.followup.slots import EventSlots
from dynhaz.inputs.columns import take_rows
from dynhaz.inputs.validation import Followup
from dynhaz.kernels.threads import Workers
from dynhaz.support.arrays import Bools, Floats, Ints

_CELLS_IN_BATCH = 2**17
_ROWS_FOR_CENTER = 1001
_ROWS_IN_PART, _CELLS_IN_HUGE_PAGES = 2**14, 2**20


class Inputs(NamedTuple):
    """The checked columns of X, by role."""

    values: Floats
    offset: Floats
    stratum: Ints
    key: Ints
    """Each row's key in the secondary table, if there is one."""


class Batch(NamedTuple):
    """Rows, or pieces of rows, that are at risk in at least one slot."""

    rows: Ints
    """Positions in X."""
    values: Floats
    """Centred covariates."""
    offset: Floats
    weight: Floats
    event: Bools
    first: Ints
    """The first slot, or -1 for the first of the stratum."""
    last: Ints


class Cohort:
    """Slots and batches. With a secondary table, each batch is merged when it is needed.

    Without one, the batches are stored. Their rows are then in order of their last slot, where
    the events come first, and all in one batch. They are the parts of ``whole`` between ``cuts``.
    """

    def __init__(
        self,
        inputs: Inputs,
        followup: Followup,
        table: Intervals | None,
        n_threads: int | None = None,
    ) -> None:
        self._inputs, self._data, self._table = inputs, followup, table
        self._workers = Workers(n_threads)
        self.row_strata = inputs.stratum[followup.rows]
        slots = self._slots = EventSlots(followup, self.row_strata)
        self.event_times, self.times, self.stratum = slots.event_times, slots.times, slots.stratum
        self.opens_stratum = np.append(True, np.diff(self.stratum) > 0)
        self.stratum_begins = slots.stratum_begins

        # Any centre gives the same fit. A median keeps sums accurate beside a wild value.
        sample = followup.rows[:: -(-len(followup.rows) // _ROWS_FOR_CENTER)]
        self.center = np.median(inputs.values[sample].astype(np.float64), axis=0)
        self.offset_center = float(np.median(inputs.offset[sample]))
        self._step = max(256, 4 * len(self.center), _CELLS_IN_BATCH // (len(self.center) + 1))
        self.is_stored = table is None
        if table is None:
            self.whole = self._sorted_rows()
            cuts, last = np.arange(0, len(self.whole.rows), self._step), self.whole.last
            cuts = np.where(self.whole.event[cuts], np.searchsorted(last, last[cuts]), cuts)
            self.cuts = np.append(np.unique(cuts), len(last))
        else:
            self._spans = table.spanned(
                inputs.key[followup.rows], followup.start, followup.stop, followup.tolerance
            )
            self.center = np.append(self.center, np.median(table.values, axis=0))
            self._step = max(1, int(self._step / np.mean(self._spans[1] - self._spans[0] + 1)))
        events = [(b.last[b.event], b.weight[b.event]) for b in self.batches()]
        slot, weight = map(np.concatenate, zip(*events, strict=True))
        self.n_events, self.event_weight = np.bincount(slot), np.bincount(slot, weight)
        self.has_late_entry = table is not None or (
            followup.has_start and any((b.first >= 0).any() for b in self.batches())
        )

    def run(self, kernel: Callable[..., None], args: tuple[Any, ...], out: Floats) -> None:
        """Run a kernel that takes tickets, on as many threads as the cohort's size is worth."""
        self._workers.run(kernel, args, out, len(self._data.rows) // (2 * self._step))

    def _ranges(
        self, stratum: Ints, start: Floats | None, stop: Floats, event: Bools
    ) -> tuple[Bools, Ints, Ints]:
        """Return which rows are ever at risk, and all rows' first and last slots."""
        last, begins = self._slots.until(stratum, stop), self.stratum_begins[stratum]
        last -= 1
        if start is None:
            return begins <= last, np.full(len(last), -1), last
        first = self._slots.until(stratum, start)
        first = np.where(event, np.minimum(first, last), first)
        return first <= last, np.where(first > begins, first, -1), last

    def _sorted_rows(self) -> Batch:
        data, inputs, n_rows = self._data, self._inputs, len(self._data.rows)
        # Fresh memory is dear. It costs least in large blocks, with temporaries for a part only.
        key, first, places, *numbers = np.empty((6, n_rows), dtype=np.intp)
        parts = [slice(at, at + _ROWS_IN_PART) for at in range(0, n_rows, _ROWS_IN_PART)]
        for part in parts:
            start, event = data.start[part] if data.has_start else None, data.event[part]
            at_risk, first[part], last = self._ranges(
                self.row_strata[part], start, data.stop[part], event
            )
            # Events have odd keys. Rows that are never at risk come first, and are cut off.
            key[part], places[part] = (2 * last + 2 - event) * at_risk, -1
        order = counting_order(key)[n_rows - np.count_nonzero(key) :]

        rows, firsts, last = (column[: len(order)] for column in numbers)
        offset, weight = np.empty((2, len(order)))
        values, event = np.empty((len(order), len(self.center))), np.empty(len(order), dtype=bool)
        for part in parts:
            own = order[part]
            places[own] = np.arange(part.start, part.start + len(own))
            rows[part] = own if n_rows == len(inputs.values) else data.rows[own]
            firsts[part], weight[part] = first[own] if data.has_start else -1, data.weight[own]
            keys, offset[part] = key[own], inputs.offset[rows[part]] - self.offset_center
            event[part], last[part] = keys & 1, (keys - 1) >> 1
        self.run(claim_pages, (_CELLS_IN_HUGE_PAGES,), values.ravel())
        self.run(place_rows, (inputs.values, data.rows, self.center, places, self._step), values)
        return Batch(rows, values, offset, weight, event, firsts, last)

    def batches(self) -> Iterator[Batch]:
        if self._table is None:
            columns: Any = self.whole
            return (Batch(*(v[a:b] for v in columns)) for a, b in pairwise(self.cuts))
        return (
            self._merged_batch(self._table, slice(at, at + self._step))
            for at in range(0, len(self._data.rows), self._step)
        )

    def _merged_batch(self, table: Intervals, part: slice) -> Batch:
        data = self._data.take(part)
        start = data.start if data.has_start else data.start - np.inf
        pieces = table.cut(self._spans[0][part], self._spans[1][part], start, data.stop)
        data, stratum = data.take(pieces.origin), self.row_strata[part][pieces.origin]
        event = data.event & pieces.is_last
        kept, first, last = self._ranges(stratum, pieces.start, pieces.stop, event)
        rows = data.rows[kept]
        values = np.column_stack(
            [take_rows(self._inputs.values, rows), table.values[pieces.interval[kept]]]
        )
        return Batch(
            rows,
            np.subtract(values, self.center, order="C"),
            self._inputs.offset[rows] - self.offset_center,
            data.weight[kept],
            event[kept],
            first[kept],
            last[kept],
        )

    def most_at_risk(self) -> int:
        """Return the number of rows in the largest risk set."""
        counts = RiskSetSums(self, 0)
        for batch in self.batches():
            counts.add(batch.first, batch.last, np.ones(len(batch.rows)))
        return int(counts.totals().max())

    def first_slots(self, batch: Batch) -> Ints:
        """Return the rows' first slots, with -1 spelled out."""
        return np.where(batch.first < 0, self.stratum_begins[self.stratum[batch.last]], batch.first)

    def ranges(self) -> Floats:
        """Return the range of each covariate."""
        limits = [
            (b.values.min(axis=0), b.values.max(axis=0)) for b in self.batches() if len(b.rows)
        ]
        return np.ptp(limits, axis=(0, 1))


class Slots(Protocol):
    """What sums over ranges need to know of the slots."""

    @property
    def opens_stratum(self) -> Bools: ...

    @property
    def has_late_entry(self) -> bool: ...


class RiskSetSums:
    """Gathers, for each slot, the total weight and weighted values of the rows at risk."""

    def __init__(self, cohort: Cohort, n_values: int) -> None:
        self._opens = cohort.opens_stratum
        self._tails = np.zeros((len(self._opens), 1 + n_values))
        self._tree = np.zeros((2 * len(self._opens) * cohort.has_late_entry, 1 + n_values))

    def add(self, first: Ints, last: Ints, weight: Floats, values: Floats | None = None) -> None:
        values = np.empty((len(last), 0)) if values is None else values
        ranges.add_rows(first, last, weight, values, self._tails, self._tree)

    def totals(self) -> Floats:
        """Return shape (n_slots, 1 + n_values). Call it once."""
        ranges.settle(self._opens, self._tails, self._tree)
        return self._tails


class RangeSums:
    """Sums values that belong to slots over each row's range of slots."""

    def __init__(self, cohort: Slots, values: Floats) -> None:
        self._running = np.array(values, dtype=np.float64, order="C").reshape(len(values), -1)
        self._tree = np.zeros((2 * len(values) * cohort.has_late_entry, self._running.shape[1]))
        self._shape = values.shape[1:]
        ranges.index_times(cohort.opens_stratum, self._running, self._tree)

    @property
    def partial_sums(self) -> tuple[Floats, Floats]:
        """Return what the kernel `sum_ranges` reads."""
        return self._running, self._tree

    def over(self, first: Ints, last: Ints) -> Floats:
        out = np.zeros((len(last), self._running.shape[1]))
        ranges.sum_ranges(first, last, self._running, self._tree, out)
        return out.reshape(len(last), *self._shape)
