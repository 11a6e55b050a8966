"""The data of a Cox model: its event times, and its rows in batches.

A *slot* is one event time in one stratum. A row is at risk in a range of slots, so every sum
over risk sets costs time in rows plus slots, never in their product.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from dynhaz.covariates.table import Intervals
from dynhaz.cox.kernels import ranges
from dynhaz.inputs.columns import take_rows
from dynhaz.inputs.validation import Followup, distinct_times
from dynhaz.support.arrays import Bools, Floats, Ints

_CELLS_IN_BATCH = 2**17
_ROWS_FOR_CENTER = 1001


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
    """Slots and batches. With a secondary table, each batch is merged when it is needed."""

    def __init__(self, inputs: Inputs, followup: Followup, table: Intervals | None) -> None:
        self._inputs, self._data, self._table = inputs, followup, table
        self.row_strata = inputs.stratum[followup.rows]
        stops = np.unique(followup.stop[followup.event])
        self.event_times = distinct_times(stops, followup.tolerance)
        codes = self._code(self.row_strata[followup.event], followup.stop[followup.event])
        self._codes, slot = np.unique(codes, return_inverse=True)
        self.stratum, rank = np.divmod(self._codes, len(self.event_times) + 1)
        self.times = self.event_times[rank - 1]
        self.opens_stratum = np.append(True, np.diff(self.stratum) > 0)
        self.stratum_begins = np.searchsorted(self.stratum, np.arange(inputs.stratum.max() + 1))
        self.n_events = np.bincount(slot)
        self.event_weight = np.bincount(slot, followup.weight[followup.event])

        # Any centre gives the same fit. A median keeps sums accurate beside a wild value.
        sample = followup.rows[:: -(-len(followup.rows) // _ROWS_FOR_CENTER)]
        self.center = np.median(inputs.values[sample].astype(np.float64), axis=0)
        self.offset_center = float(np.median(inputs.offset[sample]))
        self._step = max(256, _CELLS_IN_BATCH // (len(self.center) + 1))
        self._stored, self.is_stored = None, table is None
        if table is None:
            self._stored = list(self.batches())
        else:
            self._spans = table.spanned(
                inputs.key[followup.rows], followup.start, followup.stop, followup.tolerance
            )
            self.center = np.append(self.center, np.median(table.values, axis=0))
            self._step = max(1, int(self._step / np.mean(self._spans[1] - self._spans[0] + 1)))
        self.has_late_entry = table is not None or any((b.first >= 0).any() for b in self.batches())

    def _code(self, stratum: Ints, times: Floats) -> Ints:
        """Return a number that sorts by stratum, then by how many event times have passed."""
        passed = np.searchsorted(self.event_times, times + self._data.tolerance, side="right")
        return stratum * (len(self.event_times) + 1) + passed

    def _slots_until(self, stratum: Ints, times: Floats) -> Ints:
        codes = self._code(stratum, times)
        return (
            codes
            if len(self.stratum_begins) == 1
            else np.searchsorted(self._codes, codes, side="right")
        )

    def batches(self) -> Iterator[Batch]:
        if self._stored is not None:
            return iter(self._stored)
        return (
            self._batch(slice(at, at + self._step))
            for at in range(0, len(self._data.rows), self._step)
        )

    def _batch(self, part: slice) -> Batch:
        data, stratum = self._data.take(part), self.row_strata[part]
        start, stop, event = (
            data.start if data.has_start else data.start - np.inf,
            data.stop,
            data.event,
        )
        if self._table is not None:
            pieces = self._table.cut(self._spans[0][part], self._spans[1][part], start, stop)
            data, stratum = data.take(pieces.origin), stratum[pieces.origin]
            start, stop, event = pieces.start, pieces.stop, data.event & pieces.is_last
        last, begins = self._slots_until(stratum, stop) - 1, self.stratum_begins[stratum]
        first = self._slots_until(stratum, start) if data.has_start or self._table else begins
        first = np.where(event, np.minimum(first, last), first)
        kept = np.flatnonzero(first <= last)
        rows = data.rows[kept]
        values = take_rows(self._inputs.values, rows).astype(np.float64, order="C", copy=False)
        if self._table is not None:
            values = np.column_stack([values, self._table.values[pieces.interval[kept]]])
        return Batch(
            rows,
            np.subtract(values, self.center, out=values),
            self._inputs.offset[rows] - self.offset_center,
            data.weight[kept],
            event[kept],
            np.where(first > begins, first, -1)[kept],
            last[kept],
        )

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

    def over(self, first: Ints, last: Ints) -> Floats:
        out = np.zeros((len(last), self._running.shape[1]))
        ranges.sum_ranges(first, last, self._running, self._tree, out)
        return out.reshape(len(last), *self._shape)
