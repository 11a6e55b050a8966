"""The partial likelihood of stored rows, in two sweeps on threads.

The rows are sorted by their last slot, so a risk set's total of the covariates is a running sum.
It is used as it is passed, and a table of slots by covariates is needed only for late entry.
"""

import numpy as np

from dynhaz.cox.cohort import Batch, Cohort, RangeSums, RiskSetSums
from dynhaz.cox.kernels import sweep
from dynhaz.cox.kernels.products import weighted_products
from dynhaz.cox.kernels.ranges import settle
from dynhaz.cox.likelihood import MAX_LOG_RISK, PartialLikelihood
from dynhaz.numerics.newton import Sums
from dynhaz.support.arrays import Floats

# Late rows may be subtracted while, for the average event, they outweigh its risk set no more.
_MOST_CANCELLED = 1e3
_SLOTS_AT_ONCE = 2**15


def likelihood_at(cohort: Cohort, coef: Floats, ties: str) -> "Sweep | PartialLikelihood":
    """Return the quickest form of the likelihood that serves a fit."""
    kind = Sweep if cohort.is_stored and ties != "exact" else PartialLikelihood
    return kind(cohort, coef, ties)


class Sweep:
    """What a fit needs of `PartialLikelihood`, under Breslow's or Efron's rule."""

    def __init__(self, cohort: Cohort, coef: Floats, ties: str) -> None:
        self.cohort, self.coef, self._batches = cohort, coef, list(cohort.batches())
        n_slots = len(cohort.times)
        self._of_events = np.zeros(n_slots)
        weighed = cohort.map(self._weigh, self._batches)
        self._risks, leaving, heads, values = zip(*weighed, strict=True)
        self._later = np.zeros((len(heads), len(coef)))
        for k in range(len(heads) - 1, 0, -1):
            before, opening, closing = cohort.stratum[
                [self._batches[k - 1].last[-1], *self._batches[k].last[[0, -1]]]
            ]
            if before == opening:
                self._later[k - 1] = heads[k] + (self._later[k] if opening == closing else 0.0)

        totals = np.zeros(n_slots)
        for batch, own in zip(self._batches, leaving, strict=True):
            totals[batch.last[0] : batch.last[-1] + 1] += own
        settle(cohort.opens_stratum, totals.reshape(-1, 1), np.empty((0, 0)))
        self._entries = 1.0, np.empty((0, 0))
        if cohort.has_late_entry:
            totals, with_late_rows = self._exact_totals(0)[:, 0], totals
            with np.errstate(over="ignore"):
                cancelled = np.average(with_late_rows / totals, weights=cohort.event_weight)
            self._entries = self._allow_for_entries(may_subtract=cancelled < _MOST_CANCELLED)

        self._sums = np.empty((sweep.N_SUMS, n_slots))
        draws = cohort.n_events if ties == "efron" else np.ones(n_slots, dtype=np.intp)
        of_slots = totals, self._of_events, cohort.event_weight, draws, self._sums
        parts = range(0, n_slots, _SLOTS_AT_ONCE)
        logs = cohort.map(
            lambda at: sweep.sum_draws(at, min(at + _SLOTS_AT_ONCE, n_slots), *of_slots), parts
        )
        self.value = float(sum(values) - sum(logs))
        self.hazard, self.relief = self._sums[sweep.HAZARD], self._sums[sweep.RELIEF]

    def _weigh(self, batch: Batch) -> tuple[Floats, Floats, Floats, float]:
        """Return what `weigh_rows` finds, and the first stratum's total of risk times values."""
        risk, leaving = np.empty(len(batch.rows)), np.zeros(batch.last[-1] + 1 - batch.last[0])
        strata, head = self.cohort.stratum, np.zeros(len(self.coef))
        n_head = batch.last.searchsorted(strata.searchsorted(strata[batch.last[0]] + 1))
        value = sweep.weigh_rows(
            batch.values,
            self.coef,
            batch.offset,
            MAX_LOG_RISK,
            batch.weight,
            batch.event,
            batch.last,
            risk,
            leaving,
            self._of_events,
            n_head,
            head,
        )
        return risk, leaving, head, value

    def _exact_totals(self, n_values: int) -> Floats:
        sums = RiskSetSums(self.cohort, n_values)
        for batch, risk in zip(self._batches, self._risks, strict=True):
            sums.add(batch.first, batch.last, risk, batch.values if n_values else None)
        return sums.totals()

    def _allow_for_entries(self, *, may_subtract: bool) -> tuple[float, Floats]:
        """Return the ``share`` and ``added`` of `sweep_back`.

        These totals set only the errors, not the score, so they can spare a few digits.
        """
        if not may_subtract:
            return 0.0, np.ascontiguousarray(self._exact_totals(len(self.coef))[:, 1:])
        added = np.zeros((len(self.cohort.times), len(self.coef)))
        for batch, risk in zip(self._batches, self._risks, strict=True):
            sweep.subtract_entries(batch.first, risk, batch.values, added)
        settle(self.cohort.opens_stratum, added, np.empty((0, 0)))
        return 1.0, added

    def _vectors(self, k: int) -> tuple[Floats, Floats]:
        """Return the vectors of `sweep_back` for one batch, and their weights."""
        batch = self._batches[k]
        most = np.count_nonzero(batch.event)
        vectors, weights = np.empty((most, len(self.coef))), np.empty(most)
        count = sweep.sweep_back(
            batch.values,
            self._risks[k],
            batch.event,
            batch.last,
            self.cohort.opens_stratum,
            self._sums,
            self._later[k],
            *self._entries,
            vectors,
            weights,
        )
        return vectors[:count], weights[:count]

    def derivatives(self) -> Sums:
        """Return the score, the information and the value."""
        exposure, p = RangeSums(self.cohort, self.hazard), len(self.coef)

        def of_batch(k: int) -> tuple[Floats, Floats, Floats]:
            batch, (vectors, weights) = self._batches[k], self._vectors(k)
            expected = exposure.over(batch.first, batch.last)
            residual = sweep.count_events(
                self._risks[k], batch.weight, batch.event, batch.last, self.relief, expected
            )
            of_rows = weighted_products(batch.values, expected, residual)
            return *of_rows, weighted_products(vectors, weights, weights)[1]

        score, of_rows, of_slots = np.zeros(p), np.zeros((p, p)), np.zeros((p, p))
        for parts in self.cohort.map(of_batch, range(len(self._batches))):
            for total, part in zip((score, of_rows, of_slots), parts, strict=True):
                total += part
        self.mean_squares = of_slots.diagonal().copy()
        """The squares of the events' expected covariates, summed."""
        of_rows -= of_slots
        return score, (of_rows + of_rows.T) / 2, self.value

    def steps(self) -> Floats:
        """Return the steps of a `Baseline`'s running sums."""
        steps = np.empty((len(self.hazard), 2 + len(self.coef)))

        def fill(k: int) -> None:
            batch, vectors = self._batches[k], self._vectors(k)[0]
            slots = slice(batch.last[0] + (not batch.event[0]), batch.last[-1] + 1)
            variance = self._sums[sweep.VARIANCE, slots]
            steps[slots, 0], steps[slots, 1] = self.hazard[slots], variance
            np.multiply(variance[:, None], vectors[: len(variance)], out=steps[slots, 2:])

        self.cohort.map(fill, range(len(self._batches)))
        return steps
